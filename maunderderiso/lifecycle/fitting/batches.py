"""Models of one population or of several, behind the few calls that fitting them needs."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from maunderderiso.compute.runtime import Device
from maunderderiso.lifecycle.fitting import pooled_surface, starts, surface
from maunderderiso.lifecycle.fitting.pooled_surface import PooledBatch
from maunderderiso.lifecycle.fitting.rotation import Starts, conditioned
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.lifecycle.model.layout import Layout
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.optimize import solver
from maunderderiso.optimize.descent import Start
from maunderderiso.optimize.plan import Step
from maunderderiso.optimize.solver import Solution

AnyBatch: TypeAlias = Batch | PooledBatch
AnyShape: TypeAlias = Layout | pooled_surface.Shape


def shape_for(prepared: Prepared, *specs: Spec) -> AnyShape:
    """That of the first model, with room for the others. Equal shapes share a compiled program."""
    return (pooled_surface.shape_for if prepared.members else surface.layout_for)(prepared, *specs)


def encode(shape: AnyShape, models: Sequence[tuple[Prepared, Spec]], tried: int = 0) -> AnyBatch:
    """So many of each model's last effects are only `tried`: they have no bound and do not vary."""
    if not isinstance(shape, Layout):
        return pooled_surface.encode(shape, models, tried)
    batch = surface.concatenate(shape, models)
    for row, (_, spec) in enumerate(models if tried else ()):
        batch.problem.terms.bound[row, len(spec.effects) - tried :] = 0
    return batch


def maximize(batch: AnyBatch, device: Device, first: Starts, plan: Step) -> Solution:
    def climb(own: AnyBatch, given: Starts) -> Solution:
        return solver.maximize(own, own.suited(device), given, plan)

    return conditioned(climb, batch, first) if isinstance(batch, Batch) else climb(batch, first)


def start_at(batch: AnyBatch, thetas: Sequence[Sequence[float]]) -> Start:
    """At known parameters, with the states still to be found."""
    start = batch.start()
    for row, theta in enumerate(thetas):
        start.theta[row, : len(theta)] = theta
    return start


def start_near(batch: AnyBatch, theta: np.ndarray, inverse: np.ndarray) -> Start:
    """At an optimum, or one for each row, with its inverse Hessian; but clear of boundaries."""
    fresh, theta = batch.start(), np.broadcast_to(theta, batch.free.shape)
    theta, lifted = starts.off_boundaries(theta, batch.boundary_distance(theta), batch.clearance)
    inverse = np.where(~lifted[:, :, None] & ~lifted[:, None], inverse, fresh.inverse_hessian)
    return Start(np.where(batch.free, theta, fresh.theta), inverse, fresh.mode)
