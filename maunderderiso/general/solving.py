"""Maximising general likelihoods with the shared optimiser and verdict."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import listing
from maunderderiso.laplace.integral import DataAndPrior, Integral, Prior, SparseMode
from maunderderiso.optimize import solver, uncertainty
from maunderderiso.optimize import verdict as verdicts
from maunderderiso.optimize.descent import End, Start
from maunderderiso.optimize.plan import PRECISE, THOROUGH, Step
from maunderderiso.optimize.verdict import Status
from maunderderiso.reporting.archives import Record

_RESCUES, _SCATTER = 3, 0.3
_NUDGES_AT_ONCE = 16
_NO_MODE = "the likelihood is not finite, or the random effects have no single stable mode"


class Setup(NamedTuple):
    """One fit. A `folded` parameter is a signed σ or the like, whose boundary is at zero."""

    names: Sequence[str]
    theta: Float[np.ndarray, "parameter"]
    free: Bool[np.ndarray, "parameter"]
    folded: Bool[np.ndarray, "parameter"]
    data: Any  # each density has its own record of arrays
    prior: Prior
    random: Float[np.ndarray, "random"]


class Maximum(NamedTuple):
    """Where a fit ended. `failure` is empty if it converged, and `loglik` leaves priors out.

    `covariance` and `sensitivity`, the derivative of `random`, have a row for every parameter.
    `conditional` holds the diagonal blocks of the random effects' covariance given the parameters.
    """

    theta: Float[np.ndarray, "parameter"]
    loglik: float
    failure: str
    at_boundary: Bool[np.ndarray, "parameter"]
    covariance: Float[np.ndarray, "parameter parameter"]
    random: Float[np.ndarray, "random"]
    sensitivity: Float[np.ndarray, "parameter random"]
    conditional: Float[np.ndarray, "step chain block block"]

    @classmethod
    def from_record(cls, record: Record) -> "Maximum":
        fields: Record = {k: np.array(v) for k, v in record.items() if isinstance(v, list)}
        return cls(**record | fields)

    @property
    def linearisation(self) -> uncertainty.Linearisation:
        everything = np.arange(len(self.theta))
        return uncertainty.Linearisation(
            self.theta, self.random, everything, self.covariance, self.sensitivity
        )

    def derivatives(
        self, values: Callable[[np.ndarray, np.ndarray], np.ndarray], block: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`values` of stacked parameters and random effects, and their derivatives in each.

        A value may depend on only one block of random effects, so one nudge serves every block.
        """
        at, by_parameter = self.linearisation.jacobian(values)
        nudges = uncertainty.nudged(np.zeros(block), np.arange(block))
        random = self.random + np.tile(nudges, len(self.random) // block)
        moved = values(np.tile(self.theta, (len(nudges), 1)), random)
        return at, by_parameter, uncertainty.differenced(moved)


def device_for(name: str | None) -> Device:
    """Any JAX operation may turn up in a general density, and not all fit in a single kernel."""
    return replace(Device.choose(name, 1), single_kernel=False)


@dataclass(frozen=True)
class _Surface:
    objective: Integral
    problem: DataAndPrior
    free: np.ndarray
    folded: np.ndarray
    theta: np.ndarray
    random: np.ndarray

    @classmethod
    def of(cls, integral: Integral, tasks: Sequence[Setup]) -> "_Surface":
        parts = [
            (DataAndPrior(t.data, t.prior), t.free, t.folded, t.theta, t.random) for t in tasks
        ]
        return cls(integral, *jax.tree.map(lambda *arrays: np.stack(arrays), *parts))

    def rows(self, rows: np.ndarray) -> "_Surface":
        parts = (self.problem, self.free, self.folded, self.theta, self.random)
        return _Surface(self.objective, *take(parts, rows))

    def mode(self) -> SparseMode:
        return SparseMode.starting_at(self.objective.shape, self.random)

    def boundary_distance(self, theta: np.ndarray) -> np.ndarray:
        return np.where(self.folded, theta, np.inf)

    def inert(self, theta: np.ndarray, at_boundary: np.ndarray) -> np.ndarray:
        return np.zeros_like(at_boundary)

    @property
    def nuisance(self) -> np.ndarray:
        return np.zeros_like(self.free)

    def rugged(self, step: Step) -> np.ndarray:
        return np.zeros(len(self.free), bool)

    def unbounded(self, end: End) -> np.ndarray:
        return np.zeros(len(self.free), bool)

    running_away = unbounded

    def starts(self, step: Step) -> list[Start]:
        """The random effects are scattered too, since a symmetric start may be a saddle."""
        scatter, size = np.random.default_rng(0), self.theta.shape[1]
        inverse = np.tile(0.01 * np.eye(size), (len(self.free), 1, 1))
        return [
            Start(
                self.theta + _SCATTER * scatter.normal(size=size) * self.free,
                inverse,
                self.mode()._replace(
                    random=self.random + 0.1 * scatter.normal(size=self.random.shape[1])
                ),
            )
            for _ in range(_RESCUES)
        ]


def evaluate(integral: Integral, task: Setup, device: Device, *, hessian: bool = False) -> End:
    """The negative log-likelihood, gradient and mode at the task's start."""
    surface = _Surface.of(integral, [task])
    end = solver.evaluate(surface, device, surface.theta, surface.mode(), hessian=hessian)
    return take(end, 0)


def modes(integral: Integral, task: Setup, device: Device, theta: np.ndarray) -> np.ndarray:
    """The most probable random effects for each row of parameters."""
    same = _Surface.of(integral, [task]).rows(np.zeros(len(theta), int))
    return np.asarray(solver.evaluate(same, device, theta, same.mode()).mode.random)


def differences(
    integral: Integral, task: Setup, device: Device, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """At the task's start: the Hessian, and how the mode follows each parameter."""
    surface, size = _Surface.of(integral, [task]), len(task.theta)
    moves = step * np.eye(size)[task.free]
    points, found = task.theta + np.concatenate([moves, -moves]), []
    for first in range(0, len(points), _NUDGES_AT_ONCE):
        some = points[first : first + _NUDGES_AT_ONCE]
        same = surface.rows(np.zeros(len(some), int))
        moved = solver.evaluate(same, device, some, same.mode())
        both = np.hstack([moved.gradient, moved.mode.random])
        found.append(np.where(np.isfinite(moved.value)[:, None], both, np.nan))
    slopes = np.zeros((size, size + len(task.random)))
    if found:
        up, down = np.split(np.concatenate(found), 2)
        slopes[task.free] = (up - down) / (2 * step)
    return slopes[:, :size], slopes[:, size:]


def _failure(task: Setup, solution: solver.Solution) -> str:
    end, verdict = solution
    if verdict.status[0] == Status.CONVERGED:
        return ""
    if verdict.status[0] == Status.NO_MODE:
        return _NO_MODE
    if verdict.status[0] == Status.SLOPING:
        direction = verdicts.scaled_hessian(end.hessian, task.free[None])[1][0] * end.gradient[0]
    else:
        direction = verdicts.weakest_direction(end.hessian, task.free[None])[0]
    size = np.abs(direction) * task.free
    suspects = listing((task.names[int(i)] for i in np.flatnonzero(size >= 0.3 * size.max())), 6)
    return verdicts.explain(verdict.status[0], verdict.gain[0], suspects)


def maximum(
    integral: Integral, task: Setup, device: Device, *, whole: bool = True, scatter: bool = False
) -> Maximum:
    """Fit, with a rescue if need be.

    Unless the fit is to be `whole`, its sensitivity is left at zero. `scatter` always tries
    other starts, for likelihoods that are known to have several optima.
    """
    surface = _Surface.of(integral, [task])
    first = solver.evaluate(surface, device, surface.theta, surface.mode(), hessian=True)
    inverse = verdicts.positive_inverse(first.hessian, surface.free, 0.05)
    starts = {Step.DATA: [Start(surface.theta, inverse, first.mode)]}
    starts[Step.RESCUE] = surface.starts(Step.RESCUE) if scatter else []
    solution = solver.maximize(surface, device, starts, PRECISE if whole else THOROUGH)
    end, failure = take(solution.end, 0), _failure(task, solution)

    sensitivity = np.zeros((len(end.theta), len(task.random)))
    if whole and not failure and len(task.random):
        there = task._replace(theta=end.theta, random=end.mode.random)
        sensitivity = differences(integral, there, device, uncertainty.STEP)[1]
        failure = "" if np.isfinite(sensitivity).all() else _NO_MODE
    covariance = verdicts.positive_inverse(end.hessian[None], surface.free, verdicts.FLAT)[0]
    loglik = float(task.prior.penalty(end.theta) - end.value)
    return Maximum(
        end.theta,
        loglik if np.isfinite(loglik) else np.nan,
        failure,
        solution.verdict.at_boundary[0] & (not failure),
        np.full_like(covariance, np.nan) if failure else covariance,
        end.mode.random,
        sensitivity,
        end.mode.covariance,
    )
