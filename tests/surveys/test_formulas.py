import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.formulas.syntax import checked

S = md.surveys
FRAME = pd.DataFrame(
    {"a": [1.0, 2, 4, 8], "b c": [3.0, 1, 2, 5], "gear": pd.Categorical(list("xyzx"))}
)


def design(text, frame=FRAME):
    formula = Formula(checked(text, "test"), "test")
    matrix, offset = formula.design(frame, lambda row, column: f"row {row}, {column}")
    return pd.DataFrame(matrix, columns=[name for name, _ in formula.labels()]), offset


def test_terms_mean_what_they_do_in_r():
    matrix, offset = design("~ gear * log(a) + I(`b c`^2) + `b c` + offset(-sqrt(a))")
    assert matrix["Intercept"].tolist() == [1] * 4
    assert matrix["gear[z]:log(a)"].tolist() == [0, 0, np.log(4), 0]
    assert matrix.filter(like="I(").to_numpy().ravel().tolist() == [9, 1, 4, 25]
    assert matrix["b c"].tolist() == FRAME["b c"].tolist()
    assert offset.tolist() == (-np.sqrt(FRAME["a"])).tolist()
    assert design("0 + C(a)")[0].columns.tolist() == ["C(a)[1]", "C(a)[2]", "C(a)[4]", "C(a)[8]"]
    orthogonal = design("poly(a, 2) - 1")[0].to_numpy()
    np.testing.assert_allclose(orthogonal.T @ orthogonal, np.eye(2), atol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        "I(open('ran', 'w'))",
        "{open('ran', 'w')}",
        "I(a.tofile('ran'))",
        "np.log(a)",
        "I((lambda: a)())",
        "I([open('ran', 'w') for _ in a])",
        "C(a, open('ran', 'w'))",
        "log(a, out=a)",
        "I(a[0])",
        "poly(a, 999)",
        "(a + gear)**99999",
        "*".join("abcdefghijklmnopqrstuvwxyz"),
        "((a+b+c+d+e+f)**3)**3",
        "*".join(["[a+b+c+d+e+f]"] * 20),
        "y ~ a",
        "a + (1 | gear)",
        "a +",
        "a^2",
        "log(``)",
        "log(a",
    ],
)
def test_a_formula_runs_no_code_and_stays_small(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(md.StudyError, match=r"^test: "):
        design(text)
    assert not list(tmp_path.iterdir())


@given(
    st.lists(st.sampled_from([*"a()+-*:/^`{}.01 ,'", "gear", "log", "C", "I", "**"]), max_size=8)
)
def test_any_text_gives_a_design_or_a_clear_error(pieces):
    try:
        formula = Formula("".join(pieces), "test")
        if set(formula.columns) <= set(FRAME):
            assert np.isfinite(design(formula.text)[0].to_numpy()).all()
    except md.StudyError as error:
        message = str(error)
        assert message.startswith(("test: ", "row "))


@pytest.mark.parametrize(
    ("row", "column", "value", "words"),
    [
        (4, "y", -1, "row 5, column 'y': -1 is not a whole number"),
        (4, "y", 0.5, "0.5 is not a whole number"),
        (4, "site", None, "row 5, column 'site': the cell is empty"),
        (4, "secchi", None, "row 5, column 'secchi': it is empty, and the detection formula"),
        (4, "secchi", "deep", "row 5, column 'secchi': 'deep' is not a number"),
        (4, "secchi", -999, "looks like a code for a missing value"),
        (4, "secchi", 0, r"row 5, column 'secchi': log\(secchi\) is not finite"),
        (4, "depth", 1.0, "row 5, column 'depth': it differs from an earlier visit"),
    ],
)
def test_a_bad_cell_is_named(row, column, value, words):
    table = S.example("occupancy").astype({column: object})
    table.loc[row, column] = value
    with pytest.raises(md.StudyError, match=words):
        S.occupancy(table, "depth", "log(secchi)")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"abundance": "dept"}, "no column 'dept'. Did you mean 'depth'"),
        ({"abundance": "depth + I(2 * depth)"}, "cannot separate depth and I"),
        ({"detection": "y"}, "'y' is the response"),
        ({"mixture": "poison"}, "Did you mean 'poisson'"),
        ({"limit": 10**6}, "over the limit"),
    ],
)
def test_a_bad_argument_is_named(arguments, words):
    with pytest.raises(md.StudyError, match=words):
        S.n_mixture(S.example("n-mixture"), **arguments)


def test_a_european_spreadsheet_with_its_own_names_gives_the_same_fit(single, tmp_path):
    table = S.example("occupancy").rename(
        columns={"site": "Station", "y": "Fångst", "depth": "DEPTH"}
    )
    table.sample(frac=1, random_state=0).to_csv(
        tmp_path / "t.csv", sep=";", decimal=",", encoding="utf-16"
    )
    source = {"file": tmp_path / "t.csv", "columns": {"site": "Station", "y": "Fångst"}}
    assert S.occupancy(source, *single.formulas.values()).loglik == pytest.approx(single.loglik)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("depth - offset(secchi)", "taken away"),
        ("-offset(secchi)", "taken away"),
        ("depth - secchi", r"I\(a - b\)"),
        ("depth * secchi - depth:visit", "depth:visit is taken away"),
        ("offset(log( secchi )) + depth + offset(log(`Secchi`))", "written twice"),
        ("depth + (secchi - 1)", "intercept"),
        ("0 * depth", "intercept"),
        ("depth:(secchi + 0)", "intercept"),
        ("depth * depth", "square"),
        ("log(depth):log(depth)", "square"),
        ("(depth)^2", "square"),
        ("2 * depth", "cannot read"),
        ("2:depth", "'2' is not allowed"),
        (".", "name each column"),
        ("depth:offset(secchi)", "interaction"),
        ("`log(depth)` + log(depth)", "Rename the column"),
        ("`depth:secchi` + depth:secchi", "Rename the column"),
    ],
)
def test_a_part_that_would_have_no_effect_is_refused(text, words):
    with pytest.raises(md.StudyError, match=f"^detection: .*{words}"):
        S.occupancy(S.example("occupancy"), detection=text)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("I((a - 3)^2)", [4, 1, 1, 25]),
        ("I(a^(1/2))", np.sqrt([1, 2, 4, 8])),
        ("I((2 * a)^2 / `b c`)", [4 / 3, 16, 32, 51.2]),
        ("I(-a^2)", [-1, -4, -16, -64]),
        ("I((-a)^2)", [1, 4, 16, 64]),
        ("{(a + 1)^2}", [4, 9, 25, 81]),
        ("(a + `b c`)^2 - a - `b c`", [3, 2, 8, 40]),
    ],
)
def test_a_caret_keeps_its_brackets(text, expected):
    np.testing.assert_allclose(design(f"0 + {text}")[0].to_numpy().ravel(), expected)


def test_a_harmless_caret_stays_in_the_name():
    assert design("I(a^2)")[0].columns[1] == "I(a ^ 2)"


@pytest.mark.parametrize("offset", ["offset(log(volume))", "offset(log(`Volume` / 1000))"])
def test_volume_is_not_applied_twice(offset):
    with pytest.raises(md.StudyError, match="applied twice"):
        S.n_mixture(S.example("n-mixture"), f"depth + {offset}", volume="volume")


def test_a_copy_of_the_volume_and_a_factor_of_one_level_are_noted():
    table = S.example("n-mixture").eval("logs = log(1000 * volume)").assign(gear="trawl")
    fit = S.n_mixture(table, "C(season) + depth + offset(logs)", "secchi + gear", volume="volume")
    assert "seems to be applied twice" in fit.problems[0]
    assert "gear has only one level, trawl" in fit.problems[1]
