"""Density scenarios and impact scenarios, as a study lists them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from covariates.design import Design
from maunderderiso.errors import StudyError, fold, listing, match_name
from maunderderiso.lifecycle.study.density_forms import NONE, density_form
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.lifecycle.study.inputs import Inputs, require_not_negative
from maunderderiso.lifecycle.study.processes import PROCESS_WORDS, Processes
from maunderderiso.lifecycle.study.shares import Shares, read_shares
from maunderderiso.tables import settings
from maunderderiso.tables.yearly import read_replacements, replaced

ALL = "all"


def read_leaving(given: object, graph: Graph, place: str) -> tuple[str, ...]:
    """Stages that leave by a transition, in the order of the life cycle."""
    named = [match_name(n, graph.stages, "stage", place) for n in settings.names(given, place)]
    for stage in (stage for stage in named if stage not in graph.leaving):
        raise StudyError(
            f"{place}: no transition leaves {stage}, so it has no curve and no process error. "
            f"Transitions leave {listing(graph.leaving)}."
        )
    return tuple(stage for stage in graph.leaving if stage in named)


def read_density(given: object, graph: Graph, place: str) -> dict[str, str]:
    """The density-dependent stages and their forms, in the order of the life cycle."""
    stated = settings.keyed(given, graph.stages, place, "stage")
    forms = {stage: density_form(form, place) for stage, form in stated.items()}
    dependent = read_leaving([s for s, form in forms.items() if form != NONE], graph, place)
    return {stage: forms[stage] for stage in dependent}


def density_label(density: Mapping[str, str]) -> str:
    return " ".join(f"{stage}={form}" for stage, form in density.items()) or NONE


def read_processes(given: Mapping[str, object], graph: Graph, place: str) -> Processes:
    return Processes(*(read_leaving(given[k], graph, f"{place}, {k}") for k in Processes._fields))


def scenario_label(density: Mapping[str, str], processes: Processes) -> str:
    tags = (f"{PROCESS_WORDS[key].tag}:{stage}" for key, own in processes.named() for stage in own)
    return " ".join([density_label(density), *tags])


@dataclass(frozen=True)
class ImpactScenario:
    """What to take away or change, after refitting with `fixed` if that is given."""

    remove: tuple[str, ...] | str = ()
    replace: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    description: str = ""
    shares: Shares = field(default_factory=dict)
    # In a study of several: those that it is for, or else all.
    populations: tuple[str, ...] = ()


def read_removed(given: object, effects: Iterable[str], place: str) -> tuple[str, ...] | str:
    if isinstance(given, str) and fold(given) == ALL:
        return ALL
    known = list(effects)
    return tuple(match_name(name, known, "effect", place) for name in settings.names(given, place))


def read_impact(
    given: object,
    design: Design,
    frame: pd.DataFrame,
    graph: Graph,
    years: np.ndarray,
    place: str,
    inputs: Inputs,
) -> ImpactScenario:
    given = vars(given) if isinstance(given, ImpactScenario) else given
    options = settings.keyed(given, [own.name for own in fields(ImpactScenario)], place)
    if options.get("populations"):
        raise StudyError(f"{place}, populations: this study has only one. Leave that out.")
    fixed = settings.keyed(options.get("fixed"), design.effects, f"{place}, fixed", "effect")
    used = [name for name in frame.columns if name in design.moments or name in inputs.values()]
    scenario = ImpactScenario(
        remove=read_removed(options.get("remove"), design.effects, f"{place}, remove"),
        replace=read_replacements(options.get("replace"), used, f"{place}, replace"),
        fixed={name: settings.number(value, f"{place}, fixed") for name, value in fixed.items()},
        description=settings.text(options.get("description", ""), f"{place}, description"),
        shares=read_shares(options.get("shares"), graph, years, f"{place}, shares"),
    )
    if not (scenario.remove or scenario.replace or scenario.shares):
        keys = "'remove', 'replace' or 'shares'" if graph.splits else "'remove' or 'replace'"
        raise StudyError(f"{place}: nothing changes. Give {keys}.")
    changed = replaced(frame, scenario.replace, design, f"{place}, replace")
    require_not_negative(inputs, changed, f"{place}, replace")
    return scenario
