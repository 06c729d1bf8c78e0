"""The marginal likelihood of a life cycle, with its priors, as the optimiser's objective."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from maunderderiso.compute.arrays import Array, Tree
from maunderderiso.laplace.chain import Mode
from maunderderiso.lifecycle.model.engines import engine_of
from maunderderiso.lifecycle.model.indices import variance_cost
from maunderderiso.lifecycle.model.layout import Layout, Problem
from maunderderiso.lifecycle.model.parameters import prior_cost, rates, steepness_cost
from maunderderiso.lifecycle.model.transitions import design_matrices


@dataclass(frozen=True)
class Likelihood:
    """The objective for `optimize.descent`. Equal layouts make equal objectives."""

    layout: Layout

    def __call__(self, problem: Problem) -> Callable[..., tuple[jax.Array, jax.Array, Mode]]:
        layout, engine = self.layout, engine_of(self.layout)
        design = design_matrices(layout, problem.terms)

        def build(theta: Array) -> tuple[Tree, Array | float]:
            """With the part of the objective that does not involve the states."""
            rate = rates(layout, problem, theta)
            cost = variance_cost(layout, problem, rate) + prior_cost(layout, problem, rate)
            cost += steepness_cost(layout, problem, rate)
            return engine.build(layout, problem, design, rate), cost

        def evaluate(
            theta: Array, start: Mode, rough: Array | bool = False
        ) -> tuple[jax.Array, jax.Array, Mode]:
            (built, cost), pull_back = jax.vjp(build, theta)
            value, by_built, mode = engine.marginal(layout, built, start, rough)
            return jnp.add(value, cost), pull_back((by_built, jnp.ones_like(cost)))[0], mode

        return evaluate
