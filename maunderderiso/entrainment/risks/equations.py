"""Equations 1 to 11 of Smith, Polansky and Nobriga (2021), for fitting and simulation alike.

A cohort's random effects are its log recruits, then standard-normal errors for M, F and the
bias. With recruits as states, a cohort meets only its neighbours, and the Hessian is banded.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp as traced_logsumexp
from jaxtyping import Float
from scipy.special import logsumexp

from maunderderiso.compute.arrays import Array, namespace

# Recruits are states, whose density needs a variance. This one lets σ reach zero.
_LEAST_VARIANCE = 1e-6
_NEVER = -1e30

BySeries: TypeAlias = Float[Array, "*cohort series"]
ByStage: TypeAlias = Float[Array, "*cohort stage"]
ByEntrained: TypeAlias = Float[Array, "*cohort entrained"]
ByError: TypeAlias = Float[Array, "*cohort error"]


class Observed(NamedTuple):
    """Log estimates and log-scale variances. `weight` is 0 for a gap."""

    log_value: BySeries
    variance: BySeries
    weight: BySeries

    def misfit(self, log_expected: BySeries) -> jax.Array:
        """Equations 7 and 8."""
        error = self.log_value - log_expected + 0.5 * self.variance
        terms = 0.5 * (error**2 / self.variance + jnp.log(2 * math.pi * self.variance))
        return jnp.sum(self.weight * (terms + self.log_value))


class Data(NamedTuple):
    """The matrices turn the parameters into linear predictors, σs and log catchabilities."""

    design: Float[Array, "cohort predictor parameter"]
    sigma: Float[Array, "error parameter"]
    log_q: Float[Array, "series parameter"]
    log_biomass: Float[Array, "cohort recruitment"]
    indices: Observed
    entrainment: Observed
    counted: ByEntrained
    uncounted: ByEntrained
    log_binomial: Float[Array, ""]


class Cohort(NamedTuple):
    """All are logarithms."""

    abundance: ByStage
    natural: Float[Array, "*cohort stage-1"]
    entrainment: ByEntrained
    entrained: ByEntrained
    bias: ByEntrained
    missed: ByEntrained


def _log_sum(terms: Float[Array, "*each term"]) -> Float[Array, "*each"]:
    if terms.shape[-1] == 1:
        return terms[..., 0]
    return (logsumexp if namespace(terms) is np else traced_logsumexp)(terms, axis=-1)


def _picker(positions: tuple[int, ...], size: int) -> np.ndarray:
    """A matrix that picks these elements, and gives 0 for a negative one. It beats a gather."""
    return (np.arange(size)[:, None] == np.array(positions, int)).astype(float)


@dataclass(frozen=True)
class Life:
    """The shape of a life cycle and its data. Stages are numbered from 0.

    `biased` and `varying` have an element for each entrained stage: whether its estimates are
    biased, and which yearly error the bias has (or -1). `totals` lists positions in `entrained`.
    """

    stages: int
    spawners: tuple[int, ...]
    recruits: tuple[int, ...]
    entrained: tuple[int, ...]
    biased: tuple[bool, ...]
    varying: tuple[int, ...]
    surveyed: tuple[int, ...]
    totals: tuple[tuple[int, ...], ...]

    @property
    def cuts(self) -> list[int]:
        """Where recruitment, M and F end among a cohort's predictors or errors. Bias follows."""
        return np.cumsum([len(self.recruits), self.stages - 1, len(self.entrained)]).tolist()

    @property
    def errors(self) -> int:
        return self.cuts[-1] + max(self.varying, default=-1) + 1

    def cohort(self, predictors: Array, sigma: ByError, random: ByError) -> Cohort:
        xp, stage = namespace(predictors, random), np.arange(self.stages)
        _, natural, entrainment, bias = xp.split(predictors, self.cuts, axis=-1)
        _, in_m, in_f, in_bias = xp.split(sigma * random, self.cuts, axis=-1)
        log_m, log_f = natural + in_m, entrainment + in_f  # equations 5 and 6
        at_risk = _picker(self.entrained, self.stages)
        total = xp.exp(log_m) + xp.exp(log_f) @ at_risk[:-1].T  # equation 3
        passed = total @ (stage[:-1, None] < stage).astype(float)
        # Equation 1: each stage holds the survivors of every recruitment up to it.
        entering = random[..., : self.cuts[0]] + passed @ _picker(self.recruits, self.stages)
        not_yet = _NEVER * (stage[:, None] < np.array(self.recruits))
        log_n = _log_sum(entering[..., None, :] + not_yet) - passed
        z = total @ at_risk[:-1]
        entrained = log_n @ at_risk + log_f + xp.log(-xp.expm1(-z) / z)  # equation 4
        logit = bias + in_bias @ _picker(self.varying, in_bias.shape[-1])  # equations 10 and 11
        log_bias = -xp.logaddexp(0.0, -logit) * np.array(self.biased, float)
        return Cohort(log_n, log_m, log_f, entrained, log_bias, log_bias - logit)

    def log_spawners(self, abundance: ByStage) -> Float[Array, "*cohort recruitment"]:
        return abundance @ _picker(self.spawners, self.stages)

    def expected(self, cohort: Cohort, log_q: BySeries) -> tuple[BySeries, BySeries]:
        """The logs of the expected indices and entrainment estimates."""
        indices = cohort.abundance @ _picker(self.surveyed, self.stages) + log_q
        if not self.totals:
            return indices, cohort.entrained[..., :0]
        apart = [[e not in total for e in range(len(self.entrained))] for total in self.totals]
        seen = (cohort.entrained + cohort.bias)[..., None, :]
        return indices, _log_sum(seen + _NEVER * np.array(apart))

    def __call__(self, theta: jax.Array, flat: jax.Array, data: Data) -> jax.Array:
        """The negative joint log density."""
        random, recruitments = flat.reshape(-1, self.errors), len(self.recruits)
        predictors, sigma = data.design @ theta, data.sigma @ theta
        cohort = self.cohort(predictors, sigma, random)
        # The first cohort's parents are a parameter, which is in its predictor.
        parents = self.log_spawners(cohort.abundance[:-1]) + data.log_biomass[:-1]
        parents = jnp.concatenate([jnp.zeros((1, recruitments)), parents])
        surprise = random[:, :recruitments] - parents - predictors[:, :recruitments]  # equation 2
        variance = sigma[:recruitments] ** 2 + _LEAST_VARIANCE
        process = jnp.sum(surprise**2 / variance + jnp.log(variance))
        process += jnp.sum(random[:, recruitments:] ** 2) + flat.size * math.log(2 * math.pi)
        indices, entrainment = self.expected(cohort, data.log_q @ theta)
        lengths = jnp.sum(data.counted * cohort.bias + data.uncounted * cohort.missed)  # equation 9
        misfit = data.indices.misfit(indices) + data.entrainment.misfit(entrainment)
        return 0.5 * process + misfit - lengths - data.log_binomial

    def forward(
        self,
        predictors: Array,
        sigma: Array,
        errors: np.ndarray,
        parents: Array,
        log_biomass: Array,
    ) -> Cohort:
        """Cohorts on the first axis, from the first one's log spawning biomass and new errors."""
        cohorts, recruitments = [], len(self.recruits)
        for predictor, error, biomass in zip(predictors, errors, log_biomass, strict=True):
            random = error.copy()
            random[..., :recruitments] = parents + (
                predictor[..., :recruitments] + (sigma * error)[..., :recruitments]
            )
            cohorts.append(self.cohort(predictor, sigma, random))
            parents = self.log_spawners(cohorts[-1].abundance) + biomass
        return Cohort(*map(np.stack, zip(*cohorts, strict=True)))
