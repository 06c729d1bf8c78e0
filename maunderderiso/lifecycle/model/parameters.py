"""From the optimiser's parameters to the model's rates, and to the values that are reported.

The optimiser sees parameters that are near 1, nearly uncorrelated and unbounded. Each boundary
is a fold: σ enters as its square, and w as sin². These functions take JAX arrays, or NumPy
arrays with any leading axes, and work in internal units (prepared.py).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.lifecycle.model.curves import Curve, Loss
from maunderderiso.lifecycle.model.kinds import BLOCKS, TINY, floored_log
from maunderderiso.lifecycle.model.layout import (
    AFTER,
    BEFORE,
    CAPACITY,
    CATCHABILITY,
    MEAN_FITTED,
    Blocks,
    Extras,
    Layout,
    Problem,
)

_SCARCE = 0.05
_STEEPNESS_PENALTY = 500.0
_LARGEST_EXPONENT = 200.0


class Rates(Blocks[Array]):
    """Each block as its fold gives it to the equations. a, b and γ are in the three below."""

    # log f − log N − σ²/2 at mean abundance and mean covariates.
    level: Float[Array, "*fit transition"]
    curve: Curve
    # A logistic stage's, at mean covariates; 0 for others.
    survival: Float[Array, "*fit transition"]

    @property
    def variance(self) -> Float[Array, "*fit transition"]:
        return self.sigma**2


class _Centring(NamedTuple):
    """What centring the effects' columns moved into a and b."""

    before: Float[Array, "*fit transition"]
    after: Float[Array, "*fit transition"]
    capacity: Float[Array, "*fit transition"]


def _exp(x: Array) -> Array:
    xp = namespace(x)
    return xp.exp(xp.clip(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def _centring(layout: Layout, problem: Problem, coefficients: Array) -> _Centring:
    terms, moved = problem.terms, coefficients * problem.terms.centre
    by_timing = moved[..., None, :] * (
        terms.timing[..., None, :] == np.c_[[BEFORE, AFTER, CAPACITY]]
    )
    at_stage = 1.0 * (terms.place[..., None] == np.arange(layout.transitions))
    sums = by_timing @ at_stage
    return _Centring(sums[..., 0, :], sums[..., 1, :], sums[..., 2, :])


def _cell_of(grid: tuple[tuple[int, ...], ...], parameter: int) -> tuple[int, int]:
    rank, column = np.argwhere(np.array(grid) == parameter)[0].tolist()
    return rank, column


def power_units(layout: Layout, extras: Extras) -> Float[Array, "*fit power"]:
    """For each survey with a power, the log unit of the first stage that it sees."""
    cells = (_cell_of(layout.power_of, k) for k in range(1 + max(map(max, layout.power_of))))
    return extras.log_unit[..., np.array([layout.watched[column] for _, column in cells])]


def _q_centring(
    layout: Layout, problem: Problem, coefficients: Array, power: Array
) -> Array | float:
    """The internal log q less the reported one: it is that at mean covariates and abundance."""
    q, terms = np.arange(1 + max(map(max, layout.q_of))), problem.terms
    moved: Array | float = 0.0
    if layout.survey_of:
        own = (terms.place[..., None] == q) & (terms.timing[..., None] == CATCHABILITY)
        moved = ((coefficients * terms.centre)[..., None] * own).sum(axis=-2)
    if layout.powers and problem.extras is not None:
        cells = (_cell_of(layout.power_of, k) for k in range(power.shape[-1]))
        own_q = np.array([layout.q_of[rank][column] == q for rank, column in cells], float)
        moved = moved + ((power - 1) * power_units(layout, problem.extras)) @ own_q
    return moved


def _gain_before(layout: Layout, centring: _Centring, survival: Array) -> Array:
    """log(g / N) at mean covariates."""
    if not any(layout.logistic):
        return centring.before
    logistic = floored_log(survival + (1 - survival) * _exp(centring.before))
    return namespace(survival).where(np.array(layout.logistic), logistic, centring.before)


def _crowding_gain(layout: Layout, centring: _Centring, gain: Array) -> Array:
    """What the effects add at mean covariates to the log of what b multiplies."""
    return gain * np.array(layout.graph.self_crowded) + centring.capacity


def _loss_at_mean(curve: Curve) -> Array:
    """The log survival lost to density at mean abundance."""
    xp = namespace(curve.w)
    return -Loss.of(curve._replace(rest=xp.maximum(curve.rest, TINY))).at(0.0)


def _curve(strength: Array, shape: Array, minus_gamma: Array) -> Curve:
    xp = namespace(strength)
    held = minus_gamma > 0
    gamma = xp.where(held, minus_gamma, 1.0)
    angle = xp.where(held, strength * xp.sqrt(gamma), xp.where(minus_gamma < 0, shape, 0.0))
    w = xp.sin(angle) ** 2
    return Curve(xp.where(held, w / gamma, strength**2), w, xp.cos(angle) ** 2)


def _curve_with_b(b: Array, curve: Curve, minus_gamma: Array) -> Curve:
    xp = namespace(b)
    rest = xp.where(minus_gamma < 0, curve.rest, 1 / (1 + b * xp.abs(minus_gamma)))
    return Curve(b * rest, xp.where(minus_gamma < 0, curve.w, b * minus_gamma * rest), rest)


def rates(layout: Layout, problem: Problem, theta: Array) -> Rates:
    xp, parts, bound = namespace(theta), layout.split(theta), problem.terms.bound
    logistic = np.array(layout.logistic)
    coefficients = xp.where(bound == 0, parts.effects, bound * parts.effects**2)
    variance = parts.sigma**2
    curve = _curve(parts.b, parts.gamma, problem.minus_gamma)
    # A logistic stage's parameter is the root of its mortality rate, so survival 1 is a fold.
    level, log_survival, log_q = parts.a, -(parts.a**2), parts.q
    if problem.constraints is not None or logistic.any():
        centring = _centring(layout, problem, coefficients)
    if problem.constraints is not None:
        held, value = (
            layout.split(problem.constraints.held),
            layout.split(problem.constraints.centre),
        )
        log_survival = xp.where(held.a, -xp.log1p(_exp(-value.a - centring.before)), log_survival)
        gain = _gain_before(layout, centring, xp.exp(log_survival))
        given = _curve_with_b(
            _exp(value.b + _crowding_gain(layout, centring, gain)), curve, problem.minus_gamma
        )
        curve = Curve(*(xp.where(held.b, *pair) for pair in zip(given, curve, strict=True)))
        from_a = value.a + gain + centring.after - _loss_at_mean(curve) - 0.5 * variance
        level = xp.where(held.a, from_a, level)
        if layout.powers or layout.survey_of:
            from_q = value.q + _q_centring(layout, problem, coefficients, parts.power)
            log_q = xp.where(held.q, from_q, log_q)
    if logistic.any():
        from_survival = log_survival + problem.log_unit_ratio + centring.after - 0.5 * variance
        level = xp.where(logistic, from_survival - _loss_at_mean(curve), level)
    survival = xp.where(logistic, xp.exp(log_survival), 0.0)
    rate = Rates(**{block: kind.fold.rate(parts[block]) for block, kind in BLOCKS.items()})
    vars(rate).update(level=level, curve=curve, survival=survival, q=log_q, effects=coefficients)
    return rate


def logit_a(layout: Layout, problem: Problem, rate: Rates) -> Array:
    """Of a logistic stage, with its covariates at zero."""
    before = _centring(layout, problem, rate.effects).before
    return floored_log(rate.survival) - floored_log(1 - rate.survival) - before


def reported(layout: Layout, problem: Problem, rate: Rates) -> Array:
    """The parameters on the scales that their names state, in the order of `Blocks`."""
    xp, curve = namespace(rate.level), rate.curve
    centring = _centring(layout, problem, rate.effects)
    gain = _gain_before(layout, centring, rate.survival)
    log_a = rate.level + 0.5 * rate.variance + _loss_at_mean(curve) - gain - centring.after
    parts = {block: kind.fold.reported(rate[block]) for block, kind in BLOCKS.items()} | {
        "a": xp.where(np.array(layout.logistic), logit_a(layout, problem, rate), log_a),
        "b": floored_log(curve.kappa)
        - floored_log(curve.rest)
        - _crowding_gain(layout, centring, gain),
        "gamma": floored_log(curve.w) - floored_log(curve.kappa),
        "q": rate.q - _q_centring(layout, problem, rate.effects, rate.power),
    }
    return xp.concatenate([*parts.values(), rate.effects], axis=-1)


def prior_cost(layout: Layout, problem: Problem, rate: Rates) -> Array | float:
    """The priors' negative log density, without its constant."""
    if problem.constraints is None:
        return 0.0
    _, centre, precision, _ = problem.constraints
    return 0.5 * (precision * (reported(layout, problem, rate) - centre) ** 2).sum(axis=-1)


def steepness(
    layout: Layout,
    problem: Problem,
    rate: Rates,
    logs: Float[Array, "*fit transition year"] | None = None,
) -> Array:
    """h = f(0.05 N̄) / f(N̄) with effects at zero, by transition (the manuscript's appendix).

    `logs` are the fitted log abundances that crowd, for where the layout takes N̄ from them.
    """
    centring = _centring(layout, problem, rate.effects)
    mean = _exp(-_crowding_gain(layout, centring, _gain_before(layout, centring, rate.survival)))
    if logs is not None:
        fitted = np.array(layout.unit_q) == MEAN_FITTED
        mean = mean * np.where(fitted, _exp(logs).mean(axis=-1), 1.0)
    if max(layout.unit_q) >= 0:
        mean = mean * _exp(-rate.q @ (1.0 * (np.c_[: rate.q.shape[-1]] == layout.unit_q)))
    loss = Loss.of(rate.curve)
    # Past this, h is at its limit, and the series for small w would overflow.
    mean = namespace(mean).minimum(mean, 1e30)
    return _SCARCE * _exp(loss.at(mean) - loss.at(_SCARCE * mean))


def steepness_cost(layout: Layout, problem: Problem, rate: Rates) -> Array | float:
    """Zero for every admissible model, so a likelihood less this still bounds theirs."""
    if problem.constraints is None:
        return 0.0
    xp, limit = namespace(rate.level), problem.constraints.max_steepness[..., None]
    excess = xp.maximum(xp.log(steepness(layout, problem, rate)) - xp.log(limit), 0.0)
    # Where N̄ depends on the states it is not known here, and the bound does without the rule.
    return _STEEPNESS_PENALTY * (excess**2 * (np.array(layout.unit_q) != MEAN_FITTED)).sum(axis=-1)
