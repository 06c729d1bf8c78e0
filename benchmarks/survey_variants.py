"""Mixtures, stations and states: python -m benchmarks.survey_variants coverage [N] | unmarked

`unmarked` needs Rscript on the path, with that package.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import maunderderiso as md
from tests.surveys import simulated


def coverage(repeats: int) -> None:
    for name, make in simulated.CASES.items():
        rows = []
        for seed in range(repeats):
            table, fitting, truth = make(np.random.default_rng([1, seed]))
            if (fit := fitting(table)).converged:
                rows.append(fit.parameters.assign(truth=pd.Series(truth)))
        found = pd.concat(rows)
        found["covered"] = found["truth"].between(found["lower"], found["upper"])
        found["error"] = (found["estimate"] - found["truth"]) / found["se"]
        scores = found.groupby(level=0, sort=False).agg({"covered": "mean", "error": "median"})
        print(f"{name}: {len(rows)} of {repeats} converged, covering {found['covered'].mean():.3f}")
        print(scores.round(3).to_string(), flush=True)


def _four_states(random: np.random.Generator) -> tuple[pd.DataFrame, object, None]:
    table, unit = simulated.visits(random, 400, 5)
    table["y"] = random.binomial(random.integers(4, size=400)[unit], 0.7)
    return table, md.surveys.multistate_occupancy, None


def unmarked() -> None:
    cases = {"four states": ("four", _four_states), "three states": ("states", simulated.states)}
    cases["Poisson-lognormal"] = "lognormal", simulated.CASES["Poisson-lognormal"]
    cases |= {n: (n.partition(",")[0], make) for n, make in simulated.CASES.items() if "," in n}
    script = Path(__file__).parent / "peers/unmarked.R"
    for name, (kind, make) in cases.items():
        table, fitting, _ = make(np.random.default_rng(0))
        fit = fitting(table)
        with tempfile.NamedTemporaryFile(suffix=".csv") as file:
            table.to_csv(file.name, index=False)
            printed = subprocess.check_output(["Rscript", script, file.name, kind], text=True)
        loglik, *theirs = map(float, printed.split())
        print(f"{name}: loglik {fit.loglik:.4f}, and unmarked's {loglik:.4f}", flush=True)
        if kind == "lognormal":  # its intercept is the median's, and ours the mean's
            theirs[0] += theirs[-1] ** 2 / 2
        if kind != "four":  # there its coefficients are multinomial logits
            own = fit.parameters[["estimate", "se"]].assign(unmarked=theirs)
            print(own.assign(gap=own.eval("(estimate - unmarked) / se")).round(4).to_string())


if __name__ == "__main__":
    if sys.argv[1:] == ["unmarked"]:
        unmarked()
    else:
        coverage(int(sys.argv[2]) if sys.argv[2:] else 200)
