import pytest

import maunderderiso as md
from tests.conftest import shared_data

RICKER = md.Model({"spawners": "ricker"}, ["e0", "e1", "e2"], autocorrelated=["spawners"])


@pytest.fixture(scope="session")
def salmon():
    return md.load_study(shared_data("simulated_salmon"))


@pytest.fixture(scope="session")
def ricker(salmon):
    return md.fit(salmon, RICKER)
