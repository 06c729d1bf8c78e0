"""Draws for the models on the general engine."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from scipy import stats
from scipy.special import expit, logsumexp

import maunderderiso as md
from maunderderiso.entrainment.facilities import equations
from maunderderiso.entrainment.facilities.quadrature import Integrated
from maunderderiso.entrainment.facilities.tables import read_records
from maunderderiso.laplace import banded
from tests.conftest import DATA
from tests.posterior.test_life_cycles import assert_same_distribution

SEEN = np.array([2.8, 0.8, -0.3, 0.7, -0.1, 0.1, 1.8, 4.2])


def test_random_effects_are_drawn_with_the_inverse_of_their_hessian():
    shape, random = banded.Shape(3, 2, 2, 2), np.random.default_rng(0)
    place, chain = (np.repeat(a.ravel(), 2) for a in np.indices(shape[:2]))
    linked = np.ones((shape.size, shape.size), bool)
    linked[:-2, :-2] = (np.abs(place - place[:, None]) <= 1) & (chain == chain[:, None])
    half = random.normal(size=linked.shape) * linked
    hessian = half + half.T + 8 * np.eye(shape.size)
    with jax.enable_x64(True):
        factor = jax.jit(
            lambda: banded.factorise(shape, banded.measure(shape, lambda v: hessian @ v))
        )()
    draws = np.array([banded.draw(shape, jax.device_get(factor), random) for _ in range(8000)])
    white = draws @ np.linalg.cholesky(hessian)
    np.testing.assert_allclose(np.cov(white.T), np.eye(shape.size), atol=0.06)


def groups():
    def log_joint(fixed, random):
        means = norm.logpdf(random["group"], fixed["mean"], jnp.exp(fixed["log_sd"]))
        return jnp.sum(means + norm.logpdf(SEEN, random["group"], 1.0))

    return md.marginalize(log_joint, {"mean": 0.0, "log_sd": 0.0}, {"group": np.zeros(8)}).fit()


@pytest.mark.slow
def test_a_users_own_model_has_its_exact_posterior_and_is_saved_without_its_function(tmp_path):
    fit = groups()
    drawn = md.sample(fit, 2000, priors={"log_sd": (0, 1)})
    mean, log_sd = np.meshgrid(np.linspace(-8, 10, 600), np.linspace(-5, 3, 500))
    variance = np.exp(2 * log_sd)
    density = sum(stats.norm.logpdf(y, mean, np.sqrt(1 + variance)) for y in SEEN)
    weights = np.exp(density - log_sd**2 / 2)
    weights /= weights.sum()
    for name, grid in (("mean", mean), ("log_sd", log_sd)):
        assert_same_distribution(drawn.draws[name], lambda x, g=grid: weights[g <= x].sum())
    share = variance / (1 + variance)
    given = mean + share * (SEEN[-1] - mean), np.sqrt(share)
    assert_same_distribution(
        drawn._effects()[:, -1], lambda x: np.sum(weights * stats.norm.cdf(x, *given))
    )
    drawn.save(tmp_path / "posterior.json")
    loaded = md.load(tmp_path / "posterior.json")
    for table in ("parameters", "random"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(drawn, table))
    fit.report(lambda fixed, _: {"sd": jnp.exp(fixed["log_sd"])})
    md.write_results(fit, tmp_path / "fit")
    again = md.load(tmp_path / "fit")
    assert repr(again) == repr(fit)
    pd.testing.assert_frame_equal(again.reported, fit.reported)


def test_a_saved_fit_of_a_users_own_model_opens_with_its_closed_form():
    loaded = md.load(DATA / "formats" / "marginal_2.json")
    assert loaded.estimates["mean"] == pytest.approx(SEEN.mean())
    assert loaded.reported["estimate"]["sd"] == pytest.approx(np.sqrt(SEEN.var() - 1))
    assert len(loaded.random) == 8
    for call in (lambda: md.sample(loaded), lambda: loaded.report(lambda *_: 0.0)):
        with pytest.raises(md.StudyError, match="does not hold your function"):
            call()


@pytest.mark.slow
@pytest.mark.parametrize("found", [[0] * 9 + [1] * 5 + [2] * 4 + [3] * 2, [1, 2, 2, 3, 1, 2]])
def test_occupancy_has_its_exact_posterior_even_where_its_estimate_is_infinite(found):
    rows = [(site, visit, int(visit < k)) for site, k in enumerate(found) for visit in range(3)]
    fit = md.surveys.occupancy(pd.DataFrame(rows, columns=["site", "visit", "y"]))
    drawn = md.sample(fit, 2000, priors={"detection: Intercept": (0.5, 1)})
    state, detection = np.meshgrid(np.linspace(-6, 13, 900), np.linspace(-4, 4, 600))
    psi, p = expit(state), expit(detection)
    weights = np.prod([psi * p**k * (1 - p) ** (3 - k) + (1 - psi) * (k == 0) for k in found], 0)
    weights *= stats.norm.pdf(state, 0, 2.5) * stats.norm.pdf(detection, 0.5, 1)
    weights /= weights.sum()
    for name, grid in zip(drawn.draws, (state, detection), strict=True):
        assert_same_distribution(drawn.draws[name], lambda x, g=grid: weights[g <= x].sum())
    median = drawn.predict("occupancy")["estimate"].iloc[0]
    assert weights[psi <= median].sum() == pytest.approx(0.5, abs=0.04)


@pytest.mark.slow
def test_an_n_mixture_says_when_its_draws_reach_the_summation_limit():
    random = np.random.default_rng(1)
    y = random.binomial(np.repeat(random.poisson(8, 15), 3), 0.5)
    table = pd.DataFrame({"site": np.repeat(range(15), 3), "visit": [1, 2, 3] * 15, "y": y})
    drawn = md.sample(md.surveys.n_mixture(table), 300)
    assert "reach the summation limit" in drawn.problems[0]
    firm = md.sample(drawn.fit, priors={"detection: Intercept": (0, 0.2)})
    assert firm.converged
    lower, upper = firm.predict("abundance").iloc[0][["lower", "upper"]]
    assert lower < 8 < upper < 2 * lower


@pytest.mark.slow
@pytest.mark.parametrize("transport", [0.0, 0.5])
def test_the_quadrature_of_facility_counts_is_the_plain_sum(transport):
    given = md.entrainment.example("facility-counts")
    data = read_records(given["counts"][:16], given["trials"], "SWP").data()
    theta = np.array([0.9, -0.7, 2.0, -0.5, -0.1, -0.6, 1.3, transport])
    grid, (shifts, of_shifts) = np.linspace(-6, 6, 401), np.polynomial.hermite_e.hermegauss(11)
    weights, total = np.log(stats.norm.pdf(grid) * 0.03), float(data.constant)
    for month, series in zip(zip(*data.months, strict=True), data.series, strict=True):
        count, log_rate, velocity, ratio = month
        logits = equations.efficiency(theta, velocity) + theta[6] * np.dstack(
            np.meshgrid(grid, grid)
        )
        by_shift = [
            logsumexp(equations.log_counts(chances, count, series) + weights + weights[:, None])
            for shift in (shifts if transport else np.zeros(1))
            for chances in [
                equations.log_arriving(theta, ratio, shift) + log_rate + np.log(expit(logits))
            ]
        ]
        total += logsumexp(by_shift, b=of_shifts / of_shifts.sum() if transport else 1)
    trials = data.trials
    chance = np.exp(equations.log_recaptured(theta, trials, grid[:, None]))
    each = trials.recaptured * np.log(chance) + (trials.released - trials.recaptured) * np.log1p(
        -chance
    )
    total += logsumexp(each + weights[:, None], axis=0).sum()
    with jax.enable_x64(True):
        assert -jax.jit(Integrated(transport > 0))(theta, 0.0, data) == pytest.approx(
            total, abs=0.02
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "table", "columns"),
    [
        ("competing_risks", "abundance", ["estimate", "lower", "upper"]),
        ("facility_counts", "years", ["median", "lower", "upper"]),
        ("regional_abundance", "abundance", ["estimate", "lower", "upper"]),
    ],
)
def test_a_short_chain_lies_about_its_fit_and_is_saved_whole(kind, table, columns, tmp_path):
    fit = md.load(DATA / "formats" / f"{kind}_2.json")
    drawn = md.sample(fit, 40, chains=2, warmup=50)
    median, (_, lower, upper) = (
        getattr(drawn, table)[columns[0]],
        getattr(fit, table)[columns].T.to_numpy(),
    )
    assert median.between(lower, upper).mean() > 0.95
    md.write_results(drawn, tmp_path)
    assert "Not converged" in (tmp_path / "report.html").read_text(encoding="utf-8")
    pd.testing.assert_frame_equal(getattr(md.load(tmp_path), table), getattr(drawn, table))
    if kind == "competing_risks":
        drawn._failures = []
        usual, new = (md.entrainment.project(r).table["median"] for r in (fit, drawn))
        np.testing.assert_allclose(np.log(new), np.log(usual), atol=0.5)
        np.testing.assert_allclose(drawn.evidence["evidence"], fit.evidence["evidence"], atol=0.2)
        usual, new = (md.entrainment.flow_response(r).table for r in (fit, drawn))
        assert new["estimate"].between(usual["lower"], usual["upper"]).all()
    if kind == "facility_counts":
        drawn._failures = []
        usual, new = (md.entrainment.predictive_check(r).table["p_value"] for r in (fit, drawn))
        np.testing.assert_allclose(new, usual, atol=0.2)
