"""Numbers that stand for a gap, such as -9999."""

import re

import numpy as np

_USUAL = (-999.0, -9999.0, -99999.0, -999.9, -999.99, -99.0, -99.9, -99.99)
_CODE = re.compile(
    r"-?(99+(\.9+)?|888+|777+|3276[78]|65535|214748364[78])|-9(\.9+)?|-88|-77|-999+[0-8]"
)
# The fill values of NetCDF and of rasters are near the largest 32-bit number.
_FILL = 1e30


def _spelt(value: float) -> str:
    """A code as text, to the seven digits that a 32-bit column keeps."""
    return f"{value:.0f}" if value.is_integer() else f"{value:.7g}"


def far_off(values: np.ndarray) -> tuple[list[float], list[float]]:
    """The values that can only be codes for a gap, and those that may be.

    A flow really can be −999 and a count 999, so a code is sure only where it stands apart.
    """
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    coded = np.array(
        [abs(v) >= _FILL or bool(_CODE.fullmatch(_spelt(v))) for v in distinct.tolist()], bool
    )
    others = distinct[~coded]
    if not others.size:
        return [], distinct[distinct <= -99].tolist()
    low, high = float(others[0]), float(others[-1])
    spread, usual_count = high - low, counts[~coded].max()
    sure, doubtful = [], []
    for value, count in zip(distinct[coded].tolist(), counts[coded], strict=True):
        below = value < 0 and (low >= 0 or value < low - 0.5 * spread)
        far_below = value <= -999 and others.size > 2 and value < low - 10 * spread
        if (below and value in _USUAL) or far_below:
            sure.append(value)
        elif (
            below
            or abs(value) >= _FILL > max(high, -low) * 1e6
            or (value > high + spread and others.size > 1)
            or (abs(value) >= 999 and count > 2 * usual_count)
            or value <= -9999
            # Among 20 whole numbers within 200 of it, one is −999 by chance in 1 column of 20.
            or (value <= -999 and value in _USUAL and np.sum(np.abs(values - value) < 200) < 20)
        ):
            doubtful.append(value)
    return sure, doubtful + _lone_extremes(others.tolist())


def _lone_extremes(ordered: list[float]) -> list[float]:
    """Any other value that is far from all the rest. Abundances are skewed, and so exempt."""
    if len(ordered) < 8:
        return []
    least, second, last_but_one, most = *ordered[:2], *ordered[-2:]
    found = []
    if second - least > (3 if least in (0, -1) else 10) * (most - second):
        found.append(least)
    unskewed = least < 0 or least > last_but_one / 3
    if unskewed and most - last_but_one > 30 * (last_but_one - least):
        found.append(most)
    return found
