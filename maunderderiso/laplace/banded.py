"""Hessians that are chains of blocks with a dense border: measuring, factorising and solving.

One form covers the usual structures. Independent groups are many chains of one block, a time
series is one long chain, crossed effects go in the border, and a dense Hessian is a single block.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

# Small blocks are multiplied elementwise. Only large ones go to LAPACK, whose own threads are
# very slow when fits already fill the cores.
_SMALL_BLOCK, _LARGE_BLOCK = 3, 64
_PROBES_AT_ONCE = 128


class Shape(NamedTuple):
    """The random effects are a (length, chains, block) array, flattened, and then the border."""

    length: int
    chains: int
    block: int
    border: int = 0

    @property
    def body(self) -> int:
        return self.length * self.chains * self.block

    @property
    def size(self) -> int:
        return self.body + self.border

    @property
    def period(self) -> int:
        """Blocks this far apart in a chain touch no common row, and so can share a probe."""
        return min(self.length, 3)

    @property
    def probes(self) -> int:
        return self.period * self.block + self.border


class BandedMatrix(NamedTuple):
    """`upper[l]` links block l to block l + 1. `edge` links each block to the border."""

    diagonal: Array
    upper: Array
    edge: Array
    corner: Array


class Factor(NamedTuple):
    """A block LDLᵀ factorisation. `log_det` is not finite unless the matrix is positive."""

    inverse: Array
    gain: Array
    leverage: Array
    corner_inverse: Array
    log_det: Array


def _product(a: Array, b: Array) -> Array:
    if a.shape[-1] > _SMALL_BLOCK:
        return a @ b
    return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)


def measure(shape: Shape, times: Callable[[Array], Array]) -> BandedMatrix:
    """The blocks of a Hessian, from `shape.probes` of its products with vectors."""
    length, chains, block, border = shape
    place, shared = np.arange(length), shape.period * block
    colours = np.broadcast_to(
        (place % shape.period * block)[:, None, None] + np.arange(block), shape[:3]
    )
    colours = np.concatenate([colours.ravel(), shared + np.arange(border)])

    def probe(colour: Array) -> Array:
        return times(jnp.where(colour == colours, 1.0, 0.0))

    numbers = jnp.arange(shape.probes)
    if shape.probes > _PROBES_AT_ONCE:
        products = lax.map(jax.checkpoint(probe), numbers, batch_size=_PROBES_AT_ONCE)
    else:
        products = jax.vmap(probe)(numbers)
    body = products[:shared, : shape.body].reshape(shape.period, block, length, chains, block)
    body = body.transpose(0, 2, 3, 4, 1)

    def blocks_at(offset: int) -> Array:
        wanted = (place + offset) % shape.period == np.arange(shape.period)[:, None]
        wanted &= place + offset < length
        return jnp.sum(body * wanted[:, :, None, None, None], axis=0)

    edge = products[shared:, : shape.body].T.reshape(length, chains, block, border)
    return BandedMatrix(blocks_at(0), blocks_at(1), edge, products[shared:, shape.body :])


def quadratic_terms(shape: Shape, blocks: BandedMatrix, v: Array) -> Array:
    """Terms that sum to vᵀHv."""
    body, border = v[: shape.body].reshape(*shape[:3], 1), v[shape.body :]
    following = jnp.roll(body, -1, axis=0)
    terms = (
        body * blocks.diagonal * body.mT,
        2 * body * blocks.upper * following.mT,
        2 * body * blocks.edge * border,
        border[:, None] * blocks.corner * border,
    )
    return jnp.concatenate([term.ravel() for term in terms])


def _by_cholesky(matrix: Array) -> tuple[Array, Array]:
    root = jnp.linalg.cholesky(matrix)
    return cho_solve((root, True), jnp.eye(len(matrix))), 2 * jnp.sum(jnp.log(jnp.diagonal(root)))


@jax.custom_jvp
def _invert(matrix: Array) -> tuple[Array, Array]:
    """The inverses and log-determinants of symmetric matrices; NaN for one that is not positive."""
    size = matrix.shape[-1]
    if size > _LARGE_BLOCK:
        # On a CPU, jaxlib's batched LAPACK waits on the thread pool that it runs in. That
        # deadlocks when fits fill the pool, so there the matrices go one at a time.
        stack = matrix.reshape(-1, size, size)
        inverse, log_det = lax.platform_dependent(
            stack, cpu=partial(lax.map, _by_cholesky), default=jax.vmap(_by_cholesky)
        )
        return inverse.reshape(matrix.shape), log_det.reshape(matrix.shape[:-2])

    def sweep(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """The sweep operator. After every pivot has had its turn, it leaves minus the inverse."""
        (swept, log_det), at = carry, jnp.arange(size) == k
        row = lax.dynamic_index_in_dim(swept, k, swept.ndim - 2, keepdims=False)
        pivot = lax.dynamic_index_in_dim(row, k, row.ndim - 1)
        row = jnp.where(at, -1.0, row)
        scaled = row / pivot
        rest = swept - row[..., None] * scaled[..., None, :]
        swept = jnp.where(at[:, None], scaled[..., None, :], jnp.where(at, scaled[..., None], rest))
        return swept, log_det + jnp.log(pivot[..., 0])

    start = (matrix, jnp.zeros(matrix.shape[:-2]))
    swept, log_det = lax.fori_loop(0, size, sweep, start, unroll=size <= _SMALL_BLOCK)
    return -swept, log_det


@_invert.defjvp
def _invert_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (inverse, log_det), (change,) = _invert(*primals), tangents
    moved = -_product(_product(inverse, change), inverse)
    return (inverse, log_det), (moved, jnp.sum(inverse * change, axis=(-2, -1)))


def _solve_chains(inverse: Array, gain: Array, right: Array) -> Array:
    def forward(carried: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        reduced = row[1] - carried
        return _product(row[0].mT, reduced), reduced

    def backward(following: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        solved = row[1] - _product(row[0], following)
        return solved, solved

    if len(right) == 1:
        return _product(inverse, right)
    reduced = lax.scan(forward, jnp.zeros_like(right[0]), (gain, right))[1]
    scaled = _product(inverse, reduced)
    return lax.scan(backward, jnp.zeros_like(right[0]), (gain, scaled), reverse=True)[1]


def factorise(shape: Shape, blocks: BandedMatrix, damping: Array | float = 0.0) -> Factor:
    """The factors of the matrix with `damping` added to its diagonal."""

    def eliminate(taken: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, ...]]:
        inverse, log_det = _invert(row[0] - taken)
        gain = _product(inverse, row[1])
        return _product(row[1].mT, gain), (inverse, gain, log_det)

    diagonal = blocks.diagonal + damping * jnp.eye(shape.block)
    if shape.length == 1:
        (inverse, log_det), gain = _invert(diagonal), blocks.upper
    else:
        start = jnp.zeros_like(diagonal[0])
        inverse, gain, log_det = lax.scan(eliminate, start, (diagonal, blocks.upper))[1]
    if not shape.border:
        return Factor(inverse, gain, jnp.zeros((shape.body, 0)), blocks.corner, jnp.sum(log_det))
    leverage = _solve_chains(inverse, gain, blocks.edge).reshape(shape.body, -1)
    schur = blocks.corner - blocks.edge.reshape(shape.body, -1).T @ leverage
    corner, rest = _invert(schur + damping * jnp.eye(shape.border))
    return Factor(inverse, gain, leverage, corner, jnp.sum(log_det) + rest)


def solve(shape: Shape, factor: Factor, right: Array) -> Array:
    top = right[: shape.body]
    body = _solve_chains(factor.inverse, factor.gain, top.reshape(*shape[:3], 1)).ravel()
    if not shape.border:
        return body
    border = factor.corner_inverse @ (right[shape.body :] - top @ factor.leverage)
    return jnp.concatenate([body - factor.leverage @ border, border])


def draw(shape: Shape, factor: Factor, random: np.random.Generator) -> np.ndarray:
    """A NumPy draw from the normal whose mean is zero and whose precision is the matrix."""
    body = np.linalg.cholesky(factor.inverse) @ random.normal(size=(*shape[:3], 1))
    for place in range(shape.length - 2, -1, -1):
        body[place] -= factor.gain[place] @ body[place + 1]
    border = np.linalg.cholesky(factor.corner_inverse) @ random.normal(size=shape.border)
    return np.concatenate([body.ravel() - np.asarray(factor.leverage) @ border, border])
