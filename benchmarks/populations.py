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

import numpy as np
import pandas as pd

import maunderderiso as md
from benchmarks.speed import Figures, in_new_process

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
    md.fit(study, md.Model(RICKER))  # to compile
    step = partial(md.select, study, scenarios={"ricker": RICKER}, memory=False, max_steps=1)
    figures = {"select_one_step_s": _seconds(step)}
    if peer:
        command = [sys.executable, f"{peer}/graph.py", FOLDER, "time", "spawners=ricker"]
        figures["tmb_step_s"] = float(
            re.findall(rb"seconds ([\d.]+)", subprocess.check_output(command))[0]
        )
    return figures


def evidence(studies: str = "100") -> Figures:
    """Each test simulates 40 studies, which gives it a level of 2 in 41."""
    rows = []
    for seed in range(int(studies)):
        row = {}
        for name, count, effect in (("false", 10, 0.0), ("power", 10, EFFECT), ("one", 1, EFFECT)):
            study = stocks(count, effect, seed)
            fit = md.fit(study, _model(study, bool(effect)))
            table = md.evidence(fit, replicates=40, seed=seed, progress=False).table
            found = table["verdict"] == "established"
            row[name] = found.iloc[0] if effect else found.any()
            if name == "power":
                own = fit.parameters.loc[fit.effects[0]]
                row["coverage"] = own["lower"] < EFFECT < own["upper"]
        rows.append(row)
        print(seed + 1, pd.DataFrame(rows).mean().round(3).to_dict(), file=sys.stderr, flush=True)
    return dict(pd.DataFrame(rows).mean())


if __name__ == "__main__":
    print(
        json.dumps(
            {"speed": speed, "growth": growth, "evidence": evidence}[sys.argv[1]](*sys.argv[2:]),
            indent=1,
        )
    )
