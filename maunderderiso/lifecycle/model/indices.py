"""How surveys see abundance: equation 9, under each error form.

These functions take JAX arrays of one fit, or NumPy arrays with any leading axes.
"""

import operator
from collections.abc import Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from maunderderiso.compute import kernels
from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.lifecycle.model.layout import (
    CATCHABILITY,
    Grid,
    Layout,
    Observations,
    Problem,
    Terms,
    by_state,
    by_year,
)
from maunderderiso.lifecycle.model.observation_set import Pass, Places, Truth
from maunderderiso.lifecycle.model.parameters import Rates, power_units
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.error_forms import ERROR_FORMS, Distribution
from maunderderiso.lifecycle.study.surveys import ESTIMATE


class Sighting(NamedTuple):
    """The indices, with the parameters of their surveys applied."""

    target: Float[Array, "rank *state"]
    precision: Float[Array, "rank *state"]
    log_q: Float[Array, "rank *state"]
    power: Float[Array, "rank *state"] | None
    # 1 / sd for an index that is known only to be below its target, and 0 for any other.
    below: Float[Array, "rank *state"] | None


def of_forms(names: np.ndarray | Sequence[str], fact: str) -> np.ndarray:
    """A field of `ErrorForm`, or of its distribution, for each of these forms' names."""
    known, where = np.unique(names, return_inverse=True)
    forms = (ERROR_FORMS[name] for name in known.tolist())
    return np.array([getattr(f if fact in f._fields else f.distribution, fact) for f in forms])[
        where
    ]


def by_cell(layout: Layout, fact: str) -> np.ndarray:
    return np.tile(of_forms(np.array(layout.errors), fact), layout.years)


def _of_surveys(layout: Layout, values: Array, parameter_of: Grid[int]) -> Array:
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
    extra = _of_surveys(layout, rate.tau, layout.tau_of) * problem.observations.tau_unit
    return problem.observations.variance + extra**2


def build_sighting(layout: Layout, problem: Problem, rate: Rates) -> Sighting:
    seen, variance = problem.observations, error_variance(layout, problem, rate)
    target = seen.value + by_cell(layout, "shift") * variance
    log_q, measured = _of_surveys(layout, rate.q, layout.q_of), seen.present
    power = below = None
    if layout.survey_of:
        change = rate.effects @ catchability_design(layout, problem.terms)
        log_q = log_q + change.reshape(*change.shape[:-1], *seen.value.shape)
    if layout.powers and problem.extras is not None:
        power = 1 + _of_surveys(layout, rate.power - 1, layout.power_of)
        # The internal q is that at the mean of the survey's first stage.
        own = problem.extras.log_unit[np.tile(layout.watched, layout.years) % layout.graph.size]
        first = _of_surveys(layout, power_units(layout, problem.extras), layout.power_of)
        log_q = log_q + (power - 1) * (own - first)
    if layout.censored and problem.extras is not None:
        measured = measured - problem.extras.censored
        below = problem.extras.censored * variance**-0.5
    return Sighting(target, measured / variance, log_q, power, below)


def log_expected(sighting: Sighting, rank: int, x: Array) -> Array:
    """log(q N^power), for the surveys of one rank."""
    return (x if sighting.power is None else sighting.power[rank] * x) + sighting.log_q[rank]


def _expected(names: np.ndarray, sighting: Sighting, rank: int, x: Array) -> tuple[Array, Any]:
    """What the surveys of one rank expect, on their own scales, and its slope in x."""
    xp, logged = namespace(x), of_forms(names, "on_log_scale")
    seen, power = (
        log_expected(sighting, rank, x),
        1.0 if sighting.power is None else sighting.power[rank],
    )
    if logged.all():
        return seen, power
    size = xp.exp(seen)
    if not logged.any():
        return size, power * size
    return xp.where(logged, seen, size), power * xp.where(logged, 1.0, size)


def _laws(names: np.ndarray) -> dict[Distribution, np.ndarray]:
    """Where each distribution applies, among the forms of these names."""
    found: dict[Distribution, list[str]] = {}
    for name in np.unique(names).tolist():
        found.setdefault(ERROR_FORMS[name].distribution, []).append(name)
    return {law: np.isin(names, own) for law, own in found.items()}


def _by_rank(sighting: Sighting) -> Sighting:
    return jax.tree.map(lambda a: np.moveaxis(a, -3, 0) if a.ndim > 3 else a, sighting)


def misfit(forms: np.ndarray, sighting: Sighting, x: Array) -> Array:
    """The part of each state's negative log-likelihood that depends on the state.

    `forms` names the error form by (rank, *state).
    """
    xp, costs = namespace(x), list[Array]()
    for rank, names in enumerate(forms):
        error, laws = sighting.target[rank] - _expected(names, sighting, rank, x)[0], _laws(names)
        for law, own in laws.items():
            cost = law.cost(kernels, sighting.precision[rank] * error**2)
            if sighting.below is not None:
                below = sighting.below[rank]
                cost = cost + xp.where(below > 0, -law.log_cdf(kernels, below * error), 0.0)
            costs.append(cost if len(laws) == 1 else xp.where(own, cost, 0.0))
    return reduce(operator.add, costs)


def variance_cost(layout: Layout, problem: Problem, rate: Rates) -> Array | float:
    """The part that depends on τ alone."""
    if not rate.tau.shape[-1]:
        return 0.0
    costs = 0.5 * kernels.log(error_variance(layout, problem, rate))
    if layout.censored and problem.extras is not None:
        costs = costs * (1 - problem.extras.censored)
    return costs.sum(axis=(-2, -1))


class Measured(NamedTuple):
    """Indices in internal units. `divisor` is the Jacobian, which on the log scale is the index."""

    value: Float[np.ndarray, "*draw row"]
    variance: Float[np.ndarray, "*draw row"]
    below: Bool[np.ndarray, "*draw row"]
    divisor: Float[np.ndarray, "*draw row"]


def _by_row(study: Contents) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each index's error form, detection limit and stated extra sd."""
    surveys = [study.surveys[name] for name in study.indices["survey"].tolist()]
    return (
        np.array([survey.error for survey in surveys]),
        np.array([survey.detection_limit or 0.0 for survey in surveys]),
        np.array([0.0 if s.extra_sd == ESTIMATE else s.extra_sd for s in surveys]),
    )


def _measured(study: Contents, places: Places, index: np.ndarray, se: np.ndarray) -> Measured:
    """For the study's own indices, or for others in their place."""
    (forms, limit, extra), unit = _by_row(study), places.unit
    logged, below = of_forms(forms, "on_log_scale"), (index == 0) & (limit > 0)
    index = np.where(below, limit, index)
    divisor = np.where(logged, index, unit)
    relative = (np.nan_to_num(se) / divisor) ** 2
    variance = np.where(logged, np.log1p(relative) + extra**2, relative + (extra / unit) ** 2)
    size = np.where(logged, 1.0, np.clip(index / unit, 1e-2, 1.0))
    value = np.where(logged, np.log(divisor / unit), index / unit)
    return Measured(value, places.floored(variance, size), below, divisor)


def index_arrays(
    study: Contents, layout: Layout, places: Places, tau_unit: dict[str, float]
) -> tuple[Observations, np.ndarray, float]:
    """With the cells that are below a detection limit, and the log-likelihood's constant."""
    names, forms, place = study.indices["survey"].tolist(), _by_row(study)[0], places.cells
    index, se = (study.indices[name].to_numpy() for name in ("index", "se"))
    values, variance, below, divisor = _measured(study, places, index, se)
    shape = (len(layout.errors), layout.years * len(layout.watched))
    value, spread, present, of_tau, censored = np.zeros((5, *shape))
    spread += 1
    value[place] = values
    spread[place], present[place], censored[place] = variance, 1.0, below
    own_unit = [tau_unit.get(name, 0.0) for name in names] / places.unit
    of_tau[place] = np.where(of_forms(forms, "on_log_scale"), 1.0, own_unit)
    constant = -np.sum((np.log(divisor) + of_forms(forms, "constant"))[~below])
    if not tau_unit:  # otherwise the variances depend on the parameters, and are summed with them
        constant -= 0.5 * np.sum(np.log(variance[~below]))
    return Observations(value, spread, present, of_tau), censored, float(constant)


class Indices:
    key = "indices"

    def rows(self, layout: Layout) -> int:
        return len(layout.watched)

    def shown(self, layout: Layout, year: Pass) -> list[Any]:
        size = layout.graph.size
        return [year.logs[k] if k < size else year.log_survival(k - size) for k in layout.watched]

    def n(self, study: Contents) -> int:
        return len(study.indices)

    def observed(self, study: Contents) -> np.ndarray:
        found, table = np.zeros((len(study.stages), len(study.years)), bool), study.abundances
        stages = [study.stages.index(stage) for stage in table["stage"]]
        found[stages, np.searchsorted(study.years, table["year"])] = True
        return found

    def inputs(self, layout: Layout, problem: Problem, rate: Rates) -> Sighting:
        sighting = build_sighting(layout, problem, rate)
        return jax.tree.map(lambda a: by_year(a, len(layout.watched), layout.before), sighting)

    def misfit(self, layout: Layout, inputs: Sighting, shown: Array) -> Array:
        return misfit(np.array(layout.errors)[..., None], _by_rank(inputs), shown)

    def information(self, layout: Layout, inputs: Sighting, shown: Array) -> Array:
        """A zero below a limit has the curvature of its own misfit in z."""
        xp, seen, parts = namespace(shown), _by_rank(inputs), []
        for rank, names in enumerate(np.array(layout.errors)[..., None]):
            expected, slope = _expected(names, seen, rank, shown)
            weight = seen.precision[rank] * of_forms(names, "information")
            for law, own in _laws(names).items() if seen.below is not None else ():
                below = seen.below[rank]  # type: ignore[index]
                z = below * (seen.target[rank] - expected)
                hazard = xp.exp(-law.cost(kernels, z * z) - law.constant - law.log_cdf(kernels, z))
                weight = weight + own * below**2 * xp.abs(hazard * (hazard + law.slope(z)))
            parts.append(weight * slope**2 + 0 * shown)
        return sum(parts[1:], parts[0])

    def draw(self, truth: Truth, randoms: Sequence[np.random.Generator]) -> list[np.ndarray]:
        """Each draw has the indices, and then their standard errors."""
        study, layout, (cells, unit, _), problem, rate, shown = truth
        sighting, watched = build_sighting(layout, problem, rate), by_state(shown, layout.before)
        expected = np.stack(
            [log_expected(sighting, r, watched) for r in range(len(layout.errors))], 1
        )
        forms, limit, _ = _by_row(study)
        logged, variance = (
            of_forms(forms, "on_log_scale"),
            error_variance(layout, problem, rate)[cells],
        )
        shift, laws = of_forms(forms, "shift") * variance, _laws(forms)
        index, se, limit = (
            np.asarray(v) / unit for v in (*study.indices[["index", "se"]].T.to_numpy(), limit)
        )
        index = np.where(index > 0, index, limit)
        # A survey keeps its coefficient of variation, since a simulated population may be far from
        # the real one. Where the index was zero there is none, and it keeps its standard error.
        cv = se / np.where(index > 0, index, np.nan)
        extra = np.maximum(variance - np.nan_to_num(se) ** 2, 0.0)
        found = []
        for logs, random in zip(expected, randoms, strict=True):
            mean = np.exp(logs[cells])
            new_se = np.where(index > 0, cv * mean, se)
            spread = np.sqrt(np.where(logged, variance, np.nan_to_num(new_se) ** 2 + extra))
            drawn, redraw = mean.copy(), np.ones(len(mean), bool)
            while redraw.any():  # an index cannot be negative
                error = spread * np.select(
                    [*laws.values()], [law.draw(random, len(mean)) for law in laws]
                )
                ratio = np.exp(logged * (error - shift))
                drawn[redraw] = np.where(logged, mean * ratio, mean + error)[redraw]
                redraw = (drawn < 0) & (limit == 0)
            new_se = np.where(logged, cv * np.maximum(drawn, limit), new_se)
            found.append(np.array([np.where(drawn < limit, 0, drawn), new_se]) * unit)
        return found

    def as_table(self, study: Contents, drawn: np.ndarray) -> pd.DataFrame:
        return study.indices.assign(index=drawn[0], se=drawn[1])

    def put(self, truth: Truth, drawn: Sequence[np.ndarray], problems: Problem) -> None:
        cells, seen = (slice(None), *truth.places.cells), problems.observations
        new = _measured(truth.study, truth.places, *np.swapaxes(drawn, 0, 1))
        seen.value[cells], seen.variance[cells] = new.value, new.variance
        if problems.extras is not None:
            problems.extras.censored[cells] = new.below

    def up_to(self, study: Contents, year: float) -> pd.DataFrame:
        return study.indices[study.indices["year"] <= year]
