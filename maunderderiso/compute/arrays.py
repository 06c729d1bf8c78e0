"""Arrays of NumPy or JAX, and records of them."""

from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
# For equations that run under NumPy and JAX alike. Name the axes with jaxtyping, as in
# Float[Array, "*fit stage"].
Array: TypeAlias = jax.Array | np.ndarray


def take(tree: T, rows: Any) -> T:
    """Some rows of every array in a record."""
    return jax.tree.map(lambda array: array[rows], tree)


def put(tree: T, rows: Any, values: T) -> None:
    for array, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        array[rows] = new


def join(trees: list[T]) -> T:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


def namespace(*arrays: Any) -> Any:
    """jax.numpy inside a compiled program, and NumPy outside, where nothing need compile."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
