"""A manager's questions for brood tables of several populations, where each is a regression."""

import numpy as np
import pytest

import maunderderiso as md
from tests.lifecycle.populations.conftest import NAMES


def own_slope(pooled, rows, name):
    sd = rows.groupby("population")["heat"].var().mean() ** 0.5
    return pooled.populations.set_index(["population", "parameter"])["estimate"][name, "warm"] / sd


def test_each_populations_change_is_divided_or_refused(pooled, rows):
    found = md.contributions(pooled, (1990, 1995), (2001, 2008))
    table = found.table.set_index("population", append=True)
    assert "no recruits to compare" in table["note"]["warm", "Birch"]
    elm = rows.query("population == 'Elm'").set_index("year")
    change = np.log(elm["recruits"]).to_frame().assign(heat=elm["heat"])
    change = change.loc[2001:2008].mean() - change.loc[1990:1995].mean()
    estimates = table["estimate"].xs("Elm", level="population")
    assert estimates.sum() == pytest.approx(change["recruits"], abs=1e-5)
    assert estimates["warm"] == pytest.approx(own_slope(pooled, rows, "Elm") * change["heat"])
    # The recruits are known, so what is unsure in the parts must cancel.
    assert found.total["se"].max() < 1e-3 < table["se"]["warm", "Elm"]
    assert md.plots.answer(found).legends


def test_one_population_is_answered_for_by_name(pooled, rows):
    low, high = (
        md.required(pooled, "heat", abundance=number, population="alder", horizon=1, draws=200)
        for number in (1500, 3000)
    )
    slope = own_slope(pooled, rows, "Alder")
    assert high.estimate - low.estimate == pytest.approx(np.log(2) / slope, rel=1e-4)
    with pytest.raises(md.StudyError, match="a brood table has no ages"):
        md.required(pooled, "heat", growth=1.1)


@pytest.mark.slow
def test_every_population_gets_its_own_row(pooled, rows):
    needed = md.required(pooled, "heat", growth=1, horizon=2, draws=200)
    assert needed.estimate.index.tolist() == NAMES
    table = md.actions(pooled, {"warmer": {"replace": {"heat": {"add": 1}}}}, draws=1000).table
    ratios = table.loc["warmer"].set_index("population")["ratio"]
    slopes = [own_slope(pooled, rows, name) for name in NAMES]
    np.testing.assert_allclose(np.log(ratios[NAMES]), slopes, atol=0.01)
    assert md.changes(pooled, pooled).sentences[0] == "The data are the same."
