# Rscript mixed.R DATA_FOLDER OUT.csv, in a folder that holds mixed.cpp.
arguments <- commandArgs(TRUE)
if (!file.exists(TMB::dynlib("mixed")))
  TMB::compile("mixed.cpp", "-O3 -march=native", framework = "TMBad", safebounds = FALSE)
dyn.load(TMB::dynlib("mixed"))
rows <- NULL
for (family in c("poisson", "binomial")) {
  table <- read.csv(file.path(arguments[1], paste0(family, ".csv")))
  binomial <- family == "binomial"
  start <- list(beta = c(0, 0), log_sd = c(0, 0), a = numeric(max(table$site) + 1),
                b = numeric(max(if (binomial) table$year else table$site) + 1))
  seconds <- numeric(5)
  for (i in 1:5) seconds[i] <- system.time({
    model <- TMB::MakeADFun(c(table, binomial = as.integer(binomial)), start, random = c("a", "b"),
                            DLL = "mixed", silent = TRUE)
    best <- nlminb(model$par, model$fn, model$gr)
    TMB::sdreport(model)
  })[["elapsed"]]
  # The reference values come from a polished optimum, which is not timed.
  par <- best$par
  for (i in 1:3) par <- par - solve(optimHess(par, model$fn, model$gr), c(model$gr(par)))
  report <- summary(TMB::sdreport(model, par))
  a <- which(rownames(report) == "a")[1]
  b <- which(rownames(report) == "b")[2]
  rows <- rbind(rows, data.frame(
    family = family,
    name = c("beta[0]", "beta[1]", "log_sd[0]", "log_sd[1]", "a[0]", "b[1]", "value", "loglik",
             "start_loglik", paste0("start_gradient_", 1:4), "seconds"),
    estimate = c(report[c(1:4, a, b, nrow(report)), 1], -model$fn(par), -model$fn(0 * par),
                 -model$gr(0 * par), median(seconds)),
    se = c(report[c(1:4, a, b, nrow(report)), 2], rep(NA, 7))))
}
write.csv(rows, arguments[2], row.names = FALSE)
