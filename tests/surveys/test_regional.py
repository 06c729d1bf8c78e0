import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit, gammaln

import maunderderiso as md
from maunderderiso.surveys.regional_equations import log_catch
from tests.surveys.conftest import KNOWN_SHARE

S = md.surveys


@given(st.integers(0, 300), st.floats(0.01, 0.9), st.integers(5, 10**6), st.floats(1e-3, 2))
def test_a_catch_is_binomial_or_negative_binomial(y, p, spare, spread):
    n, mean = y + spare, 100 * p
    binomial = log_catch(np.array(y), np.log(n * p), np.array(-1 / n)) - gammaln(y + 1)
    assert binomial == pytest.approx(stats.binom.logpmf(y, n, p), abs=1e-4)
    negative = log_catch(np.array(y), np.log(mean), np.array(spread)) - gammaln(y + 1)
    assert negative == pytest.approx(
        stats.nbinom.logpmf(y, 1 / spread, 1 / (1 + spread * mean)), abs=1e-4
    )


def small_case(size, seed):
    """Two regions, three months and six cohorts, with gaps. Each of two tows catches a tenth."""
    rng, rows, moves = np.random.default_rng(seed), [], np.array([[0.8, 0.2], [0.35, 0.65]])
    for season in range(6):
        n = rng.poisson([size, 0.6 * size])
        for month in range(3):
            rows += [
                (season, month, r, f"{r}{k}", rng.binomial(n[r], 0.1))
                for r in (0, 1)
                for k in (0, 1)
            ]
            n = rng.poisson(0.75 * n @ moves)
    table = pd.DataFrame(rows, columns=["season", "month", "region", "site", "y"]).assign(share=0.1)
    unsampled = (table["season"] == 2) & ((table["month"] == 1) | (table["region"] == 0))
    return table.assign(y=table["y"].mask(unsampled)), moves


def enumerated(table, moves, first, survival, most):
    """The exact log-likelihood, summed over every pair of abundances in every month."""
    n, total = np.arange(most), 0.0
    pairs = np.stack(np.meshgrid(n, n, indexing="ij"), axis=-1).reshape(-1, 2)
    arriving = [stats.poisson.pmf(n, mean[:, None]) for mean in (survival * pairs @ moves).T]
    for _, cohort in table.groupby("season"):
        state = np.outer(*stats.poisson.pmf(n, np.reshape(first, (2, 1))))
        for _, tows in cohort.groupby("month"):
            caught = stats.binom.pmf(tows[["y"]], n, 0.1)
            caught = np.nan_to_num(caught, nan=1.0).reshape(2, 2, -1).prod(axis=1)
            state = state * np.outer(*caught)
            total += np.log(state.sum())
            state = (arriving[0] * state.reshape(-1, 1) / state.sum()).T @ arriving[1]
    return total


@pytest.mark.parametrize("size", [15, 60])
@pytest.mark.slow
def test_the_approximate_likelihood_is_near_exact_enumeration(size):
    table, moves = small_case(size, 0)
    fit = S.regional_abundance(table, capture=KNOWN_SHARE, movement=pd.DataFrame(moves), errors=[])
    ours, se = fit.parameters["estimate"].to_numpy(), fit.parameters["se"].to_numpy()

    def exact(p):
        return enumerated(table, moves, np.exp(np.cumsum(p[:2])), expit(p[2]), 2 * size + 30)

    nudges = 0.01 * np.diag(se)
    slope = np.array([exact(ours + d) - exact(ours - d) for d in nudges]) / (0.02 * se)
    assert abs(fit.loglik - exact(ours)) < 0.2
    assert np.abs(fit.covariance.to_numpy() @ slope / se).max() < 0.1


def test_known_parameters_are_recovered(regional):
    sd = S.example("regional-abundance").query("month < 12")["outflow"].std()
    truth = {
        "survival: Intercept": 1,
        "survival: scale(outflow)": 0.15 * sd,
        "habitat: salinity": -0.15,
    }
    truth |= {
        "log_dispersal": np.log(15),
        "sigma_cohort": 0.7,
        "sigma_initial": 0.3,
        "sigma_survival": 0.4,
    }
    table = regional.parameters.loc[list(truth)]
    assert regional.converged
    assert ((table["estimate"] - pd.Series(truth)).abs() < 2.8 * table["se"]).all()
    np.testing.assert_allclose(regional.movement.sum(axis=1), 1)


def test_derived_values_follow_the_abundances(regional):
    table = regional.abundance
    totals = table.groupby(["month", "season"])["estimate"].sum()
    np.testing.assert_allclose(regional.cohort_survival(9, 12)["estimate"], totals[12] / totals[9])
    indices = regional.indices("adults")
    np.testing.assert_allclose(md.Study(["adults"], indices).indices["index"], totals[12])
    tows = regional.fitted.astype({"region": str}).merge(table, on=["season", "month", "region"])
    np.testing.assert_allclose(tows["expected"], tows["share"] * tows["estimate"])


def test_standard_errors_of_abundance_and_survival_match_their_errors(regional):
    model, rng = regional._model, np.random.default_rng(0)
    rates = model.equations.rates(regional._maximum.theta, regional._data)
    errors = rng.normal(size=model.equations.shape[1:3])
    true = model.equations.run(rates, errors, lambda logs, _: rng.poisson(np.exp(logs)))
    table = regional.fitted.assign(y=lambda t: rng.binomial(true.ravel()[model.group], t["share"]))
    fit = S.regional_abundance(table, **model.arguments)
    for found, truth, spread in (
        (fit.abundance, true.transpose(1, 0, 2).ravel(), 0.2),
        (fit.cohort_survival(), true[-1].sum(axis=1) / true[0].sum(axis=1), 0.45),
    ):
        z = np.log(found["estimate"] / truth) * found["estimate"] / found["se"]
        assert np.sqrt(np.mean(z**2)) == pytest.approx(1, abs=spread)


def test_months_are_in_order_and_shared_covariates_fill_an_unsampled_region(regional):
    table, arguments = S.example("regional-abundance"), regional._model.arguments
    with pytest.raises(md.StudyError, match="January as 13"):
        S.regional_abundance(table.assign(month=table["month"] % 12 + 1), **arguments)
    fewer = table.query("site not in ('north 1', 'north 2')")
    fewer = fewer.query("not (season == 2003 and month == 9 and region == 'west')")
    model = type(regional._model)(fewer, **arguments | {"habitat": "1"})
    filled = model.processes["survival"].frame.query("season == 2003 and month == 9")
    assert filled["outflow"].nunique() == 1
