import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.cli import main
from maunderderiso.compute.streams import generator
from maunderderiso.surveys.findings import findings

S = md.surveys


def test_cross_validation_is_a_refit_without_those_sites():
    table = S.example("occupancy")
    result = S.cross_validate(S.occupancy(table, "depth", "secchi"), 3)
    out = generator(0, 21).permutation(150).repeat(3) % 3 == 0
    trained, held = S.occupancy(table[~out], "depth", "secchi"), table[out]
    there, seen = (trained.predict(name, held)["estimate"] for name in ("occupancy", "detection"))
    sites = held.assign(there=there, chance=seen.where(held["y"] == 1, 1 - seen)).groupby("site")
    sites = sites.agg({"there": "first", "chance": "prod", "y": "max"})
    loglik = np.log(
        sites["there"] * sites["chance"] + (1 - sites["there"]) * (1 - sites["y"])
    ).sum()
    assert result.folds["loglik"][0] == pytest.approx(loglik, abs=0.01)
    assert result.folds["mean_squared_error"][0] == pytest.approx(
        np.mean((held["y"] - there * seen) ** 2), abs=1e-4
    )


@pytest.mark.parametrize(
    "name", ["dynamic", "mixture", pytest.param("regional", marks=pytest.mark.slow)]
)
def test_every_model_predicts_a_little_worse_than_it_fits_and_passes_the_bootstrap(request, name):
    fit = request.getfixturevalue(name)
    assert 0 < fit.loglik - S.cross_validate(fit, 4).loglik < 3 * fit.k
    result = S.goodness_of_fit(fit, 8)
    assert result.failures == 0
    assert "too few" in result.problems[0]
    assert "No lack of fit" not in repr(result)
    assert result.table["ratio"].between(0.75, 1.3).all()


def test_a_prediction_far_outside_the_data_gets_a_warning(single):
    deepest = S.example("occupancy")["depth"].max()
    single.predict("occupancy", pd.DataFrame({"depth": [1.1 * deepest]}))
    with pytest.warns(UserWarning, match="depth reaches .* outside the observed range"):
        single.predict("occupancy", pd.DataFrame({"depth": [100 * deepest]}))


def test_a_covariate_may_have_the_name_of_a_result(single):
    table = S.example("occupancy").rename(columns={"depth": "upper", "secchi": "expected"})
    fit = S.occupancy(table, "scale(upper)", "scale(expected)")
    usual = single.predict("occupancy").rename(columns={"depth": "upper_"})
    pd.testing.assert_frame_equal(fit.predict("occupancy"), usual)
    np.testing.assert_array_equal(fit.fitted["expected_"], single.fitted["secchi"])
    said = " ".join(findings(single)).replace("depth", "upper").replace("secchi", "expected")
    assert " ".join(findings(fit)) == said


def test_the_bootstrap_finds_sites_that_differ_too_much(mixture):
    table = S.example("n-mixture")
    clumped = table.assign(y=table["y"] * (table.index // 3 % 3 > 0))
    fit = S.n_mixture(clumped, "C(season) + scale(depth)", "scale(secchi)", volume="volume")
    result = S.goodness_of_fit(fit, 39)
    assert result.table["p_value"].max() == 1 / 40
    assert "fits poorly" in repr(result)
    assert not result.problems
    with pytest.raises(md.StudyError, match="different data"):
        S.compare([fit, mixture])


def test_the_search_keeps_true_terms_and_their_hierarchy(single):
    table = S.example("occupancy").assign(noise=np.random.default_rng(0).normal(size=450))
    full = S.occupancy(table, "depth + I(depth**2)", "secchi * noise")
    result = S.select(full)
    assert result.best.formulas == {"occupancy": "depth", "detection": "secchi"}
    assert result.best.aicc == pytest.approx(result.models["aicc"].min(), abs=1e-4)
    terms = result.models["terms"].str.split("; ")
    assert all("detection: noise" in t for t in terms if "detection: secchi:noise" in t)
    assert all("occupancy: depth" in t for t in terms if any("I(" in name for name in t))
    assert S.compare([full, single])["weight"].idxmax() == 1


@pytest.mark.parametrize(
    ("model", "name", "flags"),
    [
        ("occupancy", "single", ["--select", "--cross-validate", "3", "--bootstrap", "5"]),
        ("dynamic-occupancy", "dynamic", []),
        ("n-mixture", "mixture", ["--indices", "adults"]),
        ("regional-abundance", "regional", ["--indices", "adults"]),
    ],
)
@pytest.mark.slow
def test_the_command_fits_its_starter_and_the_folder_opens_whole(
    request, model, name, flags, tmp_path
):
    assert main(["surveys", "init", model, str(tmp_path)]) == 0
    assert main(["surveys", "fit", str(tmp_path), "--out", str(tmp_path / "out"), *flags]) == 0
    loaded = md.load(tmp_path / "out")._tables()
    for table, expected in request.getfixturevalue(name)._tables().items():
        pd.testing.assert_frame_equal(loaded[table], expected)
    if "--indices" in flags:
        assert len(md.Study(["adults"], tmp_path / "out" / "indices.csv").indices) > 10


def test_the_search_keeps_offsets_and_arithmetic_in_braces():
    table = S.example("occupancy")
    result = S.select(S.occupancy(table, "{depth / 2} + offset(depth / 9)", "{secchi + 1}"))
    assert result.best.loglik == pytest.approx(result.models["loglik"].max(), abs=1e-4)
    assert result.best.formulas["occupancy"] == "{depth / 2} + offset(depth / 9)"
