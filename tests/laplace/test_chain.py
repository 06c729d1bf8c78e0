import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from maunderderiso.laplace.chain import Chain, ChainLaws, Mode, marginal

N = 9
LINEAR = ChainLaws(lambda p, x: p[0] + p[1] * x, lambda o, x: 0.5 * o[1] * (o[0] - x) ** 2)
CURVED = ChainLaws(
    lambda p, x: p[0] + x - p[1] * jnp.exp(x), lambda o, x: 0.5 * o[1] * (o[0] - jnp.exp(x)) ** 2
)
START = Mode(np.zeros(N), np.zeros(N), np.ones(()))
linear = jax.jit(lambda chain: marginal(LINEAR, chain, START))
curved = jax.jit(lambda chain: marginal(CURVED, chain, START))

pytestmark = pytest.mark.usefixtures("float64")


def random_chain(seed, zeros):
    rng = np.random.default_rng(seed)
    variance = rng.uniform(0.05, 0.5, N) * (rng.random(N) > zeros)
    transition = (rng.normal(0.4, 0.1, N), rng.uniform(0.2, 0.6, N))
    return Chain(
        rng.normal(0, 0.1), variance, transition, (rng.uniform(0.8, 1.3, N), rng.uniform(20, 60, N))
    )


def propagation(slopes):
    """x = matrix @ (x[0], errors...) for a linear chain."""
    return np.linalg.inv(np.eye(N) - np.diag(slopes[:-1], -1))


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.4, 1.0]))
def test_a_gaussian_chain_is_exact_even_with_zero_variances(seed, zeros):
    chain = random_chain(seed, zeros)
    (level, slope), (y, precision) = chain.transition, chain.observation
    spread = propagation(slope)
    prior = spread @ np.diag([0, *chain.variance[:-1]]) @ spread.T
    total = prior + np.diag(1 / precision)
    exact = multivariate_normal(spread @ [chain.initial, *level[:-1]], total).logpdf(y)
    value = linear(chain)[0]
    assert -value + 0.5 * np.log(precision / (2 * np.pi)).sum() == pytest.approx(exact, abs=1e-9)


@given(st.integers(0, 1000), st.sampled_from([0.0, 0.4]))
def test_the_gradient_matches_finite_differences(seed, zeros):
    chain, rng = random_chain(seed, zeros), np.random.default_rng(seed)
    direction = jax.tree.map(lambda a: rng.normal(size=np.shape(a)), chain)
    up, down = (
        curved(jax.tree.map(lambda a, d, h=h: a + h * d, chain, direction))[0]
        for h in (1e-6, -1e-6)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, curved(chain)[1], direction)))
    assert slope == pytest.approx(float(up - down) / 2e-6, rel=1e-5, abs=1e-5)


def test_a_saddle_is_not_a_mode():
    # Zero is stationary by symmetry, and there the misfit curves down faster than the prior up.
    double_well = ChainLaws(lambda p, x: 0 * x, lambda o, x: 10 * (x**2 - 1) ** 2)
    value, _, mode = marginal(double_well, Chain(0.0, np.ones(N), (), ()), START)
    assert value == np.inf
    assert mode.smallest_pivot < 0
