"""From a table of covariates to one column per effect."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from covariates.collinearity import Component
from covariates.effects import Effect
from covariates.scaling import Moments, scale
from covariates.shapes import YEAR, Shaped


@dataclass(frozen=True)
class Design:
    """Effects, with the scaling that was learnt from the study's years."""

    effects: Mapping[str, Effect]
    moments: Mapping[str, Moments]
    components: Mapping[str, Component]
    shaped: Mapping[str, Shaped] = field(default_factory=dict)
    # The effects whose columns are only what a regression on some others' leaves of them.
    beyond: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def raw(self, table: pd.DataFrame, covariate: str, years: np.ndarray) -> np.ndarray:
        """A covariate or principal component in `years`; NaN where the table has no value."""
        if covariate == YEAR:
            return years.astype(float)
        component = self.components.get(covariate)
        if component is None:
            return table[covariate].reindex(years).to_numpy(dtype=float)
        members = [
            scale(self.raw(table, member, years), "normalize", self.moments[member])
            for member in component.covariates
        ]
        return np.asarray(component.loadings) @ np.array(members)

    def moments_of(self, name: str) -> Moments:
        """Of what an effect scales, which is its covariate after any shape."""
        shaped = self.shaped.get(name)
        return shaped.moments if shaped else self.moments[self.effects[name].covariate]

    def divisor(self, name: str) -> float:
        """What an effect's scaling divides by."""
        if (effect := self.effects[name]).main_effects:
            return math.prod(map(self.divisor, effect.main_effects))
        moments = self.moments_of(name)
        return {"normalize": moments.sd, "mean": moments.mean}.get(effect.scaling, 1.0)

    def rescaling(self, names: Sequence[str], to: "Design") -> np.ndarray:
        """What turns coefficients into those with the same slope or jump in another scaling.

        A shape's scaling moves with its knot, so coefficients at two knots compare only after this.
        """
        return np.array([to.divisor(name) / self.divisor(name) for name in names])

    def unscaled(self, table: pd.DataFrame, name: str, years: np.ndarray) -> np.ndarray:
        """An effect's covariate in `years`, after any shape. Gaps get the mean of that."""
        values = self.raw(table, self.effects[name].source, years)
        values = self.shaped[name].of(values) if name in self.shaped else values
        return np.where(np.isnan(values), self.moments_of(name).mean, values)

    def column(
        self, table: pd.DataFrame, name: str, years: np.ndarray, dates: np.ndarray | None = None
    ) -> np.ndarray:
        """The value that multiplies an effect's coefficient in the transitions leaving `years`.

        An effect of the year itself reads `dates` in their place, if those are given.
        """
        effect = self.effects[name]
        if name in self.beyond:
            whole = replace(self, beyond={}).columns(
                table, [name, *self.beyond[name]], years, dates
            )
            others = whole[1:] - whole[1:].mean(axis=1, keepdims=True)
            return np.asarray(whole[0] - whole[0] @ np.linalg.pinv(others) @ others)
        if effect.main_effects:
            return np.prod([self.column(table, m, years, dates) for m in effect.main_effects], 0)
        read = dates if effect.source == YEAR and dates is not None else years
        values = self.unscaled(table, name, read + effect.year_offset)
        return scale(values, effect.scaling, self.moments_of(name))

    def columns(
        self,
        table: pd.DataFrame,
        names: Sequence[str],
        years: np.ndarray,
        dates: np.ndarray | None = None,
    ) -> np.ndarray:
        """(effects, years) values for a table that is indexed by year."""
        rows = [self.column(table, name, years, dates) for name in names]
        return np.array(rows).reshape(len(names), len(years))

    def sources(self, name: str) -> tuple[str, ...]:
        """The columns of the covariates table that an effect reads."""
        effect = self.effects[name]
        if effect.main_effects:
            return tuple(dict.fromkeys(s for m in effect.main_effects for s in self.sources(m)))
        component = self.components.get(effect.source)
        return component.covariates if component else (effect.source,) * (effect.source != YEAR)

    @property
    def knotted(self) -> dict[str, Shaped]:
        """The effects whose knot is to be estimated."""
        return {name: own for name, own in self.shaped.items() if own.shape.is_estimated}

    @cached_property
    def choices(self) -> dict[str, tuple[float, ...]]:
        return {name: own.choices for name, own in self.knotted.items()}

    @property
    def knots(self) -> dict[str, float]:
        """Those that have been moved, by effect."""
        return {name: own.knot for name, own in self.shaped.items() if own.moved_to is not None}

    def at_knots(self, knots: Mapping[str, float]) -> "Design":
        """With these effects' knots moved, and the others where they began."""
        return replace(self, shaped={n: own.at(knots.get(n)) for n, own in self.shaped.items()})
