"""Logs, hinges and steps as a study reads them, against the same columns made by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.lifecycle.model.models import resolve
from maunderderiso.lifecycle.study.study import contents_of

YEARS = np.arange(1990, 2020)
X = np.round(np.random.default_rng(0).uniform(12, 22, len(YEARS)), 1)
INDICES = pd.DataFrame({"year": YEARS, "index": 100 + YEARS % 7, "cv": 0.1})


def study(*texts, table=None, **columns):
    table = pd.DataFrame({"year": YEARS, **({"x": X} if table is None else table)})
    names = [f"e{k}" for k in range(len(texts))]
    listed = pd.DataFrame({"name": names, "covariate": texts, **columns})
    return md.Study(["fish"], INDICES, table, listed)


def column(own, name="e0"):
    own = contents_of(own)
    return own.design.column(own.covariates, name, own.years)


@given(
    knot=st.floats(13, 21),
    scaling=st.sampled_from(["normalize", "mean", "none"]),
    offset=st.integers(-2, 2),
    gap=st.integers(0, 29),
    form=st.integers(0, 3),
)
def test_a_shape_is_the_column_made_by_hand(knot, scaling, offset, gap, form):
    x = np.where(np.arange(30) == gap, np.nan, X)
    text, by_hand = [
        ("log(x)", np.log(x)),
        (f"hinge(x, {knot!r})", np.maximum(x - knot, 0)),
        (f"Hinge( X,{knot!r} , Below )", np.maximum(knot - x, 0)),
        (f"step(x, {knot!r})", (x >= knot) + 0 * x),
    ][form]
    options = {"scaling": scaling, "year_offset": offset}
    np.testing.assert_allclose(
        column(study(text, table={"x": x}, **options)),
        column(study("y", table={"y": by_hand}, **options)),
    )


def test_the_year_needs_no_table_and_survives_a_copy():
    listed = pd.DataFrame({"covariate": ["step(year, 2002)", "year"], "scaling": "none"})
    own = md.Study(["fish"], INDICES, candidates=listed).replace(name="Copy")
    np.testing.assert_array_equal(column(own, "year_step_2002_fish"), YEARS >= 2002)
    np.testing.assert_array_equal(column(own, "year_fish"), YEARS)


def test_columns_with_brackets_and_commas_keep_their_meaning():
    table = {"x": X, "log(x)": X**2, "log(y)": -X, "T (C), July": X}
    texts = "log(x)", "log(y)", "log(x)*log(y)", "step(T (C), July, 17)", "step(T (C), July,17)*e0"
    own = study(*texts, table=table, scaling="none")
    for at, wanted in enumerate([X**2, -X, -(X**3), X >= 17, (X >= 17) * X**2]):
        np.testing.assert_allclose(column(own, f"e{at}"), wanted)


def test_knots_are_chosen_between_the_15th_and_85th_percentiles():
    own = study("hinge(x, estimate)", "step(year, estimate)")
    low, high = np.percentile(X, [15, 85])
    choices = contents_of(own).design.choices
    assert choices["e0"] == tuple(sorted({x for x in X if low <= x <= high}))
    assert choices["e1"] == tuple(range(1995, 2015))
    assert "The knot of e1 is chosen among 20 years, from 1995 to 2014." in md.check(own).notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("hinge(x)", "not a covariate or a shape"),
        ("hinge(x", "put quotes round"),
        ("hinge(x, 17, under)", "not a covariate or a shape"),
        ("step(x, 17, below)", "not a covariate or a shape"),
        ("step(x, nan)", "not a covariate or a shape"),
        ("step(x, 1e999)", "not a covariate or a shape"),
        ("step(x, 10+7)", "not a covariate or a shape"),
        ("log(x, 10)", "not a covariate or a shape"),
        ("log(log(x))", "not a covariate or a shape"),
        ("sqrt(x)", "not a covariate or a shape"),
        ("log(xx)", "unknown covariate 'xx'. Did you mean 'x'"),
        ("hinge(x, 170)", "knot 170 is outside the data.*x runs from 12 to 22"),
        ("hinge(x, 1.7)", "knot 1.7 is outside the data"),
        ("step(year, 1990)", "knot 1990 is outside the data"),
        ("step(year, 2019)", "year runs from 1990 to 2018"),
        ("log(zero)", r"row.*column 'zero'.*log\(zero\) needs values above zero, not 0"),
        ("step(zero, estimate)", "too few different values"),
        ("log(x)^2", "needs one main effect"),
    ],
)
def test_a_bad_shape_is_refused_in_words(text, message):
    with pytest.raises(md.StudyError, match=message):
        study(text, table={"x": X, "zero": YEARS % 2})


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (md.Model(effects=["e0"], fixed={"knot_e0": 40}), "knot 40 is outside the data"),
        (md.Model(fixed={"knot_e0": 17}), "knot_e0 is not in this model"),
        (md.Model(effects=["e1"], fixed={"knot_e1": 17}), "no knot_e1 to fix"),
        (md.Model(effects=["e0"], priors={"knot_e0": (17, 1)}), "takes no prior"),
    ],
)
def test_a_bad_value_for_a_knot_is_refused_in_words(model, message):
    with pytest.raises(md.StudyError, match=message):
        resolve(study("hinge(x, estimate)", "step(x, 16)"), model)
