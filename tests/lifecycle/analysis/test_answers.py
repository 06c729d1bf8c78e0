"""A manager's questions, on annual chains, where most have answers in closed form."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import maunderderiso as md
from maunderderiso.lifecycle.analysis.answers.fieller import root_limits
from maunderderiso.lifecycle.analysis.answers.outlook import horizon_of, log_growth
from maunderderiso.lifecycle.analysis.answers.shapley import coalitions
from maunderderiso.lifecycle.analysis.choice.evidence import Evidence
from maunderderiso.lifecycle.study.study import contents_of
from tests.conftest import JRABH

LIMITS = ["estimate", "lower", "upper"]
PLAIN = ["TpAJ_LB", "EPJA_JA", "Pred1_AA"]


@pytest.fixture(scope="module")
def plain(smelt):
    """With no crowding, log abundance is the sum of all that has acted on it."""
    return md.fit(smelt, md.Model(effects=PLAIN))


def columns_of(study):
    table = study.covariates.set_index("year")
    z = (table - table.mean()) / table.std()
    each = [z["TpAJ"], z["EPJA"], table["Pred1"] / table["Pred1"].mean()]
    return pd.concat(each, axis=1, keys=PLAIN)


def logs_of(fit, stage, column="log_abundance"):
    return fit.abundance.query("stage == @stage").set_index("year")[column]


def evidence_for(fit, established):
    verdicts = pd.Series("suggested", list(fit.effects))
    verdicts[established] = "established"
    return Evidence(fit, verdicts.to_frame("verdict"), [], 0)


def reach(n, parameters):
    return stats.t.ppf(0.975, n - parameters) * math.sqrt(n / (n - parameters))


@given(st.integers(1, 5), st.integers(0, 99))
def test_shapley_values_are_the_mean_over_all_orders(size, seed):
    worth = np.random.default_rng(seed).normal(size=[2] * size)
    expected = np.zeros(size)
    for order in itertools.permutations(range(size)):
        acting = [0] * size
        for source in order:
            without, acting[source] = worth[tuple(acting)], 1
            expected[source] += (worth[tuple(acting)] - without) / math.factorial(size)
    acting, weights = coalitions(size, 32)
    found = worth[tuple(acting.T * 1)] @ weights
    np.testing.assert_allclose(found, [*expected, worth.flat[0]], atol=1e-12)


def test_a_sample_of_orders_adds_up_and_halves_each_pair():
    pairs = np.random.default_rng(0).normal(size=(20, 20))
    acting, weights = coalitions(20, 128)
    worth = 3 + np.einsum("ci,ij,cj->c", acting, pairs, acting)
    np.testing.assert_allclose(worth @ weights, [*(pairs + pairs.T).sum(axis=1) / 2, 3])
    assert (np.cos(worth) @ weights).sum() == pytest.approx(np.cos(3 + pairs.sum()))


def test_with_no_crowding_a_source_contributes_its_running_total(plain):
    found = md.contributions(plain, before=(1975, 1984), after=(1998, 2005))
    p, errors = plain.parameters, plain.process_errors
    sources = columns_of(plain.study) * p["estimate"][PLAIN]
    for stage in plain.study.stages:
        own = errors.query("stage == @stage").set_index("year")["multiplier"]
        sources[f"unexplained: {stage}"] = np.log(own)
    usual = sources.loc[1975:1984].mean()
    totals = (sources - usual).loc[1975:].cumsum()
    # What acts on the adults is first seen in the next year's.
    late = ["Pred1_AA", "unexplained: adults"]
    totals[late] = totals[late].shift(fill_value=0.0)
    expected = totals.loc[1998:2005].mean() - totals.loc[1975:1984].mean()
    expected["already under way"] = (usual.sum() + p["estimate"].filter(like="log_a").sum()) * 22
    pd.testing.assert_series_equal(
        found.table["estimate"], expected, check_names=False, check_like=True, atol=1e-7
    )
    np.testing.assert_allclose(
        found.table["se"][PLAIN], abs(expected / p["estimate"] * p["se"])[PLAIN], rtol=1e-4
    )
    by_stage = found.by_stage["estimate"]
    assert by_stage["adults"] == pytest.approx(expected[late].sum())
    assert by_stage.sum() == pytest.approx(found.total["estimate"].item())


def test_with_crowding_the_rows_add_up_and_say_what_is_only_suggested(best):
    tested = evidence_for(best, ["EPJA_JA"])
    found = md.contributions(best, (1975, 1975), (2004, 2004), stage="Juveniles", evidence=tested)
    logs, se = (logs_of(best, "juveniles", c) for c in ("log_abundance", "log_abundance_se"))
    assert found.table["estimate"].sum() == pytest.approx(logs[2004] - logs[1975], abs=1e-9)
    # Years so far apart are all but independent.
    assert found.total["se"].item() == pytest.approx(math.hypot(se[1975], se[2004]), rel=0.05)
    assert found.table["verdict"][["EPJA_JA", "Aent_AB"]].tolist() == ["established", "suggested"]
    assert "only suggested: not shown" in found.sentences[-1]
    assert "July–August" not in found.sentences[-1]
    tested.table["rivals"] = np.where(tested.table.index == "EPJA_JA", "catchability", "")
    assert "explained in another way" in md.contributions(best, evidence=tested).sentences[-1]
    assert len(md.plots.answer(found).axes[0].texts) == len(found.table) + 1


@pytest.mark.slow
def test_the_standard_errors_are_near_those_from_more_orders(best, monkeypatch):
    found = md.contributions(best).table["se"]
    monkeypatch.setattr("maunderderiso.lifecycle.analysis.answers.sources._FOR_DIRECTIONS", 2048)
    np.testing.assert_allclose(found, md.contributions(best).table["se"], rtol=0.06, atol=1e-6)


@pytest.mark.parametrize(("growth", "years"), [(1.0, (1972, 2006)), (1.1, (1997, 2006))])
def test_with_no_crowding_the_required_value_is_fiellers(plain, growth, years):
    """The predators act on the adults, so the last year's own must not count."""
    found = md.required(plain, "TpAJ", growth=growth, resample=years, draws=1000)
    p, heat = plain.parameters, plain.study.covariates["TpAJ"]
    variances = p["natural"].filter(like="log_sigma") ** 2
    slopes = pd.concat([columns_of(plain.study).loc[slice(*years)].mean(), -variances])
    slopes = slopes.reindex(p.index, fill_value=0.0) + p.index.str.startswith("log_a")
    linear = slopes.drop([*variances.index, "TpAJ_LB"])
    others = linear @ p["estimate"][linear.index] - variances.sum() / 2 - math.log(growth)

    def excess(value):
        slopes["TpAJ_LB"] = z = (value - heat.mean()) / heat.std()
        own = slopes[plain.covariance.index]
        se = math.sqrt(own @ plain.covariance @ own)
        return abs(others + z * p["estimate"]["TpAJ_LB"]) - reach(34, 2) * se

    value = heat.mean() - heat.std() * others / p["estimate"]["TpAJ_LB"]
    assert found.estimate == pytest.approx(value, rel=1e-6)
    ends = np.array([optimize.brentq(excess, value, far) for far in (0, 40)])
    np.testing.assert_allclose(np.array([found.lower, found.upper]) - value, ends - value, 0.06)
    assert found.table["needs"].item() == "at most"
    assert "not tested against chance" in found.sentences[-1]


def test_a_generation_of_a_single_stage_is_one_year():
    study = md.Study(["fish"], pd.DataFrame({"year": range(2000, 2012), "index": 5.0, "cv": 0.1}))
    growth = log_growth(contents_of(study), np.array([7.0, 0.0]), np.array([[1.0, 3.0]]))
    assert (growth.item(), horizon_of(contents_of(study), None, "")) == (1.5, 10)


@pytest.mark.slow
def test_a_projection_at_the_required_value_meets_the_goal(best):
    terms = {"resample": (1997, 2006), "seed": 3}
    level = md.required(best, "EPJA", abundance=300, horizon=6, **terms)
    risk = md.required(best, "EPJA_JA", risk=0.2, threshold=30, horizon=6, **terms)
    values = {"level": {"EPJA": level.estimate}, "risk": {"EPJA": risk.estimate}}
    future = md.project(best, 6, values, threshold=30, draws=10_000, **terms)
    assert future.risks["p_below"]["risk"] == pytest.approx(0.2, abs=0.025)
    future = md.project(best, 6, values, draws=10_000, parameter_uncertainty=False, **terms)
    last = future.table.query("scenario == 'level' and stage == 'adults'")["median"].iloc[-1]
    assert last == pytest.approx(300, rel=0.06)
    assert level.lower < level.estimate < level.upper


def test_required_says_when_nothing_would_do_or_the_data_cannot_tell(best):
    none = md.required(best, "Aent", abundance=1e5, horizon=3, draws=200)
    assert np.isnan(none.estimate)
    assert none.table["needs"].item() == "no value"
    assert none.sentences[0].startswith("No value of Adult entrainment would")
    far = md.required(best, "EPJA", abundance=1e4, horizon=3, draws=200)
    assert far.estimate > far.table["most_seen"].item()
    assert "outside the data" in far.sentences[0]
    assert all(md.plots.answer(own).axes for own in (none, far))


@given(*[st.floats(-3, 3)] * 2, st.floats(0.05, 2), st.floats(-0.9, 0.9))
def test_fiellers_limits_are_where_the_line_leaves_zero(intercept, slope, se, r):
    line, covariance = np.array([intercept, slope + 3.1]), np.array([[1, r * se], [r * se, se**2]])
    x = np.linspace(-50, 50, 20_001)
    points = np.array([1 + 0 * x, x])
    inside = (line @ points) ** 2 <= 4 * (points * (covariance @ points)).sum(axis=0)
    root, outside = -intercept / line[1], x[~inside]
    expected = outside[outside < root].max(initial=-50), outside[outside > root].min(initial=50)
    found = np.clip(root_limits(line, covariance, 2.0), -50, 50)
    np.testing.assert_allclose(found, expected, atol=0.011)


def curved(smelt, covariate, scaling="normalize", square=True):
    rows = [("x", covariate, scaling), *[("xx", "x^2", "")] * square]
    more = pd.DataFrame(rows, columns=["name", "covariate", "scaling"]).assign(
        from_stage="juveniles"
    )
    study = smelt.replace(candidates=pd.concat([smelt.candidates, more]))
    return md.fit(study, md.Model(JRABH, more["name"].tolist()))


def test_the_top_of_a_square_is_the_same_in_any_scaling(smelt):
    fit, prey = curved(smelt, "EPJA"), smelt.covariates["EPJA"]
    found, b = md.optimum(fit, "epja"), fit.parameters["estimate"][["x", "xx"]]
    assert found.estimate == pytest.approx(prey.mean() - prey.std() * b["x"] / (2 * b["xx"]))
    slope = np.array([1, 2 * (found.lower - prey.mean()) / prey.std()])
    se = math.sqrt(slope @ fit.covariance.loc[b.index, b.index] @ slope)
    assert slope @ b / se == pytest.approx(reach(35, 4))
    other = md.optimum(curved(smelt, "EPJA", "mean"), "xx")
    np.testing.assert_allclose(other.table[LIMITS], found.table[LIMITS], rtol=1e-3)
    assert "the best value of July–August prey density" in found.sentences[0]
    line = md.plots.answer(found).axes[0].lines[0].get_xydata()
    assert line[line[:, 1].argmax(), 0] == pytest.approx(min(found.estimate, prey.max()))


def test_the_bottom_of_a_square_is_not_given_as_best(smelt):
    fit, logs = curved(smelt, "log(Secchi)"), np.log(smelt.covariates["Secchi"])
    b, found = fit.parameters["estimate"], md.optimum(fit, "Secchi")
    turn = math.exp(logs.mean() - logs.std() * b["x"] / (2 * b["xx"]))
    assert b["xx"] > 0
    assert np.isnan(found.estimate)
    assert found.table["worst"].item() == pytest.approx(turn)
    assert "has no best value" in found.sentences[0]


def test_a_threshold_has_an_interval_only_if_it_was_estimated(smelt):
    fit = curved(smelt, "hinge(EPJA, estimate, below)", square=False)
    knot = fit.parameters.loc["knot_x", LIMITS].tolist()
    assert md.optimum(fit, "EPJA").table[LIMITS].iloc[0].tolist() == knot
    stated = md.optimum(curved(smelt, "hinge(EPJA, 1500)", square=False), "EPJA")
    assert (stated.estimate, np.isnan(stated.lower)) == (1500, True)
    assert "stated, and not estimated" in str(stated)


ACTIONS = {
    "threshold": 20,
    "horizon": 4,
    "resample": [1997, 2006],
    "fed": {"replace": {"EPJA": {"add": 500}, "StBass": 0}, "description": "More prey"},
    "stocked": {"release": {"adults": {2010: 1000}}},
}


def test_actions_are_compared_on_the_same_futures(plain):
    found = md.actions(plain, ACTIONS, draws=4000)
    scenarios = {"none": {}, "stocked": {"release": ACTIONS["stocked"]["release"]}}
    future = md.project(plain, 4, scenarios, resample=(1997, 2006), draws=4000)
    none, stocked = (np.exp(own[..., 2]) for own in future.log_abundance.values())
    np.testing.assert_allclose(stocked - none, np.tile([0, 0, 0, 1000], (4000, 1)), atol=1e-4)
    table = found.table
    assert table.index.tolist() == ["do nothing", "fed", "stocked"]
    assert table["risk"]["do nothing"] == (none.min(axis=1) < 20).mean()
    assert table["risk_change"]["fed"] == table["risk"]["fed"] - table["risk"]["do nothing"] < 0
    growth = np.median((none[:, -1] / np.exp(logs_of(plain, "adults")[2006])) ** 0.25)
    assert table["growth"]["do nothing"] == pytest.approx(growth)
    size = 4 * 500 / plain.study.covariates["EPJA"].std()
    ratio = table.loc["fed", ["ratio", "ratio_lower", "ratio_upper"]].to_numpy(float)
    expected = size * plain.parameters.loc["EPJA_JA", LIMITS].to_numpy(float)
    np.testing.assert_allclose(np.log(ratio), expected, atol=0.03)
    assert "comes with “stocked”" in found.sentences[1]
    assert "no effect of Adult striped bass" in str(found)
    assert len(md.plots.answer(found).axes) == 2


def test_an_average_is_projected_by_its_weights(smelt, plain):
    other = md.fit(smelt, md.Model(effects=["TpAJ_LB", "Pred1_AA"]))
    average = md.average([other, plain])
    future = md.project(average, 2, {"none": {}, "fed": {"EPJA": {"add": 500}}}, draws=1000)
    moved = (future.log_abundance["fed"] != future.log_abundance["none"]).any(axis=(1, 2))
    assert 0.05 < moved.mean() == pytest.approx(average.models["weight"].iloc[1], abs=1e-3)
    assert moved.mean() < 0.99
    assert "from 2 models" in str(md.actions(average, ACTIONS, draws=100))
    with pytest.raises(md.StudyError, match="does not use StBass"):
        md.project(average, 2, {"a": {"StBass": 0}})


def test_a_study_keeps_its_actions_when_saved_or_changed(smelt, plain, tmp_path):
    fit = md.fit(smelt.replace(actions=ACTIONS).replace(name="Other"), plain.model)
    fit.save(tmp_path / "fit.json")
    pd.testing.assert_frame_equal(
        md.actions(md.load(tmp_path / "fit.json"), draws=50).table,
        md.actions(plain, ACTIONS, draws=50).table,
    )


@pytest.mark.parametrize(
    ("actions", "message"),
    [
        ({"a": {}}, "actions.a: nothing changes"),
        ({"a": {"replace": {"EPJB": 1}}}, "unknown covariate 'EPJB'"),
        ({"a": {"release": {"eggs": 1}}}, "unknown stage 'eggs'"),
        ({"a": {"release": {"adults": -1}}}, "not negative"),
        ({"a": {"release": {"adults": {"add": 1}}}}, "give a number of animals"),
        ({"a": {"inputs": {"adults": 1}}}, "unknown input 'adults'"),
        ({"a": {"shares": {"adults": {"catch": 0}}}}, "has no split"),
        ({"a": {"horizon": 5}}, r"Set it once, under \[actions\]"),
        ({"replace": {"EPJA": 1}}, "a name of its own"),
        ({"treshold": 5}, "Did you mean 'threshold'"),
        ({"threshold": 0}, "above zero"),
        ({"resample": [1950, 2000]}, "within the study's"),
    ],
)
def test_a_mistake_in_the_actions_is_named(smelt, actions, message):
    with pytest.raises(md.StudyError, match=message):
        smelt.replace(actions=actions)


@pytest.mark.slow
def test_changes_finds_the_new_data_and_checks_the_forecast(smelt, plain):
    indices, covariates = smelt.indices.query("year < 2006"), smelt.covariates
    indices.loc[indices.index[-1], "index"] *= 2
    earlier = smelt.replace(indices=indices, covariates=covariates[:-1], years=[1972, 2005])
    old = md.fit(earlier, md.Model(effects=["EPJA_JA", "EPJul_LA"]))
    found = md.changes(evidence_for(old, []), evidence_for(plain, ["EPJA_JA"]))
    counts = found.data.groupby(["table", "change", "year"]).size().to_dict()
    assert counts == {
        ("covariates", "added", 2006): 14,
        ("indices", "added", 2006): 3,
        ("indices", "revised", 2005): 1,
    }
    assert "“July–August prey density” was suggested, and is now established." in found.sentences
    assert "does without “July prey density” and adds" in found.sentences[1]
    rescaled = covariates["EPJA"].std() / covariates["EPJA"][:-1].std()
    row = found.table.loc["EPJA_JA"]
    assert row["old"] == pytest.approx(old.parameters["estimate"]["EPJA_JA"] * rescaled)
    assert row["new"] == plain.parameters["estimate"]["EPJA_JA"]
    known = {name: covariates[name].iloc[-1] for name in ("EPJA", "EPJul")}
    adults = np.exp(md.project(old, 1, {"a": known}, draws=20_000).log_abundance["a"][:, 0, 2])
    seen, forecast = smelt.indices.iloc[-1], found.forecast.iloc[-1]
    counted = adults + seen["se"] * np.random.default_rng(0).normal(size=len(adults))
    assert forecast["observed"] == seen["index"]
    expected = np.quantile(counted, [0.5, 0.975])
    np.testing.assert_allclose(forecast[["forecast", "upper"]].tolist(), expected, rtol=0.12)
    assert len(md.plots.answer(found).axes) == 2
    with pytest.raises(md.StudyError, match="Give the earlier result first"):
        md.changes(plain, old)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda f: md.contributions(f, (1980, 1995), (1990, 2000)), "ends before the second"),
        (lambda f: md.contributions(f, (1960, 1980)), "before: give years within"),
        (lambda f: md.contributions(f, population="Elm"), "has only one"),
        (lambda f: md.contributions(f, evidence=f), "what md.evidence returned"),
        (lambda f: md.required(f, "EPJA"), "give one goal"),
        (lambda f: md.required(f, "EPJA", growth=1, risk=0.1), "give one goal"),
        (lambda f: md.required(f, "EPJA", growth=0), "above zero"),
        (lambda f: md.required(f, "EPJA", risk=10), "Write 10% as 0.1"),
        (lambda f: md.required(f, "EPJA", growth=1, threshold=5), "goes with a risk"),
        (lambda f: md.required(f, "EPJA", risk=0.001), "10000 or more"),
        (lambda f: md.required(f, "StBass", growth=1), "makes no difference"),
        (lambda f: md.required(f, "catch", growth=1), "unknown covariate, input or catch"),
        (lambda f: md.optimum(f, "EPJA"), r"such as 'EPJA\^2'"),
        (lambda f: md.actions(f), "none to compare"),
        (lambda f: md.actions(f, {"a": {"release": {"adults": {2000: 1}}}}), "not projected"),
        (lambda f: md.changes(f.study, f), "old: give a fit"),
        (md.plots.answer, "give an answer"),
    ],
)
def test_a_question_that_has_no_answer_is_refused(plain, ask, message):
    with pytest.raises(md.StudyError, match=message):
        ask(plain)
