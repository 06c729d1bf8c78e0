"""A Model, and its resolution against a study."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from maunderderiso.errors import StudyError, match_name
from maunderderiso.lifecycle.model.layout import DERISO_SCHNUTE, NONE
from maunderderiso.lifecycle.model.prepared import Prepared, prepare
from maunderderiso.lifecycle.study.scenarios import DENSITY_FORMS, density_form, read_density
from maunderderiso.lifecycle.study.study import Study, contents_of, require_study
from maunderderiso.tables import limits, settings


@dataclass(frozen=True)
class Model:
    """Which density forms and effects to fit.

    Args:
        density: "beverton-holt", "ricker" or "deriso-schnute" for the transition that leaves
            each named stage. Other stages are density independent.
        effects: Names of candidate effects whose coefficients are estimated.
        fixed: Values to hold, by a parameter's name (`log_sigma_larvae`) or its natural name
            (`sigma_larvae`). An effect named here is in the model at that coefficient.
        priors: Normal priors, as (mean, sd), by parameter name.
    """

    density: Mapping[str, str] = field(default_factory=dict)
    effects: Sequence[str] = ()
    fixed: Mapping[str, float] = field(default_factory=dict)
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        density = settings.mapping(self.density, "Model, density").items()
        fixed = settings.mapping(self.fixed, "Model, fixed").items()
        priors = settings.mapping(self.priors, "Model, priors").items()
        checked = {
            "density": {stage: density_form(form, "Model, density") for stage, form in density},
            "effects": settings.names(self.effects, "Model, effects"),
            "fixed": {n: settings.number(v, f"Model, fixed.{n}", infinite=True) for n, v in fixed},
            "priors": {n: settings.normal_prior(v, f"Model, priors.{n}") for n, v in priors},
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    def __hash__(self) -> int:
        return hash((self.effects, frozenset(self.density.items()), frozenset(self.fixed.items())))


class Spec(NamedTuple):
    """A checked model in a study's own terms, with that study's forced effects and settings."""

    forms: tuple[int, ...]
    effects: tuple[int, ...]
    fixed: Mapping[str, float]
    priors: Mapping[str, tuple[float, float]]
    # Set for a fit that bounds others: its effects keep their stated signs, and its h(0.05) is
    # held near or under this.
    bound_steepness: float | None = None

    @property
    def is_bound(self) -> bool:
        return self.bound_steepness is not None


def natural_name(parameter: str) -> str:
    """`sigma_x` for `log_sigma_x`, and `gamma_x` for `log_minus_gamma_x`."""
    return parameter.split("_", 1)[1].removeprefix("minus_")


def natural_value(parameter: str, value: float) -> float:
    if parameter.startswith("logit_"):
        return 0.5 + 0.5 * math.tanh(0.5 * value)
    size = math.inf if value > 700 else math.exp(value)
    return 0.0 - size if parameter.startswith("log_minus_") else size


def _from_natural(parameter: str, value: float, place: str) -> float:
    size = -value if parameter.startswith("log_minus_") else value
    if size < 0 or (parameter.startswith("logit_") and not 0 < size < 1):
        raise StudyError(f"{place}: {natural_name(parameter)} cannot be {value:g}. {_RANGES}")
    if parameter.startswith("logit_"):
        return math.log(size / (1 - size))
    return math.log(size) if size else -math.inf


_RANGES = "γ is negative, a logistic a is between 0 and 1, and only σ, τ, b and γ can be zero."
_CAN_VANISH = ("log_sigma_", "log_tau_", "log_b_", "log_minus_gamma_")


def _read_fixed(given: Mapping[str, float], prepared: Prepared, place: str) -> dict[str, float]:
    natural = {natural_name(name): name for name in prepared.names}
    known = [*prepared.effect_names, *prepared.names, *natural]
    fixed: dict[str, float] = {}
    for key, value in given.items():
        name = match_name(key, known, "parameter or effect", place)
        if name in natural and name not in prepared.effect_names:
            name, value = natural[name], _from_natural(natural[name], value, place)
        if math.isinf(value) and not (value < 0 and name.startswith(_CAN_VANISH)):
            raise StudyError(f"{place}: {key} cannot be {given[key]:g}. {_RANGES}")
        if name in fixed:
            raise StudyError(f"{place}: {name} is given twice. Keep one value.")
        fixed[name] = value
    return fixed


def _read_priors(given: Mapping[str, Any], prepared: Prepared, place: str) -> dict[str, Any]:
    known = [*prepared.effect_names, *prepared.names]
    return {match_name(name, known, "parameter", place): prior for name, prior in given.items()}


def resolve(study: Study, model: Model) -> Spec:
    """Check a model against a study, and add the study's forced effects and settings."""
    prepared = prepare(require_study(study))
    if not isinstance(model, Model):
        raise StudyError(f"Give a Model, as Model(effects=[...]), not {type(model).__name__}.")
    candidates = prepared.effect_names
    forms = _forms(study.stages, tuple(model.density.items()))
    fixed, priors = {}, {}
    if contents_of(study).fixed or contents_of(study).priors:
        fixed = _read_fixed(contents_of(study).fixed, prepared, contents_of(study).at("fixed"))
        priors = _read_priors(contents_of(study).priors, prepared, contents_of(study).at("priors"))
    named = [match_name(name, candidates, "effect", "Model, effects") for name in model.effects]
    if len(set(named)) < len(named):
        twice = next(name for name in named if named.count(name) > 1)
        raise StudyError(f"Model, effects: '{twice}' is listed twice. List it once.")
    named += [*contents_of(study).forced, *(name for name in fixed if name in candidates)]
    if model.fixed or model.priors or fixed or priors:
        own_fixed = _read_fixed(model.fixed, prepared, "Model, fixed")
        own_priors = _read_priors(model.priors, prepared, "Model, priors")
        named += [name for name in own_fixed if name in candidates]
        present = {*named, *_parameters_of(prepared, forms)}
        for name in {*own_fixed, *own_priors} - present:
            raise StudyError(f"Model: {name} is not in this model. Add its effect or density form.")
        for name in set(own_fixed) & set(own_priors):
            raise StudyError(f"Model: {name} is fixed and also has a prior. Keep one.")
        fixed = {
            n: v for n, v in (fixed | own_fixed).items() if n in present and n not in own_priors
        }
        priors |= own_priors
    priors = {name: prior for name, prior in priors.items() if name not in fixed}
    spec = Spec(forms, tuple(sorted(map(candidates.index, set(named)))), fixed, priors)
    _check_effects(study, spec, set(named))
    _check_surveys(study, prepared, spec)
    return spec


def check_settings(study: Study) -> Spec:
    """Refuse what would stop every search of a study. Returns the most flexible bare model."""
    prepared = prepare(study)
    flexible = resolve(study, Model(dict.fromkeys(study.stages, DENSITY_FORMS[DERISO_SCHNUTE])))
    k = len(estimated_names(prepared, flexible._replace(forms=(NONE,) * len(study.stages))))
    if prepared.n <= k + 1:
        raise StudyError(
            f"{contents_of(study).at('indices')}: too few observations for AICc. Even the "
            f"simplest model has {k} parameters and needs {k + 2} indices, and there are "
            f"{prepared.n}. Add years, merge stages, or fix some parameters."
        )
    return flexible


def with_effects(spec: Spec, effects: Iterable[int]) -> Spec:
    """A spec with more effects, which the caller has checked."""
    return Spec(spec.forms, tuple(sorted((*spec.effects, *effects))), spec.fixed, spec.priors)


@lru_cache(maxsize=4096)
def _forms(stages: tuple[str, ...], density: tuple[tuple[str, str], ...]) -> tuple[int, ...]:
    forms = read_density(dict(density), stages, "Model, density")
    return tuple(DENSITY_FORMS.index(forms.get(stage, "none")) for stage in stages)


def _parameters_of(prepared: Prepared, forms: tuple[int, ...]) -> set[str]:
    staged = list(zip(prepared.stages, forms, strict=True))
    absent = {f"log_b_{stage}" for stage, form in staged if form == NONE}
    absent |= {f"log_minus_gamma_{stage}" for stage, form in staged if form != DERISO_SCHNUTE}
    return set(prepared.names) - absent


def estimated_names(prepared: Prepared, spec: Spec) -> dict[int, str]:
    """The parameters that a model estimates, by their position in its parameter vector."""
    effects = [prepared.effect_names[index] for index in spec.effects]
    estimated = {*effects, *_parameters_of(prepared, spec.forms)} - set(spec.fixed)
    return {at: name for at, name in enumerate([*prepared.names, *effects]) if name in estimated}


def _check_effects(study: Study, spec: Spec, named: set[str]) -> None:
    remedy = "Use fewer, or principal components."
    limits.require_at_most(len(named), limits.EFFECTS_PER_MODEL, "effects", "Model", remedy)
    groups: dict[str, str] = {}
    for name in sorted(named):
        effect = contents_of(study).design.effects[name]
        if effect.group and groups.setdefault(effect.group, name) != name:
            raise StudyError(
                f"Model: {groups[effect.group]} and {name} share the group '{effect.group}', and "
                "at most one effect of a group enters a model. Drop one."
            )
        for main in set(effect.main_effects) - named:
            raise StudyError(f"Model: {name} enters only with its main effect. Add {main}.")
        if (
            effect.timing == "capacity"
            and spec.forms[study.stages.index(effect.from_stage)] == NONE
        ):
            raise StudyError(
                f"Model: {name} is a capacity effect, which needs density dependence in "
                f"{effect.from_stage}. Give that stage a density form, or drop the effect."
            )
        value = spec.fixed.get(name, 0.0)
        if effect.bounded and value * (1 if effect.sign == "positive" else -1) < 0:
            raise StudyError(
                f"Model: {name} is bounded to be {effect.sign}, so cannot be {value:g}."
            )


def _check_surveys(study: Study, prepared: Prepared, spec: Spec) -> None:
    """Refuse a catchability that only rescales its stage, and an index left with no error."""
    if len(prepared.names) == prepared.layout.slices.sigma.stop:
        return
    names, parts, known = prepared.names, prepared.layout.slices, {*spec.fixed, *spec.priors}
    cells = [name for row in prepared.survey_grid for name in row]
    for s, stage in enumerate(study.stages):
        surveys = [row[s] for row in prepared.survey_grid if row[s]]
        catchabilities = [f"log_q_{name}" for name in surveys]
        if any(q not in names for q in catchabilities) or any(cells.count(n) > 1 for n in surveys):
            continue
        # Multiplying the stage by c is undone by these parameters, unless one of them is known.
        rescaled = [names[parts.a][s - 1], names[parts.a][s]] if len(study.stages) > 1 else []
        rescaled += [names[0]] if s == 0 else []
        rescaled += [names[parts.b][s]] if spec.forms[s] != NONE else []
        if not known & {*catchabilities, *rescaled}:
            raise StudyError(
                f"{contents_of(study).at('surveys')}: {catchabilities[0]} is confounded with "
                f"{rescaled[0]}, "
                f"because no survey of {stage} has a known catchability. Give one of them "
                "catchability = 1 (abundance is then in its units), or fix one of the pair."
            )
    for name, survey in study.surveys.items():
        if spec.fixed.get(f"log_tau_{name}") == -math.inf and survey.extra_sd:
            table = contents_of(study).indices
            if table["se"][table["survey"] == name].isna().any():
                raise StudyError(f"Model: tau_{name} cannot be 0, as some indices have no se.")


def as_model(study: Study, spec: Spec) -> Model:
    """The model that a spec describes, in the study's own spelling."""
    prepared = prepare(study)
    effects = [prepared.effect_names[index] for index in spec.effects]
    present = {*effects, *_parameters_of(prepared, spec.forms)}
    staged = zip(study.stages, spec.forms, strict=True)
    return Model(
        density={stage: DENSITY_FORMS[form] for stage, form in staged if form != NONE},
        effects=[name for name in effects if name not in spec.fixed],
        fixed=spec.fixed,
        priors={name: prior for name, prior in spec.priors.items() if name in present},
    )
