"""Running any number of descents through one compiled program.

Each problem is one row of a matrix, and so is each result. The program then touches only the rows
that are in use, and a call costs little however few those are.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from maunderderiso.compute.arrays import Array, Tree
from maunderderiso.compute.runtime import Device, run
from maunderderiso.optimize.descent import End, Objective, Start, Task, descend

# For each thread that shares a few descents, so that a long one leaves no thread idle.
_PIECES = 3


class _Columns(NamedTuple):
    """Which columns of a row hold each array of a record."""

    structure: jax.tree_util.PyTreeDef
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    @classmethod
    def of(cls, stacked: Tree) -> "_Columns":
        leaves, structure = jax.tree.flatten(stacked)
        return cls(structure, tuple((leaf.shape[1:], leaf.dtype) for leaf in leaves))

    @property
    def width(self) -> int:
        return sum(math.prod(shape) for shape, _ in self.leaves)

    def unpack(self, rows: Array) -> Tree:
        found, first = [], 0
        for shape, dtype in self.leaves:
            part = rows[..., first : (first := first + math.prod(shape))]
            found.append(part.reshape((*rows.shape[:-1], *shape)).astype(dtype))
        return self.structure.unflatten(found)


@dataclass(frozen=True)
class _Descents:
    """Descents, `width` at a time. The queue's first number is how many rows are in use."""

    objective: Objective
    width: int
    given: _Columns
    made: _Columns

    def _one(self, row: jax.Array) -> jax.Array:
        end = descend(self.objective, *self.given.unpack(row[1:]))
        return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(end)], dtype=float)

    def __call__(self, queue: jax.Array) -> jax.Array:
        def group(number: jax.Array, ends: jax.Array) -> jax.Array:
            rows = lax.dynamic_slice_in_dim(queue, number * self.width, self.width)
            # Without vmap, products stay matrix-vector, which XLA does best.
            new = self._one(rows[0])[None] if self.width == 1 else jax.vmap(self._one)(rows)
            return lax.dynamic_update_slice_in_dim(ends, new, number * self.width, 0)

        groups = -(-queue[0, 0].astype(int) // self.width)
        ends: jax.Array = lax.fori_loop(0, groups, group, jnp.zeros((len(queue), self.made.width)))
        return ends


def run_descents(objective: Objective, device: Device, starts: Start, tasks: Task) -> End:
    """Any number of descents, padded into queues of a few lengths so that little recompiles."""
    theta, inverse, mode = starts
    device = device.sized_for(len(theta))
    like = End(theta, tasks.tolerance, theta, inverse, mode, tasks.budget)
    program = _Descents(objective, device.width, _Columns.of((starts, tasks)), _Columns.of(like))
    count, length = len(theta), device.queue_length(8 * program.given.width)
    rows = np.empty((count + length, 1 + program.given.width))
    flat = [leaf.reshape(count, -1) for leaf in jax.tree.leaves((starts, tasks))]
    np.concatenate(flat, axis=1, out=rows[:count, 1:])
    rows[count : -(-count // device.width) * device.width] = 0.0
    threads = min(device.threads, count) if device.short_loops and device.width == 1 else 1
    piece = length if threads == 1 else min(length, -(-count // (_PIECES * threads)))

    def queue(first: int) -> np.ndarray:
        rows[first, 0] = used = min(piece, count - first)
        return np.asarray(run(program, device, rows[first : first + length])[:used])

    with ThreadPoolExecutor(threads) if threads > 1 else nullcontext() as pool:
        ends = list((pool.map if pool else map)(queue, range(0, count, piece)))
    end: End = program.made.unpack(np.concatenate(ends))
    return end
