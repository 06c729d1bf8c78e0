"""Simulated inputs for each model, shaped like the papers' own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.compute.streams import generator
from maunderderiso.entrainment.facilities.fit import simulate_records
from maunderderiso.entrainment.facilities.tables import read_records
from maunderderiso.entrainment.risks.study import TABLES, Study
from maunderderiso.entrainment.salvage.days import usable
from maunderderiso.entrainment.salvage.fit import simulate_days
from maunderderiso.errors import match_name
from maunderderiso.tables.grid import grid
from maunderderiso.tables.study_file import example_settings, starter_text

RISK_TRUTH = {
    "log_initial": 14.0,
    "log_recruitment": 2.4,
    "log_natural": -0.1,
    "natural_weight": -0.6,
    "log_entrainment_PL1": -3.4,
    "log_entrainment_PL2": -3.8,
    "log_entrainment_SA1": -2.8,
    "log_entrainment_SA2": -2.6,
    "log_entrainment_A1": -2.8,
    "temperature": -0.4,
    "outflow": -0.3,
    "food": -0.3,
    "flow_early": -0.9,
    "secchi_early": -0.5,
    "flow_secchi": 0.2,
    "flow_late": -0.7,
    "secchi_late": -0.6,
    "logit_bias_early": -1.4,
    "logit_bias_early_PL2": 2.6,
    "logit_bias_late": -2.0,
    "sigma_recruitment": 0.45,
    "sigma_natural_early": 0.35,
    "sigma_natural_late": 0.3,
    "sigma_entrainment": 0.45,
    "sigma_bias_early": 0.4,
}
# Smith's (2019) Table 4, and Deriso's (2011) Tables 1 and 2.
FACILITY_TRUTH = np.array([1.17, -0.46, 2.55, -0.92, -0.19, -0.42, 1.31, 0.0])
SALVAGE_TRUTH = np.array([0.061, -0.00021, -3590, 402.21, 28.747, 0.31])
_COVARIATES = {"temperature": (17.5, 0.9), "outflow": (3.0, 0.8), "food": (900, 200)}
_COVARIATES |= {"length": (64, 2), "flow": (-3500, 3000), "secchi": (75, 15)}


def _competing_risks(seed: int) -> dict[str, Any]:
    given = example_settings(starter_text("entrainment", "competing-risks"), TABLES)
    random, years = generator(seed, 15), np.arange(1995, 2016)
    names = list(_COVARIATES)[:4]
    names += [f"{kind}_{stage}" for kind in ("flow", "secchi") for stage in given["entrained"]]
    values = {n: random.normal(*_COVARIATES[n.split("_")[0]], len(years)).round(2) for n in names}
    indices = grid(year=years, stage=given["stages"]).assign(index=1.0, cv=0.25)
    indices["survey"] = indices["stage"].map(
        {"PL1": "20mm", "PL2": "20mm", "J": "townet", "SA1": "midwater"}
    )
    design = Study(
        indices=indices.fillna("kodiak"),
        entrainment=grid(year=years, stage=given["entrained"]).assign(estimate=1.0, cv=0.5),
        lengths=grid(year=years, stage=["PL1", "PL2"]).assign(counted=0, measured=28),
        covariates=pd.DataFrame({"year": years} | values),
        **given,
    )
    study = design.simulate(RISK_TRUTH, seed=seed)
    return given | {
        name: getattr(study, name).round(1 if name in TABLES[:2] else 2) for name in TABLES
    }


def facility_design(random: np.random.Generator) -> dict[str, pd.DataFrame]:
    """The paper's numbers of months, trials and marked fish, with nothing caught yet."""
    counts = grid(year=range(1993, 2017), month=[12, 1, 2, 3], facility=["SWP", "CVP"])
    counts = counts.assign(
        count=0,
        subsampling=random.choice([0.08, 0.17, 0.25], len(counts)),
        velocity=random.gamma(12, 0.06, len(counts)).round(2),
        exports=random.gamma(5, 25, len(counts)).round(1),
    )
    groups = [("SWP", "intake", 100)] * 6 + [("SWP", "forebay", 1426)] * 6
    groups += [("CVP", "intake", 110)] * 67 + [("CVP", "predator-free", 25)] * 6
    trials = pd.DataFrame(groups, columns=["facility", "release", "released"])
    velocity = random.gamma(12, 0.06, len(trials)).round(2)
    return {"counts": counts, "trials": trials.assign(recaptured=0, velocity=velocity)}


def _facility_counts(seed: int) -> dict[str, pd.DataFrame]:
    random = generator(seed, 16)
    records = read_records(**facility_design(random), forebay="SWP")
    entrained = np.exp(random.normal(np.linspace(9.5, 3.5, len(records.counts) // 2), 1.2))
    counts, trials = simulate_records(records, FACILITY_TRUTH, entrained, random)
    return {"counts": counts.astype({"count": int}), "trials": trials}


def _salvage_rule(seed: int) -> dict[str, pd.DataFrame]:
    random = generator(seed, 17)
    dates = np.concatenate(
        [np.datetime64(f"{y}-11-28") + np.arange(124) for y in range(1988, 2006)]
    )
    weather = random.normal(size=(2, len(dates)))
    for day in range(1, len(dates)):
        weather[:, day] = 0.9 * weather[:, day - 1] + np.sqrt(1 - 0.9**2) * weather[:, day]
    table = pd.DataFrame(
        {
            "date": dates.astype(str),
            "flow": (-5000 + 3200 * weather[0]).round(),
            "turbidity": np.exp(2.95 + 0.5 * weather[1]).round(1),
            "salvage": random.random(len(dates)),
        }
    )
    design = usable(table, (12, 1, 2, 3))
    return {"days": simulate_days(design, SALVAGE_TRUTH, random).round(4)}


MAKERS: dict[str, Callable[[int], dict[str, Any]]] = {
    "competing-risks": _competing_risks,
    "facility-counts": _facility_counts,
    "salvage-rule": _salvage_rule,
}


def example(model: str, *, seed: int = 0) -> dict[str, Any]:
    """Simulated arguments, shaped like the paper's data. They describe no real population.

    Args:
        model: "competing-risks", for `Study`; "facility-counts"; or "salvage-rule".
        seed: The same seed gives the same numbers.
    """
    return MAKERS[match_name(model, MAKERS, "model", "example")](seed)
