"""Draws of the number entrained in each month, given the counts.

Its distribution is far from normal, above all where no fish were counted. So for each draw of the
parameters, the month's errors are drawn by importance resampling, and δ then exactly.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy import special

from maunderderiso.compute.kernels import log_expit
from maunderderiso.entrainment.facilities import equations
from maunderderiso.entrainment.facilities.equations import UNSAMPLED, Data

# For each draw of the parameters: the numbers that are drawn, and each proposal's candidates.
_PER_DRAW, _CANDIDATES = 8, 32
_LOG_X = np.linspace(-60, 3.5, 4000)


def _candidates(
    theta: np.ndarray, data: Data, month: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(draw, candidate) log chances of being counted at each facility, and their log weights.

    Large counts pin the ratio of the two facilities' chances, which the prior would seldom hit.
    So a third of the candidates are from the prior, and a third for each facility take that
    ratio from the counts and solve for its efficiency. Weights are for the whole mixture.
    """
    count, log_rate, velocity, ratio = (array[month] for array in data.months)
    size, sigma = (theta.shape[1], 3, _CANDIDATES), np.maximum(np.abs(theta[6]), 1e-9)[..., None]
    errors = random.normal(size=(*size, 3))
    arriving = equations.log_arriving(theta, ratio, errors[..., 2]) + log_rate
    mean = equations.efficiency(theta[..., None], velocity)
    logit, possible = mean + sigma * errors[..., :2], np.ones(size, bool)
    shape, both = count + 0.5, (log_rate > UNSAMPLED).all()
    for own in (0, 1) if both else ():
        at, other = (slice(None), own + 1, slice(None)), 1 - own
        odds = np.log(random.gamma(shape, size=(size[0], _CANDIDATES, 2))) @ [1, -1] * (1 - 2 * own)
        needed = arriving[*at, other] + log_expit(logit[*at, other]) + odds - arriving[*at, own]
        possible[at] = needed < 0
        needed = np.where(possible[at], needed, -1.0)
        logit[*at, own] = needed - np.log(-np.expm1(needed))
    chances = arriving + log_expit(logit)
    weights = equations.log_counts(chances, count, data.series[month])
    total = np.logaddexp(chances[..., 0], chances[..., 1])
    if both:
        of_odds = (chances - total[..., None]) @ shape - special.betaln(*shape)
        of_prior = -0.5 * ((logit - mean) / sigma) ** 2 - np.log(sigma * np.sqrt(2 * np.pi))
        solved = of_odds[..., None] + log_expit(-logit) - of_prior
        weights -= np.logaddexp(0.0, np.logaddexp(solved[..., 0], solved[..., 1]))
    return chances.reshape(size[0], -1, 2), np.where(possible, weights, -np.inf).reshape(
        size[0], -1
    )


def _expected_count(total: float, chance: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """δ times its chance of being counted: a gamma of shape `total`, cut off at δ = 1."""
    uniform = 1 - random.random(chance.shape)
    if total:
        return special.gammainccinv(total, uniform * special.gammaincc(total, chance))
    tail = np.log(uniform * special.exp1(chance))
    return np.exp(np.interp(-tail, -np.log(special.exp1(np.exp(_LOG_X))), _LOG_X))


class Drawn(NamedTuple):
    """With the counts that each draw expects, and each month's effective candidates."""

    numbers: Float[np.ndarray, "draw month"]
    effective: Float[np.ndarray, "month"]
    expected: Float[np.ndarray, "draw month facility"]


def draw_months(
    theta: np.ndarray, data: Data, random: np.random.Generator, each: int = _PER_DRAW
) -> Drawn:
    """Several for each draw of the parameters."""
    numbers, effective, expected = [], [], []
    for month, total in enumerate(data.months.counted.sum(axis=1)):
        chances, weights = _candidates(theta.T[..., None, None], data, month, random)
        weights = special.softmax(weights, axis=1)
        points = (np.arange(each) + random.random((len(theta), 1))) / each
        chosen = (np.cumsum(weights, axis=1)[:, None, :-1] < points[..., None]).sum(axis=-1)
        chosen = np.take_along_axis(chances, random.permuted(chosen, axis=1)[..., None], axis=1)
        both = np.exp(chosen).reshape(-1, 2)
        chance = both.sum(axis=1)
        numbers.append(np.maximum(_expected_count(total, chance, random) / chance, 1.0))
        effective.append(np.median(1 / np.sum(weights**2, axis=1)))
        expected.append(numbers[-1][:, None] * both)
    return Drawn(np.column_stack(numbers), np.array(effective), np.stack(expected, axis=1))
