"""Screening density forms and memory without effects: step 1 of the manuscript's Table 1."""

import math
from collections.abc import Callable, Sequence
from itertools import combinations, product
from typing import NamedTuple

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.study.density_forms import DENSITY_FORMS, NONE
from maunderderiso.lifecycle.study.processes import ALONE, Processes
from maunderderiso.lifecycle.study.scenarios import scenario_label
from selection.criteria import akaike_weights
from selection.trials import Outcome

_MOST_SCENARIOS, _SCENARIO_DELTA = 4, 2.0

# An option of each `Choice`.
Forms = tuple[str, ...]


class Breadth(NamedTuple):
    """Past `listed` combinations the screen climbs from the best model, and does not list them all.

    With no more than `few` choices it then changes two at a time, and otherwise one.
    """

    listed: int
    few: int


# A chain with no memory is the quickest to fit, and has room for five stages' forms.
OF_A_CHAIN, BY_YEARS, OF_POPULATIONS = Breadth(1024, 12), Breadth(256, 6), Breadth(18, 0)


class Choice(NamedTuple):
    """A stage's density forms; or its error processes, as their keys with spaces between."""

    stage: str
    of_processes: bool
    options: tuple[str, ...]


class Scenario(NamedTuple):
    density: dict[str, str]
    processes: Processes


def scenario_of(choices: Sequence[Choice], forms: Forms) -> Scenario:
    chosen = [(c, form) for c, form in zip(choices, forms, strict=True) if form]
    density = {c.stage: form for c, form in chosen if not c.of_processes and form != NONE}
    named = (
        tuple(c.stage for c, form in chosen if c.of_processes and key in form.split())
        for key in Processes._fields
    )
    return Scenario(density, Processes(*named))


class Screen(NamedTuple):
    """Each combination that was fitted."""

    choices: Sequence[Choice] = ()
    scenarios: Sequence[Scenario] = ()
    outcomes: Sequence[Outcome] = ()

    def table(self) -> pd.DataFrame:
        if not self.outcomes:
            return pd.DataFrame()
        stages = [choice.stage for choice in self.choices if not choice.of_processes]
        table = pd.DataFrame(
            {s: [own.density.get(s, NONE) for own in self.scenarios] for s in stages}
        )
        offered = any(own.processes.synchronous for own in self.scenarios)
        for key in (
            (Processes._fields if offered else ALONE) if len(self.choices) > len(stages) else ()
        ):
            table[key] = [", ".join(getattr(own.processes, key)) for own in self.scenarios]
        for name in ("k", "loglik", "aicc", "converged"):
            table[name] = [getattr(outcome, name) for outcome in self.outcomes]
        table["weight"] = akaike_weights(table["aicc"].tolist(), table["converged"].tolist())
        table["admissible"] = [not outcome.objection for outcome in self.outcomes]
        table["reason"] = [outcome.objection for outcome in self.outcomes]
        return table

    def ranked(self, keep: Callable[[Outcome], bool]) -> list[tuple[Scenario, Outcome]]:
        pairs = zip(self.scenarios, self.outcomes, strict=True)
        kept = (pair for pair in pairs if keep(pair[1]))
        return sorted(kept, key=lambda pair: (math.isnan(pair[1].aicc), pair[1].aicc))

    @property
    def admissible(self) -> list[tuple[Scenario, Outcome]]:
        return self.ranked(lambda outcome: not outcome.objection)

    @property
    def too_steep(self) -> list[tuple[Scenario, Outcome]]:
        return self.ranked(lambda outcome: outcome.too_steep)


def screen(
    choices: Sequence[Choice],
    fit_scenarios: Callable[[list[Scenario]], list[Outcome]],
    breadth: Breadth = OF_A_CHAIN,
) -> Screen:
    fitted: dict[Forms, Outcome] = {}
    options = [choice.options for choice in choices]
    centre = tuple(own[0] for own in options)
    changes = 2 if len(choices) <= breadth.few else 1
    listed = math.prod(map(len, options)) <= breadth.listed
    wanted = list(product(*options)) if listed else _near(centre, options, changes)
    while wanted:
        outcomes = fit_scenarios([scenario_of(choices, forms) for forms in wanted])
        fitted.update(zip(wanted, outcomes, strict=True))
        admissible = [forms for forms, outcome in fitted.items() if not outcome.objection]
        centre = min(admissible, key=lambda forms: fitted[forms].aicc, default=centre)
        wanted = [forms for forms in _near(centre, options, changes) if forms not in fitted]
    return Screen(choices, [scenario_of(choices, forms) for forms in fitted], [*fitted.values()])


def _near(centre: Forms, choices: Sequence[Forms], changes: int) -> list[Forms]:
    """Every combination that differs from `centre` in so many places or fewer."""
    found = {centre: None}
    for changed in combinations(range(len(centre)), min(changes, len(centre))):
        options = [choices[s] if s in changed else (form,) for s, form in enumerate(centre)]
        found.update(dict.fromkeys(product(*options)))
    return list(found)


def best_processes(screened: Screen) -> Processes:
    """Those of the admissible combination with the lowest AICc, or else of the first."""
    return next((own for own, _ in screened.admissible), screened.scenarios[0]).processes


def best_supported(screened: Screen) -> dict[str, Scenario]:
    """Up to four admissible combinations within 2 AICc of the best, as named scenarios.

    One that estimates γ is taken only if it is the best, as it mostly repeats a simpler one.
    """
    if not (ranked := screened.admissible):
        steep = screened.too_steep
        first = (steep[0][1] if steep else screened.outcomes[0]).objection
        raise StudyError(
            "No combination of density forms gave an admissible fit, so there is nothing to search "
            f"from. One was excluded because: {first}. "
            + (_STEEP_REMEDY if steep else _FAILED_REMEDY)
        )
    best, *near = (own for own, o in ranked if o.aicc <= ranked[0][1].aicc + _SCENARIO_DELTA)
    near = [
        s for s in near if not any(DENSITY_FORMS[f].estimates_gamma for f in s.density.values())
    ]
    return {scenario_label(*scenario): scenario for scenario in [best, *near][:_MOST_SCENARIOS]}


_STEEP_REMEDY = (
    "Such a curve says that the next stage hardly depends on this one, which is common where "
    "abundance has never been low. If that is plausible here, set max_steepness to 1; otherwise "
    "give log_a a prior from similar populations."
)
_FAILED_REMEDY = (
    "Run 'maunderderiso fit' on the study to see why, and fix a parameter or give it a prior."
)


def excluded_curves(screened: Screen, *, if_best: bool) -> list[str]:
    """A note if steepness excluded every curve or, when `if_best`, the best-fitting one."""
    if not (steep := screened.too_steep):
        return []
    admissible, (scenario, outcome) = screened.admissible, steep[0]
    gap = admissible[0][1].aicc - outcome.aicc
    if not any(own.density for own, _ in admissible):
        found = "No density form is admissible, so the search assumes no density dependence."
    elif if_best and gap > _SCENARIO_DELTA:
        found = "The density form that fits best is not admissible."
    else:
        return []
    better = f", which is {gap:.1f} lower in AICc than any that is admissible," if gap > 0 else ""
    label = scenario_label(*scenario)
    return [f"{found} The model {label}{better} has {outcome.objection}. {_STEEP_REMEDY}"]
