"""Small building blocks that compile to faster code than their plain JAX spellings."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.xla_metadata import set_xla_metadata

T = TypeVar("T")


def as_one_kernel(function: Callable[[Array], T], packed: Array) -> T:
    """Call `function`, asking XLA's CPU backend to compile it, loops and all, as one kernel.

    Otherwise each step of each loop is dispatched separately, at ten times its arithmetic.
    The inputs must come as one array: XLA aborts on a kernel with an argument it does not use.
    """
    result = jax.jit(function)(packed)
    return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")


def namespace(*arrays: Any) -> Any:
    """jax.numpy inside a compiled program, and NumPy outside, where nothing need compile."""
    return jnp if any(isinstance(array, Array) for array in arrays) else np


@jax.custom_jvp
def _reciprocal(x: Array) -> Array:
    return 1 / x


@_reciprocal.defjvp
def _reciprocal_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _reciprocal(primals[0])
    return inverse, -inverse * inverse * tangents[0]


@jax.custom_jvp
def _log(x: Array) -> Array:
    return jnp.log(x)


@_log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _log(primals[0]), _reciprocal(primals[0]) * tangents[0]


def log(x: Any) -> Any:
    """The logarithm, with derivatives of every order that share one division."""
    return _log(x) if isinstance(x, Array) else np.log(x)


def log_expit(x: Any) -> Any:
    return -namespace(x).logaddexp(0.0, -x)
