"""What a report says first, its cautions in plain words, and figures that agree with its text."""

import re

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.lifecycle.report import history
from maunderderiso.lifecycle.report.result_files import write_life_cycle
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.reporting.display import change_text
from maunderderiso.reporting.page import Page
from tests.conftest import DATA

ACTIONS = {
    "threshold": 20,
    "fed": {"replace": {"EPJA": {"add": 500}}, "description": "<More> prey"},
}


def heights(artist, at):
    """Where a band's outline is at one place along it."""
    points = artist.get_paths()[0].vertices
    return sorted(set(points[points[:, 0] == at, 1]))


@pytest.mark.slow
def test_the_findings_go_from_what_happened_to_what_could_be_done(smelt, best, tmp_path):
    fit = md.fit(smelt.replace(actions=ACTIONS), best.model)
    text = " ".join(write_life_cycle(fit, tmp_path, ()).split())
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[-1] == "Methods"
    adults = fit.abundance.query("stage == 'adults'").set_index("year")["estimate"]
    for said in (text, page):
        assert f"{1 - adults[2006] / adults.max():.0%} below their peak" in said
        assert "From larvae to juveniles, each animal becomes" in said
        assert "From adults to the next larvae, each" not in said
    assert "<More>" in text
    assert "<More>" not in page
    table = pd.read_csv(tmp_path / "actions.csv", index_col="action")
    pd.testing.assert_frame_equal(table, md.actions(fit).table, check_dtype=False)
    change = np.log(adults.loc[1997:]).mean() - np.log(adults.loc[:1981]).mean()
    assert pd.read_csv(tmp_path / "contributions.csv")["estimate"].sum() == pytest.approx(change)
    with pytest.raises(md.StudyError, match="ask contributions of the report's best"):
        md.write_results(md.fit(smelt), tmp_path, [md.contributions(best)])


def test_a_caution_has_no_codes(best):
    words = Words(best.study)
    note = "The model adults=ricker memory:larvae has it too strong in adults: h(0.05) = 0.950."
    assert words.plain(note, best) == (
        "The model with a Ricker curve from adults to the next larvae and memory in larvae has it "
        "too strong in adults: a twentieth of the usual number would give 95% of the usual output."
    )
    assert "sigma_larvae" in best.problems[0]
    assert "_" not in words.plain(best.problems[0], best)


def test_a_near_doubling_is_not_said_to_be_nearly_all():
    assert change_text(1.9996) == "+100%"


def test_the_harvest_rate_is_the_catchs_share_of_the_run():
    fit = md.load(DATA / "formats" / "fit_2.json")
    numbers = fit.abundance.pivot(index="year", columns="stage", values="estimate")
    (ax,) = history.harvest_rates(fit).axes
    np.testing.assert_allclose(ax.lines[0].get_ydata(), rates := numbers["catch"] / numbers["run"])
    lower, upper = heights(ax.collections[0], rates.index[5])
    assert 0 < lower < rates.iloc[5] < upper < 1


@pytest.mark.slow
def test_the_figures_have_calibrated_limits_and_whole_labels(selection, tmp_path, monkeypatch):
    figures, best = list[tuple](), selection.best
    monkeypatch.setattr(Page, "figure", lambda _, *drawn: figures.append(drawn))
    impact = md.impact(best, scenario="no_covariates")
    tables = [md.intervals(*own, replicates=40) for own in ([best], [best, "abundance"], [impact])]
    md.write_results(selection, tmp_path, tables)

    def axes(caption):
        return next(figure for figure, said, *_ in figures if said.startswith(caption)).axes

    for table, ax in (
        (tables[1], axes("The fitted abundance")[0]),
        (tables[1], axes("The best model (line and band)")[2]),
        (tables[2], axes("Average conditions")[1]),
    ):
        limits = table.query("stage == 'adults' and year == 2000")[["lower", "upper"]].iloc[0]
        np.testing.assert_allclose(heights(ax.collections[0], 2000), limits)
    bars = axes("The change that goes with")[0].collections[0].get_segments()
    sizes = Words(best.study).sizes(tables[0].loc[list(best.effects)])
    np.testing.assert_allclose(np.array(bars)[..., 0], sizes[["lower", "upper"]])
    for figure, caption, *_ in figures:
        box = figure.get_tightbbox().padded(-0.01)
        assert all(figure.bbox_inches.contains(*corner) for corner in box.corners()), caption
