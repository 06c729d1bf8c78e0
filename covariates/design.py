"""From a table of covariates to one column per effect."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from covariates.collinearity import Component
from covariates.effects import Effect
from covariates.scaling import Moments, scale


@dataclass(frozen=True)
class Design:
    """Effects, with the scaling that was learnt from the study's years."""

    effects: Mapping[str, Effect]
    moments: Mapping[str, Moments]
    components: Mapping[str, Component]

    def raw(self, table: pd.DataFrame, covariate: str, years: np.ndarray) -> np.ndarray:
        """A covariate or principal component in `years`; NaN where the table has no value."""
        component = self.components.get(covariate)
        if component is None:
            return table[covariate].reindex(years).to_numpy(dtype=float)
        members = [
            scale(self.raw(table, member, years), "normalize", self.moments[member])
            for member in component.covariates
        ]
        return np.asarray(component.loadings) @ np.array(members)

    def column(self, table: pd.DataFrame, name: str, years: np.ndarray) -> np.ndarray:
        """The value that multiplies an effect's coefficient in the transitions leaving `years`."""
        effect = self.effects[name]
        if effect.main_effects:
            return np.prod([self.column(table, main, years) for main in effect.main_effects], 0)
        values = self.raw(table, effect.covariate, years + effect.year_offset)
        return scale(values, effect.scaling, self.moments[effect.covariate])

    def columns(self, table: pd.DataFrame, names: Sequence[str], years: np.ndarray) -> np.ndarray:
        """(effects, years) values for a table that is indexed by year."""
        rows = [self.column(table, name, years) for name in names]
        return np.array(rows).reshape(len(names), len(years))

    def sources(self, name: str) -> tuple[str, ...]:
        """The columns of the covariates table that an effect reads."""
        effect = self.effects[name]
        if effect.main_effects:
            return tuple(dict.fromkeys(s for m in effect.main_effects for s in self.sources(m)))
        component = self.components.get(effect.covariate)
        return component.covariates if component else (effect.covariate,)
