"""Compiled programs that are kept from one process to the next."""

import os
import subprocess
import sys
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from maunderderiso.compute import cache, runtime
from maunderderiso.compute.kernels import log1p
from maunderderiso.lifecycle.model.likelihood import Likelihood
from maunderderiso.lifecycle.model.prepared import prepare

X = np.arange(3.0)
posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="permissions are POSIX's")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    if jax.config.values["jax_compilation_cache_dir"]:
        pytest.skip("JAX's own cache is set, and takes the place of ours")
    return cache.private_folder()


def afresh(function, x=X):
    """As a new process would, which has nothing in memory."""
    program = runtime._compiled.__wrapped__
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(runtime, "_compiled", program)
        return runtime.run(function, runtime.Device("cpu", 1), x)


def test_a_kept_program_is_not_traced_again_and_no_setting_changes(folder, monkeypatch):
    settings = dict(jax.config.values)
    np.testing.assert_allclose(afresh(log1p), np.log1p(X))
    monkeypatch.setattr(jax, "jit", None)
    np.testing.assert_allclose(afresh(log1p, X + 1), np.log1p(X + 1))
    assert len(list(folder.iterdir())) == 1
    assert jax.config.values == settings


def test_a_users_function_is_known_by_what_it_computes(folder):
    for scale in (2.0, 3.0, 2.0):
        weights = np.r_[np.ones(5000), scale]
        assert afresh(lambda x, w=weights: jnp.sum(x[1] * w)) == 5000 + scale
    assert len(list(folder.iterdir())) == 2


def test_every_field_of_a_layout_tells_programs_apart(smelt):
    layout = prepare(smelt).layout
    words = cache.described(Likelihood(layout))
    assert words == cache.described(Likelihood(replace(layout)))
    for change in (
        {"gauss_newton": True},
        {"censored": True},
        {"initial_sd": (1.0,)},
        {"years": 36},
    ):
        assert cache.described(Likelihood(replace(layout, **change))) not in (words, None)
    assert cache.described((layout, lambda: 0)) is None


def test_a_damaged_or_misplaced_program_is_compiled_again(folder):
    afresh(jnp.sin)
    (other,) = folder.iterdir()
    afresh(log1p)
    (own,) = set(folder.iterdir()) - {other}
    whole = own.read_bytes()
    for damaged in (b"", whole[:-50], whole[:100] + b"?" + whole[101:], other.read_bytes()):
        own.write_bytes(damaged)
        np.testing.assert_allclose(afresh(log1p), np.log1p(X))
        assert own.read_bytes() != damaged


@posix
def test_what_others_could_have_written_is_not_used(folder):
    afresh(log1p)
    (file,) = folder.iterdir()
    assert (folder.stat().st_mode | file.stat().st_mode) & 0o077 == 0
    file.chmod(0o666)
    with runtime.Device("cpu", 1).in_use():
        assert cache.load(file) is None
    folder.chmod(0o777)
    assert cache.private_folder() is None
    np.testing.assert_allclose(afresh(log1p), np.log1p(X))


def test_a_folder_that_cannot_be_made_costs_only_time(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    np.testing.assert_allclose(afresh(log1p), np.log1p(X))


def test_the_programs_used_longest_ago_go_first(folder, monkeypatch):
    for age, name in enumerate(("recent", "old"), 1):
        (folder / name).write_bytes(bytes(600_000))
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    monkeypatch.setattr(cache, "_LARGEST_BYTES", 1_000_000)
    afresh(log1p)
    assert sorted(file.suffix or file.name for file in folder.iterdir()) == [".program", "recent"]


@pytest.mark.slow
def test_later_scripts_give_the_same_numbers_from_the_kept_programs(folder):
    """The second model has a block that is large enough to go to LAPACK."""
    script = """
import numpy as np, jax.numpy as jnp, maunderderiso as md
print(md.fit(md.load_study("delta-smelt"), md.Model(effects=["TpAJ_LB"])).loglik)
y = np.sin(np.arange(70))
def dense(fixed, random):
    return -jnp.sum((y - fixed["mean"] - jnp.cumsum(random["u"])) ** 2 + random["u"] ** 2)
print(md.marginalize(dense, {"mean": 0.0}, {"u": np.zeros(70)}).fit().loglik)
"""
    runs = []
    for _ in range(2):
        done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
        runs.append((done.stdout, done.stderr, {f: f.stat().st_ino for f in folder.iterdir()}))
    assert runs[0] == runs[1]
    assert len(runs[0][2]) >= 2


def test_the_limit_covers_every_processor_and_a_killed_runs_draft_goes(folder, monkeypatch):
    (other := folder.with_name("compiled-other")).mkdir()
    for path, size in ((other / "old.program", 1_000_000), (folder / "killed.draft", 1)):
        path.write_bytes(bytes(size))
        os.utime(path, (1e9 - size, 1e9 - size))
    monkeypatch.setattr(cache, "_LARGEST_BYTES", 1_000_000)
    afresh(log1p)
    assert [file.parent for file in folder.parent.glob("*/*")] == [folder]


def test_a_full_disk_leaves_no_draft(folder, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(type(folder), "write_bytes", full)
    np.testing.assert_allclose(afresh(log1p), np.log1p(X))
    assert not list(folder.iterdir())


def test_other_code_does_not_use_a_kept_program(folder, monkeypatch):
    afresh(log1p)
    monkeypatch.setattr(cache.running, "fingerprint", lambda: "other")
    afresh(log1p)
    assert len(list(folder.iterdir())) == 2
