"""Every impact scenario of a study, for each of several fits."""

from collections.abc import Mapping
from typing import NamedTuple

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.impact import Impact, run_scenario
from maunderderiso.lifecycle.fitting.fit import Fit
from maunderderiso.lifecycle.study.scenarios import ALL, ImpactScenario
from maunderderiso.lifecycle.study.study import Study

_DEFAULT = {"no_covariates": ImpactScenario(ALL, description="Every effect at zero")}


class ScenarioSet(NamedTuple):
    """Impacts by (scenario, model), and a sentence for each that could not be run."""

    impacts: dict[tuple[str, str], Impact]
    skipped: list[str]


def scenarios_of(study: Study) -> dict[str, ImpactScenario]:
    """A study that lists no scenario gets one: every effect removed."""
    return study.impacts or _DEFAULT


def run_scenarios(fits: Mapping[str, Fit]) -> ScenarioSet:
    found = ScenarioSet({}, [])
    for name, scenario in scenarios_of(next(iter(fits.values())).study).items():
        for model, fit in fits.items():
            reason = "it changes nothing that the model holds."
            try:
                result = run_scenario(fit, scenario)
            except StudyError as error:
                result, reason = None, str(error)
            if result is None:
                found.skipped.append(
                    f"Scenario '{name}' was not run for the {model} model: {reason}"
                )
            else:
                found.impacts[name, model] = result
    return found
