"""One model fitted to full precision, with all that its standard errors need."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitting import batches, failures, knot_search, pooled_fits
from maunderderiso.lifecycle.fitting.pooled_surface import PooledBatch
from maunderderiso.lifecycle.fitting.quick_fits import Job, Knots, Parent
from maunderderiso.lifecycle.fitting.surface import Batch, encode, layout_for
from maunderderiso.lifecycle.model.knots import free_knots, held_knots, moved
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.sharing import names_estimated, priors_by_name
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.optimize import solver, uncertainty
from maunderderiso.optimize.descent import ONE_SIDED
from maunderderiso.optimize.plan import PRECISE, Step, in_words
from maunderderiso.optimize.verdict import Status
from maunderderiso.reporting.archives import Record

# Moving onto a boundary may cost this much log-likelihood.
_SNAP_LOSS = 1e-4
_NONE = np.zeros(0)


class Optimum(NamedTuple):
    """In internal units. `random` is the states and then λ; see `Linearisation` for the rest."""

    loglik: float
    log_prior: float
    failure: str
    largest_gradient: float
    smallest_pivot: float
    theta: np.ndarray
    at_boundary: np.ndarray
    curvature: np.ndarray
    random: np.ndarray
    positions: np.ndarray
    covariance: np.ndarray
    sensitivity: np.ndarray
    # The steps of the plan that found it. Not every saved result says.
    found_by: str = ""
    # By effect, where each knot lies, and the profile of each that was estimated. Then what
    # the doubt about them adds to the covariance of the reported coefficients.
    knots: Mapping[str, float] | None = None
    knots_tried: Mapping[str, knot_search.Tried] | None = None
    knot_covariance: np.ndarray | None = None
    # For several populations, `random` is their z and then the common errors. These have their
    # covariance as in `bordered.Joint`, and each population's own `random`.
    of_own: np.ndarray = _NONE
    of_common: np.ndarray = _NONE
    modes: np.ndarray = _NONE

    @property
    def linearisation(self) -> uncertainty.Linearisation:
        return uncertainty.Linearisation(
            self.theta, self.random, self.positions, self.covariance, self.sensitivity
        )

    @property
    def whole_covariance(self) -> np.ndarray:
        """With rows of zeros for the parameters that have no standard error."""
        whole = np.zeros((*self.theta.shape, self.theta.shape[-1]))
        whole[..., self.positions[:, None], self.positions] = self.covariance
        return whole

    def standard_error(
        self, jacobian: np.ndarray, conditional: np.ndarray | float = 0.0
    ) -> np.ndarray:
        """NaN throughout if the fit did not converge."""
        variance = self.linearisation.variance(jacobian) + conditional
        return np.sqrt(variance) + (np.nan if self.failure else 0.0)

    @classmethod
    def from_record(cls, record: Record) -> "Optimum":
        arrays: Record = {
            name: np.array(v, float) for name, v in record.items() if isinstance(v, list)
        }
        count = len(arrays["positions"])
        arrays["positions"] = arrays["positions"].astype(int)
        arrays["at_boundary"] = arrays["at_boundary"].astype(bool)
        arrays["covariance"] = arrays["covariance"].reshape(count, count)
        arrays["sensitivity"] = arrays["sensitivity"].reshape(count, len(arrays["random"]))
        # Format 1 also held the states' conditional variances, which are now worked out again.
        return cls(**{name: (record | arrays)[name] for name in cls._fields if name in record})


def single(prepared: Prepared, spec: Spec) -> Batch:
    return encode(prepared, layout_for(prepared, spec), [spec])


def find_optimum(
    prepared: Prepared,
    spec: Spec,
    device: Device,
    theta: Sequence[float] = (),
    knots: Knots = (),
    plan: Step = PRECISE,
) -> Optimum:
    """Fit from the usual starts, and from `theta` and `knots` if a search has been here before."""
    free, held = free_knots(prepared, spec), held_knots(prepared, spec)
    if prepared.n <= (k := len(names_estimated(prepared, spec)) + len(free)) + 1:
        reason = failures.too_few_observations(k, prepared.n)
        raise StudyError(f"Model: {reason}. Use fewer effects, or fix some parameters.")
    if not free:
        return _at_knots(prepared, spec, device, theta, held, plan)
    parent = Parent(spec, theta, knots) if len(theta) else None
    knot_search.run([scan := knot_search.Scan(Job(prepared, spec, parent), whole=True)], device)
    best = scan.summary()
    optimum = _at_knots(prepared, spec, device, best.theta, dict(best.knots), plan)
    return optimum._replace(knots_tried=scan.profiles(), knot_covariance=scan.covariance())


def _at_knots(
    prepared: Prepared,
    spec: Spec,
    device: Device,
    theta: Sequence[float],
    knots: dict[str, float],
    plan: Step,
) -> Optimum:
    prepared = moved(prepared, knots)
    batch = batches.encode(batches.shape_for(prepared, spec), [(prepared, spec)])
    if isinstance(batch, Batch) and (collinear := failures.collinear_effects(prepared, batch, 0)):
        raise StudyError(f"Model: {collinear}. Drop one effect, or fix its coefficient.")
    first = {Step.KNOWN: [batches.start_at(batch, [theta])]} if len(theta) else {}
    first |= {Step.DATA: batch.starts(Step.DATA)} if Step.DATA in plan else {}
    solution, device = batches.maximize(batch, device, first, plan), batch.suited(device)
    end, verdict = take(solution, 0)
    converged = verdict.status == Status.CONVERGED
    positions = np.flatnonzero(batch.free[0] & ~verdict.at_boundary & ~verdict.inert)
    snapped = end.theta - np.where(
        verdict.at_boundary, batch.boundary_distance(end.theta[None])[0], 0
    )
    for centre in (snapped, end.theta):
        points = uncertainty.nudged(centre, positions) if isinstance(batch, Batch) else centre[None]
        same = np.zeros(len(points), int)
        around = solver.evaluate(batch.rows(same), device, points, take(solution.end.mode, same))
        if around.value[0] <= end.value + _SNAP_LOSS:
            break
    mode, pooled = around.mode, {}
    random = np.concatenate([mode.state, mode.multiplier], axis=-1)
    if isinstance(batch, PooledBatch):
        varying = np.isin(np.arange(len(centre)), positions)
        sensitivity = batch.measured(device, around, varying, ONE_SIDED).sensitivity
        pooled = {"of_own": mode.of_own[0], "of_common": mode.of_common[0], "modes": random[0]}
        random = np.hstack([mode.own.reshape(len(points), -1), mode.common])
        failure = "" if converged else pooled_fits.failure(prepared, spec, batch, solution, 0)
    else:
        sensitivity = uncertainty.differenced(random)
        failure = "" if converged else failures.failure(prepared, batch, solution, 0)
    hessian = 0.5 * (end.hessian + end.hessian.T)
    covariance = np.full((len(positions),) * 2, np.nan)
    if converged:
        covariance = np.linalg.inv(hessian[np.ix_(positions, positions)])
    cost = float(batch.prior_cost(centre[None])[0])
    priors = priors_by_name(prepared, spec).values()
    constant = sum(np.log(sd * np.sqrt(2 * np.pi)) for _, sd in priors)
    return Optimum(
        loglik=float(prepared.constant - around.value[0] + cost),
        log_prior=float(0.0 - cost - constant),
        failure=failure,
        largest_gradient=float(np.abs(end.gradient).max()),
        smallest_pivot=float(end.mode.smallest_pivot),
        theta=centre,
        at_boundary=verdict.at_boundary,
        curvature=np.diag(hessian),
        random=random[0],
        positions=positions,
        covariance=covariance,
        sensitivity=sensitivity,
        found_by=in_words(int(verdict.found_by)),
        knots=knots or None,
        **pooled,
    )
