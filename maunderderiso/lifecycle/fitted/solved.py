"""A model at its optimum: its history year by year, and how uncertain anything derived from it is.

Outside `model` and `fitting`, a history is only handed on, and tables go by year and stage.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, take
from maunderderiso.laplace import conditional
from maunderderiso.lifecycle.fitting.precise_fit import Optimum, single
from maunderderiso.lifecycle.model import parameters
from maunderderiso.lifecycle.model.cycle import Cycle, build_cycle, cycle_laws
from maunderderiso.lifecycle.model.engines import engine_of
from maunderderiso.lifecycle.model.layout import Layout, Terms, by_state
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.model.transitions import design_matrices
from maunderderiso.lifecycle.model.year import (
    MOST_REMOVED,
    Made,
    Year,
    advance,
    build_year,
    logged_inputs,
)
from maunderderiso.lifecycle.study.study import Study, contents_of, require_one_population


class History(NamedTuple):
    """What happened to a population, in the `log_unit`s of one study's stages."""

    arguments: Float[np.ndarray, "*draw argument year"]
    logs: Float[np.ndarray, "*draw stage year"]
    log_unit: Float[np.ndarray, "stage"]

    def draw(self, number: int | np.ndarray) -> "History":
        return self._replace(arguments=self.arguments[number], logs=self.logs[number])


class Equations:
    """One model of one study, in NumPy, at any parameters or stack of them."""

    def __init__(self, study: Study, spec: Spec) -> None:
        self.study, self.contents, self.spec = study, contents_of(study), spec
        self.prepared = prepare(study, spec.processes)
        require_one_population(study)
        self.batch = single(self.prepared, spec)
        self.layout: Layout = self.batch.layout
        self.engine = engine_of(self.layout)
        self.problem = take(self.batch.problem, 0)

    def rates(self, theta: np.ndarray) -> parameters.Rates:
        return parameters.rates(self.layout, self.problem, theta)

    def terms_with(self, columns: Float[np.ndarray, "*draw effect year"]) -> Terms:
        """Other values for the model's effects, to be centred and scaled as the study's were."""
        terms, used = self.problem.terms, len(self.spec.effects)
        column = np.zeros((*columns.shape[:-2], self.layout.effect_slots, columns.shape[-1]))
        column[..., :used, :] = columns / self.effect_spreads[:, None] - terms.centre[:used, None]
        return terms._replace(column=column)

    def year(self, theta: np.ndarray, terms: Terms | None = None, *, dated: bool = False) -> Year:
        """Other `terms` are for no years in particular, unless they are `dated` as the study's."""
        problem = self.problem
        if terms is not None and not dated and problem.extras is not None:
            problem = problem._replace(extras=problem.extras._replace(first=None))
        design = design_matrices(self.layout, problem.terms if terms is None else terms)
        return build_year(self.layout, problem, design, self.rates(theta))

    def scenario_year(
        self,
        theta: np.ndarray,
        terms: Terms | None = None,
        amounts: np.ndarray | None = None,
        *,
        dated: bool = False,
    ) -> Year:
        """With removals capped, and with other `amounts` of the inputs by (input, year)."""
        year = self.year(theta, terms, dated=dated)._replace(most_removed=np.log([MOST_REMOVED]))
        if amounts is None:
            return year
        return year._replace(given=logged_inputs(self.layout, self.prepared.log_unit, amounts))

    def cycle(self, theta: np.ndarray) -> Cycle:
        design = design_matrices(self.layout, self.problem.terms)
        return build_cycle(self.layout, self.problem, design, self.rates(theta))

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(self.prepared.effect_names[index] for index in self.spec.effects)

    @property
    def effect_spreads(self) -> Float[np.ndarray, "effect"]:
        """The standard deviation of what each of the model's coefficients multiplies."""
        return self.prepared.spread[list(self.spec.effects)]

    def flat(self, values: Float[Array, "*draw row year"]) -> Float[np.ndarray, "*draw year*row"]:
        """The study's years alone, in the order of a table by year and stage."""
        return by_state(values, self.layout.before)

    def adopted(self, history: History) -> History:
        """In this model's terms, from those of any model of a study with the same life cycle."""
        layout, graph = self.layout, self.layout.graph
        change = (history.log_unit - self.prepared.log_unit)[:, None]
        # Errors cancel in a replay, except those of the shares, which every model has in one place.
        shared, lagged = [*layout.slots.processes, layout.slots.size][1], len(graph.lagged)
        errors, _, arrivals = np.split(
            history.arguments, [shared, history.arguments.shape[-2] - lagged], axis=-2
        )
        rest = layout.slots.size + layout.pipeline.linear - shared
        errors = np.pad(errors, [(0, 0)] * (errors.ndim - 2) + [(0, rest), (0, 0)])
        arrivals = arrivals + change[[graph.links[at].to for at in graph.lagged]]
        arguments = np.concatenate([errors, arrivals], axis=-2)
        return History(arguments, history.logs + change, self.prepared.log_unit)


class Solved(Equations):
    """The optimum may be a stack of them, and then so is all that is derived from it."""

    def __init__(self, study: Study, spec: Spec, optimum: Optimum) -> None:
        super().__init__(study, spec)
        self.optimum, self.converged = optimum, not optimum.failure

    def state(self, theta: np.ndarray, random: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mode as the sweep by years holds it, with its multipliers."""
        state, lam = self.engine.by_years(self.layout, self.rates(theta), random)
        return np.asarray(state), np.asarray(lam)

    def made(self, theta: np.ndarray, random: np.ndarray) -> tuple[np.ndarray, Made]:
        """Each year's arguments at a mode, and what it makes of them."""
        state, _ = self.state(theta, random)
        arguments, watched = np.asarray(self.layout.pipeline.arguments(state)), self.layout.watched
        rows = {stage: arguments.shape[-2] + k for k, stage in enumerate(watched)}
        started = np.arange(state.shape[-1]) >= self.layout.before

        def as_found(stage: int, x: Array) -> Array:
            return np.where(started, state[..., rows[stage], :], x) if stage in rows else x

        with np.errstate(all="ignore"):  # a fit that did not converge may have no mode
            return arguments, advance(self.layout, self.year(theta), arguments, as_found)

    def history(self, theta: np.ndarray, random: np.ndarray) -> History:
        arguments, made = self.made(theta, random)
        return History(arguments, np.asarray(made.logs), self.prepared.log_unit)

    @cached_property
    def fitted(self) -> History:
        return self.history(self.optimum.theta, self.optimum.random)

    def at_mode(self) -> tuple[conditional.YearLaws, Cycle, np.ndarray, np.ndarray]:
        """The model at its estimates, with its mode and every multiplier."""
        laws, cycle = cycle_laws(self.layout), self.cycle(self.optimum.theta)
        state, lam = self.state(self.optimum.theta, self.optimum.random)
        return laws, cycle, state, np.asarray(self.engine.completed(self.layout, cycle, state, lam))

    @cached_property
    def given_data(self) -> conditional.Conditional:
        """For a fit that converged."""
        return conditional.condition(*self.at_mode())

    @cached_property
    def _covariances(self) -> np.ndarray:
        return self.given_data.covariances()

    def slopes(self, part: Callable[[Made], Array]) -> Float[np.ndarray, "argument row year"]:
        year = self.year(self.optimum.theta)
        return conditional.slopes(
            lambda z: part(advance(self.layout, year, z)), self.fitted.arguments
        )

    def conditional_variance(self, part: Callable[[Made], Array]) -> np.ndarray | float:
        """Given the data and the parameters, in the order of `flat`."""
        if not self.converged:
            return np.nan
        return self.flat(conditional.variances(self.slopes(part), self._covariances))

    @cached_property
    def log_variance(self) -> np.ndarray | float:
        """The conditional variance of each log abundance."""
        return self.conditional_variance(lambda made: made.logs)

    def standard_error(
        self, jacobian: np.ndarray, conditional: np.ndarray | float = 0.0
    ) -> np.ndarray:
        return self.optimum.standard_error(jacobian, conditional)

    def log_abundance(self) -> tuple[np.ndarray, np.ndarray]:
        """In internal units and the order of `flat`, with standard errors."""
        logs, jacobian = self.optimum.linearisation.jacobian(
            lambda theta, random: self.flat(self.history(theta, random).logs)
        )
        return logs, self.standard_error(jacobian, self.log_variance)

    def drawn(
        self, random: np.random.Generator, number: int, about: History | None = None
    ) -> History:
        """Histories from their distribution given the data, about the fitted one by default."""
        about, moves = about or self.fitted, self.given_data.draws(random, number)
        logs = np.einsum("d...uy,u...sy->d...sy", moves, self.log_slopes)
        return about._replace(arguments=about.arguments + moves, logs=about.logs + logs)

    @cached_property
    def log_slopes(self) -> np.ndarray:
        return self.slopes(lambda made: made.logs)

    def by_year(self, stages: tuple[str, ...], **columns: np.ndarray) -> pd.DataFrame:
        """A table of columns that are in the order of `flat`."""
        years = self.contents.years
        place = {"year": np.repeat(years, len(stages)), "stage": list(stages) * len(years)}
        return pd.DataFrame(place | columns | {"converged": self.converged})
