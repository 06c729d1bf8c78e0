"""How a model's populations share its parameters, and so what is estimated for them all."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from maunderderiso.errors import StudyError, listing, match_name
from maunderderiso.lifecycle.model import kinds
from maunderderiso.lifecycle.model.kinds import BETWEEN, EFFECT, Parameter
from maunderderiso.lifecycle.model.layout import CATCHABILITY
from maunderderiso.lifecycle.model.natural import share_names
from maunderderiso.lifecycle.model.prepared import Prepared
from maunderderiso.lifecycle.model.spec import Spec, estimated_names
from maunderderiso.lifecycle.study.pooling import GROUPED, SEPARATE, SHARED, VARYING

# The rest follow from the model: each population has its own γ, and all have one synchrony.
_POOLED = [
    k for k in (*kinds.KINDS, EFFECT) if k not in (kinds.GAMMA, kinds.SYNCHRONY, kinds.COMMON)
]
_OF_A_SURVEY = (kinds.Q, kinds.TAU, kinds.POWER)
_MEAN = "[mean]"


class Entry(NamedTuple):
    """One parameter of the populations together."""

    parameter: Parameter
    # Its position in a population's own θ, and the populations that take it from here.
    at: int
    members: tuple[int, ...]
    rule: str
    free: bool
    # The name of the parameter of one population that this gives a value to, or the spread of.
    subject: str

    @property
    def key(self) -> str:
        """Its name in `fixed`, where the plain name of one that varies is every population's."""
        is_mean = self.rule == VARYING and self.parameter.kind is not BETWEEN
        return self.parameter.name + _MEAN * is_mean

    def prior(self, spec: Spec) -> tuple[float, float] | None:
        general = None if self.parameter.kind is BETWEEN else spec.priors.get(self.subject)
        return spec.priors.get(self.key, general)


def _effect(name: str) -> Parameter:
    return Parameter(EFFECT, (name,), 0.0)


def read_rules(given: Mapping[str, str], prepared: Prepared, place: str) -> dict[str, str]:
    """By a family, a parameter's natural name or an effect's, each in the study's own spelling."""
    own = [*prepared.parameters.values(), *map(_effect, prepared.effect_names)]
    known = {kind.block: kind for kind in _POOLED}
    known |= {p.natural_name: p.kind for p in own if p.kind in _POOLED}
    known |= {f"{k.symbol}_{s}": k for k in (kinds.RHO, kinds.DRIFT) for s in prepared.leaving}
    rules = {}
    for key, rule in given.items():
        rules[name := match_name(key, known, "family, parameter or effect", place)] = rule
        if rule in (VARYING, GROUPED) and not known[name].may_vary:
            raise StudyError(
                f"{place}: {name} can be shared or separate. Only a, b, shares and effects vary."
            )
        if rule == GROUPED and not any(prepared.roster.groups):
            raise StudyError(
                f"{place}: {name} is grouped, but the populations have no groups. Give a table "
                "'populations' with the columns population and group."
            )
    return rules


def rule_of(parameter: Parameter, spec: Spec) -> str:
    """A fixed value is every population's."""
    rules, kind = dict(spec.pooling), parameter.kind
    if parameter.name in spec.fixed:
        return SHARED
    return rules.get(parameter.natural_name) or rules.get(kind.block, kind.pooling)


def effect_rules(prepared: Prepared, spec: Spec) -> list[str]:
    """Of every candidate."""
    return [rule_of(_effect(name), spec._replace(fixed={})) for name in prepared.effect_names]


def check_rules(prepared: Prepared, spec: Spec) -> None:
    for stage in set(spec.processes.synchronous) & set(spec.processes.autocorrelated):
        if rule_of(prepared.parameters[kinds.RHO.name(stage)], spec) != SHARED:
            raise StudyError(f"Model: {stage} is synchronous, so its rho must be shared.")
    for names in share_names(prepared):
        free = [prepared.parameters[name] for name in names if name not in spec.fixed]
        if len({rule_of(parameter, spec) for parameter in free}) > 1:
            named = listing(parameter.natural_name for parameter in free)
            raise StudyError(f"Model, pooling: {named} divide one stage. Give them one rule.")
    for at, rule in enumerate(effect_rules(prepared, spec)):
        if prepared.terms.timing[at] == CATCHABILITY and rule in (VARYING, GROUPED):
            name = prepared.effect_names[at]
            raise StudyError(
                f"Model, pooling: an effect on catchability cannot vary between populations. Add "
                f'{name} = "shared" or "separate" under [pooling].'
            )


def _entries(
    prepared: Prepared, parameter: Parameter, at: int, rule: str, survey: str, free: bool
) -> Iterator[Entry]:
    roster = prepared.roster
    having = [p for p, seen in enumerate(roster.surveys) if not survey or survey in seen]
    labels = {SEPARATE: roster.names, GROUPED: roster.groups}.get(rule, [""] * len(roster.names))
    for label in dict.fromkeys(labels[p] for p in having):
        members = tuple(p for p in having if labels[p] == label)
        own = parameter._replace(whose=label and f"[{label}]")
        yield Entry(own, at, members, rule, free, parameter.name)
    if rule in (VARYING, GROUPED):
        between = Parameter(BETWEEN, (parameter.natural_name,), 0.0)
        yield Entry(between, at, tuple(having), rule, free, parameter.name)


def entries(prepared: Prepared, spec: Spec) -> list[Entry]:
    """In the order of θ, with those that this model lacks, so that others can share its program."""
    found: list[Entry] = []
    present = prepared.present(spec.forms, spec.processes)
    for at, (name, parameter) in enumerate(prepared.parameters.items()):
        survey = parameter.about[0] if parameter.kind in _OF_A_SURVEY else ""
        if parameter.kind is not kinds.COMMON:
            free = present[at] and name not in spec.fixed
            found += _entries(prepared, parameter, at, rule_of(parameter, spec), survey, free)
    for at, index in enumerate(spec.effects, len(prepared.names)):
        effect, survey = _effect(prepared.effect_names[index]), prepared.roster.acted_on[index]
        free = effect.name not in spec.fixed
        found += _entries(prepared, effect, at, rule_of(effect, spec), survey, free)
    return [e._replace(free=False) if e.key in spec.fixed else e for e in found]


def between_offset(prepared: Prepared, spec: Spec, entry: Entry) -> float:
    """The logarithm of a `between`'s internal unit."""
    slot = entry.at - len(prepared.names)
    return -math.log(prepared.spread[spec.effects[slot]]) if slot >= 0 else 0.0


def _stated(prepared: Prepared, spec: Spec) -> list[Entry]:
    return entries(prepared, spec) if prepared.members and (spec.fixed or spec.priors) else []


def parts_named(prepared: Prepared, spec: Spec) -> dict[str, Entry]:
    """By their keys, the spreads, means and own values that a model fixes or gives a prior."""
    named = {*spec.fixed, *spec.priors}
    return {e.key: e for e in _stated(prepared, spec) if e.key in named and e.key != e.subject}


def fixed_by_name(prepared: Prepared, spec: Spec) -> dict[str, float]:
    """By the names in a fit's table of parameters, as the next is."""
    parts = parts_named(prepared, spec)
    return {parts[k].parameter.name if k in parts else k: v for k, v in spec.fixed.items()}


def priors_by_name(prepared: Prepared, spec: Spec) -> dict[str, tuple[float, float]]:
    """Of the parameters that are estimated."""
    if not prepared.members:
        estimated = estimated_names(prepared, spec).values()
        return {name: spec.priors[name] for name in estimated if name in spec.priors}
    free = (entry for entry in _stated(prepared, spec) if entry.free)
    return {e.parameter.name: prior for e in free if (prior := e.prior(spec))}


def of_member(prepared: Prepared, spec: Spec, member: int) -> Spec:
    """With what is stated for a population, its group or the mean under the plain name."""
    own = parts_named(prepared, spec).items()
    names = {
        k: e.subject for k, e in own if member in e.members and e.parameter.kind is not BETWEEN
    }
    return spec._replace(
        fixed={**spec.fixed, **{n: spec.fixed[k] for k, n in names.items() if k in spec.fixed}},
        priors={**spec.priors, **{n: spec.priors[k] for k, n in names.items() if k in spec.priors}},
        pooling=(),
    )


def names_estimated(prepared: Prepared, spec: Spec) -> list[str]:
    """By a model of one population or of several, other than its knots."""
    if not prepared.members:
        return list(estimated_names(prepared, spec).values())
    return [entry.parameter.name for entry in entries(prepared, spec) if entry.free]
