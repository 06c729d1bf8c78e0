"""A small life cycle with every kind of input, and with drift, tags and crowding by another."""

import numpy as np
import pandas as pd

import maunderderiso as md

YEARS = np.arange(2000, 2009)
TRUTH = {
    **{f"log_sigma_{s}": np.log(0.25) for s in ("released", "one", "smolts", "spawners")},
    **{f"log_initial_{s}": np.log(n) for s, n in (("released", 600), ("planted", 300))},
    **{f"log_initial_{s}": np.log(n) for s, n in (("smolts", 400), ("spawners", 1500))},
    "log_a_released": np.log(0.5),
    "atanh_rho_released": 0.6,
    "log_a_one": np.log(20),
    "logit_share_planted_parr": 0.3,
    "log_spread_planted": np.log(0.3),
    "log_weight_river_hatchery": np.log(0.7),
    "logit_a_smolts": 0.2,
    "log_b_smolts": np.log(5e-4),
    "log_drift_smolts": np.log(0.15),
    "log_a_spawners": np.log(7),
    "log_b_spawners": np.log(1e-3),
    "log_q_net": np.log(0.5),
    "power_net": 0.8,
    "log_tau_net": np.log(0.3),
    "e0": 0.3,
    "e1": -0.2,
    "e2": 0.2,
}
MODEL = {
    "density": {"smolts": "beverton-holt", "spawners": "ricker"},
    "effects": ["e0", "e1", "e2"],
    "autocorrelated": ["released"],
    "drifting": ["smolts"],
}
# Nine years cannot determine every parameter, so each has a prior at its true value.
WITH_PRIORS = md.Model(**MODEL, priors={name: (value, 0.2) for name, value in TRUTH.items()})


def stocked_keys():
    """No hatchery fish arrive in 2004, after a gap in the releases and no planting."""
    random = np.random.default_rng(3)

    def survey(stage, name, level, cv, years=YEARS):
        index = level * random.lognormal(0, 0.3, len(years))
        table = {"year": years, "stage": stage, "survey": name, "index": index, "se": cv * index}
        return pd.DataFrame(table)

    net, trap = survey("spawners", "net", 60, np.nan), survey("parr", "trap", 1700, 0.2)
    net["index"] *= net["index"] > 55
    trap["index"] *= trap["index"] > 1400
    covariates = pd.DataFrame(random.normal(0.5, 1, (9, 2)), columns=["x0", "x1"])
    return {
        "stages": [
            *("released", "one", "planted", "broodstock", "hatchery", "parr", "strays"),
            *("river", "smolts", "returns", "spawners"),
        ],
        "inputs": {"released": "releases", "one": 1, "planted": "fry", "broodstock": "taken"},
        "transitions": {
            "released": {"to": "hatchery", "lag": 1},
            "one": {"to": "strays"},
            "smolts": {"to": "returns", "lag": 1, "crowded_by": "river"},
            "spawners": {"to": "parr", "lag": 1},
        },
        "splits": {"planted": {"to": {"parr": 0, "hatchery": 1}, "vary": True}},
        "sums": {
            "river": {"parr": 1, "hatchery": "estimate"},
            "smolts": {"parr": 1},
            "spawners": {"returns": 1, "strays": 1, "broodstock": -1},
        },
        "logistic": ["smolts"],
        "initial_sd": 0.4,
        "error": "lognormal",
        "indices": pd.concat(
            [
                net,
                trap,
                survey("returns", "weir", 450, 0.15),
                survey("smolts", "tags", 0.25, 0.2, YEARS[::2]),
            ]
        ),
        "surveys": {
            "net": {"error": "student", "catchability": "estimate", "power": "estimate"}
            | {"detection_limit": 55.0},
            "trap": {"detection_limit": 1400.0},
            "weir": {"error": "normal"},
            "tags": {"measures": "survival", "error": "student"},
        },
        "compositions": [
            pd.DataFrame({"year": YEARS[2:6], "hatchery": [11, 14, 0, 9], "parr": 30}),
            pd.DataFrame({"year": YEARS[::2], "strays": [2, 0, 3, 0, 1], "returns": 40}),
        ],
        "covariates": covariates.assign(
            year=YEARS,
            releases=[900, 1200, 1000, np.nan, 800, 0, 1500, 1100, 1000],
            fry=[300, 200, 400, 0, 250, 300, 0, 350, 300],
            taken=[0, 60, 120, 90, 0, 150, 80, 100, 70],
        ),
        "candidates": pd.DataFrame(
            {
                "name": ["e0", "e1", "e2"],
                "covariate": ["x0", "x1", "x1"],
                "from_stage": ["smolts", "smolts", "released"],
                "timing": ["before", "capacity", "after"],
                "scaling": ["none", "none", "normalize"],
            }
        ),
    }
