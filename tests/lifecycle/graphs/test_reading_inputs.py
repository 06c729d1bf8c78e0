"""Reading inputs, drift, survival data, crowding by another stage, and blank standard errors."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import scenarios_of
from tests.lifecycle.graphs.stocked import YEARS, stocked_keys

KEYS = stocked_keys()


def within(key, **changes):
    return {key: KEYS[key] | changes}


def column(name, year, value):
    table = KEYS["covariates"].astype({name: float})
    table.loc[table["year"] == year, name] = value
    return {"covariates": table}


def indexed(stage, year, index, survey="new"):
    row = {"year": np.ravel(year), "stage": stage, "survey": survey, "index": index, "se": 0.1}
    return {"indices": pd.concat([KEYS["indices"], pd.DataFrame(row)])}


SMOLTS, TAGS = KEYS["transitions"]["smolts"], KEYS["surveys"]["tags"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        (within("inputs", relesed="releases"), "inputs.*relesed"),
        (within("inputs", released="relases"), "inputs.released.*relases.*releases"),
        (within("inputs", one=-1), "inputs.one.*cannot be -1.*weight of -1"),
        (within("inputs", one=np.nan), "inputs.one"),
        (within("inputs", one=[1, 2]), "inputs.one"),
        (within("inputs", parr=5), "parr is known, so nothing can arrive"),
        ({"inputs": ["released"]}, "inputs"),
        ({"covariates": None, "candidates": None}, "'releases' must be a column"),
        ({"transitions": None, "splits": None, "sums": None}, "in an annual chain"),
        (within("sums", spawners=["returns", "strays"]), "no use is made of broodstock"),
        (within("sums", smolts={"parr": 1, "hatchery": -1}), "Only an input can be removed"),
        (within("sums", smolts={"parr": 1, "broodstock": -2}), "weight is then -1"),
        (within("sums", smolts={"broodstock": -1}), "nothing arrives at smolts"),
        (column("taken", 2002, -5), "taken.*cannot be negative"),
        (column("taken", 2002, np.nan), "'taken'.*no value in 2002. Write 0"),
        (column("fry", 2002, np.nan), "'fry'.*no value in 2002. Write 0"),
        (indexed("released", 2001, 900), "released is an input.*no index"),
        (indexed("hatchery", 2004, 5), "hatchery was observed in 2004, but nothing reaches it"),
        (indexed("released", 2003, 0.4, "tags"), "released was observed in 2003"),
        (indexed("returns", 2003, 0.4, "tags"), "no transition leaves returns"),
        (within("surveys", tags=TAGS | {"measures": "growth"}), "tags.*growth"),
        (
            within("surveys", tags=TAGS | {"power": "estimate", "catchability": "estimate"}),
            "a survey of survival has none",
        ),
        (within("transitions", smolts=SMOLTS | {"crowded_by": "returns"}), "must come before"),
        (within("transitions", smolts=SMOLTS | {"crowded_by": "lake"}), "crowded_by.*lake"),
        (within("transitions", smolts=SMOLTS | {"crowded_by": ["river"]}), "crowded_by"),
        ({"drifting": ["returns"]}, "drifting.*returns"),
        ({"drifting": 3}, "drifting"),
        ({"approximation": "exact"}, "approximation.*exact"),
        ({"approximation": 3}, "approximation"),
        ({"impacts": {"less": {"replace": {"taken": {"add": -50}}}}}, "cannot be negative"),
    ],
)
def test_a_mistake_is_named(changes, words):
    with pytest.raises(md.StudyError, match=words):
        md.Study(**KEYS | changes)


def test_whole_memory_is_refused_with_a_pointer_to_drift():
    model = md.Model(autocorrelated=["smolts"], fixed={"rho_smolts": 1})
    with pytest.raises(md.StudyError, match="list the stage in drifting"):
        md.fit(md.Study(**KEYS), model)


def test_an_index_of_zero_agrees_with_an_empty_stage():
    keys = KEYS | indexed("hatchery", [2004, 2005], [0, 500], "weir")
    assert len(md.Study(**keys).indices) == len(KEYS["indices"]) + 2


def test_the_check_describes_them_and_finds_no_fault():
    said = " ".join(str(md.check(md.Study(**KEYS, drifting=["smolts"]))).split())
    for words in (
        "spawners is the sum of returns and strays, less broodstock.",
        "It is crowded by river.",
        "one is known without error, as 1 a year.",
        "The productivity of smolts drifts",
        "Survey 'tags' sees the survival of smolts",
        "releases has no value in 2003, so released sends nothing then.",
    ):
        assert words in said
    assert "has a column for broodstock" not in said
    assert "fixes the scale" not in said


def test_an_input_is_no_candidate_unless_it_is_named():
    assert set(md.Study(**KEYS | {"candidates": None}).candidates["covariate"]) == {"x0", "x1"}


def test_each_input_is_stopped_in_turn_unless_it_is_the_whole_population():
    stopped = {name: own.replace for name, own in scenarios_of(md.Study(**KEYS)).items()}
    assert stopped == {"no_covariates": {}} | {
        f"no_{name}": {name: 0} for name in ("releases", "fry", "taken")
    }
    alone = md.Study(
        ["released", "returns"],
        KEYS["indices"].query("stage == 'returns'"),
        pd.DataFrame({"year": YEARS, "releases": 900.0 + YEARS}),
        inputs={"released": "releases"},
        transitions={"released": {"to": "returns", "lag": 1}},
    )
    assert list(scenarios_of(alone)) == ["no_covariates"]


def test_blank_errors_get_their_own_surveys_median_cv():
    index = np.array([100.0, 200, 300, 400, 500, 600])
    one = pd.DataFrame({"year": YEARS[:6], "stage": "adults", "survey": "one", "index": index})
    cvs = np.array([0.1, np.nan, 0.2, 0.6, np.nan, 0.15])
    table = pd.concat([one.assign(se=cvs * index), one.assign(survey="two", se=0.9 * index)])
    study = md.Study(["adults"], table, error="lognormal")
    filled = study.indices.query("survey == 'one'")
    np.testing.assert_allclose(filled["se"] / index, np.nan_to_num(cvs, nan=0.175))
    assert study.surveys["one"].extra_sd == 0
    assert any("'one' has no standard error in 2001 and 2004" in note for note in study.notes)
