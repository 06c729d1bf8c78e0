"""A checked model, in the terms of one study."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from maunderderiso.lifecycle.model.layout import DERISO_SCHNUTE, NONE
from maunderderiso.lifecycle.model.prepared import Prepared


class Spec(NamedTuple):
    """With the study's forced effects and settings. `forms` has one for each transition."""

    forms: tuple[int, ...]
    effects: tuple[int, ...]
    fixed: Mapping[str, float]
    priors: Mapping[str, tuple[float, float]]
    # Set for a fit that bounds others: its effects keep their stated signs, and its h(0.05) is
    # held near or under this.
    bound_steepness: float | None = None
    # The stages whose process errors are autocorrelated.
    memory: tuple[str, ...] = ()

    @property
    def is_bound(self) -> bool:
        return self.bound_steepness is not None

    def with_effects(self, effects: Iterable[int]) -> "Spec":
        """A spec with more effects, which the caller has checked."""
        return Spec(self.forms, tuple(sorted((*self.effects, *effects))), *self[2:])


def parameters_of(prepared: Prepared, spec: Spec) -> set[str]:
    """A model's parameters, estimated or fixed, its effects among them."""
    staged = list(zip(prepared.leaving, spec.forms, strict=True))
    absent = {f"log_b_{stage}" for stage, form in staged if form == NONE}
    absent |= {f"log_minus_gamma_{stage}" for stage, form in staged if form != DERISO_SCHNUTE}
    absent |= {f"atanh_rho_{stage}" for stage in prepared.leaving if stage not in spec.memory}
    return set(prepared.names) - absent | {prepared.effect_names[index] for index in spec.effects}


def estimated_names(prepared: Prepared, spec: Spec) -> dict[int, str]:
    """The parameters that a model estimates, by their position in its parameter vector."""
    effects = [prepared.effect_names[index] for index in spec.effects]
    estimated = parameters_of(prepared, spec) - set(spec.fixed)
    return {at: name for at, name in enumerate([*prepared.names, *effects]) if name in estimated}
