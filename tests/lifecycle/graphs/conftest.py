import pytest

import maunderderiso as md

RICKER = md.Model({"spawners": "ricker"}, ["e0", "e1", "e2"], autocorrelated=["spawners"])


@pytest.fixture(scope="session")
def salmon():
    return md.load_study("simulated-salmon")


@pytest.fixture(scope="session")
def ricker(salmon):
    return md.fit(salmon, RICKER)
