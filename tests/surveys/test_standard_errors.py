"""Every standard error, against a likelihood written here and differentiated numerically."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import maunderderiso as md
from maunderderiso.surveys.indices import indices_table

S = md.surveys


def jacobian(function, at, step=1e-4):
    moves = step * np.eye(len(at))
    return np.array([(function(at + d) - function(at - d)) / (2 * step) for d in moves])


def covariance_of(loglik, fit):
    at = fit.parameters["estimate"].to_numpy()
    assert loglik(at) == pytest.approx(fit.loglik, abs=1e-6)
    covariance = np.linalg.inv(-jacobian(lambda p: jacobian(loglik, p), at))
    np.testing.assert_allclose(fit.parameters["se"], np.sqrt(np.diag(covariance)), rtol=2e-3)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=5e-3, atol=1e-5)
    return at, covariance


def assert_errors(found, function, at, covariance):
    slopes = jacobian(lambda p: np.ravel(function(p)), at)
    expected = np.sqrt(np.sum(slopes * (covariance @ slopes), axis=0))
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def arrays(model, sites):
    """y and standardised secchi by (season, site, visit), and standardised depth by site."""
    table = S.example(model)
    y, secchi, depth = (table[c].to_numpy().reshape(-1, sites, 3) for c in ("y", "secchi", "depth"))
    return y, stats.zscore(secchi, axis=None, ddof=1), depth[:, :, 0]


def test_occupancy(single):
    y, secchi, depth = (values[0] for values in arrays("occupancy", 150))

    def there(p):
        return expit(p[0] + p[1] * stats.zscore(depth, ddof=1))

    def seen(p):
        return expit(p[2] + p[3] * secchi)

    def joint(p):
        return there(p) * np.where(y, seen(p), 1 - seen(p)).prod(axis=1)

    def total(p):
        return joint(p) + (1 - there(p)) * ~y.any(axis=1)

    fitted = covariance_of(lambda p: np.log(total(p)).sum(), single)
    assert_errors(single.predict("occupancy")["se"], there, *fitted)
    assert_errors(single.predict("detection")["se"], seen, *fitted)
    assert_errors(single.seasons["projected_se"], lambda p: there(p).mean(), *fitted)
    assert_errors(single.seasons["smoothed_se"], lambda p: np.mean(joint(p) / total(p)), *fitted)


def test_dynamic_occupancy(dynamic):
    y, secchi, depth = arrays("dynamic-occupancy", 150)
    z = (np.arange(256)[:, None] >> np.arange(8) & 1)[:, :, None]  # every history of a site

    def lost(p):
        return expit(p[3] + p[4] * stats.zscore(depth[:-1], axis=None, ddof=1))

    def prior(p):
        first = expit(p[0] + p[1] * stats.zscore(depth[0], ddof=1))
        later = np.where(z[:, :-1], 1 - lost(p), expit(p[2]))
        return np.where(z[:, 0], first, 1 - first) * np.where(z[:, 1:], later, 1 - later).prod(1)

    def joint(p):
        seen = expit(p[5] + p[6] * secchi)
        return prior(p) * np.where(z, np.where(y, seen, 1 - seen).prod(2), ~y.any(2)).prod(1)

    def share(chances):
        return z[:, :, 0].T @ (chances / chances.sum(axis=0)).mean(axis=1)

    fitted = covariance_of(lambda p: np.log(joint(p).sum(axis=0)).sum(), dynamic)
    assert_errors(dynamic.predict("extinction")["se"], lost, *fitted)
    assert_errors(dynamic.seasons["projected_se"], lambda p: share(prior(p)), *fitted)
    assert_errors(dynamic.seasons["smoothed_se"], lambda p: share(joint(p)), *fitted)


def test_n_mixture(mixture):
    y, secchi, depth = arrays("n-mixture", 40)
    volume, n = S.example("n-mixture")["volume"].to_numpy()[::3].reshape(12, 40), np.arange(70)
    ways = np.nan_to_num(stats.binom.logpmf(y[..., None], n, 0.5) + n * np.log(2)).clip(-1e9).sum(2)
    ways += stats.poisson.logpmf(n, 1) + 1

    def density(p):
        by_season = p[0] + np.r_[0, p[1:12]][:, None]
        return np.exp(by_season + p[12] * stats.zscore(depth, axis=None, ddof=1))

    def loglik(p):
        mean, logit = density(p) * volume, p[13] + p[14] * secchi
        slope = np.log(mean) + np.log(expit(-logit)).sum(axis=2)
        sums = np.exp(ways + n * slope[..., None]).sum(axis=2)
        return np.sum(np.log(sums) - mean + (y * logit).sum(axis=2))

    def index(p):
        return np.average(density(p), axis=1, weights=volume.mean(axis=0))

    at, covariance = covariance_of(loglik, mixture)
    assert_errors(mixture.predict("abundance")["se"], lambda p: density(p) * volume, at, covariance)
    assert_errors(mixture.seasons["se"], index, at, covariance)
    indices = mixture.indices("adults")
    assert_errors(indices["total_se"], index, at, covariance)
    # A shared error cancels in the ratio of two years, which leaves the two years' own errors.
    first, second = np.triu_indices(12, 1)
    own = (indices["se"] / indices["index"]).to_numpy()
    slopes = jacobian(lambda p: np.log(index(p)[first] / index(p)[second]), at)
    expected = np.sqrt(np.sum(slopes * (covariance @ slopes), axis=0))
    np.testing.assert_allclose(np.hypot(own[first], own[second]), expected, rtol=0.02)


@pytest.mark.parametrize("own", [[0.1, 0.12], [0.1, 0.2, 0.15], [0.1, 0.2, 0.15, 0.3, 0.12]])
def test_an_index_has_its_own_error_apart_from_the_shared_one(own):
    index, years = 100.0 * np.arange(1, len(own) + 1), 2000 + np.arange(len(own))
    table = indices_table(years, np.log(index), np.diag(np.square(own)) + 0.4**2, "adults", None)
    np.testing.assert_allclose(table["se"], index * own)
    np.testing.assert_allclose(table["total_se"], index * np.hypot(own, 0.4))


@pytest.mark.slow
def test_regional_abundance(regional):
    """TMB's formula, from a dense Hessian of the joint density, in place of the banded engine."""
    import jax

    model, maximum, data = regional._model, regional._maximum, regional._data
    free, k = np.flatnonzero(model.free), regional.k
    cohorts, block = len(model.seasons), model.equations.shape.block
    with jax.enable_x64():
        compiled = jax.jit(jax.grad(model.equations, 1))
        value = jax.jit(model.equations)

        def gradient(theta, random):
            return np.reshape(compiled(theta, random, data), (cohorts, block))

        def hessians(theta, random):
            """Cohorts are independent, so one nudge serves them all."""
            by_error = jacobian(lambda d: gradient(theta, random + np.tile(d, cohorts)), zero)
            return by_error.transpose(1, 0, 2)

        def whole(p):
            theta = maximum.theta.copy()
            theta[free] = p
            return theta

        def mode(p):
            random = maximum.random
            for _ in range(8):
                random = random - (given @ gradient(whole(p), random)[..., None]).ravel()
            return random

        def loglik(p):
            random = mode(p)
            curvature = np.linalg.slogdet(hessians(whole(p), random))[1].sum()
            return -float(value(whole(p), random, data)) - 0.5 * curvature

        zero, at = np.zeros(block), maximum.theta[free]
        given = np.linalg.inv(hessians(maximum.theta, maximum.random))
        # A step of one standard error, in a direction that the reported covariance gives, costs ½.
        units = regional._units[np.ix_(free, free)]
        root = np.linalg.solve(units, np.linalg.cholesky(regional.covariance))
        top = loglik(at)
        drops = [2 * top - loglik(at + 0.05 * d) - loglik(at - 0.05 * d) for d in root.T]
        np.testing.assert_allclose(np.array(drops) / 0.05**2, np.ones(k), rtol=0.02)
        np.testing.assert_allclose(
            regional.parameters["se"].dropna() ** 2, np.diag(regional.covariance)
        )

        def quantities(theta, random):
            """By cohort: log abundance by month and region, log survival, and the log index."""
            n = model.abundance(theta, random, data).transpose(1, 0, 2)
            totals = np.log(n.sum(axis=2))
            flat = np.log(n).reshape(cohorts, -1)
            return np.column_stack([flat, totals[:, -1] - totals[:, 0], totals[:, -1]])

        by_parameter = jacobian(
            lambda s: quantities(whole(at + root @ s), mode(at + root @ s)), 0 * at
        )
    by_error = jacobian(
        lambda d: quantities(maximum.theta, maximum.random + np.tile(d, cohorts)), zero
    )
    conditional = np.einsum("icq,cij,jcq->cq", by_error, given, by_error, optimize=True)
    expected = np.sqrt(conditional + np.sum(by_parameter**2, axis=0))
    abundance, survival = regional.abundance, regional.cohort_survival()
    indices = regional.indices("adults")
    np.testing.assert_allclose(abundance.eval("se / estimate"), expected[:, :-2].ravel(), rtol=5e-3)
    np.testing.assert_allclose(survival.eval("se / estimate"), expected[:, -2], rtol=5e-3)
    np.testing.assert_allclose(indices["total_se"] / indices["index"], expected[:, -1], rtol=5e-3)
    # With the chance of capture known, the years share next to no error.
    np.testing.assert_allclose(indices["se"] / indices["index"], expected[:, -1], rtol=0.06)
