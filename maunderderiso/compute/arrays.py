"""Arrays of NumPy or JAX, and records of them."""

from types import EllipsisType, ModuleType
from typing import Any, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

T = TypeVar("T")
# For equations that run under NumPy and JAX alike. Name the axes with jaxtyping, as in
# Float[Array, "*fit stage"].
Array: TypeAlias = jax.Array | np.ndarray
# Any nesting of tuples, records and dicts with arrays as its leaves: JAX's "pytree". Code that
# takes one only passes it along, and the model that made it knows what it holds.
Tree: TypeAlias = Any
_Axis: TypeAlias = int | np.integer | slice | list[int] | np.ndarray | EllipsisType | None
Index: TypeAlias = _Axis | tuple[_Axis, ...]


def take(tree: T, rows: Index) -> T:
    """Some rows of every array in a record."""
    return jax.tree.map(lambda array: array[rows], tree)


def put(tree: T, rows: Index, values: T) -> None:
    for array, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        array[rows] = new


def join(trees: list[T]) -> T:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


def namespace(*arrays: object) -> ModuleType:
    """jax.numpy inside a compiled program, and NumPy outside, where nothing need compile."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np
