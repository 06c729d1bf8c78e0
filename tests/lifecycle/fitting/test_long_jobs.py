"""Threads, batch widths, clusters and checkpoints all give one answer."""

import itertools
import os
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso import running
from maunderderiso.lifecycle.fitting import dispatch
from tests.conftest import DATA, JRABH


@pytest.fixture(scope="module")
def models(smelt):
    names = smelt.candidates["name"][:18]
    return [md.Model(JRABH, chosen) for chosen in itertools.combinations(names, 3)]


@pytest.fixture(scope="module")
def expected(smelt, models):
    return md.fit_many(smelt, models, estimates=True)


def same_selection(a, b):
    for name in ("density", "models", "steps", "weights"):
        pd.testing.assert_frame_equal(getattr(a, name), getattr(b, name), check_exact=True)
    pd.testing.assert_frame_equal(a.best.parameters, b.best.parameters, check_exact=True)


def test_a_result_does_not_depend_on_its_neighbours_or_the_threads(smelt, models, expected):
    backwards = md.fit_many(smelt, models[::-1], threads=1)
    assert backwards["loglik"].tolist()[::-1] == expected["loglik"].tolist()


def test_the_wide_program_that_a_gpu_runs_agrees(smelt, models, expected):
    wide = md.fit_many(smelt, models[:21], batch_width=8)
    good = wide["converged"]
    # In one, a coefficient runs away with b, so that there is no optimum to agree on.
    assert good.tolist() == expected["converged"][:21].tolist()
    assert good.sum() >= 20
    # The two round differently, and each stops within 2e-5 of the optimum.
    np.testing.assert_allclose(
        wide["loglik"][good], expected["loglik"][:21][good], atol=4e-5, rtol=0
    )


def test_an_absent_gpu_is_a_clear_error(smelt):
    import jax

    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    for attempt in (
        md.fit,
        md.select,
        lambda study, **device: md.fit_many(study, md.Model(), **device),
    ):
        with pytest.raises(md.StudyError, match="no GPU on this machine"):
            attempt(smelt, device="gpu")


def test_an_endless_stream_is_consumed_only_as_needed(smelt):
    pieces = md.iter_fits(smelt, itertools.repeat(md.Model()), threads=1)
    assert next(pieces)["converged"].all()
    pieces.close()


def test_no_models_is_an_empty_table(smelt):
    assert md.fit_many(smelt, [])["loglik"].empty


def test_a_checkpoint_refits_only_what_is_missing_or_damaged(
    smelt, models, expected, tmp_path, monkeypatch
):
    md.fit_many(smelt, models, checkpoint=tmp_path)
    first, second, *_ = sorted(tmp_path.glob("*.chunk"))
    first.unlink()
    second.write_bytes(second.read_bytes().replace(b"1", b"2"))
    calls, solve = [], dispatch.solve
    monkeypatch.setattr(dispatch, "solve", lambda *arguments: calls.append(1) or solve(*arguments))
    resumed = md.fit_many(smelt, models, estimates=True, checkpoint=tmp_path)
    assert len(calls) == 2
    pd.testing.assert_frame_equal(resumed, expected, check_exact=True)


def test_a_checkpoint_is_read_by_the_code_that_wrote_it_and_no_other(smelt, tmp_path, monkeypatch):
    folder = shutil.copytree(DATA / "formats" / "checkpoint_3", tmp_path / "checkpoint")
    (released,) = folder.glob("*.chunk")
    md.fit_many(smelt, [md.Model()], checkpoint=folder)
    (own,) = set(folder.glob("*.chunk")) - {released}
    released.replace(own)
    monkeypatch.setattr(dispatch, "solve", lambda *_: 1 / 0)
    assert md.fit_many(smelt, [md.Model()], checkpoint=folder)["loglik"][0] == pytest.approx(
        -598.39516868
    )
    monkeypatch.setattr(running, "fingerprint", lambda: "other")
    with pytest.raises(ZeroDivisionError):
        md.fit_many(smelt, [md.Model()], checkpoint=folder)


def test_a_checkpoint_of_another_study_is_refused(smelt, tmp_path):
    md.fit_many(smelt, [md.Model()], checkpoint=tmp_path)
    with pytest.raises(md.StudyError, match="different study"):
        md.select(smelt.replace(indices=smelt.indices.iloc[1:]), checkpoint=tmp_path)


def wait_for_chunks(folder, count, running):
    for _ in range(30_000):
        if len(list(folder.glob("*.chunk"))) >= count or not running():
            return
        time.sleep(0.01)


@pytest.mark.slow
def test_a_killed_run_resumes_to_the_same_results(selection, tmp_path):
    out, checkpoint = tmp_path / "out", tmp_path / "checkpoint"
    command = [
        sys.executable,
        "-m",
        "maunderderiso",
        "run",
        "delta-smelt",
        "--quiet",
        "--no-evidence",
        "--out",
        out,
        "--checkpoint",
        checkpoint,
    ]
    with subprocess.Popen(command) as process:
        wait_for_chunks(checkpoint, 8, lambda: process.poll() is None)
        process.kill()
    assert not out.exists()
    kept = {path: path.stat().st_mtime_ns for path in checkpoint.glob("*.chunk")}
    subprocess.run(command, check=True)
    assert 8 <= len(kept) < len(list(checkpoint.glob("*.chunk")))
    assert kept == {path: path.stat().st_mtime_ns for path in kept}
    same_selection(md.load(out), selection)


@pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::pytest.PytestUnraisableExceptionWarning"
)
@pytest.mark.slow
def test_a_cluster_gives_the_threads_results_though_a_worker_is_killed(
    smelt, selection, models, expected, tmp_path
):
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Client, LocalCluster

    settings = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**settings) as cluster,
        Client(cluster) as client,
        ThreadPoolExecutor() as pool,
    ):
        pd.testing.assert_frame_equal(
            md.fit_many(smelt, models, estimates=True, client=client), expected, check_exact=True
        )
        victim = next(iter(client.run(os.getpid).values()))
        search = pool.submit(md.select, smelt, client=client, checkpoint=tmp_path / "checkpoint")
        wait_for_chunks(tmp_path / "checkpoint", 6, lambda: not search.done())
        os.kill(victim, getattr(signal, "SIGKILL", signal.SIGTERM))
        assert not search.done()
        same_selection(search.result(), selection)

        command = [
            "run",
            "delta-smelt",
            "--quiet",
            "--out",
            tmp_path / "out",
            "--scheduler",
            cluster.scheduler_address,
        ]
        subprocess.run([sys.executable, "-m", "maunderderiso", *command], check=True)
        same_selection(md.load(tmp_path / "out"), selection)
