"""A history run again with the same errors, under other effects, covariates or shares."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from maunderderiso.compute.arrays import Array
from maunderderiso.laplace.conditional import exactly, slopes, variances
from maunderderiso.lifecycle.fitted.solved import History, Solved
from maunderderiso.lifecycle.model.layout import Layout
from maunderderiso.lifecycle.model.year import (
    NOTHING,
    Year,
    advance,
    is_capped,
    is_empty,
    some_years,
)

_FLOOR = np.log(NOTHING)


class Ratios(NamedTuple):
    """By year and stage. Where a share of zero leaves a stage empty, the log ratio is −∞.

    Where the inputs leave it empty as fitted, it is 0 if it stays so, and otherwise +∞.
    """

    log_ratio: np.ndarray
    log_ratio_se: np.ndarray
    log_scenario_se: np.ndarray
    # In internal units.
    log_scenario: np.ndarray


def rerun(
    layout: Layout,
    actual: Year,
    altered: Year,
    history: History,
    first: int,
    settled: Bool[np.ndarray, "stage year"] | None = None,
) -> tuple[History, Float[np.ndarray, "*draw sent year"]]:
    """The history under `altered` from its `first` year on, and what each year then sends.

    Each year adds what the scenario changes to what happened, so the errors cancel. Abundances
    that are `settled` stay as they were.
    """
    pipeline, implied = layout.pipeline, np.empty_like(history.logs)
    floor = -np.inf if altered.held is None else _FLOOR

    def as_happened(stage: int, x: Array) -> Array:
        implied[..., stage, :] = x
        return history.logs[..., stage, :]

    sent = advance(layout, actual, history.arguments, as_happened).sent.copy()
    unexplained = history.logs - implied
    arguments, logs = history.arguments.copy(), history.logs.copy()
    for t in range(first, logs.shape[-1]):
        now = slice(t, t + 1)

        def kept(stage: int, x: Array, now: slice = now) -> Array:
            if settled is not None and settled[stage, now.start]:
                return history.logs[..., stage, now]
            return np.maximum(x + unexplained[..., stage, now], floor)

        made = advance(layout, some_years(altered, now), arguments[..., now], kept)
        logs[..., now] += exactly(made.logs - logs[..., now])
        change = exactly(np.maximum(made.sent, floor) - sent[..., now])
        sent[..., now] += change
        for k, lag in enumerate(pipeline.lags):
            arguments[..., pipeline.errors + k, t + lag : t + lag + 1] += change[..., k, :]
    return history._replace(arguments=arguments, logs=logs), sent


class Altered(NamedTuple):
    """A scenario's covariates: as `recorded`, with the gaps `filled` that it adjusts, and `new`."""

    recorded: pd.DataFrame
    filled: pd.DataFrame
    new: pd.DataFrame
    removed: tuple[str, ...]

    def changes(self, model: Solved) -> Float[np.ndarray, "effect year"]:
        """In what a model's coefficients multiply, which depends on its knots."""
        study, gone = model.contents, np.isin(model.effects, self.removed)[:, None]
        fitted, then, now = (study.design.columns(t, model.effects, study.years) for t in self[:3])
        return np.where(gone, -fitted, now - then)


class Replay(NamedTuple):
    """`changes` are added to what the coefficients multiply, and `held` are shares that are set."""

    solved: Solved
    changes: Float[np.ndarray, "effect year"]
    held: Float[np.ndarray, "link year"] | None
    # The inputs, if they are changed.
    amounts: Float[np.ndarray, "input year"] | None = None
    # What the `changes` were made from.
    altered: Altered | None = None

    def _year(self, theta: np.ndarray) -> Year:
        solved, column = self.solved, self.solved.problem.terms.column.copy()
        column[: len(self.changes)] += self.changes / solved.effect_spreads[:, None]
        year = solved.scenario_year(
            theta, solved.problem.terms._replace(column=column), self.amounts, dated=True
        )
        if self.held is None:
            return year
        before = [(0, 0), (solved.layout.before, 0)]
        return year._replace(held=np.pad(self.held, before, constant_values=np.nan))

    def _run(self, theta: np.ndarray, history: History) -> History:
        layout, actual = self.solved.layout, self.solved.scenario_year(theta)
        return rerun(layout, actual, self._year(theta), history, layout.before)[0]

    def log_ratios(self, history: History) -> Float[np.ndarray, "*draw year*stage"]:
        """For any history of this life cycle, under this fit's model and estimates."""
        solved = self.solved
        history = solved.adopted(history)
        with np.errstate(all="ignore"):  # callers check that the result is finite
            logs = self._run(solved.optimum.theta, history).logs
            return self._ratio(solved.flat(logs), solved.flat(logs - history.logs))

    def _ratio(self, logs: np.ndarray, ratio: np.ndarray) -> np.ndarray:
        was, now = (self._empty(own) for own in (logs - ratio, logs))
        return np.select([was & now, now, was], [0.0, -np.inf, np.inf], ratio)

    def _empty(self, logs: np.ndarray) -> np.ndarray:
        layout = self.solved.layout
        return is_empty(layout, logs) & (self.held is not None or bool(layout.graph.inputs))

    def capped_years(self) -> np.ndarray:
        """Whether each year of the scenario has too few animals for its removals."""
        solved = self.solved
        with np.errstate(all="ignore"):
            logs = self._run(solved.optimum.theta, solved.fitted).logs[:, solved.layout.before :]
        return is_capped(solved.layout, solved.prepared.log_unit, logs)

    def ratios(self) -> Ratios:
        """For the fitted history, with standard errors from the joint uncertainty."""
        solved, runs = self.solved, list[History]()

        def both(theta: np.ndarray, random: np.ndarray) -> np.ndarray:
            history = solved.history(theta, random)
            runs.append(self._run(theta, history))
            parts = runs[0].logs - history.logs, runs[0].logs
            return np.concatenate([solved.flat(part) for part in parts], axis=-1)

        with np.errstate(all="ignore"):
            values, jacobian = solved.optimum.linearisation.jacobian(both)
            given_data = self._variances(runs[0].arguments[0]) if solved.converged else np.nan
            errors = np.split(solved.standard_error(jacobian, given_data), 2, axis=-1)
        log_ratio, logs = np.split(values, 2, axis=-1)
        empty, log_ratio = self._empty(logs), self._ratio(logs, log_ratio)
        of_ratio = np.where(empty | np.isinf(log_ratio), 0.0, errors[0])
        return Ratios(
            log_ratio, of_ratio, np.where(empty, 0.0, errors[1]), np.where(empty, -np.inf, logs)
        )

    def _variances(self, arguments: np.ndarray) -> np.ndarray:
        """Of the log ratios and then of the scenario's log abundances, given the parameters."""
        solved, layout, year = (
            self.solved,
            self.solved.layout,
            self._year(self.solved.optimum.theta),
        )

        def floored(stage: int, x: Array) -> Array:
            return x if self.held is None else np.where(x.real < _FLOOR, _FLOOR, x)

        def made(point: np.ndarray) -> np.ndarray:
            return np.concatenate(advance(layout, year, point, floored)[:2], axis=-2)

        of_logs, of_sent = np.split(slopes(made, arguments), [layout.graph.size], axis=-2)
        covariances = solved.given_data.covariances(of_sent)
        of_arrivals = of_logs[layout.pipeline.errors :]
        own = (exactly(of_logs - solved.log_slopes), of_logs)
        parts = (variances(np.concatenate([part, of_arrivals]), covariances) for part in own)
        return np.concatenate([solved.flat(part) for part in parts], axis=-1)
