"""Surveys of a simulated population, as a study for the life-cycle model."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.compute.streams import generator
from maunderderiso.errors import StudyError, require_kind
from maunderderiso.individual.environment import world_of
from maunderderiso.individual.population import MONTHS
from maunderderiso.individual.simulation import OK, Simulation
from maunderderiso.lifecycle.study.study import Study
from maunderderiso.tables import settings

_SURVEYS = {"larvae": 6, "juveniles": 8, "subadults": 11, "adults": 1}


def _experienced(
    simulation: Simulation, stages: dict[str, int]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The mean conditions that the fish met in each transition, as covariates and candidates."""
    years, conditions = simulation.environment.years, world_of(simulation.environment).conditions
    inputs = {n: getattr(conditions, n) for n in ("temperature", "secchi", "flow", "mortality")}
    inputs["prey"] = np.log1p(np.sum(conditions.density * (1 - conditions.absent), axis=-1))
    ends = [MONTHS.index(month) + 1 for month in stages.values()]
    covariates, candidates = {"year": np.array(years)}, []
    for name, values in inputs.items():
        monthly = np.sum(values * conditions.share, axis=-1)
        for stage, start, end in zip(stages, ends, [*ends[1:], None], strict=True):
            # The last stage's transition is the next cohort's months before its first survey.
            mean = monthly[:, slice(start, end) if end else slice(ends[0])].mean(axis=1)
            if np.ptp(mean) > 1e-9 * np.abs(mean).max():
                covariates[f"{name}_{stage}"] = mean
                candidates.append((f"{name}_{stage}", f"{name}_{stage}", stage, int(end is None)))
    names = ["name", "covariate", "from_stage", "year_offset"]
    return pd.DataFrame(covariates), pd.DataFrame(candidates, columns=names)


def survey(
    simulation: Simulation,
    run: int = 0,
    *,
    stages: Mapping[str, int] | None = None,
    cv: float = 0.15,
    seed: int = 0,
    **study: Any,
) -> Study:
    """Draw lognormal surveys of one run, to see what `select` finds in a different kind of model.

    The candidates are the mean temperature, secchi, flow, mortality and log prey that the fish
    met in each transition, named as prey_juveniles for the one that leaves juveniles.

    Args:
        simulation: From `simulate`.
        run: Which of its runs to survey.
        stages: Each stage's month, in order from April. By default larvae in June, juveniles in
            August, subadults in November and adults in January.
        cv: Of each index.
        seed: For the survey error.
        study: Other arguments for the `Study`, such as covariates and candidates of your own.
    """
    require_kind(simulation, Simulation, "survey", "a simulation")
    runs, run = simulation.runs, settings.whole_number(run, "run", 0)
    if run >= len(runs) or runs["status"][run] != OK:
        state = "does not exist" if run >= len(runs) else runs["status"][run]
        raise StudyError(f"survey: run {run} {state}. Choose one whose status is ok in `runs`.")
    stated = settings.mapping(stages, "stages") or _SURVEYS
    months = {stage: settings.whole_number(m, f"stages, {stage}") for stage, m in stated.items()}
    if [month for month in MONTHS[2:] if month in months.values()] != list(months.values()):
        raise StudyError("stages: give each a different month, in order from April to January.")
    if (cv := settings.number(cv, "cv")) <= 0:
        raise StudyError("cv: give a value above zero.")
    table = simulation.abundance.query("run == @run")
    table = table.merge(pd.DataFrame({"stage": list(months), "month": list(months.values())}))
    variance = np.log1p(cv**2)
    error = generator(seed, 31, run).lognormal(-variance / 2, np.sqrt(variance), len(table))
    indices = table[["year", "stage"]].assign(index=table["abundance"] * error, cv=cv)
    covariates, candidates = _experienced(simulation, months)
    arguments: dict[str, Any] = {"error": "lognormal", "name": f"Simulated surveys of run {run}"}
    if "covariates" not in study and len(candidates):
        arguments |= {"covariates": covariates, "candidates": candidates}
    return Study(list(months), indices, **arguments | study)
