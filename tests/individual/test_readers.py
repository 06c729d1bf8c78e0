"""What an environment makes of other people's tables."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.individual.environment import world_of
from tests import damage

IBM = md.individual


@pytest.fixture(scope="module")
def clean():
    whole, names = IBM.example_environment(1), {"1": "north bay", "2": "delta"}
    conditions = whole.conditions.filter(
        regex="^(?!density|absent)|_(limno|othcyc|pdiapjuv|other)$"
    )
    varied = conditions.filter(regex="_sd|exposure|mortality|absent").columns
    conditions[varied] = np.random.default_rng(0).uniform(size=(144, len(varied))).round(2)
    return {
        "conditions": conditions.query("stratum in @names").replace({"stratum": names}),
        "diet": whole.diet.query("prey in ('pdiapjuv', 'limno', 'othcyc', 'other')").assign(
            energy=[2400, 1813, 2500, 2590]
        ),
        "moves": pd.DataFrame(
            {"from": ["north bay", "north bay", "delta"], "to": ["north bay", "delta", "delta"]}
        ),
    }


@pytest.mark.parametrize("name", ["conditions", "diet", "moves"])
@given(data=st.data())
def test_damage_to_a_table_is_undone_noted_or_refused(clean, tmp_path_factory, name, data):
    def read(source):
        found = IBM.Environment(**clean | {name: source})
        # A prey's only spelling is its name, so the numbers are what must stay the same.
        return world_of(found), found.notes

    damaged = data.draw(damage.tables(clean[name]))
    damage.check(read, clean[name], damaged, tmp_path_factory.mktemp("damage"))


@pytest.mark.parametrize(
    ("right", "wrong"), [("temperature_sd", "temperature.sd"), ("absent_limno", "absence_limno")]
)
def test_a_nearly_spelt_optional_column_is_named(clean, right, wrong):
    table = clean["conditions"].rename(columns={right: wrong})
    (note,) = IBM.Environment(**clean | {"conditions": table}).notes
    assert f"If '{wrong}' is meant as '{right}', rename it" in note


def test_a_stratum_spelt_two_ways_is_one_stratum(clean):
    table = clean["conditions"].copy()
    table.loc[table.index[1], "stratum"] = "Delta"
    found = IBM.Environment(**clean | {"conditions": table})
    pd.testing.assert_frame_equal(found.conditions, IBM.Environment(**clean).conditions)
