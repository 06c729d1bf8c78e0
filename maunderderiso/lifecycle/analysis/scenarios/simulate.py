"""New data from the same transitions and observation errors that are fitted."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from covariates.shapes import knot_name
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, require_fit, tables_of
from maunderderiso.lifecycle.fitted.pooled_equations import PooledEquations
from maunderderiso.lifecycle.fitted.simulation import Replicate, replicates
from maunderderiso.lifecycle.fitted.solved import Equations
from maunderderiso.lifecycle.model.knots import free_knots, held_knots
from maunderderiso.lifecycle.model.models import Model, bare, resolve
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.sharing import names_estimated
from maunderderiso.lifecycle.study.study import Study, at_knots


def _randoms(number: int, seed: int, stream: int) -> list[np.random.Generator]:
    return [generator(seed, stream, replicate) for replicate in range(number)]


def replicates_of(fit: Fit, number: int, seed: int, stream: int = 0) -> list[Replicate]:
    solved = estimates_of(fit)
    return replicates(solved, solved.optimum.theta, _randoms(number, seed, stream))


def _studies(
    model: Equations | PooledEquations, theta: np.ndarray, randoms: list[np.random.Generator]
) -> list[Study]:
    if isinstance(model, PooledEquations):
        return model.replicates(theta, randoms)
    return [replicate.study for replicate in replicates(model, theta, randoms)]


def studies_from(fit: Fit, number: int, seed: int, stream: int = 0) -> list[Study]:
    own = tables_of(fit)
    return _studies(own, own.optimum.theta, _randoms(number, seed, stream))


def simulate(
    source: Fit | Study,
    model: Model | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    n: int | None = None,
    seed: int = 0,
) -> Any:
    """New errors, indices and counts, with the same covariates, surveys, gaps, CVs and samples.

    Args:
        source: A fit, whose estimates are the truth; or a study, whose design is reused.
        model: With a study: the density forms and effects.
        parameters: With a study: the true value of every parameter, named as for `Model.fixed`.
            With a fit: values to use in place of its estimates.
        n: How many studies to return, as a list. By default one, on its own.
        seed: The same seed gives the same studies.

    Returns:
        A Study, or a list of them. A negative draw under normal error is drawn again, and
        one below a detection limit becomes zero. Populations are drawn anew from the spread
        between them, which `parameters` gives as `log_between_NAME`.
    """
    number = 1 if n is None else count(n, "n")
    stated = dict(Model(fixed={} if parameters is None else parameters).fixed)
    if isinstance(source, Study):
        made = _from_values(source, model or Model(), stated, number, seed)
    elif model is not None:
        require_fit(source, "simulate", several=True)
        raise StudyError("simulate: a fit has its own model. Give a study to simulate another.")
    elif stated:
        fit = require_fit(source, "simulate", converged=True, several=True)
        plain = bare(fit.model)
        changes = resolve(fit.study, replace(plain, effects=fit.effects, fixed=stated)).fixed
        # A parameter that a boundary left without meaning has no estimate.
        values = {str(n): value for n, value in fit.parameters["estimate"].fillna(0.0).items()}
        # A plain name's new value is for every group or population that has its own.
        values = {n: value for n, value in values.items() if n.partition("[")[0] not in changes}
        made = _from_values(fit.study, plain, values | {**changes}, number, seed)
    else:
        fit = require_fit(source, "simulate", converged=True, several=True)
        made = studies_from(fit, number, seed)
    return made[0] if n is None else made


def _from_values(
    study: Study, model: Model, values: Mapping[str, float], number: int, seed: int
) -> list[Study]:
    spec = resolve(study, replace(model, fixed={**model.fixed, **values}, priors={}))
    prepared = prepare(study, spec.processes)
    knots = map(knot_name, free_knots(prepared, spec))
    if missing := [*names_estimated(prepared, spec), *knots]:
        raise StudyError(f"simulate: give a value in 'parameters' for {listing(missing)}.")
    study, randoms = at_knots(study, held_knots(prepared, spec)), _randoms(number, seed, 0)
    if study.populations:
        return _studies(pool := PooledEquations(study, spec), np.zeros(pool.shape.size), randoms)
    return _studies(held := Equations(study, spec), held.batch.models.held[0], randoms)
