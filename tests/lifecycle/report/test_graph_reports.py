from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

import maunderderiso as md
from tests.lifecycle.study.test_life_cycles import surveyed


def texts(figure):
    return [text for text in figure.axes[0].texts if text.get_text()]


def drawn(source):
    return [text.get_text() for text in texts(md.plots.life_cycle(source))]


@pytest.fixture(scope="module")
def salmon():
    model = md.Model({"spawners": "ricker"}, ["e0", "e1"], autocorrelated=["spawners"])
    return md.fit(md.load_study("simulated-salmon"), model)


@pytest.mark.parametrize(
    ("name", "ages"), [("annual", None), ("salmon", range(3, 9)), ("age-structured", range(31))]
)
def test_no_words_of_a_drawing_overlap(name, ages):
    keys = md.life_cycle(name, ages)
    figure = md.plots.life_cycle(md.Study(**keys, indices=surveyed(*keys["stages"])))
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [text.get_window_extent(renderer) for text in texts(figure)]
    assert set(keys["stages"]) <= {text.get_text() for text in texts(figure)}
    assert not any(a.overlaps(b) for a, b in combinations(boxes, 2))
    assert all(figure.bbox.contains(*corner) for box in boxes for corner in box.corners())


def test_a_study_is_drawn_with_its_lags_surveys_and_candidates():
    shown = set(drawn(md.load_study("simulated-salmon")))
    assert {"3 years", "4 years", "5 years", "weir", "10 on its transition"} <= shown
    with pytest.raises(md.StudyError, match="give a study, or a fit"):
        md.plots.life_cycle("simulated-salmon")


def test_a_name_is_not_drawn_as_mathematics():
    figure = md.plots.life_cycle(md.Study([r"$\nope$"], surveyed(r"$\nope$")))
    assert figure._repr_png_().startswith(b"\x89PNG")


def test_a_fit_is_drawn_with_its_curve_and_effects(salmon):
    effects = {"▲ Simulated driver 0", "▼ Simulated driver 1"}
    assert {"Ricker curve", "Errors with memory", *effects} <= set(drawn(salmon))


def test_the_results_hold_msy_and_no_catch(salmon, tmp_path):
    md.write_results(salmon, tmp_path)
    table = pd.read_csv(tmp_path / "equilibrium.csv").query("maximize == 'catch'")
    a, b = salmon.parameters["natural"][["log_a_spawners", "log_b_spawners"]]
    s_msy = table.set_index("stage")["estimate"]["spawners"]
    # The slope of the Ricker curve is 1 at S_MSY.
    assert a * np.exp(-b * s_msy) * (1 - b * s_msy) == pytest.approx(1, abs=1e-4)
    assert set(pd.read_csv(tmp_path / "impact.csv")["scenario"]) == {"no_covariates", "no_catch"}
    assert "S_MSY" in (tmp_path / "report.html").read_text(encoding="utf-8")
    md.write_results(md.fit(salmon.study), tmp_path)
    assert not (tmp_path / "equilibrium.csv").exists()
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for words in ("never settle", "multiply without limit", "with a Ricker curve (AICc -"):
        assert words in page


def test_an_emptied_stage_is_marked_and_keeps_the_axis_readable(salmon):
    closed = md.impact(salmon, shares={"run": {"catch": {1990: 0, 1991: 0}}})
    future = md.project(salmon, 2, shares={"run": {"catch": 0}}, stage="catch", draws=50)
    for figure, years in (
        (md.plots.impact(closed, "catch"), [1990, 1991]),
        (md.plots.projection(future), [2015, 2016]),
    ):
        for ax in figure.axes:
            (marks,) = (line for line in ax.lines if line.get_label() == "None left")
            assert list(marks.get_xdata()) == years
            assert ax.get_ylim()[1] / ax.get_ylim()[0] < 1000


def test_broods_that_have_not_returned_are_not_plotted_as_data(salmon):
    returned = list(salmon.study.years[:-3])
    assert len(md.plots.curves(salmon).axes[0].lines[1].get_xdata()) == len(returned)
    assert list(md.plots.process_errors(salmon).axes[0].lines[1].get_xdata()) == returned


def test_the_plotted_proportions_add_up_and_follow_the_samples(salmon):
    axes = md.plots.compositions(salmon).axes
    np.testing.assert_allclose(sum(ax.lines[0].get_ydata() for ax in axes), 1)
    assert axes[0].lines[1].get_ydata()[0] == pytest.approx(36 / (36 + 63 + 23))


@pytest.mark.slow
def test_a_zero_is_plotted_at_its_detection_limit():
    indices = surveyed("adults")
    indices.loc[3, "index"] = 0
    limit = {"adults": {"detection_limit": 90}}
    fit = md.fit(md.Study(["adults"], indices, error="lognormal", surveys=limit))
    _, measured, below = md.plots.surveys(fit).axes[0].lines
    assert 2003 not in measured.get_xdata()
    assert below.get_xydata().tolist() == [[2003, 90]]
