"""Fitting one model, and the Fit that results."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from maunderderiso.compute.resources import Bar
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import Code, StudyError, code_of, spans
from maunderderiso.lifecycle.fitted.estimates import Estimates
from maunderderiso.lifecycle.fitted.knot_intervals import knot_problems
from maunderderiso.lifecycle.fitted.parameter_table import NOT_CONVERGED
from maunderderiso.lifecycle.fitted.pooled_estimates import PooledEstimates, stacked
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.fitting.failures import DOUBTFUL_PIVOT, OF_LAPLACE, boundary_label
from maunderderiso.lifecycle.fitting.precise_fit import Optimum, find_optimum
from maunderderiso.lifecycle.fitting.quick_fits import Knots
from maunderderiso.lifecycle.model import kinds
from maunderderiso.lifecycle.model.models import Model, as_model, resolve
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.sharing import parts_named
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.contents import AUTO, GAUSS_NEWTON, LAPLACE
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.processes import PROCESS_WORDS, Processes
from maunderderiso.lifecycle.study.scenarios import density_label
from maunderderiso.lifecycle.study.study import (
    Study,
    at_knots,
    contents_of,
    require_one_population,
    study_from_record,
    study_record,
    with_approximation,
)
from maunderderiso.lifecycle.study.surveys import form_of
from maunderderiso.optimize.plan import PRECISE, Step
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Result
from selection.criteria import aicc

MAX_STEEPNESS = 0.8


class Finding(Code):
    BOUNDARY = (
        "{name} is at its boundary ({label}): {meaning} This is a proper estimate. "
        "To see how far from there it could be, run a profile of it."
    )


class Fit(Result):
    """A fitted model, from `fit` or `select`. Print it for a summary with its verdict.

    Intervals are 95%. Every table is a fresh copy. If the fit did not converge, its tables say
    so and its standard errors are NaN.
    """

    _KIND, _SOURCE = "fit", "The model is that of Maunder and Deriso (2011)."

    def __init__(
        self,
        study: Study,
        spec: Spec,
        optimum: Optimum,
        software: dict[str, str] | None = None,
        device: str | None = None,
    ) -> None:
        # Where it was fitted, and so where its refits are done. A loaded fit has none.
        self.device = device
        study = at_knots(study, optimum.knots or {})
        self._study, self._spec, self._optimum, self._software = study, spec, optimum, software
        self._estimates: Estimates | PooledEstimates = (
            PooledEstimates(study, spec, optimum, device)
            if study.populations
            else Estimates(study, spec, optimum)
        )

    @property
    def study(self) -> Study:
        return self._study

    @property
    def model(self) -> Model:
        """The model as fitted, with the study's forced effects, fixed values and priors."""
        return as_model(self._estimates.prepared, self._spec)

    @property
    def effects(self) -> tuple[str, ...]:
        """Every effect in the model, estimated or fixed, in the candidates' order."""
        return self._estimates.effects

    @property
    def approximation(self) -> str:
        """Either "laplace" or "gauss-newton". Likelihoods of the two forms cannot be compared."""
        return GAUSS_NEWTON if self._estimates.layout.gauss_newton else LAPLACE

    @property
    def loglik(self) -> float:
        """The marginal log-likelihood of the data, with every constant and without priors."""
        return self._optimum.loglik

    @property
    def log_prior(self) -> float:
        """The priors' log density. The estimates maximise its sum with `loglik`."""
        return self._optimum.log_prior

    @property
    def k(self) -> int:
        """The number of estimated parameters, with knots and those on a boundary included."""
        return int(self._estimates.batch.free.sum()) + len(self._optimum.knots_tried or ())

    @property
    def n(self) -> int:
        """The number of indices, and for each row of counts one fewer than its stages."""
        return self._estimates.prepared.n

    @property
    def aicc(self) -> float:
        return aicc(self.loglik, self.k, self.n)

    @property
    def converged(self) -> bool:
        """Whether the gradient is zero and the Hessian positive, boundaries allowed for."""
        return not self._optimum.failure

    @property
    def boundaries(self) -> list[str]:
        """The names of the parameters that are on a boundary."""
        return list(self._estimates.boundaries())

    @property
    def problems(self) -> list[str]:
        """Why the fit did not converge, if it did not; then its boundaries and other cautions."""
        found, known = list[str](), self._estimates.described
        if not self.converged:
            fewer = ["a simpler density form"] * bool(self.model.density)
            fewer += ["fewer effects"] * bool(self.effects)
            first = f"Try {' or '.join(fewer)}, or fix" if fewer else "Fix"
            found.append(
                f"Not converged: {self._optimum.failure}. Do not use these numbers. {first} a "
                "parameter or give it a prior."
                + " First check that no year's removal is more than the animals there could be."
                * any(term.removes for term in self._estimates.layout.graph.terms)
            )
        for name, value in self._estimates.boundaries().items():
            label, meaning = boundary_label(known, name, value), _meaning(known, name, value)
            found.append(Finding.BOUNDARY(name=name, label=label, meaning=meaning))
        for stage, h in self._estimates.usual_steepness().items():
            if h > MAX_STEEPNESS:
                firmer = "firmer " * (kinds.B.name(str(stage)) in self._spec.priors)
                found.append(
                    f"Density dependence in {stage} is implausibly strong: at 5% of mean abundance "
                    f"the next stage would still be {h:.0%} of its usual size. Try another curve, "
                    f"or give b a {firmer}prior."
                )
        if self.converged and (years := self._estimates.overdrawn_years()):
            found.append(
                f"In {spans(years)} the removals take 99% or more of the animals that the model "
                "has, so what is left is not to be trusted. Check the removals and the counts of "
                "those years, and that they are in the same units."
            )
        if self.converged and self._optimum.smallest_pivot < DOUBTFUL_PIVOT:
            normal = any(
                not form_of(s).on_log_scale for s in contents_of(self._study).surveys.values()
            )
            found.append(
                "Some abundances are barely determined, so the approximation may overstate "
                "the likelihood." + " Lognormal error often helps." * normal
            )
        return found + knot_problems(self._estimates.knot_intervals())

    @property
    def parameters(self) -> pd.DataFrame:
        """By name: estimate, se, lower, upper, the same on the natural scale, and a note."""
        return self._estimates.parameters()

    @property
    def populations(self) -> pd.DataFrame:
        """Each population's own value of every parameter, with the columns of `parameters`."""
        if isinstance(self._estimates, PooledEstimates):
            return self._estimates.populations()
        table = self.parameters.reset_index()
        table.insert(0, POPULATION, self._study.name)
        return table

    @property
    def common_errors(self) -> pd.DataFrame:
        """By year and synchronous stage, the standardised error ε that the populations share."""
        if self._spec.processes.synchronous:
            return pooled_of(self).common_errors()
        columns = ["year", "stage", "epsilon", "epsilon_se", "lower", "upper", "converged"]
        return pd.DataFrame(columns=columns)

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the parameters that have a standard error: those neither fixed nor on a boundary."""
        return self._estimates.covariance()

    @property
    def correlations(self) -> pd.DataFrame:
        """`covariance`, scaled to correlations."""
        covariance = self.covariance
        se = np.sqrt(np.diag(covariance))
        return covariance / np.outer(se, se)

    @property
    def abundance(self) -> pd.DataFrame:
        """year, stage, log_abundance, log_abundance_se, estimate, lower, upper, converged."""
        return self._estimates.abundance()

    @property
    def process_errors(self) -> pd.DataFrame:
        """For the transition leaving each year and stage: ε, and the multiplier exp(σε − σ²/2)."""
        return self._estimates.process_errors()

    @property
    def productivity(self) -> pd.DataFrame:
        """a·exp(drift) for the transition leaving each year and stage, with its interval.

        The columns are year, stage, log_productivity, log_productivity_se, estimate, lower, upper
        and converged. Without drift it is a in every year.
        """
        return self._estimates.productivity()

    @property
    def steepness(self) -> pd.DataFrame:
        """h(0.05) = f(0.05 N̄) / f(N̄) by stage, with effects at zero. It is 0.05 if b = 0."""
        return self._estimates.steepness()

    @cached_property
    def _without_effects(self) -> "Fit":
        if not self._spec.effects:
            return self
        own = set((prepared := self._estimates.prepared).names)
        own |= {key for key, e in parts_named(prepared, self._spec).items() if e.subject in own}
        fixed = {name: value for name, value in self._spec.fixed.items() if name in own}
        priors = {name: prior for name, prior in self._spec.priors.items() if name in own}
        bare = self._spec._replace(effects=(), fixed=fixed, priors=priors)
        return fit_spec(self._study, bare, Device.choose(self.device, 1))

    @property
    def variance_explained(self) -> pd.DataFrame:
        """By stage, 1 − σ²(with effects) / σ²(without), which needs one more fit."""
        base = self._without_effects
        if not self._study.populations:
            return _explained(base, self)
        without = fits_of(base)
        each = {name: _explained(without[name], own) for name, own in fits_of(self).items()}
        return stacked(each, self._study)

    def _record(self) -> Record:
        return {"study": study_record(self._study), "fit": fit_record(self)}

    @classmethod
    def _from_record(cls, record: Record) -> "Fit":
        return fit_from_record(
            study_from_record(record["study"]), record["fit"], record["software"]
        )

    def _parts(self) -> list[Part]:
        table = self.parameters.reset_index()
        natural = table["natural_name"] + " = " + table["natural"].map("{:.4g}".format)
        table["natural"] = natural.where(
            (table["natural_name"] != table["parameter"]) & table["natural"].notna(), ""
        )
        verdict = "Converged" if self.converged else "NOT CONVERGED"
        return [
            f"Life-cycle fit of {self._study.name}\n"
            f"{described(self)}\n"
            f"{verdict}. loglik {self.loglik:.4f}, K {self.k}, n {self.n}, AICc {self.aicc:.3f}",
            self.problems,
            table[["parameter", "estimate", "se", "lower", "upper", "natural", "note"]],
            list(self._study.notes),
        ]


def _explained(base: Fit, fit: Fit) -> pd.DataFrame:
    without, with_ = (estimates_of(f).rates(f._optimum.theta).variance for f in (base, fit))
    notes = np.where(without > 0, "", "there is no process variance to explain").tolist()
    if not (fit.converged and base.converged):
        which = "the fit without effects did not converge" if fit.converged else NOT_CONVERGED
        notes = [which] * len(notes)
    columns = {
        "sigma_without": np.sqrt(without),
        "sigma_with": np.sqrt(with_),
        "explained": 1 - with_ / np.where(without > 0, without, np.nan),
        "note": notes,
    }
    return pd.DataFrame(columns, pd.Index(fit._estimates.prepared.leaving, name="stage"))


def described(fit: Fit) -> str:
    """The lines of a summary that say what a model holds."""
    model = fit.model
    lines = [f"Density dependence: {density_label(model.density)}"]
    named = Processes.of(model).named()
    lines += [f"{PROCESS_WORDS[key].heading}: {' '.join(own)}" for key, own in named if own]
    lines += [f"Pooling: {density_label(model.pooling)}"] * bool(model.pooling)
    lines.append(f"Effects: {' '.join(fit.effects) or 'none'}")
    return "\n".join(lines + ["Approximation: Gauss-Newton"] * (fit.approximation == GAUSS_NEWTON))


def estimates_of(fit: Fit) -> Estimates:
    require_one_population(fit.study)
    return cast(Estimates, fit._estimates)


def without_effects(fit: Fit) -> Fit:
    return fit._without_effects


def tables_of(fit: Fit) -> Estimates | PooledEstimates:
    """What a fit has whether it is of one population or of several."""
    return fit._estimates


def pooled_of(fit: Fit) -> PooledEstimates:
    """For a fit of several populations."""
    return cast(PooledEstimates, fit._estimates)


def effect_rows(fit: Fit) -> dict[str, list[str]]:
    """Each effect's names among the parameters: its own, or one for each group or population."""
    known = [(n, p.about) for n, p in fit._estimates.described.items() if p.kind is kinds.EFFECT]
    return {e: [name for name, about in known if about == (e,)] or [e] for e in fit.effects}


def strongest_rows(fit: Fit, effects: Sequence[str]) -> pd.DataFrame:
    """Each effect's row of the parameters. Of one that has several, the furthest from zero."""
    table, known = fit.parameters, fit._estimates.described
    owner = [
        known[name].about[0] if name in known and known[name].kind is kinds.EFFECT else name
        for name in table.index
    ]
    order = np.argsort(
        -(table["estimate"] / table["se"]).abs().fillna(0.0).to_numpy(), kind="stable"
    )
    table = table.set_axis(pd.Index(owner, name="parameter")).iloc[order]
    return table[~table.index.duplicated()].loc[list(effects)]


def fits_of(fit: Fit) -> dict[str, Fit]:
    """Each population of a fit of several, for analyses that refit nothing."""
    found = {}
    for name, own in pooled_of(fit).members.items():
        found[name] = Fit(own.study, own.spec, own.optimum, device=fit.device)
        found[name]._estimates = own
    return found


def fit_record(fit: Fit) -> Record:
    return {
        "model": vars(fit.model),
        "parameters": fit.parameters.reset_index(),
        "optimum": fit._optimum._asdict(),
    }


def fit_from_record(study: Study, record: Record, software: dict[str, str]) -> Fit:
    spec = resolve(study, Model(**record["model"]))
    loaded = Fit(study, spec, Optimum.from_record(record["optimum"]), software)
    # The table was saved as it was shown, so it checks this release's reading of the optimum.
    saved, now = record["parameters"].set_index("parameter"), loaded.parameters
    for column in ("estimate", "se"):
        if not np.allclose(now[column], saved[column][now.index], 1e-5, 1e-8, equal_nan=True):
            raise ValueError("its table of parameters is not that of its optimum")
    return loaded


def _meaning(known: Mapping[str, kinds.Parameter], name: str, value: float) -> str:
    if (kind := known[name].kind if name in known else kinds.EFFECT) is kinds.B and value > 0:
        return "the curve has reached its limiting shape, and a and b are not separately estimable."
    return kind.at_boundary


def require_fit(
    given: object, place: str, *, converged: bool = False, several: bool = False
) -> Fit:
    """Only an analysis that is for `several` populations takes a fit of them."""
    if not isinstance(given, Fit):
        raise StudyError(f"{place}: give a fit, such as result.best, not {type(given).__name__}.")
    if not several:
        require_one_population(given.study, place)
    if converged and not given.converged:
        raise StudyError(f"{place} needs a fit that converged. {given.problems[0]}")
    return given


def fit_spec(
    study: Study,
    spec: Spec,
    device: Device,
    theta: Sequence[float] = (),
    knots: Knots = (),
    plan: Step = PRECISE,
) -> Fit:
    return Fit(
        study,
        spec,
        find_optimum(prepare(study, spec.processes), spec, device, theta, knots, plan),
        device=device.platform,
    )


def whole_fits(fitter: Fitter, models: Sequence[tuple[Study, Spec]], bar: Bar) -> list[Fit | str]:
    """A fit for each model, or the reason that it was refused."""
    pairs, device = (
        zip(models, fitter.optima(models, bar), strict=True),
        fitter.local_device.platform,
    )
    return [
        own if isinstance(own, str) else Fit(*model, own, device=device) for model, own in pairs
    ]


def fit(study: Study, model: Model | None = None, *, device: str | None = None) -> Fit:
    """Fit one model by maximum marginal likelihood, from several starts.

    Where Laplace's approximation has no optimum, the Gauss-Newton form is used instead, unless the
    study's `approximation` names one. `Fit.approximation` says which it was.

    Args:
        study: The data.
        model: The density forms and effects. By default there are none of either.
        device: "cpu" or "gpu". By default, JAX's own choice.

    Raises:
        StudyError: If the model does not suit the study, or cannot be identified from any data.
            A fit that merely fails to converge is returned, and says so.
    """
    spec = resolve(study, Model() if model is None else model)
    found = fit_spec(study, spec, place := Device.choose(device, 1))
    if contents_of(study).approximation == AUTO and code_of(found._optimum.failure) in OF_LAPLACE:
        return fit_spec(with_approximation(study, GAUSS_NEWTON), spec, place)
    return found


def refit(original: Fit, model: Model) -> Fit:
    """Another model of a fit's study, by the same approximation, so that the two compare."""
    spec = resolve(original.study, model)
    return fit_spec(original.study, spec, Device.choose(original.device, 1))
