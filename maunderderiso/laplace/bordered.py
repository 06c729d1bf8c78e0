"""The Laplace approximation for a row of yearly sweeps that share some standard normal errors.

Each member's year has further arguments, its *channels*, which are `loadings` times a vector u. The
first `own` elements of u belong to the member alone, and the rest are common to all. Given u the
members are independent, so the Hessian is a row of sweeps with a border:

    log det H = Σ log det H[member] + log det(I + Σ what each member adds to the border)

The cost is linear in the members. docs/method.md has the derivation.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, Tree
from maunderderiso.laplace import riccati, sweep
from maunderderiso.laplace.network import Law
from maunderderiso.laplace.pipeline import Pipeline
from maunderderiso.laplace.sweep import Determinant, Expansion, System


class Row(NamedTuple):
    """Every array has the members on its first axis."""

    systems: System
    loadings: Float[Array, "member channel year u"]


class Shape(NamedTuple):
    pipeline: Pipeline
    own: int


class Joint(NamedTuple):
    """The mode of a row, with the covariance of u given the data."""

    state: Float[Array, "*fit member state"]
    multiplier: Float[Array, "*fit member multiplier"]
    smallest_pivot: Float[Array, "*fit"]
    own: Float[Array, "*fit member own"]
    common: Float[Array, "*fit common"]
    # Of each member's own u with all of its u, and of the common u among themselves.
    of_own: Float[Array, "*fit member own u"]
    of_common: Float[Array, "*fit common common"]
    # Each member's slope and curvature in the common u, and how its own u follow those.
    slope: Float[Array, "*fit member common"]
    curvature: Float[Array, "*fit member common common"]
    following: Float[Array, "*fit member own common"]

    @classmethod
    def at(cls, state: np.ndarray, multiplier: np.ndarray, own: int, common: np.ndarray) -> "Joint":
        """To start from, with each member's own u at zero."""
        (fits, members), size = state.shape[:2], common.shape[1]
        each = [(own,), (own, own + size), (size,), (size, size), (own, size)]
        z, of_own, *rest = (np.zeros((fits, members, *shape)) for shape in each)
        of_common = np.zeros((fits, size, size))
        return cls(state, multiplier, np.ones(fits), z, common, of_own, of_common, *rest)


class _Responses(NamedTuple):
    """How a member's mode follows each element of its u, and the curvature that this leaves."""

    arguments: Float[Array, "argument year u"]
    sent: Float[Array, "sent year u"]
    lam: Float[Array, "sent year u"]
    # The cost's slope in each channel.
    force: Float[Array, "channel year u"]
    # With the member's own u eliminated: their covariance given the common u, how they follow
    # those, and the curvature that is left in the common u.
    inverse: Float[Array, "own own"]
    following: Float[Array, "own common"]
    left: Float[Array, "common common"]
    pivot: Float[Array, "own"]


class _Border(NamedTuple):
    members: _Responses
    inverse: Float[Array, "common common"]
    pivot: Float[Array, "common"]

    def smallest(self) -> Array:
        return jnp.min(jnp.concatenate([self.pivot, self.members.pivot.ravel(), jnp.ones(1)]))


def _inverted(matrix: Array) -> tuple[Array, Array]:
    """The inverse of I plus a symmetric matrix, and its pivots."""
    if not len(matrix):
        return matrix, jnp.zeros(0)
    root, pivot = riccati.eliminate(matrix + np.eye(len(matrix)))
    return root.T @ (root / pivot[:, None]), pivot


def _product(shape: Shape, left: Array, right: Array) -> Array:
    """Of wide matrices. Within one kernel XLA is ten times faster at it a row at a time."""
    if not shape.pipeline.small:
        return left @ right
    rows = lax.map(lambda row: row @ right, left.reshape(-1, len(right)))
    return rows.reshape(*left.shape[:-1], right.shape[1])


def _respond(shape: Shape, at: Expansion, spread: Determinant, loadings: Array) -> _Responses:
    pipeline, own = shape.pipeline, shape.own
    core, hessian = pipeline.errors + pipeline.sent, spread.hessian
    slope = at.tangent[-pipeline.outputs :][: pipeline.sent, core:]

    def through(matrix: Array, vectors: Array) -> Array:
        return sweep.total(matrix[:, k, :, None] * row for k, row in enumerate(vectors))

    gradient, gap = through(hessian[:core, core:], loadings), through(slope, loadings)
    found = riccati.solve_many(
        pipeline, spread.factors, gradient.swapaxes(0, 1), gap.swapaxes(0, 1)
    )
    arguments, sent, lam = (part.swapaxes(0, 1) for part in found)
    arguments = jnp.concatenate([arguments, loadings])
    force = through(hessian[core:], arguments) + through(slope.swapaxes(0, 1), lam)
    size = loadings.shape[-1]
    added = _product(shape, loadings.reshape(-1, size).T, force.reshape(-1, size))
    inverse, pivot = _inverted(added[:own, :own])
    following = -inverse @ added[:own, own:]
    left = added[own:, own:] + _product(shape, added[own:, :own], following)
    return _Responses(arguments, sent, lam, force, inverse, following, left, pivot)


def _border(members: _Responses) -> _Border:
    return _Border(members, *_inverted(members.left.sum(axis=0)))


def _whole(own: Array, common: Array) -> Float[Array, "member u"]:
    return jnp.hstack([own, jnp.broadcast_to(common, (len(own), len(common)))])


class _Expanded(NamedTuple):
    at: Expansion
    true: Determinant
    border: _Border
    # Each member's residuals in its state, and its slope in u.
    by_state: Float[Array, "member state year"]
    by_u: Float[Array, "member u"]


def _expand(
    shape: Shape, misfit: Law, row: Row, point: Tree, lam: Array, exact: Array
) -> _Expanded:
    pipeline = shape.pipeline

    def member(given: Tree) -> Tree:
        (system, loadings), state, lam, u = given
        at, true = sweep.expand(pipeline, misfit, system, state, lam, exact, loadings @ u)
        force = at.adjoint[pipeline.errors + pipeline.sent :][: pipeline.channels].ravel()
        by_state = sweep.residuals(pipeline, at, state, lam)[0]
        by_u = force @ loadings.reshape(len(force), -1)
        return at, true, _respond(shape, at, true, loadings), by_state, by_u

    at, true, members, *slopes = lax.map(member, (row, point[0], lam, _whole(*point[1:])))
    return _Expanded(at, true, _border(members), *slopes)


def _residuals(there: _Expanded, point: Tree, _: Array) -> Tree:
    """As the sweep's."""
    (_, own, common), size = point, point[1].shape[1]
    by_u = own + there.by_u[:, :size], common + there.by_u[:, size:].sum(axis=0)
    return (there.by_state, *by_u), there.at.gap


def _solve(
    shape: Shape, row: Row, there: _Expanded, by_argument: Array, point: Tree
) -> tuple[Tree, Array, Array]:
    """As the sweep's solve, with u free: the change in the point, λ, and that in the arguments."""
    pipeline, (members, inverse, _) = shape.pipeline, there.border
    core, own = pipeline.errors + pipeline.sent, shape.own

    def given_u(given: Tree) -> tuple[Array, Array, Array, Array]:
        at, true, by_argument, loadings = given
        gradient = sweep.pulled(pipeline, at, by_argument)
        found = riccati.solve(pipeline, true.factors, gradient[:core].T, at.gap[: pipeline.sent].T)
        arguments, sent, lam = (part.T for part in found)
        slope = at.tangent[-pipeline.outputs :][: pipeline.sent, core:]
        force = gradient[core:] + (true.hessian[core:, :core] * arguments).sum(axis=1)
        force += (slope * lam[:, None]).sum(axis=0)
        return arguments, sent, lam, force.ravel() @ loadings.reshape(force.size, -1)

    arguments, sent, lam, slope = lax.map(
        given_u, (there.at, there.true, by_argument, row.loadings)
    )
    of_own = slope[:, :own] + point[1]
    of_common = (
        point[2] + slope[:, own:].sum(axis=0) + (of_own[..., None] * members.following).sum((0, 1))
    )
    common = -inverse @ of_common
    moved = (members.following * common).sum(axis=2) - (members.inverse * of_own[:, None]).sum(
        axis=2
    )

    def finished(given: Tree) -> tuple[Array, Array, Array]:
        at, response, u, arguments, sent, lam = given
        arguments = jnp.pad(arguments, [(0, pipeline.channels), (0, 0)]) + response.arguments @ u
        made = (arguments, sent + response.sent @ u, lam + response.lam @ u)
        return (*sweep.completed(pipeline, at, *made), arguments)

    given = (there.at, members, _whole(moved, common), arguments, sent, lam)
    change, new, arguments = lax.map(finished, given)
    return (change, moved, common), new, arguments


def _only_errors(pipeline: Pipeline, states: Array) -> Array:
    return jnp.pad(jax.vmap(pipeline.only_errors)(states), [(0, 0), (0, pipeline.channels), (0, 0)])


def _covariance(member: _Responses, common: Array) -> Float[Array, "u u"]:
    side = member.following @ common
    return jnp.block([[member.inverse + side @ member.following.T, side], [side.T, common]])


def marginal(
    shape: Shape,
    misfit: Law,
    row: Row,
    start: Joint,
    information: Law | None = None,
    rough: Array | bool = False,
) -> tuple[Array, Row, Joint]:
    """As `sweep.marginal`."""
    pipeline = shape.pipeline

    def step(there: _Expanded, point: Tree) -> tuple[Tree, Array, Array]:
        change, new, _ = _solve(shape, row, there, _only_errors(pipeline, point[0]), point)
        return change, new, jnp.max(jnp.abs(change[0][:, pipeline.errors + pipeline.linear :]))

    def smallest(there: _Expanded) -> Array:
        return jnp.minimum(jnp.min(there.true.factors.pivot), there.border.smallest())

    expand = jax.jit(partial(_expand, shape, misfit, row))
    states, lam = pipeline.unpack(start.state, start.multiplier)
    first = ((states, start.own, start.common), lam)
    end, there = sweep.find_mode(first, expand, smallest, step, _residuals, rough)
    (states, own, common), spread, border = end.state, there.true, there.border
    if information:

        def member(given: Tree) -> tuple[Determinant, _Responses]:
            (system, loadings), at, state = given
            found = sweep.gauss_newton(pipeline, information, system, at, state)
            return found, _respond(shape, at, found, loadings)

        spread, members = lax.map(member, (row, there.at, states))
        border = _border(members)
    pivots = (spread.factors.pivot, border.members.pivot, border.pivot)
    value = jnp.sum(there.at.misfit) + jnp.sum(end.lam * there.at.gap)
    value += 0.5 * sum(jnp.sum(part**2) for part in (states[:, : pipeline.errors], own, common))
    value += 0.5 * sum(jnp.sum(jnp.log(pivot)) for pivot in pivots)

    def before(given: Tree) -> Tree:
        """The covariances are each member's own, plus a correction of the border's rank."""
        system, state, at, spread, response = given
        among, with_lam = sweep.covariances(pipeline, spread)
        covariance = _covariance(response, border.inverse)
        scaled, wider = _product(shape, response.arguments, covariance), (0, pipeline.channels)
        among = jnp.pad(among, [wider, wider, (0, 0)]) + (response.arguments[:, None] * scaled).sum(
            -1
        )
        with_lam = jnp.pad(with_lam, [(0, 0), wider, (0, 0)]) + (
            response.lam[:, None] * scaled
        ).sum(-1)
        given = (pipeline, misfit, information, system, state, at, spread.bend, among, with_lam)
        by_loadings = _product(shape, response.force, covariance)
        return sweep.pull_determinant(*given), by_loadings, covariance

    given = (row.systems, states, there.at, spread, border.members)
    (pulls, moved, by_argument), by_loadings, covariances = lax.map(before, given)
    by_argument += _only_errors(pipeline, states)
    change, new, arguments = _solve(shape, row, there._replace(at=moved), by_argument, end.state)
    value += sweep.remainder(_residuals(there, end.state, end.lam), (change, new - end.lam))

    def after(given: Tree) -> System:
        return sweep.pull_system(pipeline, misfit, information, *given)

    by_systems = lax.map(after, (row.systems, states, there.at, pulls, arguments, change[0], new))
    channels = slice(
        pipeline.errors + pipeline.sent, pipeline.errors + pipeline.sent + pipeline.channels
    )
    by_loadings += (
        by_systems.network.constant[:, channels, :, None] * _whole(own, common)[:, None, None]
    )
    by_loadings += there.at.adjoint[:, channels, :, None] * _whole(*change[1:])[:, None, None]
    state, lam = (part.reshape(len(part), -1) for part in (states, end.lam))
    pivot = jnp.minimum(jnp.min(pivots[0]), border.smallest())
    of_u, true = (covariances[:, : shape.own], border.inverse), there.border.members
    coupling = there.by_u[:, shape.own :], true.left, true.following
    mode = Joint(state, lam, pivot, own, common, *of_u, *coupling)
    value = jnp.where(end.found & jnp.isfinite(value), value, jnp.inf)
    return value, Row(by_systems, by_loadings), mode
