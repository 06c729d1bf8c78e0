"""Fitting the competing-risks life cycle, and its estimates."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr

from maunderderiso.compute.runtime import Device
from maunderderiso.entrainment.risks.mortalities import Mortalities, Quantity
from maunderderiso.entrainment.risks.prepared import Prepared
from maunderderiso.entrainment.risks.starts import starting_values
from maunderderiso.entrainment.risks.study import (
    TABLES,
    Study,
    prepared_of,
    restored_study,
    study_record,
)
from maunderderiso.errors import StudyError, listing, match_name, require_kind
from maunderderiso.general import parameters, solving
from maunderderiso.general.fitted import Fitted, Link, interval, require_converged
from maunderderiso.general.solving import Maximum, Setup
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part
from maunderderiso.tables import settings

# An error whose variance the data raise from 1 to this is close to having two modes.
_DOUBTFUL_VARIANCE = 10.0


class Choice(NamedTuple):
    """What is fitted to a study."""

    effects: Sequence[str]
    priors: Mapping[str, Sequence[float]]
    fixed: Mapping[str, float]


def choose(
    study: object, effects: object, priors: object, fixed: Mapping[str, float] | None
) -> Choice:
    if not isinstance(study, Study):
        raise StudyError(f"Give an entrainment.Study, not {type(study).__name__}.")
    listed = study.effects if effects is None else settings.names(effects, "effects")
    prepared = prepared_of(study)
    held = prepared.stated(fixed, "fixed")
    named = {*(match_name(name, study.effects, "effect", "effects") for name in listed), *held}
    chosen = [name for name in study.effects if name in named]
    for name in chosen:
        if missing := [main for main in prepared.design.effects[name].product if main not in named]:
            raise StudyError(f"effects: {name} needs {listing(missing)} in the model too.")
    return Choice(
        chosen, parameters.chosen_priors(priors, prepared.published_priors, prepared.names), held
    )


def task_for(prepared: Prepared, choice: Choice, near: Maximum | None = None) -> Setup:
    held = {name: 0.0 for name in prepared.design.effects if name not in choice.effects}
    held |= prepared.catchability | dict(choice.fixed)
    theta, random = starting_values(prepared, held)
    free = np.array([name not in held for name in prepared.names])
    folded = np.array([p.kind == "sigma" for p in prepared.parameters.values()])
    if near is not None and not near.failure:
        # Zero is always a stationary point of a σ, so one that is there starts afresh.
        theta, random = np.where(free & ~near.at_boundary, near.theta, theta), near.random
    prior = parameters.penalties(choice.priors, prepared.names, free, folded)
    return Setup(prepared.names, theta, free, folded, prepared.data, prior, random)


class Estimates(NamedTuple):
    """A fit's insides. `lost` is the warning of the search that chose it, if that lost others."""

    prepared: Prepared
    choice: Choice
    maximum: Maximum
    lost: str = ""

    @classmethod
    def fitted(
        cls, prepared: Prepared, choice: Choice, device: Device, near: Maximum | None = None
    ) -> "Estimates":
        task = task_for(prepared, choice, near)
        return cls(prepared, choice, solving.maximum(prepared.integral, task, device))

    def linearised(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, and their derivatives in the parameters and in their own cohort's errors."""

        def values(theta: np.ndarray, flat: np.ndarray) -> np.ndarray:
            with np.errstate(all="ignore" if self.maximum.failure else "warn", under="ignore"):
                return np.asarray(quantity(self.prepared.cohorts_at(theta, flat), theta))

        return self.maximum.derivatives(values, self.prepared.life.errors)

    def of(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """Values and standard errors, as (cohort, any)."""
        at, by_parameter, by_error = self.linearised(quantity)
        given = np.einsum("icm,cij,jcm->cm", by_error, self.maximum.conditional[:, 0], by_error)
        own = self.maximum.linearisation.variance(by_parameter.reshape(len(by_parameter), -1))
        return at, np.sqrt(own.reshape(at.shape) + np.maximum(given, 0))

    def predicted(self, role: str) -> tuple[np.ndarray, np.ndarray]:
        """The log expected value, and its se, of each row of "indices" or of "entrainment"."""
        life, log_q, part = self.prepared.life, self.prepared.data.log_q, TABLES.index(role)
        logs, se = self.of(lambda c, theta: life.expected(c, (theta @ log_q.T)[:, None])[part])
        return logs[self.prepared.cells[role]], se[self.prepared.cells[role]]


def observations(study: Study) -> pd.DataFrame:
    """The indices, and then the entrainment estimates."""
    indices = study.indices.rename(columns={"index": "observed"})
    entrainment = study.entrainment.rename(columns={"estimate": "observed"})
    frames = [indices.assign(kind="index"), entrainment.assign(kind="entrainment", survey="")]
    order = ["kind", "year", "stage", "survey", "observed", "se"]
    return pd.concat([frame[order] for frame in frames if len(frame)], ignore_index=True)


class CompetingRisks(Fitted, Mortalities):
    """A fit from `competing_risks`. Print it for a summary with its verdict.

    Intervals are 95%. If the fit did not converge, its tables say so and have no standard errors.
    """

    _KIND = "competing_risks"
    _TITLE = "Natural and entrainment mortality"
    _SOURCE = "The model is that of Smith et al. (2021), by Laplace approximation."

    def __init__(self, study: Study, estimates: Estimates, device: str | None = None) -> None:
        prepared, choice, maximum, _ = estimates
        task = task_for(prepared, choice)
        super().__init__(task.names, task.free, task.folded, maximum, prepared.n)
        self._study, self._estimates, self.device = study, estimates, device
        self._prepared = prepared
        first = "Share" if choice.priors else "Use the priors, share"
        self._REMEDY = f"{first} or fix more parameters, or entrain only observed stages."
        self._shown = np.array([n not in study.effects or n in choice.effects for n in task.names])
        self._caution_on_priors(task.prior)
        seen = {stage for total in study.entrainment["stage"] for stage in total.split("+")}
        if unseen := [stage for stage in study.entrained if stage not in seen]:
            self._cautions.append(
                f"No entrainment is observed at {listing(unseen)}, so only the priors and the "
                "covariates tell F from M there. Do not rely on those shares of deaths."
            )
        errors = np.diagonal(maximum.conditional, axis1=-2, axis2=-1)[..., prepared.life.cuts[0] :]
        if self.converged and errors.max() > _DOUBTFUL_VARIANCE:
            self._cautions.append(
                "Some deaths could be either natural or entrainment, so the Laplace approximation "
                "may overstate the likelihood. Do not choose between models on a small "
                "difference in AICc."
            )

    @property
    def study(self) -> Study:
        return self._study

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(self._estimates.choice.effects)

    def _columns(self, inverse: Link, quantity: Quantity, name: str) -> dict[str, np.ndarray]:
        return interval(inverse, *self._estimates.of(quantity), name)

    def _chance_positive(self, quantity: Quantity) -> np.ndarray:
        values, se = self._estimates.of(quantity)
        return np.asarray(ndtr(values / np.maximum(se, 1e-100)))

    def _moments(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        return self._estimates.of(quantity)

    def _coefficients(self) -> pd.DataFrame:
        table = self.parameters.loc[list(self.effects), ["estimate", "se"]]
        return table.assign(z=table["estimate"] / table["se"]).assign(
            positive=lambda t: ndtr(t["z"]), negative=lambda t: ndtr(-t["z"])
        )

    @property
    def fitted(self) -> pd.DataFrame:
        """Each index and entrainment estimate, with its expected value, bias included."""
        logs, se = map(
            np.concatenate, zip(*map(self._estimates.predicted, TABLES[:2]), strict=True)
        )
        expected = interval(np.exp, logs, se, "expected")
        return observations(self._study).assign(**expected, converged=self.converged)

    def simulate(self, parameters: Mapping[str, float] | None = None, *, seed: int = 0) -> Study:
        """A new study from the estimates, or with `parameters` in place of some of them."""
        require_converged(self, "simulate")
        values = {str(name): value for name, value in self.parameters["estimate"].items()}
        values |= self._estimates.prepared.stated(parameters, "parameters")
        return self._study.simulate(values, seed=seed)

    def _tables(self) -> dict[str, pd.DataFrame]:
        return super()._tables() | self._mortality_tables() | {"fitted": self.fitted}

    def _record(self) -> Record:
        model = {"lost": self._estimates.lost, "model": self._estimates.choice._asdict()}
        return super()._record() | study_record(self._study) | model

    @classmethod
    def _rebuilt(cls, record: Record, maximum: Maximum) -> Self:
        study = restored_study(record)
        choice, lost = Choice(**record["model"]), record.get("lost", "")
        return cls(study, Estimates(prepared_of(study), choice, maximum, lost))

    def _parts(self) -> list[Part]:
        heading = (
            f"Competing-risks fit of {self._study.name}, "
            f"{'with' if self._estimates.choice.priors else 'without'} priors\n"
            f"{self._verdict(with_n=True)}, AICc {self.aicc:.3f}"
        )
        evidence = self.evidence.drop(columns=["estimate", "se", "converged"]).round(3)
        lost, notes = self._estimates.lost, list(self._study.notes)
        return [lost, *self._summary(heading), evidence.reset_index(), notes]


def competing_risks(
    study: Study,
    effects: Sequence[str] | None = None,
    *,
    priors: bool | Mapping[str, Sequence[float]] = True,
    fixed: Mapping[str, float] | None = None,
    device: str | None = None,
) -> CompetingRisks:
    """Fit Smith, Polansky and Nobriga's (2021) life cycle by the Laplace approximation.

    Args:
        study: An `entrainment.Study`.
        effects: Which of its effects to estimate. By default, all.
        priors: Whether to use the paper's priors as penalties; or, by parameter, what to use in
            their place: a normal's (mean, sd), or for a σ a gamma's (shape, rate).
        fixed: Parameters to hold at a value.
        device: "cpu" or "gpu". By default, JAX's own choice. Refits use the same one.
    """
    choice = choose(study, effects, priors, fixed)
    estimates = Estimates.fitted(prepared_of(study), choice, solving.device_for(device))
    return CompetingRisks(study, estimates, device)


def estimates_of(fit: CompetingRisks) -> Estimates:
    return fit._estimates  # noqa: SLF001


def converged_estimates(fit: CompetingRisks, place: str) -> Estimates:
    require_converged(require_kind(fit, CompetingRisks, place, "a fit from competing_risks"), place)
    return estimates_of(fit)
