"""What an equilibrium holds steady besides the covariates: the inputs, and the drift."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from maunderderiso.errors import StudyError, spans
from maunderderiso.lifecycle.fitted.solved import History, Solved
from maunderderiso.lifecycle.model.year import advance
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.spawning import generation
from maunderderiso.optimize.uncertainty import Linearisation
from maunderderiso.tables import settings


def read_years(given: object, study: Contents, place: str) -> np.ndarray | None:
    if given is None:
        return None
    first, last = settings.year_range(given, place)
    years = study.years[(study.years >= first) & (study.years <= last)]
    if first < study.years[0] or last > study.years[-1] or not len(years):
        raise StudyError(f"{place}: give years within {spans(study.years.tolist())}.")
    return years


def mean_inputs(study: Contents, years: np.ndarray) -> Float[np.ndarray, "input"]:
    """A gap is not a year with none."""
    means = study.covariates.reindex(years).mean().fillna(0.0)
    return np.array([means[v] if isinstance(v, str) else v for v in study.inputs.values()], float)


class MeanDrift:
    """The mean of d over some years, for each transition that drifts."""

    def __init__(self, solved: Solved, years: np.ndarray | None) -> None:
        study = solved.contents
        self.stages: Sequence[str] = solved.spec.processes.drifting
        self.rows = [study.graph.leaving.index(stage) for stage in self.stages]
        last = study.years[study.years > study.years[-1] - generation(study.graph)]
        self.years = last if years is None else years
        chosen = np.isin(study.years, self.years)
        self._weights = np.pad(chosen / chosen.sum(), (solved.layout.before, 0))

    def _mean(self, drift: np.ndarray) -> np.ndarray:
        return drift[..., self.rows, :] @ self._weights

    def of(self, model: Solved, history: History) -> Float[np.ndarray, "*draw drifting"]:
        year = model.scenario_year(model.optimum.theta)
        return self._mean(advance(model.layout, year, history.arguments).drift)

    def linearisation(self, solved: Solved) -> Linearisation:
        """The parameters, followed by the means. `solved` may be a stack of fits."""
        line = solved.optimum.linearisation
        if not self.rows:
            return line
        mean, jacobian = line.jacobian(lambda *at: self._mean(solved.made(*at)[1].drift))
        slopes = solved.slopes(lambda made: made.drift)[..., self.rows, :] * self._weights
        moves = np.einsum("n...uy,u...sy->...ns", solved.given_data.responses(), slopes)
        rows = np.moveaxis(jacobian, 0, -2)
        between = line.covariance @ rows
        own = rows.mT @ between + moves.mT @ moves
        positions = np.append(line.positions, line.theta.shape[-1] + np.arange(len(self.rows)))
        nothing = np.zeros((len(positions), *line.theta.shape[:-1], 0))
        return Linearisation(
            np.concatenate([line.theta, mean], axis=-1),
            nothing[0],
            positions,
            np.block([[line.covariance, between], [between.mT, own]]),
            nothing,
        )
