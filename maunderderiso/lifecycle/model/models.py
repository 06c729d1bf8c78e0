"""A Model, and its resolution against a study."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from covariates.shapes import knot_name
from maunderderiso.errors import StudyError, find_name, match_name
from maunderderiso.lifecycle.model import refusals
from maunderderiso.lifecycle.model.knots import knots_in, read_knots
from maunderderiso.lifecycle.model.natural import read_fixed, refuse_whole_memory
from maunderderiso.lifecycle.model.own_values import set_apart, with_parts
from maunderderiso.lifecycle.model.prepared import Prepared, prepare
from maunderderiso.lifecycle.model.sharing import (
    check_rules,
    names_estimated,
    parts_named,
    read_rules,
)
from maunderderiso.lifecycle.model.spec import Spec, parameters_of
from maunderderiso.lifecycle.study.density_forms import MOST_FLEXIBLE, NONE, density_form
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.lifecycle.study.pooling import read_pooling
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.scenarios import (
    read_density,
    read_processes,
)
from maunderderiso.lifecycle.study.study import Study, contents_of, require_study
from maunderderiso.tables import settings

Prior = tuple[float, float]


@dataclass(frozen=True)
class Model:
    """Which density forms and effects to fit.

    Args:
        density: "beverton-holt", "ricker" or "deriso-schnute" for the transition that leaves
            each named stage. Other stages are density independent.
        effects: Names of candidate effects whose coefficients are estimated.
        fixed: Values to hold, by a parameter's name (`log_sigma_larvae`) or its natural name
            (`sigma_larvae`). An effect named here is in the model at that coefficient.
            `knot_EFFECT` holds the knot of an effect whose candidate has it estimated. With
            several populations, `log_between_NAME` is a spread, `NAME[mean]` the mean of what
            varies, and `NAME[Alder]` a population's or a group's own parameter.
        priors: Normal priors, as (mean, sd), by parameter name.
        autocorrelated: Stages whose process errors have memory, besides the study's own.
        drifting: Stages whose log productivity is a random walk, besides the study's own.
        synchronous: Stages whose process errors populations partly share, besides the study's own.
        pooling: For several populations, "shared", "varying", "grouped" or "separate", by family
            (`effects`), parameter (`b_spawners`) or effect. It overrides the study's.
    """

    density: Mapping[str, str] = field(default_factory=dict)
    effects: Sequence[str] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, Prior] = field(default_factory=dict)
    autocorrelated: Sequence[str] = ()
    drifting: Sequence[str] = ()
    synchronous: Sequence[str] = ()
    pooling: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        density = settings.mapping(self.density, "Model, density").items()
        fixed = settings.mapping(self.fixed, "Model, fixed").items()
        priors = settings.mapping(self.priors, "Model, priors").items()
        checked = {
            "density": {stage: density_form(form, "Model, density") for stage, form in density},
            "effects": settings.names(self.effects, "Model, effects"),
            "fixed": {n: settings.number(v, f"Model, fixed.{n}", infinite=True) for n, v in fixed},
            "priors": {n: settings.normal_prior(v, f"Model, priors.{n}") for n, v in priors},
            "pooling": read_pooling(self.pooling, "Model, pooling"),
            **{k: settings.names(getattr(self, k), f"Model, {k}") for k in Processes._fields},
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __hash__(self) -> int:
        return hash((self.effects, frozenset(self.density.items()), frozenset(self.fixed.items())))


def _read_priors(given: Mapping[str, Prior], prepared: Prepared, place: str) -> dict[str, Prior]:
    known = [*prepared.effect_names, *prepared.names]
    for name in (name for name in given if find_name(name, map(knot_name, prepared.choices))):
        raise StudyError(f"{place}: {name} is a knot, which takes no prior. Fix it, or leave it.")
    return {match_name(name, known, "parameter", place): prior for name, prior in given.items()}


def resolve(study: Study, model: Model) -> Spec:
    """Check a model against a study, and add the study's forced effects and settings."""
    own = contents_of(require_study(study))
    if not isinstance(model, Model):
        raise StudyError(f"Give a Model, as Model(effects=[...]), not {type(model).__name__}.")
    density, wanted = tuple(model.density.items()), Processes.of(model).joined(own.processes)
    forms, processes = _by_transition(own.graph, own.stages, density, wanted)
    prepared = prepare(study, processes)
    candidates = prepared.effect_names
    named = [match_name(name, candidates, "effect", "Model, effects") for name in model.effects]
    if len(set(named)) < len(named):
        twice = next(name for name in named if named.count(name) > 1)
        raise StudyError(f"Model, effects: '{twice}' is listed twice. List it once.")
    named += own.forced
    spec = Spec(forms, (), {}, {}, processes=processes)
    fixed_parts, prior_parts = dict[str, float](), dict[str, Prior]()
    if model.fixed or model.priors or own.fixed or own.priors:
        fixed, fixed_parts = set_apart(model.fixed, prepared)
        priors, prior_parts = set_apart(model.priors, prepared)
        spec = _with_values(study, replace(model, fixed=fixed, priors=priors), spec, named)
        named += [name for name in spec.fixed if name in candidates]
    spec = spec.with_effects(map(candidates.index, set(named)))
    if own.members:
        stated = read_rules(own.pooling, prepared, own.at("pooling"))
        rules = stated | read_rules(model.pooling, prepared, "Model, pooling")
        spec = spec._replace(pooling=tuple(sorted(rules.items())))
        if fixed_parts or prior_parts:
            spec = with_parts(prepared, spec, fixed_parts, prior_parts)
        check_rules(prepared, spec)
    elif model.pooling or model.synchronous:
        raise StudyError("Model: pooling and synchronous are for a study of several populations.")
    refusals.check_effects(own, spec, {candidates[at] for at in spec.effects})
    refusals.check_surveys(own, prepared, spec)
    return spec


def _with_values(study: Study, model: Model, spec: Spec, effects: list[str]) -> Spec:
    """The study's fixed values and priors, where the model has none of its own."""
    own, prepared = contents_of(study), prepare(study, spec.processes)
    # A value may name a parameter of an error process that this model lacks.
    named = prepared
    if not {*own.fixed, *own.priors, *model.fixed, *model.priors} <= prepared.known_names:
        named = prepare(study, Processes._make([own.graph.leaving] * len(Processes._fields)))
    knots, rest = read_knots(own.fixed, own, own.at("fixed"))
    fixed = read_fixed(rest, named, own.at("fixed"))
    priors = _read_priors(own.priors, named, own.at("priors"))
    own_knots, rest = read_knots(model.fixed, own, "Model, fixed")
    own_fixed = read_fixed(rest, named, "Model, fixed")
    own_priors = _read_priors(model.priors, named, "Model, priors")
    present = {*effects, *parameters_of(prepared, spec)}
    present |= {*fixed, *own_fixed} & set(prepared.effect_names)
    for name in {*own_fixed, *own_priors, *own_knots} - present - set(map(knot_name, present)):
        key = named.parameters[name].kind.process if name in named.parameters else ""
        remedy = f"List its stage in {key}." if key else "Add its effect or density form."
        raise StudyError(f"Model: {name} is not in this model. {remedy}")
    for name in set(own_fixed) & set(own_priors):
        raise StudyError(f"Model: {name} is fixed and also has a prior. Keep one.")
    refuse_whole_memory(named, model.fixed, own_fixed, "Model, fixed")
    refuse_whole_memory(named, own.fixed, present - {*own_fixed, *own_priors}, own.at("fixed"))
    effects += [name for name in fixed if name in prepared.effect_names]
    fixed = {n: v for n, v in (fixed | own_fixed).items() if n in present and n not in own_priors}
    priors = {n: prior for n, prior in (priors | own_priors).items() if n not in fixed}
    # The study's knots are kept for the effects that a search may add.
    return spec._replace(fixed=fixed | knots | own_knots, priors=priors)


def check_settings(study: Study) -> Spec:
    """Refuse what would stop every search of a study. Returns the most flexible bare model."""
    prepared = prepare(study)
    flexible = resolve(study, Model(dict.fromkeys(prepared.leaving, MOST_FLEXIBLE)))
    simplest = flexible._replace(forms=(NONE,) * len(prepared.leaving))
    k = len(names_estimated(prepared, simplest))
    if prepared.n <= k + 1:
        raise StudyError(
            f"{contents_of(study).at('indices')}: too few observations for AICc. Even the "
            f"simplest model has {k} parameters and needs {k + 2} indices, and there are "
            f"{prepared.n}. Add years, merge stages, or fix some parameters."
        )
    return flexible


@lru_cache(maxsize=4096)
def _by_transition(
    graph: Graph,
    stages: tuple[str, ...],
    density: tuple[tuple[str, str], ...],
    processes: Processes,
) -> tuple[tuple[str, ...], Processes]:
    """`stages` is for the cache, which would take graphs with other names for the same one."""
    forms = read_density(dict(density), graph, "Model, density")
    return (
        tuple(forms.get(stage, NONE) for stage in graph.leaving),
        read_processes(processes._asdict(), graph, "Model"),
    )


def density_of(prepared: Prepared, spec: Spec) -> dict[str, str]:
    staged = zip(prepared.leaving, spec.forms, strict=True)
    return {stage: form for stage, form in staged if form != NONE}


def bare(model: Model) -> Model:
    """With its density forms and error processes, and nothing else."""
    return Model(model.density, pooling=model.pooling, **Processes.of(model)._asdict())


def as_model(prepared: Prepared, spec: Spec) -> Model:
    """The model that a spec describes, in the study's own spelling."""
    effects, present = (
        (prepared.effect_names[i] for i in spec.effects),
        parameters_of(prepared, spec),
    )
    present |= {*map(knot_name, knots_in(prepared, spec)), *parts_named(prepared, spec)}
    return Model(
        density=density_of(prepared, spec),
        effects=[name for name in effects if name not in spec.fixed],
        fixed={name: value for name, value in spec.fixed.items() if name in present},
        priors={name: prior for name, prior in spec.priors.items() if name in present},
        pooling=dict(spec.pooling),
        **spec.processes._asdict(),
    )
