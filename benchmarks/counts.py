"""Searches of simulated counts with no standard errors: how many fits fail, and TMB's likelihoods.

python -m benchmarks.counts [STUDIES] [FOLDER_OF_THE_TMB_PEER]
"""

import re
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import maunderderiso as md
from tests.oracle import simulate_counts

_SIGMA = re.compile(r"log_sigma=as.numeric\(c\([^)]*")
_STUDY = """stages = {}
error = "lognormal"
indices = "indices.csv"
covariates = "covariates.csv"
candidates = "candidates.csv"
"""


def against_tmb(result: md.Selection, peer: Path) -> pd.Series:
    """Our log-likelihood less TMB's, for ten of the search's models."""
    study, models = result.study, result.models.query("converged")
    models = models[~models["scenario"].str.contains("deriso")]
    models = models.sample(min(10, len(models)), random_state=0).reset_index(drop=True)
    asked = models[["effects"]].assign(density=models["scenario"].replace("none", ""))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "study.toml").write_text(_STUDY.format(list(study.stages)))
        for name in ("indices", "covariates", "candidates"):
            getattr(study, name).to_csv(Path(folder, f"{name}.csv"), index=False)
        theirs = runpy.run_path(str(peer / "graph.py"))["Study"](folder)
    asked, written = asked.assign(autocorrelated=""), theirs.model
    usual = theirs.fits(asked)["loglik"]
    # TMB's own starts miss an optimum that has no process error, so it gets more near there.
    theirs.model = lambda *model: _SIGMA.sub(
        lambda m: m[0].replace("-0.7", "-4.0"), written(*model)
    )
    gaps = models["loglik"] - np.fmax(usual, theirs.fits(asked)["loglik"])
    for row in np.flatnonzero(gaps < -0.002):
        print(f"  {study.name}, {' '.join(asked.iloc[row])}: {gaps[row]:.4f}")
    return gaps


def main(studies: str = "50", peer: str = "") -> None:
    for stages in (1, 2):
        made = (
            md.Study(**simulate_counts(stages, seed), name=f"seed {seed}")
            for seed in range(int(studies))
        )
        results = [md.select(study) for study in made]
        converged = pd.concat(t["converged"] for r in results for t in (r.density, r.models))
        print(f"{stages} stages: {(~converged).sum()} of {len(converged)} fits did not converge")
        if peer:
            gaps = pd.concat(against_tmb(result, Path(peer)) for result in results[:5])
            print(f"  less TMB's, in {len(gaps)} fits: {gaps.min():.5f} to {gaps.max():.5f}")
            print(f"  by over 0.002: {(gaps < -0.002).sum()} lower, {(gaps > 0.002).sum()} higher")


if __name__ == "__main__":
    main(*sys.argv[1:])
