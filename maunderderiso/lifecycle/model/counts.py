"""Counts by stage, such as ages in a sample of the run: multinomial on the stages' shares."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.compute.arrays import Array, namespace
from maunderderiso.lifecycle.model.layout import Layout, Problem
from maunderderiso.lifecycle.model.observation_set import Pass, Truth
from maunderderiso.lifecycle.model.parameters import Rates
from maunderderiso.lifecycle.study.contents import Contents


def _places(study: Contents, layout: Layout) -> list[tuple[slice, np.ndarray]]:
    """Each table's rows among the set's, and its years."""
    ends = np.cumsum([0, *map(len, layout.counted)]).tolist()
    return [
        (slice(first, last), layout.before + np.searchsorted(study.years, table.index))
        for table, first, last in zip(study.compositions, ends, ends[1:], strict=False)
    ]


def count_arrays(study: Contents, layout: Layout) -> tuple[np.ndarray, np.ndarray, float]:
    """The counts and sample sizes, with the multinomial's constant and the n that `misfit` adds."""
    counts, sample_size = np.zeros((2, Counts().rows(layout), layout.before + layout.years))
    constant = 0.0
    for table, place in zip(study.compositions, _places(study, layout), strict=True):
        values = table.to_numpy().T
        counts[place], sample_size[place] = values, (totals := values.sum(axis=0))
        constant += sum(n + math.lgamma(n + 1) for n in totals.tolist())
        constant -= sum(math.lgamma(count + 1) for count in values.ravel().tolist())
    return counts, sample_size, constant


class Counts:
    key = "compositions"

    def rows(self, layout: Layout) -> int:
        return sum(map(len, layout.counted))

    def shown(self, layout: Layout, year: Pass) -> list[Any]:
        return [share for stages in layout.counted for share in year.log_shares(stages)]

    def n(self, study: Contents) -> int:
        return sum(len(table) * (table.shape[1] - 1) for table in study.compositions)

    def observed(self, study: Contents) -> np.ndarray:
        found = np.zeros((len(study.stages), len(study.years)), bool)
        for table in study.compositions:
            found |= np.outer(
                np.isin(study.stages, table.columns), np.isin(study.years, table.index)
            )
        return found

    def inputs(self, layout: Layout, problem: Problem, rate: Rates) -> tuple[Array, Array]:
        if problem.extras is None:
            return (none := np.zeros((0, layout.before + layout.years))), none
        return problem.extras.counts, problem.extras.sample_size

    def misfit(self, layout: Layout, inputs: tuple[Array, Array], shown: Array) -> Array:
        """The shares add up to 1, so the first term adds only n.

        With it each stage's term has its own minimum, and its curvature is the Fisher information.
        """
        counts, sample_size = inputs
        return sample_size * namespace(shown).exp(shown) - counts * shown

    def information(self, layout: Layout, inputs: tuple[Array, Array], shown: Array) -> Array:
        return inputs[1] * namespace(shown).exp(shown)

    def draw(self, truth: Truth, randoms: Sequence[np.random.Generator]) -> list[list[np.ndarray]]:
        """An effective sample size that is not whole is rounded, and the counts scaled back."""
        study, found = truth.study, [list[np.ndarray]() for _ in randoms]
        for table, place in zip(study.compositions, _places(study, truth.layout), strict=True):
            size = table.to_numpy().sum(axis=1, keepdims=True)
            whole = np.maximum(np.round(size), 1).astype(int)
            for own, random, logs in zip(found, randoms, truth.shown, strict=True):
                shares = np.exp(logs[place].T)
                counts = random.multinomial(whole[:, 0], shares / shares.sum(axis=1, keepdims=True))
                own.append(counts * size / whole)
        return found

    def as_table(self, study: Contents, drawn: list[np.ndarray]) -> tuple[pd.DataFrame, ...]:
        pairs = zip(drawn, study.compositions, strict=True)
        return tuple(pd.DataFrame(counts, table.index, table.columns) for counts, table in pairs)

    def put(self, truth: Truth, drawn: Sequence[list[np.ndarray]], problems: Problem) -> None:
        for at, (rows, years) in enumerate(_places(truth.study, truth.layout)):
            assert problems.extras is not None
            problems.extras.counts[:, rows, years] = [own[at].T for own in drawn]

    def up_to(self, study: Contents, year: float) -> tuple[pd.DataFrame, ...]:
        return tuple(table[table.index <= year] for table in study.compositions)
