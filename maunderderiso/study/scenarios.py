"""Density scenarios and impact scenarios, as a study lists them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from covariates.design import Design
from maunderderiso import settings
from maunderderiso.errors import StudyError, fold, match_name, spans

DENSITY_FORMS = ("none", "beverton-holt", "ricker", "deriso-schnute")
ALL = "all"
_ADJUSTMENTS = ("multiply", "add", "min", "max")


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


def read_replacements(given: Any, covariates: Iterable[str], place: str) -> dict[str, Any]:
    """For each covariate: one number, numbers by year, or adjustments to the recorded values."""
    if isinstance(given, pd.DataFrame):
        year = next((name for name in given.columns if fold(name) == "year"), None)
        given = dict((given if year is None else given.set_index(year)).items())
    result: dict[str, Any] = {}
    for name, value in settings.keyed(given, covariates, place, "covariate").items():
        here = f"{place}.{name}"
        if isinstance(value, pd.Series):
            if value.index.has_duplicates:
                raise StudyError(f"{here}: a year is listed twice. Keep one value for each.")
            value = value.dropna().to_dict()
        if isinstance(value, list | tuple | np.ndarray):
            raise StudyError(f"{here}: give values by year, as a dict or a Series indexed by year.")
        if not isinstance(value, Mapping):
            result[name] = settings.number(value, here)
        elif all(str(key).lstrip("-").isdecimal() for key in value):
            result[name] = {str(key): settings.number(item, here) for key, item in value.items()}
        else:
            adjustments = settings.keyed(value, _ADJUSTMENTS, here).items()
            result[name] = {key: settings.number(item, here) for key, item in adjustments}
    return result


def replaced(
    frame: pd.DataFrame, replacements: dict[str, Any], design: Design, place: str
) -> pd.DataFrame:
    """A covariates table with the replacements made. An adjustment treats a gap as the mean."""
    result = frame.copy()
    for name, value in replacements.items():
        if not isinstance(value, dict):
            result[name] = value
        elif set(value) <= set(_ADJUSTMENTS):
            recorded = frame[name].fillna(design.moments[name].mean)
            adjusted = recorded * value.get("multiply", 1.0) + value.get("add", 0.0)
            result[name] = adjusted.clip(value.get("min"), value.get("max"))
        else:
            years = [int(year) for year in value]
            if unknown := set(years) - set(frame.index):
                raise StudyError(
                    f"{place}.{name}: there is no year {spans(unknown)} to "
                    "replace. Index values by year."
                )
            given = result.index.map(dict(zip(years, value.values(), strict=True))).to_numpy(float)
            result[name] = np.where(np.isnan(given), result[name], given)
        effects = design.effects.values()
        mortality = any(e.covariate == name and e.scaling == "mortality" for e in effects)
        if mortality and ((result[name] >= 1) | (result[name] < 0)).any():
            raise StudyError(f"{place}.{name}: a mortality must stay at least 0 and below 1.")
    return result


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
