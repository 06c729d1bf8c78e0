import itertools

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.lifecycle.analysis.scenarios.simulate import replicates_of
from maunderderiso.lifecycle.analysis.search.screening import Choice, screen
from maunderderiso.lifecycle.study.density_forms import DENSITY_FORMS
from selection.trials import Outcome
from tests.conftest import BEST, JRABH


def test_every_model_is_kept_with_the_reason_it_was_excluded(selection):
    models = selection.models
    assert len(models) > 4400
    assert ((models["reason"] == "") == models["admissible"]).all()
    assert not models["admissible"][~models["converged"]].any()
    for reason in ("wrong sign", "too strong", "exactly collinear"):
        assert models["reason"].str.contains(reason).any()
    assert models["aicc"][models["admissible"]].min() == pytest.approx(
        selection.best.aicc, abs=1e-3
    )
    assert "Pred2_LB was dropped from the best model" in repr(selection)


def test_the_default_rule_picks_the_manuscripts_scenarios(smelt):
    chosen = md.select(smelt.replace(scenarios=None), max_steps=1).scenarios.values()
    assert sorted(map(str, chosen)) == sorted(map(str, smelt.scenarios.values()))


def test_thresholds_are_arguments(smelt):
    strict = md.select(
        smelt, scenarios=["JRABH"], max_steepness=0.2, stop_delta=0, alternative_delta=50
    )
    assert strict.best.steepness["estimate"].max() <= 0.2
    assert strict.alternative.effects == ()
    assert (
        "more than 0 above" in strict.steps["stopped"].iloc[-1]
        or "no model" in strict.steps["stopped"].iloc[-1]
    )
    with pytest.raises(md.StudyError, match="No model is admissible"):
        md.select(smelt, scenarios=["JR"], max_steepness=0.06, max_steps=1)


def test_forced_effects_are_in_every_model_and_never_dropped(smelt):
    result = md.select(
        smelt.replace(fixed={"Aent_AB": 1.0}),
        scenarios={"one": JRABH},
        forced=["Secchi_AA", "Jent_LA"],
        max_steps=1,
    )
    effects = result.models["effects"].str.split().map(set)
    assert all(
        {"Secchi_AA", "Jent_LA", "Aent_AB"} <= found and "Secchi_AB" not in found
        for found in effects
    )
    assert (
        result.best.parameters["lower"]["Jent_LA"] < 0 < result.best.parameters["upper"]["Jent_LA"]
    )
    assert result.density["k"].min() == 9


@pytest.mark.slow
def test_every_option_goes_through_select_and_impact(options_study):
    extra = pd.DataFrame(
        {"name": ["sq", "both"], "covariate": ["e8^2", "e0*e3"], "from_stage": ["spawners", "fry"]}
    )
    study = options_study.replace(
        candidates=pd.concat([options_study.candidates, extra]), priors={"log_b_spawners": (-8, 3)}
    )
    result = md.select(
        study, scenarios={"one": {"fry": "beverton-holt", "spawners": "beverton-holt"}}
    )
    for found in result.models["effects"].str.split().map(set):
        assert "e4" not in found  # a capacity effect on a stage without density dependence
        assert "sq" not in found or "e8" in found
        assert "both" not in found or {"e0", "e3"} <= found
    assert result.models["effects"].str.contains("sq").any()
    assert result.best.aicc == pytest.approx(md.fit(study, result.best.model).aicc, abs=1e-3)
    assert np.isfinite(md.impact(result.best, "all").table["log_ratio_se"]).all()


def test_a_screen_of_many_stages_climbs_to_the_best_forms():
    forms = tuple(DENSITY_FORMS)
    target = {f"s{s}": forms[s % 4] for s in range(12)}

    def fit_scenarios(wanted):
        misses = (
            sum(w.density.get(s, "none") != form for s, form in target.items()) for w in wanted
        )
        return [Outcome(1, 0, 3.0 * missed, True, "", ()) for missed in misses]

    table = screen([Choice(stage, False, forms) for stage in target], fit_scenarios).table()
    assert table.loc[table["weight"].idxmax(), list(target)].to_dict() == target
    assert len(table) < 4000


def twelve_of_smelt(smelt, options_study):
    names = [*BEST, "Secchi_AA", "Pred2_LB", "SpDys_AB", "Jent_LA"]
    chosen = smelt.candidates["name"].isin(names)
    return smelt.replace(candidates=smelt.candidates[chosen]), JRABH


def twelve_simulated(smelt, options_study):
    extra = pd.DataFrame(
        {
            "name": ["e10", "e11"],
            "covariate": ["c6", "e8^2"],
            "from_stage": "spawners",
            "sign": ["positive", "negative"],
        }
    )
    study = options_study.replace(candidates=pd.concat([options_study.candidates, extra]))
    return study, {"fry": "beverton-holt", "parr": "beverton-holt", "spawners": "ricker"}


@pytest.mark.parametrize("make", [twelve_of_smelt, twelve_simulated])
@pytest.mark.slow
def test_the_exhaustive_search_equals_brute_force_on_12_candidates(smelt, options_study, make):
    study, density = make(smelt, options_study)
    candidates = study.candidates.set_index("name")
    assert len(candidates) == 12
    subsets = (set(s) for size in range(13) for s in itertools.combinations(candidates.index, size))
    subsets = [
        s for s in subsets if not {"Secchi_AB", "Secchi_AA"} <= s and ("e11" not in s or "e8" in s)
    ]
    table = md.fit_many(study, [md.Model(density, sorted(s)) for s in subsets], estimates=True)
    admissible = table["converged"].copy()
    for name, sign in candidates["sign"].map({"positive": 1, "negative": -1, "any": 0}).items():
        admissible &= ~(sign * table[f"estimate_{name}"] < 0)
    mean = study.indices.query("survey != 'side'").groupby("stage")["index"].mean()
    for stage, form in density.items():
        limit = 75 if form == "beverton-holt" else np.log(16) / 0.95
        admissible &= table[f"estimate_log_b_{stage}"] <= np.log(limit / mean[stage])
    brute = table[admissible].set_index("effects")["aicc"]

    result = md.select(study, method="exhaustive", scenarios={"one": density}, within=6)
    ours = result.models.query("admissible").set_index("effects")["aicc"]
    close = [scores[scores <= brute.min() + 6].sort_index() for scores in (brute, ours)]
    assert len(close[0]) > 5
    pd.testing.assert_series_equal(*close, atol=1e-3, rtol=0)
    assert " ".join(result.best.effects) == brute.idxmin()
    census = result.pruning.iloc[0]
    assert census["fitted"] + census["pruned"] == len(subsets)
    assert census["fitted"] + census["bounds_fitted"] < len(subsets) / 2
    assert "global optimum" in repr(result)


@pytest.mark.slow
def test_a_rival_that_stopped_at_a_lower_optimum_is_still_chosen(selection):
    # In this study the search's own fit of the best model leaves it behind several others.
    study = list(replicates_of(selection.best, 3, 0, stream=3))[2].study
    study = study.replace(approximation="laplace")
    effects = ["DSLth_JA" if name == "Pred1_JA" else name for name in BEST]
    best = md.select(study, scenarios=["JRABH"]).best
    assert set(best.effects) == set(effects)
    assert best.aicc == pytest.approx(md.fit(study, md.Model(JRABH, effects)).aicc, abs=1e-3)
