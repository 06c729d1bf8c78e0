"""Impact analysis: what would have happened without an effect, or with other covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace as changed
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.compute.arrays import take
from maunderderiso.errors import StudyError, listing, match_name
from maunderderiso.lifecycle.fitting.estimates import with_interval
from maunderderiso.lifecycle.fitting.fit import Fit, estimates_of, fit, require_fit
from maunderderiso.lifecycle.fitting.precise_fit import chain_at
from maunderderiso.lifecycle.fitting.surface import Batch
from maunderderiso.lifecycle.model.specification import Model
from maunderderiso.lifecycle.model.transitions import design_matrices, next_state
from maunderderiso.lifecycle.study.scenarios import ALL, ImpactScenario, read_impact
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.optimize.uncertainty import replay_variance
from maunderderiso.reporting.display import Part, Summarised
from maunderderiso.tables import settings
from maunderderiso.tables.yearly import replaced

_COMPLEX_STEP = 1e-30


class Impact(Summarised):
    """A fitted population beside the one that a scenario would have given.

    Attributes:
        fit: The fit that was replayed: a refit, if the scenario fixes coefficients.
        description: The scenario in words.
    """

    def __init__(self, fit: Fit, description: str, table: pd.DataFrame) -> None:
        self.fit, self.description, self._table = fit, description, table

    @property
    def table(self) -> pd.DataFrame:
        """By year and stage: log_abundance (as fitted), log_scenario and their difference
        log_ratio, each with its `_se`; then ratio with its 95% lower and upper; and converged.
        """
        return self._table.copy()

    def _parts(self) -> list[Part]:
        stage = self.fit.study.stages[-1]
        last = self._table[self._table["stage"] == stage]
        verdict = (
            "" if self.fit.converged else "\nThe fit did NOT CONVERGE. Do not use these numbers."
        )
        return [
            f"Impact analysis for {self.fit.study.name}: {self.description}{verdict}\n"
            f"Abundance of {stage} in the scenario, as a ratio of that fitted (95% interval):",
            last[["year", "ratio", "lower", "upper"]],
        ]


def impact(
    fit: Fit,
    remove: Sequence[str] | str = (),
    replace: Mapping[str, Any] | pd.DataFrame | None = None,
    *,
    scenario: str | None = None,
) -> Impact:
    """Run the fitted chain again, with the same process errors but other effects or covariates.

    Args:
        fit: The fitted model.
        remove: Effects whose coefficients become zero, or "all". A square or interaction goes
            with its main effect. Zero means average conditions for a normalised covariate, and
            none at all for the other scalings.
        replace: New values by covariate, in the covariate's own units: one number, a mapping or
            Series by year, or a mapping of "multiply", "add", "min" and "max", applied in that
            order. A data frame with a year column also serves. The study's scaling is reused.
        scenario: The name of one of the study's impact scenarios, in place of the above.

    Raises:
        StudyError: If the model does not hold what is to be removed or replaced.
    """
    asked = read_scenario(require_fit(fit, "impact").study, remove, replace, scenario)
    study = fit.study
    if scenario is not None:
        result = run_scenario(fit, asked)
        if result is None:
            raise StudyError(f"impact: scenario '{scenario}' changes nothing in this model.")
        return result
    read = {source for name in fit.effects for source in contents_of(study).design.sources(name)}
    absent = [] if asked.remove == ALL else [n for n in asked.remove if n not in fit.effects]
    absent += [name for name in asked.replace if name not in read]
    result = None if absent else run_scenario(fit, asked)
    if result is None:
        raise StudyError(
            f"impact: this model does not use {listing(absent) or 'any effect'}. Its effects are: "
            f"{listing(fit.effects) or 'none'}. Fit a model that holds what you want to change."
        )
    return result


def read_scenario(study: Study, remove: Any, replace: Any, name: str | None) -> ImpactScenario:
    if name is None:
        given = {"remove": remove, "replace": replace}
        return read_impact(
            given, contents_of(study).design, contents_of(study).covariates, "impact"
        )
    if settings.names(remove, "impact, remove") or replace is not None:
        raise StudyError("impact: give a scenario's name, or remove and replace, but not both.")
    return study.impacts[match_name(name, study.impacts, "impact scenario", "impact")]


class Change(NamedTuple):
    """A scenario as it applies to one model: the fit to replay, and its altered columns."""

    fit: Fit
    altered: Batch
    description: str

    def log_ratios(self, theta: np.ndarray, x: np.ndarray) -> np.ndarray:
        """log(scenario / actual) along the chain, for stacks of parameters and actual states."""
        batch, count = estimates_of(self.fit).batch, x.shape[-1]
        # Until the scenario first differs, the ratio is exactly 1 and not merely so to rounding.
        designs = (design_matrices(batch.layout, b.problem.terms) for b in (batch, self.altered))
        then, now = (np.vstack([design.shift[0], design.crowding[0]]) for design in designs)
        first = min(np.flatnonzero((then != now).any(axis=0)), default=count)
        ratio, transition = np.zeros(x.shape), chain_at(self.altered, theta).transition
        with np.errstate(all="ignore"):  # callers check that the result is finite
            actual = next_state(chain_at(batch, theta).transition, x)
            # Both chains get the same σε, so it cancels from their difference.
            for i in range(first, count - 1):
                step = take(transition, (..., i))
                ratio[..., i + 1] = next_state(step, x[..., i] + ratio[..., i]) - actual[..., i]
        return ratio


def run_scenario(original: Fit, scenario: ImpactScenario) -> Impact | None:
    """None if the scenario changes nothing that the model holds."""
    change = change_for(original, scenario)
    return None if change is None else Impact(change.fit, change.description, _replay(change))


def change_for(original: Fit, scenario: ImpactScenario) -> Change | None:
    design = contents_of(original.study).design
    used = _refit(original, scenario.fixed) if scenario.fixed else original
    named = set(used.effects if scenario.remove == ALL else scenario.remove)
    removed = [n for n in used.effects if named & {n, *design.effects[n].main_effects}]
    read = {
        source for name in used.effects if name not in removed for source in design.sources(name)
    }
    replacements = {name: value for name, value in scenario.replace.items() if name in read}
    if not removed and not replacements:
        return None
    words = [f"without {listing(removed)}"] if removed else []
    words += [f"with other values of {listing(replacements)}"] if replacements else []
    altered = _altered(used, removed, replacements)
    return Change(used, altered, scenario.description or ", and ".join(words))


def _refit(original: Fit, fixed: Mapping[str, float]) -> Fit:
    """The model with these coefficients fixed, each in the place of any effect of its group."""
    model, effects = original.model, contents_of(original.study).design.effects
    groups = {effects[name].group for name in fixed} - {""}
    displaced = {name for name in original.effects if effects[name].group in groups} | set(fixed)
    refit = Model(
        density=model.density,
        effects=[name for name in model.effects if name not in displaced],
        fixed={name: v for name, v in model.fixed.items() if name not in displaced} | dict(fixed),
        priors={name: prior for name, prior in model.priors.items() if name not in displaced},
    )
    return fit(original.study, refit, device=original.device)


def _altered(used: Fit, removed: Sequence[str], replacements: dict[str, Any]) -> Batch:
    """The fit's batch with other columns, centred and scaled as the fitted ones were."""
    study, estimates = used.study, estimates_of(used)
    covariates = replaced(
        contents_of(study).covariates, replacements, contents_of(study).design, "impact, replace"
    )
    then, now = (
        contents_of(study).design.columns(t, used.effects, contents_of(study).years)
        for t in (contents_of(study).covariates, covariates)
    )
    now[[name in removed for name in used.effects]] = 0.0
    models = take(estimates.batch.models, [0])
    spread = estimates.prepared.spread[list(estimates_of(used).spec.effects)]
    models.problem.terms.column[0, : len(now)] += (now - then) / spread[:, None]
    return changed(estimates.batch, models=models)


def _replay(change: Change) -> pd.DataFrame:
    used, altered, _ = change
    estimates, optimum, count = (
        estimates_of(used),
        estimates_of(used).optimum,
        len(estimates_of(used).optimum.slope),
    )
    with np.errstate(all="ignore"):
        log_ratio, jacobian = optimum.linearisation.jacobian(
            lambda theta, random: change.log_ratios(theta, random[:, :count])
        )
        x, chain = optimum.random[:count], chain_at(altered, optimum.theta)
        slope = (
            next_state(chain.transition, x + log_ratio + _COMPLEX_STEP * 1j).imag / _COMPLEX_STEP
        )
        shrink = 1 - chain.variance * optimum.gain
        of_scenario, of_ratio = replay_variance(
            optimum.slope, shrink, chain.variance, slope, optimum.state_variance[0]
        )
        ratio_se = estimates.standard_error(jacobian, of_ratio)
        scenario_se = estimates.standard_error(
            jacobian + optimum.sensitivity[:, :count], of_scenario
        )
    table = used.abundance[["year", "stage", "log_abundance", "log_abundance_se"]].copy()
    lost = ~np.isfinite(log_ratio + ratio_se)
    if used.converged and lost.any():
        raise StudyError(
            f"impact: in this scenario the population leaves the range of numbers in "
            f"{table['year'][lost].iloc[0]}. Check the units of the replaced values."
        )
    table["log_scenario"], table["log_scenario_se"] = (
        table["log_abundance"] + log_ratio,
        scenario_se,
    )
    table["log_ratio"], table["log_ratio_se"] = log_ratio, ratio_se
    table["ratio"], table["lower"], table["upper"] = with_interval(log_ratio, ratio_se)
    table["converged"] = used.converged
    return table
