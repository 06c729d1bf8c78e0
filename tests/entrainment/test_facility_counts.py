import numpy as np
import pandas as pd
import pytest
from hypothesis import given as for_any
from hypothesis import strategies as st
from scipy import integrate, stats
from scipy.special import expit, gammaln

import maunderderiso as md
from maunderderiso.entrainment.examples import FACILITY_TRUTH
from maunderderiso.entrainment.facilities import equations
from maunderderiso.entrainment.facilities.draws import draw_months
from tests.entrainment.test_competing_risks import changed

E = md.entrainment
NO_TRIALS = equations.Trials(*np.zeros((5, 0)))


def one_month(count, sampled=(True, True)):
    rate = np.where(sampled, np.log(0.2), equations.UNSAMPLED)
    months = equations.Months(
        np.array([count], float), rate[None], np.array([[0.5, -1]]), np.array([0.3])
    )
    return equations.Data.of(months, NO_TRIALS)


@for_any(st.integers(0, 40), st.integers(0, 3), st.floats(-9, -0.7), st.floats(-9, -0.7))
def test_the_number_entrained_is_integrated_out_exactly(first, second, a, b):
    data, chances = one_month([first, second]), np.array([[a, b]])
    ours = equations.log_counts(chances, data.months.counted, data.series)[0] + data.constant
    logs = np.linspace(0, 18, 20001)
    likelihood = stats.poisson.pmf([first, second], np.exp(logs[:, None] + chances)).prod(axis=1)
    assert ours == pytest.approx(np.log(integrate.simpson(likelihood, x=logs)), abs=1e-7)


@pytest.mark.parametrize(
    ("count", "sampled"),
    [
        ([0, 0], (True, True)),
        ([3, 0], (True, True)),
        ([300, 40], (True, True)),
        ([0, 5], (False, True)),
    ],
)
def test_draws_of_a_months_number_match_a_grid(count, sampled):
    theta, logs, errors = FACILITY_TRUTH, np.linspace(0, 16, 1601), np.linspace(-6, 6, 2401)
    to_first = expit(theta[0] * 0.3)
    reach = expit(theta[2]) * np.array([to_first * expit(theta[1]), 1 - to_first]) * 0.2
    density = np.ones(len(logs))
    for y, chance, velocity in np.transpose([count, reach, [0.5, -1]])[list(sampled)]:
        caught = expit(theta[3] + theta[4] * velocity + theta[5] * velocity**2 + theta[6] * errors)
        mean = np.exp(logs)[:, None] * chance * caught
        density *= np.exp(y * np.log(mean) - mean - gammaln(y + 1)) @ stats.norm.pdf(errors)
    draws, *_ = draw_months(
        np.tile(theta, (3000, 1)), one_month(count, sampled), np.random.default_rng(0)
    )
    levels = [0.025, 0.25, 0.5, 0.75, 0.975]
    below = np.interp(
        np.log(np.quantile(draws, levels)), logs, (np.cumsum(density) - density / 2) / density.sum()
    )
    np.testing.assert_allclose(below, levels, atol=0.015)


def test_known_parameters_are_recovered(counted):
    table = counted.parameters[:7]
    assert counted.converged
    assert (((table["estimate"] - FACILITY_TRUTH[:7]) / table["se"]).abs() < 2.6).all()


def test_a_month_with_no_fish_gets_a_finite_interval_and_kimmerer_gets_none(counted, tables):
    none = counted.months.query("count == 0")
    assert len(none) > 5
    assert none["lower"].between(1, 3).all()
    assert none["upper"].between(10, 5000).all()
    assert (none["kimmerer_upper"] == 0).all()
    first = tables["counts"].query("year == 1993")
    assert counted.years["kimmerer"][0] == pytest.approx(
        22 * (first["count"] / first["subsampling"]).sum()
    )


def test_an_unsampled_facility_is_not_a_count_of_zero(counted, tables):
    counts = tables["counts"]
    gap = counts["count"].mask((counts["year"] == 1994) & (counts["facility"] == "CVP"))
    fit = E.facility_counts(counts.assign(count=gap), tables["trials"])
    assert fit.years["kimmerer"].isna().tolist() == (fit.years["year"] == 1994).tolist()
    assert "not sampled in 1994-12" in " ".join(fit.problems)
    assert fit.years["upper"][1] > counted.years["upper"][1]


def test_the_order_of_rows_and_the_case_of_names_do_not_matter(counted, tables):
    shuffled = tables["counts"].sample(frac=1, random_state=0).rename(columns=str.upper)
    other = E.facility_counts(shuffled, tables["trials"], forebay="swp")
    pd.testing.assert_frame_equal(other.months, counted.months)
    assert other.months["month"][:4].tolist() == [12, 1, 2, 3]


def test_estimates_feed_the_two_life_cycles(counted, given):
    table = counted.by_stage({"SA1": [12, 1], "SA2+A1": [2, 3]}, year_offset=-1)
    whole = table.groupby("year")["estimate"].sum()
    np.testing.assert_allclose(whole[1992], counted.years["estimate"][0])
    study = E.Study(**given | {"entrainment": table})
    assert set(study.entrainment["stage"]) == {"SA1", "SA2+A1"}

    mortality = counted.mortality(dict.fromkeys(range(1992, 2016), 2e6), year_offset=-1)
    np.testing.assert_allclose(mortality["mortality"], whole / 2e6)
    candidates = pd.DataFrame(
        [{"name": "lost", "covariate": "mortality", "from_stage": "A2", "scaling": "mortality"}]
    )
    main = md.Study(
        ["PL1", "A2"], given["indices"].query("stage in ('PL1', 'A2')"), mortality, candidates
    )
    assert main.candidates["name"].tolist() == ["lost"]
    with pytest.raises(md.StudyError, match="more fish were entrained than there were"):
        counted.mortality(dict.fromkeys(range(1992, 2016), 500), year_offset=-1)


@pytest.mark.parametrize(
    ("name", "row", "column", "value", "words"),
    [
        ("counts", 0, "count", 2.5, "row 1, column 'count': give the whole fish"),
        ("counts", 0, "count", -1, "-1 is not a number of 0 or more"),
        ("counts", 0, "subsampling", 25, "25 is not a number from 0 to 1"),
        ("counts", 0, "month", 13, "13 is not a whole number from 1 to 12"),
        ("counts", 0, "month", 4, "the other facility has no row for this month"),
        ("counts", 0, "facility", "CVP", "row 2, column 'year': a duplicate of row 1"),
        ("counts", 0, "facility", "third", "the model has two facilities"),
        ("trials", 0, "recaptured", 101, "it is more than were released"),
        ("trials", 20, "release", "forebay", "only SWP has a forebay"),
        ("trials", 0, "release", "intak", "Did you mean 'intake'"),
    ],
)
def test_a_bad_cell_is_named(tables, name, row, column, value, words):
    with pytest.raises(md.StudyError, match=words):
        E.facility_counts(**tables | {name: changed(tables[name], row, column, value)})
