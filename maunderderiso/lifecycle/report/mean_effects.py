"""A fit's effects with one row each, however its populations share them."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.lifecycle.fitted.fit import Fit, pooled_of, tables_of
from maunderderiso.lifecycle.model.kinds import EFFECT, Kind
from maunderderiso.lifecycle.model.sharing import Entry
from maunderderiso.lifecycle.study.pooling import GROUPED
from maunderderiso.optimize.uncertainty import Z95


class Effects(NamedTuple):
    table: pd.DataFrame
    covariance: pd.DataFrame


def rows_of(fit: Fit, kind: Kind, *about: str) -> pd.DataFrame:
    """A parameter's row; or its rows, if groups or populations have their own."""
    table, known = fit.parameters, tables_of(fit).described
    own = [n for n, p in known.items() if p.kind is kind and p.about == about]
    return table[table.index.isin(own)]


def entries_of(fit: Fit, effect: str) -> list[Entry]:
    """An effect's coefficients: one, or one for each group, or one for each population."""
    every = pooled_of(fit).reporter.entries
    return [e for e in every if e.parameter.kind is EFFECT and e.parameter.about == (effect,)]


def groups_of(fit: Fit, effect: str) -> dict[str, tuple[int, ...]]:
    """The populations in each group, if the effect has a mean for each."""
    entries = entries_of(fit, effect) if fit.study.populations else []
    return {e.parameter.whose[1:-1]: e.members for e in entries if e.rule == GROUPED}


def mean_effects(
    fit: Fit, among: Collection[int] = (), limits: pd.DataFrame | None = None
) -> Effects:
    """Over these populations, or over all. Each counts once, with its group's mean or its own.

    `limits` are the parameters with calibrated intervals. A mean takes the widest multiplier.
    """
    names, table = list(fit.effects), fit.parameters if limits is None else limits
    if not (fit.study.populations and names):
        return Effects(table.loc[names], fit.covariance)
    weights, rows = pd.DataFrame(0.0, names, table.index), []
    for name in names:
        every = {e.parameter.name: set(e.members) for e in entries_of(fit, name)}
        counts = pd.Series({row: len(own & set(among)) for row, own in every.items()})
        counts = counts[counts > 0] if counts.any() else pd.Series(every).map(len)
        weights.loc[name, counts.index] = counts / counts.sum()
        rows.append(table.loc[counts.index])
    whole = fit.covariance
    covariance = weights[whole.index] @ whole @ weights[whole.index].T
    found = pd.concat([own[:1] for own in rows])[["estimate", "se", "lower", "upper", "note"]]
    found.index = pd.Index(names, name="parameter")
    for name, own in zip(names, rows, strict=True):
        if len(own) > 1:
            mean = weights.loc[name][own.index] @ own["estimate"]
            se = np.sqrt(covariance[name][name]) if fit.converged else np.nan
            note = own["note"].iloc[0] if own["note"].nunique() == 1 else ""
            half = se * np.nanmax([Z95, *own.get("multiplier", [])])
            found.loc[name, :] = np.array([mean, se, mean - half, mean + half, note], object)
    return Effects(found, covariance)


def by_group(fit: Fit, effect: str, limits: pd.DataFrame | None = None) -> dict[str, Effects]:
    """All the effects in each of this one's groups; or under "", in all the populations."""
    groups = groups_of(fit, effect) or {"": ()}
    return {group: mean_effects(fit, members, limits) for group, members in groups.items()}
