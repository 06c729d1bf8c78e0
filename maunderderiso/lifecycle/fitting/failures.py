"""Why a fit did not converge, and the limits that its boundaries stand for."""

from collections.abc import Mapping, Sequence

import numpy as np

from covariates.collinearity import dependent_rows
from maunderderiso.compute.arrays import take
from maunderderiso.errors import Code, Note, listing
from maunderderiso.lifecycle.fitting.surface import Batch, slot_names
from maunderderiso.lifecycle.model.indices import catchability_design
from maunderderiso.lifecycle.model.kinds import BLOCKS, Parameter
from maunderderiso.lifecycle.model.parameters import reported
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.transitions import design_matrices
from maunderderiso.optimize import verdict as verdicts
from maunderderiso.optimize.solver import Solution
from maunderderiso.optimize.verdict import Status

_SUSPECT_LOADING, _SATURATED = 0.3, 1 - 1e-4
# Below this the states' distribution is far from Gaussian.
DOUBTFUL_PIVOT = 0.1


class Failure(Code):
    TOO_FEW = (
        "too few observations: AICc needs more than K + 1 = {needed} indices for {k} parameters, "
        "and the study has {n}"
    )
    CONSTANT = "{effect} is constant, and so exactly collinear with its stage's a"
    COLLINEAR = "{effects} are exactly collinear"
    RUNAWAY = "density dependence too strong in {stage}, with b running away to infinity"
    RIDGE = (
        "density dependence too strong in {stage}: the likelihood is still rising as b runs "
        "towards infinity, so there is no finite estimate"
    )
    UNBOUNDED = (
        "the likelihood rises without limit as {tau} falls to zero, because the first year's "
        "index has no standard error; set initial_sd = 1 in the study, or give that survey's "
        "extra_sd a number, or {log_tau} a prior"
    )
    SPIKE = (
        "the Laplace approximation has no proper peak, because the data leave the process errors "
        'far from normal, as gaps in the counts or in the ages can; approximation = "gauss-newton" '
        "usually has one"
    )
    NO_MODE = (
        "the process errors have no single stable mode (usually from a Ricker curve across a long "
        "gap, imprecise indices under normal error, or a possible outlier under student error)"
    )
    FLAT = verdicts.FLATNESS
    NO_PEAK = "{why}"


# A model that fails in these ways could not have won a search in any case.
HOPELESS = {Failure.TOO_FEW, Failure.CONSTANT, Failure.COLLINEAR, Failure.RUNAWAY}
TOO_STEEP = {Failure.RUNAWAY, Failure.RIDGE}
# With these the likelihood soars without limit, and its value means nothing.
MEANINGLESS = {Failure.UNBOUNDED, Failure.NO_MODE, Failure.SPIKE}
# These may be the fault of Laplace's determinant, and not of the model.
OF_LAPLACE = {Failure.SPIKE, Failure.NO_PEAK}


def too_few_observations(k: int, n: int) -> Note:
    return Failure.TOO_FEW(needed=k + 1, k=k, n=n)


def collinear_effects(prepared: Prepared, batch: Batch, row: int) -> Note | None:
    """Names the estimated effects of a model that no data could tell apart, if there are any."""
    layout, models = batch.layout, take(batch.models, row)
    estimated = models.free[layout.slices.effects].copy()
    if models.problem.constraints is not None:
        estimated &= models.problem.constraints.precision[layout.slices.effects] == 0
    design = design_matrices(layout, models.problem.terms)
    parts = [design.shift, design.crowding * np.tile(models.crowded, layout.years)]
    parts += [] if design.logistic is None else [design.logistic]
    parts += [catchability_design(layout, models.problem.terms)] if layout.survey_of else []
    columns = np.hstack(parts)[estimated]
    effects = models.effects[estimated][dependent_rows(columns)] if estimated.any() else []
    names = [prepared.effect_names[index] for index in effects]
    if len(names) == 1:
        return Failure.CONSTANT(effect=names[0])
    return Failure.COLLINEAR(effects=listing(names)) if names else None


def failure(prepared: Prepared, batch: Batch, solution: Solution, row: int) -> Note:
    """Why a fit did not converge."""
    end, verdict = take(solution, [row])
    saturation, status = batch.rates(solution.end.theta).curve.w[row], verdict.status[0]
    stage = prepared.leaving[int(np.argmax(saturation))]
    if status == Status.RUNAWAY:
        return Failure.RUNAWAY(stage=stage)
    if status == Status.UNBOUNDED:
        taus = batch.layout.slices.tau
        name = prepared.names[taus][int(np.argmin(np.abs(end.theta[0, taus])))]
        return Failure.UNBOUNDED(tau=prepared.parameters[name].natural_name, log_tau=name)
    if saturation.max() > _SATURATED and np.isfinite(end.value[0]) and status != Status.FLAT:
        return Failure.RIDGE(stage=stage)
    names = slot_names(prepared, batch.layout, batch.models.effects[row].tolist())
    return without_peak(Solution(end, verdict), batch.free[[row]], names, batch.layout.gauss_newton)


def without_peak(one: Solution, free: np.ndarray, names: Sequence[str], gauss_newton: bool) -> Note:
    """The failure of one fit, where nothing about its model explains that."""
    (end, verdict), status = one, one.verdict.status[0]
    if status == Status.NO_MODE:
        return Failure.NO_MODE() if gauss_newton else Failure.SPIKE()
    if status != Status.FLAT and end.mode.smallest_pivot[0] < DOUBTFUL_PIVOT:
        return Failure.SPIKE()
    used = free & ~verdict.inert
    loadings = np.abs(verdicts.weakest_direction(end.hessian, used)[0]) * used[0]
    order = np.argsort(-loadings)[:4]
    suspects = [names[i] for i in order if loadings[i] >= _SUSPECT_LOADING * loadings.max()]
    if status == Status.FLAT:
        return Failure.FLAT(suspects=listing(suspects))
    return Failure.NO_PEAK(why=verdicts.explain(status, verdict.gain[0], listing(suspects)))


def boundary_values(batch: Batch, theta: np.ndarray, at_boundary: np.ndarray) -> np.ndarray:
    """The reported value of each parameter that is on a boundary, and NaN for the others."""
    parts, values = batch.layout.slices, np.zeros(theta.shape)
    for block, kind in BLOCKS.items():
        values[:, parts[block]] = kind.fold.limit(theta[:, parts[block]])
    values[:, parts.a] = np.inf
    values[~at_boundary] = np.nan
    vanished, infinite, ricker = batch.density_limits(theta, at_boundary)
    values[:, parts.b] = np.select([vanished, infinite], [-np.inf, np.inf], np.nan)
    values[:, parts.gamma] = np.where(ricker, -np.inf, np.nan)
    return np.where(batch.free & ~batch.idle(theta, at_boundary), values, np.nan)


def internal_estimates(batch: Batch, theta: np.ndarray, at_boundary: np.ndarray) -> np.ndarray:
    """Reported values in internal units, with the limits of those on a boundary."""
    parts, limits = batch.layout.slices, boundary_values(batch, theta, at_boundary)
    # With b infinite, only a / b is finite.
    unbounded = (limits[:, parts.b] == np.inf) & ~np.array(batch.layout.logistic)
    limits[:, parts.a][unbounded & batch.free[:, parts.a]] = np.inf
    values = reported(batch.layout, batch.problem, batch.rates(theta))
    values = np.where(np.isnan(limits), values, limits)
    return np.where(batch.inert(theta, at_boundary) & batch.free, np.nan, values)


def boundary_label(parameters: Mapping[str, Parameter], name: str, value: float) -> str:
    """For example 'sigma_larvae = 0', from the reported name and value."""
    if name not in parameters:
        return f"{name} = 0"
    parameter = parameters[name]
    natural = parameter.natural(value)
    return f"{parameter.natural_name} = {'infinity' if np.isinf(natural) else f'{natural:g}'}"
