"""The posterior of the competing-risks life cycle."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from maunderderiso.entrainment.risks.equations import Cohort
from maunderderiso.entrainment.risks.fit import CompetingRisks, estimates_of, task_for
from maunderderiso.entrainment.risks.mortalities import Mortalities, Quantity
from maunderderiso.entrainment.risks.prepared import Prepared
from maunderderiso.entrainment.risks.study import Study
from maunderderiso.general import solving
from maunderderiso.general.fitted import Link
from maunderderiso.posterior.general import FittedPosterior, SampledFit, with_priors
from maunderderiso.posterior.result import quantiles
from maunderderiso.posterior.target import Target


class RisksPosterior(FittedPosterior, Mortalities):
    """What `sample` returns for competing risks. `entrainment.project` takes it for the fit."""

    fit: CompetingRisks

    @property
    def _study(self) -> Study:  # type: ignore[override]
        return self.fit.study

    @property
    def _prepared(self) -> Prepared:  # type: ignore[override]
        return estimates_of(self.fit).prepared

    @classmethod
    def _inputs(cls, fit: CompetingRisks) -> SampledFit:
        prepared, choice, maximum, _ = estimates_of(fit)
        task = task_for(prepared, choice)
        return SampledFit(prepared.integral, task, maximum, solving.device_for(fit.device))

    @classmethod
    def _target(cls, fit: CompetingRisks, priors: Mapping[str, object]) -> Target:
        prepared, choice, *_ = estimates_of(fit)
        return with_priors(cls._inputs(fit), {**prepared.published_priors, **choice.priors}, priors)

    @cached_property
    def _cohorts(self) -> Cohort:
        with np.errstate(under="ignore"):
            return self._drawn_values(self._prepared.cohorts_at)

    def _of(self, quantity: Quantity) -> np.ndarray:
        return np.asarray(quantity(self._cohorts, self._theta))

    def _columns(self, inverse: Link, quantity: Quantity, name: str) -> dict[str, np.ndarray]:
        return {key: inverse(ends) for key, ends in quantiles(self._of(quantity), name).items()}

    def _chance_positive(self, quantity: Quantity) -> np.ndarray:
        return np.asarray(np.mean(self._of(quantity) > 0, axis=0))

    def _moments(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        return np.median(self._of(quantity), axis=0), self._of(quantity).std(axis=0, ddof=1)

    def _coefficients(self) -> pd.DataFrame:
        draws = self._reported()[list(self.fit.effects)]
        columns = {"estimate": draws.median(), "se": draws.std()}
        return pd.DataFrame(
            columns | {"positive": (draws > 0).mean(), "negative": (draws < 0).mean()}
        )

    def _states(self) -> dict[str, tuple[np.ndarray, dict[str, Sequence[object]]]]:
        study, cohorts = self._study, self._cohorts
        parts = {
            "log_abundance": (cohorts.abundance, {"stage": study.stages}),
            "log_M": (cohorts.natural, {"dying_stage": study.stages[:-1]}),
            "log_F": (cohorts.entrainment, {"entrained_stage": study.entrained}),
        }
        return {n: (np.asarray(v), {"year": study.years, **axis}) for n, (v, axis) in parts.items()}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | self._mortality_tables()


def last_cohorts(
    posterior: RisksPosterior, random: np.random.Generator, draws: int
) -> tuple[np.ndarray, Cohort]:
    """Some of the draws, at random: their parameters, and the last cohort."""
    chosen = random.integers(len(posterior._theta), size=draws)
    return posterior._theta[chosen], Cohort(
        *(np.asarray(a)[chosen, -1] for a in posterior._cohorts)
    )
