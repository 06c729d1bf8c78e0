"""Speed and memory. Run it on idle cores: python -m benchmarks.speed [NAME ...]

With --tmb FOLDER it also times TMB, and prints the ratios. The folder holds `run`, a script that
does the same search in TMB and prints its seconds, with `common.R` and the templates beside it.
"""

import argparse
import itertools
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

import maunderderiso as md

JRABH = {"juveniles": "ricker", "adults": "beverton-holt"}
EFFECTS = ["TpAJ_LB", "TpJul_LA", "EPAJ_LB", "Pred1_JA", "EPJA_JA"]
Figures = dict[str, float]


def median_seconds(work: Callable[[], object], repeats: int = 5) -> float:
    """After one untimed call, which compiles."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def in_new_process(arguments: list[str], cache: str) -> tuple[float, float]:
    """Seconds, and peak memory in GB."""
    environment = os.environ | {"XDG_CACHE_HOME": cache}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    start = time.perf_counter()
    child = os.spawnve(os.P_NOWAIT, sys.executable, [sys.executable, *arguments], environment)
    _, status, usage = os.wait4(child, 0)
    if status:
        raise RuntimeError(f"{arguments} failed")
    return time.perf_counter() - start, usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def run() -> Figures:
    """Cold means that neither compiled programs nor matplotlib's list of fonts are kept."""
    cold, warm = [], []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            command = [
                "-m",
                "maunderderiso",
                "run",
                "delta-smelt",
                "--quiet",
                "--out",
                f"{folder}/out",
            ]
            cold.append(in_new_process(command, folder))
            warm.append(in_new_process(command, folder))
    return {
        "run_cold_s": statistics.median(seconds for seconds, _ in cold),
        "run_warm_s": statistics.median(seconds for seconds, _ in warm),
        "run_peak_gb": max(memory for _, memory in cold + warm),
    }


_SCRIPTS = {
    "script": f"md.fit(md.load_study('delta-smelt'), md.Model({JRABH}, {EFFECTS})).parameters",
    "regional": "md.surveys.regional_abundance(md.surveys.example('regional-abundance'), "
    "capture='0 + offset(logit(share))')",
}


def scripts() -> Figures:
    """New processes that import, read and fit once: the first, and then those with its cache."""
    figures = {}
    for name, line in _SCRIPTS.items():
        with tempfile.TemporaryDirectory() as folder:
            command = ["-c", f"import maunderderiso as md; {line}"]
            first, *later = (in_new_process(command, folder)[0] for _ in range(4))
        figures |= {f"{name}_first_s": first, f"{name}_s": statistics.median(later)}
    return figures


def trust() -> Figures:
    """The small study has two stages, 40 years, 12 candidates and one effect."""
    from benchmarks.evidence import chain

    result, small = md.select(md.load_study("delta-smelt")), [chain(n, 0, 0.4) for n in range(10)]
    plain = itertools.cycle([md.fit(*pair) for pair in small])
    found = md.fit(small[0][0], md.Model(small[0][1].density, ["e0"]))
    return {
        "evidence_s": median_seconds(lambda: md.evidence(result), 3),
        "small_evidence_s": median_seconds(lambda: md.evidence(next(plain)), 9),
        "small_intervals_s": median_seconds(lambda: md.intervals(found), 3),
        "sample_s": median_seconds(lambda: md.sample(result.best), 3),
    }


def stream() -> Figures:
    """Peak memory of 200,000 fits, with their table held and a checkpoint written."""
    with tempfile.TemporaryDirectory() as folder:
        seconds, memory = in_new_process([__file__, "--stream-into", folder], folder)
    return {"200k_fits_s": seconds, "200k_fits_peak_gb": memory}


def select() -> Figures:
    study = md.load_study("delta-smelt")
    return {"select_s": median_seconds(lambda: md.select(study, progress=False), 7)}


def fit() -> Figures:
    """A different model each time: the published alternative with one more effect."""
    study = md.load_study("delta-smelt")
    others = itertools.cycle(name for name in study.candidates["name"] if name not in EFFECTS)

    def work() -> object:
        fitted = md.fit(study, md.Model(JRABH, [*EFFECTS, next(others)]))
        return fitted.parameters, fitted.abundance

    return {"fit_s": median_seconds(work, 19)}


def models(count: int) -> list[md.Model]:
    """Random sets of four effects, the same ones each time."""
    names = md.load_study("delta-smelt").candidates["name"].drop(19).tolist()
    rng = np.random.default_rng(0)
    return [
        md.Model(JRABH, [names[i] for i in rng.permutation(len(names))[:4]]) for _ in range(count)
    ]


def simulated(years: int) -> md.Study:
    rng, stages = np.random.default_rng(0), ["larvae", "juveniles", "adults"]
    covariates, rows, n = rng.normal(size=(years, 4)), [], 1000.0
    for year, (s, stage) in itertools.product(range(years), enumerate(stages)):
        rows.append((year, stage, n * rng.normal(1, 0.15), 0.15 * n))
        growth = 12 / (1 + n / 150) if stage == "adults" else 0.5
        n *= growth * np.exp(0.3 * covariates[year, s] + rng.normal(0, 0.4))
    indices = pd.DataFrame(rows, columns=["year", "stage", "index", "se"])
    return md.Study(
        stages, indices, pd.DataFrame(covariates).add_prefix("c").assign(year=range(years))
    )


def scaling() -> Figures:
    def seconds(study: md.Study, batch: list[md.Model]) -> float:
        return median_seconds(lambda: md.fit_many(study, batch, progress=False), 3)

    smelt, short, long = md.load_study("delta-smelt"), simulated(35), simulated(350)
    sets = itertools.combinations(short.candidates["name"], 4)
    batch = [md.Model({"adults": "beverton-holt"}, effects) for effects in sets] * 2
    return {
        "10x_years_time": seconds(long, batch) / seconds(short, batch),
        "10x_models_time": seconds(smelt, models(10_240)) / seconds(smelt, models(1024)),
    }


def exhaustive() -> Figures:
    study, figures = md.load_study("delta-smelt"), {}
    for name in study.scenarios:
        start = time.perf_counter()
        result = md.select(study, method="exhaustive", scenarios=[name], progress=False)
        figures[f"exhaustive_{name}_s"] = time.perf_counter() - start
        print(result.pruning.to_string(index=False), *result.best.effects, flush=True)
    return figures


def tmb(folder: Path) -> Figures:
    with tempfile.TemporaryDirectory() as scratch:
        environment = {"TMB_DIR": scratch} | dict(os.environ)
        printed = subprocess.check_output(["bash", folder / "run"], env=environment, text=True)
        environment |= {
            "SCRIPT_DIR": str(folder),
            "DATA_DIR": str(Path(md.__file__).parent / "lifecycle/study/bundled/delta-smelt"),
        }
        single = subprocess.check_output(
            ["Rscript", Path(__file__).parent / "peers/tmb_fit.R"], env=environment, text=True
        )
    seconds = re.findall(r"seconds ([\d.]+)", printed + single)
    return {"tmb_search_s": float(seconds[0]), "tmb_fit_s": float(seconds[1])}


def main() -> None:
    benchmarks = {
        f.__name__: f for f in (run, scripts, stream, select, fit, trust, scaling, exhaustive)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "names", nargs="*", help=f"of {', '.join(benchmarks)} (default: run select fit)"
    )
    parser.add_argument("--tmb", type=Path, metavar="FOLDER")
    parser.add_argument("--stream-into", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.stream_into:
        table = md.fit_many(
            md.load_study("delta-smelt"), models(200_000), checkpoint=options.stream_into
        )
        print(f"{table['converged'].sum():,} of {len(table):,} converged")
        return
    if unknown := set(options.names) - set(benchmarks):
        parser.error(f"no benchmark called {', '.join(unknown)}")
    figures = tmb(options.tmb.resolve()) if options.tmb else {}
    # Those that start processes go first: a child's peak memory is at least its parent's.
    for name, benchmark in benchmarks.items():
        if name in (options.names or ("run", "select", "fit")):
            figures |= benchmark()
    for ours in ("select", "run_cold", "run_warm", "script", "fit"):
        peer = figures.get("tmb_fit_s" if ours == "fit" else "tmb_search_s")
        if peer and f"{ours}_s" in figures:
            figures[f"{ours}_times_faster"] = peer / figures[f"{ours}_s"]
    print(json.dumps({name: float(f"{value:.4g}") for name, value in figures.items()}, indent=2))


if __name__ == "__main__":
    main()
