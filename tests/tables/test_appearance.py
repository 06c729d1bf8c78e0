"""Workbook cells whose stored value is not what a person sees, and names that XML cannot hold."""

import datetime
import io
import re
import zipfile
from xml.etree import ElementTree

import openpyxl
import pytest
from openpyxl.styles import Font

import maunderderiso as md
from maunderderiso.reporting import canvas
from maunderderiso.tables import columns


@pytest.fixture
def sheet():
    sheet = openpyxl.Workbook().active
    for row in [("year", "x", "z"), (2001, 0.25, 1), (2002, -24790, 2), (2003, 0, 3)]:
        sheet.append(row)
    return sheet


def opened(sheet, folder, *edits):
    plain = io.BytesIO()
    sheet.parent.save(plain)
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(folder / "t.xlsx", "w") as new:
        for name in old.namelist():
            xml = old.read(name).decode()
            for pattern, replacement in edits:
                xml = re.sub(pattern, replacement, xml)
            new.writestr(name, xml)
    return columns.open_table(folder / "t.xlsx", "flows", ["year"], [])


@pytest.mark.parametrize(
    ("number_format", "words"),
    [
        ("0.0%", "(rows 2–3) is shown as percentages"),
        ('#,##0,"k"', "(rows 2–3) is shown divided by 1,000,"),
        ("0.0,,", "divided by 1,000,000,"),
        ("0.00;0.00", "(row 3) is shown with no minus sign"),
        ("0.00;-0.00;;@", "(row 4) shows no number"),
        (r'_(* #,##0_);_(* \(#,##0\);_(* "-"??_);_(@_)', "(row 4) shows no number"),
        ("#,##0.00", ""),
        ('0.0"%"', ""),
        (r"0.0\%", ""),
        ("0.00E+00", ""),
        ("#,##0;[Red]#,##0", ""),
        ('0 "a;b"', ""),
        ("General", ""),
    ],
)
def test_a_format_that_misleads_is_noted(sheet, tmp_path, number_format, words):
    for cell in sheet["B"]:
        cell.number_format = number_format
    table = opened(sheet, tmp_path)
    assert table.numbers("x").tolist() == [0.25, -24790, 0]
    assert [words in note for note in table.notes] == [True] * bool(words)


def test_what_is_hidden_or_struck_out_is_read_and_named(sheet, tmp_path):
    sheet.row_dimensions[3].hidden = sheet.column_dimensions["C"].hidden = True
    sheet["C4"].font = Font(strike=True)
    table = opened(sheet, tmp_path)
    assert table.numbers("z").tolist() == [1, 2, 3]
    assert "filtered out, in row 3 and column 'z'," in table.notes[0]
    assert "'z' (row 4) is struck through" in table.notes[1]


def test_a_date_is_a_number_only_if_it_shows_just_its_year(sheet, tmp_path):
    sheet["A2"] = sheet["B2"] = datetime.date(1999, 2, 1)
    sheet["A2"].number_format = "yyyy"
    table = opened(sheet, tmp_path)
    assert table.years("year").tolist() == [1999, 2002, 2003]
    with pytest.raises(md.StudyError, match="row 2, column 'x'.*made a date of a number"):
        table.numbers("x")


def test_a_formula_s_zero_is_a_value_only_once_it_was_calculated(sheet, tmp_path):
    sheet["B2"] = "=C3-2"
    zero, five = (("</f><v ?/>|</f><v></v>", f"</f><v>{n}</v>") for n in (0, 5))
    with pytest.raises(md.StudyError, match="row 2, column 'x': '=C3-2' has no value"):
        opened(sheet, tmp_path, zero).numbers("x")
    calculated = opened(sheet, tmp_path, zero, ('fullCalcOnLoad="1"', ""))
    assert (calculated.numbers("x")[0], calculated.notes) == (0, [])
    by_hand = opened(sheet, tmp_path, five, ('fullCalcOnLoad="1"', 'calcMode="manual"'))
    assert by_hand.numbers("x")[0] == 5
    assert "may be out of date" in by_hand.notes[0]


def test_no_control_character_reaches_a_figure():
    @canvas.styled
    def plot(image):
        figure, (axes,) = canvas.panels(1, 1, 1.0)
        axes.plot([0, 1], label="in\x01legend")
        axes.set_title("in\x0btitle")
        axes.set_yticks([0], ["in\x1ftick"])
        axes.bar(["in\x02category"], [1])
        canvas.legend(figure, axes)
        figure.savefig(image, format="svg")

    plot(image := io.BytesIO())
    texts = set(ElementTree.fromstring(image.getvalue()).itertext())
    assert {"in legend", "in title", "in tick", "in category"} <= texts
