"""The posterior of a joint density that the user wrote."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from maunderderiso.general.marginalize.fit import MarginalFit, function_of
from maunderderiso.posterior.general import FittedPosterior, SampledFit, as_penalised, stated_priors
from maunderderiso.posterior.result import quantiles
from maunderderiso.posterior.target import Target
from maunderderiso.reporting.archives import Record


class MarginalPosterior(FittedPosterior):
    """What `sample` returns for a fit from `marginalize`. Priors are flat unless they are stated.

    A saved one has the table of random effects, but not their draws.
    """

    fit: MarginalFit

    @classmethod
    def _inputs(cls, fit: MarginalFit) -> SampledFit:
        arranged, device, task, maximum = function_of(fit, "sample")
        return SampledFit(arranged.integral, task, maximum, device)

    @classmethod
    def _target(cls, fit: MarginalFit, priors: Mapping[str, object]) -> Target:
        given, inputs = cls._inputs(fit), fit._kept
        stated, task = stated_priors(priors, given.task, inputs.axes, inputs.origin)
        return given.target([stated.get(u.name, u) for u in as_penalised(task)])

    def _reported(self) -> pd.DataFrame:
        _, origin, axes, free, *_ = self.fit._kept
        return pd.DataFrame(origin + free * (self._theta @ axes.T), columns=self.fit._names)

    def _effects(self) -> np.ndarray:
        return np.add(*self._random)[:, function_of(self.fit, "random").arranged.arrangement.places]

    @cached_property
    def _summary(self) -> pd.DataFrame:
        columns = quantiles(values := self._effects()) | {"se": values.std(axis=0, ddof=1)}
        return self.fit.random.assign(**columns, converged=self.converged)

    @property
    def random(self) -> pd.DataFrame:
        """As the fit's, with the draws' sd for `se`."""
        return self._summary.copy()

    def _states(self) -> dict[str, tuple[np.ndarray, dict[str, Sequence[object]]]]:
        if self.fit._function is None:
            return {}
        named, values = self.fit._function.arranged.joint.random, self._effects()
        return {
            name: (values[:, at].reshape(-1, *named.shapes[name]), {})
            for name, at in named.slices.items()
        }

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"random": self.random.reset_index()}

    def _record(self) -> Record:
        return super()._record() | {"random": self.random.reset_index()}

    def _restore(self, record: Record) -> None:
        self._summary = record["random"].set_index("name")
