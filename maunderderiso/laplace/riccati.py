"""The Riccati recursion over the outputs that are on their way, and the solves that it serves.

An output is *waiting* from the year that sends it until its lag has passed. V is the Hessian of all
later years' cost with respect to the waiting outputs. Years are on the first axis.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from maunderderiso.compute.arrays import Array
from maunderderiso.laplace.pipeline import Pipeline

_UNROLLED = 4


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
    return jnp.ravel(array).at[flat].get(mode="promise_in_bounds")


def _bordered(matrix: Array, corner: Array, side: Array) -> Array:
    """A symmetric matrix with its first rows and columns replaced."""
    size = len(corner)
    for block, at in ((corner, (0, 0)), (side, (0, size)), (side.T, (size, 0))):
        matrix = lax.dynamic_update_slice(matrix, block, at)
    return matrix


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
) -> tuple[Array, Array, Array]:
    """`solve` for many right-hand sides, which are on the last axis so that they vectorise."""
    return jax.vmap(partial(solve, pipeline, factors), -1, -1)(gradient, gap)


def covariances(
    pipeline: Pipeline, factors: Factors
) -> tuple[Float[Array, "year argument argument"], Float[Array, "year sent argument"]]:
    """Given the data: of a year's arguments, and of the λ of what it sends with its arguments."""
    sent = pipeline.sent

    def step(p: Array, row: Factors) -> tuple[Array, tuple[Array, Array]]:
        slope, response, root, pivot, ahead = row
        with_waiting = p @ response.T
        among = response @ with_waiting + jnp.pad(root.T @ (root / pivot[:, None]), (0, sent))
        made, side = slope @ among, slope @ with_waiting[sent:].T
        with_lam = ahead @ lax.dynamic_update_slice(with_waiting, made, (0, 0))
        return _reordered(_bordered(p, made @ slope.T, side), pipeline.arriving), (among, with_lam)

    first: Array = jnp.zeros((pipeline.waiting, pipeline.waiting))
    return lax.scan(step, first, factors)[1]
