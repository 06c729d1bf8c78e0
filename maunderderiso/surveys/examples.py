"""Simulated tables for each survey model."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy.special import expit, softmax

from maunderderiso.compute.streams import generator
from maunderderiso.errors import match_name
from maunderderiso.tables.grid import grid


def _visits(
    random: np.random.Generator, seasons: int, sites: int
) -> tuple[pd.DataFrame, np.ndarray]:
    """Three visits to each site in each season, and the sites' standardised depths."""
    names = [f"S{n + 1:03}" for n in range(sites)]
    table = grid(season=range(2001, 2001 + seasons), site=names, visit=[1, 2, 3])
    depth = random.normal(size=sites).round(2)
    table["depth"] = np.tile(np.repeat(6 + 1.5 * depth, 3), seasons).round(3)
    table["secchi"] = random.gamma(16, 4, len(table)).round()
    return table, depth


def _chance(table: pd.DataFrame) -> np.ndarray:
    return expit(-0.04 * (table["secchi"].to_numpy() - 64))


def _occupancy(random: np.random.Generator, seasons: int = 1) -> pd.DataFrame:
    table, depth = _visits(random, seasons, 150)
    states = [random.random(len(depth)) < expit(0.4 - 0.9 * depth)]
    for _ in range(seasons - 1):
        stays = 1 - expit(-1 + 0.7 * depth)
        states.append(random.random(len(depth)) < np.where(states[-1], stays, 0.2))
    table["y"] = np.repeat(states, 3) * random.binomial(1, _chance(table))
    return table if seasons > 1 else table.drop(columns="season")


def _multistate(random: np.random.Generator) -> pd.DataFrame:
    table, depth = _visits(random, 1, 300)
    steps = random.random((2, len(depth))) < expit([1 - 0.9 * depth, -0.5 * depth])
    state = np.repeat(np.cumprod(steps, axis=0).sum(axis=0), 3)
    seen = random.random(len(table)) < np.where(state == 2, 0.8, _chance(table) * state)
    many = (state == 2) & (random.random(len(table)) < 0.7)
    return table.assign(y=seen * (1 + many)).drop(columns="season")


def _n_mixture(random: np.random.Generator) -> pd.DataFrame:
    table, depth = _visits(random, 12, 40)
    volume = random.uniform(0.6, 1.4, (12, 40)).round(2)
    density = 5 * np.exp(np.cumsum(random.normal(-0.05, 0.3, 12))[:, None] - 0.3 * depth)
    table["volume"] = np.repeat(volume, 3)
    fish = np.repeat(random.poisson(density * volume), 3)
    return table.assign(y=random.binomial(fish, _chance(table)))


def _regional(random: np.random.Generator) -> pd.DataFrame:
    regions, rows = ["far west", "west", "north", "south"], []
    points = np.array([[0, 0], [25, 3], [50, 22], [55, -15]])
    distance = np.linalg.norm(points[:, None] - points, axis=-1)
    for season in range(2001, 2021):
        n = random.poisson(np.exp(random.normal(9, 0.7) + random.normal([-1, 0.5, 0, -0.5], 0.3)))
        outflow = random.gamma(9, 1, 5).round(1)
        salinity = random.gamma(6, [1.5, 0.7, 0.2, 0.2], (5, 4)).round(1)
        for month in range(5):
            for at, region in enumerate(regions):
                for station, share in enumerate(random.uniform(0.001, 0.003, 5).round(5), 1):
                    keys = (season, 8 + month, region, f"{region} {station}")
                    covariates = (outflow[month], salinity[month, at], share)
                    rows.append((*keys, *covariates, random.binomial(n[at], share)))
            if month < 4:
                alive = n * expit(1 + 0.15 * (outflow[month] - 9) + random.normal(0, 0.4, 4))
                moves = softmax(-0.15 * salinity[month + 1] - distance / 15, axis=1)
                n = random.poisson(alive @ moves)
    columns = ["season", "month", "region", "site", "outflow", "salinity", "share", "y"]
    return pd.DataFrame(rows, columns=columns)


MAKERS: dict[str, Callable[[np.random.Generator], pd.DataFrame]] = {
    "occupancy": _occupancy,
    "dynamic-occupancy": lambda random: _occupancy(random, 8),
    "multistate-occupancy": _multistate,
    "n-mixture": _n_mixture,
    "regional-abundance": _regional,
}


def example(model: str, *, seed: int = 0) -> pd.DataFrame:
    """A simulated table of visits. It describes no real population.

    Args:
        model: "occupancy", "dynamic-occupancy", "multistate-occupancy", "n-mixture" or
            "regional-abundance".
        seed: The same seed gives the same numbers.
    """
    model = match_name(str(model).replace("_", "-"), MAKERS, "model", "example")
    return MAKERS[model](generator(seed, 23))
