"""A model and its data year by year, as the sweep and the Gaussian approximation take them."""

from functools import partial
from typing import NamedTuple

from jaxtyping import Float

from maunderderiso.compute.arrays import Array, Tree, namespace
from maunderderiso.laplace import conditional
from maunderderiso.lifecycle.model.layout import Layout, Problem
from maunderderiso.lifecycle.model.observation_sets import SETS, with_rows
from maunderderiso.lifecycle.model.parameters import Rates
from maunderderiso.lifecycle.model.transitions import DesignMatrices
from maunderderiso.lifecycle.model.year import Year, build_year, outputs


class Cycle(NamedTuple):
    """With years on the last axis of every array, and the `data` of each observation set."""

    year: Year
    data: tuple[Tree, ...]


def build_cycle(layout: Layout, problem: Problem, design: DesignMatrices, rate: Rates) -> Cycle:
    data = tuple(own.inputs(layout, problem, rate) for own in SETS)
    return Cycle(build_year(layout, problem, design, rate), data)


def _misfit(layout: Layout, cycle: Cycle, shown: Float[Array, "*fit observed year"]) -> Array:
    sets = zip(with_rows(layout), cycle.data, strict=True)
    parts = [own.misfit(layout, inputs, shown[..., rows, :]) for (own, rows), inputs in sets]
    return namespace(shown).concatenate(parts, axis=-2)


def _information(layout: Layout, cycle: Cycle, shown: Array) -> Array:
    sets = zip(with_rows(layout), cycle.data, strict=True)
    parts = [own.information(layout, inputs, shown[..., rows, :]) for (own, rows), inputs in sets]
    return namespace(shown).concatenate(parts, axis=-2)


def cycle_laws(layout: Layout) -> conditional.YearLaws:
    def year(cycle: Cycle, arguments: Array) -> Array:
        return outputs(layout, cycle.year, arguments)

    information = partial(_information, layout) if layout.gauss_newton else None
    return conditional.YearLaws(layout.pipeline, year, partial(_misfit, layout), information)
