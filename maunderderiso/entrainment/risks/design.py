"""A competing-risks life cycle's parameters, their priors, and the matrices that place them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from covariates.scaling import Moments
from maunderderiso.entrainment.risks.structure import Bias, Effect, Recruitment
from maunderderiso.errors import StudyError, listing

# Table 3. Its figures for the bias are JAGS precisions, 3k/π² for a model with k coefficients.
_INTERCEPT_PRIORS = {"recruitment": (0.0, 1.0), "natural": (-1.0, 1.2), "entrainment": (-1.0, 1.2)}
_PROCESS_RATE, _BIAS_RATE = 3.68, 4.6


class Parameter(NamedTuple):
    """`rows` maps the predictors that it enters, or for a σ the errors, to its multiplier.

    The prior is a normal's mean and sd, or for a σ the rate of an exponential.
    """

    kind: str
    rows: Mapping[int, float]
    prior: tuple[float, ...] = ()


@dataclass(frozen=True)
class Design:
    stages_of: Mapping[str, Sequence[str]]
    recruitment: Sequence[Recruitment]
    effects: Mapping[str, Effect]
    covariates: pd.DataFrame

    @property
    def predictors(self) -> list[tuple[str, str]]:
        """Process and stage, in the order of the equations."""
        processes = {**self.stages_of, "bias": self.stages_of["entrainment"]}
        return [(process, stage) for process, stages in processes.items() for stage in stages]

    def _rows(self, process: str, stages: Sequence[str]) -> dict[int, float]:
        return {self.predictors.index((process, stage)): 1.0 for stage in stages}

    def parameters(
        self,
        shared: Mapping[str, Mapping[str, Sequence[str]]],
        weights: Mapping[str, float],
        bias: Mapping[str, Bias],
        surveys: Sequence[str],
    ) -> dict[str, Parameter]:
        listed = [("log_initial", Parameter("initial", {}))]
        for process, prior in _INTERCEPT_PRIORS.items():
            for name, stages in shared[f"log_{process}"].items():
                listed.append((name, Parameter(process, self._rows(process, stages), prior)))
            if process == "natural" and weights:
                rows = {self.predictors.index((process, s)): w for s, w in weights.items()}
                listed.append(("natural_weight", Parameter("weight", rows, (0.0, prior[1]))))
        for name, effect in self.effects.items():
            listed.append(
                (name, Parameter("effect", {}, (0.0, _INTERCEPT_PRIORS[effect.process][1])))
            )
        for name, group in bias.items():
            later = group.stages[1:] if group.by_stage else ()
            prior = (0.0, math.pi / math.sqrt(3 * (1 + len(later))))
            for label, stages in {
                name: group.stages,
                **{f"{name}_{s}": (s,) for s in later},
            }.items():
                listed.append(
                    (f"logit_bias_{label}", Parameter("bias", self._rows("bias", stages), prior))
                )
        listed += [(f"log_q_{survey}", Parameter("catchability", {})) for survey in surveys]
        for process in _INTERCEPT_PRIORS:
            for name, stages in shared[f"sigma_{process}"].items():
                rows = self._rows(process, stages)
                listed.append((name, Parameter("sigma", rows, (_PROCESS_RATE,))))
        varying = [name for name, group in bias.items() if group.by_year]
        for row, name in enumerate(varying, sum(map(len, self.stages_of.values()))):
            listed.append((f"sigma_bias_{name}", Parameter("sigma", {row: 1.0}, (_BIAS_RATE,))))
        names = [name for name, _ in listed]
        if twice := sorted({name for name in names if names.count(name) > 1}):
            raise StudyError(f"Two parameters would be called {listing(twice)}. Rename one.")
        return dict(listed)

    def moments(self) -> dict[str, Moments]:
        return {str(name): Moments.of(c.to_numpy()) for name, c in self.covariates.items()}

    def filled(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame.fillna(self.covariates.mean())

    def columns(self, frame: pd.DataFrame) -> dict[str, np.ndarray]:
        """Each effect as (row, predictor). It is z-scored over its stages and the fitted years."""
        found: dict[str, np.ndarray] = {}
        filled = self.filled(frame)
        for name, effect in self.effects.items():
            if effect.product:
                found[name] = found[effect.product[0]] * found[effect.product[1]]
                continue
            sources = list(effect.covariates.values())
            moments = Moments.of(self.covariates[sources].to_numpy().ravel())
            if moments.constant:
                raise StudyError(
                    f"effects.{name}: {listing(sources)} never varies. Drop the effect."
                )
            found[name] = np.zeros((len(frame), len(self.predictors)))
            rows = list(self._rows(effect.process, list(effect.covariates)))
            found[name][:, rows] = (filled[sources].to_numpy() - moments.mean) / moments.sd
        return found

    def log_biomass(self, frame: pd.DataFrame) -> np.ndarray:
        """(row, recruitment): what one spawner counts for."""
        filled = self.filled(frame)
        return np.column_stack(
            [
                math.log(e.coefficient) + e.exponent * np.log(filled[e.length])
                if e.length
                else np.zeros(len(frame))
                for e in self.recruitment
            ]
        )


def placing(parameters: Mapping[str, Parameter], size: int, *, sigmas: bool) -> np.ndarray:
    """(predictor, parameter) for the intercepts, or (error, parameter) for the σs."""
    matrix = np.zeros((size, len(parameters)))
    for column, parameter in enumerate(parameters.values()):
        if (parameter.kind == "sigma") == sigmas:
            matrix[list(parameter.rows), column] = list(parameter.rows.values())
    return matrix
