"""Nothing replaces or renames a file that it did not write."""

import os
import time

import pytest

import maunderderiso as md
from maunderderiso import cli
from maunderderiso.cli import shared
from maunderderiso.compute.checkpoint import Checkpoint
from maunderderiso.reporting import folder
from maunderderiso.reporting.ownership import LEDGER
from maunderderiso.reporting.page import Page
from tests.conftest import DATA

SAVED = (DATA / "formats" / "salvage_rule_1.json").read_bytes()


def write(path, text=b"first", extra=("indices",)):
    files = {f"{name}.csv": text for name in ("days", *extra)}
    files["report.html"] = Page("A report").render(text.decode())
    folder.replace_results(path, "salvage_rule", SAVED, files, ["indices", "risks"])


def contents(path):
    return {f.name: f.readlink() if f.is_symlink() else f.read_bytes() for f in path.iterdir()}


def edit(path, seconds=60):
    path.write_text("mine")
    os.utime(path, (time.time() + seconds,) * 2)


def link(path):
    path.rename(path.with_name("target"))
    path.symlink_to("target")


@pytest.fixture(params=["with a ledger", "from before ledgers"])
def results(request, tmp_path):
    write(tmp_path)
    if request.param != "with a ledger":
        (tmp_path / LEDGER).unlink()
    return tmp_path


@pytest.mark.parametrize("name", ["days.csv", "indices.csv", "report.html", "salvage_rule.json"])
@pytest.mark.parametrize("change", [edit, link])
def test_a_file_that_has_changed_is_kept(results, name, change):
    change(results / name)
    before = contents(results)
    with pytest.raises(md.StudyError, match=f"would replace.*{name}"):
        write(results, b"second")
    assert contents(results) == before


def test_a_table_that_has_become_a_studys_input_is_kept(results):
    (results / "study.toml").write_text('indices = { file = "./indices.csv" }')
    with pytest.raises(md.StudyError, match="holds a study.*indices.csv"):
        write(results, b"second")
    write(results, b"second", extra=())
    assert (results / "indices.csv").read_bytes() == b"first"


def test_a_rerun_replaces_and_renames_only_its_own(results):
    mine = ("notes.txt", "risks.csv", "indices.earlier.csv", "fit.json")
    for name in mine:
        edit(results / name, -60)
    for text in (b"second", b"third"):
        write(results, text)
        write(results, b"last", extra=())
    found = contents(results)
    assert {found[name] for name in mine} == {b"mine"}
    assert (found["days.csv"], found["indices.earlier-2.csv"]) == (b"last", b"third")
    assert not {"indices.csv", "indices.earlier-3.csv"} & found.keys()


@pytest.mark.parametrize(
    ("made", "command"),
    [
        ("entrainment init salvage-rule", "entrainment fit"),
        ("entrainment init competing-risks", "entrainment fit"),
        ("init", "fit"),
        ("init", "run"),
    ],
)
def test_a_command_refuses_before_it_fits(tmp_path, capsys, monkeypatch, made, command):
    cli.main([*made.split(), str(tmp_path)])
    edit(tmp_path / "parameters.csv")
    before = contents(tmp_path)
    monkeypatch.setattr("maunderderiso.compute.runtime._compiled", None)
    monkeypatch.setattr("maunderderiso.compute.cache.private_folder", lambda: None)
    assert cli.main([*command.split(), str(tmp_path), "--out", str(tmp_path)]) == 2
    assert "would replace" in capsys.readouterr().err
    assert contents(tmp_path) == before


@pytest.mark.parametrize("kind", ["fit", "selection", "salvage_rule"])
def test_saving_replaces_only_a_saved_result_or_an_empty_file(tmp_path, kind):
    result = md.load(DATA / "formats" / f"{kind}_1.json")
    for name, content in {"earlier": SAVED, "empty": b"", "table": b"year,value\n"}.items():
        (tmp_path / name).write_bytes(content)
    (tmp_path / "link").symlink_to("nowhere")
    before = contents(tmp_path)
    for name in ("table", "link"):
        with pytest.raises(md.StudyError, match="Choose another name"):
            md.save(result, tmp_path / name)
    assert contents(tmp_path) == before
    for name in ("earlier", "empty"):
        result.save(tmp_path / name)
        assert repr(md.load(tmp_path / name)) == repr(result)


def test_a_checkpoints_manifest_is_renewed_if_cut_short_and_kept_if_foreign(tmp_path):
    manifest = Checkpoint(tmp_path, "abc").folder / "checkpoint.json"
    whole = manifest.read_bytes()
    manifest.write_bytes(whole[:20])
    Checkpoint(tmp_path, "abc")
    assert manifest.read_bytes() == whole
    manifest.write_text('{"epoch": 3}')
    with pytest.raises(md.StudyError, match="damaged, or was not written by"):
        Checkpoint(tmp_path, "abc")
    assert manifest.read_text() == '{"epoch": 3}'


def test_lost_models_are_the_first_thing_printed_and_reported(tmp_path, capsys):
    result = md.load(DATA / "formats" / "salvage_rule_1.json")
    result.lost = "3 models were lost."
    options = cli._parser().parse_args(["entrainment", "fit", "x", "--out", str(tmp_path)])
    shared.finish(options, result, [])
    assert capsys.readouterr().out.startswith(result.lost)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert f'</h1>\n<div class="alert"><p>{result.lost}' in page
