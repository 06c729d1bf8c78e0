"""Calibrated intervals in a report, where they take the place of the usual ones."""

import contextlib
from collections.abc import Iterable

import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.scenarios.equilibrium import steady_state
from maunderderiso.lifecycle.analysis.scenarios.reference_points import benchmarks
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches, run_scenarios
from maunderderiso.lifecycle.analysis.uncertainty import intervals
from maunderderiso.lifecycle.analysis.uncertainty.intervals import (
    ABUNDANCE,
    EQUILIBRIUM,
    IMPACT,
    PARAMETERS,
    REFERENCE_POINTS,
)
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.study.spawning import named_as_spawners, spawning
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.reporting.display import table_text

KINDS = (PARAMETERS, ABUNDANCE, IMPACT, EQUILIBRIUM, REFERENCE_POINTS)
_LABELS = {IMPACT: "scenario", EQUILIBRIUM: "maximize"}


def has_reference_points(study: Study) -> bool:
    """Whether a report gives them unasked: for one line that is fished or counted as spawners."""
    graph = contents_of(study).graph
    first, *others = spawning(graph)
    return not others and bool(catches(study) or (named_as_spawners(first) and not graph.is_chain))


def for_report(fit: Fit, seed: int, resources: Resources) -> list[pd.DataFrame]:
    """Every table that a report of this fit could use, with its parameters first."""
    if fit.study.populations:
        return intervals.calibrated(fit, [PARAMETERS], intervals.REPLICATES, seed, resources)
    wanted: dict[Fit, list[intervals.Wanted]] = {fit: [PARAMETERS, ABUNDANCE]}
    for impact in run_scenarios({"": fit}).impacts.values():
        if impact.fit.converged:
            wanted.setdefault(impact.fit, []).append(impact)
    for catch in (None, *caught) if (caught := catches(fit.study)) else ():
        with contextlib.suppress(StudyError):  # the report says why there is no equilibrium
            wanted[fit].append(steady_state(fit, catch, None))
    if has_reference_points(fit.study):
        with contextlib.suppress(StudyError):  # the report says why there are none
            wanted[fit].append(benchmarks(fit))
    return [
        table
        for used, items in wanted.items()
        for table in intervals.calibrated(used, items, intervals.REPLICATES, seed, resources)
    ]


def is_calibrated(item: object) -> bool:
    return isinstance(item, pd.DataFrame) and intervals.SUBJECT in item.attrs


def main_columns(parameters: pd.DataFrame) -> pd.DataFrame:
    return parameters[["estimate", "lower", "upper", "multiplier", "note"]].reset_index()


def summary(parameters: pd.DataFrame) -> str:
    replicates, failed = parameters[["replicates", "failed"]].iloc[0]
    heading = f"95% intervals calibrated by {replicates:,} refits, of which {failed:,} failed:"
    return "\n".join(
        [heading, *intervals.failure_caution(parameters), table_text(main_columns(parameters))]
    )


class Calibrated:
    def __init__(self, tables: Iterable[pd.DataFrame], main: Fit) -> None:
        self._tables = {tuple(table.attrs[intervals.SUBJECT]): table for table in tables}
        *_, study, loglik = intervals.subject_of(main, PARAMETERS)
        for kind, _, of_study, of_fit in self._tables:
            # A scenario that fixes coefficients has a fit of its own.
            if of_study != study or (kind != IMPACT and abs(of_fit - loglik) > 1e-3):
                raise StudyError("extras: give intervals of the report's best or only model.")

    def __bool__(self) -> bool:
        return bool(self._tables)

    def of(self, fit: Fit, kind: str, about: str = "") -> pd.DataFrame | None:
        found = (
            table
            for (*subject, _, loglik), table in self._tables.items()
            if subject == [kind, about] and abs(loglik - fit.loglik) <= 1e-3
        )
        return next(found, None)

    def cautions(self) -> list[str]:
        said = (text for t in self._tables.values() for text in intervals.failure_caution(t))
        return list(dict.fromkeys(said))

    def files(self) -> dict[str, pd.DataFrame]:
        found: dict[str, list[pd.DataFrame]] = {}
        for (kind, about, *_), table in self._tables.items():
            table = table.reset_index(drop=not table.index.name)
            if kind in _LABELS:
                table.insert(0, _LABELS[kind], about)
            found.setdefault(f"intervals_{kind}", []).append(table)
        return {name: pd.concat(tables) for name, tables in found.items()}
