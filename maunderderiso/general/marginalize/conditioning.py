"""Maximising a user's likelihood whatever the units and origins of its parameters.

The optimiser and its verdict suit parameters near 1 that are not too strongly correlated. Any other
fit is repeated along axes that are centred on its estimates, and are one standard error long.
"""

from itertools import pairwise

import numpy as np

from maunderderiso.compute.runtime import Device
from maunderderiso.errors import listing
from maunderderiso.general import solving
from maunderderiso.general.solving import Maximum, Setup
from maunderderiso.laplace.integral import Integral
from maunderderiso.optimize import verdict

# The optimiser's differences suit curvatures and sizes in these ranges.
_GENTLEST, _STEEPEST, _LARGEST = 1e-4, 1e6, 1e5
_REFITS, _STRETCHES, _MOST_STRETCH = 6, 8, 1e3
# Axes that are nearer to parallel than this differ by little but rounding.
_MOST_OBLIQUE = 1e11
# In standard errors. A true curvature is the same over two successive steps. That of rounding, of
# a bent ridge or of an estimate on its way to infinity is not.
_STEPS, _AGREEMENT = (1e-2, 1e-3, 1e-4, 1e-5), 0.01
_SAME_LOGLIK = 1e-4


def _hessian(integral: Integral, task: Setup, device: Device) -> np.ndarray:
    end = solving.evaluate(integral, task, device, hessian=True)
    return np.where(np.isfinite(end.value), end.hessian, np.nan)[np.ix_(task.free, task.free)]


def _stretched(task: Setup, stretch: np.ndarray) -> Setup:
    axes = task.data.axes.copy()
    axes[:, task.free] = axes[:, task.free] @ stretch
    return task._replace(data=task.data._replace(axes=axes))


def _scaled(integral: Integral, task: Setup, device: Device) -> Setup:
    """The task in units of each starting value, or smaller where the likelihood is steep."""
    start = task.data.fixed(task.theta)
    scale = np.maximum(np.abs(start), 1.0)
    for _ in range(5):
        inputs = task.data._replace(origin=start * ~task.free, axes=np.diag(scale))
        task = task._replace(theta=start / scale, data=inputs)
        steep = ~(np.abs(np.diag(_hessian(integral, task, device))) < _STEEPEST)
        if not steep.any():
            break
        scale[task.free] /= np.where(steep, 100, 1)
    return task


def _whitened(integral: Integral, task: Setup, device: Device) -> Setup:
    """The task centred on its start, with axes along which the Hessian is near the identity."""
    inputs = task.data._replace(origin=task.data.fixed(task.theta))
    task = task._replace(theta=np.zeros_like(task.theta), data=inputs)
    for _ in range(_STRETCHES):
        hessian = _hessian(integral, task, device)
        diagonal = np.nan_to_num(np.abs(np.diag(hessian)), nan=np.inf)
        lengths = np.clip(diagonal, _MOST_STRETCH**-2, _MOST_STRETCH**2) ** -0.5
        stretch = np.diag(lengths)
        if np.isfinite(hessian).all() and diagonal.max() < _STEEPEST:
            values, vectors = np.linalg.eigh(stretch @ (hessian + hessian.T) @ stretch / 2)
            stretch = stretch @ (vectors * np.abs(values).clip(_GENTLEST) ** -0.5) @ vectors.T
        longer = _stretched(task, stretch)
        axes = longer.data.axes
        if np.linalg.cond(axes / np.abs(axes).max(axis=1, keepdims=True)) > _MOST_OBLIQUE:
            break
        task = longer
        if np.abs(stretch - np.eye(len(stretch))).max() < 0.3:
            break
    return task


def _well_scaled(task: Setup, maximum: Maximum) -> bool:
    if maximum.failure or not task.free.any():
        return not maximum.failure
    hessian = np.linalg.inv(maximum.covariance[np.ix_(task.free, task.free)])
    scaled = verdict.scaled_hessian(hessian[None], np.ones((1, len(hessian)), bool))[0][0]
    return bool(
        np.diag(hessian).max() < _STEEPEST
        and np.linalg.eigvalsh(scaled)[0] > _GENTLEST
        and np.abs(maximum.theta[task.free]).max() < _LARGEST
    )


def _confirmed(
    integral: Integral, task: Setup, maximum: Maximum, device: Device, steps: tuple[float, ...]
) -> Maximum | None:
    """With the covariance from the first two steps that agree on it, if any do."""
    free = np.ix_(task.free, task.free)
    root = np.linalg.cholesky(maximum.covariance[free])
    measures = (solving.differences(integral, task, device, step) for step in steps)
    for (coarse, _), (fine, sensitivity) in pairwise(measures):
        a, b = (root.T @ hessian[free] @ root for hessian in (coarse, fine))
        if np.abs(a - b).max() < _AGREEMENT and np.linalg.eigvalsh(b + b.T)[0] > 1:
            covariance = np.zeros_like(maximum.covariance)
            covariance[free] = root @ np.linalg.inv((b + b.T) / 2) @ root.T
            return maximum._replace(covariance=covariance, sensitivity=sensitivity)
    return None


def _fitted(integral: Integral, task: Setup, device: Device) -> tuple[Setup, Maximum]:
    maximum = solving.maximum(integral, task, device)
    return task._replace(theta=maximum.theta, random=maximum.random), maximum


def _as_flat(task: Setup, maximum: Maximum, scale: np.ndarray) -> Maximum:
    spread = np.abs(task.data.axes * task.free).max(axis=1) / scale
    names = listing((task.names[int(i)] for i in np.flatnonzero(spread >= 0.3 * spread.max())), 6)
    failure = verdict.explain(verdict.Status.FLAT, 0.0, names)
    return maximum._replace(failure=failure, covariance=maximum.covariance * np.nan)


@np.errstate(over="ignore", invalid="ignore")  # the verdict reports an unbounded likelihood
def maximum(integral: Integral, task: Setup, device: Device) -> tuple[Setup, Maximum]:
    """The maximum, and a task that starts there, in the axes of its `Inputs`."""
    first, found = task, latest = _fitted(integral, _scaled(integral, task, device), device)
    if _well_scaled(first, found) or not task.free.any():
        return first, found
    best = first, found
    for _ in range(_REFITS):
        if not np.isfinite(latest.loglik):
            break
        before = latest.loglik
        task, latest = _fitted(integral, _whitened(integral, task, device), device)
        if latest.loglik > before + _SAME_LOGLIK:
            best = task, latest
            continue  # the axes were made for another point
        if not latest.failure and (sure := _confirmed(integral, task, latest, device, _STEPS)):
            return task, sure
        break
    if best[1].failure:
        return best
    # A tightly bent valley can be measured only along the user's own axes.
    if best[0] is first and (sure := _confirmed(integral, first, found, device, (1e-5, 1e-6))):
        return first, sure
    return task, _as_flat(task, latest, np.diag(first.data.axes))
