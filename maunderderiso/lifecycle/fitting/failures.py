"""Putting names to what the optimiser found: boundaries, and reasons for not converging."""

import numpy as np

from covariates.collinearity import dependent_rows
from maunderderiso.compute.arrays import take
from maunderderiso.errors import listing
from maunderderiso.lifecycle.fitting.surface import Batch, slot_names
from maunderderiso.lifecycle.model.layout import NONE
from maunderderiso.lifecycle.model.natural import natural_name, natural_value
from maunderderiso.lifecycle.model.observations import catchability_design
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.transitions import design_matrices
from maunderderiso.optimize import verdict as verdicts
from maunderderiso.optimize.solver import Solution

_SUSPECT_LOADING, _SATURATED = 0.3, 1 - 1e-4
_RUNAWAY = "with b running away to infinity"


def too_few_observations(k: int, n: int) -> str:
    return (
        f"too few observations: AICc needs more than K + 1 = {k + 1} indices for {k} parameters, "
        f"and the study has {n}"
    )


def collinear_effects(prepared: Prepared, batch: Batch, row: int) -> str:
    """Names the estimated effects of a model that no data could tell apart, if there are any."""
    layout, models = batch.layout, take(batch.models, row)
    estimated = models.free[layout.slices.effects].copy()
    if models.problem.constraints is not None:
        estimated &= models.problem.constraints.precision[layout.slices.effects] == 0
    design = design_matrices(layout, models.problem.terms)
    parts = [design.shift, design.crowding * np.tile(models.forms != NONE, layout.years)]
    parts += [] if design.logistic is None else [design.logistic]
    parts += [catchability_design(layout, models.problem.terms)] if layout.survey_of else []
    columns = np.hstack(parts)[estimated]
    effects = models.effects[estimated][dependent_rows(columns)] if estimated.any() else []
    names = [prepared.effect_names[index] for index in effects]
    if len(names) == 1:
        return f"{names[0]} is constant, and so exactly collinear with its stage's a"
    return f"{listing(names)} are exactly collinear" if names else ""


def hopeless(reason: str) -> bool:
    """Whether a model that failed for this reason could not have won a search in any case."""
    return reason.endswith(("exactly collinear", "its stage's a", _RUNAWAY)) or reason.startswith(
        "too few observations"
    )


def failure(prepared: Prepared, batch: Batch, solution: Solution, row: int) -> str:
    """Why a fit did not converge."""
    end, verdict = take(solution, [row])
    saturation = batch.rates(solution.end.theta).curve.w[row]
    stage = prepared.leaving[int(np.argmax(saturation))]
    if verdict.status[0] == verdicts.Status.RUNAWAY:
        return f"density dependence too strong in {stage}, {_RUNAWAY}"
    if verdict.status[0] == verdicts.Status.UNBOUNDED:
        taus = batch.layout.slices.tau
        name = prepared.names[taus][int(np.argmin(np.abs(end.theta[0, taus])))]
        return (
            f"the likelihood rises without limit as {natural_name(name)} "
            "falls to zero, because the "
            "first year's index has no standard error; set initial_sd = 1 in the study, or give "
            f"that survey's extra_sd a number, or {name} a prior"
        )
    ridge = saturation.max() > _SATURATED and np.isfinite(end.value[0])
    if ridge and verdict.status[0] != verdicts.Status.FLAT:
        return (
            f"density dependence too strong in {stage}: the likelihood is still rising as b runs "
            "towards infinity, so there is no finite estimate"
        )
    used = batch.free[[row]] & ~verdict.inert
    loadings = np.abs(verdicts.weakest_direction(end.hessian, used)[0]) * used[0]
    names = slot_names(prepared, batch.layout, batch.models.effects[row].tolist())
    order = np.argsort(-loadings)[:4]
    suspects = [names[i] for i in order if loadings[i] >= _SUSPECT_LOADING * loadings.max()]
    return verdicts.explain(verdict.status[0], verdict.gain[0], listing(suspects))


def boundary_values(batch: Batch, theta: np.ndarray, at_boundary: np.ndarray) -> np.ndarray:
    """The reported value of each parameter that is on a boundary, and NaN for the others."""
    parts = batch.layout.slices
    vanished, infinite, ricker = batch.density_limits(theta, at_boundary)
    values = np.where(at_boundary, -np.inf, np.nan)
    values[:, parts.a] = np.where(at_boundary[:, parts.a], np.inf, np.nan)
    values[:, parts.b] = np.select([vanished, infinite], [-np.inf, np.inf], np.nan)
    values[:, parts.gamma] = np.where(ricker, -np.inf, np.nan)
    values[:, parts.effects] = np.where(at_boundary[:, parts.effects], 0.0, np.nan)
    if batch.layout.memory:
        limit = at_boundary[:, parts.rho] & ~batch.inert(theta, at_boundary)[:, parts.rho]
        values[:, parts.rho] = np.where(
            limit, np.copysign(np.inf, np.sin(theta[:, parts.rho])), np.nan
        )
    return np.where(batch.free, values, np.nan)


def boundary_label(name: str, value: float) -> str:
    """For example 'sigma_larvae = 0', from the reported name and value."""
    if value == 0:
        return f"{name} = 0"
    natural = natural_value(name, value)
    return f"{natural_name(name)} = {'infinity' if np.isinf(natural) else f'{natural:g}'}"
