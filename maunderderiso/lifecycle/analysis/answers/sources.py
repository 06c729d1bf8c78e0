"""The change in mean log abundance between two periods, divided among its sources.

The history is replayed from the start of the earlier period, with each set of sources held at
their means over that period.
"""

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maunderderiso.errors import StudyError, spans
from maunderderiso.lifecycle.analysis.answers.shapley import coalitions
from maunderderiso.lifecycle.analysis.scenarios.project import root_of
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of
from maunderderiso.lifecycle.fitted.mean_conditions import mean_inputs, read_years
from maunderderiso.lifecycle.fitted.replay import rerun
from maunderderiso.lifecycle.fitted.solved import History
from maunderderiso.lifecycle.model.layout import Layout
from maunderderiso.lifecycle.model.year import Year, advance, is_capped, is_empty
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.graph import Split
from maunderderiso.optimize.uncertainty import STEP

EFFECT, HARVEST, SHARES, INPUT = "effect", "harvest", "shares", "input"
DRIFT, UNEXPLAINED, UNDER_WAY = "drift", "unexplained", "already under way"
# The most coalitions for the estimates, and for their derivatives, which need fewer digits.
_FOR_ESTIMATES, _FOR_SLOPES, _FOR_DIRECTIONS = 4096, 1024, 128
_REPLAYS_AT_ONCE, _LONGEST_USUAL_PERIOD = 1024, 10


class Source(NamedTuple):
    kind: str
    stage: str = ""
    effect: str = ""

    @property
    def name(self) -> str:
        return self.effect or self.kind + f": {self.stage}" * bool(self.stage)


class Periods(NamedTuple):
    before: np.ndarray
    after: np.ndarray


class Division(NamedTuple):
    """The last of the `sources` is the change that was already under way."""

    sources: list[Source]
    periods: Periods
    estimate: Float[np.ndarray, "source"]
    covariance: Float[np.ndarray, "source source"]
    # Whether some replay had too few animals for its removals.
    capped: bool


def period(years: Collection[int]) -> str:
    """From the first to the last, whatever is left out between them."""
    return spans(range(min(years), max(years) + 1))


def seen_years(study: Contents, stage: str) -> np.ndarray:
    """From a population's first data to its last, without those in which the stage is empty."""
    last = max([study.indices["year"].max(), *(t.index[-1] for t in study.compositions if len(t))])
    kept = (study.years >= study.years[study.first]) & (study.years <= last)
    return study.years[kept & ~study.empty()[study.stages.index(stage)]]


def read_periods(study: Contents, stage: str, before: object, after: object) -> Periods:
    """By default the first and the last third of the years, up to ten of each."""
    years, found = seen_years(study, stage), []
    length = min(max(len(years) // 3, 1), _LONGEST_USUAL_PERIOD)
    for key, given, usual in (
        ("before", before, years[:length]),
        ("after", after, years[-length:]),
    ):
        asked = read_years(given, study, f"contributions, {key}")
        found.append(usual if asked is None else np.intersect1d(asked, years))
        if not len(found[-1]):
            raise StudyError(
                f"contributions, {key}: there are no {stage} to compare in those years. Give years "
                f"among {spans(years.tolist()) or 'those that have some'}."
            )
    if found[0][-1] >= found[1][0]:
        earlier, later = map(period, found)
        raise StudyError(
            f"contributions: 'before' is {earlier} and 'after' is {later}. Give two periods, the "
            "first of which ends before the second begins."
        )
    return Periods(*found)


def sources_of(fit: Fit) -> list[Source]:
    """All that differs from year to year. An effect on catchability changes no abundance."""
    study = estimates_of(fit).contents
    graph, effects = study.graph, map(study.design.effects.__getitem__, fit.effects)
    fished = {stage for own in catches(fit.study).values() for stage in own}
    varying = (graph.stages[split.source] for split in graph.varying)
    return [
        *(Source(EFFECT, e.from_stage, e.name) for e in effects if not e.survey),
        *(Source(HARVEST if stage in fished else SHARES, stage) for stage in varying),
        *(Source(INPUT, stage) for stage, value in study.inputs.items() if isinstance(value, str)),
        *(Source(DRIFT, stage) for stage in fit.model.drifting),
        *(Source(UNEXPLAINED, stage) for stage in graph.leaving),
    ]


def _shares(
    layout: Layout, year: Year, history: History, split: Split
) -> Float[np.ndarray, "*draw destination year"]:
    """A split's errors make its logits' differences from the last, of covariance I + 11ᵀ."""
    graph, free = layout.graph, len(split.links) - 1
    z = history.arguments[..., layout.slots.shares[split.source] :, :][..., :free, :]
    moves = np.linalg.cholesky(np.eye(free) + 1) @ z
    logits = year.logit[..., [graph.shares.index(at) for at in split.links[:-1]], :]
    odds = np.exp(logits + year.spread[..., [graph.varying.index(split)], :] * moves)
    odds = np.concatenate([odds, np.ones_like(odds[..., :1, :])], axis=-2)
    return odds / odds.sum(axis=-2, keepdims=True)


class _Replays:
    """Arrays go by parameters or history, and then by coalition."""

    def __init__(self, fit: Fit, stage: str, periods: Periods) -> None:
        self.solved, self.sources = estimates_of(fit), sources_of(fit)
        self.layout, self.study = self.solved.layout, self.solved.contents
        self.stage, self.periods, self.capped = self.study.stages.index(stage), periods, False
        self.before, self.after = (
            np.searchsorted(self.study.years, own) + self.layout.before for own in periods
        )

    def _mean(self, values: np.ndarray) -> np.ndarray:
        return np.asarray(values[..., self.before].mean(axis=-1, keepdims=True))

    def _errors(self, year: Year, history: History) -> dict[str, np.ndarray]:
        """What drift and noise added to each transition's log output."""

        def as_happened(stage: int, _: object) -> np.ndarray:
            return history.logs[..., stage, :]

        pipeline, calm = self.layout.pipeline, history.arguments.copy()
        calm[..., : pipeline.errors + pipeline.linear, :] = 0.0
        made = advance(self.layout, year, history.arguments, as_happened)
        mean = advance(self.layout, year._replace(common=None), calm, as_happened).output
        return {DRIFT: made.drift, UNEXPLAINED: made.output - mean - made.drift}

    def _year(self, theta: np.ndarray, actual: Year, history: History, acting: np.ndarray) -> Year:
        solved, study, graph = self.solved, self.study, self.layout.graph
        terms, errors = solved.problem.terms, self._errors(actual, history)
        column, amounts = (np.tile(a, (len(acting), 1, 1)) for a in (terms.column, study.amounts()))
        lead, years = (len(theta), len(acting)), history.logs.shape[-1]
        shift = np.zeros((*lead, graph.transitions, years))
        shares = np.full((*lead, len(graph.links), years), np.nan) if graph.varying else None
        for (kind, stage, effect), held in zip(self.sources, ~acting.T, strict=True):
            if kind == EFFECT:
                at, own = solved.effects.index(effect), self._columns[effect]
                column[held, at] += own / solved.effect_spreads[at]
            elif kind == INPUT:
                at = list(study.inputs).index(stage)
                amounts[held, at] = self._inputs[at]
            elif kind in errors:
                own = errors[kind][..., (at := graph.leaving.index(stage)), :]
                shift[:, held, at] += self._mean(own) - own
            elif shares is not None:
                split = next(s for s in graph.varying if graph.stages[s.source] == stage)
                means = self._mean(_shares(self.layout, actual, history, split))
                shares[:, np.flatnonzero(held)[:, None], list(split.links)] = means
        given = amounts if graph.inputs else None
        year = solved.scenario_year(theta, terms._replace(column=column), given, dated=True)
        transition = year.transition._replace(shift=year.transition.shift + shift)
        return year._replace(transition=transition, held=shares)

    @cached_property
    def _columns(self) -> dict[str, np.ndarray]:
        """What brings each effect's column to its mean."""
        study, effects = self.study, self.solved.effects
        columns = study.design.columns(study.covariates, effects, study.years)
        means = columns[:, self.before - self.layout.before].mean(axis=1, keepdims=True)
        return dict(zip(effects, means - columns, strict=True))

    @cached_property
    def _inputs(self) -> np.ndarray:
        return mean_inputs(self.study, self.periods.before)

    def _changes(self, theta: np.ndarray, history: History, acting: np.ndarray) -> np.ndarray:
        theta, history = theta[:, None], history.draw(np.c_[: len(theta)])
        actual = self.solved.scenario_year(theta)
        altered = self._year(theta, actual, history, acting)
        arguments, logs = (np.repeat(own, len(acting), axis=1) for own in history[:2])
        each = history._replace(arguments=arguments, logs=logs)
        logs = rerun(self.layout, actual, altered, each, int(self.before[0]))[0].logs
        replayed = logs[..., self.before[0] : self.after[-1] + 1]
        self.capped |= bool(is_capped(self.layout, history.log_unit, replayed).any())
        before, after = (logs[..., self.stage, own] for own in (self.before, self.after))
        if not np.isfinite(after).all() or any(
            is_empty(self.layout, x).any() for x in (before, after)
        ):
            raise StudyError(
                f"contributions: with some sources as in {period(self.periods.before)}, "
                f"there would be no {self.study.stages[self.stage]} left, or no limit to them, so "
                "the change cannot be divided. Try other periods, or use impact."
            )
        return np.asarray(after.mean(axis=-1) - before.mean(axis=-1))

    def shares(
        self, theta: np.ndarray, history: History, most: int
    ) -> Float[np.ndarray, "point source"]:
        acting, weights = coalitions(len(self.sources), most)

        def pieces(length: int, size: int) -> list[np.ndarray]:
            return np.array_split(np.arange(length), -(-length // max(size, 1)))

        outcomes = [
            [
                self._changes(theta[points], history.draw(points), acting[some])
                for some in pieces(len(acting), _REPLAYS_AT_ONCE)
            ]
            for points in pieces(len(theta), _REPLAYS_AT_ONCE // len(acting))
        ]
        return np.asarray(np.block(outcomes) @ weights)


def _slopes(
    replays: _Replays, directions: Float[np.ndarray, "direction unknown"], most: int
) -> Float[np.ndarray, "direction source"]:
    """Along directions in standard normal unknowns: the parameters', and then the history's."""
    solved, line = replays.solved, replays.solved.optimum.linearisation
    steps, noise = np.split(STEP * np.pad(directions, [(1, 0), (0, 0)]), [len(line.positions)], 1)
    steps, theta = steps @ root_of(line.covariance).T, np.tile(line.theta, (len(steps), 1))
    theta[:, line.positions] += steps
    about = solved.history(theta, line.random + steps @ line.sensitivity)
    moves = np.tensordot(noise, solved.given_data.responses(), 1)
    logs = about.logs + np.einsum("duy,usy->dsy", moves, solved.log_slopes)
    shares = replays.shares(
        theta, about._replace(arguments=about.arguments + moves, logs=logs), most
    )
    return np.asarray((shares[1:] - shares[0]) / STEP)


def _covariance(replays: _Replays) -> np.ndarray:
    """A few coalitions find the directions that matter, and more give the slopes along those."""
    solved = replays.solved
    unknowns = len(solved.optimum.positions) + len(solved.given_data.responses())
    slopes = _slopes(replays, np.eye(unknowns), _FOR_DIRECTIONS)
    if 2 ** len(replays.sources) > _FOR_DIRECTIONS:
        slopes = _slopes(replays, np.linalg.qr(slopes)[0].T, _FOR_SLOPES)
    return slopes.T @ slopes


def divided(fit: Fit, stage: str, before: object, after: object) -> Division:
    solved = estimates_of(fit)
    replays = _Replays(fit, stage, read_periods(solved.contents, stage, before, after))
    theta, random = solved.optimum.theta[None], solved.optimum.random[None]
    with np.errstate(all="ignore"):  # a replay that overflows is refused
        estimate = replays.shares(theta, solved.history(theta, random), _FOR_ESTIMATES)[0]
        covariance = _covariance(replays)
    sources = [*replays.sources, Source(UNDER_WAY)]
    return Division(sources, replays.periods, estimate, covariance, replays.capped)
