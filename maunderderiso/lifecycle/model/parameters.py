"""From the optimiser's parameters to the model's rates, and to the values that are reported.

The optimiser sees parameters that are near 1, nearly uncorrelated and unbounded. Each boundary
is a fold: σ enters as its square, and w as sin². These functions take JAX arrays, or NumPy
arrays with any leading axes, and work in internal units (lifecycle/prepared.py).
"""

from typing import Any, NamedTuple

import numpy as np

from maunderderiso.compute.arrays import namespace
from maunderderiso.lifecycle.model.layout import AFTER, BEFORE, CAPACITY, Layout, Problem
from maunderderiso.lifecycle.model.transitions import Curve, Loss

_TINY = 1e-100
_STEEPNESS_PENALTY = 500.0
_LARGEST_EXPONENT = 200.0


class Rates(NamedTuple):
    initial: Any
    level: Any
    curve: Curve
    variance: Any
    survival: Any
    coefficients: Any
    log_q: Any
    tau: Any


class _Centring(NamedTuple):
    """What centring the effects' columns moved into a and b, by stage."""

    before: Any
    after: Any
    capacity: Any


def _exp(x: Any) -> Any:
    xp = namespace(x)
    return xp.exp(xp.clip(x, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))


def _log(x: Any) -> Any:
    xp = namespace(x)
    return xp.log(xp.maximum(x, _TINY))


def _centring(layout: Layout, problem: Problem, coefficients: Any) -> _Centring:
    terms, moved = problem.terms, coefficients * problem.terms.centre
    by_timing = moved[..., None, :] * (
        terms.timing[..., None, :] == np.c_[[BEFORE, AFTER, CAPACITY]]
    )
    at_stage = 1.0 * (terms.stage[..., None] == np.arange(layout.stages))
    if namespace(moved) is np:
        sums = by_timing @ at_stage
    else:  # XLA's one-kernel programs have no matrix-matrix product
        sums = (by_timing[..., None] * at_stage).sum(axis=-2)
    return _Centring(sums[..., 0, :], sums[..., 1, :], sums[..., 2, :])


def _gain_before(layout: Layout, centring: _Centring, survival: Any) -> Any:
    """log(g / N) at mean covariates."""
    if not any(layout.logistic):
        return centring.before
    logistic = _log(survival + (1 - survival) * _exp(centring.before))
    return namespace(survival).where(np.array(layout.logistic), logistic, centring.before)


def _loss_at_mean(curve: Curve) -> Any:
    """The log survival lost to density at mean abundance."""
    xp = namespace(curve.w)
    return -Loss.of(curve._replace(rest=xp.maximum(curve.rest, _TINY))).at(0.0)


def _curve(strength: Any, shape: Any, minus_gamma: Any) -> Curve:
    xp = namespace(strength)
    held = minus_gamma > 0
    gamma = xp.where(held, minus_gamma, 1.0)
    angle = xp.where(held, strength * xp.sqrt(gamma), xp.where(minus_gamma < 0, shape, 0.0))
    w = xp.sin(angle) ** 2
    return Curve(xp.where(held, w / gamma, strength**2), w, xp.cos(angle) ** 2)


def _curve_with_b(b: Any, curve: Curve, minus_gamma: Any) -> Curve:
    xp = namespace(b)
    rest = xp.where(minus_gamma < 0, curve.rest, 1 / (1 + b * xp.abs(minus_gamma)))
    return Curve(b * rest, xp.where(minus_gamma < 0, curve.w, b * minus_gamma * rest), rest)


def rates(layout: Layout, problem: Problem, theta: Any) -> Rates:
    xp, parts, bound = namespace(theta), layout.split(theta), problem.terms.bound
    logistic = np.array(layout.logistic)
    coefficients = xp.where(bound == 0, parts.effects, bound * parts.effects**2)
    variance = parts.sigma**2
    curve = _curve(parts.b, parts.gamma, problem.minus_gamma)
    # A logistic stage's parameter is the root of its mortality rate, so survival 1 is a fold.
    level, log_survival = parts.a, -(parts.a**2)
    if problem.constraints is not None or logistic.any():
        centring = _centring(layout, problem, coefficients)
    if problem.constraints is not None:
        held, value = (
            layout.split(problem.constraints.held),
            layout.split(problem.constraints.centre),
        )
        log_survival = xp.where(held.a, -xp.log1p(_exp(-value.a - centring.before)), log_survival)
        gain = _gain_before(layout, centring, xp.exp(log_survival))
        given = _curve_with_b(_exp(value.b + gain + centring.capacity), curve, problem.minus_gamma)
        curve = Curve(*(xp.where(held.b, *pair) for pair in zip(given, curve, strict=True)))
        from_a = value.a + gain + centring.after - _loss_at_mean(curve) - 0.5 * variance
        level = xp.where(held.a, from_a, level)
    if logistic.any():
        from_survival = log_survival + problem.log_unit_ratio + centring.after - 0.5 * variance
        level = xp.where(logistic, from_survival - _loss_at_mean(curve), level)
    survival = xp.where(logistic, xp.exp(log_survival), 0.0)
    return Rates(
        parts.initial[..., 0], level, curve, variance, survival, coefficients, parts.q, parts.tau
    )


def reported(layout: Layout, problem: Problem, rate: Rates) -> Any:
    """log initial, log or logit a, log b, log −γ, log σ, log q, log τ and the coefficients."""
    xp, curve = namespace(rate.level), rate.curve
    centring = _centring(layout, problem, rate.coefficients)
    gain = _gain_before(layout, centring, rate.survival)
    log_a = rate.level + 0.5 * rate.variance + _loss_at_mean(curve) - gain - centring.after
    logit_a = _log(rate.survival) - _log(1 - rate.survival) - centring.before
    return xp.concatenate(
        [
            rate.initial[..., None],
            xp.where(np.array(layout.logistic), logit_a, log_a),
            _log(curve.kappa) - _log(curve.rest) - gain - centring.capacity,
            _log(curve.w) - _log(curve.kappa),
            0.5 * _log(rate.variance),
            rate.log_q,
            0.5 * _log(rate.tau**2),
            rate.coefficients,
        ],
        axis=-1,
    )


def prior_cost(layout: Layout, problem: Problem, rate: Rates) -> Any:
    """The priors' negative log density, without its constant."""
    if problem.constraints is None:
        return 0.0
    _, centre, precision, _ = problem.constraints
    return 0.5 * (precision * (reported(layout, problem, rate) - centre) ** 2).sum(axis=-1)


def steepness(layout: Layout, problem: Problem, rate: Rates, share: float = 0.05) -> Any:
    """h = f(share · N̄) / f(N̄) with effects at zero, by stage (the manuscript's appendix)."""
    centring = _centring(layout, problem, rate.coefficients)
    mean = _exp(-_gain_before(layout, centring, rate.survival) - centring.capacity)
    if max(layout.unit_q) >= 0:
        mean = mean * _exp(-rate.log_q @ (1.0 * (np.c_[: rate.log_q.shape[-1]] == layout.unit_q)))
    loss = Loss.of(rate.curve)
    # Past this, h is at its limit, and the series for small w would overflow.
    mean = namespace(mean).minimum(mean, 1e30)
    return share * _exp(loss.at(mean) - loss.at(share * mean))


def steepness_cost(layout: Layout, problem: Problem, rate: Rates) -> Any:
    """Zero for every admissible model, so a likelihood less this still bounds theirs."""
    if problem.constraints is None:
        return 0.0
    xp, limit = namespace(rate.level), problem.constraints.max_steepness[..., None]
    excess = xp.maximum(xp.log(steepness(layout, problem, rate)) - xp.log(limit), 0.0)
    return _STEEPNESS_PENALTY * (excess**2).sum(axis=-1)
