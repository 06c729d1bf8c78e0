"""Answering a search's requests with life-cycle fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from covariates.effects import Effect
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.fitting.failures import hopeless
from maunderderiso.lifecycle.fitting.quick_fits import Job, Parent, Summary
from maunderderiso.lifecycle.fitting.surface import RUNAWAY_STEEPNESS
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.model.specification import (
    Model,
    Spec,
    check_settings,
    resolve,
    with_effects,
)
from maunderderiso.lifecycle.study.scenarios import DENSITY_FORMS
from maunderderiso.lifecycle.study.study import Study, contents_of
from selection.trials import Outcome, Pool, Request


class Searcher:
    """An outcome's `detail` is the `Parent` that later fits can start from."""

    def __init__(self, study: Study, fitter: Fitter, max_steepness: float, bar: Any) -> None:
        self.study, self.fitter, self.max_steepness, self.bar = study, fitter, max_steepness, bar
        self.prepared = prepare(study)
        self._position = {name: index for index, name in enumerate(self.prepared.effect_names)}
        self._signs = self.prepared.sign.tolist()
        self._aliases: dict[str, dict[str, str]] = {}
        self._bases: dict[str, Spec] = {}
        self.forced = tuple(self.prepared.effect_names[i] for i in check_settings(study).effects)

    def density_choices(self) -> list[tuple[str, ...]]:
        """The forms open to each stage. A forced capacity effect needs density dependence."""
        effects = [contents_of(self.study).design.effects[name] for name in self.forced]
        crowded = {effect.from_stage for effect in effects if effect.timing == "capacity"}
        return [DENSITY_FORMS[stage in crowded :] for stage in self.study.stages]

    def fit_forms(self, combinations: Sequence[Sequence[str]]) -> list[Outcome]:
        densities = (dict(zip(self.study.stages, forms, strict=True)) for forms in combinations)
        return self._fit([Job(self.prepared, resolve(self.study, Model(d))) for d in densities])

    def add_scenario(self, name: str, density: Mapping[str, str]) -> Pool:
        """Register a scenario, and return the candidates that can enter it."""
        self._bases[name] = resolve(self.study, Model(density))
        effects = contents_of(self.study).design.effects.values()
        possible = [e for e in effects if e.timing != "capacity" or e.from_stage in density]
        names = {effect.name for effect in possible}
        possible = [effect for effect in possible if names.issuperset(effect.main_effects)]
        self._aliases[name] = self._find_aliases(possible, density)
        return Pool(
            names=tuple(effect.name for effect in possible if effect.name not in self.forced),
            forced=self.forced,
            groups={effect.name: effect.group for effect in possible if effect.group},
            requires={e.name: e.main_effects for e in possible if e.main_effects},
        )

    def _find_aliases(
        self, effects: Sequence[Effect], density: Mapping[str, str]
    ) -> dict[str, str]:
        """Where timing makes no difference, one effect stands for its twins in a bound."""
        timed, first, aliases = (
            {*density, *contents_of(self.study).logistic},
            dict[Effect, str](),
            {},
        )
        for effect in effects:
            if effect.from_stage not in timed and effect.name not in self.forced:
                untimed = replace(effect, name="", timing="", group="", bounded=False)
                aliases[effect.name] = first.setdefault(untimed, effect.name)
        return aliases

    def in_table_order(self, effects: Sequence[str]) -> list[str]:
        return sorted((*self.forced, *effects), key=self._position.__getitem__)

    def fit_batch(self, requests: list[Request]) -> list[Outcome]:
        jobs = []
        for request in requests:
            base, effects = self._bases[request.scenario], request.effects
            if request.bound:
                aliases = self._aliases[request.scenario]
                effects = tuple({aliases.get(name, name) for name in effects})
            spec = with_effects(base, map(self._position.__getitem__, effects))
            if request.bound:
                # Without its priors a model's likelihood can only be higher, so it still bounds.
                spec = spec._replace(bound_steepness=self.max_steepness, priors={})
            brisk = (
                request.bound or not request.thorough
            ) and self.max_steepness <= RUNAWAY_STEEPNESS
            parent = request.parent.detail if request.parent else None
            jobs.append(Job(self.prepared, spec, parent, request.thorough, brisk))
        return self._fit(jobs)

    def _fit(self, jobs: list[Job]) -> list[Outcome]:
        summaries = self.fitter.summaries(jobs, self.bar)
        return [self._outcome(job.spec, s) for job, s in zip(jobs, summaries, strict=True)]

    def _outcome(self, spec: Spec, summary: Summary) -> Outcome:
        names, objection = self.prepared.effect_names, summary.reason
        if summary.converged and max(summary.steepness) > self.max_steepness:
            steep = zip(self.study.stages, summary.steepness, strict=True)
            objection = "; ".join(
                f"density dependence too strong in {stage}: h(0.05) = {h:.3f}"
                for stage, h in steep
                if h > self.max_steepness
            )
        coefficients = zip(
            spec.effects, summary.estimates[len(self.prepared.names) :], strict=False
        )
        wrong = tuple(names[i] for i, value in coefficients if value * self._signs[i] < 0)
        wrong = tuple(name for name in wrong if name not in spec.fixed)
        parent = Parent(spec, summary.theta) if summary.theta else None
        return Outcome(
            summary.k,
            summary.loglik,
            summary.aicc,
            summary.converged,
            objection,
            wrong,
            parent,
            hopeless(summary.reason),
        )
