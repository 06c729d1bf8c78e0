"""The two-covariates-at-a-time search: step 2 of the manuscript's Table 1."""

import math
from itertools import combinations, count
from typing import NamedTuple

from selection.criteria import akaike_weights
from selection.trials import Pool, Request, Search, Trial

_TIE_DECIMALS = 4


class Step(NamedTuple):
    """`retained` holds the effects that this step added; it is empty where the search stopped."""

    scenario: str
    step: int
    best_one_added: float
    best_two_added: float
    retained: tuple[str, ...]
    weights: dict[str, float]
    stopped: str


class Path(NamedTuple):
    trials: list[Trial]
    steps: list[Step]


def stepwise(scenario: str, pool: Pool, stop_delta: float, max_steps: int | None) -> Search[Path]:
    """Step 0 is the model without effects."""
    request = Request(scenario, ())
    (parent,) = yield [request]
    path = Path([Trial.judged(request, 0, parent, ())], [])
    best = math.inf if path.trials[0].reason else parent.aicc
    retained: tuple[str, ...] = ()
    for step in count(1):
        left = [name for name in pool.names if name not in retained]
        additions = [*combinations(left, 1), *combinations(left, 2)]
        additions = [added for added in additions if pool.allows(retained + added)]
        if not additions:
            break
        requests = [Request(scenario, retained + added, parent) for added in additions]
        outcomes = yield requests
        trials = {
            added: Trial.judged(request, step, outcome, added)
            for added, request, outcome in zip(additions, requests, outcomes, strict=True)
        }
        path.trials.extend(trials.values())
        weights = _summed_weights(left, trials)
        admissible = {added: t.outcome.aicc for added, t in trials.items() if not t.reason}
        lowest = min(admissible.values(), default=math.inf)
        chosen, stopped = _top_two(weights, trials), ""
        if not admissible:
            chosen, stopped = (), "no model is admissible"
        elif lowest > best + stop_delta:
            chosen, stopped = (
                (),
                f"the best model is more than {stop_delta:g} above the lowest AICc",
            )
        elif set(weights) <= set(chosen):
            stopped = "no candidate is left"
        elif step == max_steps:
            stopped = "the step limit was reached"
        one, two = (
            min(
                (score for added, score in admissible.items() if len(added) == size),
                default=math.nan,
            )
            for size in (1, 2)
        )
        path.steps.append(Step(scenario, step, one, two, chosen, weights, stopped))
        if stopped:
            break
        best, retained = min(best, lowest), retained + chosen
        kept = trials[next(added for added in trials if set(added) == set(chosen))].outcome
        parent = kept if kept.converged else parent
    if path.steps and not path.steps[-1].stopped:
        path.steps[-1] = path.steps[-1]._replace(stopped="no candidate is left")
    return path


def _summed_weights(left: list[str], trials: dict[tuple[str, ...], Trial]) -> dict[str, float]:
    """Each effect's Akaike weight, summed over the singles and pairs that hold it."""
    scores = [trial.outcome.aicc for trial in trials.values()]
    weights = akaike_weights(scores, [not trial.reason for trial in trials.values()])
    sums: dict[str, float] = {}
    for added, weight in zip(trials, weights.tolist(), strict=True):
        for name in added:
            sums[name] = sums.get(name, 0.0) + weight
    return {name: sums[name] for name in left if name in sums}


def _top_two(weights: dict[str, float], trials: dict[tuple[str, ...], Trial]) -> tuple[str, ...]:
    """The highest two that may enter together. The sort is stable, so ties go by table order."""
    ranked = sorted(weights, key=lambda name: -round(weights[name], _TIE_DECIMALS))
    for position, first in enumerate(ranked):
        for second in ranked[position + 1 :]:
            if (first, second) in trials or (second, first) in trials:
                return first, second
        if (first,) in trials:
            return (first,)
    return ()
