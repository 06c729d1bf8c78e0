"""The covariates that a projection does not know: future cohorts', and the last one's gaps."""

import numpy as np
import pandas as pd

from maunderderiso.entrainment.risks.equations import Cohort
from maunderderiso.entrainment.risks.fit import Estimates
from maunderderiso.entrainment.risks.prepared import Prepared


def drawn_years(
    covariates: pd.DataFrame, span: tuple[int, int], number: int, random: np.random.Generator
) -> pd.DataFrame:
    """Whole years of `span`. A gap is drawn from its other years, or failing that from any."""
    drawn = covariates.loc[random.integers(span[0], span[1] + 1, number)].reset_index(drop=True)
    for name in drawn.columns[drawn.isna().any() & covariates.notna().any()]:
        near, gaps = covariates[name].loc[span[0] : span[1]].dropna(), drawn[name].isna()
        pool = near if len(near) else covariates[name].dropna()
        drawn.loc[gaps, name] = random.choice(pool.to_numpy(), gaps.sum())
    return drawn


def _ahead(prepared: Prepared) -> np.ndarray:
    """By predictor, whether it acts after everything that was seen of the last cohort."""
    stages, last = list(prepared.stages), prepared.design.covariates.index[-1]
    indices, entrainment = (
        table["stage"][table["year"] == last]
        for table in (prepared.observations["indices"], prepared.observations["entrainment"])
    )
    # An index is from before its stage's deaths, and an entrainment estimate includes them.
    seen = [stages.index(stage) for stage in indices]
    seen += [stages.index(stage) + 0.5 for total in entrainment for stage in total.split("+")]  # type: ignore[misc]
    return np.array(
        [
            stages.index(stage) + 0.5 * (process != "recruitment") > max(seen, default=-1)
            for process, stage in prepared.design.predictors
        ]
    )


def still_to_come(fit: Estimates) -> list[str]:
    """The covariates that are missing for the last cohort, and that it has yet to meet."""
    design, ahead = fit.prepared.design, _ahead(fit.prepared)
    acting = {event.length for event in design.recruitment}
    for effect in (design.effects[name] for name in fit.choice.effects):
        for stage, name in effect.covariates.items():
            if ahead[design.predictors.index((effect.process, stage))]:
                acting.add(name)
    return [
        name
        for name in design.covariates
        if name in acting and np.isnan(design.covariates[name].iloc[-1])
    ]


def meeting(prepared: Prepared, theta: np.ndarray, frame: pd.DataFrame) -> np.ndarray:
    """(row, predictor): what the effects add under each row's covariates and parameters."""
    total = np.zeros((len(frame), len(prepared.design.predictors)))
    for effect, column in prepared.design.columns(frame).items():
        total += column * theta[:, [prepared.names.index(effect)]]
    return total


def finished(fit: Estimates, theta: np.ndarray, last: Cohort, frame: pd.DataFrame) -> np.ndarray:
    """The last cohort's log abundances, with `frame` where the fit took a gap to be the mean."""
    prepared, life = fit.prepared, fit.prepared.life
    recorded = prepared.design.covariates.iloc[np.full(len(frame), -1)]
    change = (meeting(prepared, theta, frame) - meeting(prepared, theta, recorded)) * _ahead(
        prepared
    )
    recruitments, entered = life.cuts[0], np.arange(life.errors) < life.cuts[0]
    rates = np.zeros_like(change)
    rates[:, recruitments : life.cuts[2]] = np.hstack([last.natural, last.entrainment])
    recruits = np.tile(fit.maximum.random[-life.errors :] * entered, (len(frame), 1))
    without = life.cohort(rates, np.zeros(life.errors), recruits).abundance
    recruits[:, :recruitments] += change[:, :recruitments]
    met = life.cohort(rates + change, np.zeros(life.errors), recruits).abundance
    return np.asarray(last.abundance + (met - without))
