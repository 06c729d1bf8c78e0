"""Several populations on a cluster, from a checkpoint, and searched again in a bootstrap."""

import pickle
from dataclasses import replace

import pandas as pd
import pytest

import maunderderiso as md
from maunderderiso.lifecycle.fitting import dispatch
from maunderderiso.lifecycle.model import kinds
from tests.lifecycle.populations.conftest import MODEL

MODELS = [MODEL, replace(MODEL, effects=[]), replace(MODEL, fixed={"warm[S]": 0.0})]


@pytest.fixture(scope="module")
def searchable(stocks):
    """Its search fits models of the shape that is compiled already."""
    keys = {key: getattr(MODEL, key) for key in ("autocorrelated", "synchronous", "pooling")}
    return stocks.replace(scenarios={"ricker": MODEL.density}, **keys)


@pytest.fixture(scope="module")
def searched(searchable):
    return md.select(searchable, memory=False)


def unfitted(*_):
    raise AssertionError("a finished chunk was fitted again")


def test_a_worker_gets_the_very_same_kinds_of_parameter():
    for kind in (*kinds.KINDS, kinds.BETWEEN, kinds.EFFECT):
        assert pickle.loads(pickle.dumps(kind)) is kind


def test_a_checkpoint_resumes_and_tells_the_models_apart(stocks, pooled, tmp_path, monkeypatch):
    first = md.fit_many(stocks, MODELS, estimates=True, checkpoint=tmp_path)
    assert first["loglik"][0] == pytest.approx(pooled.loglik, abs=1e-4)
    assert first["k"].tolist() == [9, 6, 8]
    monkeypatch.setattr(dispatch, "solve", unfitted)
    again = md.fit_many(stocks, MODELS, estimates=True, checkpoint=tmp_path)
    pd.testing.assert_frame_equal(again, first)
    with pytest.raises(AssertionError, match="fitted again"):
        md.fit_many(
            stocks, [*MODELS[:2], replace(MODEL, fixed={"warm[N]": 0.0})], checkpoint=tmp_path
        )


@pytest.mark.slow
def test_a_search_is_the_same_on_a_cluster_and_resumed(
    searchable, searched, pooled, tmp_path, monkeypatch
):
    distributed = pytest.importorskip("distributed")
    where = {"processes": False, "n_workers": 1, "dashboard_address": None, "protocol": "inproc"}
    with distributed.Client(**where) as client:
        far = md.select(searchable, memory=False, client=client, checkpoint=tmp_path)
        table = md.fit_many(searchable, MODELS, client=client)
    pd.testing.assert_frame_equal(far.models, searched.models)
    pd.testing.assert_frame_equal(table, md.fit_many(searchable, MODELS))
    assert far.best.loglik == pytest.approx(pooled.loglik, abs=1e-4)
    monkeypatch.setattr(dispatch, "solve", unfitted)
    pd.testing.assert_frame_equal(
        md.select(searchable, memory=False, checkpoint=tmp_path).models, far.models
    )


@pytest.mark.slow
def test_a_search_is_averaged_and_repeated(searched, tmp_path):
    repeated, mean = md.bootstrap(searched, 3), md.average(searched, share=1)
    assert repeated.failures == 0
    assert repeated.effects.loc["warm", "chosen"] == 1 > repeated.false_selection_rate
    assert repeated.impacts.empty
    assert "Impacts are left out" in str(repeated)
    assert mean.models["aicc"].min() == pytest.approx(searched.best.aicc, abs=1e-3)
    md.write_results(searched, tmp_path, [repeated, mean, md.project(searched.best, 2, draws=50)])
    impacts = pd.read_csv(tmp_path / "average_impact.csv")
    assert tuple(impacts["population"].unique()) == searched.study.populations
    assert pd.read_csv(tmp_path / "projection_together.csv")["at_least"].max() == 6
