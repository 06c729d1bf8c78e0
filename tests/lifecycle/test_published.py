"""The delta smelt analysis against the manuscript's tables. docs/validation.md has the figures."""

import numpy as np
import pandas as pd
import pytest

from selection.criteria import aicc
from tests.conftest import ALTERNATIVE, BEST, DATA, JRABH


def published(name):
    return pd.read_csv(DATA / "delta_smelt" / f"published_{name}.csv")


def test_table_3_density_weights(selection, smelt):
    both = selection.density.merge(published("density_weights"), on=list(smelt.stages))
    assert len(both) == 64
    assert both["converged"].all()
    np.testing.assert_allclose(both["weight_x"], both["weight_y"], atol=0.001, rtol=0)


def test_table_5_aicc_by_step(selection):
    both = published("step_aicc").merge(
        selection.steps, on=["scenario", "step"], suffixes=("", "_ours")
    )
    assert len(both) == 22
    smallest_k = selection.models.groupby(["scenario", "step"])["k"].min()
    for row in both.query("not (scenario == 'JRABH' and step == 7)").itertuples():
        for extra, column in enumerate(["best_one_added", "best_two_added"]):
            k = smallest_k[row.scenario, row.step] + extra
            ours = getattr(row, f"{column}_ours") - 185 * np.log(2 * np.pi)
            if row.scenario.endswith("ABH"):  # these printed rows count one parameter too few
                ours += aicc(0, k - 1, 80) - aicc(0, k, 80)
            assert ours == pytest.approx(getattr(row, column), abs=0.02)


def test_tables_s3_summed_weights(selection):
    both = published("step_weights").merge(
        selection.weights, "left", ["scenario", "step", "effect"]
    )
    both = both.query("not (scenario == 'JRABH' and step == 7)")
    known = (
        (both["scenario"] == "JR")
        & (both["step"] == 5)
        & both["effect"].isin(["DSLth_LA", "DSLth_JA"])
    )
    assert ((both["weight_x"] - both["weight_y"]).abs() <= np.where(known, 0.024, 0.011)).all()


@pytest.mark.parametrize(
    ("name", "effects", "k", "loglik", "score"),
    [
        ("best", BEST, 17, -553.0005, 1149.872),
        ("alternative", ALTERNATIVE, 14, -558.5605, 1151.582),
    ],
)
def test_the_search_arrives_at_the_published_models(selection, name, effects, k, loglik, score):
    fit = getattr(selection, name)
    assert (fit.model.density, list(fit.effects), fit.k, fit.n) == (JRABH, effects, k, 80)
    assert fit.converged
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert fit.aicc == pytest.approx(score, abs=1e-3)


@pytest.mark.parametrize(("name", "printed"), [("best", "lowest"), ("alternative", "alternative")])
def test_tables_s6_and_s7(selection, name, printed):
    table = published("parameters").query("model == @printed and se < 100").set_index("parameter")
    ours = getattr(selection, name).parameters.loc[table.index]
    np.testing.assert_allclose(
        ours[["estimate", "se"]], table[["estimate", "se"]], atol=0.02, rtol=0
    )


def test_correlations_of_table_s6(best):
    printed = {
        ("log_a_adults", "log_b_adults"): 0.98,
        ("Secchi_AB", "Aent_AB"): -0.71,
        ("Pred1_JA", "log_a_juveniles"): -0.86,
        ("EPJul_LA", "log_initial"): -0.64,
    }
    for pair, value in printed.items():
        assert best.correlations.loc[pair] == pytest.approx(value, abs=0.01)


def test_steepness_of_table_6(best, alternative):
    for fit, stage, printed in [
        (best, "juveniles", (0.12, 0.09, 0.14)),
        (best, "adults", (0.34, -0.07, 0.75)),
        (alternative, "adults", (0.15, 0.0, 0.3)),
    ]:
        h, se = fit.steepness.loc[stage, ["estimate", "se"]]
        assert (h, h - 2 * se, h + 2 * se) == pytest.approx(printed, abs=0.006)


def test_table_7_variance_explained(best):
    printed = [[0.72, 0.0, 1.0], [0.63, 0.48, 0.43], [0.71, 0.62, 0.24]]
    ours = best.variance_explained[["sigma_without", "sigma_with", "explained"]]
    np.testing.assert_allclose(ours, printed, atol=0.005, rtol=0)
