"""Adding two effects to a model, given the fits that added each alone.

Most of a search's models are such pairs. The two single fits say where the pair's optimum is and
how it curves, so its descent is short. They also vouch for it: a Hessian could reveal a flat
direction only among the two new effects, and then the pair would fit just as each of them does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitting.batches import AnyBatch
from maunderderiso.lifecycle.fitting.surface import RANK
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.model.transitions import design_matrices
from maunderderiso.optimize import solver
from maunderderiso.optimize import verdict as verdicts
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.plan import Step
from maunderderiso.optimize.solver import Solution

# In log-likelihood: a pair must beat one of its two single fits, and fall short of neither.
_SURE_GAIN, _SLACK = 1e-3, 2e-5
_MOST_CORRELATED, _NEAR, _NEAREST = 0.99, 0.2, 0.01


class Single(NamedTuple):
    """A sound fit that added one effect. Its parameters are the parent's and then the new ones."""

    effect: Int[np.ndarray, "*fit"]
    value: Float[np.ndarray, "*fit"]
    theta: Float[np.ndarray, "*fit parameter"]
    covariance: Float[np.ndarray, "*fit parameter parameter"]
    state: Float[np.ndarray, "*fit state"]
    multiplier: Float[np.ndarray, "*fit multiplier"]
    common: Float[np.ndarray, "*fit common"]


def _added_last(batch: AnyBatch, kept: Sequence[int]) -> Int[np.ndarray, "fit parameter"]:
    """The positions of the parent's parameters, the added effects', and the empty slots."""
    first, _, label, _ = batch.slots
    slots = np.argsort(1 * (label < 0) + ~np.isin(label % RANK, kept), axis=1, kind="stable")
    return np.hstack([np.tile(np.arange(first), (len(label), 1)), first + slots])


def singles(
    batch: AnyBatch, solution: Solution, kept: Sequence[int], plan: Step
) -> list[Single | None]:
    """None for a fit that is in any doubt. `kept` are the parent's effects."""
    (end, verdict), (first, width, label, _) = solution, batch.slots
    size = first + np.isin(label[0] % RANK, kept).sum() + width
    order, fits = _added_last(batch, kept)[:, :size], np.c_[: len(end.value)]
    used = (batch.free & ~verdict.inert)[fits, order]
    matrix, scale = verdicts.scaled_hessian(
        end.hessian[fits[..., None], order[..., None], order[:, None]], used
    )
    sound = (verdict.status == verdicts.Status.CONVERGED) & ~batch.running_away(end)
    sound &= (np.linalg.eigvalsh(matrix)[:, 0] > verdicts.SURELY_CURVED) & ~batch.rugged(
        Step.CAPACITY | (Step.NOISE & plan)
    )
    sound &= ~(verdict.inert & ~batch.nuisance).any(axis=1) & used[:, -1]
    matrix[~sound], scale = np.eye(order.shape[1]), scale * used
    found = (
        label[fits[:, 0], order[:, -width] - first],
        end.value,
        end.theta[fits, order],
        np.linalg.inv(matrix) * scale[..., None] * scale[:, None],
        *end.mode[:2],
        getattr(end.mode, "common", np.zeros((len(used), 0))),
    )
    rows = zip(sound, zip(*found, strict=True), strict=True)
    return [Single(*row) if good else None for good, row in rows]


def _correlations(
    prepared: Prepared, batch: AnyBatch, parent: Spec, added: np.ndarray
) -> np.ndarray:
    """Of what the parent's effects leave of the added ones' columns."""
    effects, columns = np.r_[parent.effects, added].astype(int), []
    crowded = np.tile(batch.crowded[0], batch.layout.years)
    for own in prepared.members or (prepared,):
        design = design_matrices(batch.layout, take(own.terms, effects))
        columns.append(design.shift - 0.5 * design.crowding * crowded)
    kept, new = np.split(np.hstack(columns), [len(parent.effects)])
    left = new - new @ np.linalg.pinv(kept) @ kept
    left /= np.maximum(np.linalg.norm(left, axis=1, keepdims=True), 1e-9)
    return np.asarray(left @ left.T)


def _start(batch: AnyBatch, two: Single, before: np.ndarray, correlation: np.ndarray) -> Start:
    """With the added effects last. `two` has the axes (pair, 2), and `before` is the parent."""
    (count, whole), size, width = batch.free.shape, len(before), batch.slots.width
    # How all the parameters follow one standard error of each new one.
    root = np.linalg.cholesky(two.covariance[..., size:, size:])
    following = np.linalg.solve(root, two.covariance[..., size:, :])
    errors = np.linalg.solve(root, two.theta[..., size:, None]).reshape(count, 1, -1)
    given = (two.covariance - following.mT @ following).mean(axis=1)
    loadings, new = np.zeros((count, 2 * width, whole)), slice(size, size + 2 * width)
    loadings[..., :size] = following[..., :size].reshape(count, 2 * width, size)
    for at in range(2):
        own = slice(at * width, (at + 1) * width)
        loadings[..., new][:, own, own] = following[:, at, :, size:]
    # Only the coefficients are correlated, and not how much they vary between populations.
    linked = np.tile(np.arange(width) < max(width - 1, 1), 2) * correlation[:, None]
    together = np.eye(2 * width) - linked[..., None] * np.roll(np.eye(2 * width), width, axis=1)
    together /= (1 - linked**2)[..., None]
    inverse = loadings.mT @ together @ loadings
    inverse[:, :size, :size] += given[:, :size, :size]

    points = np.zeros((3, count, whole))
    points[:2, :, :size], points[2, :, :size] = two.theta[..., :size].swapaxes(0, 1), before
    theta = points[0] + points[1] - points[2]
    theta[:, new] = two.theta[..., size:].reshape(count, -1)
    theta += (errors @ (together - np.eye(2 * width)) @ loadings)[:, 0]
    mode = batch.mode_at(*(part.mean(axis=1) for part in two[-3:]))
    # Near a boundary it is the squared distance that changes in proportion.
    distances = np.array([batch.boundary_distance(point) for point in points])
    near = batch.free & (np.abs(distances).min(axis=0) < _NEAR)
    near[:, batch.slots.first :] = False
    one, other, neither = np.where(near, distances, 0.0)
    squared = np.maximum(one**2 + other**2 - neither**2, _NEAREST**2)
    theta = np.where(near, points[0] - one + np.copysign(np.sqrt(squared), one), theta)
    return Start(theta, inverse, mode)


def follow_singles(
    prepared: Prepared,
    batch: AnyBatch,
    parent: Spec,
    before: Sequence[float],
    kin: Sequence[tuple[Single, Single]],
    device: Device,
) -> tuple[Solution, np.ndarray]:
    """The fits of pairs that are added to one parent, and which of them can be trusted."""
    distinct = {int(single[0]): single for both in kin for single in both}
    place = {effect: at for at, effect in enumerate(distinct)}
    pairs = np.array([(place[int(a[0])], place[int(b[0])]) for a, b in kin])
    each = Single(*map(np.array, zip(*distinct.values(), strict=True)))
    correlation = _correlations(prepared, batch, parent, each.effect)[*pairs.T]
    apart, two = np.abs(correlation) < _MOST_CORRELATED, take(each, pairs)
    theta, inverse, mode = _start(batch, two, np.array(before), correlation * apart)
    back, fits = np.argsort(_added_last(batch, parent.effects), axis=1), np.c_[: len(pairs)]
    theta, inverse = theta[fits, back], inverse[fits[..., None], back[..., None], back[:, None]]
    if np.any(small := batch.small):
        theta = np.where(small & batch.free & (np.abs(theta) < _NEAREST), _NEAREST, theta)
    solution, plain = solver.follow(batch, batch.suited(device), Start(theta, inverse, mode), small)
    # A boundary that is new may be only one of two optima, so it is approached from the parent.
    was = np.zeros_like(theta)
    was[:, : len(before)] = before
    away = np.abs(batch.boundary_distance(was[fits, back])) > _NEAR
    plain &= ~(solution.verdict.at_boundary & away).any(axis=1)
    gains = two.value - solution.end.value[:, None]
    return solution, plain & apart & (gains.max(axis=1) > _SURE_GAIN) & (
        gains.min(axis=1) > -_SLACK
    )
