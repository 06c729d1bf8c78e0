"""Projecting a fitted population into future years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.compute.arrays import take
from maunderderiso.compute.resources import Resources
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError, match_name, spans
from maunderderiso.lifecycle.analysis.simulate import LOG_RANGE, run_forward
from maunderderiso.lifecycle.fitting.fit import Fit, estimates_of, require_fit
from maunderderiso.lifecycle.model.transitions import build_transition, by_state, design_matrices
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import Part, Summarised
from maunderderiso.reporting.futures import futures, risks
from maunderderiso.tables import limits, settings
from maunderderiso.tables.yearly import read_replacements, replaced

_BLOCK = 250


@dataclass(frozen=True, repr=False, eq=False)
class Projection(Summarised):
    """Future abundances under each scenario.

    Attributes:
        table: By scenario, year and stage: log_mean, log_sd, median, and 95% lower and upper.
        risks: By scenario, for `stage`: p_growth, that it ends above the last fitted year;
            p_below, that it is under `threshold` in any year; and the median ratio of its final
            abundance to the first scenario's, draw by draw, with 95% lower and upper.
        log_abundance: By scenario, the draws as (draw, year, stage).
    """

    fit: Fit
    stage: str
    threshold: float
    table: pd.DataFrame
    risks: pd.DataFrame
    log_abundance: dict[str, np.ndarray]

    def _parts(self) -> list[Part]:
        draws = len(next(iter(self.log_abundance.values())))
        heading = (
            f"Projection of {self.stage} for {self.fit.study.name}, {spans(self.table['year'])}: "
            f"{draws:,} draws, with a threshold of {self.threshold:.4g}"
        )
        return [heading, self.risks.reset_index()]


class _Future:
    """The last fitted year, followed by the projected ones."""

    def __init__(self, fit: Fit, years: int, pool: np.ndarray, uncertain: bool) -> None:
        self.fit, self.pool, self.uncertain, study = fit, pool, uncertain, fit.study
        self.layout = replace(estimates_of(fit).batch.layout, years=years + 1)
        self.leaving = study.years[-1] + np.arange(years + 1)
        offsets = [
            0,
            *(effect.year_offset for effect in contents_of(study).design.effects.values()),
        ]
        self.read = np.arange(self.leaving[0] + min(offsets), self.leaving[-1] + max(offsets) + 1)

    def covariates(self, random: np.random.Generator, draws: int) -> pd.DataFrame:
        """Each draw's years, end to end. Whole years are resampled, which keeps correlations."""
        table = contents_of(self.fit.study).covariates
        future = (self.read > self.leaving[0])[:, None]
        known = table.reindex(self.read).to_numpy()
        resampled = table.reindex(self.pool).to_numpy()[
            random.integers(len(self.pool), size=(draws, len(self.read)))
        ]
        values = np.where(future & np.isnan(known), resampled, known)
        return pd.DataFrame(
            values.reshape(draws * len(self.read), -1), np.tile(self.read, draws), table.columns
        )

    def columns(self, covariates: pd.DataFrame, changes: dict[str, Any], place: str) -> np.ndarray:
        """(draw, effect, year) columns, centred and scaled as the fitted ones were."""
        study, prepared, slots = (
            self.fit.study,
            estimates_of(self.fit).prepared,
            list(estimates_of(self.fit).spec.effects),
        )
        future, table = covariates.index > self.leaving[0], covariates.copy()
        table.loc[future] = replaced(
            covariates[future], changes, contents_of(study).design, place
        ).to_numpy()
        rows = np.arange(0, len(table), len(self.read))[:, None] + self.leaving - self.read[0]
        values = contents_of(study).design.columns(
            table.reset_index(drop=True), self.fit.effects, rows.ravel()
        )
        values = values / prepared.spread[slots, None] - prepared.terms.centre[slots, None]
        return values.reshape(len(slots), *rows.shape).transpose(1, 0, 2)

    def simulate(
        self, scenarios: dict[str, Any], random: np.random.Generator, draws: int
    ) -> dict[str, np.ndarray]:
        """Log abundances from the last fitted year on. Scenarios share their random numbers."""
        estimates, optimum, layout = (
            estimates_of(self.fit),
            estimates_of(self.fit).optimum,
            self.layout,
        )
        last = len(optimum.slope) - 1
        shifts = self.uncertain * random.normal(size=(draws, len(optimum.positions)))
        shifts = shifts @ np.linalg.cholesky(optimum.covariance).T
        theta = np.tile(optimum.theta, (draws, 1))
        theta[:, optimum.positions] += shifts
        rate = estimates.rates(theta[:, None])
        variance = by_state(layout, rate.variance[:, 0])
        errors = np.sqrt(variance) * random.normal(size=variance.shape)
        ends = slice(last + 1 - layout.stages, last + 1)
        final_year = (
            optimum.random[ends]
            + shifts @ optimum.sensitivity[:, ends]
            + self._given_data(random, draws)
        )
        covariates, found = self.covariates(random, draws), {}
        used = len(self.fit.effects)
        terms = take(estimates.batch.problem.terms, (0, slice(used)))
        for name, changes in scenarios.items():
            design = design_matrices(
                layout, terms._replace(column=self.columns(covariates, changes, f"project, {name}"))
            )
            with np.errstate(over="ignore"):
                transition = build_transition(
                    layout,
                    design,
                    rate.coefficients[..., :used],
                    rate.level,
                    rate.curve,
                    rate.survival,
                )
            x = run_forward(
                take(transition, (slice(None), 0)), final_year[:, -1], errors, layout.stages - 1
            )
            x[:, : layout.stages] = np.clip(final_year, -LOG_RANGE, LOG_RANGE)
            found[name] = x.reshape(draws, layout.years, -1) + estimates.log_units[: layout.stages]
        return found

    def _given_data(self, random: np.random.Generator, draws: int) -> np.ndarray:
        """The last year's states about their mode, from their joint conditional distribution."""
        optimum, stages = estimates_of(self.fit).optimum, self.layout.stages
        spread, slope, gain = (
            a[-stages:] for a in (optimum.state_variance, optimum.slope, optimum.gain)
        )
        variance = estimates_of(self.fit).rates(optimum.theta).variance
        shrink, z = np.maximum(1 - variance * gain, 0.0), random.normal(size=(draws, stages))
        z[:, 0] *= np.sqrt(spread[0])
        for s in range(stages - 1):
            z[:, s + 1] = (
                slope[s] * shrink[s] * z[:, s] + np.sqrt(variance[s] * shrink[s]) * z[:, s + 1]
            )
        return z


def project(
    fit: Fit,
    years: int = 10,
    scenarios: Mapping[str, Any] | None = None,
    *,
    threshold: float | None = None,
    stage: str | None = None,
    resample: Sequence[int] | None = None,
    parameter_uncertainty: bool = True,
    draws: int = 2000,
    seed: int = 0,
    progress: bool | None = None,
) -> Projection:
    """Simulate future years, with uncertainty in the parameters, the last state and the process.

    Future covariates are those in the study's table if it has them, and otherwise whole years
    drawn at random from the past. A scenario then changes them.

    Args:
        fit: A converged fit.
        years: How many years to project.
        scenarios: By name, changes to covariates as for `impact`'s `replace`: values that are
            given, or caps and shifts such as {"Aent": {"max": 0.05}}. An empty one is the
            baseline, and by default there is only that.
        threshold: The abundance to stay above. By default, the stage's lowest fitted abundance.
        stage: The stage that risks are for. By default, the last.
        resample: The first and last year to draw covariates from. By default, the study's.
        parameter_uncertainty: Draw the parameters from their approximate normal distribution.
            Those on a boundary stay there.
        draws: How many futures to simulate. Scenarios share them, so their differences are sharp.
        seed: The same seed gives the same futures.
        progress: Show a progress bar. By default, on a terminal or in a notebook.
    """
    study = require_fit(fit, "project", converged=True).study
    years, draws = settings.whole_number(years, "years", 1), count(draws, "draws", 2)
    limits.require_at_most(years, limits.PROJECTED_YEARS, "years", "project", "Project fewer.")
    stage = (
        study.stages[-1] if stage is None else match_name(stage, study.stages, "stage", "project")
    )
    first, last = (
        (study.years[0], study.years[-1])
        if resample is None
        else settings.year_range(resample, "resample")
    )
    if first < study.years[0] or last > study.years[-1]:
        raise StudyError(f"resample: give years within the study's, {spans(study.years)}.")
    used = {source for name in fit.effects for source in contents_of(study).design.sources(name)}
    changes = {
        name: read_replacements(
            given, [c for c in contents_of(study).covariates if c in used], f"project, {name}"
        )
        for name, given in (settings.mapping(scenarios, "scenarios") or {"baseline": {}}).items()
    }
    size = draws * years * len(study.stages) * len(changes)
    limits.require_at_most(
        size, limits.PROJECTED_STATES, "projected abundances", "project", "Use fewer draws."
    )
    fitted = fit.abundance
    lowest = float(fitted["estimate"][fitted["stage"] == stage].min())
    threshold = lowest if threshold is None else settings.number(threshold, "threshold")
    if threshold <= 0:
        raise StudyError(f"threshold: give an abundance of {stage} above zero.")

    uncertain = settings.flag(parameter_uncertainty, "parameter_uncertainty")
    future, blocks = _Future(fit, years, np.arange(first, last + 1), uncertain), []
    with Resources(progress=progress).bar(draws, "Projecting", "draws") as bar:
        for done in range(0, draws, _BLOCK):
            blocks.append(
                future.simulate(changes, generator(seed, 6, done), min(_BLOCK, draws - done))
            )
            bar.update(min(_BLOCK, draws - done))
    paths = {name: np.concatenate([block[name] for block in blocks]) for name in changes}
    ahead = {name: path[:, 1:] for name, path in paths.items()}
    chances = risks(
        {name: path[..., study.stages.index(stage)] for name, path in paths.items()}, threshold
    )
    return Projection(
        fit, stage, threshold, futures(ahead, future.leaving[1:], study.stages), chances, ahead
    )
