"""Single descents from scattered starts, with no rescue to hide where they lead."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitting.quick_fits import start_at
from maunderderiso.lifecycle.fitting.rotation import conditioned
from maunderderiso.lifecycle.fitting.solved import Solved
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.lifecycle.model.parameters import prior_cost
from maunderderiso.optimize import solver
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.verdict import Status

_JITTER = 0.25


def jitter(
    solved: Solved, number: int, random: np.random.Generator, device: Device
) -> pd.DataFrame:
    """Each start's gain in log-likelihood over the fit, and whether it converged."""
    batch, theta = solved.batch.rows(np.zeros(number, int)), solved.optimum.theta
    scatter = _JITTER * random.normal(size=batch.free.shape)

    def climb(batch: Batch, first: Sequence[Start]) -> solver.Solution:
        moved = first[0].theta + (1 + np.abs(first[0].theta)) * scatter * batch.free
        start = first[0]._replace(theta=moved)
        return solver.settle(batch, batch.suited(device), start, solver.Effort.FULL)

    end, verdict = conditioned(climb, batch, [start_at(batch, [theta.tolist()] * number)])
    own = solved.optimum.loglik - prior_cost(solved.layout, solved.problem, solved.rates(theta))
    gain = solved.prepared.constant - end.value - own
    return pd.DataFrame({"gain": gain, "converged": verdict.status == Status.CONVERGED})
