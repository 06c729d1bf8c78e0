"""What a GPU would be asked to run."""

from dataclasses import replace

import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.compute.runtime import Device
from maunderderiso.optimize import queue, solver


@pytest.mark.slow
def test_evidence_fits_many_models_at_once_and_fills_its_lanes(smelt, request, monkeypatch):
    study = smelt.replace(candidates=smelt.candidates.iloc[-3:], impacts={})
    expected = md.evidence(md.fit(study), replicates=50).table
    request.getfixturevalue("only_a_gpu")
    calls = []

    def one_by_one(objective, device, starts, tasks):
        """The wide programs would take a minute to compile."""
        calls.append((len(starts.theta), device.sized_for(len(starts.theta)).width))
        narrow = replace(device, platform="cpu", width=1, elastic=False)
        return queue.run_descents(objective, narrow, starts, tasks)

    in_use = Device.in_use
    monkeypatch.setattr(Device, "in_use", lambda self: in_use(replace(self, platform="gpu")))
    monkeypatch.setattr(solver, "run_descents", one_by_one)
    pd.testing.assert_frame_equal(md.evidence(md.fit(study), replicates=50).table, expected)
    assert (50, 64) in calls
    assert all(width <= 4 * fits for fits, width in calls)


def test_the_queue_compiles_the_width_that_suits_its_work(smelt, only_a_gpu, monkeypatch):
    class Asked(Exception):
        pass

    def run(program, device, rows):
        raise Asked(program.width, device.width)

    monkeypatch.setattr(queue, "run", run)
    with pytest.raises(Asked) as asked:
        md.fit_many(smelt, [md.Model()] * 20)
    assert asked.value.args == (64, 64)
