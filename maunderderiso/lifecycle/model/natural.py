"""Parameters on their natural scales, and reading values that are given on either scale."""

import math
from collections.abc import Iterable, Mapping

from maunderderiso.errors import StudyError, find_name, listing, match_name
from maunderderiso.lifecycle.model.prepared import Prepared

_RANGES = (
    "γ is negative, a share or a logistic a is between 0 and 1, ρ is between −1 and 1, and only "
    "σ, τ, b, γ, a spread and a weight can be zero."
)
_CAN_VANISH = ("log_sigma_", "log_tau_", "log_b_", "log_minus_gamma_", "log_spread_", "log_weight_")


def natural_name(parameter: str) -> str:
    """`sigma_x` for `log_sigma_x`, and `gamma_x` for `log_minus_gamma_x`."""
    if parameter.startswith("power_"):
        return parameter
    return parameter.split("_", 1)[1].removeprefix("minus_")


def natural_value(parameter: str, value: float) -> float:
    """For a share, `value` is its logit against all the other destinations together."""
    if parameter.startswith("power_"):
        return value
    if parameter.startswith("atanh_"):
        return math.tanh(value)
    if parameter.startswith("logit_"):
        return 0.5 + 0.5 * math.tanh(0.5 * value)
    size = math.inf if value > 700 else math.exp(value)
    return 0.0 - size if parameter.startswith("log_minus_") else size


def _from_natural(parameter: str, value: float, place: str) -> float:
    size = -value if parameter.startswith("log_minus_") else value
    if parameter.startswith("atanh_"):
        if abs(value) <= 1:
            return math.atanh(value) if abs(value) < 1 else value * math.inf
    elif parameter.startswith("logit_"):
        if 0 < size < 1:
            return math.log(size / (1 - size))
    elif size >= 0:
        return math.log(size) if size else -math.inf
    raise StudyError(f"{place}: {natural_name(parameter)} cannot be {value:g}. {_RANGES}")


def refuse_whole_memory(given: Mapping[str, float], names: Iterable[str], place: str) -> None:
    """At ρ = ±1 no year has a new error. `names` are the parameters that take `given` values.

    An infinite atanh ρ is let through, as saved fits and estimates on that boundary hold it.
    """
    rhos = [natural_name(name) for name in names if name.startswith("atanh_rho_")]
    for key, value in given.items():
        if abs(value) == 1 and find_name(key, rhos):
            raise StudyError(
                f"{place}: {key} cannot be {value:g}. σ is the errors' long-run spread, so that "
                "leaves no new error in any year, and is not a random walk. Give a value such as "
                f"{0.95 * value:g}, or let it be estimated."
            )


def share_names(prepared: Prepared) -> list[list[str]]:
    """The parameters of each split."""
    names = iter(prepared.names[prepared.layout.slices.share])
    return [[next(names) for _ in split.links[1:]] for split in prepared.layout.graph.splits]


def read_fixed(given: Mapping[str, float], prepared: Prepared, place: str) -> dict[str, float]:
    """By each parameter's own name, and on its own scale."""
    natural = {natural_name(name): name for name in prepared.names if natural_name(name) != name}
    known = [*prepared.effect_names, *prepared.names, *natural]
    fixed: dict[str, float] = {}
    stated: dict[str, float] = {}
    for key, value in given.items():
        name = match_name(key, known, "parameter or effect", place)
        if name in natural and name not in prepared.effect_names:
            name = natural[name]
            stated[name], value = value, _from_natural(name, value, place)
        vanished = value < 0 and name.startswith(_CAN_VANISH)
        if math.isinf(value) and not (vanished or name.startswith("atanh_")):
            raise StudyError(f"{place}: {key} cannot be {given[key]:g}. {_RANGES}")
        if name in fixed:
            raise StudyError(f"{place}: {name} is given twice. Keep one value.")
        fixed[name] = value
    # A share's parameter is its log ratio to the last destination's, which takes what is left.
    for names in (names for names in share_names(prepared) if stated.keys() & names):
        if not stated.keys() >= set(names) or (left := 1 - sum(stated[n] for n in names)) <= 0:
            raise StudyError(
                f"{place}: give all of {listing(map(natural_name, names))}, adding up to less than "
                f"1. To hold only one, give its log ratio to the last share, as {names[0]}."
            )
        fixed |= {name: math.log(stated[name] / left) for name in names}
    return fixed
