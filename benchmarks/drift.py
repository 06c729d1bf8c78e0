"""Bias and coverage of drift, and of each year's productivity.

    python benchmarks/drift.py [STUDIES]

Each study has 45 years of a Ricker stock that is counted every year, and whose log productivity is
a random walk. The simulation shares no code with the package.
"""

import sys

import numpy as np
import pandas as pd

import maunderderiso as md

YEARS = np.arange(1975, 2020)
LOG_A, B, SIGMA, CV = 1.2, 1 / 5000, 0.3, 0.1
DRIFTS = (0.05, 0.15)
MODEL = md.Model({"spawners": "ricker"}, drifting=["spawners"])


def simulated(seed: int, drift: float) -> tuple[md.Study, np.ndarray]:
    """With the true log productivity of each year."""
    random, v = np.random.default_rng(seed), np.log1p(CV**2)
    log_a = LOG_A + drift * np.append(0, random.normal(size=len(YEARS) - 1)).cumsum()
    spawners = [3000.0]
    for own in log_a[:-1]:
        error = SIGMA * random.normal() - SIGMA**2 / 2
        spawners.append(spawners[-1] * np.exp(own - B * spawners[-1] + error))
    index = spawners * random.lognormal(-v / 2, v**0.5, len(YEARS))
    table = pd.DataFrame({"year": YEARS, "stage": "spawners", "index": index, "cv": CV})
    return md.Study(stages=["spawners"], indices=table, error="lognormal"), log_a


def measured(seed: int, drift: float) -> dict[str, float]:
    study, log_a = simulated(seed, drift)
    fit = md.fit(study, MODEL)
    if not fit.converged:
        return {"converged": 0.0}
    row, table = fit.parameters.loc["log_drift_spawners"], fit.productivity
    covered = (table["lower"] <= np.exp(log_a)) & (np.exp(log_a) <= table["upper"])
    moved = row["natural"] > 0
    return {
        "converged": 1.0,
        "drift (median)": row["natural"],
        "at zero": float(not moved),
        "drift covered, if above zero": float(row["natural_lower"] <= drift <= row["natural_upper"])
        if moved
        else np.nan,
        "log productivity bias": (table["log_productivity"] - log_a).mean(),
        "years covered": covered.mean(),
        "years covered, if above zero": covered.mean() if moved else np.nan,
        "last year covered": float(covered.iloc[-1]),
    }


def main(studies: int) -> None:
    for drift in DRIFTS:
        table = pd.DataFrame([measured(seed, drift) for seed in range(studies)])
        summary = table.mean().mask(table.columns.str.contains("median"), table.median())
        print(f"Drift {drift}:", summary.round(3).to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
