"""From one stage to the next: equations 3 to 8, on the log scale.

These functions take JAX arrays, or NumPy arrays with any leading axes. A state is a year and a
transition, with the transitions of a year together.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log
from maunderderiso.lifecycle.model.curves import Loss
from maunderderiso.lifecycle.model.layout import AFTER, BEFORE, CAPACITY, Layout, Terms
from maunderderiso.lifecycle.model.parameters import Rates


class Transition(NamedTuple):
    """What is added to log N in the result, and inside the density term."""

    shift: Float[Array, "*state"]
    crowding: Float[Array, "*state"]
    loss: Loss


class DesignMatrices(NamedTuple):
    """Columns for the shift, the crowding, and a logistic stage's survival; or their sums."""

    shift: Float[Array, "*slot state"]
    crowding: Float[Array, "*slot state"]
    logistic: Float[Array, "*slot state"] | None


def next_state(transition: Transition, x: Array) -> Array:
    """log f − σ²/2, the mean of the next log abundance."""
    abundance = namespace(x, transition.shift).exp(x + transition.crowding)
    return x + transition.shift - transition.loss.at(abundance)


def design_matrices(layout: Layout, terms: Terms) -> DesignMatrices:
    here = terms.place[..., None] == np.arange(layout.transitions)
    before, after, capacity = (
        here & (terms.timing[..., None] == timing) for timing in (BEFORE, AFTER, CAPACITY)
    )

    def spread(placed: Bool[Array, "slot transition"]) -> Array:
        grid = terms.column[..., None] * placed[..., None, :]
        return grid.reshape(*grid.shape[:-2], grid.shape[-2] * layout.transitions)

    logistic = spread(before & np.array(layout.logistic)) if any(layout.logistic) else None
    crowding = before & np.array(layout.graph.self_crowded) | capacity
    return DesignMatrices(spread(before | after), spread(crowding), logistic)


def summed(design: DesignMatrices, coefficients: Float[Array, "*fit slot"]) -> DesignMatrices:
    """The effects added up. There may be one design for all the fits, or one for each."""
    if design.shift.ndim == 2:
        return jax.tree.map(lambda columns: coefficients @ columns, design)
    return jax.tree.map(lambda columns: (coefficients[..., None, :] @ columns)[..., 0, :], design)


def repeated(layout: Layout, values: Float[Array, "*fit transition"]) -> Array:
    """Repeat a value of each transition along the years."""
    if namespace(values) is np:
        return np.tile(values, layout.years)
    # XLA would fuse a tile into every use of it, and then fail to vectorise them.
    return values @ np.tile(np.eye(layout.transitions), layout.years)


def build_transition(
    layout: Layout, sums: DesignMatrices, rate: Rates, spread: Callable[[Array], Array]
) -> Transition:
    """`spread` lays out a value of each transition as the summed effects are laid out."""
    shift, crowding = spread(rate.level) + sums.shift, sums.crowding
    if sums.logistic is not None:
        # Equation 7: what the logistic takes back from exp(Σ before-effects).
        odds = namespace(sums.logistic).exp(sums.logistic)
        ceiling = log(1 + spread(rate.survival) * (odds - 1))
        own = spread(1.0 * np.array(layout.graph.self_crowded)) if layout.graph.crowded_by else 1.0
        shift, crowding = shift - ceiling, crowding - own * ceiling
    return Transition(shift, crowding, Loss(*map(spread, Loss.of(rate.curve))))
