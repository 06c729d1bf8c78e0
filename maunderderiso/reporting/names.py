"""Keeping a user's names apart from ours, where both label one table or one set of arrays."""

from collections.abc import Collection, Iterable

import pandas as pd


def apart(names: Iterable[str], taken: Collection[str]) -> dict[str, str]:
    """Each name as itself or, if it is taken, with underscores added until it is free."""
    found = {name: name for name in names}
    for name in (name for name in found if name in taken):
        free = name
        while free in taken or free in found.values():
            free += "_"
        found[name] = free
    return found


def beside(theirs: pd.DataFrame, **ours: object) -> pd.DataFrame:
    """A user's table with our columns added, and none of theirs overwritten."""
    return theirs.rename(columns=apart(theirs.columns, ours)).assign(**ours)  # type: ignore[arg-type]
