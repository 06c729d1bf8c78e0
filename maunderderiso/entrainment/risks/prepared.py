"""A competing-risks study as fits and analyses use it: named parameters, and arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import gammaln

from maunderderiso.entrainment.risks.design import Design, Parameter, placing
from maunderderiso.entrainment.risks.equations import Cohort, Data, Life, Observed
from maunderderiso.entrainment.risks.structure import Bias
from maunderderiso.general.parameters import stated_values
from maunderderiso.laplace.banded import Shape
from maunderderiso.laplace.integral import Integral


@dataclass
class Prepared:
    """`observations` has the tables of indices, entrainment and lengths, and `cells` the cohort and
    series of each of their rows. `catchability` has the log catchabilities that are held.
    """

    stages: Sequence[str]
    design: Design
    parameters: dict[str, Parameter]
    bias: dict[str, Bias]
    catchability: dict[str, float]
    flow: list[str]
    effective_size: float
    observations: dict[str, pd.DataFrame]

    def __post_init__(self) -> None:
        stages, design, events = self.stages, self.design, self.design.recruitment
        entrained, years = design.stages_of["entrainment"], design.covariates.index
        indices, entrainment, lengths = self.observations.values()
        self.names, self.cohorts = list(self.parameters), len(years)
        self.n = len(indices) + len(entrainment) + len(lengths)
        surveys = list(zip(indices["stage"], indices["survey"], strict=True))
        series, totals = sorted(set(surveys)), sorted(set(entrainment["stage"]))
        varying = [group.stages for group in self.bias.values() if group.by_year]
        self.life = Life(
            len(stages),
            tuple(stages.index(event.spawners) for event in events),
            tuple(stages.index(event.recruits) for event in events),
            tuple(map(stages.index, entrained)),
            tuple(any(s in group.stages for group in self.bias.values()) for s in entrained),
            tuple(next((i for i, g in enumerate(varying) if s in g), -1) for s in entrained),
            tuple(stages.index(stage) for stage, _ in series),
            tuple(tuple(map(entrained.index, total.split("+"))) for total in totals),
        )
        self.integral = Integral(self.life, Shape(self.cohorts, 1, self.life.errors))
        self.cells = {
            role: (frame["year"].to_numpy(int) - years[0], np.array(list(places), int))
            for role, frame, places in (
                ("indices", indices, map(series.index, surveys)),
                ("entrainment", entrainment, map(totals.index, entrainment["stage"])),
                ("lengths", lengths, map(entrained.index, lengths["stage"])),
            )
        }
        self.intercepts = placing(self.parameters, len(design.predictors), sigmas=False)
        matrix = np.tile(self.intercepts, (self.cohorts, 1, 1))
        matrix[0, : len(events), self.names.index("log_initial")] = 1
        for name, column in design.columns(design.covariates).items():
            matrix[..., self.names.index(name)] = column
        counted, measured = lengths[["counted", "measured"]].to_numpy(float).T
        worth = np.minimum(1, self.effective_size / measured)
        fish = np.zeros((2, self.cohorts, len(entrained)))
        fish[:, *self.cells["lengths"]] = worth * [counted, measured - counted]
        self.data = Data(
            matrix,
            placing(self.parameters, self.life.errors, sigmas=True),
            np.array([[n == f"log_q_{survey}" for n in self.names] for _, survey in series], float),
            design.log_biomass(design.covariates),
            self._observed("indices", "index", len(series)),
            self._observed("entrainment", "estimate", len(totals)),
            fish[0],
            fish[1],
            np.array(gammaln(fish.sum(axis=0) + 1).sum() - gammaln(fish + 1).sum()),
        )

    def _observed(self, role: str, column: str, series: int) -> Observed:
        value, se = self.observations[role][[column, "se"]].to_numpy(float).T
        arrays = np.tile(np.reshape([0.0, 1.0, 0.0], (3, 1, 1)), (1, self.cohorts, series))
        arrays[:, *self.cells[role]] = np.log(value), np.log1p((se / value) ** 2), 0 * se + 1
        return Observed(*arrays)

    @property
    def published_priors(self) -> dict[str, tuple[float, ...]]:
        return {
            name: (1.0, *p.prior) if p.kind == "sigma" else p.prior
            for name, p in self.parameters.items()
            if p.prior
        }

    def cohorts_at(self, theta: np.ndarray, flat: np.ndarray) -> Cohort:
        """For each row of parameters and of random effects."""
        predictors = np.einsum("ckp,np->nck", self.data.design, theta)
        random = flat.reshape(len(flat), -1, self.life.errors)
        return self.life.cohort(predictors, (theta @ self.data.sigma.T)[:, None], random)

    def stated(self, values: Mapping[str, float] | None, place: str) -> dict[str, float]:
        sigmas = [name for name, p in self.parameters.items() if p.kind == "sigma"]
        return stated_values(values, self.names, sigmas, place)
