"""Forecasts from past years, which must owe nothing to later ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import maunderderiso as md
from tests.conftest import ALTERNATIVE, JRABH

FORECAST = ["forecast", "lower", "upper"]


def changed_from(study, year, random):
    """Other indices and errors from this year on, and other covariates after it."""
    indices, covariates = study.indices, study.covariates
    indices.loc[(indices["year"] == 1990) & (indices["stage"] == "adults"), "se"] = np.nan
    covariates.loc[covariates["year"] == 1985, "EPJA"] = np.nan
    if random:
        later, columns = indices["year"] >= year, covariates.columns.drop("year")
        indices.loc[later, ["index", "se"]] *= random.lognormal(0, 0.7, (later.sum(), 2))
        later = covariates["year"] > year
        covariates.loc[later, columns] *= random.uniform(0.5, 1, (later.sum(), len(columns)))
    return study.replace(indices=indices, covariates=covariates, scenarios={}, impacts={})


def test_changing_later_data_changes_no_earlier_forecast(smelt):
    """The search chooses the curves too, and a gap and a blank error are filled."""
    smelt = smelt.replace(candidates=smelt.candidates[:16], impacts={})
    first, second = (
        md.hindcast(md.select(changed_from(smelt, 2005, random), max_steps=1), years=2).table
        for random in (None, np.random.default_rng(0))
    )
    earlier = first["origin"] == 2004
    np.testing.assert_allclose(first[earlier][FORECAST], second[earlier][FORECAST], rtol=1e-7)
    assert not np.isclose(first[~earlier]["forecast"], second[~earlier]["forecast"]).any()


def test_the_scores_and_the_last_value_follow_from_the_table(smelt, alternative, tmp_path):
    md.save(alternative, tmp_path / "fit.json")
    result = md.hindcast(md.load(tmp_path / "fit.json"), years=3, horizon=2)
    table = result.table
    assert sorted(set(zip(table["origin"], table["year"], strict=True))) == [
        *((year, year + ahead) for year in (2003, 2004) for ahead in (1, 2)),
        (2005, 2006),
    ]
    adults = smelt.indices.query("stage == 'adults'").set_index("year")["index"]
    last = table.query("method == 'last value' and stage == 'adults'")
    np.testing.assert_allclose(last["forecast"], adults[last["origin"]])
    own = table[table["method"] == "model"]
    sd = np.log(own["upper"] / own["forecast"]) / stats.norm.ppf(0.975)
    errors = np.log(own["observed"] / own["forecast"])
    wanted = [np.sqrt(np.mean(errors**2)), stats.norm.logpdf(errors, scale=sd).mean()]
    np.testing.assert_allclose(result.scores.loc["model", ["rmse", "log_score"]], wanted)
    assert result.models["effects"].map(str.split).map(set).tolist() == [set(ALTERNATIVE)] * 3
    assert "covariates of the forecast years were given" in str(result)


def test_a_projection_and_its_report_say_when_forecasts_had_no_skill(alternative, tmp_path):
    result = md.hindcast(alternative, years=2)
    scores = pd.DataFrame(
        {"rmse": [0.5, 0.6, 0.7], "log_score": [-1.0, -1.1, -1.2]}, result.scores.index
    )
    skilled = replace(result, scores=result.scores.assign(**scores))
    assert not any("no skill" in n for n in md.project(alternative, 2, hindcast=skilled).notes)
    beaten = replace(skilled, scores=skilled.scores.assign(rmse=[0.65, 0.6, 0.7]))
    future = md.project(alternative, 2, hindcast=beaten)
    assert "no skill beyond the model with no effects. Treat" in future.notes[0]
    md.write_results(alternative, tmp_path, [beaten, md.project(alternative, 2)])
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "no skill beyond" in page.split("Projection from the")[-1]
    assert len(pd.read_csv(tmp_path / "hindcast.csv")) == len(result.table)


def test_a_study_too_short_and_a_wrong_argument_are_refused(alternative):
    with pytest.raises(md.StudyError, match="30 years to forecast from, and not 31"):
        md.hindcast(alternative, years=31)
    with pytest.raises(md.StudyError, match="give a fit"):
        md.hindcast(md.Model(JRABH))


@pytest.mark.slow
def test_a_brood_tables_forecast_is_the_regressions_and_a_later_step_is_left_out():
    random, years = np.random.default_rng(3), np.arange(1990, 2015)
    spawners, sea = random.lognormal(7, 0.5, len(years)), random.normal(size=len(years))
    growth = 1.4 - spawners / 1500 + 0.3 * sea + random.normal(0, 0.3, len(years))
    study = md.brood_table(
        pd.DataFrame({"year": years, "spawners": spawners, "recruits": spawners * np.exp(growth)}),
        pd.DataFrame({"year": years, "sea": sea}),
        candidates=pd.DataFrame(
            {"name": ["sea", "shift"], "covariate": ["sea", "step(year, 2013)"]}
        ),
    )
    result = md.hindcast(md.fit(study, md.Model({"spawners": "ricker"}, ["sea", "shift"])), years=3)
    assert result.models["effects"].tolist() == ["sea", "sea", "sea shift"]
    design, seen = np.column_stack([np.ones(len(years)), spawners, sea]), 22
    coefficients, (squares,), *_ = np.linalg.lstsq(design[:seen], growth[:seen], rcond=None)
    leverage = design[seen] @ np.linalg.solve(design[:seen].T @ design[:seen], design[seen])
    half = stats.norm.ppf(0.975) * np.sqrt(squares / seen * (1 + leverage))
    wanted = spawners[seen] * np.exp(design[seen] @ coefficients + np.array([0, -half, half]))
    np.testing.assert_allclose(result.table[FORECAST].iloc[0], wanted, rtol=1e-3)
