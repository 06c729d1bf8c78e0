"""Where a fit begins: from the data alone, or from a related model's optimum."""

import numpy as np

from maunderderiso.compute.arrays import Array
from maunderderiso.laplace.chain import Mode
from maunderderiso.lifecycle.model.indices import by_cell
from maunderderiso.lifecycle.model.kinds import BLOCKS, Guess
from maunderderiso.lifecycle.model.layout import CAPACITY, Layout, Problem
from maunderderiso.lifecycle.model.prepared import Rough
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.plan import Step

# Zero is always a stationary point of a folded parameter, so no fit starts there.
OFF_BOUNDARY, _CLOSE = 0.15, 0.01
# A parent's flattest directions are trusted no further than this, as a child's may differ.
INHERITED_CURVATURE = 0.01

FIRST_GUESSES = (Guess(0.3, 0.4, 0.5), Guess(0.85, 0.9, 0.25, rho=0.5, spread=0.25))
RESCUE_GUESSES = (
    Guess(0.05, 0.1, 0.8, rho=0.0, spread=0.8),
    Guess(0.6, 0.6, 0.15, -0.3, rho=0.85, spread=0.15),
)
# Density dependence that bites only in the extreme years of a capacity effect is often a second
# optimum, in either direction.
CAPACITY_GUESSES = tuple(
    Guess(0.02, 0.4, 0.4, 0.0, capacity) for capacity in ((1.5,), (-1.5,), (1.5, -1.5), (-1.5, 1.5))
)
# With no standard errors, the noise in a series may be all observation error, all process error,
# or the process error of either of two transitions. Each is often an optimum.
NOISE_GUESSES = (
    Guess(0.3, 0.4, 0.03, tau=0.3),
    Guess(0.02, 0.4, 0.003, tau=0.3),
    Guess(0.02, 0.4, 0.2, tau=0.2),
    Guess(0.3, 0.4, 0.35, tau=0.03),
    Guess(0.85, 0.4, 0.35, tau=0.15, second_sigma=0.03),
    Guess(0.85, 0.4, 0.03, tau=0.15, second_sigma=0.35),
)
GUESSES = {
    Step.DATA: FIRST_GUESSES,
    Step.CAPACITY: CAPACITY_GUESSES,
    Step.NOISE: NOISE_GUESSES,
    Step.RESCUE: RESCUE_GUESSES,
}


def _states(layout: Layout, problem: Problem) -> np.ndarray:
    """(fit, year, watched stage) log abundances: the indices, with gaps bridged along the chain."""
    value, variance, present, _ = problem.observations
    floor = np.maximum(0.5 * np.sqrt(variance), 1e-8 + 0.01 * (value == 0))
    logs = np.where(by_cell(layout, "on_log_scale"), value, np.log(np.maximum(value, floor)))
    count = present.sum(axis=1)
    x = (logs * present).sum(axis=1) / np.maximum(count, 1)
    position = np.arange(count.shape[1])
    earlier = np.maximum.accumulate(np.where(count > 0, position, -1), axis=1)
    source = np.where(earlier < 0, np.argmax(count > 0, axis=1)[:, None], earlier)
    return np.take_along_axis(x, source, axis=1).reshape(-1, layout.years, len(layout.watched))


def _by_years(
    layout: Layout, problem: Problem, rough: Rough, x: np.ndarray
) -> tuple[np.ndarray, Mode]:
    """The steady state, raised or lowered each year as the indices were.

    Also returns how far that raises each stage's outputs from before the study.
    """
    graph, pipeline, fits = layout.graph, layout.pipeline, len(x)
    surveyed = np.reshape(problem.observations.present, (fits, -1, x.shape[2])).max(axis=1) > 0
    usual = x.mean(axis=2, where=surveyed[:, None])
    x = np.where(surveyed[:, None], x, usual[..., None])
    years = np.arange(-layout.before, layout.years)
    state = np.zeros((fits, pipeline.errors + pipeline.outputs, len(years)))
    outputs = state[:, pipeline.errors :]
    outputs += rough.outputs
    outputs[:, pipeline.sent :][:, : x.shape[2]] += x[:, np.maximum(years, 0)].swapaxes(1, 2)
    early = {}
    for row, (source, to, lag) in enumerate(
        map(graph.links.__getitem__, graph.lagged), pipeline.linear
    ):
        arriving = x[..., layout.watched.index(to)] if to in layout.watched else usual
        outputs[:, row] += arriving[:, np.clip(years + lag, 0, layout.years - 1)]
        early[source] = arriving[:, :lag].mean(axis=1)
    mode = Mode(state.reshape(fits, -1), np.zeros((fits, outputs[0].size)), np.ones(fits))
    return np.array([early[stage] for stage in graph.reach]).reshape(-1, fits).T, mode


def _spread(layout: Layout) -> np.ndarray:
    """A guess at each parameter's variance, for the first inverse Hessian."""
    spread = np.full(layout.size, 0.3 / layout.years)
    for block, kind in BLOCKS.items():
        spread[layout.slices[block]] = kind.variance(layout.years)
    return spread


def cold(
    layout: Layout,
    problem: Problem,
    rough: Rough | None,
    free: np.ndarray,
    held: np.ndarray,
    guess: Guess,
) -> Start:
    parts, x, gamma = layout.slices, _states(layout, problem), problem.minus_gamma
    theta = np.zeros(free.shape)
    if rough is None:
        theta[:, 0], mean, state = x[:, 0, 0], x.mean(axis=1), x.reshape(len(x), -1)
        level, mode = np.roll(mean, -1, axis=1) - mean, Mode(state, 0 * state, np.ones(len(x)))
    else:
        theta[:, : parts.effects.start], level = rough.theta, rough.theta[:, parts.a]
        early, mode = _by_years(layout, problem, rough, x)
        theta[:, parts.initial] += early
    for block, kind in BLOCKS.items():
        if kind.start:
            theta[:, parts[block]] = kind.start(guess)
    root = np.sqrt(np.where(gamma > 0, gamma, 1.0))
    saturating = np.arcsin(np.sqrt(guess.strength * np.minimum(root**2, 1.0))) / root
    theta[:, parts.b] = np.where(gamma > 0, saturating, np.sqrt(0.6 * guess.strength))
    theta[:, parts.sigma][:, 1::2] = guess.second_sigma or guess.sigma
    capacity = problem.terms.timing == CAPACITY
    in_turn = np.take(guess.capacity, np.cumsum(capacity, axis=1) - 1, mode="wrap")
    effects = np.where(capacity, in_turn, guess.effect)
    bounded = np.sqrt(np.maximum(np.abs(effects), 0.09))
    theta[:, parts.effects] = np.where(problem.terms.bound == 0, effects, bounded)
    mortality = problem.log_unit_ratio - level - guess.strength * free[:, parts.b]
    theta[:, parts.a] = np.where(layout.logistic, np.sqrt(np.maximum(mortality, 0.1)), level)
    inverse = np.broadcast_to(np.diag(_spread(layout)), (*free.shape, layout.size))
    return Start(np.where(free, theta, held), inverse, mode)


def off_boundaries(
    theta: np.ndarray, distance: np.ndarray, clear: float = OFF_BOUNDARY
) -> tuple[np.ndarray, np.ndarray]:
    """Parameters moved clear of the boundaries that they are `distance` from, and which were."""
    lifted = np.abs(distance) < clear
    gap = np.where(lifted, distance, 0.0)
    return theta - gap + lifted * np.copysign(clear, gap), lifted


def inherited(
    first: int,
    clearance: float,
    parent: Start,
    distance: np.ndarray,
    parent_slots: tuple[np.ndarray, Array],
    slots: tuple[np.ndarray, Array],
    fresh: Start,
    *,
    beside: bool = False,
) -> Start:
    """Each row's parent's optimum, with effects moved to their slots and new ones from `fresh`.

    `distance` is how far each of the parent's parameters is from its boundary. The slots have the
    label of each parameter from `first` on, and the sign that it is bounded to. A start `beside`
    the parent is hardly off its boundaries and has new effects near zero, so its descent ends no
    lower than the parent.
    """
    (parent_effects, parent_bound), (effects, bound) = parent_slots, slots
    fits = np.arange(len(effects))[:, None]
    same = (effects[:, :, None] == parent_effects[:, None, :]) & (effects >= 0)[:, :, None]
    source = np.tile(np.arange(distance.shape[1]), (len(effects), 1))
    source[:, first:] = first + same.argmax(axis=2)
    known = np.ones(source.shape, bool)
    known[:, first:] = same.any(axis=2)
    clear = _CLOSE if beside else clearance
    theta, lifted = off_boundaries(parent.theta[fits, source], distance[fits, source], clear)

    # A bounded coefficient is a square, which a child that differs must undo or take.
    was = parent_bound[fits, source[:, first:] - first]
    freed = np.zeros_like(known)
    freed[:, first:] = (was != 0) & (bound == 0)
    theta[freed] = (was * theta[:, first:] ** 2)[freed[:, first:]]
    tied = np.zeros_like(known)
    tied[:, first:] = (was == 0) & (bound != 0)
    theta[tied] = np.sqrt(np.maximum(bound * theta[:, first:], clear**2))[tied[:, first:]]
    curved = known & ~freed & ~tied & ~lifted
    inverse = parent.inverse_hessian[fits[:, :, None], source[:, :, None], source[:, None, :]]
    inverse = np.where(curved[:, :, None] & curved[:, None, :], inverse, fresh.inverse_hessian)
    return Start(np.where(known, theta, _CLOSE if beside else fresh.theta), inverse, parent.mode)
