"""The effects that the test of evidence sets beside a study's own candidates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from covariates.effects import Effect
from covariates.scaling import Moments
from covariates.shapes import ABOVE, BELOW, STEP, YEAR, Shape, Shaped
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.study import Study, altered, contents_of
from maunderderiso.lifecycle.study.surveys import form_of

# With more surveys than this, only those on either side of an effect could stand in for it.
_FEW_SURVEYS = 8


class Extra(NamedTuple):
    """An effect, and the candidate that it is made from. Its name has a space, as no user's can."""

    effect: Effect
    origin: str = ""


def place_of(effect: Effect) -> tuple[str, str]:
    return ("", effect.survey) if effect.survey else (effect.from_stage, "")


def is_trend(study: Contents, effect: Effect) -> bool:
    """Whether it is a straight line in time, as a column of the year under another name is."""
    if study.members:
        return all(is_trend(own, effect) for own in study.members.values())
    years = study.acting_years(effect)
    column = study.design.column(study.covariates, effect.name, years)
    return len(years) < 3 or bool(np.ptp(np.diff(column) / np.diff(years)) <= 1e-9 * np.ptp(column))


def trends(study: Contents, held: Sequence[str]) -> list[Extra]:
    """One wherever a candidate acts, unless an effect that is `held` is already that trend."""
    effects = study.design.effects
    places = dict.fromkeys(place_of(e) for name, e in effects.items() if name not in held)
    taken = {place_of(effects[name]) for name in held if is_trend(study, effects[name])}
    found = []
    for stage, survey in (place for place in places if place not in taken):
        name, timing = f"trend in {stage or survey}", "catchability" if survey else "after"
        found.append(
            Extra(Effect(name + " survey" * bool(survey), YEAR, stage, timing, survey=survey))
        )
    return found


def steps(study: Contents, effect: Effect) -> list[Extra]:
    """Where an effect acts, a step in each year that has enough others on both sides of it."""
    years, found = study.acting_years(effect).astype(np.float64), []
    for year in Shaped(Shape(STEP, YEAR), years, years).choices:
        shape, timing = Shape(STEP, YEAR, year), "catchability" if effect.survey else "after"
        step = Effect(f"step in {year:g}", "", effect.from_stage, timing, survey=effect.survey)
        found.append(Extra(replace(step, shape=shape)))
    return found


def bends(study: Contents) -> dict[str, tuple[Extra, str]]:
    """By hinge: a copy to test beside its straight line, if that is a candidate, and the line."""
    effects, found = study.design.effects.values(), {}
    for hinge in (e for e in effects if e.shape and e.shape.form in (ABOVE, BELOW)):
        for line in (e for e in effects if e.covariate == hinge.source and not e.main_effects):
            alike = all(
                getattr(line, key) == getattr(hinge, key) for key in ("timing", "year_offset")
            )
            if alike and place_of(line) == place_of(hinge) and not is_trend(study, line):
                copy = replace(hinge, name=f"{hinge.name} with {line.name}")
                found[hinge.name] = Extra(copy, hinge.name), line.name
    return found


def on_surveys(study: Contents, name: str) -> list[Extra]:
    """An effect's covariate as a change in what each survey sees, in any year that mimics it."""
    effect, graph, found = study.design.effects[name], study.graph, []
    link, seen = graph.transition_from(effect.from_stage), study.indices[["survey", "stage"]]
    for survey, stage in seen.drop_duplicates().to_numpy().tolist():
        beside = study.stages.index(stage) in link[:2] or len(study.surveys) <= _FEW_SURVEYS
        late = link.lag * graph.step * (stage == study.stages[link.to])
        offsets = {0, effect.year_offset, effect.year_offset - late}
        for offset in sorted({0} if effect.main_effects else offsets):
            twin = replace(effect, name=f"{name} on {survey} {offset}", year_offset=offset)
            twin = replace(twin, timing="catchability", survey=survey, sign="any", bounded=False)
            if beside and not form_of(study.surveys[survey]).exact:
                found.append(Extra(twin, name))
    return list(dict.fromkeys(found))


def with_extras(
    study: Study, extras: Sequence[Extra], beyond: Mapping[str, tuple[str, ...]], needed: int
) -> Study:
    """It shares the study's compiled programs, if they have the slots that are `needed`."""
    whole = contents_of(study)
    slots = whole.effect_slots or len(whole.design.effects)

    def change(own: Contents) -> dict[str, object]:
        design, years = own.design, own.years.astype(np.float64)
        new = {e.name: Shaped(e.shape, years, years) for e, _ in extras if e.shape}
        copied = {e.name: design.shaped[origin] for e, origin in extras if origin in design.shaped}
        design = replace(
            design,
            effects={**design.effects, **{effect.name: effect for effect, _ in extras}},
            moments={YEAR: Moments.of(years), **design.moments},
            shaped={**design.shaped, **new, **copied},
            beyond={**design.beyond, **beyond},
        )
        return {"design": design, "effect_slots": max(slots, needed)}

    return altered(study, change)
