"""Life cycles that span years, against TMB's fits and its sdreport."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from tests.conftest import ALTERNATIVE, DATA, JRABH, shared_data
from tests.lifecycle.graphs.conftest import RICKER


def check_fits(study, folder, rows=slice(None)):
    theirs = pd.read_csv(folder / "tmb_fits.csv", keep_default_na=False).iloc[rows]
    theirs["drifting"] = theirs.get("drifting", "")
    models = [
        md.Model(
            dict(pair.split("=") for pair in row.density.split()),
            row.effects.split(),
            autocorrelated=row.autocorrelated.split(),
            drifting=row.drifting.split(),
        )
        for row in theirs.itertuples()
    ]
    ours = md.fit_many(study, models)
    ours["drifting"] = ours.get("drifting", "")
    assert ours["converged"].all()
    same = ["k", "n", "autocorrelated", "drifting"]
    assert ours[same].to_numpy().tolist() == theirs[same].to_numpy().tolist()
    np.testing.assert_allclose(ours["loglik"], theirs["loglik"], atol=2e-4, rtol=0)


def check_impact(fit, folder):
    theirs = pd.read_csv(folder / "tmb_impact.csv").set_index(["year", "stage"])
    ours = md.impact(fit, "e0").table.set_index(["year", "stage"]).loc[theirs.index]
    for name in ("log_abundance", "log_ratio"):
        np.testing.assert_allclose(ours[name], theirs[name], atol=5e-4)
        np.testing.assert_allclose(ours[f"{name}_se"], theirs[f"{name}_se"], rtol=2e-3, atol=2e-6)


def test_salmon(salmon, ricker):
    check_fits(salmon, DATA / "simulated_salmon")
    check_impact(ricker, DATA / "simulated_salmon")


def test_a_hatchery(hatchery):
    check_fits(hatchery.study, DATA / "simulated_hatchery", [0, 1, 3, 5])
    check_impact(hatchery, DATA / "simulated_hatchery")


@pytest.mark.slow
def test_a_hatchery_without_drift(hatchery):
    check_fits(hatchery.study, DATA / "simulated_hatchery", [2, 4])


@pytest.mark.slow
def test_repeat_spawners():
    folder = DATA / "simulated_repeat_spawners"
    study = md.load_study(folder)
    check_fits(study, folder)
    model = md.Model({"spawners": "beverton-holt"}, RICKER.effects, autocorrelated=["young"])
    fit = md.fit(study, model)
    check_impact(fit, folder)
    # Both arrive among the first year's adults, so only their sum is seen.
    together = fit.parameters.loc[["log_initial_yearlings", "log_initial_adults"]]
    assert together["se"].isna().all()
    assert set(together["note"]) == {"not separately estimable"}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["chilkat_sockeye", "skagit_steelhead", "longfin_smelt"])
def test_published_studies(name):
    check_fits(md.load_study(shared_data(name)), shared_data(name))


def test_the_annual_chain_written_as_a_graph_is_the_chain(smelt, alternative):
    links = {"larvae": "juveniles", "juveniles": "adults", "adults": {"to": "larvae", "lag": 1}}
    fit = md.fit(smelt.replace(transitions=links), alternative.model)
    pd.testing.assert_frame_equal(fit.parameters, alternative.parameters)


def test_the_sweep_by_years_agrees_with_the_scalar_sweep(smelt, alternative):
    model = md.Model(JRABH, ALTERNATIVE, fixed={"rho_adults": 0}, autocorrelated=["adults"])
    fit = md.fit(smelt, model)
    assert (fit.loglik, fit.k) == (pytest.approx(alternative.loglik, abs=1e-7), alternative.k)
    for table in (
        lambda f: f.parameters.loc[alternative.parameters.index],
        lambda f: f.abundance,
        lambda f: f.process_errors,
        lambda f: md.impact(f, "all").table,
    ):
        pd.testing.assert_frame_equal(table(fit), table(alternative), rtol=1e-3, atol=1e-5)


def test_memory_has_no_meaning_where_sigma_is_zero(smelt, best):
    fit = md.fit(
        smelt, md.Model(JRABH, best.effects, {"sigma_larvae": 0}, autocorrelated=["larvae"])
    )
    assert fit.converged
    assert (fit.loglik, fit.k) == (pytest.approx(best.loglik, abs=1e-4), best.k)
    assert fit.parameters.loc["atanh_rho_larvae", "note"] == "has no effect at this boundary"
    others = best.covariance.index
    np.testing.assert_allclose(fit.parameters["se"][others], best.parameters["se"][others], 1e-2)
