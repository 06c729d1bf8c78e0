"""The knots of a model. None is a slot of θ: each place for one makes another design."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from covariates.shapes import knot_name
from maunderderiso.compute.arrays import join, put, take
from maunderderiso.errors import StudyError, find_name
from maunderderiso.lifecycle.model.layout import Terms
from maunderderiso.lifecycle.model.prepared import Prepared, terms_of
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.shapes import require_knot


def knots_in(prepared: Prepared, spec: Spec) -> list[str]:
    """The model's effects whose candidates leave the knot open."""
    if not prepared.choices:
        return []
    return [name for at in spec.effects if (name := prepared.effect_names[at]) in prepared.choices]


def held_knots(prepared: Prepared, spec: Spec) -> dict[str, float]:
    """Those that the model fixes, by effect."""
    named = {name: knot_name(name) for name in knots_in(prepared, spec)}
    return {name: spec.fixed[knot] for name, knot in named.items() if knot in spec.fixed}


def free_knots(prepared: Prepared, spec: Spec) -> list[str]:
    """The effects whose knots the model estimates."""
    return [name for name in knots_in(prepared, spec) if knot_name(name) not in spec.fixed]


def places_for(prepared: Prepared, spec: Spec, at: int) -> tuple[float, ...]:
    """Where a candidate's knot could lie if it joined a model; empty unless that is open."""
    name = prepared.effect_names[at]
    if name in prepared.choices and knot_name(name) in spec.fixed:
        return (spec.fixed[knot_name(name)],)
    return prepared.choices.get(name, ())


def read_knots(
    given: Mapping[str, float], study: Contents, place: str
) -> tuple[dict[str, float], dict[str, float]]:
    """The values that are for knots, and the rest."""
    shaped = {knot_name(name): own for name, own in study.design.shaped.items()}
    knots, rest = dict[str, float](), dict[str, float]()
    for key, value in given.items():
        if not (name := find_name(key, shaped)) or find_name(key, study.design.effects):
            rest[key] = value
        elif not shaped[name].shape.is_estimated:
            raise StudyError(
                f"{place}: there is no {name} to fix. Only a hinge or a step that has the word "
                "estimate for its knot has one."
            )
        elif name in knots:
            raise StudyError(f"{place}: {name} is given twice. Keep one value.")
        else:
            require_knot(shaped[name], value, f"{place}.{name}")
            knots[name] = value
    return knots, rest


def _row(prepared: Prepared, at: int, knots: Mapping[str, float]) -> tuple[Terms, np.ndarray]:
    """One candidate's terms and spread at the knots that bear on it."""
    key = (at, *knots.items())
    if key not in prepared.knot_rows:
        assert prepared.knotted is not None
        found = terms_of(prepared.knotted.at_knots(knots), prepared.layout, prepared.sign)
        prepared.knot_rows[key] = take(found, [at])
    return prepared.knot_rows[key]


def moved(prepared: Prepared, knots: Mapping[str, float]) -> Prepared:
    """With these effects' knots moved, in their own columns and in their products'."""
    if not knots or prepared.knotted is None:
        return prepared
    rows = take((prepared.terms, prepared.spread), np.arange(len(prepared.spread)))
    for at, effect in enumerate(prepared.knotted.design.effects.values()):
        if own := {n: knots[n] for n in (effect.name, *effect.main_effects) if n in knots}:
            put(rows, np.array([at]), _row(prepared, at, own))
    return replace(prepared, terms=rows[0], spread=rows[1])


def with_places(prepared: Prepared, places: list[tuple[int, float]]) -> Prepared:
    """With one more candidate, after the study's, for each candidate and knot that is listed."""
    if not places:
        return prepared
    names, whole = prepared.effect_names, (prepared.terms, prepared.spread)
    more = [_row(prepared, at, {names[at]: knot}) for at, knot in places]
    terms, spread = join([take(whole, np.arange(len(names))), *more, take(whole, [-1])])
    return replace(
        prepared,
        terms=terms,
        spread=spread,
        sign=prepared.sign[[*range(len(names)), *(at for at, _ in places), -1]],
        effect_names=(*names, *(names[at] for at, _ in places)),
    )
