from dataclasses import replace
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maunderderiso as md
from maunderderiso.cli import main
from maunderderiso.individual.environment import held
from tests.individual import plain

IBM = md.individual
SMALL = IBM.Parameters(super_adults=40, fecundity=(0.0004, 2.7123), mortality_multiplier=0.55)


@pytest.fixture(scope="module")
def environment():
    return IBM.example_environment(3)


@pytest.fixture(scope="module")
def baseline(environment):
    return IBM.simulate(environment, 200, parameters=SMALL, burn_in=[2002])


def again(baseline, runs, **changes):
    arguments = {"parameters": SMALL, "burn_in": [2002]} | changes
    return IBM.simulate(arguments.pop("environment", baseline.environment), runs, **arguments)


def test_the_whole_agrees_with_a_plain_loop_over_fish(environment, baseline):
    loops = np.array(
        [plain.run(environment, [2002, 2001], seed, 40, 0.0004, 0.55) for seed in range(40)]
    )
    tables = (
        (baseline.abundance, "abundance"),
        (baseline.lengths, "length"),
        (baseline.entrainment, "young"),
    )
    for theirs, (table, column), unit in zip(
        loops.transpose(1, 0, 2), tables, (40, 1, 1), strict=True
    ):
        ours = unit * table.query("year == 2001")[column].to_numpy().reshape(200, 12)
        varies = np.nan_to_num(ours).std(axis=0) > 0
        np.testing.assert_array_equal(theirs[0, ~varies], ours[0, ~varies])
        z = stats.ttest_ind(ours[:, varies], theirs[:, varies]).statistic
        assert np.abs(z).max() < 3


def test_growth_is_the_ratio_of_abundances(baseline):
    abundance = baseline.abundance.pivot(index=["run", "year"], columns="month", values="abundance")
    ratios = (abundance / abundance.groupby("run").shift()).dropna()
    later = baseline.growth.query("year > 2001")
    np.testing.assert_allclose(later[["june", "january"]], ratios[[6, 1]])
    assert baseline.mean_growth["june"] == pytest.approx(
        later.groupby("run")["june"].agg(stats.gmean).median()
    )


@pytest.mark.slow
def test_runs_do_not_depend_on_how_they_are_split(baseline, tmp_path):
    expected = baseline.growth.query("run < 7")
    for how in (
        {"threads": 1},
        {"checkpoint": tmp_path},
        {"checkpoint": tmp_path},
        {"batch_width": 3},
    ):
        pd.testing.assert_frame_equal(again(baseline, 7, **how).growth, expected, check_exact=True)
    assert not again(baseline, 7, seed=1).growth.equals(expected)
    with pytest.raises(md.StudyError, match="checkpoint of a different study"):
        again(baseline, 7, checkpoint=tmp_path, environment=IBM.example_environment(3, seed=1))


def test_runs_that_die_out_or_outgrow_their_arrays_are_reported(baseline):
    famine = baseline.environment.changed(
        {"prey": {"set": 0, "years": [2003], "months": [5, 6, 7, 8]}}
    )
    dead = again(baseline, 3, environment=famine)
    assert dead.growth["status"].tolist() == ["ok", "ok", "died out"] * 3
    assert (dead.runs["ended"].tolist(), dead.mean_growth.tolist()) == (["2003"] * 3, [0, 0])
    assert "3 of 3 runs died out" in repr(dead)
    with pytest.raises(md.StudyError, match="run 0 died out"):
        IBM.survey(dead)

    full = again(baseline, 3, parameters=replace(SMALL, fecundity=(0.2, 2.7123)))
    assert full.growth[["june", "january"]].isna().all(axis=None)
    assert full.mean_growth.isna().all()
    assert "outgrew their arrays: 0, 1 and 2. Raise capacity" in full.problems[0]
    assert "3 runs died out or outgrew" in IBM.plots.growth(full).texts[0].get_text()


def test_scenarios_share_random_numbers(baseline):
    changes = {"same": {"flow": {"min": -1e9}}, "no reverse flow": {"flow": {"min": 0}}}
    changes["bad first year"] = {"mortality": {"multiply": 2, "years": [2001], "months": [9]}}
    result = IBM.compare(again(baseline, 60), changes)
    assert result.table.loc["bad first year", "upper"] < 0.99
    assert result.table.loc["same", ["ratio", "lower", "upper"]].tolist() == [1, 1, 1]
    assert result.table.loc["no reverse flow", "lower"] > 1
    assert result.simulations["no reverse flow"].entrainment[["young", "adults"]].max().max() == 0


def test_a_scenario_changes_nothing_before_its_own_years(baseline, tmp_path):
    """The burn-in is the cohort of 2002, and the first adults are placed by the shares of 2001."""
    few, when = again(baseline, 4), {"years": [2002], "months": [5, 6]}
    changes = {"lean": {"prey": {"multiply": 0.7} | when}}
    changes["moved"] = {"share": {"set": 50, "years": [2001], "months": [2], "strata": ["1"]}}
    _, lean, moved = IBM.compare(few, changes).simulations.values()
    before, after = (s.abundance["abundance"].to_numpy().reshape(4, 36) for s in (few, lean))
    np.testing.assert_array_equal(before[:, :15], after[:, :15])
    assert before[:, 23].mean() > after[:, 23].mean()
    np.testing.assert_array_equal(few._whole.young[:, 0], moved._whole.young[:, 0])
    lean.save(tmp_path / "lean.json")
    same = IBM.compare(md.load(tmp_path / "lean.json"), {"same": {"flow": {"add": 0}}})
    assert same.table["ratio"].tolist() == [1, 1]


def test_a_comparison_owns_up_to_one_run_and_to_conditions_far_outside_the_data(baseline):
    scenarios = {"mm": {"secchi": {"multiply": 10}}, "limit": {"flow": {"min": -2500}}}
    far, *rest = IBM.compare(again(baseline, 1), scenarios).problems
    assert far.startswith("mm: secchi reaches")
    assert "too few runs" in rest[-1]
    assert not IBM.compare(again(baseline, 2), {"limit": scenarios["limit"]}).problems


def test_a_scenarios_interval_is_the_paired_t_interval(baseline):
    result = IBM.compare(again(baseline, 12), {"clearer": {"secchi": {"add": 10}}})
    before, after = (
        np.log(simulation.growth["january"].to_numpy()).reshape(12, 3).mean(axis=1)
        for simulation in result.simulations.values()
    )
    expected = [np.mean(after - before), *stats.ttest_rel(after, before).confidence_interval()]
    found = result.table.loc["clearer", ["ratio", "lower", "upper"]].to_numpy(float)
    np.testing.assert_allclose(np.log(found), expected)


def test_prey_is_absent_as_often_as_stated(baseline):
    """With every prey but one gone in September, a run is that with none or that with the one."""
    when, columns = {"years": [2001], "months": [9]}, baseline.environment.conditions.columns
    never = baseline.environment.changed({c: {"set": 0} for c in columns if "absent" in c})
    empty = never.changed({"prey": {"set": 0} | when})
    stocked = empty.changed({"density_other": {"set": 30} | when})
    patchy = stocked.changed({"absent_other": {"set": 0.3} | when})
    without, fed, found = (
        again(baseline, 80, environment=environment)
        .lengths.query("year == 2001 and month == 9")["length"]
        .fillna(0)
        for environment in (empty, stocked, patchy)
    )
    assert (without != fed).all()
    assert ((found == without) | (found == fed)).all()
    assert stats.binomtest((found == without).sum(), 80, 0.3).pvalue > 0.01


def test_a_scenario_that_differs_in_more_than_its_conditions_is_noted(baseline):
    own = baseline.environment
    scenarios = {"free": IBM.Environment(own.conditions), "same": own.changed({})}
    summary = repr(IBM.compare(again(baseline, 2), scenarios))
    assert "'free' also differs from the baseline in its moves" in summary
    assert "'same' also" not in summary


def test_scenarios_run_on_the_device_of_their_baseline(baseline):
    result = IBM.compare(again(baseline, 1, device="cpu"), {"dry": {"flow": {"add": -1}}})
    assert result.simulations["dry"].device == "cpu"


def test_arguments_may_come_from_numpy_and_pandas(baseline):
    own, year = baseline.environment, pd.Period("2002", "Y")
    odd = {"add": Decimal(5), "months": np.array([3.0, 4.0]), "years": year, "strata": {2, "7"}}
    table = own.conditions
    chosen = table.eval("year == 2002 and month in (3, 4) and stratum in ('2', '7')")
    np.testing.assert_allclose(
        own.changed({"secchi": odd}).conditions["secchi"], table["secchi"] + 5 * chosen
    )
    parameters = replace(SMALL, fecundity=pd.Series(SMALL.fecundity), super_adults=np.int8(40))
    found = again(
        baseline, np.int8(2), parameters=parameters, burn_in=[year], batch_width=np.int8(1)
    )
    pd.testing.assert_frame_equal(found.growth, baseline.growth.query("run < 2"))
    study = IBM.survey(found, stages=pd.Series({"young": 6, "old": 1}), cv=Decimal("0.1"))
    assert list(study.stages) == ["young", "old"]
    for call, words in (
        (lambda: own.changed({"flow": {"add": 1, "months": []}}), "months: the list is empty"),
        (lambda: own.changed({"flow": {"add": 1, "months": np.ma.masked_all(1)}}), "months"),
        (lambda: IBM.Parameters(maturity={60, 0.25}), "maturity: the order matters"),
        (lambda: IBM.sensitivity(found, years={2001, 2002}), "years: the order matters"),
        (lambda: IBM.sensitivity(found, years=(2001, 2002), pairs="no"), "pairs"),
        (lambda: IBM.calibrate(own, lengths={2001: 60, year: -999}), "above zero for 2002"),
    ):
        with pytest.raises(md.StudyError, match=words):
            call()


def test_sensitivity_finds_the_only_input_that_varies(baseline):
    table = held(baseline.environment, baseline.environment.conditions.columns[3:], 2001)
    varied = table.changed({"secchi": {"add": 40, "years": [2002]}})
    result = IBM.sensitivity(again(baseline, 12, environment=varied))
    assert (result.worst, result.influence.index[0]) == (2002, "secchi")
    assert result.influence.iloc[1:].tolist() == [1] * 4
    assert len(IBM.plots.sensitivity(result).axes) == 1


def test_calibration_recovers_known_values(baseline):
    lengths = baseline.lengths.query("month == 1").groupby("year")["length"].median()
    start = replace(SMALL, mortality_multiplier=0.5, turbidity_penalty=0.75)
    result = IBM.calibrate(
        baseline.environment,
        baseline.mean_growth["june"],
        lengths,
        parameters=start,
        runs=200,
        burn_in=[2002],
        seed=1,
    )
    assert result.converged
    assert result.parameters.turbidity_penalty == pytest.approx(0.63, abs=0.02)
    assert result.parameters.mortality_multiplier == pytest.approx(0.55, abs=0.02)
    impossible = IBM.calibrate(
        baseline.environment, lengths=2 * lengths, parameters=start, runs=4, burn_in=[2002]
    )
    assert "NOT CONVERGED" in repr(impossible)


@pytest.mark.slow
def test_the_search_finds_a_planted_driver():
    table = IBM.example_environment().conditions
    driver = pd.Series(np.random.default_rng(0).lognormal(0, 0.5, 21), range(2001, 2022))
    table["mortality"] = table["year"].map(driver).where(table["month"].isin([9, 10, 11]), 1.0)
    study = IBM.survey(IBM.simulate(IBM.Environment(table), 1))
    best = md.select(study, scenarios={"none": {}}, max_steps=2).best
    assert best.parameters["upper"]["mortality_juveniles"] < 0


@pytest.mark.slow
def test_the_command_runs_its_starter_and_the_folder_opens_whole(tmp_path):
    assert main(["individual", "init", str(tmp_path)]) == 0
    assert (
        main(["individual", "run", str(tmp_path), "--runs", "2", "--out", str(tmp_path / "out")])
        == 0
    )
    loaded = md.load(tmp_path / "out")._tables()
    for name, table in IBM.simulate(IBM.example_environment(), 2)._tables().items():
        pd.testing.assert_frame_equal(loaded[name], table)
    assert len(pd.read_csv(tmp_path / "out" / "scenarios.csv")) == 3


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda t: t.drop(30), "no row for year 2001, month 4, 7"),
        (lambda t: pd.concat([t, t[:1]]), "a duplicate of row 1"),
        (
            lambda t: t.assign(temperature=t["temperature"] * 1.8 + 32),
            "row 1, column 'temperature'.*-2 to 40",
        ),
        (
            lambda t: t.assign(secchi=t["secchi"].shift()),
            "row 1, column 'secchi': the cell is empty",
        ),
        (lambda t: t.assign(density_krill=1), "not in the diet"),
        (lambda t: t.assign(share=0), "every share is 0"),
    ],
)
def test_a_bad_table_is_named(environment, change, words):
    with pytest.raises(md.StudyError, match=words):
        IBM.Environment(change(environment.conditions))


@pytest.mark.slow
def test_the_published_inputs_give_the_authors_pattern_of_years():
    folder = Path(__file__).parents[3] / "shared" / "data" / "individual"
    if not folder.exists():
        pytest.skip("the authors' inputs are not distributed with the project")
    real = IBM.read_environment(folder)
    table = real.conditions.set_index(["year", "month", "stratum"])
    daily = pd.read_csv(folder / "Zoop.eurytem___.txt", sep=r"\s+").query(
        "year == 1997 and julday <= 31"
    )
    assert table["density_eurytem"][1997, 1, "Yolo"] == pytest.approx(np.exp(daily["X12"]).mean())
    losses = pd.read_csv(folder / "PEL_DSLCM.txt", sep=r"\s+", index_col="Year")
    south = table["share"].xs("South Delta", level="stratum")
    assert [south[2002, 1], south[2002, 3], south[2002, 4]] == pytest.approx(
        [losses["Jan"][2001], losses["Mar1"][2001], losses["Apr"][2002]]
    )
    stored = pd.read_csv(folder / "original_ibmr_output_summary.csv", index_col="cohort")
    ours = IBM.simulate(real, 20).growth.groupby("year")[["june", "january"]].median()
    assert np.log(ours["january"]).corr(np.log(stored["lambda_Jan_median"])) > 0.8
    assert np.log(ours["june"]).corr(np.log(stored["lambda_June_median"])) > 0.8
