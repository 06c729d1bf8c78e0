"""One year of a life cycle: the equations that fits, simulations, impacts and projections share.

Everything is a logarithm, in units of a stage's mean abundance. The equations take NumPy arrays,
real or complex and with any leading axes, and are recorded as a network for fitting. They work on
all years at once, since each year's arrivals are among its arguments.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, T, namespace, take
from maunderderiso.compute.kernels import log, log_expit
from maunderderiso.laplace.network import Network, Recorder, Sum
from maunderderiso.lifecycle.model import transitions
from maunderderiso.lifecycle.model.kinds import floored_log
from maunderderiso.lifecycle.model.layout import (
    AFTER,
    BEFORE,
    CAPACITY,
    ODDS,
    SHARE,
    Layout,
    Problem,
    by_year,
)
from maunderderiso.lifecycle.model.observation_sets import SETS
from maunderderiso.lifecycle.model.parameters import Rates, logit_a
from maunderderiso.lifecycle.model.processes import STEPS, Steps
from maunderderiso.lifecycle.model.transitions import DesignMatrices, Transition
from maunderderiso.lifecycle.study.graph import Split

V = TypeVar("V", Array, Sum)

# A share of zero has this in its place, so that logarithms stay finite. What follows from it is
# far below `EMPTY`, and is reported as zero.
NOTHING, EMPTY = 1e-200, -300.0
# The same for the logarithm of an input of zero, through which a fit must take three derivatives.
NO_INPUT, _EMPTY_OF_INPUTS = -100.0, -75.0
# In a scenario a removal takes at most the first share of what is there. In a fit, what is left
# falls steeply past the second, so that the search for the mode can step back from there.
MOST_REMOVED, _NEARLY_ALL = 0.99, 0.999


def is_empty(layout: Layout, logs: np.ndarray) -> np.ndarray:
    return logs < (_EMPTY_OF_INPUTS if layout.graph.inputs else EMPTY)


def logged_inputs(layout: Layout, log_unit: np.ndarray, amounts: np.ndarray) -> np.ndarray:
    """From amounts by (input, year) in the study's units. Any value serves before the study."""
    with np.errstate(divide="ignore"):
        logs = np.log(amounts) - log_unit[list(layout.graph.inputs), None]
    return np.pad(np.maximum(logs, NO_INPUT), [(0, 0)] * (logs.ndim - 1) + [(layout.before, 0)])


def capped_removals(
    layout: Layout, log_unit: np.ndarray, logs: np.ndarray
) -> dict[int, np.ndarray]:
    """By the stage that is removed from: the share of its removals that could be made.

    `logs` are by (stage, year), in internal units.
    """
    found, numbers = {}, np.exp(logs + log_unit[:, None])
    for total in dict.fromkeys(term.total for term in layout.graph.terms if term.removes):
        parts = [term.part for term in layout.graph.terms if term.removes and term.total == total]
        most = numbers[..., total, :] * MOST_REMOVED / (1 - MOST_REMOVED)
        share = most / numbers[..., parts, :].sum(axis=-2)
        none = is_empty(layout, logs[..., parts, :]).all(axis=-2)
        found[total] = np.where((share > 1 - 1e-9) | none, 1.0, share)
    return found


def is_capped(layout: Layout, log_unit: np.ndarray, logs: np.ndarray) -> np.ndarray:
    """By year, whether any stage has too few animals for its removals."""
    with np.errstate(all="ignore"):
        shares = capped_removals(layout, log_unit, logs).values()
    return np.any([np.zeros(logs[..., 0, :].shape, bool), *(own < 1 for own in shares)], axis=0)


class Year(NamedTuple):
    """The numbers in the equations. The last axis has one element where every year is alike."""

    transition: Transition
    sigma: Float[Array, "*fit transition year"]
    # For each of the layout's processes.
    steps: tuple[Steps, ...]
    logit: Float[Array, "*fit share year"]
    spread: Float[Array, "*fit varying year"]
    weight: Float[Array, "*fit weighted year"]
    initial: Float[Array, "*fit lagged_stage year"]
    log_unit: Float[Array, "stage year"]
    # 1 before the study.
    early: Float[Array, "1 year"]
    given: Float[Array, "*fit input year"]
    # A scenario's shares, with NaN where a link keeps its own.
    held: Float[np.ndarray, "*fit link year"] | None = None
    # The largest log share that a removal may take, outside a fit.
    most_removed: Float[np.ndarray, "1"] | None = None
    # With synchrony: the standardised errors that the populations share, and the root of c.
    common: tuple[Float[Array, "*fit transition year"], Array] | None = None
    # Where channels change a logistic survival: its logit in each year, and that of a itself.
    odds: tuple[Float[Array, "*fit transition year"], Array] | None = None


class Made(NamedTuple):
    logs: Float[np.ndarray, "*fit stage year"]
    sent: Float[np.ndarray, "*fit sent year"]
    # Each transition's standardised error ε, and its output.
    epsilon: Float[np.ndarray, "*fit transition year"]
    output: Float[np.ndarray, "*fit transition year"]
    # What the processes other than its noise add to that.
    drift: Float[np.ndarray, "*fit transition year"]


def some_years(tree: T, years: slice) -> T:
    return jax.tree.map(lambda array: array[..., years] if array.shape[-1] > 1 else array, tree)


def build_year(layout: Layout, problem: Problem, design: DesignMatrices, rate: Rates) -> Year:
    """For the years from `layout.before` years before the study to the last in `design`."""
    sums = transitions.summed(design, rate.effects)
    sums = jax.tree.map(lambda flat: by_year(flat, layout.transitions, layout.before), sums)
    year = np.arange(sums.shift.shape[-1])[None] - layout.before
    first = None if problem.extras is None else problem.extras.first
    year = year if first is None else year - first.ravel()[0]
    log_unit = np.zeros(layout.graph.size) if problem.extras is None else problem.extras.log_unit
    return Year(
        transitions.build_transition(layout, sums, rate, lambda values: values[..., None]),
        rate.sigma[..., None],
        tuple(STEPS[process.name](rate, year) for process in layout.processes),
        rate.share[..., None],
        rate.spread[..., None],
        rate.weight[..., None],
        rate.initial[..., None],
        log_unit[:, None],
        1.0 * (year < 0),
        np.zeros((0, 1)) if problem.extras is None else problem.extras.given,
        common=_common(layout, rate, dated=first is not None) if rate.synchrony.shape[-1] else None,
        odds=_odds(layout, problem, rate, sums.logistic)
        if layout.channels and sums.logistic is not None
        else None,
    )


def _common(layout: Layout, rate: Rates, *, dated: bool) -> tuple[Array, Array]:
    """In years other than the study's own, the common errors are left at zero."""
    xp, lead = namespace(rate.common), rate.common.shape[:-1]
    errors = rate.common.reshape(*lead, layout.transitions, layout.years)
    errors = xp.pad(errors, [(0, 0)] * (len(lead) + 1) + [(layout.before, 0)])
    kept = errors if dated else 0 * errors[..., :1]
    return kept, xp.sin(rate.synchrony)[..., None]


def _odds(layout: Layout, problem: Problem, rate: Rates, effects: Array) -> tuple[Array, Array]:
    at_means = floored_log(rate.survival) - floored_log(1 - rate.survival)
    return at_means[..., None] + effects, logit_a(layout, problem, rate)[..., None]


class _Functions(NamedTuple, Generic[V]):
    """All that is not linear in the equations. `curve` is a transition's mean output."""

    exp: Callable[[V], V]
    log: Callable[[V], V]
    curve: Callable[[int, V], V]
    # The log share that is left, from the log share that is removed.
    left: Callable[[V], V]
    constant: Callable[[Array], V]
    log_expit: Callable[[V], V]


def _row(array: Array, row: int) -> Array:
    return array[..., row, :]


def _rows(array: Array) -> list[Array]:
    return [_row(array, row) for row in range(array.shape[-2])]


def _stacked(rows: Sequence[Array]) -> np.ndarray:
    return np.stack(np.broadcast_arrays(*rows), axis=-2)


def _total(parts: list[V]) -> V:
    return sum(parts[1:], parts[0])


class _Equations(Generic[V]):
    """One pass through the stages in their order, in arrays or in the `Sum`s that record it."""

    def __init__(
        self,
        layout: Layout,
        year: Year,
        arguments: Sequence[V],
        functions: _Functions[V],
        correct: Callable[[int, V], V] = lambda stage, x: x,
    ) -> None:
        self.layout, self.graph, self.year = layout, layout.graph, year
        self.arguments: Sequence[V] = arguments
        self.functions: _Functions[V] = functions
        first = layout.slots.size + layout.pipeline.linear
        self.arriving: dict[int, V] = dict(zip(self.graph.lagged, arguments[first:], strict=False))
        last = first + len(self.graph.lagged)
        self.channels: dict[tuple[int, int], V] = dict(
            zip(layout.channels, arguments[last:], strict=True)
        )
        self.leaving: dict[int, V] = {}
        self.logs: list[V] = []
        # Each process's state, by transition.
        self.states: list[dict[int, V]] = [{} for _ in layout.processes]
        self.output: list[V] = []
        self.drift: list[V] = []
        self._numbers: dict[int, V] = {}
        for stage in range(self.graph.size):
            self.logs.append(correct(stage, self._abundance(stage)))
            for at in range(self.graph.transitions):
                if self.graph.links[at].source == stage:
                    self._transition(at, stage)
            for split in self.graph.splits:
                if split.source == stage:
                    self._split(split)

    @property
    def sent(self) -> list[V]:
        pairs = zip(self.layout.processes, self.states, strict=True)
        remembered = [state for p, own in pairs if p.remembers for state in own.values()]
        return remembered + [self.leaving[at] for at in self.graph.lagged]

    def shown(self) -> list[V]:
        """What the data are of."""
        return [row for own in SETS for row in own.shown(self.layout, self)]

    def log_survival(self, transition: int) -> V:
        """In the units of the stage that it arrives at, for each unit of that which it leaves."""
        return self.output[transition] - self.logs[self.graph.links[transition].source]

    def log_shares(self, stages: Sequence[int]) -> list[V]:
        total = self.functions.log(_total([self._number(s, stages[0]) for s in stages]))
        return [self.logs[s] + self._between(s, stages[0]) - total for s in stages]

    def _between(self, source: int, to: int) -> Array:
        return _row(self.year.log_unit, source) - _row(self.year.log_unit, to)

    def _number(self, stage: int, unit: int | None = None) -> V:
        """A stage's abundance itself, in its own units or in another stage's."""
        if stage not in self._numbers:
            self._numbers[stage] = self.functions.exp(self.logs[stage])
        if unit is None:
            return self._numbers[stage]
        return namespace(self.year.log_unit).exp(self._between(stage, unit)) * self._numbers[stage]

    def _abundance(self, stage: int) -> V:
        if stage in self.graph.inputs:
            return self.functions.constant(_row(self.year.given, self.graph.inputs.index(stage)))
        gross = self._gross(stage)
        removals = [term.part for term in self.graph.terms if term.total == stage and term.removes]
        if not removals:
            return gross
        removed = self.functions.log(_total([self._number(part, stage) for part in removals]))
        return gross + self.functions.left(removed - gross + NO_INPUT * self.year.early[0])

    def _gross(self, stage: int) -> V:
        links = [at for at, link in enumerate(self.graph.links) if link.to == stage]
        flows = [(self.arriving if at in self.arriving else self.leaving)[at] for at in links]
        terms = [term for term in self.graph.terms if term.total == stage and not term.removes]
        if len(flows) == 1 and not terms:
            return flows[0]
        parts = [self.functions.exp(flow) for flow in flows]
        for term in terms:
            if term.weight is None:
                weight = _row(self.year.weight, self.graph.weighted.index(term))
                parts.append(weight * self._number(term.part))
            else:
                parts.append(term.weight * self._number(term.part, stage))
        return self.functions.log(_total(parts))

    def _or_initial(self, stage: int, output: V) -> V:
        if stage not in self.graph.reach:
            return output
        at, early, slots = (
            list(self.graph.reach).index(stage),
            self.year.early[0],
            self.layout.slots,
        )
        output = (1 - early) * output + early * _row(self.year.initial, at)
        if stage in slots.early:
            return output + early * self.layout.initial_sd[at] * self.arguments[slots.early[stage]]
        return output

    def _channel(self, kind: int, at: int) -> list[V]:
        return [self.channels[kind, at]] if (kind, at) in self.channels else []

    def _before(self, at: int, *, crowding: bool) -> list[V]:
        """What channels add before density dependence: to log a·g, or to log g if `crowding`."""
        if not (self.layout.logistic[at] and self.year.odds is not None):
            return self._channel(BEFORE, at)
        # Equation 7: a·g follows this year's logit, and g is that divided by a.
        now, usual = (_row(part, at) for part in self.year.odds)
        moves = [(self._channel(BEFORE, at) + self._channel(ODDS, at), now, 1.0)]
        moves += [(self._channel(ODDS, at), usual, -1.0)] * crowding
        return [
            (self.functions.log_expit(_total(own) + logit) - log_expit(logit)) * sign
            for own, logit, sign in moves
            if own
        ]

    def _mean_output(self, at: int, stage: int) -> V:
        crowd = plain = self.logs[self.graph.crowders[at]]
        for part in self._before(at, crowding=True) if self.graph.self_crowded[at] else ():
            crowd = crowd + part
        for part in self._channel(CAPACITY, at):
            crowd = crowd + part
        output = self.functions.curve(at, crowd)
        if crowd is not plain or not self.graph.self_crowded[at]:
            output = output + self.logs[stage] - crowd
        for part in self._before(at, crowding=False) + self._channel(AFTER, at):
            output = output + part
        return output

    def _transition(self, at: int, stage: int) -> None:
        layout, output = self.layout, self._mean_output(at, stage)
        if self.year.common is not None:
            errors, root = (_row(part, at) for part in self.year.common)
            output = output + _row(self.year.sigma, at) * root * errors
        last = layout.slots.size
        added: list[V] = []
        for process, steps, first, states in zip(
            layout.processes, self.year.steps, layout.slots.processes, self.states, strict=True
        ):
            if at in process.transitions:
                own = process.transitions.index(at)
                state = self.arguments[first + own]
                if process.remembers:
                    carried = _row(steps.carried, own) * self.arguments[last + own]
                    state = carried + _row(steps.fresh, own) * state
                states[at] = state
                added.append(_row(steps.scale, own) * state)
            last += len(process.transitions) * process.remembers
        for part in added:
            output = output + part
        self.drift.append(_total(added[1:] or [added[0] * 0.0]))
        self.output.append(output)
        self.leaving[at] = self._or_initial(stage, output)

    def _split(self, split: Split) -> None:
        graph, year = self.graph, self.year
        logits = [_row(year.logit, graph.shares.index(at)) for at in split.links[:-1]]
        shares: Sequence[V | Array]
        moved = [self.channels.get((SHARE, graph.shares.index(at))) for at in split.links[:-1]]
        if split.vary or any(own is not None for own in moved):
            varied = (
                self._varied(split, logits) if split.vary else map(self.functions.constant, logits)
            )
            pairs = zip(varied, moved, strict=True)
            both = [logit if own is None else logit + own for logit, own in pairs]
            shares = _log_shares(both, self.functions, year, split)
        else:
            shares = _log_shares(logits, _arrays(year), year, split)
        output = self._or_initial(split.source, self.logs[split.source])
        for at, share in zip(split.links, shares, strict=True):
            between = self._between(split.source, graph.links[at].to)
            self.leaving[at] = output + share + between

    def _varied(self, split: Split, logits: list[Array]) -> list[V]:
        """Only differences from the last destination's z matter. Their covariance is I + 11ᵀ."""
        spread = _row(self.year.spread, self.graph.varying.index(split))
        z = self.arguments[self.layout.slots.shares[split.source] :]
        root = np.linalg.cholesky(np.eye(len(logits)) + 1).tolist()
        return [
            _total([z[j] * root[k][j] for j in range(k + 1)]) * spread + logit
            for k, logit in enumerate(logits)
        ]


def _log_shares(logits: list[V], functions: _Functions[V], year: Year, split: Split) -> list[V]:
    if year.held is not None:  # a scenario is never recorded
        held = year.held[..., list(split.links), :]
        return _with_held(logits, held)  # type: ignore[arg-type,return-value]
    if not logits:
        return [np.zeros(1)]  # type: ignore[list-item]
    scale: V = functions.log(_total([functions.exp(logit) for logit in logits]) + 1)
    shares: list[V] = [-scale + logit for logit in logits]
    shares.append(-scale)
    return shares


def _with_held(logits: list[Array], held: np.ndarray) -> list[Array]:
    """The log shares, where those that are not held divide the rest in their own proportions."""
    odds = _stacked([*map(np.exp, logits), np.ones(1)]) * np.isnan(held)
    rest = np.maximum(1 - np.nansum(held, axis=-2), 0.0) / (odds.sum(axis=-2) + NOTHING)
    logs = np.log(np.nan_to_num(held) + odds * rest[..., None, :] + NOTHING)
    return [_row(logs, k) for k in range(len(logits) + 1)]


def _arrays(year: Year) -> _Functions[Array]:
    def curve(at: int, x: Array) -> Array:
        return transitions.next_state(take(year.transition, (..., at, slice(None))), x)

    def left(removed: Array) -> Array:
        if year.most_removed is not None:
            removed = np.where(removed.real < year.most_removed, removed, year.most_removed)
        return _left(None, removed)

    return _Functions(namespace(year.sigma).exp, log, curve, left, lambda values: values, log_expit)


def advance(
    layout: Layout,
    year: Year,
    arguments: Float[Array, "*fit argument year"],
    correct: Callable[[int, Array], Array] = lambda stage, x: x,
) -> Made:
    """A year's abundances from its errors and arrivals. `correct` may alter each before use."""
    made = _Equations[Array](layout, year, _rows(arguments), _arrays(year), correct)
    epsilon = list(made.states[0].values())
    if year.common is not None:
        errors, root = year.common
        # The own error's scale is σ·cos(synchrony), and a fit may end with a negative cosine.
        sign = np.where((year.steps[0].scale * year.sigma).real < 0, -1.0, 1.0)
        epsilon = _rows(_stacked(epsilon) * sign * (1 - root**2) ** 0.5 + root * errors)
    return Made(*map(_stacked, (made.logs, made.sent, epsilon, made.output, made.drift)))


def shown(layout: Layout, year: Year, arguments: Array, logs: Array) -> np.ndarray:
    """What the data would be of, in a history that had these log abundances."""
    made = _Equations[Array](
        layout, year, _rows(arguments), _arrays(year), lambda s, _: _row(logs, s)
    )
    return _stacked(made.shown())


def outputs(layout: Layout, year: Year, arguments: Array) -> Float[np.ndarray, "*fit output year"]:
    """What a year sends and then what it shows, as `Layout.pipeline` lists them."""
    made = _Equations[Array](layout, year, _rows(arguments), _arrays(year))
    return _stacked(made.sent + made.shown())


def _exp(_: None, x: Array) -> Array:
    return namespace(x).exp(x)


def _log(_: None, x: Array) -> Array:
    return log(x)


def _log_expit(_: None, x: Array) -> Array:
    return log_expit(x)


def _left(_: None, removed: Array) -> Array:
    """log(1 − eˣ), continued along its tangent where nearly all would be removed."""
    xp, edge = namespace(removed), np.log(_NEARLY_ALL)
    inside = xp.where(removed.real < edge, removed, edge)
    return log(1 - xp.exp(inside)) - (removed - inside) * _NEARLY_ALL / (1 - _NEARLY_ALL)


def network(layout: Layout, year: Year) -> Network:
    """`outputs`, recorded for the sweep."""
    recorder = Recorder(
        layout.pipeline.errors + layout.pipeline.sent + len(layout.channels), year.early.shape[-1]
    )
    functions = _Functions[Sum](
        partial(recorder.apply, _exp, None),
        partial(recorder.apply, _log, None),
        lambda _, x: recorder.apply(transitions.next_state, year.transition, x),
        partial(recorder.apply, _left, None),
        lambda values: Sum({}, values),
        partial(recorder.apply, _log_expit, None),
    )
    made = _Equations(layout, year, recorder.arguments, functions)
    return recorder.network(made.sent + made.shown())
