"""A damaged table gives the clean result, a note or a refusal."""

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import maunderderiso as md
from tests import damage


@pytest.fixture(scope="module")
def small(smelt):
    candidates = smelt.candidates.query("covariate in ('TpAJ', 'EPAJ', 'Secchi')")
    return {
        "indices": smelt.indices.query("year > 1996"),
        "covariates": smelt.covariates.query("year > 1996")[["year", "TpAJ", "EPAJ", "Secchi"]],
        "candidates": candidates.drop(columns=["label", "unit"]),  # any words are a fair label
    }


@pytest.mark.parametrize("role", ["indices", "covariates", "candidates"])
@settings(max_examples=50)
@given(data=st.data())
def test_a_life_cycle_table(smelt, small, tmp_path_factory, role, data):
    def read(source):
        tables = small | {role: source} | ({"candidates": None} if role == "covariates" else {})
        study = md.Study(smelt.stages, **tables)
        return (study.indices, study.covariates, study.candidates), study.notes

    # A covariate or an effect may have any name, so no other name is damage.
    kinds = [kind for kind in damage.KINDS if (role, kind) != ("covariates", "near miss")]
    damaged = data.draw(damage.tables(small[role], kinds))
    assume((damaged.column, damaged.kind) not in [("name", "gap mark"), ("name", "respelt")])
    damage.check(read, small[role], damaged, tmp_path_factory.mktemp("damage"))
