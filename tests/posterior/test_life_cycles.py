"""Draws for a life cycle, against a posterior that is worked out exactly on a grid."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maunderderiso as md
from maunderderiso.lifecycle.analysis.uncertainty.posterior import LifeCyclePosterior
from maunderderiso.lifecycle.fitted.fit import estimates_of
from maunderderiso.lifecycle.model import parameters
from maunderderiso.posterior.target import lay_out
from tests.conftest import DATA

YEARS, CV, FIRST = 12, 0.3, 5.0
VARIANCE = np.log1p(CV**2)
LOGS = FIRST + np.cumsum(np.random.default_rng(3).normal(0, 0.35, YEARS))
PRIORS = {"log_a_fish": (0.1, 0.3), "log_sigma_fish": (-1.0, 0.8)}


def walk(priors):
    """On the log scale this is linear and normal, so a Kalman filter gives its likelihood."""
    indices = pd.DataFrame({"year": range(YEARS), "index": np.exp(LOGS), "cv": CV})
    study = md.Study(["fish"], indices, error="lognormal")
    return md.fit(study, md.Model(fixed={"log_initial": FIRST}, priors=priors))


def kalman(drift, sigma):
    """The log-likelihood, and the mean and variance of the last log abundance."""
    mean, variance, loglik = FIRST - drift, -(sigma**2), 0.0
    for seen in LOGS + VARIANCE / 2:
        mean, variance = mean + drift, variance + sigma**2
        loglik += stats.norm.logpdf(seen, mean, np.sqrt(variance + VARIANCE))
        gain = variance / (variance + VARIANCE)
        mean, variance = mean + gain * (seen - mean), (1 - gain) * variance
    return loglik, mean, variance


def assert_same_distribution(draws, cdf):
    """At five quantiles, within four Monte Carlo errors of 2,000 independent draws."""
    for level in (0.025, 0.25, 0.5, 0.75, 0.975):
        error = np.sqrt(level * (1 - level) / 2000)
        assert cdf(np.quantile(draws, level)) == pytest.approx(level, abs=4 * error)


@pytest.fixture(scope="module")
def posterior():
    return md.sample(walk(PRIORS), 2000)


@pytest.mark.parametrize("stated", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_draws_and_the_states_are_those_of_the_exact_posterior(stated, request):
    drawn = request.getfixturevalue("posterior") if stated else md.sample(walk({}), 2000)
    log_a, log_sigma = np.meshgrid(np.linspace(-1.5, 2, 500), np.linspace(-9, 1, 700))
    sigma = np.exp(log_sigma)
    density, mean, variance = kalman(drift := log_a - sigma**2 / 2, sigma)
    if stated:
        density += stats.norm.logpdf(log_a, *PRIORS["log_a_fish"])
        density += stats.norm.logpdf(log_sigma, *PRIORS["log_sigma_fish"])
    else:
        density += stats.norm.logpdf(drift, 0, 5) + stats.norm.logpdf(sigma, 0, 2) + log_sigma
    weights = np.exp(density) / np.exp(density).sum()
    assert drawn.converged
    for name, grid in (("log_a_fish", log_a), ("log_sigma_fish", log_sigma)):
        assert_same_distribution(drawn.draws[name], lambda x, g=grid: weights[g <= x].sum())
    last = drawn.abundance.iloc[-1]
    for column, level, error in (("lower", 0.025, 0.01), ("estimate", 0.5, 0.03)):
        chance = stats.norm.cdf(np.log(last[column]), mean, np.sqrt(variance))
        assert np.sum(weights * chance) == pytest.approx(level, abs=error)
    future = md.project(drawn, 4, draws=8000)
    assert "from the posterior" in str(future)
    ahead = mean + 4 * drift, np.sqrt(variance + 4 * sigma**2)
    assert_same_distribution(
        future.log_abundance["baseline"][:, -1, 0],
        lambda x: np.sum(weights * stats.norm.cdf(x, *ahead)),
    )


@pytest.mark.slow
@pytest.mark.parametrize("left", [(), ("log_b_",), ("log_minus_",)])
def test_a_stated_prior_is_a_density_of_the_reported_parameter(smelt, left):
    """Whatever is `left` keeps its default, which is a density of the sampler's value."""
    forms = {"larvae": "beverton-holt", "juveniles": "deriso-schnute", "adults": "ricker"}
    model = md.Model(forms, ["TpAJ_LB"], autocorrelated=["adults"])
    names = md.fit(smelt, model).parameters.index
    centres = {n: -6 if n.startswith("log_b_") else 0 for n in names if not n.startswith(left)}
    fit = LifeCyclePosterior._start(md.fit(smelt, model), {n: (c, 3) for n, c in centres.items()})
    own, target = estimates_of(fit), LifeCyclePosterior._target(fit, {})
    coordinates, centre, _ = lay_out(target)
    stated = np.array([u.name in centres for u in target.unknowns])

    def measured(y):
        reported = parameters.reported(own.layout, own.problem, own.rates(coordinates.theta(y)))
        return np.where(stated, reported @ coordinates.place.T, coordinates.values(y))

    def excess(y):
        steps = 1e-5 * np.eye(len(y))
        slopes = (measured(y + steps) - measured(y - steps)) / 2e-5
        of_defaults = -0.5 * np.sum(coordinates.scores(coordinates.values(y)) ** 2)
        return coordinates.log_prior(y) - of_defaults - np.linalg.slogdet(slopes)[1]

    found = [
        excess(centre + move) for move in np.random.default_rng(0).normal(size=(5, len(centre)))
    ]
    np.testing.assert_allclose(found, found[0], atol=1e-5)


def test_a_posterior_is_saved_whole_and_written_as_a_report(posterior, tmp_path):
    md.write_results(posterior, tmp_path)
    loaded = md.load(tmp_path)
    assert repr(loaded) == repr(posterior)
    for table in ("parameters", "draws", "abundance"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(posterior, table))
    assert len(pd.read_csv(tmp_path / "draws.csv")) == 8000


def test_a_saved_posterior_of_format_2_opens_and_says_that_it_is_too_short():
    loaded = md.load(DATA / "formats" / "posterior_2.json")
    assert loaded.draws.shape == (40, 2)
    assert len(loaded.abundance) == YEARS
    assert "NOT CONVERGED" in str(loaded)
    assert not loaded.abundance["converged"].any()
    with pytest.raises(md.StudyError, match="needs draws that converged"):
        md.project(loaded)


def test_the_verdict_counts_divergences(posterior):
    def with_diverging(count):
        diverging = np.arange(8000).reshape(4, -1) < count
        drawn = posterior._drawn._replace(
            chains=posterior._drawn.chains._replace(diverging=diverging)
        )
        return LifeCyclePosterior(posterior.fit, drawn)

    assert with_diverging(3).converged
    assert "3 of the draws diverged" in with_diverging(3).problems[0]
    assert "Not converged: 21 draws diverged" in with_diverging(21).problems[0]


def test_the_draws_do_not_depend_on_the_threads(posterior):
    again = md.sample(posterior.fit, 2000, threads=1)
    pd.testing.assert_frame_equal(again.draws, posterior.draws)


@pytest.mark.slow
def test_arviz_agrees_on_how_the_chains_mixed(posterior):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # ArviZ announces its next release on import
        import arviz
    data, table = posterior.to_arviz(), posterior.parameters
    assert data.posterior["log_abundance"].shape == (4, 2000, YEARS, 1)
    for name in table.index:
        assert float(arviz.rhat(data, var_names=name)[name]) == pytest.approx(
            table["r_hat"][name], abs=1e-6
        )
        assert float(arviz.ess(data, var_names=name)[name]) == pytest.approx(
            table["ess"][name], rel=0.02
        )


@pytest.mark.slow
def test_a_life_cycle_that_spans_years_is_sampled_about_its_fit():
    model = md.Model({"spawners": "ricker"}, ["e0"], autocorrelated=["spawners"])
    fit = md.fit(md.load_study("simulated-salmon"), model)
    drawn = md.sample(fit, 500)
    table, usual = drawn.parameters, fit.parameters
    assert drawn.divergences == 0
    assert ((table["median"] - usual["estimate"]).abs() < table["sd"]).all()
    np.testing.assert_allclose(
        table["natural"].filter(like="share"), usual["natural"].filter(like="share"), atol=0.02
    )
    gaps = np.log(drawn.abundance["estimate"]) - fit.abundance["log_abundance"]
    assert (gaps.abs() < 0.5 * fit.abundance["log_abundance_se"]).all()


def test_what_cannot_be_sampled_is_refused(posterior, unconverged):
    for fit, arguments, words in (
        (unconverged, {}, "needs a fit that converged"),
        (posterior, {}, "give a life-cycle fit"),
        (posterior.fit, {"acceptance": 1}, "acceptance"),
        (posterior.fit, {"draws": 50_000}, "over the limit"),
        (posterior.fit, {"priors": {"log_a_fsh": (0, 1)}}, "log_a_fish"),
    ):
        with pytest.raises(md.StudyError, match=words):
            md.sample(fit, **arguments)
