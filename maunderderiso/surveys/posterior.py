"""The posterior of a survey model: its default priors, predictions and regional abundances."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import expit

from maunderderiso.general import solving
from maunderderiso.posterior.general import FittedPosterior, SampledFit, as_penalised, stated_priors
from maunderderiso.posterior.result import quantiles
from maunderderiso.posterior.target import Target, Unknown
from maunderderiso.reporting.names import beside
from maunderderiso.surveys.fit import SurveyFit
from maunderderiso.surveys.model import Model
from maunderderiso.surveys.regional_fit import RegionalAbundance

_ROWS_AT_ONCE = 1000


def _default(model: Model, at: int) -> Unknown:
    """On the optimiser's columns, which are centred, uncorrelated and of unit variance."""
    name = model.names[at]
    if model.folded[at]:
        return Unknown(name, at, "half-normal(2)", sd=2.0, default=True)
    if name in model.extras:
        start = model.extras[name].start
        return Unknown(name, at, f"normal({start:.3g}, 2.5)", mean=start, sd=2.5, default=True)
    process, _, column = name.partition(": ")
    if column != "Intercept":
        return Unknown(name, at, "normal(0, 2.5) for one sd of the column", sd=2.5, default=True)
    # A tow may catch a tiny share of a region's fish, and a mean may be of any size.
    sd = 10.0 if model.processes[process].link == "log" or process == "capture" else 2.5
    return Unknown(name, at, f"normal(0, {sd:g}) at mean covariates", sd=sd, default=True)


class SurveyPosterior(FittedPosterior):
    """What `sample` returns for a survey model."""

    fit: SurveyFit

    @classmethod
    def _inputs(cls, fit: SurveyFit) -> SampledFit:
        model, maximum = fit._model, fit._maximum
        # A coefficient that the fit sent to infinity has no variance, and starts from its prior.
        finite = ~fit._infinite
        maximum = maximum._replace(covariance=maximum.covariance * np.outer(finite, finite))
        return SampledFit(model.integral(), model.task(), maximum, solving.device_for(fit.device))

    @classmethod
    def _target(cls, fit: SurveyFit, priors: Mapping[str, object]) -> Target:
        given, units = cls._inputs(fit), fit._model.units
        stated, task = stated_priors(priors, given.task, units)
        unknowns = [
            stated.get(u.name, u if u.prior != "flat" else _default(fit._model, u.at))
            for u in as_penalised(task)
        ]
        return given._replace(task=task).target(unknowns)

    @classmethod
    def _objection(cls, fit: SurveyFit, theta: np.ndarray) -> str:
        return fit._model.objection_to_draws(theta)

    def predict(self, process: str, new: pd.DataFrame | None = None) -> pd.DataFrame:
        """As the fit's, with the draws' sd for `se`."""
        own, keys, linear = self.fit._rows(process, new)
        theta, found = self._theta[:, self.fit._model.slices[own.name]], []
        for first in range(0, max(len(keys), 1), _ROWS_AT_ONCE):
            matrix, offset = (part[first : first + _ROWS_AT_ONCE] for part in linear)
            values = (expit if own.link == "logit" else np.exp)(theta @ matrix.T + offset)
            found.append(pd.DataFrame(_summary(values)))
        return beside(keys, **pd.concat(found).set_axis(keys.index), converged=self.converged)

    def _tables(self) -> dict[str, pd.DataFrame]:
        predictions = {f"predicted_{n}": self.predict(n) for n in self.fit._model.processes}
        return super()._tables() | predictions


def _summary(values: np.ndarray) -> dict[str, np.ndarray]:
    found = quantiles(values)
    return {"estimate": found["estimate"], "se": values.std(axis=0, ddof=1)} | found


class RegionalPosterior(SurveyPosterior):
    """What `sample` returns for regional abundance."""

    fit: RegionalAbundance

    def _abundance(self) -> np.ndarray:
        """By draw, season, month and region."""

        def logs(thetas: np.ndarray, randoms: np.ndarray) -> np.ndarray:
            pairs = zip(thetas, randoms, strict=True)
            return np.log([self.fit._model.abundance(*pair, self.fit._data) for pair in pairs])

        return np.exp(self._drawn_values(logs)).swapaxes(1, 2)

    @property
    def abundance(self) -> pd.DataFrame:
        """As the fit's."""
        values = self._abundance().reshape(len(self._theta), -1)
        return self.fit.abundance.assign(**_summary(values), converged=self.converged)

    def _states(self) -> dict[str, tuple[np.ndarray, dict[str, Sequence[object]]]]:
        model = self.fit._model
        axes: dict[str, Sequence[object]] = {"season": model.seasons["season"].tolist()}
        axes |= {"month": model.months.tolist(), "region": model.regions}
        return {"abundance": (self._abundance(), axes)}

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | {"abundance": self.abundance}
