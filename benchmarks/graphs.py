"""Speed and memory for the simulated salmon, on idle cores.

python -m benchmarks.graphs [FOLDER_OF_THE_TMB_PEER]
"""

import json
import os
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd

import maunderderiso as md
from benchmarks.speed import Figures, in_new_process, median_seconds
from maunderderiso.compute.resources import Resources
from maunderderiso.lifecycle.analysis.search.screening import Scenario
from maunderderiso.lifecycle.analysis.search.searcher import Searcher
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.study.bundled import bundled
from maunderderiso.lifecycle.study.processes import Processes
from selection.trials import Request

RICKER = {"spawners": "ricker"}
_FIRST_FIT = f"""import maunderderiso as md
md.fit(md.load_study("simulated-salmon"), md.Model({RICKER})).abundance"""


def one_step(study: md.Study) -> Callable[[], object]:
    """Every one and two effects, from the model with none, as a search fits them."""
    resources = Resources(progress=False)
    searcher = Searcher(study, Fitter(study, resources), 0.8, resources.bar(None, ""))
    names = searcher.add_scenario("", Scenario(RICKER, Processes())).names
    (parent,) = searcher.fit_batch([Request("", ())])
    sets = [*combinations(names, 1), *combinations(names, 2)]
    return lambda: searcher.fit_batch([Request("", effects, parent) for effects in sets])


def ten_times_as_long(study: md.Study) -> md.Study:
    def repeated(table: pd.DataFrame) -> pd.DataFrame:
        return pd.concat(table.assign(year=table["year"] + 45 * k) for k in range(10))

    covariates = repeated(study.covariates).reset_index(drop=True)
    covariates.iloc[:, 1:] = np.random.default_rng(0).normal(size=(450, covariates.shape[1] - 1))
    tables = {"indices": study.indices, "compositions": study.compositions[0]}
    longer = study.replace(covariates=covariates, **{k: repeated(t) for k, t in tables.items()})
    model = md.Model(RICKER, ["e0", "e1", "e2"], autocorrelated=["spawners"])
    return md.simulate(longer, model, md.fit(study, model).parameters["estimate"])


def tmb(folder: str) -> Figures:
    """The peer compiles on its first use in a folder, so its first run less its second is that."""
    study = bundled()["simulated-salmon"].parent
    command, seconds = [sys.executable, f"{folder}/graph.py", study, "time", "spawners=ricker"], []
    with tempfile.TemporaryDirectory() as scratch:
        for _ in range(2):
            start = time.perf_counter()
            printed = subprocess.check_output(command, env=os.environ | {"TMB_DIR": scratch})
            seconds.append(time.perf_counter() - start)
    step = float(re.findall(rb"seconds ([\d.]+)", printed)[0])
    return {"tmb_step_s": step, "tmb_compile_s": seconds[0] - seconds[1]}


def main(peer: str = "") -> None:
    with tempfile.TemporaryDirectory() as cache:
        first, memory = in_new_process(["-c", _FIRST_FIT], cache)
    study = md.load_study("simulated-salmon")
    step, longer = (
        median_seconds(one_step(s), n) for s, n in ((study, 9), (ten_times_as_long(study), 3))
    )
    figures = {
        "first_fit_s": first,
        "peak_gb": memory,
        "step_s": step,
        "10x_years_time": longer / step,
    }
    if peer:
        figures |= tmb(peer)
        figures["step_times_faster"] = figures["tmb_step_s"] / step
        figures["share_of_tmbs_compile"] = first / figures["tmb_compile_s"]
    print(json.dumps({name: float(f"{value:.4g}") for name, value in figures.items()}, indent=2))


if __name__ == "__main__":
    main(*sys.argv[1:])
