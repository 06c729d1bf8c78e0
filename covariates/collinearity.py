"""Correlation, variance inflation, exact dependence and principal components.

Every function takes one row per variable.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

_RANK_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Component:
    """A principal component of normalised covariates."""

    covariates: tuple[str, ...]
    loadings: tuple[float, ...]
    variance_share: float


def _unit_rows(rows: np.ndarray) -> np.ndarray:
    centred = rows - rows.mean(axis=1, keepdims=True)
    return centred / np.linalg.norm(centred, axis=1, keepdims=True)


def correlations(rows: np.ndarray) -> np.ndarray:
    unit = _unit_rows(rows)
    return unit @ unit.T


def variance_inflation(rows: np.ndarray) -> np.ndarray:
    """1 / (1 − R²) of each row on the others; infinite where the others determine it."""
    values, vectors = np.linalg.eigh(correlations(rows))
    null = values < _RANK_TOLERANCE**2 * len(rows)
    inflation = (vectors[:, ~null] ** 2 / values[~null]).sum(axis=1)
    return np.where((vectors[:, null] ** 2).sum(axis=1) > 1e-8, np.inf, inflation)


def dependent_rows(rows: np.ndarray) -> list[int]:
    """The rows that take part in an exact linear dependence."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    unit = rows / np.where(lengths > 0, lengths, 1.0)
    values, vectors = np.linalg.eigh(unit @ unit.T)
    null = vectors[:, values < _RANK_TOLERANCE**2 * len(rows)]
    return np.flatnonzero((null**2).sum(axis=1) > 1e-8).tolist()


def principal_components(names: Sequence[str], normalised: np.ndarray) -> list[Component]:
    """All components, largest first, each signed so that it rises with its first covariate."""
    variances, vectors = np.linalg.eigh(np.cov(normalised))
    components = []
    for variance, vector in zip(variances[::-1], vectors.T[::-1], strict=True):
        leading = vector[np.abs(vector) > 1e-8][0]
        loadings = tuple((vector * np.sign(leading)).tolist())
        components.append(Component(tuple(names), loadings, float(variance / variances.sum())))
    return components
