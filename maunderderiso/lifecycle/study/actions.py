"""The actions that a study compares, and the terms on which it compares them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from maunderderiso.errors import StudyError, find_name, fold, match_name, spans
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.lifecycle.study.shares import Shares, read_shares
from maunderderiso.tables import limits, settings
from maunderderiso.tables.settings import Settings
from maunderderiso.tables.yearly import Replacements, read_replacements, years_named

# By stage: one number of animals for every year, or numbers by year.
Amounts: TypeAlias = dict[str, float | dict[str, float]]
NO_ACTION = "do nothing"


class Action(NamedTuple):
    """What is changed in the years to come."""

    replace: Replacements
    shares: Shares
    inputs: Amounts
    release: Amounts
    description: str = ""


@dataclass(frozen=True)
class Plan:
    """A setting that is None has the default of `project`."""

    actions: dict[str, Action] = field(default_factory=dict)
    threshold: float | None = None
    horizon: int | None = None
    resample: tuple[int, int] | None = None
    stage: str | None = None

    def as_given(self) -> Settings:
        terms = {key: value for key in _TERMS if (value := getattr(self, key)) is not None}
        return terms | {name: action._asdict() for name, action in self.actions.items()}


_TERMS = ("threshold", "horizon", "resample", "stage")


def _read_amounts(given: object, stages: Iterable[str], kind: str, place: str) -> Amounts:
    stated = settings.keyed(given, stages, place, kind)
    amounts = read_replacements(stated, stated, place)
    for stage, value in amounts.items():
        numbers = value.values() if isinstance(value, dict) else [value]
        if (isinstance(value, dict) and not years_named(value)) or min(numbers) < 0:
            raise StudyError(
                f"{place}.{stage}: give a number of animals that is not negative, for every year "
                "or by year."
            )
    return amounts


def by_year(
    amounts: Amounts, stages: Iterable[str], years: np.ndarray, place: str
) -> Float[np.ndarray, "stage year"]:
    """NaN where no number is given."""
    rows = []
    for stage in stages:
        value = amounts.get(stage, np.nan)
        if outside := set(years_named(value)) - set(years.tolist()):
            raise StudyError(
                f"{place}.{stage}: {spans(outside)} is not projected. Give years among "
                f"{spans(years.tolist())}."
            )
        each = isinstance(value, dict) and {int(year): n for year, n in value.items()}
        rows.append([each.get(year, np.nan) if each else value for year in years.tolist()])
    return np.array(rows, float).reshape(len(rows), len(years))


def read_action(
    given: object, covariates: Iterable[str], graph: Graph, years: np.ndarray, place: str
) -> Action:
    """`years` are those in which a share can be set."""
    for key in (key for key in settings.mapping(given, place) if find_name(key, _TERMS)):
        raise StudyError(
            f"{place}: '{key}' must be the same for every action. Set it once, under [actions]."
        )
    options = settings.keyed(given, Action._fields, place)
    inputs = [graph.stages[stage] for stage in graph.inputs]
    return Action(
        read_replacements(options.get("replace"), covariates, f"{place}, replace"),
        read_shares(options.get("shares"), graph, years, f"{place}, shares"),
        _read_amounts(options.get("inputs"), inputs, "input", f"{place}, inputs"),
        _read_amounts(options.get("release"), graph.stages, "stage", f"{place}, release"),
        settings.text(options.get("description", ""), f"{place}, description"),
    )


def read_resample(given: object, years: np.ndarray, place: str = "resample") -> tuple[int, int]:
    if given is None:
        return int(years[0]), int(years[-1])
    first, last = settings.year_range(given, place)
    if first < years[0] or last > years[-1]:
        raise StudyError(f"{place}: give years within the study's, {spans(years.tolist())}.")
    return first, last


def read_horizon(given: object, graph: Graph, place: str) -> int:
    years = settings.whole_number(given, place, 1)
    limits.require_at_most(years, limits.PROJECTED_YEARS, "years", place, "Project fewer.")
    if years < graph.step:
        raise StudyError(
            f"{place}: this study goes by steps of {graph.step} years. Project at least one."
        )
    return years


def read_abundance(given: object, place: str) -> float:
    if (number := settings.number(given, place)) <= 0:
        raise StudyError(f"{place}: give an abundance above zero.")
    return number


def read_plan(
    given: object, covariates: Iterable[str], graph: Graph, years: np.ndarray, place: str
) -> Plan:
    """Each section is an action, and each other entry is a term of the comparison."""
    entries, covariates = settings.mapping(given, place), list(covariates)
    sections = {name: entry for name, entry in entries.items() if isinstance(entry, Mapping)}
    rest = {name: entry for name, entry in entries.items() if name not in sections}
    terms = {k: v for k, v in settings.keyed(rest, _TERMS, place).items() if v is not None}
    readers = {
        "threshold": read_abundance,
        "horizon": lambda value, here: read_horizon(value, graph, here),
        "resample": lambda value, here: read_resample(value, years, here),
        "stage": lambda value, here: match_name(value, graph.stages, "stage", here),
    }
    terms = {key: readers[key](value, f"{place}.{key}") for key, value in terms.items()}
    # A year that is past is refused when the actions are run, so that the study still opens.
    any_year, actions = np.arange(years[0], years[-1] + limits.PROJECTED_YEARS + 1), {}
    for name, entry in sections.items():
        here = f"{place}.{name}"
        if find_name(name, (*_TERMS, NO_ACTION)) or fold(name) in map(fold, Action._fields):
            raise StudyError(f"{here}: give the action a name of its own, as [actions.more_flow].")
        actions[name] = read_action(entry, covariates, graph, any_year, here)
        if not any(actions[name][:-1]):
            raise StudyError(
                f"{here}: nothing changes. Give 'replace', 'shares', 'inputs' or 'release'. Doing "
                "nothing is always among the actions."
            )
    return Plan(actions, **terms)
