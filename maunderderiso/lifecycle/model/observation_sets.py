"""The kinds of observation, in the order of the rows that a year shows."""

from itertools import accumulate, pairwise

import numpy as np
from jaxtyping import Bool

from maunderderiso.lifecycle.model.counts import Counts
from maunderderiso.lifecycle.model.indices import Indices
from maunderderiso.lifecycle.model.layout import Layout
from maunderderiso.lifecycle.model.observation_set import ObservationSet
from maunderderiso.lifecycle.study.contents import Contents

SETS: tuple[ObservationSet, ...] = (Indices(), Counts())


def with_rows(layout: Layout) -> list[tuple[ObservationSet, slice]]:
    ends = pairwise(accumulate((0, *(own.rows(layout) for own in SETS))))
    return [(own, slice(*pair)) for own, pair in zip(SETS, ends, strict=True)]


def observed(study: Contents) -> Bool[np.ndarray, "stage year"]:
    return np.logical_or.reduce([own.observed(study) for own in SETS])
