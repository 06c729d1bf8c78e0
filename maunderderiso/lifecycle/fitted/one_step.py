"""One-step-ahead residuals of any life cycle, by a Gaussian filter.

A year's indices come in the order of their stages, and then its counts. A zero below a detection
limit and a count have randomised quantile residuals (Dunn and Smyth 1996). Several populations
take turns within each year, so that a residual is given every population's earlier years, and that
year's data of the populations before it. Each has a filter, and they pass on the common errors.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import betainc, expit, log_expit, ndtri

from maunderderiso.compute import kernels
from maunderderiso.compute.streams import generator
from maunderderiso.laplace.conditional import one_year
from maunderderiso.laplace.gaussian_filter import NODES, GaussianFilter
from maunderderiso.lifecycle.fitted.pooled_equations import PooledEquations
from maunderderiso.lifecycle.fitted.solved import Equations
from maunderderiso.lifecycle.model.cycle import Cycle
from maunderderiso.lifecycle.model.indices import Sighting
from maunderderiso.lifecycle.model.layout import Layout
from maunderderiso.lifecycle.model.year import outputs
from maunderderiso.lifecycle.study.error_forms import ERROR_FORMS, ErrorForm
from maunderderiso.lifecycle.study.pooling import POPULATION


class Residuals(NamedTuple):
    """One for each row of the study's indices, and one for each count that was free to vary."""

    indices: np.ndarray
    counts: np.ndarray


def quantile(below: float, above: float) -> float:
    """The normal quantile, from the smaller tail, which alone keeps its digits."""
    return float(ndtri(max(below, 1e-300)) if below < above else -ndtri(max(above, 1e-300)))


def _index(
    tracker: GaussianFilter,
    seen: Sighting,
    cell: tuple[int, int, int],
    form: ErrorForm,
    draw: float,
) -> float:
    logged, law = form.on_log_scale, form.distribution
    target, log_q = float(seen.target[cell]), float(seen.log_q[cell])
    power = 1.0 if seen.power is None else float(seen.power[cell])
    censored = 0.0 if seen.below is None else float(seen.below[cell])
    sd = 1 / (censored or float(seen.precision[cell]) ** 0.5)

    def z(x: np.ndarray) -> np.ndarray:
        expected = power * x + log_q
        return (target - (expected if logged else np.exp(np.minimum(expected, 100)))) / sd

    near = target + sd * NODES
    near = ((near if logged else np.log(near[near > 0])) - log_q) / power

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        return law.log_cdf(kernels, z(x)) if censored else -law.cost(kernels, z(x) ** 2)

    x, mass = tracker.observe(0, log_likelihood, near)
    below, above = (mass @ np.exp(law.log_cdf(kernels, side)) for side in (z(x), -z(x)))
    return quantile(draw * below, 1 - draw * below) if censored else quantile(below, above)


def _count(tracker: GaussianFilter, count: float, rest: float, draw: float) -> float:
    """Of one stage against those after it: a multinomial is a series of such binomials."""
    sd = np.sqrt(1 / (count + 0.5) + 1 / (rest + 0.5))
    near = np.log((count + 0.5) / (rest + 0.5)) + sd * NODES
    x, mass = tracker.observe(0, lambda x: count * log_expit(x) + rest * log_expit(-x), near)
    # The chances of a smaller and of a larger count, in a form that needs no whole numbers.
    fewer = mass @ betainc(rest + 1, count, expit(-x)) if count else 0.0
    more = mass @ betainc(count + 1, rest, expit(x)) if rest else 0.0
    same = max(1 - fewer - more, 0.0)
    return quantile(fewer + draw * same, more + (1 - draw) * same)


def _year(
    layout: Layout, now: Cycle, tracker: GaussianFilter, random: np.random.Generator
) -> Residuals:
    """With the indices' residuals by (rank, watched stage)."""
    (seen, (counted, _)), first = now.data, layout.pipeline.sent

    def rows(start: int, stop: int, arguments: np.ndarray) -> np.ndarray:
        return outputs(layout, now.year, arguments)[start:stop]

    def log_odds(start: int, stop: int, arguments: np.ndarray) -> np.ndarray:
        shares = rows(start, stop, arguments)
        return shares[:1] - np.logaddexp.reduce(shares[1:])

    present = (seen.precision + (0 if seen.below is None else seen.below))[..., 0] > 0
    of_indices, of_counts = np.zeros(present.shape), []
    for stage in np.flatnonzero(present.any(axis=0)).tolist():
        tracker.show(partial(rows, first + stage, first + stage + 1))
        for rank in np.flatnonzero(present[:, stage]).tolist():
            form, cell = ERROR_FORMS[layout.errors[rank][stage]], (rank, stage, 0)
            of_indices[rank, stage] = _index(tracker, seen, cell, form, random.random())
    start, counts, shift = 0, np.asarray(counted)[:, 0], first + len(layout.watched)
    for stages in layout.counted:
        stop = start + len(stages)
        for at in range(start, stop - 1):
            if counts[at:stop].any():
                tracker.show(partial(log_odds, shift + at, shift + stop))
                rest = counts[at + 1 : stop].sum()
                of_counts.append(_count(tracker, counts[at], rest, random.random()))
        start = stop
    tracker.advance(partial(rows, 0, first))
    return Residuals(of_indices, np.array(of_counts))


def one_step_residuals(
    model: Equations | PooledEquations, theta: np.ndarray, seed: int
) -> Residuals:
    """Raises FloatingPointError if the predictions overflow."""
    layout, random, table = model.layout, generator(seed, 3), model.study.indices
    if isinstance(model, PooledEquations):
        each, common = model.cycles(theta), len(model.synchronous) * layout.years
        rows = [(table[POPULATION] == name).to_numpy() for name in model.study.populations]
    else:
        each, common, rows = [(model.cycle(theta), None)], 0, [np.ones(len(table), bool)]
    trackers = [GaussianFilter(layout.pipeline, generator(0), loadings) for _, loadings in each]
    found: list[list[Residuals]] = [[] for _ in each]
    with np.errstate(all="ignore"):
        for year in range(layout.before + layout.years):
            for at, ((cycle, _), tracker) in enumerate(zip(each, trackers, strict=True)):
                if common:
                    tracker.learn(*trackers[at - 1].last(common))
                found[at].append(_year(layout, one_year(cycle, year), tracker, random))
    indices, members = np.zeros(len(table)), model.prepared.members or [model.prepared]
    for own, years, member in zip(rows, found, members, strict=True):
        cells = np.hstack([year.indices for year in years[layout.before :]])
        indices[own] = cells[member.places.cells]
    return Residuals(indices, np.hstack([year.counts for years in found for year in years]))
