"""Surveys whose levels do not agree with their stated catchabilities."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from maunderderiso.errors import listing


def unlike_levels(indices: pd.DataFrame, known: Mapping[str, float], remedy: str) -> Iterator[str]:
    """Notes on surveys of one stage whose levels do not agree with their `known` catchabilities.

    `remedy` says how to have one estimated, with {} for its name.
    """
    for stage, rows in indices[indices["index"] > 0].groupby("stage", sort=False):
        levels = {
            str(name): np.log(own.set_index("year")["index"] / known[str(name)])
            for name, own in rows.groupby("survey")
            if name in known
        }
        for one, other in itertools.combinations(levels, 2):
            shared = (levels[one] - levels[other]).dropna()
            if len(shared) >= 3:
                gap, error, least = shared.mean(), shared.sem(), 1.25
            else:  # the population may have changed between them, so it takes more to tell
                gap, least = levels[one].mean() - levels[other].mean(), 2.5
                error = np.hypot(*np.nan_to_num([levels[one].sem(), levels[other].sem()]))
            if abs(gap) > max(math.log(least), 3 * error):
                high, low = (one, other) if gap > 0 else (other, one)
                values = dict.fromkeys(f"{known[name]:g}" for name in (high, low))
                yield (
                    f"Surveys '{high}' and '{low}' of {stage} are given a catchability of "
                    f"{listing(values)}, yet '{high}' implies {np.exp(abs(gap)):.3g} times the "
                    f"abundance. Unless they are on one scale, set {remedy.format(toml_key(low))}."
                )


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else f'"{name}"'
