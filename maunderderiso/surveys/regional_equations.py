"""The equations of regional abundance: survive, move, and be caught (equations 1 to 10).

Two approximations make the likelihood one that Laplace's method can integrate. A Poisson
abundance is a lognormal of the same mean and variance. The capture error of equation 9 widens the
binomial into a negative binomial with that coefficient of variation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int
from scipy.special import softmax

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log1p, log1p_ratio, log_expit
from maunderderiso.laplace.banded import Shape
from maunderderiso.surveys.linear_predictor import Linear, predictors

EXTRAS = ("log_dispersal", "sigma_cohort", "sigma_initial", "sigma_survival", "sigma_capture")

ByTow: TypeAlias = Float[Array, "tow"]
ByRegion: TypeAlias = Float[Array, "cohort region"]
ByMonth: TypeAlias = Float[Array, "month cohort region"]
Derivatives: TypeAlias = Callable[[Array], tuple[Array, ...]]


class Data(NamedTuple):
    """`linear` is for initial, survival, habitat and capture. `cell` is each tow's place in
    (month, cohort, region), and `largest` is the largest catch there.
    """

    linear: tuple[Linear, ...]
    distance: Float[Array, "origin destination"]
    log_allowed: Float[Array, "origin destination"]
    y: ByTow
    used: ByTow
    cell: Int[Array, "tow"]
    largest: Float[Array, "cell"]
    constant: Float[Array, ""]


class Rates(NamedTuple):
    """Logs or logits. Those of survival and movement are for the month that is left."""

    initial: ByRegion
    survival: ByMonth
    movement: Float[Array, "month cohort origin destination"]
    capture: ByTow
    sigma: Float[Array, "4"]


def log_catch(y: ByTow, log_mean: ByTow, spread: ByTow) -> ByTow:
    """The log chance of y, less log y!, where the variance is mean + spread·mean².

    It is the binomial at spread = −1/N, the Poisson at 0, and a negative binomial above.
    """
    xp = namespace(log_mean, spread)
    # With a = spread, it is Σ log(1 + a·k) for k < y, plus y·log mean − (y + 1/a)·log(1 + a·mean).
    # The sum is exact for k < 3, and Stirling's series from 3 to y. Every piece is a function of
    # a·v for one of five v, and stacking them keeps the third derivatives short.
    many, zero = 1.0 * (y > 3), 0.0 * y
    v = xp.stack([1.0 * (y > 1), 2.0 * (y > 2), 3 * many, y * many, xp.exp(log_mean)])
    of_log = xp.stack([zero + 1, zero + 1, -2.5 * many, (y - 0.5) * many, -1.0 * y])
    ends = np.reshape([0.0, 0.0, -1.0, 1.0, 0.0], (5, *[1] * np.ndim(y)))
    of_ratio, x = ends - np.reshape(np.eye(5)[4], ends.shape), spread * v
    terms = of_log * log1p(x) + of_ratio * v * log1p_ratio(x) + ends * spread / (12 * (1 + x))
    return terms.sum(axis=0) - (y - 3) * many + y * log_mean


@dataclass(frozen=True)
class Cohorts:
    """A cohort's errors are its size, then by region its first abundance and each month's survival,
    and then each month's Poisson error.
    """

    months: int
    cohorts: int
    regions: int

    @property
    def shape(self) -> Shape:
        return Shape(1, self.cohorts, 1 + 2 * self.months * self.regions)

    def rates(self, theta: Float[Array, "parameter"], data: Data) -> Rates:
        xp, grid = namespace(theta), (-1, self.cohorts, self.regions)
        initial, survival, habitat, capture, extras = predictors(data.linear, theta)
        # Equations 5 to 7, scaled so that the shares which leave a region sum to 1.
        pull = habitat.reshape(grid)[:, :, None, :] - data.distance * xp.exp(-extras[0])
        movement = (softmax if xp is np else jax.nn.softmax)(pull + data.log_allowed, axis=-1)
        initial, survival = initial.reshape(grid)[0], survival.reshape(grid)
        return Rates(initial, survival, movement, capture, extras[1:])

    def run(self, rates: Rates, errors: Array, realise: Callable[[Array, Array], Array]) -> ByMonth:
        """Abundances. `realise` draws a month's from its log means."""
        xp = namespace(errors, rates.initial)
        by_month = errors[:, 1:].reshape(self.cohorts, -1, self.regions).transpose(1, 0, 2)
        log_mean = rates.initial + rates.sigma[0] * errors[:, :1] + rates.sigma[1] * by_month[0]
        first = realise(log_mean, by_month[self.months])
        survival = xp.exp(log_expit(rates.survival + rates.sigma[2] * by_month[1 : self.months]))

        def month(now: ByRegion, row: tuple[Array, ...]) -> tuple[ByRegion, ByRegion]:
            arriving = xp.sum((now * row[0])[:, :, None] * row[1], axis=1)  # equation 1
            following = realise(xp.log(arriving + 1e-100), row[2])
            return following, following

        rows = (survival, rates.movement, by_month[self.months + 1 :])
        if xp is jnp:
            return jnp.concatenate([first[None], lax.scan(month, first, rows)[1]])
        found = [first]
        for row in zip(*rows, strict=True):
            found.append(month(found[-1], row)[0])
        return np.array(found)

    def abundance(self, rates: Rates, flat: Array) -> ByMonth:
        xp = namespace(flat, rates.initial)

        def lognormal(log_mean: ByRegion, error: ByRegion) -> ByRegion:
            variance = -log_expit(log_mean)
            return xp.exp(log_mean + xp.sqrt(variance) * error - 0.5 * variance)

        return self.run(rates, flat.reshape(self.cohorts, -1), lognormal)

    def __call__(self, theta: jax.Array, flat: jax.Array, data: Data) -> jax.Array:
        """The negative joint log density."""
        rates = self.rates(theta, data)
        log_n, log_p = jnp.log(self.abundance(rates, flat)).ravel(), log_expit(rates.capture)

        def catches(log_n: Array) -> Array:
            """Equation 8, by tow. N is kept smoothly above its cell's largest catch."""
            floored = log_n - 0.25 * log_expit(4 * (log_n - jnp.log(data.largest + 1)[data.cell]))
            spread = rates.sigma[3] ** 2 - jnp.exp(-floored)
            return data.used * log_catch(data.y, log_n + log_p, spread)

        # A cell's catches depend on one number. Its Taylor series there is exact for the three
        # derivatives that the engine takes, and spares it from visiting every tow for each probe.
        fixed = lax.stop_gradient(log_n)

        def with_slope(function: Derivatives) -> Derivatives:
            def more(x: Array) -> tuple[Array, ...]:
                values, slopes = jax.jvp(function, (x,), (jnp.ones_like(x),))
                return *values, slopes[-1]

            return more

        slopes = with_slope(with_slope(with_slope(lambda x: (catches(x),))))(fixed[data.cell])
        g = jax.ops.segment_sum(jnp.stack(slopes, axis=1), data.cell, len(log_n)).T
        d = log_n - fixed
        loglik = jnp.sum(g[0] + d * (g[1] + d * (g[2] / 2 + d * lax.stop_gradient(g[3]) / 6)))
        return 0.5 * jnp.sum(flat**2 + math.log(2 * math.pi)) - loglik - data.constant
