"""Maximum-statistic tests, which allow for every candidate that a search could have chosen."""

import math
from typing import NamedTuple

import numpy as np

LEVEL = 0.05
# Simulations are added, by these totals, until it is clear which side of LEVEL a p-value is on.
TOTALS = (100, 200, 400, 1000)
_CLEAR = 0.006
# A statistic that is this many times the largest of chance's needs no more simulations.
_FAR_BEYOND = 2.5


class Maxima(NamedTuple):
    """The largest statistic of each simulated study in which the candidates did nothing."""

    values: np.ndarray

    def p_value(self, statistic: float) -> float:
        """The real study counts as one of them, which makes the test exact (Barnard 1963)."""
        return (1 + int(np.sum(self.values >= statistic))) / (1 + len(self.values))

    def standard_error(self, statistic: float) -> float:
        p = self.p_value(statistic)
        return math.sqrt(p * (1 - p) / len(self.values))

    @property
    def critical(self) -> float:
        return float(np.quantile(self.values, 1 - LEVEL))

    def settled(self, statistic: float) -> bool:
        """Whether there are enough simulations to tell which side of LEVEL the p-value is on."""
        n, reached = len(self.values), int(np.sum(self.values >= statistic))
        if statistic > _FAR_BEYOND * self.values.max() and self.p_value(statistic) < LEVEL:
            return True
        chances = [math.comb(n, k) * LEVEL**k * (1 - LEVEL) ** (n - k) for k in range(reached + 1)]
        return sum(chances) < _CLEAR or 1 - sum(chances[:-1]) < 10 * _CLEAR
