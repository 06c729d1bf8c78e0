"""The life cycle as a chain, and its marginal likelihood."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from maunderderiso.laplace import chain
from maunderderiso.laplace.chain import Chain, Conditional, Laws, Mode
from maunderderiso.lifecycle.model import observations, transitions
from maunderderiso.lifecycle.model.layout import Layout, Problem
from maunderderiso.lifecycle.model.parameters import prior_cost, rates, steepness_cost
from maunderderiso.lifecycle.model.transitions import DesignMatrices


def build_chain(
    layout: Layout, problem: Problem, design: DesignMatrices, theta: Any
) -> tuple[Chain, Any]:
    """The chain at `theta`, and the part of the objective that does not involve the states."""
    rate = rates(layout, problem, theta)
    transition = transitions.build_transition(
        layout, design, rate.coefficients, rate.level, rate.curve, rate.survival
    )
    sighting = observations.build_sighting(layout, problem.observations, rate.log_q, rate.tau)
    cost = observations.variance_cost(layout, problem.observations, rate.tau)
    cost += prior_cost(layout, problem, rate) + steepness_cost(layout, problem, rate)
    variance = transitions.by_state(layout, rate.variance)
    return Chain(rate.initial, variance, transition, sighting), cost


def laws(layout: Layout) -> Laws:
    return Laws(transitions.next_state, partial(observations.misfit, layout), layout.initial_sd**2)


@dataclass(frozen=True)
class Likelihood:
    """The objective for `laplace.descent`. Equal layouts make equal objectives."""

    layout: Layout

    def __call__(self, problem: Problem) -> Callable[[Array, Mode], tuple[Array, Array, Mode]]:
        design = transitions.design_matrices(self.layout, problem.terms)

        def evaluate(theta: Array, start: Mode) -> tuple[Array, Array, Mode]:
            (built, cost), pull_back = jax.vjp(
                partial(build_chain, self.layout, problem, design), theta
            )
            value, by_chain, mode = chain.marginal(laws(self.layout), built, start)
            return value + cost, pull_back((by_chain, jnp.ones_like(cost)))[0], mode

        return evaluate


@dataclass(frozen=True)
class Curvature:
    """The conditional distribution of the states, as a function to compile."""

    layout: Layout

    def __call__(self, built: Chain, mode: Mode) -> Conditional:
        return chain.conditional(laws(self.layout), built, mode)
