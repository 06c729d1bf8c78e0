import numpy as np
import pandas as pd
import pytest

import maunderderiso as md

NAMES = ["Alder", "Birch", "Cedar", "Dogwood", "Elm", "Fir"]
ABOUT = pd.DataFrame(
    {"population": NAMES, "group": [*"NNNSSS"], "size": [1.0, 2.0, 0.5, 4.0, 1.0, 3.0]}
)
YEARS = np.arange(1990, 2012)
MODEL = md.Model(
    {"spawners": "ricker"},
    ["warm"],
    autocorrelated=["spawners"],
    synchronous=["spawners"],
    pooling={"effects": "grouped", "b": "shared"},
)


def brood_rows(seed=3):
    """Birch starts late, and Elm has a gap."""
    random, rows = np.random.default_rng(seed), []
    common = random.normal(size=len(YEARS))
    for name, group, size in ABOUT.to_numpy():
        spawners = 1000 * size * np.exp(0.5 * random.normal(size=len(YEARS)))
        heat = random.normal(10 + size, size**0.3, len(YEARS))
        slope = {"N": 0.3, "S": -0.2}[group] + 0.25 * random.normal()
        noise = 0.3 * common + 0.3 * random.normal(size=len(YEARS))
        logs = 1.2 + 0.5 * random.normal() - 6e-4 * spawners / size + slope * (heat - heat.mean())
        recruits = spawners * np.exp(logs + noise + 0.4 * np.roll(noise, 1))
        table = {"year": YEARS, "spawners": spawners, "recruits": recruits, "heat": heat}
        rows.append(pd.DataFrame({"population": name, **table}))
    rows = pd.concat(rows, ignore_index=True)
    late = (rows["population"] == "Birch") & (rows["year"] < 1996)
    gap = (rows["population"] == "Elm") & (rows["year"] == 2003)
    return rows[~late & ~gap].reset_index(drop=True)


def study_of(rows, **keys):
    candidates = pd.DataFrame(
        {"name": ["warm"], "covariate": "heat", "from_stage": "spawners", "timing": "after"}
    )
    covariates = rows[["population", "year", "heat"]]
    keys = {"covariates": covariates, "candidates": candidates, "populations": ABOUT} | keys
    return md.brood_table(rows.drop(columns="heat"), **keys)


@pytest.fixture(scope="session")
def rows():
    return brood_rows()


@pytest.fixture(scope="session")
def stocks(rows):
    return study_of(rows)


@pytest.fixture(scope="session")
def pooled(stocks):
    return md.fit(stocks, MODEL)
