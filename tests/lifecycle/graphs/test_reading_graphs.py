"""What a graph, a table of ages and a detection limit are read as, and how bad ones are refused."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md

YEARS = np.arange(1990, 2010)
AGES = pd.DataFrame({"year": YEARS, "age3": 30.0 + YEARS % 7, "age4": 20.0 + YEARS % 5})
SPLITS = {"recruits": {"to": {"age3": 3, "age4": 4}}, "run": {"to": ["catch", "spawners"]}}
KEYS = {
    "stages": ["age3", "age4", "run", "catch", "spawners", "recruits"],
    "indices": pd.DataFrame(
        [(y, s, 900.0 + 37 * (y % 9), 0.1) for y in YEARS for s in ("catch", "spawners")],
        columns=["year", "stage", "index", "cv"],
    ),
    "error": "lognormal",
    "transitions": {"spawners": "recruits"},
    "splits": SPLITS,
    "sums": {"run": ["age3", "age4"]},
    "compositions": AGES,
}
COVARIATES = pd.DataFrame({"year": YEARS, "flow": np.sin(YEARS)})


def study(**changes):
    return md.Study(**KEYS | changes)


def candidate(**columns):
    return {
        "covariates": COVARIATES,
        "candidates": pd.DataFrame([{"covariate": "flow", **columns}]),
    }


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sums": {}}, "nothing arrives at run. Lead a transition"),
        ({"transitions": {"spawners": "recruits", "run": "catch"}}, "run has two ways out"),
        (
            {"splits": SPLITS | {"recruits": {"to": ["age3", "age4"]}}},
            "cycle through age3.* no lag",
        ),
        (
            {"transitions": {}, "sums": {**KEYS["sums"], "recruits": ["spawners"]}},
            "holds no transition",
        ),
        ({"stages": ["run", *KEYS["stages"][:2], *KEYS["stages"][3:]]}, "age3 feeds run.*Reorder"),
        ({"year_step": 2}, "lag of 3 from recruits is no multiple of year_step"),
        ({"transitions": {"spawners": {"to": "recruits", "lag": 31}}}, "over the limit of 30"),
        ({"transitions": {"spawners": {"to": "recruits", "lag": 20}}}, "too short for the lag"),
        ({"transitions": {"spawners": {"to": ["age3", "age4"]}}}, "use a split"),
        ({"transitions": {"spawners": "recuits"}}, "Did you mean 'recruits'"),
        ({"sums": {"run": {"age3": -1, "age4": 1}}}, "run.age3: give a weight above zero"),
        ({"autocorrelated": ["run"]}, "no transition leaves run.*leave spawners"),
        ({"surveys": {"catch": {"power": "estimate"}}}, 'catchability = "estimate"'),
        (candidate(from_stage="recruits"), "no transition leaves recruits"),
        (candidate(timing="catchability"), "name the survey whose catchability"),
        (
            {"compositions": AGES.rename(columns={"age4": "age_4"})},
            "'age_4' is not a stage.*'age4'",
        ),
        ({"compositions": AGES[["year", "age3"]]}, "two or more stages"),
        ({"compositions": AGES.assign(run=AGES["age3"] + AGES["age4"])}, "counted twice"),
        ({"compositions": AGES.assign(age3=0.25, age4=0.75)}, "row 1.*proportions.*column 'n'"),
        ({"compositions": AGES.assign(age3=0.25, age4=0.5, n=80)}, "add up to 0.75"),
        ({"compositions": AGES.replace(31.0, -2.0)}, "'age3': a count cannot be negative"),
        ({"compositions": AGES.replace(31.0, np.nan)}, "'age3': the count is empty.*Enter 0"),
        ({"compositions": AGES.replace(1991, 1990)}, "row 2.*a duplicate of row 1"),
        ({"compositions": AGES.assign(age4=0)}, "no animal of age4 was ever counted"),
        ({"compositions": AGES.assign(year=YEARS - 100)}, "no counts in the study's years"),
        ({"compositions": [AGES, AGES]}, "repeats another table"),
        ({"indices": KEYS["indices"].replace(900.0, 0.0)}, "a zero index.*detection_limit"),
    ],
)
def test_a_bad_study_is_refused_with_the_stage_and_the_remedy(changes, words):
    with pytest.raises(md.StudyError, match=words):
        study(**changes)


def test_a_scale_that_no_survey_fixes_is_refused():
    links = {"spawners": "smolts", "smolts": "recruits"}
    hidden = study(stages=[*KEYS["stages"][:-1], "smolts", "recruits"], transitions=links)
    with pytest.raises(md.StudyError, match="no survey fixes the scale of smolts.*log_a_spawners"):
        md.fit(hidden)
    relative = {name: {"catchability": "estimate"} for name in ("catch", "spawners")}
    with pytest.raises(md.StudyError, match="no survey of age3.* has a known catchability"):
        md.fit(study(surveys=relative))


@pytest.mark.parametrize("whole", [1, 100])
def test_proportions_and_percentages_with_a_sample_size_are_the_counts(whole):
    n = AGES["age3"] + AGES["age4"]
    shares = AGES.assign(age3=whole * AGES["age3"] / n, age4=whole * AGES["age4"] / n, n=n)
    read = study(compositions=shares)
    pd.testing.assert_frame_equal(read.compositions[0], AGES)
    assert read.notes == ()


def test_rows_of_ages_that_are_not_used_are_named():
    ages = AGES.assign(total=0)
    ages.loc[3, ["age3", "age4"]], ages.loc[19, "year"] = 0, 2020
    read = study(compositions=ages)
    assert len(read.compositions[0]) == 18
    for words in ("nothing was counted in 1993", "2020 are outside", "'total' is not used"):
        assert words in " ".join(read.notes)
    assert read.replace(name="again").notes == read.notes


def test_the_limits_are_above_40_stages_and_lags_of_20_years():
    ages = [f"a{k}" for k in range(40)]
    links = {a: {"to": b, "lag": 1} for a, b in pairwise(ages)}
    table = pd.DataFrame({"year": range(1950, 2000), "stage": "a0", "index": 5.0, "se": 1.0})
    assert (
        len(md.Study(ages, table, transitions=links | {"a39": {"to": "a0", "lag": 20}}).stages)
        == 40
    )


def test_every_second_year_is_the_chain_of_those_years(smelt, alternative):
    def doubled(table):
        return table.assign(year=2 * table["year"] + 1)

    candidates = smelt.candidates.assign(year_offset=2 * smelt.candidates["year_offset"])
    tables = doubled(smelt.indices), doubled(smelt.covariates), candidates
    assert "set year_step = 2" in " ".join(md.Study(smelt.stages, *tables).notes)
    pinks = md.Study(smelt.stages, *tables, year_step=2)
    fit = md.fit(pinks, alternative.model)
    pd.testing.assert_frame_equal(fit.parameters, alternative.parameters, rtol=1e-5)
    pd.testing.assert_frame_equal(fit.abundance, doubled(alternative.abundance), rtol=1e-5)
    assert sorted(set(md.project(fit, 6, draws=5).table["year"] - pinks.years[-1])) == [2, 4, 6]
    both = pd.concat([tables[0], tables[0].iloc[:1].assign(year=3950)])
    assert "Indices of 3950 are unused" in " ".join(pinks.replace(indices=both).notes)


def test_zeros_below_a_detection_limit_leave_the_estimates_unbiased():
    """With no process error and no growth, this is a censored normal sample, which scipy fits."""
    from scipy import stats

    logs = np.random.default_rng(0).normal(1, 0.8, 60)
    index = np.where(logs < 0.7, 0.0, np.exp(logs))
    table = pd.DataFrame({"year": range(60), "index": index})
    surveys = {"fish": {"detection_limit": np.exp(0.7)}}
    counts = md.Study(["fish"], table, error="lognormal", surveys=surveys, initial_sd=0)
    fit = md.fit(counts, md.Model(fixed={"sigma_fish": 0, "a_fish": 1}))
    mean, sd = stats.norm.fit(stats.CensoredData.left_censored(np.maximum(logs, 0.7), index == 0))
    estimates = fit.parameters["estimate"][["log_initial", "log_tau_fish"]].tolist()
    assert estimates == pytest.approx([mean + sd**2 / 2, np.log(sd)], abs=1e-3)
    zeros = np.mean([(s.indices["index"] == 0).mean() for s in md.simulate(fit, n=50)])
    assert (fit.n, zeros) == (60, pytest.approx(stats.norm.cdf(0.7, mean, sd), abs=0.03))
