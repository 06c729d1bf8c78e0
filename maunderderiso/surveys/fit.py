"""What every survey fit offers: predictions, fitted values, simulation and saving."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple, Self, TypeVar

import numpy as np
import pandas as pd
from scipy import linalg
from scipy.special import expit

from covariates.extrapolation import outside_data
from maunderderiso.compute.streams import generator
from maunderderiso.errors import listing, match_name, require_kind
from maunderderiso.general import solving
from maunderderiso.general.fitted import Fitted, interval, require_converged
from maunderderiso.general.parameters import stated_values
from maunderderiso.general.solving import Maximum
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.names import beside
from maunderderiso.reporting.result import inline
from maunderderiso.surveys import visits
from maunderderiso.surveys.linear_predictor import Linear, Process
from maunderderiso.surveys.model import Model, Solved
from maunderderiso.surveys.visit_columns import read_new
from maunderderiso.tables import settings


def on_natural_scale(link: str, predictor: np.ndarray, se: np.ndarray) -> dict[str, np.ndarray]:
    estimate, lower, upper = interval(expit if link == "logit" else np.exp, predictor, se).values()
    with np.errstate(over="ignore", invalid="ignore"):
        slope = estimate * (1 - estimate) if link == "logit" else estimate
        return {"estimate": estimate, "se": slope * se, "lower": lower, "upper": upper}


class Estimates(NamedTuple):
    """A fit's insides. `lost` is the warning of the search that chose it, if that lost others."""

    model: Model
    solved: Solved
    lost: str


class SurveyFit(Fitted):
    """A fitted survey model. Print it for a summary with its verdict.

    Coefficients are on the scale of their link, in the units of the formula's own columns.
    Intervals are 95%. If the fit did not converge, its tables say so and have no standard errors.
    """

    _MODEL: Callable[..., Model]
    _SOURCE = "The model is among those proposed by Fleishman et al. (undated)."
    _REMEDY = "Use fewer terms, or more visits to each site."

    def __init__(self, model: Model, solved: Solved, lost: str = "") -> None:
        super().__init__(
            model.names, model.free, model.folded, solved.maximum, model.n, model.units
        )
        self._model, self._solved, self._lost = model, solved, lost
        self._cautions = list(model.visits.notes)
        self._shown = model.free | ~model.folded
        loading = np.abs(model.units @ solved.unbounded).max(axis=1, initial=0)
        self._infinite = loading > 1e-6 * np.abs(model.units).max(axis=1)
        if self._infinite.any():
            self._cautions.append(
                "Some fitted values are at a limit of 0 or 1, so these have no finite estimate: "
                f"{listing(np.array(model.names)[self._infinite])}. The likelihood and AIC hold, "
                "and other standard errors take that limit as known. Pool levels or drop a term "
                "if you need those estimates."
            )

    @property
    def problems(self) -> list[str]:
        """Why the fit did not converge, if it did not; then its boundaries and other cautions."""
        return super().problems + [self._lost] * bool(self._lost)

    @property
    def notes(self) -> list[str]:
        """The rest of how the table was read: unused columns, missed visits and filled gaps."""
        return list(self._model.visits.remarks)

    @property
    def parameters(self) -> pd.DataFrame:
        """By "process: column": estimate, se, lower, upper and a note."""
        table, infinite = super().parameters, self._infinite[self._shown]
        table.loc[infinite, ["se", "lower", "upper"]] = np.nan
        table.loc[infinite, "note"] = "unbounded"
        return table

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the parameters that have a standard error."""
        names = np.array(self._names)[self._infinite]
        return super().covariance.drop(index=names, columns=names)

    @property
    def formulas(self) -> dict[str, str]:
        """By process."""
        return {name: process.formula.text for name, process in self._model.processes.items()}

    def _delta(self, function: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """A function of the parameters, and its Jacobian."""
        line = self._maximum.linearisation
        return line.jacobian(lambda points, _: np.array([function(theta) for theta in points]))

    def _se(self, jacobian: np.ndarray) -> np.ndarray:
        return np.sqrt(self._maximum.linearisation.variance(jacobian))

    def _rows(self, process: str, new: pd.DataFrame | None) -> tuple[Process, pd.DataFrame, Linear]:
        processes, process = self._model.processes, settings.text(process, "process")
        own = processes[match_name(process, processes, "process", "predict")]
        if new is None:
            return own, own.frame, own.linear
        rows, where = read_new(new, own.frame[own.formula.columns])
        linear = own.for_rows(rows, where)
        for name in rows[own.formula.covariates].select_dtypes("number").columns:
            if caution := outside_data(name, own.frame[name].to_numpy(), rows[name].to_numpy()):
                warnings.warn(f"predict: {caution}", stacklevel=3)
        return own, new, linear

    def predict(self, process: str, new: pd.DataFrame | None = None) -> pd.DataFrame:
        """A process's probability or mean: estimate, se, lower and upper.

        `new` has the formula's columns, which are scaled and coded as they were in the fit. By
        default the rows are the fitted ones. A prediction that is at a limit has no interval.
        A covariate far outside the data gets a warning. One that has the name of a result, such
        as `upper`, is returned as `upper_`.
        """
        own, keys, linear = self._rows(process, new)
        at = self._model.slices[own.name]
        variance = np.sum(linear.matrix @ self._maximum.covariance[at, at] * linear.matrix, axis=1)
        at_limit = np.abs(linear.matrix @ self._solved.unbounded[at]).max(axis=1, initial=0) > 1e-6
        se = np.where(at_limit, np.nan, np.sqrt(np.maximum(variance, 0)))
        columns = on_natural_scale(own.link, np.asarray(linear.at(self._maximum.theta[at])), se)
        return beside(keys, **columns, converged=self.converged)

    @property
    def fitted(self) -> pd.DataFrame:
        """Each visit that was made, with the expected value of y."""
        made = self._model.visits.made_frame
        return beside(made, expected=self._model.expected(self._maximum), converged=self.converged)

    def simulate(
        self, parameters: Mapping[str, float] | None = None, *, seed: int = 0
    ) -> pd.DataFrame:
        """The table with a new y, from the estimates or with `parameters` in place of some."""
        require_converged(self, "simulate")
        fitted = self._units @ self._maximum.theta
        values = dict(zip(self._names, fitted, strict=True))
        sigmas = np.array(self._names)[self._folded].tolist()
        values |= stated_values(parameters, self._names, sigmas, "parameters")
        change = np.array(list(values.values())) - fitted
        theta = self._maximum.theta + linalg.solve_triangular(self._units, change)
        table = self._model.visits.as_table()
        table.loc[self._model.visits.made, "y"] = self._model.draw(theta, generator(seed, 20))
        return table

    def _tables(self) -> dict[str, pd.DataFrame]:
        predictions = {name: self.predict(name) for name in self._model.processes}
        return super()._tables() | {f"predicted_{name}": t for name, t in predictions.items()}

    def _record(self) -> Record:
        model = self._model
        own = {"arguments": model.arguments, "unbounded": self._solved.unbounded}
        own |= {"orthogonal": model.orthogonal, "lost": self._lost}
        return super()._record() | model.visits.record() | own

    @classmethod
    def _rebuilt(cls, record: Record, maximum: Maximum) -> Self:
        model = cls._MODEL(visits.from_record(inline(record, "visits")), **record["arguments"])
        model = model.rebased(orthogonal=record.get("orthogonal", False))
        model.visits.take_notes(record["notes"], record.get("remarks", []))
        unbounded = np.reshape(record["unbounded"], (len(model.names), -1))
        return cls(model, Solved(maximum, unbounded), record.get("lost", ""))

    def _heading(self) -> list[str]:
        sites = self._model.visits.made_frame["site"].nunique()
        lines = [f"{self._TITLE}: {len(self._model.y):,} visits to {sites:,} sites"]
        lines += [f"{name} ~ {text}" for name, text in self.formulas.items()]
        lines.append(f"{self._verdict(with_n=True)}, AIC {self.aic:.4f}, AICc {self.aicc:.4f}")
        return lines

    def _parts(self) -> list[Part]:
        first: list[Part] = [[self._lost]] if self._lost else []
        heading, table = "\n".join(self._heading()), self.parameters.reset_index()
        return [*first, heading, super().problems + self.notes, table]


F = TypeVar("F", bound=SurveyFit)


def fit_model(kind: type[F], model: Model, device: str | None, lost: str = "") -> F:
    fit = kind(model, model.fit(solving.device_for(device)), lost)
    fit.device = device
    return fit


def estimates_of(fit: SurveyFit, place: str) -> Estimates:
    """`place` is the function that a user gave the fit to."""
    require_kind(fit, SurveyFit, place, "a fitted survey model")
    return Estimates(fit._model, fit._solved, fit._lost)  # noqa: SLF001
