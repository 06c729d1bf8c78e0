"""Equilibria, harvest scenarios and projections, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import lambertw

import maunderderiso as md

NO_CATCH = {"run": {"catch": 0}}


def by_stage(table, column):
    return table.pivot(index="year", columns="stage", values=column)


def ricker_msy(log_a, log_b):
    """log S_MSY, log MSY and U_MSY (Scheuerell 2016, PeerJ 4: e1623)."""
    u = 1 - lambertw(np.exp(1 - log_a)).real
    return np.array([np.log(u) - log_b, np.log(u * u / (1 - u)) - log_b, u])


def test_rickers_msy_and_its_interval_have_their_closed_forms(ricker):
    names = ["log_a_spawners", "log_b_spawners"]
    theta, table = ricker.parameters["estimate"][names].to_numpy(), md.equilibrium(ricker, "catch")
    ours = [*np.log(table["estimate"][["spawners", "catch"]]), table["share"]["catch"]]
    np.testing.assert_allclose(ours, ricker_msy(*theta), atol=1e-6)
    slope = (
        np.array([ricker_msy(*theta + h) - ricker_msy(*theta - h) for h in 1e-5 * np.eye(2)]) / 2e-5
    )
    se = np.sqrt(np.diag(slope.T @ ricker.covariance.loc[names, names].to_numpy() @ slope))
    widths = np.log(table["upper"] / table["estimate"])[["spawners", "catch"]]
    np.testing.assert_allclose(widths, 1.959964 * se[:2], rtol=1e-3)
    lower, u, upper = table.loc["catch", ["share_lower", "share", "share_upper"]]
    logit_width = np.log(upper / (1 - upper) * (1 - lower) / lower) / 2
    assert logit_width == pytest.approx(1.959964 * se[2] / (u * (1 - u)), rel=1e-3)


def test_beverton_holts_equilibria_have_their_closed_forms(salmon):
    fit = md.fit(salmon, md.Model({"spawners": "beverton-holt"}))
    a, b, u = fit.parameters["natural"][
        ["log_a_spawners", "log_b_spawners", "logit_share_run_catch"]
    ]
    assert md.equilibrium(fit)["estimate"]["spawners"] == pytest.approx((a * (1 - u) - 1) / b)
    unfished = md.equilibrium(fit, shares=NO_CATCH)
    assert unfished["estimate"][["spawners", "catch"]].tolist() == pytest.approx([(a - 1) / b, 0])
    best = md.equilibrium(fit, maximize="catch").loc["spawners"]
    assert best[["estimate", "share"]].tolist() == pytest.approx(
        [(a**0.5 - 1) / b, 1 - a**-0.5], 1e-5
    )


def test_a_chains_equilibrium_is_where_its_curves_lead_at_mean_covariates(alternative):
    p, n = alternative.parameters.set_index("natural_name")["natural"], 100.0
    # A normalised covariate is 0 at its mean, and this one, which is divided by its mean, is 1.
    predators = np.exp(alternative.parameters["estimate"]["Pred1_JA"])
    for _ in range(500):
        juveniles = p["a_larvae"] * p["a_adults"] * n / (1 + p["b_adults"] * n)
        n = (
            n + predators * p["a_juveniles"] * juveniles * np.exp(-p["b_juveniles"] * juveniles)
        ) / 2
    assert md.equilibrium(alternative)["estimate"]["adults"] == pytest.approx(n)


def test_a_population_with_no_equilibrium_is_told_so_in_words(salmon, ricker):
    for fit, asked, words in (
        (
            md.fit(salmon),
            {},
            "no density dependence.*grow without limit|no density dependence.*die",
        ),
        (ricker, {"shares": {"run": {"catch": 0.95}}}, "cannot replace itself"),
        (ricker, {"maximize": "recruits"}, "no split has a free share that goes to recruits"),
        (ricker, {"maximize": "spawners"}, "no best share"),
    ):
        with pytest.raises(md.StudyError, match=words):
            md.equilibrium(fit, **asked)


def test_with_no_catch_the_first_runs_all_spawn(ricker):
    table = md.impact(ricker, shares=NO_CATCH).table
    scenario, fitted = (by_stage(table, name) for name in ("log_scenario", "log_abundance"))
    np.testing.assert_allclose(scenario["spawners"], scenario["run"], atol=1e-9)
    np.testing.assert_array_equal(scenario["run"].iloc[:3], fitted["run"].iloc[:3])
    b = ricker.parameters["natural"]["log_b_spawners"]
    curve = [x["spawners"] - b * np.exp(x["spawners"]) - x["recruits"] for x in (scenario, fitted)]
    np.testing.assert_allclose(*curve, atol=1e-7)
    catch = table[table["stage"] == "catch"]
    assert (catch[["ratio", "lower", "upper", "log_ratio_se"]] == 0).all(axis=None)
    assert not table.isna().any(axis=None)


def test_shares_by_year_change_only_those_years(ricker):
    table = md.impact(ricker, shares={"run": {"catch": pd.Series({1990: 0.9, 1991: 1.0})}}).table
    scenario = np.exp(by_stage(table, "log_scenario"))
    assert (table["log_ratio"][table["year"] < 1990] == 0).all()
    assert (scenario["catch"] / scenario["run"]).loc[1990:1991].tolist() == pytest.approx([0.9, 1])
    assert scenario["recruits"][1991] == scenario["age4"][1995] == 0 < scenario["run"][1995]


@pytest.mark.parametrize(
    ("shares", "words"),
    [
        ({"run": {"catch": 40}}, "Write 40% as 0.4"),
        ({"run": {"catch": 0.3, "spawners": 0.3}}, "must add up to 1"),
        ({"spawners": {"recruits": 1}}, "unknown stage with a split"),
        ({"run": {"cach": 0}}, "Did you mean 'catch'"),
        ({"run": {"catch": {1900: 0}}}, "from 1970–2014, not 1900"),
    ],
)
def test_bad_shares_are_refused(ricker, shares, words):
    with pytest.raises(md.StudyError, match=words):
        md.impact(ricker, shares=shares)


def test_a_projection_carries_on_the_broods_and_the_memory_of_the_fit(ricker):
    scenarios = {"fished": {"x0": 0.0}, "closed": {"x0": 0.0, "shares": NO_CATCH}}
    result = md.project(ricker, 6, scenarios, parameter_uncertainty=False, draws=4000)
    fished, closed = (
        dict(zip(ricker.study.stages, np.moveaxis(draws, 2, 0), strict=True))
        for draws in result.log_abundance.values()
    )
    np.testing.assert_allclose(closed["spawners"][:, :3], fished["run"][:, :3], atol=1e-9)
    assert (result.table.query("scenario == 'closed' and stage == 'catch'")["upper"] == 0).all()
    assert result.stage == "spawners"
    # The brood of 2010 has returned at ages 3 and 4, so what is left of it comes at age 5.
    fitted = by_stage(ricker.abundance, "estimate")
    left = fitted["recruits"][2010] - fitted["age3"][2013] - fitted["age4"][2014]
    assert np.median(fished["age5"][:, 0]) == pytest.approx(np.log(left), abs=0.03)
    p = ricker.parameters["natural"]
    shares = np.log(np.exp(fished["catch"]) / np.exp(fished["spawners"]))
    assert shares.std() == pytest.approx(2**0.5 * p["log_spread_run"], rel=0.03)
    steady = md.project(
        ricker, 6, {"a": dict.fromkeys(["x0", "x1", "x2"], 0.0)}, parameter_uncertainty=False
    )
    spawners, recruits = np.moveaxis(steady.log_abundance["a"][..., -2:], 2, 0)
    w = recruits - spawners + p["log_b_spawners"] * np.exp(spawners)
    assert w[:, -1].std() == pytest.approx(p["log_sigma_spawners"], rel=0.06)
    assert np.corrcoef(w[:, -2:].T)[0, 1] == pytest.approx(p["atanh_rho_spawners"], abs=0.07)
