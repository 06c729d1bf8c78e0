"""Every standard error and interval, against a closed form or the errors of known values."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.special import logit

import maunderderiso as md
from maunderderiso.entrainment.examples import FACILITY_TRUTH, RISK_TRUTH
from maunderderiso.entrainment.facilities.equations import NAMES
from tests.entrainment.test_competing_risks import plain_model

E = md.entrainment


def rms(z):
    return np.sqrt(np.mean(np.square(z)))


def test_the_salvage_rules_errors_are_the_sandwich_of_its_estimating_equations(rule):
    days = rule.days.query("left_out == ''")
    flow, turbidity, salvage = days[["flow", "prior_turbidity", "salvage"]].to_numpy().T

    def mean(p):
        trigger = np.where(turbidity < p[4], p[2] + p[3] * (turbidity - p[4]), p[2])
        return np.where(flow < trigger, p[0] + p[1] * (flow - trigger), p[0])

    table, n = rule.parameters, len(days)
    p, sigma = table["estimate"].to_numpy()[:5], table["estimate"]["sigma"]
    slopes, errors = optimize.approx_fprime(p, mean, 1e-7 * np.abs(p)), salvage - mean(p)
    bread = np.linalg.inv(slopes.T @ slopes)
    se = np.sqrt(np.diag(bread @ (slopes.T * errors**2) @ slopes @ bread) * n / (n - 5))
    np.testing.assert_allclose(table["se"], [*se, stats.sem(errors**2) / (2 * sigma)], rtol=0.02)
    np.testing.assert_allclose((table["upper"] - table["lower"])[:5], 3.92 * se, rtol=0.02)


@pytest.mark.slow
def test_the_salvage_rules_errors_are_the_spread_of_its_estimates(rule):
    fits = [E.salvage_rule(rule.simulate(seed=seed)).parameters for seed in range(60)]
    spread = np.std([fit["estimate"] for fit in fits], axis=0)
    np.testing.assert_allclose(np.mean([fit["se"] for fit in fits], axis=0), spread, rtol=0.4)


def standardised_errors(given, seed):
    """Of each kind of estimate, from data drawn by the printed equations."""
    rng = np.random.default_rng(seed)
    with jax.enable_x64(True):
        true = plain_model(given, RISK_TRUTH, rng.normal(size=(21, 14)))
    n, share, lost, omega, f, m = map(np.asarray, true)
    # The tables list a year's stages alphabetically.
    expected = {
        "index": (n * [1, 1, 0.42, 0.19, 1, 1, 1])[:, np.argsort(given["stages"])],
        "estimate": (lost * omega)[:, np.argsort(given["entrained"])],
    }
    data = {"lengths": given["lengths"].assign(counted=rng.binomial(28, omega[:, :2]).ravel())}
    for name, (column, mean) in zip(("indices", "entrainment"), expected.items(), strict=True):
        seen = mean.ravel() * rng.lognormal(-np.log(1.09) / 2, np.sqrt(np.log(1.09)), mean.size)
        data[name] = given[name].assign(**{column: seen, "se": 0.3 * seen})
    fit = E.competing_risks(E.Study(**given | data))
    losses, fitted, found = fit.entrainment, fit.fitted, []
    for table, column, truth, link in (
        (fit.abundance, "estimate", n, np.log),
        (fit.natural_mortality, "estimate", m, np.log),
        (losses, "F", f, np.log),
        (losses, "number", lost, np.log),
        (losses, "proportion", lost / n[:, [0, 1, 3, 4, 5]], np.log),
        (losses, "share", share, logit),
        (fitted.query("kind == 'index'"), "expected", expected["index"], np.log),
        (fitted.query("kind != 'index'"), "expected", expected["estimate"], np.log),
    ):
        for end in ("lower", "upper"):
            name = end if column == "estimate" else f"{column}_{end}"
            se = (link(table[name]) - link(table[column])) / 1.96
            found.append(rms((link(table[column]) - link(truth.ravel())) / se))
    table = fit.abundance
    return [*found, rms((table["log_abundance"] - np.log(n.ravel())) / table["log_abundance_se"])]


def test_competing_risks_intervals_match_the_errors_of_known_values(given):
    """One study's estimates of F share the error in its bias, so it takes several studies."""
    found = np.array([standardised_errors(given, seed) for seed in range(4)])
    np.testing.assert_allclose(np.sqrt(np.mean(found**2, axis=0)), 1.05, atol=0.35)


def test_probabilities_follow_from_the_standard_errors(risks):
    losses = risks.entrainment
    odds, se = (
        logit(losses["share"]),
        (logit(losses["share_upper"]) - logit(losses["share"])) / 1.96,
    )
    over = stats.norm.sf(np.log(0.41), odds, se)
    np.testing.assert_allclose(losses["p_over_reference"], over, atol=1e-4)
    table = risks.parameters.loc[list(risks.effects)]
    signs = [1 if name == "flow_secchi" else -1 for name in risks.effects]
    np.testing.assert_allclose(
        risks.evidence["evidence"], stats.norm.cdf(signs * table["estimate"] / table["se"])
    )


def test_a_projections_spread_is_that_of_its_parts(given):
    """The first recruits are the spawners times a lognormal rate, which one effect multiplies."""
    effects = given["effects"] | {"temperature": {"recruitment": {"PL1": "temperature"}}}
    fit = E.competing_risks(E.Study(**given | {"effects": effects}))
    past, table = given["covariates"]["temperature"], fit.parameters
    scenarios = {"usual": {"temperature": past.mean()}, "hot": {"temperature": {"add": past.std()}}}
    result = E.project(fit, 1, scenarios, stage="PL1")
    effect = table.loc["temperature"]
    np.testing.assert_allclose(
        np.log(result.risks.loc["hot", ["ratio", "lower", "upper"]].to_numpy(float)),
        effect[["estimate", "lower", "upper"]].to_numpy(float),
        atol=0.15 * effect["se"],
    )
    spawners = fit.abundance.query("stage == 'A1'")["log_abundance_se"].iloc[-1]
    parts = [spawners, table["se"]["log_recruitment"], *table.loc["sigma_recruitment"][:2]]
    first = result.table.query("scenario == 'usual' and stage == 'PL1'").iloc[0]
    assert first["log_sd"] == pytest.approx(np.linalg.norm(parts), rel=0.08)
    assert np.log(first["upper"] / first["lower"]) == pytest.approx(
        3.92 * first["log_sd"], rel=0.08
    )


def test_facility_errors_match_those_of_known_values(counted, monkeypatch):
    monkeypatch.setattr("maunderderiso.entrainment.facilities.fit._PARAMETER_DRAWS", 30)
    truth, found = dict(zip(NAMES, FACILITY_TRUTH, strict=True)), []
    for seed in range(4):
        true = np.random.default_rng(seed).lognormal(8, 1, 96)
        fit = E.facility_counts(*counted.simulate(truth, true, seed=seed))
        found += [
            fit.parameters[:7].assign(true=FACILITY_TRUTH[:7], kind="parameter"),
            fit.months.assign(true=true, kind="month"),
            fit.years.assign(true=true.reshape(24, 4).sum(axis=1), kind="year"),
        ]
    for kind, rows in pd.concat(found).groupby("kind"):
        assert 0.6 < rms((rows["estimate"] - rows["true"]) / rows["se"]) < 1.5, kind
        ends = rows[["lower", "true", "upper"]].to_numpy(float).T
        lower, true, upper = ends if kind == "parameter" else np.log(ends)
        assert 0.6 < rms(((lower + upper) / 2 - true) / (upper - lower) * 3.92) < 1.5, kind
        assert rows["true"].between(rows["lower"], rows["upper"]).mean() > 0.85, kind


def test_kimmerers_interval_is_that_of_a_lognormal_with_his_mean(counted):
    factor, year = stats.lognorm(0.22), counted.years.iloc[0]
    assert [year["kimmerer_lower"], year["kimmerer_upper"]] == pytest.approx(
        year["kimmerer"] * np.array(factor.interval(0.95)) / factor.mean()
    )
