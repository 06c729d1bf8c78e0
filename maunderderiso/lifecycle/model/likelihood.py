"""The marginal likelihood of a life cycle: by the scalar sweep for a chain, or else by years."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, Tree, namespace
from maunderderiso.laplace import chain, conditional, sweep
from maunderderiso.laplace.chain import Chain, Mode
from maunderderiso.laplace.sweep import System
from maunderderiso.lifecycle.model import observations, transitions
from maunderderiso.lifecycle.model.layout import Layout, Problem
from maunderderiso.lifecycle.model.observations import Sighting
from maunderderiso.lifecycle.model.parameters import Rates, prior_cost, rates, steepness_cost
from maunderderiso.lifecycle.model.transitions import DesignMatrices
from maunderderiso.lifecycle.model.year import Year, build_year, by_year, network, outputs


class Cycle(NamedTuple):
    """A model and its data, with years on the last axis of every array."""

    year: Year
    sighting: Sighting
    counts: Float[Array, "counted year"]
    sample_size: Float[Array, "counted year"]


def build_chain(layout: Layout, problem: Problem, design: DesignMatrices, rate: Rates) -> Chain:
    by_state, sums = (
        partial(transitions.by_state, layout),
        transitions.summed(design, rate.coefficients),
    )
    return Chain(
        rate.initial[..., 0],
        by_state(rate.variance),
        transitions.build_transition(sums, rate, by_state),
        observations.build_sighting(layout, problem, rate),
    )


def chain_laws(layout: Layout) -> chain.Laws:
    misfit = partial(observations.misfit, observations.is_lognormal(layout))
    return chain.Laws(transitions.next_state, misfit, layout.initial_sd[0] ** 2)


def build_cycle(layout: Layout, problem: Problem, design: DesignMatrices, rate: Rates) -> Cycle:
    sighting = jax.tree.map(
        lambda flat: by_year(flat, len(layout.watched), layout.before),
        observations.build_sighting(layout, problem, rate),
    )
    none = np.zeros((0, layout.before + layout.years))
    counts = (none, none) if problem.extras is None else problem.extras[2:]
    return Cycle(build_year(layout, problem, design, rate), sighting, *counts)


def cycle_misfit(layout: Layout, cycle: Cycle, seen: Float[Array, "*fit observed year"]) -> Array:
    watched, lognormal = len(layout.watched), np.array(layout.lognormal)[..., None]
    by_rank = jax.tree.map(lambda a: np.moveaxis(a, -3, 0) if a.ndim > 3 else a, cycle.sighting)
    of_indices = observations.misfit(lognormal, by_rank, seen[..., :watched, :])
    of_counts = observations.count_misfit(cycle.counts, cycle.sample_size, seen[..., watched:, :])
    return namespace(seen).concatenate([of_indices, of_counts], axis=-2)


def cycle_laws(layout: Layout) -> conditional.Laws:
    def year(cycle: Cycle, arguments: Array) -> Array:
        return outputs(layout, cycle.year, arguments)

    return conditional.Laws(layout.pipeline, year, partial(cycle_misfit, layout))


def build_system(layout: Layout, problem: Problem, design: DesignMatrices, rate: Rates) -> System:
    cycle = build_cycle(layout, problem, design, rate)
    return System(network(layout, cycle.year), cycle)


@dataclass(frozen=True)
class Likelihood:
    """The objective for `optimize.descent`. Equal layouts make equal objectives."""

    layout: Layout

    def __call__(
        self, problem: Problem
    ) -> Callable[[Array, Mode], tuple[jax.Array, jax.Array, Mode]]:
        layout, design = self.layout, transitions.design_matrices(self.layout, problem.terms)

        def build(theta: Array) -> tuple[Tree, Array | float]:
            """With the part of the objective that does not involve the states."""
            rate = rates(layout, problem, theta)
            built = (build_chain if layout.scalar else build_system)(layout, problem, design, rate)
            cost = observations.variance_cost(layout, problem, rate)
            return built, cost + prior_cost(layout, problem, rate) + steepness_cost(
                layout, problem, rate
            )

        def evaluate(theta: Array, start: Mode) -> tuple[jax.Array, jax.Array, Mode]:
            (built, cost), pull_back = jax.vjp(build, theta)
            by_built: Tree
            if layout.scalar:
                value, by_built, mode = chain.marginal(chain_laws(layout), built, start)
            else:
                value, by_built, mode = sweep.marginal(
                    layout.pipeline, partial(cycle_misfit, layout), built, start
                )
            return jnp.add(value, cost), pull_back((by_built, jnp.ones_like(cost)))[0], mode

        return evaluate
