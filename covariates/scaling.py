"""Scaling a covariate by statistics that scenarios and projections then reuse."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Moments:
    """A covariate's mean and sample standard deviation over the study's years."""

    mean: float
    sd: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        present = values[~np.isnan(values)]
        if present.size < 2:
            return cls(float(present[0]) if present.size else np.nan, 0.0)
        return cls(float(present.mean()), float(present.std(ddof=1)))

    @property
    def constant(self) -> bool:
        return not self.sd > 1e-12 * abs(self.mean)


def scale(values: np.ndarray, scaling: str, moments: Moments) -> np.ndarray:
    """Values as they enter the model. Gaps get the mean."""
    filled = np.where(np.isnan(values), moments.mean, values)
    if scaling == "normalize":
        return (filled - moments.mean) / moments.sd
    if scaling == "mean":
        return filled / moments.mean
    if scaling == "mortality":
        return np.log1p(-filled)
    return filled
