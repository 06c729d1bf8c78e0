"""Shapes and knots in each analysis, against columns made and knots fitted by hand."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.compute.runtime import Device
from maunderderiso.compute.streams import generator
from maunderderiso.lifecycle.fitted.additions import Additions
from maunderderiso.lifecycle.fitted.fit import estimates_of
from maunderderiso.lifecycle.fitted.knot_refits import chosen_knots
from maunderderiso.lifecycle.fitted.simulation import replicates
from maunderderiso.lifecycle.fitted.solved import Equations
from maunderderiso.lifecycle.report import findings
from maunderderiso.lifecycle.report.calibrated import Calibrated

YEARS, RICKER = np.arange(1990, 2020), {"fish": "ricker"}
X = np.round(np.random.default_rng(0).uniform(12, 22, len(YEARS)) * 2) / 2
KNOTS = sorted({x for x in X if np.percentile(X, 15) <= x <= np.percentile(X, 85)})
SHAPES = {
    "heat": "hinge(x, estimate)",
    "shift": "step(year, estimate)",
    "logged": "log(x)",
    "known": "step(year, 2004)",
}


def population():
    logs, noise = [5.0], 0.12 * np.random.default_rng(1).normal(size=len(YEARS))
    for year, x, error in zip(YEARS[:-1], X, noise, strict=False):
        effects = -0.25 * max(x - 17, 0) - 0.5 * (year >= 2004)
        logs.append(logs[-1] + 1.3 - 0.005 * np.exp(logs[-1]) + effects + error)
    return pd.DataFrame({"year": YEARS, "index": np.exp(logs), "cv": 0.02})


def shaped(shapes=SHAPES, x=X, **options):
    listed = pd.DataFrame({"name": list(shapes), "covariate": list(shapes.values()), **options})
    table = pd.DataFrame({"year": YEARS, "x": x})
    return md.Study(["fish"], population(), table, listed, error="lognormal")


def by_hand(knot=17.0, year=2004):
    columns = [np.maximum(X - knot, 0), 1.0 * (year <= YEARS), np.log(X), 1.0 * (YEARS >= 2004)]
    table = pd.DataFrame({"year": YEARS, **dict(zip(SHAPES, columns, strict=True))})
    listed = pd.DataFrame({"name": list(SHAPES), "covariate": list(SHAPES)})
    return md.Study(["fish"], population(), table, listed, error="lognormal")


MODEL = md.Model(RICKER, ["heat", "known"])


@pytest.fixture(scope="module")
def fitted():
    return md.fit(shaped(), MODEL)


@pytest.fixture(scope="module")
def each_knot():
    return md.fit_many([by_hand(knot) for knot in KNOTS], MODEL, estimates=True).set_axis(KNOTS)


@pytest.fixture(scope="module")
def twin(each_knot):
    return md.fit(by_hand(each_knot["loglik"].idxmax()), MODEL)


def test_an_estimated_knot_is_the_best_of_all_and_counts_in_k(fitted, each_knot, twin):
    knot = fitted.parameters.loc["knot_heat"]
    assert knot["estimate"] == each_knot["loglik"].idxmax()
    assert (fitted.k, fitted.loglik) == (twin.k + 1, pytest.approx(twin.loglik, abs=1e-5))
    ours, theirs = fitted.parameters, twin.parameters
    np.testing.assert_allclose(ours["estimate"].drop("knot_heat"), theirs["estimate"], atol=1e-3)
    spread = pd.Series({k: np.maximum(X - k, 0).std() for k in KNOTS})
    slopes = each_knot["estimate_heat"] / spread
    apart = (slopes - slopes[knot["estimate"]]) * spread[knot["estimate"]]
    scatter = np.average(apart**2, weights=np.exp(each_knot["loglik"] - twin.loglik))
    assert ours["se"]["heat"] ** 2 - theirs["se"]["heat"] ** 2 == pytest.approx(scatter, rel=0.01)
    assert fitted.covariance["heat"]["heat"] == pytest.approx(ours["se"]["heat"] ** 2)
    within = each_knot["loglik"] > twin.loglik - 1.92
    assert [knot["lower"] <= k <= knot["upper"] for k in KNOTS] == within.tolist()
    profile = md.profile(fitted, "knot_heat")
    np.testing.assert_allclose(profile.table["loglik"], each_knot["loglik"], atol=1e-3)
    row = md.fit_many(fitted.study, fitted.model, estimates=True).iloc[0]
    assert (row["k"], row["estimate_knot_heat"]) == (fitted.k, knot["estimate"])
    assert row["aicc"] == pytest.approx(fitted.aicc, abs=1e-3)


def test_a_fixed_knot_is_a_known_one(fitted):
    known = md.fit(by_hand(15.3), MODEL)
    held = md.fit(fitted.study, md.Model(RICKER, MODEL.effects, {"knot_heat": 15.3}))
    in_study = md.fit_many(shaped().replace(fixed={"knot_heat": 15.3}), MODEL)
    assert held.parameters.loc["knot_heat", ["estimate", "note"]].tolist() == [15.3, "fixed"]
    assert [held.aicc, *in_study["aicc"]] == pytest.approx([known.aicc] * 2, abs=1e-3)


def test_a_saved_fit_keeps_its_knot(fitted, tmp_path):
    fitted.save(tmp_path / "fit.json")
    loaded = md.load(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(loaded.parameters, fitted.parameters)
    assert (loaded.k, loaded.model, loaded.problems) == (fitted.k, MODEL, fitted.problems)
    assert loaded.study.candidates["covariate"].tolist() == list(SHAPES.values())


def test_scenarios_are_in_the_covariates_own_units(fitted, twin):
    knot = fitted.parameters["estimate"]["knot_heat"]
    warmer = pd.Series(np.maximum(X + 1 - knot, 0), YEARS)
    pd.testing.assert_frame_equal(
        md.impact(fitted, replace={"x": {"add": 1}}).table,
        md.impact(twin, replace={"heat": warmer}).table,
        atol=1e-3,
    )
    # The twin would draw its step from past years, so it is told that the last regime lasts.
    ours = md.project(fitted, 5, {"hot": {"x": 20}}, draws=50)
    theirs = md.project(twin, 5, {"hot": {"heat": 20 - knot, "known": 1}}, draws=50)
    np.testing.assert_allclose(ours.log_abundance["hot"], theirs.log_abundance["hot"], atol=1e-2)


def test_an_equilibrium_has_a_shapes_mean_and_the_last_regime(fitted):
    values, step = fitted.parameters["estimate"], pd.Series(YEARS >= 2004)
    for regime, years, said in ((1, None, "2019"), (0, (1990, 2003), "1990–2003")):
        growth = values["log_a_fish"] + values["known"] * (regime - step.mean()) / step.std()
        found = md.equilibrium(fitted, years=years).iloc[0]
        assert found["estimate"] == pytest.approx(growth / np.exp(values["log_b_fish"]), rel=1e-5)
        assert found["conditions"] == f"known as in {said}"


def test_a_scenario_leaves_a_gap_alone_unless_it_changes_it_and_takes_no_log_of_zero():
    study = shaped(x=np.where(YEARS == 1995, np.nan, X))
    fit = md.fit(study, md.Model(RICKER, ["heat", "logged"], {"knot_heat": 17}))
    assert not md.impact(fit, replace={"x": {"add": 0}}).table["log_ratio"].any()
    for scenario in (
        lambda: md.impact(fit, [], {"x": 0}),
        lambda: md.project(fit, 2, {"a": {"x": 0}}),
    ):
        with pytest.raises(md.StudyError, match="logged takes its log"):
            scenario()


def test_a_simulation_uses_the_knot_that_it_is_given(fitted, twin):
    values = twin.parameters["estimate"].to_dict()
    ours = md.simulate(shaped(), md.Model(RICKER), values | {"knot_heat": 15.3})
    theirs = md.simulate(by_hand(15.3), md.Model(RICKER), values)
    pd.testing.assert_frame_equal(ours.indices, theirs.indices)
    pd.testing.assert_frame_equal(md.simulate(fitted).indices, md.simulate(twin).indices, rtol=1e-3)
    with pytest.raises(md.StudyError, match="give a value in 'parameters' for knot_heat"):
        md.simulate(shaped(), md.Model(RICKER), values)


def test_chance_and_refits_choose_their_own_knots(fitted, twin):
    def randoms():
        return [generator(0, 1, number) for number in range(50)]

    device, null = Device.choose(None), estimates_of(md.fit(shaped(), md.Model(RICKER, ["known"])))
    added = Additions(null, null.optimum.theta.tolist(), [0], device)
    assert added.observed().ratio == pytest.approx(
        2 * (twin.loglik - null.optimum.loglik), abs=1e-3
    )
    each = [
        Additions(Equations(by_hand(knot), null.spec), null.optimum.theta.tolist(), [0], device)
        for knot in KNOTS
    ]
    largest = np.max([own.simulated(randoms()) for own in each], axis=0)
    np.testing.assert_allclose(added.simulated(randoms()), largest, atol=0.05)

    truth = estimates_of(fitted)
    studies = [own.study for own in replicates(truth, truth.optimum.theta, randoms())]
    wanted = md.fit_many(studies, MODEL, estimates=True)["estimate_knot_heat"].tolist()
    assert [own["heat"] for own in chosen_knots(truth, randoms(), device)] == wanted
    assert len(set(wanted)) > 1


def test_the_report_gives_sizes_in_the_covariates_own_units():
    shapes = dict(
        zip(
            SHAPES,
            ["hinge(x, 17)", "hinge(x, 15, below)", "log(x)", "step(year, 2004)"],
            strict=True,
        )
    )
    fixed = {"heat": -0.25, "shift": 0.1, "logged": 1.0, "known": -0.5}
    study = shaped(shapes).replace(labels={"x": {"label": "temperature", "unit": "°C"}})
    design = {"heat": np.maximum(X - 17, 0), "shift": np.maximum(15 - X, 0), "logged": np.log(X)}
    spreads = pd.DataFrame(design | {"known": YEARS >= 2004}).std()
    fit = md.fit(study, md.Model(RICKER, fixed={n: v * spreads[n] for n, v in fixed.items()}))
    said = findings.sentences(fit, None, Calibrated([], fit))
    assert [text.removesuffix(". Its size is fixed.") for text in said.values()] == [
        "Temperature higher by 1 °C, when above 17 °C: 22% fewer fish",
        "Temperature lower by 1 °C, when below 15 °C: 11% more fish",
        "Temperature higher by 10%: 10% more fish",
        "From 2004 on, compared with earlier years: 39% fewer fish",
    ]
    x, y = md.plots.effect(fit, "heat").axes[0].lines[1].get_data()
    np.testing.assert_allclose(y - y[0], -0.25 * np.maximum(x - 17, 0), atol=1e-9)


def test_an_exhaustive_search_refuses_an_open_knot():
    with pytest.raises(md.StudyError, match="cannot estimate the knot of heat and shift"):
        md.select(shaped(), method="exhaustive")


@pytest.mark.slow
def test_two_knots_are_the_best_pair():
    pairs, model = list(product(KNOTS, range(1995, 2015))), md.Model(RICKER, ["heat", "shift"])
    logliks = md.fit_many([by_hand(*pair) for pair in pairs], model)["loglik"]
    fit = md.fit(shaped(), model)
    assert tuple(fit.parameters["estimate"][["knot_heat", "knot_shift"]]) == pairs[logliks.argmax()]
    assert fit.loglik == pytest.approx(logliks.max(), abs=1e-3)


@pytest.mark.slow
def test_a_search_and_all_that_follows_from_it(tmp_path):
    study = shaped({name: SHAPES[name] for name in ("heat", "shift", "logged")} | {"x": "x"})
    found = md.select(study, scenarios={"R": RICKER}, checkpoint=tmp_path / "work")
    again = md.select(study, scenarios={"R": RICKER}, checkpoint=tmp_path / "work")
    pd.testing.assert_frame_equal(found.models, again.models)
    models = [md.Model(RICKER, effects.split()) for effects in found.models["effects"]]
    np.testing.assert_allclose(found.models["aicc"], md.fit_many(study, models)["aicc"], atol=0.01)
    best = found.best
    assert best.parameters["estimate"]["knot_shift"] == 2004
    tested = md.evidence(found, replicates=40)
    # The step must beat a trend, which fits most of it, so it may be only suggested.
    assert tested.table["verdict"]["heat"] == "established"
    assert tested.table["knot"]["shift"] == 2004
    assert tested.table["statistic"]["shift"] > 10
    assert md.average(found).coefficients["weight"]["shift"] > 0.99
    assert md.bootstrap(found, 2, null_repeats=1).effects["chosen"]["shift"] == 1
    md.write_results(found, tmp_path / "out", [tested, md.profile(best, "knot_shift")])
    assert "The data chose that year of change" in (tmp_path / "out/report.html").read_text()


@pytest.mark.slow
def test_calibrated_intervals_allow_for_the_knot(fitted):
    knot = fitted.parameters["estimate"]["knot_heat"]
    held = md.fit(fitted.study, md.Model(RICKER, MODEL.effects, {"knot_heat": knot}))
    # The effect of one fixed temperature just past the knot rests most on where the knot is.
    impacts = (md.impact(fit, replace={"x": knot + 0.5}) for fit in (fitted, held))
    wide, narrow = (md.intervals(own, replicates=100)["multiplier"].median() for own in impacts)
    assert wide > 1.1 * narrow
