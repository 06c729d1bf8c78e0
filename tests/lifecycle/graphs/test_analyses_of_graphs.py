"""Searches, simulations, averages and saved results, for a life cycle that spans years."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.lifecycle.analysis.search import screening
from selection.trials import Outcome
from tests.conftest import DATA
from tests.lifecycle.graphs.conftest import RICKER


@pytest.fixture(scope="module")
def search(salmon):
    return md.select(salmon, scenarios={"R": {"spawners": "ricker"}}, max_steps=2)


def test_a_search_chooses_memory_and_finds_the_true_effects(salmon, search):
    assert search.density["autocorrelated"].tolist() == ["", "spawners", ""] * 4
    assert search.density["drifting"].tolist() == ["", "", "spawners"] * 4
    lowest = np.argmin(search.density.query("spawners == 'ricker'")["aicc"])
    assert search.autocorrelated == {"R": ["spawners"] * int(lowest == 1)}
    assert search.drifting == {"R": ["spawners"] * int(lowest == 2)}
    assert search.models["converged"].all()
    assert {"e0", "e2"} <= set(search.best.effects)
    assert search.best.aicc == pytest.approx(md.fit(salmon, search.best.model).aicc, abs=1e-4)
    assert md.select(salmon, memory=False, max_steps=1).best.model.autocorrelated == ()


def test_an_average_keeps_memory_and_takes_shares(search):
    average = md.average(search, share=0.3)
    assert {fit.model.autocorrelated for fit in average.fits} == {search.best.model.autocorrelated}
    table = average.impact(shares={"run": {"catch": 0}})
    assert (table["ratio"][table["stage"] == "catch"] == 0).all()
    assert (table["ratio"][table["stage"] == "spawners"].iloc[:3] > 1).all()


@pytest.mark.slow
def test_the_bootstrap_and_the_exhaustive_search(salmon, search):
    result = md.bootstrap(search, 3, null_repeats=1)
    assert result.failures == 0
    assert (result.impacts["repeats"] == 3).all()
    few = salmon.replace(candidates=salmon.candidates.iloc[:4])
    found = md.select(few, method="exhaustive", scenarios=search.scenarios, memory=False)
    subsets = [[f"e{k}" for k in range(4) if mask >> k & 1] for mask in range(16)]
    brute = md.fit_many(few, [md.Model({"spawners": "ricker"}, effects) for effects in subsets])
    assert found.best.aicc == pytest.approx(brute["aicc"].min(), abs=1e-3)


@pytest.mark.slow
def test_a_cluster_fits_a_graph(salmon, ricker):
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None, protocol="inproc") as client:
        table = md.fit_many(salmon, [RICKER], client=client)
    assert table["loglik"][0] == pytest.approx(ricker.loglik, abs=1e-5)


def test_simulated_studies_give_back_their_parameters(ricker):
    table = md.fit_many(md.simulate(ricker, n=30), RICKER, estimates=True)
    assert table["converged"].all()
    truth = ricker.parameters
    z = (
        table[[f"estimate_{name}" for name in truth.index]] - truth["estimate"].to_numpy()
    ) / truth["se"].to_numpy()
    # Maximum likelihood makes σ too small by about the share of the data that the mean uses up.
    z["estimate_log_sigma_spawners"] += 6 / (2 * 42) / truth["se"]["log_sigma_spawners"]
    assert z.median().abs().max() < 0.75
    assert 0.85 < (z.abs() < 1.96).mean(axis=None) < 0.99


def test_shares_are_fixed_by_their_natural_values_and_a_spread_can_be_zero(salmon, ricker):
    stated = {"share_recruits_age3": 0.2, "share_recruits_age4": 0.5, "spread_recruits": 0}
    steady = md.simulate(ricker, parameters=stated, seed=1)
    table = md.fit(steady, md.Model(RICKER.density, fixed=stated)).parameters
    assert table["natural"][
        ["logit_share_recruits_age3", "logit_share_recruits_age4"]
    ].tolist() == pytest.approx([0.2, 0.5])
    fits = [md.fit(md.simulate(ricker, parameters=stated, seed=s), RICKER) for s in range(4)]
    assert all(fit.converged for fit in fits)
    assert any("log_spread_recruits" in fit.boundaries for fit in fits)
    with pytest.raises(md.StudyError, match="give all of share_recruits_age3 and"):
        md.fit(salmon, md.Model(fixed={"share_recruits_age3": 0.2}))


def test_steepness_is_at_the_mean_index(salmon, ricker):
    mean = salmon.indices.query("stage == 'spawners'")["index"].mean()
    b = ricker.parameters["natural"]["log_b_spawners"]
    assert ricker.steepness["estimate"].tolist() == pytest.approx([0.05 * np.exp(0.95 * b * mean)])


def test_a_search_says_what_to_do_when_every_curve_is_too_steep():
    def steep(wanted):
        reason = "density dependence too strong in spawners: h(0.05) = 0.970"
        sound, excluded = Outcome(1, 0, 9.0, True, "", ()), Outcome(1, 0, 0.0, True, reason, ())
        return [excluded._replace(too_steep=True) if own.density else sound for own in wanted]

    screened = screening.screen([screening.Choice("spawners", False, ("none", "ricker"))], steep)
    (note,) = screening.excluded_curves(screened, if_best=False)
    assert "No density form is admissible" in note
    assert "spawners=ricker, which is 9.0 lower" in note
    with pytest.raises(md.StudyError, match="h.0.05. = 0.970.*max_steepness"):
        screening.best_supported(
            screening.screen([screening.Choice("spawners", False, ("ricker",))], steep)
        )


def test_a_saved_search_of_a_graph_opens_whole(search, tmp_path):
    search.save(tmp_path / "selection.json")
    loaded = md.load(tmp_path)
    assert (repr(loaded), loaded.autocorrelated) == (repr(search), search.autocorrelated)
    pd.testing.assert_frame_equal(loaded.study.compositions[0], search.study.compositions[0])
    pd.testing.assert_frame_equal(
        md.impact(loaded.best, "all").table, md.impact(search.best, "all").table
    )


def test_a_graph_of_format_2_opens_with_tmbs_impact():
    fit, theirs = (
        md.load(DATA / "formats" / "fit_2.json"),
        pd.read_csv(DATA / "simulated_salmon" / "tmb_impact.csv"),
    )
    ours = md.impact(fit, "e0").table.merge(theirs, on=["year", "stage"])
    np.testing.assert_allclose(ours["log_ratio_se_x"], ours["log_ratio_se_y"], rtol=2e-3, atol=2e-6)
