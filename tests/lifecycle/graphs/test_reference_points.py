"""Reference points and the equilibria of inputs and drift, against closed forms and iteration."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import expit, lambertw, logit

import maunderderiso as md
from tests.conftest import shared_data

RICKER, CURVE = md.Model({"spawners": "ricker"}), ["log_a_spawners", "log_b_spawners"]
LIMITS = ["estimate", "lower", "upper"]


def ricker_points(log_a, log_b):
    u, b = 1 - lambertw(np.exp(1 - log_a)).real, np.exp(log_b)
    s_gen = -lambertw(-u * np.exp(-log_a)).real / b
    return np.array([u / b, u, u * u / (1 - u) / b, s_gen, log_a / b])


def beverton_holt_points(log_a, log_b):
    a, b = np.exp([log_a, log_b])
    s = (a**0.5 - 1) / b
    return np.array([s, 1 - a**-0.5, s * (a**0.5 - 1), s / (a - b * s), (a - 1) / b])


def with_limits(points, theta, covariance):
    def scaled(at):
        values = points(*at)
        return np.where(np.arange(5) == 1, logit(values[1]), np.log(values))

    slope = np.array([scaled(theta + h) - scaled(theta - h) for h in 1e-5 * np.eye(2)]) / 2e-5
    se = np.sqrt(np.diag(slope.T @ covariance @ slope))
    ends = scaled(theta)[:, None] + 1.959964 * se[:, None] * [0, -1, 1]
    return np.where(np.arange(5)[:, None] == 1, expit(ends), np.exp(ends))


def assert_closed_form(fit, points):
    theta, covariance = fit.parameters["estimate"][CURVE], fit.covariance.loc[CURVE, CURVE]
    expected = with_limits(points, theta.to_numpy(), covariance.to_numpy())
    np.testing.assert_allclose(md.reference_points(fit)[LIMITS], expected, rtol=2e-4)


def simulated(drift=0.0):
    random = np.random.default_rng(3)
    spawners = np.round(np.exp(9 + 0.8 * random.normal(size=40)))
    walk = np.cumsum(drift * random.normal(size=40))
    log_ratio = 1.8 - spawners / 2e4 + walk + 0.3 * random.normal(size=40)
    recruits = np.round(spawners * np.exp(log_ratio))
    return pd.DataFrame({"year": range(1980, 2020), "spawners": spawners, "recruits": recruits})


def regression_gaps(table, fit):
    """In log a, in b times the mean spawners, and in σ. The slope cannot be above zero."""
    table = table.dropna()
    x, y = table["spawners"] / table["spawners"].mean(), np.log(table.recruits / table.spawners)
    slope = min(np.polyfit(x, y, 1)[0], 0.0)
    rest, p = y - slope * x, fit.parameters["natural"]
    sigma = rest.std(ddof=0)
    ours = np.log(p[CURVE[0]]), p[CURVE[1]] * table["spawners"].mean(), p["log_sigma_spawners"]
    return np.abs(np.array(ours) - [rest.mean() + sigma**2 / 2, -slope, sigma])


@pytest.fixture(scope="module")
def broods():
    table = simulated()
    table.loc[7, "spawners"], table.loc[20, "recruits"] = np.nan, np.nan
    return table


@pytest.fixture(scope="module")
def brood_fit(broods):
    return md.fit(md.brood_table(broods), RICKER)


def test_a_brood_tables_fit_is_the_regression(broods, brood_fit):
    assert brood_fit.n == 38
    assert regression_gaps(broods, brood_fit).max() < 1e-5


def test_a_brood_tables_points_have_their_closed_forms(brood_fit):
    table = md.reference_points(brood_fit)
    assert list(table.index) == ["S_MSY", "U_MSY", "MSY", "S_gen", "S_eq"]
    assert list(table.columns) == LIMITS
    assert_closed_form(brood_fit, ricker_points)
    other = md.fit(brood_fit.study, md.Model({"spawners": "beverton-holt"}))
    assert_closed_form(other, beverton_holt_points)


def test_a_brood_tables_cycle_is_closed_by_a_harvest_of_its_recruits(brood_fit):
    a, b = brood_fit.parameters["natural"][CURVE]
    unfished = md.equilibrium(brood_fit)["estimate"]
    assert unfished.tolist() == pytest.approx([np.log(a) / b] * 2 + [0])
    s = np.log(0.6 * a) / b
    for shares in ({"catch": 0.4}, {"spawners": 0.6}):
        fished = md.equilibrium(brood_fit, shares={"recruits": shares})["estimate"]
        assert fished.tolist() == pytest.approx([s, s / 0.6, s * 0.4 / 0.6])


def test_a_saved_brood_table_has_the_same_points(brood_fit, tmp_path):
    md.save(brood_fit, tmp_path / "fit.json")
    loaded = md.load(tmp_path / "fit.json")
    assert loaded.study.notes == brood_fit.study.notes
    pd.testing.assert_frame_equal(md.reference_points(loaded), md.reference_points(brood_fit))


@pytest.mark.slow
def test_a_brood_tables_report_gives_its_points(brood_fit, tmp_path):
    md.write_results(brood_fit, tmp_path, [md.project(brood_fit, 3)])
    written = pd.read_csv(tmp_path / "reference_points.csv", index_col="point")
    np.testing.assert_allclose(written[LIMITS], md.reference_points(brood_fit))
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("in one generation (S_gen)", "With a Beverton-Holt", "do not go on to spawn"):
        assert words in page


def test_a_life_cycle_with_a_catch_has_the_rickers_points(ricker):
    assert_closed_form(ricker, ricker_points)


def test_a_chains_points_are_those_of_iterating_its_curves(alternative):
    p = alternative.parameters.set_index("natural_name")["natural"]
    predators = np.exp(alternative.parameters["estimate"]["Pred1_JA"])

    def offspring(n):
        juveniles = p["a_larvae"] * p["a_adults"] * n / (1 + p["b_adults"] * n)
        return predators * p["a_juveniles"] * juveniles * np.exp(-p["b_juveniles"] * juveniles)

    s_msy, u, msy, s_gen, s_eq = md.reference_points(alternative)["estimate"]
    best = minimize_scalar(lambda s: s - offspring(s), bounds=(0, s_eq))
    assert [s_msy, msy, u] == pytest.approx(
        [best.x, -best.fun, 1 - best.x / offspring(best.x)], 1e-4
    )
    assert [offspring(s_gen), offspring(s_eq)] == pytest.approx([s_msy, s_eq])
    assert s_gen < s_msy


def test_near_collapse_the_lower_limits_fall_as_the_closed_forms_do(broods, brood_fit):
    log_a, se = brood_fit.parameters.loc[CURVE[0], ["estimate", "se"]]
    scale = np.exp(2.2 * se - log_a)
    fit = md.fit(md.brood_table(broods.assign(recruits=broods["recruits"] * scale)), RICKER)
    turn = np.linspace(0, 2 * np.pi, 200)
    root = np.linalg.cholesky(fit.covariance.loc[CURVE, CURVE])
    rim = fit.parameters["estimate"][CURVE].to_numpy()[:, None] + 1.96 * root @ [
        np.cos(turn),
        np.sin(turn),
    ]
    ratio = md.reference_points(fit)["lower"] / ricker_points(*rim).min(axis=1)
    assert ratio.drop("MSY").between(0.7, 1.3).all()


def test_what_has_no_points_is_told_so(broods, brood_fit):
    dying = md.brood_table(broods.assign(recruits=broods["recruits"] / 20))
    for fit, asked, words in (
        (md.fit(brood_fit.study), {}, "no density dependence"),
        (md.fit(dying, RICKER), {}, "cannot replace itself"),
        (brood_fit, {"years": (1970, 1990)}, "within 1980–2019"),
        (brood_fit, {"years": (1990, 2000)}, "none is used"),
    ):
        with pytest.raises(md.StudyError, match=words):
            md.reference_points(fit, **asked)


@pytest.mark.slow
def test_drift_gives_the_points_of_the_chosen_years_with_its_uncertainty():
    table = simulated(0.15)
    fit = md.fit(md.brood_table(table, drifting=["spawners"]), RICKER)
    names = [*CURVE, "log_sigma_spawners", "log_drift_spawners"]
    theta, t = fit.parameters["estimate"][names].to_numpy(), np.arange(40)
    y = np.log(table["recruits"] / table["spawners"]).to_numpy()

    def given_data(at, weights):
        """The mean of log a + d, and its variance, by conditioning one normal on another."""
        b, sigma, drift = np.exp(at[1:])
        walk = drift**2 * np.minimum.outer(t, t)
        gain = weights @ walk @ np.linalg.inv(walk + sigma**2 * np.eye(40))
        rest = y - at[0] + sigma**2 / 2 + b * table["spawners"].to_numpy()
        return np.array([at[0] + gain @ rest, at[1]]), (weights - gain) @ walk @ weights

    for years, (first, last) in ((None, (2015, 2019)), ((1990, 1999), (1990, 1999))):
        weights = table["year"].between(first, last).to_numpy() / (last - first + 1)
        mean, variance = given_data(theta, weights)
        nudges = 1e-5 * np.eye(4)
        moved = [
            given_data(theta + h, weights)[0] - given_data(theta - h, weights)[0] for h in nudges
        ]
        slope = np.array(moved) / 2e-5
        covariance = slope.T @ fit.covariance.loc[names, names].to_numpy() @ slope
        expected = with_limits(ricker_points, mean, covariance + np.diag([variance, 0]))
        ours = md.reference_points(fit, years=years)
        np.testing.assert_allclose(ours[LIMITS], expected, rtol=2e-4)
        assert f"{first}–{last}" in ours["conditions"].iloc[0]
    # With the drift's size known, the usual intervals need little widening.
    known = md.fit(fit.study, md.Model(RICKER.density, fixed={"drift_spawners": 0.15}))
    assert md.intervals(known, "reference_points", replicates=125)["multiplier"].max() < 3


def hatchery_returns(fit, spawners, released):
    p = fit.parameters.set_index("natural_name")["natural"]
    wild = p["a_spawners"] * spawners / (1 + p.get("b_spawners", 0) * spawners)
    return p["a_smolts"] * (wild + p["weight_smolts_released"] * released)


@pytest.mark.slow
def test_a_hatcherys_equilibrium_has_its_inputs_and_its_points_have_none():
    study = md.load_study(shared_data("simulated_hatchery"))
    fit = md.fit(study, md.Model({"spawners": "beverton-holt"}))
    weak = md.fit(study, md.Model(fixed={"a_spawners": 2.0}))
    for own, years in ((fit, None), (fit, study.years[-10:]), (weak, None)):
        means, spawners = (
            study.covariates.set_index("year").loc[list(years or study.years)].mean(),
            1e5,
        )
        for _ in range(500):
            returns = hatchery_returns(own, spawners, means["releases"])
            spawners = max(returns - means["taken"], 0.01 * returns)
        table = md.equilibrium(own, years=years)
        assert table["estimate"][["returns", "spawners"]].tolist() == pytest.approx(
            [returns, spawners]
        )
        assert "released and broodstock at the mean of" in table["conditions"].iloc[0]
    p = fit.parameters.set_index("natural_name")["natural"]
    expected = beverton_holt_points(*np.log([p["a_spawners"] * p["a_smolts"], p["b_spawners"]]))
    table = md.reference_points(fit)
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-5)
    assert table["conditions"].iloc[0] == "released and broodstock at zero"


@pytest.mark.slow
def test_removals_settle_above_their_threshold_or_are_said_to_be_too_many():
    table = simulated().assign(taken=np.repeat([0.0, 1600.0], 20))
    study = md.Study(
        ["taken", "run", "spawners"],
        table.assign(stage="spawners", index=table["spawners"], cv=0.2)[
            ["year", "stage", "index", "cv"]
        ],
        table[["year", "taken"]],
        inputs={"taken": "taken"},
        transitions={"spawners": {"to": "run", "lag": 1}},
        sums={"spawners": {"run": 1, "taken": -1}},
        error="lognormal",
    )
    fit = md.fit(study, md.Model(RICKER.density, fixed={"a_spawners": 1.5, "b_spawners": 3e-5}))
    spawners = 2e4
    for _ in range(500):
        spawners = 1.5 * spawners * np.exp(-3e-5 * spawners) - 800
    assert md.equilibrium(fit)["estimate"]["spawners"] == pytest.approx(spawners)
    with pytest.raises(md.StudyError, match="removals of 2000–2019 are on average more"):
        md.equilibrium(fit, years=(2000, 2019))


@pytest.mark.slow
def test_ages_that_are_caught_do_not_live_on():
    from maunderderiso.cli.starter import simulated_study

    fit = md.fit(simulated_study(md.life_cycle("age-structured")), RICKER)
    p = fit.parameters.set_index("natural_name")["natural"]

    def settled(u):
        one = two = three = 1e4
        for _ in range(1000):
            s = (1 - u) * (two + three)
            three = (1 - u) * (p["a_age2"] * two + p["a_age3"] * three)
            one, two = p["a_spawners"] * s * np.exp(-p["b_spawners"] * s), p["a_age1"] * one
        return s, u * (two + three)

    u = minimize_scalar(lambda u: -settled(u)[1], bounds=(0, 0.6)).x
    ours = md.reference_points(fit)["estimate"][["U_MSY", "S_MSY", "MSY", "S_eq"]]
    assert ours.tolist() == pytest.approx([u, *settled(u), settled(0)[0]], 1e-3)


@pytest.mark.slow
def test_every_sockeye_stock_has_its_regression_and_the_rickers_points():
    stocks = pd.read_csv(shared_data("sockeye_stocks") / "broods.csv")
    for _, table in stocks.groupby("population"):
        # One span of years for all is one compilation.
        study = md.brood_table(table, years=stocks["year"].agg(["min", "max"]).tolist())
        fit = md.fit(study, RICKER)
        assert fit.converged
        assert regression_gaps(table, fit).max() < 1e-4
        if not fit.boundaries:
            expected = ricker_points(*fit.parameters["estimate"][CURVE])
            np.testing.assert_allclose(md.reference_points(fit)["estimate"], expected, rtol=1e-5)
