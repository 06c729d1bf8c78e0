"""How far apart regions are, or a known matrix of moves between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso import settings
from maunderderiso.errors import StudyError, listing

_NEVER = -1e30


def _by_region(given: Any, regions: Sequence[str], place: str) -> list[Any]:
    stated = settings.keyed(given, regions, place, "region")
    if missing := [region for region in regions if region not in stated]:
        raise StudyError(f"{place}: give a value for {listing(missing)} too.")
    return [stated[region] for region in regions]


def as_mapping(given: Any) -> Any:
    """Regions as text, and a data frame's rows as the outer keys."""
    given = given.T.to_dict() if isinstance(given, pd.DataFrame) else given
    if isinstance(given, dict):
        return {str(key): as_mapping(value) for key, value in given.items()}
    return given.tolist() if isinstance(given, np.ndarray) else given


def distances(centroids: Any, regions: Sequence[str]) -> np.ndarray:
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


def log_moves(movement: Any, regions: Sequence[str]) -> np.ndarray:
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
