"""Projections and simulations of several populations, against the closed form."""

import numpy as np
import pytest
from scipy import stats

import maunderderiso as md
from tests.lifecycle.populations.conftest import ABOUT, MODEL, NAMES
from tests.lifecycle.populations.test_closed_form import MixedModel, slopes_in

SAME = {"same": {"heat": 11.0, "spawners": 500.0}}


def between_populations(logs):
    return np.corrcoef(logs.T)[np.triu_indices(logs.shape[1], 1)]


def test_the_risk_that_several_fail_together_follows_their_synchrony(pooled):
    natural = pooled.parameters["natural"]
    c, sigma = natural["logit_synchrony_spawners"], natural["log_sigma_spawners"]
    ahead = md.project(pooled, 12, SAME, parameter_uncertainty=False, draws=1000, threshold=600)
    logs = ahead.log_abundance["same"][..., 1]
    assert between_populations(logs[..., -1]).mean() == pytest.approx(c, abs=0.04)
    assert logs[..., -1].std(axis=0).mean() == pytest.approx(sigma, rel=0.04)
    fallen = (logs.min(axis=2) < np.log(600)).sum(axis=1)
    expected = [np.mean(fallen >= k) for k in range(1, 7)]
    assert ahead.together["p_below"].tolist() == pytest.approx(expected)
    assert sum(expected) == pytest.approx(ahead.risks["p_below"].sum())


def test_next_years_joint_distribution_is_the_closed_forms(rows, pooled):
    """Given the data, with the parameters' uncertainty by the delta method."""
    seen, heat = MixedModel.design(rows), rows.groupby("population")["heat"]
    x = (11.0 - heat.mean()[NAMES].to_numpy()) / heat.var().mean() ** 0.5
    new = ABOUT.assign(number=range(6), year=2012, x=x, spawners=500.0, recruits=1.0)
    every, n = seen.merge(new, how="outer").sort_values(["year", "number"]), len(rows)

    def given_data(estimates):
        model = MixedModel(every, estimates)
        gain = np.linalg.solve(model.covariance[:n, :n], model.covariance[:n, n:]).T
        mean = gain @ model.residuals[:n] - model.residuals[n:]
        return mean, model.covariance[n:, n:] - gain @ model.covariance[:n, n:]

    estimates = pooled.parameters["estimate"]
    slopes = slopes_in(lambda own: given_data(own)[0], estimates)
    mean, covariance = given_data(estimates)
    covariance = covariance + slopes.T @ pooled.covariance.to_numpy() @ slopes
    logs = md.project(pooled, 1, SAME, draws=2000).log_abundance["same"][:, :, 0, 1]
    np.testing.assert_allclose(logs.mean(axis=0), mean, atol=0.04)
    np.testing.assert_allclose(np.cov(logs.T), covariance, atol=0.1 * covariance.max())


def test_the_populations_meet_the_same_past_years(rows, pooled):
    """Spawners are drawn with the covariates. Birch has none before 1996, and draws others."""
    logs = md.project(pooled, 1, draws=200).log_abundance["baseline"][:, :, 0, 0]
    spawners = np.log(rows.pivot(index="year", columns="population", values="spawners"))[NAMES]
    gaps = np.abs(logs[:, None] - spawners.to_numpy())
    assert np.nanmin(gaps, axis=1).max() < 1e-6
    assert np.nanmax(gaps, axis=2).min(axis=1).max() < 1e-6


def test_stocks_simulated_from_stated_values_have_that_covariance(rows, stocks, pooled):
    changed = {"log_between_a_spawners": 0.3, "warm[S]": 1.0, "log_sigma_spawners": -2.0}
    values = pooled.parameters["estimate"].to_dict() | changed
    made, squares = md.simulate(stocks, MODEL, values, n=6), []
    for study in made:
        new = rows.drop(columns="recruits").merge(study.indices[["population", "year", "index"]])
        model = MixedModel(new.rename(columns={"index": "recruits"}), values)
        squares.append(model.residuals @ model.weights)
    assert 0.005 < stats.chi2(6 * len(rows)).cdf(sum(squares)) < 0.995

    def indices(*given):
        return md.simulate(*given).indices["index"]

    np.testing.assert_allclose(indices(pooled, None, changed), made[0].indices["index"])
    both = {"warm[N]": 0.0, "warm[S]": 0.0}
    np.testing.assert_allclose(indices(pooled, None, {"warm": 0}), indices(pooled, None, both))
    del values["log_between_warm"]
    with pytest.raises(md.StudyError, match="'parameters' for log_between_warm"):
        md.simulate(stocks, MODEL, values)
