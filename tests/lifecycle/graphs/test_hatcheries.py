"""Each analysis of a fit with inputs and drift, and the fits that need Gauss and Newton's form."""

import re

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from benchmarks import gaps
from maunderderiso import cli
from tests.conftest import DATA
from tests.graph_oracle import GraphOracle
from tests.lifecycle.graphs import stocked


@pytest.fixture(scope="module")
def saved():
    return md.load(DATA / "formats" / "fit_stocked_2.json")


def by_stage(table, column):
    return table.pivot(index="year", columns="stage", values=column)


def test_a_saved_fit_keeps_every_new_key(saved):
    keys = stocked.stocked_keys() | {"approximation": "gauss-newton"}
    assert (saved.approximation, saved.model.drifting) == ("gauss-newton", ("smolts",))
    assert (
        str(md.check(saved.study)).split("\n\n")[1]
        == (str(md.check(md.Study(**keys))).split("\n\n")[1])
    )
    oracle, p = GraphOracle(saved.study, keys, saved.model), saved.parameters["estimate"].to_dict()
    loglik, mode, _ = oracle.solve(p)
    assert saved.loglik == pytest.approx(loglik, abs=1e-4)
    numbers = np.exp(oracle.logs(p, mode)).ravel()
    np.testing.assert_allclose(saved.abundance["estimate"], numbers, rtol=1e-5, atol=1e-200)
    walk = np.array([oracle.drift(p, mode, "smolts", t) for t in range(9)])
    productivity = by_stage(saved.productivity, "estimate")
    a = 1 / (1 + np.exp(-p["logit_a_smolts"]))
    np.testing.assert_allclose(productivity["smolts"], a * np.exp(walk), rtol=1e-5)
    np.testing.assert_allclose(productivity["spawners"], np.exp(p["log_a_spawners"]))


def test_a_removal_takes_at_most_99_percent_and_says_when(hatchery):
    result = md.impact(hatchery, replace={"taken": {2000: 1e6}})
    logs = by_stage(result.table, "log_scenario")
    assert np.exp(logs["spawners"] - logs["returns"])[2000] == pytest.approx(0.01)
    assert any(re.search(r"of 50 years \(2000.*too few animals", note) for note in result.notes)
    future = md.project(hatchery, 2, {"all": {"taken": 1e9}}, draws=50)
    assert any("100% of the simulated years" in note for note in future.notes)


def test_a_projection_walks_on_from_the_last_drift(hatchery):
    """With the parameters known, log survival is normal, and its variance grows by drift²."""
    future = md.project(hatchery, 31, {"mean": {"x1": 0}}, draws=4000, parameter_uncertainty=False)
    paths, stages = future.log_abundance["mean"], hatchery.study.stages
    survival = paths[:, 1:, stages.index("returns")] - paths[:, :-1, stages.index("smolts")]
    p, x1 = hatchery.parameters["natural"], hatchery.study.covariates["x1"]
    effect = -hatchery.parameters["estimate"]["e1"] * x1.mean() / x1.std()
    last = by_stage(hatchery.productivity, "log_productivity")["smolts"].iloc[-1]
    expected = last + effect - p["log_sigma_smolts"] ** 2 / 2
    np.testing.assert_allclose(survival.mean(axis=0), expected, atol=0.04)
    steps = np.var(survival[:, -1] - survival[:, 0]) - 2 * p["log_sigma_smolts"] ** 2
    assert steps == pytest.approx(29 * p["log_drift_smolts"] ** 2, rel=0.12)


def test_simulated_studies_keep_their_inputs_and_tags(hatchery):
    made = md.simulate(hatchery, n=200, seed=1)
    assert made[0].covariates["releases"].equals(hatchery.study.covariates["releases"])
    tags = pd.concat(own.indices.query("survey == 'tags'") for own in made)
    logs = np.log(tags["index"]).groupby(tags["year"].to_numpy())
    drift = hatchery.parameters["natural"]["log_drift_smolts"]
    slope = np.polyfit(logs.var().index, logs.var(), 1)[0]
    assert slope == pytest.approx(drift**2, rel=0.3)


def test_the_plots(saved, hatchery):
    figure = md.plots.productivity(hatchery)
    drawn = figure.axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(drawn, by_stage(hatchery.productivity, "estimate")["smolts"])
    labels = {text.get_text() for text in md.plots.life_cycle(saved).axes[0].texts}
    assert {"removed", "known", "Crowded by river", "Drifting productivity"} <= labels
    titles = [ax.get_title("left") for ax in md.plots.surveys(saved).axes]
    assert "Survival of smolts (tags)" in titles
    filled = md.plots.impact(md.impact(saved, replace={"releases": 700}), "hatchery")
    assert all(1e-3 < low < high < 1e5 for low, high in (ax.get_ylim() for ax in filled.axes))
    with pytest.raises(md.StudyError, match="nothing drifts"):
        md.plots.productivity(md.load(DATA / "formats" / "fit_2.json"))


@pytest.mark.slow
def test_the_command_and_its_report(hatchery, tmp_path):
    options = "--density spawners=beverton-holt --effects e0 e1 e2 --drifting smolts"
    options += " --approximation gauss-newton"
    folder = DATA / "simulated_hatchery"
    assert cli.main(["fit", str(folder), *options.split(), "--out", str(tmp_path)]) == 0
    fit, page = md.load(tmp_path), (tmp_path / "report.html").read_text(encoding="utf-8")
    assert (fit.approximation, fit.model) == ("gauss-newton", hatchery.model)
    assert "Laplace" not in page
    for words in ("Gauss-Newton", "were taken as known", "random walk", "releases at zero"):
        assert words in page
    logs = by_stage(fit.productivity, "log_productivity")["smolts"]
    assert f"drifts, and in 2019 was {np.exp(logs[2019] - logs[1970]):.3g}" in page
    assert len(pd.read_csv(tmp_path / "productivity.csv")) == len(fit.productivity)
    with pytest.raises(md.StudyError, match="cannot be ranked together"):
        md.compare(fit, hatchery)


def test_a_fit_says_when_its_removals_take_nearly_all(hatchery):
    """The weir is made to count 20 spawners in a year when 10,000 broodstock were taken."""
    covariates, indices = hatchery.study.covariates, hatchery.study.indices
    covariates.loc[covariates["year"] == 2019, "taken"] = 10_000
    indices.loc[(indices["year"] == 2019) & (indices["survey"] == "weir"), ["index", "se"]] = 20, 2
    fit = md.fit(hatchery.study.replace(covariates=covariates, indices=indices), hatchery.model)
    assert any("In 2019 the removals take 99% or more" in text for text in fit.problems)
    assert not hatchery.problems


@pytest.mark.slow
def test_where_laplace_has_no_peak_a_fit_and_a_search_turn_to_gauss_newton():
    study = gaps.simulated(13)
    alone = md.fit(study.replace(approximation="laplace"), gaps.MODEL)
    assert (alone.converged, alone.approximation) == (False, "laplace")
    fit = md.fit(study, gaps.MODEL)
    assert (fit.converged, fit.approximation) == (True, "gauss-newton")
    with pytest.raises(md.StudyError, match="cannot be ranked"):
        md.compare(alone, fit)
    listed = study.replace(autocorrelated=["spawners"], scenarios={"r": gaps.MODEL.density})
    result = md.select(listed, memory=False)
    assert "whole search uses the Gauss-Newton" in " ".join(result.notes)
    assert result.best.loglik == pytest.approx(fit.loglik, abs=1e-5)


@pytest.mark.slow
def test_gaps_and_a_long_closure():
    fits = [md.fit(gaps.simulated(seed, range(1995, 2007)), gaps.MODEL) for seed in range(6)]
    found = pd.DataFrame([gaps.measured(fit, filtered=False) for fit in fits])
    assert found["converged"].all()
    assert (found[["log a bias", "S_MSY bias"]].median().abs() < 0.2).all()


def test_a_removal_of_more_than_there_can_be_is_blamed(hatchery):
    covariates, indices = hatchery.study.covariates, hatchery.study.indices
    covariates.loc[covariates["year"] == 2019, "taken"] = 50_000
    study = hatchery.study.replace(covariates=covariates, indices=indices.query("year < 2019"))
    fit = md.fit(study.replace(years=[1970, 2019], approximation="laplace"), hatchery.model)
    assert not fit.converged
    assert "no year's removal is more than" in fit.problems[0]
