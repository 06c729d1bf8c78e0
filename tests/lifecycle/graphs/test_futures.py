"""What a projection does with covariates that are not yet known, against closed forms."""

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md

from .conftest import RICKER

BETA = -0.5


def with_ocean(salmon, offset, missing=(), more=None):
    """A fit whose one effect is known. It has the bundled study's shape, and so its program."""
    covariates = salmon.covariates
    covariates.loc[covariates["year"].isin(missing), "x0"] = np.nan
    covariates = pd.concat([covariates, more], ignore_index=True)
    candidates = salmon.candidates
    candidates.loc[0, "year_offset"] = offset
    study = salmon.replace(covariates=covariates, candidates=candidates)
    return md.fit(study, md.Model(RICKER.density, fixed={"e0": BETA}))


@pytest.fixture(scope="module")
def at_sea(salmon):
    return with_ocean(salmon, 2)


@pytest.fixture(scope="module")
def gappy(salmon):
    return with_ocean(salmon, 0, missing=[1990, 2011, 2013, 2014])


def effect_of(fit, years, steps=6):
    """The log ratio, by year and stage, of x0 being one sd higher in these years."""
    mean, sd = fit.study.covariates["x0"].agg(["mean", "std"])
    scenarios = {
        name: {"x0": value if years is None else dict.fromkeys(years, value)}
        for name, value in (("usual", mean), ("high", mean + sd))
    }
    usual, high = md.project(fit, steps, scenarios, draws=100).log_abundance.values()
    return pd.DataFrame(
        np.median(high - usual, axis=0), range(2015, 2015 + steps), fit.study.stages
    )


def test_a_scenario_reaches_the_brood_that_meets_it_and_no_other(at_sea):
    found = effect_of(at_sea, [2015], 4)[["age3", "age4", "age5"]]
    brood = np.subtract.outer(found.index.to_numpy(), [3, 4, 5])
    np.testing.assert_allclose(found, BETA * (brood == 2013), atol=1e-9)


def test_a_scenario_leaves_a_counted_run_alone_though_its_brood_reads_the_future(salmon):
    found = effect_of(with_ocean(salmon, 4), [2015], 3)[["age3", "age4", "age5"]]
    # The brood of 2011 came back at age 3 in 2014, and those fish spawned the brood of 2014.
    brood = np.subtract.outer(found.index.to_numpy(), [3, 4, 5])
    np.testing.assert_allclose(found, BETA * (brood == 2011), atol=1e-9)


@pytest.mark.parametrize("name", ["at_sea", "gappy"])
def test_an_unknown_value_adds_its_variance_to_the_brood_that_meets_it(name, request):
    fit = request.getfixturevalue(name)
    known = {"x0": fit.study.covariates["x0"].mean()}
    found = md.project(fit, 4, {"drawn": {}, "known": known}, parameter_uncertainty=False)
    drawn, held = (
        logs[:, 3, fit.study.stages.index("age4")] for logs in found.log_abundance.values()
    )
    assert (drawn - held).std() == pytest.approx(abs(BETA), rel=0.06)
    assert drawn.var() == pytest.approx(held.var() + BETA**2, rel=0.1)


def test_a_gap_is_open_only_until_its_brood_is_seen(gappy):
    found = effect_of(gappy, None, 2)[["age3", "age4", "age5"]]
    brood = np.subtract.outer(found.index.to_numpy(), [3, 4, 5])
    np.testing.assert_allclose(found, BETA * (brood >= 2013), atol=1e-9)
    assert effect_of(gappy, [2014])["age4"][2018] == pytest.approx(BETA)
    assert "x0 has no value in 2013–2014" in " ".join(md.project(gappy, 1).notes)
    for year in (2011, 2012):
        with pytest.raises(md.StudyError, match=f"{year} is past"):
            effect_of(gappy, [year])


def test_a_gap_in_a_drawn_year_is_not_filled_with_the_mean(gappy):
    only = {"x0": gappy.study.covariates.set_index("year")["x0"][2012]}
    found = md.project(gappy, 5, {"drawn": {}, "set": only}, resample=(2011, 2014), draws=100)
    np.testing.assert_allclose(*found.log_abundance.values())
    with pytest.raises(md.StudyError, match="x0 has no value in 2013–2014 to draw from"):
        md.project(gappy, 5, resample=(2013, 2014))


def test_future_covariates_in_the_table_are_used(salmon):
    more = pd.DataFrame({"year": [2015, 2016], "x0": [1.5, -1.0]})
    scenarios = {"table": {}, "same": {"x0": {2015: 1.5, 2016: -1.0}}, "other": {"x0": 0.0}}
    found = md.project(with_ocean(salmon, 0, more=more), 2, scenarios, draws=100)
    table, same, other = (logs[..., -1] for logs in found.log_abundance.values())
    np.testing.assert_allclose(table, same)
    sd = salmon.covariates["x0"].std()
    np.testing.assert_allclose(table - other, [BETA * more["x0"] / sd] * 100)
    assert found.notes[0] == "Covariates for 2015–2016 are in the study's table, and used."


def test_a_projection_says_which_years_it_drew_on_and_what_is_doubtful(at_sea):
    assert "1970–2014" in str(md.project(at_sea, 2))
    assert "2001–2005" in str(md.project(at_sea, 2, resample=(2001, 2005)))
    scenarios = {"near": {"x0": 1.0}, "far": {"x0": {"add": 70}}, "late": {"x0": {2030: 0.0}}}
    with pytest.raises(md.StudyError, match="no year 2030"):
        md.project(at_sea, 2, scenarios)
    del scenarios["late"]
    notes = md.project(at_sea, 2, scenarios, draws=20).notes
    assert [note[:8] for note in notes if "outside" in note] == ["In 'far'"]
    assert "too few" in notes[-1]
    with pytest.raises(md.StudyError, match="this model does not use x1"):
        md.project(at_sea, 2, {"other": {"x1": 0.0}})


def test_a_model_with_no_effects_draws_on_no_years(salmon):
    assert "no past years" in str(md.project(md.fit(salmon, md.Model(RICKER.density)), 2))


def test_recent_years_that_differ_from_those_drawn_on_get_a_caution(salmon):
    covariates = salmon.covariates
    covariates.loc[covariates["year"] >= 2010, "x0"] = 3.0
    fit = with_ocean(salmon.replace(covariates=covariates), 0)
    assert "too hopeful" in str(md.project(fit, 2, draws=100))
    assert "too hopeful" not in str(md.project(fit, 2, resample=(2010, 2014), draws=100))


def test_an_impact_holds_in_years_that_have_no_row_and_cautions_when_far_out(at_sea):
    mean, sd = at_sea.study.covariates["x0"].agg(["mean", "std"])
    low, high = (md.impact(at_sea, replace={"x0": value}) for value in (mean, mean + sd))
    logs = [
        r.table.pivot(index="year", columns="stage", values="log_scenario") for r in (low, high)
    ]
    b = at_sea.parameters["natural"]["log_b_spawners"]
    survival = [x["recruits"] - x["spawners"] + b * np.exp(x["spawners"]) for x in logs]
    np.testing.assert_allclose(survival[1] - survival[0], BETA, atol=1e-7)
    assert not high.notes
    assert "outside" in str(md.impact(at_sea, replace={"x0": 30}))
