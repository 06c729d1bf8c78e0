"""A scenario's shares for the destinations of splits, such as a harvest rate."""

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
import pandas as pd
from jaxtyping import Float

from maunderderiso.errors import StudyError, listing, spans
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.tables import settings

# By the stage that splits and then by destination: one share, or shares by year.
Shares: TypeAlias = dict[str, dict[str, float | dict[str, float]]]
_ROUNDING = 1e-9


def read_shares(given: object, graph: Graph, years: np.ndarray, place: str) -> Shares:
    """`years` are those in which a share can be set."""
    splits = {graph.stages[split.source]: split for split in graph.splits}
    if settings.mapping(given, place) and not splits:
        raise StudyError(f"{place}: this life cycle has no split, so it has no shares to set.")
    shares: Shares = {}
    for stage, entry in settings.keyed(given, splits, place, "stage with a split").items():
        here, links = f"{place}.{stage}", list(splits[stage].links)
        destinations = [graph.stages[graph.links[at].to] for at in links]
        stated = settings.keyed(entry, destinations, here, "destination")
        if not stated:
            raise StudyError(f"{here}: give a share for {listing(destinations)}, as {{catch = 0}}.")
        shares[stage] = {to: _share(value, years, f"{here}.{to}") for to, value in stated.items()}
        held = held_shares(shares, graph, years)[links]
        total, all_held = np.nansum(held, axis=0), ~np.isnan(held).any(axis=0)
        if ((total > 1 + _ROUNDING) | (all_held & (total < 1 - _ROUNDING))).any():
            raise StudyError(
                f"{here}: the shares of {stage} must add up to 1. Give smaller ones, and leave out "
                "a destination that is to take the rest."
            )
    return shares


def _share(given: object, years: np.ndarray, place: str) -> float | dict[str, float]:
    def fraction(value: object) -> float:
        if not 0 <= (share := settings.number(value, place)) <= 1:
            raise StudyError(f"{place}: a share is from 0 to 1, not {share:g}. Write 40% as 0.4.")
        return share

    if not isinstance(given, Mapping | pd.Series):
        return fraction(given)
    by_year = {}
    for key, value in (given.dropna() if isinstance(given, pd.Series) else given).items():
        written = isinstance(key, str) and key.lstrip("-").isdecimal()
        year = settings.whole_number(int(str(key)) if written else key, f"{place}, year")
        if year not in years or str(year) in by_year:
            raise StudyError(
                f"{place}: give each share its own year, from {spans(years.tolist())}, not {year}."
            )
        by_year[str(year)] = fraction(value)
    return by_year


def held_shares(shares: Shares, graph: Graph, years: np.ndarray) -> Float[np.ndarray, "link year"]:
    """NaN where a link keeps its own share."""
    held = np.full((len(graph.links), len(years)), np.nan)
    for at, (source, to, _) in enumerate(graph.links):
        value = shares.get(graph.stages[source], {}).get(graph.stages[to], np.nan)
        held[at] = [value.get(str(y), np.nan) for y in years] if isinstance(value, dict) else value
    return held


def in_words(shares: Shares) -> str:
    def size(value: float | dict[str, float]) -> str:
        return "other shares" if isinstance(value, dict) else f"{100 * value:.3g}%"

    return listing(
        f"{size(value)} of {stage} going to {to}"
        for stage, entry in shares.items()
        for to, value in entry.items()
    )
