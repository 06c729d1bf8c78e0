"""How much each candidate would add to a model, in its own study and in simulations of it."""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitted.simulation import with_new_data
from maunderderiso.lifecycle.fitted.solved import Equations
from maunderderiso.lifecycle.fitting.batches import start_at, start_near
from maunderderiso.lifecycle.fitting.surface import Batch, encode, layout_for
from maunderderiso.lifecycle.model.knots import places_for, with_places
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
    # Where a knot that is open gave the largest ratio; NaN for any other candidate.
    knot: Float[np.ndarray, "candidate"]


class Additions:
    """`model` is at its optimum `theta`. Each of `candidates` is tried in the next empty slot.

    One whose knot is open is tried at every place for it, and has the largest of those ratios.
    """

    def __init__(
        self, model: Equations, theta: Sequence[float], candidates: Sequence[int], device: Device
    ) -> None:
        self.model, self.theta = model, np.array(theta)
        tries = [
            (owner, at, knot)
            for owner, at in enumerate(candidates)
            for knot in places_for(model.prepared, model.spec, at) or (np.nan,)
        ]
        # From here on, each place for a knot is a candidate of its own.
        self.owners, self.candidates, self.knots = map(np.array, zip(*tries, strict=True))
        placed = ~np.isnan(self.knots)
        self.prepared = with_places(model.prepared, [own[1:] for own in compress(tries, placed)])
        self.candidates[placed] = len(model.prepared.effect_names) + np.arange(placed.sum())
        self.layout = layout_for(model.prepared, model.spec.with_effects(candidates[:1]))
        self.slot = len(model.prepared.names) + len(model.spec.effects)
        self.null = self._with([()])
        self.singles = self._with([(candidate,) for candidate in self.candidates.tolist()])
        self.device = self.null.suited(device)
        self.end = solver.locate(self.null, self.device, start_at(self.null, [theta[: self.slot]]))
        self.inverse = verdict.positive_inverse(self.end.hessian, self.null.free, _LEAST_CURVATURE)

    def _with(self, additions: Sequence[Sequence[int]]) -> Batch:
        """An added effect is neither bounded nor given a prior: its sign is judged afterwards."""
        spec, names = self.model.spec, self.prepared.effect_names
        unused = {names[candidate] for candidate in self.candidates}
        priors = {name: prior for name, prior in spec.priors.items() if name not in unused}
        specs = [spec._replace(effects=(*spec.effects, *more), priors=priors) for more in additions]
        batch = encode(self.prepared, self.layout, specs)
        batch.problem.terms.bound[:, len(spec.effects) :] = 0
        return batch

    def _start(self, end: End, variance: np.ndarray) -> Start:
        inverse = np.repeat(self.inverse, len(variance), axis=0)
        inverse[:, self.slot, self.slot] = variance
        return Start(end.theta, inverse, end.mode)

    def _ratios(self, before: End, after: End, chosen: np.ndarray) -> np.ndarray:
        signed = after.theta[:, self.slot] * self.prepared.sign[self.candidates[chosen]]
        gain = np.where(solver.stopped_well(after), before.value - after.value, np.nan)
        return 2 * np.maximum(gain, 0.0) * (signed >= 0)

    def observed(self) -> Added:
        every = np.arange(len(self.candidates))
        before = take(self.end, 0 * every)
        start = self._start(before, np.full(len(every), 0.3 / self.layout.years))
        after = solver.locate(self.singles, self.device, start)
        covariance = verdict.positive_inverse(after.hessian, self.singles.free, verdict.FLAT)
        spread = self.prepared.spread[self.candidates]
        se = np.sqrt(covariance[:, self.slot, self.slot])
        ratio = self._ratios(before, after, every)
        # Each owner's last in this order is its largest ratio, or else its best fit of either sign.
        order = np.lexsort(
            (-np.nan_to_num(after.value, nan=np.inf), np.nan_to_num(ratio, nan=-1), self.owners)
        )
        best = order[np.cumsum(np.bincount(self.owners)) - 1]
        return take(Added(ratio, after.theta[:, self.slot] / spread, se / spread, self.knots), best)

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
        sign = self.prepared.sign[self.candidates]
        steepness = slopes**2 / information * (slopes * sign >= 0)
        firsts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        by_owner = np.maximum.reduceat(steepness, firsts, axis=1)
        ranked = np.sort(by_owner, axis=1)
        finalists = (by_owner >= ranked[:, -_FINALISTS:][:, :1])[:, self.owners]
        steep = (steepness >= _SHARE_OF_STEEPEST * ranked[:, -1:]) & (steepness > 0)
        rows, chosen = np.nonzero(finalists & steep)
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
