"""AICc and Akaike weights (the manuscript's equations 10 and 11)."""

import math
from collections.abc import Sequence

import numpy as np


def aicc(loglik: float, k: int, n: int) -> float:
    """NaN unless n > k + 1, where AICc is undefined."""
    return -2 * loglik + 2 * k + 2 * k * (k + 1) / (n - k - 1) if n > k + 1 else math.nan


def akaike_weights(scores: Sequence[float], included: Sequence[bool]) -> np.ndarray:
    """Weights that sum to 1 over the included models; all zero if there are none."""
    kept = np.where(np.asarray(included, bool), scores, np.inf)
    if not np.isfinite(kept).any():
        return np.zeros(len(kept))
    support = np.exp(-0.5 * (kept - kept.min()))
    return support / support.sum()
