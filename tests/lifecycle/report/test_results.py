import base64
import csv
import re
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import maunderderiso as md

COLUMNS = {
    "density": "larvae juveniles adults k loglik aicc weight",
    "models": "scenario step effects k loglik aicc admissible reason",
    "steps": "scenario step best_one_added best_two_added retained",
    "weights": "scenario step effect weight",
    "parameters": "model parameter estimate se",
    "abundance": "model year stage log_abundance log_abundance_se estimate lower upper",
    "impact": "model scenario year stage log_ratio log_ratio_se",
}


def test_the_tables_and_the_report(selection, tmp_path):
    md.write_results(selection, tmp_path)
    tables = {name: pd.read_csv(tmp_path / f"{name}.csv") for name in COLUMNS}
    for name, columns in COLUMNS.items():
        assert set(columns.split()) <= set(tables[name].columns)
    assert tables["parameters"]["model"].value_counts().to_dict() == {"best": 17, "alternative": 14}
    assert tables["impact"].groupby(["model", "scenario"]).size().tolist() == [105] * 5
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.findall("<h2>(.*?)</h2>", page)[0] == "Findings"
    assert "The best model has 8 covariate effects" in page
    assert page.count('<img src="data:') == page.count("src=") == 23
    assert re.findall("<h3>(.*?)</h3>", page)[:3] == ["What happened", "Why", "What could be done"]
    assert "From larvae to juveniles, each animal becomes" in page
    assert "<li>1 °C warmer in July: 43% fewer juveniles (21% to 59%).</li>" in page
    assert set(re.findall('href="#(.*?)"', page)) == set(re.findall(' id="(.*?)"', page))
    assert page.count("href=") == page.count('href="#')


def test_users_text_stays_text(smelt, tmp_path):
    script, formula = "<script>alert(1)</script>", "=SUM(A1,$B$2)"
    stages = {"larvae": script, "adults": formula}
    study = md.Study(
        [stages.get(stage, stage) for stage in smelt.stages],
        smelt.indices.replace({"stage": stages, "survey": {"STN": f"@{script}"}}),
        smelt.covariates,
        smelt.candidates.replace(
            {"from_stage": stages, "name": {"EPAJ_LB": formula, "TpAJ_LB": f"+{script}"}}
        ),
        name=script,
        credit=script,
        scenarios={f"-{script}": {"juveniles": "ricker"}},
        impacts={formula: {"remove": "all", "description": f'"{script}'}},
    )
    result = md.select(study, max_steps=2)
    assert formula in result.best.effects
    md.write_results(result, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    shown = [result, result.best, md.check(study), md.impact(result.best, "all")]
    for html in (page, *(item._repr_html_() for item in shown)):
        assert "<script" not in html
        assert "&lt;script&gt;" in html
    images = [
        ElementTree.fromstring(base64.b64decode(data)) for data in re.findall('base64,(.*?)"', page)
    ]
    assert not any("script" in element.tag for image in images for element in image.iter())
    assert formula in "".join(images[0].itertext())
    for path in tmp_path.glob("*.csv"):
        with open(path, encoding="utf-8", newline="") as file:
            for cell in (
                cell for row in csv.reader(file) for cell in row if cell[:1] in set("=+-@")
            ):
                assert float(cell) <= 0
    assert f"'{formula}" in set(pd.read_csv(tmp_path / "abundance.csv")["stage"])
    assert md.load(tmp_path).study.stages == study.stages


def test_the_report_of_an_unconverged_fit_says_so(unconverged, tmp_path):
    md.write_results(unconverged, tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert 'class="alert"><p>The fitted model did NOT CONVERGE' in page
    for data in re.findall('base64,(.*?)"', page):
        assert "not converged" in base64.b64decode(data).decode().lower()
    for name in ("parameters", "abundance", "impact", "stages"):
        assert not pd.read_csv(tmp_path / f"{name}.csv")["converged"].any()


def test_a_study_without_covariates_gets_a_report(tmp_path):
    indices = md.load_study("delta-smelt").indices.query("stage == 'adults'")
    result = md.select(md.Study(["adults"], indices))
    md.write_results(result, tmp_path)
    assert "no covariate effects" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert pd.read_csv(tmp_path / "impact.csv").empty
    with pytest.raises(md.StudyError, match="holds the results of a selection"):
        md.write_results(result.best, tmp_path)


def test_the_curves_are_the_fitted_equations(best):
    figure, p = md.plots.curves(best), best.parameters["natural"]
    assert isinstance(figure, Figure)
    n, f = figure.axes[1].lines[0].get_data()
    np.testing.assert_allclose(f, p["log_a_juveniles"] * n * np.exp(-p["log_b_juveniles"] * n))
    n, f = figure.axes[2].lines[0].get_data()
    np.testing.assert_allclose(f, p["log_a_adults"] * n / (1 + p["log_b_adults"] * n))
    # Larvae have no process error, so without their effects they lie on their line.
    n, f = figure.axes[0].lines[2].get_data()
    np.testing.assert_allclose(f, p["log_a_larvae"] * n)
    assert figure._repr_png_().startswith(b"\x89PNG")
