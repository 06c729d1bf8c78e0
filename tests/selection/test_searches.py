"""The searches on linear regressions, which can be enumerated."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls

from selection.criteria import aicc, akaike_weights
from selection.exhaustive import count_models, exhaustive
from selection.stepwise import stepwise
from selection.trials import Outcome, Pool, run_together

N, NAMES = 40, tuple("abcdefgh")
POOLS = [
    Pool(NAMES),
    Pool(NAMES, groups={"a": "x", "b": "x", "f": "y", "g": "y", "h": "y"}),
    Pool(
        NAMES, groups={"a": "x", "h": "x"}, requires={"c": ("a", "a"), "d": ("a", "b"), "g": ("f",)}
    ),
    Pool(
        NAMES[1:],
        forced=("a",),
        groups={"a": "x", "b": "x"},
        requires={"c": ("a", "d"), "e": ("b",)},
    ),
]


class Regression:
    """Every coefficient should be positive. Some bounding fits fail, with a misleading value."""

    def __init__(self, seed, pool, failing=0.0):
        self.rng, self.pool, self.failing = np.random.default_rng(seed), pool, failing
        self.x = self.rng.normal(size=(N, len(NAMES))) + 0.7 * self.rng.normal(size=(N, 1))
        self.y = self.x @ self.rng.choice([0, 0, 0.3, 0.6, -0.4], len(NAMES)) + self.rng.normal(
            size=N
        )

    def fit(self, effects, bound=False):
        names = (*self.pool.forced, *effects)
        x = self.x[:, [NAMES.index(name) for name in names]]
        beta = nnls(x, self.y)[0] if bound and names else np.linalg.lstsq(x, self.y)[0]
        loglik, k = -0.5 * N * np.log(np.mean((self.y - x @ beta) ** 2)), 1 + len(names)
        if bound and self.rng.random() < self.failing:
            return Outcome(k, -1e6, 1e6, False, "failed", ())
        wrong = tuple(name for name, value in zip(names, beta, strict=True) if value < 0)
        idle = frozenset(name for name, value in zip(names, beta, strict=True) if value == 0)
        return Outcome(k, loglik, aicc(loglik, k, N), True, "", wrong, idle=idle)

    def __call__(self, requests):
        return [self.fit(request.effects, request.bound) for request in requests]


@given(
    st.integers(0, 10_000),
    st.sampled_from(POOLS),
    st.sampled_from([0, 0.3, 1]),
    st.sampled_from([0, 4]),
)
def test_branch_and_bound_equals_brute_force(seed, pool, failing, within):
    family = Regression(seed, pool, failing)
    subsets = [
        s for size in range(9) for s in itertools.combinations(pool.names, size) if pool.allows(s)
    ]
    scores = {frozenset(s): o.aicc for s in subsets if not (o := family.fit(s)).wrong_signs}
    ((trials, census),) = run_together([exhaustive("only", pool, N, within)], family)
    limit = min(scores.values(), default=0) + within + 1e-9
    found = {frozenset(t.effects) for t in trials if not t.reason and t.outcome.aicc <= limit}
    assert found == {subset for subset, score in scores.items() if score <= limit}
    assert count_models(pool) == len(subsets) == census.fitted + census.pruned
    assert census.bounds_exceeded == 0
    assert (census.pruned == 0) == (failing == 1) or pool.forced


@pytest.mark.parametrize("mendable", [True, False])
def test_a_bound_at_a_local_optimum_is_repaired_and_its_branch_searched_again(mendable):
    family, pool = Regression(3, POOLS[0]), POOLS[0]

    def stuck_at_the_root(requests):
        """It is so low that it leaves only the first effect to be tried without."""
        found = family(requests)
        for at, request in enumerate(requests):
            if request.bound and request.effects == NAMES and not (mendable and request.parent):
                found[at] = found[at]._replace(loglik=low, idle=frozenset())
        return found

    ((expected, census),) = run_together([exhaustive("only", pool, N, 4)], family)
    low, near = 1.2 - (census.best_aicc + 4) / 2, census.best_aicc + 4
    ((trials, mended),) = run_together([exhaustive("only", pool, N, 4)], stuck_at_the_root)
    assert (mended.bounds_repaired > 0, mended.bounds_exceeded > 0) == (mendable, not mendable)
    before, after = (
        {frozenset(t.effects) for t in found if not t.reason and t.outcome.aicc <= near}
        for found in (expected, trials)
    )
    assert after == before or not mendable


@given(st.integers(0, 10_000), st.sampled_from(POOLS))
def test_the_stepwise_search_keeps_to_the_rules(seed, pool):
    ((trials, steps),) = run_together([stepwise("only", pool, 4.0, None)], Regression(seed, pool))
    assert all(pool.allows(trial.effects) for trial in trials)
    assert [bool(step.stopped) for step in steps] == [False] * (len(steps) - 1) + [True]
    retained = set()
    for step in steps:
        for trial in (t for t in trials if t.step == step.step):
            added = set(trial.effects) - retained
            assert retained < set(trial.effects)
            assert bool(trial.reason) == bool(added & set(trial.outcome.wrong_signs))
        retained |= set(step.retained)


def test_ties_go_by_table_order_and_never_to_one_group():
    pool = Pool(tuple("abcd"), groups={"a": "x", "b": "x"})

    def family(requests):
        gains = {"a": 3.0, "b": 3.0 + 1e-7, "c": 1.0, "d": 1.0 + 1e-7}
        return [Outcome(1, 0, -sum(map(gains.get, r.effects)), True, "", ()) for r in requests]

    (path,) = run_together([stepwise("only", pool, 4.0, None)], family)
    assert [step.retained for step in path.steps] == [("a", "c"), ("d",)]


def test_aicc_and_weights():
    assert aicc(-553.0005, 17, 80) == pytest.approx(1149.872, abs=1e-3)
    assert math.isnan(aicc(0, 9, 10))
    weights = akaike_weights([1e4, 1e4 + 2 * math.log(3), math.nan], [True, True, False])
    np.testing.assert_allclose(weights, [0.75, 0.25, 0])
