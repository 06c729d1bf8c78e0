"""Residuals and diagnostics of several populations."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats

import maunderderiso as md
from maunderderiso.lifecycle.analysis.checks import each_population
from maunderderiso.lifecycle.fitted.one_step import one_step_residuals
from maunderderiso.lifecycle.fitted.pooled_equations import PooledEquations
from maunderderiso.lifecycle.model.models import resolve
from tests.lifecycle.populations.conftest import NAMES
from tests.lifecycle.populations.test_closed_form import MixedModel

QUICK = {"leave_one_out": True, "peels": 0, "jitters": 0, "replicates": 0}


@pytest.fixture(scope="module")
def checked(pooled):
    return md.diagnose(pooled, **QUICK)


def test_residuals_are_the_closed_forms_innovations_by_year_and_population(rows, pooled, checked):
    """Those are independent and standard normal, with synchrony, memory and varying effects."""
    ordered = MixedModel.design(rows).sort_values(["year", "number"], ignore_index=True)
    model = MixedModel(ordered, pooled.parameters["estimate"])
    root = np.linalg.cholesky(model.covariance)
    ordered["expected"] = linalg.solve_triangular(root, model.residuals, lower=True)
    both = ordered.merge(checked.residuals, on=["population", "year"])
    assert len(both) == len(checked.residuals) == len(rows)
    np.testing.assert_allclose(both["residual"], both["expected"], atol=2e-3)
    verdicts = checked.table.set_index("check")["verdict"]
    assert verdicts.pop("Leave-one-out prediction") == "not checked"
    assert (verdicts.tolist(), checked.laplace_error) == (["ok"] * 4, 0.0)
    assert len(md.plots.diagnostics(checked).axes) == 3


def test_residuals_show_a_noisy_population_and_years_in_common(pooled, checked):
    table = checked.residuals
    noisy = table.assign(
        residual=table["residual"] * np.where(table["population"] == "Elm", 2.5, 1)
    )
    found = each_population.spreads(pooled, noisy)
    assert not found.passed
    assert [name for name in NAMES if name in found.detail] == ["Elm"]
    together = table.assign(residual=0.7 * (table["residual"] + (-1.0) ** table["year"]))
    assert each_population.spreads(pooled, together).passed
    assert not each_population.common_years(pooled, together).passed
    # The north's good years are the south's bad ones, so the mean of them all shows nothing.
    north = table["population"].isin(NAMES[:3])
    regional = table.assign(residual=table["residual"] + (-1.0) ** (table["year"] + north))
    assert not each_population.common_years(pooled, regional).passed


def test_residuals_of_a_simulated_life_cycle_are_standard_normal_and_independent():
    """With observation error, two stages, a b that varies, and indices in no special order."""
    names, years = [f"river {k}" for k in range(8)], range(1990, 2015)
    design = pd.MultiIndex.from_product([years, ["fry", "adults"], names])
    design = design.to_frame(index=False, name=["year", "stage", "population"])
    design = design.assign(index=np.where(design["stage"] == "fry", 2000.0, 500.0), cv=0.15)
    study = md.Study(["fry", "adults"], design, error="lognormal")
    values = {"a_fry": 0.5, "a_adults": 4, "b_fry": 5e-4, "initial": 2000, "rho_fry": 0.4}
    values |= {"sigma_fry": 0.4, "sigma_adults": 0.2, "synchrony_fry": 0.7}
    values |= {"between_a_fry": 0.2, "between_b_fry": 0.3}
    model = md.Model(
        {"fry": "beverton-holt"},
        fixed=values,
        autocorrelated=["fry"],
        synchronous=["fry"],
        pooling={"b": "varying"},
    )
    tables = []
    for made in md.simulate(study, model, n=2):
        truth = PooledEquations(made, resolve(made, model))
        found = one_step_residuals(truth, np.zeros(truth.shape.size), 0).indices
        tables.append(
            made.indices.assign(z=found).pivot(
                index=["year", "stage"], columns="population", values="z"
            )
        )
    z = pd.concat(tables).to_numpy()
    assert stats.kstest(z.ravel(), "norm").pvalue > 0.01
    assert 0.005 < stats.chi2(z.size).cdf(np.sum(z**2)) < 0.995
    assert 0.005 < stats.chi2(len(z)).cdf(np.sum(z.sum(axis=1) ** 2) / len(names)) < 0.995


@pytest.mark.slow
def test_the_checks_that_refit(pooled, tmp_path):
    found = md.diagnose(pooled, peels=1, jitters=3, replicates=4)
    np.testing.assert_allclose(found.jitter["gain"], 0, atol=1e-3)
    # A brood's recruits are known exactly, whatever comes after it.
    assert found.mohns_rho.index.tolist() == [(name, "recruits") for name in NAMES]
    np.testing.assert_allclose(found.mohns_rho, 0, atol=1e-4)
    assert found.self_test["quantity"].tolist() == pooled.parameters.index.tolist()
    md.write_results(pooled, tmp_path, [found])
    assert set(pd.read_csv(tmp_path / "residuals.csv")["population"]) == set(NAMES)
