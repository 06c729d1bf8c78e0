import subprocess
import sys

import pytest

import maunderderiso as md
from maunderderiso import cli
from tests.conftest import DATA


@pytest.fixture
def command(capsys):
    def run(*arguments):
        status = cli.main([str(argument) for argument in arguments])
        return status, "".join(capsys.readouterr())

    return run


@pytest.mark.slow
def test_from_init_to_report_and_a_failed_run_leaves_it_intact(command, tmp_path):
    study, out = tmp_path / "study", tmp_path / "out"
    assert command("init", study)[0] == 0
    assert command("init", study)[0] == 2
    assert "No covariates are collinear" in command("check", study)[1]
    assert command("run", study, "--out", out)[0] == 0
    # The starter's numbers were simulated with these effects.
    assert {"flow_juveniles", "temperature_adults"} <= set(md.load(out).best.effects)
    assert "flow_juveniles,established" in (out / "evidence.csv").read_text(encoding="utf-8")
    before = {path.name: path.read_bytes() for path in out.iterdir()}
    status, printed = command("run", study, "--out", out, "--max-steepness", "0")
    assert (status, "admissible" in printed) == (2, True)
    assert {path.name: path.read_bytes() for path in out.iterdir()} == before
    trust = ("--diagnose", "--profile", "--average", "--bootstrap", "3", "--project", "5")
    assert command("run", study, "--out", out, *trust)[0] == 0
    page = (out / "report.html").read_text(encoding="utf-8")
    for heading in (
        "Profile intervals",
        "Diagnostics",
        "Averaged over",
        "repeated on",
        "Projection",
    ):
        assert heading in page
    assert command("run", study, "--out", out, "--method", "exhaustive", "--no-evidence")[0] == 0
    assert [path.name for path in out.glob("profiles*")] == ["profiles.earlier.csv"]
    assert md.load(out).pruning["models"].max() == 32


def test_run_on_four_stages(command, usfws_folder, tmp_path):
    assert command("run", usfws_folder, "--out", tmp_path, "--no-evidence")[0] == 0
    assert not (tmp_path / "evidence.csv").exists()
    assert len(md.load(tmp_path).density) == 256


def test_fit(command):
    status, printed = command(
        "fit", "delta-smelt", "--density", "juveniles=beverton-holt", "--effects", "EPAJ_LB"
    )
    assert status == 0
    assert "Converged. loglik -580.4024" in printed
    assert printed.startswith("What happened")
    assert printed.index("Lowest April–June prey density") < printed.index("EPAJ_LB")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run delta-smel", "Did you mean 'delta-smelt'"),
        ("run delta-smelt --scenarios JRX", "Did you mean 'JR'"),
        ("run delta-smelt --threads 0", "threads: expected"),
        ("run delta-smelt --stop-delta nan", "stop_delta"),
        ("fit delta-smelt --density ricker", "like juveniles=ricker"),
        ("fit delta-smelt --fixed Aent_AB=one", "like Aent_AB=1"),
        ("fit delta-smelt --priors log_initial=1", "[mean, sd]"),
    ],
)
def test_bad_input_exits_with_2_and_a_message(command, arguments, message):
    status, printed = command(*arguments.split())
    assert status == 2
    assert message in printed


def test_an_output_folder_that_is_a_file_is_refused(command):
    assert "not a writable folder" in command("run", "delta-smelt", "--out", __file__)[1]


@pytest.mark.parametrize("name", ["selection", "covariates"])
def test_a_users_module_that_shadows_ours_is_named_and_not_run(tmp_path, name):
    (tmp_path / f"{name}.py").write_text("raise SystemExit('ran')")
    done = subprocess.run(
        [sys.executable, "-c", "import maunderderiso"], cwd=tmp_path, capture_output=True, text=True
    )
    assert f"{name}.py hides the '{name}' package" in done.stderr


def test_every_public_name_resolves():
    assert all(getattr(md, name) is not None for name in md.__all__)


def test_quiet_prints_only_the_warning_about_lost_models(command, tmp_path, monkeypatch):
    result = md.load(DATA / "formats" / "selection_2.json")
    monkeypatch.setattr(md, "select", lambda *_, **__: result)
    monkeypatch.setattr(cli.lifecycle, "_written", lambda *_: "")
    monkeypatch.setattr(cli.lifecycle, "_extras", lambda *_, **__: [])
    for lost, printed in (("", ""), ("3 models were lost.", "3 models were lost.\n")):
        result._details["lost"] = lost
        words = ("run", "delta-smelt", "--quiet", "--no-evidence", "--out", tmp_path)
        assert command(*words) == (0, printed)
