"""Student-t survey errors, against SciPy's distribution. tests/lifecycle/graphs has a graph."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import maunderderiso as md
from maunderderiso.lifecycle.fitted.fit import estimates_of
from maunderderiso.lifecycle.fitted.one_step import one_step_residuals
from tests.graph_oracle import GraphOracle
from tests.oracle import DenseLaplace, simulate_study

MODEL, OUTLIER = md.Model({"s1": "beverton-holt"}), 20
SCALE = np.sqrt(np.log1p(0.1**2))


def arguments():
    """The first stage has Student-t errors and one index 30 times too high."""
    keys = simulate_study(2, 20, seed=1, gaps=0)[0]
    keys["indices"].loc[OUTLIER, ["index", "se"]] *= 30
    return keys | {"surveys": {"s0": {"error": "student"}}}


@pytest.fixture(scope="module")
def fit():
    found = md.fit(md.Study(**arguments()), MODEL)
    assert found.converged
    return found


@pytest.fixture(scope="module")
def checks(fit):
    return md.diagnose(fit, peels=0, jitters=0, replicates=0)


def error_of(stage, logs):
    """The distribution of a log index."""
    return stats.t(4, logs, SCALE) if stage == "s0" else stats.norm(logs - SCALE**2 / 2, SCALE)


@pytest.fixture(scope="module")
def filtered(fit):
    """The exact log-likelihood and one-step-ahead residuals, on one fixed grid."""
    p, grid = fit.parameters["estimate"], np.linspace(3, 13, 500)
    points, mass, loglik, residuals = np.array([p["log_initial"]]), np.ones(1), 0.0, []
    for stage, index in fit.study.indices[["stage", "index"]].to_numpy():
        error, sigma = error_of(stage, points), np.exp(p[f"log_sigma_{stage}"])
        residuals.append(stats.norm.ppf(mass @ error.cdf(np.log(index))))
        mass = mass * error.pdf(np.log(index)) / index
        loglik += np.log(mass.sum())
        crowding = np.logaddexp(0, p.get(f"log_b_{stage}", -np.inf) + points)
        mean = points + p[f"log_a_{stage}"] - crowding - sigma**2 / 2
        moved = stats.norm.pdf(grid[:, None], mean, sigma) * (grid[1] - grid[0])
        points, mass = grid, moved @ mass / mass.sum()
    return loglik, np.array(residuals)


def test_the_likelihood_of_a_chain_with_two_error_forms(fit):
    errors = fit.process_errors["epsilon"].to_numpy()
    oracle = DenseLaplace(fit.study, MODEL.density)
    loglik, mode, _ = oracle.solve(fit.parameters["estimate"].to_dict(), errors)
    assert fit.loglik == pytest.approx(loglik, abs=1e-7)
    np.testing.assert_allclose(errors, mode, atol=1e-7)


def test_an_outlier_hardly_moves_its_abundance(fit):
    true_index = fit.study.indices["index"][OUTLIER] / 30
    assert 0.5 < fit.abundance["estimate"][OUTLIER] / true_index < 2


def test_the_grid_filter(fit, checks, filtered):
    assert md.exact_loglik(fit) == pytest.approx(filtered[0], abs=0.002)
    np.testing.assert_allclose(checks.residuals["residual"], filtered[1], atol=0.002)
    assert checks.residuals["residual"].abs().idxmax() == OUTLIER


def test_the_gaussian_filter_is_close_to_the_grid(fit, filtered):
    estimates = estimates_of(fit)
    residuals = one_step_residuals(estimates, estimates.optimum.theta, 0).indices
    np.testing.assert_allclose(residuals, filtered[1], atol=0.15)


@pytest.mark.parametrize("row", [OUTLIER, OUTLIER + 1, OUTLIER + 4])
def test_leaving_one_out(fit, checks, row):
    table = fit.study.indices
    refit = md.fit(fit.study.replace(indices=table.drop(row)), MODEL)
    state = stats.norm(*refit.abundance.loc[row, ["log_abundance", "log_abundance_se"]])
    logs, seen = np.linspace(*state.interval(1 - 1e-12), 2001), np.log(table["index"][row])
    error = error_of(table["stage"][row], logs)
    below, density = integrate.simpson(state.pdf(logs) * [error.cdf(seen), error.pdf(seen)], x=logs)
    found = checks.leave_one_out.loc[row]
    assert found["residual"] == pytest.approx(stats.norm.ppf(below), abs=1e-4)
    assert found["log_score"] == pytest.approx(np.log(density) - seen, abs=1e-4)


def test_simulated_indices_scatter_about_their_median():
    keys, truth = simulate_study(1, 400, seed=0, cv=0.5, gaps=0)
    noisy = keys["indices"].assign(survey="noisy")
    exact = noisy.assign(survey="exact", se=1e-3 * noisy["index"])
    surveys = {"noisy": {"error": "student", "catchability": 1, "extra_sd": 0.3}}
    study = md.Study(**keys | {"indices": pd.concat([noisy, exact]), "surveys": surveys})
    made = md.simulate(study, md.Model({"s0": "beverton-holt"}, ["c0_s0"]), truth, n=20, seed=1)
    tables = (own.indices.pivot(index="year", columns="survey", values="index") for own in made)
    logs = np.log(pd.concat(tables))
    z = (logs["noisy"] - logs["exact"]) / np.sqrt(np.log1p(0.5**2) + 0.3**2)
    assert stats.kstest(z, stats.t(4).cdf).pvalue > 0.01


def test_a_comparison_with_another_distribution_is_marked(fit):
    other = md.fit(md.Study(**arguments() | {"surveys": {}}), MODEL)
    assert "exact_loglik" in md.compare(fit, other)["note"].iloc[0]
    assert "note" not in md.compare(fit, fit)


def test_the_report_and_the_saved_fit(fit, tmp_path):
    shown = estimates_of(fit).with_errors(fit.study.indices).iloc[OUTLIER]
    ends = error_of("s0", np.log(shown["index"])).interval(0.95)
    np.testing.assert_allclose(np.log([shown["lower"], shown["upper"]]), ends)
    md.write_results(fit, tmp_path)
    assert "Student-t on the log scale" in (tmp_path / "report.html").read_text(encoding="utf-8")
    again = md.load(tmp_path)
    assert again.study.surveys["s0"].error == "student"
    assert again.loglik == fit.loglik
    pd.testing.assert_frame_equal(again.abundance, fit.abundance)


def test_a_zero_needs_a_detection_limit():
    keys = arguments()
    keys["indices"].loc[4, "index"] = 0
    with pytest.raises(md.StudyError, match=r"impossible under student error.*detection_limit"):
        md.Study(**keys)


@pytest.mark.slow
def test_a_chain_with_a_detection_limit_and_all_three_forms():
    keys = arguments()
    table = keys["indices"].assign(survey=keys["indices"]["stage"])
    net = table.query("stage == 's0'").assign(survey="net", se=np.nan)
    net["index"] *= np.exp(0.3 * np.random.default_rng(0).standard_t(4, len(net)))
    limit = float(net["index"].quantile(0.25))
    net["index"] *= net["index"] > limit
    surveys = {"net": {"error": "student", "catchability": "estimate", "detection_limit": limit}}
    keys |= {
        "indices": pd.concat([table.drop(OUTLIER), net]),
        "surveys": surveys | {"s1": {"error": "normal"}},
        "transitions": {"s0": {"to": "s1"}, "s1": {"to": "s0", "lag": 1}},
        "initial_sd": 0.5,
    }
    fit = md.fit(md.Study(**keys), MODEL)
    assert fit.converged
    oracle = GraphOracle(fit.study, keys, fit.model)
    loglik = oracle.solve(fit.parameters["estimate"].to_dict())[0]
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
