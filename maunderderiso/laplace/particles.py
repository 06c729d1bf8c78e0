"""The error of the Laplace approximation, by twisted sequential Monte Carlo.

The Gaussian approximation proposes each year's errors and stands in for the years to come
(Guarniero, Johansen and Lee 2017). A weight is then only what that approximation leaves out of one
year, and the product of the mean weights is the exact likelihood over Laplace's.
"""

from typing import NamedTuple

import numpy as np

from maunderderiso.compute.arrays import Tree
from maunderderiso.laplace import conditional
from maunderderiso.laplace.conditional import YearLaws, one_year

_REPLICATES, _PILOT, _PARTICLES = 10, 100, 1000
# A precise observation of a sum is a thin curved ridge. Gaussian draws miss its ends, and the
# estimate is then off by more than its replicates differ. So observations are blurred to these
# standard deviations in turn, until the standard error is under `_STEADY`.
_BLURS, _STEADY, _HOPELESS = (0.0, 0.1, 0.2, 0.3), 0.07, 1.0
# The proposal trusts the data less than it should, and a share of its draws are wider still, so
# that its tails cover the true ones. Under normal error those are long.
_CAUTION, _WIDE_SHARE, _WIDER = 0.8, 0.1, 2.5


def _noise(random: np.random.Generator, size: int, number: int) -> tuple[np.ndarray, np.ndarray]:
    """Heavy-tailed noise, and the log weights that make it stand for standard normal noise."""
    noise = random.standard_normal((size, number))
    noise *= np.where(random.random(number) < _WIDE_SHARE, _WIDER, 1.0)
    wide = 0.5 * (1 - _WIDER**-2) * (noise * noise).sum(axis=0) - size * np.log(_WIDER)
    return noise, -np.logaddexp(np.log1p(-_WIDE_SHARE), np.log(_WIDE_SHARE) + wide)


class Estimate(NamedTuple):
    """The Laplace log-likelihood less the exact one, and its Monte Carlo standard error.

    They are those of a copy of the model in which no observation has an sd under `blur`.
    """

    error: float
    se: float
    blur: float


class _Sampler:
    def __init__(
        self, laws: YearLaws, inputs: Tree, state: np.ndarray, lam: np.ndarray, blur: float
    ) -> None:
        self.laws, self.inputs, self.lam = laws, inputs, lam
        self.arguments = np.asarray(laws.pipeline.arguments(state))
        self.observed = state[len(self.arguments) :]
        # Stretching a misfit about the mode, and keeping its slope, moves neither mode nor skew.
        curvature = conditional.misfit_curvature(laws, inputs, self.observed)
        self.sharpest = np.sqrt(max(curvature.max(), 0.0))
        self.sharpness = np.maximum(curvature * blur**2, 1.0) ** -0.5
        laplace, self.gaussian = (
            conditional.condition(laws, inputs, state, lam, self.sharpness * c)
            for c in (1, _CAUTION)
        )
        self.widening = np.sum(
            np.linalg.slogdet(self.gaussian.root)[1] - np.linalg.slogdet(laplace.root)[1]
        )
        self.made = np.asarray(laws.year(inputs, self.arguments))
        self.slope = conditional.slopes(lambda z: laws.year(inputs, z), self.arguments)
        self.misfit = np.asarray(laws.misfit(inputs, self.observed))
        self.misfit_slope = conditional.misfit_slope(laws, inputs, self.observed)

    def _step(
        self, year: int, waiting: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each particle's log weight, and its waiting outputs as departures from the mode."""
        laws, gaussian, sent = self.laws, self.gaussian, self.laws.pipeline.sent
        inputs, now = one_year(self.inputs, year), (slice(None), year, None)
        moved = gaussian.arguments(year, waiting, noise)
        made = np.asarray(laws.year(inputs, self.arguments[now] + moved)) - self.made[now]
        bend = made - self.slope[..., year].T @ moved
        following, seen = (
            np.vstack([made[:sent], waiting[sent:]]),
            made[sent:] * self.sharpness[now],
        )
        misfit = laws.misfit(inputs, self.observed[now] + seen) - self.misfit[now]
        cost = self.lam[:, year] @ bend + (misfit - self.misfit_slope[now] * seen).sum(axis=0)
        cost -= 0.5 * (moved * (gaussian.curvature[year] @ moved)).sum(axis=0)
        ahead, bend = gaussian.ahead[year], bend[:sent]
        cost += (bend * (ahead @ following - 0.5 * ahead[:, :sent] @ bend)).sum(axis=0)
        # A particle whose abundance overflows is impossible.
        return np.where(np.isfinite(cost), -cost, -1e100), following

    def log_ratios(self, random: np.random.Generator, particles: int) -> np.ndarray:
        """The log of the exact likelihood over Laplace's, from each independent replicate."""
        pipeline, total = self.laws.pipeline, _REPLICATES * particles
        waiting, found = np.zeros((pipeline.waiting, total)), np.full(_REPLICATES, self.widening)
        for year in range(self.arguments.shape[-1]):
            noise, of_noise = _noise(random, pipeline.errors, total)
            with np.errstate(all="ignore"):
                logs, following = self._step(year, waiting, noise)
            logs = (logs + of_noise).reshape(_REPLICATES, particles)
            top = logs.max(axis=1)
            sums = np.exp(logs - top[:, None]).cumsum(axis=1)
            found += top + np.log(sums[:, -1] / particles)
            # Systematic resampling, within each replicate.
            edges = np.floor(sums / sums[:, -1:] * particles + random.random((_REPLICATES, 1)))
            copies = np.diff(edges.astype(int), axis=1, prepend=0).ravel()
            waiting = np.repeat(following[pipeline.arriving], copies, axis=1)
        return found


def laplace_error(
    laws: YearLaws, inputs: Tree, state: np.ndarray, lam: np.ndarray, random: np.random.Generator
) -> Estimate:
    """The error at a mode, with the least blur that steadies it. A pilot run screens each blur."""
    best = Estimate(np.nan, np.inf, 0.0)
    for blur in _BLURS:
        try:
            sampler = _Sampler(laws, inputs, state, lam, blur)
        except np.linalg.LinAlgError:  # with this much blur the mode is no longer a minimum
            break
        if blur and sampler.sharpness.min() == 1:
            continue
        last = blur == _BLURS[-1] or sampler.sharpest < 1 / _BLURS[-1]
        if not last and sampler.log_ratios(random, _PILOT).std(ddof=1) > _HOPELESS:
            continue
        logs = sampler.log_ratios(random, _PARTICLES)
        error = np.log(_REPLICATES) - np.logaddexp.reduce(logs)
        found = Estimate(float(error), float(logs.std(ddof=1) / np.sqrt(_REPLICATES)), blur)
        best = min(best, found, key=lambda estimate: estimate.se)
        if best.se < _STEADY:
            break
    return best
