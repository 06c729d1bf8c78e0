"""The shorthand, the starters, and a life cycle in words."""

import tomllib

import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.cli import main
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import scenarios_of
from maunderderiso.lifecycle.study.study import contents_of


def surveyed(*stages, years=range(2000, 2020)):
    rows = [(year, stage, 100.0 + year % 7, 0.1) for stage in stages for year in years]
    return pd.DataFrame(rows, columns=["year", "stage", "index", "cv"])


def words(study):
    return " ".join(repr(md.check(study)).split())


def test_the_salmon_shorthand_is_the_graph_written_by_hand():
    by_hand = md.load_study("simulated-salmon")
    short = md.Study(**md.life_cycle("salmon", ages=[5, 3, 4]), indices=by_hand.indices)
    assert short.stages == by_hand.stages
    assert contents_of(short).graph == contents_of(by_hand).graph


def test_ages_count_from_the_brood_year_with_smolts_too():
    keys = md.life_cycle("Salmon with smolts", [4, 6], smolt_age=3)
    assert keys["transitions"]["spawners"] == {"to": "smolts", "lag": 3}
    assert keys["splits"]["recruits"]["to"] == {"age4": 1, "age6": 3}
    assert md.life_cycle("salmon", [2])["transitions"] == {"spawners": {"to": "run", "lag": 2}}


def test_the_oldest_age_is_a_plus_group():
    keys = md.life_cycle("age-structured", range(2, 5))
    assert {stage: tuple(link.values()) for stage, link in keys["transitions"].items()} == {
        "spawners": ("age2", 2),
        "age2": ("age3", 1),
        "age3": ("age4", 1),
        "age4": ("age4", 1),
    }
    assert keys["sums"] == {"spawners": ["age3", "age4"]}


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("samon", {}, "Did you mean 'salmon'"),
        ("annual", {"ages": [1]}, "has none"),
        ("salmon", {"ages": []}, "list them"),
        ("salmon", {"ages": 4}, "list them"),
        ("salmon", {"ages": "345"}, "list them"),
        ("salmon", {"ages": [0, 3]}, "1 or more"),
        ("salmon", {"ages": [1.2, 1.3]}, "whole number"),
        ("salmon", {"ages": [3, 4, 3]}, "3 is given twice"),
        ("salmon", {"ages": [3, 45]}, "over the limit"),
        ("salmon", {"smolt_age": 1}, "has no smolts"),
        ("salmon-with-smolts", {"ages": [2, 3]}, "cannot return at age 2"),
        ("age-structured", {"ages": [1, 4]}, "Add 2 and 3"),
        ("age-structured", {"ages": [1]}, "two or more"),
    ],
)
def test_bad_ages_are_refused(name, options, message):
    with pytest.raises(md.StudyError, match=message):
        md.life_cycle(name, **options)


@pytest.mark.parametrize(
    ("name", "ages"),
    [
        ("annual", None),
        ("salmon", [2]),
        ("salmon", [4, 6, 20]),
        ("salmon with smolts", [3]),
        ("salmon with smolts", [3, 4]),
        ("age-structured", [0, 1]),
        ("age-structured", list(range(2, 12))),
    ],
)
def test_init_writes_the_shorthand(name, ages, tmp_path):
    flags = ["--ages", *map(str, ages)] if ages else []
    assert main(["init", str(tmp_path), "--life-cycle", name, *flags]) == 0
    written = tomllib.loads((tmp_path / "study.toml").read_text(encoding="utf-8"))
    keys = md.life_cycle(name, ages)
    assert {key: written[key] for key in keys} == keys
    assert main(["check", str(tmp_path)]) == 0


def test_init_with_bad_ages_writes_nothing(tmp_path, capsys):
    assert main(["init", str(tmp_path), "--life-cycle", "salmon", "--ages", "3", "3"]) == 2
    assert "given twice" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["salmon", "salmon-with-smolts", "age-structured"])
def test_a_starter_runs_and_finds_its_true_effects(name, tmp_path):
    assert main(["init", str(tmp_path), "--life-cycle", name]) == 0
    assert main(["run", str(tmp_path), "--out", str(tmp_path / "results")]) == 0
    result = md.load(tmp_path / "results")
    assert not result.lost
    for effect, truth in {"flow": 0.3, "temperature": -0.2}.items():
        row = result.best.parameters.loc[effect]
        assert abs(row["estimate"] - truth) < 3 * row["se"]
    assert (tmp_path / "results" / "equilibrium.csv").exists() == ("salmon" in name)


def test_check_describes_a_salmon():
    shown = words(md.load_study("simulated-salmon").replace(autocorrelated=["spawners"]))
    for fact in (
        "Candidate effects: 10 leaving spawners -",
        "run is the sum of age3, age4 and age5.",
        "run divides into catch and spawners within the year, in shares that vary",
        "age3 3 years later, age4 4 years later and age5 5 years later",
        "spawners gives rise to recruits in the same year",
        "Nothing leaves catch.",
        "Survey 'weir' sees spawners",
        "proportions of age3, age4 and age5 in 39 years",
        "Nothing observes run and recruits directly.",
        "leaving spawners have memory",
    ):
        assert fact in shown
    assert "fixes the scale" not in shown
    assert "→" not in shown


def test_check_describes_a_surveys_settings(options_study):
    assert "gives rise" not in words(options_study)
    indices = surveyed("adults").assign(survey="trawl")
    study = md.Study(
        ["adults"],
        pd.concat([indices, indices.assign(survey="seine", index=indices["index"] + 1)]),
        pd.DataFrame({"year": range(2000, 2020), "clarity": [1.0, 3.0, 2.0, 5.0] * 5}),
        pd.DataFrame({"covariate": ["clarity"], "timing": "catchability", "survey": "seine"}),
        surveys={"seine": {"catchability": "estimate", "power": "estimate", "detection_limit": 5}},
    )
    for fact in ("0 leaving adults and 1 on the catchability of seine", "power of", "below 5."):
        assert fact in words(study)


def test_lags_are_in_years_and_a_skipped_year_is_no_gap():
    indices = surveyed("catch", "spawners", years=range(2001, 2030, 2))
    study = md.Study(**md.life_cycle("salmon", [2]), indices=indices, year_step=2)
    assert "spawners gives rise to run 2 years later" in words(study)
    assert set(md.check(study).surveys["gaps"]) == {"none"}


def test_check_warns_of_a_scale_that_no_survey_fixes():
    study = md.Study(**md.life_cycle("salmon-with-smolts"), indices=surveyed("catch", "spawners"))
    (warning,) = md.check(study).warnings
    assert "fixes the scale of smolts." in warning
    assert not md.check(study.replace(indices=surveyed("catch", "smolts"))).warnings


def test_only_a_catch_is_stopped_by_default(smelt):
    salmon = md.load_study("simulated-salmon")
    assert list(scenarios_of(salmon)) == ["no_covariates", "no_catch"]
    assert scenarios_of(salmon)["no_catch"].shares == {"run": {"catch": 0}}
    assert list(scenarios_of(salmon.replace(impacts={"own": {"remove": "all"}}))) == ["own"]
    assert list(scenarios_of(smelt.replace(impacts={}))) == ["no_covariates"]
