"""Running a model forward with new errors, to simulate whole studies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import Array
from maunderderiso.errors import spans
from maunderderiso.lifecycle.fitted.solved import Equations, History
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.lifecycle.model.layout import Layout
from maunderderiso.lifecycle.model.observation_set import ObservationSet, Truth
from maunderderiso.lifecycle.model.observation_sets import with_rows
from maunderderiso.lifecycle.model.year import (
    EMPTY,
    NOTHING,
    Year,
    advance,
    capped_removals,
    shown,
    some_years,
)
from maunderderiso.lifecycle.study.study import Study, with_covariates, with_data

# A population that explodes or dies out is capped at this log ratio to its mean, so that its
# numbers stay finite.
LOG_RANGE = 150.0


class Replicate(NamedTuple):
    """A simulated study, and what truly happened in it."""

    study: Study
    history: History


def run_years(
    layout: Layout,
    year: Year,
    state: Float[np.ndarray, "draw error+sent year"],
    start: int,
    released: Float[np.ndarray, "stage year"] | None = None,
) -> Float[np.ndarray, "draw stage year"]:
    """Fill in what each year from `start` on sends, and return their log abundances.

    `released` are the logs of animals that are added to each stage.
    """
    pipeline, logs = layout.pipeline, []

    def in_range(x: Array) -> Array:
        bounded = np.clip(x, -LOG_RANGE, LOG_RANGE)
        return bounded if year.held is None else np.where(x < EMPTY, np.log(NOTHING), bounded)

    arguments = np.zeros((*state.shape[:-1], 1))
    for t in range(start, state.shape[-1]):
        arguments[:, : pipeline.errors, 0] = state[:, : pipeline.errors, t]
        for row, lag in enumerate(pipeline.lags, pipeline.errors):
            arguments[:, row, 0] = state[:, row, t - lag] if t >= lag else 0.0

        def found(stage: int, x: Array, t: int = t) -> Array:
            return in_range(x if released is None else np.logaddexp(x, released[stage, t - start]))

        with np.errstate(over="ignore"):
            made = advance(layout, some_years(year, slice(t, t + 1)), arguments, found)
        state[:, pipeline.errors :, t] = in_range(made.sent)[..., 0]
        logs.append(made.logs)
    return np.concatenate(logs, axis=-1)


def histories(model: Equations, theta: np.ndarray, randoms: list[np.random.Generator]) -> History:
    """One for each generator."""
    layout, pipeline = model.layout, model.layout.pipeline
    state = np.zeros((len(randoms), pipeline.errors + pipeline.sent, layout.before + layout.years))
    for errors, random in zip(state[:, : pipeline.errors], randoms, strict=True):
        errors[:, layout.before :] = random.normal(size=(layout.years, pipeline.errors)).T
        model.engine.draw_early(layout, errors, random)
    logs = run_years(layout, model.scenario_year(theta), state, 0)
    return History(np.asarray(pipeline.arguments(state)), logs, model.prepared.log_unit)


def _drawn(
    model: Equations, theta: np.ndarray, randoms: list[np.random.Generator]
) -> tuple[History, list[tuple[ObservationSet, Truth, Sequence[Any]]]]:
    """θ may have a row for each generator, if those differ in nothing about the surveys."""
    layout, made, found = model.layout, histories(model, theta, randoms), []
    with np.errstate(all="ignore"):
        rows = shown(layout, model.scenario_year(theta), made.arguments, made.logs)
    rate = model.rates(np.atleast_2d(theta)[0])
    for own, part in with_rows(layout):
        given = (model.contents, layout, model.prepared.places, model.problem, rate)
        truth = Truth(*given, rows[:, part])
        found.append((own, truth, own.draw(truth, randoms)))
    return made, found


def _removals_made(model: Equations, history: History) -> Float[np.ndarray, "draw input year"]:
    """The share of each input that could be removed in a simulated history, and else 1."""
    graph, (draws, _, years) = model.layout.graph, history.logs.shape
    shares = capped_removals(model.layout, history.log_unit, history.logs)
    made = np.ones((draws, len(graph.inputs), years))
    for part, total, _ in (term for term in graph.terms if term.removes):
        made[:, graph.inputs.index(part), model.layout.before :] = shares[total][
            :, model.layout.before :
        ]
    return made


def _with_removals(study: Study, model: Equations, made: np.ndarray) -> Study:
    """A simulated study records what was really removed, so that it can be fitted."""
    own, made = model.contents, made[:, model.layout.before :]
    if (made == 1).all():
        return study
    covariates = own.covariates.copy()
    for name, row in zip(own.inputs.values(), made, strict=True):
        if isinstance(name, str):
            covariates.loc[own.years, name] *= row
    years = spans(own.years[(made < 1).any(axis=0)].tolist())
    note = f"In {years} there were too few animals for the removals, which took 99% of them."
    return with_covariates(study, covariates, note)


def replicates(
    model: Equations, theta: np.ndarray, randoms: list[np.random.Generator]
) -> list[Replicate]:
    (history, sets), found = _drawn(model, theta, randoms), []
    made = _removals_made(model, history)
    for number in range(len(randoms)):
        data = {own.key: own.as_table(model.contents, drawn[number]) for own, _, drawn in sets}
        study = _with_removals(with_data(model.study, **data), model, made[number])
        found.append(Replicate(study, history.draw(number)))
    return found


def with_new_data(
    batch: Batch, model: Equations, theta: np.ndarray, randoms: list[np.random.Generator]
) -> tuple[Batch, History]:
    """A batch's one row for each replicate, and what truly happened in them.

    They keep the model's units, and so its parameters.
    """
    (history, sets), batch = _drawn(model, theta, randoms), batch.rows(np.zeros(len(randoms), int))
    for own, truth, drawn in sets:
        own.put(truth, drawn, batch.problem)
    if batch.problem.extras is not None:
        batch.problem.extras.given[:] += np.log(_removals_made(model, history))
    return batch, history
