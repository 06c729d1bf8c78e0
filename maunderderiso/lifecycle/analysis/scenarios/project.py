"""Projecting a fitted population into future years."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError, match_name, spans
from maunderderiso.lifecycle.analysis.checks.hindcast import Hindcast, without_skill
from maunderderiso.lifecycle.analysis.choice.average import Average
from maunderderiso.lifecycle.analysis.scenarios.conditions import (
    Conditions,
    columns_read,
    require_used,
)
from maunderderiso.lifecycle.analysis.uncertainty.posterior import LifeCyclePosterior, pasts
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, fits_of, pooled_of, require_fit
from maunderderiso.lifecycle.fitted.futures import Futures, RecentPast
from maunderderiso.lifecycle.fitted.pooled_estimates import stacked
from maunderderiso.lifecycle.fitted.solved import History, Solved
from maunderderiso.lifecycle.model.year import is_capped
from maunderderiso.lifecycle.study.actions import (
    Action,
    by_year,
    read_abundance,
    read_action,
    read_horizon,
    read_resample,
)
from maunderderiso.lifecycle.study.pooling import by_population
from maunderderiso.lifecycle.study.shares import held_shares, read_shares
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.posterior.result import require_mixed
from maunderderiso.reporting.display import Part, Summarised, percent
from maunderderiso.reporting.futures import futures, risks
from maunderderiso.reporting.repeats import too_few
from maunderderiso.tables import limits, settings
from maunderderiso.tables.yearly import read_replacements

_BLOCK, _OWN_KEYS = 250, ("shares", "inputs", "release")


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
        average: The models that the futures were drawn from, if several. `fit` is the heaviest.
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
    average: Average | None = None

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
    return [_Drawn(drawn_parameters(estimates_of(fit), random, draws, uncertain=uncertain))]


def root_of(covariance: np.ndarray) -> np.ndarray:
    """A population's parameters may be tied together, and their covariance singular."""
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(covariance)
        return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))


def drawn_parameters(
    solved: Solved, random: np.random.Generator, draws: int, *, uncertain: bool = True
) -> np.ndarray:
    optimum, theta = solved.optimum, np.tile(solved.optimum.theta, (draws, 1))
    root = root_of(optimum.covariance)
    theta[:, optimum.positions] += uncertain * random.normal(size=(draws, len(root))) @ root.T
    return theta


class Future:
    """The last fitted years of one population, followed by the projected ones."""

    def __init__(
        self, fit: Fit, steps: int, pool: tuple[int, int], *, afresh: bool = False
    ) -> None:
        self.fit, self.solved, self.study = fit, estimates_of(fit), contents_of(fit.study)
        self.ahead = self.study.years[-1] + self.study.graph.step * np.arange(1, steps + 1)
        self.recent = RecentPast(self.solved)
        self.conditions = Conditions(self.recent, self.ahead, *pool, afresh=afresh)

    def simulate(
        self, scenarios: dict[str, Action], random: np.random.Generator, given: _Drawn
    ) -> dict[str, np.ndarray]:
        """Log abundances from the last fitted year on. Scenarios share their random numbers."""
        shared = Futures(self.recent, len(self.ahead), random, *given[:3])
        drawn = self.conditions.draw(random, len(given.theta), given.years)
        return {n: self.run(shared, drawn, own, f"project, {n}") for n, own in scenarios.items()}

    def run(self, shared: Futures, drawn: pd.DataFrame, action: Action, place: str) -> np.ndarray:
        conditions, study = self.conditions, self.study
        held = held_shares(action.shares, study.graph, conditions.leaving)
        table = conditions.changed(drawn, action.replace, place)
        columns, given = conditions.columns(table), conditions.inputs(table)
        stated = by_year(action.inputs, study.inputs, self.ahead, f"{place}, inputs")
        np.copyto(given[..., self.recent.length :], stated, where=~np.isnan(stated))
        released = by_year(action.release, study.stages, self.ahead, f"{place}, release")
        return shared.run(
            columns,
            held if action.shares else None,
            given,
            np.nan_to_num(released) if action.release else None,
        )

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

    def cautions(self, scenarios: dict[str, Action], random: np.random.Generator) -> list[str]:
        conditions, drawn = self.conditions, self.conditions.draw(random, _BLOCK)
        return [
            f"In '{name}': {caution}"
            for name, (changes, *_) in scenarios.items()
            for caution in conditions.cautions(
                conditions.changed(drawn, changes, f"project, {name}"), changes
            )
        ]

    def scenarios(self, given: object, shares: object, used: list[str]) -> dict[str, Action]:
        """A scenario's own shares take the place of the common ones, split by split."""
        study, found = self.study, {}
        common = read_shares(shares, study.graph, self.ahead, "project, shares")
        for name, changes in (settings.mapping(given, "scenarios") or {"baseline": {}}).items():
            place, own = f"project, {name}", {}
            if isinstance(changes, Action):
                own, changes = changes._asdict(), changes.replace
            elif isinstance(changes, Mapping):
                changes = dict(changes)
                own = {k: changes.pop(k) for k in _OWN_KEYS if k in changes and k not in used}
            changes = read_replacements(changes, study.covariates.columns, place)
            require_used(changes, used, place)
            action = read_action(own, study.covariates.columns, study.graph, self.ahead, place)
            found[name] = action._replace(replace=changes, shares=common | action.shares)
        return found


def _draws_by_model(average: Average, draws: int) -> dict[Fit, int]:
    """In proportion to their weights, with the heaviest first."""
    weights = average.models["weight"].to_numpy()
    order = np.argsort(-weights, kind="stable")
    sizes = np.diff(np.ceil(draws * np.cumsum(weights[order]) - 1e-6), prepend=0)
    return {average.fits[at]: int(size) for at, size in zip(order, sizes, strict=True) if size}


def _in_common(
    each: list[Future], drawn: list[_Drawn], random: np.random.Generator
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
    fit: Fit | LifeCyclePosterior | Average,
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
    hindcast: Hindcast | None = None,
) -> Projection:
    """Simulate future years, with uncertainty in the parameters, the last state and the process.

    Future covariates are those in the study's table if it has them, and otherwise whole years
    drawn at random from the past. A scenario then changes them. An output that is still on its way
    meets those values too, where `year_offset` puts them ahead or the table has a gap. Several
    populations are drawn together: they meet the same years and the same common errors.

    Args:
        fit: A converged fit; or what `sample` returned for one, whose draws are then used; or
            an `average`, each of whose models gives a share of the futures equal to its weight.
        years: How many years to project.
        scenarios: By name, changes to covariates as for `impact`'s `replace`: values that are
            given, or caps and shifts such as {"Aent": {"max": 0.05}}. An empty one is the
            baseline, and by default there is only that. A scenario may have its own "shares",
            and "inputs" and "release" as an action has.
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
        hindcast: What `hindcast` returned for this model. If it showed no skill, the notes say so.
    """
    if hindcast is not None and not isinstance(hindcast, Hindcast):
        raise StudyError("project, hindcast: give what md.hindcast returned.")
    uncertain: bool | LifeCyclePosterior
    uncertain = settings.flag(parameter_uncertainty, "parameter_uncertainty")
    if isinstance(fit, LifeCyclePosterior):
        if not uncertain:
            raise StudyError("project: to leave out parameter_uncertainty, give the fit itself.")
        uncertain, fit = require_mixed(fit, "project"), fit.fit
    draws, average = count(draws, "draws", 2), fit if isinstance(fit, Average) else None
    sizes = _draws_by_model(fit, draws) if isinstance(fit, Average) else {fit: draws}
    fit = require_fit(next(iter(sizes)), "project", converged=True, several=True)
    study = fit.study
    years, step = (
        read_horizon(years, contents_of(study).graph, "years"),
        contents_of(study).graph.step,
    )
    stage = (
        contents_of(study).followed
        if stage is None
        else match_name(stage, study.stages, "stage", "project")
    )
    pool = read_resample(resample, contents_of(study).years)
    models = {
        model: [
            Future(own, years // step, pool)
            for own in (fits_of(model).values() if study.populations else [model])
        ]
        for model in sizes
    }
    each, every = models[fit], average.fits if average else [fit]
    used = (name for own in every for name in columns_read(contents_of(own.study), own.effects))
    changes = each[0].scenarios(scenarios, shares, list(dict.fromkeys(used)))
    size = draws * years * len(study.stages) * len(changes) * len(each)
    limits.require_at_most(
        size, limits.PROJECTED_STATES, "projected abundances", "project", "Use fewer draws."
    )
    threshold = None if threshold is None else read_abundance(threshold, "threshold")

    blocks, done = [], 0
    with Resources(progress=progress).bar(draws, "Projecting", "draws") as bar:
        for model, own in models.items():
            for number in np.diff([*range(0, sizes[model], _BLOCK), sizes[model]]).tolist():
                random, done = generator(seed, 6, done), done + number
                drawn = _parameters(model, uncertain, random, number)
                pairs = zip(
                    own, _in_common(own, drawn, random) if study.populations else drawn, strict=True
                )
                blocks.append([future.simulate(changes, random, given) for future, given in pairs])
                bar.update(number)
    found, sampled = {}, not isinstance(uncertain, bool)
    # Models that read the same covariates have the same cautions.
    distinct = {frozenset(own[0].conditions.used): own for own in models.values()}.values()
    for number, (population, future) in enumerate(
        zip(study.populations or [""], each, strict=True)
    ):
        paths = {
            name: np.concatenate([block[number][name] for block in blocks]) for name in changes
        }
        ahead = {name: path[:, 1:] for name, path in paths.items()}
        limit, at = threshold or future.lowest(stage), study.stages.index(stage)
        chances = risks({name: path[..., at] for name, path in paths.items()}, limit)
        notes = future.conditions.notes()
        notes += future.conditions.unusual_years(future.fit.parameters["estimate"])
        for own in distinct:
            notes += own[number].cautions(changes, generator(seed, 6, draws))
        notes += [f"The futures come from {len(models)} models, by their weights."] * bool(average)
        notes += future.capped(ahead) + too_few(draws, "draws", "95% intervals and risks")
        table = futures(ahead, future.ahead, study.stages)
        found[population] = Projection(
            future.fit, stage, limit, table, chances, ahead, sampled, tuple(dict.fromkeys(notes))
        )
    whole = _together(fit, found, threshold) if study.populations else found[""]
    return replace(
        whole, average=average, notes=(*(without_skill(hindcast) if hindcast else ()), *whole.notes)
    )
