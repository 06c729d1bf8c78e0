"""Projecting a competing-risks fit under flow limits and other scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from covariates.design import Design
from maunderderiso.compute.streams import count, generator
from maunderderiso.entrainment.risks.fit import CompetingRisks, Estimates, converged_estimates
from maunderderiso.entrainment.risks.posterior import RisksPosterior, last_cohorts
from maunderderiso.errors import StudyError, listing, match_name, spans
from maunderderiso.laplace.fitted import parameter_draws
from maunderderiso.posterior.result import require_mixed
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.futures import futures, risks
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import limits, series, settings
from maunderderiso.tables.yearly import read_replacements, replaced

# A population this many e-folds from where it began is as good as gone, and is held there.
_LOG_RANGE = 150.0
_MOST_COHORTS = 200_000


@dataclass(frozen=True, repr=False, eq=False)
class RiskProjection(Tabled):
    """Future abundances under each scenario. `table` and `risks` are as for the main `project`."""

    _TITLE = "Projection"
    fit: CompetingRisks
    stage: str
    threshold: float
    table: pd.DataFrame
    risks: pd.DataFrame
    from_posterior: bool = False

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"projection": self.table, "risks": self.risks.reset_index()}

    def _parts(self) -> list[Part]:
        heading = f"Projection of {self.stage}, {spans(self.table['year'])}"
        heading += ", from the posterior" * self.from_posterior
        return [f"{heading}, with a threshold of {self.threshold:.4g}", self.risks.reset_index()]


def _scenarios(fit: Estimates, scenarios: object, flow_limits: object) -> dict[str, dict[str, Any]]:
    prepared, stated = fit.prepared, settings.mapping(scenarios, "scenarios")
    given: dict[str, object] = {"baseline": {}} | stated
    listed = settings.numbers(flow_limits, "flow_limits")
    for limit, label in zip(listed, series.labels(listed, 6), strict=True):
        if not prepared.flow:
            raise StudyError("flow_limits: list the flow covariates in the study's 'flow'.")
        if f"flow limit {label}" in stated:
            raise StudyError(f"scenarios: flow_limits also makes 'flow limit {label}'. Rename it.")
        given[f"flow limit {label}"] = {name: {"min": limit} for name in prepared.flow}
    known = list(prepared.design.moments())
    changes = {name: read_replacements(v, known, f"project, {name}") for name, v in given.items()}
    used = {
        c for name in fit.choice.effects for c in prepared.design.effects[name].covariates.values()
    }
    used |= {event.length for event in prepared.design.recruitment}
    for name, changed in changes.items():
        if changed and not used & set(changed):
            raise StudyError(
                f"project, {name}: the fit has no effect of {listing(changed)}, so it cannot say "
                "what this would do. Fit a model with that effect."
            )
    return changes


def _last_cohort(fit: Estimates, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Draws of its log abundances, jointly with the parameters."""
    at, by_parameter, by_error = (a[..., -1, :] for a in fit.linearised(lambda c, _: c.abundance))
    root = np.linalg.cholesky(fit.maximum.conditional[-1, 0])
    errors = random.normal(size=(len(theta), len(root))) @ root.T
    return at + (theta - fit.maximum.theta) @ by_parameter + errors @ by_error


def project(
    fit: CompetingRisks | RisksPosterior,
    years: int = 3,
    scenarios: Mapping[str, object] | None = None,
    *,
    flow_limits: Sequence[float] = (),
    resample: Sequence[int] | None = None,
    stage: str | None = None,
    threshold: float | None = None,
    draws: int = 4000,
    seed: int = 0,
) -> RiskProjection:
    """Simulate future cohorts, with uncertainty in the parameters, the last cohort and the process.

    Covariates are whole years drawn from the past, which keeps their correlations. Every scenario
    has the same draws, and is compared with a baseline that changes nothing.

    Args:
        fit: A converged fit from `competing_risks`; or what `sample` returned for one, whose
            draws are then used.
        years: How many cohorts to project.
        scenarios: By name, changes to covariates, as for the main `project`.
        flow_limits: A scenario for each, in which the study's `flow` never falls below it.
        resample: The first and last cohort to draw covariates from. By default, all.
        stage: The stage that risks are for. By default, the first that spawns.
        threshold: The abundance to stay above. By default, the stage's lowest fitted abundance.
        draws: How many futures to simulate.
        seed: The same seed gives the same futures.
    """
    posterior = None
    if isinstance(fit, RisksPosterior):
        posterior, fit = require_mixed(fit, "project"), fit.fit
    estimates = converged_estimates(fit, "project")
    study, prepared = fit.study, estimates.prepared
    life, design, names = prepared.life, prepared.design, prepared.names
    years, draws = settings.whole_number(years, "years", 1), count(draws, "draws", 2)
    limits.require_at_most(years * draws, _MOST_COHORTS, "cohorts", "project", "Use fewer draws.")
    stage = "" if stage is None else settings.text(stage, "stage")
    stage = match_name(stage or study.stages[min(life.spawners)], study.stages, "stage", "project")
    whole = (study.years[0], study.years[-1])
    first, last = whole if resample is None else settings.year_range(resample, "resample")
    if first < whole[0] or last > whole[1]:
        raise StudyError(f"resample: give years within the study's, {spans(study.years)}.")
    lowest = fit.abundance.groupby("stage")["estimate"].min()[stage]
    threshold = settings.number(lowest if threshold is None else threshold, "threshold")
    if threshold <= 0:
        raise StudyError(f"threshold: give an abundance of {stage} above zero.")

    random, ahead = generator(seed, 11), whole[1] + 1 + np.arange(years)
    if posterior:
        theta, now = last_cohorts(posterior, random, draws)
    else:
        theta = parameter_draws(fit, random, draws)
        now = _last_cohort(estimates, theta, random)
    errors = random.normal(size=(years, draws, life.errors))
    parents = life.log_spawners(now) + prepared.data.log_biomass[-1]
    drawn = design.filled(design.covariates).loc[random.integers(first, last + 1, years * draws)]
    drawn.index, paths = pd.Index(np.repeat(ahead, draws)), {}
    for name, changes in _scenarios(estimates, scenarios, flow_limits).items():
        plain = Design({}, design.moments(), {})
        frame = replaced(drawn, changes, plain, f"project, {name}").reset_index(drop=True)
        if any(e.length and (frame[e.length] <= 0).any() for e in design.recruitment):
            raise StudyError(f"project, {name}: lengths must stay above zero.")
        predictors = np.tile(theta @ prepared.intercepts.T, (years, 1, 1))
        for effect, column in design.columns(frame).items():
            predictors += column.reshape(predictors.shape) * theta[:, [names.index(effect)]]
        biomass = design.log_biomass(frame).reshape(years, draws, -1)
        cohorts = life.forward(predictors, theta @ prepared.data.sigma.T, errors, parents, biomass)
        logs = np.clip(cohorts.abundance, now - _LOG_RANGE, now + _LOG_RANGE)
        paths[name] = np.concatenate([now[None], logs]).transpose(1, 0, 2)
    table = futures({name: path[:, 1:] for name, path in paths.items()}, ahead, study.stages)
    chances = risks({n: p[..., study.stages.index(stage)] for n, p in paths.items()}, threshold)
    return RiskProjection(fit, stage, threshold, table, chances, posterior is not None)
