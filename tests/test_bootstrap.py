"""bootstrap.py makes a real environment here, with pip's own work left out."""

import os
import signal
import subprocess
import sys
import venv

import pytest

import bootstrap

pytestmark = pytest.mark.skipif(os.name == "nt", reason="Windows copies its interpreters")


@pytest.fixture
def installs(tmp_path, monkeypatch):
    calls = []

    def add(name):
        about = next(tmp_path.glob("lib/*/site-packages")) / f"{name}-1.dist-info"
        about.mkdir(exist_ok=True)
        (about / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")

    def install(command):
        calls.append(command)
        add("maunderderiso")
        add("jaxlib")

    monkeypatch.setenv("MAUNDERDERISO_VENV", str(tmp_path))
    monkeypatch.setattr(venv.EnvBuilder, "_setup_pip", lambda *_: add("pip"))
    monkeypatch.setattr(subprocess, "call", install)
    return calls


def test_the_interpreter_is_linked_and_the_package_installed_once(installs):
    assert bootstrap.python_with("").is_symlink()
    bootstrap.python_with("")
    assert len(installs) == 1


@pytest.mark.parametrize("fault", ["no pip", "dangling", "aborts"])
def test_a_half_made_environment_is_mended(installs, tmp_path, fault):
    if fault == "no pip":
        venv.create(tmp_path, symlinks=True)
    else:
        python = bootstrap.python_with("")
        python.unlink()
        if fault == "dangling":
            python.symlink_to(tmp_path / "uninstalled")
        else:
            python.write_text("#!/bin/sh\nexit 134\n")
            python.chmod(0o755)
    assert bootstrap.has(bootstrap.python_with(""), "pip", "maunderderiso")


def test_a_folder_of_other_files_is_left_alone(installs, tmp_path):
    (tmp_path / "installed-nets.txt").write_text("mine")
    with pytest.raises(SystemExit, match="not a Python environment"):
        bootstrap.python_with("")
    assert [path.name for path in tmp_path.iterdir()] == ["installed-nets.txt"]


def test_the_site_is_built_strictly_with_its_own_extra(monkeypatch, capsys):
    calls = []
    monkeypatch.setattr(bootstrap, "python_with", lambda extras: f"python{extras}")
    monkeypatch.setattr(subprocess, "call", lambda command, cwd: calls.append(command) or 1)
    assert bootstrap.main(["docs"]) == 1
    assert calls[0][:3] == ["python[docs]", "-m", "sphinx"]
    assert {"--fail-on-warning", "site"} <= set(calls[0])
    assert not capsys.readouterr().out


def test_ctrl_c_lets_the_command_finish_and_gives_no_traceback():
    child = """import sys, time
try:
    print(flush=True); time.sleep(60)
except KeyboardInterrupt:
    time.sleep(0.5); print("tidied"); sys.exit(130)"""
    parent = f"""import bootstrap, signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
bootstrap.call([sys.executable, "-c", {child!r}])"""
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(
        [sys.executable, "-c", parent], cwd=bootstrap.ROOT, start_new_session=True, **pipes
    ) as process:
        process.stdout.readline()
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate() == ("tidied\n", "")
    assert process.returncode == 130
