"""How surveys see abundance: equation 9 and its lognormal form.

These functions take JAX or NumPy arrays of one fit, as (rank, state).
"""

from typing import Any, NamedTuple

import numpy as np

from maunderderiso.compute.arrays import namespace
from maunderderiso.compute.kernels import log
from maunderderiso.lifecycle.model.layout import Layout, Observations


class Sighting(NamedTuple):
    """The indices, with the parameters of their surveys applied."""

    target: Any
    precision: Any
    log_q: Any


def is_lognormal(layout: Layout) -> np.ndarray:
    return np.tile(layout.lognormal, layout.years)


def _by_cell(layout: Layout, values: Any, parameter_of: tuple[tuple[int, ...], ...]) -> Any:
    """Survey parameters spread over the cells, with 0 where a survey has none."""
    cells = np.tile(parameter_of, layout.years)
    if not values.shape[-1]:
        return np.zeros(cells.shape)
    spread = values @ (1.0 * (cells.ravel() == np.arange(values.shape[-1])[:, None]))
    return spread.reshape(*values.shape[:-1], *cells.shape)


def error_variance(layout: Layout, observations: Observations, tau: Any) -> Any:
    """se² + τ², or its lognormal counterpart; 1 where there is no index."""
    extra = _by_cell(layout, tau, layout.tau_of) * observations.tau_unit
    return observations.variance + extra**2


def build_sighting(layout: Layout, observations: Observations, log_q: Any, tau: Any) -> Sighting:
    variance = error_variance(layout, observations, tau)
    target = observations.value + 0.5 * is_lognormal(layout) * variance
    return Sighting(target, observations.present / variance, _by_cell(layout, log_q, layout.q_of))


def misfit(layout: Layout, sighting: Sighting, x: Any) -> Any:
    """The part of each state's negative log-likelihood that depends on the state."""
    xp, total = namespace(x), 0.0
    for rank, lognormal in enumerate(is_lognormal(layout)):
        seen = x + sighting.log_q[rank]
        if not lognormal.all():
            seen = xp.where(lognormal, seen, xp.exp(seen)) if lognormal.any() else xp.exp(seen)
        total += 0.5 * sighting.precision[rank] * (sighting.target[rank] - seen) ** 2
    return total


def variance_cost(layout: Layout, observations: Observations, tau: Any) -> Any:
    """The part that depends on τ alone."""
    if not tau.shape[-1]:
        return 0.0
    return 0.5 * log(error_variance(layout, observations, tau)).sum(axis=(-2, -1))
