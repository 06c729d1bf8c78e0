"""Single descents from scattered starts, with no rescue to hide where they lead."""

import numpy as np
import pandas as pd

from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitted.pooled_estimates import PooledEstimates
from maunderderiso.lifecycle.fitted.solved import Solved
from maunderderiso.lifecycle.fitting.batches import AnyBatch, start_at
from maunderderiso.lifecycle.fitting.rotation import Starts, conditioned
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.optimize import solver
from maunderderiso.optimize.plan import THOROUGH, Step
from maunderderiso.optimize.verdict import Status

_JITTER = 0.25


def jitter(
    solved: Solved | PooledEstimates, number: int, random: np.random.Generator, device: Device
) -> pd.DataFrame:
    """Each start's gain in log-likelihood over the fit, and whether it converged."""
    batch, theta = solved.batch.rows(np.zeros(number, int)), solved.optimum.theta
    scatter = _JITTER * random.normal(size=batch.free.shape)

    def climb(batch: AnyBatch, starts: Starts) -> solver.Solution:
        (start,) = starts[Step.KNOWN]
        moved = start.theta + (1 + np.abs(start.theta)) * scatter * batch.free
        return solver.settle(batch, batch.suited(device), start._replace(theta=moved), THOROUGH)

    known = {Step.KNOWN: [start_at(batch, [theta.tolist()] * number)]}
    end, verdict = (
        conditioned(climb, batch, known) if isinstance(batch, Batch) else climb(batch, known)
    )
    own = solved.optimum.loglik - solved.batch.prior_cost(theta[None])[0]
    gain = solved.prepared.constant - end.value - own
    return pd.DataFrame({"gain": gain, "converged": verdict.status == Status.CONVERGED})
