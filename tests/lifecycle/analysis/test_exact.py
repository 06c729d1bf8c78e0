"""The grid filter against a Kalman filter's closed form and a plain fixed-grid integration."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import maunderderiso as md
from tests.oracle import scaled_columns

QUICK = {"leave_one_out": False, "peels": 0, "jitters": 0, "replicates": 0}


def gaussian_chain(fit, states):
    """With lognormal error and no density dependence: the states' mean and covariance, each
    index's state, and the indices on the log scale with their variances."""
    study, p, table = fit.study, fit.parameters["natural"], fit.study.indices
    sigma, a = (
        np.resize([p[f"log_{kind}_{s}"] for s in study.stages], states - 1)
        for kind in ("sigma", "a")
    )
    mean = np.log(p["log_initial"]) + np.cumsum([0, *(np.log(a) - sigma**2 / 2)])
    total = np.cumsum([0, *sigma**2])
    at = (
        (table["year"] - study.years[0]) * len(study.stages)
        + table["stage"].map(study.stages.index)
    ).to_numpy(int)
    v = np.log1p((table["se"] / table["index"]) ** 2).to_numpy()
    return mean, np.minimum.outer(total, total), at, np.log(table["index"].to_numpy()) + v / 2, v


@pytest.mark.parametrize("sigma", [0.0, 0.003, 0.05, 0.7])
def test_a_gaussian_chain_has_the_kalman_likelihood_and_residuals(smelt, sigma):
    fit = md.fit(smelt.replace(error="lognormal"), md.Model(fixed={"sigma_larvae": sigma}))
    mean, covariance, at, y, v = gaussian_chain(fit, 105)
    joint = covariance[np.ix_(at, at)] + np.diag(v)
    exact = multivariate_normal(mean[at], joint).logpdf(y) - np.log(smelt.indices["index"]).sum()
    assert fit.loglik == pytest.approx(exact, abs=1e-7)
    assert md.exact_loglik(fit) == pytest.approx(exact, abs=0.002)
    innovations = np.linalg.solve(np.linalg.cholesky(joint), y - mean[at])
    np.testing.assert_allclose(
        md.diagnose(fit, **QUICK).residuals["residual"], innovations, atol=0.01
    )


@pytest.mark.parametrize("name", ["best", "alternative"])
def test_the_published_models_against_one_fixed_grid(request, smelt, name):
    fit = request.getfixturevalue(name)
    p, columns, candidates = (
        fit.parameters["natural"],
        scaled_columns(smelt),
        smelt.candidates.set_index("name"),
    )
    indices, grid = smelt.indices.set_index(["year", "stage"]), np.arange(-4, 13, 0.02)
    x, mass, loglik = np.log([p["log_initial"]]), np.ones(1), 0.0
    for t, year in enumerate(smelt.years):
        for stage in smelt.stages:
            if (year, stage) in indices.index:
                mass = mass * norm.pdf(
                    indices["index"][year, stage], np.exp(x), indices["se"][year, stage]
                )
                loglik, mass = loglik + np.log(mass.sum()), mass / mass.sum()
            sums = {"before": 0.0, "after": 0.0}
            for effect in fit.effects:
                if candidates["from_stage"][effect] == stage:
                    sums[candidates["timing"][effect]] += p[effect] * columns[effect][t]
            g, sigma = np.exp(x + sums["before"]), p[f"log_sigma_{stage}"]
            crowding = p.get(f"log_b_{stage}", 0.0) * g
            x = np.log(p[f"log_a_{stage}"] * g) + sums["after"] - sigma**2 / 2
            x -= crowding if stage == "juveniles" else np.log1p(crowding)
            if sigma > 0:
                kernel = np.exp(-0.5 * ((grid[:, None] - x) / sigma) ** 2)
                x, mass = grid, kernel @ mass * 0.02 / (sigma * np.sqrt(2 * np.pi))
    assert md.exact_loglik(fit) == pytest.approx(loglik, abs=0.01)


def test_laplace_is_exact_for_a_gaussian_study_with_several_surveys(options_study):
    study = options_study.replace(error="lognormal")
    checked = md.diagnose(md.fit(study, md.Model(effects=["e0", "e7"])), **QUICK)
    assert checked.laplace_error == pytest.approx(0, abs=0.002)
    assert checked.residuals["residual"].std() == pytest.approx(1, abs=0.15)


def test_a_linear_projection_matches_the_closed_form(smelt):
    """With σ known this is a Gaussian regression, whose best predictor is universal kriging."""
    sigmas = {"sigma_larvae": 0.3, "sigma_juveniles": 0.4, "sigma_adults": 0.5}
    fit, draws = md.fit(smelt.replace(error="lognormal"), md.Model(fixed=sigmas)), 40_000
    mean, covariance, at, y, v = gaussian_chain(fit, 105 + 24)
    precision = np.linalg.inv(covariance[np.ix_(at, at)] + np.diag(v))
    gain = covariance[:, at] @ precision
    known = np.diag(covariance - gain @ covariance[at])
    passed = np.cumsum(np.vstack([np.zeros(3), np.tile(np.eye(3), (43, 1))[:-1]]), axis=0)
    design = np.column_stack([np.ones(129), passed])
    leverage = design - gain @ design[at]
    estimated = np.diag(
        leverage @ np.linalg.solve(design[at].T @ precision @ design[at], leverage.T)
    )
    for uncertain, variance in ((False, known[105:]), (True, (known + estimated)[105:])):
        table = md.project(fit, 8, parameter_uncertainty=uncertain, draws=draws).table
        errors = table["log_mean"] - (mean + gain @ (y - mean[at]))[105:]
        assert np.abs(errors / np.sqrt(variance / draws)).max() < 4
        np.testing.assert_allclose(table["log_sd"] ** 2, variance, rtol=4 * np.sqrt(2 / draws))
