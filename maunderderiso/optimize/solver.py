"""Maximising a batch of likelihoods: descend, judge, polish, and rescue what is left."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np

from maunderderiso.compute.arrays import Tree, join, put, take
from maunderderiso.compute.runtime import Device
from maunderderiso.optimize import verdict as verdicts
from maunderderiso.optimize.descent import (
    NO_HESSIAN,
    ONE_SIDED,
    TWO_SIDED,
    End,
    Objective,
    Start,
    Task,
)
from maunderderiso.optimize.plan import Step
from maunderderiso.optimize.queue import run_descents
from maunderderiso.optimize.verdict import Status, Verdict

_BUDGET, _POLISH_BUDGET, _POLISHES = 150, 60, 3
_TOLERANCE, _POLISH_TOLERANCE = 2e-7, 1e-12
_FOLLOW_BUDGET, _FOLLOW_TOLERANCE = 30, 3e-6
_GLANCE = 1e-5
_MENDABLE = (Status.SADDLE, Status.SLOPING)
_RETRIES = (Step.CAPACITY, Step.NOISE, Step.RESCUE, Step.LBFGS)
_HOPS, _HOP = 3, 0.05
# Optima that differ by less than this are the same optimum.
_SAME_VALUE = 1e-4


class Surface(Protocol):
    """A batch of negative log-likelihoods, as a model family presents them. Rows are fits."""

    @property
    def objective(self) -> Objective: ...

    @property
    def problem(self) -> Tree: ...

    @property
    def free(self) -> np.ndarray: ...

    @property
    def nuisance(self) -> np.ndarray:
        """The free parameters that are of no interest, and that need not be separable."""

    def rows(self, rows: np.ndarray) -> "Surface": ...

    def boundary_distance(self, theta: np.ndarray) -> np.ndarray:
        """Each parameter less its nearest boundary; infinite where it has none."""

    def inert(self, theta: np.ndarray, at_boundary: np.ndarray) -> np.ndarray:
        """The parameters that these boundaries leave without any effect."""

    def unbounded(self, end: End) -> np.ndarray:
        """The fits that have fallen into a known singularity of the likelihood."""

    def running_away(self, end: End) -> np.ndarray:
        """The fits that are heading for a limit where a search would exclude them anyway."""

    def rugged(self, step: Step) -> np.ndarray:
        """The fits that need this step's starts, however well they converge without them."""

    def starts(self, step: Step) -> Sequence[Start]: ...


@runtime_checkable
class Structured(Protocol):
    """A surface that knows how to measure its Hessian with fewer gradients than parameters."""

    def curved(self, device: Device, end: End, sides: int, exact: np.ndarray) -> End:
        """`end` with its Hessian, which need be only close unless the fit's must be `exact`."""


class Solution(NamedTuple):
    end: End
    verdict: Verdict


def _descend(
    surface: Surface,
    device: Device,
    start: Start,
    budget: int,
    tolerance: float,
    sides: int,
    doubtful: np.ndarray | bool = False,
) -> End:
    if sides and isinstance(surface, Structured):
        end = _descend(surface, device, start, budget, tolerance, NO_HESSIAN)
        return surface.curved(device, end, sides, np.broadcast_to(doubtful, end.value.shape))
    free = surface.free
    settings = (np.full(len(free), setting) for setting in (budget, tolerance, sides))
    start = start._replace(inverse_hessian=start.inverse_hessian * free[:, None] * free[:, :, None])
    return run_descents(surface.objective, device, start, Task(surface.problem, free, *settings))


def evaluate(
    surface: Surface, device: Device, theta: np.ndarray, mode: Tree, *, hessian: bool = False
) -> End:
    """The value, gradient and mode at `theta`, and the Hessian if asked."""
    still = Start(theta, np.zeros((*theta.shape, theta.shape[1])), mode)
    return _descend(surface, device, still, 1, 0.0, ONE_SIDED if hessian else NO_HESSIAN)


def locate(surface: Surface, device: Device, start: Start) -> End:
    """One descent with its Hessian, unjudged: enough to start related fits from."""
    return _descend(surface, device, start, _BUDGET, _TOLERANCE, ONE_SIDED)


def descend(surface: Surface, device: Device, start: Start, tolerance: float) -> End:
    """One descent with no Hessian: enough for the height of an optimum that is known to be near."""
    return _descend(surface, device, start, _BUDGET, tolerance, NO_HESSIAN)


def stopped_well(end: End) -> np.ndarray:
    """Without a Hessian, the descents that ran neither out of steps nor onto a vanishing mode."""
    level = np.abs(end.gradient).max(axis=1) < verdicts.CLIFF_GRADIENT
    return np.isfinite(end.value) & (end.evaluations < _BUDGET) & level


def follow(
    surface: Surface, device: Device, start: Start, vouched: np.ndarray | bool
) -> tuple[Solution, np.ndarray]:
    """One descent with no Hessian, from close by and with curvatures that were measured there.

    Also returns which fits ended plainly: soon, on level ground, and clear of every limit but a
    boundary from which the objective rises. The caller must rule out flat directions, and has
    `vouched` for the parameters that may end near a boundary without being on it.
    """
    end = _descend(surface, device, start, _FOLLOW_BUDGET, _FOLLOW_TOLERANCE, NO_HESSIAN)
    free, distance = surface.free, surface.boundary_distance(end.theta)
    near = free & (np.abs(distance) < verdicts.BOUNDARY_DISTANCE)
    # The objective is symmetric about a boundary, so nearby its slope gives its curvature.
    curvature = near * end.gradient / np.where(near & (distance != 0), distance, np.inf)
    end = end._replace(hessian=curvature[..., None] * np.eye(free.shape[1]))
    at_boundary = verdicts.on_boundary(end, free, distance)
    at_boundary &= (curvature > 0) & (np.abs(distance) < 0.3 * verdicts.BOUNDARY_DISTANCE)
    inert = surface.inert(end.theta, at_boundary) & free
    gain = 0.5 * np.einsum("fi,fij,fj->f", end.gradient, start.inverse_hessian, end.gradient)
    plain = np.isfinite(end.value) & (end.evaluations < _FOLLOW_BUDGET)
    plain &= (gain < verdicts.LARGEST_GAIN) & ~(
        inert | (near & ~at_boundary & ~np.asarray(vouched))
    ).any(axis=1)
    plain &= ~surface.running_away(end) & ~surface.unbounded(end)
    status = np.where(plain, Status.CONVERGED, Status.SLOPING)
    return Solution(
        end,
        Verdict(
            status, gain, np.zeros(len(gain)), at_boundary, inert, np.full(len(gain), Step.KIN)
        ),
    ), plain


def _judged(surface: Surface, end: End) -> Solution:
    at_boundary = verdicts.on_boundary(end, surface.free, surface.boundary_distance(end.theta))
    inert = surface.inert(end.theta, at_boundary) & surface.free
    inert |= verdicts.redundant(end, surface.nuisance)
    verdict = verdicts.judge(end, surface.free, at_boundary, inert)
    verdict.status[surface.unbounded(end)] = Status.UNBOUNDED
    return Solution(end, verdict)


def _doubtful(verdict: Verdict) -> np.ndarray:
    return (verdict.status != Status.CONVERGED) | (verdict.curvature < verdicts.SURELY_CURVED)


def _polished(surface: Surface, device: Device, solution: Solution, *, away: bool) -> Solution:
    """Descend again with the measured Hessian, first stepping off a saddle if `away`."""
    end, verdict = solution
    used = surface.free & ~verdict.inert
    theta = end.theta
    if away:
        downhill = verdicts.weakest_direction(end.hessian, used) * used
        downhill *= np.where(np.sum(downhill * end.gradient, axis=1) > 0, -1, 1)[:, None]
        theta = theta + 0.05 * downhill * (verdict.curvature < -verdicts.SURELY_CURVED)[:, None]
    inverse = verdicts.positive_inverse(end.hessian, used, verdicts.FLAT)
    inverse += 0.01 * np.eye(used.shape[1]) * verdict.inert[:, None]
    start = Start(theta, inverse, end.mode)
    new = _descend(
        surface, device, start, _POLISH_BUDGET, _POLISH_TOLERANCE, TWO_SIDED, _doubtful(verdict)
    )
    return _judged(surface, new._replace(evaluations=new.evaluations + end.evaluations))


def _past_the_edge(end: End, start: Start) -> Start:
    """A start just past where the random effects' mode vanished, since another lies beyond."""
    uphill = end.gradient / np.maximum(np.linalg.norm(end.gradient, axis=1, keepdims=True), 1e-300)
    return Start(end.theta - _HOP * uphill, start.inverse_hessian, end.mode)


def settle(surface: Surface, device: Device, start: Start, plan: Step) -> Solution:
    """One descent, polished wherever its verdict is in doubt."""
    solution = _judged(surface, locate(surface, device, start))
    end, verdict = solution
    for _ in range(_HOPS * (Step.HOP in plan)):
        rows = np.flatnonzero((verdict.status == Status.NO_MODE) & np.isfinite(end.value))
        if not len(rows):
            break
        part = surface.rows(rows)
        new = _judged(
            part, locate(part, device, _past_the_edge(take(end, rows), take(start, rows)))
        )
        new.end.evaluations[:] += end.evaluations[rows]
        new.verdict.found_by[:] = Step.HOP
        found = np.isfinite(new.end.value)
        put(solution, rows[found], take(new, found))
    doubtful = _doubtful(verdict)
    running = surface.running_away(end) & np.isfinite(end.value)
    abandoned = doubtful & running & (Step.RUNAWAYS not in plan)
    verdict.status[abandoned] = Status.RUNAWAY
    # Near a runaway limit, one-sided differences are too coarse to measure the Hessian.
    doubtful |= running & (Step.RUNAWAYS in plan)
    wanted = (doubtful | (Step.PRECISE in plan)) & ~abandoned
    wanted &= verdict.status < Status.NO_MODE
    rows = np.flatnonzero(wanted & np.isfinite(end.value))
    for attempt in range(_POLISHES * (Step.POLISH in plan)):
        if not len(rows):
            break
        before = end.value[rows]
        new = _polished(surface.rows(rows), device, take(solution, rows), away=attempt < 2)
        no_worse = new.end.value < before + _SAME_VALUE
        mended = (new.verdict.status != verdict.status[rows]) | (
            new.end.value < before - _SAME_VALUE
        )
        new.verdict.found_by[:] = verdict.found_by[rows] | mended * Step.POLISH
        put(solution, rows[no_worse], take(new, no_worse))
        moving = ~no_worse | (new.end.value < before - 1e-7)
        rows = rows[np.isin(verdict.status[rows], _MENDABLE) & moving]
    return solution


def _rank(solution: Solution) -> np.ndarray:
    """Lower is better. An unconverged fit wins only with a truly higher likelihood.

    In that case the converged fit is only a local optimum, and to report it would mislead.
    """
    failed = solution.verdict.status != Status.CONVERGED
    penalty = _SAME_VALUE * failed + 1e9 * (solution.verdict.status >= Status.NO_MODE)
    return solution.end.value + penalty


def _best_of(solutions: Solution, tries: int) -> Solution:
    """The best of `tries` stacked solutions for each fit. Near ties go to the earliest."""
    count = len(solutions.end.value) // tries
    ranks = _rank(solutions).reshape(tries, count)
    first = np.argmax(ranks <= ranks.min(axis=0) + 0.1 * _SAME_VALUE, axis=0)
    best = take(solutions, first * count + np.arange(count))
    best.end.evaluations[:] = solutions.end.evaluations.reshape(tries, count).sum(axis=0)
    return best


def _from_starts(
    surface: Surface, device: Device, starts: Mapping[Step, Sequence[Start]], plan: Step
) -> Solution:
    steps, listed = zip(*((s, start) for s, own in starts.items() for start in own), strict=True)
    count, tries = len(surface.free), len(listed)
    if tries > 1:
        surface = surface.rows(np.tile(np.arange(count), tries))
    solutions = settle(surface, device, join(list(listed)) if tries > 1 else listed[0], plan)
    solutions.verdict.found_by[:] |= np.repeat(steps, count)
    return _best_of(solutions, tries) if tries > 1 else solutions


def may_beat(surface: Surface, device: Device, values: np.ndarray, plan: Step) -> np.ndarray:
    """Whether any of the plan's starts descends below these values. It takes no Hessians."""
    found, every = np.zeros(len(values), bool), np.arange(len(values))
    for step in Step.DATA | plan & (Step.CAPACITY | Step.NOISE):
        if len(rows := every if step is Step.DATA else every[surface.rugged(step)]):
            starts = surface.rows(rows).starts(step)
            rows = np.tile(rows, len(starts))
            end = descend(surface.rows(rows), device, join(list(starts)), _GLANCE)
            found[rows[end.value < values[rows]]] = True
    return found


def _stubborn_starts(surface: Surface, device: Device, end: End) -> list[Start]:
    from maunderderiso.optimize.lbfgs import lbfgs

    inverse = verdicts.positive_inverse(end.hessian, surface.free, verdicts.SURELY_CURVED)
    moved = lbfgs(lambda theta, mode: evaluate(surface, device, theta, mode), end, device)
    return [Start(moved.theta, inverse, moved.mode)]


def _needing(step: Step, surface: Surface, verdict: Verdict) -> np.ndarray:
    if step is Step.RESCUE:
        # An inert parameter may hide a way off the boundary, so those fits are retried too.
        hidden = (verdict.inert & ~surface.nuisance).any(axis=1)
        return ((verdict.status != Status.CONVERGED) | hidden) & (verdict.status != Status.RUNAWAY)
    return np.isin(verdict.status, _MENDABLE) if step is Step.LBFGS else surface.rugged(step)


def maximize(
    surface: Surface, device: Device, starts: Mapping[Step, Sequence[Start]], plan: Step
) -> Solution:
    """The best optimum from `starts`, and from each retry in the plan for the fits that need it."""
    solution = _from_starts(surface, device, starts, plan)
    for step in _RETRIES:
        if step in plan and len(rows := np.flatnonzero(_needing(step, surface, solution.verdict))):
            part, before = surface.rows(rows), take(solution, rows)
            if step is Step.LBFGS:
                others: Sequence[Start] = _stubborn_starts(part, device, take(solution.end, rows))
            else:
                others = part.starts(step)
            both = join([before, _from_starts(part, device, {step: others}, plan)])
            put(solution, rows, _best_of(both, 2))
    return solution
