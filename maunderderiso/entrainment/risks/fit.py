"""Fitting the competing-risks life cycle, and its estimates."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr

from maunderderiso.entrainment.risks.equations import Cohort
from maunderderiso.entrainment.risks.starts import starting_values
from maunderderiso.entrainment.risks.structure import SIGNS
from maunderderiso.entrainment.risks.study import TABLES, Study
from maunderderiso.errors import StudyError, listing, match_name
from maunderderiso.laplace import general, parameters
from maunderderiso.laplace.fitted import Fitted
from maunderderiso.laplace.general import Maximum, Task
from maunderderiso.laplace.integral import Integral
from maunderderiso.optimize import uncertainty
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import inline
from maunderderiso.tables import settings

# F at this multiple of M is the reference point (Zhou and others 2012): 29% of all deaths.
REFERENCE = 0.41
# An error whose variance the data raise from 1 to this is close to having two modes.
_DOUBTFUL_VARIANCE = 10.0

# (cohorts, parameters) -> values as (..., cohort, any)
Quantity = Callable[[Cohort, np.ndarray], np.ndarray]


class Choice(NamedTuple):
    """What is fitted to a study."""

    effects: Sequence[str]
    priors: Mapping[str, Sequence[float]]
    fixed: Mapping[str, float]


def choose(study: Any, effects: Any, priors: Any, fixed: Any) -> Choice:
    if not isinstance(study, Study):
        raise StudyError(f"Give an entrainment.Study, not {type(study).__name__}.")
    listed = study.effects if effects is None else settings.names(effects, "effects")
    held = study._stated(fixed, "fixed")
    named = {*(match_name(name, study.effects, "effect", "effects") for name in listed), *held}
    chosen = [name for name in study.effects if name in named]
    for name in chosen:
        if missing := [main for main in study._design.effects[name].product if main not in named]:
            raise StudyError(f"effects: {name} needs {listing(missing)} in the model too.")
    published = {
        name: (1.0, *p.prior) if p.kind == "sigma" else p.prior
        for name, p in study._parameters.items()
        if p.prior
    }
    return Choice(
        chosen, parameters.chosen_priors(priors, published, list(study._parameters)), held
    )


def task_for(study: Study, choice: Choice, near: Maximum | None = None) -> Task:
    names = list(study._parameters)
    held = {name: 0.0 for name in study.effects if name not in choice.effects}
    held |= study._catchability | dict(choice.fixed)
    theta, random = starting_values(study, held)
    free = np.array([name not in held for name in names])
    folded = np.array([p.kind == "sigma" for p in study._parameters.values()])
    if near is not None and not near.failure:
        # Zero is always a stationary point of a σ, so one that is there starts afresh.
        theta, random = np.where(free & ~near.at_boundary, near.theta, theta), near.random
    prior = parameters.penalties(choice.priors, names, free, folded)
    return Task(names, theta, free, folded, study._data, prior, random)


def integral_for(study: Study) -> Integral:
    return Integral(study._life, study._life.shape(len(study.years)))


def _interval(logs: np.ndarray, se: np.ndarray, name: str = "estimate") -> dict[str, np.ndarray]:
    prefix = "" if name == "estimate" else f"{name}_"
    with np.errstate(over="ignore"):
        values = np.exp([logs, logs - Z95 * se, logs + Z95 * se])
    return dict(zip((name, f"{prefix}lower", f"{prefix}upper"), values, strict=True))


class CompetingRisks(Fitted):
    """A fit from `competing_risks`. Print it for a summary with its verdict.

    Intervals are 95%. If the fit did not converge, its tables say so and have no standard errors.
    """

    _KIND = "competing_risks"
    _TITLE = "Natural and entrainment mortality"
    _SOURCE = "The model is that of Smith, Polansky and Nobriga (2021), by Laplace approximation."
    _REMEDY = "Use the priors, share or fix more parameters, or entrain only observed stages."

    def __init__(
        self,
        study: Study,
        choice: Choice,
        maximum: Maximum,
        device: str | None = None,
        lost: str = "",
    ) -> None:
        """`lost` is the warning of the search that chose this model, if it lost others."""
        task = task_for(study, choice)
        n = sum(len(getattr(study, name)) for name in TABLES[:3])
        super().__init__(task.names, task.free, task.folded, maximum, n)
        self._study, self._choice, self.device, self._lost = study, choice, device, lost
        self._shown = np.array([n not in study.effects or n in choice.effects for n in task.names])
        if vague := parameters.led_by_priors(task.prior, maximum.covariance, task.names):
            self._cautions.append(f"The data say little about {listing(vague)}: the prior leads.")
        seen = {stage for total in study.entrainment["stage"] for stage in total.split("+")}
        if unseen := [stage for stage in study.entrained if stage not in seen]:
            self._cautions.append(
                f"No entrainment is observed at {listing(unseen)}, so only the priors and the "
                "covariates tell F from M there. Do not rely on those shares of deaths."
            )
        errors = np.diagonal(maximum.conditional, axis1=-2, axis2=-1)[..., study._life.cuts[0] :]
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
        return tuple(self._choice.effects)

    def _linearised(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Values, and their derivatives in the parameters and in their own cohort's errors."""
        life, data, maximum = self._study._life, self._study._data, self._maximum

        def values(theta: np.ndarray, flat: np.ndarray) -> np.ndarray:
            predictors = np.einsum("ckp,np->nck", data.design, theta)
            random = flat.reshape(len(flat), -1, life.errors)
            with np.errstate(all="ignore" if maximum.failure else "warn", under="ignore"):
                cohorts = life.cohort(predictors, (theta @ data.sigma.T)[:, None], random)
                return quantity(cohorts, theta)

        at, by_parameter = maximum.linearisation.jacobian(values)
        nudges = uncertainty.nudged(np.zeros(life.errors), np.arange(life.errors))
        random = maximum.random + np.tile(nudges, len(data.design))
        moved = values(np.tile(maximum.theta, (len(nudges), 1)), random)
        return at, by_parameter, uncertainty.differenced(moved)

    def _estimate(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray]:
        """Values and standard errors, as (cohort, any)."""
        at, by_parameter, by_error = self._linearised(quantity)
        given = np.einsum("icm,cij,jcm->cm", by_error, self._maximum.conditional[:, 0], by_error)
        own = self._maximum.linearisation.variance(by_parameter.reshape(len(by_parameter), -1))
        return at, np.sqrt(own.reshape(at.shape) + np.maximum(given, 0))

    def _by_stage(self, stages: Sequence[str], columns: Mapping[str, np.ndarray]) -> pd.DataFrame:
        years = self._study.years
        keys = {"year": np.repeat(years, len(stages)), "stage": list(stages) * len(years)}
        flat = {name: values.ravel() for name, values in columns.items()}
        return pd.DataFrame(keys | flat).assign(converged=self.converged)

    @property
    def abundance(self) -> pd.DataFrame:
        """year, stage, log_abundance, log_abundance_se, estimate, lower, upper, converged."""
        logs, se = self._estimate(lambda cohort, _: cohort.abundance)
        columns = {"log_abundance": logs, "log_abundance_se": se} | _interval(logs, se)
        return self._by_stage(self._study.stages, columns)

    @property
    def natural_mortality(self) -> pd.DataFrame:
        """By year and stage, the instantaneous rate M: estimate, lower, upper."""
        logs, se = self._estimate(lambda cohort, _: cohort.natural)
        return self._by_stage(self._study.stages[:-1], _interval(logs, se))

    @property
    def entrainment(self) -> pd.DataFrame:
        """By year and entrained stage, each with _lower and _upper: the rate F; the number
        entrained; the proportion of the stage that this is; and the share of deaths, F/(F + M).
        p_over_reference is the probability that F exceeds 0.41·M, a share of 0.29.
        """
        at = list(self._study._life.entrained)
        columns = _interval(*self._estimate(lambda cohort, _: cohort.entrainment), "F")
        columns |= _interval(*self._estimate(lambda cohort, _: cohort.entrained), "number")
        lost = self._estimate(lambda cohort, _: cohort.entrained - cohort.abundance[..., at])
        columns |= {k: np.minimum(v, 1) for k, v in _interval(*lost, "proportion").items()}
        odds, se = self._estimate(lambda cohort, _: cohort.entrainment - cohort.natural[..., at])
        columns |= {"share": expit(odds), "share_lower": expit(odds - Z95 * se)}
        columns |= {"share_upper": expit(odds + Z95 * se)}
        columns["p_over_reference"] = ndtr((odds - math.log(REFERENCE)) / np.maximum(se, 1e-100))
        return self._by_stage(self._study.entrained, columns)

    @property
    def evidence(self) -> pd.DataFrame:
        """By effect: process, sign, estimate, se, and the probability that it has that sign.

        An effect with no stated sign is given that of its estimate. Coefficients are for one
        standard deviation of the covariate, on the log of the rate.
        """
        table = self.parameters.loc[list(self.effects), ["estimate", "se"]].rename_axis("effect")
        effects = [self._study._design.effects[name] for name in self.effects]
        z = (table["estimate"] / table["se"]).to_numpy()
        signs = np.array([SIGNS[effect.sign] for effect in effects])
        signs = np.where(signs == 0, np.where(table["estimate"] < 0, -1, 1), signs)
        table.insert(0, "sign", np.where(signs > 0, "positive", "negative"))
        table.insert(0, "process", [effect.process for effect in effects])
        return table.assign(evidence=ndtr(signs * z), converged=self.converged)

    def _predicted(self) -> list[tuple[np.ndarray, np.ndarray]]:
        """The log expected value, and its se, of each row of the indices and of entrainment."""
        life, log_q = self._study._life, self._study._data.log_q
        found = []
        for part, role in enumerate(TABLES[:2]):

            def expected(cohort: Cohort, theta: np.ndarray, part: int = part) -> np.ndarray:
                return life.expected(cohort, (theta @ log_q.T)[:, None])[part]

            logs, se = self._estimate(expected)
            found.append((logs[self._study._cells[role]], se[self._study._cells[role]]))
        return found

    def _observations(self) -> pd.DataFrame:
        frames = [
            self._study.indices.rename(columns={"index": "observed"}).assign(kind="index"),
            self._study.entrainment.rename(columns={"estimate": "observed"}).assign(
                kind="entrainment", survey=""
            ),
        ]
        order = ["kind", "year", "stage", "survey", "observed", "se"]
        return pd.concat([frame[order] for frame in frames if len(frame)], ignore_index=True)

    @property
    def fitted(self) -> pd.DataFrame:
        """Each index and entrainment estimate, with its expected value, bias included."""
        logs, se = map(np.concatenate, zip(*self._predicted(), strict=True))
        expected = _interval(logs, se, "expected")
        return self._observations().assign(**expected, converged=self.converged)

    def simulate(self, parameters: Mapping[str, float] | None = None, *, seed: int = 0) -> Study:
        """A new study from the estimates, or with `parameters` in place of some of them."""
        self._require_converged("simulate")
        values: dict[Any, float] = self.parameters["estimate"].to_dict()
        return self._study.simulate(
            values | self._study._stated(parameters, "parameters"), seed=seed
        )

    def _tables(self) -> dict[str, pd.DataFrame]:
        names = ("abundance", "natural_mortality", "entrainment", "fitted")
        tables = {name: getattr(self, name) for name in names}
        return super()._tables() | tables | {"evidence": self.evidence.reset_index()}

    def _record(self) -> dict[str, Any]:
        inputs = {"study": self._study._arguments(), "notes": self._study.notes, "lost": self._lost}
        return super()._record() | inputs | {"model": self._choice._asdict()}

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> Self:
        study = Study(**inline(record["study"], *TABLES))
        study._notes = list(record["notes"])
        maximum = Maximum.from_record(record["maximum"])
        fit = cls(study, Choice(**record["model"]), maximum, lost=record.get("lost", ""))
        fit._check_against(record)
        return fit

    def _parts(self) -> list[Part]:
        heading = (
            f"Competing-risks fit of {self._study.name}, "
            f"{'with' if self._choice.priors else 'without'} priors\n"
            f"{self._verdict()}, n {self.n}, AICc {self.aicc:.3f}"
        )
        evidence = self.evidence.drop(columns=["estimate", "se", "converged"]).round(3)
        return [
            self._lost,
            *self._summary(heading),
            evidence.reset_index(),
            list(self._study.notes),
        ]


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
    task = task_for(study, choice)
    maximum = general.maximum(integral_for(study), task, general.device_for(device))
    return CompetingRisks(study, choice, maximum, device)


def require_fit(given: Any, place: str) -> CompetingRisks:
    if not isinstance(given, CompetingRisks):
        raise StudyError(f"{place}: give a fit from competing_risks, not {type(given).__name__}.")
    given._require_converged(place)
    return given
