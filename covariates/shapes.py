"""A covariate's logarithm, hinge or step, which is taken before its scaling."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from covariates.scaling import Moments

YEAR = "year"
LOG, ABOVE, BELOW, STEP = "log", "above", "below", "step"
# An estimated knot keeps to these percentiles, so that some years lie on each side of it.
_PERCENTILES = 15, 85


@dataclass(frozen=True)
class Shape:
    """`knot` is None for a logarithm, and where it is to be estimated."""

    form: str
    source: str
    knot: float | None = None

    @property
    def is_estimated(self) -> bool:
        return self.knot is None and self.form != LOG


def knot_name(effect: str) -> str:
    return f"knot_{effect}"


@dataclass(frozen=True, eq=False)
class Shaped:
    """A shape at one knot, with the values that scale it and those that its effect reads.

    Neither set has gaps. A knot that is to be estimated stays at `middle` until a fit moves it.
    """

    shape: Shape
    sample: np.ndarray
    read: np.ndarray
    moved_to: float | None = None
    # In place of the sample's own, where several series share one scale.
    scaled_by: Moments | None = None

    @property
    def knot(self) -> float:
        if self.moved_to is not None:
            return self.moved_to
        return self.middle if self.shape.is_estimated else self.shape.knot or 0.0

    def at(self, knot: float | None) -> "Shaped":
        return self if knot == self.moved_to else replace(self, moved_to=knot)

    def of(self, values: np.ndarray) -> np.ndarray:
        """A gap stays a gap."""
        if self.shape.form == LOG:
            return np.log(np.where(values > 0, values, np.nan))
        if self.shape.form == STEP:
            return np.heaviside(values - self.knot, 1.0)
        return np.maximum((values - self.knot) * (1 if self.shape.form == ABOVE else -1), 0.0)

    @cached_property
    def moments(self) -> Moments:
        return self.scaled_by or Moments.of(self.of(self.sample))

    def allows(self, knot: float) -> bool:
        """Whether a knot lies within the data, and leaves the effect something to vary with."""
        inside, moved = self.sample.min() <= knot <= self.sample.max(), self.at(knot)
        return inside and not (moved.moments.constant or Moments.of(moved.of(self.read)).constant)

    @cached_property
    def choices(self) -> tuple[float, ...]:
        """The values that an estimated knot may take, in rising order."""
        values, (low, high) = np.unique(self.sample), np.percentile(self.sample, _PERCENTILES)
        slack = 1e-12 * np.ptp(values)
        return tuple(
            filter(self.allows, values[(low - slack <= values) & (values <= high + slack)].tolist())
        )

    @property
    def middle(self) -> float:
        return self.choices[len(self.choices) // 2]
