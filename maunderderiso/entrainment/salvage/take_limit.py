"""Deriso's (2011) incidental take limit."""

import math
from collections.abc import Iterable, Mapping

import numpy as np
from scipy.special import stdtrit

from maunderderiso.errors import StudyError
from maunderderiso.tables import settings


def take_limit(rates: Iterable[float], level: float = 0.8, *, drop_zeros: bool = False) -> float:
    """The rate that a future year stays under with probability `level`, if rates are lognormal.

    It is exp(mean + t·sd·√(1 + 1/N)) of the log rates (Deriso 2011, Appendix 2).

    Args:
        rates: One for each past year, such as salvage over the previous abundance index.
        level: The one-sided probability.
        drop_zeros: Leave out zeros, as Deriso did. That raises the limit.
    """
    level, drop_zeros = settings.number(level, "level"), settings.flag(drop_zeros, "drop_zeros")
    if not 0 < level < 1:
        raise StudyError(f"level: give a probability, such as 0.8, not {level!r}.")
    if isinstance(rates, str | Mapping):
        raise StudyError("rates: give a list of numbers, one for each year.")
    kept = []
    for position, rate in enumerate(settings.numbers(rates, "rates"), 1):
        if rate < 0 or (rate == 0 and not drop_zeros):
            remedy = "Correct it." if rate else "Set drop_zeros (--drop-zeros) to leave zeros out."
            raise StudyError(f"rates, value {position}: a lognormal cannot be {rate:g}. {remedy}")
        kept += [math.log(rate)] if rate else []
    if len(kept) < 2:
        raise StudyError("rates: give at least two that are above zero.")
    spread = np.std(kept, ddof=1) * math.sqrt(1 + 1 / len(kept))
    return float(np.exp(np.mean(kept) + stdtrit(len(kept) - 1, level) * spread))
