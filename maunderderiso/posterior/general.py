"""The posterior of a model on the general engine, and its random effects given each draw."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
import pandas as pd
from jaxtyping import Float

from maunderderiso.compute.arrays import T, Tree, take
from maunderderiso.compute.runtime import Device, run
from maunderderiso.errors import StudyError
from maunderderiso.general import parameters, solving
from maunderderiso.general.solving import Maximum, Setup
from maunderderiso.laplace import banded
from maunderderiso.laplace.integral import DataAndPrior, Integral, SparseMode
from maunderderiso.optimize.uncertainty import STEP
from maunderderiso.posterior.result import Posterior
from maunderderiso.posterior.target import Form, Target, Unknown
from maunderderiso.tables import limits

_CHUNK = 64


class SampledFit(NamedTuple):
    """What the sampler needs of a fit. Its task holds the priors that the objective includes."""

    integral: Integral
    task: Setup
    maximum: Maximum
    device: Device

    def target(self, unknowns: Sequence[Unknown]) -> Target:
        """A σ keeps the sign that the fit gave it, since the errors at the mode have that sign."""
        integral, task, maximum, device = self
        signed = [
            u._replace(form=Form.POSITIVE, factor=np.copysign(1.0, maximum.theta[u.at]))
            if task.folded[u.at]
            else u
            for u in unknowns
        ]
        regular = task.free & ~maximum.at_boundary
        mode = take(SparseMode.starting_at(integral.shape, maximum.random[None]), 0)
        covariance = maximum.covariance * np.outer(regular, regular)
        problem = DataAndPrior(task.data, task.prior)
        return Target(integral, problem, mode, device, maximum.theta, covariance, signed)

    def random_effects(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        """For each row of parameters: the mode, and a departure from it that is drawn at random."""
        integral, task, maximum, device = self
        size, remedy = len(theta) * len(task.random), "Sample with fewer draws."
        limits.require_at_most(size, limits.DRAWN_EFFECTS, "random effects", "sample", remedy)
        task, found = (
            task._replace(random=maximum.random),
            np.zeros((2, len(theta), len(task.random))),
        )
        for first in range(0, len(theta) if size else 0, _CHUNK):
            modes = solving.modes(integral, task, device, theta[first : first + _CHUNK])
            for row, mode in enumerate(modes, first):
                factor = run(_Factorise(integral), device, theta[row], mode, task.data)
                found[:, row] = mode, banded.draw(integral.shape, factor, random)
        return found


def stated_priors(
    stated: Mapping[str, object],
    task: Setup,
    units: np.ndarray,
    origin: np.ndarray | float = 0.0,
) -> tuple[dict[str, Unknown], Setup]:
    """Normal priors on the reported values, origin + units · θ; and the task, with gamma ones."""
    chosen, found = parameters.chosen_priors(stated, {}, task.names), {}
    origin = np.broadcast_to(origin, len(units))
    for name, (mean, sd) in chosen.items():
        if not task.free[at := task.names.index(name)]:
            raise StudyError(f"priors: the fit does not estimate {name}. Leave it out.")
        if not task.folded[at]:
            words = f"normal({mean:g}, {sd:g})"
            found[name] = Unknown(name, at, words, mean=mean - origin[at], sd=sd, row=units[at])
    gammas = parameters.penalties(chosen, task.names, task.folded & task.free, task.folded)
    return found, task._replace(prior=gammas)


def with_priors(
    given: SampledFit, defaults: Mapping[str, Sequence[float]], stated: Mapping[str, object]
) -> Target:
    """For a model whose parameters are those that it reports."""
    task = given.task
    stated_priors(stated, task, np.eye(len(task.theta)))
    chosen = parameters.chosen_priors(stated, defaults, task.names)
    task = task._replace(prior=parameters.penalties(chosen, task.names, task.free, task.folded))
    return given._replace(task=task).target(as_penalised(task))


def as_penalised(task: Setup) -> list[Unknown]:
    """The free parameters, under the priors that the task holds. Those with none are flat."""
    found = []
    for at in np.flatnonzero(task.free).tolist():
        mean, precision, shape, rate = (values[at] for values in task.prior)
        unknown = Unknown(task.names[at], at, "flat")
        if precision:
            unknown = unknown._replace(prior=f"normal({mean:g}, {precision**-0.5:.4g})")
        elif shape:
            unknown = unknown._replace(prior=f"gamma({shape:g}, {rate:g})", alpha=0.0)
        found.append(unknown)
    return found


@dataclass(frozen=True)
class _Factorise:
    integral: Integral

    def __call__(self, theta: Tree, random: Tree, data: Tree) -> banded.Factor:
        return banded.factorise(self.integral.shape, self.integral.local(theta, random, data)[2])


class FittedPosterior(Posterior):
    @classmethod
    def _inputs(cls, fit: Any) -> SampledFit:
        raise NotImplementedError

    def _reported(self) -> pd.DataFrame:
        values = self._theta @ self.fit._units.T
        return pd.DataFrame(values, columns=self.fit._names)

    @cached_property
    def _random(self) -> Float[np.ndarray, "2 draw random"]:
        return self._inputs(self.fit).random_effects(self._theta, self._generator())

    def _drawn_values(self, function: Callable[[np.ndarray, np.ndarray], T]) -> T:
        """A function's value at each draw, taken as linear in the random effects.

            The data fix some sums of random effects, and a curved function of normal draws would
        stray from those sums.
        """
        modes, moves = self._random
        at, near = (function(self._theta, modes + step * moves) for step in (0.0, STEP))
        found: T = jax.tree.map(lambda a, b: a + (b - a) / STEP, at, near)
        return found
