"""Density scenarios and impact scenarios, as a study lists them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from covariates.design import Design
from maunderderiso.errors import StudyError, fold, match_name
from maunderderiso.tables import settings
from maunderderiso.tables.yearly import read_replacements, replaced

DENSITY_FORMS = ("none", "beverton-holt", "ricker", "deriso-schnute")
ALL = "all"


def density_form(name: Any, place: str) -> str:
    spelling = fold(name).replace("_", "-").replace("–", "-")
    return match_name(spelling, DENSITY_FORMS, "density form", place)


def read_density(given: Any, stages: Sequence[str], place: str) -> dict[str, str]:
    """The density-dependent stages and their forms, in the order of the life cycle."""
    stated = settings.keyed(given, stages, place, "stage")
    forms = {stage: density_form(stated[stage], place) for stage in stages if stage in stated}
    return {stage: form for stage, form in forms.items() if form != "none"}


def density_label(density: Mapping[str, str]) -> str:
    return " ".join(f"{stage}={form}" for stage, form in density.items()) or "none"


@dataclass(frozen=True)
class ImpactScenario:
    """What to take away or change, after refitting with `fixed` if that is given."""

    remove: tuple[str, ...] | str = ()
    replace: dict[str, Any] = field(default_factory=dict)
    fixed: dict[str, float] = field(default_factory=dict)
    description: str = ""


def read_removed(given: Any, effects: Iterable[str], place: str) -> tuple[str, ...] | str:
    if isinstance(given, str) and fold(given) == ALL:
        return ALL
    known = list(effects)
    return tuple(match_name(name, known, "effect", place) for name in settings.names(given, place))


def read_impact(given: Any, design: Design, frame: pd.DataFrame, place: str) -> ImpactScenario:
    given = vars(given) if isinstance(given, ImpactScenario) else given
    options = settings.keyed(given, ("remove", "replace", "fixed", "description"), place)
    fixed = settings.keyed(options.get("fixed"), design.effects, f"{place}, fixed", "effect")
    used = [name for name in frame.columns if name in design.moments]
    scenario = ImpactScenario(
        remove=read_removed(options.get("remove"), design.effects, f"{place}, remove"),
        replace=read_replacements(options.get("replace"), used, f"{place}, replace"),
        fixed={name: settings.number(value, f"{place}, fixed") for name, value in fixed.items()},
        description=settings.text(options.get("description", ""), f"{place}, description"),
    )
    if not scenario.remove and not scenario.replace:
        raise StudyError(f"{place}: nothing changes. Give 'remove' or 'replace'.")
    replaced(frame, scenario.replace, design, f"{place}, replace")
    return scenario
