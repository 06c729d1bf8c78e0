"""A checked model, in the terms of one study."""

import math
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.study.processes import Processes


class Spec(NamedTuple):
    """With the study's forced effects and settings. `forms` has one for each transition."""

    forms: tuple[str, ...]
    effects: tuple[int, ...]
    fixed: Mapping[str, float]
    priors: Mapping[str, tuple[float, float]]
    # Set for a fit that bounds others: its effects keep their stated signs, and its h(0.05) is
    # held near or under this.
    bound_steepness: float | None = None
    processes: Processes = Processes()
    # For several populations: the rule of each family, parameter or effect that is given one.
    pooling: tuple[tuple[str, str], ...] = ()

    @property
    def is_bound(self) -> bool:
        return self.bound_steepness is not None

    def with_effects(self, effects: Iterable[int]) -> "Spec":
        """A spec with more effects, which the caller has checked."""
        return Spec(self.forms, tuple(sorted((*self.effects, *effects))), *self[2:])

    def key(self) -> dict[str, object]:
        """What names it in a checkpoint."""
        return self._asdict() | {"processes": self.processes._asdict()}


def parameters_of(prepared: Prepared, spec: Spec) -> set[str]:
    """A model's parameters, estimated or fixed, its effects among them."""
    present = zip(prepared.names, prepared.present(spec.forms, spec.processes), strict=True)
    return {name for name, own in present if own} | {prepared.effect_names[i] for i in spec.effects}


def log_prior(spec: Spec, values: Mapping[str, float]) -> float:
    """Of those of the values that have a prior."""
    return -sum(
        0.5 * ((values[name] - mean) / sd) ** 2 + math.log(sd * math.sqrt(2 * math.pi))
        for name, (mean, sd) in spec.priors.items()
        if name in values
    )


def estimated_names(prepared: Prepared, spec: Spec) -> dict[int, str]:
    """The parameters that a model estimates, by their position in its parameter vector."""
    effects = [prepared.effect_names[index] for index in spec.effects]
    estimated = parameters_of(prepared, spec) - set(spec.fixed)
    return {at: name for at, name in enumerate([*prepared.names, *effects]) if name in estimated}
