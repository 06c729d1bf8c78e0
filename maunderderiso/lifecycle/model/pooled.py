"""The marginal likelihood of several populations, as the optimiser's objective.

Each population has the θ of one population, taken from the θ of them all. What makes it depart
from that, its z and the common errors, enters its years through channels (laplace/bordered.py).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from maunderderiso.compute.arrays import Array, Tree, namespace
from maunderderiso.laplace import bordered
from maunderderiso.laplace.bordered import Joint
from maunderderiso.lifecycle.model.cycle import cycle_laws
from maunderderiso.lifecycle.model.engines import YEARLY
from maunderderiso.lifecycle.model.indices import variance_cost
from maunderderiso.lifecycle.model.kinds import floored_log
from maunderderiso.lifecycle.model.layout import AFTER, Constraints, Layout, Problem
from maunderderiso.lifecycle.model.parameters import Rates, prior_cost, rates
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.sharing import Entry, between_offset
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.model.transitions import design_matrices


class Stated(NamedTuple):
    """For each z, what a model says of its `between`: that it is held, or the prior of its log."""

    held: Float[np.ndarray, "*fit own"]
    value: Float[np.ndarray, "*fit own"]
    centre: Float[np.ndarray, "*fit own"]
    precision: Float[np.ndarray, "*fit own"]

    @classmethod
    def of(cls, prepared: Prepared, spec: Spec, entry: Entry) -> "Stated":
        offset, (mean, sd) = between_offset(prepared, spec, entry), entry.prior(spec) or (0, np.inf)
        value = np.exp(spec.fixed.get(entry.key, -np.inf) - offset)
        return cls(*np.array([entry.key in spec.fixed, value, mean - offset, sd**-2.0]))


class Ties(NamedTuple):
    """A population's value is scale · θ[source] + shift, after any square and logarithm of θ."""

    source: Int[np.ndarray, "*fit member parameter"]
    scale: Float[np.ndarray, "*fit member parameter"]
    shift: Float[np.ndarray, "*fit member parameter"]
    squared: Bool[np.ndarray, "*fit member parameter"]
    logged: Bool[np.ndarray, "*fit member parameter"]
    # Whether that is the reported value, which the population holds, and not its own θ.
    centred: Bool[np.ndarray, "*fit member parameter"]
    # For each z: where its `between` is in θ, the channel that it enters, and what it multiplies.
    between: Int[np.ndarray, "*fit own"]
    channel: Float[np.ndarray, "*fit own channel"]
    column: Float[np.ndarray, "*fit member own year"]
    stated: Stated


class Pool(NamedTuple):
    """`members` has the populations on an axis after the fits'."""

    members: Problem
    ties: Ties


def constraints_of(members: Problem) -> Constraints:
    """The layout of several populations is always constrained."""
    return cast(Constraints, members.constraints)


def _picked(theta: Array, index: Array) -> Array:
    """θ[index] along the last axis. The gradient of JAX's own would not compile as one kernel."""
    if namespace(theta) is np:
        return np.take_along_axis(
            theta, np.broadcast_to(index, (*theta.shape[:-2], *index.shape[-2:])), -1
        )
    return jnp.where(index[..., None] == np.arange(theta.shape[-1]), theta, 0.0).sum(axis=-1)


def unfolded(pool: Pool, theta: Array) -> tuple[Problem, Array]:
    """Each population's problem and θ, with every z at zero. θ may have more axes than `pool`."""
    xp, ties, given = namespace(theta), pool.ties, constraints_of(pool.members)
    value = _picked(theta[..., None, :], ties.source)
    value = xp.where(ties.squared, value**2, value)
    value = ties.scale * xp.where(ties.logged, floored_log(value), value) + ties.shift
    held = Constraints(
        given.held | ties.centred, xp.where(ties.centred, value, given.centre), *given[2:]
    )
    return pool.members._replace(constraints=held), xp.where(ties.centred, 1.0, value)


def spreads(ties: Ties, theta: Array) -> Float[Array, "*fit own"]:
    """Each z's `between`."""
    free = _picked(theta[..., None, :], ties.between[..., None, :])[..., 0, :]
    return namespace(theta).where(ties.stated.held > 0, ties.stated.value, free)


def spread_cost(ties: Ties, theta: Array) -> Array:
    """The negative log density of the priors on `between`s, without its constant."""
    logs = 0.5 * floored_log(spreads(ties, theta) ** 2)
    return 0.5 * (ties.stated.precision * (logs - ties.stated.centre) ** 2).sum(axis=-1)


def memory(angle: Array, years: int) -> Float[Array, "*fit year year"]:
    """What turns standard normal errors into a stationary AR(1) series with ρ = sin(angle)."""
    xp, lag = namespace(angle), np.subtract.outer(*[np.arange(years)] * 2)
    powers = xp.sin(angle)[..., None, None] ** np.maximum(lag, 0)
    fresh = xp.where(np.arange(years) > 0, xp.cos(angle)[..., None], 1.0)
    return powers * (lag >= 0) * fresh[..., None, :]


@dataclass(frozen=True)
class PooledLikelihood:
    layout: Layout
    # The transitions that have common errors.
    synchronous: tuple[int, ...]

    def loadings(
        self, ties: Ties, theta: Array, rate: Rates
    ) -> Float[Array, "member channel year u"]:
        layout, xp = self.layout, namespace(theta)
        own = ties.column.swapaxes(1, 2) * spreads(ties, theta)
        parts = [own[:, None] * ties.channel.T[:, None]]
        for at in self.synchronous:
            into = np.eye(len(layout.channels))[layout.channels.index((AFTER, at))]
            size = rate.sigma[:, at] * xp.sin(rate.synchrony[:, at])
            series = memory(rate.rho[0, at] if rate.rho.size else xp.zeros(()), layout.years)
            parts.append((size[:, None] * into)[..., None, None] * series)
        # A population's own shares also divide its outputs from before the study.
        early = [(0, 0), (0, 0), (layout.before, 0), (0, 0)]
        return xp.pad(xp.concatenate(parts, axis=-1), early, mode="edge")

    def __call__(self, pool: Pool) -> Callable[..., tuple[jax.Array, jax.Array, Joint]]:
        layout, laws = self.layout, cycle_laws(self.layout)
        shape = bordered.Shape(layout.pipeline, len(pool.ties.between))

        def member(
            stated: Problem, problem: Problem, theta: Array
        ) -> tuple[Tree, Array | float, Tree]:
            rate = rates(layout, problem, theta)
            cost = variance_cost(layout, problem, rate) + prior_cost(layout, stated, rate)
            built = YEARLY.build(layout, problem, design_matrices(layout, problem.terms), rate)
            return built, cost, {name: rate[name] for name in ("sigma", "synchrony", "rho")}

        def build(theta: Array) -> tuple[bordered.Row, Array]:
            systems, cost, rate = jax.vmap(member)(pool.members, *unfolded(pool, theta))
            row = bordered.Row(systems, self.loadings(pool.ties, theta, Rates(**rate)))
            return row, jnp.sum(cost) + spread_cost(pool.ties, theta)

        def evaluate(
            theta: Array, start: Joint, rough: Array | bool = False
        ) -> tuple[jax.Array, jax.Array, Joint]:
            (row, cost), pull_back = jax.vjp(build, theta)
            value, by_row, mode = bordered.marginal(
                shape, laws.misfit, row, start, laws.information, rough
            )
            return jnp.add(value, cost), pull_back((by_row, jnp.ones_like(cost)))[0], mode

        return evaluate
