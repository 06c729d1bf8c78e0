"""A container's quota, and a cluster that is lost or runs other code."""

import os
from concurrent.futures import CancelledError, Future
from types import SimpleNamespace

import pytest

import maunderderiso as md
from maunderderiso import running
from maunderderiso.compute import cores
from maunderderiso.compute.resources import Resources

V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/", {"cpu.max": "max 100000\n"}, 64),
        ("0::/", {"cpu.max": "9900000 100000\n"}, 64),
        ("0::/a/b", {"a/cpu.max": "200000 100000", "a/b/cpu.max": "800000 100000"}, 2),
        ("3:cpu,cpuacct:/docker/unseen", V1 | {"cpu/cpu.cfs_quota_us": "50000\n"}, 1),
        ("3:cpu:/", V1 | {"cpu/cpu.cfs_quota_us": "-1\n"}, 64),
        (
            "4:memory:/b\n3:cpu,cpuacct:/a",
            {"cpu,cpuacct/a/cpu.cfs_quota_us": "40000", "cpu,cpuacct/a/cpu.cfs_period_us": "10000"},
            4,
        ),
        (None, {}, 64),
    ],
)
def test_a_quota_limits_the_cores(tmp_path, monkeypatch, membership, files, expected):
    for name, text in (files | ({"own": membership} if membership else {})).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert cores.cores() == expected


def cluster(worker=lambda task: task()):
    def submit(task, pure):
        future = Future()
        future.result = lambda: worker(task)
        return future

    return SimpleNamespace(nthreads=lambda: {"worker": 1}, submit=submit)


def roots(client, numbers=(4, 9)):
    return list(Resources(client=client).map(lambda n: n**0.5, numbers))


def test_a_clusters_results_and_the_works_own_errors_come_back():
    assert roots(cluster()) == [2, 3]
    with pytest.raises(TypeError):
        roots(cluster(), ["four"])


@pytest.mark.parametrize("before_fingerprints", [False, True])
def test_a_worker_with_other_code_is_refused(monkeypatch, before_fingerprints):
    def worker(task):
        monkeypatch.setattr(md, "__version__", "0.0.7")
        monkeypatch.setattr(running, "fingerprint", lambda: "other")
        if before_fingerprints:
            monkeypatch.delattr(running, "fingerprint")
        return task()

    with pytest.raises(md.StudyError, match="worker has maunderderiso 0.0.7, and this process"):
        roots(cluster(worker))


@pytest.mark.parametrize("call", ["nthreads", "submit", "result"])
def test_a_lost_scheduler_is_a_clear_error(call):
    def lost(*_, **__):
        raise CancelledError if call == "result" else OSError("Stream is closed")

    client = cluster(lost)
    setattr(client, call, lost)
    with pytest.raises(md.StudyError, match="cluster stopped before the work was done"):
        roots(client)
