"""Which step of the plan found each optimum, in real and simulated studies.

python -m benchmarks.retries [FOLDER_OF_STUDIES] [PART ...]

A start wins only if it ends higher than every start before it, or converges where they did not.
"""

import sys
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd

import maunderderiso as md
from maunderderiso.lifecycle.analysis.search.searcher import Searcher
from maunderderiso.lifecycle.fitting import pairs
from maunderderiso.lifecycle.study.density_forms import DENSITY_FORMS
from maunderderiso.optimize import solver
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.plan import MENDS, Step
from tests.oracle import simulate_counts

# While counting, a start's position among its step's guesses rides in the bits above the steps.
_GUESS = 1 << len(Step)
_REAL = (
    "maunder_deriso_2011",
    "usfws_2024",
    "chilkat_sockeye",
    "skagit_steelhead",
    "longfin_smelt",
)
_CROWDED = {"juveniles": "ricker", "adults": "beverton-holt"}
_ONE_CORE: dict[str, Any] = {"threads": 1, "progress": False}


def _label(found_by: int) -> str:
    guess, steps = divmod(found_by, _GUESS)
    return f"{str((Step(steps) & ~MENDS).name).lower()} {guess + 1}"


@contextmanager
def counting() -> Iterator[tuple[Counter[str], Counter[str]]]:
    """How often each start was tried, and how often it gave the converged optimum."""
    tried, won = Counter[str](), Counter[str]()
    from_starts, maximize = solver._from_starts, solver.maximize
    follow, retried = pairs.follow_singles, Searcher.retried

    def numbered(
        surface: solver.Surface, device: Any, starts: Mapping[Step, Sequence[Start]], plan: Step
    ) -> solver.Solution:
        each: dict[Any, list[Start]] = {
            int(step) + guess * _GUESS: [start]
            for step, own in starts.items()
            for guess, start in enumerate(own)
        }
        tried.update(dict.fromkeys(map(_label, each), len(surface.free)))
        return from_starts(surface, device, each, plan)

    def counted(*arguments: Any) -> solver.Solution:
        solution = maximize(*arguments)
        found_by, failed = solution.verdict.found_by, solution.verdict.status != 0
        won.update(map(_label, found_by[~failed].tolist()))
        won["unconverged"] += int(failed.sum())
        for step in MENDS:
            won[str(step.name).lower()] += int(np.count_nonzero(found_by[~failed] & step))
        found_by %= _GUESS
        return solution

    def followed(*arguments: Any) -> Any:
        solution, trusted = follow(*arguments)
        tried["kin"] += len(trusted)
        won["kin"] += int(np.sum(trusted))
        return solution, trusted

    def leaders(searcher: Searcher, requests: Any, outcomes: Any) -> Any:
        found = retried(searcher, requests, outcomes)
        won["best of a step"] += sum(a is not b for a, b in zip(outcomes, found, strict=True))
        return found

    with (
        patch.multiple(solver, _from_starts=numbered, maximize=counted),
        patch.object(pairs, "follow_singles", followed),
        patch.object(Searcher, "retried", leaders),
    ):
        yield tried, won


def _replicates(study: md.Study, model: md.Model, number: int) -> list[md.Study]:
    return list(md.simulate(md.fit(study, model), n=number, seed=1))


def _smelt(number: int) -> list[md.Study]:
    model = md.Model(_CROWDED, ["TpAJ_LB", "TpJul_LA", "EPAJ_LB", "Pred1_JA", "EPJA_JA"])
    return _replicates(md.load_study("delta-smelt"), model, number)


def real(folder: Path) -> None:
    for name in _REAL:
        if (folder / name).exists():
            md.select(md.load_study(folder / name), **_ONE_CORE)


def chains(_: Path) -> None:
    for study in _smelt(10):
        md.select(study, **_ONE_CORE)


def counts(_: Path) -> None:
    """With no standard errors: delta smelt's screen, and searches of shorter chains."""
    bare = [s.replace(indices=s.indices.drop(columns="se"), error="lognormal") for s in _smelt(30)]
    models = [md.Model({"juveniles": a, "adults": b}) for a in DENSITY_FORMS for b in DENSITY_FORMS]
    md.fit_many(bare, models, **_ONE_CORE)
    for error, number in (("lognormal", 20), ("student", 5)):
        for seed in range(number):
            md.select(md.Study(**simulate_counts(2, seed) | {"error": error}), **_ONE_CORE)


def capacity(_: Path) -> None:
    """A study that has such effects, and delta smelt with its last two stages' made into them."""
    md.select(
        md.load_study(Path(__file__).parents[1] / "tests/data/simulated_options"), **_ONE_CORE
    )
    for study in _smelt(3):
        table = study.candidates.query("from_stage != 'larvae'").assign(timing="capacity", sign="")
        changed = study.replace(candidates=table, impacts={})
        md.select(changed, scenarios={"one": _CROWDED}, max_steps=2, **_ONE_CORE)


def exhaustive(_: Path) -> None:
    for study in _smelt(3):
        md.select(study, method="exhaustive", scenarios={"one": _CROWDED}, **_ONE_CORE)


def salmon(_: Path) -> None:
    model = md.Model({"spawners": "ricker"}, ["e0", "e1"], autocorrelated=["spawners"])
    for study in _replicates(md.load_study("simulated-salmon"), model, 2):
        md.select(study, **_ONE_CORE)


def neighbours(_: Path) -> None:
    """Sites are drawn with replacement, and few of them, so that some fits are hard."""
    random, surveys = np.random.default_rng(1), md.surveys

    def few(name: str) -> Iterator[pd.DataFrame]:
        table = surveys.example(name)
        sites = [rows for _, rows in table.groupby("site")]
        for _ in range(20):
            drawn = random.integers(len(sites), size=15)
            yield pd.concat(sites[at].assign(site=new) for new, at in enumerate(drawn))

    for table in few("occupancy"):
        surveys.occupancy(table, "scale(depth)", "scale(secchi)")
    for table in few("dynamic-occupancy"):
        surveys.dynamic_occupancy(table, "scale(depth)", "1", "scale(depth)", "scale(secchi)")
    study = md.entrainment.Study(**md.entrainment.example("competing-risks"))
    md.entrainment.select(study, progress=False)


PARTS: dict[str, Callable[[Path], None]] = {
    part.__name__: part for part in (real, chains, counts, capacity, exhaustive, salmon, neighbours)
}


def main(folder: str = "../shared/data", *parts: str) -> None:
    for name in parts or PARTS:
        with counting() as (tried, won):
            PARTS[name](Path(folder))
        table = pd.DataFrame({"tried": tried, "won": won}).astype("Int64").fillna({"won": 0})
        print(name, table.sort_index().to_string(), sep="\n", flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
