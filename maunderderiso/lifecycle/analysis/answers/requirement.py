"""The constant value of a lever at which simulated futures meet a goal.

Every value is tried on the same futures. The interval is Fieller's: it holds the values at which
the outcome is within so many standard errors of the goal.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import ndtri
from scipy.stats import rankdata

from maunderderiso.compute.streams import generator
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.answers.fieller import reach
from maunderderiso.lifecycle.analysis.answers.levers import Lever, Trials, recorded, trials
from maunderderiso.lifecycle.analysis.answers.outlook import GONE, has_growth, log_growth
from maunderderiso.lifecycle.analysis.scenarios.project import Future, drawn_parameters
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.fitted.futures import Futures
from maunderderiso.lifecycle.model.year import advance, some_years
from maunderderiso.lifecycle.study.spawning import brood_stages
from maunderderiso.lifecycle.study.study import contents_of

GROWTH, ABUNDANCE, RISK = "growth", "abundance", "risk"
_STREAM, _NUDGE = 11, 1e-4
# In normal scores: how near to a quantile the futures are whose slopes stand for its own.
_NEAR = 0.5
# Of the space between two values that were tried.
_TOLERANCE = 1e-3


class Goal(NamedTuple):
    """`level` is a yearly growth or an abundance, which a share `chance` of futures may miss."""

    kind: str
    level: float
    chance: float
    stage: str
    horizon: int
    resample: tuple[int, int]


class Requirement(NamedTuple):
    """If no value just meets the goal, `value` is NaN, as are the limits if none may do so."""

    goal: Goal
    value: float
    lower: float
    upper: float
    # Whether the goal is met above the value; or if there is none, whether it is always met.
    met_above: bool
    # Other values within the data at which the goal is just met.
    others: list[float]
    seen: pd.Series
    trials: Trials
    # By value tried, the outcome on the scale of the goal's level: estimate, lower, upper.
    curve: pd.DataFrame
    notes: list[str]


class _Outcomes:
    """How far the log of the outcome is above the goal, as a function of the lever's value."""

    def __init__(self, fit: Fit, lever: Lever, goal: Goal, draws: int, seed: int) -> None:
        self.study, self.lever, self.goal = contents_of(fit.study), lever, goal
        steps, self.stage = (
            goal.horizon // self.study.graph.step,
            fit.study.stages.index(goal.stage),
        )
        self.future = Future(fit, steps, goal.resample, afresh=goal.kind == GROWTH)
        if np.isnan(goal.level):
            self.goal = goal._replace(level=self.future.lowest(goal.stage))
        self.solved, random = self.future.solved, generator(seed, _STREAM)
        # Mirrored errors and evenly drawn years leave a mean with no simulation error.
        round_of = 2 * max(len(self.future.conditions.pool), 1)
        draws = round_of * -(-draws // round_of)
        conditions = self.future.conditions
        turns = np.resize(conditions.pool.index, (len(conditions.known), draws)).T
        self.drawn = conditions.draw(random, draws, random.permuted(turns, axis=0))
        estimates = self.solved.optimum.theta
        shifts = drawn_parameters(self.solved, random, draws) - estimates
        self.shifts = shifts[:, self.solved.optimum.positions]

        def futures(scale: float) -> Futures:
            theta = estimates + scale * shifts
            return Futures(
                self.future.recent, steps, generator(seed, _STREAM, 1), theta, mirrored=True
            )

        self.fitted, self.nudged = futures(0.0), futures(_NUDGE)
        self.uncertain = futures(1.0) if goal.kind == RISK else None
        self.k = reach(fit, self.study.graph.leaving)
        self._each, self.gap_and_reach = cache(self._simulated), cache(self._gap_and_reach)
        grows = has_growth(self.study, goal.stage) or brood_stages(self.study.graph)
        if goal.kind == GROWTH and not grows:
            raise StudyError(
                f"required: there are no {goal.stage} in the study's last years to grow from. Ask "
                "for an abundance."
            )

    def paths(self, futures: Futures, value: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.future.run(futures, self.drawn, self.lever.at(value), "required")[:, 1:]

    def _simulated(self, futures: Futures, value: float) -> np.ndarray:
        paths = np.maximum(self.paths(futures, value), GONE)
        own = paths[..., self.stage]
        if self.goal.kind != GROWTH:
            own = own.min(axis=1) if self.goal.kind == RISK else own[:, -1]
        elif broods := brood_stages(self.study.graph):
            own = (paths[..., broods[1]] - paths[..., broods[0]]).mean(axis=1)
        else:
            past = np.tile(self.solved.fitted.logs[self.stage], (len(own), 1))
            past[:, -self.future.recent.length :] = futures.past.logs[:, self.stage]
            own = log_growth(self.study, past + futures.past.log_unit[self.stage], own)
        return np.asarray(own - np.log(self.goal.level))

    def _summary(self, each: np.ndarray) -> float:
        """Over many years the median growth is that of the mean logarithm."""
        return float(
            each.mean() if self.goal.kind == GROWTH else np.quantile(each, self.goal.chance)
        )

    def gap(self, value: float) -> float:
        """A risk takes in the uncertainty of the parameters, as that of a projection does."""
        return self._summary(self._each(self.uncertain or self.fitted, value))

    def _drift_variance(self, each: np.ndarray) -> float:
        """What the data leave unknown of today's productivity is no part of the luck to come."""
        if not self.solved.spec.processes.drifting:
            return 0.0
        year = some_years(self.solved.scenario_year(self.solved.optimum.theta), slice(-1, None))
        drift = advance(self.solved.layout, year, self.fitted.past.arguments[..., -1:]).drift[
            ..., 0
        ]
        drift = drift - drift.mean(axis=0)
        return float(np.var(drift @ np.linalg.lstsq(drift, each)[0]))

    def _gap_and_reach(self, value: float) -> tuple[float, float]:
        """At the estimates, with half of its 95% interval."""
        each = self._each(self.fitted, value)
        moves, weights = (self._simulated(self.nudged, value) - each) / _NUDGE, np.ones(len(each))
        variance, chance = self._drift_variance(each), self.goal.chance
        if self.goal.kind != GROWTH:
            # A quantile has an error of simulation too.
            step = np.sqrt(chance * (1 - chance) / len(each))
            variance += float(np.ptp(np.quantile(each, [chance - step, chance + step])) / 2) ** 2
            scores = ndtri((rankdata(each) - 0.5) / len(each)) - ndtri(chance)
            weights = np.exp(-0.25 * (scores / _NEAR) ** 2)
        slopes = np.linalg.lstsq(self.shifts * weights[:, None], moves * weights, 1e-9)[0]
        variance += slopes @ self.solved.optimum.covariance @ slopes
        return self._summary(each), self.k * float(np.sqrt(max(variance, 0.0)))

    def excess(self, value: float) -> float:
        """Above zero where the data rule out that the value just meets the goal."""
        gap, half = self.gap_and_reach(value)
        return abs(gap) - half


def _root(function: Callable[[float], float], one: float, other: float) -> float:
    return float(brentq(function, one, other, xtol=_TOLERANCE * abs(other - one)))


def _limit(outcomes: _Outcomes, inside: float, outward: np.ndarray, end: float) -> float:
    """From a value that is within the interval, the first that is not."""
    start = inside

    def excess(value: float) -> float:
        # The outcome of a step jumps past the goal, and is nowhere near to it.
        return min(outcomes.excess(value), -1e-12) if value == start else outcomes.excess(value)

    for value in outward.tolist():
        if excess(value) > 0:
            return _root(excess, inside, value)
        inside = value
    return end


def _crossings(
    function: Callable[[float], float], values: np.ndarray, near: float, seen: pd.Series
) -> list[float]:
    """The root that is nearest to `near`, and then any others that are within the data."""
    met = np.array([function(value) >= 0 for value in values.tolist()])
    pairs = [values[at : at + 2].tolist() for at in np.flatnonzero(np.diff(met))]
    pairs.sort(key=lambda pair: abs(np.clip(near, *pair) - near))
    within = [pair for pair in pairs[1:] if seen.min() <= pair[0] < seen.max()]
    return [_root(function, *pair) for pair in pairs[:1] + within]


def requirement(fit: Fit, lever: Lever, goal: Goal, draws: int, seed: int) -> Requirement:
    outcomes, seen = _Outcomes(fit, lever, goal, draws, seed), recorded(fit, lever)
    goal, tried = outcomes.goal, trials(fit, lever, seen.to_numpy())
    values, usual = tried.values, seen.loc[slice(*goal.resample)].mean()
    usual = seen.mean() if np.isnan(usual) else usual
    value, *others = _crossings(outcomes.gap, values, usual, seen) or [np.nan]
    # The interval is about the value at the estimates, which for a risk is not the one given.
    near = usual if np.isnan(value) else value
    centres = _crossings(lambda x: outcomes.gap_and_reach(x)[0], values, near, seen)
    centres = centres or [x for x in values.tolist() if outcomes.excess(x) <= 0]
    lower = upper = np.nan
    if centres:
        centre = min(centres, key=lambda x: abs(x - near))
        lower = _limit(outcomes, centre, values[values < centre][::-1], tried.least)
        upper = _limit(outcomes, centre, values[values > centre], tried.most)
    next_up = values[values >= value][0] if value == value else values[0]
    shown = np.union1d(values, [x for x in (value, lower, upper) if values[0] < x < values[-1]])
    gaps, halves = np.array(list(map(outcomes.gap_and_reach, shown.tolist()))).T
    logs = {
        "estimate": list(map(outcomes.gap, shown)),
        "lower": gaps - halves,
        "upper": gaps + halves,
    }
    with np.errstate(over="ignore"):
        curve = goal.level * pd.DataFrame(logs, shown).map(np.exp)
    notes = outcomes.future.conditions.notes()
    notes += outcomes.future.conditions.unusual_years(fit.parameters["estimate"], lever.name)
    if value == value:
        notes += outcomes.future.capped({"this answer": outcomes.paths(outcomes.fitted, value)})
    return Requirement(
        goal,
        value,
        float(np.fmin(lower, value)),
        float(np.fmax(upper, value)),
        outcomes.gap(float(next_up)) >= 0,
        others,
        seen,
        tried,
        curve,
        notes,
    )
