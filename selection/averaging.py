"""Model averaging."""

import numpy as np


def averaged(
    weights: np.ndarray, estimates: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean over the first axis, and its unconditional standard error.

    The variance is that of the mixture: within the models, plus between them.
    """
    weights = weights / weights.sum()
    mean = weights @ estimates
    return mean, np.sqrt(weights @ (errors**2 + (estimates - mean) ** 2))


def confidence_set(weights: np.ndarray, share: float) -> np.ndarray:
    """The positions of the fewest models that hold `share` of the weight, heaviest first."""
    order = np.argsort(-weights, kind="stable")
    return order[: 1 + np.searchsorted(np.cumsum(weights[order])[:-1], share)]
