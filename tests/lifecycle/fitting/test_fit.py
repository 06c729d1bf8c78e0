import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

import maunderderiso as md
from maunderderiso.compute import runtime
from tests.conftest import ALTERNATIVE, BEST, JRABH


def with_candidate(study, **row):
    return study.replace(candidates=pd.concat([study.candidates, pd.DataFrame([row])]))


def test_sigma_at_zero_is_a_converged_fit_that_names_its_boundary(best):
    assert best.converged
    assert best.boundaries == ["log_sigma_larvae"]
    assert "sigma_larvae = 0" in best.problems[0]
    assert best.parameters.loc["log_sigma_larvae", "natural"] == 0
    assert np.isfinite(best.parameters.drop("log_sigma_larvae")["se"]).all()


def test_b_at_zero_counts_in_k_and_equals_no_density_dependence(smelt):
    flat, curved = (
        md.fit(smelt, md.Model({"larvae": form, **JRABH})) for form in ("none", "deriso-schnute")
    )
    assert curved.converged
    assert curved.boundaries == ["log_b_larvae"]
    assert (curved.k, curved.loglik) == (flat.k + 2, pytest.approx(flat.loglik, abs=1e-7))
    shared = flat.parameters.index
    np.testing.assert_allclose(curved.parameters["se"][shared], flat.parameters["se"], rtol=1e-4)


def test_infinite_b_keeps_the_estimate_of_gamma(smelt):
    fit = md.fit(smelt, md.Model({"adults": "deriso-schnute"}))
    assert fit.converged
    assert "b_adults = infinity" in fit.problems[0]
    assert fit.parameters["se"]["log_minus_gamma_adults"] > 0


def test_fixing_any_parameter_at_its_estimate_changes_only_k(smelt):
    model = md.Model({**JRABH, "juveniles": "deriso-schnute"}, ["Pred1_JA", "Pred1_AB", "EPAJ_LB"])
    free = md.fit(smelt, model)
    estimates = free.parameters["estimate"]
    for name, value in estimates.items():
        held = md.fit(smelt, md.Model(model.density, model.effects, fixed={name: value}))
        assert (held.k, held.loglik) == (free.k - 1, pytest.approx(free.loglik, abs=1e-7)), name
        np.testing.assert_allclose(held.parameters["estimate"], estimates, atol=1e-4)


@pytest.mark.parametrize(
    ("gamma", "form"), [(-1.0, "beverton-holt"), (0.0, "ricker"), (-1e-7, "ricker")]
)
def test_deriso_schnute_holds_the_other_forms(smelt, gamma, form):
    held = md.fit(
        smelt, md.Model({"juveniles": "deriso-schnute"}, fixed={"gamma_juveniles": gamma})
    )
    assert held.loglik == pytest.approx(
        md.fit(smelt, md.Model({"juveniles": form})).loglik, abs=1e-6
    )


@pytest.mark.parametrize(
    ("name", "mean", "sd"),
    [("log_b_adults", -7.0, 0.5), ("Pred1_JA", 0.0, 0.1), ("log_sigma_adults", -1.0, 0.2)],
)
def test_a_prior_maximises_the_profile_likelihood_plus_its_density(smelt, name, mean, sd):
    fit = md.fit(smelt, md.Model(JRABH, ALTERNATIVE, priors={name: (mean, sd)}))
    estimate, se = fit.parameters.loc[name, ["estimate", "se"]]
    values = estimate + 0.02 * se * np.array([-1, 0, 1])
    profile = np.array(
        [md.fit(smelt, md.Model(JRABH, ALTERNATIVE, {name: v})).loglik for v in values]
    )
    down, top, up = profile + norm(mean, sd).logpdf(values)
    assert fit.loglik == pytest.approx(profile[1], abs=1e-7)
    assert fit.loglik + fit.log_prior == pytest.approx(top, abs=1e-7)
    assert [top - down, top - up] == pytest.approx([0.5 * 0.02**2] * 2, rel=0.02)


def test_a_bounded_effect_stops_at_zero_or_matches_the_free_one(smelt):
    candidates = smelt.candidates
    bounded = smelt.replace(candidates=candidates.assign(bounded=candidates["sign"] != "any"))
    model = md.Model(JRABH, [*ALTERNATIVE, "Jent_LA"])
    assert md.fit(smelt, model).parameters["estimate"]["Jent_LA"] < 0
    fit, without = md.fit(bounded, model), md.fit(smelt, md.Model(JRABH, ALTERNATIVE))
    assert fit.converged
    assert (fit.boundaries, fit.k) == (["Jent_LA"], without.k + 1)
    columns = ["estimate", "se"]
    np.testing.assert_allclose(
        fit.parameters.drop("Jent_LA")[columns], without.parameters[columns], atol=1e-4
    )


def test_a_square_equals_the_same_column_made_by_hand(smelt):
    squared = with_candidate(smelt, name="sq", covariate="TpAJ^2", from_stage="larvae")
    z = (smelt.covariates["TpAJ"] - smelt.covariates["TpAJ"].mean()) / smelt.covariates[
        "TpAJ"
    ].std()
    by_hand = smelt.replace(covariates=smelt.covariates.assign(z2=z**2))
    by_hand = with_candidate(
        by_hand, name="sq", covariate="z2", from_stage="larvae", scaling="none"
    )
    a, b = (md.fit(study, md.Model(JRABH, ["TpAJ_LB", "sq"])) for study in (squared, by_hand))
    np.testing.assert_allclose(a.parameters["estimate"], b.parameters["estimate"], atol=1e-6)
    assert np.array_equal(
        md.impact(a, ["TpAJ_LB"]).table["log_ratio"], md.impact(a, "all").table["log_ratio"]
    )
    with pytest.raises(md.StudyError, match="only with its main effect. Add TpAJ_LB"):
        md.fit(squared, md.Model(effects=["sq"]))


@settings(max_examples=8)
@given(
    st.sampled_from([1e9, 1e-6]),
    st.sampled_from(["larvae", "juveniles", "adults"]),
    st.sampled_from([1e6, 1e-6]),
)
def test_units_do_not_matter(smelt, factor, stage, covariate_factor):
    unscaled = smelt.replace(candidates=smelt.candidates.replace({"scaling": {"mean": "none"}}))
    indices = smelt.indices
    indices.loc[indices["stage"] == stage, ["index", "se"]] *= factor
    covariates = smelt.covariates.assign(Pred1=smelt.covariates["Pred1"] * covariate_factor)
    rescaled = unscaled.replace(indices=indices, covariates=covariates)
    models = [md.Model(), md.Model(JRABH, BEST), md.Model(JRABH, ["Pred1_AB"])]
    before, after = (md.fit_many(study, models, estimates=True) for study in (unscaled, rescaled))
    np.testing.assert_allclose(after["aicc"].diff()[1:], before["aicc"].diff()[1:], atol=1e-5)
    previous = smelt.stages[smelt.stages.index(stage) - 1]
    expected = before.iloc[1].filter(like="estimate_").dropna().astype(float)
    shifts = {
        f"log_a_{previous}": 1,
        f"log_a_{stage}": -1,
        f"log_b_{stage}": -1,
        "log_initial": stage == "larvae",
    }
    expected += np.log(factor) * np.array(
        [shifts.get(n.removeprefix("estimate_"), 0) for n in expected.index]
    )
    expected["estimate_Pred1_JA"] /= covariate_factor
    np.testing.assert_allclose(after.iloc[1][expected.index].astype(float), expected, rtol=1e-5)


def test_the_units_of_an_estimated_catchability_do_not_matter(options_study):
    indices, model = options_study.indices, md.Model({"parr": "beverton-holt"}, ["e7"])
    indices.loc[indices["survey"] == "side", "index"] *= 1e9
    a, b = (
        md.fit(study, model) for study in (options_study, options_study.replace(indices=indices))
    )
    shift = np.log(1e9) * (a.parameters.index == "log_q_side")
    np.testing.assert_allclose(
        b.parameters["estimate"], a.parameters["estimate"] + shift, atol=1e-6
    )
    np.testing.assert_allclose(b.steepness["estimate"], a.steepness["estimate"], atol=1e-6)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"density": {"juvenile": "ricker"}}, "unknown stage 'juvenile'. Did you mean 'juveniles'"),
        ({"density": {"adults": "riker"}}, "Did you mean 'ricker'"),
        ({"effects": ["TpAJ_L"]}, "Did you mean 'TpAJ_LB'"),
        ({"effects": ["TpAJ_LB", "tpaj_lb"]}, "listed twice"),
        ({"effects": ["Secchi_AB", "Secchi_AA"]}, "share the group 'secchi'"),
        ({"effects": ["Pred1_AB", "Pred1_AA"]}, "Pred1_AB and Pred1_AA are exactly collinear"),
        ({"fixed": {"log_sigma_larva": 0}}, "Did you mean 'log_sigma_larvae'"),
        ({"fixed": {"log_b_adults": -5}}, "not in this model"),
        ({"fixed": {"sigma_adults": -1}}, "cannot be -1"),
        ({"fixed": {"Aent_AB": float("nan")}}, "finite number"),
        ({"priors": {"log_a_adults": (0, 0)}}, "above zero"),
        ({"fixed": {"a_adults": 1}, "priors": {"log_a_adults": (0, 1)}}, "also has a prior"),
    ],
)
def test_a_bad_model_is_refused(smelt, model, message):
    with pytest.raises(md.StudyError, match=message):
        md.fit(smelt, md.Model(**model))


def test_a_capacity_effect_needs_density_dependence(options_study):
    with pytest.raises(md.StudyError, match="e2 is a capacity effect.*spawners"):
        md.fit(options_study, md.Model(effects=["e2"]))


def test_catchability_confounded_with_survival_names_the_pair(smelt):
    study = smelt.replace(surveys={"STN": {"catchability": "estimate"}})
    for attempt in (md.fit, md.select):
        with pytest.raises(md.StudyError, match="log_q_STN is confounded with log_a_larvae"):
            attempt(study)
    anchored = md.fit(study, md.Model(fixed={"a_larvae": 100.0}))
    assert anchored.loglik == pytest.approx(md.fit(smelt).loglik, abs=1e-6)


def test_a_catchability_fixed_in_the_model_gives_the_same_steepness(smelt):
    stated = md.fit(smelt.replace(surveys={"STN": {"catchability": 0.01}}), md.Model(JRABH))
    study = smelt.replace(surveys={"STN": {"catchability": "estimate"}})
    held = md.fit(study, md.Model(JRABH, fixed={"q_STN": 0.01}))
    assert held.loglik == pytest.approx(stated.loglik, abs=1e-6)
    np.testing.assert_allclose(held.steepness["estimate"], stated.steepness["estimate"], atol=1e-5)


def test_too_few_observations_for_aicc(smelt):
    short = smelt.replace(years=[2005, 2006], covariates=None, candidates=None, impacts=None)
    for attempt in (md.fit, md.select):
        with pytest.raises(md.StudyError, match="too few observations"):
            attempt(short)
    row = md.fit_many(short, [md.Model()]).iloc[0]
    assert not row["converged"]
    assert "too few observations" in row["reason"]


def test_an_unconverged_fit_says_so_everywhere(unconverged):
    assert not unconverged.converged
    assert "flat along" in unconverged.problems[0]
    assert "log_q_" in unconverged.problems[0]
    impact = md.impact(unconverged, "all")
    for shown in (unconverged, impact):
        assert "NOT CONVERGE" in repr(shown)
        assert "NOT CONVERGE" in shown._repr_html_()
    for table in (unconverged.abundance, unconverged.process_errors, impact.table):
        assert not table["converged"].any()
    for table in (unconverged.parameters, unconverged.steepness, unconverged.variance_explained):
        assert table["note"].str.contains("did not converge").all()
    assert not md.fit_many(unconverged.study, unconverged.model)["converged"].any()


def test_results_are_plain_and_cannot_be_spoilt(best):
    table = best.parameters
    table.iloc[:, 0] = 0
    assert best.parameters["estimate"]["Aent_AB"] > 10
    assert type(best.loglik) is float
    assert not jax.config.jax_enable_x64


def test_no_model_or_data_set_of_a_study_compiles_again(smelt, best):
    compiled = runtime._compiled.cache_info().misses
    left_out = [smelt.replace(indices=smelt.indices.drop(row)) for row in (0, 40)]
    other = smelt.replace(
        covariates=smelt.covariates.assign(TpAJ=smelt.covariates["TpAJ"].to_numpy()[::-1])
    )
    studies, models = [*left_out, other], [md.Model(), md.Model({"larvae": "deriso-schnute"}, BEST)]
    table = md.fit_many(studies, models)
    assert (
        table[["study", "n"]].to_numpy().tolist() == [[0, 79]] * 2 + [[1, 79]] * 2 + [[2, 80]] * 2
    )
    alone = [md.fit(study, model).loglik for study in studies for model in models]
    np.testing.assert_allclose(table["loglik"], alone, atol=1e-4)
    assert runtime._compiled.cache_info().misses == compiled


@pytest.mark.parametrize("error", ["normal", "lognormal"])
def test_indices_without_standard_errors_can_have_no_error_at_all(error):
    """With τ = 0 the states are the indices, and the fit is a regression of their log ratios."""
    x = 7 + np.cumsum(np.convolve(np.random.default_rng(1).normal(0, 0.1, 42), np.ones(3), "valid"))
    indices = pd.DataFrame({"year": range(40), "index": np.exp(x)})
    fit = md.fit(md.Study(["adults"], indices, years=[-1, 39], error=error))
    assert (fit.converged, fit.boundaries) == (True, ["log_tau_adults"])
    steps = np.diff(x)
    sigma = np.sqrt(np.sum((steps - steps.mean()) ** 2) / 40)
    exact = norm(steps.mean(), sigma).logpdf([steps.mean(), *steps]).sum() - x.sum()
    assert fit.loglik == pytest.approx(exact, abs=1e-4)

    # Observed, the first state can match its index exactly, and the likelihood has no maximum.
    singular = md.fit(md.Study(["adults"], indices, error=error, initial_sd=0))
    assert not singular.converged
    assert "without limit as tau_adults falls to zero" in singular.problems[0]
