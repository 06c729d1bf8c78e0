"""The settings that describe a competing-risks life cycle, checked."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covariates.effects import SIGNS
from maunderderiso.errors import StudyError, fold, listing, match_name
from maunderderiso.tables import limits, settings

PROCESSES = ("recruitment", "natural", "entrainment")
# Female share and weight in grams at a fork length in mm (Kimmerer and others 2005).
_BIOMASS = {"coefficient": 0.5 * 1.8e-6, "exponent": 3.38}


class Recruitment(NamedTuple):
    """With a `length`, a spawner counts as coefficient·length^exponent."""

    spawners: str
    recruits: str
    length: str
    coefficient: float
    exponent: float


class Bias(NamedTuple):
    stages: tuple[str, ...]
    by_stage: bool
    by_year: bool


class Effect(NamedTuple):
    """One coefficient. `covariates` gives a column for each stage, unless it is a `product`."""

    process: str
    covariates: dict[str, str]
    product: tuple[str, ...]
    sign: str
    group: str


def plain(given: object, place: str) -> Any:
    """A copy of a setting in the types of a study file, so that it can be saved and read again."""
    if isinstance(given, Mapping | pd.Series):
        return {k: plain(v, f"{place}.{k}") for k, v in settings.mapping(given, place).items()}
    if isinstance(given, np.ndarray | np.generic):
        given = given.tolist()
    if isinstance(given, str | int | None):
        return given
    if isinstance(given, Iterator):
        raise StudyError(f"{place}: give a list, not a {type(given).__name__}.")
    if isinstance(given, Iterable):
        items = [plain(item, place) for item in given]
        return sorted(items) if isinstance(given, set | frozenset) else items
    return settings.number(given, place, infinite=True)


def read_stages(given: object) -> tuple[str, ...]:
    stages = settings.names(given, "stages", ordered=True)
    limits.require_at_most(len(stages), limits.RISK_STAGES, "stages", "stages", "Merge some.")
    if len(stages) < 2 or len(set(map(fold, stages))) < len(stages) or "+" in "".join(stages):
        raise StudyError("stages: list two or more, in order, with different names and no '+'.")
    return stages


def some_stages(given: object, allowed: Sequence[str], place: str) -> tuple[str, ...]:
    """In the order of the life cycle."""
    named = {match_name(name, allowed, "stage", place) for name in settings.names(given, place)}
    return tuple(stage for stage in allowed if stage in named)


def read_recruitment(given: object, stages: Sequence[str]) -> list[Recruitment]:
    listed = [{"from": stages[-1], "to": stages[0]}] if given is None else given
    found = []
    for number, entry in enumerate(listed if isinstance(listed, list | tuple) else [listed], 1):
        place = f"recruitment {number}"
        options = _BIOMASS | settings.keyed(entry, ("from", "to", "length", *_BIOMASS), place)
        ends = [
            match_name(settings.text(options.get(key), f"{place}, {key}"), stages, "stage", place)
            for key in ("from", "to")
        ]
        coefficient, exponent = (settings.number(options[k], f"{place}, {k}") for k in _BIOMASS)
        if coefficient <= 0:
            raise StudyError(f"{place}: the coefficient must be above zero.")
        length = settings.text(options.get("length", ""), f"{place}, length")
        found.append(Recruitment(ends[0], ends[1], length, coefficient, exponent))
    targets = [event.recruits for event in found]
    if stages[0] not in targets or len(set(targets)) < len(targets):
        raise StudyError(f"recruitment: one must go to {stages[0]}, and no two to the same stage.")
    if len({bool(event.length) for event in found}) > 1:
        raise StudyError("recruitment: give a length for every recruitment, or for none.")
    return sorted(found, key=lambda event: stages.index(event.recruits))


def _require_disjoint(groups: Sequence[Sequence[str]], place: str) -> None:
    listed = [stage for group in groups for stage in group]
    if twice := sorted({stage for stage in listed if listed.count(stage) > 1}):
        raise StudyError(f"{place}: {listing(twice)} cannot be in two groups. Keep one.")
    if not all(groups):
        raise StudyError(f"{place}: a group has no stages. List them, or delete it.")


def read_bias(given: object, entrained: Sequence[str]) -> dict[str, Bias]:
    found = {}
    for name, entry in settings.mapping(given, "bias").items():
        place = f"bias.{name}"
        entry = entry if isinstance(entry, Mapping) else {"stages": entry}
        options = settings.keyed(entry, Bias._fields, place)
        flags = [settings.flag(options.get(key), f"{place}, {key}") for key in Bias._fields[1:]]
        stages = some_stages(options.get("stages"), entrained, f"{place}, of the entrained stages")
        found[name] = Bias(stages, *flags)
    _require_disjoint([bias.stages for bias in found.values()], "bias")
    return found


def read_shared(
    given: object, stages_of: Mapping[str, Sequence[str]]
) -> dict[str, dict[str, tuple[str, ...]]]:
    """For each intercept and σ, its parameters' names and the stages that share each."""
    keys = {f"{kind}_{process}": process for kind in ("log", "sigma") for process in PROCESSES}
    stated, found = {"log_entrainment": "each"} | settings.keyed(given, keys, "shared"), {}
    for key, process in keys.items():
        stages, entry, place = stages_of[process], stated.get(key, "all"), f"shared.{key}"
        groups: dict[str, tuple[str, ...]] = {}
        if not isinstance(entry, str):
            for name, members in settings.mapping(entry, place).items():
                groups[f"{key}_{name}"] = some_stages(members, stages, f"{place}.{name}")
        elif match_name(entry, ("all", "each"), "choice", place) == "all" and stages:
            groups[key] = tuple(stages)
        _require_disjoint(list(groups.values()), place)
        for stage in [s for s in stages if not any(s in group for group in groups.values())]:
            if f"{key}_{stage}" in groups:
                raise StudyError(
                    f"{place}: '{stage}' is also a stage outside it. Rename the group."
                )
            groups[f"{key}_{stage}"] = (stage,)
        found[key] = groups
    return found


def read_effects(given: object, stages_of: Mapping[str, Sequence[str]]) -> dict[str, Effect]:
    listed, found = settings.mapping(given, "effects"), dict[str, Effect]()
    most = limits.EFFECTS_PER_MODEL
    limits.require_at_most(len(listed), most, "effects", "effects", "Drop some.")
    for name, entry in listed.items():
        place = f"effects.{name}"
        options = settings.keyed(entry, (*PROCESSES, "product", "sign", "group"), place)
        sign = match_name(options.pop("sign", "any"), SIGNS, "sign", place)
        group = settings.text(options.pop("group", ""), f"{place}, group")
        if len(options) != 1 or name.split() != [name]:
            raise StudyError(
                f"{place}: give a name without spaces, and one of {', '.join(PROCESSES)} or "
                'product, as natural = {juveniles = "Outflow"}.'
            )
        ((process, value),) = options.items()
        if process == "product":
            found[name] = _product(value, found, sign, group, place)
            continue
        here = f"{place}, {process}"
        columns = settings.keyed(value, stages_of[process], here, "stage")
        if not columns:
            raise StudyError(f"{here}: name a covariate for at least one stage.")
        columns = {stage: settings.text(column, here) for stage, column in columns.items()}
        found[name] = Effect(process, columns, (), sign, group)
    return found


def _product(
    given: object, earlier: dict[str, Effect], sign: str, group: str, place: str
) -> Effect:
    plain = [name for name, effect in earlier.items() if not effect.product]
    names = [match_name(n, plain, "earlier effect", place) for n in settings.names(given, place)]
    parts = [earlier[name] for name in names]
    if (
        len(parts) != 2
        or parts[0].process != parts[1].process
        or not parts[0].covariates.keys() & parts[1].covariates.keys()
    ):
        raise StudyError(f"{place}: a product is of two effects on the same process and stages.")
    return Effect(parts[0].process, {}, tuple(names), sign, group)


def read_weights(given: object, stages: Sequence[str]) -> dict[str, float]:
    stated = settings.keyed(given, stages, "weights", "stage")
    if stated and (missing := [stage for stage in stages[:-1] if stage not in stated]):
        raise StudyError(f"weights: give one for {listing(missing)} too.")
    return {s: settings.number(stated[s], f"weights.{s}") for s in stages[:-1] if stated}


def read_catchability(given: object, surveys: Sequence[str]) -> dict[str, float]:
    """The log catchabilities that are held."""
    held = {}
    stated = dict.fromkeys(surveys, 1.0) | settings.keyed(given, surveys, "catchability", "survey")
    for survey, value in stated.items():
        if fold(value) != "estimate":
            if settings.number(value, f"catchability.{survey}") <= 0:
                raise StudyError(f'catchability.{survey}: give a number above zero, or "estimate".')
            held[f"log_q_{survey}"] = math.log(value)
    if not held:
        raise StudyError("catchability: hold at least one survey's, since it sets the scale.")
    return held
