"""Visits that are simulated from known values, sharing no code with the package.

Each case is (table, how to fit it, the true parameters).
"""

import numpy as np
import pandas as pd
from scipy.special import expit

import maunderderiso as md

S = md.surveys


def visits(random, sites, each, seasons=1):
    keys = pd.MultiIndex.from_product([range(seasons), range(sites), range(each)])
    table = keys.to_frame(index=False, name=["season", "site", "visit"])
    table["depth"] = random.normal(size=sites)[table["site"]]
    table["wind"] = random.normal(size=len(table))
    return table, (table["season"] * sites + table["site"]).to_numpy()


def with_stations(table, random, nesting):
    """Stations that are the sites, that lie within them, or that cross them as observers do."""
    station = {
        "around": table["site"],
        "within": table["site"] * 10 + table["visit"] // 3,
        "crossed": random.integers(25, size=len(table)),
    }[nesting]
    table["station"] = station
    return expit(-0.6 * table["wind"] + 0.8 * random.normal(size=station.max() + 1)[station])


DETECTION = {"detection: Intercept": 0, "detection: wind": -0.6}
RANDOM = "wind + (1 | station)"


def occupancy(random, nesting, sites=150):
    table, unit = visits(random, sites, *((4, 3) if nesting == "around" else (9, 1)))
    chance, first = with_stations(table, random, nesting), table.groupby(unit)["depth"].first()
    occupied = random.random(len(first)) < expit(0.5 - 0.8 * first.to_numpy())
    table["y"] = random.binomial(occupied[unit] * 1, chance)
    truth = {"occupancy: Intercept": 0.5, "occupancy: depth": -0.8, **DETECTION}
    return table, lambda t: S.occupancy(t, "depth", RANDOM), truth | {"sigma_detection": 0.8}


def counts(random, mixture, nesting=None, sites=200):
    table, unit = visits(random, sites, *{"around": (3, 3), "within": (6, 1)}.get(nesting, (4, 1)))
    chance = with_stations(table, random, nesting) if nesting else expit(-0.6 * table["wind"])
    mean = np.exp(0.7 + 0.4 * table.groupby(unit)["depth"].first().to_numpy())
    truth = {"abundance: Intercept": 0.7, "abundance: depth": 0.4, **DETECTION}
    truth |= {"sigma_detection": 0.8} if nesting else {}
    if mixture == "poisson-lognormal":
        mean *= np.exp(random.normal(-0.5 * 0.7**2, 0.7, len(mean)))
        truth["sigma_abundance"] = 0.7
    if mixture == "three-component":
        mean *= (random.random(len(mean)) > expit(-1)) * (
            1 + 4 * (random.random(len(mean)) < expit(-1.5))
        )
        truth |= {"zero_inflation: Intercept": -1, "aggregation: Intercept": -1.5}
        truth["log_aggregation_excess"] = np.log(4)
    table["y"] = random.binomial(random.poisson(mean)[unit], chance)
    return table, lambda t: S.n_mixture(t, "depth", RANDOM if nesting else "wind", mixture), truth


def states(random, sites=300):
    table, unit = visits(random, sites, 4)
    depth = table.groupby(unit)["depth"].first().to_numpy()
    there, many = random.random((2, sites)) < expit([1 - 0.8 * depth, 0.5 * depth])
    state = (there * (1 + many))[unit]
    found = random.random(len(table)) < expit(np.where(state == 2, 1.0, 0.0) - 0.6 * table["wind"])
    table["y"] = found * np.minimum(state, 1 + (random.random(len(table)) < expit(0.5)))
    truth = {"state_1: Intercept": 1, "state_1: depth": -0.8, "state_2: Intercept": 0}
    truth |= {"state_2: depth": 0.5, "detection_2_in_2: Intercept": 0.5}
    for name, level in (("detection_1_in_1", 0), ("detection_1_in_2", 1)):
        truth |= {f"{name}: Intercept": level, f"{name}: wind": -0.6}
    return table, lambda t: S.multistate_occupancy(t, "depth", ["wind", "wind", "1"]), truth


CASES = {
    "Poisson-lognormal": lambda random: counts(random, "poisson-lognormal"),
    "three components": lambda random: counts(random, "three-component"),
    "three states": states,
    "occupancy, stations around": lambda random: occupancy(random, "around"),
    "occupancy, stations within": lambda random: occupancy(random, "within"),
    "occupancy, stations crossed": lambda random: occupancy(random, "crossed"),
    "counts, stations around": lambda random: counts(random, "poisson", "around", 80),
    "counts, stations within": lambda random: counts(random, "poisson", "within", 120),
}
