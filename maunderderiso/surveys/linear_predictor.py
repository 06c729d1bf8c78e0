"""One process of a survey model: a formula, a link, and a design scaled for the optimiser."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import linalg

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.errors import StudyError, listing
from maunderderiso.surveys.formulas.design import Formula, Where

# A probability within e⁻⁹ of 0 or 1 is as good as there. So is a mean e⁹ times under the largest.
_SATURATED = 9.0


class Linear(NamedTuple):
    matrix: Float[Array, "row coefficient"]
    offset: Float[Array, "row"]

    def at(self, theta: Float[Array, "coefficient"]) -> Float[Array, "row"]:
        return self.matrix @ theta + self.offset


def predictors(linear: Sequence[Linear], theta: Array) -> list[Array]:
    """Each process's linear predictor, and last the parameters that are in no formula."""
    ends = np.cumsum([process.matrix.shape[1] for process in linear])
    *parts, rest = namespace(theta).split(theta, ends)
    return [*(process.at(part) for process, part in zip(linear, parts, strict=True)), rest]


class Process:
    """`units` turns the optimiser's coefficients into those of the formula's own columns.

    A `relative` process has no intercept, because only its differences matter.
    """

    def __init__(
        self, formula: Formula, link: str, frame: pd.DataFrame, where: Where, relative: bool = False
    ) -> None:
        self.name, self.formula, self.link, self.frame = formula.place, formula, link, frame
        matrix, offset = formula.design(frame, where)
        labels = formula.labels()
        _require_full_rank(matrix, [label for label, _ in labels], self.name)
        self._kept = np.array([not relative or bool(term) for _, term in labels], bool)
        self.names = [f"{self.name}: {label}" for label, term in labels if term or not relative]
        self.terms = [term for _, term in labels if term or not relative]
        matrix, self._intercept = matrix[:, self._kept], int(formula.intercept and not relative)
        self._centre = matrix.mean(axis=0) * self._intercept
        self._centre[: self._intercept] = 0
        self._centred = Linear(matrix - self._centre, offset)
        self.choose_basis(np.ones(len(self.names), bool), orthogonal=True)

    def choose_basis(self, used: np.ndarray, *, orthogonal: bool) -> None:
        columns = self._centred.matrix[:, used]
        basis = np.diag(np.mean(columns**2, axis=0) ** -0.5)
        if orthogonal and used.any():
            # Gram-Schmidt in the formula's order, so year and year² give the very columns that
            # their centred twins do.
            root = np.linalg.qr(columns @ basis, mode="r") / np.sqrt(len(columns))
            basis = basis @ linalg.solve_triangular(root, np.diag(np.sign(np.diag(root))))
        self._basis = np.zeros((len(used), len(used)))
        self._basis[np.ix_(used, used)] = basis
        self.units = self._basis.copy()
        self.units[: self._intercept] -= self._centre @ self._basis
        self.linear = Linear(self._centred.matrix @ self._basis, self._centred.offset)

    def rebased(self, used: np.ndarray, *, orthogonal: bool) -> "Process":
        """The process with only the `used` columns. The others are zeros, so shapes are kept."""
        process = copy.copy(self)
        process.choose_basis(used, orthogonal=orthogonal)
        return process

    def for_rows(self, frame: pd.DataFrame, where: Where) -> Linear:
        matrix, offset = self.formula.design(frame, where)
        return Linear((matrix[:, self._kept] - self._centre) @ self._basis, offset)

    def along(self, column: str) -> tuple[pd.DataFrame, bool]:
        """Rows that span one covariate, with the others at their middles; and if it is a factor."""
        frame = self.frame[self.formula.columns]
        levels = not pd.api.types.is_numeric_dtype(frame[column]) or any(
            f.wrapper == "C" and f.columns == [column] for f in self.formula.factors.values()
        )
        values = frame[column].drop_duplicates().sort_values()
        values = values if levels else pd.Series(np.linspace(values.min(), values.max(), 60))
        middle = {c: frame[c].sort_values().iloc[len(frame) // 2] for c in self.formula.columns}
        return pd.DataFrame(middle | {column: values.tolist()}), levels

    def nearest(self, predictor: Array | float) -> np.ndarray:
        """The coefficients that come closest to this linear predictor."""
        return np.linalg.lstsq(self.linear.matrix, predictor - self.linear.offset)[0]

    def unbounded(self, theta: np.ndarray, free: np.ndarray) -> np.ndarray:
        """(coefficient, direction): the directions that move only rows which are at a limit."""
        predictor = np.asarray(self.linear.matrix @ theta)
        if self.link == "logit":
            # Capture chances are often tiny without being at a limit, which the caller allows for.
            inside = np.abs(predictor + self.linear.offset) < _SATURATED
        else:
            inside = predictor > predictor.max(initial=-np.inf) - _SATURATED - 3
        if inside.all() or not free.any():
            return np.zeros((len(theta), 0))
        rows = self.linear.matrix[inside][:, free]
        return np.eye(len(theta))[:, free] @ linalg.null_space(rows.T @ rows, rcond=1e-12)


def _require_full_rank(matrix: np.ndarray, labels: list[str], place: str) -> None:
    if not labels:
        return
    norms = np.linalg.norm(matrix, axis=0)
    unit = matrix / np.where(norms > 0, norms, 1.0)
    _, values, vectors = np.linalg.svd(np.linalg.qr(unit, mode="r"))
    if len(values) < len(labels) or values[-1] < 1e-12:
        tied = listing(labels[at] for at in np.flatnonzero(np.abs(vectors[-1]) > 1e-4))
        raise StudyError(
            f"{place}: the data cannot separate {tied}. A term is constant, has an empty "
            "combination of levels, or follows from the others. Drop one, or for a high power "
            "use poly(x, 4)."
        )
