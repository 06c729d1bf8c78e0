"""False findings and power in the worlds that an opposing expert would try first.

python -m benchmarks.rivals WORLD[,WORLD...] [STUDIES [FIRST_SEED [none|drift]]]
python -m benchmarks.rivals hindcast [STUDIES]

Each study has two stages, 30 years, a survey CV of 0.2, σ = 0.4 and eight candidates, whose
covariates are AR(1) series with a correlation of 0.5. Adults have a Beverton-Holt curve. A search
of one step chooses the curves. The test simulates 60 studies, which gives it a level of 3 in 61.
With a last argument, the effects alone are tested, against no slow change or against drift.
"""

import sys
from contextlib import nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd

import maunderderiso as md
from benchmarks.evidence import share
from maunderderiso.compute.resources import Resources
from maunderderiso.lifecycle.analysis.choice import density_tests
from maunderderiso.lifecycle.analysis.choice.chance import Chance
from maunderderiso.lifecycle.analysis.choice.effect_tests import StepDown
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.study import rival_effects

YEARS, STAGES, REPLICATES = np.arange(1990, 2020), ["juveniles", "adults"], 60
# By world, the candidates that are real.
REAL = {
    "correct": [],
    "effect": ["e0"],
    "trend": [],
    "trending-effect": ["e0"],
    "step": [],
    "catchability": [],
    "no-curve": [],
    "dome": ["e0", "e7"],
}


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0, ddof=1)


def study_in(world: str, seed: int) -> md.Study:
    random = np.random.default_rng([seed, list(REAL).index(world)])
    x = random.normal(size=(len(YEARS), 8))
    for t in range(1, len(YEARS)):
        x[t] = 0.5 * x[t - 1] + 0.75**0.5 * x[t]
    slow = _standard(1.0 * (random.integers(2000, 2011) <= YEARS) if world == "step" else YEARS)
    changing = world in ("trend", "trending-effect", "step")
    x[:, :4] += changing * slow[:, None]
    x = _standard(x)
    survival = np.log(0.3) + 0.4 * random.normal(size=len(YEARS)) - 0.08
    survival += 0.4 * x[:, 0] * world.endswith("effect") - 0.4 * slow * (world in ("trend", "step"))
    survival -= 0.4 * _standard(x[:, 0] ** 2) * (world == "dome")
    logs = np.full((len(YEARS) + 1, 2), np.log(4000.0))
    for t, (lived, error) in enumerate(zip(survival, random.normal(size=len(YEARS)), strict=True)):
        logs[t, 1] = adults = logs[t, 0] + lived
        fecundity = np.log(3.9 if world == "no-curve" else 15 / (1 + 0.003 * np.exp(adults)))
        logs[t + 1, 0] = adults + fecundity + 0.4 * error - 0.08
    seen = logs[:-1] + 0.198 * random.normal(size=(len(YEARS), 2)) - 0.0196
    seen[:, 1] += 0.3 * x[:, 0] * (world == "catchability")
    indices = {"year": YEARS.repeat(2), "stage": STAGES * len(YEARS), "index": np.exp(seen).ravel()}
    candidates = pd.DataFrame({"name": [f"e{k}" for k in range(8)], "from_stage": STAGES * 4})
    candidates["covariate"] = [f"x{k}" for k in range(8)]
    if world == "dome":
        candidates.loc[7, ["from_stage", "covariate"]] = STAGES[0], "x0^2"
    covariates = pd.DataFrame(x).add_prefix("x").assign(year=YEARS)
    indices = pd.DataFrame(indices).assign(cv=0.2)
    return md.Study(STAGES, indices, covariates, candidates, error="lognormal")


def _effects_against(rival: str, fit: md.Fit, seed: int) -> pd.DataFrame:
    resources, model = (
        Resources(threads=1),
        replace(fit.model, drifting=STAGES * (rival == "drift")),
    )
    with patch.object(rival_effects, "trends", return_value=[]), resources.bar(None, "") as bar:
        test = StepDown(
            fit.study, model, Chance(Fitter(fit.study, resources), seed, bar), [REPLICATES]
        )
        test.run()
    return test.table().assign(rivals="")


def outcome(world: str, seed: int, rival: str) -> dict[str, bool]:
    search, found = md.select(study_in(world, seed), max_steps=1, threads=1), {}
    if rival:
        table = _effects_against(rival, search.best, seed)
    else:
        # The test of density dependence is half the work, and only two worlds are about it.
        curves = world in ("correct", "no-curve")
        with nullcontext() if curves else patch.object(density_tests, "density_table"):
            result = md.evidence(search, replicates=REPLICATES, seed=seed, threads=1)
        table = result.table
        if curves:
            crowded = result.density["verdict"] == "established"
            found["false curve"] = crowded.any() if world == "no-curve" else crowded["juveniles"]
            found["true curve"] = world == "correct" and crowded["adults"]
    established = table[table["verdict"] == "established"]
    false = established.drop(REAL[world], errors="ignore")
    found["false effect"] = len(false) > 0
    found["false with no rival"] = (~false["rivals"].str.contains("catchability")).any()
    if REAL[world]:
        found["real effect"] = (real := REAL[world][-1]) in established.index
        for kind in ("catchability", "curve"):
            found[f"real with rival {kind}"] = kind in table["rivals"][real]
    return found


def forecasts(studies: str = "100") -> None:
    """The coverage of hindcasts from the last five years, of the true model and of a search."""
    scores = {"model": [], "search": []}
    for seed in range(int(studies)):
        study = study_in("effect", seed)
        fit = md.fit(study, md.Model({"adults": "beverton-holt"}, ["e0"]))
        for name, result in (("model", fit), ("search", md.select(study, max_steps=1, threads=1))):
            scores[name].append(md.hindcast(result, 5, threads=1).scores["coverage"])
    for name, own in scores.items():
        table = pd.concat(own, axis=1)
        print(name, table.mean(axis=1).round(3).to_dict(), "±", table.sem(axis=1).max().round(3))


def main(worlds: str, studies: str = "300", first: str = "0", rival: str = "") -> None:
    for world in worlds.split(","):
        rows = []
        for seed in range(int(first), int(first) + int(studies)):
            try:
                rows.append(outcome(world, seed, rival))
            except md.StudyError as error:
                print(f"{world} {seed} was refused: {error}", file=sys.stderr)
        shares = "; ".join(f"{name} {share(list(own))}" for name, own in pd.DataFrame(rows).items())
        print(
            f"{world}, {len(rows)} studies{f', against {rival}' * bool(rival)}: {shares}",
            flush=True,
        )


if __name__ == "__main__":
    forecasts(*sys.argv[2:]) if sys.argv[1] == "hindcast" else main(*sys.argv[1:])
