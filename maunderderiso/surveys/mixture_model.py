"""Abundance from repeated counts or detections: N-mixtures, with equations 17 and 19."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy import special

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log1p_ratio, log_expit
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import fold, match_name
from maunderderiso.laplace.general import Maximum, Task
from maunderderiso.laplace.integral import Integral
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.linear_predictor import Linear, predictors
from maunderderiso.surveys.model import Extra, SiteModel, Solved
from maunderderiso.tables import limits, settings

MIXTURES = ["poisson", "negative-binomial"]
MIXTURES += [f"zero-inflated-{name}" for name in MIXTURES]
_SHORT_NAMES = {"p": 0, "nb": 1, "zip": 2, "zero-inflated": 2, "zinb": 3}
# The sum is long enough when its top tenth holds less than this of all the sites' probability.
_NEGLIGIBLE, _NEGLIGIBLE_IN_DRAWS = 1e-7, 1e-3
_GROWTH, _ENLARGEMENTS, _NEVER = 4, 3, -1e30


class _Data(NamedTuple):
    """`ways` has the terms of the likelihood that hold no parameter."""

    linear: tuple[Linear, ...]
    y: Float[Array, "visit"]
    used: Float[Array, "visit"]
    site: Int[Array, "visit"]
    ways: Float[Array, "site n"]
    counted: Float[Array, "site"]


def _by_site(values: Float[Array, "visit *n"], data: _Data) -> Float[Array, "site *n"]:
    if namespace(values) is jnp:
        return jax.ops.segment_sum(values, data.site, len(data.ways))
    total = np.zeros((len(data.ways), *values.shape[1:]))
    np.add.at(total, data.site, values)
    return total


@dataclass(frozen=True)
class _Likelihood:
    overdispersed: bool
    binary: bool

    def terms(self, theta: Array, data: _Data) -> Float[Array, "site n"]:
        """The log chance of each abundance and of the site's visits."""
        xp, n = namespace(theta), np.arange(data.ways.shape[1])
        log_mean, detection, *empty, rest = predictors(data.linear, theta)
        mean, missed = xp.exp(log_mean), data.used * log_expit(-detection)
        slope, level, rising = log_mean, -mean, 0.0
        if self.overdispersed:  # written so that the Poisson is an ordinary point
            alpha = rest[0] ** 2
            slope, level = log_mean - xp.log1p(alpha * mean), -mean * log1p_ratio(alpha * mean)
            rising = xp.cumsum(xp.log1p(alpha * np.maximum(n - 1, 0)))
        if empty:
            absent = xp.logaddexp(log_expit(empty[0]), log_expit(-empty[0]) + level)
            level = level + log_expit(-empty[0])
            level = xp.where(n == 0, absent[:, None], level[:, None])
        terms = data.ways + rising + level.reshape(len(mean), -1)
        if not self.binary:
            terms += _by_site(data.used * data.y * detection, data)[:, None]
            return terms + n * (slope + _by_site(missed, data))[:, None]
        # Equation 17. Where N is 0, `ways` has already ruled out a detection.
        found = xp.log(-xp.expm1(log_expit(-detection)[:, None] * np.maximum(n, 1)))
        terms += _by_site((data.used * data.y)[:, None] * found, data)
        return terms + n * (slope + _by_site(missed * (1 - data.y), data))[:, None]

    def __call__(self, theta: jax.Array, _: jax.Array, data: _Data) -> jax.Array:
        return jnp.matmul(-data.counted, jax.nn.logsumexp(self.terms(theta, data), axis=1))


class MixtureModel(SiteModel):
    scatter = False

    def __init__(
        self,
        table: object,
        abundance: str,
        detection: str,
        mixture: str,
        volume: str | None,
        binary: bool,
        limit: int | None,
        reached: int | None = None,
    ) -> None:
        spelling = fold(mixture).replace("_", "-")
        mixture = MIXTURES[_SHORT_NAMES[spelling]] if spelling in _SHORT_NAMES else spelling
        mixture = match_name(mixture, MIXTURES, "mixture", "mixture")
        self.arguments = {"abundance": abundance, "detection": detection, "mixture": mixture}
        self.arguments |= {"volume": volume, "binary": bool(binary), "limit": limit}
        state, detecting = Formula(abundance, "abundance"), Formula(detection, "detection")
        if volume is not None:
            offset = f"offset(log(`{settings.text(volume, 'volume')}`))"
            state = Formula(f"{state.text or 1} + {offset}", "abundance")
        self.read(table, [state, detecting])
        processes = [self.by_site(state, "log"), self.by_visit(detecting)]
        if mixture.startswith("zero"):
            processes.append(self.by_site(Formula("1", "zero_inflation"), "logit"))
        overdispersed = mixture.endswith("binomial")
        self.lay_out(processes, {"sigma_abundance": Extra(0.7)} if overdispersed else {})
        self.y = np.minimum(self.y, 1) if binary else self.y
        self.likelihood = _Likelihood(overdispersed, bool(binary))
        first = 2 ** int(np.ceil(np.log2(3 * self.y.max() + 40))) - 1
        self.limit = reached or first
        if limit is not None:
            self.limit = settings.whole_number(limit, "limit", int(self.y.max()))
        cells, remedy = self.cells(self.limit), "Use fewer sites or a lower limit."
        limits.require_at_most(cells, limits.CELLS, "terms in the sums", "n_mixture", remedy)

    def cells(self, limit: int) -> int:
        return len(self.y if self.likelihood.binary else self.sites) * (limit + 1)

    def integral(self) -> Integral:
        return Integral(self.likelihood)

    def data(self, y: np.ndarray, used: np.ndarray) -> _Data:
        n, log_factorial = np.arange(self.limit + 1), special.gammaln(np.arange(self.limit + 1) + 1)
        ways, largest = np.tile(-log_factorial, (len(self.sites), 1)), np.zeros(len(self.sites))
        np.maximum.at(largest, self.group, y * used)
        counts = np.unique(y[used & (y > 0) & (y <= self.limit)]).astype(int)
        for value in () if self.likelihood.binary else counts:
            sites, times = np.unique(self.group[used & (y == value)], return_counts=True)
            choose = log_factorial - log_factorial[np.maximum(n - value, 0)] - log_factorial[value]
            ways[sites] += times[:, None] * choose
        ways[n < largest[:, None]] = _NEVER
        counted = np.bincount(self.group, used) > 0
        return _Data(self.linear, y, 1.0 * used, self.group, ways, 1.0 * counted)

    def typical(self) -> list[np.ndarray | float]:
        mean = np.bincount(self.group, self.y) / np.bincount(self.group)
        return [np.log(2 * mean + 0.5 * mean.mean()), -0.4, -1.0][: len(self.processes)]

    def posterior(self, theta: np.ndarray, data: _Data) -> np.ndarray:
        return special.softmax(self.likelihood.terms(theta, data), axis=1)

    def depends_on_limit(self, task: Task, maximum: Maximum) -> bool:
        if np.isnan(maximum.loglik):
            return False
        top = self.posterior(maximum.theta, task.data)[:, int(0.9 * self.limit) :]
        return bool(task.data.counted @ top.sum(axis=1) > _NEGLIGIBLE)

    def objection(self, task: Task, maximum: Maximum) -> str:
        if self.arguments["limit"] is None and self.depends_on_limit(task, maximum):
            return (
                f"the estimates depend on the summation limit, even at {self.limit:,}. The data "
                "cannot tell many fish that are seldom caught from few that are often caught"
            )
        return ""

    def objection_to_draws(self, theta: np.ndarray) -> str:
        data, top = (
            self.data(self.y, np.ones(len(self.y), bool)),
            slice(int(0.9 * self.limit), None),
        )
        some = theta[:: max(len(theta) // 400, 1)]
        reach = [data.counted @ self.posterior(own, data)[:, top].sum(axis=1) for own in some]
        if np.mean(np.minimum(reach, 1)) < _NEGLIGIBLE_IN_DRAWS:
            return ""
        return (
            f"the draws reach the summation limit, {self.limit:,}. Fit again with a higher limit, "
            "or give detection a firmer prior"
        )

    def fit(self, device: Device) -> Solved:
        for enlarged in range(_ENLARGEMENTS + 1):
            task, larger = self.task(), _GROWTH * (self.limit + 1) - 1
            solved = self.solve(task, device)
            stuck = enlarged == _ENLARGEMENTS or self.cells(larger) > limits.CELLS
            if stuck or not self.objection(task, solved.maximum):
                break
            self.limit = larger
        self.arguments["reached"] = self.limit
        return solved

    @cached_property
    def panel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """The seasons; by (season, site), the design and weights; and whether the weights are even.

        A site weighs its usual volume. It has no weight where its covariates are not known.
        """
        process, seasons = self.processes["abundance"], self.seasons.drop_duplicates()
        volumes = pd.Series(np.exp(process.linear.offset))
        volume = volumes.groupby(self.sites["site"], observed=True).mean()
        grid = pd.DataFrame({"season": seasons}).merge(volume.index.to_frame(False), "cross")
        frame, where = self.visits.gather(process.formula, grid[self.sites.columns], offsets=False)
        known = frame[process.formula.covariates].notna().all(axis=1)
        matrix = np.asarray(process.for_rows(frame.ffill().bfill(), where).matrix)
        weights = known.to_numpy().reshape(len(seasons), -1) * volume.to_numpy()
        weights /= weights.sum(axis=1, keepdims=True)
        return np.asarray(seasons), matrix.reshape(*weights.shape, -1), weights, bool(known.all())

    def expected(self, maximum: Maximum) -> np.ndarray:
        log_mean, detection, *empty = self.predictors(maximum.theta)
        caught = np.exp(log_mean[self.group]) * special.expit(detection)
        if self.likelihood.binary:
            alpha = maximum.theta[-1] ** 2 * self.likelihood.overdispersed
            caught = -np.expm1(-caught * log1p_ratio(alpha * caught))
        return caught * (special.expit(-empty[0])[self.group] if empty else 1)

    def draw(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        log_mean, detection, *empty = self.predictors(theta)
        mean = np.exp(log_mean)
        if self.likelihood.overdispersed and abs(theta[-1]) > 1e-6:
            mean = mean * random.gamma(theta[-1] ** -2, theta[-1] ** 2, len(mean))
        if empty:
            mean = mean * (random.random(len(mean)) >= special.expit(empty[0]))
        y = random.binomial(random.poisson(mean)[self.group], special.expit(detection))
        return 1.0 * (np.minimum(y, 1) if self.likelihood.binary else y)
