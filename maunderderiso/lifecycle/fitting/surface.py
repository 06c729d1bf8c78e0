"""Models as rows of arrays: the surface that `optimize.solver` climbs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from maunderderiso.compute.arrays import join, take
from maunderderiso.compute.runtime import Device
from maunderderiso.laplace.chain import Mode
from maunderderiso.lifecycle.fitting import starts
from maunderderiso.lifecycle.model import kinds
from maunderderiso.lifecycle.model.engines import Engine, engine_of
from maunderderiso.lifecycle.model.kinds import BLOCKS, Guess
from maunderderiso.lifecycle.model.layout import (
    BEFORE,
    CAPACITY,
    MEAN_FITTED,
    Constraints,
    Layout,
    Problem,
)
from maunderderiso.lifecycle.model.likelihood import Likelihood
from maunderderiso.lifecycle.model.parameters import Rates, prior_cost, rates, steepness
from maunderderiso.lifecycle.model.prepared import Prepared, Rough
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.density_forms import DENSITY_FORMS
from maunderderiso.optimize.descent import End, Start
from maunderderiso.optimize.plan import Step
from maunderderiso.tables import limits

RUNAWAY_STEEPNESS = 0.95
RANK = 10**6


class Rows(NamedTuple):
    """A row per model. `held` has the internal values of the parameters that are not free."""

    problem: Problem
    free: np.ndarray
    held: np.ndarray
    crowded: np.ndarray
    effects: np.ndarray
    rough: Rough | None


class Slots(NamedTuple):
    """The parameters from `first` on. Each is an effect's, with up to `width` for one effect.

    `label` names it in any model: its effect, plus `RANK` for each of that effect's before it. An
    empty slot has −1. `bound` is the sign that it is held to.
    """

    first: int
    width: int
    label: Int[np.ndarray, "fit slot"]
    bound: Float[np.ndarray, "fit slot"]


@dataclass(frozen=True)
class Batch:
    layout: Layout
    models: Rows
    _last: list[tuple[bytes, Rates | None]] = field(
        init=False, default_factory=lambda: [(b"", None)]
    )
    # How far from a boundary a start is put, and the parameters that are often close to one.
    clearance, small = starts.OFF_BOUNDARY, False

    @property
    def objective(self) -> Likelihood:
        return Likelihood(self.layout)

    @property
    def engine(self) -> Engine:
        return engine_of(self.layout)

    @property
    def problem(self) -> Problem:
        return self.models.problem

    @property
    def free(self) -> np.ndarray:
        return self.models.free

    @property
    def nuisance(self) -> np.ndarray:
        """Outputs from before the study that arrive together are seen only as their sum."""
        among, initial = np.zeros(self.layout.size, bool), self.layout.slices.initial
        among[initial] = initial.stop > 1
        return self.free & among

    @property
    def slots(self) -> Slots:
        bound = np.asarray(self.problem.terms.bound)
        return Slots(self.layout.slices.effects.start, 1, self.models.effects, bound)

    @property
    def crowded(self) -> np.ndarray:
        return self.models.crowded

    def mode_at(self, state: np.ndarray, multiplier: np.ndarray, common: np.ndarray) -> Mode:
        return Mode(state, multiplier, np.ones(len(state)))

    def rows(self, rows: np.ndarray) -> "Batch":
        return Batch(self.layout, take(self.models, rows))

    @property
    def data(self) -> Problem:
        return self.problem

    def on_data(self, data: Problem) -> "Batch":
        """These models, with the observations of another batch's rows."""
        problem = self.problem._replace(observations=data.observations, extras=data.extras)
        return replace(self, models=self.models._replace(problem=problem))

    def rates(self, theta: np.ndarray) -> Rates:
        """A verdict asks for those of one point many times, so the last are remembered."""
        key, (known, found) = theta.tobytes(), self._last[0]
        if found is None or known != key:
            self._last[0] = key, (found := rates(self.layout, self.problem, theta.copy()))
        return found

    def suited(self, device: Device) -> Device:
        return self.engine.suited(self.layout, device)

    def steepness(self, theta: np.ndarray, mode: Mode) -> np.ndarray:
        """h(0.05), by (fit, transition)."""
        layout, fitted = self.layout, np.array(self.layout.unit_q) == MEAN_FITTED
        if not fitted.any():
            return np.asarray(steepness(layout, self.problem, self.rates(theta)))
        rows = list(map(layout.watched.index, layout.graph.crowders))
        logs = self.engine.watched(layout, mode)[:, rows]
        return np.asarray(steepness(layout, self.problem, self.rates(theta), logs))

    def crowded_from(
        self, theta: np.ndarray, mode: Mode, new: np.ndarray, cost: float
    ) -> np.ndarray:
        """θ in which each `new` curve takes about `cost` from log survival, at the mode's mean.

        A simulated population may be far from the real one, whose units it keeps.
        """
        layout, parts, theta = self.layout, self.layout.slices, theta.copy()
        rows = list(map(layout.watched.index, layout.graph.crowders))
        mean = np.exp(np.clip(self.engine.watched(layout, mode)[:, rows], -30, 30)).mean(axis=2)
        b, saturates, new = cost / mean, self.problem.minus_gamma > 0, new[:, parts.b]
        theta[:, parts.b][new] = np.where(saturates, np.arctan(b**0.5), b**0.5)[new]
        gain = np.where(saturates, np.log1p(cost) - np.log1p(b), cost - b)
        theta[:, parts.a] += gain * (new & self.free[:, parts.a] & ~np.array(layout.logistic))
        return theta

    def prior_cost(self, theta: np.ndarray) -> np.ndarray:
        return np.zeros(len(theta)) + prior_cost(self.layout, self.problem, self.rates(theta))

    def boundary_distance(self, theta: np.ndarray) -> np.ndarray:
        parts, gamma = self.layout.slices, self.problem.minus_gamma
        distance = theta.copy()
        for block, kind in BLOCKS.items():
            distance[:, parts[block]] = kind.fold.distance(theta[:, parts[block]])
        distance[:, parts.a] = np.where(self.layout.logistic, theta[:, parts.a], np.inf)
        distance[:, parts.effects][self.problem.terms.bound == 0] = np.inf
        quarter = 0.5 * np.pi / np.sqrt(np.where(gamma > 0, gamma, 1.0))
        turns = np.round(theta[:, parts.b] / quarter)
        distance[:, parts.b] -= np.where(gamma > 0, turns * quarter, 0.0)
        distance[:, parts.gamma] -= np.round(theta[:, parts.gamma] / quarter) * quarter
        return distance

    def density_limits(self, theta: np.ndarray, at_boundary: np.ndarray) -> tuple[np.ndarray, ...]:
        """By (fit, transition): whether b is 0, whether it is infinite, and whether γ is 0."""
        parts, curve = self.layout.slices, self.rates(theta).curve
        on_b, on_gamma, saturated = (
            at_boundary[:, parts.b],
            at_boundary[:, parts.gamma],
            curve.w > 0.5,
        )
        estimated = self.problem.minus_gamma < 0
        vanished = (on_b & (estimated | ~saturated)) | (curve.kappa < 1e-80)
        infinite = (on_b | on_gamma) & saturated & ~vanished
        return vanished, infinite, on_gamma & ~saturated & ~vanished

    def idle(self, theta: np.ndarray, at_boundary: np.ndarray) -> np.ndarray:
        """The parameters, such as ρ, that mean nothing once their stage's σ is zero."""
        parts, found = self.layout.slices, np.zeros_like(at_boundary)
        for block, kind in BLOCKS.items():
            if kind.idle_without and found[:, parts[block]].size:
                other = parts[kind.idle_without]
                found[:, parts[block]] = at_boundary[:, other] | (theta[:, other] == 0)
        return found

    def inert(self, theta: np.ndarray, at_boundary: np.ndarray) -> np.ndarray:
        parts, terms = self.layout.slices, self.problem.terms
        vanished, infinite, _ = self.density_limits(theta, at_boundary)
        # Beverton-Holt with b → ∞ forgets what came before it, as does a survival of 1.
        forgetful = infinite & (self.problem.minus_gamma == 1) & self.layout.graph.self_crowded
        forgetful |= at_boundary[:, parts.a]
        fits = np.arange(len(theta))[:, None]
        inert = self.idle(theta, at_boundary)
        inert[:, parts.gamma] = vanished
        place = np.minimum(terms.place, self.layout.transitions - 1)
        inert[:, parts.effects] = (terms.timing == CAPACITY) & vanished[fits, place]
        inert[:, parts.effects] |= (terms.timing == BEFORE) & forgetful[fits, place]
        if self.problem.constraints is not None:
            inert &= self.problem.constraints.precision == 0
        return inert

    def _without_errors(self) -> np.ndarray:
        """(fit, rank, state): the indices whose whole error is an estimated τ."""
        seen, layout = self.problem.observations, self.layout
        free = self.free[:, layout.slices.tau.start + np.tile(layout.tau_of, layout.years)]
        least = self.engine.floored(np.zeros(1), np.ones(1))
        return np.asarray((seen.tau_unit > 0) & (seen.variance <= least) & free)

    def unbounded(self, end: End) -> np.ndarray:
        if not self.free[:, self.layout.slices.tau].any():
            return np.zeros(len(end.theta), bool)
        return self.engine.unbounded(self.layout, end, self._without_errors())

    def running_away(self, end: End) -> np.ndarray:
        if not (saturated := self.rates(end.theta).curve.w > 0.99).any():
            return np.zeros(len(end.theta), bool)
        return np.any(saturated & (self.steepness(end.theta, end.mode) > RUNAWAY_STEEPNESS), axis=1)

    def start(self, guess: Guess = starts.FIRST_GUESSES[0]) -> Start:
        problem, free, held, _, _, rough = self.models
        return starts.cold(self.layout, problem, rough, free, held, guess)

    def starts(self, step: Step) -> list[Start]:
        return [self.start(guess) for guess in starts.GUESSES[step]]

    def rugged(self, step: Step) -> np.ndarray:
        parts, found = self.layout.slices, np.zeros(len(self.free), bool)
        if Step.CAPACITY in step:
            found |= ((self.problem.terms.timing == CAPACITY) & self.free[:, parts.effects]).any(1)
        if Step.NOISE in step and self.free[:, parts.tau].any():
            found |= self._without_errors().any(axis=(1, 2))
        return found


def is_centred(prepared: Prepared, name: str) -> bool:
    """Whether the internal parameter depends on others, so that holding this one takes work."""
    layout, kind = (
        prepared.layout,
        prepared.parameters[name].kind if name in prepared.names else None,
    )
    of_survey = kind is kinds.Q and bool(layout.powers or layout.survey_of)
    return of_survey or kind in (kinds.A, kinds.LOGISTIC_A, kinds.B)


def layout_for(prepared: Prepared, *specs: Spec) -> Layout:
    """The study's layout, widened if these models need it."""
    layout = prepared.layout
    for spec in specs:
        if spec.is_bound:  # all of a search's bounds share one program
            slots = min(len(prepared.effect_names), limits.EFFECTS_PER_MODEL)
            layout = replace(layout, effect_slots=max(slots, 1), constrained=True)
        if len(spec.effects) > layout.effect_slots:
            slots = min(len(prepared.effect_names), 16 * -(-len(spec.effects) // 16))
            layout = replace(layout, effect_slots=slots)
        if spec.priors or (spec.fixed and any(is_centred(prepared, name) for name in spec.fixed)):
            layout = replace(layout, constrained=True)
    return layout


def slot_names(prepared: Prepared, layout: Layout, effects: Sequence[int]) -> list[str]:
    """The name of each position in a model's parameter vector, with "" for an empty slot."""
    names = [prepared.effect_names[index] for index in effects if index >= 0]
    return [*prepared.names, *names, *[""] * (layout.effect_slots - len(names))]


def units(prepared: Prepared, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a model's padded effects: reported value = offset + scale · internal value."""
    offset = np.concatenate([prepared.offset, np.zeros(effects.shape[-1])])
    ones = np.ones((*effects.shape[:-1], len(prepared.offset)))
    return offset, np.concatenate([ones, 1 / prepared.spread[effects]], axis=-1)


def encode(prepared: Prepared, layout: Layout, specs: Sequence[Spec]) -> Batch:
    """Rows for models of one study."""
    count, padding = len(specs), (-1,) * layout.effect_slots
    distinct = {(spec.forms, spec.processes): None for spec in specs}
    place = {key: at for at, key in enumerate(distinct)}
    own = [place[spec.forms, spec.processes] for spec in specs]
    forms = [[DENSITY_FORMS[name] for name in names] for names, _ in distinct]
    crowded = np.array([[form.crowded for form in row] for row in forms])[own]
    effects = np.array([(spec.effects + padding)[: layout.effect_slots] for spec in specs])
    free = np.hstack([np.array([prepared.present(*key) for key in distinct])[own], effects >= 0])
    shared = (prepared.observations, prepared.log_unit_ratio, prepared.extras, prepared.rough)
    observations, log_unit_ratio, extras, rough = take(take(shared, None), np.zeros(count, int))
    zeros = np.zeros(free.shape)
    ceilings = np.array([spec.bound_steepness or np.inf for spec in specs])
    problem = Problem(
        observations=observations,
        terms=take(prepared.terms, effects),
        minus_gamma=np.array([[form.minus_gamma for form in row] for row in forms])[own],
        log_unit_ratio=log_unit_ratio,
        constraints=Constraints(zeros > 0, zeros.copy(), zeros.copy(), ceilings)
        if layout.constrained
        else None,
        extras=extras,
    )
    signed = np.array([spec.is_bound for spec in specs])
    problem.terms.bound[signed] = prepared.sign[effects[signed]]
    rows = Rows(problem, free, zeros, crowded, effects, rough)
    for row, spec in enumerate(specs):
        if spec.fixed or spec.priors:
            _constrain(prepared, layout, spec, rows, row)
    return Batch(layout, rows)


def _constrain(prepared: Prepared, layout: Layout, spec: Spec, rows: Rows, row: int) -> None:
    parts, constraints = layout.slices, rows.problem.constraints
    offset, scale = units(prepared, rows.effects[row])
    for at, name in enumerate(slot_names(prepared, layout, spec.effects)):
        if name in spec.priors and rows.free[row, at] and constraints is not None:
            mean, sd = spec.priors[name]
            constraints.centre[row, at] = (mean - offset[at]) / scale[at]
            constraints.precision[row, at] = (scale[at] / sd) ** 2
        if name not in spec.fixed:
            continue
        value = (spec.fixed[name] - offset[at]) / scale[at]
        rows.free[row, at] = False
        if at >= parts.effects.start:
            rows.problem.terms.bound[row, at - parts.effects.start] = 0
            rows.held[row, at] = value
        elif (kind := prepared.parameters[name].kind) is kinds.GAMMA:
            rows.problem.minus_gamma[row, at - parts.gamma.start] = np.exp(value)
        elif constraints is not None and is_centred(prepared, name):
            constraints.held[row, at], constraints.centre[row, at] = True, max(value, -1e3)
        else:
            rows.held[row, at] = kind.fold.theta(value)


def concatenate(layout: Layout, models: Sequence[tuple[Prepared, Spec]]) -> Batch:
    """Rows for models of any studies that share a layout."""
    runs = (list(run) for _, run in groupby(models, key=lambda model: id(model[0])))
    rows = [encode(run[0][0], layout, [spec for _, spec in run]).models for run in runs]
    return Batch(layout, rows[0] if len(rows) == 1 else join(rows))
