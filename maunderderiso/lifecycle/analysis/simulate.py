"""New data from the same transitions and observation errors that are fitted."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from maunderderiso.compute.arrays import take
from maunderderiso.compute.streams import count, generator
from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.fitting.fit import Fit, estimates_of, require_fit
from maunderderiso.lifecycle.fitting.precise_fit import chain_at, single
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.lifecycle.model import observations
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.specification import Model, estimated_names, resolve
from maunderderiso.lifecycle.model.transitions import Transition, next_state
from maunderderiso.lifecycle.study.study import Study, contents_of, with_indices

# A population this many e-folds from its mean is as good as gone, or boundless. It is held
# there, so that its numbers stay finite.
LOG_RANGE = 150.0


class Replicate(NamedTuple):
    """A simulated study, with its true log abundances in the source's internal units."""

    study: Study
    states: np.ndarray


def run_forward(
    transition: Transition, first: Any, errors: np.ndarray, start: int = 0
) -> np.ndarray:
    """(draw, state) log abundances from state `start` on, given each transition's σε."""
    x = np.empty_like(errors)
    x[:, : start + 1] = np.asarray(first)[..., None]
    with np.errstate(over="ignore"):
        for i in range(start, x.shape[1] - 1):
            following = next_state(take(transition, (..., i)), x[:, i]) + errors[:, i]
            x[:, i + 1] = np.clip(following, -LOG_RANGE, LOG_RANGE)
    return x


def replicates(
    study: Study, batch: Batch, theta: np.ndarray, number: int, seed: int, stream: int = 0
) -> list[Replicate]:
    prepared, layout, chain = prepare(study), batch.layout, chain_at(batch, theta)
    randoms = [generator(seed, stream, replicate) for replicate in range(number)]
    errors = np.array([random.normal(size=len(chain.variance)) for random in randoms])
    # Nothing follows the last state, so its error is free to be the first state's.
    first = chain.initial + layout.initial_sd * errors[:, -1]
    states = run_forward(chain.transition, first, errors * np.sqrt(chain.variance))

    table, cells = contents_of(study).indices, prepared.cells
    lognormal = observations.is_lognormal(layout)[cells]
    variance, log_q = 1 / chain.observation.precision[cells], chain.observation.log_q[cells]
    index, se = (table[name].to_numpy() / prepared.unit for name in ("index", "se"))
    # A survey keeps its coefficient of variation, since a simulated population may be far from
    # the real one. Where the index was zero there is none, and it keeps its standard error.
    cv = se / np.where(index > 0, index, np.nan)
    extra = np.maximum(variance - np.nan_to_num(se) ** 2, 0.0)
    found = []
    for random, x in zip(randoms, states, strict=True):
        mean = np.exp(x[cells[1]] + log_q)
        new_se = np.where(index > 0, cv * mean, se)
        spread = np.sqrt(np.where(lognormal, variance, np.nan_to_num(new_se) ** 2 + extra))
        drawn, redraw = mean.copy(), np.ones(len(mean), bool)
        while redraw.any():  # an index cannot be negative
            error = spread * random.normal(size=len(mean))
            ratio = np.exp(lognormal * (error - 0.5 * variance))
            drawn[redraw] = np.where(lognormal, mean * ratio, mean + error)[redraw]
            redraw = drawn < 0
        new_se = np.where(lognormal, cv * drawn, new_se)
        indices = table.assign(index=drawn * prepared.unit, se=new_se * prepared.unit)
        found.append(Replicate(with_indices(study, indices), x))
    return found


def replicates_of(fit: Fit, number: int, seed: int, stream: int = 0) -> list[Replicate]:
    return replicates(
        fit.study, estimates_of(fit).batch, estimates_of(fit).optimum.theta, number, seed, stream
    )


def simulate(
    source: Fit | Study,
    model: Model | None = None,
    parameters: Mapping[str, float] | None = None,
    *,
    n: int | None = None,
    seed: int = 0,
) -> Any:
    """New process errors and new indices, with the same covariates, surveys, gaps and CVs.

    Args:
        source: A fit, whose estimates are the truth; or a study, whose design is reused.
        model: With a study: the density forms and effects.
        parameters: With a study: the true value of every parameter, named as for `Model.fixed`.
            With a fit: values to use in place of its estimates.
        n: How many studies to return, as a list. By default one, on its own.
        seed: The same seed gives the same studies.

    Returns:
        A Study, or a list of them. A negative draw under normal error is drawn again.
    """
    number = 1 if n is None else count(n, "n")
    stated = dict(Model(fixed={} if parameters is None else parameters).fixed)
    if isinstance(source, Study):
        made = replicates(source, *_stated(source, model or Model(), stated), number, seed)
    elif model is not None:
        raise StudyError("simulate: a fit has its own model. Give a study to simulate another.")
    elif stated:
        fit = require_fit(source, "simulate", converged=True)
        density = fit.model.density
        changes = resolve(fit.study, Model(density, fit.effects, stated)).fixed
        values: dict[Any, float] = fit.parameters["estimate"].to_dict() | {**changes}
        made = replicates(fit.study, *_stated(fit.study, Model(density), values), number, seed)
    else:
        made = replicates_of(require_fit(source, "simulate", converged=True), number, seed)
    return made[0].study if n is None else [replicate.study for replicate in made]


def _stated(study: Study, model: Model, values: Mapping[str, float]) -> tuple[Batch, np.ndarray]:
    """A model with every parameter held, and its internal parameters."""
    spec = resolve(study, Model(model.density, model.effects, {**model.fixed, **values}))
    if missing := estimated_names(prepare(study), spec):
        raise StudyError(f"simulate: give a value in 'parameters' for {listing(missing.values())}.")
    batch = single(prepare(study), spec)
    return batch, batch.models.held[0]
