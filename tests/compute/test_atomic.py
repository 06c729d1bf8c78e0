"""A kill or a second writer leaves one whole set of results, and the next run works."""

import errno
import os
import shutil
import threading

import pytest

import maunderderiso as md
from maunderderiso.compute import atomic, locks
from maunderderiso.compute.checkpoint import Checkpoint
from maunderderiso.reporting import folder
from tests.reporting.test_ownership import contents, write


def kills(out, writer, monkeypatch):
    """Copies of the folder as a kill would leave it, just before each file is moved."""
    copies, replace = [], os.replace

    def copying(source, target):
        copies.append(shutil.copytree(out, out.with_name(f"killed-{len(copies)}")))
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", copying)
        writer(out)
    return copies


def test_a_kill_at_any_moment_mixes_nothing_and_is_undone(tmp_path, monkeypatch):
    write(out := tmp_path / "out")
    before = contents(out)
    copies = kills(out, lambda out: write(out, b"second", extra=("risks",)), monkeypatch)
    assert len(copies) == len(before) + len(contents(out))
    for killed in copies:
        seen = {file.name: file.read_bytes() for file in killed.glob("[!.]*")}.items()
        assert seen <= before.items() or seen <= contents(out).items()
        rerun = shutil.copytree(killed, tmp_path / f"rerun-{killed.name}")
        md.load(killed)
        assert contents(killed) == before
        write(rerun, b"second", extra=("risks",))
        assert contents(rerun) == contents(out)


def test_what_the_user_wrote_after_a_kill_is_kept(tmp_path, monkeypatch):
    write(out := tmp_path / "out")
    killed = kills(out, lambda out: write(out, b"second"), monkeypatch)[-1]
    (killed / "days.csv").write_text("mine")
    with pytest.raises(md.StudyError, match="would replace days.csv,"):
        write(killed)
    assert (killed / "days.csv").read_text() == "mine"


@pytest.mark.parametrize(
    "writer",
    [
        lambda out: folder.write_new(out, {"study.toml": b"a", "indices.csv": b"b"}),
        lambda out: atomic.write_files(out, {"fit.json": b"a"}),
        lambda out: Checkpoint.write(Checkpoint(out, "abc").path(b""), [1]),
    ],
)
def test_the_other_writers_run_again_after_a_kill(tmp_path, monkeypatch, writer):
    for killed in kills(tmp_path / "out", writer, monkeypatch):
        writer(killed)
        assert contents(killed) == contents(tmp_path / "out")


def test_a_second_writer_waits_for_the_first(tmp_path, monkeypatch):
    second = threading.Thread(target=write, args=(tmp_path, b"second"))
    replace, wait_for, waiting = os.replace, locks._wait_for, threading.Event()

    def meanwhile(source, target):
        if target.name == "report.html" and second.ident is None:
            monkeypatch.setattr(locks, "_wait_for", lambda h: waiting.set() or wait_for(h))
            second.start()
            assert waiting.wait(30)
            second.join(0.2)
            assert second.is_alive()
        replace(source, target)

    monkeypatch.setattr(os, "replace", meanwhile)
    write(tmp_path)
    second.join()
    assert (tmp_path / "days.csv").read_bytes() == b"second"
    assert b"second" in (tmp_path / "report.html").read_bytes()


def test_a_disk_without_locks_is_written_and_a_live_writer_left_alone(tmp_path, monkeypatch):
    def refuse(handle):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(locks, "_wait_for", refuse)
    for letter in "ab":
        (tmp_path / f".writing-{letter * 32}").mkdir()
    os.utime(tmp_path / f".writing-{'a' * 32}", (1e9, 1e9))
    atomic.write_files(tmp_path, {"fit.json": b"a"})
    assert sorted(os.listdir(tmp_path)) == [f".writing-{'b' * 32}", "fit.json"]
