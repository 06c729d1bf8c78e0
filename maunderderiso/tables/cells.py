"""One cell as a number or as text, and the spellings that are one label."""

import re
import unicodedata
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from maunderderiso.tables import numerals

Cell = str | float


class UnsavedFormula(str):
    """The text of a workbook's formula whose value was never stored."""


def clean(cell: object) -> Cell:
    """A plain number or trimmed text, with "" for an empty cell."""
    if (
        type(cell) is float or type(cell) is int
    ):  # the usual cell, and far quicker to spot than a Real
        return cell if cell == cell else ""
    if isinstance(cell, UnsavedFormula):
        return cell
    if isinstance(cell, str):
        return re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFC", cell)).strip()
    if cell is None or cell is pd.NA or cell is pd.NaT or cell is np.ma.masked:
        return ""
    if isinstance(cell, bool | np.bool_):
        return bool(cell)
    if isinstance(cell, bytes):
        return clean(cell.decode(errors="replace"))
    if isinstance(cell, pd.Period) and cell.freqstr.startswith(("Y", "A")):
        return cell.year
    if isinstance(cell, Decimal):
        return "" if cell.is_nan() else float(cell)
    if isinstance(cell, Real) and not isinstance(cell, np.timedelta64):
        return int(cell) if isinstance(cell, np.integer) else clean(float(cell))
    return str(cell)


def as_text(cell: Cell) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return str(cell)


def as_number(cell: Cell) -> float:
    """A rough reading, for judging the shape of a table: NaN unless the cell could be a number."""
    if not isinstance(cell, str):
        return float(cell) if abs(cell) < 1e300 else np.nan
    readings = (numerals.parse(cell, mark) for mark in ".,")
    return next((value for value in readings if value is not None and abs(value) < 1e300), np.nan)


def is_number(cell: Cell) -> bool:
    return not np.isnan(as_number(cell))


def printable(text: str) -> str:
    """With a space for each control character but a new line, since XML cannot hold them."""
    return re.sub("[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", " ", text)


def without_point(text: str) -> str:
    """A program that passed station 7 through a float writes it as 7.0."""
    return re.sub(r"^(\d+)\.0$", r"\1", text)


def label_key(text: str) -> str:
    """Equal for spellings that differ only by case, spacing, accents, or 7 against 7.0."""
    key = unicodedata.normalize("NFD", text.casefold())
    # Outside the Latin alphabet, a mark often makes another letter.
    key = re.sub("(?<=[a-z])[\u0300-\u036f]+", "", key)
    key = re.sub(r"(?<!\d) | (?!\d)", "", re.sub(r"[\s_]+", " ", key))
    return re.sub(r"^(-?\d+)\.0+$", r"\1", key)
