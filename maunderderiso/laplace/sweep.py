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
from functools import reduce
from typing import NamedTuple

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
_LONGEST_STEP = 1.5
_MOST_SWEEPS = 50
_SMALLEST_PIVOT = 1e-3


class System(NamedTuple):
    """The numbers that define a model: its year, and the inputs of its misfit g."""

    network: Network
    data: Tree


class _Expansion(NamedTuple):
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


def _total(parts: Iterable[Array]) -> Array:
    """Written out, a sum is vectorised along the years. XLA's own reduction is not."""
    return reduce(jnp.add, parts)


def _along_arguments(left: Array, right: Array) -> Float[Array, "row year"]:
    return (left * right).sum(axis=-2)


def _on_outputs(network: Network, values: Array) -> Array:
    """A value for each row, from those for the last rows."""
    rows = jnp.zeros_like(network.constant)
    return lax.dynamic_update_slice_in_dim(rows, values, len(rows) - len(values), 0)


def _expand(
    pipeline: Pipeline, misfit: Law, system: System, state: Array, lam: Array, exact: Array
) -> tuple[_Expansion, Factors]:
    """With the Hessian of the Lagrangian factorised; unless `exact`, that of Gauss and Newton."""
    network, outputs, size = system.network, state[pipeline.errors :], system.network.arguments
    sums = network.sums(pipeline.arguments(state))
    first, second = taylor(Network.values, network, sums)[1:]
    tangent = network.forward(first, jnp.tile(jnp.eye(len(sums), size)[..., None], sums.shape[1]))
    adjoint = network.backward(first, _on_outputs(network, lam))
    g, score, curvature = taylor(misfit, system.data, outputs[pipeline.sent :])
    curvature = jnp.where(exact, curvature, jnp.abs(curvature))
    bend = exact * adjoint * second + _on_outputs(network, curvature)
    gap = sums[network.curved.stop :] - outputs
    expansion = _Expansion(sums, gap, tangent, adjoint, first, second, bend, g, score, curvature)
    return expansion, _factorize(pipeline, network, tangent, bend, network.curved)


def _factorize(
    pipeline: Pipeline, network: Network, tangent: Array, bend: Array, curved: slice
) -> Factors:
    """Of the Hessian to which the observed rows, and those that are `curved`, add their `bend`."""
    rows = np.r_[curved, len(bend) - pipeline.observed : len(bend)]
    if pipeline.small:
        hessian = _total((bend[r] * tangent[r])[:, None] * tangent[r] for r in rows.tolist())
    else:
        hessian = jnp.einsum("rit,rjt->ijt", bend[rows, None] * tangent[rows], tangent[rows])
    hessian += np.diag(1.0 * (np.arange(network.arguments) < pipeline.errors))[..., None]
    slope = tangent[network.curved.stop :][: pipeline.sent]
    return riccati.factorize(pipeline, *(jnp.moveaxis(a, -1, 0) for a in (slope, hessian)))


def _solve(
    pipeline: Pipeline, at: _Expansion, factors: Factors, by_argument: Float[Array, "argument year"]
) -> tuple[Array, Array]:
    """The change in the state and the new λ that solve the linearised stationarity conditions.

    `by_argument` is the gradient of the costs that do not go through an output.
    """
    sent, seen = pipeline.sent, at.tangent[-pipeline.observed :]
    pull = at.score + at.curvature * at.gap[sent:]
    own = by_argument + _total(seen * pull[:, None])
    found = riccati.solve(pipeline, factors, own.T, at.gap[:sent].T)
    arguments, made, lam = (part.T for part in found)
    observed = at.gap[sent:] + _along_arguments(seen, arguments)
    return (
        jnp.concatenate([arguments[: pipeline.errors], made, observed]),
        jnp.concatenate([lam, at.score + at.curvature * observed]),
    )


class _Newton(NamedTuple):
    """`length` is that of the step that led here, and `exact` is for the next."""

    state: Array
    lam: Array
    length: Array
    exact: Array
    sweeps: Array
    found: Array


_Carry = tuple[_Newton, _Expansion, Factors]


def _find_mode(
    pipeline: Pipeline, expand: Callable[[_Newton], tuple[_Expansion, Factors]], start: Mode
) -> _Carry:
    """Damped Newton steps. Where the Hessian is not positive, one Gauss-Newton step is taken."""

    def sweep(carry: _Carry) -> _Carry:
        at = carry[0]
        expansion, factors = expand(at)
        positive = jnp.min(factors.pivot) > _SMALLEST_PIVOT
        found = positive & at.exact & (at.length <= _LAST_STEP)

        def step() -> tuple[Array, Array, Array]:
            change, new = _solve(pipeline, expansion, factors, pipeline.only_errors(at.state))
            length = jnp.max(jnp.abs(change[pipeline.errors + pipeline.linear :]))
            share = jnp.minimum(1.0, _LONGEST_STEP / length)
            length = jnp.where(at.exact, length, 1.0 + length)
            return at.state + share * change, at.lam + share * (new - at.lam), length

        state, lam, length = lax.cond(
            positive & ~found, step, lambda: (at.state, at.lam, jnp.ones(()))
        )
        lost = ~jnp.isfinite(length) | ~(positive | at.exact)
        sweeps = jnp.where(lost, _MOST_SWEEPS, at.sweeps + 1)
        return _Newton(state, lam, length, positive, sweeps, found), expansion, factors

    def unfinished(carry: _Carry) -> Array:
        return ~carry[0].found & (carry[0].sweeps < _MOST_SWEEPS)

    first = _Newton._make(map(jnp.asarray, (*pipeline.unpack(*start[:2]), 1.0, True, 0, False)))
    expansion, factors = jax.tree.map(jnp.zeros_like, jax.eval_shape(expand, first))
    return lax.while_loop(unfinished, sweep, (first, expansion, factors))


class _Determinant(NamedTuple):
    """The Hessian whose determinant is taken: the true one, unless there is `information`."""

    bend: Float[Array, "row year"]
    factors: Factors
    information: Law | None


def marginal(
    pipeline: Pipeline, misfit: Law, system: System, start: Mode, information: Law | None = None
) -> tuple[Array, System, Mode]:
    """−log marginal likelihood, its exact gradient with respect to `system`, and the mode.

    The value is infinite where no mode was found or the stationary point is a saddle. With the
    `information` of each observed output, it is the Gauss-Newton form.
    """
    expand = jax.jit(lambda at: _expand(pipeline, misfit, system, at.state, at.lam, at.exact))
    end, at, factors = _find_mode(pipeline, expand, start)
    spread = _Determinant(at.bend, factors, None)
    if information:
        weight = information(system.data, end.state[-pipeline.observed :])
        bend = _on_outputs(system.network, weight)
        own = _factorize(pipeline, system.network, at.tangent, bend, slice(0, 0))
        spread = _Determinant(bend, own, information)
    value = jnp.sum(at.misfit) + 0.5 * jnp.sum(end.state[: pipeline.errors] ** 2)
    value += jnp.sum(end.lam * at.gap) + 0.5 * jnp.sum(jnp.log(spread.factors.pivot))
    gradient = _gradient(pipeline, misfit, system, end.state, at, factors, spread)
    mode = Mode(end.state.ravel(), end.lam.ravel(), jnp.min(spread.factors.pivot))
    return jnp.where(end.found & jnp.isfinite(value), value, jnp.inf), gradient, mode


def _third(law: Law, inputs: Tree, x: Array) -> Array:
    return jax.jvp(lambda z: taylor(law, inputs, z)[2], (x,), (jnp.ones_like(x),))[1]


def _gradient(
    pipeline: Pipeline,
    misfit: Law,
    system: System,
    state: Array,
    at: _Expansion,
    factors: Factors,
    spread: _Determinant,
) -> System:
    """Reverse mode by hand through `_expand`: `by_x` is the derivative with respect to x."""
    network, tangent, adjoint = system.network, at.tangent, at.adjoint
    outputs, observed = network.curved.stop, state[-pipeline.observed :]
    first, second = at.first, at.second
    (value, _, _), through_laws = jax.vjp(
        lambda inputs: taylor(Network.values, replace(network, inputs=inputs), at.sums),
        network.inputs,
    )

    third = _third(Network.values, network, at.sums)

    # Half the log-determinant depends on each row's bend through its conditional variance, and on
    # its tangent through its covariance with the arguments.
    covariance, with_lam = (
        jnp.moveaxis(a, 0, -1) for a in riccati.covariances(pipeline, spread.factors)
    )
    if pipeline.small:
        shared = _total(tangent[:, k, None] * row for k, row in enumerate(covariance))
    else:
        shared = jnp.einsum("rit,ijt->rjt", tangent, covariance)
    by_bend = 0.5 * _along_arguments(shared, tangent)
    direct = spread.bend[:, None] * shared
    direct = lax.dynamic_update_slice_in_dim(direct, with_lam, outputs, 0)
    by_tangent, by_value_tangent = network.pulled(first, direct)
    by_adjoint: Array
    by_sum_adjoint: Array
    by_curvature = by_bend[-pipeline.observed :]
    if spread.information:  # then the equations' own second derivatives are not in the determinant
        by_bend = by_adjoint = by_sum_adjoint = jnp.zeros_like(by_bend)
    else:
        by_adjoint, by_sum_adjoint = network.pushed(first, by_bend * second)

    def of_data(data: Tree, x: Array) -> tuple[Array, Array, Array]:
        g, score, curvature = taylor(misfit, data, x)
        return g, score, spread.information(data, x) if spread.information else curvature

    ones = jnp.ones_like(observed)
    steepening = jax.jvp(lambda x: of_data(system.data, x)[2], (observed,), (ones,))[1]
    by_first = _along_arguments(by_value_tangent, tangent) + by_sum_adjoint * adjoint
    by_second = by_bend * adjoint
    by_sum = by_first * second + by_second * third

    # The log-determinant moves with the mode. One more solve, with the same factorisation,
    # gives the adjoint of that dependence; it is the gradient through one Newton step. The mode
    # answers to the true Hessian, whichever gives the determinant.
    moved = at._replace(
        gap=at.gap + by_sum_adjoint[outputs:],
        score=at.score + by_curvature * steepening,
    )
    by_argument = network.pulled(first, by_sum)[0][: network.arguments]
    change, new = _solve(pipeline, moved, factors, by_argument + pipeline.only_errors(state))
    step = _along_arguments(tangent, pipeline.arguments(change))
    by_sum, by_value = network.pulled(
        first, by_sum + adjoint * second * step + _on_outputs(network, new)
    )

    source, target = np.array(network.source), np.array(network.target)
    by_weight = by_sum[target] * value[source] + first[source] * _along_arguments(
        by_tangent[target], tangent[source]
    )
    by_weight += (first * adjoint)[target] * (by_adjoint + first * step)[source]
    (by_inputs,) = through_laws((by_value, by_first + adjoint * step, by_second))
    (by_data,) = jax.vjp(lambda data: of_data(data, observed), system.data)[1](
        (ones, change[-pipeline.observed :], by_curvature)
    )
    return System(replace(network, weight=by_weight, constant=by_sum, inputs=by_inputs), by_data)
