"""The Gaussian approximation to a model's errors given the data, for a model that goes by years.

This is the factorisation of riccati.py in NumPy, so that a fit's tables need nothing compiled.
First derivatives are by complex steps, and second ones by differences of those. A stack of fits
may be conditioned at once: its axes follow that of the years or of the arguments, if that is first.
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


class YearLaws(NamedTuple):
    """`year` makes outputs from arguments, and `misfit` is elementwise in the observed ones."""

    pipeline: Pipeline
    year: Law
    misfit: Law
    # For the Gauss-Newton form, what stands for the misfit's curvature.
    information: Law | None = None


def slopes(
    function: Callable[[np.ndarray], Array], arguments: Float[np.ndarray, "*point argument year"]
) -> Float[np.ndarray, "argument *point row year"]:
    """The derivatives of a function whose years are independent of one another."""
    size = arguments.shape[-2]
    nudges = np.eye(size).reshape(size, *[1] * (arguments.ndim - 2), size, 1)
    return np.asarray(function(arguments + 1j * _IMAGINARY * nudges)).imag / _IMAGINARY


def _hessian(laws: YearLaws, inputs: Tree, arguments: np.ndarray, lam: np.ndarray) -> np.ndarray:
    """Of λ · year, as (year, argument, argument)."""
    size, rows = arguments.shape[-2], []
    nudges = _STEP * np.eye(size).reshape(size, *[1] * (arguments.ndim - 2), size, 1)
    for part in np.array_split(nudges, min(size, 1 + size * arguments.size // _POINTS_AT_ONCE)):
        up, down = (
            (slopes(lambda z: laws.year(inputs, z), arguments + sign * part) * lam).sum(axis=-2)
            for sign in (1, -1)
        )
        rows.append((up - down) / (2 * _STEP))
    hessian = np.moveaxis(np.concatenate(rows, axis=1), (-1, 0, 1), (0, -2, -1))
    return 0.5 * (hessian + hessian.mT)


def _by_year(slope: np.ndarray) -> Float[np.ndarray, "year *fit argument row"]:
    return np.moveaxis(slope, (-1, 0), (0, -2))


def _stacked(*parts: np.ndarray) -> np.ndarray:
    return np.concatenate(parts, axis=-2)


def misfit_slope(laws: YearLaws, inputs: Tree, observed: np.ndarray) -> np.ndarray:
    # Library functions, such as log Φ, may lose an imaginary part that is any smaller.
    return np.asarray(laws.misfit(inputs, observed + 1e-8j)).imag / 1e-8


def misfit_curvature(laws: YearLaws, inputs: Tree, observed: np.ndarray) -> np.ndarray:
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
        return _stacked(errors, waiting[..., : self.pipeline.sent, :])

    def _step(
        self, year: int, waiting: np.ndarray, noise: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The arguments, and what then waits. Each column is one departure."""
        sent, arguments = self.pipeline.sent, self.arguments(year, waiting, noise)
        following = _stacked(self.slope[year] @ arguments, waiting[..., sent:, :])
        return arguments, following[..., self.pipeline.arriving, :]

    def draws(
        self, random: np.random.Generator, number: int
    ) -> Float[np.ndarray, "draw *fit argument year"]:
        """Departures of the arguments from their mode."""
        fits = self.gain.shape[1:-2]
        return self._departures(
            random.normal(size=(len(self.gain), *fits, self.pipeline.errors, number))
        )

    def responses(self) -> Float[np.ndarray, "noise *fit argument year"]:
        """Departures whose squares add up to the variance of anything linear in the arguments."""
        years, errors, fits = len(self.gain), self.pipeline.errors, self.gain.shape[1:-2]
        noise = np.eye(years * errors).reshape(years, *[1] * len(fits), errors, -1)
        return self._departures(np.broadcast_to(noise, (years, *fits, *noise.shape[-2:])))

    def _departures(self, noises: Float[np.ndarray, "year *fit error draw"]) -> np.ndarray:
        waiting, found = (
            np.zeros((*noises.shape[1:-2], self.pipeline.waiting, noises.shape[-1])),
            [],
        )
        for year, noise in enumerate(noises):
            arguments, waiting = self._step(year, waiting, noise)
            found.append(arguments)
        return np.array(found).swapaxes(0, -1)

    def covariances(
        self, other: Float[np.ndarray, "argument *fit sent year"] | None = None
    ) -> Float[np.ndarray, "year *fit argument argument"]:
        """Of each year's arguments.

        `other` is the slope of a second model that is driven by the same errors. Then the arguments
        are followed by the differences of that model's arrivals from this one's.
        """
        errors, sent, size = self.pipeline.errors, self.pipeline.sent, self.pipeline.waiting
        both = size if other is None else 2 * size

        def step(year: int, rows: np.ndarray) -> np.ndarray:
            arguments, waiting = self._step(year, rows[..., :size, :], rows[..., both:, :])
            if other is None:
                return _stacked(waiting, arguments)
            slope = np.moveaxis(other[..., year], 0, -1)
            arrived, later = rows[..., size : size + sent, :], rows[..., size + sent : both, :]
            made = exactly(slope - self.slope[year]) @ arguments + slope[..., errors:] @ arrived
            following = _stacked(made, later)[..., self.pipeline.arriving, :]
            return _stacked(waiting, following, arguments, arrived)

        first, found = np.diag(np.repeat([0.0, 1.0], [both, errors])), []
        joint = np.tile(first, (*self.gain.shape[1:-2], 1, 1))
        for year in range(len(self.gain)):
            made = step(year, step(year, joint).mT)
            joint[..., :both, :both] = made[..., :both, :both]
            found.append(made[..., both:, both:].copy())
        return np.array(found)


def exactly(difference: np.ndarray) -> np.ndarray:
    """Zero where two computations of one number differ only by rounding."""
    return np.where(np.abs(difference) < 1e-13, 0.0, difference)


def variances(
    slope: Float[np.ndarray, "argument *fit row year"], covariances: np.ndarray
) -> Float[np.ndarray, "*fit row year"]:
    by_year = _by_year(slope)
    return np.maximum(np.moveaxis((by_year * (covariances @ by_year)).sum(axis=-2), 0, -1), 0.0)


def condition(
    laws: YearLaws,
    inputs: Tree,
    state: np.ndarray,
    lam: np.ndarray,
    sharpness: np.ndarray | float = 1.0,
) -> Conditional:
    """At a mode, where the Hessian is positive. `sharpness` divides each observation's sd."""
    pipeline, arguments = laws.pipeline, np.asarray(laws.pipeline.arguments(state))
    errors, sent, (*fits, size, _) = pipeline.errors, pipeline.sent, arguments.shape
    slope = _by_year(slopes(lambda z: laws.year(inputs, z), arguments))
    observed = state[..., size:, :]
    if laws.information:
        precision, curvature = np.asarray(laws.information(inputs, observed)), np.zeros(1)
    else:
        precision = misfit_curvature(laws, inputs, observed)
        curvature = _hessian(laws, inputs, arguments, lam)
    precision = precision * sharpness**2
    seen, forward = slope[..., sent:], slope[..., :sent].mT
    curvature = curvature + (seen * np.moveaxis(precision, -1, 0)[..., None, :]) @ seen.mT
    hessian = curvature + np.diag(1.0 * (np.arange(size) < errors))
    v, gains, roots, ahead = np.zeros((*fits, *[pipeline.waiting] * 2)), [], [], []
    q, order = np.empty((*fits, *[errors + pipeline.waiting] * 2)), np.array(pipeline.leaving, int)
    for own, made in zip(hessian[::-1], forward[::-1], strict=True):
        v = v[..., order[:, None], order]
        ahead.append(v[..., :sent, :].copy())
        pulled = made.mT @ ahead[-1]
        q[..., :size, :size] = own + pulled[..., :sent] @ made
        q[..., size:, size:] = v[..., sent:, sent:]
        q[..., :size, size:], q[..., size:, :size] = pulled[..., sent:], pulled[..., sent:].mT
        inverse = np.linalg.inv(np.linalg.cholesky(q[..., :errors, :errors]))
        half = inverse @ q[..., :errors, errors:]
        v = q[..., errors:, errors:] - half.mT @ half
        gains.append(inverse.mT @ half)
        roots.append(inverse.mT)
    gain, root, later = (np.array(backwards[::-1]) for backwards in (gains, roots, ahead))
    return Conditional(pipeline, forward, gain, root, curvature, later)
