"""What else could explain an established effect: a change in a survey, or another curve."""

from collections.abc import Iterator, Mapping, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from maunderderiso.lifecycle.analysis.choice.density_tests import CURVES, assumed_curves
from maunderderiso.lifecycle.analysis.choice.effect_tests import Finding, StepDown
from maunderderiso.lifecycle.study import rival_effects
from maunderderiso.lifecycle.study.density_forms import NONE
from maunderderiso.lifecycle.study.study import contents_of
from selection.step_down import LEVEL

CATCHABILITY, CURVE = "catchability", "curve"
# A curve that nobody named is plausible if its AICc is no further above the fit's own than this.
_PLAUSIBLE = 4.0
# An effect that passes a test at 1% beside a change in a survey is separated from that. It is one
# named alternative, so this needs no allowance for the search.
_SEPARATED = NormalDist().inv_cdf(0.995) ** 2
# In a longer life cycle, only the stages that have a curve are given others.
_FEW_TRANSITIONS = 5


class Rival(NamedTuple):
    """A `survey` or a `density`, with which the effect has this `ratio` and `p`."""

    kind: str
    ratio: float
    p: float
    survey: str = ""
    density: Mapping[str, str] = {}


def _on_surveys(test: StepDown, found: Finding) -> Iterator[Rival]:
    """A finding beside its covariate's effect on each survey, and beside the other findings."""
    last, name = test.last, found.names[0]
    twins = (
        [] if test.effects[name].survey else rival_effects.on_surveys(contents_of(last.study), name)
    )
    if twins:
        rest = tuple(at for at in last.spec.effects if test.names[at] != name)
        ratio, alone, with_it = test.chance.beside(
            twins, last, last.spec._replace(effects=rest), last.spec
        )
        # A fit that failed has not ruled its survey out.
        for twin, left in zip(twins, np.nan_to_num(ratio + with_it - alone).tolist(), strict=True):
            yield Rival(CATCHABILITY, left, found.maxima.p_value(left), twin.effect.survey)


def _under_curves(
    test: StepDown, found: Finding, named: Sequence[Mapping[str, str]], max_steepness: float
) -> Iterator[Rival]:
    """The finding's own test, under each curve that was `named` or that fits about as well."""
    null, leaving = found.null, contents_of(found.null.study).graph.leaving
    own = dict(zip(leaving, null.spec.forms, strict=True))
    kept = {stage: own[stage] for stage in assumed_curves(null)}
    stages = leaving if len(leaving) <= _FEW_TRANSITIONS else test.density
    swaps = [own | {stage: form} for stage in stages for form in (NONE, *CURVES)]
    listed = {
        tuple({**d, **kept}.get(s, NONE) for s in leaving): d in named for d in (*swaps, *named)
    }
    effect = test.effects[found.names[0]]
    needed = leaving.index(effect.from_stage) if effect.timing == "capacity" else None
    curves = [f for f in listed if f != null.spec.forms and (needed is None or f[needed] != NONE)]
    for other in test.chance.fitted(null.study, [null.spec._replace(forms=f) for f in curves]):
        if not other.sound or np.isnan(ratio := test.chance.added(other, [found.tried]).ratio[0]):
            continue
        behind = other.summary.aicc - max(ratio, 2.0) - (null.summary.aicc - found.ratio)
        fitting = behind <= _PLAUSIBLE and max(other.summary.steepness) <= max_steepness
        if fitting or listed[other.spec.forms]:
            density = {s: f for s, f in zip(leaving, other.spec.forms, strict=True) if f != NONE}
            yield Rival(CURVE, float(ratio), found.maxima.p_value(ratio), density=density)


def rivals_of(
    test: StepDown, named: Sequence[Mapping[str, str]], max_steepness: float
) -> dict[str, list[Rival]]:
    """By established effect, of each kind the rival that leaves it weakest, if that unseats it."""
    tried = [(found, rival) for found in test.findings for rival in _on_surveys(test, found)]
    tried += [(f, r) for f in test.findings for r in _under_curves(test, f, named, max_steepness)]
    found: dict[str, dict[str, Rival]] = {}
    for finding, rival in sorted(tried, key=lambda pair: -pair[1].ratio):
        unseats = rival.p >= LEVEL if rival.kind == CURVE else rival.ratio < _SEPARATED
        for name in finding.names if unseats else ():
            found.setdefault(name, {})[rival.kind] = rival
    return {name: [own[kind] for kind in sorted(own)] for name, own in found.items()}
