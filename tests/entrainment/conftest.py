import pytest

import maunderderiso as md


@pytest.fixture(scope="session")
def given():
    return md.entrainment.example("competing-risks")


@pytest.fixture(scope="session")
def risks(given):
    return md.entrainment.competing_risks(md.entrainment.Study(**given))


@pytest.fixture(scope="session")
def tables():
    return md.entrainment.example("facility-counts")


@pytest.fixture(scope="session")
def counted(tables):
    return md.entrainment.facility_counts(**tables)


@pytest.fixture(scope="session")
def rule():
    return md.entrainment.salvage_rule(**md.entrainment.example("salvage-rule"))
