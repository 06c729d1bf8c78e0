"""BFGS and finite-difference Hessians for one problem, in one compiled loop."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from maunderderiso.compute.arrays import Tree

T = TypeVar("T")

NO_HESSIAN, ONE_SIDED, TWO_SIDED = 0, 1, 2
STEPS = {ONE_SIDED: 1e-6, TWO_SIDED: 1e-5}
_SUFFICIENT_DECREASE = 1e-4
_ROUNDING = 1e-11
_SHORTEST_STEP = 1e-9
# No parameter moves by more than this share of 1 + its size in one step.
_LONGEST_STEP = 0.4
# Late in a descent, a gradient this large means that the random effects' mode is about to vanish.
CLIFF_GRADIENT, _LATE, _CREEPING = 1e4, 20, 1e-4

# problem -> ((theta, starting mode, rough=False) -> (value, gradient, mode)). The value is infinite
# where theta is infeasible. A line search asks only for a `rough` mode, which may come sooner.
Objective = Callable[[Tree], Callable[..., tuple[Array, Array, Tree]]]


class Start(NamedTuple):
    theta: Float[np.ndarray, "*fit parameter"]
    inverse_hessian: Float[np.ndarray, "*fit parameter parameter"]
    mode: Tree


class Task(NamedTuple):
    """A descent stops after `budget` evaluations, or when it expects to gain under `tolerance`."""

    problem: Tree
    free: Bool[np.ndarray, "*fit parameter"]
    budget: Int[np.ndarray, "*fit"]
    tolerance: Float[np.ndarray, "*fit"]
    sides: Int[np.ndarray, "*fit"]


class End(NamedTuple):
    """Where a descent stopped. Inside the compiled program, these records hold JAX's arrays."""

    theta: Float[np.ndarray, "*fit parameter"]
    value: Float[np.ndarray, "*fit"]
    gradient: Float[np.ndarray, "*fit parameter"]
    hessian: Float[np.ndarray, "*fit parameter parameter"]
    mode: Tree
    evaluations: Int[np.ndarray, "*fit"]


class _Point(NamedTuple):
    theta: Array
    value: Array
    gradient: Array
    mode: Tree


class _LineSearch(NamedTuple):
    """The next trial is `step`, which is `length` times the quasi-Newton step."""

    inverse: Array
    step: Array
    length: Array
    evaluations: Array
    going: Array


def _learn(search: _LineSearch, old: _Point, new: _Point) -> Array:
    """The BFGS update. Powell's damping keeps it positive, and lengthens steps downhill."""
    step, change = search.step, new.gradient - old.gradient
    predicted = -search.length * old.gradient
    expected, seen = step @ predicted, step @ change
    trust = jnp.where(seen < 0.2 * expected, 0.8 * expected / (expected - seen), 1.0)
    damped = jnp.where(expected > 0, trust * change + (1 - trust) * predicted, 0.0)
    rho = jnp.where(expected > 0, 1 / (step @ damped), 0.0)
    image = search.inverse @ damped
    partner = rho * (0.5 * (1 + rho * (damped @ image)) * step - image)
    return search.inverse + jnp.outer(step, partner) + jnp.outer(partner, step)


def _accept(task: Task, search: _LineSearch, old: _Point, new: _Point) -> _LineSearch:
    inverse = _learn(search, old, new)
    direction = -(inverse @ new.gradient)
    reach = jnp.max(jnp.abs(direction) / (1 + jnp.abs(new.theta)))
    length = jnp.minimum(1.0, _LONGEST_STEP / reach)
    promising = -0.5 * (direction @ new.gradient) > task.tolerance
    steep, before = new.gradient @ new.gradient, old.gradient @ old.gradient
    creeping = (search.evaluations > _LATE) & (search.step @ search.step < _CREEPING**2)
    promising &= ~(creeping & (steep > len(direction) * CLIFF_GRADIENT**2) & (steep > before))
    return _LineSearch(inverse, length * direction, length, search.evaluations + 1, promising)


def _reject(search: _LineSearch, old: _Point, new: _Point) -> _LineSearch:
    """Shrink the step to the minimum of the parabola through what is now known."""
    slope = search.step @ old.gradient
    shrink = jnp.clip(-0.5 * slope / (new.value - old.value - slope), 0.1, 0.5)
    shrink = jnp.where(jnp.isfinite(new.value), shrink, 0.25)
    step = shrink * search.step
    moving = step @ step > _SHORTEST_STEP**2
    return _LineSearch(search.inverse, step, shrink * search.length, search.evaluations + 1, moving)


def _choose(condition: Array, chosen: T, otherwise: T) -> T:
    return jax.tree.map(partial(jnp.where, condition), chosen, otherwise)


def descend(objective: Objective, start: Start, task: Task) -> End:
    """Descend, then difference the gradient, in one loop so that the objective compiles once.

    Probe 0 repeats the optimum, which makes its mode as exact as those it is compared with.
    Each free parameter then has one probe for each side.
    """
    evaluate, size = objective(task.problem), len(start.theta)
    position, turn = jnp.arange(size), jnp.cumsum(task.free) - 1
    probes = jnp.where(task.sides == NO_HESSIAN, 0, 1 + task.sides * jnp.sum(task.free))
    two_sided = task.sides == TWO_SIDED
    width = jnp.where(two_sided, STEPS[TWO_SIDED], STEPS[ONE_SIDED])

    def advance(
        carry: tuple[_Point, _LineSearch, Array, Array],
    ) -> tuple[_Point, _LineSearch, Array, Array]:
        best, search, hessian, probe = carry
        probed = task.free & (turn == (probe - 1) >> two_sided)
        nudge = jnp.where(two_sided & (probe % 2 == 0), -width, width)
        theta = best.theta + jnp.where(search.going, search.step, probed * nudge)
        value, gradient, mode = evaluate(theta, best.mode, search.going & (task.budget > 1))
        gradient = jnp.where(task.free, gradient, 0.0)
        feasible = jnp.isfinite(value + gradient @ gradient)
        trial = _Point(theta, jnp.where(feasible, value, jnp.inf), gradient, mode)

        row = jnp.sum(probed * position)
        measured = jnp.where(feasible, (gradient - best.gradient) / (nudge * task.sides), jnp.nan)
        total = lax.dynamic_index_in_dim(hessian, row, keepdims=False)
        total = total + jnp.where(probe > 0, measured, 0.0)
        hessian = lax.dynamic_update_index_in_dim(hessian, total, row, 0)

        target = best.value + _SUFFICIENT_DECREASE * (search.step @ best.gradient) + _ROUNDING
        better = feasible & jnp.where(search.going, value <= target, probe == 0)
        probe = probe + ~search.going
        moved = _choose(better, _accept(task, search, best, trial), _reject(search, best, trial))
        search = _choose(search.going, moved, search)
        search = search._replace(going=search.going & (search.evaluations < task.budget))
        return _choose(better, trial, best), search, hessian, probe

    def unfinished(carry: tuple[_Point, _LineSearch, Array, Array]) -> Array:
        best, search, _, probe = carry
        return search.going | ((probe < probes) & jnp.isfinite(best.value))

    still, zero = jnp.zeros(size), jnp.zeros((), int)
    point = _Point(jnp.asarray(start.theta), jnp.full((), jnp.inf, float), still, start.mode)
    inverse, going = jnp.asarray(start.inverse_hessian), jnp.asarray(task.budget > 0)
    search = _LineSearch(inverse, still, jnp.zeros(()), zero, going)
    first = (point, search, jnp.zeros((size, size)), zero)
    best, search, hessian, _ = lax.while_loop(unfinished, advance, first)
    end = (best.theta, best.value, best.gradient, hessian, best.mode, search.evaluations)
    return End._make(end)
