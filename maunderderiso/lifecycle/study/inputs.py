"""Inputs: stages whose abundance is known, such as hatchery releases or broodstock taken."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from maunderderiso.errors import StudyError, spans
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.tables import settings
from maunderderiso.tables.table import Table

# By stage, in the order of the life cycle: a covariate's name, or one number for every year.
Inputs = dict[str, str | float]


def read_inputs(given: object, stages: Sequence[str], place: str) -> Inputs:
    stated, found = settings.keyed(given, stages, place, "stage"), Inputs()
    for stage in (stage for stage in stages if stage in stated):
        value, here = stated[stage], f"{place}.{stage}"
        found[stage] = settings.text(value, here) if isinstance(value, str) else _size(value, here)
    return found


def _size(value: object, place: str) -> float:
    if (number := settings.number(value, place)) < 0:
        raise StudyError(
            f"{place}: an input is a number of animals, so cannot be {number:g}. To remove them, "
            "give it a weight of -1 under [sums]."
        )
    return number


def columns_of(inputs: Inputs) -> list[str]:
    return list(dict.fromkeys(value for value in inputs.values() if isinstance(value, str)))


def check_values(
    inputs: Inputs, graph: Graph, table: Table, frame: pd.DataFrame, years: np.ndarray
) -> list[str]:
    """`frame` is in the table's own row order. Returns notes on the gaps that are allowed."""
    notes, summed = [], {graph.stages[term.part] for term in graph.terms}
    for stage, name in ((s, name) for s, name in inputs.items() if isinstance(name, str)):
        for row in np.flatnonzero(frame[name].to_numpy() < 0)[:1].tolist():
            remedy = "To remove animals, list them as positive and give the input a weight of -1."
            raise table.error(row, name, f"the input {stage} cannot be negative. {remedy}")
        gaps = years[frame[name].reindex(years).isna()].tolist()
        if gaps and (stage in summed or stage not in graph.leaving):
            raise StudyError(
                f"{table.place}, column '{name}': the input {stage} has no value in {spans(gaps)}. "
                "Write 0 where there were none. A gap is never given the mean."
            )
        notes += [f"{name} has no value in {spans(gaps)}, so {stage} sends nothing then."] * bool(
            gaps
        )
    return notes


def amounts(
    inputs: Inputs, covariates: pd.DataFrame, years: np.ndarray
) -> Float[np.ndarray, "input year"]:
    """A gap counts as none."""
    rows = [
        covariates[value].reindex(years).fillna(0.0).to_numpy(float)
        if isinstance(value, str)
        else np.full(len(years), value)
        for value in inputs.values()
    ]
    return np.array(rows).reshape(len(inputs), len(years))


def require_not_negative(inputs: Inputs, covariates: pd.DataFrame, place: str) -> None:
    for name in (name for name in columns_of(inputs) if (covariates[name] < 0).any()):
        raise StudyError(
            f'{place}.{name}: an input cannot be negative. Add "min": 0 to the change.'
        )


def empty_stages(graph: Graph, given: np.ndarray) -> Bool[np.ndarray, "stage year"]:
    """Where nothing can be, because all that feeds a stage comes from inputs of zero."""
    filled = np.zeros((graph.size, given.shape[1]), bool)
    filled[list(graph.inputs)] = given > 0
    joins = [*graph.links, *((t.part, t.total, 0) for t in graph.terms if not t.removes)]
    for year in range(filled.shape[1]):
        for source, to, lag in sorted(joins, key=lambda join: (not join[2], join[1])):
            filled[to, year] |= year < lag or filled[source, year - lag]
    return ~filled


def require_something(
    graph: Graph, empty: np.ndarray, years: np.ndarray, seen: Mapping[str, np.ndarray], place: str
) -> None:
    """`seen` has the years in which each stage was found."""
    for stage, found in seen.items():
        if clash := set(found.tolist()) & set(years[empty[graph.stages.index(stage)]].tolist()):
            raise StudyError(
                f"{place}: {stage} was observed in {spans(clash)}, but nothing reaches it then, as "
                "its inputs are zero or missing. Give the inputs, or leave out those observations."
            )
