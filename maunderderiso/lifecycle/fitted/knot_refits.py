"""The knots that simulations of a fit would choose, for intervals that allow for the choice."""

import numpy as np

from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitted.simulation import with_new_data
from maunderderiso.lifecycle.fitted.solved import Solved
from maunderderiso.lifecycle.fitted.studentised import start_from
from maunderderiso.lifecycle.fitting.surface import concatenate
from maunderderiso.lifecycle.model.knots import free_knots, moved
from maunderderiso.optimize import solver

_TOLERANCE, _MOST_SWEEPS = 1e-3, 3


def chosen_knots(
    truth: Solved, randoms: list[np.random.Generator], device: Device
) -> list[dict[str, float]]:
    """For each generator's study, by effect. Several knots move one at a time."""
    names, own = free_knots(truth.prepared, truth.spec), truth.contents.design.knots
    if not names:
        return [own] * len(randoms)
    data, _ = with_new_data(truth.batch, truth, truth.optimum.theta, randoms)
    found, every = (
        np.tile([own[name] for name in names], (len(randoms), 1)),
        np.arange(len(randoms)),
    )

    def named(knots: np.ndarray) -> dict[str, float]:
        return own | dict(zip(names, knots.tolist(), strict=True))

    for axis in list(range(len(names))) * (_MOST_SWEEPS if len(names) > 1 else 1):
        choices = np.array(truth.prepared.choices[names[axis]])
        places = np.repeat(found, len(choices), axis=0)
        places[:, axis] = np.tile(choices, len(randoms))
        distinct, which = np.unique(places, axis=0, return_inverse=True)
        designs = (moved(truth.prepared, named(knots)) for knots in distinct)
        batch = concatenate(truth.layout, [(design, truth.spec) for design in designs])
        batch = batch.rows(which.ravel()).on_data(data.rows(every.repeat(len(choices))).data)
        start = start_from(batch, truth.optimum)
        end = solver.descend(batch, batch.suited(device), start, _TOLERANCE)
        values = np.where(solver.stopped_well(end), end.value, np.inf).reshape(len(randoms), -1)
        best = choices[values.argmin(axis=1)]
        found[:, axis] = np.where(np.isfinite(values).any(axis=1), best, found[:, axis])
    return list(map(named, found))
