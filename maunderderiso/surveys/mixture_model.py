"""Abundance from repeated counts or detections: N-mixtures, with equations 17 and 19."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log_expit
from maunderderiso.general.solving import Maximum, Setup
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.likelihood import NEVER, Halves, Seen, independent, summed
from maunderderiso.surveys.linear_predictor import predictors
from maunderderiso.surveys.mixtures import Mixture
from maunderderiso.surveys.site_model import SiteModel
from maunderderiso.tables import limits, settings

# The sum is long enough when its top tenth holds less than this of all the sites' probability.
_NEGLIGIBLE, _NEGLIGIBLE_IN_DRAWS = 1e-7, 1e-3
_GROWTH, _ENLARGEMENTS = 4, 3


@dataclass(frozen=True)
class _Abundance:
    mixture: Mixture
    binary: bool

    def __call__(self, theta: Array, data: Seen) -> Halves:
        xp, n = namespace(theta), np.arange(data.ways.shape[1])
        log_mean, detection, *logits, rest = predictors(data.linear, theta)

        def evidence(shift: Array | float, segment: Array, count: int) -> Array:
            missed, seen = log_expit(-detection - shift), data.used * data.y
            if not self.binary:
                caught = summed(seen * (detection + shift), segment, count)
                return caught[:, None] + n * summed(data.used * missed, segment, count)[:, None]
            # Equation 17. Where N is 0, `ways` has already ruled out a detection.
            found = seen[:, None] * xp.log(-xp.expm1(missed[:, None] * np.maximum(n, 1)))
            unseen = summed((data.used - seen) * missed, segment, count)
            return summed(found, segment, count) + n * unseen[:, None]

        return independent(evidence, self.mixture.log_chances(log_mean, logits, rest, n), data)


class MixtureModel(SiteModel):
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
        **grid: int,
    ) -> None:
        self.mixture, self.binary = Mixture.named(mixture), bool(binary)
        self.arguments = {"abundance": abundance, "detection": detection, **grid}
        self.arguments |= {"mixture": self.mixture.name, "volume": volume}
        self.arguments |= {"binary": self.binary, "limit": limit}
        self.scatter, self._enlarged = len(self.mixture.processes) > 1, 0
        state, detecting = Formula(abundance, "abundance"), Formula(detection, "detection")
        if volume is not None:
            offset = f"offset(log(`{settings.text(volume, 'volume')}`))"
            state = Formula(f"{state.text or 1} + {offset}", "abundance")
        self.read(table, [state, detecting])
        processes = [self.by_site(state, "log"), self.by_visit(detecting)]
        processes += [self.by_site(Formula("1", n), "logit") for n in self.mixture.processes]
        self.set_up(_Abundance(self.mixture, self.binary), processes, self.mixture.extras)
        self.y = np.minimum(self.y, 1) if binary else self.y
        first = 2 ** int(np.ceil(np.log2(3 * self.y.max() + 40))) - 1
        self.limit = reached or first
        if limit is not None:
            self.limit = settings.whole_number(limit, "limit", int(self.y.max()))
        cells, remedy = self.cells(self.limit), "Use fewer sites or a lower limit."
        limits.require_at_most(cells, limits.CELLS, "terms in the sums", "n_mixture", remedy)

    def cells(self, limit: int) -> int:
        rows = len(self.y if self.binary else self.sites)
        stations = 0 if self.station is None else self.station.max() + 1
        rows = max(rows, stations, len(self.sites) * self.mixture.terms)
        return int(rows * (limit + 1))

    def ways(self, y: np.ndarray, used: np.ndarray) -> np.ndarray:
        n, log_factorial = np.arange(self.limit + 1), special.gammaln(np.arange(self.limit + 1) + 1)
        ways = np.tile(-log_factorial, (len(self.sites), 1))
        counts = np.unique(y[used & (y > 0) & (y <= self.limit)]).astype(int)
        for value in () if self.binary else counts:
            sites, times = np.unique(self.group[used & (y == value)], return_counts=True)
            choose = log_factorial - log_factorial[np.maximum(n - value, 0)] - log_factorial[value]
            ways[sites] += times[:, None] * choose
        ways[n < self.highest(y * used)[:, None]] = NEVER
        return ways

    def typical(self) -> list[np.ndarray | float]:
        mean = np.bincount(self.group, self.y) / np.bincount(self.group)
        return [np.log(2 * mean + 0.5 * mean.mean()), -0.4, -1.0, -1.5][: len(self.processes)]

    def _reach(self, theta: np.ndarray, random: np.ndarray, data: Seen) -> float:
        """The sites' summed chance of being in the top tenth of the sum."""
        top = self.likelihood.states(theta, random, data)[:, int(0.9 * self.limit) :]
        return float(data.visited[0] @ top.sum(axis=1))

    def depends_on_limit(self, task: Setup, maximum: Maximum) -> bool:
        if np.isnan(maximum.loglik):
            return False
        return self._reach(maximum.theta, maximum.random, task.data) > _NEGLIGIBLE

    def objection(self, task: Setup, maximum: Maximum) -> str:
        if self.arguments["limit"] is None and self.depends_on_limit(task, maximum):
            return (
                f"the estimates depend on the summation limit, even at {self.limit:,}. The data "
                "cannot tell many fish that are seldom caught from few that are often caught"
            )
        return super().objection(task, maximum)

    def objection_to_draws(self, theta: np.ndarray) -> str:
        task, some = self.task(), theta[:: max(len(theta) // 400, 1)]
        reach = [self._reach(own, task.random, task.data) for own in some]
        if np.mean(np.minimum(reach, 1)) < _NEGLIGIBLE_IN_DRAWS:
            return ""
        return (
            f"the draws reach the summation limit, {self.limit:,}. Fit again with a higher limit, "
            "or give detection a firmer prior"
        )

    def enlarge(self, task: Setup, maximum: Maximum) -> bool:
        self.arguments["reached"], larger = self.limit, _GROWTH * (self.limit + 1) - 1
        if self.arguments["limit"] is not None or not self.depends_on_limit(task, maximum):
            return super().enlarge(task, maximum)
        if possible := self._enlarged < _ENLARGEMENTS and self.cells(larger) <= limits.CELLS:
            self.limit, self._enlarged = larger, self._enlarged + 1
        return possible

    def parts(
        self, theta: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray], np.ndarray]:
        """log λ, the logit of detection, and the mixture's own logits and other parameters."""
        log_mean, detection, *logits, rest = map(np.asarray, predictors(self.linear, theta))
        return log_mean, detection, logits, rest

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
        theta, n = maximum.theta, np.arange(self.limit + 1)
        log_mean, detection, logits, rest = self.parts(theta)
        if not self.binary:
            chance = self.over_stations(theta, lambda shift: special.expit(detection + shift))
            return np.exp(log_mean)[self.group] * self.mixture.multiplier(logits, rest) * chance
        logs = self.mixture.log_chances(log_mean, logits, rest, n) - special.gammaln(n + 1)

        def unseen(shift: float) -> np.ndarray:
            return np.exp(logs[self.group] + n * log_expit(-detection - shift)[:, None]).sum(axis=1)

        return 1 - self.over_stations(theta, unseen)

    def draw(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        log_mean, detection, logits, rest = self.parts(theta)
        fish = self.mixture.draw(np.exp(log_mean), logits, rest, random)[self.group]
        y = random.binomial(fish, special.expit(detection + self.shifts(theta, random)))
        return 1.0 * (np.minimum(y, 1) if self.binary else y)
