"""Abundance from repeated counts or detections: N-mixtures, with equations 17 and 19."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from scipy import special

from maunderderiso.compute.arrays import namespace
from maunderderiso.compute.kernels import log1p_ratio, log_expit
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import StudyError, fold, match_name
from maunderderiso.laplace.general import Maximum, Task
from maunderderiso.laplace.integral import Integral
from maunderderiso.surveys.fit import SurveyFit, on_natural_scale
from maunderderiso.surveys.formula import Formula
from maunderderiso.surveys.indices import indices_table
from maunderderiso.surveys.model import Extra, Model, Solved
from maunderderiso.surveys.process import Linear, Process
from maunderderiso.surveys.syntax import checked
from maunderderiso.surveys.visits import Visits
from maunderderiso.tables import limits, settings

MIXTURES = (
    "poisson",
    "negative-binomial",
    "zero-inflated-poisson",
    "zero-inflated-negative-binomial",
)
_SHORT_NAMES = {"p": 0, "nb": 1, "zip": 2, "zero-inflated": 2, "zinb": 3}
# The sum is long enough when its top tenth holds less than this of all the sites' probability.
_NEGLIGIBLE = 1e-7
_GROWTH, _ENLARGEMENTS, _NEVER = 4, 3, -1e30


class _Data(NamedTuple):
    """`ways` is by (site, N): the terms of the likelihood that hold no parameter."""

    linear: tuple[Linear, ...]
    y: Any
    used: Any
    site: Any
    ways: Any
    counted: Any


def _by_site(values: Any, data: _Data) -> Any:
    if namespace(values) is jnp:
        return jax.ops.segment_sum(values, data.site, len(data.ways))
    total = np.zeros((len(data.ways), *values.shape[1:]))
    np.add.at(total, data.site, values)
    return total


@dataclass(frozen=True)
class _Likelihood:
    sizes: tuple[int, ...]
    overdispersed: bool
    binary: bool

    def terms(self, theta: Any, data: _Data) -> Any:
        """(site, N): the log chance of that abundance and of the site's visits."""
        xp, n = namespace(theta), np.arange(data.ways.shape[1])
        *parts, rest = xp.split(theta, np.cumsum(self.sizes))
        log_mean, detection, *empty = (
            m.at(part) for m, part in zip(data.linear, parts, strict=True)
        )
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

    def __call__(self, theta: Array, _: Array, data: _Data) -> Array:
        return -data.counted @ jax.nn.logsumexp(self.terms(theta, data), axis=1)


class _Counts(Model):
    scatter = False

    def __init__(
        self,
        table: Any,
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
            state = Formula(
                f"{state.text or 1} + offset(log(`{settings.text(volume, 'volume')}`))", "abundance"
            )
        self.visits = visits = Visits.read(table, [state, detecting])
        self.sites, self.group = visits.units(
            [key for key in ("season", "site") if key in visits.frame]
        )
        self.fold = visits.frame["site"].cat.codes.to_numpy()[visits.made]
        processes = [
            Process(state, "log", *visits.gather(state, self.sites)),
            Process(detecting, "logit", visits.frame.iloc[visits.made], visits.where(visits.made)),
        ]
        if mixture.startswith("zero"):
            empty = Formula("1", "zero_inflation")
            processes.append(Process(empty, "logit", *visits.gather(empty, self.sites)))
        overdispersed = mixture.endswith("binomial")
        self.lay_out(processes, {"sigma_abundance": Extra(0.7)} if overdispersed else {})
        self.y = np.minimum(self.y, 1) if binary else self.y
        self.likelihood = _Likelihood(self.sizes, overdispersed, bool(binary))
        first = 2 ** int(np.ceil(np.log2(3 * self.y.max() + 40))) - 1
        self.limit = (
            reached or first
            if limit is None
            else settings.whole_number(limit, "limit", int(self.y.max()))
        )
        limits.require_at_most(
            self.cells(self.limit),
            limits.CELLS,
            "terms in the sums",
            "n_mixture",
            "Use fewer sites or a lower limit.",
        )

    def cells(self, limit: int) -> int:
        return len(self.y if self.likelihood.binary else self.sites) * (limit + 1)

    def integral(self) -> Integral:
        return Integral(self.likelihood)

    def data(self, y: np.ndarray, used: np.ndarray) -> _Data:
        n, log_factorial = np.arange(self.limit + 1), special.gammaln(np.arange(self.limit + 1) + 1)
        ways, largest = np.tile(-log_factorial, (len(self.sites), 1)), np.zeros(len(self.sites))
        np.maximum.at(largest, self.group, y * used)
        for value in (
            ()
            if self.likelihood.binary
            else np.unique(y[used & (y > 0) & (y <= self.limit)]).astype(int)
        ):
            sites, times = np.unique(self.group[used & (y == value)], return_counts=True)
            choose = log_factorial - log_factorial[np.maximum(n - value, 0)] - log_factorial[value]
            ways[sites] += times[:, None] * choose
        ways[n < largest[:, None]] = _NEVER
        linear = tuple(process.linear for process in self.processes.values())
        return _Data(
            linear, y, 1.0 * used, self.group, ways, 1.0 * (np.bincount(self.group, used) > 0)
        )

    def typical(self) -> list[Any]:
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

    @property
    def seasons(self) -> pd.Series:
        return self.sites["season"] if "season" in self.sites else pd.Series(1, self.sites.index)

    @cached_property
    def panel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        """The seasons; by (season, site), the design and weights; and whether the weights are even.

        A site weighs its usual volume. It has no weight where its covariates are not known.
        """
        process, seasons = self.processes["abundance"], self.seasons.drop_duplicates()
        volume = (
            pd.Series(np.exp(process.linear.offset))
            .groupby(self.sites["site"], observed=True)
            .mean()
        )
        grid = pd.DataFrame({"season": seasons}).merge(volume.index.to_frame(False), "cross")
        frame, where = self.visits.gather(process.formula, grid[self.sites.columns], offsets=False)
        known = frame[process.formula.covariates].notna().all(axis=1)
        matrix = process.for_rows(frame.ffill().bfill(), where).matrix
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


class NMixture(SurveyFit):
    """A fit from `n_mixture`. It has all that a `SurveyFit` has.

    For a negative binomial, the variance of N is λ + (sigma_abundance·λ)².
    """

    _KIND, _TITLE, _MODEL = "n_mixture", "N-mixture", _Counts
    _REMEDY = "Try a Poisson mixture, fewer terms, or more visits to each site."
    _model: _Counts

    def __init__(self, model: _Counts, solved: Solved) -> None:
        even = model.panel[3]  # this comes first, since it may add to the notes
        super().__init__(model, solved)
        if not even:
            self._cautions.append(
                "Some sites have no covariates in some seasons, so `seasons` and the indices "
                "average over different sites. Add their rows, with y empty."
            )
        if model.arguments["limit"] is not None and model.depends_on_limit(
            model.task(), solved.maximum
        ):
            self._cautions.insert(
                0,
                f"The estimates depend on the summation limit of {model.limit}. Raise it, or "
                "leave it out.",
            )

    @property
    def limit(self) -> int:
        """The largest abundance at a site that the likelihood sums over."""
        return self._model.limit

    @property
    def sites(self) -> pd.DataFrame:
        """By site and season, its abundance given its visits and the estimates: the mean as
        `estimate`, and `lower` and `upper`.
        """
        chances = self._model.posterior(self._maximum.theta, self._model.task().data)
        ends = {
            k: (chances.cumsum(axis=1) < p).sum(axis=1)
            for k, p in (("lower", 0.025), ("upper", 0.975))
        }
        estimate = chances @ np.arange(self.limit + 1)
        return self._model.sites.assign(estimate=estimate, **ends, converged=self.converged)

    def _by_season(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The seasons, their log abundances, and the covariance of those; NaN for one at zero."""
        model, at = self._model, self._model.slices["abundance"]
        labels, matrix, weights, _ = model.panel

        def logs(theta: np.ndarray) -> np.ndarray:
            empty = model.predictors(theta)[2:]
            present = log_expit(-empty[0][0]) if empty else 0.0
            return special.logsumexp(matrix @ theta[at], axis=1, b=weights) + present

        found, jacobian = self._delta(logs)
        zero = np.abs(self._solved.unbounded.T @ jacobian).max(axis=0, initial=0) > 1e-3
        jacobian[:, zero] = np.nan
        return labels, found, jacobian.T @ self._maximum.covariance @ jacobian

    @property
    def seasons(self) -> pd.DataFrame:
        """By season, the expected abundance for a site or, with an offset, for a unit of volume.

        Every season is averaged over all the sites, whether or not they were visited in it.
        """
        labels, logs, covariance = self._by_season()
        columns = on_natural_scale("log", logs, np.sqrt(np.diag(covariance)))
        return pd.DataFrame({"season": labels} | columns).assign(converged=self.converged)

    def indices(self, stage: str, survey: str | None = None) -> pd.DataFrame:
        """`seasons` as the indices table of a life-cycle `Study`, with the season as the year.

        `se` leaves out the error that all years share, and `total_se` includes it.
        """
        self._require_converged("indices")
        model, matrix = self._model, self._model.processes["abundance"].linear.matrix
        indicators = pd.get_dummies(model.seasons).to_numpy(float)
        if not np.allclose(matrix @ np.linalg.lstsq(matrix, indicators)[0], indicators, atol=1e-6):
            raise StudyError(
                "indices: the abundance formula must hold C(season), or the indices would only "
                "echo its covariates."
            )
        return indices_table(*self._by_season(), stage, survey)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"sites": self.sites, "seasons": self.seasons}

    def _heading(self) -> list[str]:
        kind = "detections" if self._model.likelihood.binary else "counts"
        mixture = self._model.arguments["mixture"]
        return [*super()._heading(), f"Mixture: {mixture}, of {kind}, summed to {self.limit:,}"]


def _require_volume_once(abundance: Formula, volume: str) -> None:
    if "`" in volume:
        raise StudyError("volume: give the column's name with no backticks.")
    for offset in abundance.offsets:
        if fold(volume) in map(fold, abundance.factors[offset].columns):
            raise StudyError(
                f"volume: the abundance formula already has {offset}, so '{volume}' would be "
                "applied twice. Keep one of the two."
            )


def n_mixture(
    table: Any,
    abundance: str = "1",
    detection: str = "1",
    mixture: str = "poisson",
    *,
    volume: str | None = None,
    binary: bool = False,
    limit: int | None = None,
    device: str | None = None,
) -> NMixture:
    """Fit abundance at each site from repeated counts, allowing for fish that are missed.

    Args:
        table: As for `occupancy`, with y as the count.
        abundance: A formula of site covariates, for the log of the mean.
        detection: A formula for the chance that one visit catches one fish.
        mixture: "poisson", "negative-binomial", "zero-inflated-poisson" or
            "zero-inflated-negative-binomial".
        volume: A column with the volume of water at each site, to which abundance is proportional.
        binary: Use only whether y is above 0, with detection 1 − (1 − m)^N (equation 17).
        limit: The largest abundance to sum over. By default it grows until it does not matter.
        device: "cpu" or "gpu". By default, JAX's own choice.
    """
    abundance, detection = checked(abundance, "abundance"), checked(detection, "detection")
    if volume is not None:
        _require_volume_once(Formula(abundance, "abundance"), settings.text(volume, "volume"))
    limit = None if limit is None else settings.whole_number(limit, "limit")
    options = settings.text(mixture, "mixture"), volume, settings.flag(binary, "binary"), limit
    return NMixture._fit(_Counts(table, abundance, detection, *options), device)
