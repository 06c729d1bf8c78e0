"""Deriso's chain to a take limit, Smith's predictive check, and mortality against flow."""

import datetime
import math
import statistics

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maunderderiso as md
from maunderderiso.cli import main
from maunderderiso.entrainment.salvage.rates import TakeLimit
from tests.conftest import DATA

E = md.entrainment


@pytest.fixture(scope="module")
def days():
    return E.example("salvage-rule")["days"]


def by_hand(days, rule, floor):
    a, b, at, slope, bend, _ = rule.parameters["estimate"]
    known = {datetime.date.fromisoformat(row.date): row for row in days.itertuples()}
    seasons = {}
    for date, day in known.items():
        before = [known.get(date - datetime.timedelta(lag)) for lag in (1, 2, 3)]
        if date.month in (12, 1, 2, 3) and day.flow < 0 and None not in before and day.salvage >= 0:
            trigger = at + slope * min(statistics.mean(d.turbidity for d in before) - bend, 0)
            limit = max(trigger, floor)
            salvage = day.salvage if day.flow >= limit else a + b * min(limit - trigger, 0)
            seasons.setdefault(date.year + (date.month == 12), []).append(salvage)
    return {
        year: statistics.mean(own)
        * (datetime.date(year, 4, 1) - datetime.date(year - 1, 12, 1)).days
        for year, own in seasons.items()
    }


@pytest.mark.parametrize("floor", [-9000, -math.inf])
def test_one_command_goes_from_days_to_the_take_limit_of_a_calculation_by_hand(
    days, floor, tmp_path
):
    main(["entrainment", "init", "salvage-rule", str(tmp_path)])
    out = tmp_path / "out"
    assert main(["entrainment", "fit", str(tmp_path), "--out", str(out), f"--floor={floor}"]) == 0
    rule = md.load(out)
    expected, rates = by_hand(days, rule, floor), E.salvage_rates(rule, floor=floor)
    assert rates.set_index("year")["rate"].to_dict() == pytest.approx(expected)
    assert rates["rate"].sum() < 0.5 * rates["observed"].sum()
    logs = np.log(list(expected.values()))
    limit = np.exp(logs.mean() + stats.t.ppf(0.8, 17) * logs.std(ddof=1) * np.sqrt(1 + 1 / 18))
    assert pd.read_csv(out / "take_limit.csv")["take_limit"].item() == pytest.approx(limit)
    assert E.take_limit(rates["rate"]) == pytest.approx(limit)


def test_a_season_with_no_usable_day_is_named(days):
    lost = days["date"].between("1990-11-01", "1991-04-30")
    rule = E.salvage_rule(days.assign(turbidity=days["turbidity"].mask(lost)), months=[1, 2])
    result = TakeLimit.of(rule, 0.8, -9000, drop_zeros=False)
    assert set(result.rates["season_days"]) == {59, 60}
    assert result.rates["year"][result.rates["rate"].isna()].tolist() == [1991]
    assert "1991 have no usable day" in result.problems[0]
    assert md.load(DATA / "formats" / "salvage_rule_1.json").months == (1, 2, 3, 12)


@pytest.mark.slow
def test_the_predictive_check_passes_the_true_model_and_fails_a_false_one():
    example = E.example("facility-counts")
    good = E.predictive_check(E.facility_counts(**example))
    assert good.table.index.tolist() == ["SWP", "CVP"]
    assert good.table["p_value"].between(0.1, 0.9).all()
    assert not good.problems
    # The root of a Poisson count has a variance near 1/4, and of a rare one somewhat more.
    assert good.table["replicated"].between(0.2 * 96, 0.42 * 96).all()
    bad = E.predictive_check(E.facility_counts(**example, fixed={"sigma_efficiency": 0}))
    assert (bad.table["p_value"] < 0.01).all()
    assert "does not reproduce the counts at SWP" in bad.problems[0]


@pytest.fixture(scope="module")
def risks():
    return E.competing_risks(E.Study(**E.example("competing-risks")))


def test_mortality_against_flow_is_the_fitted_equation(risks):
    table, p = E.flow_response(risks, [-5000, 0]).table, risks.parameters["estimate"]
    known = risks.study.covariates

    def scored(name, value):
        both = known[[f"{name}_PL1", f"{name}_PL2"]].to_numpy()
        return (value - both.mean()) / both.std(ddof=1)

    flow, clarity = scored("flow", -5000), scored("secchi", known["secchi_PL2"].quantile(0.25))
    x = pd.Series(
        [1, flow, clarity, flow * clarity],
        ["log_entrainment_PL2", "flow_early", "secchi_early", "flow_secchi"],
    )
    mean, se = x @ p[x.index], np.sqrt(x @ risks.covariance.loc[x.index, x.index] @ x)
    row = table.query("stage == 'PL2' and level == 'low' and flow == -5000")
    ends = row[["estimate", "lower", "upper", "lower_quartile"]].to_numpy()[0]
    np.testing.assert_allclose(np.log(ends), mean + se * stats.norm.ppf([0.5, 0.025, 0.975, 0.25]))
    assert len(table) == 5 * 2 * 2
    with pytest.raises(md.StudyError, match="no covariate in the study's 'flow'"):
        E.flow_response(E.competing_risks(risks.study, ["temperature"]))
