"""The optimiser and the verdict, on surfaces whose optima are known."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from maunderderiso.compute.runtime import Device
from maunderderiso.optimize import solver
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.lbfgs import lbfgs
from maunderderiso.optimize.plan import PRECISE, Step
from maunderderiso.optimize.verdict import Status

CPU = Device.choose("cpu")
VALLEY, RIDGE, SADDLE, ENDLESS, NOWHERE, PATCHY = range(6)


def objective(kind):
    def value(theta):
        x, y = theta
        valley = (1 - x) ** 2 + 20 * (y - x**2) ** 2
        shapes = [valley, (x + y - 1) ** 2, x**2 + (y**2 - 1) ** 2, jnp.log1p(x**2) - y]
        return (
            sum(jnp.where(kind == n, shape, 0.0) for n, shape in enumerate(shapes))
            + jnp.where(kind == NOWHERE, jnp.inf, 0.0)
            + jnp.where(kind == PATCHY, jnp.where(x < 0, jnp.inf, valley), 0.0)
        )

    return lambda theta, mode, rough: (*jax.value_and_grad(value)(theta), mode)


@dataclass
class Toy:
    problem: np.ndarray
    objective = staticmethod(objective)

    @property
    def free(self):
        return np.ones((len(self.problem), 2), bool)

    def rows(self, rows):
        return Toy(self.problem[rows])

    def start(self, *theta):
        count = len(self.problem)
        return Start(
            np.tile(theta, (count, 1)), np.tile(0.1 * np.eye(2), (count, 1, 1)), np.zeros(count)
        )

    def boundary_distance(self, theta):
        return np.full(theta.shape, np.inf)

    def inert(self, theta, at_boundary):
        return at_boundary

    def unbounded(self, theta):
        return np.zeros(len(self.problem), bool)

    running_away = unbounded

    @property
    def nuisance(self):
        return np.zeros_like(self.free)

    def rugged(self, step):
        return np.zeros(len(self.problem), bool)

    def starts(self, step):
        return [self.start(0.5, 0.0)]


@pytest.mark.parametrize("width", [1, 4])
def test_each_kind_of_surface_gets_its_verdict(width):
    toy = Toy(np.arange(6))
    end, verdict = solver.maximize(
        toy, Device.choose("cpu", width), {Step.DATA: [toy.start(-1.0, 0.0)]}, PRECISE
    )
    assert verdict.status.tolist() == [
        Status.CONVERGED,
        Status.FLAT,
        Status.CONVERGED,
        Status.SLOPING,
        Status.NO_MODE,
        Status.CONVERGED,
    ]
    assert verdict.found_by[[VALLEY, SADDLE, PATCHY]].tolist() == [
        Step.DATA,
        Step.DATA | Step.POLISH,
        Step.RESCUE,
    ]
    np.testing.assert_allclose(end.theta[[VALLEY, PATCHY]], 1, atol=1e-6)
    np.testing.assert_allclose(end.hessian[VALLEY], [[162, -80], [-80, 40]], rtol=1e-5)
    # Started on the saddle's line of symmetry, the fit must step off it.
    np.testing.assert_allclose(np.abs(end.theta[SADDLE]), [0, 1], atol=1e-6)


def test_a_glance_says_whether_a_start_would_beat_a_known_optimum():
    toy = Toy(np.array([VALLEY, VALLEY, NOWHERE]))
    found = solver.may_beat(toy, CPU, np.array([0.01, -0.01, 5.0]), PRECISE)
    assert found.tolist() == [True, False, False]


def test_threads_that_share_some_descents_change_no_result():
    toy, slow = Toy(np.arange(6)), replace(CPU, short_loops=True)
    one, three = (
        solver.locate(toy, replace(slow, threads=n), toy.start(-1.0, 0.2)) for n in (1, 3)
    )
    jax.tree.map(np.testing.assert_array_equal, one, three)


def test_lbfgs_descends_a_curved_valley():
    toy = Toy(np.array([VALLEY]))
    start = solver.evaluate(toy, CPU, np.array([[0.0, 0.5]]), np.zeros(1))
    end = lbfgs(lambda theta, mode: solver.evaluate(toy, CPU, theta, mode), start, CPU)
    np.testing.assert_allclose(end.theta, 1, atol=1e-3)
