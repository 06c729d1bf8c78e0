"""How much each candidate would add to a model, in its own study and in simulations of it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitted.simulation import with_new_data
from maunderderiso.lifecycle.fitted.solved import Equations
from maunderderiso.lifecycle.fitting.quick_fits import start_at, start_near
from maunderderiso.lifecycle.fitting.surface import Batch, encode, layout_for
from maunderderiso.optimize import solver, verdict
from maunderderiso.optimize.descent import End, Start

# A simulated study's largest ratio is sought among the few candidates with the steepest slopes,
# of those whose score statistic is at least this share of the largest.
_FINALISTS, _SHARE_OF_STEEPEST = 4, 0.5
# In log-likelihood, for the model and for an addition. Their errors in a ratio nearly cancel.
_TOLERANCES = 5e-3, 1e-2
_LEAST_CURVATURE = 0.01


class Added(NamedTuple):
    """`ratio` is twice the gain in log-likelihood: 0 for a wrong sign, and NaN if a fit failed."""

    ratio: Float[np.ndarray, "candidate"]
    estimate: Float[np.ndarray, "candidate"]
    se: Float[np.ndarray, "candidate"]


class Additions:
    """`model` is at its optimum `theta`. Each of `candidates` is tried in the next empty slot."""

    def __init__(
        self, model: Equations, theta: Sequence[float], candidates: Sequence[int], device: Device
    ) -> None:
        self.model, self.candidates, self.theta = model, np.array(candidates), np.array(theta)
        self.layout = layout_for(model.prepared, model.spec.with_effects(candidates[:1]))
        self.slot = len(model.prepared.names) + len(model.spec.effects)
        self.null = self._with([()])
        self.singles = self._with([(candidate,) for candidate in candidates])
        self.device = self.null.suited(device)
        self.end = solver.locate(self.null, self.device, start_at(self.null, [theta[: self.slot]]))
        self.inverse = verdict.positive_inverse(self.end.hessian, self.null.free, _LEAST_CURVATURE)

    def _with(self, additions: Sequence[Sequence[int]]) -> Batch:
        """An added effect is neither bounded nor given a prior: its sign is judged afterwards."""
        spec, names = self.model.spec, self.model.prepared.effect_names
        unused = {names[candidate] for candidate in self.candidates}
        priors = {name: prior for name, prior in spec.priors.items() if name not in unused}
        specs = [spec._replace(effects=(*spec.effects, *more), priors=priors) for more in additions]
        batch = encode(self.model.prepared, self.layout, specs)
        batch.problem.terms.bound[:, len(spec.effects) :] = 0
        return batch

    def _start(self, end: End, variance: np.ndarray) -> Start:
        inverse = np.repeat(self.inverse, len(variance), axis=0)
        inverse[:, self.slot, self.slot] = variance
        return Start(end.theta, inverse, end.mode)

    def _ratios(self, before: End, after: End, chosen: np.ndarray) -> np.ndarray:
        signed = after.theta[:, self.slot] * self.model.prepared.sign[self.candidates[chosen]]
        gain = np.where(solver.stopped_well(after), before.value - after.value, np.nan)
        return 2 * np.maximum(gain, 0.0) * (signed >= 0)

    def observed(self) -> Added:
        every = np.arange(len(self.candidates))
        before = take(self.end, 0 * every)
        start = self._start(before, np.full(len(every), 0.3 / self.layout.years))
        after = solver.locate(self.singles, self.device, start)
        covariance = verdict.positive_inverse(after.hessian, self.singles.free, verdict.FLAT)
        spread = self.model.prepared.spread[self.candidates]
        se = np.sqrt(covariance[:, self.slot, self.slot])
        return Added(
            self._ratios(before, after, every), after.theta[:, self.slot] / spread, se / spread
        )

    def simulated(self, randoms: list[np.random.Generator]) -> Float[np.ndarray, "draw"]:
        """The largest ratio in each study that is simulated from the model; NaN if a fit failed."""
        null, _ = with_new_data(self.null, self.model, self.theta, randoms)
        start = start_near(null, self.end.theta[0], self.inverse[0])
        end = solver.descend(null, self.device, start, _TOLERANCES[0])
        largest, good = np.full(len(randoms), np.nan), np.flatnonzero(solver.stopped_well(end))
        if not len(good):
            return largest
        null, end = null.rows(good), take(end, good)
        slopes = self._slopes(null, end)
        information = np.maximum(np.mean(slopes**2, axis=0), 1e-3)
        sign = self.model.prepared.sign[self.candidates]
        steepness = slopes**2 / information * (slopes * sign >= 0)
        ranked = np.sort(steepness, axis=1)
        least = np.maximum(ranked[:, -_FINALISTS:][:, 0], _SHARE_OF_STEEPEST * ranked[:, -1])
        rows, chosen = np.nonzero((steepness >= least[:, None]) & (steepness > 0))
        largest[good[ranked[:, -1] == 0]] = 0.0  # every slope has the wrong sign
        if len(rows):
            before, batch = take(end, rows), self.singles.rows(chosen).on_data_of(null.rows(rows))
            start = self._start(take(end, rows), 1 / information[chosen])
            start.theta[:, self.slot] = slopes[rows, chosen] / information[chosen]
            after = solver.descend(batch, self.device, start, _TOLERANCES[1])
            np.fmax.at(largest, good[rows], self._ratios(before, after, chosen))
        return largest

    def _slopes(self, null: Batch, end: End) -> Float[np.ndarray, "draw candidate"]:
        """Of the log-likelihood in each coefficient at zero, as many at once as there are slots."""
        room, found = self.layout.size - self.slot, []
        for first in range(0, len(self.candidates), room):
            some = self.candidates[first : first + room].tolist()
            batch = self._with([some]).rows(np.zeros(len(end.theta), int)).on_data_of(null)
            gradient = solver.evaluate(batch, self.device, end.theta, end.mode).gradient
            found.append(-gradient[:, self.slot : self.slot + len(some)])
        return np.hstack(found)
