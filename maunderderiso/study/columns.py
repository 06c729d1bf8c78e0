"""Checked columns of a table, for the models that read long tables of their own."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso import settings
from maunderderiso.errors import StudyError, find_name, listing, suggestion
from maunderderiso.study.covariate_table import refuse_missing_value_codes
from maunderderiso.study.tables import Table, read_table, source_options


def open_table(source: Any, role: str, known: Sequence[str], notes: list[str]) -> Table:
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
    gaps: Any = False,
) -> np.ndarray:
    """A column within its limits. `gaps` says which rows, if any, may be empty."""
    name = table.require(column)
    values = table.numbers(name)
    refuse_missing_value_codes(table, name, values)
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
        raise table.error(row, name, f"{values[row]:g} is not {wanted}. Correct it.")
    return values


def labels(table: Table, column: str) -> list[str]:
    texts = table.texts(table.require(column))
    refuse(table, column, np.array([not text for text in texts]), "the cell is empty. Fill it in.")
    # A program that passed station 7 through a float writes it as 7.0.
    return [re.sub(r"^(\d+)\.0$", r"\1", text) for text in texts]


def choice(table: Table, row: int, column: str, text: str, known: Iterable[str]) -> str:
    found = find_name(text, known)
    if found is None:
        message = f"unknown {column} '{text}'. {suggestion(text, known)}"
        raise table.error(row, table.require(column), message)
    return found


def choices(table: Table, column: str, known: Sequence[str]) -> list[str]:
    return [choice(table, row, column, t, known) for row, t in enumerate(labels(table, column))]


def refuse_duplicates(table: Table, keys: pd.DataFrame) -> None:
    """`keys` is indexed by the table's rows, and its columns are the table's."""
    for row in keys.index[keys.duplicated()][:1]:
        first = keys.index[(keys == keys.loc[row]).all(axis=1)][0]
        raise table.error(
            row,
            table.require(keys.columns[0]),
            f"a duplicate of row {table.rows[first].number}, with the same "
            f"{listing(keys.columns)}. Keep one, or add them together.",
        )
