"""The Riccati recursion over the outputs that are on their way, and the solves that it serves.

An output is *waiting* from the year that sends it until its lag has passed. V is the Hessian of all
later years' cost with respect to the waiting outputs. Years are on the first axis.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from maunderderiso.compute.arrays import Array
from maunderderiso.laplace.pipeline import Pipeline

_UNROLLED, _IN_BOUNDS = 4, "promise_in_bounds"


class Factors(NamedTuple):
    """The errors' block of the Hessian has the inverse rootᵀ root / pivot.

    `response` is how a year's arguments follow what is waiting, and `ahead` is the rows of V[t+1]
    for what the year sends.
    """

    slope: Float[Array, "year sent argument"]
    response: Float[Array, "year argument waiting"]
    root: Float[Array, "year error error"]
    pivot: Float[Array, "year error"]
    ahead: Float[Array, "year sent waiting"]


def _reordered(array: Array, order: np.ndarray) -> Array:
    """A vector, or a symmetric matrix, with its elements in another order."""
    if (order == np.arange(len(order))).all():
        return array
    flat = order if array.ndim == 1 else order[:, None] * len(order) + order
    return jnp.ravel(array).at[flat].get(mode=_IN_BOUNDS)


def _bordered(matrix: Array, corner: Array, side: Array) -> Array:
    """A symmetric matrix with its first rows and columns replaced."""
    size = len(corner)
    for block, at in ((corner, (0, 0)), (side, (0, size)), (side.T, (size, 0))):
        matrix = lax.dynamic_update_slice(matrix, block, at)
    return matrix


def _product(pipeline: Pipeline, left: Array, right: Array) -> Array:
    """Of two small matrices. Within one kernel XLA vectorises this sum, but not its own product."""
    return (left[..., None] * right[..., None, :, :]).sum(-2) if pipeline.small else left @ right


def eliminate(block: Array) -> tuple[Array, Array]:
    """The inverse of L and the diagonal of D, in block = L D Lᵀ."""
    size = len(block)

    def step(j: Array | int, rows: Array) -> Array:
        factor = jnp.where(jnp.arange(size) > j, rows[:, j] / rows[j, j], 0.0)
        return rows - factor[:, None] * rows[j]

    rows = lax.fori_loop(
        0, size - 1, step, jnp.hstack([block, np.eye(size)]), unroll=size <= _UNROLLED
    )
    return rows[:, size:], (rows[:, :size] * np.eye(size)).sum(axis=1)


def factorize(
    pipeline: Pipeline, slope: Array, hessian: Float[Array, "year argument argument"]
) -> Factors:
    errors, sent = pipeline.errors, pipeline.sent
    arrivals = np.eye(sent, pipeline.waiting)

    def step(v: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        slope, own = row
        ahead = v[:sent]
        pulled = slope.T @ ahead
        corner, side = own + pulled[:, :sent] @ slope, pulled[:, sent:]
        root, pivot = eliminate(corner[:errors, :errors])
        # A nearly exact index makes these blocks large, and an explicit inverse would lose digits.
        half = root @ jnp.hstack([corner[:errors, errors:], side[:errors]])
        scaled = half / pivot[:, None]
        v = _bordered(v, corner[errors:, errors:], side[errors:]) - half.T @ scaled
        response = jnp.vstack([-root.T @ scaled, arrivals])
        return _reordered(v, pipeline.leaving), (response, root, pivot, ahead)

    last: Array = jnp.zeros((pipeline.waiting, pipeline.waiting))
    return Factors(slope, *lax.scan(step, last, (slope, hessian), reverse=True)[1])


def solve(
    pipeline: Pipeline,
    factors: Factors,
    gradient: Float[Array, "year argument"],
    gap: Float[Array, "year sent"],
) -> tuple[Float[Array, "year argument"], Float[Array, "year sent"], Float[Array, "year sent"]]:
    """The changes in the arguments and in what is sent that minimise the quadratic, and λ."""
    errors, sent, (slope, response, root, pivot, ahead) = pipeline.errors, pipeline.sent, factors
    is_sent = np.arange(pipeline.waiting) < sent

    def backward(v: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        slope, response, own, pushed = row
        moved = v + pushed
        q = own + moved[:sent] @ slope
        return _reordered(q @ response + jnp.where(is_sent, 0.0, moved), pipeline.leaving), (
            q,
            v[:sent],
        )

    def forward(x: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        slope, response, free, gap = row
        arguments = free + response @ x
        following = lax.dynamic_update_slice(x, gap + slope @ arguments, (0,))
        return _reordered(following, pipeline.arriving), (arguments, following)

    empty: Array = jnp.zeros(pipeline.waiting)
    pushed = (gap[..., None] * ahead).sum(axis=1)
    q, v = lax.scan(backward, empty, (slope, response, gradient, pushed), reverse=True)[1]
    half = (root * q[:, None, :errors]).sum(axis=2) / pivot
    free = jnp.pad(-(root * half[..., None]).sum(axis=1), [(0, 0), (0, sent)])
    arguments, following = lax.scan(forward, empty, (slope, response, free, gap))[1]
    return arguments, following[:, :sent], v + (ahead * following[:, None]).sum(axis=2)


def solve_many(
    pipeline: Pipeline,
    factors: Factors,
    gradient: Float[Array, "year argument side"],
    gap: Float[Array, "year sent side"],
) -> tuple[Array, ...]:
    """`solve` for many right-hand sides, which are on the last axis so that they vectorise."""
    errors, sent, (slope, response, root, pivot, ahead) = pipeline.errors, pipeline.sent, factors
    times = partial(_product, pipeline)

    def moved_on(first: Array, waiting: Array, order: np.ndarray) -> Array:
        return lax.dynamic_update_slice(waiting, first, (0, 0)).at[order].get(mode=_IN_BOUNDS)

    def backward(v: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        slope, response, ahead, own, gap = row
        moved = v + times(ahead.T, gap)
        q = own + times(slope.T, moved[:sent])
        pulled = times(response[:errors].T, q[:errors])
        earlier = moved_on(q[errors:] + pulled[:sent], moved + pulled, pipeline.leaving)
        return earlier, (q[:errors], v[:sent])

    def forward(x: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, ...]]:
        slope, response, ahead, free, gap, v = row
        arguments = jnp.concatenate([free + times(response[:errors], x), x[:sent]])
        made = gap + times(slope, arguments)
        lam = v + times(ahead, lax.dynamic_update_slice(x, made, (0, 0)))
        return moved_on(made, x, pipeline.arriving), (arguments, made, lam)

    empty: Array = jnp.zeros((pipeline.waiting, gap.shape[-1]))
    q, v = lax.scan(backward, empty, (slope, response, ahead, gradient, gap), reverse=True)[1]
    free = -times(root.mT, times(root, q) / pivot[..., None])
    return lax.scan(forward, empty, (slope, response, ahead, free, gap, v))[1]


def covariances(
    pipeline: Pipeline, factors: Factors
) -> tuple[Float[Array, "year argument argument"], Float[Array, "year sent argument"]]:
    """Given the data: of a year's arguments, and of the λ of what it sends with its arguments."""
    sent, times = pipeline.sent, partial(_product, pipeline)

    def step(p: Array, row: Factors) -> tuple[Array, tuple[Array, Array]]:
        slope, response, root, pivot, ahead = row
        with_waiting = times(response, p)
        own = jnp.pad(times(root.T, root / pivot[:, None]), (0, sent))
        among = times(with_waiting, response.T) + own
        made, side = times(slope, among), times(slope, with_waiting[:, sent:])
        with_lam = times(ahead, lax.dynamic_update_slice(with_waiting.T, made, (0, 0)))
        following = _bordered(p, times(made, slope.T), side)
        return _reordered(following, pipeline.arriving), (among, with_lam)

    first: Array = jnp.zeros((pipeline.waiting, pipeline.waiting))
    return lax.scan(step, first, factors)[1]
