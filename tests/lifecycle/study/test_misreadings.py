"""Tables that would be read as the wrong thing, and remedies that keep the data."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maunderderiso as md

AGES = ["age3", "age4", "age5"]
YEARS = np.arange(1990, 2015)


def river(seed=0):
    """One sheet for a run whose parts add up, each counted with a CV of 0.1."""
    random = np.random.default_rng(seed)
    run, rate = random.lognormal(9, 0.6, len(YEARS)), random.uniform(0.2, 0.6, len(YEARS))
    true = {"run": run, "catch": run * rate, "spawners": run * (1 - rate)}
    seen = {name: (n * random.lognormal(0, 0.1, len(n))).round() for name, n in true.items()}
    ages = random.multinomial(random.integers(120, 300, len(YEARS)), [0.2, 0.5, 0.3])
    return pd.DataFrame({"year": YEARS, **seen, "cv": 0.1, **dict(zip(AGES, ages.T, strict=True))})


SHEET = river()
COUNTS = SHEET[["year", *AGES]]
SHARES = SHEET[AGES].div(SHEET[AGES].sum(axis=1), axis=0)
PERCENT = (100 * SHARES).round(1).assign(year=YEARS, n=150)
RATE = SHEET["catch"] / (SHEET["catch"] + SHEET["spawners"])


def indices(sheet=SHEET, year="year", errors=None, **columns):
    errors = {"cv": "cv"} if errors is None else errors
    columns = {"catch": "catch", "spawners": "spawners"} | columns
    entries = [{"stage": stage, "index": name, **errors} for stage, name in columns.items() if name]
    return {"indices": {"file": sheet, "year": year, "columns": entries}}


def study(**changes):
    keys = md.life_cycle("salmon") | indices() | {"compositions": COUNTS, "error": "lognormal"}
    return md.Study(**keys | changes)


def doubts(**changes):
    return " ".join(note for note in study(**changes).notes if "not used" not in note)


def changed(table, row, **cells):
    table = table.astype(dict.fromkeys(cells, object))
    table.loc[row, list(cells)] = list(cells.values())
    return table


def ages(table, **options):
    return {"compositions": {"file": table, **options}}


def unreturned(value):
    return changed(changed(COUNTS, 23, age5=value), 24, age4=value, age5=value)


BY_BROOD = SHEET.rename(columns={"year": "BY"})
MAPPED = {name: name for name in AGES}
LAGS = md.life_cycle("salmon")["splits"] | {"recruits": {"to": {"age3": 3, "age4": 4, "age5": 4}}}
NOTED = {
    "rates": (indices(SHEET.assign(catch=RATE)), "catch are at most 0.*rates"),
    "percent rates": (indices(SHEET.assign(catch=100 * RATE)), "catch are at most.*percentages"),
    "rates beside an index": (
        indices(SHEET.assign(catch=RATE)) | {"surveys": {"spawners": {"catchability": "estimate"}}},
        "catch are at most 0.*rates",
    ),
    "recruits as the run": (
        indices(SHEET.assign(Recruits=SHEET["run"]), run="Recruits"),
        "indices of run seem to be listed by brood",
    ),
    "sample over the run": (ages(changed(COUNTS, 2, age4=90_000)), "indices count, in 1992"),
    "error as a covariate": ({"covariates": SHEET.assign(catchSE=YEARS % 5)}, "'catchSE' is tried"),
    "total as a covariate": (
        {"covariates": SHEET.assign(run=SHEET["catch"] + SHEET["spawners"])},
        "'run' is the sum of two indices",
    ),
    "named rates": (indices(SHEET.assign(ER=40), catch="ER"), "'ER' .* named like a rate"),
    "indices by brood": (indices(BY_BROOD, "BY"), "indices of catch seem to be listed by brood"),
    "ages by brood": (ages(BY_BROOD, year="BY", columns=MAPPED), "'BY' .* year of return"),
    "broods under 'year'": (ages(unreturned(0)), "last years lack their oldest ages"),
    "percent": (ages(PERCENT.drop(columns="n")), "add a column 'n'"),
    "percent with a slip": (
        ages(changed(PERCENT.drop(columns="n"), 2, age4=5.0)),
        "but not 1992.*add a column 'n'",
    ),
    "slip down": (ages(changed(PERCENT, 7, age4=5.0)), "up to 100, but not 1997"),
    "slip up": (ages(changed(SHARES.assign(year=YEARS, n=90), 7, age3=2.1)), "1, but not 1997"),
    "short percent": (ages(PERCENT.assign(age3=5.5)), "look like percentages, but add up to"),
    "wrong total": (
        ages(changed(COUNTS.assign(total=SHEET[AGES].sum(axis=1)), 1, age4=3)),
        "counts of 1991 do not add up to 'total'",
    ),
    "whole run": (ages(SHARES.mul(SHEET["run"], axis=0).assign(year=YEARS)), "whole run"),
    "whole of a small run": (
        indices(SHEET.assign(spawners=SHEET[AGES].sum(axis=1))),
        "as many as the indices count",
    ),
    "cv as se": (indices(errors={"se": "cv"}), "'cv' is read as standard errors, though its name"),
    "small se": (indices(SHEET.assign(e=0.2), errors={"se": "e"}), "all but exact.*'cv'"),
    "percent as se": (indices(SHEET.assign(e=12), errors={"se": "e"}), "all but exact.*'cv'"),
    "variance": (indices(SHEET.assign(e=4e5), errors={"se": "e"}), "several times.*variances"),
    "se as cv": (indices(SHEET.assign(cv=SHEET["catch"] / 2e4)), "catch.* rise with their indices"),
    "percent extra_sd": ({"surveys": {"catch": {"extra_sd": 8}}}, "0.12 for 12%"),
    "cv as extra_sd": (
        {"surveys": {"catch": {"extra_sd": 0.2, "error": "normal"}}},
        "in the units of the index",
    ),
    "age not summed": ({"sums": {"run": AGES[:2]}}, "run holds age3 and age4 but not age5"),
    "age not sampled": (ages(COUNTS.drop(columns="age3")), "has a column for age3"),
    "age not mapped": (ages(COUNTS.assign(age6=2), columns=MAPPED), "'age6' are left out"),
    "ages swapped": (
        ages(COUNTS, columns=MAPPED | {"age3": "age4", "age4": "age3"}),
        "'age4' is named like a total age of 4, but is read as age3",
    ),
    "lag mistyped": ({"splits": LAGS}, "age5 after 4"),
    "catch over run": (
        indices(changed(SHEET, 4, catch=1.05 * SHEET["run"][4]), run="run", spawners=None),
        "catch come to more than those of run, which they are part of, in 1994\\.",
    ),
    "run as spawners": (
        indices(SHEET.assign(spawners=SHEET["run"]), run="run"),
        "catch and spawners come to more than those of run",
    ),
    "run too large": (indices(SHEET.assign(run=2 * SHEET["run"]), run="run"), "come to less"),
}


@pytest.mark.parametrize(("changes", "words"), NOTED.values(), ids=NOTED)
def test_a_table_that_may_be_something_else_is_noted(changes, words):
    assert pd.Series([doubts(**changes)]).str.contains(words).item(), doubts(**changes)


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10_000))
def test_a_sound_river_gets_no_note(seed):
    sheet = river(seed)
    assert doubts(**indices(sheet, run="run"), **ages(sheet, columns=MAPPED)) == ""


@pytest.mark.parametrize(
    "changes",
    [
        indices(BY_BROOD, "BY", catch=None),
        indices(SHEET.assign(catch=RATE)) | {"surveys": {"catch": {"catchability": "estimate"}}},
        indices(SHEET.assign(e=SHEET["spawners"] / 1000), errors={"se": "e"}, catch=None),
        indices(SHEET.assign(catch=YEARS % 20 + 1)),
        ages(PERCENT),
    ],
    ids=["spawners by brood", "relative catch", "exact weir", "small catch", "percent with n"],
)
def test_what_only_resembles_a_mistake_gets_no_note(changes):
    assert doubts(**changes) == ""


def test_the_plus_group_left_out_of_the_spawners_is_noted():
    keys = md.life_cycle("age-structured", [1, 2, 3]) | indices(catch=None)
    assert "not age3" not in " ".join(md.Study(**keys).notes)
    assert "not age3" in " ".join(md.Study(**keys | {"sums": {"spawners": ["age2"]}}).notes)


def test_several_columns_of_one_age_are_added():
    european = COUNTS.set_axis(["year", "1.1", "1.2", "1.3"], axis=1).assign(**{"2.2": YEARS % 4})
    columns = {"age3": "1.1", "age4": [1.2], "age5": ["1.3", "2.2"]}
    read = study(**ages(european, columns=columns))
    expected = COUNTS.assign(age5=COUNTS["age5"] + YEARS % 4)
    pd.testing.assert_frame_equal(read.compositions[0], expected, check_dtype=False)
    assert doubts(**ages(european, columns=columns)) == ""
    with pytest.raises(md.StudyError, match="'1.3' is listed twice"):
        study(**ages(european, columns=columns | {"age4": ["1.2", "1.3"]}))


def test_samples_on_a_shared_sheet_are_covariates_only_if_named():
    total = SHEET[AGES].sum(axis=1) + 1
    sheet = SHEET.drop(columns="run").assign(age6=1, Aged=total, flow=np.sin(YEARS))
    keys = indices(sheet) | ages(sheet, columns=MAPPED) | {"covariates": sheet}
    assert study(**keys).candidates["covariate"].tolist() == ["flow"]
    named = study(**keys, candidates=pd.DataFrame({"covariate": ["age3"]}))
    assert named.covariates["age3"].tolist() == SHEET["age3"].tolist()


RIVERS = pd.concat([SHEET.assign(river="Alder"), SHEET.assign(river="Birch")])
FLOW = pd.DataFrame({"year": YEARS, "flow": np.sin(YEARS)})
REFUSED = {
    "below a limit": (indices(changed(SHEET, 3, catch="<10")), "enter 0 .* detection_limit"),
    "footnote": (indices(changed(SHEET, 3, catch="310*")), "one number alone"),
    "closed": (indices(changed(SHEET, 3, catch="closed")), "0 for none"),
    "logarithms": (indices(SHEET.assign(catch=np.log(RATE))), "logarithms"),
    "season": (ages(changed(COUNTS, 0, year="1990/91")), "one of its years, such as 1990"),
    "two rivers' ages": (ages(RIVERS, columns=MAPPED), "'river' .*a study of its own"),
    "two rivers' indices": (indices(RIVERS), "'river' .*a study of its own"),
    "copied row": (ages(pd.concat([COUNTS, COUNTS[:1]])), "If one is a copy, delete it"),
    "monthly flows": ({"covariates": pd.concat([FLOW, FLOW.assign(flow=1)])}, "their mean"),
    "another age": (ages(COUNTS.assign(age6=1)), "'age6' is not a stage. (?!Did you)"),
    "unreturned ages": (ages(unreturned(None)), "do not enter 0"),
    "no year but the brood": (ages(BY_BROOD), "calendar year in which they came back"),
    "quoted number": ({"surveys": {"catch": {"extra_sd": "8%"}}}, "number with no quotes"),
    "year as offset": (
        {
            "covariates": FLOW,
            "candidates": pd.DataFrame({"covariate": ["flow"], "year_offset": 2001}),
        },
        "looks like a calendar year",
    ),
}


@pytest.mark.parametrize(("changes", "words"), REFUSED.values(), ids=REFUSED)
def test_a_refusal_names_the_cause_and_a_remedy_that_keeps_the_data(changes, words):
    with pytest.raises(md.StudyError, match=words):
        study(**changes)
