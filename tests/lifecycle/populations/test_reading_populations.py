import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.lifecycle.model.models import resolve
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.sharing import names_estimated
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.tables import limits
from tests.lifecycle.populations.conftest import ABOUT, NAMES, YEARS, study_of

RULES = st.sampled_from(["shared", "varying", "grouped", "separate"])


def counts(rows):
    return rows[["population", "year", "recruits"]].rename(columns={"recruits": "index"})


def renamed(table, old, new, first=None):
    at = table.index[table["population"] == old][:first]
    return table.assign(population=table["population"].mask(table.index.isin(at), new))


@given(RULES, RULES, RULES, st.sampled_from(["shared", "separate"]))
def test_k_counts_what_each_rule_estimates(stocks, a, b, effects, sigma):
    pooling = {"a": a, "b_spawners": b, "warm": effects, "sigma": sigma}
    spec = resolve(stocks, md.Model({"spawners": "ricker"}, ["warm"], pooling=pooling))
    each = {"shared": 1, "varying": 2, "grouped": 3, "separate": 6}
    names = names_estimated(prepare(stocks), spec)
    assert len(set(names)) == len(names) == sum(map(each.get, pooling.values()))


def test_a_coefficient_means_the_same_in_every_population(stocks):
    members = contents_of(stocks).members.values()
    columns = [own.design.column(own.covariates, "warm", own.covariates.index) for own in members]
    np.testing.assert_allclose([column.mean() for column in columns], 0, atol=1e-12)
    seen = [c[own.covariates["heat"].notna()] for c, own in zip(columns, members, strict=True)]
    variances = [column.var(ddof=1) for column in seen]
    assert np.mean(variances) == pytest.approx(1)
    assert np.ptp(variances) > 0.5


def test_tables_of_covariates_with_and_without_populations_mix(rows):
    sea = pd.DataFrame({"year": YEARS, "sea": np.sin(YEARS)})
    study = md.Study(["adults"], counts(rows), [rows[["population", "year", "heat"]], sea])
    assert study.populations == tuple(NAMES)
    table = study.covariates.set_index(["population", "year"])
    assert table.loc[("Fir", 2000)].to_dict() == pytest.approx(
        {"heat": rows.query("population == 'Fir'")["heat"].iloc[10], "sea": np.sin(2000)}
    )
    assert "Elm: heat has no value in 2003" in " ".join(study.notes)
    assert "Birch" not in " ".join(study.notes)
    assert md.check(study).surveys["population"].tolist() == NAMES


def test_the_order_of_rows_and_the_case_of_names_make_no_difference(rows, stocks):
    mixed = rows.sample(frac=1, random_state=0)
    shouted = mixed[["population", "year", "heat"]].assign(
        population=mixed["population"].str.upper()
    )
    other = study_of(mixed, covariates=shouted)
    assert contents_of(other).fingerprint() == contents_of(stocks).fingerprint()
    by = ["population", "year"]
    pd.testing.assert_frame_equal(
        *(s.covariates.set_index(by).sort_index() for s in (other, stocks))
    )


def test_one_name_is_one_population(rows):
    study = md.Study(["adults"], counts(rows).query("population == 'Fir'"))
    assert study.populations == ()
    assert list(study.indices) == ["year", "stage", "survey", "index", "se"]
    with pytest.raises(md.StudyError, match="synchronous: this is for a study of several"):
        study.replace(synchronous=["adults"])
    with pytest.raises(md.StudyError, match="are for a study of several populations"):
        md.fit(study, md.Model(pooling={"a": "shared"}))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: {"indices": renamed(t, "Cedar", "Ceder", 2)}, "'Ceder' has indices in 2.*Cedar"),
        (lambda t: {"indices": renamed(t, "Fir", "All")}, "several populations together"),
        (lambda t: {"indices": renamed(t, "Fir", "", 1)}, "Give every row its population"),
        (lambda t: {"indices": pd.concat([t, t[:1]])}, "both give survey"),
        (lambda _: {"populations": renamed(ABOUT, "Elm", "Elms")}, "'Elms' has no indices.*Elm"),
        (lambda _: {"populations": ABOUT[1:]}, "no row for Alder"),
        (lambda _: {"populations": ABOUT.assign(size=0)}, "must be above zero"),
        (lambda _: {"populations": pd.concat([ABOUT, ABOUT[:1]])}, "both are Alder"),
        (lambda _: {"pooling": {"a": "mixed"}}, "unknown rule 'mixed'"),
    ],
)
def test_a_slip_in_the_tables_is_named(rows, change, message):
    with pytest.raises(md.StudyError, match=message):
        md.Study(**{"stages": ["adults"], "indices": counts(rows)} | change(counts(rows)))


def test_covariates_must_have_every_population(rows):
    with pytest.raises(md.StudyError, match="no row for Dogwood"):
        md.Study(["adults"], counts(rows), rows.query("population != 'Dogwood'"))


def test_too_many_populations_are_refused():
    names = np.repeat([f"river {n}" for n in range(limits.POPULATIONS + 1)], 3)
    table = pd.DataFrame({"population": names, "year": np.resize([1, 2, 3], len(names)) + 2000})
    with pytest.raises(md.StudyError, match="Fit them in sets"):
        md.Study(["adults"], table.assign(index=5.0))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"pooling": {"sigma": "varying"}}, "can be shared or separate"),
        ({"pooling": {"b_spawner": "shared"}}, "b_spawners"),
        (
            {
                "pooling": {"rho": "separate"},
                "synchronous": "spawners",
                "autocorrelated": "spawners",
            },
            "rho must be shared",
        ),
    ],
)
def test_a_rule_that_cannot_hold_is_refused(stocks, keys, message):
    with pytest.raises(md.StudyError, match=message):
        md.fit(stocks, md.Model(**keys))


def test_groups_are_needed_to_group_by(rows):
    with pytest.raises(md.StudyError, match="have no groups"):
        md.fit(study_of(rows, populations=None), md.Model(pooling={"a": "grouped"}))


def test_a_yearly_number_that_is_headed_population_is_not_a_name():
    table = pd.DataFrame({"year": np.repeat(YEARS, 2), "stage": ["young", "old"] * len(YEARS)})
    table = table.assign(index=np.arange(len(table)) + 5.0, population=3 * table["year"])
    assert md.Study(["young", "old"], table).populations == ()


def test_the_covariates_of_brood_tables_can_be_replaced(rows, stocks):
    heat = rows[["population", "year", "heat"]].assign(heat=-rows["heat"])
    by = ["population", "year"]
    for table, times in ((heat, 1), (heat.assign(spawners=2 * rows["spawners"]), 2)):
        new = rows[by].merge(stocks.replace(covariates=table).covariates)
        np.testing.assert_allclose(
            new[["heat", "spawners"]], rows[["heat", "spawners"]] * [-1, times]
        )


def test_a_code_for_a_gap_is_named_by_its_row_in_the_whole_table(rows):
    heat = rows[["population", "year", "heat"]]
    heat = heat.assign(heat=heat["heat"].mask(heat.index == 50, -9999.0))
    with pytest.raises(md.StudyError, match="row 51, column 'heat'"):
        md.Study(["adults"], counts(rows), heat)
