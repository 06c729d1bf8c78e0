from pathlib import Path

import pytest

import maunderderiso as md

S = md.surveys
CENTROIDS = {"far west": [0, 0], "west": [25, 3], "north": [50, 22], "south": [55, -15]}
KNOWN_SHARE = "0 + offset(logit(share))"


@pytest.fixture(scope="session")
def unmarked():
    folder = Path(__file__).parents[3] / "shared" / "data" / "surveys"
    if not folder.exists():
        pytest.skip("unmarked's data are not distributed with the project")
    return folder


@pytest.fixture(scope="session")
def single():
    return S.occupancy(S.example("occupancy"), "scale(depth)", "scale(secchi)")


@pytest.fixture(scope="session")
def dynamic():
    table = S.example("dynamic-occupancy")
    return S.dynamic_occupancy(table, "scale(depth)", "1", "scale(depth)", "scale(secchi)")


@pytest.fixture(scope="session")
def mixture():
    table = S.example("n-mixture")
    return S.n_mixture(table, "C(season) + scale(depth)", "scale(secchi)", volume="volume")


@pytest.fixture(scope="session")
def regional():
    table = S.example("regional-abundance")
    return S.regional_abundance(
        table, "scale(outflow)", "salinity", KNOWN_SHARE, centroids=CENTROIDS
    )
