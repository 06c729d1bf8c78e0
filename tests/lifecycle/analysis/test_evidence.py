"""The test of each candidate against what a search finds by chance."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maunderderiso as md
from maunderderiso.compute.runtime import Device
from maunderderiso.compute.streams import generator
from maunderderiso.lifecycle.analysis.choice.chance import Chance
from maunderderiso.lifecycle.analysis.choice.effect_tests import StepDown
from maunderderiso.lifecycle.analysis.choice.evidence import crowding
from maunderderiso.lifecycle.fitted.additions import Additions, Curves
from maunderderiso.lifecycle.fitted.fit import estimates_of
from maunderderiso.lifecycle.fitted.simulation import replicates
from selection.step_down import Maxima

YEARS, NAMES = 120, [f"x{k}" for k in range(6)]


def walk(covariates, effect=0.0, hidden=0.0, seen=0.0, crowding=0.0, seed=1, **candidates):
    """A random walk that is counted almost exactly, whose steps are a regression on x0.

    `hidden` is added to its steps, and `seen` to its log counts. `crowding` is a Ricker's b.
    """
    steps = (
        effect * covariates[:, 0] + hidden + 0.3 * np.random.default_rng(seed).normal(size=YEARS)
    )
    logs = [5.0]
    for step in steps[:-1]:
        logs.append(logs[-1] + step + crowding * (150 - np.exp(logs[-1])))
    index = np.exp(np.array(logs) + seen)
    indices = pd.DataFrame({"year": range(YEARS), "index": index, "cv": 0.01})
    table = pd.DataFrame(covariates, columns=NAMES).assign(year=range(YEARS))
    listed = pd.DataFrame({"name": NAMES, "covariate": NAMES, **candidates})
    return md.Study(["fish"], indices, table, listed, error="lognormal")


@pytest.fixture(scope="module")
def covariates():
    return np.random.default_rng(0).normal(size=(YEARS, 6))


def test_the_statistic_is_the_likelihood_ratio_with_memory_and_a_trend_in_both_models(covariates):
    study = walk(covariates, covariate=[*NAMES[:5], "year"])
    table = md.evidence(md.fit(study), replicates=20).table
    added = ([], *zip(NAMES[:5]))
    fits = [md.fit(study, md.Model(effects=[*e, "x5"], autocorrelated=["fish"])) for e in added]
    np.testing.assert_allclose(
        table["statistic"][:5], [2 * (f.loglik - fits[0].loglik) for f in fits[1:]], atol=1e-4
    )
    np.testing.assert_allclose(
        table["estimate"][:5], [f.parameters["estimate"].iloc[-2] for f in fits[1:]], atol=1e-4
    )
    assert "itself the slow change" in table["note"]["x5"]


@pytest.mark.parametrize("slow", [np.linspace(-1.7, 1.7, YEARS), np.sign(np.arange(YEARS) - 49.5)])
def test_a_covariate_that_only_shares_a_trend_or_a_step_is_not_established(covariates, slow):
    shared = covariates.copy()
    shared[:, 0] = 0.5 * covariates[:, 0] + slow
    study = walk(shared, hidden=0.25 * (slow - slow.mean()))
    assert md.fit(study).aicc - md.fit(study, md.Model(effects=["x0"])).aicc > 20
    found = md.evidence(md.fit(study), replicates=40).table.loc["x0"]
    assert found["verdict"] == "not supported"
    assert bool(re.match("a step in (49|50|51) with", found["note"])) == (len(set(slow)) == 2)


def test_catchability_is_named_as_a_rival_only_where_it_could_be_the_cause(covariates):
    real, seen = (
        md.evidence(md.fit(study), replicates=40)
        for study in (walk(covariates, 0.3), walk(covariates, seen=0.3 * covariates[:, 0]))
    )
    assert real.table.loc["x0", ["verdict", "rivals"]].tolist() == ["established", ""]
    assert seen.table.loc["x0", ["verdict", "rivals"]].tolist() == ["established", "catchability"]
    assert "A second kind of survey" in " ".join(str(seen).split())


def test_a_curve_is_named_as_a_rival_if_it_takes_the_finding_away(covariates):
    """x0 only follows abundance, which a model with no curve takes for an effect."""
    counts = walk(covariates, crowding=0.006).indices["index"].to_numpy()
    following = covariates.copy()
    following[:, 0] = counts / counts.std() + 0.5 * covariates[:, 0]
    result = md.evidence(md.fit(walk(following, crowding=0.006)), replicates=40)
    assert result.table["verdict"]["x0"] == "established"
    assert "curve" in result.table["rivals"]["x0"]
    assert "fish=ricker" in str(result)


def test_a_dome_and_a_bend_are_found_with_their_straight_parts(covariates):
    x = covariates[:, 0]
    for shape, response in (("x0^2", -0.2 * x**2), ("hinge(x0, 0)", -0.25 * np.abs(x))):
        study = walk(covariates, hidden=response - response.mean(), covariate=[*NAMES[:5], shape])
        table = md.evidence(md.fit(study), replicates=40).table
        assert table.index[table["verdict"] == "established"].tolist() == ["x0", "x5"]
        assert table["note"]["x0"] == "established only together with x5"
        both = md.fit(study, md.Model(effects=["x0", "x5"])).parameters["estimate"]["x5"]
        assert table["estimate"]["x5"] == pytest.approx(both, rel=0.1)
    straight = md.evidence(
        md.fit(walk(covariates, 0.4, covariate=[*NAMES[:5], "x0^2"])), replicates=40
    )
    assert straight.table["verdict"][["x0", "x5"]].tolist() == ["established", "not supported"]


def test_density_dependence_is_established_only_where_there_is_some(covariates):
    def verdict(model=None, **world):
        result = md.evidence(md.fit(walk(covariates, **world), model), replicates=20)
        return result.density["verdict"]["fish"]

    ricker = md.Model({"fish": "ricker"})
    assert verdict(crowding=0.006) == verdict(ricker, crowding=0.006) == "established"
    assert [verdict(ricker, seed=seed) for seed in range(5)].count("suggested") >= 4


def test_a_simulated_studys_ratio_for_a_curve_is_that_of_whole_fits(covariates):
    forms, memory = [("ricker",), ("beverton-holt",)], ["fish"]
    null = estimates_of(md.fit(walk(covariates), md.Model(autocorrelated=memory)))
    theta, draws = null.optimum.theta, 8
    quick = Curves(null, theta.tolist(), forms, Device.choose(None))
    studies = [own.study for own in replicates(null, theta, [*map(generator, range(draws))])]
    logliks = [
        md.fit_many(studies, md.Model({"fish": form}, autocorrelated=memory))["loglik"]
        for form in ("none", "ricker", "beverton-holt")
    ]
    wanted = 2 * (np.maximum(*logliks[1:]) - logliks[0])
    np.testing.assert_allclose(quick.simulated([*map(generator, range(draws))]), wanted, atol=0.15)
    assert wanted.max() > 2


@pytest.mark.slow
def test_independent_candidates_count_as_six_and_copies_of_one_as_one(covariates):
    for columns, tests in ((covariates, 6), (covariates[:, :1] + 0.01 * covariates, 1)):
        table = md.evidence(md.fit(walk(columns, 0.05)), replicates=600).table
        strongest = table.loc[table["statistic"].idxmax()]
        exact = 1 - stats.chi2.cdf(strongest["statistic"], 1) ** tests
        assert strongest["p_adjusted"] == pytest.approx(
            exact, abs=4 * np.sqrt(exact * (1 - exact) / 600) + 0.002
        )
        threshold = stats.chi2.ppf(0.95 ** (1 / tests), 1) ** 0.5 + stats.norm.ppf(0.8)
        assert strongest["detectable"] == pytest.approx(threshold * 0.3 / YEARS**0.5, rel=0.2)


def test_a_real_effect_is_established_once_and_its_stand_in_is_named(covariates, tmp_path):
    twinned = covariates.copy()
    twinned[:, 1] = covariates[:, 0] + 0.05 * covariates[:, 1]
    fit = md.fit(walk(twinned, 0.3), md.Model(effects=["x0", "x5"]))
    result = md.evidence(fit)
    (found,) = result.table.index[result.table["p_adjusted"] < 0.05]
    assert {found, result.table["stand_ins"][found]} == {"x0", "x1"}
    assert result.table["verdict"][["x4", "x5"]].tolist() == ["not supported", "suggested"]
    pd.testing.assert_frame_equal(md.evidence(fit, threads=1).table, result.table)
    md.write_results(fit, tmp_path, [result])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    established, suggested = page.split(">Only suggested</h")
    assert "Of the 6 candidate effects tried, 1 is established" in established
    assert "The data cannot tell this from" in established
    assert "<li>x5 higher by 1: " in suggested
    assert pd.read_csv(tmp_path / "evidence.csv")["effect"].tolist() == NAMES


def test_a_later_step_cannot_be_surer_than_the_step_that_let_it_in(covariates, monkeypatch):
    """Chance beats the first candidate in 3 studies of 99, the second in none, and then in all."""
    beaten = iter([3, 0, 99])

    def maxima(self, kind, *_):
        return Maxima(
            np.where(np.arange(99) < (next(beaten) if kind is Additions else 99), 1e6, 0.0)
        )

    monkeypatch.setattr(Chance, "maxima", maxima)
    monkeypatch.setattr(StepDown, "_beats_steps", lambda *_: True)
    table = md.evidence(md.fit(walk(covariates, 0.3))).table
    assert sorted(table["p_adjusted"]) == [0.04, 0.04, 1, 1, 1, 1]


def test_signs_groups_and_forced_effects_are_respected(covariates):
    wrong = md.evidence(md.fit(walk(covariates, 0.3, sign="negative")), replicates=40).table
    assert wrong.loc["x0", ["statistic", "p_adjusted"]].tolist() == [0, 1]
    twinned = covariates[:, [0, 0, 2, 3, 4, 5]] + 0.05 * covariates
    study = walk(twinned, 0.3, group=["a", "a", "", "", "", ""]).replace(forced=["x5"])
    table = md.evidence(md.fit(study), replicates=40).table
    assert sorted(table["verdict"][["x0", "x1", "x5"]]) == [
        "established",
        "forced",
        "not supported",
    ]


def test_too_many_candidates_for_the_years_get_a_caution(smelt):
    assert crowding(smelt) == []
    assert (
        "24 candidate effects are too many for 12 years"
        in crowding(smelt.replace(years=[1995, 2006]))[0]
    )


def test_simulation_stops_only_when_the_answer_is_clear():
    chance = np.linspace(0, 1, 200)
    assert [Maxima(chance).settled(x) for x in (0.5, 0.95, 2)] == [True, False, True]
    assert Maxima(chance).p_value(2) == 1 / 201
