import base64
import html
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import maunderderiso as md
from maunderderiso.lifecycle.report.effect_plots import years_behind
from maunderderiso.lifecycle.report.findings import headline
from maunderderiso.lifecycle.report.methods import _by_spread
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of
from tests.conftest import BEST, DATA, JRABH


def report_of(result, folder, extras=()):
    md.write_results(result, folder, extras)
    return (folder / "report.html").read_text(encoding="utf-8")


def figure_texts(page):
    images = (
        ElementTree.fromstring(base64.b64decode(d)) for d in re.findall('base64,(.*?)"', page)
    )
    return ["".join(image.itertext()) for image in images]


def drawn_outside(figure):
    """The axes with a band or a bar that runs past their top or their foot."""
    found = []
    for ax in figure.axes:
        heights = [path.vertices[:, 1] for each in ax.collections for path in each.get_paths()]
        heights = np.concatenate([[], *heights])
        low, high = sorted(ax.get_ylim())
        found += [ax] * bool(((heights < low) | (heights > high)).any())
    return found


@pytest.mark.parametrize(
    ("name", "covariate", "rise"),
    [("TpJul_LA", "TpJul", 1), ("Pred1_JA", "Pred1", 50_000), ("EPAJ_LB", "EPAJ", 500)],
)
def test_a_finding_is_what_that_rise_does_to_the_population(best, name, covariate, rise):
    """In the first year nothing earlier has changed, so the impact is the effect alone."""
    words = Words(best.study)
    table = md.impact(best, replace={covariate: {"add": rise}}).table.query("year == 1972")
    stage = words.acts_on(name, JRABH)[0]
    size = words.sizes(best.parameters.loc[[name]])["estimate"][name]
    assert words.rise(name).amount.startswith(f"{rise:,} ")
    assert size == pytest.approx(table.set_index("stage")["log_ratio"][stage])


def test_a_mortality_harms_in_every_table_and_figure(best, tmp_path):
    mean, beta = best.study.covariates["Aent"].mean(), best.parameters["estimate"]["Aent_AB"]
    change = ((1 - mean - 0.1) / (1 - mean)) ** beta - 1
    page = report_of(best, tmp_path, [md.profile(best, "Aent_AB")])
    assert f"Adult entrainment higher by 10 percentage points: {-change:.0%} fewer adults" in page
    rows = re.findall("<tr><td[^>]*>Adult entrainment</td>(.*?)</tr>", page)
    assert sum(f">{-beta:.4g}<" in row for row in rows) == 2
    assert f">{beta:.4g}<" not in page
    assert md.plots.coefficients(best).axes[0].lines[0].get_xdata()[-1] == pytest.approx(
        np.log1p(change)
    )
    assert "▼ Adult entrainment" in figure_texts(page)[1]
    assert np.polyfit(*md.plots.effect(best, "Aent_AB").axes[0].lines[1].get_data(), 1)[0] < 0
    averaged = md.plots.average(md.average([best])).axes[1].lines[0].get_xdata()
    assert np.isclose(averaged, np.log1p(change)).any()


@pytest.mark.parametrize(
    ("logs", "said"),
    [
        (np.log([0.82, 0.73, 0.92]), "18% fewer juveniles (8% to 27%)"),
        (np.log([1.1, 0.95, 1.3]), "10% more juveniles (5% fewer to 30% more)"),
        (np.log([0.003, 0.001, 0.5]), "99.7% fewer juveniles (50% to 99.9%)"),
        ([0.0, np.nan, np.nan], "no change in juveniles"),
    ],
)
def test_a_finding_in_words(smelt, logs, said):
    assert Words(smelt).finding("TpJul_LA", JRABH, logs) == f"1 °C warmer in July: {said}"


def test_with_exact_counts_the_years_behind_an_effect_are_the_log_growth_rates():
    random, years = np.random.default_rng(0), np.arange(2000, 2030)
    x = random.normal(size=30)
    growth = 0.4 * x[:-1] + random.normal(0, 0.3, 29)
    x[17], growth[17] = 2.0, 3.0
    counts = 1000 * np.exp(np.cumsum([0, *growth]))
    indices = pd.DataFrame({"year": years, "stage": "adults", "index": counts, "cv": 0.001})
    study = md.Study(["adults"], indices, pd.DataFrame({"year": years, "x": x}), error="lognormal")
    table = years_behind(md.fit(study, md.Model(effects=["x_adults"])), "x_adults")
    np.testing.assert_allclose(table["covariate"], x[:-1])
    np.testing.assert_allclose(
        table["change"] - table["line"].mean(), growth - growth.mean(), atol=1e-3
    )
    assert table["pull"].idxmax() == 2017


@pytest.mark.parametrize("name", BEST)
def test_the_fitted_line_is_the_regression_of_the_years_behind_it(best, name):
    """Larvae have σ = 0, so their fitted errors would all lie on the line."""
    table = years_behind(best, name).dropna()
    assert table["residual"].abs().median() > 0.1
    x, weight = table["line"] - table["line"].mean(), table["se"] ** -2
    assert abs(np.sum(weight * x * table["residual"]) / np.sum(weight * x**2)) < 0.06


@pytest.fixture(scope="module")
def products():
    """Growth peaks at 15 °C, and a loss does more harm when it is warm."""
    random, years = np.random.default_rng(0), np.arange(1960, 2020)
    warmth, loss = random.normal(16, 1, 60), random.uniform(0, 0.4, 60)
    growth = 0.8 - 0.2 * (warmth - 15) ** 2 - loss * (2 + 1.5 * (warmth - 16))
    counts = 1e3 * np.exp(np.cumsum([0, *growth[:-1] + random.normal(0, 0.1, 59)]))
    candidates = {"name": ["t", "u", "tt", "tu", "old"], "covariate": ["T", "U", "t^2", "t*u", "T"]}
    candidates |= {"scaling": ["mean", "mortality", "", "", ""], "year_offset": [0, 0, 0, 0, -2]}
    study = md.Study(
        ["adults"],
        pd.DataFrame({"year": years, "stage": "adults", "index": counts, "cv": 0.02}),
        pd.DataFrame({"year": years, "T": warmth, "U": loss}),
        pd.DataFrame(candidates),
        error="lognormal",
    )
    return md.fit(study, md.Model(effects=candidates["name"]))


def test_with_squares_and_interactions_the_findings_are_those_of_the_whole_model(
    products, tmp_path
):
    t, u = products.study.covariates[["T", "U"]].mean()

    def at(warmer, more):
        table = md.impact(products, replace={"T": t + warmer, "U": u + more}).table
        return table["log_ratio"][1]  # the first year reads no earlier temperature

    words, table = Words(products.study), products.parameters.loc[list(products.effects)]
    sizes = words.changes(table, products.covariance)
    expected = {
        "t": at(1, 0) - at(0, 0),
        "u": at(0, 0.1) - at(0, 0),
        "tt": at(2, 0) - 2 * at(1, 0) + at(0, 0),
        "tu": at(1, 0.1) - at(1, 0) - at(0, 0.1) + at(0, 0),
    }
    assert sizes["estimate"][list(expected)].to_dict() == pytest.approx(expected)
    assert (sizes.loc[list(expected), "upper"] < 0).all()
    page = report_of(products, tmp_path)
    assert "T higher by 1, 2 years before the year of the adults" in page
    assert "▲ T ×" not in figure_texts(page)[0]


def test_the_headline_follows_the_estimates(smelt):
    model = md.Model(JRABH, autocorrelated=["adults"], fixed={"rho_adults": -0.5, "b_juveniles": 0})
    said = headline(md.fit(smelt, model), "model")
    assert "tend to alternate" in said
    assert "Ricker" not in said


def test_a_fixed_size_and_a_turned_prior_are_told_from_the_model(smelt, tmp_path):
    model = md.Model(JRABH, ["Aent_AB"], fixed={"TpJul_LA": -0.1}, priors={"Aent_AB": (1, 0.5)})
    page = report_of(md.fit(smelt, model), tmp_path)
    assert page.count("Its size is fixed.") == 1
    assert "has a prior" in page
    assert "prior: normal(1" not in page


def test_a_student_error_has_a_scale_and_no_standard_deviation(smelt):
    first, second, *_ = smelt.surveys
    study = smelt.replace(surveys={first: {"error": "student"}})
    found = _by_spread(contents_of(study), [first, second])
    assert found == {"scale": [first], "standard deviation": [second]}


def test_no_interval_is_cut_off(best, alternative):
    for fit in (best, alternative):
        assert not drawn_outside(md.plots.surveys(fit))
    vague = best.study.replace(indices=best.study.indices.assign(se=lambda t: 0.7 * t["index"]))
    assert not drawn_outside(md.plots.surveys(md.fit(vague)))


def test_labels_stay_text(smelt, tmp_path):
    texts = ["<b>x</b>", "$a_b$", "=1+1"]
    candidates = smelt.candidates.set_index("name")
    candidates.loc["EPJA_JA", ["label", "unit"]] = texts[1:]
    labels = dict(zip(smelt.stages, texts, strict=True))
    labels["TpJul"] = dict(zip(("label", "unit", "rise"), texts, strict=True))
    candidates.loc["TpJul_LA", ["label", "unit"]] = ""
    study = smelt.replace(candidates=candidates.reset_index(), labels=labels)
    page = report_of(md.fit(study, md.Model(JRABH, ["TpJul_LA", "EPJA_JA"])), tmp_path)
    assert "<b>x" not in page
    assert html.escape("1 $a_b$ =1+1: ") in page
    assert "$a_b$ higher by 1,000 =1+1: " in page
    for text in texts:
        assert f">{html.escape(text)}</td>" in page
        assert text in figure_texts(page)[1]
    assert md.load(tmp_path).study.candidates.equals(study.candidates)


def test_labels_are_optional_and_change_nothing_else(smelt, best):
    bare = smelt.replace(labels={})
    assert "label" not in bare.candidates
    assert Words(bare).rise("TpJul_LA").phrase == "TpJul higher by 1"
    assert md.average([best, md.fit(bare, md.Model(JRABH))]).coefficients.index.tolist() == BEST
    assert "Did you mean 'TpJul'?" in smelt.replace(labels={"TpJuly": "July"}).notes[-1]
    one = smelt.covariates[["year", "TpJul"]]
    fewer = smelt.replace(covariates=one, candidates=None, impacts={})
    assert not any("label" in note for note in fewer.notes)
    # A released study file may have had columns of these names, which were noted and not read.
    noted = bare.replace(candidates=bare.candidates.assign(units="°C", label="long " * 99)).notes
    assert any("Did you mean 'unit'?" in note for note in noted)
    assert any("is cut to 200" in note for note in noted)


def test_a_saved_fit_keeps_its_labels():
    fit = md.load(DATA / "formats" / "fit_labelled_2.json")
    assert Words(fit.study).rise("TpJul_LA").phrase == "1 °C warmer in July"


@given(st.lists(st.sampled_from(["", "a", "b"]), min_size=24, max_size=24))
def test_no_two_effects_get_the_same_words(smelt, labels):
    words = Words(smelt.replace(candidates=smelt.candidates.assign(label=labels)))
    assert len(set(map(words.effect, smelt.candidates["name"]))) == 24


def test_the_best_models_are_listed_with_their_own_scores(smelt, tmp_path):
    result = md.select(smelt, scenarios=["JR"], max_steps=2)
    lowest = result.models.query("admissible")["aicc"].min()
    row = re.search("<tr><td[^>]*>The same</td>(.*?)</tr>", report_of(result, tmp_path))[1]
    assert re.findall(">([^<]+)</td>", row) == [str(result.best.k), f"{lowest:.2f}"]


def test_the_methods_say_what_was_run_and_no_more(selection, best, tmp_path):
    def methods(*arguments):
        return re.search("<h2>Methods</h2>(.*?)</section>", report_of(*arguments), re.S)[1]

    plain = methods(best, tmp_path / "fit")
    searched = methods(selection, tmp_path / "search", [md.evidence(selection, replicates=20)])
    for words in ("24 candidate effects two at a time", "Westfall, P.H.", "Burnham, K.P."):
        assert words in searched
        assert words not in plain
    assert f"maunderderiso {md.__version__}" in plain
    assert "Declaration" not in plain
