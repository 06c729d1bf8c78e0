"""Which action is best?"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.analysis.answers.outcomes import compared, outcomes
from maunderderiso.lifecycle.analysis.answers.sources import period
from maunderderiso.lifecycle.analysis.choice.average import Average, study_of
from maunderderiso.lifecycle.analysis.choice.evidence import Evidence
from maunderderiso.lifecycle.analysis.scenarios.conditions import columns_read
from maunderderiso.lifecycle.analysis.scenarios.project import Projection
from maunderderiso.lifecycle.fitted.fit import Fit, require_fit
from maunderderiso.lifecycle.report.answers.answer import (
    LIMITS,
    PERCENT,
    PLAIN,
    Answer,
    Intervals,
    resting_on,
    verdicts_of,
    with_limits,
)
from maunderderiso.lifecycle.report.answers.assumed import assumed
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.actions import NO_ACTION, Plan
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import capital, change_text, percent, ranged, rounded

_PLACE = "actions"


def _limits(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """One outcome's columns, under the usual names."""
    named = {name: "estimate", f"{name}_lower": "lower", f"{name}_upper": "upper"}
    return table.rename(columns=named).reindex(
        columns=[POPULATION] * (POPULATION in table) + LIMITS
    )


def _chance(risk: float, future: Projection) -> str:
    """A risk that no future met, or that all did, is not thereby nil or certain."""
    one = 1 / len(next(iter(future.log_abundance.values())))
    return {0.0: f"under {percent(one)}", 1.0: f"over {percent(1 - one)}"}.get(risk, percent(risk))


def _shown(table: pd.DataFrame, future: Projection, stage: str) -> pd.DataFrame:
    def cells(name: str, form: Any = rounded) -> list[str]:
        return [with_limits(a, b, c, form) for a, b, c in _limits(table, name)[LIMITS].to_numpy()]

    below = "its threshold" if np.isnan(future.threshold) else rounded(future.threshold)
    columns = {"action": list(table.index)}
    columns |= {POPULATION: list(table[POPULATION])} if POPULATION in table else {}
    columns[f"Risk of falling below {below}"] = [_chance(risk, future) for risk in table["risk"]]
    columns[f"{capital(stage)} at the end, as a multiple of doing nothing"] = cells("ratio")
    columns |= {"Growth each year": cells("growth", change_text)} if "growth" in table else {}
    columns |= {"Catch each year": cells("catch")} if "catch" in table else {}
    return pd.DataFrame(columns)


def _sentences(table: pd.DataFrame, future: Projection, stage: str) -> list[str]:
    """The rows of `table` are named in words, and the first is that of doing nothing."""
    years, several = period(future.table["year"].tolist()), POPULATION in table
    rows = table.select_dtypes("number").groupby(level=0, sort=False).mean()
    ranked = rows.iloc[1:].sort_values(["risk", "ratio"], ascending=[True, False], kind="stable")
    nothing, name, best = rows.iloc[0], ranked.index[0], ranked.iloc[0]
    below = "their threshold" if np.isnan(future.threshold) else rounded(future.threshold)
    said = [
        f"With no action, the chance that {stage} fall below {below} in {years} is "
        f"{_chance(nothing['risk'], future)}{', on average over the populations' * several}."
    ]
    if (best["risk"], -best["ratio"]) >= (nothing["risk"], -nothing["ratio"]):
        return [*said, "No action lowers that."]
    lowest = f"The lowest risk, {_chance(best['risk'], future)}, comes with “{name}”."
    if several:
        return [*said, lowest]
    times = ranged(best["ratio"], best["ratio_lower"], best["ratio_upper"])
    said.append(f"{lowest} It ends with {times} times as many {stage} as doing nothing.")
    if "catch" in rows and rounded(best["catch"]) != rounded(nothing["catch"]):
        said.append(
            f"Its catch is {rounded(best['catch'])} a year, against {rounded(nothing['catch'])}."
        )
    return said + ["In some futures it ends no better than doing nothing."] * bool(
        best["ratio_lower"] <= 1
    )


def _footing(plan: Plan, fits: list[Fit], verdicts: Mapping[str, str], words: Words) -> list[str]:
    """What each action rests on, and what it changes that no model reads."""
    said, designs = [], [(contents_of(fit.study), fit.effects) for fit in fits]
    used = {name for own in designs for name in columns_read(*own)}
    for name, action in plan.actions.items():
        reading = dict.fromkeys(
            effect
            for study, effects in designs
            for effect in effects
            if action.replace.keys() & study.design.sources(effect)
            and not study.design.effects[effect].survey
        )
        own = resting_on(reading, verdicts, words)
        if unread := [words.measure(n)[0] for n in action.replace if n not in used]:
            own.append(
                f"The model has no effect of {listing(unread)}, so changing that does nothing "
                "here. That does not show that it would do nothing."
            )
        if action.release:
            own.append(
                "Released animals are counted in the stage's own units, and taken to survive and "
                "breed as well as wild ones."
            )
        said += [f"“{action.description or name}”: {' '.join(own)}"] * bool(own)
    return said


def actions(
    fit: Fit | Average,
    actions: Mapping[str, Any] | None = None,
    *,
    evidence: Evidence | None = None,
    draws: int = 2000,
    seed: int = 0,
) -> Answer:
    """Which action is best? Project each on the same futures, beside doing nothing.

    Args:
        fit: A converged fit, or an `average`.
        actions: In place of the study's own, and in the same form: by name, each action's
            `replace`, `shares`, `inputs`, `release` and `description`; and beside them any of
            `threshold`, `horizon`, `resample` and `stage`, which are as for `required`.
        evidence: As for `contributions`.
        draws, seed: As for `project`.

    Returns:
        Its `table` is by action, with "do nothing" first. `risk` is the chance of falling below
        `threshold` in any year, and risk_change is its difference from doing nothing. `growth` is
        the median factor each year. `ratio` is the median final abundance as a multiple of doing
        nothing, future by future. With a fishery, `catch` is the median of the mean yearly catch,
        and catch_change its difference from doing nothing. All but the risks have columns such as
        growth_lower and growth_upper, which hold 95% of the futures.
    """
    fits = (
        fit.fits
        if isinstance(fit, Average)
        else [require_fit(fit, _PLACE, converged=True, several=True)]
    )
    source = study_of(fit) if isinstance(fit, Average) else fit.study
    study, words = contents_of(source), Words(source)
    plan = study.plan if actions is None else study.read_plan(actions, _PLACE)
    if not plan.actions:
        raise StudyError(
            f"{_PLACE}: there are none to compare. Add a section such as [actions.more_flow] to "
            "the study file, or give them here."
        )
    verdicts = {k: v for own in fits for k, v in verdicts_of(own, evidence, _PLACE).items()}
    future = compared(fit, plan, draws, seed)
    table, stage = outcomes(future), words.stage(future.stage)
    titles = {name: own.description or name for name, own in plan.actions.items()}
    named = table.rename(index=titles | {NO_ACTION: capital(NO_ACTION)})
    said = _sentences(named, future, stage) + _footing(plan, fits, verdicts, words)
    notes = [
        "Brackets hold 95% of the simulated futures.",
        *future.notes,
        *assumed(future.fit, words),
    ]
    ratios = _limits(named, "ratio").drop(index=capital(NO_ACTION))
    ratios[LIMITS] = np.log(ratios[LIMITS].clip(1e-6, 1e6))
    chart = [
        Intervals("Risk of falling below the threshold", _limits(named, "risk"), PERCENT),
        Intervals(f"{capital(stage)} at the end, against doing nothing", ratios),
        *[Intervals("Catch each year", _limits(named, "catch"), PLAIN)] * ("catch" in table),
    ]
    return Answer(future.fit, said, table, notes, _PLACE, _shown(named, future, stage), chart)
