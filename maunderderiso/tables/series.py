"""Arguments that are a series of numbers: in order, of months, or by year."""

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.tables import numerals, settings


def in_order(given: object, place: str) -> list[float]:
    """As `settings.numbers`, for a series whose order matters."""
    settings.require_order(given, place)
    return settings.numbers(given, place)


def labels(values: list[float], digits: int) -> list[str]:
    """The numbers to this many digits, or to as many more as tell them apart."""
    while len({f"{value:.{digits}g}" for value in values}) < len(set(values)):
        digits += 1
    return [f"{value:.{digits}g}" for value in values]


def months(given: object, place: str) -> set[int]:
    found = set(settings.numbers(given, place))
    if not found or found - set(range(1, 13)):
        raise StudyError(f"{place}: list months by number, from 1 to 12, as [12, 1, 2, 3].")
    return set(map(int, found))


def by_year(given: object, place: str) -> pd.Series:
    """Numbers from a dict or a Series whose keys are years. A gap is NaN."""
    found: dict[int, float] = {}
    for key, value in settings.mapping(given, place).items():
        year = numerals.parse(key, ".")
        if year is None or not year.is_integer() or int(year) in found:
            raise StudyError(f"{place}: give one number for each year; '{key}' is not a new year.")
        if isinstance(value, str) and value.replace(".", "", 1).isdecimal():
            value = float(value)
        gap = pd.isna(value) is True
        found[int(year)] = float("nan") if gap else settings.number(value, f"{place}, {key}")
    return pd.Series(found, dtype=float)
