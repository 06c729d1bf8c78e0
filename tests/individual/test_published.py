"""The authors' layout of files, filled with values whose monthly summaries are known."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.individual import processes
from maunderderiso.individual.published import _VOLUMES, STRATA
from tests.conftest import shared_data
from tests.individual.slips import beside_the_authors, with_five_slips

DAYS = pd.date_range("2001-01-01", "2003-01-31")
MONTHS = DAYS[DAYS.day == 1]


def daily(year, day, prefix, values, days=DAYS):
    columns = {f"{prefix}{n}": values(days, n) for n in range(1, 13)}
    return pd.DataFrame({year: days.year, day: days.day_of_year} | columns)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, keys = tmp_path_factory.mktemp("authors"), {"Year": MONTHS.year, "Month": MONTHS.month}
    surveys = pd.DataFrame(keys).merge(pd.DataFrame({"stratum": range(1, 13)}), "cross")
    surveys = surveys.rename(columns=str.lower).assign(survey_temp_c=20.0)
    surveys["secchi_cm"] = 10.0 * surveys["stratum"]
    surveys.loc[(surveys["month"] == 5) & surveys["stratum"].isin([1, 4, 9]), "secchi_cm"] = np.nan
    sizes = ("under15mm", "15to25mm", "over25mm", "adult")
    diet = {f"{kind}_{size}": value for kind, value in (("V", 0.5), ("K", 3)) for size in sizes}
    losses = dict.fromkeys(["Apr", "May", "Jun", "Dec", "Jan", "Feb", "Mar1"], 0.1)
    files = {
        "Zoop.limno_____.txt": daily("year", "julday", "X", lambda d, n: np.log(n * d.day)),
        "Zoop.P0.limno_____.txt": daily("year", "julday", "X", lambda d, n: n * d.day / 400),
        "temp.txt": daily("cyr", "jday", "Box", lambda d, n: n + d.day / 2, DAYS[: 365 + 31]),
        "OMR_daily.txt": pd.DataFrame(
            {"Year": DAYS.year, "Month": DAYS.month, "Day": DAYS.day, "OMR.final": -100 * DAYS.day}
        ),
        "DS_distribution_JanDec_1995_2015.txt": pd.DataFrame(keys | dict.fromkeys(range(1, 13), 2)),
        "PEL_DSLCM.txt": pd.DataFrame({"Year": [2000, 2001, 2002]} | losses),
        "secchi_temp_monthly_rebuilt.csv": surveys,
        "prey_V_K.csv": pd.DataFrame([{"prey": "limno", "energy_J_per_g": 1813} | diet]),
    }
    for name, frame in files.items():
        frame.to_csv(folder / name, sep="," if name.endswith("csv") else "\t", index=False)
    np.savetxt(folder / "move.matrix.12strata_v3.txt", np.eye(12), fmt="%d")
    return folder


@pytest.fixture(scope="module")
def table(folder):
    conditions = md.individual.read_environment(folder).conditions
    return conditions.set_index(["year", "month", "stratum"]).sort_index()


def test_daily_values_become_monthly_ones_with_yolo_from_the_last_column(table):
    june, column = table.loc[2001, 6].loc[list(STRATA)], np.array([12, *range(1, 12)])
    np.testing.assert_allclose(june["density_limno"], 15.5 * column)
    np.testing.assert_allclose(june["absent_limno"], 15.5 * column / 400)
    np.testing.assert_allclose(june["temperature"], 7.75 + column)
    np.testing.assert_allclose(june["temperature_sd"], np.sqrt(30 * 31 / 12) / 2)
    np.testing.assert_allclose(june["flow"], -1550)


def test_later_temperatures_follow_table_b1(table):
    """1.370 + 0.891 × 20 is 19.19. Spring is April to June, and summer July to September."""
    later = table.loc[2002]["temperature"].unstack().loc[2:]
    np.testing.assert_allclose(
        later["Yolo"], [19.19] * 2 + [19.719] * 3 + [20.839] * 3 + [19.19] * 3
    )
    lower = {"SW Suisun": 18.993, "South Delta": 18.611, "Confluence": 18.910}
    assert later.loc[2].to_dict() == pytest.approx(dict.fromkeys(STRATA, 19.19) | lower)


def test_missing_secchi_depths_follow_table_b2(table):
    found = table.loc[2001, 5]["secchi"][["Yolo", "East Delta", "NE Suisun"]]
    np.testing.assert_allclose(found, [19.731, 63.573, 95.867])


def test_the_south_deltas_share_can_come_from_the_surveys(folder, table):
    """Every density is the same, so a surveyed share is that of the volume."""
    surveyed = md.individual.read_environment(folder, south_delta="surveys").conditions
    south = surveyed.query("stratum == 'South Delta'")["share"]
    np.testing.assert_allclose(south, 225381539 / sum(_VOLUMES))
    assert table.loc[2001, 6, "South Delta"]["share"] == pytest.approx(0.1)


def test_without_shelter_mortality_is_everywhere_that_of_clear_water():
    usual, exposed = (md.individual.Parameters(turbidity_shelter=share) for share in (1, 0))
    turbidity = processes.turbidity_effect(usual, np.array([5.0, 50.0, 500.0]))
    clear = processes.natural_mortality(usual, np.array(40.0), turbidity)[-1]
    np.testing.assert_allclose(
        processes.natural_mortality(exposed, np.array(40.0), turbidity), clear
    )


@pytest.mark.slow
def test_with_their_five_slips_growth_is_the_authors():
    folder = shared_data("individual")
    found = beside_the_authors(with_five_slips(md.individual.read_environment(folder), 100), folder)
    assert found["ratio"].between(0.98, 1.02).all()
    assert (found["correlation"] >= 0.98).all()
