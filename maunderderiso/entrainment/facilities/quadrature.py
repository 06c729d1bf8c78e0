"""The likelihood of the counts and trials, with their errors integrated out by quadrature.

Large counts pin the ratio of two facilities' efficiencies and leave their level free. The errors
then lie along a curved ridge, where the Laplace approximation understates `sigma_efficiency`. So
the more efficient facility's error is summed over its prior, and the other's about its own mode
at each of those points.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp

from maunderderiso.compute.arrays import Tree
from maunderderiso.compute.kernels import log_expit
from maunderderiso.entrainment.facilities import equations
from maunderderiso.entrainment.facilities.equations import Data
from maunderderiso.laplace.chain import taylor

_OUTER, _INNER, _TRIAL, _TRANSPORT = 15, 5, 11, 7
_NEWTON_STEPS = 10

LogLikelihood = Callable[[Array], Array]


def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Hermite nodes and log weights for a standard normal, along a first axis."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return nodes, np.log(weights / weights.sum())


def _guess(log_efficiency: Array, caught: Tree, mean: Tree, sigma: Array) -> Array:
    """The error at which an efficiency lies between its mean and what the catch implies."""
    implied, weight = jnp.minimum(log_efficiency, -0.1), sigma * (caught + 0.5)
    logit = implied - jnp.log(-jnp.expm1(implied))
    return lax.stop_gradient((logit - mean) * weight / (1 + sigma * weight))


def _about_mode(
    loglik: LogLikelihood, rough: LogLikelihood, start: Array, sigma: Array, count: int
) -> Array:
    """Elementwise, log E exp(loglik(e)) for a standard normal e. `rough` places the nodes."""
    longest, shape = 1 / jnp.maximum(jnp.abs(lax.stop_gradient(sigma)), 0.3), start.shape

    def newton(step: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        _, slope, bend = lax.stop_gradient(
            taylor(lambda _, e: rough(jnp.asarray(e)), None, carry[0])
        )
        # The likelihood levels off as an efficiency nears 1, where a full step would overshoot.
        precision, limit = jnp.maximum(1 - bend, 0.7), longest * 0.9**step
        return carry[0] + jnp.clip((slope - carry[0]) / precision, -limit, limit), precision

    mode, precision = lax.fori_loop(0, _NEWTON_STEPS, newton, (start, jnp.ones(shape)))
    nodes, weights = (values.reshape(-1, *[1] * len(shape)) for values in _rule(count))
    errors = mode + nodes / jnp.sqrt(precision)
    terms = loglik(errors) + weights + 0.5 * (nodes**2 - errors**2 - jnp.log(precision))
    return logsumexp(terms, axis=0)


@dataclass(frozen=True)
class Integrated:
    """A density with no random effects left. `transport` says whether there is such an error."""

    transport: bool

    def _months(self, theta: Array, data: Data) -> Array:
        months, count = data.months, data.months.counted
        shift, of_shift = _rule(_TRANSPORT if self.transport else 1)
        outer, of_outer = (values[:, None, None] for values in _rule(_OUTER))
        arriving = (
            equations.log_arriving(theta, months.ratio, shift[:, None]) + months.log_subsampling
        )
        implied = jnp.log(count + 0.5) - arriving
        first = implied[..., :1] >= implied[..., 1:]
        arriving, count, mean = (
            jnp.where(first, values, values[..., ::-1])
            for values in (arriving, count, equations.efficiency(theta, months.velocity))
        )
        higher = arriving[..., 0] + log_expit(mean[..., 0] + theta[6] * outer)

        def lower(error: Array) -> Array:
            return jnp.add(arriving[..., 1], log_expit(mean[..., 1] + theta[6] * error))

        def of_split(error: Array) -> Array:
            odds = lower(error) - higher
            return count[..., 1] * odds + count.sum(axis=-1) * log_expit(-odds)

        def of_counts(error: Array) -> Array:
            chances = jnp.stack(jnp.broadcast_arrays(higher, lower(error)), axis=-1)
            return jnp.asarray(equations.log_counts(chances, count, data.series))

        needed = higher - arriving[..., 1] + jnp.log((count[..., 1] + 0.5) / (count[..., 0] + 0.5))
        start = _guess(needed, count[..., 1], mean[..., 1], theta[6])
        start *= count[..., 0] > 0  # with nothing to compare it with, a count implies nothing
        given = _about_mode(of_counts, of_split, start, theta[6], _INNER)
        return logsumexp(given + of_outer + of_shift[:, None], axis=(0, 1))

    def __call__(self, theta: Array, _: Array, data: Data) -> Array:
        def of_trials(error: Array) -> Array:
            return equations.log_trials(theta, data.trials, error)

        released, caught, velocity, forebay, intake = data.trials
        survival = forebay * log_expit(theta[1]) + intake * log_expit(theta[2])
        needed = jnp.log((caught + 0.5) / (released + 1)) - survival
        start = _guess(needed, caught, equations.efficiency(theta, velocity), theta[6])
        trials = _about_mode(of_trials, of_trials, start, theta[6], _TRIAL)
        return -(self._months(theta, data).sum() + trials.sum() + data.constant)
