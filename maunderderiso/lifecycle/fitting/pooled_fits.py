"""What the fits of several populations do in their own way: estimates and failures."""

import numpy as np

from maunderderiso.compute.arrays import take
from maunderderiso.errors import Note
from maunderderiso.lifecycle.fitting import failures
from maunderderiso.lifecycle.fitting.failures import Failure
from maunderderiso.lifecycle.fitting.pooled_surface import (
    PooledBatch,
    internal_units,
)
from maunderderiso.lifecycle.model import parameters
from maunderderiso.lifecycle.model.kinds import BETWEEN, EFFECT, TAU, floored_log
from maunderderiso.lifecycle.model.pooled import unfolded
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.sharing import between_offset, entries
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.optimize.solver import Solution
from maunderderiso.optimize.verdict import Status


class Reporter:
    """The parameters of one model of several populations, on the scales that their names state."""

    def __init__(self, prepared: Prepared, spec: Spec, batch: PooledBatch) -> None:
        self.batch, self.entries = batch, entries(prepared, spec)
        self.units = internal_units(prepared, spec, batch.layout)
        self.owner, self.is_between = batch.models.owner[0], batch.models.is_between[0]
        # The logarithm of the unit of each `between`.
        self.offset = self.units[0].ravel()[self.owner] * ~self.is_between
        for at, entry in enumerate(self.entries):
            if self.is_between[at]:
                self.offset[at] = between_offset(prepared, spec, entry)

    def _gathered(self, own: np.ndarray, theta: np.ndarray) -> np.ndarray:
        values = self.units[0] + self.units[1] * own
        values = values.reshape(*values.shape[:-2], -1)[..., self.owner]
        return np.where(self.is_between, self.offset + 0.5 * floored_log(theta**2), values)

    def reported(self, theta: np.ndarray) -> np.ndarray:
        """At a stack of θ."""
        problem, own = unfolded(take(self.batch.problem, 0), theta)
        rate = parameters.rates(self.batch.layout, problem, own)
        return self._gathered(
            np.asarray(parameters.reported(self.batch.layout, problem, rate)), theta
        )

    def estimates(self, theta: np.ndarray, at_boundary: np.ndarray) -> np.ndarray:
        """With the limits of those on a boundary, and NaN for any that has no effect there."""
        members, own = self.batch.members(theta[None])
        reached = self.batch.scattered(at_boundary[None])
        values = self._gathered(failures.internal_estimates(members, own, reached), theta)
        vanished = at_boundary & (
            self.is_between | self.batch.gathered(self.batch.models.ties.squared)[0]
        )
        inert = self.batch.inert(theta[None], at_boundary[None])[0] & self.batch.free[0]
        return np.where(inert, np.nan, np.where(vanished, -np.inf, values))

    def boundaries(self, theta: np.ndarray, at_boundary: np.ndarray) -> dict[str, float]:
        values = self.estimates(theta, at_boundary)
        return {
            entry.parameter.name: 0.0 if entry.parameter.kind is EFFECT else float(value)
            for entry, value, on in zip(self.entries, values, at_boundary, strict=False)
            if on and not np.isnan(value)
        }

    def for_search(self, prepared: Prepared, spec: Spec, estimates: np.ndarray) -> list[float]:
        """One value for each effect: if it has several, that furthest from its stated sign."""
        found, first = [np.nan] * len(prepared.names), len(prepared.names)
        for at, index in enumerate(spec.effects, first):
            own = (e.at == at and e.parameter.kind is not BETWEEN for e in self.entries)
            values = estimates[np.flatnonzero(list(own))]
            sign = prepared.sign[index]
            found.append(float(values[np.argmin(sign * values if sign else -np.abs(values))]))
        return found


def failure(
    prepared: Prepared, spec: Spec, batch: PooledBatch, solution: Solution, row: int
) -> Note:
    listed, one = [entry.parameter for entry in entries(prepared, spec)], take(solution, [row])
    if one.verdict.status[0] == Status.UNBOUNDED:
        taus = [at for at, own in enumerate(listed) if own.kind is TAU]
        own = listed[taus[int(np.argmin(np.abs(one.end.theta[0, taus])))]]
        return Failure.UNBOUNDED(tau=own.natural_name, log_tau=own._replace(whose="").name)
    names = [own.name for own in listed]
    return failures.without_peak(one, batch.free[[row]], names, batch.layout.gauss_newton)
