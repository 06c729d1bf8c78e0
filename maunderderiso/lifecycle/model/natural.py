"""Reading values of parameters, which are given on the reported scale or on the natural one."""

import math
from collections.abc import Container, Mapping

from maunderderiso.errors import StudyError, find_name, listing, match_name
from maunderderiso.lifecycle.model.kinds import RHO
from maunderderiso.lifecycle.model.prepared import Prepared

_RANGES = (
    "γ is negative, a share or a logistic a is between 0 and 1, ρ is between −1 and 1, and only "
    "σ, τ, b, γ, a drift, a spread and a weight can be zero."
)


def refuse_whole_memory(
    prepared: Prepared, given: Mapping[str, float], names: Container[str], place: str
) -> None:
    """At ρ = ±1 no year has a new error. `names` are the parameters that take `given` values.

    An infinite atanh ρ is let through, as saved fits and estimates on that boundary hold it.
    """
    rhos = [
        p.natural_name for name, p in prepared.parameters.items() if p.kind is RHO and name in names
    ]
    for key, value in given.items():
        if abs(value) == 1 and find_name(key, rhos):
            raise StudyError(
                f"{place}: {key} cannot be {value:g}. σ is the errors' long-run spread, so that "
                "leaves no new error in any year, and is not a random walk. For one, list the "
                f"stage in drifting. Otherwise give a value such as {0.95 * value:g}, or let it "
                "be estimated."
            )


def share_names(prepared: Prepared) -> list[list[str]]:
    """The parameters of each split."""
    names = iter(prepared.names[prepared.layout.slices.share])
    return [[next(names) for _ in split.links[1:]] for split in prepared.layout.graph.splits]


def read_fixed(given: Mapping[str, float], prepared: Prepared, place: str) -> dict[str, float]:
    """By each parameter's own name, and on its own scale."""
    parameters = prepared.parameters
    natural = {p.natural_name: name for name, p in parameters.items() if p.natural_name != name}
    known = [*prepared.effect_names, *prepared.names, *natural]
    fixed: dict[str, float] = {}
    stated: dict[str, float] = {}
    for key, value in given.items():
        name = match_name(key, known, "parameter or effect", place)
        if name in natural and name not in prepared.effect_names:
            name = natural[name]
            stated[name], value = value, parameters[name].kind.scale.reported(value)
        if not (
            math.isfinite(value) or (name in parameters and parameters[name].kind.reaches(value))
        ):
            raise StudyError(f"{place}: {key} cannot be {given[key]:g}. {_RANGES}")
        if name in fixed:
            raise StudyError(f"{place}: {name} is given twice. Keep one value.")
        fixed[name] = value
    # A share's parameter is its log ratio to the last destination's, which takes what is left.
    for names in (names for names in share_names(prepared) if stated.keys() & names):
        if not stated.keys() >= set(names) or (left := 1 - sum(stated[n] for n in names)) <= 0:
            raise StudyError(
                f"{place}: give all of {listing(parameters[n].natural_name for n in names)}, "
                "adding up to less than 1. To hold only one, give its log ratio to the last share, "
                f"as {names[0]}."
            )
        fixed |= {name: math.log(stated[name] / left) for name in names}
    return fixed
