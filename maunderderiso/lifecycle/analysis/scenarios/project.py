"""Projecting a fitted population into future years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError, match_name, spans
from maunderderiso.lifecycle.analysis.scenarios.conditions import Conditions
from maunderderiso.lifecycle.analysis.uncertainty.posterior import LifeCyclePosterior, pasts
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, fits_of, pooled_of, require_fit
from maunderderiso.lifecycle.fitted.futures import Futures, RecentPast
from maunderderiso.lifecycle.fitted.pooled_estimates import stacked
from maunderderiso.lifecycle.fitted.solved import History
from maunderderiso.lifecycle.model.year import is_capped
from maunderderiso.lifecycle.study.pooling import by_population
from maunderderiso.lifecycle.study.shares import Shares, held_shares, read_shares
from maunderderiso.lifecycle.study.study import Study, contents_of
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
        together: For several populations, by scenario and number `at_least`: p_below, that so
            many or more of them are under their thresholds, each in any year.
    """

    fit: Fit
    stage: str
    threshold: float
    table: pd.DataFrame
    risks: pd.DataFrame
    log_abundance: dict[str, np.ndarray]
    from_posterior: bool = False
    notes: tuple[str, ...] = ()
    together: pd.DataFrame = field(default_factory=pd.DataFrame)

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


class _Scenario(NamedTuple):
    replace: Replacements
    shares: Shares


class _Drawn(NamedTuple):
    """One population's parameters, and whatever else is not for it to draw by itself."""

    theta: np.ndarray
    past: History | None = None
    common: np.ndarray | None = None
    years: np.ndarray | None = None


def _parameters(
    fit: Fit, uncertain: bool | LifeCyclePosterior, random: np.random.Generator, draws: int
) -> list[_Drawn]:
    """For each population."""
    if isinstance(uncertain, LifeCyclePosterior):
        return [_Drawn(*own) for own in pasts(uncertain, random, draws)]
    if fit.study.populations:
        return list(map(_Drawn, pooled_of(fit).drawn(random, draws, uncertain=uncertain)))
    optimum = estimates_of(fit).optimum
    theta = np.tile(optimum.theta, (draws, 1))
    shifts = uncertain * random.normal(size=(draws, len(optimum.positions)))
    theta[:, optimum.positions] += shifts @ np.linalg.cholesky(optimum.covariance).T
    return [_Drawn(theta)]


class _Future:
    """The last fitted years of one population, followed by the projected ones."""

    def __init__(self, fit: Fit, steps: int, pool: tuple[int, int]) -> None:
        self.fit, self.solved, self.study = fit, estimates_of(fit), contents_of(fit.study)
        self.ahead = self.study.years[-1] + self.study.graph.step * np.arange(1, steps + 1)
        self.recent = RecentPast(self.solved)
        self.conditions = Conditions(self.recent, self.ahead, *pool)

    def simulate(
        self, scenarios: dict[str, _Scenario], random: np.random.Generator, given: _Drawn
    ) -> dict[str, np.ndarray]:
        """Log abundances from the last fitted year on. Scenarios share their random numbers."""
        shared = Futures(self.recent, len(self.ahead), random, *given[:3])
        conditions, found = self.conditions, {}
        drawn = conditions.draw(random, len(given.theta), given.years)
        for name, (changes, shares) in scenarios.items():
            held = held_shares(shares, self.study.graph, conditions.leaving)
            table = conditions.changed(drawn, changes, f"project, {name}")
            columns, inputs = conditions.columns(table), conditions.inputs(table)
            found[name] = shared.run(columns, held if shares else None, inputs)
        return found

    def lowest(self, stage: str) -> float:
        fitted = self.fit.abundance[len(self.study.stages) * self.study.first :]
        return float(
            fitted["estimate"][(fitted["stage"] == stage) & (fitted["estimate"] > 0)].min()
        )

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


def _in_common(
    each: list[_Future], drawn: list[_Drawn], random: np.random.Generator
) -> list[_Drawn]:
    """The populations meet the same common errors, and the covariates of the same years."""
    first, draws = each[0], len(drawn[0].theta)
    common = random.normal(size=(draws, first.study.graph.transitions, len(first.ahead)))
    pool = np.unique(np.concatenate([own.conditions.pool.index for own in each]))
    size = (draws, max(len(own.conditions.known) for own in each))
    years = random.choice(pool, size) if len(pool) else None
    return [own._replace(common=common, years=years) for own in drawn]


def _failing(study: Study, each: list[Projection]) -> tuple[pd.DataFrame, list[str]]:
    """The chance that at least so many populations fall below their thresholds, and in words."""
    stage, at_least, tables, said = (
        study.stages.index(each[0].stage),
        np.r_[: len(each)] + 1,
        [],
        [],
    )
    for scenario in each[0].log_abundance:
        below = sum(
            own.log_abundance[scenario][..., stage].min(axis=1) < np.log(own.threshold)
            for own in each
        )
        chance = np.mean(below >= at_least[:, None], axis=1)
        tables.append(pd.DataFrame({"scenario": scenario, "at_least": at_least, "p_below": chance}))
        one, half, every = map(percent, chance[[0, (len(each) - 1) // 2, -1]])
        said.append(
            f"In '{scenario}': the chance that any population falls below its threshold is {one}; "
            f"that half or more do, {half}; and that all do, {every}."
        )
    return pd.concat(tables, ignore_index=True), said


def _together(fit: Fit, each: dict[str, Projection], threshold: float | None) -> Projection:
    first = next(iter(each.values()))
    table = stacked({name: own.table for name, own in each.items()}, fit.study)
    chances = stacked(
        {n: own.risks.assign(threshold=own.threshold) for n, own in each.items()}, fit.study
    )
    paths = {
        scenario: np.stack([own.log_abundance[scenario] for own in each.values()], axis=1)
        for scenario in first.log_abundance
    }
    failing, notes = _failing(fit.study, list(each.values()))
    notes += [
        "This model takes the populations' good and bad years to be independent. If they are "
        "shared, it understates the risk that many fall at once."
    ] * (not fit.model.synchronous)
    notes += by_population({name: own.notes for name, own in each.items()})
    common, sampled = threshold or np.nan, first.from_posterior
    return Projection(
        fit, first.stage, common, table, chances, paths, sampled, tuple(notes), failing
    )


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
    meets those values too, where `year_offset` puts them ahead or the table has a gap. Several
    populations are drawn together: they meet the same years and the same common errors.

    Args:
        fit: A converged fit; or what `sample` returned for one, whose draws are then used.
        years: How many years to project.
        scenarios: By name, changes to covariates as for `impact`'s `replace`: values that are
            given, or caps and shifts such as {"Aent": {"max": 0.05}}. An empty one is the
            baseline, and by default there is only that. A scenario may have its own "shares".
        shares: Shares for the future years of every scenario, as for `impact`.
        threshold: The abundance to stay above. By default, the stage's lowest fitted abundance,
            which is each population's own.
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
    fits = fits_of(fit) if study.populations else {"": fit}
    each = [_Future(own, years // step, (first, last)) for own in fits.values()]
    changes = each[0].scenarios(scenarios, shares)
    size = draws * years * len(study.stages) * len(changes) * len(each)
    limits.require_at_most(
        size, limits.PROJECTED_STATES, "projected abundances", "project", "Use fewer draws."
    )
    if threshold is not None and (threshold := settings.number(threshold, "threshold")) <= 0:
        raise StudyError(f"threshold: give an abundance of {stage} above zero.")

    blocks = []
    with Resources(progress=progress).bar(draws, "Projecting", "draws") as bar:
        for done in range(0, draws, _BLOCK):
            random, number = generator(seed, 6, done), min(_BLOCK, draws - done)
            drawn = _parameters(fit, uncertain, random, number)
            pairs = zip(
                each, _in_common(each, drawn, random) if study.populations else drawn, strict=True
            )
            blocks.append([future.simulate(changes, random, own) for future, own in pairs])
            bar.update(number)
    found, sampled = {}, not isinstance(uncertain, bool)
    for population, future, *own in zip(fits, each, *blocks, strict=True):
        paths = {name: np.concatenate([block[name] for block in own]) for name in changes}
        ahead = {name: path[:, 1:] for name, path in paths.items()}
        limit, at = threshold or future.lowest(stage), study.stages.index(stage)
        chances = risks({name: path[..., at] for name, path in paths.items()}, limit)
        notes = future.conditions.notes()
        notes += future.conditions.unusual_years(future.fit.parameters["estimate"])
        notes += future.cautions(changes, generator(seed, 6, draws))
        notes += future.capped(ahead) + too_few(draws, "draws", "95% intervals and risks")
        table = futures(ahead, future.ahead, study.stages)
        found[population] = Projection(
            future.fit, stage, limit, table, chances, ahead, sampled, tuple(notes)
        )
    return _together(fit, found, threshold) if study.populations else found[""]
