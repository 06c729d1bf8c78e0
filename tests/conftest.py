import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

import maunderderiso as md

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")

DATA = Path(__file__).parent / "data"
JRABH = {"juveniles": "ricker", "adults": "beverton-holt"}
ALTERNATIVE = ["TpAJ_LB", "TpJul_LA", "EPAJ_LB", "Pred1_JA", "EPJA_JA"]
BEST = ["TpAJ_LB", "TpJul_LA", "EPAJ_LB", "EPJul_LA", "Pred1_JA", "EPJA_JA", "Secchi_AB", "Aent_AB"]


def pytest_configure(config):
    """The test processes, their commands and their notebooks share what they compile."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["XDG_CACHE_HOME"] = folder.name


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Tests that share compiled programs go to one process."""
    for item in items:
        family = item.path.parent.name in (
            "entrainment",
            "surveys",
            "individual",
            "graphs",
            "populations",
        )
        item.add_marker(
            pytest.mark.xdist_group(item.path.parent.name if family else item.path.stem)
        )


@pytest.fixture(scope="session")
def smelt():
    return md.load_study("delta-smelt")


@pytest.fixture(scope="session")
def options_study():
    return md.load_study(DATA / "simulated_options")


@pytest.fixture(scope="session")
def selection(smelt):
    return md.select(smelt)


@pytest.fixture(scope="session")
def best(smelt):
    return md.fit(smelt, md.Model(JRABH, BEST))


@pytest.fixture(scope="session")
def alternative(smelt):
    return md.fit(smelt, md.Model(JRABH, ALTERNATIVE))


def shared_data(name):
    folder = Path(__file__).parents[2] / "shared" / "data" / name
    if not folder.exists():
        pytest.skip(f"the {name} data are not distributed with the project")
    return folder


@pytest.fixture(scope="session")
def usfws_folder():
    return shared_data("usfws_2024")


@pytest.fixture(scope="session")
def unconverged(smelt):
    """One survey name for two stages, with its catchability estimated, leaves their scale free."""
    indices = smelt.indices.replace({"survey": {"STN": "both", "FMWT": "both"}})
    study = smelt.replace(indices=indices, surveys={"both": {"catchability": "estimate"}})
    return md.fit(study, md.Model(effects=["TpAJ_LB"]))
