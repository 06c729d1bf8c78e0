"""The Hessian from nudging every population at once, on a linear model written out in NumPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from maunderderiso.compute.arrays import join, take
from maunderderiso.laplace.bordered import Joint
from maunderderiso.lifecycle.fitting.pooled_curvature import Probes, measure
from maunderderiso.optimize.descent import ONE_SIDED, TWO_SIDED, End

MEMBERS, YEARS = 4, 6
# A shared mean, and then each population's own slope and its own log precision.
MEMBER = np.array([-1, *range(MEMBERS), *range(MEMBERS)])
PROBE = np.repeat([0, 1, 2], [1, MEMBERS, MEMBERS])


def evaluated(data, theta):
    """y = mean + slope · x + z · w + common + noise, with z and the common errors standard."""
    (y, x, w), (slope, logs) = data, np.split(theta[1:, None], 2)
    precision, residual = np.exp(logs) + 0 * y, y - theta[0] - slope * x
    loadings = np.hstack(
        [np.eye(MEMBERS).repeat(YEARS, 0) * w.reshape(-1, 1), np.tile(np.eye(YEARS), (MEMBERS, 1))]
    )
    covariance = np.linalg.inv(np.eye(MEMBERS + YEARS) + loadings.T * precision.ravel() @ loadings)
    u = covariance @ loadings.T @ (precision * residual).ravel()
    left = residual - (loadings @ u).reshape(y.shape)
    variance = np.diag(loadings @ covariance @ loadings.T).reshape(y.shape)
    by_log = 0.5 * (precision * (left**2 + variance) - 1)
    gradient = np.r_[-np.sum(precision * left), -(precision * left * x).sum(1), by_log.sum(1)]
    following = -precision * w / (1 + (precision * w**2).sum(axis=1, keepdims=True))
    curvature = precision[..., None] * (np.eye(YEARS) + w[..., None] * following[:, None])
    unused, coupling = np.zeros(()), (-precision * left, curvature, following[:, None])
    mode = Joint(*[unused] * 3, u[:MEMBERS, None], u[MEMBERS:], unused, unused, *coupling)
    return End(theta, unused, gradient, unused, mode, unused)


@given(st.integers(0, 1000), st.sampled_from([ONE_SIDED, TWO_SIDED]))
def test_three_probes_give_what_one_for_each_parameter_does(seed, sides):
    random, calls = np.random.default_rng(seed), []
    data, theta = random.normal(size=(3, MEMBERS, YEARS)), random.normal(0, 0.5, len(MEMBER))
    nudged = np.arange(len(theta)) != random.integers(1, len(theta))

    def evaluate(points):
        calls.append(len(points))
        return join([take(evaluated(data, point), None) for point in points])

    found = measure(evaluate, evaluated(data, theta), Probes(nudged, PROBE, MEMBER), sides)
    assert calls == [3 * sides]
    up, down = (evaluate(theta + h * np.eye(len(theta))[nudged]) for h in (1e-5, -1e-5))
    hessian = (up.gradient - down.gradient)[:, nudged] / 2e-5
    assert found.hessian[np.ix_(nudged, nudged)] == pytest.approx(hessian, abs=1e-4)
    moves = [np.hstack([end.mode.own[..., 0], end.mode.common]) for end in (up, down)]
    assert found.sensitivity == pytest.approx((moves[0] - moves[1]) / 2e-5, abs=1e-4)
