"""Running any number of descents through one compiled program."""

from collections.abc import Callable
from functools import lru_cache, partial

import jax
import numpy as np

from maunderderiso.compute.arrays import join, take
from maunderderiso.compute.runtime import Device, run
from maunderderiso.optimize.descent import End, Objective, Start, Task, descend


@lru_cache(maxsize=32)
def _descent(objective: Objective, width: int) -> Callable[..., End]:
    return partial(descend, objective, width)


def run_descents(objective: Objective, device: Device, starts: Start, tasks: Task) -> End:
    """Any number of descents, padded into queues of one length so that nothing recompiles."""
    length = device.queue_length(sum(a[0].nbytes for a in jax.tree.leaves((starts, tasks))))

    def padded(array: np.ndarray) -> np.ndarray:
        queue = np.zeros((length, *array.shape[1:]), array.dtype)
        queue[: len(array)] = array
        return queue

    ends = []
    for first in range(0, len(starts.theta), length):
        count = min(length, len(starts.theta) - first)
        queue = jax.tree.map(padded, take((starts, tasks), slice(first, first + count)))
        end = run(_descent(objective, device.width), device, *queue, np.array(count))
        ends.append(take(end, slice(count)))
    return join(ends)
