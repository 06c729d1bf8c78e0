"""A file as people really save it gives the same study as a clean one."""

import codecs
import csv
import re

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.tables import numerals

ROLES = ("indices", "covariates", "candidates")


@pytest.fixture(scope="module")
def clean(smelt):
    """Delta smelt, with an accent and a column name as agencies write them."""
    rename = {"StBass": "STB1+_Dec0Jan1", "TpAJ": "Température"}
    return smelt.replace(
        covariates=smelt.covariates.rename(columns=rename),
        candidates=smelt.candidates.replace({"covariate": rename}),
    )


def text(table, **options):
    return table.to_csv(**{"index": False, "lineterminator": "\n"} | options)


def grouped(table, marks):
    swap = str.maketrans(",.", marks)
    return table.apply(
        lambda c: (
            c.map(lambda v: "" if v != v else f"{v:,}".translate(swap)) if c.dtype == float else c
        )
    )


def r_style(table, sep=","):
    numbered = table.set_axis([str(n + 1) for n in range(len(table))])
    return text(numbered, index=True, sep=sep, quoting=csv.QUOTE_NONNUMERIC, na_rep="NA").replace(
        '"NA"', "NA"
    )


def shouting(table):
    loud = table.apply(
        lambda c: (
            " " + c.str.upper() + " "
            if c.name in ("stage", "from_stage", "timing", "sign", "covariate")
            else c
        )
    )
    return text(loud.rename(columns=lambda n: f" {n.upper()} " if n.islower() else f"{n}\u00a0"))


FORMS = {
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 big-endian": lambda t: codecs.BOM_UTF16_BE + text(t).encode("utf-16-be"),
    "utf-16 unmarked": lambda t: text(t).encode("utf-16-le"),
    "windows code page": lambda t: text(t, lineterminator="\r\n").encode("cp1252"),
    "old mac line ends": lambda t: text(t, lineterminator="\r"),
    "tabs": lambda t: text(t, sep="\t"),
    "semicolons": lambda t: text(t, sep=";"),
    "decimal commas": lambda t: text(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: text(t, decimal=","),
    "sep line": lambda t: "sep=;\n" + text(t, sep=";"),
    "thousands commas": lambda t: text(grouped(t, ",.")),
    "thousands points": lambda t: text(grouped(t, ".,"), sep=";"),
    "thousands spaces": lambda t: text(grouped(t, "\u202f,"), sep=";"),
    "case and spaces": shouting,
    "write.csv": r_style,
    "write.table": lambda t: r_style(t, " ").removeprefix('"" '),
    "title rows": lambda t: "Delta smelt, by year,,\nExported 2024\n\n" + text(t),
    "empty rows": lambda t: text(t).replace("\n", "\n\n,,,\n", 3) + "\n \n",
    "trailing commas": lambda t: text(t, lineterminator=",,\n"),
    "comments": lambda t: "# year, covariate\n" + text(t) + "# the end\n",
    "any row order": lambda t: text(t if "name" in t else t.sample(frac=1, random_state=1)),
    "any column order": lambda t: text(t.iloc[:, ::-1]),
}


def assert_same(study, clean):
    for role in ROLES:
        pd.testing.assert_frame_equal(
            getattr(study, role), getattr(clean, role), check_exact=True, check_like=True
        )


@pytest.mark.parametrize("form", FORMS)
def test_text_files(clean, tmp_path, form):
    for role in ROLES:
        content = FORMS[form](getattr(clean, role))
        (tmp_path / role).write_bytes(content if isinstance(content, bytes) else content.encode())
    study = md.Study(clean.stages, *(tmp_path / role for role in ROLES))
    assert_same(study, clean)
    assert any("Windows-1252" in note for note in study.notes) == (form == "windows code page")


def test_one_workbook_with_title_rows_and_margins(clean, tmp_path):
    path = tmp_path / "all.xlsx"
    with pd.ExcelWriter(path) as book:
        for role in ROLES:
            getattr(clean, role).to_excel(
                book, sheet_name=role.title(), index=False, startrow=2, startcol=1
            )
            book.sheets[role.title()]["A1"] = "A title"
    assert_same(md.Study(clean.stages, path, path, path), clean)


def test_a_workbook_that_is_ambiguous_or_unsaved_says_so(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "a.xlsx"
    for sheet in (book.active, book.create_sheet("Old")):
        for row in (["year", "index", "se"], [2000, 5, 1], [2001, "=B2*2", 1]):
            sheet.append(row)
    book.save(path)
    with pytest.raises(md.StudyError, match="Sheet, Old could each be"):
        md.Study(["adults"], path)
    with pytest.raises(md.StudyError, match="sheet 'Old', row 3, column 'index'.*formula's value"):
        md.Study(["adults"], {"file": path, "sheet": "old"})


def test_a_stated_encoding(clean, tmp_path):
    (tmp_path / "c.csv").write_bytes(
        text(clean.covariates.rename(columns={"SpDys": "Нерест"})).encode("cp1251", "replace")
    )
    study = md.Study(
        clean.stages, clean.indices, {"file": tmp_path / "c.csv", "encoding": "cp1251"}
    )
    assert "Нерест" in study.covariates


def test_data_frames_with_year_as_the_index_and_nullable_types(clean):
    frames = (
        clean.indices.convert_dtypes(),
        clean.covariates.set_index("year").convert_dtypes(),
        clean.candidates,
    )
    assert_same(md.Study(clean.stages, *frames), clean)


def test_a_wide_table_with_cv_that_also_holds_the_covariates(clean):
    long = clean.indices.assign(cv=lambda t: t["se"] / t["index"])
    wide = long.pivot(index="year", columns="survey", values=["index", "cv"])
    wide.columns = [" ".join(pair) for pair in wide.columns]
    wide = wide.reset_index().merge(clean.covariates).rename(columns={"year": "Cohort"})
    surveys = zip(clean.stages, ("20mm", "STN", "FMWT"), strict=True)
    columns = [
        {"stage": stage, "survey": s, "index": f"index {s}", "cv": f"cv {s}"}
        for stage, s in surveys
    ]
    source = {"file": wide, "year": "cohort"}
    study = md.Study(clean.stages, source | {"columns": columns}, source)
    pd.testing.assert_frame_equal(study.indices, clean.indices)
    pd.testing.assert_frame_equal(study.covariates, clean.covariates)
    assert len(study.candidates) == 14 * 3
    columns[1]["years"] = [1972, 2000]
    with pytest.raises(md.StudyError, match="no entry covers column 'index STN' in 2001–2006"):
        md.Study(clean.stages, source | {"columns": columns})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            b"year;index;se\n2000;1.234;100\n2001;900;80\n",
            "row 2, column 'index': '1.234' could be 1.234 or 1234",
        ),
        (b'year,index,se\n2000,"1,234",100\n2001,900,80\n', "'1,234' could be"),
        (
            b"year;index;se\n2000;12,5;1,5\n2001;9.5;1\n",
            "row 3, column 'index': '9.5' does not use",
        ),
        (b"year,index,se\n2000,1,234,100\n2001,1,900,80\n", "row 2: 4 cells under 3 column names"),
        (b"year,index,se\n2000,1234,100\n2001,9", "row 3: 2 cells under 3"),
        (b'year,index,se\n2000,"12,1\n2001,9,1\n', "row 2"),
        (b"year,index,Index\n2000,1,2\n", "2 columns are called 'index'"),
        (b"yeer,index,se\n2000,1,2\n", "Did you mean 'yeer'"),
        (b"year\tindex\tse\n2000\t1.234\t100\n2001\t987\t80\n", "could be 1.234 or 1234"),
        (b"", "is empty"),
        (b"year,index,se\n", "never observed"),
        (b"\x89PNG\r\n\x1a\n\0\0\x81", "is not text"),
        (b"PK\x03\x04 cut short", "not a readable .xlsx"),
        (b"\xd0\xcf\x11\xe0", "Save it as .xlsx"),
    ],
)
def test_an_ambiguous_or_broken_file_names_the_cause(tmp_path, content, message):
    (tmp_path / "counts.csv").write_bytes(content)
    with pytest.raises(md.StudyError, match=f"counts.csv.*{re.escape(message)}"):
        md.Study(["adults"], tmp_path / "counts.csv")


def test_a_stated_decimal_mark_settles_it(tmp_path):
    (tmp_path / "a.csv").write_text("year;index;se\n2000;1.234;100\n2001;900;80\n")
    read = [
        md.Study(["adults"], {"file": tmp_path / "a.csv", "decimal": mark}).indices["index"][0]
        for mark in ".,"
    ]
    assert read == [1.234, 1234]


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_number_survives_any_convention(value, marks):
    written = f"{value:,}".translate(str.maketrans(",.", marks))
    assert numerals.parse(written, marks[1]) == value
    assert numerals.implied_decimal(written) in (marks[1], None)


@given(st.binary(max_size=12), st.integers(0, 40))
def test_damage_to_a_file_never_gives_a_traceback(tmp_path_factory, noise, at):
    content, path = (
        b"year,index,se\n2000,10,1\n2001,12,1\n2002,9,1\n",
        tmp_path_factory.mktemp("f") / "a.csv",
    )
    path.write_bytes(content[:at] + noise + content[at:])
    try:
        outcome = md.Study(["adults"], path).indices["index"].notna().all()
    except md.StudyError as error:
        outcome = "a.csv" in str(error)
    assert outcome
