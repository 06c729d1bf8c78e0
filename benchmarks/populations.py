"""Several populations: speed and growth on idle cores, or false findings, power and coverage.

python -m benchmarks.populations speed [FOLDER_OF_THE_TMB_PEER]
python -m benchmarks.populations growth
python -m benchmarks.populations evidence [STUDIES]
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd

import maunderderiso as md
from benchmarks.speed import Figures, in_new_process
from maunderderiso.lifecycle.analysis.choice import density_tests
from maunderderiso.lifecycle.analysis.choice import evidence as tests

FOLDER = Path(__file__).parents[1] / "tests" / "data" / "simulated_populations"
RICKER, YEARS, CANDIDATES, EFFECT = {"spawners": "ricker"}, 30, 5, 0.25


def _smooth(random: np.random.Generator, rho: float, count: int) -> np.ndarray:
    series = random.normal(size=(count, YEARS))
    for year in range(1, YEARS):
        series[:, year] = rho * series[:, year - 1] + (1 - rho**2) ** 0.5 * series[:, year]
    return series


def stocks(count: int, effect: float, seed: int) -> md.Study:
    """Brood tables with σ = 0.55, ρ = 0.4 and synchrony 0.5, and smooth regional covariates."""
    random, years = np.random.default_rng(seed), 1990 + np.arange(YEARS)
    covariates, common = _smooth(random, 0.8, CANDIDATES), _smooth(random, 0.4, 1)
    first = (covariates[0] - covariates[0].mean()) / covariates[0].std(ddof=1)
    spawners = random.lognormal(7, 0.6, (count, YEARS))
    slopes = effect * (1 + 0.4 * random.normal(size=(count, 1)))
    logs = random.normal(1.2, 0.3, (count, 1)) - spawners / 1500 + slopes * first
    logs += 0.55 * 0.5**0.5 * (common + _smooth(random, 0.4, count))
    table = {
        "population": np.repeat([f"river {n}" for n in range(count)], YEARS),
        "year": np.tile(years, count),
        "spawners": spawners.ravel(),
        "recruits": (spawners * np.exp(logs)).ravel(),
    }
    named = {f"x{n}": values for n, values in enumerate(covariates)}
    return md.brood_table(pd.DataFrame(table), pd.DataFrame({"year": years, **named}))


def _model(study: md.Study, effects: int) -> md.Model:
    together = ["spawners"] * bool(study.populations)
    return md.Model(RICKER, study.candidates["name"][:effects], {}, {}, ["spawners"], (), together)


def _seconds(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def _time_a_fit(count: int) -> None:
    study = stocks(count, EFFECT, 0)
    fit = partial(md.fit, study, _model(study, 2))
    print(
        f"{count} populations: converged {fit().converged}, and {_seconds(fit):.1f} s once compiled"
    )


def growth() -> Figures:
    """b is separate, as it is by default."""
    figures = {}
    for count in (10, 100):
        code = f"from benchmarks.populations import _time_a_fit; _time_a_fit({count})"
        with tempfile.TemporaryDirectory() as cache:
            figures[f"fit_{count}_gb"] = in_new_process(["-c", code], cache)[1]
    return figures


def speed(peer: str = "") -> Figures:
    study = md.load_study(FOLDER)
    step = partial(md.select, study, scenarios={"ricker": RICKER}, memory=False, max_steps=1)
    step()  # to compile
    figures = {"select_one_step_s": float(np.median([_seconds(step) for _ in range(3)]))}
    if peer:
        command = [sys.executable, f"{peer}/graph.py", FOLDER, "time", "spawners=ricker"]
        figures["tmb_step_s"] = float(
            re.findall(rb"seconds ([\d.]+)", subprocess.check_output(command))[0]
        )
    return figures


def _established(count: int, effect: float, seed: int) -> pd.Series:
    """By 40 simulations, which gives a level of 2 in 41. Curves and rivals are not wanted here."""
    study = stocks(count, effect, seed)
    fit = md.fit(study, _model(study, int(effect > 0)))
    with (
        patch.object(density_tests, "density_table"),
        patch.object(tests, "rivals_of", lambda *_: {}),
    ):
        table = md.evidence(fit, replicates=40, seed=seed, progress=False, threads=1).table
    return table["verdict"] == "established"


def _covered(seed: int) -> bool:
    fit = md.fit(study := stocks(10, EFFECT, seed), _model(study, 1))
    return bool(
        fit.parameters["lower"][fit.effects[0]] < EFFECT < fit.parameters["upper"][fit.effects[0]]
    )


def evidence(studies: str = "150") -> Figures:
    """Power takes a third as many studies."""
    measures = {
        "false": (1, lambda seed: _established(10, 0.0, seed).any()),
        "coverage": (1, _covered),
        "power_of_one": (1, lambda seed: _established(1, EFFECT, seed).iloc[0]),
        "power_of_ten": (3, lambda seed: _established(10, EFFECT, seed).iloc[0]),
    }
    figures = {}
    for name, (fewer, outcome) in measures.items():
        figures[name] = float(np.mean([outcome(seed) for seed in range(int(studies) // fewer)]))
        print(name, figures[name], file=sys.stderr, flush=True)
    return figures


if __name__ == "__main__":
    print(
        json.dumps(
            {"speed": speed, "growth": growth, "evidence": evidence}[sys.argv[1]](*sys.argv[2:]),
            indent=1,
        )
    )
