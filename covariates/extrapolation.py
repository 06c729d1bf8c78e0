"""Whether a scenario asks about values that the data never came near."""

import numpy as np

# How far past either end of the observed range is still near it, as a share of its width.
_MARGIN = 0.5


def outside_data(name: str, observed: np.ndarray, values: np.ndarray) -> str | None:
    """A caution if any of `values` is well beyond the range of `observed`. NaN is ignored."""
    seen, asked = (np.asarray(a, float).ravel() for a in (observed, values))
    seen, asked = seen[~np.isnan(seen)], asked[~np.isnan(asked)]
    if not len(seen) or not len(asked):
        return None
    low, high = seen.min(), seen.max()
    beyond = np.maximum(low - asked, asked - high)
    farthest = asked[beyond.argmax()]
    if beyond.max() <= _MARGIN * (high - low) or np.isclose(farthest, [low, high], 1e-9, 0).any():
        return None
    return (
        f"{name} reaches {farthest:,.6g}, far outside the observed range of {low:,.6g} to "
        f"{high:,.6g}. The data cannot say what happens there. Check the units."
    )
