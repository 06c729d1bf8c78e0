"""Every combination of some keys, as a table."""

from collections.abc import Iterable

import pandas as pd


def grid(**keys: Iterable[object]) -> pd.DataFrame:
    """The last key varies fastest."""
    values = [list(levels) for levels in keys.values()]
    return pd.MultiIndex.from_product(values, names=list(keys)).to_frame(False)
