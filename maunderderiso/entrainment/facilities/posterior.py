"""The posterior of the facility counts, and of the numbers entrained."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from maunderderiso.entrainment.facilities.draws import draw_months
from maunderderiso.entrainment.facilities.equations import PRIORS
from maunderderiso.entrainment.facilities.fit import FacilityCounts, has_transport, task_for
from maunderderiso.entrainment.facilities.quadrature import Integrated
from maunderderiso.general import solving
from maunderderiso.laplace.integral import Integral
from maunderderiso.posterior.general import FittedPosterior, SampledFit, with_priors
from maunderderiso.posterior.result import require_mixed
from maunderderiso.posterior.target import Target


class FacilityPosterior(FittedPosterior):
    """What `sample` returns for facility counts. Its tables are summarised as the fit's are.

    The errors of the months and trials are integrated out by quadrature, not by Laplace's method.
    """

    fit: FacilityCounts

    @classmethod
    def _inputs(cls, fit: FacilityCounts) -> SampledFit:
        task, maximum = task_for(fit._records, fit._choice), fit._maximum
        integral = Integral(Integrated(transport=has_transport(fit)))
        return SampledFit(
            integral, task, maximum._replace(random=np.zeros(0)), solving.device_for(fit.device)
        )

    @classmethod
    def _target(cls, fit: FacilityCounts, priors: Mapping[str, object]) -> Target:
        return with_priors(cls._inputs(fit), {**PRIORS, **fit._choice.priors}, priors)

    @cached_property
    def _redrawn(self) -> FacilityCounts:
        """The fit, with one number entrained in each month for each draw."""
        fit = self.fit
        drawn = draw_months(self._theta, fit._records.data(), self._generator(), 1)[:2]
        return FacilityCounts(fit._records, fit._choice, fit._maximum, drawn)

    @property
    def months(self) -> pd.DataFrame:
        """As the fit's."""
        return self._redrawn.months.assign(converged=self.converged)

    @property
    def years(self) -> pd.DataFrame:
        """As the fit's."""
        return self._redrawn.years.assign(converged=self.converged)

    def by_stage(self, stages: Mapping[str, Sequence[int]], *, year_offset: int) -> pd.DataFrame:
        """As the fit's."""
        return require_mixed(self, "by_stage")._redrawn.by_stage(stages, year_offset=year_offset)

    def _states(self) -> dict[str, tuple[np.ndarray, dict[str, Sequence[object]]]]:
        months = [f"{y}-{m:02d}" for y, m in self._redrawn._months[["year", "month"]].to_numpy()]
        return {"entrained": (self._redrawn._draws, {"month": months})}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"months": self.months, "years": self.years}
