"""What the readers make of other people's tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given as for_any
from hypothesis import settings
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.entrainment.facilities.tables import read_records
from maunderderiso.entrainment.risks.study import TABLES
from maunderderiso.entrainment.salvage.days import read_days
from maunderderiso.tables.sources import Checked
from tests import damage

E = md.entrainment


@pytest.fixture(scope="module")
def small(given):
    tables = {name: given[name].query("year < 1999") for name in TABLES}
    return given | tables | {"lengths": tables["lengths"].assign(measured=[28, 31, 40, 35] * 2)}


@pytest.fixture(scope="module")
def records(tables):
    return {"counts": tables["counts"][:24], "trials": tables["trials"][::6]}


@pytest.mark.parametrize("name", TABLES)
@settings(max_examples=15)
@for_any(data=st.data())
def test_damage_to_a_competing_risks_table_is_undone_noted_or_refused(
    small, tmp_path_factory, name, data
):
    def read(source):
        others = {other: Checked(small[other]) for other in TABLES}
        study = E.Study(**small | others | {name: source})
        return getattr(study, name), study.notes

    damaged = data.draw(damage.tables(small[name]))
    damage.check(read, small[name], damaged, tmp_path_factory.mktemp("damage"))


@pytest.mark.parametrize("name", ["counts", "trials"])
@for_any(data=st.data())
def test_damage_to_a_facility_table_is_undone_noted_or_refused(
    records, tmp_path_factory, name, data
):
    def read(source):
        found = read_records(**records | {name: source}, forebay="SWP")
        return found[:2], found.notes

    damaged = data.draw(damage.tables(records[name]))
    damage.check(read, records[name], damaged, tmp_path_factory.mktemp("damage"))


@for_any(data=st.data())
def test_damage_to_the_days_is_undone_noted_or_refused(rule, tmp_path_factory, data):
    def read(source):
        notes = []
        return read_days(source, notes), notes

    # Flows stay above -9999 on these days. Among stronger ones, a lone code could be real.
    clean = rule.days[["date", "flow", "turbidity", "salvage"]][40:70]
    clean = clean.assign(abundance=np.repeat([250, 410], 15))
    damage.check(read, clean, data.draw(damage.tables(clean)), tmp_path_factory.mktemp("damage"))


def test_a_survey_spelt_two_ways_is_one_survey(given):
    indices = given["indices"]
    late = (indices["survey"] == "townet") & (indices["year"] > 2010)
    study = E.Study(
        **given | {"indices": indices.assign(survey=indices["survey"].mask(late, "Townet"))}
    )
    pd.testing.assert_frame_equal(study.indices, E.Study(**given).indices)
    assert "'townet' = 'Townet'" in repr(study)


def test_a_cv_in_percent_is_refused(given):
    table = given["entrainment"].drop(columns="se").assign(cv=50)
    with pytest.raises(md.StudyError, match="look like percentages"):
        E.Study(**given | {"entrainment": table})


@pytest.mark.parametrize(
    ("name", "change", "words"),
    [
        ("indices", lambda t: t.rename(columns={"survey": "surveys"}), "meant as 'survey'"),
        ("indices", lambda t: t.assign(index=t["index"].shift()), "no index in row 1"),
        (
            "entrainment",
            lambda t: pd.concat([t, t[:1].assign(stage="SA1+SA2")]),
            "more than one row for 1995",
        ),
        ("lengths", lambda t: t.assign(counted=t["counted"].shift()), "no sample in row 1"),
        ("lengths", lambda t: t.assign(counted=t["counted"] / 29), "not as a share"),
        ("covariates", lambda t: t.assign(salinity=1), "'salinity' is not used"),
        ("covariates", lambda t: pd.concat([t, t[:1].assign(year=1990)]), "1990 are outside"),
    ],
)
def test_what_is_not_used_is_named(small, name, change, words):
    study = E.Study(**small | {name: change(small[name]), "catchability": None})
    assert words in " ".join(study.notes)


def test_absent_covariate_rows_are_gaps(given):
    table = given["covariates"]
    short = E.Study(**given | {"covariates": table[:-3]})
    empty = E.Study(**given | {"covariates": table[:-3].merge(table[["year"]], "right")})
    pd.testing.assert_frame_equal(short.covariates, empty.covariates)
    (note,) = short.notes
    assert "no row for 2013–2015" in note


def test_replace_keeps_the_notes_of_the_tables_that_it_keeps(given, tmp_path):
    noted = {name: given[name].assign(boat=7) for name in ("indices", "lengths")}
    study = E.Study(**given | noted)
    of_indices, of_lengths = study.notes
    assert "indices table, column 'boat'" in of_indices
    E.competing_risks(study).save(tmp_path / "fit.json")
    for original in (study, md.load(tmp_path / "fit.json").study):
        renamed = original.replace(name="Other")
        assert renamed.notes == (of_indices, of_lengths)
        assert renamed.replace(indices=given["indices"]).notes == (of_lengths,)


def test_two_surveys_at_different_levels_are_noted_until_one_is_estimated(given):
    trawl = given["indices"].query("stage == 'A1'").assign(survey="trawl")
    trawl[["index", "se"]] *= 0.1
    both = given | {"indices": pd.concat([given["indices"], trawl])}
    (note,) = E.Study(**both).notes
    assert "'kodiak' implies 10 times" in note
    assert 'catchability = { trawl = "estimate" }' in note
    for value in ("estimate", 0.1):
        assert not E.Study(**both | {"catchability": {"trawl": value}}).notes
        assert not E.Study(**both).replace(catchability={"trawl": value}).notes


def test_calendar_years_are_noted_where_seasons_are_wanted(records):
    counts = records["counts"]
    calendar = counts.assign(year=counts["year"] - (counts["month"] == 12))
    assert not read_records(**records, forebay="SWP").notes
    assert "calendar years" in read_records(calendar, records["trials"], "SWP").notes[0]


def test_the_salvage_rule_prints_a_near_miss_and_a_code_for_a_gap(rule):
    days = rule.days[["date", "flow", "turbidity", "salvage"]][:500].assign(abundances=2)
    days["flow"] = np.where(days.index % 10, days["flow"], -9999)
    summary = " ".join(repr(E.salvage_rule(days)).split())
    assert "meant as 'abundance'" in summary
    assert "missing = [-9999]" in summary
