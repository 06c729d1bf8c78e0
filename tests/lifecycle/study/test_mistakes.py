"""Each mistake gets the right result, or an error that names the place and the remedy."""

import re
import shutil

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.lifecycle.study.bundled import bundled
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.tables import limits
from tests.conftest import DATA

LOGNORMAL = ("study.toml", "[scenarios]", 'error = "lognormal"\n[scenarios]')
MISTAKES = {
    "duplicate index": (
        [("indices.csv", "1973,adults", "1972,adults")],
        "indices.csv, row 5, column 'index': a duplicate of row 3.*Delete one",
    ),
    "duplicate year": (
        [("covariates.csv", "1974,", "1973,")],
        "covariates.csv, row 4, column 'year': a duplicate of row 3",
    ),
    "duplicate effect": (
        [("candidates.csv", "TpAJ_AA", "TpAJ_LB")],
        "candidates.csv, row 4, column 'name': a duplicate",
    ),
    "zero under lognormal": (
        [LOGNORMAL, ("indices.csv", ",1265,", ",0,")],
        "row 3, column 'index': a zero index.*normal",
    ),
    "a setting among the labels": (
        [("study.toml", "[labels]", '[labels]\nerror = "lognormal"')],
        "labels.error: this setting is among the labels",
    ),
    "negative index": (
        [("indices.csv", ",1265,", ",-3,")],
        "row 3, column 'index': an index cannot be negative",
    ),
    "index of -999": (
        [("indices.csv", ",1265,", ",-999,")],
        r"row 3, column 'index'.*missing = \[-999\]",
    ),
    "covariate of -999": (
        [("covariates.csv", "1973,104", "1973,-999")],
        "row 3, column 'SpDys': -999 looks like a code",
    ),
    "zero se": (
        [("indices.csv", "1265,155", "1265,0")],
        "row 3, column 'se': the standard error is 0",
    ),
    "text index": (
        [("indices.csv", ",1265,", ",<10,")],
        "row 3, column 'index': '<10' is not a number",
    ),
    "text covariate": (
        [("covariates.csv", "1973,104", "1973,lost")],
        "row 3, column 'SpDys': 'lost' is not a number",
    ),
    "infinite covariate": ([("covariates.csv", "1973,104", "1973,1e999")], "row 3, column 'SpDys'"),
    "fractional year": (
        [("indices.csv", "1973,adults", "1973.5,adults")],
        "row 5, column 'year'.*not a whole year",
    ),
    "mistyped year": (
        [("indices.csv", "1973,adults", "19730,adults")],
        "over the limit of 1,000.*mistyped year",
    ),
    "cv in percent": (
        [("indices.csv", "index,se", "index,cv")],
        "column 'cv': these look like percentages",
    ),
    "survey left blank": (
        [("indices.csv", "1973,adults,FMWT", "1973,adults,")],
        "row 5, column 'survey'.*on every row",
    ),
    "mortality of 1": (
        [("covariates.csv", "0.28136", "1")],
        "row 2, column 'Jent': a mortality must be.*below 1",
    ),
    "misspelt stage": (
        [("indices.csv", "1973,adults", "1973,adlts")],
        "row 5, column 'stage'.*Did you mean 'adults'",
    ),
    "misspelt covariate": (
        [("candidates.csv", "AB,SpDys", "AB,SpDays")],
        "row 2, column 'covariate'.*Did you mean 'SpDys'",
    ),
    "misspelt timing": (
        [("candidates.csv", "adults,before,pos", "adults,befor,pos")],
        "row 2, column 'timing'.*'before'",
    ),
    "misspelt column": (
        [("candidates.csv", "year_offset", "year_ofset")],
        "candidates.csv.*Did you mean 'year_offset'",
    ),
    "misspelt effect": (
        [("study.toml", '["Jent_LA",', '["Jent_L",')],
        "study.toml, impacts.no_entrainment.*Did you mean 'Jent_LA'",
    ),
    "misspelt key": (
        [("study.toml", "covariates =", "covarites =")],
        "study.toml: unknown key.*Did you mean 'covariates'",
    ),
    "misspelt survey": (
        [("study.toml", "[scenarios]", "[surveys.FMTW]\n[scenarios]")],
        "study.toml, surveys.*Did you mean 'FMWT'",
    ),
    "stage never observed": (
        [("study.toml", '["larvae"', '["eggs", "larvae"')],
        "stage 'eggs' is never observed.*leave it out",
    ),
    "missing file": ([("study.toml", '"indices.csv"', '"index.csv"')], "index.csv does not exist"),
    "broken toml": (
        [("study.toml", '"indices.csv"', "indices.csv")],
        "study.toml is not a valid study file.*line 7",
    ),
    "wrong type": (
        [("study.toml", '["larvae", "juveniles", "adults"]', "3")],
        "stages: expected a list of names",
    ),
    "newer format": ([("study.toml", "stages =", "format = 99\nstages =")], "format 99.*Upgrade"),
    "square alone": (
        [("candidates.csv", "AB,SpDys", "AB,SpDys^2")],
        "row 2, column 'covariate'.*needs one main effect",
    ),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_is_named(tmp_path, mistake):
    edits, message = MISTAKES[mistake]
    folder = shutil.copytree(bundled()["delta-smelt"].parent, tmp_path / "study")
    for name, old, new in edits:
        content = (folder / name).read_text(encoding="utf-8")
        assert old in content
        (folder / name).write_text(content.replace(old, new, 1), encoding="utf-8")
    with pytest.raises(md.StudyError, match=message):
        md.load_study(folder)


def test_a_year_without_indices_is_bridged_and_never_joined(smelt):
    absent = md.Study(
        smelt.stages, smelt.indices.query("year != 1990"), smelt.covariates, smelt.candidates
    )
    assert absent.years == smelt.years
    assert "No stage was surveyed in 1990" in absent.notes[0]
    vague = smelt.indices
    in_1990 = vague["year"] == 1990
    vague.loc[in_1990, "se"] = 1e12
    model = md.Model(effects=["TpAJ_LB"])
    lost = in_1990.sum() * np.log(1e12 * np.sqrt(2 * np.pi))
    assert md.fit(absent, model).loglik == pytest.approx(
        md.fit(smelt.replace(indices=vague), model).loglik + lost, abs=1e-6
    )


def test_a_stated_missing_value_code_is_a_gap(smelt):
    study = smelt.replace(covariates={"file": smelt.covariates.fillna(-999), "missing": [-999]})
    pd.testing.assert_frame_equal(study.covariates, smelt.covariates)


def test_a_flow_that_really_is_minus_999_is_kept(smelt):
    flows = np.linspace(-5000, 2000, 35)
    flows[3] = -999
    assert (
        smelt.replace(covariates=smelt.covariates.assign(SpDys=flows)).covariates["SpDys"][3]
        == -999
    )


@pytest.mark.parametrize(("values", "message"), [(0.1, "is constant"), (np.nan, "has no values")])
def test_a_constant_covariate(smelt, values, message):
    with pytest.raises(md.StudyError, match=f"column 'TpAJ': it {message} over 1972–2006.*Remove"):
        smelt.replace(covariates=smelt.covariates.assign(TpAJ=values))


def test_an_offset_reads_years_outside_the_study_but_does_not_scale_by_them(smelt):
    lagged = pd.DataFrame(
        {"name": ["lag"], "covariate": "TpAJ", "from_stage": "larvae", "year_offset": -2}
    )
    earlier = pd.concat([pd.DataFrame({"year": [1971], "TpAJ": [30.0]}), smelt.covariates])
    study = smelt.replace(covariates=earlier, candidates=lagged, impacts=None)
    assert any(note.startswith("TpAJ has no value in 1970;") for note in study.notes)
    recorded = smelt.covariates["TpAJ"]
    expected = (np.array([recorded.mean(), 30, *recorded[:-2]]) - recorded.mean()) / recorded.std()
    np.testing.assert_allclose(
        contents_of(study).design.column(
            contents_of(study).covariates, "lag", contents_of(study).years
        ),
        expected,
        atol=1e-12,
    )


def test_a_survey_without_standard_errors_gets_its_error_estimated(smelt):
    study = md.Study(smelt.stages, smelt.indices.drop(columns="se"))
    assert {survey.extra_sd for survey in study.surveys.values()} == {"estimate"}
    assert "no standard errors" in study.notes[-1]


def test_sizes_past_the_limits_are_refused(smelt, tmp_path):
    with pytest.raises(md.StudyError, match="51 stages is over the limit of 50"):
        md.Study([f"s{s}" for s in range(51)], smelt.indices)
    many = pd.DataFrame(np.eye(35, 101)).add_prefix("c").assign(year=smelt.years)
    with pytest.raises(md.StudyError, match="303 candidate effects is over the limit of 300"):
        md.Study(smelt.stages, smelt.indices, many)
    with pytest.raises(md.StudyError, match="42 candidates for an exhaustive search"):
        md.select(md.Study(smelt.stages, smelt.indices, smelt.covariates), method="exhaustive")
    with open(tmp_path / "huge.csv", "wb") as file:
        file.truncate(limits.FILE_BYTES + 1)
    with pytest.raises(
        md.StudyError, match=re.escape("huge.csv: 20,971,521 bytes is over the limit")
    ):
        md.Study(smelt.stages, tmp_path / "huge.csv")


def test_replace_keeps_what_was_stated_and_infers_the_rest_again(smelt):
    early = md.Study(
        smelt.stages,
        smelt.indices.query("year < 2000").drop(columns="se"),
        smelt.covariates[["year", "TpAJ"]],
        error="lognormal",
    )
    grown = early.replace(
        indices=smelt.indices, covariates=smelt.covariates, surveys={"STN": {"catchability": 2}}
    )
    assert (grown.years, len(grown.candidates)) == (smelt.years, 42)
    assert {(s.error, s.extra_sd) for s in grown.surveys.values()} == {("lognormal", 0)}


def test_indices_and_a_second_year_column_are_not_taken_for_covariates(smelt):
    table = smelt.indices.query("stage == 'juveniles'")[["year", "index", "se"]].merge(
        smelt.covariates[["year", "TpAJ"]]
    )
    study = md.Study(
        ["adults"], table, {"file": table.assign(cohort=table["year"]), "year": "cohort"}
    )
    assert study.replace(name="again").candidates["name"].tolist() == ["TpAJ_adults"]


def test_a_placeholder_is_not_a_group(smelt):
    study = smelt.replace(candidates=smelt.candidates.replace({"group": {"": "n/a"}}))
    assert set(study.candidates["group"]) == {"", "secchi"}


def test_a_study_cannot_be_changed(smelt):
    table = smelt.indices
    table.loc[:, "index"] = 0
    smelt.scenarios["JR"].clear()
    assert smelt.indices["index"].min() > 0
    assert smelt.scenarios["JR"]
    with pytest.raises(AttributeError):
        smelt.stages = ()


def test_a_format_1_study_file_opens():
    study = md.load_study(DATA / "formats" / "study_1")
    assert (len(study.indices), len(study.candidates)) == (90, 5)
    assert study.surveys["beach"].catchability == "estimate"
    assert study.impacts["cooler"].replace == {"temperature": {"add": -1.0}}


def test_a_blank_standard_error_gets_its_surveys_median_cv():
    table = {"year": range(2001, 2005), "index": [10, 20, 30, 40], "se": [1, 4, None, 24]}
    study = md.Study(["adults"], pd.DataFrame(table))
    assert study.indices["se"].tolist() == pytest.approx([1, 4, 0.2 * 30, 24])
    assert "no standard error in 2003, and is given its median cv" in " ".join(study.notes)
