"""Counts with no standard errors, whose first state has a random effect."""

import shutil

import numpy as np
import pandas as pd
import pytest
from scipy.stats import multivariate_normal

import maunderderiso as md
from tests.conftest import DATA, shared_data
from tests.oracle import simulate_counts

RICKER = md.Model({"s0": "ricker"}, ["c0_s0"])


@pytest.fixture(scope="module")
def counts():
    return md.Study(**simulate_counts(1, 0))


def test_a_gaussian_chain_has_its_closed_form(counts):
    held = {"log_initial": 7.5, "log_a_s0": 0.05, "sigma_s0": 0.3, "tau_s0": 0.2}
    fit = md.fit(counts, md.Model(fixed=held))
    y, steps = np.log(counts.indices["index"].to_numpy()), np.arange(fit.n)
    mean, prior = 7.5 + (0.05 - 0.045) * steps, 1 + 0.09 * np.minimum.outer(steps, steps)
    joint = prior + 0.04 * np.eye(fit.n)
    exact = multivariate_normal(mean - 0.02, joint).logpdf(y) - y.sum()
    assert fit.loglik == pytest.approx(exact, abs=1e-6)
    assert md.exact_loglik(fit) == pytest.approx(exact, abs=0.002)
    posterior = np.diag(prior - prior @ np.linalg.solve(joint, prior))
    np.testing.assert_allclose(fit.abundance["log_abundance_se"], np.sqrt(posterior), rtol=1e-6)
    first = [np.log(study.indices["index"][0]) for study in md.simulate(fit, n=400)]
    assert np.std(first) == pytest.approx(np.sqrt(1.04), rel=0.1)


def test_a_scenario_starts_from_the_same_uncertain_first_state(counts):
    first = md.impact(md.fit(counts, RICKER), "all").table.iloc[0]
    assert first["log_scenario_se"] == pytest.approx(first["log_abundance_se"])
    assert (first["log_abundance_se"] > 0, first["log_ratio_se"]) == (True, 0)


@pytest.mark.parametrize(
    ("changes", "sd"),
    [
        ({"surveys": {"s0": {"extra_sd": 0.1}}}, 0),
        ({"fixed": {"tau_s0": 0.1}}, 0),
        ({"priors": {"log_tau_s0": [-2, 1]}}, 1),
        ({"initial_sd": 0.5}, 0.5),
    ],
)
def test_the_first_state_is_random_only_where_its_index_could_be_matched(counts, changes, sd):
    default, stated = (counts.replace(**changes | extra) for extra in ({}, {"initial_sd": sd}))
    assert md.fit(default, RICKER).loglik == md.fit(stated, RICKER).loglik


def test_searches_lose_no_model():
    for seed in range(3):
        result = md.select(md.Study(**simulate_counts(1, seed)))
        assert result.models["converged"].all()
        assert result.density["converged"].all()
        assert (result.lost, "c0_s0" in result.best.effects) == ("", True)


def test_a_search_that_lost_models_says_so_first(counts, tmp_path):
    result = md.select(counts.replace(initial_sd=0))
    failed = (~result.models["converged"]).sum() + (~result.density["converged"]).sum()
    fitted = len(result.models) + len(result.density)
    assert result.lost.startswith(f"{failed} of the {fitted} models did not converge")
    assert "initial_sd = 1" in result.lost
    assert " ".join(str(result).split()).startswith(result.lost)
    md.write_results(result, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("might have won") < page.index("Findings")
    assert md.load(tmp_path).lost == result.lost


def test_models_that_could_not_have_won_raise_no_alarm(selection):
    assert not selection.models["converged"].all()
    assert selection.lost == ""


def test_a_fit_saved_with_a_fixed_first_state_keeps_its_numbers():
    fit = md.load(DATA / "formats" / "fit_counts_1.json")
    assert md.fit(fit.study, fit.model).loglik == pytest.approx(fit.loglik, abs=1e-6)
    assert md.fit(fit.study.replace(initial_sd=None), fit.model).loglik < fit.loglik - 0.5


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_checkpoint_of_each_format_opens(smelt, tmp_path, version):
    folder = shutil.copytree(DATA / "formats" / f"checkpoint_{version}", tmp_path / "checkpoint")
    before = set(folder.iterdir())
    assert md.fit_many(smelt, [md.Model()], checkpoint=folder)["converged"].all()
    # Other code made its chunk, so the fit is done again.
    assert set(folder.iterdir()) > before


def test_skagit_escapement_loses_no_model():
    folder = shared_data("skagit_steelhead")
    indices = pd.read_csv(folder / "indices.csv").query("stage == 'spawners'")
    tables = (folder / f"{name}.csv" for name in ("covariates", "candidates"))
    result = md.select(md.Study(["spawners"], indices, *tables, error="lognormal"))
    assert result.models["converged"].all()
    assert result.density["converged"].all()
    by_tmb = [-349.96190, -350.14835]
    assert result.models.query("effects == 'winter_flow'")["loglik"].tolist() == pytest.approx(
        by_tmb, abs=1e-4
    )


def test_the_optimum_with_no_process_error_is_found():
    """Another optimum has no observation error. Holding σ at zero leaves only the first."""
    study = md.Study(**simulate_counts(1, 6))
    result = md.select(study, scenarios={"ricker": {"s0": "ricker"}}, max_steps=1)
    models = [
        md.Model(RICKER.density, e.split(), {"sigma_s0": 0}) for e in result.models["effects"]
    ]
    assert (result.models["loglik"] > md.fit_many(study, models)["loglik"] - 1e-4).all()
