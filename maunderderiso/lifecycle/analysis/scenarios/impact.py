"""Impact analysis: what would have happened without an effect, or with other covariates."""

from collections.abc import Mapping, Sequence
from dataclasses import replace as changed
from typing import NamedTuple

import numpy as np
import pandas as pd

from covariates.extrapolation import outside_data
from covariates.shapes import knot_name
from maunderderiso.errors import StudyError, listing, match_name, spans
from maunderderiso.lifecycle.fitted.estimates import with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, fit, fits_of, require_fit
from maunderderiso.lifecycle.fitted.pooled_estimates import stacked
from maunderderiso.lifecycle.fitted.replay import Altered, Replay
from maunderderiso.lifecycle.study.inputs import amounts, columns_of
from maunderderiso.lifecycle.study.pooling import POPULATION, by_population
from maunderderiso.lifecycle.study.scenarios import ALL, ImpactScenario
from maunderderiso.lifecycle.study.shares import held_shares, in_words
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.reporting.display import Part, Summarised
from maunderderiso.tables import settings
from maunderderiso.tables.yearly import replaced, require_logs, unadjusted


class Impact(Summarised):
    """A fitted population beside the one that a scenario would have given.

    Attributes:
        fit: The fit that was replayed: a refit, if the scenario fixes coefficients.
        description: The scenario in words.
        notes: Cautions about values that lie far outside the data.
    """

    def __init__(
        self,
        fit: Fit,
        description: str,
        table: pd.DataFrame,
        replay: Replay | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self.fit, self.description, self._table, self._replay = fit, description, table, replay
        self.notes = tuple(notes)

    @property
    def table(self) -> pd.DataFrame:
        """By year and stage: log_abundance (as fitted), log_scenario and their difference
        log_ratio, each with its `_se`; then ratio with its 95% lower and upper; and converged.

        A stage that a share of zero leaves empty has a ratio of 0, and a log_ratio of −inf.
        """
        return self._table.copy()

    def _parts(self) -> list[Part]:
        stage = contents_of(self.fit.study).followed
        last = self._table[self._table["stage"] == stage]
        columns = ["year", "ratio", "lower", "upper"]
        if POPULATION in last:
            last, columns = last.groupby(POPULATION, sort=False).tail(1), [POPULATION, *columns]
        verdict = (
            "" if self.fit.converged else "\nThe fit did NOT CONVERGE. Do not use these numbers."
        )
        return [
            f"Impact analysis for {self.fit.study.name}: {self.description}{verdict}\n"
            f"Abundance of {stage} in the scenario, as a ratio of that fitted (95% interval):",
            last[columns],
            list(self.notes),
        ]


def impact(
    fit: Fit,
    remove: Sequence[str] | str = (),
    replace: Mapping[str, object] | pd.DataFrame | None = None,
    *,
    shares: Mapping[str, Mapping[str, object]] | None = None,
    scenario: str | None = None,
    populations: Sequence[str] = (),
) -> Impact:
    """Run the population again with the same errors, but other effects, covariates or shares.

    Args:
        fit: The fitted model.
        remove: Effects whose coefficients become zero, or "all". A square or interaction goes
            with its main effect. Zero means average conditions for a normalised covariate, and
            none at all for the other scalings.
        replace: New values by covariate, in the covariate's own units: one number, a mapping or
            Series by year, or a mapping of "multiply", "add", "min" and "max", applied in that
            order. A data frame with a year column also serves. The study's scaling is reused.
        shares: By the stage that splits, the share that goes to a destination, as one number or by
            year: {"run": {"catch": 0}}. The others divide the rest in their fitted proportions.
        scenario: The name of one of the study's impact scenarios, in place of the above.
        populations: In a study of several, those that the scenario is for. By default, all.

    Raises:
        StudyError: If the model does not hold what is to be removed or replaced.
    """
    study = require_fit(fit, "impact", several=True).study
    asked = read_scenario(study, remove, replace, shares, scenario)
    if settings.names(populations, "impact, populations"):
        asked = contents_of(study).read_impact(vars(asked) | {"populations": populations}, "impact")
    if scenario is not None:
        result = run_scenario(fit, asked)
        if result is None:
            raise StudyError(f"impact: scenario '{scenario}' changes nothing in this model.")
        return result
    read = {source for name in fit.effects for source in contents_of(study).design.sources(name)}
    read |= set(columns_of(contents_of(study).inputs))
    absent = [] if asked.remove == ALL else [n for n in asked.remove if n not in fit.effects]
    absent += [name for name in asked.replace if name not in read]
    result = None if absent else run_scenario(fit, asked)
    if result is None:
        raise StudyError(
            f"impact: this model does not use {listing(absent) or 'any effect'}. Its effects are: "
            f"{listing(fit.effects) or 'none'}. Fit a model that holds what you want to change."
        )
    return result


def read_scenario(
    study: Study, remove: object, replace: object, shares: object, name: str | None
) -> ImpactScenario:
    if name is None:
        given = {"remove": remove, "replace": replace, "shares": shares}
        return contents_of(study).read_impact(given, "impact")
    if settings.names(remove, "impact, remove") or replace is not None or shares is not None:
        raise StudyError("impact: give a scenario's name, or remove and replace, but not both.")
    return study.impacts[match_name(name, study.impacts, "impact scenario", "impact")]


class Change(NamedTuple):
    """A scenario as it applies to one model. `fit` is the one that is replayed."""

    fit: Fit
    replay: Replay
    description: str
    notes: list[str]


def run_scenario(original: Fit, scenario: ImpactScenario) -> Impact | None:
    """None if the scenario changes nothing that the model holds."""
    if original.study.populations:
        return _of_populations(original, scenario)
    change = change_for(original, scenario)
    if change is None:
        return None
    notes, years = change.notes, np.array(original.study.years)
    if change.replay.solved.layout.graph.inputs and (capped := change.replay.capped_years()).any():
        notes = [
            *notes,
            f"In {capped.sum()} of {len(years)} years ({spans(years[capped].tolist())}) there "
            "would have been too few animals for the removals, which take 99% of them instead.",
        ]
    return Impact(change.fit, change.description, _table(change), change.replay, notes)


def _of_populations(original: Fit, scenario: ImpactScenario) -> Impact | None:
    """No population affects another, so the table has only those that the scenario is for."""
    used = _refit(original, scenario.fixed) if scenario.fixed else original
    each, found = fits_of(used), {}
    for name in scenario.populations or each:
        if (result := run_scenario(each[name], changed(scenario, fixed={}))) is None:
            return None
        found[name] = result
    table = stacked({name: own.table for name, own in found.items()}, used.study)
    notes = by_population({name: own.notes for name, own in found.items()})
    return Impact(used, next(iter(found.values())).description, table, None, notes)


def replay_of(result: Impact) -> Replay:
    if result._replay is None:  # noqa: SLF001
        raise StudyError("Give an impact that md.impact returned.")
    return result._replay  # noqa: SLF001


def change_for(original: Fit, scenario: ImpactScenario) -> Change | None:
    used = _refit(original, scenario.fixed) if scenario.fixed else original
    study = contents_of(used.study)
    design = study.design
    named = set(used.effects if scenario.remove == ALL else scenario.remove)
    removed = [n for n in used.effects if named & {n, *design.effects[n].main_effects}]
    read = {
        source for name in used.effects if name not in removed for source in design.sources(name)
    }
    supplied = columns_of(study.inputs)
    read |= set(supplied)
    replacements = {name: value for name, value in scenario.replace.items() if name in read}
    words = [f"without {listing(removed)}"] if removed else []
    words += [f"with other values of {listing(replacements)}"] if replacements else []
    words += [f"with {in_words(scenario.shares)}"] if scenario.shares else []
    if not words:
        return None
    # An offset may reach later years that have no row, and the scenario holds in those too.
    reach = max([0, *(design.effects[name].year_offset for name in used.effects)])
    years = np.union1d(study.covariates.index, range(study.years[0], study.years[-1] + reach + 1))
    recorded = study.covariates.reindex(years)
    covariates = replaced(recorded, replacements, design, "impact, replace")
    cautions = (
        outside_data(name, recorded[name].to_numpy(), covariates[name].to_numpy())
        for name in replacements
        # An input is counted, not regressed on, so it may well be zero.
        if name not in supplied or covariates[name].max() > recorded[name].max()
    )
    require_logs(covariates, design, set(used.effects) - set(removed), "impact, replace")
    filled = replaced(recorded, unadjusted(replacements), design, "impact, replace")
    altered = Altered(recorded, filled, covariates, tuple(removed))
    held = held_shares(scenario.shares, study.graph, study.years) if scenario.shares else None
    changed_inputs = replacements.keys() & supplied
    given = amounts(study.inputs, covariates, study.years) if changed_inputs else None
    replay = Replay(solved := estimates_of(used), altered.changes(solved), held, given, altered)
    return Change(
        used, replay, scenario.description or ", and ".join(words), [*filter(None, cautions)]
    )


def _refit(original: Fit, fixed: Mapping[str, float]) -> Fit:
    """The model with these coefficients fixed, each in the place of any effect of its group."""
    model, effects = original.model, contents_of(original.study).design.effects
    groups = {effects[name].group for name in fixed} - {""}
    displaced = {name for name in original.effects if effects[name].group in groups} | set(fixed)
    displaced |= set(map(knot_name, displaced - set(fixed)))
    refit = changed(
        model,
        effects=[name for name in model.effects if name not in displaced],
        fixed={name: v for name, v in model.fixed.items() if name not in displaced} | dict(fixed),
        priors={name: prior for name, prior in model.priors.items() if name not in displaced},
    )
    return fit(original.study, refit, device=original.device)


def _table(change: Change) -> pd.DataFrame:
    used, (log_ratio, ratio_se, scenario_se, logs) = change.fit, change.replay.ratios()
    table = used.abundance[["year", "stage", "log_abundance", "log_abundance_se"]].copy()
    emptied = np.isinf(log_ratio) & (ratio_se == 0)
    lost = ~np.isfinite(log_ratio + ratio_se) & ~emptied
    if used.converged and lost.any():
        raise StudyError(
            f"impact: in this scenario the population leaves the range of numbers in "
            f"{table['year'][lost].iloc[0]}. Check the units of the replaced values."
        )
    unit = np.tile(change.replay.solved.prepared.log_unit, len(used.study.years))
    with np.errstate(invalid="ignore"):
        scenario = table["log_abundance"] + log_ratio
    table["log_scenario"] = scenario.where(log_ratio < np.inf, logs + unit)
    table["log_scenario_se"] = scenario_se
    table["log_ratio"], table["log_ratio_se"] = log_ratio, ratio_se
    table["ratio"], table["lower"], table["upper"] = with_interval(log_ratio, ratio_se)
    table["converged"] = used.converged
    return table
