"""The Hessian of several populations, from as many gradients as one population has parameters.

A separate parameter, such as b, is nudged in every population at once. Two populations feel each
other only through the common errors, so what each did to those tells their responses apart:

    H[i, j] = −gᵢᵀ Σ gⱼ − ½ tr(Σ Bᵢ Σ Bⱼ)

Here Σ is the covariance of the common errors, and g and B are how a parameter changes its own
population's slope and curvature in them. That is exact for a linear model, such as a Ricker brood
table. Otherwise it omits how the log-determinant curves with the common errors.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from maunderderiso.compute.arrays import take
from maunderderiso.optimize.descent import STEPS, TWO_SIDED, End


class Probes(NamedTuple):
    """By parameter: whether it is nudged, in which probe, and its one population or else −1."""

    nudged: Bool[np.ndarray, "parameter"]
    probe: Int[np.ndarray, "parameter"]
    member: Int[np.ndarray, "parameter"]


class Measured(NamedTuple):
    hessian: Float[np.ndarray, "parameter parameter"]
    # How every population's z, and then the common errors, follow each nudged parameter.
    sensitivity: Float[np.ndarray, "nudged random"]


def measure(
    evaluate: Callable[[np.ndarray], End], centre: End, probes: Probes, sides: int
) -> Measured:
    """For one fit. `evaluate` takes a stack of θ, and starts each from the mode at the `centre`."""
    at, hessian = np.flatnonzero(probes.nudged), np.zeros((len(centre.theta),) * 2)
    labels, probe = np.unique(probes.probe[at], return_inverse=True)
    steps = STEPS[sides] * (probes.nudged & (probes.probe == labels[:, None]))
    both = sides == TWO_SIDED
    ends = evaluate(centre.theta + np.vstack([steps, -steps][: 1 + both]))
    ends.gradient[~np.isfinite(ends.value)] = np.nan
    up, down = take(ends, slice(len(steps))), take(ends, slice(len(steps), None))
    parts = [(end.gradient, end.mode) for end in (up, down if both else centre)]
    gradient, moved = jax.tree.map(lambda a, b: (a - b) / (sides * STEPS[sides]), *parts)

    alone = probes.member[at] >= 0
    k, p, mode = probe[alone], probes.member[at[alone]], centre.mode
    covariance = np.linalg.inv(np.eye(len(mode.common)) + mode.curvature.sum(axis=0))
    g = moved.slope[k, p] - np.einsum("iab,ib->ia", mode.curvature[p], moved.common[k])
    b = covariance @ moved.curvature[k, p]
    size = (len(k), covariance.size)
    between = -g @ covariance @ g.T - 0.5 * b.reshape(size) @ b.mT.reshape(size).T
    between *= p[:, None] != p
    block = gradient[probe][:, at]
    own = (block[np.ix_(alone, alone)] - (k[:, None] == k) @ between) * (p[:, None] == p)
    block[alone] = block[:, alone].T
    block[np.ix_(alone, alone)] = own + between
    hessian[np.ix_(at, at)] = block

    z, common = moved.own[probe], moved.common[probe]
    direct = moved.own[k, p] - np.einsum("iza,ia->iz", mode.following[p], moved.common[k])
    common[alone] = -g @ covariance
    z[alone] = np.einsum("pza,ia->ipz", mode.following, common[alone])
    z[np.flatnonzero(alone), p] += direct
    return Measured(hessian, np.hstack([z.reshape(len(at), -1), common]))
