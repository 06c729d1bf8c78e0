"""The distributions of abundance at a site. λ is a mean: of all sites, or of the typical ones."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jax import lax
from jaxtyping import Float
from scipy import special

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log1p_ratio, log_expit
from maunderderiso.errors import fold, match_name
from maunderderiso.surveys.likelihood import log_sum
from maunderderiso.surveys.model import Extra

_PLAIN = ["poisson", "negative-binomial", "poisson-lognormal"]
MIXTURES = [*_PLAIN, *(f"zero-inflated-{name}" for name in _PLAIN), "three-component"]
_SHORT_NAMES = {"p": 0, "nb": 1, "pln": 2, "zip": 3, "zero-inflated": 3, "zinb": 4}
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(21)
_LOG_WEIGHTS = np.log(_WEIGHTS / np.sqrt(2 * np.pi)) + 0.5 * _NODES**2


def _lognormal(log_mean: Float[Array, "site 1"], sigma: Array, n: np.ndarray) -> Array:
    """By Gauss-Hermite quadrature about the mode of each site's error, given each abundance."""
    xp, median = namespace(log_mean), log_mean - 0.5 * sigma**2
    # The mode's σ² times its Poisson mean is the w for which w + log w = x.
    log_variance = xp.log(sigma**2 + 1e-12)
    x = log_variance + median + sigma**2 * n
    log_w = xp.where(x < 1, x, xp.log(xp.maximum(x, 1)))
    for _ in range(5):
        log_w = log_w - (xp.exp(log_w) + log_w - x) / (xp.exp(log_w) + 1)
    mode, width = sigma * (n - xp.exp(log_w - log_variance)), (1 + xp.exp(log_w)) ** -0.5
    if xp is not np:  # the integral does not depend on where its nodes are
        mode, width = lax.stop_gradient((mode, width))
    z = mode + width * _NODES[:, None, None]
    logs = median + sigma * z
    terms = n * logs - xp.exp(logs) - 0.5 * z**2 + _LOG_WEIGHTS[:, None, None]
    return log_sum(terms, 0) + xp.log(width)


@dataclass(frozen=True)
class Mixture:
    """Its methods take the `logits` of its `processes`, and the `rest`, which are its `extras`."""

    name: str

    @classmethod
    def named(cls, given: str) -> "Mixture":
        spelling = fold(given).replace("_", "-").replace("log-normal", "lognormal")
        spelling = MIXTURES[_SHORT_NAMES[spelling]] if spelling in _SHORT_NAMES else spelling
        return cls(match_name(spelling, MIXTURES, "mixture", "mixture"))

    @property
    def processes(self) -> list[str]:
        """The chance that a site is empty, and that one which is not holds an aggregation."""
        if self.name == "three-component":
            return ["zero_inflation", "aggregation"]
        return ["zero_inflation"] * self.name.startswith("zero")

    @property
    def extras(self) -> dict[str, Extra]:
        if self.name == "three-component":
            return {"log_aggregation_excess": Extra(1.5, folded=False)}
        return {} if self.name.endswith("poisson") else {"sigma_abundance": Extra(0.7)}

    @property
    def terms(self) -> int:
        """How many are summed for the chance of one abundance."""
        return len(_NODES) if self.name.endswith("lognormal") else 1

    def log_chances(
        self, log_mean: Array, logits: Sequence[Array], rest: Array, n: np.ndarray
    ) -> Float[Array, "site n"]:
        """Of each abundance, times n!."""
        xp, log_mean = namespace(log_mean), log_mean[:, None]
        mean = xp.exp(log_mean)
        if self.name.endswith("binomial"):  # written so that the Poisson is an ordinary point
            alpha = rest[0] ** 2
            logs = n * (log_mean - xp.log1p(alpha * mean)) - mean * log1p_ratio(alpha * mean)
            logs += xp.cumsum(xp.log1p(alpha * np.maximum(n - 1, 0)))
        elif self.name.endswith("lognormal"):
            logs = _lognormal(log_mean, rest[0], n)
        else:
            logs = n * log_mean - mean
        if len(logits) > 1:
            many = n * (log_mean - log_expit(-rest[0])) - mean * (1 + xp.exp(rest[0]))
            chance = logits[1][:, None]
            logs = xp.logaddexp(log_expit(-chance) + logs, log_expit(chance) + many)
        if logits:
            logs += log_expit(-logits[0])[:, None]
            logs = xp.where(n == 0, xp.logaddexp(log_expit(logits[0])[:, None], logs[:, :1]), logs)
        return logs

    def multiplier(self, logits: Sequence[np.ndarray], rest: np.ndarray) -> float:
        """The mean abundance over λ."""
        present = special.expit(-logits[0][0]) if logits else 1.0
        more = special.expit(logits[1][0]) * np.exp(rest[0]) if len(logits) > 1 else 0.0
        return float(present * (1 + more))

    def draw(
        self,
        mean: np.ndarray,
        logits: Sequence[np.ndarray],
        rest: np.ndarray,
        random: np.random.Generator,
    ) -> np.ndarray:
        if self.name.endswith("binomial") and abs(rest[0]) > 1e-6:
            mean = mean * random.gamma(rest[0] ** -2, rest[0] ** 2, len(mean))
        if self.name.endswith("lognormal"):
            mean = mean * random.lognormal(-0.5 * rest[0] ** 2, abs(rest[0]), len(mean))
        if logits:
            mean = mean * (random.random(len(mean)) >= special.expit(logits[0]))
        if len(logits) > 1:
            mean = mean * (
                1 + np.exp(rest[0]) * (random.random(len(mean)) < special.expit(logits[1]))
            )
        return random.poisson(mean)
