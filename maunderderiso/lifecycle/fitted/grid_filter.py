"""The exact likelihood and one-step-ahead residuals, by a grid filter along the chain."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from maunderderiso.compute import kernels
from maunderderiso.compute.arrays import take
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of
from maunderderiso.lifecycle.fitted.one_step import quantile
from maunderderiso.lifecycle.model.indices import variance_cost
from maunderderiso.lifecycle.model.transitions import design_matrices, next_state
from maunderderiso.lifecycle.study.error_forms import ERROR_FORMS, ErrorForm

# The grid spans this many standard deviations, but no more than _REACH from the mode.
_WIDTH, _REACH = 8.0, 12.0
_FEWEST_POINTS, _MOST_POINTS = 40, 1500
_RESOLUTIONS, _AGREEMENT = (1, 2, 4), 0.002
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


class Filtered(NamedTuple):
    """`residuals` has an element for each row of the study's indices."""

    loglik: float
    residuals: np.ndarray


def _spread(points: np.ndarray, mass: np.ndarray, sigma: float, grid: np.ndarray) -> np.ndarray:
    """The mass at each grid point, after adding normal noise to weighted points."""
    step = grid[1] - grid[0]
    if sigma > step:
        z = (grid[:, None] - points) / sigma
        return np.exp(-0.5 * z * z) @ mass * (step / (sigma * np.sqrt(2 * np.pi)))
    # Noise too fine for the grid: quadrature nodes, shared among their four neighbours so as to
    # keep three moments. Some shares are negative.
    at = ((points[:, None] + sigma * _NODES).ravel() - grid[0]) / step
    inside = (at >= 1) & (at < len(grid) - 2)
    mass = (mass[:, None] * _WEIGHTS / _WEIGHTS.sum()).ravel()[inside]
    left = at[inside].astype(int)
    t = at[inside] - left
    shares = (
        -t * (t - 1) * (t - 2) / 6,
        (t + 1) * (t - 1) * (t - 2) / 2,
        -(t + 1) * t * (t - 2) / 2,
        (t + 1) * t * (t - 1) / 6,
    )
    return np.sum([np.bincount(left + k - 1, mass * s, len(grid)) for k, s in enumerate(shares)], 0)


def _window(target: float, sd: float, form: ErrorForm) -> tuple[float, float]:
    """The log abundances at which an index is not wildly improbable."""
    low, high = target - form.distribution.reach * sd, target + form.distribution.reach * sd
    return (low, high) if form.on_log_scale else (np.log(low) if low > 0 else -np.inf, np.log(high))


def filter_states(fit: Fit, resolution: float = 1) -> Filtered:
    estimates, optimum = estimates_of(fit), estimates_of(fit).optimum
    layout, prepared = estimates.batch.layout, estimates.prepared
    problem, rate = estimates.problem, estimates.rates(optimum.theta)
    chain = estimates.engine.build(layout, problem, design_matrices(layout, problem.terms), rate)
    target, precision, log_q, *_ = chain.observation
    forms = [[ERROR_FORMS[name] for name in row] * layout.years for row in layout.errors]
    residuals = np.zeros(precision.shape)
    points, mass, sigma, loglik = np.array([chain.initial]), np.ones(1), layout.initial_sd[0], 0.0
    for i, mode_sd in enumerate(np.sqrt(estimates.log_variance)):
        mode, ranks = optimum.random[i], np.flatnonzero(precision[:, i])
        # The mass off each end of the grid. What left earlier grids went off the bottom.
        under, over = max(1 - mass.sum(), 0.0), 0.0
        if sigma > 0:
            low = max(points.min() - _WIDTH * sigma, mode - _REACH)
            high = min(points.max() + _WIDTH * sigma, mode + _REACH)
            for r in ranks[:1]:
                window = np.subtract(
                    _window(target[r, i], precision[r, i] ** -0.5, forms[r][i]), log_q[r, i]
                )
                low, high = max(low, window[0]), min(high, window[1])
            low, high = min(low, mode - _WIDTH * mode_sd), max(high, mode + _WIDTH * mode_sd)
            size = np.clip(2 * (high - low) / max(mode_sd, 1e-12), _FEWEST_POINTS, _MOST_POINTS)
            grid = np.linspace(low, high, int(resolution * size))
            step = grid[1] - grid[0]
            # Half a cell is in the sum on the grid, or a whole one where noise is shared out.
            under += mass @ ndtr((low + step * (-0.5 if sigma > step else 1) - points) / sigma)
            over = mass @ ndtr((points - high - step * (0.5 if sigma > step else -1)) / sigma)
            points, mass = grid, _spread(points, mass, sigma, grid)
        for r in ranks:
            seen, law = points + log_q[r, i], forms[r][i].distribution
            z = target[r, i] - (seen if forms[r][i].on_log_scale else np.exp(seen))
            z *= precision[r, i] ** 0.5
            below, above = (mass @ np.exp(law.log_cdf(kernels, side)) for side in (z, -z))
            residuals[r, i] = quantile(under + below, over + above)
            under = over = 0.0
            cost = law.cost(kernels, z * z)
            mass = mass * np.exp((least := cost.min()) - cost)
            if not mass.sum() > 0:
                return Filtered(np.nan, np.full(prepared.n, np.nan))
            loglik += np.log(mass.sum()) - least
            mass /= mass.sum()
        kept = np.abs(mass) > 1e-30
        with np.errstate(over="ignore"):
            points = np.clip(next_state(take(chain.transition, i), points[kept]), -300, 300)
        mass, sigma = mass[kept], float(np.sqrt(chain.variance[i]))
    loglik += prepared.constant - float(variance_cost(layout, problem, rate))
    return Filtered(float(loglik), residuals[prepared.places.cells])


def converged_filter(fit: Fit) -> Filtered:
    """For a `plain` layout. Refine the grid until the likelihood stops changing."""
    previous = np.nan
    for resolution in _RESOLUTIONS:
        filtered = filter_states(fit, resolution)
        if abs(filtered.loglik - previous) < _AGREEMENT:
            return filtered
        previous = filtered.loglik
    raise StudyError(
        "The grid filter cannot resolve this fit: some indices are far more precise than the "
        "states before them. Give those surveys a small extra_sd."
    )
