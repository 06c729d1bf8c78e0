"""Projecting a fitted population into future years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError, match_name, spans
from maunderderiso.lifecycle.analysis.scenarios.conditions import Conditions
from maunderderiso.lifecycle.analysis.uncertainty.posterior import LifeCyclePosterior, pasts
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, fits_of, require_fit
from maunderderiso.lifecycle.fitted.futures import Futures, RecentPast
from maunderderiso.lifecycle.fitted.pooled_estimates import stacked
from maunderderiso.lifecycle.fitted.solved import History
from maunderderiso.lifecycle.model.year import is_capped
from maunderderiso.lifecycle.study.pooling import by_population
from maunderderiso.lifecycle.study.shares import Shares, held_shares, read_shares
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.posterior.result import require_mixed
from maunderderiso.reporting.display import Part, Summarised, percent
from maunderderiso.reporting.futures import futures, risks
from maunderderiso.reporting.repeats import too_few
from maunderderiso.tables import limits, settings
from maunderderiso.tables.yearly import Replacements, read_replacements

_BLOCK = 250


@dataclass(frozen=True, repr=False, eq=False)
class Projection(Summarised):
    """Future abundances under each scenario.

    Attributes:
        table: By scenario, year and stage: log_mean, log_sd, median, and 95% lower and upper.
        risks: By scenario, for `stage`: p_growth, that it ends above the last fitted year;
            p_below, that it is under `threshold` in any year; and the median ratio of its final
            abundance to the first scenario's, draw by draw, with 95% lower and upper.
        log_abundance: By scenario, the draws as (draw, year, stage). With several populations,
            their axis is second, the tables have a column for them, and `threshold` is in `risks`.
        from_posterior: Whether the parameters were those that `sample` drew.
        notes: Which years the covariates were drawn from, and any cautions.
    """

    fit: Fit
    stage: str
    threshold: float
    table: pd.DataFrame
    risks: pd.DataFrame
    log_abundance: dict[str, np.ndarray]
    from_posterior: bool = False
    notes: tuple[str, ...] = ()

    def _parts(self) -> list[Part]:
        draws = len(next(iter(self.log_abundance.values())))
        heading = (
            f"Projection of {self.stage} for {self.fit.study.name}, {spans(self.table['year'])}: "
            f"{draws:,} draws{' from the posterior' * self.from_posterior}, with "
        )
        heading += (
            "each one's threshold"
            if np.isnan(self.threshold)
            else f"a threshold of {self.threshold:.4g}"
        )
        return [heading, self.risks.reset_index(), list(self.notes)]


def _root(covariance: np.ndarray) -> np.ndarray:
    """A population's parameters may be tied together, and their covariance singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


class _Scenario(NamedTuple):
    replace: Replacements
    shares: Shares


class _Future:
    """The last fitted years, followed by the projected ones."""

    def __init__(
        self, fit: Fit, steps: int, pool: tuple[int, int], uncertain: bool | LifeCyclePosterior
    ) -> None:
        self.solved, self.study, self.uncertain = (
            estimates_of(fit),
            contents_of(fit.study),
            uncertain,
        )
        self.ahead = self.study.years[-1] + self.study.graph.step * np.arange(1, steps + 1)
        self.recent = RecentPast(self.solved)
        self.conditions = Conditions(self.recent, self.ahead, *pool)

    def parameters(
        self, random: np.random.Generator, draws: int
    ) -> tuple[np.ndarray, History | None]:
        if isinstance(self.uncertain, LifeCyclePosterior):
            return pasts(self.uncertain, random, draws)
        optimum, theta = self.solved.optimum, np.tile(self.solved.optimum.theta, (draws, 1))
        shifts = self.uncertain * random.normal(size=(draws, len(optimum.positions)))
        theta[:, optimum.positions] += shifts @ _root(optimum.covariance).T
        return theta, None

    def simulate(
        self, scenarios: dict[str, _Scenario], random: np.random.Generator, draws: int
    ) -> dict[str, np.ndarray]:
        """Log abundances from the last fitted year on. Scenarios share their random numbers."""
        shared = Futures(self.recent, len(self.ahead), random, *self.parameters(random, draws))
        conditions, found = self.conditions, {}
        drawn = conditions.draw(random, draws)
        for name, (changes, shares) in scenarios.items():
            held = held_shares(shares, self.study.graph, conditions.leaving)
            table = conditions.changed(drawn, changes, f"project, {name}")
            columns, given = conditions.columns(table), conditions.inputs(table)
            found[name] = shared.run(columns, held if shares else None, given)
        return found

    def capped(self, paths: dict[str, np.ndarray]) -> list[str]:
        """How often a scenario had too few animals for its removals."""
        said, unit = [], self.solved.prepared.log_unit
        for name, path in paths.items():
            if share := is_capped(self.solved.layout, unit, (path - unit).swapaxes(1, 2)).mean():
                said.append(
                    f"In '{name}': in {percent(share)} of the simulated years there were too few "
                    "animals for the removals, which took 99% of them instead."
                )
        return said

    def cautions(self, scenarios: dict[str, _Scenario], random: np.random.Generator) -> list[str]:
        conditions, drawn = self.conditions, self.conditions.draw(random, _BLOCK)
        return [
            f"In '{name}': {caution}"
            for name, (changes, _) in scenarios.items()
            for caution in conditions.cautions(
                conditions.changed(drawn, changes, f"project, {name}"), changes
            )
        ]

    def scenarios(self, given: object, shares: object) -> dict[str, _Scenario]:
        """A scenario's own shares take the place of the common ones, split by split."""
        study, found = self.study, {}
        common = read_shares(shares, study.graph, self.ahead, "project, shares")
        for name, changes in (settings.mapping(given, "scenarios") or {"baseline": {}}).items():
            place, own = f"project, {name}", None
            if isinstance(changes, Mapping) and "shares" not in self.conditions.used:
                changes = dict(changes)
                own = changes.pop("shares", None)
            found[name] = _Scenario(
                read_replacements(changes, study.covariates.columns, place),
                common | read_shares(own, study.graph, self.ahead, f"{place}, shares"),
            )
            self.conditions.require_used(found[name].replace, place)
        return found


def _together(fit: Fit, each: dict[str, Projection]) -> Projection:
    first = next(iter(each.values()))
    table = stacked({name: own.table for name, own in each.items()}, fit.study)
    chances = stacked(
        {n: own.risks.assign(threshold=own.threshold) for n, own in each.items()}, fit.study
    )
    paths = {
        scenario: np.stack([own.log_abundance[scenario] for own in each.values()], axis=1)
        for scenario in first.log_abundance
    }
    notes = by_population({name: own.notes for name, own in each.items()})
    notes.append(
        "Each population's futures are drawn apart from the others', so they do not give the risk "
        "that several fail together, nor the spread of their total."
    )
    return Projection(fit, first.stage, np.nan, table, chances, paths, False, tuple(notes))


def project(
    fit: Fit | LifeCyclePosterior,
    years: int = 10,
    scenarios: Mapping[str, object] | None = None,
    *,
    shares: Mapping[str, Mapping[str, object]] | None = None,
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
    drawn at random from the past. A scenario then changes them. An output that is still on its way
    meets those values too, where `year_offset` puts them ahead or the table has a gap.

    Args:
        fit: A converged fit; or what `sample` returned for one, whose draws are then used.
        years: How many years to project.
        scenarios: By name, changes to covariates as for `impact`'s `replace`: values that are
            given, or caps and shifts such as {"Aent": {"max": 0.05}}. An empty one is the
            baseline, and by default there is only that. A scenario may have its own "shares".
        shares: Shares for the future years of every scenario, as for `impact`.
        threshold: The abundance to stay above. By default, the stage's lowest fitted abundance.
        stage: The stage that risks are for. By default, the one that spawns.
        resample: The first and last year to draw covariates from. By default, the study's.
        parameter_uncertainty: Draw the parameters from their approximate normal distribution.
            Those on a boundary stay there.
        draws: How many futures to simulate. Scenarios share them, so their differences are sharp.
        seed: The same seed gives the same futures.
        progress: Show a progress bar. By default, on a terminal or in a notebook.
    """
    uncertain: bool | LifeCyclePosterior
    uncertain = settings.flag(parameter_uncertainty, "parameter_uncertainty")
    if isinstance(fit, LifeCyclePosterior):
        if not uncertain:
            raise StudyError("project: to leave out parameter_uncertainty, give the fit itself.")
        uncertain, fit = require_mixed(fit, "project"), fit.fit
    study = require_fit(fit, "project", converged=True, several=True).study
    if study.populations:
        if threshold is not None:
            raise StudyError(
                "threshold: each population is compared with its own lowest abundance. For other "
                "thresholds, use the draws in `log_abundance`."
            )
        ask = partial(
            project,
            years=years,
            scenarios=scenarios,
            shares=shares,
            stage=stage,
            resample=resample,
            parameter_uncertainty=parameter_uncertainty,
            draws=draws,
            progress=progress,
        )
        seeds = generator(seed, 6).integers(2**31, size=len(study.populations)).tolist()
        each = zip(fits_of(fit).items(), seeds, strict=True)
        return _together(fit, {name: ask(own, seed=apart) for (name, own), apart in each})
    years, draws = settings.whole_number(years, "years", 1), count(draws, "draws", 2)
    limits.require_at_most(years, limits.PROJECTED_YEARS, "years", "project", "Project fewer.")
    stage = (
        contents_of(study).followed
        if stage is None
        else match_name(stage, study.stages, "stage", "project")
    )
    first, last = (
        (study.years[0], study.years[-1])
        if resample is None
        else settings.year_range(resample, "resample")
    )
    if first < study.years[0] or last > study.years[-1]:
        raise StudyError(f"resample: give years within the study's, {spans(study.years)}.")
    step = contents_of(study).graph.step
    if years < step:
        raise StudyError(f"years: this study goes by steps of {step} years. Project at least one.")
    future = _Future(fit, years // step, (first, last), uncertain)
    changes = future.scenarios(scenarios, shares)
    size = draws * years * len(study.stages) * len(changes)
    limits.require_at_most(
        size, limits.PROJECTED_STATES, "projected abundances", "project", "Use fewer draws."
    )
    fitted = fit.abundance[len(study.stages) * contents_of(study).first :]
    lowest = float(fitted["estimate"][(fitted["stage"] == stage) & (fitted["estimate"] > 0)].min())
    threshold = lowest if threshold is None else settings.number(threshold, "threshold")
    if threshold <= 0:
        raise StudyError(f"threshold: give an abundance of {stage} above zero.")

    blocks = []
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
    table, sampled = futures(ahead, future.ahead, study.stages), not isinstance(uncertain, bool)
    notes = future.conditions.notes() + future.conditions.unusual_years(fit.parameters["estimate"])
    notes += future.cautions(changes, generator(seed, 6, draws))
    notes += future.capped(ahead) + too_few(draws, "draws", "95% intervals and risks")
    return Projection(fit, stage, threshold, table, chances, ahead, sampled, tuple(notes))
