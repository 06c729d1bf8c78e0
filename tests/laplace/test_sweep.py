"""The yearly sweep, on a model that is small enough to write out in full."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy.stats import multivariate_normal

import maunderderiso as md
from maunderderiso.laplace import sweep
from maunderderiso.laplace.chain import Mode
from maunderderiso.laplace.network import Recorder
from maunderderiso.laplace.pipeline import Pipeline

YEARS, PIPELINE = 7, Pipeline(errors=2, lags=(1, 3), observed=2)
START = Mode(np.zeros(6 * YEARS), np.zeros(4 * YEARS), np.ones(()))
SEEDS, ZEROS = st.integers(0, 1000), st.sampled_from([0.0, 0.4, 1.0])

pytestmark = pytest.mark.usefixtures("float64")


class Large(Pipeline):
    """Takes the matrix products that a life cycle with many stages would."""

    small = False


def crowding(strength, x):
    return x - strength * jnp.exp(x)


def misfit(data, x):
    return 0.5 * data["precision"] * (data["y"] - data["slope"] * x - data["curl"] * x**2) ** 2


def year(p, crowded, first, second, young, old):
    """What is sent one and three years ahead, and then what is observed."""
    total = young * p["weight"][0] + old * p["weight"][1] + p["level"]
    made = crowded(0, total) + first * p["sigma"][0]
    return [made, crowded(1, made) + second * p["sigma"][1], total, made - old]


def system(p):
    recorder = Recorder(4, YEARS)
    outputs = year(p, lambda _, x: recorder.apply(crowding, p["b"], x), *recorder.arguments)
    return sweep.System(recorder.network(outputs), p["data"])


def observed(p, errors):
    """The same equations, run a year at a time."""

    def step(waiting, row):
        now, e = row
        one, three, *seen = year(now, lambda k, x: crowding(now["b"][k], x), *e, *waiting[:2])
        return (one, *waiting[2:], three), jnp.stack(seen)

    by_year = jax.tree.map(jnp.transpose, (p, errors))
    return jax.lax.scan(step, tuple(jnp.zeros(4)), by_year)[1].T


def compiled(pipeline, traces):
    def integral(p, start=START, rough=False):
        traces.append(pipeline)
        built, back = jax.vjp(system, p)
        value, gradient, mode = sweep.marginal(pipeline, misfit, built, start, rough=rough)
        return value, back(gradient)[0], mode

    program = jax.jit(integral)
    return lambda p, start=START, rough=False: program(p, start, rough)


TRACES = []
integral = compiled(PIPELINE, TRACES)


def random_model(seed, zeros=0.0, curved=True):
    rng, two = np.random.default_rng(seed), (2, YEARS)
    return {
        "weight": rng.uniform(0.2, 0.5, two),
        "level": rng.normal(0.2, 0.1, YEARS),
        "sigma": rng.uniform(0.1, 0.4, two) * (rng.random(two) > zeros),
        "b": rng.uniform(0.05, 0.2, two) * curved,
        "data": {
            "y": rng.normal(0.2, 0.2, two),
            "precision": rng.uniform(5, 30, two),
            "slope": np.ones(two),
            "curl": rng.uniform(0.05, 0.15, two) * curved,
        },
    }


@jax.jit
def linearised(p):
    zero = jnp.zeros((2, YEARS))
    return observed(p, zero).ravel(), jax.jacfwd(observed, 1)(p, zero).reshape(2 * YEARS, -1)


@given(SEEDS, ZEROS)
def test_a_gaussian_model_is_exact_even_with_zero_variances(seed, zeros):
    p = random_model(seed, zeros, curved=False)
    y, precision = p["data"]["y"].ravel(), p["data"]["precision"].ravel()
    mean, loading = map(np.asarray, linearised(p))
    total = loading @ loading.T + np.diag(1 / precision)
    value, _, mode = integral(p)
    loglik = -float(value) + 0.5 * np.log(precision / (2 * np.pi)).sum()
    assert loglik == pytest.approx(multivariate_normal(mean, total).logpdf(y), abs=1e-9)
    errors = loading.T @ np.linalg.solve(total, y - mean)
    np.testing.assert_allclose(mode.state[: 2 * YEARS], errors, atol=1e-9)


@given(SEEDS, ZEROS)
def test_the_gradient_matches_finite_differences(seed, zeros):
    p, rng = random_model(seed, zeros), np.random.default_rng(seed)
    direction = jax.tree.map(lambda a: rng.normal(size=a.shape), p)
    up, down = (
        float(integral(jax.tree.map(lambda a, d, h=h: a + h * d, p, direction))[0])
        for h in (1e-5, -1e-5)
    )
    slope = sum(jax.tree.leaves(jax.tree.map(np.vdot, integral(p)[1], direction)))
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-5, abs=1e-5)


def test_a_rough_mode_still_gives_the_value_to_second_order():
    gaps, errors = [], []
    for seed in range(30):
        near = jax.tree.map(np.asarray, integral(p := random_model(seed))[2])
        moved = p | {"level": p["level"] + 0.0005 * (1 + seed)}
        (exact, _, mode), (value, _, rough) = (integral(moved, near, own) for own in (False, True))
        gaps.append(float(np.abs(rough.state - mode.state).max()))
        errors.append(abs(float(value - exact)))
    assert 1e-6 < max(gaps) < 1e-3
    assert max(errors) < 0.01 * max(gaps)


def test_a_curved_model_agrees_with_the_general_engine():
    p = random_model(3)

    def log_joint(fixed, random):
        """Here the random effects are what is sent, and not its errors."""
        (one, three), (weight, sigma, b) = random["sent"], map(fixed.get, ("weight", "sigma", "b"))
        young, old = jnp.pad(one[:-1], (1, 0)), jnp.pad(three[:-3], (3, 0))
        total = weight[0] * young + weight[1] * old + fixed["level"]
        process = norm.logpdf(random["sent"], crowding(b, jnp.stack([total, one])), sigma)
        return process.sum() - misfit(p["data"], jnp.stack([total, one - old])).sum()

    fixed = {name: value for name, value in p.items() if name != "data"}
    general = md.marginalize(log_joint, fixed, {"sent": np.zeros((2, YEARS))})
    value, gradient, _ = integral(p)
    assert -float(value) == pytest.approx(general.loglik(), abs=1e-7)
    for name, slope in general.gradient().items():
        np.testing.assert_allclose(-gradient[name], slope, atol=1e-6)


def test_a_saddle_is_not_a_mode():
    # Zero is stationary by symmetry, and there the misfit curves down faster than the prior up.
    p = random_model(0, curved=False)
    wells = {"y": 1.0, "slope": 0.0, "curl": 1.0, "precision": 200.0}
    p["data"] = {name: np.full((2, YEARS), value) for name, value in wells.items()}
    assert integral(p | {"level": np.zeros(YEARS)})[0] == np.inf


def test_new_numbers_need_no_new_trace():
    for seed in range(3):
        integral(random_model(seed, 0.5 * seed, curved=bool(seed)))
    assert len(TRACES) == 1


def test_the_misfit_is_traced_no_more_often_for_more_years_or_longer_lags():
    def traces(years, lag):
        calls, recorder = [], Recorder(2, years)
        error, arrival = recorder.arguments
        network = recorder.network([arrival * 0.5 + error, arrival])

        def counted(y, x):
            calls.append(x.shape)
            return (y - x) ** 2

        start = Mode(np.zeros(3 * years), np.zeros(2 * years), np.ones(()))
        program = jax.make_jaxpr(
            lambda s: sweep.marginal(Pipeline(1, (lag,), 1), counted, s, start)
        )
        return len(program(sweep.System(network, np.ones((1, years)))).eqns), len(calls)

    assert traces(5, 2) == traces(60, 4)


@pytest.mark.slow
def test_the_products_for_large_models_give_the_same():
    p = random_model(5)
    large = compiled(Large(2, (1, 3), 2), [])(p)
    for ours, theirs in zip(*map(jax.tree.leaves, (large, integral(p))), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-10)
