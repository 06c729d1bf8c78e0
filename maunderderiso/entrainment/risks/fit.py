"""Fitting the competing-risks life cycle, and its estimates."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from covariates.effects import SIGNS
from maunderderiso.compute.arrays import Array
from maunderderiso.compute.runtime import Device
from maunderderiso.entrainment.risks.equations import Cohort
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
from maunderderiso.laplace import general, parameters
from maunderderiso.laplace.fitted import Fitted, interval, require_converged
from maunderderiso.laplace.general import Maximum, Task
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part
from maunderderiso.tables import settings

# F at this multiple of M is the reference point (Zhou and others 2012): 29% of all deaths.
REFERENCE = 0.41
# An error whose variance the data raise from 1 to this is close to having two modes.
_DOUBTFUL_VARIANCE = 10.0

# (cohorts, parameters) -> values as (..., cohort, any)
Quantity = Callable[[Cohort, np.ndarray], Array]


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
    published = {
        name: (1.0, *p.prior) if p.kind == "sigma" else p.prior
        for name, p in prepared.parameters.items()
        if p.prior
    }
    return Choice(chosen, parameters.chosen_priors(priors, published, prepared.names), held)


def task_for(prepared: Prepared, choice: Choice, near: Maximum | None = None) -> Task:
    held = {name: 0.0 for name in prepared.design.effects if name not in choice.effects}
    held |= prepared.catchability | dict(choice.fixed)
    theta, random = starting_values(prepared, held)
    free = np.array([name not in held for name in prepared.names])
    folded = np.array([p.kind == "sigma" for p in prepared.parameters.values()])
    if near is not None and not near.failure:
        # Zero is always a stationary point of a σ, so one that is there starts afresh.
        theta, random = np.where(free & ~near.at_boundary, near.theta, theta), near.random
    prior = parameters.penalties(choice.priors, prepared.names, free, folded)
    return Task(prepared.names, theta, free, folded, prepared.data, prior, random)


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
        return cls(prepared, choice, general.maximum(prepared.integral, task, device))

    def linearised(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, and their derivatives in the parameters and in their own cohort's errors."""
        life, data = self.prepared.life, self.prepared.data

        def values(theta: np.ndarray, flat: np.ndarray) -> np.ndarray:
            predictors = np.einsum("ckp,np->nck", data.design, theta)
            random = flat.reshape(len(flat), -1, life.errors)
            with np.errstate(all="ignore" if self.maximum.failure else "warn", under="ignore"):
                cohorts = life.cohort(predictors, (theta @ data.sigma.T)[:, None], random)
                return np.asarray(quantity(cohorts, theta))

        return self.maximum.derivatives(values, life.errors)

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


class CompetingRisks(Fitted):
    """A fit from `competing_risks`. Print it for a summary with its verdict.

    Intervals are 95%. If the fit did not converge, its tables say so and have no standard errors.
    """

    _KIND = "competing_risks"
    _TITLE = "Natural and entrainment mortality"
    _SOURCE = "The model is that of Smith, Polansky and Nobriga (2021), by Laplace approximation."
    _REMEDY = "Use the priors, share or fix more parameters, or entrain only observed stages."

    def __init__(self, study: Study, estimates: Estimates, device: str | None = None) -> None:
        prepared, choice, maximum, _ = estimates
        task = task_for(prepared, choice)
        super().__init__(task.names, task.free, task.folded, maximum, prepared.n)
        self._study, self._estimates, self.device = study, estimates, device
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
                "may overstate the likelihood."
            )

    @property
    def study(self) -> Study:
        return self._study

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(self._estimates.choice.effects)

    def _by_stage(self, stages: Sequence[str], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        years = self._study.years
        keys = {"year": np.repeat(years, len(stages)), "stage": list(stages) * len(years)}
        flat = {name: values.ravel() for name, values in columns.items()}
        return pd.DataFrame(keys | flat).assign(converged=self.converged)

    @property
    def abundance(self) -> pd.DataFrame:
        """year, stage, log_abundance, log_abundance_se, estimate, lower, upper, converged."""
        logs, se = self._estimates.of(lambda c, _: c.abundance)
        columns = {"log_abundance": logs, "log_abundance_se": se} | interval(np.exp, logs, se)
        return self._by_stage(self._study.stages, columns)

    @property
    def natural_mortality(self) -> pd.DataFrame:
        """By year and stage, the instantaneous rate M: estimate, lower, upper."""
        logs, se = self._estimates.of(lambda c, _: c.natural)
        return self._by_stage(self._study.stages[:-1], interval(np.exp, logs, se))

    @property
    def entrainment(self) -> pd.DataFrame:
        """By year and entrained stage, each with _lower and _upper: the rate F; the number
        entrained; the proportion of the stage that this is; and the share of deaths, F/(F + M).
        p_over_reference is the probability that F exceeds 0.41·M, a share of 0.29.
        """
        at = list(self._estimates.prepared.life.entrained)
        columns = interval(np.exp, *self._estimates.of(lambda c, _: c.entrainment), "F")
        columns |= interval(np.exp, *self._estimates.of(lambda c, _: c.entrained), "number")
        lost = self._estimates.of(lambda c, _: c.entrained - c.abundance[..., at])
        columns |= {k: np.minimum(v, 1) for k, v in interval(np.exp, *lost, "proportion").items()}
        odds, se = self._estimates.of(lambda c, _: c.entrainment - c.natural[..., at])
        columns |= interval(expit, odds, se, "share")
        columns["p_over_reference"] = ndtr((odds - math.log(REFERENCE)) / np.maximum(se, 1e-100))
        return self._by_stage(self._study.entrained, columns)

    @property
    def evidence(self) -> pd.DataFrame:
        """By effect: process, sign, estimate, se, and the probability that it has that sign.

        An effect with no stated sign is given that of its estimate. Coefficients are for one
        standard deviation of the covariate, on the log of the rate.
        """
        table = self.parameters.loc[list(self.effects), ["estimate", "se"]].rename_axis("effect")
        effects = [self._estimates.prepared.design.effects[name] for name in self.effects]
        z = (table["estimate"] / table["se"]).to_numpy()
        signs = np.array([SIGNS[effect.sign] for effect in effects])
        signs = np.where(signs == 0, np.where(table["estimate"] < 0, -1, 1), signs)
        table.insert(0, "sign", np.where(signs > 0, "positive", "negative"))
        table.insert(0, "process", [effect.process for effect in effects])
        return table.assign(evidence=ndtr(signs * z), converged=self.converged)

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
        names = ("abundance", "natural_mortality", "entrainment", "fitted")
        tables = {name: getattr(self, name) for name in names}
        return super()._tables() | tables | {"evidence": self.evidence.reset_index()}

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
            f"{self._verdict()}, n {self.n}, AICc {self.aicc:.3f}"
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
    estimates = Estimates.fitted(prepared_of(study), choice, general.device_for(device))
    return CompetingRisks(study, estimates, device)


def estimates_of(fit: CompetingRisks) -> Estimates:
    return fit._estimates  # noqa: SLF001


def converged_estimates(fit: CompetingRisks, place: str) -> Estimates:
    require_converged(require_kind(fit, CompetingRisks, place, "a fit from competing_risks"), place)
    return estimates_of(fit)
