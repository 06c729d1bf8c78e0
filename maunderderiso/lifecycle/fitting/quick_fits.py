"""Fitting a chunk of models, and summarising each in a few plain numbers."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, lru_cache, partial
from itertools import groupby
from typing import NamedTuple, TypeAlias

import numpy as np

from maunderderiso.compute.arrays import put, take
from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitting import batches, failures, pairs, pooled_fits, starts
from maunderderiso.lifecycle.fitting.batches import AnyBatch, AnyShape, maximize, start_at
from maunderderiso.lifecycle.fitting.failures import Failure
from maunderderiso.lifecycle.fitting.pairs import Single
from maunderderiso.lifecycle.fitting.pooled_surface import PooledBatch
from maunderderiso.lifecycle.fitting.surface import (
    slot_names,
    units,
)
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.optimize import solver
from maunderderiso.optimize import verdict as verdicts
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.plan import THOROUGH, Step
from maunderderiso.optimize.solver import Solution
from selection.criteria import aicc

# Each effect that has a knot to choose, with the value that it has in a fit.
Knots: TypeAlias = Sequence[tuple[str, float]]


class Parent(NamedTuple):
    """A fitted model with the same density forms, and its internal parameters."""

    spec: Spec
    theta: Sequence[float]
    knots: Knots = ()


class Job(NamedTuple):
    """A model to fit by a `plan`. With no parent, it starts from the data whatever the plan.

    One that adds two effects to its parent may have as `kin` the fits that added each alone. If
    its own is `wanted_as_kin`, its summary has that as `single`. One with a log-likelihood
    `to_beat` is fitted in full only if some start does, and otherwise its summary has no estimates.
    """

    prepared: Prepared
    spec: Spec
    parent: Parent | None = None
    plan: Step = THOROUGH
    wanted_as_kin: bool = False
    to_beat: float | None = None
    kin: tuple[Single, Single] | None = None

    def key(self) -> list[object]:
        """What names it in a checkpoint. Kin follow from the parent, so need no more words."""
        parent = self.parent and [self.parent.spec.key(), list(self.parent.theta), self.parent[2]]
        how = [int(self.plan), self.wanted_as_kin, bool(self.kin), self.to_beat]
        return [self.prepared.digest.hex(), self.spec.key(), parent, *how]


class Summary(NamedTuple):
    """`estimates` are reported values and `theta` internal ones, both without empty slots.

    `failure` is the name of a `Failure`, and `cause` its sentence. Both are empty if it converged.
    """

    k: int
    n: int
    loglik: float
    aicc: float
    failure: str
    cause: str
    boundaries: str
    steepness: Sequence[float]
    estimates: Sequence[float]
    theta: Sequence[float]
    evaluations: int
    found_by: int
    single: Single | None = None
    knots: Knots = ()

    @property
    def converged(self) -> bool:
        return not self.failure

    @property
    def reason(self) -> str:
        tried = self.failure and Failure[self.failure] is not Failure.TOO_FEW
        return f"not converged: {self.cause}" if tried else self.cause


# The rest of a summary that has no fit.
_NOTHING = ("", "", "", (), (), (), 0, 0)


def too_few(k: int, n: int) -> Summary:
    why = failures.too_few_observations(k, n)
    return Summary(k, n, math.nan, math.nan, why.code.name, why, "", (), (), (), 0, 0)


class _Located(NamedTuple):
    """Parents' optima, with how far each parameter is from a boundary, and their slots."""

    start: Start
    distance: np.ndarray
    slots: tuple[np.ndarray, np.ndarray]
    found: np.ndarray


def _locate(
    shape: AnyShape, parents: Sequence[tuple[Prepared, Parent]], device: Device
) -> _Located:
    """Parents come as parameters alone, so their modes and Hessians are found again here."""
    batch = batches.encode(shape, [(study, parent.spec) for study, parent in parents])
    end = solver.locate(batch, batch.suited(device), start_at(batch, [p.theta for _, p in parents]))
    inverse = verdicts.positive_inverse(end.hessian, batch.free, starts.INHERITED_CURVATURE)
    distance, found = batch.boundary_distance(end.theta), np.isfinite(end.value)
    return _Located(Start(end.theta, inverse, end.mode), distance, batch.slots[2:], found)


@dataclass(frozen=True)
class _Shared:
    """One parent, which several chunks of a step start from."""

    key: tuple[AnyShape, bytes, str, str]
    locate: Callable[[], _Located] = field(compare=False)


@lru_cache(maxsize=4)
def _remembered(parent: _Shared) -> _Located:
    return parent.locate()


def _from_parents(
    batch: AnyBatch, jobs: Sequence[Job], device: Device, beside: bool = False
) -> Start:
    keys, shape = [(id(job.prepared), id(job.parent)) for job in jobs], _shape(jobs[0])
    distinct = {key: (j.prepared, j.parent) for key, j in zip(keys, jobs, strict=True) if j.parent}
    locate = partial(_locate, shape, [*distinct.values()], device)
    (prepared, parent), *others = distinct.values()
    if others or prepared.knotted:
        parents = locate()
    else:
        key = shape, prepared.digest, repr((parent.spec, list(parent.theta))), device.platform
        parents = _remembered(_Shared(key, locate))
    position = {key: row for row, key in enumerate(distinct)}
    own = take(parents, np.array([position[key] for key in keys]))
    slots, fresh = batch.slots, batch.start()
    start = starts.inherited(
        slots.first, batch.clearance, *own[:3], slots[2:], fresh, beside=beside
    )
    start = start._replace(theta=np.where(batch.free, start.theta, fresh.theta))
    put(start, ~own.found, take(fresh, ~own.found))
    return start


def _shape(job: Job) -> AnyShape:
    return batches.shape_for(job.prepared, job.spec, *job.parent[:1] if job.parent else ())


def _kind_of(job: Job) -> tuple[object, ...]:
    return id(job.parent), job.wanted_as_kin, not job.kin


def _runs(jobs: Sequence[Job]) -> Iterator[tuple[slice, Job]]:
    """Consecutive jobs of one kind that have one parent, and the first of them."""
    first = 0
    for _, run in groupby(jobs, key=_kind_of):
        yield (rows := slice(first, first + len(list(run)))), jobs[first]
        first = rows.stop


def solve(jobs: Sequence[Job], device: Device) -> list[Summary]:
    """A summary for each job, in order. No result depends on which jobs share its chunk."""
    found: list[Summary | None] = []
    for rows, first in _runs(jobs):
        found += _from_kin(jobs[rows], device) if first.kin else [None] * len(jobs[rows])
    rest = iter(_in_full([j for j, done in zip(jobs, found, strict=True) if not done], device))
    return [summary or next(rest) for summary in found]


def _from_kin(jobs: Sequence[Job], device: Device) -> list[Summary | None]:
    """For pairs that are added to one parent. None stands for one that must be fitted in full."""
    prepared, _, parent, *_ = first = jobs[0]
    batch = batches.encode(_shape(first), [job[:2] for job in jobs])
    kin = [job.kin for job in jobs if job.kin]
    if not parent or prepared.n <= batch.free[0].sum() + 1:
        return [None] * len(jobs)
    solution, trusted = pairs.follow_singles(prepared, batch, *parent[:2], kin, device)
    solution.verdict.status[:] = verdicts.Status.CONVERGED
    summaries = _summarise(batch, jobs, solution)
    return [summary if good else None for summary, good in zip(summaries, trusted, strict=True)]


@cache
def _without_parent(plan: Step) -> Step:
    return plan & ~(Step.KNOWN | Step.BESIDE) | Step.DATA


def _pooled_summary(job: Job, batch: PooledBatch, solution: Solution) -> Summary:
    """Its `estimates` have a value for each effect where one population's do, and then them all."""
    (prepared, spec), (end, verdict), k = job[:2], take(solution, 0), int(batch.free.sum())
    reporter = pooled_fits.Reporter(prepared, spec, batch)
    loglik = float(prepared.constant - end.value + batch.prior_cost(solution.end.theta)[0])
    why = pooled_fits.failure(prepared, spec, batch, solution, 0) if verdict.status else None
    estimates = reporter.estimates(end.theta, verdict.at_boundary)
    described = {entry.parameter.name: entry.parameter for entry in reporter.entries}
    # A search has no use for these words.
    reached = () if job.parent else reporter.boundaries(end.theta, verdict.at_boundary).items()
    return Summary(
        k,
        prepared.n,
        loglik,
        aicc(loglik, k, prepared.n),
        why.code.name if why else "",
        str(why or ""),
        "; ".join(failures.boundary_label(described, *pair) for pair in reached),
        batch.steepness(solution.end.theta, solution.end.mode)[0].tolist(),
        reporter.for_search(prepared, spec, estimates) + estimates[batch.free[0]].tolist(),
        end.theta[: len(reporter.entries)].tolist(),
        int(end.evaluations),
        int(verdict.found_by),
    )


def _hopeless(batch: AnyBatch, jobs: Sequence[Job], device: Device, plan: Step) -> np.ndarray:
    """The jobs that have a log-likelihood to beat, and do not."""
    found = np.array([job.to_beat is not None for job in jobs])
    if len(rows := np.flatnonzero(found)):
        values = np.array(
            [job.prepared.constant - job.to_beat for job in jobs if job.to_beat is not None]
        )
        found[rows] = ~solver.may_beat(batch.rows(rows), batch.suited(device), values, plan)
    return found


def _in_full(jobs: Sequence[Job], device: Device) -> list[Summary]:
    groups: dict[tuple[AnyShape, Step], list[int]] = {}
    for number, job in enumerate(jobs):
        plan = job.plan if job.parent else _without_parent(job.plan)
        groups.setdefault((_shape(job), plan), []).append(number)
    results: dict[int, Summary] = {}
    for (shape, plan), numbers in groups.items():
        batch = batches.encode(shape, [jobs[number][:2] for number in numbers])
        sizes, fitted = batch.free.sum(axis=1).tolist(), []
        hopeless = _hopeless(batch, [jobs[number] for number in numbers], device, plan)
        for row, (number, k) in enumerate(zip(numbers, sizes, strict=True)):
            prepared, spec = jobs[number][:2]
            if hopeless[row]:
                results[number] = Summary(k, prepared.n, -math.inf, math.inf, *_NOTHING)
            elif prepared.n > k + 1 or spec.is_bound:
                fitted.append(row)
            else:
                results[number] = too_few(k, prepared.n)
        if not fitted:
            continue
        batch, numbers = batch.rows(np.array(fitted)), [numbers[row] for row in fitted]
        group = [jobs[number] for number in numbers]
        first: dict[Step, list[Start]] = {}
        if Step.KNOWN in plan:
            first[Step.KNOWN] = [_from_parents(batch, group, device)]
        if Step.DATA in plan:
            first[Step.DATA] = batch.starts(Step.DATA)
        if Step.BESIDE in plan:
            first[Step.BESIDE] = [_from_parents(batch, group, device, beside=True)]
        summaries = _summarise(batch, group, solution := maximize(batch, device, first, plan))
        for rows, job in _runs(group):
            if job.wanted_as_kin and job.parent:
                own = batch.rows(np.r_[rows]), take(solution, rows), job.parent.spec.effects
                made = zip(summaries[rows], pairs.singles(*own, plan), strict=True)
                summaries[rows] = [summary._replace(single=single) for summary, single in made]
        results.update(zip(numbers, summaries, strict=True))
    return [results[number] for number in range(len(jobs))]


def _summarise(batch: AnyBatch, jobs: Sequence[Job], solution: Solution) -> list[Summary]:
    if isinstance(batch, PooledBatch):
        each = zip(jobs, np.c_[: len(jobs)], strict=True)
        return [_pooled_summary(job, batch.rows(row), take(solution, row)) for job, row in each]
    (end, verdict), layout = solution, batch.layout
    misfit = (end.value - batch.prior_cost(end.theta)).tolist()
    steepness = batch.steepness(end.theta, end.mode).tolist()
    estimates = failures.internal_estimates(batch, end.theta, verdict.at_boundary)
    limits = failures.boundary_values(batch, end.theta, verdict.at_boundary)
    sizes, status = batch.free.sum(axis=1).tolist(), verdict.status.tolist()
    bounded = np.count_nonzero(verdict.at_boundary, axis=1).tolist()
    first, thetas, evaluations = 0, end.theta.tolist(), end.evaluations.tolist()
    for _, run in groupby(jobs, key=lambda job: id(job.prepared)):
        rows = slice(first, first + len(list(run)))
        offset, scale = units(jobs[first].prepared, batch.models.effects[rows])
        estimates[rows], first = offset + scale * estimates[rows], rows.stop
    summaries, reported, found_by = [], estimates.tolist(), verdict.found_by.tolist()
    for row, job in enumerate(jobs):
        prepared, spec, parent = job[:3]
        loglik, k, boundaries = prepared.constant - misfit[row], sizes[row], ""
        failure = cause = ""
        if status[row]:
            away = status[row] == verdicts.Status.RUNAWAY
            collinear = None if away else failures.collinear_effects(prepared, batch, row)
            # A bound needs only the height of the maximum, which collinear effects do not blur.
            if not (spec.is_bound and collinear and status[row] == verdicts.Status.FLAT):
                why = collinear or failures.failure(prepared, batch, solution, row)
                failure, cause = why.code.name, str(why)
        if bounded[row] and not parent:  # a search has no use for these words
            names = slot_names(prepared, layout, spec.effects)
            named = zip(names, limits[row].tolist(), strict=True)
            boundaries = "; ".join(
                failures.boundary_label(prepared.parameters, n, v) for n, v in named if v == v
            )
        used = len(prepared.names) + len(spec.effects)
        verdict_of = (aicc(loglik, k, prepared.n), failure, cause, boundaries)
        found = (steepness[row], reported[row][:used], thetas[row][:used], evaluations[row])
        summaries.append(Summary(k, prepared.n, loglik, *verdict_of, *found, found_by[row]))
    return summaries
