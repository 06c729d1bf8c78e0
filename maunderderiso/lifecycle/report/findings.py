"""A result in plain words."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from maunderderiso.errors import listing
from maunderderiso.lifecycle.analysis.evidence import Evidence, verdicts
from maunderderiso.lifecycle.analysis.intervals import IMPACT, PARAMETERS
from maunderderiso.lifecycle.analysis.scenario_set import ScenarioSet
from maunderderiso.lifecycle.analysis.selection_result import Selection
from maunderderiso.lifecycle.fitting.fit import Fit, estimates_of
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.study.study import contents_of

_ENTANGLED = 0.7
# Mortality estimates that are right have a coefficient of 1.
_SURPRISING_MORTALITY_COEFFICIENT = 3.0


def transition(fit: Fit, stage: str) -> str:
    graph = contents_of(fit.study).graph
    source, to, lag = graph.transition_from(stage)
    return f"{stage} to {'the next ' * (lag > 0 and to <= source)}{graph.stages[to]}"


def density_words(forms: Mapping[str, str]) -> str:
    return listing(f"{form.title()} leaving {stage}" for stage, form in forms.items()) or "none"


def headline(fit: Fit, title: str) -> str:
    if not fit.converged:
        return (
            f"The {title} did NOT CONVERGE, and the numbers for it in this "
            "report are not estimates."
        )
    forms = [f"{transition(fit, s)} ({form.title()})" for s, form in fit.model.density.items()]
    density = (
        f"density dependence from {' and from '.join(forms)}" if forms else "no density dependence"
    )
    count = len(fit.effects)
    effects = f"{count or 'no'} covariate effect{'' if count == 1 else 's'}"
    runs = listing(transition(fit, stage) for stage in fit.model.autocorrelated)
    memory = f" Good and bad years come in runs from {runs}." if runs else ""
    return f"The {title} has {effects} and {density}.{memory} Its AICc is {fit.aicc:.2f}."


def _percent(log_change: float) -> str:
    change = np.expm1(min(log_change, 50.0))
    return "–" if np.isnan(change) else f"{change:+.0%}".replace("-", "−")


def drivers(fit: Fit, calibrated: Calibrated) -> pd.DataFrame:
    """Each effect as the change that a rise of one standard deviation makes."""
    design, better, rows = contents_of(fit.study).design, calibrated.of(fit, PARAMETERS), []
    table = fit.parameters if better is None else better
    for name, spread in zip(fit.effects, estimates_of(fit).effect_spreads, strict=True):
        effect, row = design.effects[name], table.loc[name]
        # A mortality enters as log(1 − u), which falls as the mortality rises.
        step = -spread if effect.scaling == "mortality" and not effect.main_effects else spread
        low, high = sorted((row["lower"] * step, row["upper"] * step))
        acts_on = "numbers"
        if effect.survey:
            acts_on = "catchability"
        elif effect.timing == "capacity":
            acts_on = "crowding (b)"
        elif effect.timing == "before" and effect.from_stage in contents_of(fit.study).logistic:
            acts_on = "odds of survival"
        elif effect.timing == "before" and effect.from_stage in fit.model.density:
            acts_on = "numbers before crowding"
        interval = (
            row["note"]
            if row["se"] == 0 or np.isnan(low)
            else f"{_percent(low)} to {_percent(high)}"
        )
        rows.append(
            (
                name,
                f"survey {effect.survey}" if effect.survey else transition(fit, effect.from_stage),
                acts_on,
                _percent(row["estimate"] * step),
                interval,
            )
        )
    last = "95% interval" + ", calibrated" * (better is not None)
    return pd.DataFrame(rows, columns=["Effect", "From", "Acts on", "Change", last])


def alternative(selection: Selection) -> str:
    best, other = selection.best, selection.alternative
    if other.model == best.model:
        delta = selection.settings["alternative_delta"]
        return f"No model with fewer parameters comes within {delta:g} AICc of it."
    if not other.converged:
        return headline(other, "alternative model")
    dropped = [name for name in best.effects if name not in other.effects]
    added = [name for name in other.effects if name not in best.effects]
    changes = [f"does without {listing(dropped)}"] if dropped else []
    changes += [f"adds {listing(added)}"] if added else []
    changes += ["has other density forms"] if other.model.density != best.model.density else []
    changes += (
        ["differs in memory"] if other.model.autocorrelated != best.model.autocorrelated else []
    )
    return (
        f"A simpler alternative fits about as well (AICc {other.aicc:.2f}). It "
        f"{' and '.join(changes)}, so the evidence on "
        f"{'these' if len(dropped + added) > 1 else 'this'} is weak."
    )


def strength(selection: Selection | None, evidence: Evidence | None) -> str:
    """What is established and what is only suggested."""
    if evidence is not None:
        return " ".join(verdicts(evidence)) if len(evidence.table) else ""
    if selection is None or not selection.best.effects:
        return ""
    return (
        f"The search tried {len(selection.study.candidates)} candidate effects. They were not "
        "tested against what so wide a search finds by chance, so none is established, and those "
        "below are only suggested."
    )


def impacts(scenarios: ScenarioSet, calibrated: Calibrated) -> pd.DataFrame:
    rows = []
    for (_, model), result in scenarios.impacts.items():
        better = calibrated.of(result.fit, IMPACT, result.description)
        table = result.table if better is None else better
        last = table[table["stage"] == contents_of(result.fit.study).followed]
        final = last.iloc[-1]
        typical = f"{last['ratio'].median():.3g} ×"
        latest = f"{final['ratio']:.3g} × ({final['lower']:.3g} to {final['upper']:.3g})"
        latest += ", calibrated" * (better is not None)
        if not result.fit.converged:
            typical = latest = "NOT CONVERGED"
        rows.append((result.description, model, typical, latest))
    return pd.DataFrame(
        rows, columns=["Scenario", "Model", "Median year", "Last year (95% interval)"]
    )


def cautions(fits: Mapping[str, Fit]) -> list[str]:
    found = []
    for title, fit in fits.items():
        own, effects = fit.problems, contents_of(fit.study).design.effects
        table, correlations = fit.parameters, fit.correlations
        estimated = [name for name in fit.effects if name in correlations.index]
        for position, name in enumerate(estimated):
            size = table["estimate"][name]
            if effects[name].scaling == "mortality" and size > _SURPRISING_MORTALITY_COEFFICIENT:
                own.append(
                    f"The coefficient of {name} is {size:.3g}, where mortality estimates that are "
                    "right would give 1. It may be standing in for something else."
                )
            for other in estimated[position + 1 :]:
                if abs(r := correlations[name][other]) > _ENTANGLED:
                    own.append(
                        f"The data can hardly separate {name} from {other} (correlation {r:.2f})."
                    )
        found += [f"{title.capitalize()} model: {problem}" for problem in own]
    return found
