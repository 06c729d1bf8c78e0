import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.cli import main


@pytest.mark.parametrize("name", ["risks", "counted", "rule"])
def test_a_results_folder_opens_whole(request, name, tmp_path):
    fit = request.getfixturevalue(name)
    md.write_results(fit, tmp_path)
    loaded = md.load(tmp_path)
    assert repr(loaded) == repr(fit)
    for table, expected in fit._tables().items():
        pd.testing.assert_frame_equal(loaded._tables()[table], expected)
        assert (tmp_path / f"{table}.csv").exists()
    assert "<figure>" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_names_stay_text_and_folders_are_not_mixed(risks, rule, tmp_path):
    effects = {"=SUM(1)": {"natural": {"J": "food"}}} | risks.study._settings["effects"]
    del effects["food"]
    fit = md.entrainment.competing_risks(risks.study.replace(name="<script>", effects=effects))
    md.write_results(fit, tmp_path, [md.entrainment.project(fit, draws=50)])
    assert "<script>" not in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "\n'=SUM(1)," in (tmp_path / "evidence.csv").read_text(encoding="utf-8")
    md.write_results(fit, tmp_path)
    assert (tmp_path / "risks.earlier.csv").exists()
    with pytest.raises(md.StudyError, match="holds the results of a competing risks"):
        md.write_results(rule, tmp_path)


@pytest.mark.parametrize(
    ("model", "name", "flags"),
    [
        ("competing-risks", "risks", ["--flow-limits", "-5000", "0"]),
        ("facility-counts", "counted", []),
        ("salvage-rule", "rule", []),
    ],
)
def test_the_command_fits_its_own_starter(request, model, name, flags, tmp_path, capsys):
    assert main(["entrainment", "init", model, str(tmp_path)]) == 0
    assert main(["entrainment", "fit", str(tmp_path), "--out", str(tmp_path / "out"), *flags]) == 0
    assert md.load(tmp_path / "out").loglik == pytest.approx(request.getfixturevalue(name).loglik)
    assert main(["run", str(tmp_path)]) == 2
    assert "not a life-cycle study" in capsys.readouterr().err


def test_the_take_limit_command(capsys):
    assert main(["entrainment", "take-limit", "1", "4", "--level", "0.5"]) == 0
    assert capsys.readouterr().out == "2\n"
