"""How much each candidate would add to a model, in its own study and in simulations of it.

With several populations a candidate is tried with no variation between them, beyond that between
their groups. It then has a coefficient for each group, or for each population if it is separate.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitted.pooled_equations import PooledEquations
from maunderderiso.lifecycle.fitted.simulation import with_new_data
from maunderderiso.lifecycle.fitted.solved import Equations
from maunderderiso.lifecycle.fitting import batches
from maunderderiso.lifecycle.fitting.batches import AnyBatch, start_at, start_near
from maunderderiso.lifecycle.fitting.pooled_surface import PooledBatch
from maunderderiso.lifecycle.fitting.surface import RANK, Batch
from maunderderiso.lifecycle.model.knots import places_for, with_places
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.study import Study
from maunderderiso.optimize import solver, verdict
from maunderderiso.optimize.descent import End, Start

AnyEquations: TypeAlias = Equations | PooledEquations

# A simulated study's largest ratio is sought among the few candidates with the steepest slopes,
# of those whose score statistic is at least this share of the largest.
_FINALISTS, _SHARE_OF_STEEPEST = 4, 0.5
# In log-likelihood, for the model and for an addition. Their errors in a ratio nearly cancel.
_TOLERANCES = 5e-3, 1e-2
_CLOSE, _LEAST_CURVATURE = 1e-4, 0.01
# What a new curve costs in log survival as its fit starts, and a standard error from there.
_WEAK_CURVE, _STRONGER = 0.1, 0.25


def equations_of(study: Study, spec: Spec) -> AnyEquations:
    return PooledEquations(study, spec) if study.populations else Equations(study, spec)


class Added(NamedTuple):
    """`ratio` is twice the gain in log-likelihood: 0 for a wrong sign, and NaN if a fit failed.

    Of a candidate with several coefficients, the `estimate` is the clearest.
    """

    ratio: Float[np.ndarray, "candidate"]
    estimate: Float[np.ndarray, "candidate"]
    se: Float[np.ndarray, "candidate"]
    # Where a knot that is open gave the largest ratio; NaN for any other candidate.
    knot: Float[np.ndarray, "candidate"]


class _Located:
    """A model at its optimum, which `theta` is near, as the one row of the batch `null`."""

    def __init__(
        self, model: AnyEquations, null: AnyBatch, theta: Sequence[float], device: Device
    ) -> None:
        self.model, self.null, self.device = model, null, null.suited(device)
        self.used = null.slots.first + int(np.sum(null.slots.label >= 0))
        self.theta = start_at(model.batch, [theta[: self.used]]).theta[0]
        self.end = solver.locate(null, self.device, start_at(null, [theta[: self.used]]))
        self.inverse = verdict.positive_inverse(self.end.hessian, null.free, _LEAST_CURVATURE)

    def _start(self, end: End, new: np.ndarray, variance: np.ndarray) -> Start:
        """From the model's optima, for rows that have `new` parameters besides."""
        inverse = self.inverse + (new * variance)[..., None] * np.eye(new.shape[1])
        return Start(end.theta.copy(), inverse, end.mode)

    def _refitted(self, randoms: list[np.random.Generator]) -> tuple[np.ndarray, AnyBatch, End]:
        """Of the studies that are simulated from the model, those that it can be fitted to."""
        null: AnyBatch
        if isinstance(self.model, Equations):
            null = with_new_data(cast(Batch, self.null), self.model, self.theta, randoms)[0]
        else:
            data = self.model.new_data(self.theta, randoms)
            null = self.null.rows(np.zeros(len(randoms), int)).on_data(data)
        start = start_near(null, self.end.theta[0], self.inverse[0])
        end = solver.descend(null, self.device, start, _TOLERANCES[0])
        good = np.flatnonzero(solver.stopped_well(end))
        return good, null.rows(good), take(end, good)


class Additions(_Located):
    """Each of `candidates` is tried in the model's next empty slot.

    One whose knot is open is tried at every place for it, and has the largest of those ratios.
    """

    def __init__(
        self, model: AnyEquations, theta: Sequence[float], candidates: Sequence[int], device: Device
    ) -> None:
        tries = [
            (owner, at, knot)
            for owner, at in enumerate(candidates)
            for knot in places_for(model.prepared, model.spec, at) or (np.nan,)
        ]
        # From here on, each place for a knot is a candidate of its own.
        self.owners, self.candidates, self.knots = map(np.array, zip(*tries, strict=True))
        placed, self.spec = ~np.isnan(self.knots), model.spec
        self.prepared = with_places(model.prepared, [own[1:] for own in compress(tries, placed)])
        self.candidates[placed] = len(model.prepared.effect_names) + np.arange(placed.sum())
        self.shape = batches.shape_for(model.prepared, model.spec.with_effects(candidates[:1]))
        super().__init__(model, self._with([()]), theta, device)
        self.singles = self._with([(candidate,) for candidate in self.candidates.tolist()])
        self.new = self.singles.free & ~self.null.free

    def _with(self, additions: Sequence[Sequence[int]]) -> AnyBatch:
        """An added effect is neither bounded nor given a prior: its sign is judged afterwards."""
        spec, names = self.spec, self.prepared.effect_names
        unused = {names[candidate] for candidate in self.candidates}
        priors = {name: prior for name, prior in spec.priors.items() if name not in unused}
        specs = [spec._replace(effects=(*spec.effects, *more), priors=priors) for more in additions]
        return batches.encode(
            self.shape, [(self.prepared, own) for own in specs], len(additions[0])
        )

    def _signed(self, coefficients: np.ndarray, chosen: np.ndarray | slice) -> np.ndarray:
        sign = self.prepared.sign[self.candidates[chosen], None]
        return np.asarray((coefficients * self.new[chosen] * sign >= 0).all(axis=-1))

    def _ratios(self, before: End, after: End, chosen: np.ndarray) -> np.ndarray:
        gain = np.where(solver.stopped_well(after), before.value - after.value, np.nan)
        return np.asarray(2 * np.maximum(gain, 0.0) * self._signed(after.theta, chosen))

    def observed(self, *, errors: bool = True) -> Added:
        """Without `errors` it is quicker, and `se` means nothing."""
        every = np.arange(len(self.candidates))
        before, rough = take(self.end, 0 * every), self.singles.start().inverse_hessian
        start = self._start(before, self.new, np.diagonal(rough, axis1=1, axis2=2))
        given = self.singles, self.device, start
        after = solver.locate(*given) if errors else solver.descend(*given, _CLOSE)
        covariance = verdict.positive_inverse(after.hessian, self.singles.free, verdict.FLAT)
        se = np.sqrt(np.where(self.new, np.diagonal(covariance, axis1=1, axis2=2), np.inf))
        clearest = every, np.argmax(np.where(self.new, np.abs(after.theta) / se, -1.0), axis=1)
        spread = self.prepared.spread[self.candidates]
        if isinstance(self.singles, PooledBatch):
            members, whose = self.prepared.members, self.singles.models.alone[clearest]
            own = np.array([member.spread for member in members])[whose, self.candidates]
            spread = np.where(whose < 0, spread, own)
        ratio = self._ratios(before, after, every)
        # Each owner's last in this order is its largest ratio, or else its best fit of either sign.
        order = np.lexsort(
            (-np.nan_to_num(after.value, nan=np.inf), np.nan_to_num(ratio, nan=-1), self.owners)
        )
        best = order[np.cumsum(np.bincount(self.owners)) - 1]
        sizes = after.theta[clearest] / spread, se[clearest] / spread
        return take(Added(ratio, *sizes, self.knots), best)

    def simulated(self, randoms: list[np.random.Generator]) -> Float[np.ndarray, "draw"]:
        """The largest ratio in each study that is simulated from the model; NaN if a fit failed."""
        largest, (good, null, end) = np.full(len(randoms), np.nan), self._refitted(randoms)
        if not len(good):
            return largest
        slopes = self._slopes(null, end)
        information = np.maximum(np.mean(slopes**2, axis=0), 1e-3)
        steepness = np.sum(slopes**2 / information, axis=2) * self._signed(slopes, slice(None))
        firsts = np.flatnonzero(np.diff(self.owners, prepend=-1))
        by_owner = np.maximum.reduceat(steepness, firsts, axis=1)
        ranked = np.sort(by_owner, axis=1)
        finalists = (by_owner >= ranked[:, -_FINALISTS:][:, :1])[:, self.owners]
        steep = (steepness >= _SHARE_OF_STEEPEST * ranked[:, -1:]) & (steepness > 0)
        rows, chosen = np.nonzero(finalists & steep)
        largest[good[ranked[:, -1] == 0]] = 0.0  # every slope has the wrong sign
        if len(rows):
            before, batch = take(end, rows), self.singles.rows(chosen).on_data(null.rows(rows).data)
            start = self._start(before, self.new[chosen], 1 / information[chosen])
            start.theta[:] += slopes[rows, chosen] / information[chosen]
            after = solver.descend(batch, self.device, start, _TOLERANCES[1])
            np.fmax.at(largest, good[rows], self._ratios(before, after, chosen))
        return largest

    def _slopes(self, null: AnyBatch, end: End) -> Float[np.ndarray, "draw candidate parameter"]:
        """Of the log-likelihood in new coefficients at zero, as many at once as there are slots."""
        room = null.layout.effect_slots - len(self.spec.effects)
        found = np.zeros((len(end.theta), *self.new.shape))
        for first in range(0, len(self.candidates), room):
            one = self._with([self.candidates[first : first + room].tolist()])
            batch = one.rows(np.zeros(len(end.theta), int)).on_data(null.data)
            gradient = solver.evaluate(batch, self.device, end.theta, end.mode).gradient
            rank, effect = np.divmod(one.slots.label[0, self.used - one.slots.first :], RANK)
            for at in np.flatnonzero(one.free[0, self.used :]):
                own = self.candidates == effect[at]
                found[:, own, self.used + rank[at]] = -gradient[:, self.used + at, None]
        return found


class Curves(_Located):
    """Each of `forms` gives the model one more curve."""

    def __init__(
        self,
        model: AnyEquations,
        theta: Sequence[float],
        forms: Sequence[tuple[str, ...]],
        device: Device,
    ) -> None:
        super().__init__(model, model.batch, theta, device)
        models = [(model.prepared, model.spec._replace(forms=own)) for own in forms]
        self.curved = batches.encode(batches.shape_for(model.prepared, model.spec), models)

    def simulated(self, randoms: list[np.random.Generator]) -> Float[np.ndarray, "draw"]:
        """As for `Additions`."""
        largest, (good, null, end) = np.full(len(randoms), np.nan), self._refitted(randoms)
        if not len(good):
            return largest
        rows, chosen = np.indices((len(good), len(self.curved.free))).reshape(2, -1)
        before, null = take(end, rows), null.rows(rows)
        curved = self.curved.rows(chosen).on_data(null.data)
        new = curved.free & ~self.null.free
        weak, stronger = (
            curved.crowded_from(before.theta, before.mode, new, cost)
            for cost in (_WEAK_CURVE, _STRONGER)
        )
        apart = stronger - weak
        inverse = self._start(before, new, apart**2 / 4).inverse_hessian
        start = Start(weak, inverse + apart[:, None] * apart[..., None], before.mode)
        after = solver.descend(curved, self.device, start, _TOLERANCES[0])
        gain = before.value - null.prior_cost(before.theta)
        gain -= after.value - curved.prior_cost(after.theta)
        ratios = 2 * np.where(solver.stopped_well(after), np.maximum(gain, 0.0), np.nan)
        np.fmax.at(largest, good[rows], ratios)
        return largest
