from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.general import solving
from maunderderiso.surveys import regional_geography as geography
from maunderderiso.surveys.model import Model
from tests.surveys.conftest import CENTROIDS

S = md.surveys
POINTS = pd.DataFrame(CENTROIDS, ["x", "y"]).T


@pytest.mark.parametrize(
    "given",
    [
        POINTS.astype("float32"),
        POINTS.rename_axis("Region").reset_index(),
        pd.Series(CENTROIDS),
        {name: np.array(point, "int8") for name, point in CENTROIDS.items()},
        {name: tuple(map(Decimal, point)) for name, point in CENTROIDS.items()},
        POINTS.T.to_dict() | {"west": pd.Series({"y": 3, "x": 25})},
    ],
)
def test_centroids_in_any_labelled_form(given):
    apart = geography.distances(
        geography.stated(given, "centroids"), ["west", "north", "far west", "south"]
    )
    np.testing.assert_allclose(apart[0], np.hypot([0, 25, 25, 30], [0, 19, 3, 18]))


def test_movement_goes_by_its_labels():
    moves = pd.DataFrame([[0.7, 0.3], [0.9, 0.1]], [2.0, 1.0], [2, 1])
    logs = geography.log_moves(geography.stated(moves, "movement"), ["1", "2"])
    np.testing.assert_allclose(np.exp(logs), [[0.1, 0.9], [0.3, 0.7]])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("centroids", POINTS.to_numpy()),
        ("centroids", pd.concat([POINTS, POINTS[:1] + 1])),
        ("centroids", CENTROIDS | {"west": {25, 3}}),
        ("centroids", CENTROIDS | {"west": np.ma.array([25, 3], mask=[0, 1])}),
        ("centroids", CENTROIDS | {"west": {"north": 3, "east": 25}}),
        ("movement", np.eye(4)),
        ("dispersal", np.array([1.0, 2.0])),
        ("errors", True),
        ("survival", ["outflow"]),
    ],
)
def test_a_regional_argument_is_refused_by_name(name, value):
    with pytest.raises(md.StudyError, match=f"^{name}"):
        S.regional_abundance(S.example("regional-abundance"), **{name: value})


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("binary", "no"),
        ("volume", np.ones(1440)),
        ("limit", 99.5),
        ("mixture", np.array(["p", "nb"])),
    ],
)
def test_a_mixture_argument_is_refused_by_name(name, value):
    with pytest.raises(md.StudyError, match=f"^{name}"):
        S.n_mixture(S.example("n-mixture"), **{name: value})


def test_methods_take_numpy_and_pandas_values(regional, single):
    pd.testing.assert_frame_equal(
        regional.cohort_survival(np.array(9), Decimal(12)), regional.cohort_survival(9, 12)
    )
    assert single.simulate(single.parameters["estimate"], seed=np.uint8(0)).equals(
        single.simulate()
    )
    for call, name in (
        (lambda: regional.indices("adults", month=np.array([9, 10])), "month"),
        (lambda: regional.indices("adults", ["trawl"]), "survey"),
        (lambda: single.predict(np.array(["occupancy", "detection"])), "process"),
        (lambda: S.plots.regions(single), "regions"),
    ):
        with pytest.raises(md.StudyError, match=f"^{name}: "):
            call()


def test_refits_run_where_the_fit_did(monkeypatch):
    fit = S.occupancy(S.example("occupancy"), "depth", "secchi", device="cpu")
    asked, device_for = [], solving.device_for
    monkeypatch.setattr(solving, "device_for", lambda name: asked.append(name) or device_for(name))
    best = S.select(fit).best
    S.cross_validate(best, 2)
    S.goodness_of_fit(best, 2)
    assert asked == ["cpu"] * 4


def test_a_search_says_first_that_it_lost_a_model(single, monkeypatch, tmp_path):
    monkeypatch.setattr(
        Model,
        "objection",
        lambda self, *_: "no mode" if self.free.all() and len(self.free) == 4 else "",
    )
    result = S.select(single)
    assert "might have won" in repr(result).splitlines()[0]
    md.write_results(result.best, tmp_path / "out", [result])
    report = (tmp_path / "out" / "report.html").read_text("utf-8")
    assert report.index("might have won") < report.index("450 visits")
    assert "might have won" in repr(md.load(tmp_path / "out")).splitlines()[0]


def test_only_fits_of_the_same_visits_are_compared(dynamic):
    table = S.example("dynamic-occupancy")
    reversed_ = S.dynamic_occupancy(
        table.assign(season=4009 - table["season"]), *dynamic.formulas.values()
    )
    with pytest.raises(md.StudyError, match="fits 1 and 2 are of different data"):
        S.compare([dynamic, reversed_])
