"""A filter that keeps the mean and covariance of a model that goes by years.

Whatever is not linear is regressed on points drawn from the filter's own distribution at that
moment, so nothing depends on data that it has not yet been given.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from maunderderiso.laplace.pipeline import Pipeline

_PAIRS = 400
# Quadrature points, in standard deviations.
NODES = np.linspace(-12, 12, 481)

Function = Callable[[Float[np.ndarray, "argument point"]], Float[np.ndarray, "row point"]]


class GaussianFilter:
    """Its state is a year's errors, the waiting outputs, u, and the rows that were last `shown`.

    u is standard normal errors that last through all the years. The `loadings` turn it into each
    year's channels, as in `bordered`.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        random: np.random.Generator,
        loadings: Float[np.ndarray, "channel year u"] | None = None,
    ) -> None:
        lasting = 0 if loadings is None else loadings.shape[-1]
        self.pipeline, self.size = pipeline, pipeline.errors + pipeline.waiting + lasting
        self._loadings, self._year, self._u = loadings, 0, self.size - lasting
        arguments = pipeline.errors + pipeline.sent + pipeline.channels
        half: np.ndarray = random.standard_normal((arguments, max(_PAIRS, 4 * arguments)))
        half = np.linalg.solve(np.linalg.cholesky(half @ half.T / half.shape[1]), half)
        self._points = np.hstack([half, -half])
        variances = np.repeat([0.0, 1.0], [pipeline.waiting, lasting])
        self._begin(0 * variances, np.diag(variances))

    def _begin(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        errors = self.pipeline.errors
        self.mean, self.covariance = np.append(np.zeros(errors), mean), np.eye(self.size)
        self.covariance[errors:, errors:] = covariance

    def _arguments(self, state: Float[np.ndarray, "state *other"]) -> np.ndarray:
        own = state[: self.pipeline.errors + self.pipeline.sent]
        if self._loadings is None:
            return own
        return np.concatenate([own, self._loadings[:, self._year] @ state[self._u : self.size]])

    def show(self, function: Function) -> None:
        """Make a function of this year's arguments ready to be observed."""
        number, size = self._points.shape[1], self.size
        with_state = self._arguments(self.covariance.T[:, :size]).T
        values, vectors = np.linalg.eigh(self._arguments(with_state))
        varies = values > 1e-13
        sd, vectors, points = np.sqrt(values[varies]), vectors[:, varies], self._points[varies]
        made = function(self._arguments(self.mean)[:, None] + (vectors * sd) @ points)
        mean = made.mean(axis=1)
        made = made - mean[:, None]
        own = made @ made.T / number
        if not np.isfinite(own).all():
            raise FloatingPointError("the filter overflowed")
        cross = with_state @ (vectors / sd) @ (points @ made.T / number)
        self.mean = np.append(self.mean[:size], mean)
        self.covariance = np.block([[self.covariance[:size, :size], cross], [cross.T, own]])

    def observe(
        self, row: int, log_likelihood: Callable[[np.ndarray], np.ndarray], near: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take in an observation of a shown row. `near` are values that resolve its likelihood.

        Returns the row's distribution before this, as points and their probabilities.
        """
        at = self.size + row
        mean, variance = self.mean[at], max(self.covariance[at, at], 1e-14)
        x = np.unique(np.append(mean + np.sqrt(variance) * NODES, near[np.isfinite(near)]))
        prior = np.log(np.gradient(x)) - 0.5 * (x - mean) ** 2 / variance
        before, after = _normalised(prior), _normalised(prior + log_likelihood(x))
        centre, gain = after @ x, self.covariance[at] / variance
        self.mean += gain * (centre - mean)
        self.covariance += np.outer(gain, gain) * (after @ (x - centre) ** 2 - variance)
        return x, before

    def advance(self, sent: Function) -> None:
        self.show(sent)
        first = self.pipeline.errors + self.pipeline.sent
        rows = np.r_[self.size : len(self.mean), first : self._u][self.pipeline.arriving]
        rows, self._year = np.r_[rows, self._u : self.size], self._year + 1
        self._begin(self.mean[rows], self.covariance[np.ix_(rows, rows)])

    def last(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The mean and covariance of so many of the last elements of u."""
        at = slice(self.size - count, self.size)
        return self.mean[at].copy(), self.covariance[at, at].copy()

    def learn(self, mean: np.ndarray, covariance: np.ndarray) -> None:
        """Take in other data, which bear on this model only by making `last` these."""
        old_mean, old = self.last(len(mean))
        gain = np.linalg.solve(old, self.covariance[self.size - len(mean) : self.size]).T
        self.mean += gain @ (mean - old_mean)
        self.covariance += gain @ (covariance - old) @ gain.T
        self.covariance = 0.5 * (self.covariance + self.covariance.T)


def _normalised(logs: np.ndarray) -> np.ndarray:
    weights = np.exp(logs - logs.max())
    return weights / weights.sum()
