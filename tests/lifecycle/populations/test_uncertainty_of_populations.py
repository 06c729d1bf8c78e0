"""Profiles, calibrated intervals, the posterior and averages of several populations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import maunderderiso as md
from maunderderiso.lifecycle.analysis.uncertainty.posterior import LifeCyclePosterior
from maunderderiso.lifecycle.fitted.fit import pooled_of
from maunderderiso.posterior.target import lay_out
from tests.lifecycle.populations.conftest import MODEL, NAMES
from tests.lifecycle.populations.test_closed_form import MixedModel


@pytest.mark.parametrize(
    "name",
    [
        "log_between_warm",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("warm[S]", "log_a_spawners")),
    ],
)
def test_a_profile_ends_where_the_closed_form_has_dropped(rows, pooled, name):
    found, rows = md.profile(pooled, name), MixedModel.design(rows)
    rest = pooled.parameters["estimate"].drop(name)

    def cost(values, end):
        return -MixedModel(rows, {**dict(zip(rest.index, values, strict=True)), name: end}).loglik

    assert found.problems == []
    for end in (found.lower, found.upper):
        least = optimize.minimize(cost, rest, args=(end,), tol=1e-2).fun
        assert pooled.loglik + least == pytest.approx(1.9207, abs=2e-3)


def test_an_average_weights_each_groups_coefficient_and_each_populations_impact(stocks, pooled):
    fits = [pooled, md.fit(stocks, replace(MODEL, fixed={"warm[S]": -0.05}))]
    weights = np.exp(-0.5 * np.array([fit.aicc - pooled.aicc for fit in fits]))
    weights, found = weights / weights.sum(), md.average(fits)
    estimates = np.array([fit.parameters["estimate"][["warm[N]", "warm[S]"]] for fit in fits])
    assert weights.min() > 0.05
    assert found.coefficients.index.tolist() == ["warm[N]", "warm[S]"]
    np.testing.assert_allclose(found.coefficients["estimate"], weights @ estimates)
    each, table = [md.impact(fit, "warm").table for fit in fits], found.impact("warm")
    pd.testing.assert_frame_equal(table[["population", "year"]], each[0][["population", "year"]])
    np.testing.assert_allclose(table["log_ratio"], weights @ [own["log_ratio"] for own in each])
    assert len(md.plots.average(found).axes[1].lines[0].get_xdata()) == 2


@pytest.mark.slow
def test_the_posterior_is_that_of_the_closed_form_on_a_grid(rows, stocks, pooled, tmp_path):
    """For a group's mean with the default prior, and a spread with a stated one."""
    estimates, rows = pooled.parameters["estimate"].to_dict(), MixedModel.design(rows)
    held = {n: v for n, v in estimates.items() if n not in ("warm[S]", "log_between_a_spawners")}
    fixed = {name + "[mean]" * (name == "log_a_spawners"): value for name, value in held.items()}
    fit = md.fit(
        stocks, replace(MODEL, fixed=fixed, priors={"log_between_a_spawners": (-1.5, 0.3)})
    )
    drawn = md.sample(fit, 700, chains=2, warmup=150)
    axes = {
        "warm[S]": np.linspace(-1.0, 0.6, 30),
        "log_between_a_spawners": np.linspace(-3, 0.5, 30),
    }
    mean, spread = (own.ravel() for own in np.meshgrid(*axes.values(), indexing="ij"))
    models = [
        MixedModel(rows, held | dict(zip(axes, at, strict=True)))
        for at in zip(mean, spread, strict=True)
    ]
    logs = np.array([model.loglik for model in models]) + stats.norm(0, 2.5).logpdf(mean)
    logs += stats.norm(-1.5, 0.3).logpdf(spread)
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    assert drawn.converged
    for name, values in zip(axes, (mean, spread), strict=True):
        centre, row = weights @ values, drawn.parameters.loc[name]
        sd = np.sqrt(weights @ (values - centre) ** 2)
        assert row["mean"] == pytest.approx(centre, abs=4 * sd / row["ess"] ** 0.5)
        assert row["sd"] == pytest.approx(sd, rel=0.12)
    both = rows.assign(stage="recruits").merge(drawn.abundance)
    np.testing.assert_allclose(both["estimate"], both["recruits"], rtol=1e-3)
    same = {"same": {"heat": 11.0, "spawners": 500.0}}
    ahead, usual = (
        md.project(own, 2, same).log_abundance["same"][:, :, 1, 1] for own in (drawn, fit)
    )
    np.testing.assert_allclose(np.cov(ahead.T), np.cov(usual.T), atol=0.15 * usual.var(0).max())
    drawn.save(tmp_path / "draws.json")
    loaded = md.load(tmp_path / "draws.json")
    pd.testing.assert_frame_equal(loaded.parameters, drawn.parameters)
    assert loaded.fit.study.populations == tuple(NAMES)


def test_a_stated_prior_is_a_density_of_the_reported_parameter(stocks, pooled):
    """With a bounded effect, whose θ is the root of its coefficient."""
    bounded = stocks.replace(candidates=stocks.candidates.assign(sign="positive", bounded=True))
    priors = {name: (value, 1.0) for name, value in pooled.parameters["estimate"].items()}
    fit = md.fit(bounded, replace(MODEL, priors=priors))
    coordinates, centre, _ = lay_out(LifeCyclePosterior._target(fit, {}))

    def reported(y):
        return pooled_of(fit).reporter.reported(coordinates.theta(y)) @ coordinates.place.T

    def excess(y):
        steps = 1e-5 * np.eye(len(y))
        slopes = (reported(y + steps) - reported(y - steps)) / 2e-5
        return coordinates.log_prior(y) - np.linalg.slogdet(slopes)[1]

    found = [excess(centre + move) for move in np.random.default_rng(0).normal(size=(5, fit.k))]
    np.testing.assert_allclose(found, found[0], atol=1e-5)


def test_only_the_parameters_are_calibrated(pooled):
    with pytest.raises(md.StudyError, match="only the parameters can be calibrated"):
        md.intervals(pooled, "abundance")


@pytest.mark.slow
def test_calibrated_intervals_allow_for_few_populations(pooled, tmp_path):
    """A mean of three, with a spread from six that is biased low: t on 4 df, times √(6/4)."""
    table, usual = (
        md.intervals(pooled, replicates=100, checkpoint=tmp_path / "kept"),
        pooled.parameters,
    )
    assert table["failed"].iloc[0] <= 2
    expected = stats.t(4).ppf(0.975) * (6 / 4) ** 0.5
    assert table["multiplier"][["warm[N]", "warm[S]"]].mean() == pytest.approx(expected, rel=0.25)
    assert table["multiplier"]["log_b_spawners"] < 2.5
    # The spread's interval is near that of a variance with 4 df.
    upper = usual["natural"]["log_between_warm"] * (6 / stats.chi2(4).ppf(0.025)) ** 0.5
    assert table["natural_upper"]["log_between_warm"] == pytest.approx(upper, rel=0.35)
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()
    again = md.intervals(pooled, replicates=100, checkpoint=tmp_path / "kept")
    pd.testing.assert_frame_equal(again, table)
    md.write_results(pooled, tmp_path / "out", [table])
    assert "calibrated 95% interval" in (tmp_path / "out" / "report.html").read_text("utf-8")
