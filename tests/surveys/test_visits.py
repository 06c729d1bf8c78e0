import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.surveys.mixture_model import MixtureModel
from tests import damage

S = md.surveys
CLEAN = S.example("n-mixture").query("season < 2003 and site < 'S005'").reset_index(drop=True)
CLEAN["bank"] = np.where(CLEAN["site"] < "S003", "open water", "marsh")


def model(source, abundance="depth + bank", volume="volume"):
    """Reading needs no fit."""
    return MixtureModel(source, abundance, "secchi", "poisson", volume, False, None)


def read(source):
    """Only notes of likely mistakes excuse a changed result: a list of unused columns does not."""
    own = model(source)
    designs = [array for process in own.processes.values() for array in process.linear]
    return [own.y, own.group, *designs], own.visits.notes


@settings(max_examples=50, derandomize=True, deadline=None)
@given(st.data())
def test_a_damaged_table_gives_the_clean_result_a_note_or_a_refusal(tmp_path_factory, data):
    damage.check(read, CLEAN, data.draw(damage.tables(CLEAN)), tmp_path_factory.mktemp("damage"))


@pytest.mark.parametrize(
    "table",
    [
        CLEAN.set_index("season"),
        CLEAN.set_index(["site", "season", "visit"]),
        CLEAN.assign(season=pd.PeriodIndex(CLEAN["season"].astype(str), freq="Y")),
        CLEAN.assign(site=CLEAN["site"].mask(CLEAN["visit"] == 3, CLEAN["site"].str.lower())),
        CLEAN.assign(site=CLEAN["site"].replace({"S003": "S3.1", "S004": "S3.10"})),
        CLEAN.assign(site=CLEAN["site"].str[1:].astype(int).replace(4, 9999)),
        CLEAN.assign(bank=CLEAN["bank"].mask(CLEAN.index == 0, "Open  Wáter")),
        CLEAN.assign(
            bank=CLEAN["bank"].mask(CLEAN.index == 0, "OPEN WATER").astype("category")
        ).assign(
            bank=lambda t: t["bank"].cat.reorder_categories(["marsh", "OPEN WATER", "open water"])
        ),
        CLEAN.astype({"y": "Int8", "season": "uint16"}),
    ],
)
def test_other_ways_of_writing_the_table_give_the_same_model(table):
    assert damage.same(read(table)[0], read(CLEAN)[0])


@pytest.mark.parametrize("labels", [["1.1", "1.10"], ["07", "7"], [str(10**17), str(10**17 + 1)]])
def test_labels_that_are_the_same_number_stay_apart(labels, tmp_path):
    table = CLEAN.assign(reach=np.where(CLEAN["bank"] == "marsh", *labels))
    table.to_csv(tmp_path / "t.csv", index=False)
    for source in (table, tmp_path / "t.csv"):
        assert model(source, "C(reach)").names[1] == f"abundance: C(reach)[{labels[1]}]"


SEASONLESS = CLEAN.drop(columns=["season", "visit"])


@pytest.mark.parametrize(
    ("table", "column"),
    [
        *[
            (SEASONLESS.assign(**{name: CLEAN["season"]}), name)
            for name in ("year", "Water Year", "yr", "Seasons", "vuosi")
        ],
        (SEASONLESS.assign(Jahr=CLEAN["season"] - 2000).set_index("Jahr"), "Jahr"),
        (SEASONLESS.assign(date=pd.to_datetime(CLEAN["season"].astype(str), format="%Y")), "date"),
        (SEASONLESS.assign(when="5/14/" + CLEAN["season"].astype(str)), "when"),
        (SEASONLESS.assign(season="fall", year=CLEAN["season"]), "year"),
        (SEASONLESS.assign(species=CLEAN["season"].map({2001: "a", 2002: "b"})), "species"),
        (CLEAN.drop(columns="season"), "visit"),
        (pd.concat([CLEAN, CLEAN[:1]]), "visit"),
    ],
)
def test_visits_that_seem_wrongly_pooled_are_noted(table, column):
    (note,) = model(table, volume=None).visits.notes
    assert f"column '{column}'" in note


def test_a_year_that_only_repeats_the_season_is_no_problem():
    assert model(CLEAN.assign(year=CLEAN["season"], day_of_year=CLEAN["visit"])).visits.notes == []
    with pytest.raises(md.StudyError, match="If 'year' is it, rename it"):
        S.dynamic_occupancy(CLEAN.rename(columns={"season": "year"}))


def test_a_copied_covariate_is_noted():
    (note,) = model(CLEAN.assign(depth=CLEAN["depth"].where(CLEAN["season"] == 2001))).visits.notes
    assert "'depth' has no value for season 2002, site S001 and 3 more" in note
    once = model(CLEAN.assign(depth=CLEAN["depth"].where(CLEAN["visit"] == 1))).visits
    assert once.notes == []
    assert "that of the other visits to the same season and site" in once.remarks[-1]


def test_the_result_accounts_for_columns_and_rows_after_a_search_and_a_save(tmp_path):
    table = S.example("occupancy").assign(tide=1.0)
    table.loc[len(table)] = table.loc[0].to_dict() | {"site": "s001", "visit": 4, "y": np.nan}
    S.select(S.occupancy(table, "depth", "secchi")).best.save(tmp_path / "fit.json")
    fit = md.load(tmp_path / "fit.json")
    assert "'S001' = 's001'" in fit.problems[0]
    assert "'visit' and 'tide' are not used" in fit.notes[0]
    assert "since y is empty: row 451" in fit.notes[1]
    assert "'tide'" in repr(fit)


def test_new_rows_are_read_as_the_fitted_ones_were():
    table = S.example("occupancy")
    table["reach"] = np.where(table["depth"] < 6, "1.1", "1.10")
    table["bank"] = np.where(table["secchi"] < 60, "# mud", "Río Alto")
    fit = S.occupancy(table, "C(reach)", "bank")
    p = fit.parameters["estimate"].to_numpy()
    new = pd.DataFrame({"bank": ["rio  alto", "# mud"], "Reach": ["1.10", "1.1"]}, [7, 7])
    for rows in (new, new.set_index("Reach")):
        for name, (first, shift) in (("occupancy", p[:2]), ("detection", p[2:])):
            expected = 1 / (1 + np.exp([-first - shift, -first]))
            np.testing.assert_allclose(fit.predict(name, rows)["estimate"], expected)
