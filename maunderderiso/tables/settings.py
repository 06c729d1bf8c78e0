"""Type checks for the values in a study file, or the same values passed from Python."""

import contextlib
import math
import re
from collections.abc import Iterable, Mapping
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, match_name

# Names with values as the user gave them. Whoever reads a value checks it, with a function here.
Settings: TypeAlias = dict[str, Any]


def _scalar(value: object) -> object:
    """The plain value inside a NumPy scalar, a 0-d array or a yearly Period."""
    if isinstance(value, pd.Period):
        yearly = isinstance(value.freq, pd.offsets.YearEnd) and value.freq.n == 1
        return value.year if yearly else value
    if getattr(value, "ndim", None) == 0 and not np.ma.is_masked(value):
        array = np.asarray(value)
        return value if array.dtype.kind in "mM" else array.item()  # a date's item may be an int
    return value


def _items(value: object) -> list[object] | None:
    """The members of a list or the like, if it is one. Iterating a frame would give its header."""
    value = _scalar(value)
    if not isinstance(value, Iterable) or getattr(value, "ndim", 1) != 1:
        return None
    if isinstance(value, str | bytes | bytearray | Mapping):
        return None
    return [_scalar(item) for item in value]


def _shown(value: object) -> str:
    if isinstance(value, pd.DataFrame):
        return f"a data frame of {len(value)} rows and {value.shape[1]} columns"
    masked = getattr(value, "ndim", 1) == 0 and np.ma.is_masked(value)
    return "a masked value" if masked else repr(value)


def require_order(value: object, place: str) -> None:
    if isinstance(value, set | frozenset) and len(value) > 1:
        raise StudyError(f"{place}: the order matters here, and a set has none. Give a list.")


def mapping(value: object, place: str) -> Settings:
    """Names with values, from a mapping or from a Series and its index."""
    if value is None:
        return {}
    if not isinstance(value, Mapping | pd.Series):
        raise StudyError(f"{place}: expected names with values, as {{a = 1}}, not {_shown(value)}.")
    result: Settings = {}
    for key, item in value.items():
        if str(key) in result:
            raise StudyError(f"{place}: '{key}' is given twice. Keep one.")
        result[str(key)] = item
    return result


def keyed(value: object, known: Iterable[str], place: str, kind: str = "key") -> Settings:
    """A mapping whose keys are all among `known`."""
    options = list(known)
    result: Settings = {}
    for key, item in mapping(value, place).items():
        name = match_name(key, options, kind, place)
        if name in result:
            raise StudyError(f"{place}: '{name}' is given twice. Keep one.")
        result[name] = item
    return result


def names(value: object, place: str, *, ordered: bool = False) -> tuple[str, ...]:
    """A list of names; a lone name stands for a list of one.

    A set is sorted, or is refused if the names are `ordered`, as life stages are.
    """
    if value is None:
        return ()
    if ordered:
        require_order(value, place)
    items = [_scalar(value)] if isinstance(_scalar(value), str) else _items(value)
    if items is None or not all(isinstance(item, str) and item.strip() for item in items):
        raise StudyError(f'{place}: expected a list of names, as ["a", "b"], not {_shown(value)}.')
    found = [str(item).strip() for item in items]
    return tuple(sorted(found) if isinstance(value, set | frozenset) else found)


def text(value: object, place: str) -> str:
    if not isinstance(plain := _scalar(value), str):
        raise StudyError(f"{place}: expected text in quotes, not {_shown(value)}.")
    return plain


def flag(value: object, place: str) -> bool:
    """True or false, or 1 or 0. None is false. Text is refused, since "no" would count as true."""
    plain = _scalar(value)
    if plain is None or (isinstance(plain, int) and plain in (0, 1)):
        return bool(plain)
    raise StudyError(f"{place}: expected true or false, without quotes, not {_shown(value)}.")


def number(value: object, place: str, *, infinite: bool = False) -> float:
    plain = _scalar(value)
    if isinstance(plain, Real | Decimal) and not isinstance(plain, bool | np.timedelta64):
        with contextlib.suppress(OverflowError, ValueError):  # too large: refused below
            result = float(plain)
            if math.isfinite(result) or (infinite and math.isinf(result)):
                return result
    raise StudyError(f"{place}: expected a finite number, not {_shown(value)}.")


def number_or_word(value: object, word: str, place: str) -> float | str:
    if not isinstance(value, str):
        return number(value, place)
    if re.search(r"\d", value):
        raise StudyError(
            f"{place}: '{value}' is text. Write a number with no quotes, unit or % sign, as 0.2, "
            f'or else "{word}".'
        )
    return match_name(value, [word], "value", place)


def numbers(value: Any, place: str) -> list[float]:
    """A flat list, from a number, a list, or a table of one row or one column. A set is sorted."""
    if getattr(value, "ndim", 0) == 2:
        if 1 not in value.shape:
            rows, columns = value.shape
            raise StudyError(
                f"{place}: expected one row or one column of numbers, not {rows} rows and "
                f"{columns} columns. Pick the one that you mean."
            )
        cells = value.astype(object).to_numpy() if isinstance(value, pd.DataFrame) else value
        value = [cells[at] for at in np.ndindex(value.shape)]
    items = _items(value)
    if items is None:
        return [number(value, place)]
    found = [number(item, f"{place}, value {at}") for at, item in enumerate(items, 1)]
    return sorted(found) if isinstance(value, set | frozenset) else found


def whole_number(value: object, place: str, least: int | None = None) -> int:
    result, plain = number(value, place), _scalar(value)
    if not result.is_integer() or (least is not None and result < least):
        bound = "" if least is None else f" of {least} or more"
        raise StudyError(f"{place}: expected a whole number{bound}, not {value!r}.")
    return int(plain if isinstance(plain, Integral) else result)


def year_range(value: object, place: str) -> tuple[int, int]:
    """The first and last year, from that pair or from every year in a run."""
    years = [whole_number(year, place) for year in _items(value) or ()]
    if isinstance(value, set | frozenset):
        years.sort()
    pair = len(years) == 2 and not isinstance(value, range)
    unbroken = len(years) > 1 and all(year == years[0] + at for at, year in enumerate(years))
    if (pair or unbroken) and years[0] <= years[-1]:
        return years[0], years[-1]
    raise StudyError(
        f"{place}: expected the first and last year, as [1990, 2020], not {_shown(value)}."
    )


def normal_prior(value: object, place: str) -> tuple[float, float]:
    """A prior's mean and standard deviation, given as a pair or by name."""
    require_order(value, place)
    labelled = isinstance(value, pd.Series) and not pd.api.types.is_numeric_dtype(value.index)
    if labelled or isinstance(value, Mapping):
        given = keyed(value, ("mean", "sd"), place)
        value = (given.get("mean"), given.get("sd"))
    items = _items(value)
    if items is None or len(items) != 2:
        raise StudyError(f"{place}: give a prior as [mean, sd], not {_shown(value)}.")
    mean, sd = (number(item, place) for item in items)
    if sd <= 0:
        raise StudyError(f"{place}: a prior's sd must be above zero. To hold a value, use 'fixed'.")
    return mean, sd
