"""Likelihoods and impacts against TMB's."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from tests.conftest import DATA


def tmb(name):
    return pd.read_csv(DATA / "delta_smelt" / f"tmb_{name}.csv")


def test_density_fits(smelt):
    reference = tmb("density_fits")
    forms = reference[list(smelt.stages)]
    ours = md.fit_many(smelt, [md.Model(row) for row in forms.to_dict("records")])
    assert ours["converged"].all()
    assert ours["k"].tolist() == reference["k"].tolist()
    np.testing.assert_allclose(ours["loglik"], reference["loglik"], atol=0.001, rtol=0)


def test_search_fits_from_cold_starts(smelt):
    reference = tmb("search_fits")
    scenarios = smelt.scenarios
    ours = md.fit_many(
        smelt, [md.Model(scenarios[r.scenario], r.effects.split()) for r in reference.itertuples()]
    )
    assert ours["effects"].tolist() == reference["effects"].tolist()
    assert ours["k"].tolist() == reference["k"].tolist()
    assert (ours["loglik"] > reference["loglik"] - 0.001).all()
    assert ours["reason"][~ours["converged"]].str.contains("exactly collinear").all()


def test_the_search_admits_what_tmb_admits(selection):
    both = tmb("search_fits").merge(selection.models, on=["scenario", "step", "effects"])
    assert len(both) == len(tmb("search_fits"))
    both = both[both["converged"]]
    assert (both["admissible_x"] == both["admissible_y"]).all()
    np.testing.assert_allclose(both["loglik_x"], both["loglik_y"], atol=0.001, rtol=0)


@pytest.mark.parametrize(
    ("model", "scenario", "label"),
    [
        ("best", "no_covariates", "lowest_no_covariates"),
        ("best", "no_entrainment", "lowest_no_entrainment"),
        (
            "alternative",
            "entrainment_fixed_at_1_then_0",
            "alternative_entrainment_fixed_at_1_then_0",
        ),
    ],
)
def test_impacts(request, model, scenario, label):
    ours = md.impact(request.getfixturevalue(model), scenario=scenario).table
    reference = tmb("impact").query("scenario == @label")
    assert (
        ours[["year", "stage"]].to_numpy().tolist()
        == reference[["year", "stage"]].to_numpy().tolist()
    )
    for column in ("log_ratio", "log_abundance"):
        np.testing.assert_allclose(ours[column], reference[column], atol=0.005, rtol=0)
        # The reference is rounded to five decimals, and some of its values are zero.
        np.testing.assert_allclose(
            ours[f"{column}_se"], reference[f"{column}_se"], rtol=0.02, atol=5e-6
        )


def test_the_fit_that_failed_for_the_authors_converges(best):
    refit = md.impact(best, scenario="entrainment_fixed_at_1_then_0").fit
    assert refit.converged
    assert refit.k == best.k - 1
    assert refit.parameters.loc[["Jent_LA", "Aent_AB"], "estimate"].tolist() == [1, 1]


def check_folder(study, folder):
    reference = pd.read_csv(folder / "tmb_fits.csv").fillna("")
    models = [
        md.Model(dict(pair.split("=") for pair in row.density.split()), row.effects.split())
        for row in reference.itertuples()
    ]
    ours = md.fit_many(study, models)
    assert ours["converged"].all()
    assert ours["k"].tolist() == reference["k"].tolist()
    assert (ours["loglik"] > reference["loglik"] - 0.002).all()
    assert (ours["loglik"] > reference["loglik"] + 0.002).sum() <= 1


def test_every_model_option(options_study):
    check_folder(options_study, DATA / "simulated_options")


def test_four_stages_with_lognormal_error(usfws_folder):
    check_folder(md.load_study(usfws_folder), usfws_folder)


def test_the_wide_file_describes_the_same_study(usfws_folder, tmp_path):
    entries = [
        ("postlarvae", "20mm", 1, ""),
        ("juveniles", "STN", 2, ""),
        ("subadults", "FMWT", 3, ""),
        ("adults", "SMWT", 4, "years = [1990, 2000]"),
        ("adults", "SKT", 4, "years = [2001, 2019]"),
    ]
    wide = f"file = '{usfws_folder / 'DSLCMinputs_2024.csv'}'\nyear = 'Cohort_Year'\n"
    text = "stages = ['postlarvae', 'juveniles', 'subadults', 'adults']\nerror = 'lognormal'\n"
    text += f"[covariates]\n{wide}[indices]\n{wide}"
    for stage, survey, s, years in entries:
        text += f"[[indices.columns]]\nstage = '{stage}'\nsurvey = '{survey}'\n"
        text += f"index = 'nHat_s{s}'\nse = 'nSE_s{s}'\n{years}\n"
    (tmp_path / "study.toml").write_text(text + "[surveys.SMWT]\ncatchability = 'estimate'\n")
    study, long = md.load_study(tmp_path), md.load_study(usfws_folder)
    pd.testing.assert_frame_equal(study.indices, long.indices, rtol=1e-6)
    assert len(study.candidates) == 21 * 4
    check_folder(study.replace(candidates=long.candidates), usfws_folder)
