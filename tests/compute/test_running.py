"""A process runs one release from start to end, and says which."""

import os
import re
import shutil
import subprocess
import sys

import pytest

from maunderderiso import running


@pytest.fixture
def copy(tmp_path):
    for name in running.PACKAGES:
        shutil.copytree(
            running.ROOT / name, tmp_path / name, ignore=shutil.ignore_patterns("__pycache__")
        )
    return tmp_path


def printed(folder, code="print(md.__version__)"):
    command = [sys.executable, "-B", "-c", f"import os, maunderderiso as md\n{code}"]
    environment = os.environ | {"PYTHONPATH": str(folder)}
    return subprocess.check_output(command, cwd=folder, env=environment, text=True).split()


def test_a_process_left_open_across_an_upgrade_keeps_its_code_and_its_name(copy):
    (before,) = printed(copy)
    upgrade = """
open("selection/__init__.py", "a").write("NEW = 1")
os.remove("maunderderiso/errors.py")
import selection
print(hasattr(selection, "NEW"), md.StudyError.__name__, md.__version__, md.running.fingerprint())
"""
    assert printed(copy, upgrade) == ["False", "StudyError", before, before.partition("+")[2]]
    later = printed(copy, "import selection; print(selection.NEW, md.__version__)")
    assert later[0] == "1"
    assert later[1] != before


def test_a_module_that_is_edited_and_reloaded_matches_no_release(copy):
    reload = """
import importlib, selection
print(md.running.fingerprint())
open("selection/__init__.py", "a").write("NEW = 1")
print(importlib.reload(selection).NEW, md.running.fingerprint())
"""
    old, value, mixed = printed(copy, reload)
    assert value == "1"
    assert len({old, mixed, *printed(copy, "print(md.running.fingerprint())")}) == 3


@pytest.mark.parametrize("name", ["selection", "covariates"])
def test_a_users_script_in_a_later_folder_is_not_run(copy, name):
    (copy / "mine").mkdir()
    (copy / "mine" / f"{name}.py").write_text("raise SystemExit(3)")
    code = f"os.chdir('mine'); import {name}; print(os.path.basename({name}.__file__))"
    assert printed(copy, code) == ["__init__.py"]


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_a_release_is_numbered_by_its_commits_or_by_the_wheel_that_it_came_in(copy):
    (bare,) = printed(copy)
    label = re.fullmatch(r"0\.1\.0\+(c[0-9a-f]{12})", bare)[1]
    git = ["git", "-C", copy, "-c", "user.name=a", "-c", "user.email=a@example.org"]
    for words in (["init"], *[["commit", "--allow-empty", "--no-gpg-sign", "-m", "a"]] * 2):
        subprocess.run([*git, *words], check=True, capture_output=True)
    file = copy / "selection" / "criteria.py"
    file.write_bytes(file.read_bytes().replace(b"\r\n", b"\n").replace(b"\n", b"\r\n"))
    assert printed(copy) == [f"0.1.2+{label}"]
    (copy / f"maunderderiso-0.1.77+{label}.dist-info").mkdir()
    assert printed(copy) == [f"0.1.77+{label}"]


def test_a_library_is_known_by_the_version_that_was_imported(monkeypatch):
    monkeypatch.setattr("numpy.__version__", "1.2.3")
    assert running.library_versions("numpy") == {"numpy": "1.2.3"}
