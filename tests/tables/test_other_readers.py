"""The misreadings that the life cycle's tables are checked for, in the other models' tables."""

import pandas as pd
import pytest

from maunderderiso import entrainment, individual

INDICES = pd.DataFrame(
    [(y, s, 5e4 + 9e3 * (y % 7), 0.2) for y in range(2000, 2008) for s in ("young", "old")],
    columns=["year", "stage", "index", "cv"],
)
LOSSES = pd.DataFrame({"year": range(2000, 2008), "stage": "young", "estimate": 900.0, "cv": 0.3})


def notes(indices=INDICES, losses=LOSSES):
    return entrainment.Study(["young", "old"], indices, losses, entrained=["young"]).notes


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"indices": INDICES.rename(columns={"cv": "se"})}, "those of young and old would make"),
        ({"losses": LOSSES.assign(estimate=0.2)}, "If it is a rate or a proportion"),
        ({"losses": LOSSES.assign(estimate=[900] * 7 + [9e5])}, "there were, in 2007."),
    ],
)
def test_competing_risks(tables, words):
    assert notes() == ()
    assert [words in note for note in notes(**tables)] == [True]


def test_a_month_whose_shares_do_not_add_up_is_named():
    environment = individual.example_environment()
    table = environment.conditions
    assert individual.Environment(table, environment.diet).notes == ()
    table.loc[0, "share"] += 0.5
    (note,) = individual.Environment(table, environment.diet).notes
    assert f"but not those of {environment.years[0]}-02," in note
