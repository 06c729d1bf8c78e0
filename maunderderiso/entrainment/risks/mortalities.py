"""Abundance, mortality and the evidence for each effect, of a fit or of its posterior."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from covariates.effects import SIGNS
from maunderderiso.compute.arrays import Array
from maunderderiso.entrainment.risks.equations import Cohort
from maunderderiso.entrainment.risks.prepared import Prepared
from maunderderiso.entrainment.risks.study import (
    Study,
)
from maunderderiso.general.fitted import Link

# F at this multiple of M is the reference point (Zhou and others 2012): 29% of all deaths.
REFERENCE = 0.41

# (cohorts, parameters) -> values as (..., cohort, any)
Quantity = Callable[[Cohort, np.ndarray], Array]


class Mortalities:
    """The tables that a fit and its posterior both have. Each summarises a quantity its own way."""

    _study: Study
    _prepared: Prepared

    @property
    def converged(self) -> bool:
        raise NotImplementedError

    def _columns(self, inverse: Link, quantity: Quantity, name: str) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _chance_positive(self, quantity: Quantity) -> np.ndarray:
        raise NotImplementedError

    def _moments(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        raise NotImplementedError

    def _coefficients(self) -> pd.DataFrame:
        """By effect: estimate, se, and the chances that it is positive and negative."""
        raise NotImplementedError

    def _by_stage(self, stages: Sequence[str], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        years = self._study.years
        keys = {"year": np.repeat(years, len(stages)), "stage": list(stages) * len(years)}
        flat = {name: values.ravel() for name, values in columns.items()}
        return pd.DataFrame(keys | flat).assign(converged=self.converged)

    @property
    def abundance(self) -> pd.DataFrame:
        """year, stage, log_abundance, log_abundance_se, estimate, lower, upper, converged."""
        logs, se = self._moments(lambda c, _: c.abundance)
        columns = {"log_abundance": logs, "log_abundance_se": se}
        columns |= self._columns(np.exp, lambda c, _: c.abundance, "estimate")
        return self._by_stage(self._study.stages, columns)

    @property
    def natural_mortality(self) -> pd.DataFrame:
        """By year and stage, the instantaneous rate M: estimate, lower, upper."""
        columns = self._columns(np.exp, lambda c, _: c.natural, "estimate")
        return self._by_stage(self._study.stages[:-1], columns)

    @property
    def entrainment(self) -> pd.DataFrame:
        """By year and entrained stage, each with _lower and _upper: the rate F; the number
        entrained; the proportion of the stage that this is; and the share of deaths, F/(F + M).
        p_over_reference is the probability that F exceeds 0.41·M, a share of 0.29.
        """
        at = list(self._prepared.life.entrained)

        def odds(cohort: Cohort, _: np.ndarray) -> Array:
            return cohort.entrainment - cohort.natural[..., at]

        columns = self._columns(np.exp, lambda c, _: c.entrainment, "F")
        columns |= self._columns(np.exp, lambda c, _: c.entrained, "number")
        lost = self._columns(np.exp, lambda c, _: c.entrained - c.abundance[..., at], "proportion")
        columns |= {name: np.minimum(values, 1) for name, values in lost.items()}
        columns |= self._columns(expit, odds, "share")
        columns["p_over_reference"] = self._chance_positive(
            lambda c, theta: odds(c, theta) - math.log(REFERENCE)
        )
        return self._by_stage(self._study.entrained, columns)

    @property
    def evidence(self) -> pd.DataFrame:
        """By effect: process, sign, estimate, se, and the probability that it has that sign.

        An effect with no stated sign is given that of its estimate. Coefficients are for one
        standard deviation of the covariate, on the log of the rate.
        """
        found = self._coefficients().rename_axis("effect")
        effects = [self._prepared.design.effects[name] for name in found.index]
        signs, table = np.array([SIGNS[e.sign] for e in effects]), found[["estimate", "se"]].copy()
        positive = np.where(signs == 0, ~(table["estimate"] < 0), signs > 0)
        table.insert(0, "sign", np.where(positive, "positive", "negative"))
        table.insert(0, "process", [effect.process for effect in effects])
        chance = np.where(positive, found["positive"], found["negative"])
        return table.assign(evidence=chance, converged=self.converged)

    def _mortality_tables(self) -> dict[str, pd.DataFrame]:
        tables = {n: getattr(self, n) for n in ("abundance", "natural_mortality", "entrainment")}
        return tables | {"evidence": self.evidence.reset_index()}
