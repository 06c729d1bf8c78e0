"""`marginalize` gives one answer whatever its data's dtypes and its parameters' units."""

from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.special import gammaln
from jax.scipy.stats import norm
from scipy import stats

import maunderderiso as md
from maunderderiso.general.marginalize import arrays

NOISE = np.random.default_rng(1).normal(size=40)
GROUP = np.repeat(np.arange(8), 5)


@pytest.mark.parametrize(
    ("given", "dtype"),
    [
        *((np.array([1, 0], kind), "int64") for kind in ("i1", "i4", "u1", "u8", ">i8", object)),
        *((np.array([1, 0], kind), "float64") for kind in ("f2", "f4", "f8")),
        (np.ma.array([1, 0], "i2"), "int64"),
        (pd.Series([1, 0], dtype="Int8"), "int64"),
        (pd.Series([1, 0], dtype="Float32"), "float64"),
        (pd.Series([True, False], dtype="boolean"), "bool"),
        ([Decimal(1), Decimal(0)], "float64"),
    ],
)
def test_data_are_copied_and_widened(given, dtype):
    found = arrays.copied({"y": given})["y"]
    assert (type(found), found.dtype, found.tolist()) == (np.ndarray, dtype, [1, 0])
    assert not np.shares_memory(found, np.asarray(given))


@pytest.mark.parametrize(
    "given",
    [np.ma.array([1, 2], mask=[0, 1]), {1, 2}, [[1], [1, 2]], np.array([2**63], "u8"), ["1"]],
)
def test_doubtful_data_and_starts_are_refused_by_name(given):
    with pytest.raises(md.StudyError, match=r"data\['y'\]"):
        md.marginalize(lambda *_: 0.0, {"a": 0.0}, None, {"y": given})
    with pytest.raises(md.StudyError, match="fixed, a"):
        md.marginalize(lambda *_: 0.0, {"a": given})


def test_narrow_counts_are_worked_on_in_float64():
    y = np.random.default_rng(0).poisson(2e5, 200)

    def log_joint(fixed, random, data):
        return jnp.sum(data["y"] * fixed["m"] - jnp.exp(fixed["m"]) - gammaln(data["y"] + 1))

    fit = md.marginalize(log_joint, {"m": 12}, None, pd.DataFrame({"y": y}, dtype="int32")).fit()
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(y, y.mean()).sum(), abs=1e-5)
    assert fit.parameters["se"]["m"] == pytest.approx(y.sum() ** -0.5, rel=1e-5)
    assert not fit.problems


@pytest.mark.parametrize(
    ("picked", "legal"),
    [
        (lambda u, g: u[g], False),
        (lambda u, g: jnp.take(u, g), False),
        (lambda u, g: u[2 * g + 1], False),
        (lambda u, g: u[-1] * g, True),
        (lambda u, g: u[g + 1], True),
        (lambda u, g: jnp.where(g < 0, 0.0, u[g]), True),
    ],
)
def test_a_negative_code_is_refused_only_where_it_would_join_the_last_group(picked, legal):
    def log_joint(fixed, random, data):
        return -jnp.sum((picked(fixed["u"], data["g"]) - 1) ** 2)

    arguments = log_joint, {"u": np.zeros(4)}, None, {"g": [0, 1, -1]}
    if legal:
        assert "4 fixed" in repr(md.marginalize(*arguments))
    else:
        with pytest.raises(md.StudyError, match=r"data\['g'\]: the code -1, at position 2"):
            md.marginalize(*arguments)


@pytest.mark.parametrize(("centre", "spread"), [(1e-4, 2e-5), (5e6, 1e6), (1e6, 0.01)])
def test_a_normal_sample_has_its_closed_form_in_any_units(centre, spread):
    x = centre + spread * NOISE

    def log_joint(fixed, random, data):
        return norm.logpdf(data, fixed["mu"], fixed["sd"]).sum()

    table = md.marginalize(log_joint, {"mu": 0.0, "sd": 1.0}, None, x).fit().parameters
    se = x.std() / np.sqrt([40, 80])
    np.testing.assert_allclose(table["se"], se, rtol=1e-3)
    # The density squares sd, so either sign is a maximum.
    np.testing.assert_allclose((table["estimate"].abs() - [x.mean(), x.std()]) / se, 0, atol=1e-3)


def test_a_quadratic_in_the_calendar_year_has_the_standard_errors_of_least_squares():
    year, z = 1981.0 + np.arange(40), np.eye(8)[GROUP]
    t = year - 2000
    y = 1 + 0.05 * t - 0.004 * t**2 + 0.3 * NOISE + 0.5 * NOISE[GROUP]

    def trend(fixed, year):
        return fixed["b"][0] + fixed["b"][1] * year + fixed["b"][2] * year**2

    def log_joint(fixed, random):
        sd, u = jnp.exp(fixed["log_sd"]), random["u"]
        mean = trend(fixed, year) + u[GROUP]
        return norm.logpdf(y, mean, sd[0]).sum() + norm.logpdf(u, 0, sd[1]).sum()

    start = {"b": np.zeros(3), "log_sd": np.zeros(2)}
    marginal = md.marginalize(log_joint, start, {"u": np.zeros(8)})
    assert marginal.fit().converged
    fit = marginal.fit(hold={"log_sd": np.log([0.3, 0.5])})
    # Henderson's equations, in centred years, give the joint covariance of b and u.
    design = np.column_stack([t**0, t, t**2, z])
    covariance = np.linalg.inv(design.T @ design / 0.09 + np.diag([0] * 3 + [4] * 8))
    estimate = covariance @ design.T @ y / 0.09
    raw = np.array([[1, -2000, 2000**2], [0, 1, -4000], [0, 0, 1]]) @ np.eye(3, 11)
    means = fit.report(lambda fixed, random: trend(fixed, year) + random["u"][GROUP])
    for table, rows in ((fit.parameters[:3], raw), (fit.random, np.eye(11)[3:]), (means, design)):
        se = np.sqrt(np.diag(rows @ covariance @ rows.T))
        np.testing.assert_allclose(table["se"], se, rtol=1e-4)
        np.testing.assert_allclose((table["estimate"] - rows @ estimate) / se, 0, atol=1e-3)
        np.testing.assert_allclose(table["upper"] - table["lower"], 2 * 1.959964 * se, rtol=1e-4)


def test_no_change_of_units_determines_what_the_data_do_not():
    def log_joint(fixed, random):
        a, b = fixed["a"] * fixed["unit"], fixed["b"]
        bent_ridge = jnp.sum((NOISE + 2 - a * b) ** 2)
        straight_ridge = jnp.sum((NOISE - 0.3 * a - 0.7 * b) ** 2)
        runaway = (a + b) ** 2 + jnp.logaddexp(0, b - a)
        return -fixed["which"] @ jnp.array([bent_ridge, straight_ridge, runaway])

    marginal = md.marginalize(log_joint, {"a": 1.0, "b": 0.5, "unit": 1.0, "which": np.zeros(3)})
    for which in np.eye(3):
        for unit in (1e-6, 1.0, 1e5):
            assert not marginal.fit({"a": 1 / unit}, {"unit": unit, "which": which}).converged
