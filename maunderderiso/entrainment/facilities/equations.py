"""Equations 1 to 8 of Smith (2019), for fitting and simulation alike.

The first facility is the one with a forebay. Each month, and then each trial, has three
standard-normal errors: in the two facilities' efficiencies, and in transport. A trial uses one.
"""

import math
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.special import gammaln

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log_expit

NAMES = (
    *("transport_slope", "logit_forebay_survival", "logit_intake_survival"),
    *("efficiency", "efficiency_velocity", "efficiency_velocity_squared"),
    *("sigma_efficiency", "sigma_transport"),
)
SIGMAS = NAMES[-2:]
_ONE, _THREE = (0.0, math.pi / math.sqrt(3)), (0.0, math.pi / 3)
PRIORS = dict(zip(NAMES, [*[_ONE] * 3, *[_THREE] * 3, (1.0, 3.07), (2.0, 3.0)], strict=True))
# The logarithm that stands for a facility that took no samples.
UNSAMPLED = -200.0
_TERMS = np.arange(18)

Theta: TypeAlias = Float[Array, "parameter *draw"]
ByFacility: TypeAlias = Float[Array, "*month facility"]
ByTrial: TypeAlias = Float[Array, "trial"]


class Months(NamedTuple):
    """`ratio` is that of the exports, standardised."""

    counted: ByFacility
    log_subsampling: ByFacility
    velocity: ByFacility
    ratio: Float[Array, "month"]


class Trials(NamedTuple):
    """`forebay` and `intake` say whether the fish had to survive them."""

    released: ByTrial
    recaptured: ByTrial
    velocity: ByTrial
    forebay: ByTrial
    intake: ByTrial


class Data(NamedTuple):
    months: Months
    trials: Trials
    series: Float[Array, "month term"]
    constant: Float[Array, ""]

    @classmethod
    def of(cls, months: Months, trials: Trials) -> "Data":
        total = months.counted.sum(axis=1)[:, None]
        scale = gammaln(np.maximum(total, 1))
        series = (-1.0) ** _TERMS * np.exp(-gammaln(_TERMS + 1) - scale)
        series *= (total + _TERMS > 0) / np.maximum(total + _TERMS, 1)
        lost = trials.released - trials.recaptured
        ways = gammaln(trials.released + 1) - gammaln(trials.recaptured + 1) - gammaln(lost + 1)
        constant = scale.sum() - gammaln(months.counted + 1).sum() + ways.sum()
        return cls(months, trials, series, np.array(constant))


def efficiency(theta: Theta, velocity: Array) -> Array:
    """Equation 3: the mean logit."""
    return theta[3] + theta[4] * velocity + theta[5] * velocity**2


def log_arriving(theta: Theta, ratio: Array, error: Array) -> ByFacility:
    """Equations 1 and 2, the chance of reaching the louvers."""
    transport, survival = theta[0] * ratio + theta[7] * error, log_expit(theta[2])
    both = [log_expit(transport) + log_expit(theta[1]) + survival, log_expit(-transport) + survival]
    return namespace(transport).stack(both, axis=-1)


def log_counted(theta: Theta, months: Months, errors: Float[Array, "month 3"]) -> ByFacility:
    """Equation 8, the chance that an entrained fish is counted."""
    caught = log_expit(efficiency(theta, months.velocity) + theta[6] * errors[:, :2])
    return log_arriving(theta, months.ratio, errors[:, 2]) + caught + months.log_subsampling


def log_recaptured(theta: Theta, trials: Trials, error: ByTrial) -> ByTrial:
    """Equations 4 to 7."""
    survival = trials.forebay * log_expit(theta[1]) + trials.intake * log_expit(theta[2])
    return survival + log_expit(efficiency(theta, trials.velocity) + theta[6] * error)


def log_counts(chances: ByFacility, count: ByFacility, series: Array) -> Float[Array, "*month"]:
    """A month's log-likelihood, less a constant, with the number entrained δ integrated out.

    Its prior is uniform in log δ from δ = 1. With n fish counted and a total chance P, the integral
    is Π p^count · Γ(n, P) / Pⁿ. P is at most 1, so Γ's power series is short, and holds for n = 0.
    """
    xp, total = namespace(chances), count.sum(axis=-1)
    log_p = xp.logaddexp(chances[..., 0], chances[..., 1])
    lower = xp.sum(series * xp.exp((total[..., None] + _TERMS) * log_p[..., None]), axis=-1)
    whole = xp.where(total > 0, 1.0, -np.euler_gamma - log_p)
    return xp.sum(count * (chances - log_p[..., None]), axis=-1) + xp.log(whole - lower)


def log_trials(theta: Theta, trials: Trials, error: ByTrial) -> jax.Array:
    """Each trial's log-likelihood, less a constant."""
    chance = log_recaptured(theta, trials, error)
    lost = (trials.released - trials.recaptured) * jnp.log(-jnp.expm1(chance))
    return jnp.add(trials.recaptured * chance, lost)


def density(theta: jax.Array, flat: jax.Array, data: Data) -> jax.Array:
    """The negative joint log density."""
    months, trials, errors = data.months, data.trials, flat.reshape(-1, 3)
    chances = log_counted(theta, months, errors[: len(months.counted)])
    loglik = jnp.sum(log_counts(chances, months.counted, data.series))
    loglik += jnp.sum(log_trials(theta, trials, errors[len(months.counted) :, 0])) + data.constant
    return 0.5 * jnp.sum(flat**2 + math.log(2 * math.pi)) - loglik
