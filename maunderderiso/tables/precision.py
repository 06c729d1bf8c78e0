"""Standard errors and CVs that are given as one another, or in other units."""

import re
from collections.abc import Sequence

import numpy as np

from maunderderiso.errors import listing, words_of
from maunderderiso.tables.table import Table

# No survey is this imprecise, but percentages usually are.
LARGEST_TYPICAL_CV = 3.0
_HEADINGS = {
    "cv": r"cvs?|coef\w*\.? (of )?var\w*|rse",
    "se": r"se|sd|stderr|st(an)?d(ard)?\.? ?(err|dev)\w*",
    "other": r"var|variance|ci|lcl|ucl",
}
_READ_AS = {"se": "standard errors", "cv": "CVs"}
_REMEDIES = {
    "se": "If they are CVs, or errors of the logarithm, give them as 'cv', with 0.2 for 20%.",
    "cv": "If they are standard errors, give them as 'se'.",
    "other": "Give the square root of a variance, or a quarter of the width of a 95% interval.",
}


def check_cv(table: Table, column: str, cv: np.ndarray) -> None:
    large = np.flatnonzero(cv > LARGEST_TYPICAL_CV)
    if table.checked or not large.size:
        return
    if np.nanmedian(cv) > LARGEST_TYPICAL_CV:
        message = (
            "these look like percentages. If so, give the cv as a fraction: 0.2 for 20%. "
            f"{_REMEDIES['cv']}"
        )
        raise table.error(int(np.nanargmax(cv)), column, message)
    table.note(
        f"column '{column}' is over {LARGEST_TYPICAL_CV:g} in {table.row_list(large)}. If that is "
        f"a percentage, write it as a fraction: 0.2 for 20%. {_REMEDIES['cv']}"
    )


def too_precise(se: np.ndarray, index: np.ndarray) -> bool:
    """Whether errors are the size of CVs, as fractions or percentages, and tiny for the indices."""
    cv = np.median(se / index)
    return bool((cv < 0.005 and np.median(se) <= 100) or (cv < 0.02 and 0.03 < np.median(se) < 1))


def named_as(column: str) -> list[str]:
    """The kinds of error that a heading speaks of."""
    return [
        kind for kind, word in _HEADINGS.items() if re.search(rf"\b({word})\b", words_of(column))
    ]


def note_units(
    table: Table,
    kind: str,
    column: str,
    errors: np.ndarray,
    index: np.ndarray,
    series: Sequence[tuple[str, ...]],
) -> None:
    """Note a column of "se" or "cv" that seems not to be. `series` are each row's names."""
    named = named_as(column)
    start = f"column '{column}' is read as {_READ_AS[kind]}"
    if named and kind not in named:
        remedy = _REMEDIES["other" if named == ["other"] else kind]
        table.note(f"{start}, though its name says otherwise. {remedy}")
        return
    doubts: dict[tuple[str, str], list[str]] = {}
    for key in dict.fromkeys(series):
        rows = np.array([own == key for own in series]) & (errors > 0) & (index > 0)
        if rows.any() and (doubt := _doubt(kind, errors[rows], index[rows])):
            doubts.setdefault(doubt, []).append(key[-1])
    for (sign, remedy), names in doubts.items():
        table.note(f"{start}, but those of {listing(dict.fromkeys(names))} {sign}. {remedy}")


def _doubt(kind: str, errors: np.ndarray, index: np.ndarray) -> tuple[str, str] | None:
    # A standard error rises with its index, and a CV does not.
    logs = np.log([errors, index])
    spread = np.ptp(logs, axis=1).min()
    rising = spread > 1e-6 and np.corrcoef(logs)[0, 1] > 0.85
    if kind == "cv":
        if rising and spread > 1 and len(index) >= 8:
            return "rise with their indices, as standard errors do", _REMEDIES["cv"]
    elif too_precise(errors, index) and not rising:
        return "would make the indices all but exact", _REMEDIES["se"]
    elif np.median(errors / index) > LARGEST_TYPICAL_CV:
        remedy = "Check that they are no variances or percentages, and in the index's units."
        return "are several times their indices", remedy
    return None
