"""Models of several populations as rows of arrays, with each population as a row of a `Batch`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import numpy as np

from maunderderiso.compute.arrays import Tree, join, put, take
from maunderderiso.compute.runtime import Device
from maunderderiso.laplace.bordered import Joint
from maunderderiso.laplace.chain import Mode
from maunderderiso.lifecycle.fitting import starts, surface
from maunderderiso.lifecycle.fitting.pooled_curvature import Measured, Probes, measure
from maunderderiso.lifecycle.fitting.surface import RANK, Batch, Rows, Slots
from maunderderiso.lifecycle.model import kinds, parameters
from maunderderiso.lifecycle.model.engines import YEARLY
from maunderderiso.lifecycle.model.kinds import BETWEEN, Guess
from maunderderiso.lifecycle.model.layout import AFTER, CAPACITY, ODDS, SHARE, Layout, Problem
from maunderderiso.lifecycle.model.pooled import (
    Pool,
    PooledLikelihood,
    Stated,
    Ties,
    constraints_of,
    spread_cost,
    unfolded,
)
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.sharing import Entry, effect_rules, entries, of_member
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.pooling import GROUPED, SEPARATE, VARYING
from maunderderiso.optimize import solver
from maunderderiso.optimize.descent import TWO_SIDED, End, Start
from maunderderiso.optimize.plan import Step

_CHANNELS = {kinds.A: AFTER, kinds.LOGISTIC_A: ODDS, kinds.B: CAPACITY, kinds.SHARE: SHARE}
# Where a `between` starts: for an effect, and for any other parameter.
_EFFECTS_VARY, _OTHERS_VARY = 0.08, 0.3
# For standard errors, up to so many separate parameters have a probe each. Each population then
# moves the common errors enough that nudging them all at once would cost the third digit.
_FEW_SEPARATE = 40


class PooledRows(NamedTuple):
    """A row per model, in which `members` has a row per population."""

    members: Rows
    ties: Ties
    free: np.ndarray
    # For each parameter: its place in θ of all the members end to end, for the first that has it.
    owner: np.ndarray
    is_between: np.ndarray
    # Whether each member's parameter comes from the pool's θ.
    tied: np.ndarray
    # For each parameter: the one population that has it if it is separate, and else −1. Then its
    # label and bound, as in `Slots`.
    alone: np.ndarray
    label: np.ndarray
    bound: np.ndarray


class Shape(NamedTuple):
    """Models with equal shapes share one compiled program.

    `first` parameters come before the effects', of which each may have `width`. Each population
    has `own` z.
    """

    objective: PooledLikelihood
    first: int
    width: int
    own: int

    @property
    def size(self) -> int:
        return self.first + self.objective.layout.effect_slots * self.width


def _merged(tree: Tree) -> Tree:
    """With the fits' and the members' axes as one."""
    return jax.tree.map(lambda a: a.reshape(a.shape[0] * a.shape[1], *a.shape[2:]), tree)


def _of_members(mode: Joint | Mode) -> Mode:
    return Mode._make((*_merged(mode[:2]), mode.smallest_pivot))


@dataclass(frozen=True)
class PooledBatch:
    shape: Shape
    models: PooledRows
    # As in `Batch`. A `between` is itself often about 0.1.
    clearance = 0.05

    @property
    def objective(self) -> PooledLikelihood:
        return self.shape.objective

    @property
    def small(self) -> np.ndarray:
        return np.asarray(self.models.is_between | (self.models.alone >= 0))

    @property
    def slots(self) -> Slots:
        first, width = self.shape[1:3]
        return Slots(first, width, self.models.label[:, first:], self.models.bound[:, first:])

    @property
    def crowded(self) -> np.ndarray:
        return self.models.members.crowded[:, 0]

    def mode_at(self, state: np.ndarray, multiplier: np.ndarray, common: np.ndarray) -> Joint:
        return Joint.at(state, multiplier, self.shape.own, common)

    @property
    def layout(self) -> Layout:
        return self.objective.layout

    @property
    def problem(self) -> Pool:
        return Pool(self.models.members.problem, self.models.ties)

    @property
    def free(self) -> np.ndarray:
        return self.models.free

    @property
    def nuisance(self) -> np.ndarray:
        return self.free & self.gathered(self._members().nuisance)

    def rows(self, rows: np.ndarray) -> "PooledBatch":
        return PooledBatch(self.shape, take(self.models, rows))

    def suited(self, device: Device) -> Device:
        return YEARLY.suited(self.layout, device)

    def measured(
        self, device: Device, centre: End, nudged: np.ndarray, sides: int, exact: bool = False
    ) -> Measured:
        """Of this batch's one fit. If it must be `exact`, each parameter has its own probe."""
        few = sides == TWO_SIDED and np.sum(nudged & (self.models.alone[0] >= 0)) <= _FEW_SEPARATE
        member = np.where(exact or few, -1, self.models.alone[0])
        at = self.models.owner[0] % self.layout.size
        probes = Probes(nudged, np.where(member < 0, np.arange(len(at)), -1 - at), member)

        def evaluate(points: np.ndarray) -> End:
            same = np.zeros(len(points), int)
            return solver.evaluate(self.rows(same), device, points, take(centre.mode, same))

        return measure(evaluate, take(centre, 0), probes, sides)

    def curved(self, device: Device, end: End, sides: int, exact: np.ndarray) -> End:
        found = solver.evaluate(self, device, end.theta, end.mode)
        for row in np.flatnonzero(np.isfinite(found.value) & self.free.any(axis=1)).tolist():
            one, centre = self.rows(np.array([row])), take(found, [row])
            found.hessian[row] = one.measured(device, centre, self.free[row], sides, exact[row])[0]
        return found._replace(evaluations=end.evaluations)

    def _members(self) -> Batch:
        return Batch(self.layout, _merged(self.models.members))

    def members(self, theta: np.ndarray) -> tuple[Batch, np.ndarray]:
        """Every fit's populations one after another with their θ, where each z is zero."""
        problem, own = unfolded(self.problem, theta)
        rows, own = _merged((self.models.members._replace(problem=problem), own))
        return Batch(self.layout, rows), own

    def gathered(self, values: np.ndarray) -> np.ndarray:
        """From the members' parameters to the pool's."""
        return np.take_along_axis(values.reshape(len(self.free), -1), self.models.owner, axis=1)

    def scattered(self, values: np.ndarray) -> np.ndarray:
        found = np.take_along_axis(values[:, None], self.models.ties.source, axis=2)
        return np.asarray(_merged(found * self.models.tied))

    def _averaged(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Over the members that have each parameter, and how many they are."""
        ties, (total, count) = self.models.ties, np.zeros((2, *self.free.shape))
        at = (np.arange(len(total))[:, None, None], ties.source)
        np.add.at(total, at, np.where(self.models.tied, values.reshape(ties.source.shape), 0.0))
        np.add.at(count, at, self.models.tied)
        return total / np.maximum(count, 1), np.maximum(count, 1)

    def boundary_distance(self, theta: np.ndarray) -> np.ndarray:
        members, own = self.members(theta)
        ties, distance = self.models.ties, self.gathered(members.boundary_distance(own))
        distance = np.where(self.gathered(ties.centred), np.inf, distance)
        scale = self.gathered(ties.scale)
        distance = distance / np.where(scale == 0, 1.0, scale)
        return np.where(self.models.is_between | self.gathered(ties.squared), theta, distance)

    def inert(self, theta: np.ndarray, at_boundary: np.ndarray) -> np.ndarray:
        members, own = self.members(theta)
        everywhere = self._averaged(members.inert(own, self.scattered(at_boundary)))[0] == 1
        # A `between` means nothing once its parameter does, or once the b that it scales is zero.
        gone = everywhere | (at_boundary & self.gathered(self.models.ties.logged))
        gone = self._averaged(self.scattered(gone & ~self.models.is_between))[0] == 1
        return np.where(self.models.is_between, self.gathered(self.scattered(gone)), everywhere)

    def unbounded(self, end: End) -> np.ndarray:
        members, own = self.members(end.theta)
        curvature = self.scattered(np.diagonal(end.hessian, axis1=1, axis2=2))
        diagonal = np.broadcast_to(curvature[..., None], (*own.shape, own.shape[1]))
        found = members.unbounded(end._replace(theta=own, hessian=diagonal))
        return np.asarray(found.reshape(len(self.free), -1).any(axis=1))

    def running_away(self, end: End) -> np.ndarray:
        """One population's curve may well reach its limit, and the fit is no worse for it."""
        return np.zeros(len(self.free), bool)

    def steepness(self, theta: np.ndarray, mode: Joint | Mode) -> np.ndarray:
        """h(0.05) of the median population, by (fit, transition)."""
        members, own = self.members(theta)
        found = members.steepness(own, _of_members(mode))
        return np.median(found.reshape(len(theta), -1, found.shape[-1]), axis=1)

    def crowded_from(
        self, theta: np.ndarray, mode: Joint, new: np.ndarray, cost: float
    ) -> np.ndarray:
        """As in `Batch`. A b that populations share starts at the mean of theirs."""
        (members, own), states = self.members(theta), _of_members(mode)
        found = self._averaged(members.crowded_from(own, states, self.scattered(new), cost))[0]
        return np.where(new, np.where(self.models.is_between, _OTHERS_VARY, found), theta)

    def prior_cost(self, theta: np.ndarray) -> np.ndarray:
        rate = parameters.rates(self.layout, *unfolded(self.problem, theta))
        own = np.sum(parameters.prior_cost(self.layout, self.problem.members, rate), axis=1)
        return np.asarray(own + spread_cost(self.models.ties, theta))

    @property
    def data(self) -> Problem:
        return self.problem.members

    def on_data(self, data: Problem) -> "PooledBatch":
        """These models, with other observations by (fit, population)."""
        members = self.models.members
        problem = members.problem._replace(observations=data.observations, extras=data.extras)
        return replace(self, models=self.models._replace(members=members._replace(problem=problem)))

    def start(self, guess: Guess = starts.FIRST_GUESSES[0]) -> Start:
        """Each population's own start, and the mean of those for what they share."""
        members, ties, fits = self._members(), _merged(self.models.ties[:6]), len(self.free)
        _, scale, shift, squared, logged, centred = ties
        own = members.start(guess)
        reported = parameters.reported(self.layout, members.problem, members.rates(own.theta))
        value = (np.where(centred, reported, own.theta) - shift) / np.where(scale == 0, 1.0, scale)
        theta = self._averaged(value)[0]
        theta = np.where(self.gathered(logged), np.exp(np.clip(theta, -9, 9)), theta)
        theta = np.where(self.gathered(squared), np.sqrt(np.abs(theta)), theta)
        of_effect = self.models.owner % self.layout.size >= self.layout.slices.effects.start
        between = np.where(of_effect, _EFFECTS_VARY, _OTHERS_VARY)
        variance, count = self._averaged(np.diagonal(own.inverse_hessian, axis1=1, axis2=2))
        populations = self.models.ties.column.shape[1]
        variance = np.where(self.gathered(centred), _OTHERS_VARY**2, variance) / count
        variance = np.where(self.models.is_between, between**2 / populations, variance)
        common = np.zeros((fits, len(self.objective.synchronous) * self.layout.years))
        state, multiplier = (part.reshape(fits, populations, -1) for part in own.mode[:2])
        mode = self.mode_at(state, multiplier, common)
        theta = np.where(self.models.is_between, between, theta) * self.free
        return Start(theta, variance[..., None] * np.eye(theta.shape[1]), mode)

    def starts(self, step: Step) -> list[Start]:
        return [self.start(guess) for guess in starts.GUESSES[step]]

    def rugged(self, step: Step) -> np.ndarray:
        return np.asarray(self._members().rugged(step).reshape(len(self.free), -1).all(axis=1))


def own_spec(prepared: Prepared, spec: Spec, member: int) -> Spec:
    """A population's size divides a b that is fixed, or that has a prior."""
    b = {name for name, own in prepared.parameters.items() if own.kind is kinds.B}
    size, spec = prepared.roster.log_sizes[member], of_member(prepared, spec, member)
    return spec._replace(
        fixed={name: value - size * (name in b) for name, value in spec.fixed.items()},
        priors={name: (mean - size * (name in b), sd) for name, (mean, sd) in spec.priors.items()},
    )


def _channel(prepared: Prepared, spec: Spec, at: int) -> tuple[int, int]:
    if at >= len(prepared.names):
        index = spec.effects[at - len(prepared.names)]
        return int(prepared.terms.timing[index]), int(prepared.terms.place[index])
    kind = prepared.parameters[prepared.names[at]].kind
    return _CHANNELS[kind], at - prepared.layout.slices[kind.block].start


def shape_for(prepared: Prepared, spec: Spec, *others: Spec) -> Shape:
    """With room for any candidate in every slot."""
    layout, bare = surface.layout_for(prepared, spec, *others), spec._replace(effects=())
    listed, rules = entries(prepared, bare), effect_rules(prepared, spec)
    varying = [entry.at for entry in listed if entry.parameter.kind is BETWEEN]
    effects = [at for at, rule in enumerate(rules) if rule in (VARYING, GROUPED)]
    synchronous = tuple(map(prepared.leaving.index, spec.processes.synchronous))
    channels = {_channel(prepared, bare, at) for at in varying}
    channels |= {
        _channel(prepared, spec._replace(effects=(i,)), len(prepared.names)) for i in effects
    }
    channels |= {(AFTER, at) for at in synchronous}
    # The border needs at least one z, even if that then does nothing.
    own = len(varying) + layout.effect_slots * bool(effects) or 1
    roster = prepared.roster
    widths = {SEPARATE: len(roster.names), GROUPED: len(set(roster.groups)) + 1, VARYING: 2}
    width = max((widths.get(rule, 1) for rule in rules), default=0)
    layout = replace(layout, constrained=True, channels=tuple(sorted(channels or {(AFTER, 0)})))
    return Shape(PooledLikelihood(layout, synchronous), len(listed), width, own)


def internal_units(prepared: Prepared, spec: Spec, layout: Layout) -> tuple[np.ndarray, np.ndarray]:
    """By (member, parameter): the pool's reported value = offset + scale · its internal value."""
    effects = np.array([*spec.effects, *[-1] * layout.effect_slots][: layout.effect_slots])
    offset, scale = map(
        np.array, zip(*(surface.units(own, effects) for own in prepared.members), strict=True)
    )
    offset[:, layout.slices.b] += np.array(prepared.roster.log_sizes)[:, None]
    return offset, scale


def _tie(
    prepared: Prepared,
    spec: Spec,
    entry: Entry,
    rows: PooledRows,
    units: tuple[np.ndarray, np.ndarray],
) -> None:
    """How the members of an entry take their values from its θ."""
    ties, kind, place = rows.ties, entry.parameter.kind, (list(entry.members), entry.at)
    ties.scale[place], ties.shift[place] = 1.0, 0.0
    if entry.rule == SEPARATE:
        # With common errors, a population whose σ had the other sign would move against the rest.
        ties.squared[place] = (
            kind is kinds.SIGMA and entry.parameter.about[0] in spec.processes.synchronous
        )
        return
    offset, scale = (part[place] for part in units)
    if kind is kinds.EFFECT:
        slot = entry.at - len(prepared.names)
        ratio = 1 / (scale * prepared.spread[spec.effects[slot]])
        ties.scale[place] = np.sqrt(ratio) if rows.members.problem.terms.bound[0, slot] else ratio
    elif kind.fold in (kinds.DEVIATION, kinds.SQUARE):
        ties.scale[place] = [kind.fold.theta(np.mean(offset) - own) for own in offset]
    else:
        ties.shift[place] = np.mean(offset) - offset
        ties.centred[place] = surface.is_centred(prepared, prepared.names[entry.at])
        ties.squared[place] = ties.logged[place] = kind is kinds.B


def _row(prepared: Prepared, spec: Spec, shape: Shape, tried: int) -> PooledRows:
    layout, first = shape.objective.layout, len(prepared.names)
    own = (
        surface.encode(member, layout, [own_spec(prepared, spec, p)]).models
        for p, member in enumerate(prepared.members)
    )
    members: Rows = join(list(own))
    terms, constraints = members.problem.terms, constraints_of(members.problem)
    if not spec.is_bound:
        terms.bound[:] = prepared.terms.bound[members.effects] * members.free[:, first:]
    terms.bound[:, len(spec.effects) - tried :] = 0.0
    grid = members.free.shape
    ties = Ties(
        np.zeros(grid, int),
        np.zeros(grid),
        members.held.copy(),
        np.zeros(grid, bool),
        np.zeros(grid, bool),
        np.zeros(grid, bool),
        np.zeros(shape.own, int),
        np.zeros((shape.own, len(layout.channels))),
        np.zeros((grid[0], shape.own, layout.years)),
        Stated(*np.zeros((4, shape.own))),
    )
    free, is_between = np.zeros((2, shape.size), bool)
    owner, alone, label = np.full((3, shape.size), [[0], [-1], [-1]])
    tied, bound = np.zeros(grid, bool), np.zeros(shape.size)
    rows = PooledRows(members, ties, free, owner, is_between, tied, alone, label, bound)
    units, z, counted = internal_units(prepared, spec, layout), 0, np.zeros(grid, bool)
    for index, entry in enumerate(entries(prepared, spec)):
        place = (list(entry.members), entry.at)
        rows.free[index], rows.owner[index] = entry.free, entry.members[0] * grid[1] + entry.at
        alone[index] = entry.members[0] if entry.rule == SEPARATE else -1
        if (slot := entry.at - first) >= 0:
            label[index] = spec.effects[slot] + RANK * np.sum(owner[:index] % grid[1] == entry.at)
            bound[index] = terms.bound[0, slot] * (entry.parameter.kind is not BETWEEN)
        if entry.parameter.kind is BETWEEN:
            rows.is_between[index], ties.between[z], ties.column[:, z] = True, index, 1.0
            ties.channel[z, layout.channels.index(_channel(prepared, spec, entry.at))] = 1.0
            if slot >= 0:
                ratio = 1 / (units[1][:, entry.at] * prepared.spread[spec.effects[slot]])
                ties.column[:, z] = (terms.column[:, slot] + terms.centre[:, [slot]]) * ratio[
                    :, None
                ]
            put(ties.stated, z, Stated.of(prepared, spec, entry))
            z += 1
        elif entry.free:
            ties.source[place], rows.tied[place], counted[entry.members[0], entry.at] = (
                index,
                True,
                True,
            )
            _tie(prepared, spec, entry, rows, units)
    # A prior counts once for each parameter of the pool, however many populations share that.
    constraints.precision[~counted] = 0.0
    constraints.max_steepness[:] = np.inf  # the rule is for the median population
    members.free[:] = rows.tied
    free[is_between & (owner % grid[1] >= first + len(spec.effects) - tried)] = False
    return rows


def encode(shape: Shape, models: Sequence[tuple[Prepared, Spec]], tried: int = 0) -> PooledBatch:
    return PooledBatch(shape, join([take(_row(*model, shape, tried), None) for model in models]))
