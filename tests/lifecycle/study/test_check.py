import numpy as np
import pytest

import maunderderiso as md


def test_check_says_what_was_read(smelt):
    shown = repr(md.check(smelt))
    for fact in (
        "1972–2006 (35)",
        "larvae → juveniles → adults",
        "1974 and 1979",
        "DSLth has no value",
    ):
        assert fact in shown


def test_correlations_match_table_s5(smelt):
    found = md.check(smelt).correlated.round(2).to_numpy().tolist()
    assert found == [["EPJul", "EPJA", 0.94], ["Pred1", "Pred2", 0.93], ["TpJul", "TpJS", 0.73]]


def test_variance_inflation_matches_a_regression_on_the_others(smelt):
    checked = md.check(md.Study(smelt.stages, smelt.indices, smelt.covariates))
    table = smelt.covariates.drop(columns="year")
    table = table.fillna(table.mean())
    others = table.drop(columns="EPJA").assign(one=1.0)
    residual = np.linalg.lstsq(others, table["EPJA"])[1][0]
    ours = checked.inflation.query("stage == 'adults' and covariate == 'EPJA'")[
        "variance_inflation"
    ]
    assert ours.item() == pytest.approx(table["EPJA"].var() * 34 / residual)
    assert "Variance inflation over 10" in repr(checked)


def test_an_exact_sum_has_infinite_inflation(smelt):
    table = smelt.covariates[["year", "TpAJ", "TpJul", "Secchi"]].assign(
        total=lambda t: t["TpAJ"] + t["TpJul"]
    )
    inflation = md.check(md.Study(smelt.stages, smelt.indices, table)).inflation
    assert np.isinf(inflation["variance_inflation"]).tolist() == [True, True, False, True] * 3


def test_a_principal_component_stands_in_for_its_set(smelt):
    table = smelt.covariates[["year", "EPJul", "EPJA", "TpAJ", "TpJul", "TpJS", "Secchi", "Pred1"]]
    study = md.Study(smelt.stages, smelt.indices, table, components={"prey": ["EPJul", "EPJA"]})
    assert "EPJA" not in set(study.candidates["covariate"])
    assert "holds 97% of their variance" in " ".join(md.check(study).notes)
    # The first component of two variables is the sum of their z-scores.
    z = (table - table.mean()) / table.std()
    by_hand = md.Study(
        smelt.stages,
        smelt.indices,
        table.drop(columns=["EPJul", "EPJA"]).assign(prey_PC1=z["EPJul"] + z["EPJA"]),
    )
    a, b = (md.fit(s, md.Model(effects=["prey_PC1_juveniles"])) for s in (study, by_hand))
    np.testing.assert_allclose(a.parameters["estimate"], b.parameters["estimate"], atol=1e-6)
    average = md.impact(a, replace={name: table[name].mean() for name in ("EPJul", "EPJA")})
    np.testing.assert_allclose(
        average.table["log_ratio"], md.impact(a, "all").table["log_ratio"], atol=1e-8
    )


def test_a_sheet_that_serves_three_tables_is_accounted_for_once():
    salmon = md.load_study("simulated-salmon")
    wide = salmon.indices.pivot(index="year", columns="stage", values="index").reset_index()
    sheet = wide.merge(salmon.compositions[0]).merge(salmon.covariates[["year", "x0", "x1"]])
    study = md.Study(
        **md.life_cycle("salmon", [3, 4, 5]),
        indices={
            "file": sheet,
            "columns": [{"stage": s, "index": s} for s in ("catch", "spawners")],
        },
        compositions={"file": sheet, "columns": {age: age for age in ("age3", "age4", "age5")}},
        covariates={"file": sheet, "columns": ["x0"]},
    )
    (unused,) = (note for note in study.notes if "not used" in note)
    assert unused.endswith("column 'x1' is not used.")


def test_a_change_of_gear_with_no_overlap_is_warned_of_and_one_n_serves_every_year():
    salmon = md.load_study("simulated-salmon")
    indices = salmon.indices
    indices.loc[(indices["stage"] == "spawners") & (indices["year"] > 1995), "survey"] = "sonar"
    study = salmon.replace(
        indices=indices,
        surveys={"weir": {"catchability": "estimate"}},
        compositions={"file": salmon.compositions[0], "n": 40},
    )
    assert md.check(study).warnings[0].startswith("Survey 'weir' shares no year with sonar")
    assert set(study.compositions[0].set_index("year").sum(axis=1).round(9)) == {40}
