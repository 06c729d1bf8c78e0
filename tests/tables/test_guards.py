"""What one reader catches in one column, the table catches in every column."""

from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.tables import columns
from maunderderiso.tables.sources import verbatim

TEMPERATURES = np.linspace(16, 20, 12).round(2).tolist()


def opened(source, key="site"):
    return columns.open_table(source, "visits", [key], [])


def column_of(values, **options):
    return opened({"file": pd.DataFrame({"site": "a", "x": values}), **options})


def text_file(folder, text):
    (folder / "t.csv").write_text(text, encoding="utf-8")
    return folder / "t.csv"


def workbook(folder, rows, merges=(), others=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merges:
        book.active.merge_cells(cells)
    for title, cell in others:
        book.create_sheet(title)[cell] = 1
    book.save(folder / "t.xlsx")
    return folder / "t.xlsx"


@pytest.mark.parametrize(
    "body", ['a,1,"\nb,2,"\nc,3,\n', 'a,1,"new net\nb,2,\n', 'a,",x\nb,",y\nc,3,z\n']
)
def test_a_stray_quote_is_refused(tmp_path, body):
    with pytest.raises(md.StudyError, match=r"row 2: a quote \(\"\) joins lines 2–3"):
        opened(text_file(tmp_path, "site,y,notes\n" + body))


def test_a_remark_of_two_lines_is_one_cell(tmp_path):
    table = opened(text_file(tmp_path, 'site,y,notes\na,1,"torn net,\nmended"\nb,2,\n'))
    assert table.numbers("y").tolist() == [1, 2]
    assert "lines 2–3" in table.notes[0]


def test_a_hash_starts_a_comment_in_a_file_and_a_name_in_a_frame(tmp_path):
    frame = pd.DataFrame({"site": ["s1", "# 2", "s3"], "y": [1, 2, 3]})
    assert opened(frame).labels("site") == ["s1", "# 2", "s3"]
    table = opened(text_file(tmp_path, frame.to_csv(index=False)))
    assert table.labels("site") == ["s1", "s3"]
    assert "in row 3, is a comment" in table.notes[0]
    assert opened(text_file(tmp_path, "site,y\n# 1,4\n# 2,5\n")).labels("site") == ["# 1", "# 2"]


@pytest.mark.parametrize(
    "text",
    [
        "#,site,y\n1,a,4\n2,b,5\n",
        "# site,y\na,4\nb,5\n",
        "Site,North bay\n\nsite,y,z\na,4,0\nb,5,0\n",
        "site,y\na,4\nsite,y\nb,5\n",
    ],
)
def test_the_header_is_found(tmp_path, text):
    assert opened(text_file(tmp_path, text)).numbers("y").tolist() == [4, 5]


def test_subtotals_are_refused_in_a_column_that_nothing_reads():
    rows = [["a", 1, 3], ["a", 2, 5], ["a", "Total", 8], ["b", 1, 2], ["b", 2, 9], ["b", "Sum", 11]]
    with pytest.raises(md.StudyError, match="row 3, column 'visit': 'Total' looks like a summary"):
        opened(pd.DataFrame(rows, columns=["site", "visit", "y"]))


def test_a_stage_may_be_called_total(smelt):
    indices = smelt.indices.replace({"stage": {"adults": "total"}, "survey": {"FMWT": "Total"}})
    study = md.Study(["larvae", "juveniles", "total"], indices)
    assert (len(study.indices), study.notes) == (len(indices), ())


@pytest.mark.parametrize("code", [-999, -9999.9, -32768, np.float32(-3.4028235e38)])
def test_a_far_off_code_is_refused(code):
    with pytest.raises(md.StudyError, match="row 13, column 'x'.*code for a missing value"):
        column_of([*TEMPERATURES, code]).numbers("x")


@pytest.mark.parametrize("code", [9999, 99, -9, -1, 0, 65535, -5555, 9.96921e36])
def test_a_value_that_may_be_a_code_is_noted(code):
    table = column_of([*TEMPERATURES, code])
    assert table.numbers("x")[-1] == code
    assert f"{code:.10g} in row 13" in table.notes[0]


@pytest.mark.parametrize(
    "values",
    [
        [-12000, -9998, -8000, -99, 0, 3000, 9999, 25000],
        list(range(-1999, 0, 10)),
        [0, 0, 1, 2, 3, 5, 9, 14, 40, 99, 310, 250_000],
        [-1, 0, 1] * 4,
    ],
)
def test_real_flows_and_skewed_counts_raise_no_alarm(values):
    table = column_of(values)
    assert (table.numbers("x").tolist(), table.notes) == (values, [])


@pytest.mark.parametrize("code", [-999, -9999, -9999.9])
def test_a_lone_code_among_large_negative_flows_is_noted(code):
    table = column_of([-14210, -11830, -9420, code, -7350, -5110, -2870, -640, 1220])
    table.numbers("x")
    assert [f"{code} in row 4" in note for note in table.notes] == [True]


@pytest.mark.parametrize(
    "missing",
    [-9.9, "-9.9", ["-9.9"], {-9.9}, np.array([-9.9, -8]), pd.Series([-9.9]), Decimal("-9.9")],
)
@pytest.mark.parametrize("kind", [float, "float32", "Float64", str, "category"])
def test_a_declared_code_is_a_gap(missing, kind):
    values = column_of(pd.Series([1.5, -9.9]).astype(kind), missing=missing).numbers("x")
    np.testing.assert_array_equal(values, np.array([1.5, np.nan]), strict=True)


def test_cells_of_any_type():
    cells = [Decimal("1.5"), Decimal("NaN"), np.ma.masked, pd.NA, pd.Period("2001", "Y"), b"7"]
    values = column_of(pd.Series(cells, dtype=object)).numbers("x")
    np.testing.assert_array_equal(values, [1.5, np.nan, np.nan, np.nan, 2001, 7])
    with pytest.raises(md.StudyError, match="'2001-03' is not a number"):
        column_of([pd.Period("2001-03", "M")]).numbers("x")


def test_labels_merge_only_spellings():
    table = column_of(["Río Sur", "rio  sur", "Río Sur", 7, "7.0", "1.1", "1.10", "1 11", "11 1"])
    assert table.labels("x") == [*["Río Sur"] * 3, "7", "7", "1.1", "1.10", "1 11", "11 1"]
    assert "'Río Sur' = 'rio  sur'" in table.notes[0]


def test_a_stored_table_is_read_as_it_stands():
    frame = pd.DataFrame({"site": ["a", "A", "# b", "Total"], "y": [1, 2, -9999, -9996]})
    with verbatim():
        table = opened(frame)
    assert table.labels("site") == frame["site"].tolist()
    assert (table.numbers("y").tolist(), table.notes) == (frame["y"].tolist(), [])


def test_a_named_index_is_read_and_unused_columns_are_named():
    frame = pd.DataFrame({"site": "a", "season": [4, 5], "depth.sd": 1, "crew": "x"})
    table = opened(frame.set_index("season"))
    assert (table.labels("site"), table.years("season").tolist()) == (["a", "a"], [4, 5])
    table.account(["depth_sd"])
    assert table.notes == [
        "In the visits table, columns 'depth.sd' and 'crew' are not used. If 'depth.sd' is meant "
        "as 'depth_sd', rename it."
    ]


def test_merged_cells_are_filled_down_under_a_header_of_two_rows(tmp_path):
    rows = [["site", "Catch"], [None, "y", "z"], ["a", 1, 0], [None, 2, 0], ["b", 3, 0]]
    table = opened(workbook(tmp_path, rows, ["A1:A2", "B1:C1", "A3:A4"]))
    assert (table.labels("site"), table.numbers("y").tolist()) == (["a", "a", "b"], [1, 2, 3])
    assert "A3:A4 are merged" in table.notes[-1]


def test_a_workbook_s_cells_and_sheets(tmp_path):
    rows = [["site", "y"], ["=B1", "1.080"], ["b", 278]]
    path = workbook(tmp_path, rows, others=[("raw tows", "A200001")])
    table = opened({"file": path, "sheet": "Sheet"})
    with pytest.raises(md.StudyError, match="'=B1' has no value"):
        table.labels("site")
    with pytest.raises(md.StudyError, match="could be 1.08 or 1080"):
        table.numbers("y")
    for source in ({"file": path, "sheet": "raw"}, path):
        with pytest.raises(md.StudyError, match="Sheet and raw tows"):
            opened(source, "year")


@pytest.mark.parametrize(
    ("name", "values"),
    [("X", range(1, 36)), ("...1", range(2, 72, 2)), ("index", range(35)), ("Remarks", "checked")],
)
def test_row_numbers_and_remarks_are_not_covariates(smelt, name, values):
    table = smelt.covariates[["year", "TpAJ"]].assign(**{name: values})
    study = md.Study(smelt.stages, smelt.indices, table)
    assert set(study.candidates["covariate"]) == {"TpAJ"}
    assert study.notes == (f"In the covariates table, column '{name}' is not used.",)
    assert study.replace(name="again").notes == study.notes


def test_two_columns_of_one_stage_are_two_surveys_and_their_levels_are_compared():
    trawl = np.array([50.0, 80, 65, 90, 40, 70])
    wide = pd.DataFrame({"year": range(2000, 2006), "trawl": trawl, "beach seine": trawl / 10})
    entries = [{"stage": "adults", "index": name} for name in ("trawl", "beach seine")]
    study = md.Study(["adults"], {"file": wide, "columns": entries})
    assert list(study.surveys) == ["beach seine", "trawl"]
    assert "'trawl' implies 10 times" in study.notes[-1]
    assert '[surveys."beach seine"]' in study.notes[-1]
    for catchability in ("estimate", Decimal("0.1")):
        mended = study.replace(surveys={"beach seine": {"catchability": catchability}})
        assert mended.notes == study.notes[:-1]
    with pytest.raises(md.StudyError, match="two entries, for 'trawl' and 'beach seine'"):
        md.Study(["adults"], {"file": wide, "columns": [e | {"survey": "s"} for e in entries]})


def test_a_zero_index_with_a_cv_blames_the_index():
    table = pd.DataFrame({"year": [2000, 2001, 2002], "index": [5, 0, 7], "cv": 0.1})
    with pytest.raises(md.StudyError, match="row 2, column 'index': a zero index"):
        md.Study(["adults"], table)


def test_covariates_that_end_early_are_gaps(smelt):
    short = smelt.covariates.query("year < 2004")
    absent = smelt.replace(covariates=short)
    empty = smelt.replace(covariates=short.merge(smelt.covariates[["year"]], "right"))
    pd.testing.assert_frame_equal(absent.covariates, empty.covariates)
    assert "no row for 2004–2006" in absent.notes[0]


@pytest.mark.parametrize("covariate", ["TpAJ", "both_PC1"])
def test_a_covariate_that_exists_only_in_the_years_that_are_read(smelt, covariate):
    table = smelt.covariates[["year", "TpAJ", "TpJul"]]
    effect = pd.DataFrame({"name": ["e"], "covariate": covariate, "from_stage": "larvae"})
    sets = {"both": "all"} if covariate != "TpAJ" else None
    plain, lagged = (
        md.Study(
            smelt.stages,
            smelt.indices,
            table.assign(year=table["year"] + offset),
            effect.assign(year_offset=offset),
            components=sets,
        )
        for offset in (0, -40)
    )
    np.testing.assert_allclose(
        *(
            contents_of(s).design.column(contents_of(s).covariates, "e", contents_of(s).years)
            for s in (lagged, plain)
        ),
        atol=1e-12,
    )
    assert any("scaled over 1932–1966" in note for note in md.check(lagged).notes)


def test_components_take_patterns(smelt):
    study = md.Study(smelt.stages, smelt.indices, smelt.covariates, components={"heat": "tp*"})
    assert contents_of(study).components["heat"]["covariates"] == ["TpAJ", "TpJul", "TpJS"]
    with pytest.raises(md.StudyError, match=r"'flow\*' matches none"):
        study.replace(components={"heat": ["flow*"]})
