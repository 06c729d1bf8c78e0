"""What a survey model must provide, and how one is fitted."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from maunderderiso.compute.arrays import Array
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import StudyError
from maunderderiso.general import solving
from maunderderiso.general.solving import Maximum, Setup
from maunderderiso.laplace.integral import Integral, Prior
from maunderderiso.reporting.archives import Record
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.linear_predictor import Linear, Process, predictors
from maunderderiso.surveys.visits import Visits
from maunderderiso.tables import limits
from maunderderiso.tables.sources import Checked


class Extra(NamedTuple):
    """A parameter that is in no formula. A `folded` one is a σ or the like."""

    start: float
    folded: bool = True
    free: bool = True


class Solved(NamedTuple):
    """`unbounded` has a column for each direction along which the estimates are at infinity."""

    maximum: Maximum
    unbounded: np.ndarray


class Model:
    """`group` is each made visit's unit, such as a site in a season. `fold` is held out whole.

    `arguments` are those that make the model again from its table.
    """

    visits: Visits
    arguments: Record
    group: np.ndarray
    fold: np.ndarray
    fold_name = "site"
    # Likelihoods of hidden states often have several optima.
    scatter = True
    # Results saved by release 0.1 hold coefficients of columns that were only standardised.
    orthogonal = True

    def by_visit(self, formula: Formula) -> Process:
        """The chance of detection or capture, which has a row for each visit that was made."""
        return Process(
            formula, "logit", self.visits.made_frame, self.visits.where(self.visits.made)
        )

    def lay_out(self, processes: Sequence[Process], extras: Mapping[str, Extra]) -> None:
        self.processes, self.extras = {p.name: p for p in processes}, dict(extras)
        ends = np.cumsum([len(p.names) for p in processes])
        self.slices = {
            p.name: slice(e - len(p.names), e) for p, e in zip(processes, ends, strict=True)
        }
        self.names = [name for p in processes for name in p.names] + list(extras)
        limits.require_at_most(
            len(self.names), limits.COEFFICIENTS, "parameters", "formulas", "Use fewer."
        )
        self.free = np.array([True] * ends[-1] + [extra.free for extra in extras.values()], bool)
        self.folded = np.array([False] * ends[-1] + [e.folded for e in extras.values()], bool)
        if not self.free.any():
            raise StudyError("formulas: there is nothing to estimate. Give one an intercept.")
        self.y = self.visits.frame["y"].to_numpy()[self.visits.made]
        self.visits.notes.extend(caution for p in processes for caution in p.formula.cautions)

    @property
    def units(self) -> np.ndarray:
        blocks = (process.units for process in self.processes.values())
        return linalg.block_diag(*blocks, np.eye(len(self.extras)))

    def rebased(self, dropped: Collection[str] = (), *, orthogonal: bool = True) -> Self:
        """The model without some terms, named as "process: term". It compiles nothing new."""
        model = copy.copy(self)
        model.processes, model.free, model.orthogonal = {}, self.free.copy(), orthogonal
        for name, process in self.processes.items():
            used = np.array([f"{name}: {term}" not in dropped for term in process.terms], bool)
            model.processes[name] = process.rebased(used, orthogonal=orthogonal)
            model.free[self.slices[name]] = used
        return model

    def with_terms(self, terms: Collection[str]) -> Self:
        """The model made again, with only these in its formulas."""
        arguments = dict(self.arguments)
        for name in self.processes.keys() & arguments.keys():
            formula = Formula(arguments[name], name)
            arguments[name] = formula.with_only(
                [t for t in formula.terms if f"{name}: {t}" in terms]
            )
        make: Callable[..., Self] = type(self)
        model = make(Checked(self.visits.as_table()), **arguments)
        model.visits.take_notes(self.visits.notes, self.visits.remarks)
        return model

    @property
    def n(self) -> int:
        return int(self.group.max() + 1)

    @property
    def linear(self) -> tuple[Linear, ...]:
        return tuple(process.linear for process in self.processes.values())

    def predictors(self, theta: np.ndarray) -> list[np.ndarray]:
        return [np.asarray(predictor) for predictor in predictors(self.linear, theta)[:-1]]

    def integral(self) -> Integral:
        raise NotImplementedError

    def data(self, y: np.ndarray, used: np.ndarray) -> tuple[object, ...]:
        """The likelihood's arrays, for these responses and only the `used` visits."""
        raise NotImplementedError

    def typical(self) -> Sequence[Array | float]:
        """A rough linear predictor for each process, to start from."""
        raise NotImplementedError

    def expected(self, maximum: Maximum) -> np.ndarray:
        raise NotImplementedError

    def draw(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        raise NotImplementedError

    def start(self) -> np.ndarray:
        pairs = zip(self.processes.values(), self.typical(), strict=True)
        starts = [process.nearest(predictor) for process, predictor in pairs]
        return np.concatenate([*starts, [extra.start for extra in self.extras.values()]])

    def task(
        self,
        y: np.ndarray | None = None,
        used: np.ndarray | None = None,
        near: Solved | None = None,
    ) -> Setup:
        y = self.y if y is None else y
        data, theta = self.data(y, np.ones(len(y), bool) if used is None else used), self.start()
        if near and not near.maximum.failure and not near.unbounded.size:
            theta = np.where(near.maximum.at_boundary, theta, near.maximum.theta)
        random = np.zeros(self.integral().shape.size)
        return Setup(
            self.names, theta, self.free, self.folded, data, Prior.none(len(theta)), random
        )

    def _unbounded(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        found = [
            np.eye(len(theta))[:, at] @ self.processes[name].unbounded(theta[at], free[at])
            for name, at in self.slices.items()
            if name != "capture"
        ]
        return np.hstack(found)

    def objection(self, task: Setup, maximum: Maximum) -> str:
        """A reason of the model's own not to call this a fit."""
        return ""

    def objection_to_draws(self, theta: np.ndarray) -> str:
        """The same, for draws from the posterior."""
        return ""

    def fit(self, device: Device) -> Solved:
        return self.solve(self.task(), device)

    def solve(self, task: Setup, device: Device, *, first: bool = True) -> Solved:
        """A probability of 0 or 1 is a proper estimate, though its coefficients are infinite.

        They are held far out, and the verdict is then on the others.
        """
        integral = self.integral()
        maximum = solving.maximum(
            integral, task, device, whole=first, scatter=first and self.scatter
        )
        directions = self._unbounded(maximum.theta, task.free)
        if directions.size:
            free = task.free.copy()
            free[linalg.qr(directions.T, pivoting=True)[2][: directions.shape[1]]] = False
            held = task._replace(theta=maximum.theta, free=free, random=maximum.random)
            maximum = solving.maximum(integral, held, device, whole=first)
        if objection := self.objection(task, maximum):
            maximum = maximum._replace(failure=objection, covariance=maximum.covariance * np.nan)
        return Solved(maximum, directions)
