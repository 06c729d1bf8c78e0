"""Common life cycles by name, so that few people need to write a graph by hand."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Any

from maunderderiso.errors import StudyError, fold, listing, match_name
from maunderderiso.tables import limits, settings
from maunderderiso.tables.settings import Settings

ANNUAL, AGE_STRUCTURED, SALMON, WITH_SMOLTS, BROOD_TABLE = LIFE_CYCLES = (
    "annual",
    "age-structured",
    "salmon",
    "salmon-with-smolts",
    "brood-table",
)


def life_cycle(
    name: str, ages: Sequence[int] | None = None, *, smolt_age: int | None = None
) -> dict[str, Any]:
    """The keys of a common life cycle, for `Study(**keys, indices=...)`. They may be edited first.

    Args:
        name: One of these.
            "annual": juveniles become adults, which produce the next year's juveniles.
            "age-structured": stages age1, age2, …. The oldest is a plus group, and every age but
            the youngest counts among the spawners.
            "salmon": spawners produce recruits, which return as age3, age4, …. Their sum is the
            run, which divides into catch and spawners. With one age, spawners produce the run.
            "salmon-with-smolts": the same, with smolts after the spawners.
        ages: Years since the brood year. For salmon, those of return, by default 3, 4 and 5.
            For "age-structured", every age from the youngest, by default 1, 2 and 3.
        smolt_age: The years from the brood year to that in which smolts are counted. By default 2.

    Raises:
        StudyError: If the ages do not suit the life cycle.
    """
    kind = life_cycle_name(name)
    if smolt_age is not None and kind != WITH_SMOLTS:
        raise StudyError(f"smolt_age: '{kind}' has no smolts. Use '{WITH_SMOLTS}'.")
    if kind == BROOD_TABLE:
        raise StudyError(
            "life_cycle: a brood table needs no keys. Give it to brood_table, or as 'broods'."
        )
    if kind == ANNUAL:
        if ages is not None:
            raise StudyError(
                f"ages: an annual life cycle has none. Leave them out, or use '{AGE_STRUCTURED}'."
            )
        return {"stages": ["juveniles", "adults"]}
    if kind == AGE_STRUCTURED:
        return _age_structured(_read_ages((1, 2, 3) if ages is None else ages, least=0))
    returning = _read_ages((3, 4, 5) if ages is None else ages, least=1)
    if kind == SALMON:
        return _salmon(returning, 0)
    smolts = settings.whole_number(2 if smolt_age is None else smolt_age, "smolt_age", least=1)
    if returning[0] <= smolts:
        raise StudyError(
            f"ages: fish cannot return at age {returning[0]} if they are smolts at age {smolts}. "
            "Count both from the brood year, or give a lower smolt age."
        )
    return _salmon(returning, smolts)


def life_cycle_name(name: object) -> str:
    return match_name(fold(name).replace("_", "-"), LIFE_CYCLES, "life cycle", "life_cycle")


def _read_ages(given: object, least: int) -> list[int]:
    listed = isinstance(given, Iterable) and not isinstance(given, str | bytes | Mapping)
    ages = sorted(settings.whole_number(age, "ages", least) for age in (given if listed else ()))  # type: ignore[attr-defined]
    if not ages:
        raise StudyError(f"ages: list them in whole years, as [3, 4, 5], not {given!r}.")
    for age in (age for age, following in pairwise(ages) if age == following):
        raise StudyError(f"ages: {age} is given twice. Keep one.")
    limits.require_at_most(ages[-1], limits.LAG, "years", "ages", "Merge the oldest ages.")
    return ages


def _age_structured(ages: list[int]) -> Settings:
    if len(ages) < 2:
        raise StudyError("ages: give two or more, from the youngest to the plus group.")
    if missing := sorted(set(range(ages[0], ages[-1])) - set(ages)):
        raise StudyError(
            f"ages: animals pass through every age from {ages[0]} to {ages[-1]}. "
            f"Add {listing(missing)}."
        )
    youngest, *older = names = [f"age{age}" for age in ages]
    survival = {stage: {"to": to, "lag": 1} for stage, to in pairwise([*names, names[-1]])}
    return {
        # Age 0 is spawned within the year, so it comes after the spawners.
        "stages": [*names, "spawners"] if ages[0] else [*older, "spawners", youngest],
        "transitions": {"spawners": {"to": youngest, "lag": ages[0]}, **survival},
        "sums": {"spawners": older},
    }


def _salmon(ages: list[int], smolt_age: int) -> Settings:
    """A smolt age of 0 stands for no smolts."""
    young = ["spawners", "smolts"] if smolt_age else ["spawners"]
    transitions = {"spawners": {"to": "smolts", "lag": smolt_age}} if smolt_age else {}
    harvest = {"run": {"to": {"catch": 0, "spawners": 0}, "vary": True}}
    if len(ages) == 1:
        return {
            "stages": ["run", "catch", *young],
            "transitions": transitions | {young[-1]: {"to": "run", "lag": ages[0] - smolt_age}},
            "splits": harvest,
        }
    lags = {f"age{age}": age - smolt_age for age in ages}
    return {
        "stages": [*lags, "run", "catch", *young, "recruits"],
        "transitions": transitions | {young[-1]: {"to": "recruits", "lag": 0}},
        "splits": {"recruits": {"to": lags, "vary": True}, **harvest},
        "sums": {"run": list(lags)},
    }
