"""Shapley values: each source's share of a change, averaged over the orders of adding them."""

from math import comb
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float


class Coalitions(NamedTuple):
    """The sets of sources to try, and what turns their outcomes into shares.

    The shares are each source's, then the outcome with none. They add up to the outcome with all.
    """

    acting: Bool[np.ndarray, "coalition source"]
    weights: Float[np.ndarray, "coalition source+1"]


def coalitions(sources: int, most: int) -> Coalitions:
    """Every one, if there are at most `most`. Otherwise those met along some orders.

    Each order is also taken in reverse, which is exact for sources that interact only in pairs.
    """
    if 2**sources <= most:
        acting = (np.arange(2**sources)[:, None] >> np.arange(sources)) % 2 == 1
        by_others = np.array([*(1 / (sources * comb(sources - 1, k)) for k in range(sources)), 0])
        size = acting.sum(axis=1, keepdims=True)
        weights = np.where(acting, by_others[size - 1], -by_others[size])
    else:
        pairs = max(most // (2 * sources), 1)
        ranks = np.random.default_rng(0).permuted(np.tile(np.arange(sources), (pairs, 1)), axis=1)
        ranks, joined = np.vstack([ranks, sources - 1 - ranks])[:, None], np.c_[: sources + 1]
        acting, which = np.unique(
            (ranks < joined).reshape(-1, sources), axis=0, return_inverse=True
        )
        steps = 1.0 * (ranks + 1 == joined) - (ranks == joined)
        weights = np.zeros(acting.shape)
        np.add.at(weights, which.ravel(), steps.reshape(-1, sources) / len(ranks))
    return Coalitions(acting, np.column_stack([weights, ~acting.any(axis=1)]))
