// The two mixed models of tests/mixed_models.py.
#include <TMB.hpp>
template <class Type> Type objective_function<Type>::operator()() {
  DATA_INTEGER(binomial);
  DATA_VECTOR(y);
  DATA_VECTOR(x);
  DATA_IVECTOR(site);
  DATA_IVECTOR(year);
  PARAMETER_VECTOR(beta);
  PARAMETER_VECTOR(log_sd);
  PARAMETER_VECTOR(a);
  PARAMETER_VECTOR(b);
  Type nll = -dnorm(a, Type(0), exp(log_sd(0)), true).sum();
  for (int j = 0; j < b.size(); j++)
    nll -= dnorm(b(j), binomial && j ? Type(0.7) * b(j - 1) : Type(0), exp(log_sd(1)), true);
  for (int i = 0; i < y.size(); i++) {
    Type eta = beta(0) + beta(1) * x(i) + a(site(i));
    if (binomial) nll -= dbinom_robust(y(i), Type(5), eta + b(year(i)), true);
    else nll -= dpois(y(i), exp(eta + b(site(i)) * x(i)), true);
  }
  Type derived = exp(beta(0) + a(0) + b(1)) * exp(log_sd(0));
  ADREPORT(derived);
  return nll;
}
