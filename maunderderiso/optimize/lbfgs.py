"""The last resort for a stubborn fit: optax's L-BFGS directions, with backtracking.

optax's own line search would compile the likelihood a second time, which takes seconds. The
likelihood that is already compiled does the backtracking instead.
"""

from collections.abc import Callable

import jax
import numpy as np
import optax

from maunderderiso.compute.arrays import Tree, put, take
from maunderderiso.compute.runtime import Device
from maunderderiso.optimize.descent import End

_EVALUATIONS = 40
_PRECONDITIONER = optax.scale_by_lbfgs()
_direction = jax.jit(_PRECONDITIONER.update)
_initial_memory = jax.jit(_PRECONDITIONER.init)


def lbfgs(evaluate: Callable[[np.ndarray, Tree], End], start: End, device: Device) -> End:
    """Improve on each row of `start`, in place. No row ends worse than it began."""
    best, count = start, len(start.value)
    step, moved = np.zeros_like(best.theta), np.ones(count, bool)
    with device.in_use():
        memories = [_initial_memory(theta) for theta in best.theta]
        for _ in range(_EVALUATIONS):
            for row in np.flatnonzero(moved):
                uphill, memories[row] = _direction(
                    best.gradient[row].copy(), memories[row], best.theta[row].copy()
                )
                step[row] = np.nan_to_num(np.asarray(uphill), nan=0, posinf=0, neginf=0)
                step[row] *= -np.sign(step[row] @ best.gradient[row])
            if np.abs(step).max() < 1e-10:
                break
            trial = evaluate(best.theta + step, best.mode)
            moved = (trial.value < best.value) & (np.abs(step).max(axis=1) >= 1e-10)
            put(best, moved, take(trial, moved))
            step *= 0.2
    return best
