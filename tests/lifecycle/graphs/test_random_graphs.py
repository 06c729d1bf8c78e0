"""Small life cycles of any shape, against a dense Laplace approximation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import maunderderiso as md
from tests.graph_oracle import GraphOracle, random_study
from tests.lifecycle.graphs import stocked


def check_against_the_oracle(seed, error="lognormal"):
    keys, model, truth = random_study(seed)
    keys["error"] = error
    study = md.Study(**keys)
    if len([name for name in truth if "initial" in name]) == 1 and not (
        keys["splits"] or keys["sums"]
    ):
        name = next(name for name in truth if "initial" in name)
        truth[
            "log_initial"
            if keys["transitions"][study.stages[-1]]["lag"] == keys["year_step"]
            else name
        ] = truth.pop(name)
    study = md.simulate(study, md.Model(**model), truth, seed=seed)
    # Nine years cannot determine every parameter, so each has a prior at its true value.
    priors = {name: (value, 0.2) for name, value in truth.items()}
    fit = md.fit(study, md.Model(**model, priors=priors, fixed={}))
    shares = {s: {next(iter(split["to"])): 0.15} for s, split in keys["splits"].items()}
    check_fit(fit, keys, truth, seed, shares=shares)


def check_fit(fit, keys, truth, seed, **scenario):
    """Its likelihood, slope, curvature, abundances and impact. The priors are at `truth`."""
    assert fit.converged, fit.problems
    oracle, p = GraphOracle(fit.study, keys, fit.model), fit.parameters["estimate"].to_dict()
    loglik, mode, hessian = oracle.solve(p)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    logs = oracle.logs(p, mode).ravel()
    np.testing.assert_allclose(fit.abundance["log_abundance"], emptied(logs), atol=1e-5)

    # Along a unit direction of the whitened parameters the slope is 0 and the curvature is 1.
    names, root = list(fit.covariance.index), np.linalg.cholesky(fit.covariance)
    unit = np.random.default_rng(seed).normal(size=len(names))
    heights = []
    for size in (0.02, 0, -0.02):
        shift = dict(zip(names, size * root @ unit / np.linalg.norm(unit), strict=True))
        moved = {name: value + shift[name] for name, value in p.items()}
        prior = -0.5 * sum(((moved[name] - truth[name]) / 0.2) ** 2 for name in truth)
        heights.append(oracle.solve(moved, mode)[0] + prior)
    up, middle, down = heights
    assert (up - down) / 0.04 == pytest.approx(0, abs=1e-3)
    assert (2 * middle - up - down) / 0.02**2 == pytest.approx(1, abs=0.01)

    def derived(p, z):
        actual, changed = oracle.logs(p, z), oracle.logs(p, z, ["e0"], **scenario)
        return np.concatenate([actual, changed, changed - actual]).reshape(-1, *z.shape[1:])

    by_z, by_p = oracle.slope(lambda z: derived(p, z), mode), []
    for name in names:
        up, down = (p | {name: p[name] + step} for step in (1e-4, -1e-4))
        pull = np.subtract(
            *(oracle.slope(lambda z, q=q: oracle.joint(q, z), mode) for q in (up, down))
        )
        by_p.append(
            (derived(up, mode) - derived(down, mode) - by_z @ np.linalg.solve(hessian, pull)) / 2e-4
        )
    precision = oracle.information(p, mode) if oracle.gauss_newton else hessian
    joint = (
        by_z @ np.linalg.solve(precision, by_z.T)
        + np.transpose(by_p) @ fit.covariance.to_numpy() @ by_p
    )
    table, columns = md.impact(fit, "e0", **scenario).table, ["abundance", "scenario", "ratio"]
    ours, se = (
        table[[f"log_{c}{end}" for c in columns]].to_numpy().T.ravel() for end in ("", "_se")
    )
    np.testing.assert_allclose(ours, emptied(derived(p, mode)), atol=1e-5)
    theirs = np.where(np.isfinite(ours), np.sqrt(np.diag(joint)), 0)
    np.testing.assert_allclose(se, theirs, rtol=2e-3, atol=1e-6)


def emptied(logs):
    return np.where(np.abs(logs) > 600, np.copysign(np.inf, logs), logs)


@pytest.mark.slow
def test_the_gauss_newton_form_with_inputs_drift_tags_and_crowding_by_another():
    """The scenarios fill an empty stage, empty a full one, and remove more than there is."""
    keys = stocked.stocked_keys() | {"approximation": "gauss-newton"}
    fit = md.fit(md.Study(**keys), stocked.WITH_PRIORS)
    for replace in ({"releases": 700, "fry": 0}, {"releases": 0, "taken": 330}):
        check_fit(fit, keys, stocked.TRUTH, 0, replace=replace)


@pytest.mark.slow
@pytest.mark.parametrize("error", ["lognormal", "student"])
def test_a_life_cycle_with_every_feature(error):
    check_against_the_oracle(51, error)


@pytest.mark.slow
@settings(max_examples=6)
@given(st.integers(0, 10_000))
def test_random_life_cycles(seed):
    check_against_the_oracle(seed)
