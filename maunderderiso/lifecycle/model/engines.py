"""The two ways to integrate out a life cycle's errors. A layout names one, which is chosen once.

An annual chain with no memory has states that are single numbers, and a sweep of its own that is
far faster. Any other life cycle is swept a year at a time. Each lays out its mode in its own way.
"""

from dataclasses import replace
from functools import partial
from typing import Protocol

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, Tree
from maunderderiso.compute.runtime import Device
from maunderderiso.laplace import chain, conditional, sweep
from maunderderiso.laplace.chain import Chain, Mode
from maunderderiso.lifecycle.model import indices, transitions
from maunderderiso.lifecycle.model.cycle import Cycle, build_cycle, cycle_laws
from maunderderiso.lifecycle.model.layout import Layout, Problem, by_year
from maunderderiso.lifecycle.model.parameters import Rates
from maunderderiso.lifecycle.model.transitions import DesignMatrices
from maunderderiso.lifecycle.model.year import network
from maunderderiso.lifecycle.study.contents import GAUSS_NEWTON, Contents
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.surveys import SURVIVAL
from maunderderiso.optimize.descent import End


class Engine(Protocol):
    name: str
    # Whether a fit takes about a millisecond, so that many should share a chunk.
    quick: bool

    def floored(self, variance: np.ndarray, size: np.ndarray) -> np.ndarray:
        """With no se, τ = 0 would divide by zero, so an index of this size has a least variance."""

    def suited(self, layout: Layout, device: Device) -> Device: ...

    def draw_early(self, layout: Layout, errors: np.ndarray, random: np.random.Generator) -> None:
        """Fill in the errors from before the study, given those of its years."""

    def build(self, layout: Layout, problem: Problem, design: DesignMatrices, rate: Rates) -> Tree:
        """The numbers that `marginal` integrates."""

    def marginal(
        self, layout: Layout, built: Tree, start: Mode, rough: Array | bool
    ) -> tuple[Array, Tree, Mode]:
        """−log marginal likelihood, its gradient with respect to `built`, and the mode."""

    def by_years(self, layout: Layout, rate: Rates, mode: np.ndarray) -> tuple[Array, Array]:
        """A mode's states and then its multipliers, as a pipeline's state and λ."""

    def completed(self, layout: Layout, cycle: Cycle, state: Array, lam: Array) -> Array:
        """λ, with any multipliers of what is observed that `by_years` left at zero."""

    def watched(self, layout: Layout, mode: Mode) -> Float[Array, "fit watched year"]:
        """Log abundances in the study's years."""

    def unbounded(self, layout: Layout, end: End, bare: np.ndarray) -> np.ndarray:
        """The fits whose first state matches an index exactly as its τ → 0, without limit.

        `bare` marks the indices whose whole error is an estimated τ, by (fit, rank, state).
        """


class _Chain:
    name, quick = "chain", True
    _LEAST_VARIANCE, _VANISHED = 1e-9, 1e-7

    def floored(self, variance: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.where(variance > 0, variance, self._LEAST_VARIANCE * size**2)

    def suited(self, layout: Layout, device: Device) -> Device:
        return device

    def draw_early(self, layout: Layout, errors: np.ndarray, random: np.random.Generator) -> None:
        """Nothing follows the last state, so its error can be the first state's."""
        errors[-1, 0] = errors[-1, -1]

    def build(self, layout: Layout, problem: Problem, design: DesignMatrices, rate: Rates) -> Chain:
        repeated = partial(transitions.repeated, layout)
        return Chain(
            rate.initial[..., 0],
            repeated(rate.variance),
            transitions.build_transition(
                layout, transitions.summed(design, rate.effects), rate, repeated
            ),
            indices.build_sighting(layout, problem, rate),
        )

    def marginal(
        self, layout: Layout, built: Chain, start: Mode, rough: Array | bool
    ) -> tuple[Array, Chain, Mode]:
        misfit = partial(indices.misfit, np.tile(layout.errors, layout.years))
        laws = chain.ChainLaws(transitions.next_state, misfit, layout.initial_sd[0] ** 2)
        return chain.marginal(laws, built, start)

    def by_years(self, layout: Layout, rate: Rates, mode: np.ndarray) -> tuple[Array, Array]:
        x, lam = (by_year(half, layout.transitions, 1) for half in np.split(mode, 2, axis=-1))
        errors, sent = np.asarray(rate.sigma[..., None] * lam), np.roll(x[..., :1, :], -1, axis=-1)
        if sd := layout.initial_sd[0]:
            errors[..., -1, 0] = (sent[..., 0, 0] - rate.initial[..., 0]) / sd
        multipliers = np.concatenate([-lam[..., -1:, :], np.zeros(x.shape)], axis=-2)
        return np.concatenate([errors, sent, x], axis=-2), multipliers

    def completed(self, layout: Layout, cycle: Cycle, state: Array, lam: Array) -> Array:
        observed = np.asarray(state[..., -layout.transitions :, :])
        slope = conditional.misfit_slope(cycle_laws(layout), cycle, observed)
        return np.concatenate([lam[..., :1, :], slope], axis=-2)

    def watched(self, layout: Layout, mode: Mode) -> Array:
        return by_year(mode.state, layout.transitions, 0)

    def unbounded(self, layout: Layout, end: End, bare: np.ndarray) -> np.ndarray:
        """So can each later state of the first year that is reached with σ = 0."""
        theta = layout.split(end.theta)
        if layout.initial_sd[0]:
            return np.zeros(len(end.theta), bool)
        noise = np.cumsum(theta.sigma**2, axis=1) - theta.sigma**2
        total = theta.tau[:, np.array(layout.tau_of)] ** 2 + noise[:, None]
        return np.any(bare[..., : layout.transitions] & (total < self._VANISHED), axis=(1, 2))


class _Yearly:
    name, quick = "yearly", False
    # The sweep subtracts terms as large as its reciprocal, and so needs more than the chain does.
    _LEAST_VARIANCE = 1e-7

    def floored(self, variance: np.ndarray, size: np.ndarray) -> np.ndarray:
        return np.maximum(variance, self._LEAST_VARIANCE * size**2)

    def suited(self, layout: Layout, device: Device) -> Device:
        """A life cycle with large matrices is faster when it is not one kernel."""
        return replace(device, single_kernel=layout.pipeline.small, short_loops=True)

    def draw_early(self, layout: Layout, errors: np.ndarray, random: np.random.Generator) -> None:
        errors[:, : layout.before] = random.normal(size=(len(errors), layout.before))

    def build(
        self, layout: Layout, problem: Problem, design: DesignMatrices, rate: Rates
    ) -> sweep.System:
        cycle = build_cycle(layout, problem, design, rate)
        return sweep.System(network(layout, cycle.year), cycle)

    def marginal(
        self, layout: Layout, built: sweep.System, start: Mode, rough: Array | bool
    ) -> tuple[Array, sweep.System, Mode]:
        laws = cycle_laws(layout)
        return sweep.marginal(layout.pipeline, laws.misfit, built, start, laws.information, rough)

    def by_years(self, layout: Layout, rate: Rates, mode: np.ndarray) -> tuple[Array, Array]:
        pipeline = layout.pipeline
        count = (pipeline.errors + pipeline.outputs) * (layout.before + layout.years)
        return pipeline.unpack(mode[..., :count], mode[..., count:])

    def completed(self, layout: Layout, cycle: Cycle, state: Array, lam: Array) -> Array:
        return lam

    def watched(self, layout: Layout, mode: Mode) -> Array:
        pipeline = layout.pipeline
        shown = pipeline.unpack(*mode[:2])[0][:, pipeline.errors + pipeline.sent :]
        return shown[:, : len(layout.watched), layout.before :]

    def unbounded(self, layout: Layout, end: End, bare: np.ndarray) -> np.ndarray:
        """Here it shows as a curvature in τ that only the least variance of an index limits."""
        taus = layout.slices.tau
        curvature = np.diagonal(end.hessian, axis1=1, axis2=2)[:, taus]
        vanished = end.theta[:, taus] ** 2 < self._LEAST_VARIANCE
        return np.any(vanished & (curvature > 0.2 / self._LEAST_VARIANCE), axis=1)


CHAIN: Engine = _Chain()
YEARLY: Engine = _Yearly()
_ENGINES = {engine.name: engine for engine in (CHAIN, YEARLY)}


def choose_engine(study: Contents, room: Processes) -> Engine:
    beyond = study.whole or any(room) or study.compositions or study.approximation == GAUSS_NEWTON
    tagged = any(survey.measures == SURVIVAL for survey in study.surveys.values())
    return CHAIN if study.graph.is_chain and not (beyond or tagged) else YEARLY


def engine_of(layout: Layout) -> Engine:
    return _ENGINES[layout.engine]


def is_plain(layout: Layout) -> bool:
    """Whether it is the manuscript's own model, whose `Problem` needs no `Extras`."""
    return engine_of(layout) is CHAIN and not (layout.powers or layout.survey_of or layout.censored)
