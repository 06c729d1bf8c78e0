"""Answering a search's requests with life-cycle fits."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cache

from covariates.effects import Effect
from maunderderiso.compute.resources import Bar, collecting_later
from maunderderiso.errors import StudyError, listing
from maunderderiso.lifecycle.analysis.search.screening import Choice, Scenario
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.fitting.failures import (
    HOPELESS,
    MEANINGLESS,
    OF_LAPLACE,
    TOO_STEEP,
    Failure,
)
from maunderderiso.lifecycle.fitting.quick_fits import Job, Parent, Summary
from maunderderiso.lifecycle.fitting.surface import RUNAWAY_STEEPNESS
from maunderderiso.lifecycle.model.engines import engine_of
from maunderderiso.lifecycle.model.knots import free_knots
from maunderderiso.lifecycle.model.models import Model, check_settings, resolve
from maunderderiso.lifecycle.model.prepared import Prepared, prepare
from maunderderiso.lifecycle.model.spec import Spec
from maunderderiso.lifecycle.study.density_forms import DENSITY_FORMS, NONE
from maunderderiso.lifecycle.study.processes import ALONE
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.optimize.plan import FINISH, MENDS, PRECISE, QUICK, THOROUGH, Step
from selection.trials import Outcome, Pool, Request, Trial

# So many of a step's best models are tried from more starts. The data of several populations
# seldom leave a second optimum, and each of their fits is slow.
_LEADERS, _POOLED_LEADERS = 8, 1
# A gain in log-likelihood of this size is another optimum.
_ANOTHER_OPTIMUM = 0.002
_FOR_LEADERS = Step.DATA | Step.CAPACITY | Step.NOISE | MENDS


def _added(job: Job) -> list[int]:
    """The effects that a quick fit adds to its parent's."""
    if not job.parent or Step.KIN not in job.plan:
        return []
    kept = job.parent.spec.effects
    return [effect for effect in job.spec.effects if effect not in kept]


class Searcher:
    """An outcome's `detail` is the `Parent` that later fits can start from."""

    def __init__(self, study: Study, fitter: Fitter, max_steepness: float, bar: Bar) -> None:
        self.study, self.fitter, self.max_steepness, self.bar = study, fitter, max_steepness, bar
        self.prepared = prepare(study)
        self._position = {name: index for index, name in enumerate(self.prepared.effect_names)}
        self._plan = cache(self._plan_for)
        self._signs = self.prepared.sign.tolist()
        self._aliases: dict[str, dict[str, str]] = {}
        self._bases: dict[str, tuple[Prepared, Spec]] = {}
        # The models that have been tried from every start.
        self._settled: set[tuple[str, frozenset[str]]] = set()
        self.forced = tuple(self.prepared.effect_names[i] for i in check_settings(study).effects)

    def require_known_knots(self) -> None:
        """A bound on an exhaustive search's models would have to try every combination of knots."""
        everything = check_settings(self.study)._replace(effects=tuple(self._position.values()))
        if free := free_knots(self.prepared, everything):
            raise StudyError(
                f"{contents_of(self.study).at('candidates')}: an exhaustive search cannot estimate "
                f"the knot of {listing(free)}. Give each knot as a number, or search stepwise."
            )

    def choices(self, *, memory: bool, density: Mapping[str, str] | None = None) -> list[Choice]:
        """What is open to each transition, unless its `density` is given.

        A forced capacity effect needs density dependence.
        """
        study, leaving = contents_of(self.study), self.prepared.leaving
        effects = [study.design.effects[name] for name in self.forced]
        crowded = {effect.from_stage for effect in effects if effect.timing == "capacity"}
        found = []
        for stage in leaving:
            forms = [name for name, f in DENSITY_FORMS.items() if f.crowded or stage not in crowded]
            # A γ for each population would hardly ever be worth its parameters.
            forms = [n for n in forms if not (study.members and DENSITY_FORMS[n].estimates_gamma)]
            given = None if density is None else [density.get(stage, NONE)]
            found.append(Choice(stage, False, tuple(given or forms)))
        for stage in leaving if memory else ():
            # Memory and drift explain the same slow change, so one is added at a time.
            always = [key for key, stages in study.processes.named() if stage in stages]
            added = ["", *(key for key in ALONE if key not in always)]
            found.append(Choice(stage, True, tuple(" ".join([*always, key]) for key in added)))
            if study.members and "synchronous" not in always:
                found.append(Choice(stage, True, ("", "synchronous")))
        return found

    def _base(self, scenario: Scenario) -> tuple[Prepared, Spec]:
        spec = resolve(self.study, Model(scenario.density, **scenario.processes._asdict()))
        return prepare(self.study, spec.processes), spec

    def fit_scenarios(self, scenarios: Sequence[Scenario]) -> list[Outcome]:
        return self._fit([Job(*self._base(scenario)) for scenario in scenarios])

    def add_scenario(self, name: str, scenario: Scenario) -> Pool:
        """Register a scenario, and return the candidates that can enter it."""
        self._bases[name], density = self._base(scenario), scenario.density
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
            own = effect.name in self.forced or effect.name in self.prepared.choices
            if effect.from_stage not in timed and not own:
                untimed = replace(effect, name="", timing="", group="", bounded=False)
                aliases[effect.name] = first.setdefault(untimed, effect.name)
        return aliases

    def plan_to_finish(self, trial: Trial) -> Step:
        settled = not trial.effects or (trial.scenario, frozenset(trial.effects)) in self._settled
        return FINISH if settled else PRECISE

    def in_table_order(self, effects: Sequence[str]) -> list[str]:
        return sorted((*self.forced, *effects), key=self._position.__getitem__)

    def _plan_for(self, scenario: str, thorough: bool, bound: bool, leaders_follow: bool) -> Step:
        plan = THOROUGH if thorough else QUICK | Step.RUNAWAYS
        if bound:
            plan = plan & ~Step.KIN | (Step.BESIDE if thorough else Step(0))
        if (bound or not thorough) and self.max_steepness <= RUNAWAY_STEEPNESS:
            plan &= ~Step.RUNAWAYS
            # Six more starts for every model would take too long, where each takes long itself.
            if leaders_follow and not engine_of(self._bases[scenario][0].layout).quick:
                plan &= ~Step.NOISE
        return plan

    def _job(self, request: Request) -> Job:
        (prepared, base), effects = self._bases[request.scenario], request.effects
        if request.bound:
            aliases = self._aliases[request.scenario]
            effects = tuple({aliases.get(name, name) for name in effects})
        spec = base.with_effects(map(self._position.__getitem__, effects))
        if request.bound:
            # Without its priors a model's likelihood can only be higher, so it still bounds.
            spec = spec._replace(bound_steepness=self.max_steepness, priors={})
        parent = request.parent.detail if request.parent else None
        quick = bool(parent) and not request.bound
        plan = self._plan(request.scenario, request.thorough, request.bound, quick)
        return Job(prepared, spec, parent, plan)

    @collecting_later()
    def fit_batch(self, requests: list[Request]) -> list[Outcome]:
        outcomes = self._singles_then_pairs(list(map(self._job, requests)))
        for at, request in enumerate(requests):
            if request.bound:
                idle, aliases = outcomes[at].idle, self._aliases[request.scenario]
                twins = [name for name in request.effects if aliases.get(name, name) in idle]
                outcomes[at] = outcomes[at]._replace(idle=frozenset(twins))
        return outcomes

    def fit_step(self, requests: list[Request]) -> list[Outcome]:
        return self.retried(requests, self.fit_batch(requests))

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

    def _again(self, request: Request, known: Outcome, plan: Step) -> Job:
        """From the data. A prior or a knot would make its height differ from its likelihood."""
        job = self._job(request)._replace(parent=None, plan=plan)
        plain = known.converged and not (job.spec.priors or job.prepared.choices)
        return job._replace(to_beat=known.loglik + _ANOTHER_OPTIMUM / 2) if plain else job

    def retried(self, requests: Sequence[Request], outcomes: Sequence[Outcome]) -> list[Outcome]:
        """A step's outcomes, after its best models and any that were lost have had more starts.

        If sharing out the noise in another way helps one of the best, all its scenario is retried.
        """
        found, by_scenario = list(outcomes), dict[str, list[int]]()
        for at, request in enumerate(requests):
            if request.parent and not found[at].hopeless:
                by_scenario.setdefault(request.scenario, []).append(at)

        def retry(plans: dict[int, Step]) -> dict[int, Step]:
            jobs = [self._again(requests[at], found[at], plan) for at, plan in plans.items()]
            summaries, gained = self.fitter.summaries(jobs, self.bar), dict[int, Step]()
            self._settled |= {
                (requests[at].scenario, frozenset(requests[at].effects)) for at in plans
            }
            for at, job, new in zip(plans, jobs, summaries, strict=True):
                old, sound = found[at], new.converged or Failure[new.failure] not in MEANINGLESS
                higher = sound and new.loglik > old.loglik + _ANOTHER_OPTIMUM
                if higher or (new.converged and not old.converged):
                    found[at] = self._outcome(job, new)
                    gained |= {at: Step(new.found_by)} if old.converged else {}
            return gained

        first, rest = dict[int, Step](), dict[str, list[int]]()
        leaders = _POOLED_LEADERS if self.prepared.members else _LEADERS
        for name, own in by_scenario.items():
            ranked = sorted(
                (at for at in own if found[at].converged), key=lambda at: found[at].aicc
            )
            first |= dict.fromkeys(ranked[:leaders], _FOR_LEADERS)
            first |= dict.fromkeys((at for at in own if not found[at].converged), _FOR_LEADERS)
            rest[name] = ranked[leaders:]
        gained = {
            requests[at].scenario for at, steps in retry(first).items() if Step.NOISE in steps
        }
        retry({at: _FOR_LEADERS for name in rest if name in gained for at in rest[name]})
        return found

    def _fit(self, jobs: list[Job]) -> list[Outcome]:
        summaries = self.fitter.summaries(jobs, self.bar)
        return [self._outcome(job, s) for job, s in zip(jobs, summaries, strict=True)]

    def _outcome(self, job: Job, summary: Summary) -> Outcome:
        spec = job.spec
        names, objection = self.prepared.effect_names, summary.reason
        failure = Failure[summary.failure] if summary.failure else None
        if too_steep := not failure and max(summary.steepness) > self.max_steepness:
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
        parent = Parent(spec, summary.theta, summary.knots) if summary.theta else None
        return Outcome(
            summary.k,
            summary.loglik,
            summary.aicc,
            summary.converged,
            objection,
            wrong,
            parent,
            failure in HOPELESS,
            frozenset([names[i] for i, v in coefficients if v == 0] if spec.is_bound else ()),
            summary.cause,
            too_steep or failure in TOO_STEEP,
            # A chain that merely stalls is nearly always on a boundary, which no other form mends.
            failure is Failure.SPIKE
            if engine_of(job.prepared.layout).quick
            else failure in OF_LAPLACE,
        )
