"""The particle and Gaussian filters, against the grid, closed forms and simulations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import kstest, multivariate_normal

import maunderderiso as md
from maunderderiso.lifecycle.fitted import exact
from maunderderiso.lifecycle.fitted.fit import estimates_of
from maunderderiso.lifecycle.fitted.one_step import one_step_residuals
from maunderderiso.lifecycle.fitted.solved import Equations
from maunderderiso.lifecycle.model.models import resolve
from tests.lifecycle.analysis.test_exact import QUICK, gaussian_chain


@pytest.fixture(scope="module")
def salmon():
    return md.fit(md.load_study("simulated-salmon"), md.Model({"spawners": "ricker"}))


def residuals_at(study, model, values, seed=0):
    held = Equations(study, resolve(study, replace(model, fixed=values)))
    return one_step_residuals(held, held.batch.models.held[0], seed)


def assert_standard_normal(z):
    assert abs(z.mean()) < 3 / np.sqrt(len(z))
    assert abs(z.std() - 1) < 3 / np.sqrt(2 * len(z))
    assert kstest(z, "norm").pvalue > 0.003


@pytest.mark.parametrize("name", ["best", "alternative"])
def test_both_filters_agree_with_the_grid(request, name):
    fit = request.getfixturevalue(name)
    grid, found, solved = md.diagnose(fit, **QUICK), exact.sampled_error(fit), estimates_of(fit)
    assert grid.laplace_error < -1
    assert found.se < 0.1
    assert found.error == pytest.approx(grid.laplace_error, abs=3 * found.se)
    apart = one_step_residuals(solved, solved.optimum.theta, 0).indices - grid.residuals["residual"]
    assert np.sqrt(np.mean(apart**2)) < 0.05


def test_a_gaussian_chain_with_memory_has_the_kalman_likelihood_and_residuals(smelt):
    model = md.Model(autocorrelated=["adults"], fixed={"rho_adults": 0.6})
    fit = md.fit(smelt.replace(error="lognormal"), model)
    mean, covariance, at, y, v = gaussian_chain(fit, 105)
    years = np.arange(35)
    remembered = 0.6 ** np.abs(years[:, None] - years) - np.eye(35)
    felt = 1.0 * (np.arange(105)[:, None] // 3 > years)
    covariance += fit.parameters["natural"]["log_sigma_adults"] ** 2 * felt @ remembered @ felt.T
    joint = covariance[np.ix_(at, at)] + np.diag(v)
    loglik = multivariate_normal(mean[at], joint).logpdf(y) - np.log(smelt.indices["index"]).sum()
    assert md.exact_loglik(fit) == pytest.approx(loglik, abs=3 * exact.sampled_error(fit).se + 1e-6)
    innovations = np.linalg.solve(np.linalg.cholesky(joint), y - mean[at])
    np.testing.assert_allclose(
        md.diagnose(fit, **QUICK).residuals["residual"], innovations, atol=0.002
    )


def test_residuals_of_simulated_salmon_are_standard_normal(salmon):
    truth = salmon.parameters["estimate"].to_dict()
    found = [
        residuals_at(study, salmon.model, truth, seed)
        for seed, study in enumerate(md.simulate(salmon, n=12))
    ]
    assert_standard_normal(np.hstack([one.indices for one in found]))
    assert_standard_normal(np.hstack([one.counts for one in found]))


def test_residuals_of_zeros_below_a_limit_are_standard_normal(smelt):
    limit = float(smelt.indices.query("survey == 'FMWT'")["index"].median())
    study = smelt.replace(
        indices=smelt.indices.drop(columns="se"),
        error="lognormal",
        surveys={name: {"extra_sd": 0.3} for name in smelt.surveys}
        | {"FMWT": {"extra_sd": 0.3, "detection_limit": limit}},
    )
    model = md.Model({"adults": "beverton-holt"})
    truth = {
        "initial": limit,
        "a_larvae": 1,
        "a_juveniles": 1,
        "a_adults": 3,
        "b_adults": 1 / limit,
    }
    truth |= {f"sigma_{stage}": 0.5 for stage in smelt.stages}
    made = md.simulate(study, model, truth, n=12)
    tables = [
        one.indices.assign(z=residuals_at(one, model, truth, seed).indices).query(
            "survey == 'FMWT'"
        )
        for seed, one in enumerate(made)
    ]
    assert 0.2 < np.mean([(table["index"] == 0).mean() for table in tables]) < 0.8
    assert_standard_normal(np.hstack([table["z"] for table in tables]))


def test_a_residual_owes_nothing_to_later_data(salmon):
    truth, table = salmon.parameters["estimate"].to_dict(), salmon.study.indices
    later = (table["year"] > table["year"].median()).to_numpy()
    table.loc[later, ["index", "se"]] *= 3
    own, changed = (
        residuals_at(study, salmon.model, truth).indices
        for study in (salmon.study, salmon.study.replace(indices=table))
    )
    np.testing.assert_allclose(changed[~later], own[~later], atol=0.03)
    assert changed[later][0] > own[later][0] + 1


def test_counts_that_claim_too_large_a_sample_get_a_caution(salmon):
    def check(fit):
        return md.diagnose(fit, **QUICK).table.set_index("check").loc["Counts by stage"]

    assert check(salmon)["verdict"] == "ok"
    counts = salmon.study.compositions[0].set_index("year") * 10
    spread = salmon.parameters["estimate"]["log_spread_recruits"]
    model = replace(salmon.model, fixed={"log_spread_recruits": spread - 1})
    found = check(md.fit(salmon.study.replace(compositions=counts.reset_index()), model))
    assert found["verdict"] == "caution"
    assert "smaller effective n" in found["detail"]


def test_an_error_that_cannot_be_measured_is_put_in_words(salmon, monkeypatch):
    assert "Monte Carlo standard error" in md.diagnose(salmon, **QUICK).table["detail"][0]
    monkeypatch.setattr(exact, "_LARGEST_SE", 1e-6)
    with pytest.raises(md.StudyError, match="could not be measured"):
        md.exact_loglik(salmon)
    checked = md.diagnose(salmon, **QUICK)
    assert np.isnan(checked.laplace_error)
    assert checked.table["verdict"][0] == "caution"
    assert len(checked.residuals) == len(salmon.study.indices)
