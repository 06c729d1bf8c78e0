"""The Laplace approximation for a model that advances a year at a time, in O(years).

Each year takes standard normal errors e, and the outputs of earlier years that now arrive. It makes
new outputs, which are either sent ahead by their lags or observed. The mode is the stationary point
of the Lagrangian Σ g(observed) + ½ e² + λ · (year(e, arrivals) − outputs). Nothing divides by a
standard deviation, so zero is an ordinary point. docs/method.md has the derivation.

The Gauss-Newton form keeps that mode, and takes its determinant from I + Jᵀ W J instead: J is the
slope of what is observed in the errors, and W is the observations' information.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial, reduce
from operator import mul
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, Tree
from maunderderiso.laplace import riccati
from maunderderiso.laplace.chain import Mode, taylor
from maunderderiso.laplace.network import Law, Network
from maunderderiso.laplace.pipeline import Pipeline
from maunderderiso.laplace.riccati import Factors

# Newton converges quadratically, so the mode is good to about the square of its last step.
_LAST_STEP = 1e-4
# A rough mode may leave this much in any of its conditions. The value's error is about the square.
_ROUGH_RESIDUAL = 3e-4
_LONGEST_STEP = 1.5
_MOST_SWEEPS = 50
_SMALLEST_PIVOT = 1e-3

T = TypeVar("T")


class System(NamedTuple):
    """The numbers that define a model: its year, and the inputs of its misfit g."""

    network: Network
    data: Tree


class Expansion(NamedTuple):
    """A model near a point. `gap` is what its outputs lack of what the year makes."""

    sums: Float[Array, "row year"]
    gap: Float[Array, "output year"]
    # Of each row's sum with respect to the arguments, and of λ · outputs to each row's value.
    tangent: Float[Array, "row argument year"]
    adjoint: Float[Array, "row year"]
    # The first two derivatives of each row's law, and the row's curvature in the Lagrangian.
    first: Float[Array, "row year"]
    second: Float[Array, "row year"]
    bend: Float[Array, "row year"]
    misfit: Float[Array, "observed year"]
    score: Float[Array, "observed year"]
    curvature: Float[Array, "observed year"]


class Determinant(NamedTuple):
    """A Hessian, to which each row adds its `bend`, and its factors."""

    bend: Float[Array, "row year"]
    hessian: Float[Array, "argument argument year"]
    factors: Factors


def total(parts: Iterable[Array]) -> Array:
    """Written out, a sum is vectorised along the years. XLA's own reduction is not."""
    return reduce(jnp.add, parts)


def _along_arguments(left: Array, right: Array) -> Float[Array, "row year"]:
    return (left * right).sum(axis=-2)


def _on_outputs(network: Network, values: Array) -> Array:
    """A value for each row, from those for the last rows."""
    rows = jnp.zeros_like(network.constant)
    return lax.dynamic_update_slice_in_dim(rows, values, len(rows) - len(values), 0)


def expand(
    pipeline: Pipeline,
    misfit: Law,
    system: System,
    state: Array,
    lam: Array,
    exact: Array,
    channels: Array | None = None,
) -> tuple[Expansion, Determinant]:
    """With the Hessian of the Lagrangian; unless `exact`, that of Gauss and Newton."""
    network, outputs, size = system.network, state[pipeline.errors :], system.network.arguments
    arguments = pipeline.arguments(state)
    sums = network.sums(arguments if channels is None else jnp.concatenate([arguments, channels]))
    first, second = taylor(Network.values, network, sums)[1:]
    tangent = network.forward(first, jnp.tile(jnp.eye(len(sums), size)[..., None], sums.shape[1]))
    adjoint = network.backward(first, _on_outputs(network, lam))
    g, score, curvature = taylor(misfit, system.data, outputs[pipeline.sent :])
    curvature = jnp.where(exact, curvature, jnp.abs(curvature))
    bend = exact * adjoint * second + _on_outputs(network, curvature)
    gap = sums[network.curved.stop :] - outputs
    expansion = Expansion(sums, gap, tangent, adjoint, first, second, bend, g, score, curvature)
    return expansion, _factorize(pipeline, network, tangent, bend, network.curved)


def gauss_newton(
    pipeline: Pipeline, information: Law, system: System, at: Expansion, state: Array
) -> Determinant:
    bend = _on_outputs(system.network, information(system.data, state[-pipeline.observed :]))
    return _factorize(pipeline, system.network, at.tangent, bend, slice(0, 0))


def _factorize(
    pipeline: Pipeline, network: Network, tangent: Array, bend: Array, curved: slice
) -> Determinant:
    """The Hessian to which the observed rows, and those that are `curved`, add their `bend`."""
    rows, core = (
        np.r_[curved, len(bend) - pipeline.observed : len(bend)],
        pipeline.errors + pipeline.sent,
    )
    if pipeline.small:
        hessian = total((bend[r] * tangent[r])[:, None] * tangent[r] for r in rows.tolist())
    else:
        hessian = jnp.einsum("rit,rjt->ijt", bend[rows, None] * tangent[rows], tangent[rows])
    hessian += np.diag(1.0 * (np.arange(network.arguments) < pipeline.errors))[..., None]
    slope = tangent[network.curved.stop :][: pipeline.sent, :core]
    by_year = (jnp.moveaxis(a, -1, 0) for a in (slope, hessian[:core, :core]))
    return Determinant(bend, hessian, riccati.factorize(pipeline, *by_year))


def pulled(pipeline: Pipeline, at: Expansion, by_argument: Array) -> Float[Array, "argument year"]:
    """`by_argument`, the gradient of the costs that go through no output, plus the misfit's."""
    pull = at.score + at.curvature * at.gap[pipeline.sent :]
    return by_argument + total(at.tangent[-pipeline.observed :] * pull[:, None])


def completed(
    pipeline: Pipeline, at: Expansion, arguments: Array, sent: Array, lam: Array
) -> tuple[Array, Array]:
    """The change in the whole state and all of the new λ, from the recursion's part of them."""
    seen = at.tangent[-pipeline.observed :]
    observed = at.gap[pipeline.sent :] + _along_arguments(seen, arguments)
    return (
        jnp.concatenate([arguments[: pipeline.errors], sent, observed]),
        jnp.concatenate([lam, at.score + at.curvature * observed]),
    )


def _solve(
    pipeline: Pipeline, at: Expansion, factors: Factors, by_argument: Float[Array, "argument year"]
) -> tuple[Array, Array]:
    """The change in the state and the new λ that solve the linearised stationarity conditions."""
    gradient = pulled(pipeline, at, by_argument)
    found = riccati.solve(pipeline, factors, gradient.T, at.gap[: pipeline.sent].T)
    return completed(pipeline, at, *(part.T for part in found))


def residuals(pipeline: Pipeline, at: Expansion, state: Array, lam: Array) -> tuple[Array, Array]:
    """The Lagrangian's slopes in the state and in λ, which are zero at the mode."""
    errors, arrivals = pipeline.errors, enumerate(pipeline.lags, pipeline.errors)
    sent = [jnp.pad(at.adjoint[k : k + 1, lag:], [(0, 0), (0, lag)]) for k, lag in arrivals]
    by_output = jnp.concatenate([*(row[:, : lam.shape[1]] for row in sent), at.score]) - lam
    return jnp.concatenate([state[:errors] + at.adjoint[:errors], by_output]), at.gap


def remainder(slopes: Tree, changes: Tree) -> Array:
    """What the value gains on the way to the mode, from its `residuals` and the gradient's step."""
    return total(jnp.sum(part) for part in jax.tree.leaves(jax.tree.map(mul, slopes, changes)))


class Newton(NamedTuple):
    """`length` is that of the step that led here, and `exact` is for the next."""

    state: Tree
    lam: Array
    length: Array
    exact: Array
    sweeps: Array
    found: Array


def find_mode(
    start: tuple[Tree, Array],
    expanded: Callable[[Tree, Array, Array], T],
    smallest_pivot: Callable[[T], Array],
    solve: Callable[[T, Tree], tuple[Tree, Array, Array]],
    slopes: Callable[[T, Tree, Array], Tree],
    rough: Array | bool,
) -> tuple[Newton, T]:
    """Damped Newton steps. Where the Hessian is not positive, one Gauss-Newton step is taken.

    `solve` gives the change in the state, the new λ, and the length of that change. A `rough`
    search stops as soon as a step has made the Lagrangian's `slopes` small.
    """

    def sweep(carry: tuple[Newton, T]) -> tuple[Newton, T]:
        at = carry[0]
        expansion = expanded(at.state, at.lam, at.exact)
        positive = (pivot := smallest_pivot(expansion)) > _SMALLEST_PIVOT
        left = jax.tree.leaves(slopes(expansion, at.state, at.lam))
        largest = reduce(jnp.maximum, (jnp.max(jnp.abs(part), initial=0.0) for part in left))
        close = rough & (at.sweeps > 0) & (largest < _ROUGH_RESIDUAL * jnp.minimum(pivot, 1.0))
        found = positive & at.exact & (close | (at.length <= _LAST_STEP))

        def step() -> tuple[Tree, Array, Array]:
            change, new, length = solve(expansion, at.state)
            share = jnp.minimum(1.0, _LONGEST_STEP / length)
            state = jax.tree.map(lambda old, more: old + share * more, at.state, change)
            return state, at.lam + share * (new - at.lam), jnp.where(at.exact, length, 1.0 + length)

        state, lam, length = lax.cond(
            positive & ~found, step, lambda: (at.state, at.lam, jnp.ones(()))
        )
        lost = ~jnp.isfinite(length) | ~(positive | at.exact)
        sweeps = jnp.where(lost, _MOST_SWEEPS, at.sweeps + 1)
        return Newton(state, lam, length, positive, sweeps, found), expansion

    def unfinished(carry: tuple[Newton, T]) -> Array:
        return ~carry[0].found & (carry[0].sweeps < _MOST_SWEEPS)

    first = jax.tree.map(jnp.asarray, Newton(*start, 1.0, True, 0, False))  # type: ignore[arg-type]
    empty = jax.tree.map(jnp.zeros_like, jax.eval_shape(expanded, *start, first.exact))
    return lax.while_loop(unfinished, sweep, (first, empty))


def marginal(
    pipeline: Pipeline,
    misfit: Law,
    system: System,
    start: Mode,
    information: Law | None = None,
    rough: Array | bool = False,
) -> tuple[Array, System, Mode]:
    """−log marginal likelihood, its exact gradient with respect to `system`, and the mode.

    The value is infinite where no mode was found or the stationary point is a saddle. With the
    `information` of each observed output, it is the Gauss-Newton form.
    """

    def step(there: tuple[Expansion, Determinant], state: Array) -> tuple[Array, Array, Array]:
        change, new = _solve(pipeline, there[0], there[1].factors, pipeline.only_errors(state))
        return change, new, jnp.max(jnp.abs(change[pipeline.errors + pipeline.linear :]))

    end, (at, true) = find_mode(
        pipeline.unpack(*start[:2]),
        jax.jit(partial(expand, pipeline, misfit, system)),
        lambda there: jnp.min(there[1].factors.pivot),
        step,
        lambda there, state, lam: residuals(pipeline, there[0], state, lam),
        rough,
    )
    state = end.state
    spread = gauss_newton(pipeline, information, system, at, state) if information else true
    value = jnp.sum(at.misfit) + 0.5 * jnp.sum(state[: pipeline.errors] ** 2)
    value += jnp.sum(end.lam * at.gap) + 0.5 * jnp.sum(jnp.log(spread.factors.pivot))

    # The log-determinant moves with the mode. One more solve, with the same factorisation, gives
    # the adjoint of that dependence; it is the gradient through one Newton step. The mode answers
    # to the true Hessian, whichever gives the determinant.
    given = (pipeline, misfit, information, system, state, at)
    pulls, moved, by_argument = pull_determinant(
        *given, spread.bend, *covariances(pipeline, spread)
    )
    change, new = _solve(pipeline, moved, true.factors, by_argument + pipeline.only_errors(state))
    value += remainder(residuals(pipeline, at, state, end.lam), (change, new - end.lam))
    gradient = pull_system(*given, pulls, pipeline.arguments(change), change, new)
    mode = Mode(state.ravel(), end.lam.ravel(), jnp.min(spread.factors.pivot))
    return jnp.where(end.found & jnp.isfinite(value), value, jnp.inf), gradient, mode


def covariances(pipeline: Pipeline, spread: Determinant) -> tuple[Array, Array]:
    """Of the arguments, and of the λ of what is sent with them. Years are on the last axis."""
    among, with_lam = riccati.covariances(pipeline, spread.factors)
    return jnp.moveaxis(among, 0, -1), jnp.moveaxis(with_lam, 0, -1)


class Pulls(NamedTuple):
    """The derivatives of half the log-determinant, at a fixed mode, by parts of `expand`."""

    by_tangent: Float[Array, "row argument year"]
    by_adjoint: Float[Array, "row year"]
    by_first: Float[Array, "row year"]
    by_second: Float[Array, "row year"]
    by_sum: Float[Array, "row year"]
    by_curvature: Float[Array, "observed year"]


def _of_data(misfit: Law, information: Law | None, data: Tree, x: Array) -> tuple[Array, ...]:
    """The misfit and its slope, and the curvature that it gives the determinant."""
    g, score, curvature = taylor(misfit, data, x)
    return g, score, information(data, x) if information else curvature


def _slope(function: Callable[[Array], Array], x: Array) -> Array:
    return jax.jvp(function, (x,), (jnp.ones_like(x),))[1]


def pull_determinant(
    pipeline: Pipeline,
    misfit: Law,
    information: Law | None,
    system: System,
    state: Array,
    at: Expansion,
    bend: Array,
    covariance: Array,
    with_lam: Array,
) -> tuple[Pulls, Expansion, Array]:
    """Reverse mode by hand through `expand`: `by_x` is the derivative with respect to x.

    Also returns the expansion and the gradient by argument whose Newton step carries the rest.
    """
    network, tangent, adjoint, first, second = system.network, *at[2:6]
    outputs, observed = network.curved.stop, state[-pipeline.observed :]

    # Half the log-determinant depends on each row's bend through its conditional variance, and on
    # its tangent through its covariance with the arguments.
    if pipeline.small:
        shared = total(tangent[:, k, None] * row for k, row in enumerate(covariance))
    else:
        shared = jnp.einsum("rit,ijt->rjt", tangent, covariance)
    by_bend = 0.5 * _along_arguments(shared, tangent)
    direct = lax.dynamic_update_slice_in_dim(bend[:, None] * shared, with_lam, outputs, 0)
    by_tangent, by_value_tangent = network.pulled(first, direct)
    by_curvature = by_bend[-pipeline.observed :]
    by_adjoint: Array
    by_sum_adjoint: Array
    if information:  # then the equations' own second derivatives are not in the determinant
        by_bend = by_adjoint = by_sum_adjoint = jnp.zeros_like(by_bend)
    else:
        by_adjoint, by_sum_adjoint = network.pushed(first, by_bend * second)
    by_first = _along_arguments(by_value_tangent, tangent) + by_sum_adjoint * adjoint
    by_second = by_bend * adjoint
    third = _slope(lambda x: taylor(Network.values, network, x)[2], at.sums)
    by_sum = by_first * second + by_second * third
    steepening = _slope(lambda x: _of_data(misfit, information, system.data, x)[2], observed)
    moved = at._replace(
        gap=at.gap + by_sum_adjoint[outputs:], score=at.score + by_curvature * steepening
    )
    pulls = Pulls(by_tangent, by_adjoint, by_first, by_second, by_sum, by_curvature)
    return pulls, moved, network.pulled(first, by_sum)[0][: network.arguments]


def pull_system(
    pipeline: Pipeline,
    misfit: Law,
    information: Law | None,
    system: System,
    state: Array,
    at: Expansion,
    pulls: Pulls,
    arguments: Array,
    change: Array,
    new: Array,
) -> System:
    """The gradient, given that Newton step's change in the `arguments` and the state, and its λ."""
    network, tangent, adjoint, first, second = system.network, *at[2:6]
    (value, _, _), through_laws = jax.vjp(
        lambda inputs: taylor(Network.values, replace(network, inputs=inputs), at.sums),
        network.inputs,
    )
    step, observed = _along_arguments(tangent, arguments), state[-pipeline.observed :]
    by_sum, by_value = network.pulled(
        first, pulls.by_sum + adjoint * second * step + _on_outputs(network, new)
    )
    source, target = np.array(network.source), np.array(network.target)
    by_weight = by_sum[target] * value[source] + first[source] * _along_arguments(
        pulls.by_tangent[target], tangent[source]
    )
    by_weight += (first * adjoint)[target] * (pulls.by_adjoint + first * step)[source]
    (by_inputs,) = through_laws((by_value, pulls.by_first + adjoint * step, pulls.by_second))
    through_data = jax.vjp(lambda data: _of_data(misfit, information, data, observed), system.data)
    (by_data,) = through_data[1](
        (jnp.ones_like(observed), change[-pipeline.observed :], pulls.by_curvature)
    )
    return System(replace(network, weight=by_weight, constant=by_sum, inputs=by_inputs), by_data)
