"""The recursion against dense algebra, in which every year's errors are solved for at once."""

from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from maunderderiso.laplace import riccati
from maunderderiso.laplace.pipeline import Pipeline

YEARS = 6

pytestmark = pytest.mark.usefixtures("float64")


@partial(jax.jit, static_argnums=0)
def recursion(pipeline, slope, hessian, gradient, gap):
    factors = riccati.factorize(pipeline, slope, hessian)
    solved = riccati.solve(pipeline, factors, gradient, gap)
    return factors.pivot, solved, riccati.covariances(pipeline, factors)


@given(st.integers(0, 1000))
def test_the_determinant_step_multipliers_and_covariances(seed):
    pipeline = Pipeline(errors=5, lags=(3, 1, 2), observed=1)
    rng, (errors, sent) = np.random.default_rng(seed), (pipeline.errors, pipeline.sent)
    size = errors + sent
    slope, root = rng.normal(0, 0.5, (YEARS, sent, size)), rng.normal(size=(YEARS, size, size))
    hessian = root @ root.mT + np.eye(size)
    gradient, gap = rng.normal(size=(YEARS, size)), rng.normal(size=(YEARS, sent))

    # The unknowns are the arguments and then what is sent. `made` says that what is sent is the
    # gap plus the slope times the arguments, and `arrives` that it is an argument a lag later.
    arguments, outputs = YEARS * size, YEARS * sent
    made = np.hstack([block_diag(*slope), -np.eye(outputs)])
    arrives = np.zeros((outputs, arguments + outputs))
    for t, k in np.ndindex(YEARS, sent):
        arrives[t * sent + k, t * size + errors + k] = 1
        if t >= pipeline.lags[k]:
            arrives[t * sent + k, arguments + (t - pipeline.lags[k]) * sent + k] = -1
    rules, zeros = np.vstack([made, arrives]), np.zeros(outputs)
    curvature = block_diag(*hessian, np.diag(zeros))
    whole = np.block([[curvature, rules.T], [rules, np.zeros((2 * outputs, 2 * outputs))]])
    inverse = np.linalg.inv(whole)
    exact = -inverse @ np.concatenate([gradient.ravel(), zeros, gap.ravel(), zeros])

    pivot, solved, (among, with_lam) = recursion(pipeline, slope, hessian, gradient, gap)
    assert np.log(pivot).sum() == pytest.approx(np.linalg.slogdet(whole)[1], abs=1e-9)
    np.testing.assert_allclose(np.concatenate(solved, axis=None), exact[:-outputs], atol=1e-9)
    lams = inverse[arguments + outputs :]
    for t in range(YEARS):
        own = slice(t * size, (t + 1) * size)
        np.testing.assert_allclose(among[t], inverse[own, own], atol=1e-9)
        np.testing.assert_allclose(with_lam[t], lams[t * sent : (t + 1) * sent, own], atol=1e-9)
