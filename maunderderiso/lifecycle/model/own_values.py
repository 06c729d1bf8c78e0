"""Fixed values and priors that name a part of a pool: a spread, a mean, or one population's own."""

import math
from collections.abc import Mapping
from typing import TypeVar

from maunderderiso.errors import StudyError, find_name, fold, match_name
from maunderderiso.lifecycle.model.kinds import BETWEEN, EFFECT, SHARE
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.sharing import Entry, entries
from maunderderiso.lifecycle.model.spec import Spec, parameters_of

T = TypeVar("T")


def set_apart(given: Mapping[str, T], prepared: Prepared) -> tuple[dict[str, T], dict[str, T]]:
    """Those that are every population's, and those that name a part."""
    parts = {
        key: value
        for key, value in given.items()
        if prepared.members
        and (key.endswith("]") or BETWEEN.symbol in fold(key))
        and not find_name(key, prepared.known_names)
    }
    return {key: value for key, value in given.items() if key not in parts}, parts


def _read_fixed(given: Mapping[str, float], known: Mapping[str, Entry]) -> dict[str, float]:
    # A share on its natural scale would need its rivals' too.
    natural = {
        e.parameter.natural_name + key.removeprefix(e.parameter.name): key
        for key, e in known.items()
        if e.parameter.kind not in (EFFECT, SHARE)
    }
    fixed = dict[str, float]()
    for key, value in given.items():
        name = match_name(key, {**known, **natural}, "parameter", "Model, fixed")
        if name not in known:
            value = known[name := natural[name]].parameter.kind.scale.reported(value)
        kind = known[name].parameter.kind
        if not (math.isfinite(value) or (kind is not EFFECT and kind.reaches(value))):
            raise StudyError(f"Model, fixed: {key} cannot be {given[key]:g}.")
        if name in fixed:
            raise StudyError(f"Model, fixed: {name} is given twice. Keep one value.")
        fixed[name] = value
    return fixed


def with_parts(
    prepared: Prepared,
    spec: Spec,
    fixed: Mapping[str, float],
    priors: Mapping[str, tuple[float, float]],
) -> Spec:
    """Where a part is named, a plain fixed value is for the means or values that are not."""
    every = spec._replace(effects=tuple(range(len(prepared.effect_names))), fixed={})
    known = {e.key: e for e in entries(prepared, every) if e.free and e.key != e.subject}
    fixed = _read_fixed(fixed, known)
    priors = {match_name(n, known, "parameter", "Model, priors"): p for n, p in priors.items()}
    for name in fixed.keys() & priors:
        raise StudyError(f"Model: {name} is fixed and also has a prior. Keep one.")
    held = {known[name].subject for name in fixed} & set(prepared.effect_names)
    spec = spec.with_effects({*map(prepared.effect_names.index, held)} - set(spec.effects))
    for name in (
        name for name in priors if known[name].subject not in parameters_of(prepared, spec)
    ):
        raise StudyError(f"Model: {name} is not in this model. Add its effect.")
    named = {known[name].subject for name in (*fixed, *priors)}
    for key, entry in known.items():
        follows = entry.subject in named and entry.parameter.kind is not BETWEEN
        if follows and entry.subject in spec.fixed and key not in priors:
            fixed.setdefault(key, spec.fixed[entry.subject])
    return spec._replace(
        fixed={name: value for name, value in spec.fixed.items() if name not in named} | fixed,
        priors={**spec.priors, **priors},
    )
