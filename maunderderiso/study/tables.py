"""One table from a file or a data frame, whose every cell knows where it came from."""

import itertools
import math
import os
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso import settings
from maunderderiso.errors import StudyError, find_name, fold, match_name, suggestion
from maunderderiso.study import files, limits, numerals
from maunderderiso.study.files import Row

SOURCE_KEYS = ("file", "sheet", "encoding", "decimal", "missing")
_HEADER_SEARCH_ROWS = 100


@dataclass
class Table:
    place: str
    header: list[str]
    rows: list[Row]
    delimiter: str = ""
    decimal: str | None = None
    missing: tuple[float | str, ...] = field(default=())
    # The table's own names for the columns that we ask for.
    aliases: dict[str, str] = field(default_factory=dict)

    def find(self, name: str) -> str | None:
        return self.aliases.get(name) or find_name(name, self.header)

    def require(self, name: str) -> str:
        found = self.find(name)
        if found is None:
            raise StudyError(f"{self.place}: no column '{name}'. {suggestion(name, self.header)}")
        return found

    def where(self, row: int, column: str) -> str:
        return f"{self.place}, row {self.rows[row].number}, column '{column}'"

    def error(self, row: int, column: str, message: str) -> StudyError:
        return StudyError(f"{self.where(row, column)}: {message}")

    def _cells(self, column: str) -> list[Any]:
        position = self.header.index(column)
        return [row.cells[position] for row in self.rows]

    def texts(self, column: str) -> list[str]:
        """A column of names, with "" for a gap."""
        words = (_as_text(cell) for cell in self._cells(column))
        return ["" if word == "NA" else word for word in words]

    def numbers(self, column: str) -> np.ndarray:
        """A column of numbers, with NaN for a gap."""
        cells = self._cells(column)
        return np.array([self._number(cell, row, column) for row, cell in enumerate(cells)])

    def years(self, column: str) -> np.ndarray:
        years = self.numbers(column)
        for row in np.flatnonzero(~(years == np.round(years)) | (np.abs(years) > 1e6))[:1]:
            found = "is empty" if np.isnan(years[row]) else f"{years[row]:g} is not a whole year"
            raise self.error(row, column, f"the year {found}. Enter it, or delete the row.")
        return years.astype(int)

    def _number(self, cell: Any, row: int, column: str) -> float:
        value: float | None = None
        if isinstance(cell, (float, int, Real)):
            value = float(cell)
        elif isinstance(cell, str):
            if cell.casefold() in numerals.GAPS or cell in self.missing:
                return math.nan
            value = self._parse(cell, row, column)
        if value is None or math.isinf(value):
            remedy = "Enter a number, or leave the cell empty if there is none."
            if str(cell).startswith("="):
                remedy = "Open the workbook and save it, so that the formula's value is stored."
            raise self.error(row, column, f"'{str(cell)[:60]}' is not a number. {remedy}")
        return math.nan if value in self.missing else value

    def _parse(self, text: str, row: int, column: str) -> float | None:
        decimal = self.decimal or self._implied_decimal
        value = numerals.parse(text, decimal or ".")
        other = numerals.parse(text, numerals.OTHER_MARK[decimal or "."])
        if value is None and other is not None:
            raise self.error(
                row,
                column,
                f"'{text}' does not use this table's decimal mark, '{decimal}'. "
                "Write every number the same way.",
            )
        # A lone point is a decimal point, except where something hints at a comma locale.
        doubtful = not self.decimal and (
            (decimal is None and ("," in text or self._comma_locale(column))) or self._mixed_marks
        )
        if doubtful and None not in (value, other) and value != other:
            raise self.error(
                row,
                column,
                f"'{text}' could be {value:g} or {other:g}. Remove thousands separators, or set "
                'decimal = "." or decimal = "," for this table in the study file.',
            )
        return value

    def _comma_locale(self, column: str) -> bool:
        """Semicolons between cells, or whole numbers such as 987 beside others such as 1.234."""
        if self.delimiter in (",", ";"):
            return self.delimiter == ";"
        return any(
            isinstance(cell, str) and cell.isdigit() and int(cell) >= 10
            for cell in self._cells(column)
        )

    @cached_property
    def _marks(self) -> Counter[str | None]:
        texts = (cell for row in self.rows for cell in row.cells if isinstance(cell, str))
        return Counter(filter(None, map(numerals.implied_decimal, texts)))

    @property
    def _implied_decimal(self) -> str | None:
        return max(self._marks, key=self._marks.__getitem__, default=None)

    @property
    def _mixed_marks(self) -> bool:
        return len(self._marks) > 1


def _as_text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def _clean(cell: Any) -> Any:
    if type(cell) in (
        int,
        float,
    ):  # the usual cell, and far quicker to spot than a Real
        return cell if cell == cell else ""
    if isinstance(cell, str):
        return unicodedata.normalize("NFC", cell).replace("\u200b", "").strip()
    if cell is None or cell is pd.NA or cell is pd.NaT or (isinstance(cell, Real) and cell != cell):
        return ""
    return bool(cell) if isinstance(cell, np.bool_) else cell


def source_options(source: Any, extra_keys: Sequence[str], place: str) -> dict[str, Any]:
    """A table's source in its long form: a `file` with the options for reading it."""
    if isinstance(source, str | os.PathLike | pd.DataFrame):
        return {"file": source}
    options = settings.keyed(source, (*SOURCE_KEYS, *extra_keys), place)
    if not isinstance(options.get("file"), str | os.PathLike | pd.DataFrame):
        raise StudyError(f"{place}: give 'file', the name of a CSV, TSV or xlsx file.")
    return options


def read_table(options: dict[str, Any], role: str, key: str, notes: list[str]) -> Table:
    """Read the table whose header row holds the column `key`."""
    source = options["file"]
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, f"the {role} table", key)
    else:
        place, data = str(source), files.read_bytes(Path(source))
        if files.is_workbook(data, place):
            table = _from_workbook(data, place, options.get("sheet"), role, key)
        else:
            encoding = options.get("encoding") and settings.text(options["encoding"], place)
            text = files.decode(data, Path(source).name, encoding, notes)
            table = _from_text(text, place, key, ragged=role == "candidates")
    if options.get("decimal") not in (None, ".", ","):
        raise StudyError(f'{table.place}: decimal must be "." or ",".')
    table.decimal = options.get("decimal")
    missing = options.get("missing", ())
    table.missing = tuple(missing) if isinstance(missing, list | tuple) else (missing,)
    return table


def _from_frame(frame: pd.DataFrame, place: str, key: str) -> Table:
    _check_size(len(frame), frame.shape[1], place)
    if find_name(key, map(str, frame.columns)) is None:
        frame = frame.reset_index() if any(frame.index.names) else frame
    header = list(frame.columns)
    cells = map(np.ndarray.tolist, frame.to_numpy(dtype=object))
    table = _assemble(place, header, (Row(n, row) for n, row in enumerate(cells, 1)), ragged=True)
    table.require(key)
    return table


def _header_position(rows: Iterable[Row], key: str) -> int | None:
    for position, row in enumerate(itertools.islice(rows, _HEADER_SEARCH_ROWS)):
        words = [fold(_clean(cell)) for cell in row.cells if _clean(cell) != ""]
        if len(words) > 1 and fold(key) in words and not words[0].startswith("#"):
            return position
    return None


def _no_header(place: str, key: str, rows: Iterable[Row]) -> StudyError:
    widest = max((row.cells for row in rows), key=lambda c: len(list(filter(None, c))), default=[])
    names = [str(_clean(cell))[:40] for cell in widest if _clean(cell) != ""]
    if not names:
        return StudyError(f"{place} is empty. It needs a header row with a column '{key}'.")
    return StudyError(
        f"{place}: found no header row with a column '{key}' and at least one other. "
        f"{suggestion(key, names)} Rename the column, or map it in the study file."
    )


def _from_text(text: str, place: str, key: str, *, ragged: bool) -> Table:
    _check_size(max(text.count("\n"), text.count("\r")), 0, place)
    for delimiter in files.DELIMITERS:
        position = _header_position(files.delimited_rows(text, delimiter, place), key)
        if position is not None:
            header, *rows = list(files.delimited_rows(text, delimiter, place))[position:]
            names = [""] * _has_row_names(header, rows, text) + header.cells
            table = _assemble(place, names, rows, ragged=ragged)
            table.delimiter = delimiter
            return table
    heads = (itertools.islice(files.delimited_rows(text, d, place), 20) for d in ",;\t")
    raise _no_header(place, key, itertools.chain(*heads))


def _has_row_names(header: Row, rows: list[Row], text: str) -> bool:
    """R's write.table starts each row with a name, for which the header has no cell."""
    rows = [row for row in rows if any(row.cells)]
    if not rows or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    numbered = all(row.cells[0] == str(n) for n, row in enumerate(rows, 1))
    quoted = f'\n"{rows[0].cells[0]}"' in text and any(row.cells[-1] for row in rows)
    return numbered or quoted


def _from_workbook(data: bytes, place: str, sheet: Any, role: str, key: str) -> Table:
    sheets = files.workbook_sheets(data, place)
    title = find_name(role, sheets) if sheet is None else match_name(sheet, sheets, "sheet", place)
    if title is None:
        holding = [name for name, rows in sheets.items() if _header_position(rows, key) is not None]
        if len(holding) > 1:
            raise StudyError(
                f"{place}: the sheets {', '.join(holding)} could each be the {role} table. "
                f'Name one in the study file: {role} = {{ file = ..., sheet = "{holding[0]}" }}.'
            )
        title = holding[0] if holding else next(iter(sheets), "")
    place, rows = f"{place}, sheet '{title}'", sheets.get(title, [])
    position = _header_position(rows, key)
    if position is None:
        raise _no_header(place, key, rows[:20])
    return _assemble(place, rows[position].cells, rows[position + 1 :], ragged=True)


def _check_size(rows: int, columns: int, place: str) -> None:
    limits.require_at_most(rows, limits.ROWS, "rows", place, "Summarise or split the data.")
    limits.require_at_most(columns, limits.COLUMNS, "columns", place, "Delete the unused ones.")


def _assemble(place: str, header: Sequence[Any], rows: Iterable[Row], *, ragged: bool) -> Table:
    """Drop empty rows, comments and unnamed margins, and refuse whatever else does not line up."""
    _check_size(0, len(header), place)
    names = [_as_text(_clean(name)) for name in header]
    named = [position for position, name in enumerate(names) if name]
    # pandas calls R's column of row names "Unnamed: 0".
    named = [position for position in named if names[position] != "Unnamed: 0"]
    for name, count in Counter(fold(names[position]) for position in named).items():
        if count > 1:
            raise StudyError(f"{place}: {count} columns are called '{name}'. Rename all but one.")
    width = named[-1] + 1 if named else 0
    kept = []
    for number, raw in rows:
        cells = [_clean(cell) for cell in raw]
        filled = [position for position, cell in enumerate(cells) if cell != ""]
        if not filled or (str(cells[0]).startswith("#") and cells[0][1:2] in " #"):
            continue
        if filled[-1] >= width or (len(cells) < width and not ragged):
            raise StudyError(
                f"{place}, row {number}: {max(filled[-1] + 1, min(len(cells), width))} cells under "
                f"{width} column names. Give every row one cell for each name, put quotes round "
                "numbers that hold commas, and start a row of notes with '# '."
            )
        for position in filled:
            if position and not names[position]:
                raise StudyError(
                    f"{place}, row {number}: column {position + 1} holds '{cells[position]}' "
                    "but has no name. Name the column, or delete it."
                )
        cells += [""] * (width - len(cells))
        kept.append(Row(number, [cells[position] for position in named]))
    return Table(place, [names[position] for position in named], kept)
