"""A result in plain words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from covariates.shapes import knot_name
from maunderderiso.errors import listing
from maunderderiso.lifecycle.analysis.choice.evidence import (
    ESTABLISHED,
    FORCED,
    SUGGESTED,
    Evidence,
    about_rivals,
    study_as_tested,
)
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import ScenarioSet, scenarios_of
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.analysis.uncertainty.intervals import IMPACT, PARAMETERS
from maunderderiso.lifecycle.fitted.estimates import with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of
from maunderderiso.lifecycle.model.kinds import DRIFT, RHO, B
from maunderderiso.lifecycle.report import population_words
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.report.mean_effects import Effects, groups_of, mean_effects, rows_of
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.processes import PROCESS_WORDS
from maunderderiso.lifecycle.study.scenarios import ALL
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import capital, counted, ranged, rounded

UNTESTED = "estimated"


def headline(fit: Fit, title: str) -> str:
    if not fit.converged:
        return (
            f"The {title} did NOT CONVERGE, and the numbers for it in this "
            "report are not estimates."
        )
    words, several = Words(fit.study), len(fit.study.populations)
    curves = {s: f for s, f in fit.model.density.items() if rows_of(fit, B, s)["natural"].max() > 0}
    forms = " and from ".join(
        f"{words.transition(s)} ({form.title()})" for s, form in curves.items()
    )
    said = [
        f"The {title}{f' of {several} populations' * bool(several)} has "
        f"{counted(len(fit.effects), 'covariate effect')}.".replace(" 0 ", " no "),
        f"It has crowding (density dependence) from {forms}."
        if forms
        else "It has no crowding (density dependence).",
    ]
    for stage in fit.model.autocorrelated:
        rows = rows_of(fit, RHO, stage)
        rho, lower, upper = (
            rows["natural"].median(),
            rows["natural_lower"].min(),
            rows["natural_upper"].max(),
        )
        how = "come in streaks" if rho > 0 else "alternate"
        sure = "tend to" if lower * upper > 0 else "may"
        said += [f"From {words.transition(stage)}, good and bad years {sure} {how}."] * bool(
            abs(rho) > 0
        )
    said += population_words.synchrony(fit, words)
    return " ".join(said + [_drift(fit, stage, words) for stage in drifted(fit)])


def drifted(fit: Fit) -> list[str]:
    """The stages whose productivity has drift, other than at its boundary of zero."""
    return [s for s in fit.model.drifting if rows_of(fit, DRIFT, s)["natural"].max() > 0]


def _drift(fit: Fit, stage: str, words: Words) -> str:
    if fit.study.populations:
        return f"Productivity from {words.transition(stage)} drifts, in each population on its own."
    years = contents_of(fit.study).informed_years(stage)
    logs, se = estimates_of(fit).drift(stage).loc[years[-1]]
    ratio, lower, upper = map(float, with_interval(logs, se))
    return (
        f"Productivity from {words.transition(stage)} drifts, and in {years[-1]} was "
        f"{ranged(ratio, lower, upper)} times that of {years[0]}."
    )


def verdicts(fit: Fit, selection: Selection | None, evidence: Evidence | None) -> dict[str, str]:
    """Of the model's effects, and of any others that are established."""
    assumed = {*contents_of(fit.study).forced, *fit.model.fixed}
    found = {
        name: FORCED if name in assumed else SUGGESTED if selection or evidence else UNTESTED
        for name in fit.effects
    }
    tested = evidence.table["verdict"] if evidence else pd.Series([], dtype=object)
    return found | {str(name): str(v) for name, v in tested.items() if v in (ESTABLISHED, FORCED)}


def limits_of(fit: Fit, calibrated: Calibrated) -> pd.DataFrame:
    """The parameters, with calibrated intervals if there are any."""
    better = calibrated.of(fit, PARAMETERS)
    return fit.parameters if better is None else better


def effects_of(fit: Fit, calibrated: Calibrated) -> Effects:
    """A row for each effect, with calibrated intervals if there are any."""
    return mean_effects(fit, limits=calibrated.of(fit, PARAMETERS))


def sentences(fit: Fit, evidence: Evidence | None, calibrated: Calibrated) -> dict[str, str]:
    """For each effect that `verdicts` has."""
    words, density, found = Words(fit.study), fit.model.density, {}
    table, effects = limits_of(fit, calibrated), contents_of(fit.study).design.effects
    for name, logs in words.changes(*effects_of(fit, calibrated)).iterrows():
        said = words.finding(name := str(name), density, logs)
        if groups_of(fit, name):
            said = population_words.in_groups(fit, name, words, table)
        if any(name in effects[other].main_effects for other in fit.effects):
            said += ", starting from average conditions"
        untested = evidence.table["note"][name] if evidence else ""
        found[name] = f"{said}." + " Its size is fixed." * (name in fit.model.fixed)
        found[name] += " Its size is at its boundary." * (name in fit.boundaries)
        if fit.study.populations and name not in fit.model.fixed:
            found[name] += f" {population_words.variation(fit, name, words)}"
        if (knot := knot_name(name)) in table.index and knot not in fit.model.fixed:
            found[name] += words.shapes[name].estimated(table["lower"][knot], table["upper"][knot])
        if evidence and untested and evidence.table["verdict"][name] == SUGGESTED:
            found[name] += f" {capital(untested)}."
    if evidence is None:
        return found
    tested, words = (
        evidence.table.query(f"verdict == '{ESTABLISHED}'"),
        Words(study_as_tested(evidence)),
    )
    for name in tested.index:
        if name not in found:
            logs = words.sizes(tested.loc[[name]], ["estimate"]).iloc[0]
            found[name] = (
                f"{words.finding(name, density, logs)}{population_words.where_tested(fit, name)}. "
                "It is not in the best model, where other effects take its place."
            )
        if rivals := tested["stand_ins"][name].split():
            found[name] += f" The data cannot tell this from {words.effects(rivals)}."
        if tested["note"][name]:  # a main effect, whose rivals are those of its square
            found[name] += " It is established only together with its curved or joint part."
        else:
            found[name] = " ".join(
                [found[name], *about_rivals(evidence, name, curve=words.density)]
            )
    return found


def on_curves(fit: Fit, evidence: Evidence | None) -> list[str]:
    """For a yield, which is only as sure as the crowding that limits it."""
    tested = evidence.density["verdict"].items() if evidence else ()
    stages = [str(stage) for stage, verdict in tested if verdict == SUGGESTED]
    weak = [Words(fit.study).transition(stage) for stage in stages]
    return [
        f"That yield rests on crowding from {listing(weak)}, which is only suggested: a population "
        "with none would often seem to have as much."
    ] * bool(weak)


def strongest(evidence: Evidence) -> str:
    """What the likeliest candidate would do, for a study in which none is established."""
    fit, table = evidence.fit, evidence.table[evidence.table["note"] == ""]
    if table.empty or table["in_best"].any():
        return ""
    words, top = Words(study_as_tested(evidence)), table.nlargest(1, "statistic")
    name, (size, least) = top.index[0], words.sizes(top, ["estimate", "detectable"]).iloc[0]
    return (
        "The strongest was no more than chance "
        f"({words.finding(name, fit.model.density, [size])}"
        f"{population_words.where_tested(fit, name)}). A real change could have gone unseen "
        f"unless it was beyond {words.detectable(name, least)}."
    )


def otherwise(
    scenarios: ScenarioSet, model: str, calibrated: Calibrated, found_to_be: Mapping[str, str]
) -> list[str]:
    """A sentence for each of this model's scenarios, but for that with no effects at all."""
    found = []
    for (name, own), result in scenarios.impacts.items():
        study = result.fit.study
        if own == model and result.fit.converged and scenarios_of(study)[name].remove != ALL:
            asked, design = scenarios_of(study)[name], contents_of(study).design
            doubt = " That rests on an effect which is not established." * any(
                found_to_be.get(effect) in (SUGGESTED, UNTESTED)
                for effect in result.fit.model.effects
                if effect in asked.remove or asked.replace.keys() & design.sources(effect)
            )
            if study.populations:
                found.append(
                    f"{capital(Words(study).explained(result.description))}: the last year's "
                    f"{Words(study).stage(contents_of(study).followed)} in the median population "
                    f"would be multiplied by {population_words.impact_sizes(result)[1]}.{doubt}"
                )
                continue
            better, stage = (
                calibrated.of(result.fit, IMPACT, result.description),
                contents_of(study).followed,
            )
            table = result.table if better is None else better
            times = ranged(*table[table["stage"] == stage][["ratio", "lower", "upper"]].iloc[-1])
            found.append(
                f"{capital(Words(study).explained(result.description))}: there would have been "
                f"{times} times as many {Words(study).stage(stage)} in {study.years[-1]}.{doubt}"
            )
    return found


def alternative(selection: Selection) -> str:
    best, other, words = selection.best, selection.alternative, Words(selection.study)
    if other.model == best.model:
        delta = selection.settings["alternative_delta"]
        return f"No model with fewer parameters comes within {delta:g} AICc of the best."
    if not other.converged:
        return headline(other, "alternative model")
    changes = differences(words, best.effects, other.effects)
    changes += ["has other density forms"] if other.model.density != best.model.density else []
    changes += [
        f"differs in {own.tag}"
        for key, own in PROCESS_WORDS.items()
        if getattr(other.model, key) != getattr(best.model, key)
    ]
    return (
        f"A simpler alternative model fits about as well (AICc {other.aicc:.2f}, against "
        f"{best.aicc:.2f}). It {' and '.join(changes)}, so the evidence there is weak."
    )


def differences(words: Words, best: tuple[str, ...], other: tuple[str, ...]) -> list[str]:
    dropped = words.effects(name for name in best if name not in other)
    added = words.effects(name for name in other if name not in best)
    return [f"does without {dropped}"] * bool(dropped) + [f"adds {added}"] * bool(added)


def impacts(
    fits: Mapping[str, Fit], scenarios: ScenarioSet, calibrated: Calibrated
) -> pd.DataFrame:
    study, rows = next(iter(fits.values())).study, []
    for (_, model), result in scenarios.impacts.items():
        better = calibrated.of(result.fit, IMPACT, result.description)
        table = result.table if better is None else better
        last = table[table["stage"] == contents_of(study).followed]
        typical = rounded(float(np.median(last["ratio"])))
        latest = ranged(*last[["ratio", "lower", "upper"]].iloc[-1])
        latest += ", calibrated" * (better is not None)
        if study.populations:
            typical, latest = population_words.impact_sizes(result)
        if not result.fit.converged:
            typical = latest = "NOT CONVERGED"
        rows.append((capital(Words(study).explained(result.description)), model, typical, latest))
    last_year = "In its last year" if study.populations else f"In {study.years[-1]} (95% interval)"
    columns = ["Scenario", "Model", "In a typical year", last_year]
    return pd.DataFrame(rows, columns=columns)
