"""The cells of an .xlsx workbook, a sheet at a time."""

import datetime
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

from maunderderiso.errors import StudyError
from maunderderiso.tables import appearance, limits
from maunderderiso.tables.cells import Cell, UnsavedFormula, clean
from maunderderiso.tables.files import Row

if TYPE_CHECKING:
    from openpyxl.cell import cell

_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_HIDDEN = re.compile(
    rb"<(?:\w+:)?(row|col)\s([^>]*?\b(?:hidden=[\"'](?:1|true)|(?:ht|width)=[\"']0)[\"'][^>]*)"
)
# Programs that write formulas without working them out ask the next reader to do it.
_UNCALCULATED = re.compile(rb"fullCalcOnLoad=[\"'](?:1|true)")
_BY_HAND = re.compile(rb"calcMode=[\"']manual")


class Merge(NamedTuple):
    name: str
    column: int
    first_row: int
    last_row: int


class Sheet(NamedTuple):
    """`rows` have merged cells filled down. Hidden rows count from 1, and columns from 0."""

    rows: list[Row]
    merges: list[Merge]
    hidden_rows: set[int]
    hidden_columns: set[int]
    hidden: bool


class Workbook:
    def __init__(self, data: bytes, place: str) -> None:
        import openpyxl

        self._place = place
        with self._reading():
            self._archive = zipfile.ZipFile(io.BytesIO(data))
            limits.require_at_most(
                sum(member.file_size for member in self._archive.infolist()),
                limits.UNPACKED_WORKBOOK_BYTES,
                "unpacked bytes",
                place,
                "Copy the table into a workbook of its own.",
            )
            self._values, self._formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
                for saved in (True, False)
            )
            self.titles: list[str] = [str(sheet.title) for sheet in self._values.worksheets]
            books = (name for name in self._archive.namelist() if name.endswith("workbook.xml"))
            options = b"".join(map(self._archive.read, books))
        self._uncalculated = bool(_UNCALCULATED.search(options))
        self._stale = self._uncalculated or bool(_BY_HAND.search(options))
        if not self.titles:
            raise StudyError(f"{place} has no sheet of cells. Check that it is the right file.")

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                # These warn of styles and validation rules, which do not touch the values.
                warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
                yield
        except StudyError:
            raise
        except Exception as error:  # openpyxl raises whatever its XML and zip readers do
            raise StudyError(
                f"{self._place} is not a readable .xlsx workbook ({error}). "
                "Save it again, or as CSV."
            ) from error

    def _rows(self, title: str) -> Iterator[Row]:
        sheets = self._values[title], self._formulas[title]
        for sheet in sheets:
            sheet.reset_dimensions()  # the stated size can be wrong
        pairs = zip(*(sheet.iter_rows() for sheet in sheets), strict=True)
        for number, (saved, typed) in enumerate(pairs, 1):
            yield Row(number, list(map(self._content, saved, typed)))

    def _content(self, saved: "cell.Cell", typed: "cell.Cell") -> Cell:
        value, formula = saved.value, typed.data_type == "f"
        # A formula that gave "" is saved as text without a value; it is a gap, not unsaved.
        unsaved = value is None and saved.data_type != "str" and typed.value is not None
        if unsaved or (formula and self._uncalculated and value == 0):
            return UnsavedFormula(getattr(typed.value, "text", typed.value))
        if isinstance(value, datetime.date) and appearance.shows_only_year(saved.number_format):
            return value.year
        content = clean(value)
        if isinstance(content, str | bool):
            return content
        how = appearance.STALE if formula and self._stale else ""
        if saved.has_style and not how:
            how = appearance.disguise(saved.number_format, (content > 0) - (content < 0))
            how = appearance.STRUCK if saved.font.strike else how
        return appearance.Disguised(content, how) if how else content

    def head(self, title: str, count: int) -> list[Row]:
        with self._reading():
            return list(itertools.islice(self._rows(title), count))

    def sheet(self, title: str) -> Sheet:
        from openpyxl.utils import range_boundaries

        place, rows, merges = f"{self._place}, sheet '{title}'", list[Row](), []
        with self._reading():
            for row in self._rows(title):
                for count, limit, what in (
                    (len(row.cells), limits.COLUMNS, "columns"),
                    (row.number, limits.ROWS, "rows"),
                ):
                    limits.require_at_most(count, limit, what, place, f"Delete the unused {what}.")
                rows.append(row)
            # openpyxl lists merged cells only in a mode that would build every cell of a range.
            member = self._values[title]._worksheet_path  # type: ignore[attr-defined]  # noqa: SLF001
            xml = self._archive.read(member)
            for name in _MERGE.findall(xml):
                column, first, _, last = (n or 0 for n in range_boundaries(name.decode()))
                merges.append(Merge(name.decode(), column - 1, first, last))
        for _, column, first, last in merges:
            if 1 <= first <= len(rows) and column < len(rows[first - 1].cells):
                for row in rows[first:last]:
                    row.cells.extend([""] * (column + 1 - len(row.cells)))
                    row.cells[column] = rows[first - 1].cells[column]
        return Sheet(rows, merges, *_hidden(xml), self._values[title].sheet_state != "visible")


def _hidden(xml: bytes) -> tuple[set[int], set[int]]:
    rows, columns = set(), set[int]()
    for tag, attributes in _HIDDEN.findall(xml):
        at = {key: int(n) for key, n in re.findall(rb"\b(r|min|max)=[\"'](\d{1,9})", attributes)}
        if tag == b"row":
            rows.add(at.get(b"r", 0))
        else:
            columns.update(range(at.get(b"min", 1) - 1, min(at.get(b"max", 0), limits.COLUMNS)))
    return rows, columns
