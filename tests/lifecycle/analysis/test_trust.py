"""Profiles, simulation, averaging, the bootstrap, diagnostics and projections."""

import re
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.lifecycle.analysis.checks.diagnose import _residuals
from maunderderiso.lifecycle.analysis.choice.bootstrap import _summarise
from maunderderiso.lifecycle.model.models import resolve
from tests.conftest import ALTERNATIVE, JRABH


@pytest.mark.parametrize(
    ("model", "name", "lower", "upper"),
    [
        ("best", "Aent_AB", 1.89, 29.00),
        ("alternative", "log_b_adults", -6.90, -2.77),
        ("alternative", "log_sigma_adults", -0.604, -0.064),
        ("alternative", "Pred1_JA", -0.749, -0.044),
    ],
)
def test_profile_intervals_match_tmbs(request, model, name, lower, upper):
    profile = md.profile(request.getfixturevalue(model), name)
    assert (profile.lower, profile.upper) == pytest.approx(
        (lower, upper), abs=0.01 * (upper - lower)
    )
    assert not profile.problems


@pytest.mark.parametrize("model", ["best", "alternative"])
def test_a_profile_is_one_sided_at_or_near_a_boundary(request, smelt, model):
    fit = request.getfixturevalue(model)
    profile = md.profile(fit, "log_sigma_larvae")
    assert profile.lower == -np.inf
    held = md.fit(smelt, md.Model(JRABH, fit.effects, {"log_sigma_larvae": profile.upper}))
    assert fit.loglik - held.loglik == pytest.approx(1.9207, abs=0.002)


def test_a_bounded_coefficients_profile_stops_at_its_bound(smelt):
    study = smelt.replace(candidates=smelt.candidates.assign(bounded=lambda t: t["sign"] != "any"))
    profile = md.profile(md.fit(study, md.Model(JRABH, [*ALTERNATIVE, "Jent_LA"])), "Jent_LA")
    assert profile.lower == 0 < profile.upper < 5


@pytest.mark.parametrize("error", ["normal", "lognormal"])
def test_simulations_from_stated_parameters_have_the_stated_moments(smelt, error):
    study = smelt.replace(error=error, surveys={"STN": {"catchability": 0.5}})
    values = {
        "initial": 10.0,
        "a_larvae": 400.0,
        "a_juveniles": 0.1,
        "a_adults": 0.025,
        "TpAJ_LB": 0.5,
    }
    values |= {"sigma_larvae": 0.3, "sigma_juveniles": 0.0, "sigma_adults": 0.0}
    made = md.simulate(study, md.Model(), values, n=1500, seed=1)
    first = np.array([one.indices["index"][0] for one in made])
    temperature = smelt.covariates["TpAJ"]
    expected = (
        0.5 * 10 * 400 * np.exp(0.5 * (temperature[0] - temperature.mean()) / temperature.std())
    )
    assert first.mean() == pytest.approx(expected, rel=0.035)
    assert first.var() / expected**2 == pytest.approx(
        np.exp(0.09) * (1 + (5577 / 20005) ** 2) - 1, rel=0.15
    )
    pd.testing.assert_frame_equal(
        md.simulate(study, md.Model(), values, seed=1).indices, made[0].indices
    )
    with pytest.raises(md.StudyError, match="give a value in 'parameters' for log_initial"):
        md.simulate(study, md.Model(), {name: v for name, v in values.items() if name != "initial"})


def test_a_fit_and_its_stated_estimates_simulate_alike(best):
    a, b = md.simulate(best), md.simulate(best, parameters={"sigma_larvae": 0.0})
    pd.testing.assert_frame_equal(a.indices, b.indices, rtol=1e-6)
    assert not a.indices.equals(md.simulate(best, seed=1).indices)


def test_averaging_two_models_by_hand(best, alternative, smelt):
    averaged = md.average([best, alternative, md.fit(smelt, best.model)])
    w = 1 / (1 + np.exp((best.aicc - alternative.aicc) / 2))
    assert averaged.models["weight"].tolist() == pytest.approx([w, 1 - w])
    estimate, se = best.parameters.loc["Aent_AB", ["estimate", "se"]]
    row = averaged.coefficients.loc["Aent_AB", ["weight", "estimate", "se", "estimate_if_in"]]
    assert row.tolist() == pytest.approx(
        [w, w * estimate, np.sqrt(w * se**2 + w * (1 - w) * estimate**2), estimate]
    )
    np.testing.assert_allclose(
        averaged.impact(["Aent_AB"])["log_ratio"],
        w * md.impact(best, ["Aent_AB"]).table["log_ratio"],
    )
    logs = [fit.abundance["log_abundance"] for fit in (best, alternative)]
    np.testing.assert_allclose(averaged.abundance["log_abundance"], w * logs[0] + (1 - w) * logs[1])


def test_a_model_met_twice_counts_once(smelt):
    once = md.select(smelt, scenarios={"a": JRABH}, max_steps=2)
    twice = md.select(smelt, scenarios={"a": JRABH, "b": JRABH}, max_steps=2)
    pd.testing.assert_frame_equal(
        md.average(once, share=0.8).models, md.average(twice, share=0.8).models
    )


@pytest.mark.slow
def test_the_bootstrap_finds_strong_effects_and_counts_false_ones(smelt, tmp_path):
    chosen = smelt.candidates["name"].isin(
        ["EPAJ_LB", "EPJA_JA", "DSLth_AA", "TpJS_JA", "Aent_AB", "Jent_LA"]
    )
    selection = md.select(smelt.replace(candidates=smelt.candidates[chosen]), scenarios=["JRABH"])
    result = md.bootstrap(selection, 24, seed=2, checkpoint=tmp_path)
    effects = result.effects
    assert effects["chosen"]["EPAJ_LB"] > 0.8
    assert effects["chosen"]["TpJS_JA"] < 0.4
    assert effects["chosen_by_chance"].max() < 0.4
    null = result.repeats.query("truth == 'no effects' and failure == ''")
    assert result.false_selection_rate == (null["effects"] != "").mean()
    assert result.failures == (result.repeats["failure"] != "").sum()
    impacts = result.impacts.query("scenario == 'no_covariates'")
    np.testing.assert_allclose(impacts["ratio"], md.impact(selection.best, "all").table["ratio"])
    assert impacts["ratio"].between(impacts["lower"], impacts["upper"]).mean() > 0.95
    shorter = md.bootstrap(selection, 3, null_repeats=0, seed=2, threads=1)
    pd.testing.assert_frame_equal(shorter.repeats, result.repeats[:3])
    assert shorter.impacts[["lower", "upper"]].isna().all(axis=None)


def test_diagnostics_against_refits_by_hand(alternative, smelt):
    checked = md.diagnose(alternative, peels=2, jitters=6, replicates=40)
    assert len(checked.table) == 6
    verdicts = checked.table.set_index("check")["verdict"]
    assert verdicts["Jittered starts"] == verdicts["Leave-one-out prediction"] == "ok"
    assert checked.self_test["coverage"].mean() > 0.85
    changes = []
    for last in (2005, 2004):
        peeled = md.fit(
            smelt.replace(indices=smelt.indices[smelt.indices["year"] <= last], years=[1972, 2006]),
            alternative.model,
        )
        row = (last - 1972) * 3 + 2
        changes.append(
            peeled.abundance["estimate"][row] / alternative.abundance["estimate"][row] - 1
        )
    assert checked.mohns_rho["adults"] == pytest.approx(np.mean(changes), abs=1e-6)
    without = md.fit(smelt.replace(indices=smelt.indices.drop(2)), alternative.model)
    assert checked.leave_one_out["predicted"][2] == pytest.approx(without.abundance["estimate"][4])


def test_diagnostics_notice_a_wrong_model(smelt):
    fit = md.fit(
        smelt,
        md.Model(
            JRABH, fixed=dict.fromkeys(("sigma_larvae", "sigma_juveniles", "sigma_adults"), 0.25)
        ),
    )
    checked = md.diagnose(fit, peels=0, jitters=0, replicates=0).table.set_index("check")
    assert checked["verdict"]["One-step-ahead residuals"] == "caution"
    assert checked["verdict"]["Leave-one-out prediction"] == "caution"
    assert "Try extra error in" in checked["detail"]["Leave-one-out prediction"]


@pytest.mark.parametrize("repeats", [1, 19, 20, 40])
def test_a_bootstrap_of_few_repeats_says_so_and_gives_no_narrow_interval(best, repeats):
    logs = np.linspace(-1, 1, repeats)[:, None] * np.ones(len(best.abundance))
    results = [{"failure": "", "effects": [], "impacts": {"no_covariates": row}} for row in logs]
    result = _summarise(best, set(), [*results, {"failure": "lost"}], repeats + 1)
    upper = result.impacts.query("scenario == 'no_covariates'")["upper"]
    np.testing.assert_allclose(upper, np.exp(0.95) if repeats >= 20 else np.nan)
    assert ("too few successful repeats" in repr(result)) == (repeats < 40)


def test_a_self_test_of_few_simulations_does_not_pass(alternative):
    checked = md.diagnose(alternative, leave_one_out=False, peels=0, jitters=0, replicates=2)
    assert checked.table["verdict"].iloc[-1] == "caution"
    assert "too few" in checked.table["detail"].iloc[-1]


def test_advice_on_residuals_names_the_survey_and_leaves_out_what_the_model_has(smelt):
    table = smelt.indices.assign(residual=np.random.default_rng(0).normal(size=len(smelt.indices)))
    runs = table.assign(
        residual=table["residual"].mask(table["survey"] == "STN", 2 * np.sin(table["year"] / 3))
    )

    def detail(residuals, study=smelt, **model):
        return _residuals(SimpleNamespace(study=study, model=md.Model(**model)), residuals).detail

    assert re.search(r"most of all in STN \(0\.9\d\)\. .*Try memory", detail(runs))
    remembered = detail(runs, autocorrelated=smelt.stages)
    assert "have memory already" in remembered
    assert "Try memory" not in remembered
    wide = table.assign(residual=table["residual"] * np.where(table["survey"] == "STN", 3, 0.5))
    assert "extra error in STN," in detail(wide)
    assert "extra error" not in detail(
        wide, smelt.replace(surveys={"STN": {"extra_sd": "estimate"}})
    )
    assert "too large" in detail(table.assign(residual=table["residual"] / 3))


@pytest.mark.parametrize("rho", [1, -1])
def test_rho_cannot_be_held_at_the_edge_but_a_saved_fit_that_has_it_resolves(smelt, rho):
    held, memory = {"Rho_adults": rho}, ["adults"]
    study = smelt.replace(fixed=held)
    for given, fixed in ((smelt, held), (study, {})):
        with pytest.raises(md.StudyError, match="not a random walk"):
            md.fit(given, md.Model(fixed=fixed, autocorrelated=memory))
    saved = {"atanh_rho_adults": rho * np.inf}
    assert resolve(study, md.Model(fixed=saved, autocorrelated=memory)).fixed == saved


def test_scenarios_share_random_numbers_and_read_the_right_years(smelt):
    fit = md.fit(smelt, md.Model(effects=["Jent_LA"], fixed={"Aent_AB": 1.0, "Jent_LA": 1.0}))
    scenarios = {
        "none": {"Aent": 0, "Jent": 0},
        "given": {"Aent": {2007: 0.5, 2008: 0, 2009: 0}, "Jent": 0.1},
        "capped": {"Aent": 0, "Jent": {"max": 0.1}},
    }
    result = md.project(fit, 3, scenarios, draws=300)
    paths = result.log_abundance
    expected = np.log(0.5) + np.log(0.9) * np.array([[0, 1, 1], [1, 2, 2], [2, 3, 3]])
    np.testing.assert_allclose(
        paths["given"] - paths["none"], np.broadcast_to(expected, (300, 3, 3)), atol=1e-9
    )
    first_year = np.exp(paths["capped"] - paths["none"])[:, 0, 1]
    assert np.isin(np.round(1 - first_year, 8), smelt.covariates["Jent"].clip(upper=0.1)).all()
    assert len(set(first_year.round(8))) > 3
    below = np.mean(np.exp(paths["none"][:, :, 2]).min(axis=1) < result.threshold)
    assert result.risks["p_below"]["none"] == below < result.risks["p_below"]["given"]
    assert result.risks["p_growth"]["none"] > result.risks["p_growth"]["given"]


def test_nothing_is_built_on_a_fit_that_did_not_converge(unconverged):
    for attempt in (
        md.simulate,
        md.exact_loglik,
        md.diagnose,
        md.project,
        lambda f: md.profile(f, "TpAJ_LB"),
    ):
        with pytest.raises(md.StudyError, match="needs a fit that converged"):
            attempt(unconverged)
    with pytest.raises(md.StudyError, match="did not converge"):
        md.average([unconverged])
