"""The coverage of `intervals`: python -m benchmarks.intervals smelt|short [STUDIES [REPLICATES]]

"smelt" is delta smelt's design, with its best model as the truth. "short" has two stages, 25 years
and six effects. The impacts are those of removing every effect, and the model's last one.
Each figure is the share of a study's
intervals that hold the truth, averaged over studies, with its Monte Carlo error.
"""

import sys

import numpy as np
import pandas as pd

import maunderderiso as md
from benchmarks.evidence import smooth
from benchmarks.speed import EFFECTS, JRABH
from maunderderiso.compute.resources import Resources
from maunderderiso.lifecycle.analysis.scenarios.impact import replay_of
from maunderderiso.lifecycle.analysis.scenarios.simulate import replicates_of
from maunderderiso.lifecycle.analysis.uncertainty.intervals import calibrated
from maunderderiso.lifecycle.fitted.fit import estimates_of


def smelt() -> tuple[md.Fit, md.Model]:
    model = md.Model(JRABH, [*EFFECTS, "EPJul_LA", "Secchi_AB", "Aent_AB"])
    return md.fit(md.load_study("delta-smelt"), model), model


def short() -> tuple[md.Fit, md.Model]:
    years, stages = np.arange(25), ["juveniles", "adults"]
    indices = pd.DataFrame([(y, s) for y in years for s in stages], columns=["year", "stage"])
    names = [f"x{k}" for k in range(6)]
    candidates = pd.DataFrame({"name": names, "covariate": names, "from_stage": stages * 3})
    covariates = smooth(np.random.default_rng(0), years, 6)
    design = md.Study(
        stages, indices.assign(index=100.0, cv=0.2), covariates, candidates, error="lognormal"
    )
    truth = {"a_juveniles": 0.3, "a_adults": 10, "b_adults": 0.002, "sigma_juveniles": 0.5}
    truth |= {"sigma_adults": 0.5, "initial": 3000}
    truth |= dict(zip(names, (0.3, -0.3, 0.2, 0.2, -0.1, 0.0), strict=True))
    model = md.Model({"adults": "beverton-holt"}, names)
    held = md.Model(model.density, fixed=truth)
    return md.fit(md.simulate(design, model, truth), held), model


def holds(table: pd.DataFrame, true: np.ndarray) -> np.ndarray:
    return ((table["lower"] <= true) & (true <= table["upper"])).to_numpy()


def main(design: str, studies: int = 800, replicates: int = 99) -> None:
    truth, model = {"smelt": smelt, "short": short}[design]()
    values, removed = truth.parameters["estimate"], ("all", model.effects[-1])
    replays = [replay_of(md.impact(truth, names)) for names in removed]
    rows, failed = [], 0
    for seed, (study, history) in enumerate(replicates_of(truth, studies, 1)):
        fit = md.fit(study, model)
        try:
            scenarios = [md.impact(fit, names) for names in removed]
            wanted = ["parameters", "abundance", *scenarios]
            new = calibrated(fit, wanted, replicates, seed, Resources()) if fit.converged else []
        except md.StudyError:
            new = []
        if not new:
            continue
        failed += new[0]["failed"].iloc[0]
        ratios = [np.exp(replay.log_ratios(history)) for replay in replays]
        abundance = np.exp(estimates_of(truth).flat(history.logs + history.log_unit[:, None]))
        usual = fit.parameters, fit.abundance, *(impact.table for impact in scenarios)
        for label, (parameters, states, *impacts) in (("usual", usual), ("calibrated", new)):
            row = pd.Series(holds(parameters, values[parameters.index]), parameters.index, float)
            row["all effects"] = row[list(model.effects)].mean()
            row["abundance"] = holds(states, abundance).mean()
            for names, table, ratio in zip(removed, impacts, ratios, strict=True):
                row[f"without {names}"] = holds(table, ratio)[table["log_ratio_se"] > 0].mean()
                row[f"without {names}, last year"] = float(holds(table, ratio)[-1])
            rows.append(row.rename(label))
    by_kind = pd.DataFrame(rows).astype(float).groupby(level=0)
    print(f"{design}: {len(rows) // 2} of {studies} studies; {failed} of their refits failed")
    print((100 * by_kind.mean().T).join(100 * by_kind.sem().T["calibrated"].rename("±")).round(1))


if __name__ == "__main__":
    main(sys.argv[1], *map(int, sys.argv[2:]))
