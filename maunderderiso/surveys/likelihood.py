"""The likelihood of repeated visits to units whose state is hidden, with stations' own errors.

A model comes in two halves: what visits say of each state, and how states are distributed. A
station's error moves the logit of detection in all its visits (equation 13 of Fleishman and
others). It is summed out on a grid if stations and sites are nested either way. If they cross, it
is left to the Laplace approximation.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Float, Int
from scipy import special

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.surveys.linear_predictor import Linear

NEVER = -1e30
# Each station holds whole sites; each lies within one unit; or neither.
AROUND, WITHIN, CROSSED = "around", "within", "crossed"
_REACH = 6.5


class Stations(NamedTuple):
    """`owner` is each site's station or, if they lie `WITHIN` units, each station's unit."""

    of_visit: Int[Array, "visit"]
    owner: Int[Array, "member"]
    zeros: Float[Array, "station"]
    nodes: Float[Array, "node"]
    log_weights: Float[Array, "node"]


class Seen(NamedTuple):
    """`ways` has the terms of each state's log-likelihood that hold no parameter.

    A unit is a site in a season. Sites are independent, and most models have one season of them.
    """

    linear: tuple[Linear, ...]
    y: Float[Array, "visit"]
    used: Float[Array, "visit"]
    unit: Int[Array, "visit"]
    ways: Float[Array, "unit state"]
    visited: Float[Array, "season site"]
    stations: Stations | None


class Halves(NamedTuple):
    """A model at some parameters.

    `evidence` takes a shift in each visit's detection, and adds the visits up by a segment of each.
    From the units' evidence, `loglik` gives each site's and `states` the chances of each state.
    """

    evidence: Callable[[Array | float, Array, int], Float[Array, "segment state"]]
    loglik: Callable[[Array], Float[Array, "site"]]
    states: Callable[[Array], Float[np.ndarray, "unit state"]]


def grid(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and log weights for a standard normal. Evenly spaced ones suit any number of modes."""
    nodes = np.linspace(-_REACH, _REACH, count)
    return nodes, special.log_softmax(-0.5 * nodes**2)


def summed(values: Float[Array, "each *n"], segment: Array, count: int) -> Array:
    if namespace(values, segment) is jnp:
        return jax.ops.segment_sum(values, segment, count)
    if values.ndim == 1:
        return np.bincount(segment, values, count)
    total = np.zeros((count, *values.shape[1:]))
    np.add.at(total, segment, values)
    return total


def log_sum(terms: Array, axis: int) -> Array:
    return (special.logsumexp if namespace(terms) is np else jax.nn.logsumexp)(terms, axis=axis)


def independent(
    evidence: Callable[[Array | float, Array, int], Array], prior: Array, data: Seen
) -> Halves:
    """For units whose states are independent, with these log chances."""
    return Halves(
        evidence,
        lambda found: data.visited[0] * log_sum(prior + found, 1),
        lambda found: special.softmax(prior + found, axis=1),
    )


def _over_nodes(at: Callable[[Array], Array], sigma: Array, stations: Stations) -> Array:
    """The log mean of exp(at(error)). Nodes are taken in turn, to keep memory flat."""
    shifts, weights = sigma * stations.nodes, stations.log_weights
    if namespace(shifts) is np:
        total = -np.inf
        for shift, weight in zip(shifts, weights, strict=True):
            total = np.logaddexp(total, weight + at(shift))
        return np.asarray(total)
    add = jax.checkpoint(lambda total, node: (jnp.logaddexp(total, node[1] + at(node[0])), None))
    return lax.scan(add, jnp.full(jax.eval_shape(at, shifts[0]).shape, NEVER), (shifts, weights))[0]


@dataclass(frozen=True)
class Likelihood:
    """With stations, their σ is the last parameter."""

    model: Callable[[Array, Seen], Halves]
    nesting: str = ""

    def _evidence(self, halves: Halves, theta: Array, random: Array, data: Seen) -> Array:
        """By unit and state, unless stations lie `AROUND` sites."""
        stations, units = data.stations, len(data.ways)
        if stations is None:
            return data.ways + halves.evidence(0.0, data.unit, units)
        if self.nesting == CROSSED:
            return data.ways + halves.evidence(
                theta[-1] * random[stations.of_visit], data.unit, units
            )
        by_station = _over_nodes(
            lambda shift: halves.evidence(shift, stations.of_visit, len(stations.zeros)),
            theta[-1],
            stations,
        )
        return data.ways + summed(by_station, stations.owner, units)

    @staticmethod
    def _shifted(
        halves: Halves, data: Seen, stations: Stations, shift: Array
    ) -> tuple[Array, Array]:
        """With one error at every station: the units' evidence, and each station's loglik."""
        found = data.ways + halves.evidence(shift, data.unit, len(data.ways))
        return found, summed(halves.loglik(found), stations.owner, len(stations.zeros))

    def by_station(self, halves: Halves, theta: Array, data: Seen, stations: Stations) -> Array:
        return _over_nodes(
            lambda s: self._shifted(halves, data, stations, s)[1], theta[-1], stations
        )

    def __call__(self, theta: Array, random: Array, data: Seen) -> Any:
        """The negative joint log density."""
        halves = self.model(theta, data)
        if data.stations is not None and self.nesting == AROUND:
            return -self.by_station(halves, theta, data, data.stations).sum()
        prior = 0.5 * (random**2 + math.log(2 * math.pi)).sum()
        return prior - halves.loglik(self._evidence(halves, theta, random, data)).sum()

    def states(self, theta: np.ndarray, random: np.ndarray, data: Seen) -> np.ndarray:
        """(unit, state) chances given the visits. Crossed stations' errors are held at `random`."""
        halves, stations = self.model(theta, data), data.stations
        if stations is None or self.nesting != AROUND:
            return halves.states(self._evidence(halves, theta, random, data))
        total, chances = self.by_station(halves, theta, data, stations), np.zeros(data.ways.shape)
        owner = np.tile(stations.owner, len(data.visited))
        for node, weight in zip(stations.nodes, stations.log_weights, strict=True):
            found, own = self._shifted(halves, data, stations, theta[-1] * node)
            chances += np.exp(weight + own - total)[owner, None] * halves.states(found)
        return chances
