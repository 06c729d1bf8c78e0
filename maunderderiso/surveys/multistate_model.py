"""Occupancy in ordered states, where a visit may see a lower state than the true one.

Each process is the chance of one more step up, given the step before. With three states this is the
"condbinom" form of unmarked's occuMS.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.compute.kernels import log_expit
from maunderderiso.general.solving import Maximum
from maunderderiso.surveys.formulas.design import Formula
from maunderderiso.surveys.likelihood import Halves, Seen, independent, summed
from maunderderiso.surveys.linear_predictor import predictors
from maunderderiso.surveys.occupancy_model import OccupancyModel


def process_names(top: int) -> tuple[list[str], list[str]]:
    """Those of the true state, and those of what is seen in each."""
    levels = range(1, top + 1)
    seen = [f"detection_{step}_in_{true}" for true in levels for step in range(1, true + 1)]
    return [f"state_{level}" for level in levels], seen


def _ladders(logits: Sequence[Array], top: int) -> tuple[Sequence[Array], list[Sequence[Array]]]:
    """The steps of the true state; and for each true state above 0, those of what is seen."""
    ends = top + np.cumsum(np.arange(top + 1))
    return logits[:top], [logits[ends[true] : ends[true + 1]] for true in range(top)]


def _log_chance(steps: Sequence[Array], reached: Array) -> Array:
    """Of climbing just this far."""
    terms = [
        (reached > at) * log_expit(step) + (reached == at) * log_expit(-step)
        for at, step in enumerate(steps)
    ]
    return sum(terms[1:], terms[0])


@dataclass(frozen=True)
class _States:
    top: int

    def __call__(self, theta: Array, data: Seen) -> Halves:
        true, seen = _ladders(predictors(data.linear, theta)[:-1], self.top)

        def evidence(_: Array | float, segment: Array, count: int) -> Array:
            by_state = [0 * data.y, *(_log_chance(steps, data.y) for steps in seen)]
            by_visit = namespace(theta).stack(by_state, axis=1) * data.used[:, None]
            return summed(by_visit, segment, count)

        prior = _log_chance([step[:, None] for step in true], np.arange(self.top + 1))
        return independent(evidence, prior, data)


def _climbed(steps: Sequence[Array], random: np.random.Generator) -> np.ndarray:
    return np.cumprod(random.random(np.shape(steps)) < expit(steps), axis=0).sum(axis=0)


class ManyStates(OccupancyModel):
    def __init__(self, table: object, **formulas: str) -> None:
        self.arguments, self.top = formulas, sum(name.startswith("state_") for name in formulas)
        true, seen = ([Formula(formulas[n], n) for n in own] for own in process_names(self.top))
        self.read(table, [*true, *seen])
        processes = [
            *(self.by_site(formula, "logit") for formula in true),
            *map(self.by_visit, seen),
        ]
        self.set_up(_States(self.top), processes, {})

    def typical(self) -> list[float]:
        return [0.5] * len(self.processes)

    def expected(self, maximum: Maximum) -> np.ndarray:
        chances = self.states(maximum.theta, maximum.random, given_data=False)[self.group, 1:]
        _, seen = _ladders(self.predictors(maximum.theta), self.top)
        means = [np.cumprod(expit(steps), axis=0).sum(axis=0) for steps in seen]
        return np.sum(chances * np.transpose(means), axis=1)

    def draw(self, theta: np.ndarray, random: np.random.Generator) -> np.ndarray:
        true, seen = _ladders(self.predictors(theta), self.top)
        state = _climbed(true, random)[self.group]
        return 1.0 * np.choose(state, [0 * state, *(_climbed(steps, random) for steps in seen)])
