"""The ways in which populations may share a parameter."""

from collections.abc import Container, Iterable, Mapping

from maunderderiso.errors import listing, match_name
from maunderderiso.tables import settings

SHARED, VARYING, GROUPED, SEPARATE = RULES = ("shared", "varying", "grouped", "separate")
# The column of a table that says which population a row is of.
POPULATION = "population"


def by_population(notes: Mapping[str, Iterable[str]]) -> list[str]:
    """Each note once, headed by the populations that it is of unless that is all of them."""
    whose: dict[str, list[str]] = {}
    for name, own in notes.items():
        for note in own:
            whose.setdefault(note, []).append(name)
    return [
        note if len(names) == len(notes) else f"{listing(names, len(names))}: {note}"
        for note, names in whose.items()
    ]


def population_key(table: Container[str]) -> list[str]:
    """The column of populations, if a table has it."""
    return [POPULATION] * (POPULATION in table)


def read_pooling(given: object, place: str) -> dict[str, str]:
    """The keys are checked later, against a model's parameters."""
    stated = settings.mapping(given, place).items()
    return {key: match_name(rule, RULES, "rule", f"{place}.{key}") for key, rule in stated}
