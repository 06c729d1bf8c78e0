"""A posterior as the sampler sees it: unbounded coordinates, with their priors and a start.

A free parameter has a *value*, on which its prior is stated. The value is any number, a positive
one or a share. The sampler's coordinate is a smooth, one-to-one function of it.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logit

from maunderderiso.compute.arrays import Array, Tree, namespace
from maunderderiso.compute.kernels import log_expit
from maunderderiso.compute.runtime import Device
from maunderderiso.optimize.descent import Objective
from maunderderiso.optimize.uncertainty import STEP

# The scale of a positive value, and the start of a share, that the fit left on a boundary.
_OFF_BOUNDARY = 0.1
_WIDEST_START = 1.5


class Form(IntEnum):
    """How the optimiser's parameter θ gives the value, with x = (θ − shift) / factor."""

    REAL = 0  # x
    POSITIVE = 1  # |x|
    SQUARE = 2  # x²
    ANGLE = 3  # sin² x
    SURVIVAL = 4  # exp(−x²)


class Unknown(NamedTuple):
    """A free parameter, and the part of its prior that the model's objective does not hold.

    That is a normal on the value, or on the combination of values in `row`, times the value to
    the power `alpha` − 1 and, for a share, its complement to the power `beta` − 1. With both at
    zero, the objective's own prior is read as the density of a logarithm or a logit.
    """

    name: str
    at: int
    prior: str
    form: Form = Form.REAL
    factor: float = 1.0
    shift: float = 0.0
    mean: float = 0.0
    sd: float = np.inf
    alpha: float = 1.0
    beta: float = 1.0
    row: Float[np.ndarray, "parameter"] | None = None
    default: bool = False


class Target(NamedTuple):
    """`covariance` is the fit's, with zeros for the parameters that have no standard error."""

    objective: Objective
    problem: Tree
    mode: Tree
    device: Device
    theta: Float[np.ndarray, "parameter"]
    covariance: Float[np.ndarray, "parameter parameter"]
    unknowns: Sequence[Unknown]


class Coordinates(NamedTuple):
    """The unknowns as arrays. A positive value is `scale` times the softplus of its coordinate."""

    place: Float[np.ndarray, "unknown parameter"]
    held: Float[np.ndarray, "parameter"]
    rows: Float[np.ndarray, "unknown unknown"]
    form: np.ndarray
    factor: np.ndarray
    shift: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    alpha: np.ndarray
    beta: np.ndarray
    scale: np.ndarray

    def _by_support(self, real: Array | float, positive: Array, share: Array) -> Array:
        xp = namespace(positive, self.form)
        bounded = xp.where(self.form >= Form.ANGLE, share, positive)
        return xp.where(self.form == Form.REAL, real, bounded)

    def _logs(self, y: Array) -> tuple[Array, Array, Array]:
        """The logs of a positive value over its scale, of a share, and of its complement."""
        xp = namespace(y)
        y = xp.where(self.form == Form.REAL, 0.0, y)
        return xp.log(-log_expit(-y)), log_expit(y), log_expit(-y)

    def values(self, y: Array) -> Array:
        xp, (size, share, _) = namespace(y), self._logs(y)
        return self._by_support(y, self.scale * xp.exp(size), xp.exp(share))

    def theta(self, y: Array) -> Array:
        xp, (size, share, rest) = namespace(y), self._logs(y)
        angle = xp.arctan(xp.exp(0.5 * (share - rest)))
        x = xp.where(self.form == Form.SQUARE, xp.sqrt(self.scale * xp.exp(size)), self.values(y))
        x = xp.where(self.form == Form.ANGLE, angle, x)
        x = xp.where(self.form == Form.SURVIVAL, xp.sqrt(-share), x)
        return self.held + (self.shift + self.factor * x) @ self.place

    def values_at(self, theta: np.ndarray) -> np.ndarray:
        x = (theta @ self.place.T - self.shift) / self.factor
        return np.choose(self.form, [x, np.abs(x), x**2, np.sin(x) ** 2, np.exp(-(x**2))])

    def scores(self, values: Array) -> Array:
        """How many standard deviations each normal prior is from its mean."""
        return (values @ self.rows.T - self.mean) / self.sd

    def log_prior(self, y: Array) -> Array:
        """The log prior density of the coordinates, with their Jacobian."""
        size, share, rest = self._logs(y)
        powers = self._by_support(
            0.0, (self.alpha - 1) * size + share, self.alpha * share + self.beta * rest
        )
        return (powers - 0.5 * self.scores(self.values(y)) ** 2).sum(axis=-1)


def lay_out(target: Target) -> tuple[Coordinates, np.ndarray, np.ndarray]:
    """The coordinates, where the chains start in them, and a guess at their covariance."""
    unknowns, theta = target.unknowns, target.theta
    place = np.eye(len(theta))[[unknown.at for unknown in unknowns]]
    rows = [own if u.row is None else u.row for own, u in zip(place, unknowns, strict=True)]
    fields = (np.array([getattr(u, name) for u in unknowns]) for name in Coordinates._fields[3:-1])
    held, ones = theta * (1 - place.sum(axis=0)), np.ones(len(place))
    found = Coordinates._make((place, held, rows @ place.T, *fields, ones))

    value = found.values_at(theta)
    slope = (found.values_at(theta + STEP) - found.values_at(theta - STEP)) / (2 * STEP)
    covariance = slope[:, None] * (place @ target.covariance @ place.T) * slope
    real, known = found.form == Form.REAL, np.diag(covariance) > 0
    covariance += np.diag(~known * np.where(real, 1e4, _OFF_BOUNDARY**2))
    # The estimates take no account of these priors, so they are updated as a normal's would be.
    weights = found.rows / found.sd[:, None]
    spread = weights @ covariance
    gain = np.linalg.solve(np.diag(ones) + spread @ weights.T, spread).T
    value, covariance = value - gain @ found.scores(value), covariance - gain @ spread
    sd = np.sqrt(np.diag(covariance))

    found, edge = found._replace(scale=sd), np.minimum(sd, _OFF_BOUNDARY)
    size, share = np.maximum(value / sd, 1.0), np.clip(value, edge, 1 - edge)
    centre = found._by_support(value, size + np.log(-np.expm1(-size)), logit(share))
    slope = (found.values(centre + STEP) - found.values(centre - STEP)) / (2 * STEP)
    wanted = np.where(real & known, sd, np.minimum(sd / slope, _WIDEST_START)) / sd
    return found, np.asarray(centre), wanted[:, None] * covariance * wanted
