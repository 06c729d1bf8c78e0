"""Small building blocks that compile to faster code than their plain JAX spellings."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from maunderderiso.compute.arrays import Array, namespace

T = TypeVar("T")
# Each function returns the kind of array that it is given, NumPy's or JAX's.
A = TypeVar("A", jax.Array, np.ndarray, Array)


def as_one_kernel(function: Callable[[jax.Array], T], packed: jax.Array) -> T:
    """Call `function`, asking XLA's CPU backend to compile it, loops and all, as one kernel.

    Otherwise each step of each loop is dispatched separately, at ten times its arithmetic.
    The inputs must come as one array: XLA aborts on a kernel with an argument it does not use.
    """
    from jax.experimental.xla_metadata import set_xla_metadata  # a later JAX may have moved it

    result = jax.jit(function)(packed)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


@jax.custom_jvp
def _reciprocal(x: jax.Array) -> jax.Array:
    return 1 / x


@_reciprocal.defjvp
def _reciprocal_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    inverse = _reciprocal(primals[0])
    return inverse, -inverse * inverse * tangents[0]


@jax.custom_jvp
def _log(x: jax.Array) -> jax.Array:
    return jnp.log(x)


@_log.defjvp
def _log_jvp(primals: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return _log(primals[0]), _reciprocal(primals[0]) * tangents[0]


def log(x: A) -> A:
    """The logarithm, with derivatives of every order that share one division."""
    return _log(x) if isinstance(x, jax.Array) else np.log(x)


@jax.custom_jvp
def _log_expit(x: jax.Array) -> jax.Array:
    return -jnp.logaddexp(0.0, -x)


@_log_expit.defjvp
def _log_expit_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _log_expit(primals[0]), jax.nn.sigmoid(-primals[0]) * tangents[0]


def log_expit(x: A) -> A:
    """log(1/(1 + e⁻ˣ)), with short derivatives."""
    return _log_expit(x) if isinstance(x, jax.Array) else -np.logaddexp(0.0, -x)


def _ratio_derivative(x: A, order: int) -> A:
    """Of log(1 + x)/x: a power series near 0, and elsewhere Leibniz's rule on x·f = log(1 + x)."""
    xp = namespace(x)
    near = xp.abs(x) < 0.01
    small, large = xp.where(near, x, 0.0), xp.where(near, 1.0, x)
    series = 0.0
    for k in range(order + 7, order - 1, -1):
        series = (-1) ** k * math.perm(k, order) / (k + 1) + small * series
    value = xp.log1p(large) / large
    for k in range(1, order + 1):
        value = (-math.factorial(k - 1) * (-1 / (1 + large)) ** k - k * value) / large
    return xp.where(near, series, value)


_ratio = jax.custom_jvp(_ratio_derivative, nondiff_argnums=(1,))


@_ratio.defjvp
def _ratio_jvp(
    order: int, primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _ratio(primals[0], order), _ratio(primals[0], order + 1) * tangents[0]


def log1p(x: A) -> A:
    """With derivatives of every order that share one division."""
    return _log1p(x) if isinstance(x, jax.Array) else np.log1p(x)


@jax.custom_jvp
def _log1p(x: jax.Array) -> jax.Array:
    return jnp.log1p(x)


@_log1p.defjvp
def _log1p_jvp(
    primals: tuple[jax.Array], tangents: tuple[jax.Array]
) -> tuple[jax.Array, jax.Array]:
    return _log1p(primals[0]), _reciprocal(1 + primals[0]) * tangents[0]


def log1p_ratio(x: A) -> A:
    """log(1 + x)/x, with derivatives that stay accurate through x = 0."""
    return _ratio(x, 0) if isinstance(x, jax.Array) else _ratio_derivative(x, 0)


def log_ndtr(x: A) -> A:
    """The logarithm of the standard normal distribution function."""
    if isinstance(x, jax.Array):
        from jax.scipy.special import log_ndtr as in_jax

        return in_jax(x)
    from scipy.special import log_ndtr as in_numpy

    return in_numpy(x)
