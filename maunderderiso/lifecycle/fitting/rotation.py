"""Climbing in coordinates where nearly collinear effects, such as a year and its square, are not.

The optimiser's differences and its verdict cannot tell so narrow a ridge from a flat one.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import numpy as np

from maunderderiso.compute.arrays import Array, take
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.plan import Step
from maunderderiso.optimize.solver import Solution

# The share of a column's length that the others leave: below the first it is worth rotating,
# and below the second it is exactly collinear, which the verdict must see.
_NEARLY, _EXACTLY = 0.03, 1e-7
_FIRST_VARIANCE = 0.01

Starts = Mapping[Step, Sequence[Start]]


def _basis(batch: Batch) -> np.ndarray | None:
    """(fit, slot, slot): the model's coefficients are this times the rotated ones."""
    terms, effects = batch.problem.terms, batch.layout.slices.effects
    movable = batch.free[:, effects] & (terms.bound == 0)
    if batch.problem.constraints is not None:
        movable &= batch.problem.constraints.precision[:, effects] == 0
    place = np.where(movable, 8 * terms.place + terms.timing, -1 - np.arange(movable.shape[1]))
    length = np.maximum(np.linalg.norm(terms.column, axis=2), 1e-300)
    unit = terms.column / length[..., None]
    left = 1 - (unit @ unit.mT) ** 2
    close = (place[:, :, None] == place[:, None]) & (left < _NEARLY**2) & (left > _EXACTLY**2)
    if not close.any():
        return None
    basis = np.tile(np.eye(place.shape[1]), (len(place), 1, 1))
    for row in np.flatnonzero(close.any(axis=(1, 2))):
        for shared in np.unique(place[row, close[row].any(axis=1)]):
            slots = np.flatnonzero(place[row] == shared)
            root = np.linalg.qr(unit[row, slots].T, mode="r")
            if len(root) == len(slots) and np.abs(np.diag(root)).min() > _EXACTLY:
                sizes = length[row, slots]
                basis[row][np.ix_(slots, slots)] = np.linalg.inv(root) * sizes / sizes[:, None]
    return basis


def conditioned(
    climb: Callable[[Batch, Starts], Solution], batch: Batch, starts: Starts
) -> Solution:
    """`climb(batch, starts)`, done in rotated coefficients where that helps."""
    basis = _basis(batch)
    if basis is None:
        return climb(batch, starts)
    size, effects = batch.layout.size, batch.layout.slices.effects
    models = take(batch.models, np.arange(len(basis)))
    terms = models.problem.terms
    terms.column[...], terms.centre[...] = basis.mT @ terms.column, _times(basis.mT, terms.centre)
    back = np.tile(np.eye(size), (len(basis), 1, 1))
    back[:, effects, effects] = basis
    forth, kept = np.linalg.inv(back), (back == np.eye(size)).all(axis=1)
    kept = kept[:, :, None] & kept[:, None]

    def turned(start: Start) -> Start:
        inverse = np.where(kept, start.inverse_hessian, _FIRST_VARIANCE * np.eye(size))
        return Start(_times(forth, start.theta), inverse, start.mode)

    rotated = {step: list(map(turned, own)) for step, own in starts.items()}
    end, verdict = climb(replace(batch, models=models), rotated)
    end = end._replace(
        theta=_times(back, end.theta),
        gradient=_times(forth.mT, end.gradient),
        hessian=forth.mT @ end.hessian @ forth,
    )
    return Solution(end, verdict)


def _times(matrices: np.ndarray, vectors: Array) -> np.ndarray:
    return np.einsum("fij,fj->fi", matrices, vectors)
