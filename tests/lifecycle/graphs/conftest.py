import pytest

import maunderderiso as md
from tests.conftest import DATA

RICKER = md.Model({"spawners": "ricker"}, ["e0", "e1", "e2"], autocorrelated=["spawners"])


@pytest.fixture(scope="session")
def salmon():
    return md.load_study("simulated-salmon")


@pytest.fixture(scope="session")
def ricker(salmon):
    return md.fit(salmon, RICKER)


@pytest.fixture(scope="session")
def hatchery():
    model = md.Model({"spawners": "beverton-holt"}, RICKER.effects, drifting=["smolts"])
    return md.fit(md.load_study(DATA / "simulated_hatchery"), model)
