"""Running a model forward with new errors, to simulate whole studies."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from maunderderiso.compute.arrays import Array
from maunderderiso.lifecycle.fitting.solved import Equations, History
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.lifecycle.model import observations
from maunderderiso.lifecycle.model.layout import Layout
from maunderderiso.lifecycle.model.prepared import measured
from maunderderiso.lifecycle.model.year import EMPTY, NOTHING, Year, advance, some_years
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
        if layout.scalar:  # nothing follows the last state, so its error can be the first state's
            errors[-1, 0] = errors[-1, -1]
        else:
            errors[:, : layout.before] = random.normal(size=(pipeline.errors, layout.before))
    logs = run_years(layout, model.year(theta), state, 0)
    return History(np.asarray(pipeline.arguments(state)), logs, model.prepared.log_unit)


class _Drawn(NamedTuple):
    indices: Float[np.ndarray, "draw row"]
    se: Float[np.ndarray, "draw row"]
    # For each draw and each table.
    counts: list[list[Float[np.ndarray, "year stage"]]]
    history: History


def replicates(
    model: Equations, theta: np.ndarray, randoms: list[np.random.Generator]
) -> list[Replicate]:
    study, drawn, found = model.contents, _drawn(model, theta, randoms), []
    for number, (index, se, counts) in enumerate(zip(*drawn[:3], strict=True)):
        pairs = zip(counts, study.compositions, strict=True)
        tables = [pd.DataFrame(values, table.index, table.columns) for values, table in pairs]
        made = with_data(model.study, study.indices.assign(index=index, se=se), tables)
        found.append(Replicate(made, drawn.history.draw(number)))
    return found


def with_new_data(
    batch: Batch, model: Equations, theta: np.ndarray, randoms: list[np.random.Generator]
) -> tuple[Batch, History]:
    """A batch's one row for each replicate, and what truly happened in them.

    They keep the model's units, and so its parameters.
    """
    study, prepared, drawn = model.contents, model.prepared, _drawn(model, theta, randoms)
    batch, cells = batch.rows(np.zeros(len(randoms), int)), (slice(None), *prepared.cells)
    seen, extras = batch.problem.observations, batch.problem.extras
    new = measured(study, model.layout, prepared.unit, drawn.indices, drawn.se)
    seen.value[cells], seen.variance[cells] = new.value, new.variance
    if extras is not None:
        extras.censored[cells], first = new.below, 0
        for table, counts in zip(study.compositions, zip(*drawn.counts, strict=True), strict=True):
            years = model.layout.before + np.searchsorted(study.years, table.index)
            extras.counts[:, first : first + table.shape[1], years] = np.array(counts).mT
            first += table.shape[1]
    return batch, drawn.history


def _drawn(model: Equations, theta: np.ndarray, randoms: list[np.random.Generator]) -> _Drawn:
    study, prepared, layout = model.contents, model.prepared, model.layout
    cells = prepared.cells
    made, rate, table = histories(model, theta, randoms), model.rates(theta), study.indices
    sighting = observations.build_sighting(layout, model.problem, rate)
    watched = model.flat(made.logs[:, list(layout.watched)])
    ranks = range(len(layout.lognormal))
    expected = np.stack([observations.log_expected(sighting, rank, watched) for rank in ranks], 1)
    lognormal = observations.is_lognormal(layout)[cells]
    variance = observations.error_variance(layout, model.problem, rate)[cells]
    limit = np.array([study.surveys[name].detection_limit or 0.0 for name in table["survey"]])
    index, se, limit = (np.asarray(v) / prepared.unit for v in (table["index"], table["se"], limit))
    index = np.where(index > 0, index, limit)
    # A survey keeps its coefficient of variation, since a simulated population may be far from
    # the real one. Where the index was zero there is none, and it keeps its standard error.
    cv = se / np.where(index > 0, index, np.nan)
    extra = np.maximum(variance - np.nan_to_num(se) ** 2, 0.0)
    found = []
    for number, random in enumerate(randoms):
        mean = np.exp(expected[number][cells])
        new_se = np.where(index > 0, cv * mean, se)
        spread = np.sqrt(np.where(lognormal, variance, np.nan_to_num(new_se) ** 2 + extra))
        drawn, redraw = mean.copy(), np.ones(len(mean), bool)
        while redraw.any():  # an index cannot be negative
            error = spread * random.normal(size=len(mean))
            ratio = np.exp(lognormal * (error - 0.5 * variance))
            drawn[redraw] = np.where(lognormal, mean * ratio, mean + error)[redraw]
            redraw = (drawn < 0) & (limit == 0)
        new_se = np.where(lognormal, cv * np.maximum(drawn, limit), new_se)
        found.append((np.where(drawn < limit, 0, drawn), new_se))
    both = np.array(found) * prepared.unit
    return _Drawn(both[:, 0], both[:, 1], _counts(model, made, randoms), made)


def _counts(
    model: Equations, made: History, randoms: list[np.random.Generator]
) -> list[list[np.ndarray]]:
    """A sample whose effective size is not whole is drawn at the nearest that is, and scaled."""
    study, found = model.contents, [list[np.ndarray]() for _ in randoms]
    for table, stages in zip(study.compositions, model.layout.counted, strict=True):
        years = model.layout.before + np.searchsorted(study.years, table.index)
        numbers = np.exp((made.logs[..., years].mT + made.log_unit)[..., list(stages)])
        shares = numbers / numbers.sum(axis=-1, keepdims=True)
        size = table.to_numpy().sum(axis=1, keepdims=True)
        whole = np.maximum(np.round(size), 1).astype(int)
        for own, random, chances in zip(found, randoms, shares, strict=True):
            own.append(random.multinomial(whole[:, 0], chances) * size / whole)
    return found
