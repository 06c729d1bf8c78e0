"""How surveys see abundance (equation 9 and its lognormal form), and how samples see its shares.

These functions take JAX arrays of one fit, or NumPy arrays with any leading axes.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log, log_ndtr
from maunderderiso.lifecycle.model.layout import CATCHABILITY, Grid, Layout, Problem, Terms
from maunderderiso.lifecycle.model.parameters import Rates, power_units


class Sighting(NamedTuple):
    """The indices, with the parameters of their surveys applied."""

    target: Float[Array, "rank *state"]
    precision: Float[Array, "rank *state"]
    log_q: Float[Array, "rank *state"]
    power: Float[Array, "rank *state"] | None
    # 1 / sd for an index that is known only to be below its target, and 0 for any other.
    below: Float[Array, "rank *state"] | None


def is_lognormal(layout: Layout) -> Bool[np.ndarray, "rank state"]:
    return np.tile(layout.lognormal, layout.years)


def _by_cell(layout: Layout, values: Array, parameter_of: Grid[int]) -> Array:
    """Survey parameters spread over the cells, with 0 where a survey has none."""
    cells = np.tile(parameter_of, layout.years)
    if not values.shape[-1]:
        return np.zeros(cells.shape)
    spread = values @ (1.0 * (cells.ravel() == np.arange(values.shape[-1])[:, None]))
    return spread.reshape(*values.shape[:-1], *cells.shape)


def catchability_design(layout: Layout, terms: Terms) -> Float[Array, "slot rank*state"]:
    own = terms.place[:, None, None] == np.array(layout.survey_of)
    own &= (terms.timing == CATCHABILITY)[:, None, None]
    return (own[:, :, None] * terms.column[:, None, :, None]).reshape(len(own), -1)


def error_variance(layout: Layout, problem: Problem, rate: Rates) -> Float[Array, "rank state"]:
    """se² + τ², or its lognormal counterpart; 1 where there is no index."""
    extra = _by_cell(layout, rate.tau, layout.tau_of) * problem.observations.tau_unit
    return problem.observations.variance + extra**2


def build_sighting(layout: Layout, problem: Problem, rate: Rates) -> Sighting:
    seen, variance = problem.observations, error_variance(layout, problem, rate)
    target = seen.value + 0.5 * is_lognormal(layout) * variance
    log_q, measured = _by_cell(layout, rate.log_q, layout.q_of), seen.present
    power = below = None
    if layout.survey_of:
        change = rate.coefficients @ catchability_design(layout, problem.terms)
        log_q = log_q + change.reshape(*change.shape[:-1], *seen.value.shape)
    if layout.powers and problem.extras is not None:
        power = 1 + _by_cell(layout, rate.power - 1, layout.power_of)
        # The internal q is that at the mean of the survey's first stage.
        own = problem.extras.log_unit[np.tile(layout.watched, layout.years)]
        first = _by_cell(layout, power_units(layout, problem.extras), layout.power_of)
        log_q = log_q + (power - 1) * (own - first)
    if layout.censored and problem.extras is not None:
        measured = measured - problem.extras.censored
        below = problem.extras.censored * variance**-0.5
    return Sighting(target, measured / variance, log_q, power, below)


def log_expected(sighting: Sighting, rank: int, x: Array) -> Array:
    """log(q N^power), for the surveys of one rank."""
    return (x if sighting.power is None else sighting.power[rank] * x) + sighting.log_q[rank]


def misfit(lognormal: Bool[np.ndarray, "rank *state"], sighting: Sighting, x: Array) -> Array:
    """The part of each state's negative log-likelihood that depends on the state."""
    xp, costs = namespace(x), []
    for rank, logged in enumerate(lognormal):
        seen = log_expected(sighting, rank, x)
        if not logged.all():
            seen = xp.where(logged, seen, xp.exp(seen)) if logged.any() else xp.exp(seen)
        error = sighting.target[rank] - seen
        costs.append(0.5 * sighting.precision[rank] * error**2)
        if sighting.below is not None:
            below = sighting.below[rank]
            costs.append(xp.where(below > 0, -log_ndtr(below * error), 0.0))
    return sum(costs[1:], costs[0])


def count_misfit(counts: Array, sample_size: Array, log_share: Array) -> Array:
    """The multinomial's, by stage. The shares add up to 1, so the second term adds only n.

    With it each term has its own minimum, and its curvature is the Fisher information.
    """
    return sample_size * namespace(log_share).exp(log_share) - counts * log_share


def variance_cost(layout: Layout, problem: Problem, rate: Rates) -> Array | float:
    """The part that depends on τ alone."""
    if not rate.tau.shape[-1]:
        return 0.0
    costs = 0.5 * log(error_variance(layout, problem, rate))
    if layout.censored and problem.extras is not None:
        costs = costs * (1 - problem.extras.censored)
    return costs.sum(axis=(-2, -1))
