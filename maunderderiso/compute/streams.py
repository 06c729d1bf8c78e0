"""Streams of random numbers, and how many replicates may be drawn."""

import numpy as np

from maunderderiso.tables import limits, settings


def generator(seed: int, *stream: int) -> np.random.Generator:
    """Independent streams, so that replicate i is the same however many there are."""
    return np.random.default_rng([settings.whole_number(seed, "seed", least=0), *stream])


def count(value: object, name: str, least: int = 1) -> int:
    number = settings.whole_number(value, name, least)
    limits.require_at_most(number, limits.REPLICATES, name, name, "Ask for fewer.")
    return number
