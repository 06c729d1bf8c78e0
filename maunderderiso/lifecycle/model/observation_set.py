"""What the model asks of each kind of observation. `observation_sets` lists the kinds."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Bool, Float

from maunderderiso.compute.arrays import Array, Tree
from maunderderiso.lifecycle.model.layout import Layout, Problem
from maunderderiso.lifecycle.model.parameters import Rates
from maunderderiso.lifecycle.study.contents import Contents


class Pass(Protocol):
    """One year's abundances, as arrays or as the sums that record them."""

    @property
    def logs(self) -> Sequence[Any]: ...

    def log_survival(self, transition: int) -> Any: ...

    def log_shares(self, stages: Sequence[int]) -> list[Any]: ...


class Places(NamedTuple):
    """For each row of the indices: its (rank, state), and the index that is 1 in internal units."""

    cells: tuple[np.ndarray, np.ndarray]
    unit: Float[np.ndarray, "row"]
    # The least variance that the engine allows, given a variance and the index's size.
    floored: Callable[[np.ndarray, np.ndarray], np.ndarray]


class Truth(NamedTuple):
    """A model of a study, and some histories of it to be observed."""

    study: Contents
    layout: Layout
    places: Places
    problem: Problem
    rate: Rates
    # The set's own rows.
    shown: Float[np.ndarray, "draw row year"]


class ObservationSet(Protocol):
    """A set sees some rows of what a year shows, and its misfit is elementwise in them."""

    # The argument of `Study` that holds its data.
    key: str

    def rows(self, layout: Layout) -> int: ...

    def shown(self, layout: Layout, year: Pass) -> list[Any]: ...

    def n(self, study: Contents) -> int:
        """What it adds to the n of AICc."""

    def observed(self, study: Contents) -> Bool[np.ndarray, "stage year"]: ...

    def inputs(self, layout: Layout, problem: Problem, rate: Rates) -> Tree:
        """Its data with their parameters applied, and with years on the last axis."""

    def misfit(self, layout: Layout, inputs: Tree, shown: Array) -> Float[Array, "*fit row year"]:
        """The part of the negative log-likelihood that depends on what is shown."""

    def information(self, layout: Layout, inputs: Tree, shown: Array) -> Array:
        """The misfit's expected curvature, which is never negative."""

    def draw(self, truth: Truth, randoms: Sequence[np.random.Generator]) -> Sequence[Any]:
        """New data as arrays, for each history and its generator."""

    def as_table(self, study: Contents, drawn: Any) -> Any:
        """One draw in the form of the study's own data."""

    def put(self, truth: Truth, drawn: Sequence[Any], problems: Problem) -> None:
        """Write each draw into its row of a batch, in place."""

    def up_to(self, study: Contents, year: float) -> Any:
        """Its data without the later years."""
