"""The Laplace approximation for a chain of scalar states, in O(states).

The chain is x[0] = initial and x[i+1] = m[i](x[i]) + s[i] λ[i], with s = σ² and λ = ε/σ.
g[i] is the negative log-likelihood of the observations of state i. The mode is the
stationary point of the Lagrangian Σ g[i] + λ[i] (x[i+1] − m[i]) − ½ s[i] λ[i]². Nothing
divides by σ, so σ = 0 is an ordinary point. docs/method.md has the derivation.

The first state may also have a variance of its own, which is known when compiling.

Arrays have an element for each state. The last transition leads nowhere, and its λ stays at zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, Tree

# Newton converges quadratically, so the mode is good to about the square of its last step.
_LAST_STEP = 1e-4
_LONGEST_STEP = 1.5
_MOST_SWEEPS = 30
_SMALLEST_PIVOT = 1e-3

Elementwise = Callable[[Tree, Array], Array]


class Chain(NamedTuple):
    """The numbers that define a chain."""

    initial: Float[Array, ""]
    variance: Float[Array, "state"]
    transition: Tree
    observation: Tree


class ChainLaws(NamedTuple):
    """m and g. Element i of either result may depend on element i of x alone."""

    mean: Elementwise
    misfit: Elementwise
    initial_variance: float = 0.0


class Mode(NamedTuple):
    """The most probable states and their λ. Each engine lays those two out in its own way."""

    state: Float[Array, "*fit state"]
    multiplier: Float[Array, "*fit multiplier"]
    smallest_pivot: Float[Array, "*fit"]


def taylor(law: Elementwise, inputs: Tree, x: Array) -> tuple[Array, Array, Array]:
    """An elementwise function with its first two derivatives."""
    ones = jnp.ones_like(x)

    def with_slope(at: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda z: law(inputs, z), (at,), (ones,))

    (value, first), (_, second) = jax.jvp(with_slope, (x,), (ones,))
    return value, first, second


def _expand(laws: ChainLaws, chain: Chain, x: Array) -> tuple[Array, ...]:
    return (*taylor(laws.mean, chain.transition, x), *taylor(laws.misfit, chain.observation, x))


def _scan(
    step: Callable[..., tuple[Array, Array]], first: Array, rows: tuple[Tree, ...], reverse: bool
) -> Array:
    # Unrolling keeps the carry in a register. A factor that divides the length compiles less code.
    unroll = next((size for size in (5, 4, 6, 3, 7) if len(rows[0]) % size == 0), 4)
    return lax.scan(step, first, rows, reverse=reverse, unroll=unroll)[1]


def _recur(factor: Array, term: Array, first: Array, *, reverse: bool = False) -> Array:
    """The value that enters each step of y ← factor[i]·y + term[i]."""

    def step(y: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        return row[0] * y + row[1], y

    return _scan(step, first, (factor, term), reverse)


class _Factors(NamedTuple):
    """The pivots 1 + s V[i+1], their reciprocals, and the gains V[i+1] / pivot."""

    pivot: Array
    shrink: Array
    gain: Array


def _factorize(curvature: Array, slope: Array, variance: Array) -> _Factors:
    """The backward recursion for V.

    Past a pivot that is not positive the gain is zero, which keeps a Newton step downhill.
    """

    def step(ahead: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        c, m1, s = row
        pivot = 1 + s * ahead
        return c + jnp.where(pivot > _SMALLEST_PIVOT, m1 * m1 * ahead / pivot, 0.0), ahead

    ahead = _scan(step, jnp.zeros(()), (curvature, slope, variance), reverse=True)
    pivot = 1 + variance * ahead
    # 1 − s·gain is the same number, but loses its digits where an index is nearly exact.
    shrink = 1 / jnp.where(pivot > _SMALLEST_PIVOT, pivot, 1.0)
    return _Factors(pivot, shrink, jnp.where(pivot > _SMALLEST_PIVOT, ahead * shrink, 0.0))


def _solve(
    slope: Array, variance: Array, factors: _Factors, score: Array, gap: Array, first: Array
) -> tuple[Array, Array]:
    """The change in x and the new λ that solve the linearised stationarity conditions."""
    _, shrink, gain = factors
    carried = slope * shrink
    ahead = _recur(carried, score + slope * gain * gap, jnp.zeros_like(first), reverse=True)
    change = _recur(carried, shrink * (gap - variance * ahead), first)
    return change, -shrink * ahead - gain * (gap + slope * change)


def _gap(mean: Array, x: Array) -> Array:
    return jnp.concatenate([mean[:-1] - x[1:], jnp.zeros_like(x[:1])])


def _state_variance(slope: Array, variance: Array, shrink: Array) -> Array:
    return _recur((slope * shrink) ** 2, variance * shrink, jnp.zeros_like(slope[0]))


def _find_mode(laws: ChainLaws, chain: Chain, start: Mode) -> tuple[Array, Array, Array]:
    """x and λ after damped Newton steps from `start`, and whether they converged."""

    def sweep(carry: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        x, lam, _, count = carry
        m, m1, m2, _, g1, g2 = _expand(laws, chain, x)
        factors = _factorize(g2 - lam * m2, m1, chain.variance)
        change, new = _solve(m1, chain.variance, factors, g1, _gap(m, x), chain.initial - x[0])
        # The 4-norm bounds the longest element, and unlike a maximum it vectorises.
        length = jnp.sqrt(jnp.sqrt(change**2 @ change**2))
        share = jnp.minimum(1.0, _LONGEST_STEP / length)
        return x + share * change, lam + share * (new - lam), length, count + 1

    def unfinished(carry: tuple[Array, Array, Array, int]) -> Array:
        return (carry[2] > _LAST_STEP) & (carry[3] < _MOST_SWEEPS)

    first: tuple[Array, Array, Array, int] = (start.state, start.multiplier, jnp.ones(()), 0)
    x, lam, length, _ = lax.while_loop(unfinished, sweep, first)
    return x, lam, length <= _LAST_STEP


def _with_origin(laws: ChainLaws, chain: Chain, mode: Mode) -> tuple[ChainLaws, Chain, Mode]:
    """A random first state is the second of a chain that starts one unobserved step earlier."""

    def led(first: Array | float, rest: Array) -> Array:
        return jnp.concatenate([jnp.reshape(first, 1), rest])

    return (
        ChainLaws(
            lambda inputs, x: led(x[0], laws.mean(inputs, x[1:])),
            lambda inputs, x: led(0.0, laws.misfit(inputs, x[1:])),
        ),
        chain._replace(variance=led(laws.initial_variance, chain.variance)),
        mode._replace(state=led(chain.initial, mode.state), multiplier=led(0.0, mode.multiplier)),
    )


def marginal(laws: ChainLaws, chain: Chain, start: Mode) -> tuple[Array, Chain, Mode]:
    """−log marginal likelihood, its exact gradient with respect to `chain`, and the mode.

    The value is infinite where no mode was found or the stationary point is a saddle.
    """
    if laws.initial_variance:
        value, gradient, (x, lam, smallest) = marginal(*_with_origin(laws, chain, start))
        gradient = gradient._replace(variance=gradient.variance[1:])
        return value, gradient, Mode(x[1:], lam[1:], smallest)
    x, lam, found = _find_mode(laws, chain, start)
    s = chain.variance
    (m, m1, m2, g, g1, g2), pull_back = jax.vjp(lambda c: _expand(laws, c, x), chain)
    _, (_, _, m3, _, _, g3) = jax.jvp(lambda z: _expand(laws, chain, z), (x,), (jnp.ones_like(x),))
    factors = _factorize(g2 - lam * m2, m1, s)
    pivot, shrink, gain = factors
    gap = _gap(m, x)
    value = jnp.sum(g - lam * gap - 0.5 * s * lam**2 + 0.5 * jnp.log(pivot))

    # The log-determinant moves with the mode. One more solve, with the same factorisation,
    # gives the adjoint of that dependence; it is the gradient through one Newton step.
    spread = _state_variance(m1, s, shrink)
    by_slope = m1 * gain * spread
    score = g1 + 0.5 * spread * (g3 - lam * m3) + by_slope * m2
    change, new = _solve(m1, s, factors, score, gap + 0.5 * spread * m2, jnp.zeros_like(x[0]))
    (gradient,) = pull_back(
        (-new, by_slope - lam * change, -0.5 * spread * lam, jnp.ones_like(g), change, 0.5 * spread)
    )
    gradient = gradient._replace(
        initial=score[0] - m1[0] * new[0],
        variance=0.5 * lam**2 - lam * new + 0.5 * gain * (1 - m1 * by_slope),
    )
    smallest = jnp.min(pivot)
    valid = found & (smallest > _SMALLEST_PIVOT) & jnp.isfinite(value)
    return jnp.where(valid, value, jnp.inf), gradient, Mode(x, lam, smallest)
