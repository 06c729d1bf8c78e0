"""Screening density forms and memory without effects: step 1 of the manuscript's Table 1."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import NamedTuple

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.study.scenarios import DENSITY_FORMS, scenario_label
from selection.criteria import akaike_weights
from selection.trials import Outcome

# Past so many combinations the screen climbs from the best model, and does not list them all.
# A chain with no memory is the quickest to fit, and has the larger figure: five stages' forms.
_FULL_SCREEN, _FULL_SCREEN_BY_YEARS = 1024, 256
_FEW_CHOICES, _FEW_CHOICES_BY_YEARS = 12, 6
_MOST_SCENARIOS, _SCENARIO_DELTA = 4, 2.0

# A density form for each transition; then, for each that may have memory, its stage or "".
Forms = tuple[str, ...]


def screen(
    stages: Sequence[str],
    choices: Sequence[Forms],
    fit_forms: Callable[[list[Forms]], list[Outcome]],
    *,
    by_years: bool = False,
) -> tuple[pd.DataFrame, list[Outcome]]:
    """A row and an outcome for each combination that was fitted."""
    fitted: dict[Forms, Outcome] = {}
    centre = tuple(options[0] for options in choices)
    most, few = (
        (_FULL_SCREEN_BY_YEARS, _FEW_CHOICES_BY_YEARS) if by_years else (_FULL_SCREEN, _FEW_CHOICES)
    )
    changes = 2 if len(choices) <= few else 1
    listed = math.prod(map(len, choices)) <= most
    wanted = list(product(*choices)) if listed else _near(centre, choices, changes)
    while wanted:
        fitted.update(zip(wanted, fit_forms(wanted), strict=True))
        admissible = [forms for forms, outcome in fitted.items() if not outcome.objection]
        centre = min(admissible, key=lambda forms: fitted[forms].aicc, default=centre)
        wanted = [forms for forms in _near(centre, choices, changes) if forms not in fitted]
    table = pd.DataFrame([forms[: len(stages)] for forms in fitted], columns=list(stages))
    if len(choices) > len(stages):
        table["autocorrelated"] = [", ".join(filter(None, f[len(stages) :])) for f in fitted]
    for name in ("k", "loglik", "aicc", "converged"):
        table[name] = [getattr(outcome, name) for outcome in fitted.values()]
    table["weight"] = akaike_weights(table["aicc"].tolist(), table["converged"].tolist())
    table["admissible"] = [not outcome.objection for outcome in fitted.values()]
    table["reason"] = [outcome.objection for outcome in fitted.values()]
    return table, list(fitted.values())


def _near(centre: Forms, choices: Sequence[Forms], changes: int) -> list[Forms]:
    """Every combination that differs from `centre` in so many places or fewer."""
    found = {centre: None}
    for changed in combinations(range(len(centre)), min(changes, len(centre))):
        options = [choices[s] if s in changed else (form,) for s, form in enumerate(centre)]
        found.update(dict.fromkeys(product(*options)))
    return list(found)


class Scenario(NamedTuple):
    density: dict[str, str]
    memory: tuple[str, ...]


def _scenario(row: pd.Series, stages: Sequence[str]) -> Scenario:
    listed = f", {row.get('autocorrelated', '')}, "
    density = {stage: row[stage] for stage in stages if row[stage] != "none"}
    return Scenario(density, tuple(stage for stage in stages if f", {stage}, " in listed))


def best_memory(table: pd.DataFrame, stages: Sequence[str]) -> tuple[str, ...]:
    """That of the admissible row with the lowest AICc, or else of the first."""
    ranked = table[table["admissible"]].sort_values("aicc", kind="stable")
    return _scenario((table if ranked.empty else ranked).iloc[0], stages).memory


def best_supported(table: pd.DataFrame, stages: Sequence[str]) -> dict[str, Scenario]:
    """Up to four admissible combinations within 2 AICc of the best, as named scenarios.

    One that estimates γ is taken only if it is the best, as it mostly repeats a simpler one.
    """
    ranked = table[table["admissible"]].sort_values("aicc", kind="stable")
    if ranked.empty:
        steep = _too_steep(table)
        first = (table if steep.empty else steep)["reason"].iloc[0]
        raise StudyError(
            "No combination of density forms gave an admissible fit, so there is nothing to search "
            f"from. One was excluded because: {first}. "
            + (_STEEP_REMEDY if len(steep) else _FAILED_REMEDY)
        )
    ranked = ranked[ranked["aicc"] <= ranked["aicc"].iloc[0] + _SCENARIO_DELTA]
    rows = [_scenario(row, stages) for _, row in ranked.iterrows()]
    kept = rows[:1] + [row for row in rows[1:] if DENSITY_FORMS[3] not in row.density.values()]
    return {scenario_label(*scenario): scenario for scenario in kept[:_MOST_SCENARIOS]}


_STEEP_REMEDY = (
    "Such a curve says that the next stage hardly depends on this one, which is common where "
    "abundance has never been low. If that is plausible here, set max_steepness to 1; otherwise "
    "give log_a a prior from similar populations."
)
_FAILED_REMEDY = (
    "Run 'maunderderiso fit' on the study to see why, and fix a parameter or give it a prior."
)


def _too_steep(table: pd.DataFrame) -> pd.DataFrame:
    return table[table["reason"].str.contains("too strong")].sort_values("aicc", kind="stable")


def excluded_curves(table: pd.DataFrame, stages: Sequence[str], *, if_best: bool) -> list[str]:
    """A note if steepness excluded every curve or, when `if_best`, the best-fitting one."""
    if table.empty or (steep := _too_steep(table)).empty:
        return []
    admissible, row = table[table["admissible"]], steep.iloc[0]
    gap = admissible["aicc"].min() - row["aicc"]
    if (admissible[list(stages)] == "none").all(axis=None):
        found = "No density form is admissible, so the search assumes no density dependence."
    elif if_best and gap > _SCENARIO_DELTA:
        found = "The density form that fits best is not admissible."
    else:
        return []
    better = f", which is {gap:.1f} lower in AICc than any that is admissible," if gap > 0 else ""
    label = scenario_label(*_scenario(row, stages))
    return [f"{found} The model {label}{better} has {row['reason']}. {_STEEP_REMEDY}"]
