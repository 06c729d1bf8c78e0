"""From one stage to the next: equations 3 to 8, on the log scale.

With abundance in units of its mean, κ = b / (1 − bγ) and w = −bγ / (1 − bγ), all four density
forms are log f = log N + constant − κ · log(1 + w (N − 1)) / w. Ricker is w = 0, Beverton-Holt
is κ = w, and b → ∞ is w = 1, so that every limit lies at a finite point.

These functions take JAX arrays, or NumPy arrays with any leading axes.
"""

from typing import Any, NamedTuple

import numpy as np

from maunderderiso.compute.arrays import namespace
from maunderderiso.compute.kernels import log
from maunderderiso.lifecycle.model.layout import AFTER, BEFORE, CAPACITY, Layout, Terms

# Below this w, a series is more exact than the logarithm.
_SERIES_BELOW = 1e-5


class Curve(NamedTuple):
    """κ, w and 1 − w by stage. The last is kept apart because it matters most when tiny."""

    kappa: Any
    w: Any
    rest: Any


class Loss(NamedTuple):
    """A curve ready to evaluate: κ multiplies the series, or else κ / w the logarithm."""

    of_series: Any
    of_log: Any
    w: Any
    rest: Any

    @classmethod
    def of(cls, curve: Curve) -> "Loss":
        xp, series = namespace(curve.w), curve.w < _SERIES_BELOW
        of_log = xp.where(series, 0.0, curve.kappa / xp.where(series, 1.0, curve.w))
        return cls(xp.where(series, curve.kappa, 0.0), of_log, curve.w, curve.rest)

    def at(self, abundance: Any) -> Any:
        """The log survival lost to density at `abundance`, relative to that at the mean."""
        excess = abundance - 1
        z = self.w * excess
        series = excess * (1 + z * (z * (1 / 3) - 0.5))
        return self.of_series * series + self.of_log * log(self.rest + self.w * abundance)


class Transition(NamedTuple):
    """By state, what is added to log N in the result and inside the density term."""

    shift: Any
    crowding: Any
    loss: Loss


class DesignMatrices(NamedTuple):
    """(slot, state) columns for the shift, the crowding, and a logistic stage's survival."""

    shift: Any
    crowding: Any
    logistic: Any


def next_state(transition: Transition, x: Any) -> Any:
    """log f − σ²/2, the mean of the next log abundance."""
    abundance = namespace(x, transition.shift).exp(x + transition.crowding)
    return x + transition.shift - transition.loss.at(abundance)


def placement(terms: Terms, timing: int, stages: int) -> Any:
    """(slot, stage): whether an effect has this timing at this stage."""
    return (terms.stage[..., None] == np.arange(stages)) & (terms.timing[..., None] == timing)


def design_matrices(layout: Layout, terms: Terms) -> DesignMatrices:
    before, after, capacity = (
        placement(terms, t, layout.stages) for t in (BEFORE, AFTER, CAPACITY)
    )

    def spread(placed: Any) -> Any:
        grid = terms.column[..., None] * placed[..., None, :]
        return grid.reshape(*grid.shape[:-2], layout.years * layout.stages)

    logistic = spread(before & np.array(layout.logistic)) if any(layout.logistic) else None
    return DesignMatrices(spread(before | after), spread(before | capacity), logistic)


def by_state(layout: Layout, by_stage: Any) -> Any:
    """Repeat a value of each stage along the chain."""
    if namespace(by_stage) is np:
        return np.tile(by_stage, layout.years)
    # XLA would fuse a tile into every use of it, and then fail to vectorise them.
    return by_stage @ np.tile(np.eye(layout.stages), layout.years)


def build_transition(
    layout: Layout,
    design: DesignMatrices,
    coefficients: Any,
    level: Any,
    curve: Curve,
    survival: Any,
) -> Transition:
    """Sum the effects. `survival` is a logistic stage's at mean covariates, and 0 for others."""
    shift = by_state(layout, level) + coefficients @ design.shift
    crowding = coefficients @ design.crowding
    if design.logistic is not None:
        # Equation 7: what the logistic takes back from exp(Σ before-effects).
        odds = namespace(coefficients).exp(coefficients @ design.logistic)
        ceiling = log(1 + by_state(layout, survival) * (odds - 1))
        shift, crowding = shift - ceiling, crowding - ceiling
    return Transition(shift, crowding, Loss(*(by_state(layout, part) for part in Loss.of(curve))))
