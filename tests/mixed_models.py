"""Joint densities for `marginalize`, written as a user would. The benchmarks time them too."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm
from scipy.special import gammaln

import maunderderiso as md
from tests.oracle import scaled_columns

FOLDER = Path(__file__).parent / "data" / "mixed"


def poisson(fixed, random, data):
    """An intercept and a slope for each site."""
    sd, site = jnp.exp(fixed["log_sd"]), data["site"]
    eta = fixed["beta"][0] + random["a"][site] + (fixed["beta"][1] + random["b"][site]) * data["x"]
    prior = norm.logpdf(random["a"], 0, sd[0]).sum() + norm.logpdf(random["b"], 0, sd[1]).sum()
    return prior + jnp.sum(data["y"] * eta - jnp.exp(eta) + data["constant"])


def binomial(fixed, random, data):
    """Sites crossed with autocorrelated years."""
    sd, b = jnp.exp(fixed["log_sd"]), random["b"]
    eta = fixed["beta"][0] + fixed["beta"][1] * data["x"]
    eta += random["a"][data["site"]] + b[data["year"]]
    prior = norm.logpdf(random["a"], 0, sd[0]).sum()
    prior += norm.logpdf(b, 0.7 * jnp.append(0.0, b[:-1]), sd[1]).sum()
    return prior + jnp.sum(data["y"] * eta - 5 * jax.nn.softplus(eta) + data["constant"])


def derived(fixed, random, data):
    return jnp.exp(fixed["beta"][0] + random["a"][0] + random["b"][1] + fixed["log_sd"][0])


def mixed_model(family):
    table = pd.read_csv(FOLDER / f"{family}.csv")
    table["constant"] = -gammaln(table["y"] + 1)
    if family == "binomial":
        table["constant"] += gammaln(6) - gammaln(6 - table["y"])
    second = table["year" if family == "binomial" else "site"].max() + 1
    random = {"a": np.zeros(table["site"].max() + 1), "b": np.zeros(second)}
    fixed = {"beta": np.zeros(2), "log_sd": np.zeros(2)}
    return md.marginalize({"poisson": poisson, "binomial": binomial}[family], fixed, random, table)


def life_cycle(study, effects, *, exact_larvae=False):
    """The published models, with the log abundances as random effects.

    With `exact_larvae` that stage has no process error, so juveniles are not random.
    """
    columns, years = scaled_columns(study), len(study.years)
    candidates = study.candidates.set_index("name").loc[effects]
    indices = study.indices
    cell = (indices["year"] - study.years[0]) * 3 + indices["stage"].map(study.stages.index)
    cell, index, se = cell.to_numpy(int), indices["index"].to_numpy(), indices["se"].to_numpy()

    def log_joint(p, random):
        def total(stage, timing):
            own = candidates.index[
                (candidates[["from_stage", "timing"]] == [stage, timing]).all(axis=1)
            ]
            return sum((p[name] * columns[name] for name in own), jnp.zeros(years))

        def mean(stage, x):
            g = x + total(stage, "before")
            crowding = jnp.exp(p.get(f"log_b_{stage}", -np.inf) + g)
            loss = jnp.log1p(crowding) if stage == "adults" else crowding
            return p[f"log_a_{stage}"] + g + total(stage, "after") - loss

        def step(stage, expected, seen):
            sigma = jnp.exp(p[f"log_sigma_{stage}"])
            return norm.logpdf(seen, expected - sigma**2 / 2, sigma).sum()

        larvae, adults = jnp.append(p["log_initial"], random["larvae"]), random["adults"]
        juveniles = mean("larvae", larvae) if exact_larvae else random["juveniles"]
        process = 0.0 if exact_larvae else step("larvae", mean("larvae", larvae), juveniles)
        process += step("juveniles", mean("juveniles", juveniles), adults)
        process += step("adults", mean("adults", adults)[:-1], larvae[1:])
        x = jnp.stack([larvae, juveniles, adults], axis=1).ravel()
        return process + norm.logpdf(index, jnp.exp(x[cell]), se).sum()

    fixed = {"log_a_larvae": 6.0, "log_a_juveniles": -1.0, "log_a_adults": -2.0}
    fixed |= {"log_b_juveniles": -9.0, "log_b_adults": -5.0, "log_initial": 2.5}
    fixed |= {f"log_sigma_{stage}": -0.5 for stage in study.stages[exact_larvae:]}
    seen = indices.pivot(index="year", columns="stage", values="index").reindex(study.years)
    logs = np.log(seen.fillna(seen.median()))
    random = {"larvae": logs["larvae"].to_numpy()[1:], "adults": logs["adults"].to_numpy()}
    random |= {} if exact_larvae else {"juveniles": logs["juveniles"].to_numpy()}
    return md.marginalize(log_joint, fixed | dict.fromkeys(effects, 0.0), random)
