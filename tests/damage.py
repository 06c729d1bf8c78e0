"""Damage a clean table as people and their programs do, and check what a reader makes of it.

    @given(st.data())
    def test_my_reader(tmp_path_factory, data):
        damaged = data.draw(damage.tables(CLEAN))
        damage.check(read, CLEAN, damaged, tmp_path_factory.mktemp("damage"))

`read(source)` takes a frame or a path, and returns what it read and its notes.
"""

import csv
import io
import itertools
from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
from hypothesis import strategies as st

import maunderderiso as md

FORMS = ("frame", "csv", "xlsx")


@dataclass
class Damaged:
    kind: str
    form: str
    column: str = ""
    row: int = 0
    header: list = field(default_factory=list, repr=False)
    rows: list = field(default_factory=list, repr=False)
    merges: list = field(default_factory=list, repr=False)
    index: str | None = None

    @property
    def at(self):
        return self.header.index(self.column)

    def put(self, value):
        self.rows[self.row][self.at] = value

    def source(self, folder):
        if self.form == "frame":
            frame = pd.DataFrame(self.rows, columns=self.header)
            return frame.set_index(self.index) if self.index else frame
        path = folder / f"table.{self.form}"
        if self.form == "csv":
            text = io.StringIO()
            csv.writer(text).writerows([self.header, *self.rows])
            path.write_text(text.getvalue().replace("<quote>", '"'), "utf-8", newline="")
            return path
        book = openpyxl.Workbook()
        for row in [self.header, *self.rows]:
            book.active.append(row)
        for first, last in self.merges:
            book.active.merge_cells(None, first + 2, self.at + 1, last + 2, self.at + 1)
        book.save(path)
        return path


def _is_number(cell):
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _stray_quote(table, draw):
    table.header.append("remarks")
    marks = draw(st.sampled_from([["<quote>new net"], ["<quote>"] * 2, ["<quote>"] * 3]))
    for number, row in enumerate(table.rows, -table.row):
        row.append(marks[number] if 0 <= number < len(marks) else None)


def _hash_row(table, draw):
    table.rows[table.row][0] = f"# {table.rows[table.row][0]}"


def _total(table, draw):
    """Numbers are summed, except that a subtotal may keep the first column as its key."""
    parts = table.rows[: table.row + 1] if draw(st.booleans()) else table.rows
    total = [
        sum(filter(_is_number, cells)) if any(map(_is_number, cells)) else cells[-1]
        for cells in zip(*parts, strict=True)
    ]
    for position in range(draw(st.integers(0, min(2, len(total))))):
        total[position] = parts[-1][position]
    total[table.at] = draw(st.sampled_from(["Total", "TOTAL:", "Subtotal", "2004 Total", "Mean"]))
    table.rows.insert(len(parts), total)


def _merged(table, draw):
    start = 0
    for _, run in itertools.groupby(row[table.at] for row in table.rows):
        length = len(list(run))
        table.merges += [(start, start + length - 1)] * (length > 1)
        start += length


def _one_of(*values):
    return lambda table, draw: table.put(draw(st.sampled_from(values)))


def _percentage(table, draw):
    table.put(f"{100 * table.rows[table.row][table.at]:g}%")


def _separator(table, draw):
    """Thousands are marked with a comma or a space, or the decimal point becomes a comma."""
    marks = str.maketrans(",.", draw(st.sampled_from([",.", " ,", "'."])))
    table.put(f"{table.rows[table.row][table.at]:,}".translate(marks))


def _respelt(table, draw):
    text = str(table.rows[table.row][table.at])
    accented = text.translate(str.maketrans("aeo", "áéö"))
    spellings = [text.swapcase(), f" {text}\u00a0", accented, text.replace(" ", "  ")]
    table.put(draw(st.sampled_from(spellings)))


def _as_float_text(table, draw):
    table.put(repr(float(table.rows[table.row][table.at])))


def _decimals(table, draw):
    for row in table.rows:
        row[table.at] = None if row[table.at] is None else Decimal(str(row[table.at]))


def _row_numbers(table, draw):
    table.header.insert(0, draw(st.sampled_from(["", "X", "...1", "Unnamed: 0", "#", "row"])))
    for number, row in enumerate(table.rows, draw(st.integers(0, 1))):
        row.insert(0, number)


def _near_miss(table, draw):
    name = table.column
    names = [f"{name}s", f"{name}.1", name.replace("_", "."), name.upper()]
    table.header[table.at] = draw(st.sampled_from(names))


def _in_the_index(table, draw):
    table.index = table.column


def _repeated_header(table, draw):
    table.rows.insert(table.row + 1, list(table.header))


# Each kind's damage, the forms that can hold it, and whether it wants a number, text, or either.
KINDS = {
    "stray quote": (_stray_quote, ["csv"], None),
    "hash row": (_hash_row, FORMS, None),
    "total": (_total, FORMS, None),
    "repeated header": (_repeated_header, FORMS, None),
    "merged cells": (_merged, ["xlsx"], None),
    "formula": (_one_of("=A1&A2", "=SUM(B2:B3)"), ["xlsx"], None),
    "spreadsheet error": (_one_of("#REF!", "#DIV/0!", '"'), FORMS, None),
    "gap mark": (_one_of("-", "?", "n.d.", "missing"), FORMS, None),
    "gap code": (_one_of(-9999, -9999.9, -32768, 9.96921e36, -3.4028235e38), FORMS, "number"),
    "percentage": (_percentage, FORMS, "number"),
    "separator": (_separator, FORMS, "number"),
    "respelt": (_respelt, FORMS, "text"),
    "7.0": (_as_float_text, FORMS, "number"),
    "decimals": (_decimals, ["frame"], "number"),
    "row numbers": (_row_numbers, FORMS, None),
    "near miss": (_near_miss, FORMS, None),
    "in the index": (_in_the_index, ["frame"], None),
}


def undamaged(clean, form):
    rows = clean.astype(object).where(clean.notna(), None).to_numpy().tolist()
    rows = [[c.item() if isinstance(c, np.generic) else c for c in row] for row in rows]
    return Damaged("none", form, header=list(clean.columns), rows=rows)


@st.composite
def tables(draw, clean, kinds=tuple(KINDS), forms=FORMS):
    """`clean` with one kind of damage, to be given as a frame, a CSV file or a workbook."""
    kind = draw(st.sampled_from([kind for kind in kinds if set(KINDS[kind][1]) & set(forms)]))
    harm, possible, wants = KINDS[kind]
    table = undamaged(clean, draw(st.sampled_from([form for form in forms if form in possible])))
    places = [
        (number, name)
        for number, row in enumerate(table.rows)
        for name, cell in zip(table.header, row, strict=True)
        if cell not in (None, "") and wants in (None, "number" if _is_number(cell) else "text")
    ]
    if places:
        table.kind, (table.row, table.column) = kind, draw(st.sampled_from(places))
        harm(table, draw)
    return table


def same(one, other):
    if isinstance(one, pd.DataFrame | pd.Series):
        return one.equals(other)
    if isinstance(one, list | tuple):
        return len(one) == len(other) and all(map(same, one, other))
    if isinstance(one, np.ndarray):
        return np.array_equal(one, other, equal_nan=one.dtype.kind == "f")
    return one == other


def check(read, clean, damaged, folder):
    """The reader must give the clean result, a new note, or a StudyError. Returns which."""
    expected, old_notes = read(undamaged(clean, damaged.form).source(folder))
    try:
        found, notes = read(damaged.source(folder))
    except md.StudyError:
        return "refused"
    if same(found, expected):
        return "clean"
    assert set(notes) - set(old_notes), f"{damaged} changed the result, with no note"
    return "noted"
