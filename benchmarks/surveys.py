"""The survey models: python -m benchmarks.surveys [simulations] [scaling]"""

import itertools
import resource
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import maunderderiso as md
from benchmarks.speed import median_seconds

SLOPES, INTERCEPT, SIGMA = np.array([0.6, 0.3, 0.0, -0.3]), 1.0, 0.3
MOVES = 0.7 * np.eye(4) + 0.15 * (np.eye(4, k=1) + np.eye(4, k=-1)) + np.diag([0.15, 0, 0, 0.15])
STATIONS, REPEATS = 5, 25


def simulated(chance: float, cohorts: int, seed: int) -> pd.DataFrame:
    """The paper's steps 1 to 4, with its equation 11."""
    random, rows = np.random.default_rng([seed, cohorts, round(1 / chance)]), []
    for cohort in range(cohorts):
        n = random.poisson(np.full(4, 2000))
        for month, outflow in enumerate(random.normal(size=5), 8):
            for region, station in itertools.product(range(4), range(STATIONS)):
                rows.append(
                    (cohort, month, region, station, outflow, random.binomial(n[region], chance))
                )
            survival = expit(INTERCEPT + SLOPES * outflow + random.normal(0, SIGMA, 4))
            n = random.poisson(n * survival @ MOVES)
    table = pd.DataFrame(rows, columns=["season", "month", "region", "site", "outflow", "y"])
    return table.assign(chance=chance)


def scored(case: tuple[int, int, float]) -> pd.DataFrame:
    """Steps 5 and 6."""
    seed, cohorts, chance = case
    fit = md.surveys.regional_abundance(
        simulated(chance, cohorts, seed),
        survival="outflow:C(region)",
        capture="0 + offset(logit(chance))",
        initial="1",
        movement=pd.DataFrame(MOVES),
        errors=["survival"],
    )
    table = fit.parameters[1:].assign(truth=[INTERCEPT, *SLOPES, SIGMA], converged=fit.converged)
    return table.assign(
        name=["intercept", *["slopes"] * 4, "sigma"], chance=chance, cohorts=cohorts
    )


def simulations() -> None:
    with ThreadPoolExecutor(2) as pool:
        cases = itertools.product(range(REPEATS), (10, 20, 40), (0.002, 0.02, 0.2))
        rows = pd.concat(pool.map(scored, cases))
    print("not converged:", (~rows["converged"]).sum() // 6, "of", len(rows) // 6)
    rows = rows[rows["converged"]]
    rows = rows.assign(
        bias=rows["estimate"] - rows["truth"],
        coverage=rows["truth"].between(rows["lower"], rows["upper"]),
    )
    scores = rows.groupby(["chance", "cohorts", "name"])[["bias", "se", "coverage"]].mean()
    print(scores.unstack().round(3).to_string(), rows.groupby("name")["coverage"].mean(), sep="\n")


def one_size(model: str, copies: int) -> None:
    """Prints the seconds from table to estimates, once compiled, and the peak memory in GB."""
    table = md.surveys.example(model)
    table = pd.concat(table.assign(site=table["site"] + f"-{copy}") for copy in range(copies))
    formulas = (
        {"capture": "0 + offset(logit(share))"} if "share" in table else {"detection": "secchi"}
    )
    fit = partial(getattr(md.surveys, model.replace("-", "_")), table, **formulas)
    seconds, peak = median_seconds(fit, 3), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(model, len(table), fit().converged, f"{seconds:.2f} s, {peak / 1e6:.2f} GB", flush=True)


def scaling() -> None:
    sizes = {"occupancy": 20, "dynamic-occupancy": 2, "n-mixture": 5, "regional-abundance": 1}
    for (model, copies), times in itertools.product(sizes.items(), (1, 10)):
        subprocess.run(
            [sys.executable, "-m", "benchmarks.surveys", model, str(copies * times)], check=True
        )


if __name__ == "__main__":
    if sys.argv[-1].isdigit():
        one_size(sys.argv[1], int(sys.argv[2]))
    else:
        for run in (simulations, scaling):
            if run.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                run()
