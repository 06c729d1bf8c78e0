"""Standard errors as TMB's sdreport gives them: the delta method plus conditional variance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Z95 = 1.959963984540054
STEP = 1e-5


class Linearisation(NamedTuple):
    """An optimum, and how the mode of the random effects follows the parameters.

    `positions` are the parameters that vary. `covariance` and `sensitivity` have a row for each.
    For a stack of optima, the fits' axis is first in `covariance` and second in `sensitivity`.
    """

    theta: np.ndarray
    random: np.ndarray
    positions: np.ndarray
    covariance: np.ndarray
    sensitivity: np.ndarray

    def jacobian(
        self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """function(theta, random) and its total derivatives, by central differences.

        The function is called once, on a stack of points.
        """
        points = nudged(self.theta, self.positions)
        moves = np.concatenate([0 * self.random[None], self.sensitivity, -self.sensitivity])
        values = function(points, self.random + STEP * moves)
        return values[0], differenced(values)

    def variance(self, jacobian: np.ndarray) -> np.ndarray:
        rows = np.moveaxis(jacobian, 0, -2)
        return np.maximum(np.einsum("...ij,...ij->...j", rows, self.covariance @ rows), 0.0)


def nudged(theta: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """`theta`, then a step up in each of `positions`, then a step down in each."""
    steps = STEP * np.eye(theta.shape[-1])[positions]
    steps = np.expand_dims(steps, tuple(range(1, theta.ndim)))
    return np.concatenate([theta[None], theta + steps, theta - steps])


def differenced(values: np.ndarray) -> np.ndarray:
    """Derivatives from values at the `nudged` points."""
    up, down = np.split(values[1:], 2)
    return (up - down) / (2 * STEP)
