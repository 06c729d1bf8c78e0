"""A user's arrays for `marginalize`: copied, widened to 64 bits, and checked as indices."""

import re
from collections.abc import Callable
from decimal import Decimal
from numbers import Real

import jax
import numpy as np
import pandas as pd
from jax.experimental import checkify

from maunderderiso.compute.arrays import Tree
from maunderderiso.errors import StudyError

# Arguments travel to a compiled program as float64, which holds whole numbers up to this.
_LARGEST_WHOLE = 2**53
_FAR = 2**20
_OUT_OF_BOUNDS = re.compile(r"index (-?\d+) is out of bounds for axis \d+ with size (\d+)")


def widened(value: object, place: str) -> np.ndarray:
    """A copy as float64 or int64. Booleans stay as they are, so that ~ still negates them."""
    try:
        array = np.ma.array(value) if isinstance(value, list | tuple) else np.asanyarray(value)
    except ValueError:
        raise StudyError(f"{place}: its rows differ in length. Give a rectangular array.") from None
    if np.ma.is_masked(array):
        raise StudyError(
            f"{place}: some values are masked, and JAX would use what lies under the mask. "
            "Leave them out."
        )
    array = np.array(array)
    if array.dtype == object and all(isinstance(cell, Real | Decimal) for cell in array.flat):
        array = np.array(array.tolist())
        array = array.astype(float) if array.dtype == object else array
    if array.dtype.kind not in "biuf":
        raise StudyError(
            f"{place}: give a number or an array of numbers. Leave out missing values, and turn "
            "labels into codes with pd.factorize."
        )
    if array.dtype.kind in "iu" and (np.abs(array.astype(float)) >= _LARGEST_WHOLE).any():
        raise StudyError(f"{place}: its whole numbers are too large to hold exactly. Rescale them.")
    return array.astype({"b": bool, "f": np.float64}.get(array.dtype.kind, np.int64))


def _is_list_of_numbers(node: object) -> bool:
    return isinstance(node, list) and all(
        np.isscalar(item) or isinstance(item, Real | Decimal) or _is_list_of_numbers(item)
        for item in node
    )


def _place(path: jax.tree_util.KeyPath) -> str:
    return f"data{jax.tree_util.keystr(path)}"


def copied(data: object) -> Tree:
    """With every array widened. A frame becomes a dict of its columns."""
    if isinstance(data, pd.DataFrame):
        if data.columns.has_duplicates:
            twice = data.columns[data.columns.duplicated()][0]
            raise StudyError(f"data: two columns are named '{twice}'. Keep one.")
        data = dict(data.items())
    return jax.tree_util.tree_map_with_path(
        lambda path, leaf: widened(leaf, _place(path)), data, is_leaf=_is_list_of_numbers
    )


def check_indices(density: Callable[[Tree], jax.Array], data: Tree) -> None:
    """JAX would quietly clamp an index that is too large, and count a negative one from the end.

    Negative data may be anything, so each array's are moved far down, twice. If an index follows
    them, extrapolating back gives that index as it was. It is harmless if the density ignores it.
    """
    checked = jax.jit(checkify.checkify(density, checkify.index_checks))
    error, value = checked(data)
    if fault := error.get():
        raise StudyError(f"marginalize: {fault.strip()} Indices start at 0.")
    leaves, structure = jax.tree_util.tree_flatten_with_path(data)
    for path, leaf in leaves:
        if not (leaf < 0).any() or (leaf != np.round(leaf)).any():
            continue
        indices = []
        for distance in (_FAR, 2 * _FAR):
            moved = [a - distance * (a < 0) if at == path else a for at, a in leaves]
            error, other = checked(jax.tree.unflatten(structure, moved))
            if (found := _OUT_OF_BOUNDS.search(error.get() or "")) and other != value:
                indices.append(int(found[1]) - int(found[2]))
        if len(indices) == 2 and 2 * indices[0] - indices[1] < 0:
            raise StudyError(
                f"{_place(path)}: the code {leaf[leaf < 0][0]:g}, at position "
                f"{np.flatnonzero(leaf < 0)[0]}, is out of range. Indices start at 0. pd.factorize "
                "gives -1 for a missing label: leave those rows out, or label them."
            )
