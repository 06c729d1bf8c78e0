"""Ricker curves on brood tables are a linear mixed model, which has a closed form."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import maunderderiso as md
from maunderderiso.lifecycle.study.past import known_by
from tests.lifecycle.populations.conftest import ABOUT, MODEL, NAMES, YEARS


class MixedModel:
    def __init__(self, rows, estimates):
        rows, value = rows if "x" in rows else self.design(rows), dict(estimates.items())
        self.x, years, group = (rows[name].to_numpy() for name in ("x", "year", "group"))
        spawners, recruits, size = (
            rows[name].to_numpy() for name in ("spawners", "recruits", "size")
        )
        self.own = 1.0 * (rows["number"].to_numpy()[:, None] == np.arange(len(NAMES)))
        sigma, rho = np.exp(value["log_sigma_spawners"]), np.tanh(value["atanh_rho_spawners"])
        c, same = 1 / (1 + np.exp(-value["logit_synchrony_spawners"])), self.own @ self.own.T
        self.between = np.exp(2 * value["log_between_warm"])
        self.covariance = (
            sigma**2 * rho ** np.abs(years[:, None] - years) * (c + (1 - c) * same)
            + same * np.exp(2 * value["log_between_a_spawners"])
            + same * self.between * np.outer(self.x, self.x)
        )
        mean = (
            value["log_a_spawners"]
            - sigma**2 / 2
            - np.exp(value["log_b_spawners"]) * spawners / size
        )
        mean += self.x * [value[f"warm[{own}]"] for own in group]
        self.residuals = np.log(recruits / spawners) - mean
        root = linalg.cho_factor(self.covariance)
        self.weights = linalg.cho_solve(root, self.residuals)
        scale = np.log(np.diag(root[0]) * recruits * np.sqrt(2 * np.pi)).sum()
        self.loglik = -0.5 * self.residuals @ self.weights - scale
        self.means = np.array([value[f"warm[{group}]"] for group in ABOUT["group"]])
        self.with_common = sigma * c**0.5 * rho ** np.abs(YEARS[:, None] - years)

    @staticmethod
    def design(rows):
        rows = rows.merge(ABOUT.assign(number=range(len(NAMES))))
        by = rows.groupby("population")["heat"]
        return rows.assign(x=(rows["heat"] - by.transform("mean")) / by.var().mean() ** 0.5)

    def slopes(self):
        """Each population's coefficient given the data, and its variance."""
        link = self.between * self.own.T * self.x
        variance = self.between - np.diag(link @ np.linalg.solve(self.covariance, link.T))
        return self.means + link @ self.weights, variance


def slopes_in(function, estimates, step=1e-4):
    moves = (step * (estimates.index == name) for name in estimates.index)
    return np.array([function(estimates + m) - function(estimates - m) for m in moves]) / (2 * step)


def test_the_likelihood_and_its_curvature(rows, pooled):
    estimates, rows = pooled.parameters["estimate"], MixedModel.design(rows)
    assert pooled.converged
    assert (pooled.k, pooled.n, pooled.boundaries) == (9, len(rows), [])
    assert pooled.loglik == pytest.approx(MixedModel(rows, estimates).loglik, abs=1e-4)

    def gradient(at):
        return slopes_in(lambda own: MixedModel(rows, own).loglik, at)

    np.testing.assert_allclose(gradient(estimates), 0, atol=2e-3)
    covariance = np.linalg.inv(-slopes_in(gradient, estimates, 1e-3))
    np.testing.assert_allclose(pooled.parameters["se"], np.diag(covariance) ** 0.5, rtol=1e-3)


def test_each_populations_own_values(rows, pooled):
    estimates, table = pooled.parameters["estimate"], pooled.populations.set_index("parameter")
    model = MixedModel(rows, estimates)
    slopes, variance = model.slopes()
    jacobian = slopes_in(lambda own: MixedModel(rows, own).slopes()[0], estimates)
    variance = variance + np.diag(jacobian.T @ pooled.covariance.to_numpy() @ jacobian)
    assert table.loc["warm", "population"].tolist() == NAMES
    np.testing.assert_allclose(table.loc["warm", "estimate"], slopes, atol=1e-5)
    np.testing.assert_allclose(table.loc["warm", "se"], variance**0.5, rtol=1e-3)
    b = np.exp(estimates["log_b_spawners"]) / ABOUT["size"]
    np.testing.assert_allclose(table.loc["log_b_spawners", "natural"], b, rtol=1e-6)
    common = model.with_common @ model.weights
    np.testing.assert_allclose(pooled.common_errors["epsilon"], common, atol=1e-4)


def test_an_impact_is_of_each_populations_own_coefficient(rows, pooled):
    model = MixedModel(rows, pooled.parameters["estimate"])
    expected = rows.assign(expected=-model.x * (model.own @ model.slopes()[0]), stage="recruits")
    table = md.impact(pooled, "warm").table
    both = expected.merge(table, on=["population", "year", "stage"])
    assert len(both) == len(rows)
    np.testing.assert_allclose(both["log_ratio"], both["expected"], atol=1e-4)
    np.testing.assert_allclose(both["log_abundance"], np.log(both["recruits"]), atol=1e-4)
    assert table[table["population"] == "Birch"]["year"].min() == 1996
    one = md.impact(pooled, "warm", populations=["elm"]).table
    pd.testing.assert_frame_equal(one, table[table["population"] == "Elm"].reset_index(drop=True))


def test_each_population_has_its_own_reference_points(pooled):
    own = pooled.populations.pivot(index="population", columns="parameter", values="estimate")
    points = md.reference_points(pooled).loc["S_eq"].set_index("population")
    expected = own["log_a_spawners"] / np.exp(own["log_b_spawners"])
    np.testing.assert_allclose(points["estimate"], expected[NAMES], rtol=1e-5)


def test_simulated_stocks_have_the_fitted_covariance(rows, pooled):
    estimates, squares = pooled.parameters["estimate"], []
    for study in md.simulate(pooled, n=12):
        new = rows.drop(columns="recruits").merge(study.indices[["population", "year", "index"]])
        model = MixedModel(new.rename(columns={"index": "recruits"}), estimates)
        squares.append(model.residuals @ model.weights)
    assert 0.005 < stats.chi2(12 * len(rows)).cdf(sum(squares)) < 0.995


def test_fit_many_agrees_with_fit(stocks, pooled):
    table = md.fit_many(stocks, [MODEL], estimates=True).iloc[0]
    assert table["loglik"] == pytest.approx(pooled.loglik, abs=1e-4)
    assert (table["k"], table["pooling"]) == (pooled.k, "b=shared effects=grouped")
    for name, value in pooled.parameters["estimate"].items():
        assert table[f"estimate_{name}"] == pytest.approx(value, abs=5e-3)


def test_a_saved_fit_opens_whole(pooled, tmp_path):
    pooled.save(tmp_path / "fit.json")
    loaded = md.load(tmp_path / "fit.json")
    assert loaded.model == pooled.model
    pd.testing.assert_frame_equal(loaded.populations, pooled.populations)
    pd.testing.assert_frame_equal(loaded.study.covariates, pooled.study.covariates)


def test_what_is_for_one_population_says_so(pooled):
    with pytest.raises(md.StudyError, match="is for a study of one population, and this one has 6"):
        md.exact_loglik(pooled)


@pytest.mark.slow
def test_an_effect_with_opposite_signs_in_two_groups_is_established(pooled):
    found = md.evidence(pooled, replicates=20).table.loc["warm"]
    assert found["statistic"] > 10
    assert found["p_adjusted"] == pytest.approx(1 / 21)


@pytest.mark.slow
def test_a_hindcast_forecasts_each_population_with_its_common_errors_unknown(rows, pooled):
    result = md.hindcast(pooled, years=1)
    found = result.table.query("method == 'model'").set_index("population").loc[NAMES]
    # The closed form needs the estimates from the earlier years, and the scaling that they gave.
    past = rows["year"] < YEARS[-1]
    fit = md.fit(known_by(pooled.study, YEARS[-2], YEARS[-1]), MODEL)
    by = rows["heat"].where(past).groupby(rows["population"])
    x = (rows["heat"] - by.transform("mean")) / by.var().mean() ** 0.5
    whole = MixedModel(MixedModel.design(rows).assign(x=x), fit.parameters["estimate"])
    seen, new = np.flatnonzero(past), np.flatnonzero(~past)
    gain = np.linalg.solve(
        whole.covariance[np.ix_(seen, seen)], whole.covariance[np.ix_(seen, new)]
    )
    surprise = whole.residuals[new] - whole.residuals[seen] @ gain
    np.testing.assert_allclose(np.log(found["observed"] / found["forecast"]), surprise, atol=2e-3)
    known = np.diag(whole.covariance[np.ix_(new, new)] - whole.covariance[np.ix_(new, seen)] @ gain)
    ratio = np.log(found["upper"] / found["forecast"]) / stats.norm.ppf(0.975) / known**0.5
    assert ratio.between(1, 1.25).all()  # the doubt about the estimates adds a little


@pytest.mark.slow
def test_fixed_values_priors_and_gauss_newton(rows, stocks):
    """The model is linear in its errors, so the two approximations are both exact."""
    changes = {"fixed": {"b_spawners": 6e-4}, "priors": {"log_a_spawners": (0.5, 0.1)}}
    fit = md.fit(stocks.replace(approximation="gauss-newton"), md.Model(**vars(MODEL) | changes))
    estimates = fit.parameters["estimate"]
    prior = stats.norm(0.5, 0.1).logpdf

    def posterior(own):
        return MixedModel(rows, own).loglik + prior(own["log_a_spawners"])

    assert (fit.converged, fit.k, fit.approximation) == (True, 8, "gauss-newton")
    assert fit.loglik + fit.log_prior == pytest.approx(posterior(estimates), abs=1e-4)
    free = estimates.index != "log_b_spawners"
    np.testing.assert_allclose(slopes_in(posterior, estimates)[free], 0, atol=2e-3)
