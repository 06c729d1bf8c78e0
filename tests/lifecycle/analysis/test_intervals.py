"""Intervals that are calibrated by simulation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maunderderiso as md
from maunderderiso.cli import main
from maunderderiso.lifecycle.analysis.uncertainty.intervals import failure_caution
from tests.conftest import JRABH

YEARS, NAMES = 16, ["x0", "x1", "x2"]


@pytest.fixture(scope="module")
def regression():
    """A random walk that is counted almost exactly, whose 15 steps are a linear regression."""
    random = np.random.default_rng(0)
    x = random.normal(size=(YEARS, 3))
    index = np.exp(np.cumsum([5, *(0.2 * x[:, 0] + 0.3 * random.normal(size=YEARS))[:-1]]))
    indices = pd.DataFrame({"year": range(YEARS), "index": index, "cv": 0.002})
    covariates = pd.DataFrame(x, columns=NAMES).assign(year=range(YEARS))
    candidates = pd.DataFrame({"name": NAMES, "covariate": NAMES})
    study = md.Study(["fish"], indices, covariates, candidates, error="lognormal")
    return md.fit(study, md.Model(effects=NAMES))


def test_a_regression_gets_students_t_and_the_chi_squared_interval(regression):
    steps, freedom = YEARS - 1, YEARS - 5
    table = md.intervals(regression, replicates=3000)
    # Maximum likelihood divides by the steps, where Student divides by the degrees of freedom.
    t = stats.t.ppf(0.975, freedom) * np.sqrt(steps / freedom)
    effects = table.loc[NAMES]
    np.testing.assert_allclose(effects["multiplier"], t, rtol=0.06)
    np.testing.assert_allclose(
        effects["upper"] - effects["estimate"], effects["multiplier"] * effects["se"]
    )
    sigma = table.loc["log_sigma_fish"]
    exact = sigma["natural"] * np.sqrt(steps / stats.chi2.ppf([0.975, 0.025], freedom))
    np.testing.assert_allclose(sigma[["natural_lower", "natural_upper"]].tolist(), exact, rtol=0.05)
    assert table["failed"].iloc[0] == 0
    pd.testing.assert_series_equal(table["estimate"], regression.parameters["estimate"])


def test_an_impact_of_one_effect_has_that_effects_multiplier(regression):
    effect = md.intervals(regression, replicates=200).loc["x0", "multiplier"]
    impact = md.intervals(md.impact(regression, "x0"), replicates=200, threads=1)
    np.testing.assert_allclose(impact["multiplier"][1:], effect, rtol=1e-3)
    assert impact.loc[0, ["lower", "upper"]].tolist() == [1, 1]
    # The abundances are observed with a known error, so the normal interval is right for them.
    abundance = md.intervals(regression, "abundance", replicates=1000)
    assert abundance["multiplier"].between(1.959, 2.15).all()


def test_boundaries_stay_open_and_fixed_values_stay_fixed(smelt):
    fit = md.fit(smelt, md.Model(JRABH, ["TpAJ_LB", "EPAJ_LB", "TpJul_LA"], fixed={"Aent_AB": 1}))
    fit = md.fit(md.simulate(fit, parameters={"sigma_larvae": 0}, seed=3), fit.model)
    assert "log_sigma_larvae" in fit.boundaries
    table = md.intervals(fit, replicates=100)
    assert table.loc["log_sigma_larvae", "natural_lower"] == 0
    assert 0 < table.loc["log_sigma_larvae", "natural_upper"] < 1
    assert table.loc["Aent_AB", ["lower", "upper"]].tolist() == [1, 1]
    assert (table["lower"] <= table["estimate"]).all()
    assert (table["estimate"] <= table["upper"]).all()


def test_what_cannot_be_calibrated_is_refused(regression, unconverged, tmp_path):
    for call, words in (
        (lambda: md.intervals(unconverged), "needs a fit that converged"),
        (lambda: md.intervals(regression, "abundence"), "abundance"),
        (lambda: md.intervals(regression, replicates=10), "replicates"),
        (lambda: md.intervals(regression, maximize="catch"), "equilibrium"),
        (lambda: md.intervals(regression, "equilibrium"), "no density dependence"),
    ):
        with pytest.raises(md.StudyError, match=words):
            call()
    table = md.intervals(regression, replicates=40)
    with pytest.raises(md.StudyError, match="best or only model"):
        md.write_results(md.fit(regression.study), tmp_path, [table])
    assert failure_caution(table) == []
    assert "4 of the 40 refits" in failure_caution(table.assign(failed=4))[0]


@pytest.mark.slow
def test_the_flag_calibrates_every_interval_among_the_findings(tmp_path, capsys):
    words = "fit simulated-salmon --density spawners=ricker --effects e0 --intervals --out"
    assert main([*words.split(), str(tmp_path)]) == 0
    assert "calibrated by 1,000 refits" in capsys.readouterr().out
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    for said in ("calibrated 95% interval", "), calibrated", "fitted, calibrated"):
        assert said in page
    for name in ("parameters", "abundance", "impact", "equilibrium"):
        usual, new = (pd.read_csv(tmp_path / f"{p}{name}.csv") for p in ("", "intervals_"))
        varied = new["multiplier"].notna()
        assert 1.959 < new["multiplier"].min() <= new["multiplier"].median() < 2.5
        assert (new["upper"] >= usual["upper"] * (1 - 1e-6 * np.sign(usual["upper"])))[varied].all()
