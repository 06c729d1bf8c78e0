"""An estimated knot's profile interval, from the fits that chose it."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from covariates.shapes import STEP, YEAR, Shaped, knot_name
from maunderderiso.errors import Code, listing
from maunderderiso.lifecycle.fitting.knot_search import Tried


class KnotCaution(Code):
    CHOSEN = (
        "The data chose {names}. The effects' standard errors and all calibrated intervals allow "
        "for that. Other intervals, and projections, take the choice as known, so are too sure."
    )
    HELD = (
        "Every draw has {names} as the fit estimated, so the posterior is somewhat too narrow. "
        "To see how much that matters, sample fits with a knot fixed at each end of its interval."
    )
    OPEN = (
        "The interval of {name} reaches the end of the values that were tried, {first:g} to "
        "{last:g}, so the knot may lie beyond them."
    )
    FAILED = (
        "The fit did NOT CONVERGE at {failed} of the {tried} values tried for {name}, so its "
        "estimate and interval may be wrong."
    )


class KnotInterval(NamedTuple):
    lower: float
    upper: float
    is_open: bool
    problems: list[str]


def _critical_drop(shaped: Shaped, level: float) -> float:
    """A step's likelihood jumps, so its ratio is not χ², but has P(x) = (1 − exp(−x/2))²."""
    if shaped.shape.form == STEP:
        return -math.log(1 - math.sqrt(level))
    return 0.5 * NormalDist().inv_cdf(0.5 + level / 2) ** 2


def knot_interval(effect: str, shaped: Shaped, tried: Tried, level: float = 0.95) -> KnotInterval:
    """From the lowest knot that the likelihood ratio does not reject to the highest."""
    values, heights, converged = map(np.array, tried)
    roots = np.sqrt(np.maximum(heights[values == shaped.knot] - heights, 0.0))
    critical, name = math.sqrt(_critical_drop(shaped, level)), knot_name(effect)
    # A fit that failed rejects nothing.
    first, last = np.flatnonzero((roots <= critical) | ~converged)[[0, -1]]

    def end(inside: int, outside: int) -> float:
        if not 0 <= outside < len(values):
            return float(values[inside])
        if shaped.shape.form == STEP:
            # Every knot above the value before gives the same step, but years are whole.
            return float(values[inside if shaped.shape.source == YEAR else min(inside, outside)])
        both = [inside, outside]
        ends = [min(roots[inside], critical), roots[outside]]
        return float(np.interp(critical, ends, values[both]))

    is_open, failed = bool(first == 0 or last == len(values) - 1), int((~converged).sum())
    problems = [KnotCaution.OPEN(name=name, first=values[0], last=values[-1])] * is_open
    problems += [KnotCaution.FAILED(name=name, failed=failed, tried=len(values))] * bool(failed)
    return KnotInterval(end(first, first - 1), end(last, last + 1), is_open, [*problems])


def knot_problems(intervals: dict[str, KnotInterval]) -> list[str]:
    chosen = [KnotCaution.CHOSEN(names=listing(map(knot_name, intervals)))] * bool(intervals)
    return [*chosen, *(problem for own in intervals.values() for problem in own.problems)]
