"""Choosing knots: a model is fitted at each place for them, and the likeliest is kept."""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitting import quick_fits
from maunderderiso.lifecycle.fitting.failures import OF_LAPLACE, Failure
from maunderderiso.lifecycle.fitting.quick_fits import Job, Summary, too_few
from maunderderiso.lifecycle.model.knots import free_knots, held_knots, knots_in, moved
from maunderderiso.lifecycle.model.spec import estimated_names, log_prior
from selection.criteria import aicc

# Up to this many combinations of knots are all tried. That covers two knots in 55 years.
_ALL_COMBINATIONS = 1600
_AT_ONCE = 512


class Tried(NamedTuple):
    """A knot's profile: the highest log-likelihood, with any log prior, at each place for it."""

    values: Sequence[float]
    heights: Sequence[float]
    converged: Sequence[bool]


class _Rank(NamedTuple):
    """The last of equal fits is kept, as a step begins at the first value that it reads.

    A fit that Laplace's approximation lost still `competes`, since if it is the highest then the
    model needs the other approximation, and not a worse knot.
    """

    competes: bool
    rounded: float
    converged: bool
    knots: tuple[float, ...]
    height: float


class Scan:
    """One job's knots.

    Where there are too many combinations, or a search's parent shows where to begin and the
    `whole` is not asked for, the knots move one at a time until none can do better.
    """

    def __init__(self, job: Job, *, whole: bool = False) -> None:
        self.job, self.free = job, free_knots(job.prepared, job.spec)
        self.held = held_knots(job.prepared, job.spec)
        self._choices = [job.prepared.choices[name] for name in self.free]
        known = dict(job.parent.knots) if job.parent else {}
        self._start = tuple(
            known[name] if known.get(name) in own else own[len(own) // 2]
            for name, own in zip(self.free, self._choices, strict=True)
        )
        few = math.prod(map(len, self._choices)) <= _ALL_COMBINATIONS
        self._whole = not self.free or (few and (whole or not job.parent))
        self._ranks: dict[tuple[float, ...], _Rank] = {}
        self._coefficients: dict[tuple[float, ...], Sequence[float]] = {}
        self._best: tuple[_Rank, Summary] | None = None

    def wanted(self) -> list[tuple[float, ...]]:
        """The places to try next; none when it is done."""
        if self._whole:
            return [knots for knots in product(*self._choices) if knots not in self._ranks]
        at = self._best[0].knots if self._best else self._start
        for axis, choices in enumerate(self._choices):
            line = [(*at[:axis], knot, *at[axis + 1 :]) for knot in choices]
            if new := [knots for knots in line if knots not in self._ranks]:
                return new
        return []

    def _named(self, knots: tuple[float, ...]) -> dict[str, float]:
        return self.held | dict(zip(self.free, knots, strict=True))

    def job_at(self, knots: tuple[float, ...]) -> Job:
        prepared = moved(self.job.prepared, self._named(knots))
        return self.job._replace(prepared=prepared, wanted_as_kin=False, kin=None)

    def record(self, knots: tuple[float, ...], summary: Summary) -> None:
        (prepared, spec), height = self.job[:2], summary.loglik
        if spec.priors and summary.estimates:
            names = estimated_names(prepared, spec).items()
            height += log_prior(spec, {name: summary.estimates[at] for at, name in names})
        height = -math.inf if math.isnan(height) else height
        competes = summary.converged or Failure[summary.failure] in OF_LAPLACE
        rank = _Rank(competes, round(height, 5), summary.converged, knots, height)
        self._ranks[knots] = rank
        if summary.converged:
            self._coefficients[knots] = summary.estimates[len(prepared.names) :]
        if not self._best or rank > self._best[0]:
            self._best = rank, summary

    def summary(self) -> Summary:
        """Of the best fit, with its knots counted in K."""
        assert self._best is not None
        rank, best = self._best
        if best.n <= (k := best.k + len(self.free)) + 1 and not self.job.spec.is_bound:
            return too_few(k, best.n)
        knots = tuple(self._named(rank.knots).items())
        return best._replace(k=k, aicc=aicc(best.loglik, k, best.n), knots=knots)

    def covariance(self) -> np.ndarray | None:
        """What the doubt about the knots adds to the covariance of the effects' coefficients.

        It is their scatter about the best fit's, with each place weighted by its likelihood.
        """
        prepared, spec = self.job[:2]
        if not (prepared.knotted and self._best and (top := self._best[0]).converged):
            return None
        design, names = prepared.knotted.design, [prepared.effect_names[i] for i in spec.effects]
        best = design.at_knots(self._named(top.knots))
        slopes = [
            design.at_knots(self._named(knots)).rescaling(names, best) * own
            for knots, own in self._coefficients.items()
        ]
        weights = np.exp([self._ranks[knots].height - top.height for knots in self._coefficients])
        apart = np.array(slopes) - self._coefficients[top.knots]
        # A coefficient that a boundary leaves without meaning has no value to differ by.
        apart = np.where(np.isfinite(apart), apart, 0.0)
        return np.asarray(apart.T * weights @ apart / weights.sum())

    def profiles(self) -> dict[str, Tried]:
        found = {}
        for axis, name in enumerate(self.free):
            top = {rank.knots[axis]: rank for rank in sorted(self._ranks.values())}
            rows = [(knot, top[knot].height, top[knot].converged) for knot in sorted(top)]
            found[name] = Tried(*map(list, zip(*rows, strict=True)))
        return found


def run(scans: Sequence[Scan], device: Device) -> None:
    while wanted := [(scan, knots) for scan in scans for knots in scan.wanted()]:
        for first in range(0, len(wanted), _AT_ONCE):
            some = wanted[first : first + _AT_ONCE]
            summaries = quick_fits.solve([scan.job_at(knots) for scan, knots in some], device)
            for (scan, knots), summary in zip(some, summaries, strict=True):
                scan.record(knots, summary)


def solve(jobs: Sequence[Job], device: Device) -> list[Summary]:
    """A summary for each job, in order, at its best knots if it has any."""
    scans = {at: Scan(job) for at, job in enumerate(jobs) if knots_in(job.prepared, job.spec)}
    run(list(scans.values()), device)
    plain = iter(quick_fits.solve([j for at, j in enumerate(jobs) if at not in scans], device))
    return [scans[at].summary() if at in scans else next(plain) for at in range(len(jobs))]
