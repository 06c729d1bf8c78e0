"""How much each candidate would add to a model of several populations, in their data or in new.

A candidate is tried with no variation between the populations, beyond that between its groups. For
simulated data, the likelihood ratio is taken from the slope and curvature at a coefficient of zero.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitted.additions import Added
from maunderderiso.lifecycle.fitted.pooled_equations import PooledEquations
from maunderderiso.lifecycle.fitting import pooled_surface, starts
from maunderderiso.lifecycle.fitting.batches import start_at
from maunderderiso.lifecycle.fitting.pooled_fits import Reporter
from maunderderiso.lifecycle.fitting.pooled_surface import PooledBatch
from maunderderiso.lifecycle.model.kinds import EFFECT
from maunderderiso.lifecycle.model.sharing import entries
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.optimize import solver, verdict
from maunderderiso.optimize.descent import End, Start

_TOLERANCE = 1e-4
# Stands for the ratio of a candidate that is so strong that the likelihood is convex at zero.
_BEYOND = 1e3


class _Enlarged(NamedTuple):
    """The model with some candidates, and where each one's coefficients are in its θ."""

    spec: Spec
    batch: PooledBatch
    places: list[list[int]]


class PooledAdditions:
    """As `Additions`."""

    def __init__(
        self,
        model: PooledEquations,
        theta: Sequence[float],
        candidates: Sequence[int],
        device: Device,
    ) -> None:
        self.model, self.candidates, self.device = (
            model,
            list(candidates),
            model.batch.suited(device),
        )
        self.known = list(theta[: len(model.reporter.entries)])
        one_more = model.spec._replace(effects=(*model.spec.effects, candidates[0]))
        self.shape = pooled_surface.shape_for(model.prepared, one_more)
        self.base = pooled_surface.encode(self.shape, [(model.prepared, model.spec)])
        end = solver.locate(self.base, self.device, start_at(self.base, [self.known]))
        self.fitted = self._from(end, self.base)
        self.height = float(end.value[0])

    @staticmethod
    def _from(end: End, batch: PooledBatch) -> Start:
        inverse = verdict.positive_inverse(end.hessian, batch.free, starts.INHERITED_CURVATURE)
        return Start(end.theta, inverse, end.mode)

    def _with(self, candidates: Sequence[int]) -> _Enlarged:
        model, size = self.model, len(self.model.reporter.entries)
        spec = model.spec._replace(effects=(*model.spec.effects, *candidates))
        batch = pooled_surface.encode(
            self.shape, [(model.prepared, spec)], unbounded=len(candidates)
        )
        first = len(model.prepared.names) + len(model.spec.effects)
        new = list(enumerate(entries(model.prepared, spec)))[size:]
        places = [
            [at for at, e in new if e.at == first + slot and e.parameter.kind is EFFECT]
            for slot in range(len(candidates))
        ]
        batch.free[0, size:] &= ~batch.models.is_between[0, size:]
        return _Enlarged(spec, batch, places)

    def _signed(self, candidate: int, coefficients: np.ndarray) -> bool:
        return bool(np.all(coefficients * self.model.prepared.sign[candidate] >= 0))

    def observed(self) -> Added:
        found = np.full((4, len(self.candidates)), np.nan)
        for k, candidate in enumerate(self.candidates):
            spec, batch, (own,) = self._with([candidate])
            start = self.fitted._replace(inverse_hessian=self.fitted.inverse_hessian.copy())
            start.inverse_hessian[0, own, own] = batch.start().inverse_hessian[0, own, own]
            end = solver.locate(batch, self.device, start)
            if solver.stopped_well(end)[0]:
                reporter, theta = Reporter(self.model.prepared, spec, batch), end.theta[0]
                values, variance = (
                    reporter.reported(theta),
                    np.diag(self._from(end, batch).inverse_hessian[0]),
                )
                at = own[int(np.argmax(theta[own] ** 2 / variance[own]))]
                gain = max(self.height - end.value[0], 0.0) * self._signed(candidate, theta[own])
                found[:3, k] = (
                    2 * gain,
                    values[at],
                    abs(values[at] / theta[at]) * variance[at] ** 0.5,
                )
        return Added(*found)

    def _ratios(
        self, candidates: Sequence[int], places: list[list[int]], end: End
    ) -> Iterator[float]:
        inverse = self._from(end, self.base).inverse_hessian[0]
        hessian, gradient = 0.5 * (end.hessian[0] + end.hessian[0].T), end.gradient[0]
        for candidate, own in zip(candidates, places, strict=True):
            following = hessian[own] @ inverse
            slope = gradient[own] - following @ gradient
            curvature = (hessian[own] - following @ hessian)[:, own]
            if np.linalg.eigvalsh(curvature)[0] <= 0:
                yield _BEYOND
            else:
                step = -np.linalg.solve(curvature, slope)
                yield float(-step @ slope) * self._signed(candidate, step)

    def simulated(self, randoms: Sequence[np.random.Generator]) -> np.ndarray:
        """For each generator's study, the largest ratio; NaN if it could not be fitted."""
        room = self.base.layout.effect_slots - len(self.model.spec.effects)
        sets = [self.candidates[at : at + room] for at in range(0, len(self.candidates), room)]
        enlarged, found = list(map(self._with, sets)), np.full(len(randoms), np.nan)
        truth = start_at(self.model.batch, [self.known]).theta[0]
        theta = starts.off_boundaries(
            self.fitted.theta, self.base.boundary_distance(self.fitted.theta), 0.05
        )[0]
        for number, random in enumerate(randoms):
            data = take(self.model.new_data(truth, random), None)
            base = self.base.on_data(data)
            start = Start(theta * base.free, self.fitted.inverse_hessian, base.start().mode)
            if not solver.stopped_well(end := solver.descend(base, self.device, start, _TOLERANCE))[
                0
            ]:
                continue
            ratios: list[float] = []
            for candidates, (_, batch, places) in zip(sets, enlarged, strict=True):
                near = solver.evaluate(
                    batch.on_data(data), self.device, end.theta, end.mode, hessian=True
                )
                ratios += (
                    self._ratios(candidates, places, near)
                    if np.isfinite(near.hessian).all()
                    else [np.nan]
                )
            found[number] = np.max(ratios)
        return found
