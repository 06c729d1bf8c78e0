"""Rows that summarise other rows."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.tables import cells
from maunderderiso.tables.cells import Cell

_TOTAL = r"(sub|grand)?[ _-]?totals?"
_PLAIN = re.compile(
    rf"((.*[ _-])?{_TOTAL}|{_TOTAL}[ _:]+\(?(\d+|(for|of|all) .*)\)?|sum|mean|average|avg)[ :.]*",
    re.I,
)
_POSSIBLE = re.compile(rf"({_TOTAL}|sum|all|overall|combined|mean|average)\b.*", re.I)
_TOGETHER = re.compile(
    r"(all|both|combined|aggregate|overall)([ _](stocks|populations|rivers))?", re.I
)


class TotalRows(NamedTuple):
    """Rows with a word such as "Total" in one column, and whether their numbers bear it out."""

    column: int
    rows: list[int]
    plain: bool
    adds_up: bool


def is_summary(text: str) -> bool:
    return len(text) < 80 and bool(_PLAIN.fullmatch(text))


def names_a_total(label: str) -> bool:
    """Of a label that is only such a word: "All Saints Creek" is a place."""
    return is_summary(label) or bool(_TOGETHER.fullmatch(label))


def off_their_whole(sums: np.ndarray, rounding: float) -> tuple[float, np.ndarray]:
    """1 or 100, if most of these sums of shares come to that, and which of them do not."""
    for whole in (1.0, 100.0):
        off = np.abs(sums / whole - 1) > rounding
        if 2 * off.sum() < len(sums):
            return whole, off
    return 0.0, np.zeros(len(sums), bool)


def summaries(columns: Sequence[Sequence[Cell]]) -> Iterator[TotalRows]:
    numbers = None
    for position, column in enumerate(columns):
        words = {cell for cell in column if isinstance(cell, str)}
        plain = {word for word in words if is_summary(word)}
        chosen = plain or {word for word in words if _POSSIBLE.fullmatch(word)}
        if not chosen:
            continue
        marked = np.array([cell in chosen for cell in column])
        if marked.all():
            continue
        if numbers is None:
            numbers = pd.DataFrame([list(map(cells.as_number, c)) for c in columns]).T.dropna(
                axis=1, how="all"
            )
        adds_up = any(_adds_up(numbers, marked, group) for group in _groupings(columns, marked))
        if plain or adds_up:
            yield TotalRows(position, np.flatnonzero(marked).tolist(), bool(plain), adds_up)


def _groupings(columns: Sequence[Sequence[Cell]], marked: np.ndarray) -> Iterator[np.ndarray]:
    """A summary is of the whole table, of the rows above or below it, or of those with its key."""
    yield np.zeros(len(marked), int)
    yield np.cumsum(marked) - marked
    yield np.cumsum(marked)
    keys = [pd.factorize(np.array(column, object))[0] for column in columns[:6]]
    for position, key in enumerate(keys):
        yield key
        for other in keys[:position]:
            yield key * len(marked) + other


def _adds_up(numbers: pd.DataFrame, marked: np.ndarray, group: np.ndarray) -> bool:
    parts, stated = numbers[~marked].groupby(group[~marked]), numbers[marked].to_numpy(float)

    def of_parts(statistic: str) -> np.ndarray:
        return parts.agg(statistic).reindex(group[marked]).to_numpy(float)

    # Where the parts are all alike, or all but one are zero, a match shows nothing.
    for statistic, telling in (("sum", "max"), ("mean", "min")):
        expected = of_parts(statistic)
        match = np.isclose(stated, expected, rtol=1e-5, atol=0)
        match &= ~np.isclose(expected, of_parts(telling), rtol=1e-3, atol=0)
        agrees = np.isclose(stated, expected, rtol=1e-5, atol=0)
        if np.any(match.any(axis=0) & (agrees.mean(axis=0) >= 0.75)):
            return True
    return False
