import json
import os

import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.compute import atomic, runtime
from maunderderiso.reporting import archives
from tests.conftest import DATA

FIT_TABLES = ("parameters", "correlations", "abundance", "process_errors", "steepness")


@pytest.mark.parametrize("name", ["best", "unconverged"])
def test_a_loaded_fit_is_whole_and_runs_an_impact_without_refitting(
    request, name, tmp_path, monkeypatch
):
    fit = request.getfixturevalue(name)
    fit.save(tmp_path / "fit.json")
    monkeypatch.setattr(runtime, "_compiled", None)
    loaded = md.load(tmp_path / "fit.json")
    assert (repr(loaded), loaded.study.notes, loaded.software) == (
        repr(fit),
        fit.study.notes,
        fit.software,
    )
    for table in FIT_TABLES:
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(fit, table))
    pd.testing.assert_frame_equal(md.impact(loaded, "all").table, md.impact(fit, "all").table)


def test_a_loaded_selection_is_whole(selection, tmp_path):
    md.save(selection, tmp_path / "selection.json")
    loaded = md.load(tmp_path)
    assert repr(loaded) == repr(selection)
    assert (loaded.settings, loaded.study.impacts) == (selection.settings, selection.study.impacts)
    for table in ("density", "models", "steps", "weights"):
        pd.testing.assert_frame_equal(getattr(loaded, table), getattr(selection, table))
    json.loads((tmp_path / "selection.json").read_text(), parse_constant=pytest.fail)


@pytest.mark.parametrize("kind", ["fit", "selection"])
def test_format_1_opens_with_the_numbers_it_was_saved_with(kind):
    path = DATA / "formats" / f"{kind}_1.json"
    loaded, content = md.load(path), archives.restored(json.loads(path.read_text())["content"])
    fit, record = (loaded, content["fit"]) if kind == "fit" else (loaded.best, content["best"])
    pd.testing.assert_frame_equal(
        fit.parameters.reset_index()[record["parameters"].columns], record["parameters"]
    )
    again = md.fit(fit.study, fit.model)
    assert again.loglik == pytest.approx(fit.loglik, abs=1e-6)
    pd.testing.assert_frame_equal(
        md.impact(fit, "all").table, md.impact(again, "all").table, atol=1e-4
    )


def test_a_selection_of_format_2_keeps_its_random_first_state():
    best = md.load(DATA / "formats" / "selection_2.json").best
    assert best.abundance["log_abundance_se"][0] > 0
    assert md.fit(best.study, best.model).loglik == pytest.approx(best.loglik, abs=1e-6)


def resealed(text, change):
    document = json.loads(text)
    change(document["content"])
    return json.dumps(document | {"sha256": archives.checksum(document["content"])})


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged.*not complete JSON"),
        (lambda text: text.replace("-553.", "-353."), "damaged.*checksum"),
        (lambda text: "[1, 2]", "not a saved result"),
        (
            lambda text: text.replace('_format":2', '_format":99'),
            "format 99, which is newer.*Upgrade",
        ),
        (lambda text: resealed(text, lambda c: c["fit"].pop("optimum")), "do not fit together"),
        (
            lambda text: resealed(text, lambda c: c["fit"]["optimum"]["theta"].pop()),
            "do not fit together",
        ),
        (
            lambda text: resealed(
                text, lambda c: c["study"]["arguments"].update(indices="other.csv")
            ),
            "indices is not a table",
        ),
    ],
)
def test_a_damaged_or_newer_file_is_refused(best, tmp_path, damage, message):
    path = tmp_path / "fit.json"
    best.save(path)
    path.write_text(damage(path.read_text()))
    with pytest.raises(md.StudyError, match=message):
        md.load(path)


@pytest.mark.parametrize("failing_call", [1, 2, 3])
def test_a_failed_write_leaves_the_earlier_files(tmp_path, monkeypatch, failing_call):
    atomic.write_files(tmp_path, {"a": b"old", "c": b"old"})
    calls, replace = [], os.replace

    def sometimes(source, target):
        calls.append(target)
        if len(calls) == failing_call:
            raise PermissionError(13, "Permission denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", sometimes)
    with pytest.raises(md.StudyError, match="cannot be written: Permission denied"):
        atomic.write_files(tmp_path, dict.fromkeys("abc", b"new"))
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == {
        "a": b"old",
        "c": b"old",
    }


NEIGHBOURS = json.loads((DATA / "formats" / "neighbours_1.json").read_text(encoding="utf-8"))


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("kind", NEIGHBOURS)
def test_a_neighbouring_models_file_opens_with_the_tables_it_had(kind, version):
    tables = md.load(DATA / "formats" / f"{kind}_{version}.json")._tables()
    for name, sums in NEIGHBOURS[kind].items():
        assert tables[name][list(sums)].sum().to_dict() == pytest.approx(sums, rel=1e-6, abs=1e-9)
