"""`marginalize` against TMB. Run it from the project's folder: python -m benchmarks.general

It needs R with TMB. With --write it also renews the tests' reference values.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

import maunderderiso as md
from benchmarks.speed import EFFECTS, median_seconds
from tests import mixed_models

PEERS = Path(__file__).parent / "peers"


def tmb() -> pd.DataFrame:
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(os.environ.get("TMB_DIR", scratch))
        shutil.copy(PEERS / "mixed.cpp", folder)
        command = ["Rscript", PEERS / "mixed.R", mixed_models.FOLDER, "mixed.csv"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
        return pd.read_csv(folder / "mixed.csv", index_col=["family", "name"])


if __name__ == "__main__":
    peer = tmb()
    if "--write" in sys.argv:
        peer.drop("seconds", level="name").to_csv(mixed_models.FOLDER / "tmb.csv")
    for name in ("poisson", "binomial", "life cycle"):
        start = time.perf_counter()
        if name == "life cycle":
            marginal = mixed_models.life_cycle(md.load_study("delta-smelt"), EFFECTS)
        else:
            marginal = mixed_models.mixed_model(name)
        fit = marginal.fit()
        first = time.perf_counter() - start
        seconds = median_seconds(lambda marginal=marginal: marginal.fit().random)
        print(f"{name} ({marginal.structure}): {first:.1f} s at first, then {seconds:.3f} s")
        if name in peer.index:
            theirs = peer.loc[name, "estimate"]
            print(f"  TMB {theirs['seconds']:.3f} s; loglik {fit.loglik - theirs['loglik']:+.1e}")
