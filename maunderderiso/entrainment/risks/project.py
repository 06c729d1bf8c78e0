"""Projecting a competing-risks fit under flow limits and other scenarios."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from covariates.design import Design
from covariates.extrapolation import outside_data
from maunderderiso.compute.streams import count, generator
from maunderderiso.entrainment.risks.equations import Cohort
from maunderderiso.entrainment.risks.fit import CompetingRisks, Estimates, converged_estimates
from maunderderiso.entrainment.risks.posterior import RisksPosterior, last_cohorts
from maunderderiso.entrainment.risks.unknown import drawn_years, finished, meeting, still_to_come
from maunderderiso.errors import StudyError, listing, match_name, spans
from maunderderiso.general.fitted import parameter_draws
from maunderderiso.posterior.result import require_mixed
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.futures import futures, risks
from maunderderiso.reporting.repeats import too_few
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import limits, series, settings
from maunderderiso.tables.yearly import Replacements, read_replacements, replaced

# A population this many e-folds from where it began is as good as gone, and is held there.
_LOG_RANGE = 150.0
_MOST_COHORTS = 200_000


@dataclass(frozen=True, repr=False, eq=False)
class RiskProjection(Tabled):
    """Future abundances under each scenario. `table` and `risks` are as for the main `project`.

    Attributes:
        resampled: The cohorts that covariates were drawn from; empty if the fit uses none.
        problems: Cautions, such as a scenario that is far outside the data.
    """

    _TITLE = "Projection"
    fit: CompetingRisks
    stage: str
    threshold: float
    table: pd.DataFrame
    risks: pd.DataFrame
    from_posterior: bool = False
    resampled: Sequence[int] = ()
    problems: list[str] = field(default_factory=list)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"projection": self.table, "risks": self.risks.reset_index()}

    def _parts(self) -> list[Part]:
        heading = f"Projection of {self.stage}, {spans(self.table['year'])}"
        heading += ", from the posterior" * self.from_posterior
        heading += f", with a threshold of {self.threshold:.4g}"
        if self.resampled:
            heading += f"\nCovariates are drawn from the cohorts {spans(self.resampled)}."
        return [heading, self.risks.reset_index(), self.problems]


def _used(fit: Estimates) -> set[str]:
    """The covariates that act in this fit."""
    design = fit.prepared.design
    used = {c for name in fit.choice.effects for c in design.effects[name].covariates.values()}
    return used | {event.length for event in design.recruitment if event.length}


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
    for name, changed in changes.items():
        if changed and not _used(fit) & set(changed):
            raise StudyError(
                f"project, {name}: the fit has no effect of {listing(changed)}, so it cannot say "
                "what this would do. Fit a model with that effect."
            )
    return changes


def _changed(
    drawn: pd.DataFrame, changes: Replacements, known: pd.Series, design: Design, place: str
) -> pd.DataFrame:
    """The first year of `drawn` is the last cohort's, whose `known` covariates cannot change."""
    last, frame = drawn.index[0], replaced(drawn, changes, design, place)
    for name in known.index.intersection(list(changes)):
        if isinstance(by_year := changes[name], dict) and str(last) in by_year:
            raise StudyError(
                f"{place}.{name}: {last} is already in the fit. Start from {last + 1}."
            )
        frame.loc[last, name] = known[name]
    return frame.reset_index(drop=True)


def _last_cohort(fit: Estimates, theta: np.ndarray, random: np.random.Generator) -> Cohort:
    """Draws of it, jointly with the parameters."""
    lines = fit.linearised(lambda cohort, _: np.concatenate(cohort, axis=-1))
    at, by_parameter, by_error = (a[..., -1, :] for a in lines)
    root = np.linalg.cholesky(fit.maximum.conditional[-1, 0])
    errors = random.normal(size=(len(theta), len(root))) @ root.T
    drawn = at + (theta - fit.maximum.theta) @ by_parameter + errors @ by_error
    fitted = fit.prepared.cohorts_at(fit.maximum.theta[None], fit.maximum.random[None])
    return Cohort(*np.split(drawn, np.cumsum([part.shape[-1] for part in fitted])[:-1], axis=1))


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

    Covariates are whole years drawn from the past, which keeps their correlations. So are any
    that the last cohort has yet to meet. Every scenario has the same draws, and is compared with a
    baseline that changes nothing.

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
    life, design = prepared.life, prepared.design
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
        theta, cohort = last_cohorts(posterior, random, draws)
    else:
        theta = parameter_draws(fit, random, draws)
        cohort = _last_cohort(estimates, theta, random)
    errors, past = random.normal(size=(years, draws, life.errors)), design.covariates
    coming, used = still_to_come(estimates), _used(estimates)
    future = drawn_years(past, (first, last), years * draws, random)
    present = drawn_years(past, (first, last), draws, random)
    known = past.iloc[-1].drop(coming)
    drawn = pd.concat([present.assign(**known), future]).set_axis(
        np.repeat([whole[1], *ahead], draws)
    )
    paths: dict[str, np.ndarray] = {}
    problems = too_few(draws, "draws", "the chances and the 95% intervals")
    for name, changes in _scenarios(estimates, scenarios, flow_limits).items():
        frame = _changed(
            drawn, changes, known, Design({}, design.moments(), {}), f"project, {name}"
        )
        if any(e.length and (frame[e.length] <= 0).any() for e in design.recruitment):
            raise StudyError(f"project, {name}: lengths must stay above zero.")
        cautions = (
            outside_data(c, past[c].to_numpy(), frame[c].to_numpy()) for c in changes if c in used
        )
        problems += [f"{name}: {caution}" for caution in cautions if caution]
        now = finished(estimates, theta, cohort, frame[:draws])
        if not paths:  # every scenario's growth is from the baseline's last cohort
            start = now
        predictors = meeting(prepared, np.tile(theta, (years, 1)), frame[draws:])
        predictors = predictors.reshape(years, draws, -1) + theta @ prepared.intercepts.T
        biomass = design.log_biomass(frame).reshape(1 + years, draws, -1)
        parents, sigma = life.log_spawners(now) + biomass[0], theta @ prepared.data.sigma.T
        cohorts = life.forward(predictors, sigma, errors, parents, biomass[1:])
        logs = np.clip(cohorts.abundance, now - _LOG_RANGE, now + _LOG_RANGE)
        paths[name] = np.concatenate([start[None], logs]).transpose(1, 0, 2)
    table = futures({name: path[:, 1:] for name, path in paths.items()}, ahead, study.stages)
    chances = risks({n: p[..., study.stages.index(stage)] for n, p in paths.items()}, threshold)
    if coming:
        problems.append(
            f"The cohort of {whole[1]} has yet to meet {listing(coming)}. Those values are drawn, "
            "or taken from the scenario."
        )
    drew_on = range(first, last + 1) if used else range(0)
    return RiskProjection(
        fit, stage, threshold, table, chances, posterior is not None, drew_on, problems
    )
