import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.scipy.stats import norm
from scipy import optimize, stats

import maunderderiso as md
from maunderderiso.general.marginalize import sparsity
from maunderderiso.laplace import banded
from tests import mixed_models


@pytest.mark.parametrize(
    ("family", "structure"),
    [("poisson", "200 independent blocks of 2"), ("binomial", "with a dense border of 20")],
)
def test_mixed_models_agree_with_tmb(family, structure):
    tmb = pd.read_csv(mixed_models.FOLDER / "tmb.csv", index_col=["family", "name"]).loc[family]
    marginal = mixed_models.mixed_model(family)
    assert structure in marginal.structure
    fit = marginal.fit()
    assert fit.converged
    gradient = np.concatenate(list(marginal.gradient().values()))
    ours = [fit.loglik, marginal.loglik(), *gradient]
    np.testing.assert_allclose(ours, tmb["estimate"].loc["loglik":], atol=1e-4, rtol=0)
    table = pd.concat([fit.parameters, fit.random, fit.report(mixed_models.derived)])
    reference = tmb.dropna()
    ours = table.loc[reference.index, ["estimate", "se"]]
    np.testing.assert_allclose(ours, reference, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", ["best", "alternative"])
@pytest.mark.slow
def test_the_published_models_agree_with_the_chain_engine(request, smelt, name):
    chain = request.getfixturevalue(name)
    marginal = mixed_models.life_cycle(smelt, list(chain.effects), exact_larvae=name == "best")
    fit = marginal.fit()
    assert fit.converged
    assert marginal.structure.startswith("banded")
    assert fit.loglik == pytest.approx(chain.loglik, abs=1e-4)
    columns = ["estimate", "se"]
    expected = chain.parameters.loc[fit.parameters.index, columns]
    np.testing.assert_allclose(fit.parameters[columns], expected, atol=1e-4, rtol=0)
    adults = chain.abundance.query("stage == 'adults'")[["log_abundance", "log_abundance_se"]]
    ours = fit.random.filter(like="adults", axis=0)[columns]
    np.testing.assert_allclose(ours, adults, atol=1e-4, rtol=0)


def test_a_gaussian_mixed_model_has_its_closed_form_whatever_the_units(tmp_path):
    rng = np.random.default_rng(0)
    z = np.eye(12)[rng.integers(12, size=60)]
    x = np.column_stack([np.ones(60), rng.normal(size=60) * 1e6])
    y = x @ [2, 1e-6] + z @ rng.normal(size=12) + 0.5 * rng.normal(size=60)

    def log_joint(fixed, random):
        sd, mean = jnp.exp(fixed["log_sd"]), x @ fixed["beta"] + z @ random["u"]
        return norm.logpdf(y, mean, sd[0]).sum() + norm.logpdf(random["u"], 0, sd[1]).sum()

    def exact(log_sd):
        v = np.exp(2 * log_sd[0]) * np.eye(60) + np.exp(2 * log_sd[1]) * z @ z.T
        covariance = np.linalg.inv(x.T @ np.linalg.solve(v, x))
        beta = covariance @ x.T @ np.linalg.solve(v, y)
        u = np.exp(2 * log_sd[1]) * z.T @ np.linalg.solve(v, y - x @ beta)
        return stats.multivariate_normal(x @ beta, v).logpdf(y), beta, covariance, u

    marginal = md.marginalize(log_joint, {"beta": [0, 0], "log_sd": [0, 0]}, {"u": np.zeros(12)})
    best = optimize.minimize(lambda log_sd: -exact(log_sd)[0], [0, 0], tol=1e-7)
    assert marginal.fit().loglik == pytest.approx(-best.fun, abs=1e-7)
    loglik, beta, covariance, u = exact([-0.3, 0.2])
    held = marginal.fit(hold={"log_sd[0]": -0.3, "log_sd[1]": 0.2})
    assert (held.k, held.loglik) == (2, pytest.approx(loglik, abs=1e-8))
    np.testing.assert_allclose(held.estimates["beta"], beta, rtol=1e-6)
    np.testing.assert_allclose(held.covariance, covariance, rtol=1e-5)
    np.testing.assert_allclose(marginal.mode(held.estimates)["u"], u, atol=1e-6)
    held.save(tmp_path / "fit.json")
    assert md.load(tmp_path / "fit.json").random.equals(held.random)


def test_a_report_reads_its_variables_afresh_and_bad_indices_are_refused():
    def log_joint(fixed, random, data):
        return -((fixed["a"] - 2) ** 2) - jnp.sum(random["u"][data] ** 2)

    fit, x = md.marginalize(log_joint, {"a": 0.0}, {"u": [0, 0]}, [0, 1]).fit(), [1.0]

    def predicted(fixed, random, data):
        return fixed["a"] * x[0]

    for x[0] in (1.0, 3.0):
        assert fit.report(predicted)["estimate"]["value"] == pytest.approx(2 * x[0])
    with pytest.raises(md.StudyError, match="Indices start at 0"):
        md.marginalize(log_joint, {"a": 0.0}, {"u": [0, 0]}, [1, 2])


def test_a_saddle_is_left_and_never_reported():
    """Both starts are stationary. The peaks are at a = ±1 and u = ±1."""

    def log_joint(fixed, random):
        return -((fixed["a"] ** 2 - 1) ** 2) - 5 * (random["u"] ** 2 - 1) ** 2

    marginal = md.marginalize(log_joint, {"a": 0.0}, {"u": 0.0})
    with pytest.raises(md.StudyError, match="no peak"):
        marginal.loglik()
    fit = marginal.fit()
    assert fit.converged
    found = [fit.estimates["a"], fit.random["estimate"]["u"]]
    assert np.abs(found) == pytest.approx([1, 1], abs=1e-6)


@pytest.mark.parametrize(
    ("log_joint", "words"),
    [
        (lambda f, r: f["a"] ** 2 - f["b"] ** 2, "Not converged"),
        (lambda f, r: -((f["a"] + f["b"] - 1) ** 2), "flat along a and b"),
        (lambda f, r: jnp.log(-1 - f["a"] ** 2) + f["b"], "not finite"),
    ],
)
def test_what_has_no_maximum_says_so(log_joint, words):
    fit = md.marginalize(log_joint, {"a": 0.0, "b": 0.0}).fit()
    assert not fit.converged
    assert words in fit.problems[0]
    assert "NOT CONVERGED" in repr(fit)
    assert fit.parameters["se"].isna().all()


@pytest.mark.slow
def test_entries_that_appear_far_from_the_start_are_found():
    def log_joint(fixed, random):
        u = random["u"]
        link = jnp.where(fixed["a"] > 3, 0.8, 0.0)
        return -0.5 * (u @ u + (fixed["a"] - 5) ** 2) - link * u[0] * u[-1]

    marginal = md.marginalize(log_joint, {"a": 0.0}, {"u": np.zeros(4)})
    assert marginal.structure == "4 independent blocks of 1"
    exact = 2 * np.log(2 * np.pi) - 0.5 * np.log(1 - 0.8**2)
    assert marginal.fit().loglik == pytest.approx(exact, abs=1e-9)


def random_hessian(seed, size, band, border):
    rng = np.random.default_rng(seed)
    row, column = np.indices((size, size))
    kept = (np.abs(row - column) <= band) & (row // 37 == column // 37) | (row < border)
    half = rng.normal(size=(size, size)) * kept
    order = rng.permutation(size)
    return (half + half.T + np.diag(1 + np.abs(half + half.T).sum(axis=1)))[order][:, order]


@given(st.integers(0, 99), st.integers(1, 900), st.integers(0, 5), st.integers(0, 40))
def test_every_entry_is_found_and_has_a_place(seed, size, band, border):
    hessian = random_hessian(seed, size, band, border)
    entries = sparsity.pattern(lambda vectors: vectors @ hessian, size)
    assert entries.toarray()[hessian != 0].all()
    shape, places = sparsity.arrange(entries)
    assert len(set(places)) == size
    a, b = (places[at] for at in np.nonzero(hessian))
    inner = (a < shape.body) & (b < shape.body)
    (la, ca, _), (lb, cb, _) = (np.unravel_index(at[inner], shape[:3]) for at in (a, b))
    assert (ca == cb).all()
    assert (np.abs(la - lb) <= 1).all()
    assert size < 150 or shape.probes <= border + 45


@pytest.mark.parametrize(
    "shape", [(1, 5, 3, 0), (2, 2, 1, 1), (5, 2, 2, 0), (4, 1, 5, 4), (1, 2, 65, 0)]
)
def test_blocks_solve_as_the_dense_matrix_does(shape):
    shape, rng = banded.Shape(*shape), np.random.default_rng(1)
    place, chain, _ = np.unravel_index(np.arange(shape.body), shape[:3])
    kept = np.ones((shape.size, shape.size), bool)
    near = (np.abs(place[:, None] - place) <= 1) & (chain[:, None] == chain)
    kept[: shape.body, : shape.body] = near
    half, right = rng.normal(size=kept.shape) * kept, rng.normal(size=shape.size)
    hessian = half + half.T + 40 * np.eye(shape.size)

    @jax.jit
    def solved(hessian):
        blocks = banded.measure(shape, lambda v: hessian @ v)
        factor = banded.factorise(shape, blocks)
        form = banded.quadratic_terms(shape, blocks, right).sum()
        return factor.log_det, form, *banded.solve(shape, factor, jnp.asarray(right))

    with jax.enable_x64(True):
        ours, negated = np.array(solved(hessian)), solved(-hessian)[0]
    dense = np.linalg.slogdet(hessian)[1], right @ hessian @ right, *np.linalg.solve(hessian, right)
    np.testing.assert_allclose(ours, dense, rtol=1e-10)
    assert np.isnan(negated)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (([0.0], {}), "by name"),
        (({"a": np.nan}, {}), "fixed, a: every value must be finite"),
        (({"a": [0.0, 0.0]}, {}), "Sum its terms"),
        (({"a": 0.0}, {"u": np.zeros(200_001)}), "at most 200,000"),
        (({"a": 0.0}, {}, {"site": ["x", "y"]}), "pd.factorize"),
    ],
)
def test_mistakes_are_named(arguments, words):
    with pytest.raises(md.StudyError, match=words):
        md.marginalize(lambda fixed, *rest: -(fixed["a"] ** 2), *arguments)
