"""From a file's name, a data frame or a record of options to a `Table`."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.tables import cells, files, headers, settings, totals
from maunderderiso.tables.cells import Cell
from maunderderiso.tables.settings import Settings
from maunderderiso.tables.table import Table

SOURCE_KEYS = ("file", "sheet", "encoding", "decimal", "missing")
_VERBATIM: ContextVar[bool] = ContextVar("verbatim", default=False)


@contextmanager
def verbatim() -> Iterator[None]:
    """Read tables that were checked when they were first read: no guard refuses or alters them."""
    token = _VERBATIM.set(True)
    try:
        yield
    finally:
        _VERBATIM.reset(token)


class Checked(NamedTuple):
    """The source of one table that is to be read as under `verbatim`."""

    frame: pd.DataFrame


def parts(table: Table, column: str) -> dict[str, tuple[Table, list[int]]]:
    """For each label in a column: a table of its rows without that column, and their positions."""
    at, positions = table.header.index(column), dict[str, list[int]]()
    for row, label in enumerate(table.labels(column)):
        if not label:
            raise table.error(row, column, "the cell is empty. Give every row its population.")
        positions.setdefault(label, []).append(row)

    def part(rows: list[int]) -> Table:
        kept = (table.rows[row] for row in rows)
        cut = [row._replace(cells=[*row.cells[:at], *row.cells[at + 1 :]]) for row in kept]
        return replace(
            table, header=[name for name in table.header if name != column], rows=cut, used=set()
        )

    return {label: (part(rows), rows) for label, rows in positions.items()}


def listed_sources(given: object) -> list[object]:
    """Of a key that takes one table or a list of them."""
    several = isinstance(given, list | tuple) and not isinstance(given, Checked)
    return [] if given is None else list(given) if several else [given]  # type: ignore[call-overload]


def source_options(source: object, extra_keys: Sequence[str], place: str) -> Settings:
    """A table's source in its long form: a `file` with the options for reading it."""
    if isinstance(source, str | os.PathLike | pd.DataFrame | Checked | Table):
        return {"file": source}
    if isinstance(source, pd.Series):
        return {"file": source.to_frame()}
    if isinstance(source, np.ndarray | list | tuple):
        raise StudyError(
            f"{place}: give a data frame with named columns, or a file's name, not "
            f"{type(source).__name__}."
        )
    options = settings.keyed(source, (*SOURCE_KEYS, *extra_keys), place)
    if not isinstance(options.get("file"), str | os.PathLike | pd.DataFrame | Table):
        raise StudyError(f"{place}: give 'file', the name of a CSV, TSV or xlsx file.")
    return options


def read_table(options: Settings, role: str, key: str, notes: list[str]) -> Table:
    """Read the table whose header row holds the column `key`."""
    source, checked = options["file"], _VERBATIM.get()
    if isinstance(source, Table):
        return source
    if isinstance(source, Checked):
        source, checked = source.frame, True
    if isinstance(source, pd.DataFrame):
        title = f"the {role} table"
        grid = headers.from_frame(source, title, checked=checked, named_rows=role != "candidates")
    else:
        place, title, data = str(source), Path(source).name, files.read_bytes(Path(source))
        if files.is_workbook(data, place):
            grid = headers.from_workbook(data, place, options.get("sheet"), role, key)
            title += grid.place.removeprefix(place)
        else:
            encoding = options.get("encoding") and settings.text(options["encoding"], place)
            text = files.decode(data, title, encoding, notes)
            grid = headers.from_text(text, place, key, ragged=role == "candidates")
    decimal = options.get("decimal")
    if decimal is not None and not (isinstance(decimal, str) and decimal in (".", ",")):
        raise StudyError(f'{grid.place}: decimal must be "." or ",".')
    table = Table(
        grid.place,
        grid.header,
        grid.rows,
        grid.delimiter,
        decimal,
        _declared_gaps(options.get("missing"), grid.place),
        title=title,
        notes=notes,
        checked=checked,
        index_levels=grid.index_levels,
    )
    table.require(key)
    for remark in grid.remarks:
        table.note(remark)
    # Candidates hold no measurements to add up, and "mean" is one of their scalings.
    if not checked and role != "candidates":
        _check_totals(table, may_be_a_series=role == "indices")
    return table


def _declared_gaps(given: object, place: str) -> tuple[Cell, ...]:
    if isinstance(given, np.ndarray):
        given = given.ravel()
    listed = [given]
    if isinstance(given, Iterable) and not isinstance(given, str | bytes):
        listed = list(given)
    if isinstance(given, dict) or any(isinstance(code, list | tuple | dict) for code in listed):
        raise StudyError(f'{place}, missing: list the codes for a gap, as [-999, "ND"].')
    return tuple(map(cells.clean, listed))


def _check_totals(table: Table, *, may_be_a_series: bool) -> None:
    """A stage or a survey may truly be called "total"; a site that is the sum of others is not."""
    for found in totals.summaries(list(zip(*(row.cells for row in table.rows), strict=True))):
        column, word = table.header[found.column], table.rows[found.rows[0]].cells[found.column]
        words = {table.rows[row].cells[found.column] for row in found.rows}
        series = may_be_a_series and len(found.rows) >= 3 * len(words)
        if found.adds_up and found.plain and not series:
            message = f"'{word}' looks like a summary of other rows. Delete the rows of totals."
            raise table.error(found.rows[0], column, message)
        if found.adds_up or not series:
            table.note(
                f"'{word}' in column '{column}' may mark a summary of other rows, but is read as "
                f"data ({table.row_list(found.rows)}). If it is a summary, delete it."
            )
