"""The density forms, as the survival that is lost to crowding.

With abundance in units of its mean, κ = b / (1 − bγ) and w = −bγ / (1 − bγ), all four forms are
log f = log N + constant − κ · log(1 + w (N − 1)) / w. Ricker is w = 0, Beverton-Holt is κ = w,
and b → ∞ is w = 1, so that every limit lies at a finite point.
"""

from typing import NamedTuple

from jaxtyping import Float

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log

# Below this w, a series is more exact than the logarithm.
_SERIES_BELOW = 1e-5


class Curve(NamedTuple):
    """κ, w and 1 − w. The last is kept apart because it matters most when tiny."""

    kappa: Float[Array, "*fit transition"]
    w: Float[Array, "*fit transition"]
    rest: Float[Array, "*fit transition"]


class Loss(NamedTuple):
    """A curve ready to evaluate: κ multiplies the series, or else κ / w the logarithm."""

    of_series: Float[Array, "*fit transition"]
    of_log: Float[Array, "*fit transition"]
    w: Float[Array, "*fit transition"]
    rest: Float[Array, "*fit transition"]

    @classmethod
    def of(cls, curve: Curve) -> "Loss":
        xp, series = namespace(curve.w), curve.w < _SERIES_BELOW
        of_log = xp.where(series, 0.0, curve.kappa / xp.where(series, 1.0, curve.w))
        return cls(xp.where(series, curve.kappa, 0.0), of_log, curve.w, curve.rest)

    def at(self, abundance: Array | float) -> Array:
        """The log survival lost to density at `abundance`, relative to that at the mean."""
        excess = abundance - 1
        z = self.w * excess
        series = excess * (1 + z * (z * (1 / 3) - 0.5))
        return self.of_series * series + self.of_log * log(self.rest + self.w * abundance)
