"""The equations of each error process. A transition's log output gains the sum of its own."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.lifecycle.model.layout import Process
from maunderderiso.lifecycle.model.parameters import Rates
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.lifecycle.study.processes import Processes


class Steps(NamedTuple):
    """The state is carried · last + fresh · error, and the output gains scale · state."""

    scale: Float[Array, "*fit transition year"]
    carried: Float[Array, "*fit transition year"]
    fresh: Float[Array, "*fit transition year"]


def _noise(rate: Rates, year: np.ndarray) -> Steps:
    """AR(1), and stationary from the first year. With synchrony it is the population's own part."""
    xp, angle = namespace(rate.sigma), rate.rho[..., None]
    carried, fresh = xp.where(year > 0, xp.sin(angle), 0.0), xp.where(year > 0, xp.cos(angle), 1.0)
    own = rate.sigma * xp.cos(rate.synchrony) if rate.synchrony.shape[-1] else rate.sigma
    return Steps(own[..., None], carried, fresh)


def _drift(rate: Rates, year: np.ndarray) -> Steps:
    """A random walk that is at zero in the study's first year."""
    moving = namespace(year).broadcast_to(1.0 * (year > 0), (rate.drift.shape[-1], year.shape[-1]))
    return Steps(rate.drift[..., None], moving, moving)


# Each takes the years counted from the population's first.
STEPS: dict[str, Callable[[Rates, np.ndarray], Steps]] = {"noise": _noise, "drift": _drift}


def processes_for(graph: Graph, room: Processes) -> tuple[Process, ...]:
    noise = Process("noise", tuple(range(graph.transitions)), bool(room.autocorrelated))
    drift = Process("drift", tuple(map(graph.leaving.index, room.drifting)), True)
    return (noise, drift) if room.drifting else (noise,)
