import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.entrainment.examples import SALVAGE_TRUTH
from maunderderiso.entrainment.salvage.days import read_days

E = md.entrainment
# The figures of Deriso's (2011) Tables 2 to 5.
TABLE_2 = {"flow_trigger": -3590, "trigger_slope": 402.21, "turbidity_trigger": 28.747}
TABLE_3 = [8717, 8315, 7913, 7510, 7108, 6706, 6304, 5902, 5499, 5097, 4695, 4293, 3891, 3590, 3590]
TABLE_4 = [1.67, 12.28, 3.67, 3.4, 2.37, 9.21, 0.54, 23.46, 8.98, 25.2, 3.3, 2.44, 8.13, 9.5, 4.9]
TABLE_4 += [14.3, 8.84, 4.93, 9.3, 0.93, 9, 1.1]
TABLE_5 = [
    [0.12, 9.13, 1.02, 2.02, 0.69, 0.62, 3.63, 1.31, 0, 0.59, 0.14, 0],
    [33.81, 258.49, 140.31, 57.29, 17.42, 78.54, 117.33, 27.38, 7.39, 10.44, 33.21, 18.39],
    [10.5, 62.02, 174.69, 58.44, 3.2, 19.78, 72.63, 30.44, 15.96, 36.8, 27.04, 13.65],
    [0.16, 4.25, 47.2, 1.72, 0.01, 0.04, 0.09, 0.09, 0, 17.27, 0.5, 0],
]


def test_table_3_follows_from_table_2():
    table = E.flow_limits(TABLE_2)
    np.testing.assert_allclose(-table["limit"], [9000] * 15 + TABLE_3, atol=1, rtol=0)
    np.testing.assert_allclose(-table["binned"][15::5], [7913, 5902, 4012], atol=1, rtol=0)


def test_the_take_limits():
    assert round(E.take_limit(TABLE_4), 1) == 12.4
    limits = [E.take_limit(rates, drop_zeros=True) for rates in np.cumsum(TABLE_5, axis=0)]
    assert round(limits[0], 1) == 3.1
    np.testing.assert_allclose(limits[1:], [109.1, 175.4, 184.9], rtol=0.005)


def test_a_future_year_stays_under_the_limit_as_often_as_stated():
    years = np.random.default_rng(0).lognormal(1, 1.3, (4000, 6))
    assert np.mean([row[-1] < E.take_limit(row[:-1]) for row in years]) == pytest.approx(
        0.8, abs=0.02
    )


@given(st.lists(st.floats(0.01, 100), min_size=2, max_size=9), st.floats(0.001, 1000))
def test_the_limit_is_in_the_units_of_the_rates(rates, unit):
    assert E.take_limit(np.multiply(rates, unit)) == pytest.approx(unit * E.take_limit(rates))


@pytest.mark.parametrize(
    ("rates", "words"),
    [
        ([1, 0, 2], "value 2.*drop_zeros"),
        ([1, -1], "cannot be -1"),
        ([1], "at least two"),
        ([1, np.nan], "value 2"),
    ],
)
def test_bad_rates_are_named(rates, words):
    with pytest.raises(md.StudyError, match=words):
        E.take_limit(rates)


def test_breakpoints_are_recovered(rule):
    table = rule.parameters[:5]
    assert rule.converged
    assert (((table["estimate"] - SALVAGE_TRUTH[:5]) / table["se"]).abs() < 2.6).all()
    assert rule.comparison["delta_aic"]["linear"] > 100
    other = dict(zip(table.index, [0.1, -0.0004, -2000, 250, 18], strict=True))
    exact = E.salvage_rule(rule.simulate(other | {"sigma": 0}))
    np.testing.assert_allclose(exact.parameters["estimate"][:5], list(other.values()), rtol=1e-4)


def test_turbidity_is_that_of_the_three_calendar_days_before():
    days = E.example("salvage-rule")["days"].drop(10)
    found = E.salvage_rule(
        days.sample(frac=1, random_state=0).assign(abundance=2.0)
    ).days.set_index("date")
    assert found["prior_turbidity"][days["date"][9]] == pytest.approx(days["turbidity"][6:9].mean())
    assert found["prior_turbidity"][days["date"].loc[11:13]].isna().all()
    assert found["salvage"].sum() == pytest.approx(days["salvage"].sum() / 2)


def test_a_rule_with_no_bend_gives_no_limits(rule):
    days = rule.days.assign(salvage=lambda d: 3 + 1e-4 * d["flow"])
    fit = E.salvage_rule(days)
    assert fit.problems
    with pytest.raises(md.StudyError):
        E.flow_limits(fit)


def days_dated(form):
    days = E.example("salvage-rule")["days"][:400]
    return days.assign(date=pd.to_datetime(days["date"]).dt.strftime(form))


@pytest.mark.parametrize("form", ["%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%d %b %Y"])
def test_dates_are_read_in_the_one_form_that_fits_them_all(form):
    found, clean = (read_days(days_dated(each)[3:], []) for each in (form, "%Y-%m-%d"))
    pd.testing.assert_frame_equal(found, clean)


def test_ambiguous_and_mixed_dates_are_refused():
    days = days_dated("%m/%d/%Y")
    with pytest.raises(md.StudyError, match="row 1, column 'date'.*1988-12-01 or 1988-01-12"):
        E.salvage_rule(days[3:15])
    days.loc[20, "date"] = "18/12/1988"
    with pytest.raises(md.StudyError, match="row 21, column 'date'.*2009-01-31"):
        E.salvage_rule(days)
