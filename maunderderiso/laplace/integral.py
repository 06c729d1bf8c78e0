"""The Laplace approximation of any joint density, and its exact gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from maunderderiso.compute.arrays import Tree, namespace
from maunderderiso.laplace import banded
from maunderderiso.laplace.banded import BandedMatrix, Factor, Shape

_NEWTON_STEPS, _HALVINGS = 300, 40
# A Newton step that expects to gain less than _SETTLED is the last, and lands on the mode to
# rounding. One that expects less than _SURE is taken unchecked, since rounding would decide.
_SETTLED, _SURE = 1e-10, 1e-6
_LEAST_DAMPING, _MOST_DAMPING = 1e-2, 1e14
NO_RANDOM_EFFECTS = Shape(0, 0, 0)

# (parameters, random effects, data) -> the negative joint log density
Density = Callable[[Array, Array, Tree], Array]


class Prior(NamedTuple):
    """For each parameter: a normal prior, or for a signed σ a gamma prior. Zeros mean none."""

    mean: Float[np.ndarray, "*fit parameter"]
    precision: Float[np.ndarray, "*fit parameter"]
    shape: Float[np.ndarray, "*fit parameter"]
    rate: Float[np.ndarray, "*fit parameter"]

    @classmethod
    def none(cls, size: int) -> "Prior":
        return cls(*np.zeros((4, size)))

    def penalty(self, theta: Array | np.ndarray) -> Array | np.ndarray:
        """The gamma density is that of log σ, whose mode lies near the posterior's centre."""
        xp = namespace(theta)
        sigma = xp.abs(xp.where(self.shape > 0, theta, 1.0))
        gamma = self.rate * sigma - self.shape * xp.log(sigma)
        return xp.sum(0.5 * self.precision * (theta - self.mean) ** 2 + gamma)


class DataAndPrior(NamedTuple):
    data: Tree
    prior: Prior


class SparseMode(NamedTuple):
    """The random effects, and the diagonal blocks of their covariance given the parameters.

    `stray` is true if the Hessian there has entries that the shape leaves no room for.
    """

    random: Float[np.ndarray, "*fit random"]
    covariance: Float[np.ndarray, "*fit length chain block block"]
    border_covariance: Float[np.ndarray, "*fit border border"]
    stray: Bool[np.ndarray, "*fit"]

    @classmethod
    def starting_at(cls, shape: Shape, random: np.ndarray) -> "SparseMode":
        """A starting mode for each of a stack of fits."""
        count = len(random)
        blocks = np.zeros((count, *shape[:3], shape.block))
        return cls(random, blocks, np.zeros((count, *[shape.border] * 2)), np.zeros(count, bool))


class _Newton(NamedTuple):
    random: Array
    damping: Array
    steps: Array
    settled: Array
    stuck: Array


@dataclass(frozen=True)
class Integral:
    """An objective for the optimiser. Equal ones share a compiled program."""

    density: Density
    shape: Shape = NO_RANDOM_EFFECTS

    def __call__(self, problem: DataAndPrior) -> Callable[..., tuple[Array, Array, SparseMode]]:
        return lambda theta, start, rough=False: self._evaluate(problem, theta, start)

    def local(self, theta: Array, random: Array, data: Tree) -> tuple[Array, Array, BandedMatrix]:
        """The value, and its gradient and Hessian in the random effects."""
        both = jax.value_and_grad(lambda u: self.density(theta, u, data))
        (value, gradient), linear = jax.linearize(both, random)
        return value, gradient, banded.measure(self.shape, lambda v: linear(v)[1])

    def _positive_factor(self, blocks: BandedMatrix, hint: Array) -> tuple[Factor, Array]:
        """With the least damping that makes the Hessian positive, found from near `hint`."""

        def attempt(carry: tuple[Factor, Array]) -> tuple[Factor, Array]:
            more = jnp.maximum(4 * carry[1], jnp.maximum(hint / 16, _LEAST_DAMPING))
            damping = jnp.where(carry[1] < 0, 0.0, more)
            return banded.factorise(self.shape, blocks, damping), damping

        shapes = jax.eval_shape(partial(banded.factorise, self.shape), blocks)
        unknown = jax.tree.map(lambda s: jnp.full(s.shape, jnp.nan, float), shapes)
        return lax.while_loop(
            lambda carry: ~jnp.isfinite(carry[0].log_det) & (carry[1] < _MOST_DAMPING),
            attempt,
            (unknown, -jnp.ones(())),
        )

    def _newton_step(self, theta: Array, data: Tree, state: _Newton) -> _Newton:
        value, gradient, blocks = self.local(theta, state.random, data)
        factor, damping = self._positive_factor(blocks, state.damping)
        step = -banded.solve(self.shape, factor, gradient)
        expected = -(step @ gradient)
        sure = (damping == 0) & (expected < _SURE)

        def shorten(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            length = 0.5 * carry[0]
            trial = self.density(theta, state.random + length * step, data)
            return length, trial <= value - 1e-4 * length * expected, carry[2] + 1

        length, accepted, _ = lax.while_loop(
            lambda carry: ~carry[1] & (carry[2] < _HALVINGS),
            shorten,
            (jnp.where(sure, 1.0, 2.0), sure, jnp.zeros((), int)),
        )
        still = expected < _SETTLED
        # If the steps have stopped but the Hessian still needs damping, this is a saddle.
        stuck = ~accepted | (still & ~sure) | (state.steps >= _NEWTON_STEPS)
        random = jnp.where(accepted, state.random + length * step, state.random)
        return _Newton(random, damping, state.steps + 1, still & sure, stuck)

    def _evaluate(
        self, problem: DataAndPrior, theta: Array, mode: SparseMode
    ) -> tuple[Array, Array, SparseMode]:
        data, shape = problem.data, self.shape
        penalty, pull = jax.value_and_grad(problem.prior.penalty)(theta)
        if not shape.size:
            value, gradient = jax.value_and_grad(self.density)(theta, mode.random, data)
            return value + penalty, gradient + pull, mode

        no = jnp.zeros((), bool)
        found = lax.while_loop(
            lambda state: ~state.settled & ~state.stuck,
            partial(self._newton_step, theta, data),
            _Newton(jnp.asarray(mode.random), jnp.zeros(()), jnp.zeros((), int), no, no),
        )
        random = found.random
        (value, _, blocks), back = jax.vjp(lambda t, u: self.local(t, u, data), theta, random)

        def log_det(blocks: BandedMatrix) -> tuple[Array, Factor]:
            factor = banded.factorise(shape, blocks)
            return factor.log_det, factor

        # The gradient of a log-determinant is the inverse, here only where the blocks are.
        inverse, factor = jax.grad(log_det, has_aux=True)(blocks)
        half = jax.tree.map(lambda entries: 0.5 * entries, inverse)
        direct, through = back((jnp.ones(()), jnp.zeros_like(random), half))
        # The mode moves by −H⁻¹ ∂²f/∂u∂θ. One forward pass gives that term and a check of H.
        probe = np.cos(np.arange(shape.size) ** 2 * 0.7)
        slopes = jax.grad(lambda t, u: self.density(t, u, data), (0, 1))
        directions = jnp.stack([banded.solve(shape, factor, through), probe])
        cross, curved = jax.vmap(lambda v: jax.jvp(partial(slopes, theta), (random,), (v,))[1])(
            directions
        )
        terms = banded.quadratic_terms(shape, blocks, directions[1])
        stray = jnp.abs(terms.sum() - curved[1] @ probe) > 1e-10 * jnp.abs(terms).sum()

        value += 0.5 * (factor.log_det - shape.size * math.log(2 * math.pi))
        value = jnp.where(found.settled & jnp.isfinite(value), value + penalty, jnp.inf)
        covariance = 0.5 * (inverse.diagonal + inverse.diagonal.mT)
        mode = SparseMode._make((random, covariance, inverse.corner, stray))
        return value, direct - cross[0] + pull, mode
