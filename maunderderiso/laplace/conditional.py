"""The Gaussian approximation to a model's errors given the data, for a model that goes by years.

This is the factorisation of riccati.py in NumPy, so that a fit's tables need nothing compiled.
First derivatives are by complex steps, and second ones by differences of those.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, Tree
from maunderderiso.laplace.network import Law
from maunderderiso.laplace.pipeline import Pipeline

_IMAGINARY, _STEP = 1e-20, 2e-5
_POINTS_AT_ONCE = 50_000


class Laws(NamedTuple):
    """`year` makes outputs from arguments, and `misfit` is elementwise in the observed ones."""

    pipeline: Pipeline
    year: Law
    misfit: Law


def slopes(
    function: Callable[[np.ndarray], Array], arguments: Float[np.ndarray, "*point argument year"]
) -> Float[np.ndarray, "argument *point row year"]:
    """The derivatives of a function whose years are independent of one another."""
    size = arguments.shape[-2]
    nudges = np.eye(size).reshape(size, *[1] * (arguments.ndim - 2), size, 1)
    return np.asarray(function(arguments + 1j * _IMAGINARY * nudges)).imag / _IMAGINARY


def _hessian(laws: Laws, inputs: Tree, arguments: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """Of λ · year, as (argument, argument, year)."""
    size, years = arguments.shape
    nudges, rows = _STEP * np.eye(size)[..., None], []
    for part in np.array_split(nudges, min(size, 1 + size * size * years // _POINTS_AT_ONCE)):
        up, down = (
            (slopes(lambda z: laws.year(inputs, z), arguments + sign * part) * lam).sum(axis=-2)
            for sign in (1, -1)
        )
        rows.append((up - down) / (2 * _STEP))
    hessian = np.concatenate(rows, axis=1)
    return 0.5 * (hessian + hessian.swapaxes(0, 1))


def misfit_slope(laws: Laws, inputs: Tree, observed: np.ndarray) -> np.ndarray:
    # Library functions, such as log Φ, may lose an imaginary part that is any smaller.
    return np.asarray(laws.misfit(inputs, observed + 1e-8j)).imag / 1e-8


def misfit_curvature(laws: Laws, inputs: Tree, observed: np.ndarray) -> np.ndarray:
    up, down = (misfit_slope(laws, inputs, observed + step) for step in (_STEP, -_STEP))
    return (up - down) / (2 * _STEP)


def one_year(inputs: Tree, year: int) -> Tree:
    """The years' axis is left with one element, so that many points may lie along it."""
    return jax.tree.map(lambda a: a[..., year : year + 1] if a.shape[-1] > 1 else a, inputs)


@dataclass(frozen=True)
class Conditional:
    """A year's errors are their mode + root · noise − gain · (what waits, less its mode)."""

    pipeline: Pipeline
    slope: Float[np.ndarray, "year sent argument"]
    gain: Float[np.ndarray, "year error waiting"]
    root: Float[np.ndarray, "year error error"]
    # Second derivatives: of a year's own cost, less that of its errors' prior; and of all later
    # years' cost, in what the year sends and then in what still waits.
    curvature: Float[np.ndarray, "year argument argument"]
    ahead: Float[np.ndarray, "year sent waiting"]

    def arguments(self, year: int, waiting: np.ndarray, noise: np.ndarray) -> np.ndarray:
        errors = self.root[year] @ noise - self.gain[year] @ waiting
        return np.vstack([errors, waiting[: self.pipeline.sent]])

    def _step(
        self, year: int, waiting: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The arguments, and what then waits. Each column is one departure."""
        sent, arguments = self.pipeline.sent, self.arguments(year, waiting, noise)
        following = np.vstack([self.slope[year] @ arguments, waiting[sent:]])
        return arguments, following[self.pipeline.arriving]

    def draws(
        self, random: np.random.Generator, number: int
    ) -> Float[np.ndarray, "draw argument year"]:
        """Departures of the arguments from their mode."""
        waiting, found = np.zeros((self.pipeline.waiting, number)), []
        for year in range(len(self.gain)):
            noise = random.normal(size=(self.pipeline.errors, number))
            arguments, waiting = self._step(year, waiting, noise)
            found.append(arguments)
        return np.array(found).T

    def covariances(
        self, other: Float[np.ndarray, "argument sent year"] | None = None
    ) -> Float[np.ndarray, "year argument argument"]:
        """Of each year's arguments.

        `other` is the slope of a second model that is driven by the same errors. Then the arguments
        are followed by the differences of that model's arrivals from this one's.
        """
        errors, sent, size = self.pipeline.errors, self.pipeline.sent, self.pipeline.waiting
        size_of_both = size if other is None else 2 * size

        def step(year: int, rows: np.ndarray) -> np.ndarray:
            arguments, waiting = self._step(year, rows[:size], rows[size_of_both:])
            if other is None:
                return np.vstack([waiting, arguments])
            slope, apart = other[..., year].T, rows[size:size_of_both]
            made = exactly(slope - self.slope[year]) @ arguments + slope[:, errors:] @ apart[:sent]
            following = np.vstack([made, apart[sent:]])[self.pipeline.arriving]
            return np.vstack([waiting, following, arguments, apart[:sent]])

        joint, found = np.diag(np.repeat([0.0, 1.0], [size_of_both, errors])), []
        for year in range(len(self.gain)):
            made = step(year, step(year, joint).T)
            joint[:size_of_both, :size_of_both] = made[:size_of_both, :size_of_both]
            found.append(made[size_of_both:, size_of_both:].copy())
        return np.array(found)


def exactly(difference: np.ndarray) -> np.ndarray:
    """Zero where two computations of one number differ only by rounding."""
    return np.where(np.abs(difference) < 1e-13, 0.0, difference)


def variances(
    slope: Float[np.ndarray, "argument row year"], covariances: np.ndarray
) -> Float[np.ndarray, "row year"]:
    by_year = slope.transpose(2, 0, 1)
    return np.maximum((by_year * (covariances @ by_year)).sum(axis=1).T, 0.0)


def condition(
    laws: Laws,
    inputs: Tree,
    state: np.ndarray,
    lam: np.ndarray,
    sharpness: np.ndarray | float = 1.0,
) -> Conditional:
    """At a mode, where the Hessian is positive. `sharpness` divides each observation's sd."""
    pipeline, arguments = laws.pipeline, np.asarray(laws.pipeline.arguments(state))
    errors, sent, size = pipeline.errors, pipeline.sent, len(arguments)
    slope, observed = slopes(lambda z: laws.year(inputs, z), arguments), state[size:]
    precision = misfit_curvature(laws, inputs, observed) * sharpness**2
    seen, forward = slope[:, sent:].transpose(2, 0, 1), slope[:, :sent].transpose(2, 1, 0)
    hessian = _hessian(laws, inputs, arguments, lam).transpose(2, 0, 1)
    curvature = hessian + (seen * precision.T[:, None]) @ seen.mT
    hessian = curvature + np.diag(1.0 * (np.arange(size) < errors))
    v, gains, roots, ahead = np.zeros((pipeline.waiting,) * 2), [], [], []
    q, order = np.empty((errors + pipeline.waiting,) * 2), np.ix_(*[pipeline.leaving] * 2)
    for own, made in zip(hessian[::-1], forward[::-1], strict=True):
        v = v[order]
        ahead.append(v[:sent].copy())
        pulled = made.T @ v[:sent]
        q[:size, :size], q[size:, size:] = own + pulled[:, :sent] @ made, v[sent:, sent:]
        q[:size, size:], q[size:, :size] = pulled[:, sent:], pulled[:, sent:].T
        inverse = np.linalg.inv(np.linalg.cholesky(q[:errors, :errors]))
        half = inverse @ q[:errors, errors:]
        v = q[errors:, errors:] - half.T @ half
        gains.append(inverse.T @ half)
        roots.append(inverse.T)
    gain, root, later = (np.array(backwards[::-1]) for backwards in (gains, roots, ahead))
    return Conditional(pipeline, forward, gain, root, curvature, later)
