"""Reading a brood table as people keep one."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.cli import main
from maunderderiso.lifecycle.study.spawning import generation
from maunderderiso.lifecycle.study.study import contents_of

RANDOM = np.random.default_rng(1)
BROODS = pd.DataFrame(
    {
        "year": range(1990, 2010),
        "spawners": RANDOM.integers(2000, 9000, 20).astype(float),
        "recruits": RANDOM.integers(3000, 30000, 20).astype(float),
    }
)
SST = BROODS[["year"]].assign(sst=RANDOM.normal(size=20))


def changed(**cells):
    table = BROODS.copy()
    for column, (rows, value) in cells.items():
        table.loc[rows, column] = value
    return table


def assert_holds(study, table=BROODS):
    assert study.indices["index"].tolist() == table["recruits"].tolist()
    assert contents_of(study).amounts()[0].tolist() == table["spawners"].tolist()


@pytest.mark.parametrize(
    "names",
    [
        ("Brood year", "Escapement", "Returns"),
        ("BY", "Total spawners (fish)", "TotalRecruits"),
        ("brood_year", "S", "R"),
    ],
)
def test_a_spreadsheets_usual_headings_are_read(names, tmp_path):
    BROODS.set_axis(names, axis=1).to_excel(tmp_path / "a.xlsx", index=False, startrow=2)
    (tmp_path / "study.toml").write_text('broods = "a.xlsx"')
    study = md.load_study(tmp_path)
    assert_holds(study)
    assert f"'{names[2]}' is read as the recruits" in " ".join(study.notes)


def test_each_brood_that_is_not_fitted_is_named():
    table = changed(spawners=([3], np.nan), recruits=([5, 18, 19], np.nan)).drop(index=9)
    study = md.brood_table(table)
    assert study.indices["year"].tolist() == table.dropna()["year"].tolist()
    said = (
        "2008–2009 have no recruits yet",
        "1995 have no count of rec",
        "1993",
        "1999 have no row",
    )
    assert [words in note for words, note in zip(said, study.notes, strict=True)] == [True] * 4


@pytest.mark.parametrize(
    ("table", "keys", "words"),
    [
        (changed(recruits=([4], 0)), {}, "row 5, column 'recruits'.*overstate productivity"),
        (changed(spawners=([4], 0)), {}, "row 5, column 'spawners'.*no spawners"),
        (changed(spawners=([4], -3)), {}, "row 5, column 'spawners'.*negative"),
        (changed(year=([4], 1990)), {}, "row 5.*duplicate of row 1"),
        (BROODS.drop(columns="recruits"), {}, "no column 'recruits'"),
        (BROODS.set_axis(["year", "Esc", "Returns"], axis=1).assign(Escapement=1), {}, "each be"),
        (BROODS, {"stages": ["a"]}, "'stages' cannot be given"),
        (BROODS, {"covariates": SST.assign(spawners=5)}, "the brood table has"),
    ],
)
def test_a_bad_brood_table_is_refused(table, keys, words):
    with pytest.raises(md.StudyError, match=words):
        md.brood_table(table, **keys)


def test_further_columns_are_covariates_only_if_asked_and_never_the_answer_itself():
    sheet = BROODS.assign(sst=SST["sst"], ratio=np.log(BROODS["recruits"] / BROODS["spawners"]))
    alone, both = md.brood_table(sheet), md.brood_table(sheet, sheet)
    assert alone.candidates.empty
    assert "no use is made of 'sst' and 'ratio'" in alone.notes[0]
    assert both.candidates["covariate"].tolist() == ["sst"]
    assert "no effect is tried for 'ratio'" in both.notes[0]
    assert_holds(both)


def test_totals_that_may_not_be_whole_broods_are_noted():
    ages = {"Age 4": BROODS["recruits"] * 0.6, "Age 5": (BROODS["recruits"] * 0.4)[:-1]}
    assert "2009 lack an age" in md.brood_table(BROODS.assign(**ages)).notes[0]
    run = BROODS.assign(recruits=BROODS["spawners"] * RANDOM.uniform(1.5, 1.8, 20))
    assert "run of the same year" in md.brood_table(run).notes[0]


def test_the_broods_and_the_covariates_can_each_be_replaced():
    study, doubled = md.brood_table(BROODS, SST[2:]), BROODS * [1, 2, 3]
    assert_holds(study.replace(name="Other"))
    assert_holds(study.replace(covariates=None))
    assert_holds(other := study.replace(covariates=SST.rename(columns={"sst": "flow"})))
    assert other.candidates["covariate"].tolist() == ["flow"]
    assert_holds(other := study.replace(broods=doubled), doubled)
    assert other.candidates["covariate"].tolist() == ["sst"]


@pytest.mark.parametrize(
    ("stages", "noted"),
    [
        (["spawners", "recruits"], True),
        (["Returns", "Escapement"], True),
        (["fry", "adults"], False),
    ],
)
def test_a_brood_table_in_an_annual_chain_is_noted(stages, noted):
    long = BROODS.set_axis(["year", *stages], axis=1).melt("year", None, "stage", "index")
    assert ("looks like a brood table" in str(md.check(md.Study(stages, long)))) == noted


def test_a_generation_is_the_longest_way_from_spawning_to_spawning():
    for name, ages, years in (("salmon", [3, 4, 6], 6), ("salmon-with-smolts", [4], 4)):
        indices = BROODS.assign(stage="spawners").rename(columns={"spawners": "index"})
        study = md.Study(**md.life_cycle(name, ages), indices=indices)
        assert generation(contents_of(study).graph) == years
    assert generation(contents_of(md.brood_table(BROODS)).graph) == 5


def test_the_starter_is_a_brood_table(tmp_path):
    assert main(["init", str(tmp_path), "--life-cycle", "brood-table"]) == 0
    assert md.load_study(tmp_path).stages == ("spawners", "recruits")
