"""The test of each candidate against what a search finds by chance."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maunderderiso as md
from maunderderiso.lifecycle.analysis.choice.evidence import _StepDown, crowding
from selection.step_down import Maxima

YEARS, NAMES = 120, [f"x{k}" for k in range(6)]


def walk(covariates, effect=0.0, **candidates):
    """A random walk that is counted almost exactly, whose steps are a regression on x0."""
    steps = effect * covariates[:, 0] + 0.3 * np.random.default_rng(1).normal(size=YEARS)
    index = np.exp(np.cumsum([5, *steps[:-1]]))
    indices = pd.DataFrame({"year": range(YEARS), "index": index, "cv": 0.01})
    table = pd.DataFrame(covariates, columns=NAMES).assign(year=range(YEARS))
    listed = pd.DataFrame({"name": NAMES, "covariate": NAMES, **candidates})
    return md.Study(["fish"], indices, table, listed, error="lognormal")


@pytest.fixture(scope="module")
def covariates():
    return np.random.default_rng(0).normal(size=(YEARS, 6))


def test_the_statistic_is_the_likelihood_ratio_with_memory_in_both_models(covariates):
    study = walk(covariates)
    table = md.evidence(md.fit(study), replicates=20).table
    fits = [md.fit(study, md.Model(effects=e, autocorrelated=["fish"])) for e in ([], *zip(NAMES))]
    np.testing.assert_allclose(
        table["statistic"], [2 * (f.loglik - fits[0].loglik) for f in fits[1:]], atol=1e-4
    )
    np.testing.assert_allclose(
        table["estimate"], [f.parameters["estimate"].iloc[-1] for f in fits[1:]], atol=1e-4
    )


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
    established, suggested = page.split("<h3>Only suggested</h3>")
    assert "Of the 6 candidate effects tried, 1 is established" in established
    assert "The data cannot tell this from" in established
    assert "<li>x5 higher by 1: " in suggested
    assert pd.read_csv(tmp_path / "evidence.csv")["effect"].tolist() == NAMES


def test_a_later_step_cannot_be_surer_than_the_step_that_let_it_in(covariates, monkeypatch):
    """Chance beats the first candidate in 3 studies of 99, the second in none, and then in all."""
    beaten = iter([3, 0, 99])

    def maxima(self, fit, candidates, statistic):
        return Maxima(np.where(np.arange(99) < next(beaten), 1e6, 0.0))

    monkeypatch.setattr(_StepDown, "_maxima", maxima)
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
