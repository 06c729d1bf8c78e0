"""Whether the end of a descent is a maximum of the likelihood."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from maunderderiso.optimize.descent import CLIFF_GRADIENT, End

# A Newton step from a converged fit would gain less log-likelihood than this.
LARGEST_GAIN = 2e-5
# The smallest eigenvalue of the Hessian, scaled to a unit diagonal, that counts as curvature.
# A Hessian from one-sided differences is less exact, so must reach the larger figure.
FLAT, SURELY_CURVED = 1e-6, 1e-3
# Parameters are scaled to be near 1, so a curvature below this is hardly any.
_SMALLEST_DIAGONAL = 1.0
BOUNDARY_DISTANCE, _BOUNDARY_LOSS = 0.05, 1e-4
FLATNESS = "the likelihood is flat along {suspects}, which the data cannot determine"


class Status(IntEnum):
    CONVERGED = 0
    FLAT = 1
    RUNAWAY = 2
    SADDLE = 3
    SLOPING = 4
    # With these statuses the likelihood rises without limit, and its value means nothing.
    NO_MODE = 5
    UNBOUNDED = 6


class Verdict(NamedTuple):
    """A row per fit. `inert` parameters have no effect at the fit's boundary, or are redundant."""

    status: np.ndarray
    gain: np.ndarray
    curvature: np.ndarray
    at_boundary: np.ndarray
    inert: np.ndarray
    # The steps of the plan that found the optimum.
    found_by: np.ndarray


def on_boundary(end: End, free: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """Which parameters could move the `distance` to their boundary at no cost in likelihood."""
    near = free & (np.abs(distance) < BOUNDARY_DISTANCE)
    curvature = np.abs(np.diagonal(end.hessian, axis1=1, axis2=2))
    return near & (curvature * np.where(near, distance, 0.0) ** 2 < _BOUNDARY_LOSS)


def scaled_hessian(hessian: np.ndarray, used: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The symmetric Hessian of the `used` parameters with at most a unit diagonal, and the scale.

    Other parameters get rows of the identity, so that a batch shares one shape.
    """
    both = used[:, :, None] & used[:, None, :]
    matrix = np.where(both, hessian, np.eye(used.shape[1]))
    matrix = np.nan_to_num(0.5 * (matrix + matrix.transpose(0, 2, 1)), nan=0, posinf=0, neginf=0)
    diagonal = np.abs(np.diagonal(matrix, axis1=1, axis2=2))
    scale = np.maximum(diagonal, _SMALLEST_DIAGONAL) ** -0.5
    return matrix * scale[:, :, None] * scale[:, None, :], scale


def redundant(end: End, nuisance: np.ndarray) -> np.ndarray:
    """The `nuisance` parameters that add nothing to the others, taking the most curved first."""
    found, columns = np.zeros_like(nuisance), np.flatnonzero(nuisance.any(axis=0))
    if not len(columns):
        return found
    left, fits = nuisance[:, columns], np.arange(len(nuisance))
    block, scale = scaled_hessian(end.hessian[:, columns][:, :, columns], left)
    for _ in columns:
        diagonal = np.diagonal(block, axis1=1, axis2=2)
        curved = left & (diagonal > SURELY_CURVED)
        best = np.argmax(np.where(curved, diagonal / scale**2, 0.0), axis=1)
        row = block[fits, best] * curved[fits, best, None]
        block = (
            block
            - row[:, :, None] * row[:, None] / np.maximum(row[fits, best], FLAT)[:, None, None]
        )
        left[fits, best] &= ~curved[fits, best]
    found[:, columns] = left & (np.diagonal(block, axis1=1, axis2=2) > -SURELY_CURVED)
    return found


def judge(end: End, free: np.ndarray, at_boundary: np.ndarray, inert: np.ndarray) -> Verdict:
    used = free & ~inert
    gain, curvature = np.zeros(len(used)), np.ones(len(used))
    sizes = used.sum(axis=1)
    measured = np.isfinite(end.value)
    # Fits are grouped by size, so that each is factorised alone and as small as it really is.
    for size in set(sizes[measured].tolist()) - {0}:
        rows = np.flatnonzero(measured & (sizes == size))
        kept = np.nonzero(used[rows])[1].reshape(-1, size)
        hessian = end.hessian[rows[:, None, None], kept[:, :, None], kept[:, None, :]]
        measured[rows] = np.isfinite(hessian).all(axis=(1, 2))
        matrix, scale = scaled_hessian(hessian, np.ones(kept.shape, bool))
        gradient = end.gradient[rows[:, None], kept] * scale
        curvature[rows] = np.linalg.eigvalsh(matrix)[:, 0]
        lift = np.where(curvature[rows] < FLAT, FLAT + 2 * np.abs(curvature[rows]), 0.0)
        step = np.linalg.solve(matrix + lift[:, None, None] * np.eye(size), gradient[..., None])
        gain[rows] = 0.5 * np.sum(gradient * step[..., 0], axis=1)
    vanishing = np.abs(end.gradient).max(axis=1) > CLIFF_GRADIENT
    status = np.select(
        [~measured | vanishing, gain > LARGEST_GAIN, curvature < -FLAT, curvature < FLAT],
        [Status.NO_MODE, Status.SLOPING, Status.SADDLE, Status.FLAT],
        Status.CONVERGED,
    )
    return Verdict(status, gain, curvature, at_boundary, inert, np.zeros(len(used), int))


def weakest_direction(hessian: np.ndarray, used: np.ndarray) -> np.ndarray:
    """For each fit, the unit vector of scaled parameters along which it is least curved."""
    return np.linalg.eigh(scaled_hessian(hessian, used)[0])[1][:, :, 0]


def positive_inverse(hessian: np.ndarray, used: np.ndarray, floor: float) -> np.ndarray:
    """The inverse Hessian, with each scaled eigenvalue made positive and at least `floor`."""
    matrix, scale = scaled_hessian(hessian, used)
    values, vectors = np.linalg.eigh(matrix)
    root = (
        vectors * (scale * used)[:, :, None] / np.sqrt(np.maximum(np.abs(values), floor))[:, None]
    )
    return root @ root.transpose(0, 2, 1)


def explain(status: int, gain: float, suspects: str) -> str:
    """Why a fit did not converge, given the names of its least determined parameters."""
    return {
        Status.FLAT: FLATNESS.format(suspects=suspects),
        Status.RUNAWAY: f"the estimates run away along {suspects}",
        Status.SADDLE: f"the fit stopped at a saddle point, along {suspects}",
        Status.SLOPING: f"the likelihood is still rising (by about {gain:.1g}) along {suspects}",
        Status.UNBOUNDED: f"the likelihood rises without limit along {suspects}",
    }[Status(status)]
