"""How far apart regions are, or a known matrix of moves between them."""

from collections import Counter
from collections.abc import Mapping, Sequence, Set

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, find_name, fold, listing
from maunderderiso.surveys.formulas.design import as_text
from maunderderiso.tables import settings

_NEVER = -1e30


def _by_region(given: object, regions: Sequence[str], place: str) -> list[object]:
    named = settings.keyed(given, regions, place, "region")
    if missing := [region for region in regions if region not in named]:
        raise StudyError(f"{place}: give a value for {listing(missing)} too.")
    return [named[region] for region in regions]


def _labelled(given: object, place: str) -> dict[str, object]:
    """Regions as text, and a data frame's rows as the outer keys."""
    if isinstance(given, pd.DataFrame):
        heading = find_name("region", map(str, given)) or find_name("from", map(str, given))
        pairs = list((given.set_index(heading) if heading else given).iterrows())
    elif isinstance(given, Mapping | pd.Series):
        pairs = list(given.items())
    else:
        raise StudyError(
            f"{place}: a {type(given).__name__} does not say which region each value is for. "
            "Give a dictionary, or a data frame with the regions as its index."
        )
    names = as_text(pd.Series([name for name, _ in pairs], dtype=object))
    if twice := [name for name, count in Counter(names).items() if count > 1]:
        raise StudyError(f"{place}: '{twice[0]}' is given twice. Keep one.")
    return {name: value for name, (_, value) in zip(names, pairs, strict=True)}


def stated(given: object, place: str) -> dict[str, object] | None:
    """Centroids or moves by region, as plain numbers that a saved result can hold."""
    if given is None:
        return None
    found: dict[str, object] = {}
    for region, row in _labelled(given, place).items():
        own = f"{place}, {region}"
        if place == "movement" or isinstance(row, Mapping | pd.Series):
            # Sorted, so that coordinates given as (x, y) and as (y, x) line up.
            pairs = sorted(_labelled(row, own).items(), key=lambda pair: fold(pair[0]))
            found[region] = {name: settings.number(value, own) for name, value in pairs}
        elif isinstance(row, Set):
            raise StudyError(f"{own}: a set has no order. Give two coordinates, as [12.5, 40.0].")
        else:
            found[region] = list(settings.numbers(row, own))
    axes = {
        tuple(map(fold, row)) if isinstance(row, dict) else ("x", "y") for row in found.values()
    }
    if place == "centroids" and len(axes) > 1:
        raise StudyError("centroids: give every region's coordinates in the same way.")
    return found


def distances(centroids: object, regions: Sequence[str]) -> np.ndarray:
    """Without centroids, every region is 1 from every other."""
    if centroids is None:
        return 1 - np.eye(len(regions))
    points = []
    for region, point in zip(regions, _by_region(centroids, regions, "centroids"), strict=True):
        point = list(point.values()) if isinstance(point, dict) else point
        if not isinstance(point, list | tuple) or len(point) != 2:
            raise StudyError(f"centroids, {region}: give two coordinates, as [12.5, 40.0].")
        points.append([settings.number(value, f"centroids, {region}") for value in point])
    apart = np.linalg.norm(np.array(points)[:, None] - points, axis=-1)
    if (apart + np.eye(len(regions)) == 0).any():
        raise StudyError("centroids: two regions are at the same point. Correct one.")
    return apart


def log_moves(movement: object, regions: Sequence[str]) -> np.ndarray:
    """(from, to) log shares. A destination that is not listed gets none."""
    shares = np.zeros((len(regions), len(regions)))
    for row, given in enumerate(_by_region(movement, regions, "movement")):
        place = f"movement, from {regions[row]}"
        for region, share in settings.keyed(given, regions, place, "region").items():
            shares[row, regions.index(region)] = settings.number(share, place)
        if shares[row].min() < 0 or abs(shares[row].sum() - 1) > 1e-3:
            raise StudyError(
                f"{place}: the shares sum to {shares[row].sum():g}. Make them sum to 1."
            )
    if not shares.any(axis=0).all():
        raise StudyError("movement: no fish can reach, or stay in, one of the regions. Correct it.")
    return np.where(shares > 0, np.log(np.where(shares > 0, shares, 1.0)), _NEVER)
