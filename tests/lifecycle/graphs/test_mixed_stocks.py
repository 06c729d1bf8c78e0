"""Equilibria of two stocks that share a catch: lost lines, collapse and cycles, by closed forms."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.lifecycle.study.graph_keys import read_graph
from maunderderiso.lifecycle.study.spawning import spawning

CURVES = {"strong": (11.0, 2e-5), "weak": (2.0, 1e-4)}
RATES = np.linspace(0, 0.99, 9901)


@pytest.fixture(scope="module")
def mixed():
    random, left, rows = np.random.default_rng(1), {"strong": 5e4, "weak": 2e3}, []
    for year in range(1985, 2020):
        run = {
            name: a * left[name] * np.exp(-b * left[name] + 0.2 * random.normal())
            for name, (a, b) in CURVES.items()
        }
        left = {"strong": 0.5 * run["strong"], "weak": 0.75 * run["weak"]}
        counts = left | {"catch": 0.25 * sum(run.values()), "bycatch": 0.25 * run["strong"]}
        counts["run_weak"] = run["weak"]
        rows += [(year, s, n * np.exp(0.05 * random.normal()), 0.05) for s, n in counts.items()]
    study = md.Study(
        ["run_strong", "run_weak", "catch", "bycatch", "strong", "weak"],
        pd.DataFrame(rows, columns=["year", "stage", "index", "cv"]),
        error="lognormal",
        transitions={name: {"to": f"run_{name}", "lag": 1} for name in CURVES},
        splits={
            "run_strong": {"to": {"catch": 0, "bycatch": 0, "strong": 0}},
            "run_weak": {"to": {"catch": 0, "weak": 0}},
        },
    )
    return md.fit(study, md.Model(dict.fromkeys(CURVES, "ricker")))


def spawners(fit, name, rate):
    a, b = fit.parameters["natural"][[f"log_a_{name}", f"log_b_{name}"]]
    return np.maximum(np.log(a * (1 - rate)), 0) / b


def at_rates(fit, strong, weak):
    shares = {"run_strong": {"catch": strong, "bycatch": 0}, "run_weak": {"catch": weak}}
    return md.equilibrium(fit, shares=shares)


@pytest.mark.parametrize("bycatch", [0.0, 0.3])
def test_msy_may_lose_a_line_and_allows_for_a_share_that_is_held(mixed, bycatch):
    taken = {"strong": bycatch + (1 - bycatch) * RATES, "weak": RATES}
    strong, weak = (spawners(mixed, name, rate) for name, rate in taken.items())
    catch = (strong + weak) * RATES / (1 - RATES)
    table = md.equilibrium(mixed, "catch", shares={"run_strong": {"bycatch": bycatch}})
    best = catch.argmax()
    assert table["estimate"]["catch"] == pytest.approx(catch[best], rel=1e-5)
    assert table["share"]["catch"] == pytest.approx((1 - bycatch) * RATES[best], abs=2e-4)
    assert table["estimate"]["weak"] == weak[best] == 0


def test_an_interval_reaches_zero_just_when_collapse_cannot_be_ruled_out(mixed):
    log_a, se = mixed.parameters.loc["log_a_weak", ["estimate", "se"]]
    rows = {
        z: at_rates(mixed, 0.6, 1 - np.exp(z * se - log_a)).loc[["weak", "strong"]]
        for z in (-2.1, -1.0, 1.9, 2.1)
    }
    assert rows[-2.1].loc["weak"].tolist() == [0, 0, 0]
    assert rows[-1.0]["estimate"]["weak"] == 0 < rows[-1.0]["upper"]["weak"]
    assert rows[1.9]["lower"]["weak"] == 0 < rows[1.9]["estimate"]["weak"]
    assert all(row["lower"]["strong"] > 0.8 * row["estimate"]["strong"] for row in rows.values())
    # The least equilibrium on the edge of the 95% ellipse of log a and log b.
    names, turn = ["log_a_weak", "log_b_weak"], np.linspace(0, 2 * np.pi, 2000)
    root = np.linalg.cholesky(mixed.covariance.loc[names, names])
    by_a, by_b = 1.959964 * root @ [np.cos(turn), np.sin(turn)]
    least = ((2.1 * se + by_a) / np.exp(mixed.parameters["estimate"]["log_b_weak"] + by_b)).min()
    assert rows[2.1]["lower"]["weak"] == pytest.approx(least, rel=0.05)


def test_a_point_that_the_ricker_cycles_about_is_called_unstable(mixed):
    """That begins where the log growth rate when scarce passes 2 (May 1974, Science 186: 645)."""
    log_a = mixed.parameters["estimate"]["log_a_strong"]
    assert "note" not in at_rates(mixed, 1 - np.exp(1.98 - log_a), 0)
    notes = at_rates(mixed, 1 - np.exp(2.02 - log_a), 0)["note"]
    assert notes.str.contains("not settle")[["strong", "weak"]].tolist() == [True, False]


def test_the_report_gives_each_line_its_spawners_and_names_the_one_that_is_lost(mixed, tmp_path):
    md.write_results(mixed, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "strong and 0 (0 to 0) weak, which is S_MSY. The weak would die out" in page


def test_calibrated_limits_use_their_own_multiplier(ricker):
    table = md.intervals(ricker, "equilibrium", maximize="catch", replicates=40, progress=False)
    usual = md.equilibrium(ricker, "catch")
    widths = [np.log(own["upper"] / own["estimate"]) for own in (table, usual)]
    assert table["multiplier"].max() > 2.05
    np.testing.assert_allclose(widths[0] / widths[1], table["multiplier"] / 1.959964, rtol=1e-6)


def ring(*lags, stages):
    ends = zip(stages, [*stages[1:], stages[0]], lags, strict=True)
    return {"stages": stages, "transitions": {s: {"to": to, "lag": lag} for s, to, lag in ends}}


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (md.life_cycle("salmon"), "spawners"),
        (md.life_cycle("salmon-with-smolts"), "spawners"),
        (md.life_cycle("salmon-with-smolts", [4]), "spawners"),
        (md.life_cycle("age-structured", [0, 1, 2]), "spawners"),
        (md.life_cycle("age-structured", [1, 2, 3, 4]), "spawners"),
        (ring(1, 0, 1, stages=["age1", "age2", "age0"]), "age2"),
        (ring(0, 2, stages=["smolts", "returns"]), "returns"),
        (ring(0, 2, stages=["adults", "fry"]), "adults"),
    ],
)
@pytest.mark.parametrize("name", ["spawners", "breeders"])
def test_the_stage_that_spawns_follows_from_the_life_cycle_whatever_its_name(keys, expected, name):
    def renamed(item):
        if isinstance(item, dict):
            return {renamed(key): renamed(value) for key, value in item.items()}
        return (
            list(map(renamed, item))
            if isinstance(item, list)
            else {"spawners": name}.get(item, item)
        )

    given = {"transitions": None, "splits": None, "sums": None, "year_step": 1} | renamed(keys)
    graph = read_graph(given, tuple(given["stages"]), str)
    assert spawning(graph) == (renamed(expected),)
