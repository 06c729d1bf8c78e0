"""The same model with another curve, which shows how much rests on the choice of one."""

import contextlib
from dataclasses import replace
from typing import NamedTuple

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitted.fit import MAX_STEEPNESS, Fit, refit
from maunderderiso.lifecycle.study.spawning import spawning
from maunderderiso.lifecycle.study.study import contents_of

_FORMS = ("none", "beverton-holt", "ricker")
# In a longer life cycle the refits would take too long, so only the spawners get rivals.
_FEW_TRANSITIONS = 5


class Rival(NamedTuple):
    stage: str
    form: str
    fit: Fit


def _steepest(fit: Fit) -> float:
    """With several populations, each stage's is that of the median one."""
    return float(fit.steepness.groupby("stage")["estimate"].median().max())


def rivals_of(main: Fit) -> list[Rival]:
    """For the stage that spawns and each that has a curve: those that are admissible."""
    study, density, found = contents_of(main.study), dict(main.model.density), []
    stages = [
        *spawning(study.graph),
        *(density if study.graph.transitions <= _FEW_TRANSITIONS else ()),
    ]
    for stage in dict.fromkeys(stages) if main.converged else ():
        for form in (form for form in _FORMS if form != density.get(stage, "none")):
            # The effects, fixed values or priors may need the curve that it had.
            with contextlib.suppress(StudyError):
                model = replace(main.model, density=density | {stage: form})
                other = refit(main, model)
                if other.converged and _steepest(other) <= MAX_STEEPNESS:
                    found.append(Rival(stage, form, other))
    return found
