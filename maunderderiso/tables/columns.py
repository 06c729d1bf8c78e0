"""Checked columns of a table, for the models that read long tables of their own."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from maunderderiso.errors import StudyError, find_name, listing, suggestion
from maunderderiso.tables import settings
from maunderderiso.tables.cells import label_key
from maunderderiso.tables.precision import check_cv
from maunderderiso.tables.sources import read_table, source_options
from maunderderiso.tables.table import Table


def open_table(source: object, role: str, known: Sequence[str], notes: list[str]) -> Table:
    """Read a table whose header holds `known[0]`. Its source may map `known` to its own names."""
    options = source_options(source, ("columns",), role)
    mapped = settings.keyed(options.get("columns"), known, f"{role}, columns", "column")
    own = {name: settings.text(value, f"{role}, columns") for name, value in mapped.items()}
    table = read_table(options, role, own.get(known[0], known[0]), notes)
    table.aliases = {name: table.require(theirs) for name, theirs in own.items()}
    if not table.rows:
        raise StudyError(f"{table.place} has no rows under its header. Add the data.")
    return table


def refuse(table: Table, column: str, wrong: np.ndarray, message: str) -> None:
    """Raise for the first row that is `wrong`."""
    for row in np.flatnonzero(wrong)[:1]:
        raise table.error(row, table.require(column), message)


def numbers(
    table: Table,
    column: str,
    least: float = -math.inf,
    most: float = math.inf,
    *,
    whole: bool = False,
    gaps: ArrayLike = False,
) -> np.ndarray:
    """A column within its limits. `gaps` says which rows, if any, may be empty."""
    name = table.require(column)
    values = table.numbers(name)
    if column == "cv":
        check_cv(table, name, values)
    refuse(
        table, column, np.isnan(values) & ~np.asarray(gaps), "the cell is empty. Enter a number."
    )
    wanted = "a whole number" if whole else "a number"
    if most < math.inf:
        wanted += f" from {least:g} to {most:g}"
    elif least > -math.inf:
        wanted += f" of {least:g} or more"
    wrong = (values < least) | (values > most) | (whole & (values % 1 > 0))
    for row in np.flatnonzero(wrong)[:1]:
        percent = most == 1 and 1 < values[row] <= 100 and not whole
        remedy = "Write a percentage as a fraction: 0.2 for 20%." if percent else "Correct it."
        raise table.error(row, name, f"{values[row]:g} is not {wanted}. {remedy}")
    return values


def labels(table: Table, column: str) -> list[str]:
    texts = table.labels(table.require(column))
    refuse(table, column, np.array([not text for text in texts]), "the cell is empty. Fill it in.")
    return texts


def choice(table: Table, row: int, column: str, text: str, known: Iterable[str]) -> str:
    known = list(known)
    alike = [name for name in known if label_key(name) == label_key(text)]
    found = find_name(text, known) or (alike[0] if len(alike) == 1 else None)
    if found is None:
        message = f"unknown {column} '{text}'. {suggestion(text, known)}"
        raise table.error(row, table.require(column), message)
    return found


def choices(table: Table, column: str, known: Sequence[str]) -> list[str]:
    texts = table.texts(table.require(column))
    refuse(table, column, np.array([not text for text in texts]), "the cell is empty. Fill it in.")
    found: dict[str, str] = {}
    for row, text in enumerate(texts):
        if text not in found:
            found[text] = choice(table, row, column, text, known)
    return [found[text] for text in texts]


def refuse_duplicates(table: Table, keys: pd.DataFrame) -> None:
    """`keys` is indexed by the table's rows, and its columns are the table's."""
    for row in keys.index[keys.duplicated()][:1]:
        first = keys.index[(keys == keys.loc[row]).all(axis=1)][0]
        same = f"both have the same {listing(keys.columns)}"
        remedy = "Correct the one that is mislabelled, or combine them into one row."
        raise table.duplicate(row, first, table.require(keys.columns[0]), same, remedy)
