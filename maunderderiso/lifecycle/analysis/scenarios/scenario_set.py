"""Every impact scenario of a study, for each of several fits."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.scenarios.impact import Impact, run_scenario
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.study.graph import reachable
from maunderderiso.lifecycle.study.inputs import columns_of, empty_stages
from maunderderiso.lifecycle.study.scenarios import ALL, ImpactScenario
from maunderderiso.lifecycle.study.study import Study, contents_of

_DEFAULT = {"no_covariates": ImpactScenario(ALL, description="Without any of the effects")}


class ScenarioSet(NamedTuple):
    """Impacts by (scenario, model), and a sentence for each that could not be run."""

    impacts: dict[tuple[str, str], Impact]
    skipped: list[str]


def scenarios_of(study: Study) -> dict[str, ImpactScenario]:
    """By default every effect is removed, and each catch and input is stopped."""
    stopped = {
        f"no_{catch}": ImpactScenario(
            description=f"No {catch}", shares={stage: {catch: 0.0} for stage in sources}
        )
        for catch, sources in catches(study).items()
    }
    stopped |= {
        f"no_{name}": ImpactScenario(replace={name: 0.0}, description=f"With {name} at zero")
        for name in _interventions(study)
    }
    return study.impacts or _DEFAULT | stopped


def _interventions(study: Study) -> list[str]:
    """The columns of inputs, other than one that the whole population comes from."""
    own = contents_of(study)
    followed, found = own.stages.index(own.followed), []
    for name in columns_of(own.inputs):
        others = own.amounts() * np.array([[value != name] for value in own.inputs.values()])
        found += [name] * bool(not empty_stages(own.graph, others)[followed, -1])
    return found


def catches(study: Study) -> dict[str, list[str]]:
    """The final stages that take a share from the life cycle, with the stages that they take from.

    An age of return is not one: nothing leaves it, but it lives on in a sum.
    """
    graph, found = contents_of(study).graph, dict[str, list[str]]()
    backward = [(join[1], join[0]) for join in (*graph.links, *graph.terms)]
    leaving = [link.source for link in graph.links[: graph.transitions]]
    living = reachable([*leaving, *graph.crowders], backward)
    continuing = living | {link.source for link in graph.links}
    for split in graph.splits:
        ends = [graph.links[at].to for at in split.links]
        for end in (end for end in ends if end not in continuing and living.intersection(ends)):
            found.setdefault(graph.stages[end], []).append(graph.stages[split.source])
    return found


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
                    f"Scenario '{scenario.description or name}' was not run for the {model} model: "
                    f"{reason}"
                )
            else:
                found.impacts[name, model] = result
    return found
