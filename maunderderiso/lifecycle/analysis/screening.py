"""Screening density forms without effects: step 1 of the manuscript's Table 1."""

from collections.abc import Callable, Sequence
from itertools import combinations, product

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.study.scenarios import DENSITY_FORMS, density_label
from selection.criteria import akaike_weights
from selection.trials import Outcome

# 4⁵ models. With more stages the screen climbs from the best model, and does not list them all.
_FULL_SCREEN_STAGES = 5
_MOST_SCENARIOS, _SCENARIO_DELTA = 4, 2.0

Forms = tuple[str, ...]


def screen(
    stages: Sequence[str],
    choices: Sequence[Forms],
    fit_forms: Callable[[list[Forms]], list[Outcome]],
) -> tuple[pd.DataFrame, list[Outcome]]:
    """A row and an outcome for each combination of density forms that was fitted."""
    fitted: dict[Forms, Outcome] = {}
    centre = tuple(options[0] for options in choices)
    wanted = (
        list(product(*choices)) if len(stages) <= _FULL_SCREEN_STAGES else _near(centre, choices)
    )
    while wanted:
        fitted.update(zip(wanted, fit_forms(wanted), strict=True))
        admissible = [forms for forms, outcome in fitted.items() if not outcome.objection]
        centre = min(admissible, key=lambda forms: fitted[forms].aicc, default=centre)
        wanted = [forms for forms in _near(centre, choices) if forms not in fitted]
    table = pd.DataFrame(list(fitted), columns=list(stages))
    for name in ("k", "loglik", "aicc", "converged"):
        table[name] = [getattr(outcome, name) for outcome in fitted.values()]
    table["weight"] = akaike_weights(table["aicc"].tolist(), table["converged"].tolist())
    table["admissible"] = [not outcome.objection for outcome in fitted.values()]
    table["reason"] = [outcome.objection for outcome in fitted.values()]
    return table, list(fitted.values())


def _near(centre: Forms, choices: Sequence[Forms]) -> list[Forms]:
    """Every combination that differs from `centre` at two stages or fewer."""
    found = {centre: None}
    for changed in combinations(range(len(centre)), min(2, len(centre))):
        options = [choices[s] if s in changed else (form,) for s, form in enumerate(centre)]
        found.update(dict.fromkeys(product(*options)))
    return list(found)


def best_supported(table: pd.DataFrame, stages: Sequence[str]) -> dict[str, dict[str, str]]:
    """Up to four admissible combinations within 2 AICc of the best, as named scenarios.

    One that estimates γ is taken only if it is the best, as it mostly repeats a simpler one.
    """
    ranked = table[table["admissible"]].sort_values("aicc", kind="stable")
    if ranked.empty:
        raise StudyError(
            "No combination of density forms gave an admissible fit, so there is nothing to search "
            f"from. The first was excluded because: {table['reason'].iloc[0]}. Run 'maunderderiso "
            "fit' on the study to see why, and fix a parameter or give it a prior."
        )
    ranked = ranked[ranked["aicc"] <= ranked["aicc"].iloc[0] + _SCENARIO_DELTA]
    rows = ranked[list(stages)].to_numpy().tolist()
    kept = rows[:1] + [forms for forms in rows[1:] if DENSITY_FORMS[3] not in forms]
    densities = (
        {stage: form for stage, form in zip(stages, forms, strict=True) if form != "none"}
        for forms in kept[:_MOST_SCENARIOS]
    )
    return {density_label(density): density for density in densities}
