"""Type checks for the values in a study file, or the same values passed from Python."""

import math
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from maunderderiso.errors import StudyError, match_name


def mapping(value: Any, place: str) -> dict[str, Any]:
    if value is None:
        return {}
    if not isinstance(value, Mapping):
        raise StudyError(f"{place}: expected names with values, as {{a = 1}}, not {value!r}.")
    return {str(key): item for key, item in value.items()}


def keyed(value: Any, known: Iterable[str], place: str, kind: str = "key") -> dict[str, Any]:
    """A mapping whose keys are all among `known`."""
    options = list(known)
    result: dict[str, Any] = {}
    for key, item in mapping(value, place).items():
        name = match_name(key, options, kind, place)
        if name in result:
            raise StudyError(f"{place}: '{name}' is given twice. Keep one.")
        result[name] = item
    return result


def names(value: Any, place: str) -> tuple[str, ...]:
    """A list of names; a lone name stands for a list of one."""
    if value is None:
        return ()
    items = [value] if isinstance(value, str) else value
    if isinstance(items, Iterable) and not isinstance(items, Mapping):
        items = list(items)
        if all(isinstance(item, str) and item.strip() for item in items):
            return tuple(item.strip() for item in items)
    raise StudyError(f'{place}: expected a list of names, as ["a", "b"], not {value!r}.')


def text(value: Any, place: str) -> str:
    if not isinstance(value, str):
        raise StudyError(f"{place}: expected text in quotes, not {value!r}.")
    return value


def number(value: Any, place: str, *, infinite: bool = False) -> float:
    if isinstance(value, Real) and not isinstance(value, bool):
        result = float(value)
        if math.isfinite(result) or (infinite and math.isinf(result)):
            return result
    raise StudyError(f"{place}: expected a finite number, not {value!r}.")


def whole_number(value: Any, place: str, least: int | None = None) -> int:
    result = number(value, place)
    if not result.is_integer() or (least is not None and result < least):
        bound = "" if least is None else f" of {least} or more"
        raise StudyError(f"{place}: expected a whole number{bound}, not {value!r}.")
    return int(result)


def year_range(value: Any, place: str) -> tuple[int, int]:
    if isinstance(value, list | tuple) and len(value) == 2:
        first, last = (whole_number(year, place) for year in value)
        if first <= last:
            return first, last
    raise StudyError(f"{place}: expected the first and last year, as [1990, 2020], not {value!r}.")


def normal_prior(value: Any, place: str) -> tuple[float, float]:
    """A prior's mean and standard deviation, given as a pair or by name."""
    if isinstance(value, Mapping):
        given = keyed(value, ("mean", "sd"), place)
        value = (given.get("mean"), given.get("sd"))
    if not isinstance(value, list | tuple) or len(value) != 2:
        raise StudyError(f"{place}: give a prior as [mean, sd], not {value!r}.")
    mean, sd = (number(item, place) for item in value)
    if sd <= 0:
        raise StudyError(f"{place}: a prior's sd must be above zero. To hold a value, use 'fixed'.")
    return mean, sd
