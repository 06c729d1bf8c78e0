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
    prior: tuple[float, ...]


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
        found: dict[str, Parameter] = {}
        twice = set()

        def add(name: str, kind: str, rows: Mapping[int, float], *prior: float) -> None:
            if name in found:
                twice.add(name)
            found[name] = Parameter(kind, rows, prior)

        add("log_initial", "initial", {})
        for process, prior in _INTERCEPT_PRIORS.items():
            for name, stages in shared[f"log_{process}"].items():
                add(name, process, self._rows(process, stages), *prior)
            if process == "natural" and weights:
                rows = {self.predictors.index((process, s)): w for s, w in weights.items()}
                add("natural_weight", "weight", rows, 0.0, prior[1])
        for name, effect in self.effects.items():
            add(name, "effect", {}, 0.0, _INTERCEPT_PRIORS[effect.process][1])
        for name, group in bias.items():
            later = group.stages[1:] if group.by_stage else ()
            sd = math.pi / math.sqrt(3 * (1 + len(later)))
            add(f"logit_bias_{name}", "bias", self._rows("bias", group.stages), 0.0, sd)
            for stage in later:
                add(f"logit_bias_{name}_{stage}", "bias", self._rows("bias", [stage]), 0.0, sd)
        for survey in surveys:
            add(f"log_q_{survey}", "catchability", {})
        for process in _INTERCEPT_PRIORS:
            for name, stages in shared[f"sigma_{process}"].items():
                add(name, "sigma", self._rows(process, stages), _PROCESS_RATE)
        varying = [name for name, group in bias.items() if group.by_year]
        for row, name in enumerate(varying, sum(map(len, self.stages_of.values()))):
            add(f"sigma_bias_{name}", "sigma", {row: 1.0}, _BIAS_RATE)
        if twice:
            raise StudyError(
                f"Two parameters would be called {listing(sorted(twice))}. Rename one."
            )
        return found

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
        logs = np.zeros((len(frame), len(self.recruitment)))
        for at, event in enumerate(self.recruitment):
            if event.length:
                logs[:, at] = math.log(event.coefficient) + event.exponent * np.log(
                    filled[event.length]
                )
        return logs


def placing(parameters: Mapping[str, Parameter], size: int, *, sigmas: bool) -> np.ndarray:
    """(predictor, parameter) for the intercepts, or (error, parameter) for the σs."""
    matrix = np.zeros((size, len(parameters)))
    for column, parameter in enumerate(parameters.values()):
        if (parameter.kind == "sigma") == sigmas:
            matrix[list(parameter.rows), column] = list(parameter.rows.values())
    return matrix
