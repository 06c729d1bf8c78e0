"""The cells of an .xlsx workbook, a sheet at a time."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, NamedTuple

from maunderderiso.errors import StudyError
from maunderderiso.tables import limits
from maunderderiso.tables.cells import Cell, Formula, clean
from maunderderiso.tables.files import Row

if TYPE_CHECKING:
    from openpyxl.cell import cell

_MERGE = re.compile(rb"<(?:\w+:)?mergeCell\s[^>]*?ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")


class Merge(NamedTuple):
    name: str
    column: int
    first_row: int
    last_row: int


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
            yield Row(number, list(map(_content, saved, typed)))

    def head(self, title: str, count: int) -> list[Row]:
        with self._reading():
            return list(itertools.islice(self._rows(title), count))

    def sheet(self, title: str) -> tuple[list[Row], list[Merge]]:
        """A sheet's rows, with merged cells filled down, and the ranges that were merged."""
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
            for name in _MERGE.findall(self._archive.read(member)):
                column, first, _, last = (n or 0 for n in range_boundaries(name.decode()))
                merges.append(Merge(name.decode(), column - 1, first, last))
        for _, column, first, last in merges:
            if 1 <= first <= len(rows) and column < len(rows[first - 1].cells):
                for row in rows[first:last]:
                    row.cells.extend([""] * (column + 1 - len(row.cells)))
                    row.cells[column] = rows[first - 1].cells[column]
        return rows, merges


def _content(saved: "cell.Cell", typed: "cell.Cell") -> Cell:
    # A formula that gave "" is saved as text without a value; it is a gap, not unsaved.
    if saved.value is None and saved.data_type != "str" and typed.value is not None:
        return Formula(getattr(typed.value, "text", typed.value))
    return clean(saved.value)
