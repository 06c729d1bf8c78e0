"""Chains of blackjax's No-U-Turn sampler (Hoffman and Gelman 2014), and their warm-up."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from maunderderiso.compute.arrays import Tree
from maunderderiso.compute.resources import Resources
from maunderderiso.compute.runtime import Device, run
from maunderderiso.compute.streams import generator
from maunderderiso.optimize.descent import Objective
from maunderderiso.posterior.target import Coordinates, Target, lay_out

# Iterations in one call of the compiled program. An interruption waits for no more than these.
_BLOCK = 25
_DOUBLINGS, _STREAM = 9, 30
# The shares of the warm-up. Each but the last ends with a new estimate of the covariance.
_WINDOWS = (0.15, 0.25, 0.4, 0.2)
# A chain's first state is given this log density, so that it leaves at once and the likelihood
# need be compiled only once.
_UNEVALUATED = -1e12


class Chains(NamedTuple):
    """`energy` is the Hamiltonian, and `steps` counts the evaluations of the likelihood."""

    theta: Float[np.ndarray, "chain draw parameter"]
    diverging: Bool[np.ndarray, "chain draw"]
    steps: Float[np.ndarray, "chain draw"]
    energy: Float[np.ndarray, "chain draw"]


class _State(NamedTuple):
    """In whitened coordinates z, of which the sampler's own are centre + root · z."""

    position: Tree
    log_density: Tree
    gradient: Tree
    tuning: Tree


class _Space(NamedTuple):
    coordinates: Coordinates
    centre: np.ndarray
    root: np.ndarray
    problem: Tree
    mode: Tree


class _Settings(NamedTuple):
    """The settings for one block of iterations. `restart` tunes the step size afresh."""

    key: np.ndarray
    iterations: np.ndarray
    tune: np.ndarray
    restart: np.ndarray
    acceptance: np.ndarray


@dataclass(frozen=True)
class _Block:
    objective: Objective

    def _log_density(self, space: _Space, z: jax.Array) -> jax.Array:
        """The mode is always sought from the fit's, so this depends on z alone."""
        y = space.centre + space.root @ z
        theta = jnp.asarray(space.coordinates.theta(y))
        fixed = jax.lax.stop_gradient(theta)
        value, gradient, _ = self.objective(space.problem)(fixed, space.mode)
        # The objective brings its own gradient, which this term hands to JAX.
        gradient = jnp.where(space.coordinates.place.sum(axis=0) > 0, gradient, 0.0)
        found = space.coordinates.log_prior(y) - value - gradient @ (theta - fixed)
        return jnp.where(jnp.isfinite(found), found, -jnp.inf)

    def __call__(self, space: _Space, state: _State, order: _Settings) -> tuple[_State, Tree]:
        from blackjax.adaptation import step_size
        from blackjax.mcmc import hmc, nuts

        start, update, _ = step_size.dual_averaging_adaptation(order.acceptance)
        kernel, size = nuts.build_kernel(), len(space.centre)
        key = jax.random.wrap_key_data(jnp.asarray(order.key), impl="threefry2x32")

        def either(choice: Tree, one: Tree, other: Tree) -> tuple[jax.Array, ...]:
            return tuple(jnp.where(choice, a, b) for a, b in zip(one, other, strict=True))

        def iterate(at: jax.Array, carry: tuple[_State, Tree]) -> tuple[_State, Tree]:
            (*point, tuning), rows = carry
            tuning = step_size.DualAveragingAdaptationState(*tuning)
            length = jnp.exp(jnp.where(order.tune, tuning.log_step_size, tuning.log_step_size_avg))
            new, info = kernel(
                jax.random.fold_in(key, at),
                hmc.HMCState(*point),
                partial(self._log_density, space),
                length,
                jnp.ones(size),
                _DOUBLINGS,
            )
            facts = jnp.array([info.is_divergent, info.num_integration_steps, info.energy])
            rows = rows.at[at].set(jnp.concatenate([new.position, new.logdensity_grad, facts]))
            tuning = either(order.tune, update(tuning, info.acceptance_rate), tuning)
            return _State._make((*new, tuning)), rows

        tuning = either(order.restart, start(0.5 * size**-0.25), state.tuning)
        first = state._replace(tuning=tuning), jnp.zeros((_BLOCK, 2 * size + 3))
        return jax.lax.fori_loop(0, order.iterations, iterate, first)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** exponent @ vectors.T


def _better_root(positions: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """A root of the covariance midway between the draws' and the inverse of their gradients'.

    For a normal posterior that is exact with few draws, where the draws' own is not.
    """
    count, size = positions.shape
    own, slopes = (
        np.cov(values, rowvar=False).reshape(size, size) + np.eye(size) / count
        for values in (positions, gradients)
    )
    half, inverse = _power(slopes, 0.5), _power(slopes, -0.5)
    return _power(inverse @ _power(half @ own @ half, 0.5) @ inverse, 0.5)


def run_chains(
    target: Target,
    draws: int,
    chains: int,
    warmup: int,
    acceptance: float,
    seed: int,
    resources: Resources,
) -> tuple[Chains, Coordinates]:
    """The chains share what their warm-ups learn, so the draws do not depend on the threads."""
    coordinates, centre, covariance = lay_out(target)
    sd, size = np.sqrt(np.diag(covariance)), len(centre)
    root = sd[:, None] * _power(covariance / np.outer(sd, sd), 0.5)
    space = _Space(coordinates, centre, root, target.problem, target.mode)
    untuned = tuple(np.zeros(()) for _ in range(5))
    states = [_State(np.zeros(size), np.array(_UNEVALUATED), np.zeros(size), untuned)] * chains
    keys = [generator(seed, _STREAM, chain) for chain in range(chains)]

    def block(work: tuple[_State, _Settings]) -> tuple[_State, np.ndarray]:
        state, rows = run(_Block(target.objective), target.device, space, *work)
        return state, rows[: work[1].iterations]

    lengths = np.diff(np.round(warmup * np.cumsum([0, *_WINDOWS])).astype(int))
    with resources.bar(chains * (warmup + draws), "Sampling", "draws") as bar:
        for window, length in enumerate([*lengths, draws]):
            tune, found = window < len(_WINDOWS), []
            for done in range(0, length, _BLOCK):
                given = (min(_BLOCK, length - done), tune, tune and not done, acceptance)
                orders = [
                    _Settings(key.integers(2**32, size=2, dtype=np.uint32), *map(np.array, given))
                    for key in keys
                ]
                made = list(resources.map(block, zip(states, orders, strict=True)))
                states = [state for state, _ in made]
                found.append([rows for _, rows in made])
                bar.update(chains * given[0])
            z, gradients, facts = np.split(np.concatenate(found, axis=1), [size, 2 * size], -1)
            if window < len(_WINDOWS) - 1:
                change = _better_root(z.reshape(-1, size), gradients.reshape(-1, size))
                space = space._replace(root=space.root @ change)
                states = [
                    s._replace(
                        position=np.linalg.solve(change, s.position), gradient=s.gradient @ change
                    )
                    for s in states
                ]
    theta = np.asarray(coordinates.theta(centre + z @ space.root.T))
    return Chains(theta, facts[..., 0] > 0, facts[..., 1], facts[..., 2]), coordinates


def _mixing(values: Float[jax.Array, "chain draw parameter"]) -> jax.Array:
    from blackjax import diagnostics

    def of_one(draws: jax.Array) -> jax.Array:
        measures = (diagnostics.ess_bulk, diagnostics.ess_tail, diagnostics.rhat)
        return jnp.stack([measure(draws) for measure in measures])

    return jax.lax.map(of_one, jnp.moveaxis(values, -1, 0))


def mixing(values: Float[np.ndarray, "chain draw parameter"]) -> Float[np.ndarray, "parameter 3"]:
    """Bulk and tail effective sizes, and rank-normalised split R̂ (Vehtari and others 2021)."""
    return np.asarray(run(_mixing, replace(Device.host(), single_kernel=False), values))
