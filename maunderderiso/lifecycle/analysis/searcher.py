"""Answering a search's requests with life-cycle fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from covariates.effects import Effect
from maunderderiso.compute.resources import Bar, collecting_later
from maunderderiso.lifecycle.analysis.screening import Forms
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.fitting.failures import hopeless
from maunderderiso.lifecycle.fitting.quick_fits import Job, Parent, Summary
from maunderderiso.lifecycle.fitting.surface import RUNAWAY_STEEPNESS
from maunderderiso.lifecycle.model.models import Model, check_settings, resolve
from maunderderiso.lifecycle.model.prepared import Prepared, prepare
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.scenarios import DENSITY_FORMS
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.lifecycle.study.surveys import ESTIMATE
from selection.trials import Outcome, Pool, Request

_RECHECKED, _ANOTHER_OPTIMUM = 8, 0.002


def _added(job: Job) -> list[int]:
    """The effects that a quick fit adds to its parent's."""
    if job.thorough or not job.parent or job.spec.is_bound:
        return []
    kept = job.parent.spec.effects
    return [effect for effect in job.spec.effects if effect not in kept]


class Searcher:
    """An outcome's `detail` is the `Parent` that later fits can start from."""

    def __init__(self, study: Study, fitter: Fitter, max_steepness: float, bar: Bar) -> None:
        self.study, self.fitter, self.max_steepness, self.bar = study, fitter, max_steepness, bar
        self.prepared = prepare(study)
        self._position = {name: index for index, name in enumerate(self.prepared.effect_names)}
        table, surveys = study.indices, study.surveys
        self._bare = any(
            surveys[s].extra_sd == ESTIMATE for s in table["survey"][table["se"].isna()]
        )
        self._signs = self.prepared.sign.tolist()
        self._aliases: dict[str, dict[str, str]] = {}
        self._bases: dict[str, tuple[Prepared, Spec]] = {}
        self.forced = tuple(self.prepared.effect_names[i] for i in check_settings(study).effects)

    def choices(self, *, memory: bool, density: Mapping[str, str] | None = None) -> list[Forms]:
        """What is open to each transition, unless its `density` is given.

        A forced capacity effect needs density dependence.
        """
        study, leaving = contents_of(self.study), self.prepared.leaving
        effects = [study.design.effects[name] for name in self.forced]
        crowded = {effect.from_stage for effect in effects if effect.timing == "capacity"}
        forms = [
            DENSITY_FORMS[stage in crowded :] if density is None else (density.get(stage, "none"),)
            for stage in leaving
        ]
        return forms + [("", s)[s in study.autocorrelated :] for s in leaving if memory]

    def fit_forms(self, combinations: Sequence[Forms]) -> list[Outcome]:
        leaving, jobs = self.prepared.leaving, []
        for forms in combinations:
            memory = list(filter(None, forms[len(leaving) :]))
            density = dict(zip(leaving, forms, strict=False))
            spec = resolve(self.study, Model(density, autocorrelated=memory))
            jobs.append(Job(prepare(self.study, spec.memory), spec))
        return self._fit(jobs)

    def add_scenario(self, name: str, density: Mapping[str, str], memory: Sequence[str]) -> Pool:
        """Register a scenario, and return the candidates that can enter it."""
        base = resolve(self.study, Model(density, autocorrelated=memory))
        self._bases[name] = prepare(self.study, base.memory), base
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

    @collecting_later()
    def fit_batch(self, requests: list[Request]) -> list[Outcome]:
        jobs = []
        for request in requests:
            (prepared, base), effects = self._bases[request.scenario], request.effects
            if request.bound:
                aliases = self._aliases[request.scenario]
                effects = tuple({aliases.get(name, name) for name in effects})
            spec = base.with_effects(map(self._position.__getitem__, effects))
            if request.bound:
                # Without its priors a model's likelihood can only be higher, so it still bounds.
                spec = spec._replace(bound_steepness=self.max_steepness, priors={})
            brisk = (
                request.bound or not request.thorough
            ) and self.max_steepness <= RUNAWAY_STEEPNESS
            parent = request.parent.detail if request.parent else None
            hasty = (
                self._bare
                and not prepared.layout.scalar
                and bool(parent)
                and brisk
                and not request.bound
            )
            jobs.append(Job(prepared, spec, parent, request.thorough, brisk, hasty))
        outcomes = self._singles_then_pairs(jobs)
        for at, request in enumerate(requests):
            if request.bound:
                idle, aliases = outcomes[at].idle, self._aliases[request.scenario]
                twins = [name for name in request.effects if aliases.get(name, name) in idle]
                outcomes[at] = outcomes[at]._replace(idle=frozenset(twins))
        hurried = [at for at, job in enumerate(jobs) if job.hasty]
        for scenario in dict.fromkeys(requests[at].scenario for at in hurried):
            self._recheck(
                [at for at in hurried if requests[at].scenario == scenario], jobs, outcomes
            )
        return outcomes

    def _singles_then_pairs(self, jobs: list[Job]) -> list[Outcome]:
        """A model that adds two effects to its parent waits for those that add each alone."""
        added = [_added(job) for job in jobs]
        first = [at for at, new in enumerate(added) if len(new) != 2]
        chosen = [jobs[at]._replace(wanted_as_kin=len(added[at]) == 1) for at in first]
        found = dict(zip(first, self.fitter.summaries(chosen, self.bar), strict=True))
        singles = {(id(jobs[at].parent), *added[at]): found[at].single for at in first}
        related, alone = {}, {}
        for at, new in enumerate(added):
            if len(new) == 2:
                key = id(jobs[at].parent)
                one, other = singles.get((key, new[0])), singles.get((key, new[1]))
                if one and other:
                    related[at] = Job._make((*jobs[at][:-1], (one, other)))
                else:
                    alone[at] = jobs[at]
        # Those with no kin take far longer, so they are shared out by themselves.
        summaries = self.fitter.summaries([*related.values()], self.bar, [*alone.values()])
        found.update(zip([*related, *alone], summaries, strict=True))
        return [self._outcome(job, found[at]) for at, job in enumerate(jobs)]

    def _recheck(self, hurried: list[int], jobs: list[Job], outcomes: list[Outcome]) -> None:
        """Counts with no standard errors can have several optima, and trying for them is slow.

        The best models of a step are tried from every start, and any that failed. If that changes
        one of the best, the rest are tried too.
        """

        def improved(chosen: list[int]) -> bool:
            before = [outcomes[at] for at in chosen]
            for at, outcome in zip(
                chosen, self._fit([jobs[at]._replace(hasty=False) for at in chosen]), strict=True
            ):
                outcomes[at] = outcome
            pairs = zip(before, map(outcomes.__getitem__, chosen), strict=True)
            return any(
                old.converged and new.loglik > old.loglik + _ANOTHER_OPTIMUM for old, new in pairs
            )

        failed = [at for at in hurried if not (outcomes[at].converged or outcomes[at].hopeless)]
        ranked = sorted(
            (at for at in hurried if outcomes[at].converged), key=lambda at: outcomes[at].aicc
        )
        if improved(failed + ranked[:_RECHECKED]):
            improved(ranked[_RECHECKED:])

    def _fit(self, jobs: list[Job]) -> list[Outcome]:
        summaries = self.fitter.summaries(jobs, self.bar)
        return [self._outcome(job, s) for job, s in zip(jobs, summaries, strict=True)]

    def _outcome(self, job: Job, summary: Summary) -> Outcome:
        spec = job.spec
        names, objection = self.prepared.effect_names, summary.reason
        if summary.converged and max(summary.steepness) > self.max_steepness:
            steep = zip(self.prepared.leaving, summary.steepness, strict=True)
            objection = "; ".join(
                f"density dependence too strong in {stage}: h(0.05) = {h:.3f}"
                for stage, h in steep
                if h > self.max_steepness
            )
        values = summary.estimates[len(job.prepared.names) :]
        coefficients = list(zip(spec.effects, values, strict=False))
        signs, fixed = self._signs, spec.fixed
        wrong = tuple(
            [names[i] for i, v in coefficients if v * signs[i] < 0 and names[i] not in fixed]
        )
        parent = Parent(spec, summary.theta) if summary.theta else None
        return Outcome(
            summary.k,
            summary.loglik,
            summary.aicc,
            summary.converged,
            objection,
            wrong,
            parent,
            bool(summary.reason) and hopeless(summary.reason),
            frozenset([names[i] for i, v in coefficients if v == 0] if spec.is_bound else ()),
        )
