"""Running a model forward with new errors, to simulate whole studies."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import Array
from maunderderiso.lifecycle.fitted.solved import Equations, History
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.lifecycle.model.layout import Layout
from maunderderiso.lifecycle.model.observation_set import ObservationSet, Truth
from maunderderiso.lifecycle.model.observation_sets import with_rows
from maunderderiso.lifecycle.model.year import EMPTY, NOTHING, Year, advance, shown, some_years
from maunderderiso.lifecycle.study.study import Study, with_data

# A population that explodes or dies out is capped at this log ratio to its mean, so that its
# numbers stay finite.
LOG_RANGE = 150.0


class Replicate(NamedTuple):
    """A simulated study, and what truly happened in it."""

    study: Study
    history: History


def run_years(
    layout: Layout, year: Year, state: Float[np.ndarray, "draw error+sent year"], start: int
) -> Float[np.ndarray, "draw stage year"]:
    """Fill in what each year from `start` on sends, and return their log abundances."""
    pipeline, logs = layout.pipeline, []

    def in_range(x: Array) -> Array:
        bounded = np.clip(x, -LOG_RANGE, LOG_RANGE)
        return bounded if year.held is None else np.where(x < EMPTY, np.log(NOTHING), bounded)

    arguments = np.zeros((*state.shape[:-1], 1))
    for t in range(start, state.shape[-1]):
        arguments[:, : pipeline.errors, 0] = state[:, : pipeline.errors, t]
        for row, lag in enumerate(pipeline.lags, pipeline.errors):
            arguments[:, row, 0] = state[:, row, t - lag] if t >= lag else 0.0
        with np.errstate(over="ignore"):
            made = advance(
                layout, some_years(year, slice(t, t + 1)), arguments, lambda _, x: in_range(x)
            )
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
    logs = run_years(layout, model.year(theta), state, 0)
    return History(np.asarray(pipeline.arguments(state)), logs, model.prepared.log_unit)


def _drawn(
    model: Equations, theta: np.ndarray, randoms: list[np.random.Generator]
) -> tuple[History, list[tuple[ObservationSet, Truth, Sequence[Any]]]]:
    layout, made, found = model.layout, histories(model, theta, randoms), []
    with np.errstate(all="ignore"):
        rows = shown(layout, model.year(theta), made.arguments, made.logs)
    for own, part in with_rows(layout):
        given = (model.contents, layout, model.prepared.places, model.problem, model.rates(theta))
        truth = Truth(*given, rows[:, part])
        found.append((own, truth, own.draw(truth, randoms)))
    return made, found


def replicates(
    model: Equations, theta: np.ndarray, randoms: list[np.random.Generator]
) -> list[Replicate]:
    (history, sets), found = _drawn(model, theta, randoms), []
    for number in range(len(randoms)):
        data = {own.key: own.as_table(model.contents, drawn[number]) for own, _, drawn in sets}
        found.append(Replicate(with_data(model.study, **data), history.draw(number)))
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
    return batch, history
