"""A manager's questions for salmon and a hatchery, against life cycles that are written out."""

import itertools
import math

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md

BEFORE, AFTER = (1980, 1989), (2000, 2009)


def by_stage(table, column="estimate"):
    return table.pivot(index="year", columns="stage", values=column)


def effects_of(fit):
    covariates, p = fit.study.covariates.set_index("year"), fit.parameters["estimate"]
    z = (covariates - covariates.mean()) / covariates.std()
    rows = fit.study.candidates.set_index("name").loc[list(fit.effects)].itertuples()
    return {e.Index: p[e.Index] * z[e.covariate].shift(-e.year_offset) for e in rows}


def shapley(sources, spawners):
    """`spawners` makes a history from sources by year. Each is held from BEFORE on."""
    names, worth = list(sources), {}
    held = {name: own.copy() for name, own in sources.items()}
    for own in held.values():
        own.loc[BEFORE[0] :] = np.array(own.loc[slice(*BEFORE)].mean())
    both = [
        {n: dict(zip(v.index, v.to_numpy(), strict=True)) for n, v in own.items()}
        for own in (held, sources)
    ]
    for acting in itertools.product((0, 1), repeat=len(names)):
        logs = np.log(
            pd.Series(spawners({n: both[on][n] for n, on in zip(names, acting, strict=True)}))
        )
        worth[acting] = logs.loc[slice(*AFTER)].mean() - logs.loc[slice(*BEFORE)].mean()
    found = dict.fromkeys(names, 0.0) | {"already under way": worth[(0,) * len(names)]}
    for acting, (at, name) in itertools.product(worth, enumerate(names)):
        if acting[at]:
            gain = worth[acting] - worth[(*acting[:at], 0, *acting[at + 1 :])]
            found[name] += gain / (len(names) * math.comb(len(names) - 1, sum(acting) - 1))
    return pd.Series(found)


def test_a_salmon_stocks_change_is_divided_as_by_brute_force(ricker):
    n, p = by_stage(ricker.abundance), ricker.parameters["natural"]
    ages = pd.concat([n[f"age{age}"].shift(-age) / n["recruits"] for age in (3, 4, 5)], axis=1)
    sources = effects_of(ricker) | {"harvest: run": n["catch"] / n["run"], "shares: recruits": ages}
    sources["unexplained: spawners"] = np.log(
        by_stage(ricker.process_errors, "multiplier")["spawners"]
    )

    def spawners(own):
        recruits, found = n["recruits"].to_dict(), {}
        for t in range(BEFORE[0], AFTER[1] + 1):
            run = sum(recruits[t - a] * own["shares: recruits"][t - a][a - 3] for a in (3, 4, 5))
            found[t] = s = run * (1 - own["harvest: run"][t])
            luck = sum(own[name][t] for name in ("e0", "e1", "e2", "unexplained: spawners"))
            recruits[t] = p["log_a_spawners"] * s * math.exp(luck - p["log_b_spawners"] * s)
        return found

    found = md.contributions(ricker, BEFORE, AFTER).table["estimate"]
    pd.testing.assert_series_equal(found, shapley(sources, spawners), check_names=False, atol=1e-6)


@pytest.mark.slow
def test_a_hatchery_stocks_change_is_divided_as_by_brute_force(hatchery):
    n, p = by_stage(hatchery.abundance), hatchery.parameters["natural"]
    errors = np.log(by_stage(hatchery.process_errors, "multiplier"))
    sources = effects_of(hatchery) | {f"input: {s}": n[s] for s in ("released", "broodstock")}
    sources["drift: smolts"] = by_stage(hatchery.productivity, "log_productivity")["smolts"]
    sources |= {f"unexplained: {stage}": errors[stage] for stage in ("smolts", "spawners")}

    def spawners(own):
        wild, returns, found = n["wild_smolts"].to_dict(), n["returns"].to_dict(), {}
        for t in range(BEFORE[0], AFTER[1] + 1):
            smolts = wild[t] + p["log_weight_smolts_released"] * own["input: released"][t]
            at_sea = sum(own[name][t] for name in ("e1", "drift: smolts", "unexplained: smolts"))
            returns[t + 1] = smolts * math.exp(at_sea)
            found[t] = s = max(returns[t] - own["input: broodstock"][t], 0.01 * returns[t])
            luck = sum(own[name][t] for name in ("e0", "e2", "unexplained: spawners"))
            wild[t + 2] = p["log_a_spawners"] * s * math.exp(luck) / (1 + p["log_b_spawners"] * s)
        return found

    found = md.contributions(hatchery, BEFORE, AFTER).table["estimate"]
    pd.testing.assert_series_equal(found, shapley(sources, spawners), check_names=False, atol=1e-6)


@pytest.mark.slow
def test_the_required_harvest_and_releases_meet_their_goals(ricker, hatchery):
    rate = md.required(ricker, "catch", growth=1.02, horizon=20)
    shares, known = (
        {"run": {"catch": rate.estimate}},
        {"parameter_uncertainty": False, "draws": 4000},
    )
    paths = md.project(ricker, 20, shares=shares, **known).log_abundance["baseline"]
    start = np.log(by_stage(ricker.abundance)["spawners"][-5:]).mean()
    assert math.exp((paths[:, -5:, 5].mean() - start) / 20) == pytest.approx(1.02, abs=1e-3)
    assert rate.table["needs"].item() == "at most"
    number = md.required(hatchery, "released", abundance=9000, horizon=8)
    paths = md.project(hatchery, 8, {"a": {"releases": number.estimate}}, **known).log_abundance[
        "a"
    ]
    assert np.median(np.exp(paths[:, -1, 5])) == pytest.approx(9000, rel=0.05)


def test_an_action_gives_the_catch(ricker):
    shares = {"run": {"catch": 0.25}}
    table = md.actions(ricker, {"horizon": 3, "less": {"shares": shares}}, draws=200).table
    paths = md.project(ricker, 3, {"a": {}, "b": {"shares": shares}}, draws=200).log_abundance
    usual, less = np.exp(paths["a"][..., 4]).mean(1), 0.25 * np.exp(paths["b"][..., 3]).mean(1)
    assert table["catch"].tolist() == pytest.approx([np.median(usual), np.median(less)])
    assert table["catch_change_upper"]["less"] == pytest.approx(np.quantile(less - usual, 0.975))


def test_an_input_is_set_by_its_stage_or_its_column_or_added_to(hatchery):
    ways = {
        "column": {"releases": 5e4},
        "stage": {"inputs": {"released": 5e4}},
        "added": {"releases": 2e4, "release": {"released": 3e4}},
    }
    first, *others = md.project(hatchery, 5, ways, draws=20).log_abundance.values()
    np.testing.assert_allclose(others, [first, first])
