"""Lognormal and aggregated abundance, random effects of station, and ordered states."""

import functools
import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats
from scipy.special import expit, gammaln

import maunderderiso as md
from maunderderiso.surveys.mixtures import Mixture
from tests.conftest import DATA
from tests.surveys import simulated

S = md.surveys
Z, WEIGHTS = np.polynomial.hermite_e.hermegauss(150)
WEIGHTS = WEIGHTS / WEIGHTS.sum()
N = np.arange(160)
QUICK = ("Poisson-lognormal", "three states", "occupancy, stations around")


def marked(names):
    return [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in names]


@functools.cache
def case(name):
    table, fitting, truth = simulated.CASES[name](np.random.default_rng(0))
    table.loc[[5, 17], "y"] = np.nan
    return table.dropna(), fitting(table), truth


def linear(p, process, rows):
    return p[f"{process}: Intercept"] + sum(
        p.get(f"{process}: {column}", 0) * rows[column].to_numpy() for column in ("depth", "wind")
    )


def prior(p, rows):
    """Of each abundance, or of empty and occupied."""
    if "occupancy: Intercept" in p:
        return stats.bernoulli.pmf([0, 1], expit(linear(p, "occupancy", rows)[0]))
    mean = np.exp(linear(p, "abundance", rows)[0])
    if sigma := p.get("sigma_abundance"):
        z = np.linspace(-9, 9, 1801)
        means = mean * np.exp(sigma * z[:, None] - sigma**2 / 2)
        return 0.01 * stats.norm.pdf(z) @ stats.poisson.pmf(N, means)
    empty, many = (
        expit(p.get(f"{n}: Intercept", -np.inf)) for n in ("zero_inflation", "aggregation")
    )
    crowded = stats.poisson.pmf(N, mean * (1 + np.exp(p.get("log_aggregation_excess", 0))))
    return empty * (N == 0) + (1 - empty) * (
        (1 - many) * stats.poisson.pmf(N, mean) + many * crowded
    )


def seen(p, rows, size):
    """By the station's error and the state, the chance of these visits."""
    errors = p["sigma_detection"] * Z if "sigma_detection" in p else np.zeros(1)
    chance = expit(linear(p, "detection", rows)[:, None, None] + errors[:, None])
    return stats.binom.pmf(rows["y"].to_numpy()[:, None, None], N[:size], chance).prod(axis=0)


def joint(p, unit, nesting):
    """By the error of a station that lies around the unit, and by state."""
    chances = prior(p, unit)
    if nesting != "within":
        return chances * seen(p, unit, len(chances))
    stations = [WEIGHTS @ seen(p, rows, len(chances)) for _, rows in unit.groupby("station")]
    return chances * np.prod(stations, axis=0, keepdims=True)


@pytest.mark.parametrize(
    "name", marked(n for n in simulated.CASES if "crossed" not in n and "states" not in n)
)
def test_the_likelihood_and_the_sites_equal_a_plain_quadrature(name):
    table, fit, _ = case(name)
    p, nesting, total, means = fit.parameters["estimate"], name.split()[-1], 0.0, {}
    for site, rows in table.groupby("site"):
        units = {season: joint(p, unit, nesting) for season, unit in rows.groupby("season")}
        weights = (WEIGHTS if nesting == "around" else 1) * np.prod(
            [u.sum(1) for u in units.values()], 0
        )
        total += np.log(weights.sum())
        for season, unit in units.items():
            given = unit @ N[: unit.shape[1]] / np.maximum(unit.sum(1), 1e-300)
            means[season, site] = weights @ given / weights.sum()
    assert fit.loglik == pytest.approx(total, abs=1e-5)
    sites = fit.sites.astype({"season": int, "site": int})
    ours = sites["occupied" if "occupied" in sites else "estimate"]
    np.testing.assert_allclose(
        ours, [means[key] for key in zip(sites["season"], sites["site"], strict=True)], atol=1e-4
    )


@pytest.mark.parametrize("name", marked(simulated.CASES))
def test_the_truth_is_recovered_and_the_fit_is_whole(name, tmp_path):
    _, fit, truth = case(name)
    table = fit.parameters
    assert fit.converged
    assert set(table.index) == set(truth)
    assert ((table["estimate"] - pd.Series(truth)[table.index]).abs() < 3.2 * table["se"]).all()
    totals = [fit.simulate(seed=seed)["y"].sum() for seed in range(100)]
    assert np.mean(totals) == pytest.approx(
        fit.fitted["expected"].sum(), abs=3.5 * stats.sem(totals)
    )
    md.write_results(fit, tmp_path)
    pd.testing.assert_frame_equal(md.load(tmp_path).sites, fit.sites)


@pytest.mark.parametrize(("mean", "sigma"), [(0.01, 2.0), (3, 1e-4), (3, -0.7), (400, 1.5)])
def test_a_poisson_lognormals_chances(mean, sigma):
    n = np.array([0, 1, 2, 10, 100, 500])
    ours = Mixture("poisson-lognormal").log_chances(np.log([mean]), [], np.array([sigma]), n)[0]
    z = np.linspace(-12, 12, 48001)
    terms = stats.poisson.pmf(n[:, None], mean * np.exp(sigma * z - sigma**2 / 2)) * stats.norm.pdf(
        z
    )
    np.testing.assert_allclose(
        np.exp(ours - gammaln(n + 1)), integrate.trapezoid(terms, z), 1e-4, 1e-200
    )


@pytest.mark.slow
def test_seasons_average_over_the_three_components():
    table, fit, _ = case("three components")
    p = fit.parameters["estimate"]
    means = [prior(p, unit) @ N for _, unit in table.groupby("site")]
    assert fit.seasons["estimate"].item() == pytest.approx(np.mean(means))


@pytest.mark.slow
def test_dynamic_occupancy_with_stations_equals_every_history():
    table = case("occupancy, stations around")[0].query("site < 60")
    fit = S.dynamic_occupancy(table, detection=simulated.RANDOM)
    p, total = fit.parameters["estimate"], 0.0
    first, gain, loss = (
        expit(p[f"{n}: Intercept"]) for n in ("initial", "colonization", "extinction")
    )
    moves = np.array([[1 - gain, gain], [loss, 1 - loss]])
    for _, rows in table.groupby("site"):
        a, b, c = (seen(p, unit, 2) for _, unit in rows.groupby("season"))
        total += np.log(
            np.einsum("z,i,zi,ij,zj,jk,zk", WEIGHTS, [1 - first, first], a, moves, b, moves, c)
        )
    assert fit.loglik == pytest.approx(total, abs=1e-5)


@pytest.mark.slow
def test_crossed_stations_are_close_to_the_integral_over_all_of_them():
    random = np.random.default_rng(1)
    table, _ = simulated.visits(random, 200, 3)
    table["y"] = random.binomial(
        (random.random(200) < 0.7)[table["site"]], expit(table["visit"] - 1)
    )
    fit = S.occupancy(table, "1", "(1 | visit)")
    p, z = fit.parameters["estimate"], np.linspace(-4.5, 4.5, 91)
    errors = np.array(list(itertools.product(z, repeat=3)))
    chance, psi = expit(p["detection: Intercept"] + p["sigma_detection"] * errors), expit(p.iloc[0])
    histories, times = np.unique(table["y"].to_numpy().reshape(-1, 3), axis=0, return_counts=True)
    each = [
        psi * np.where(h, chance, 1 - chance).prod(1) + (1 - psi) * (not h.any()) for h in histories
    ]
    logs = times @ np.log(each) + stats.norm.logpdf(errors).sum(1) + 3 * np.log(0.1)
    assert fit.loglik == pytest.approx(np.logaddexp.reduce(logs), abs=0.02)
    assert any("Laplace" in problem for problem in fit.problems)


@pytest.mark.slow
def test_a_search_keeps_the_random_effect_and_the_checks_run():
    _, fit, _ = case("occupancy, stations around")
    assert S.select(fit).best.formulas["detection"] == "wind + (1 | station)"
    assert np.isfinite(S.cross_validate(fit, 3).loglik)
    assert S.goodness_of_fit(fit, 20).table["p_value"].min() > 0.04
    draws = md.sample(fit, 100, chains=1, warmup=100).parameters
    assert draws["median"]["sigma_detection"] == pytest.approx(
        fit.parameters["estimate"]["sigma_detection"], abs=0.06
    )


@pytest.mark.parametrize(
    ("formulas", "message"),
    [
        (("(1 | station)", "1"), "only random effect"),
        (("1", "(wind | station)"), "only random effect"),
        (("1", "(1 | station) + (1 | visit)"), "only random effect"),
        (("1", "wind * (1 | station)"), "only random effect"),
        (("1", "(1 | statoin)"), "Did you mean 'station'"),
        (("1", "(1 | y)"), "is the response"),
        (("1", "(1 | pair)"), r"Write C\(pair\)"),
        (("1", "(1 | `gap here`) + wind"), "row 5.*it is empty"),
    ],
)
def test_a_random_effect_that_cannot_be_fitted_is_refused(formulas, message):
    table = simulated.occupancy(np.random.default_rng(0), "around", 20)[0]
    table["pair"], table["gap here"] = table["site"] % 2, table["site"].mask(table.index == 4)
    with pytest.raises(md.StudyError, match=message):
        S.occupancy(table, *formulas)


def test_three_states_equal_a_plain_summation():
    table, fit, _ = case("three states")
    p, chances = fit.parameters["estimate"], {}
    for site, rows in table.groupby("site"):
        psi, many = (expit(linear(p, f"state_{k}", rows)[0]) for k in (1, 2))
        p1, p2, delta = (
            expit(linear(p, f"detection_{k}", rows)) for k in ("1_in_1", "1_in_2", "2_in_2")
        )
        y = rows["y"].astype(int)
        given = [(y == 0).all(), np.choose(y, [1 - p1, p1, 0]).prod()]
        given.append(np.choose(y, [1 - p2, p2 * (1 - delta), p2 * delta]).prod())
        chances[str(site)] = np.multiply([1 - psi, psi * (1 - many), psi * many], given)
    joint = np.array([chances[site] for site in fit.sites["site"]])
    assert fit.loglik == pytest.approx(np.log(joint.sum(axis=1)).sum(), abs=1e-7)
    given = joint / joint.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(fit.sites.filter(like="state_"), given, atol=1e-9)
    np.testing.assert_allclose(fit.states["smoothed"], given.mean(axis=0))
    assert fit.seasons["smoothed"].item() == pytest.approx(1 - given[:, 0].mean())


@pytest.mark.slow
def test_two_states_are_plain_occupancy_and_states_have_every_check(single):
    two = S.multistate_occupancy(S.example("occupancy"), "scale(depth)", "scale(secchi)")
    assert two.loglik == pytest.approx(single.loglik, abs=1e-7)
    _, fit, _ = case("three states")
    assert S.select(fit).best.formulas == fit.formulas
    assert S.goodness_of_fit(fit, 20).table["p_value"].min() > 0.04
    assert md.sample(fit).converged


@pytest.mark.parametrize(
    ("y", "formulas", "message"),
    [
        ([0, 1, 3], {}, "no visit saw state 2"),
        ([0, 1, 40], {}, "column 'y'.*ordered classes"),
        ([0, 1, 2], {"detection": ["1", "1"]}, "one for each of detection_1_in_1"),
        ([0, 1, 2], {"occupancy": {"state_3": "1"}}, "unknown process 'state_3'"),
        ([0, 1, 2], {"detection": "(1 | site)"}, "only random effect"),
    ],
)
def test_states_that_cannot_be_fitted_are_refused(y, formulas, message):
    with pytest.raises(md.StudyError, match=message):
        S.multistate_occupancy(pd.DataFrame({"site": [1, 2, 3], "y": y}), **formulas)


@pytest.mark.parametrize("name", ["multistate_occupancy", "n_mixture_stations"])
def test_a_saved_fit_has_the_likelihood_that_it_was_saved_with(name):
    fit = md.load(DATA / "formats" / f"{name}_2.json")
    model, maximum = fit._model, fit._maximum
    assert -model.likelihood(maximum.theta, maximum.random, model.task().data) == pytest.approx(
        fit.loglik
    )
