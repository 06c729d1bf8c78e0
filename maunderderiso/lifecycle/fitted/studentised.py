"""A fit's model, fitted again to many simulations of it: how far off it is, in standard errors."""

from dataclasses import replace
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import take
from maunderderiso.compute.runtime import Device
from maunderderiso.laplace.chain import Mode
from maunderderiso.lifecycle.fitted.benchmarks import Benchmarks
from maunderderiso.lifecycle.fitted.pooled_estimates import PooledEstimates
from maunderderiso.lifecycle.fitted.replay import Altered, Replay
from maunderderiso.lifecycle.fitted.simulation import with_new_data
from maunderderiso.lifecycle.fitted.solved import Solved
from maunderderiso.lifecycle.fitted.steady_state import Regime, SteadyState
from maunderderiso.lifecycle.fitting.batches import AnyBatch, maximize, start_near
from maunderderiso.lifecycle.fitting.failures import internal_estimates
from maunderderiso.lifecycle.fitting.pooled_surface import PooledBatch
from maunderderiso.lifecycle.fitting.precise_fit import Optimum
from maunderderiso.lifecycle.fitting.surface import Batch, units
from maunderderiso.lifecycle.model import parameters
from maunderderiso.optimize import solver, uncertainty
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.plan import THOROUGH, Step
from maunderderiso.optimize.verdict import Status

# In log-likelihood, which is ample for the tails of a distribution of ratios.
_TOLERANCE = 1e-3
# A profile is followed this far from the estimate, on either side.
_OFFSETS = 0.002 * 1.3 ** np.arange(33)


B = TypeVar("B", Batch, PooledBatch)


def _held(batch: AnyBatch, start: Start, at: int, values: np.ndarray, device: Device) -> np.ndarray:
    """The negative log-likelihood with one parameter held at `values`; NaN where a fit failed."""
    free, theta = batch.free.copy(), start.theta.copy()
    free[:, at], theta[:, at] = False, values
    held = replace(batch, models=batch.models._replace(free=free))  # type: ignore[arg-type]
    end = solver.descend(held, held.suited(device), start._replace(theta=theta), _TOLERANCE)
    return np.where(solver.stopped_well(end), end.value, np.nan)


def start_from(batch: AnyBatch, optimum: Optimum) -> Start:
    """Inert parameters need some variance too, as they may come to matter."""
    inverse = optimum.whole_covariance
    unmeasured = np.diagonal(inverse, axis1=-2, axis2=-1) == 0
    return start_near(
        batch, optimum.theta, inverse + 0.01 * unmeasured[..., None] * np.eye(inverse.shape[-1])
    )


def _signed_root(loss: np.ndarray, excess: np.ndarray) -> np.ndarray:
    return np.sign(excess) * np.sqrt(2 * np.maximum(loss, 0.0))


def profile_roots(
    fit: Solved | PooledEstimates, at: int, device: Device
) -> tuple[np.ndarray, np.ndarray]:
    """Values of a standard deviation from zero up, and the signed root of each one's ratio."""
    estimate = abs(fit.optimum.theta[at])
    values = np.unique(np.maximum(estimate + np.r_[-_OFFSETS, 0.0, _OFFSETS, -estimate], 0.0))
    batch = fit.batch.rows(np.zeros(len(values), int))
    heights = _held(batch, start_from(batch, fit.optimum), at, values, device)
    least = fit.prepared.constant - fit.optimum.loglik
    least += float(fit.batch.prior_cost(fit.optimum.theta[None])[0])
    roots = _signed_root(heights - least, estimate - values)
    return values[~np.isnan(roots)], roots[~np.isnan(roots)]


class _Refits(Generic[B]):
    """Each method has a row for each replicate whose fit converged. There are `count` of those."""

    def __init__(self, batch: B, true: Optimum, device: Device) -> None:
        solution = maximize(batch, device, {Step.KNOWN: [start_from(batch, true)]}, THOROUGH)
        self.good = np.flatnonzero(solution.verdict.status == Status.CONVERGED)
        self._true, self._free, self.device, self.count = (
            true,
            batch.free[0],
            device,
            len(self.good),
        )
        self.batch: B = batch.rows(self.good)
        self.end, self.verdict = take(solution, self.good)

    @cached_property
    def _optima(self) -> Optimum:
        """Without the modes, which the parameters' own errors do not need."""
        at, verdict = np.flatnonzero(self._free), self.verdict
        used = ~(verdict.at_boundary | verdict.inert)[:, at]
        both, hessian = used[:, None] & used[..., None], self.end.hessian[:, at[:, None], at]
        inverse = np.linalg.inv(np.where(both, 0.5 * (hessian + hessian.mT), np.eye(len(at))))
        return self._true._replace(
            theta=self.end.theta,
            at_boundary=verdict.at_boundary,
            positions=at,
            covariance=both * inverse,
            random=np.zeros((self.count, 0)),
            sensitivity=np.zeros((len(at), self.count, 0)),
        )

    def roots(self, at: int) -> Float[np.ndarray, "draw"]:
        """The signed root of the likelihood ratio for the true value of a standard deviation."""
        true = abs(self._true.theta[at])
        start = start_from(self.batch, self._optima)._replace(mode=self.end.mode)
        heights = _held(self.batch, start, at, np.full(self.count, true), self.device)
        estimates = np.abs(self.end.theta[:, at]) * ~self.verdict.at_boundary[:, at]
        return _signed_root(heights - self.end.value, estimates - true)


class RefittedPool(_Refits[PooledBatch]):
    """Each replicate has new populations, from the spread between them, and new common errors."""

    def __init__(
        self, truth: PooledEstimates, randoms: list[np.random.Generator], device: Device
    ) -> None:
        data = truth.new_data(truth.optimum.theta, randoms)
        self.truth, rows = truth, truth.batch.rows(np.zeros(len(randoms), int))
        super().__init__(rows.on_data(data), truth.optimum, device)

    def parameters(self) -> Float[np.ndarray, "2 draw parameter"]:
        """As for one population."""
        reporter, verdict, line = self.truth.reporter, self.verdict, self._optima.linearisation
        values = np.array([*map(reporter.estimates, self.end.theta, verdict.at_boundary)])
        # One replicate at a time, since the points number the parameters times the populations.
        each = (
            line._replace(theta=t, covariance=c)
            for t, c in zip(line.theta, line.covariance, strict=True)
        )
        variance = [
            own.variance(
                uncertainty.differenced(
                    reporter.reported(uncertainty.nudged(own.theta, own.positions))
                )
            )
            for own in each
        ]
        regular = np.isfinite(values) & ~verdict.at_boundary & ~verdict.inert
        offset, scale = self.truth.units
        return np.array([values - offset, np.where(regular, np.sqrt(variance), np.nan)]) / scale


class Refitted(_Refits[Batch]):
    """The `model` that is fitted is the truth itself, or the truth with the knots they chose."""

    def __init__(
        self,
        truth: Solved,
        randoms: list[np.random.Generator],
        device: Device,
        model: Solved | None = None,
    ) -> None:
        self.truth, self.model = truth, model or truth
        batch, history = with_new_data(self.model.batch, truth, truth.optimum.theta, randoms)
        super().__init__(batch, truth.optimum, device)
        self.history = history.draw(self.good)

    @cached_property
    def _solved(self) -> Solved:
        at, truth = self._optima.positions, self.truth
        points = uncertainty.nudged(self.end.theta, at)[: 1 + len(at)]
        rows = np.tile(np.arange(self.count), len(points))
        mode: Mode = solver.evaluate(
            self.batch.rows(rows),
            self.batch.suited(self.device),
            np.concatenate(points),
            take(self.end.mode, rows),
        ).mode
        random = np.hstack(mode[:2]).reshape(len(points), self.count, -1)
        sensitivity = (random[1:] - random[0]) / uncertainty.STEP
        solved = Solved(
            self.model.study,
            truth.spec,
            self._optima._replace(random=random[0], sensitivity=sensitivity),
        )
        seen, extras = self.batch.problem.observations, self.batch.problem.extras
        extras = extras and extras._replace(log_unit=truth.prepared.log_unit)
        solved.problem = solved.problem._replace(observations=seen, extras=extras)
        return solved

    def parameters(self) -> Float[np.ndarray, "2 draw parameter"]:
        """Reported values in internal units, and standard errors, which are NaN on a boundary."""
        model, line = self.model, self._optima.linearisation
        values = internal_estimates(self.batch, self.end.theta, self.verdict.at_boundary)
        _, jacobian = line.jacobian(
            lambda theta, _: np.asarray(
                parameters.reported(model.layout, model.problem, model.rates(theta))
            )
        )
        regular = np.isfinite(values) & ~self.verdict.at_boundary & ~self.verdict.inert
        se = np.where(regular, np.sqrt(line.variance(jacobian)), np.nan)
        own, true = (units(m.prepared, m.batch.models.effects[0])[1] for m in (model, self.truth))
        effects = len(model.prepared.names) + np.arange(len(model.effects))
        own[effects] *= model.contents.design.rescaling(model.effects, self.truth.contents.design)
        return np.array([values, se]) * (own / true)

    def abundance(self) -> Float[np.ndarray, "draw year*stage"]:
        logs, se = self._solved.log_abundance()
        return _studentised(logs, self.truth.flat(self.history.logs), se)

    def impact(
        self,
        changes: np.ndarray,
        held: np.ndarray | None,
        amounts: np.ndarray | None,
        altered: Altered | None,
    ) -> np.ndarray:
        """Against the impact that the scenario would truly have had in each replicate."""
        true = Replay(self.truth, changes, held, amounts).log_ratios(self.history)
        own = altered.changes(self.model) if altered else changes
        found = Replay(self._solved, own, held, amounts).ratios()
        return _studentised(found.log_ratio, true, found.log_ratio_se)

    def settled(self, kind: type[SteadyState | Benchmarks], regime: Regime) -> np.ndarray:
        """For an equilibrium, or for the reference points."""
        true, line = kind(self.truth, regime), self._optima.linearisation
        if true.drift.rows:
            line = true.drift.linearisation(self._solved)
            # Each replicate drifts its own way. Its error is taken about the fitted drift.
            size = self.truth.layout.size
            line.theta[:, size:] += true.line.theta[size:] - true.drift.of(self.truth, self.history)
        found = true if self.model.study is self.truth.study else kind(self.model, regime)
        values, jacobian = found.linearised(line)
        return _studentised(values, true.linearised()[0], np.sqrt(line.variance(jacobian)))


def _studentised(estimate: np.ndarray, true: np.ndarray, se: np.ndarray) -> np.ndarray:
    """A refit that has no estimate missed by an infinite margin. An emptied stage is −∞ in both."""
    with np.errstate(all="ignore"):
        ratio = np.where(np.isclose(estimate, true, 0, 1e-12), 0.0, np.abs(estimate - true) / se)
    return np.where(np.isnan(ratio), np.inf, ratio)
