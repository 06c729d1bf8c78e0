"""Models that break a study's rules, or that no data could determine."""

import math

from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.model.kinds import TAU, Q
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.density_forms import NONE
from maunderderiso.tables import limits


def check_effects(study: Contents, spec: Spec, named: set[str]) -> None:
    remedy = "Use fewer, or principal components."
    limits.require_at_most(len(named), limits.EFFECTS_PER_MODEL, "effects", "Model", remedy)
    groups: dict[str, str] = {}
    for name in sorted(named):
        effect = study.design.effects[name]
        if effect.group and groups.setdefault(effect.group, name) != name:
            raise StudyError(
                f"Model: {groups[effect.group]} and {name} share the group '{effect.group}', and "
                "at most one effect of a group enters a model. Drop one."
            )
        for main in set(effect.main_effects) - named:
            raise StudyError(f"Model: {name} enters only with its main effect. Add {main}.")
        crowding = effect.timing == "capacity"
        if crowding and spec.forms[study.graph.leaving.index(effect.from_stage)] == NONE:
            raise StudyError(
                f"Model: {name} is a capacity effect, which needs density dependence in "
                f"{effect.from_stage}. Give that stage a density form, or drop the effect."
            )
        for key, value in spec.fixed.items() if effect.bounded else ():
            wrong = value * (1 if effect.sign == "positive" else -1) < 0
            if wrong and name in (key, key.partition("[")[0]):
                raise StudyError(
                    f"Model: {key} is bounded to be {effect.sign}, so cannot be {value:g}."
                )


def check_surveys(study: Contents, prepared: Prepared, spec: Spec) -> None:
    """Refuse stages whose scale nothing fixes, and an index left with no error."""
    for stages, surveys in prepared.unscaled:
        catchabilities = [Q.name(name) for name in surveys]
        rescaled = _rescaled(prepared, spec, stages)
        stated = {*spec.fixed, *spec.priors}
        stated |= {name.partition("[")[0] for name in stated}
        if stated & {*catchabilities, *rescaled}:
            continue
        named = listing(study.stages[stage] for stage in sorted(stages))
        if surveys:
            raise StudyError(
                f"{study.at('surveys')}: {catchabilities[0]} is confounded with {rescaled[0]}, "
                f"because no survey of {named} has a known catchability. Give one of them "
                "catchability = 1 (abundance is then in its units), or fix one of the pair."
            )
        raise StudyError(
            f"{study.at('stages')}: no survey fixes the scale of {named}, so {listing(rescaled)} "
            f"cannot be estimated. Add an index of {named}, leave it out of the life cycle, or "
            f"give {rescaled[0]} under [fixed] or [priors]."
        )
    for name, survey in study.surveys.items() if spec.fixed else ():
        exact = spec.fixed.get(TAU.name(name)) == -math.inf and survey.extra_sd
        if exact and study.indices["se"][study.indices["survey"] == name].isna().any():
            raise StudyError(f"Model: tau_{name} cannot be 0, as some indices have no se.")


def _rescaled(prepared: Prepared, spec: Spec, stages: set[int]) -> list[str]:
    """The parameters that would undo multiplying these stages by a constant."""
    graph, names = prepared.layout.graph, prepared.layout.slices
    a, b, initial, weight = (
        prepared.names[n] for n in (names.a, names.b, names.initial, names.weight)
    )
    inside = [(s in stages, to in stages) for s, to, _ in graph.links[: graph.transitions]]
    found = [name for name, ends in zip(a, inside, strict=True) if ends == (False, True)]
    found += [name for name, ends in zip(a, inside, strict=True) if ends == (True, False)]
    crossing = ((part in stages) != (total in stages) for part, total, _ in graph.weighted)
    found += [name for name, crosses in zip(weight, crossing, strict=True) if crosses]
    reaching = {link.source for link in graph.links if link.to in stages}
    found += [name for name, s in zip(initial, graph.reach, strict=True) if s in reaching]
    return found + [
        b[at] for at, form in enumerate(spec.forms) if form != NONE and graph.crowders[at] in stages
    ]
