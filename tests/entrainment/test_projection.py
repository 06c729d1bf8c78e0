"""What a projection does with covariates that it does not know."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.entrainment.examples import RISK_TRUTH
from maunderderiso.entrainment.risks.unknown import drawn_years

E = md.entrainment


def test_a_projection_names_its_years_and_doubts_what_it_should(risks, tmp_path):
    scenarios = {"hot": {"temperature": 70}, "warm": {"temperature": {"add": 0.1}}}
    result = E.project(risks, 1, scenarios, resample=(2003, 2007), draws=10)
    few, far = result.problems
    assert "too few draws" in few
    assert far.startswith("hot: temperature reaches 70, far outside")
    assert "2003–2007" in repr(result)
    assert not E.project(risks, flow_limits=[-5000], draws=40).problems
    assert not E.flow_response(risks).problems
    assert "outside" in repr(E.flow_response(risks, [-1e5, 0]))
    with pytest.raises(md.StudyError, match="2015 is already in the fit"):
        E.project(risks, 1, {"past": {"temperature": {2015: 20}}}, draws=10)


def test_a_gap_in_a_drawn_year_is_drawn_and_not_taken_as_the_mean():
    past = pd.DataFrame({"a": [1, 2, 3, 4], "b": [9, 5, np.nan, 7], "c": [8] + [np.nan] * 3})
    drawn = drawn_years(past, (1, 3), 100, np.random.default_rng(0))
    assert set(map(tuple, drawn.to_numpy())) == {(2, 5, 8), (3, 5, 8), (3, 7, 8), (4, 7, 8)}


def test_the_last_cohort_meets_the_covariates_that_it_has_not_met(risks, given):
    """With no noise, a change to its adults is passed on in proportion to the next recruits."""
    quiet = RISK_TRUTH | {name: 0.0 for name in RISK_TRUTH if name.startswith("sigma")}
    study, gaps = risks.study.simulate(quiet), given["covariates"].set_index("year")
    gaps.loc[2015, ["flow_PL1", "flow_SA1", "length"]] = np.nan
    tables = {
        name: getattr(study, name).query("year < 2015 or stage in ('PL1', 'PL2')")
        for name in ("indices", "entrainment", "lengths")
    }
    tables["covariates"] = gaps.reset_index()
    fit = E.competing_risks(E.Study(**given | tables), fixed=quiet)
    flow, length = gaps["flow_SA1"].mean(), gaps["length"].mean()
    sd = gaps[["flow_SA1", "flow_SA2", "flow_A1"]].stack().std()
    scenarios = {
        name: {"flow_SA1": {2015: flow - less}, "length": {2015: length * times}}
        for name, less, times in (("mean", 0, 1), ("long", 0, 1.1), ("pumped", sd, 1))
    }
    result = E.project(fit, 1, scenarios, stage="PL1", draws=200)
    assert "yet to meet flow_SA1 and length." in result.problems[0]
    recruits = result.table.query("stage == 'PL1'").set_index("scenario")
    logs = recruits["log_mean"] - recruits["log_mean"]["mean"]
    assert logs["long"] == pytest.approx(3.38 * np.log(1.1))
    f = fit.entrainment.query("year == 2015 and stage == 'SA1'")["F"].item()
    assert logs["pumped"] == pytest.approx(-f * np.expm1(-RISK_TRUTH["flow_late"]), rel=1e-3)
    drawn = 3.38 * np.log(gaps["length"]).std()
    assert recruits["log_sd"]["baseline"] == pytest.approx(drawn, rel=0.2)
    assert recruits["log_sd"]["mean"] < 0.1 * drawn
