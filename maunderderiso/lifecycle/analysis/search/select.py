"""The whole selection procedure: the manuscript's Table 1."""

import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import NamedTuple

import pandas as pd

from maunderderiso.compute.resources import Cluster, Resources, collecting_later
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import Code, StudyError, code_of, match_name
from maunderderiso.lifecycle.analysis.search import screening
from maunderderiso.lifecycle.analysis.search.screening import Scenario, Screen
from maunderderiso.lifecycle.analysis.search.searcher import Searcher
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.fit import MAX_STEEPNESS, Fit, fit_spec, strongest_rows
from maunderderiso.lifecycle.fitting.dispatch import Fitter
from maunderderiso.lifecycle.model.engines import engine_of
from maunderderiso.lifecycle.study.contents import AUTO, GAUSS_NEWTON
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.study import (
    Study,
    contents_of,
    require_study,
    with_approximation,
)
from maunderderiso.reporting.display import counted
from maunderderiso.tables import limits, settings
from selection.criteria import akaike_weights
from selection.exhaustive import Census, exhaustive
from selection.finalists import finalists
from selection.losses import commonest_cause, lost_models, lost_outcomes
from selection.stepwise import Step, stepwise
from selection.trials import Outcome, Pool, Request, Trial, run_together

METHODS = ("stepwise", "exhaustive")
# A final fit's extra starts found another optimum if it differs from the search's by more.
_SAME_AICC = 0.01
_MANY_FAILURES = 0.05


class Distortion(Code):
    """The notes of a search that may have changed its answer."""

    OPTIMA = (
        "The {title} model has more than one optimum: its final fit has AICc {final:.2f}, and the "
        "search's had {searched:.2f}. Check its signs and its problems."
    )
    FAILURES = (
        "{failed:,} of {tried:,} models did not converge and were excluded, which can distort the "
        "choice. The commonest reason: {cause}. Try simpler density forms or fewer candidates."
    )
    PRUNED = (
        "{exceeded:,} bounding fits were beaten by a smaller model, and could not be refitted to "
        "as high a likelihood. A good model may have been pruned. Search again with a larger "
        "`within`."
    )


class Rules(NamedTuple):
    method: str
    stop_delta: float
    alternative_delta: float
    max_steepness: float
    max_steps: int | None
    within: float
    memory: bool = False


def select(
    study: Study,
    *,
    method: str = "stepwise",
    scenarios: Mapping[str, Mapping[str, str]] | Sequence[str] | None = None,
    forced: Sequence[str] = (),
    memory: bool | None = None,
    stop_delta: float = 4.0,
    alternative_delta: float = 2.0,
    max_steepness: float = MAX_STEEPNESS,
    max_steps: int | None = None,
    within: float = 4.0,
    progress: bool | None = None,
    device: str | None = None,
    batch_width: int | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Selection:
    """Screen the density forms, search the effects by AICc, and check the finalists.

    Args:
        study: The data and the candidate effects.
        method: "stepwise" adds two effects at a time. "exhaustive" covers every subset by branch
            and bound, and admits a model only if all of its coefficients have their stated signs.
        scenarios: Density forms by scenario name, or some of the study's scenario names. By
            default the study's or, if it lists none, the best supported in the screen. If you
            name them here, the other forms are screened only when you read `Selection.density`.
        forced: Effects to put in every model, besides the study's own.
        memory: Also choose which stages' process errors are autocorrelated, and which drift or
            are synchronous. By default this is done for all but one population's annual chain.
        stop_delta: Stop when a step's best AICc is this far above the lowest so far.
        alternative_delta: The alternative has the fewest parameters this close to the best.
        max_steepness: Exclude a model if any stage's h(0.05) is above this.
        max_steps: Stop after this many steps.
        within: An exhaustive search finds every model this close to its scenario's best AICc.
        progress, device, batch_width, threads, client, checkpoint: As for `fit_many`.

    Raises:
        StudyError: If no model is admissible.
    """
    study, screened = _with_choices(require_study(study), scenarios, forced), not scenarios
    deltas = {"stop_delta": stop_delta, "alternative_delta": alternative_delta, "within": within}
    for name, value in (deltas | {"max_steepness": max_steepness}).items():
        if settings.number(value, name, infinite=True) < 0:
            raise StudyError(f"{name}: give a number that is not negative, not {value!r}.")
    rules = Rules(
        method=match_name(method, METHODS, "method", "method"),
        max_steepness=float(max_steepness),
        memory=bool(study.populations) or not contents_of(study).graph.is_chain
        if memory is None
        else settings.flag(memory, "memory"),
        max_steps=None if max_steps is None else settings.whole_number(max_steps, "max_steps", 1),
        **{name: float(value) for name, value in deltas.items()},
    )
    resources = Resources(device, batch_width, threads, client, checkpoint, progress)
    return search(study, rules, resources, screened=screened)


def search(study: Study, rules: Rules, resources: Resources, *, screened: bool) -> Selection:
    """With the Gauss-Newton form if Laplace's fails, unless the study names one."""
    with resources.bar(None, "Searching") as bar:

        def searcher(data: Study) -> Searcher:
            return Searcher(data, Fitter(data, resources), rules.max_steepness, bar)

        try:
            strict = contents_of(study).approximation == AUTO
            return run_selection(searcher(study), rules, screened=screened, strict=strict)
        except _LaplaceFailed as failed:
            note = (
                f"The Laplace approximation had no optimum for {counted(failed.args[0], 'model')} "
                "that might have won, so the whole search uses the Gauss-Newton form."
            )
        study = with_approximation(study, GAUSS_NEWTON)
        return run_selection(searcher(study), rules, screened=screened, notes=[note])


class _LaplaceFailed(Exception):
    """With the number of models that it lost."""


def _require_none_lost(outcomes: list[Outcome]) -> None:
    if lost := sum(outcome.approximation_failed for outcome in lost_outcomes(outcomes)):
        raise _LaplaceFailed(lost)


def _with_choices(study: Study, scenarios: object, forced: Sequence[str]) -> Study:
    changes: dict[str, object] = {}
    if named := settings.names(forced, "forced"):
        changes["forced"] = [*contents_of(study).forced, *named]
    if isinstance(scenarios, Mapping):
        changes["scenarios"] = scenarios
    elif scenarios is not None:
        listed = study.scenarios
        names = [
            match_name(n, listed, "scenario", "scenarios")
            for n in settings.names(scenarios, "scenarios")
        ]
        changes["scenarios"] = {name: listed[name] for name in names}
    return study.replace(**changes) if changes else study


def run_selection(
    searcher: Searcher,
    rules: Rules,
    *,
    screened: bool = True,
    strict: bool = False,
    notes: Sequence[str] = (),
) -> Selection:
    """Unless `screened`, the density screen waits until it is read, if the study lists scenarios.

    A `strict` search gives up as soon as the approximation loses it a model that might have won.
    """
    study = searcher.study
    if rules.method == "exhaustive":
        searcher.require_known_knots()
        limits.require_at_most(
            len(contents_of(study).design.effects) - len(searcher.forced),
            limits.EXHAUSTIVE_CANDIDATES,
            "candidates for an exhaustive search",
            contents_of(study).at("candidates"),
            "List fewer, or search stepwise.",
        )
    scenarios, screen, outcomes = _scenarios(searcher, rules, screened=screened, strict=strict)
    pools = {name: searcher.add_scenario(name, scenario) for name, scenario in scenarios.items()}
    method = _stepwise if rules.method == "stepwise" else _exhaustive
    trials, steps, weights, censuses = method(searcher, pools, rules)
    if strict:
        _require_none_lost(outcomes + [trial.outcome for trial in trials])

    check = _FinalCheck(searcher, pools, trials, rules)
    best, alternative = check.finalists()
    tables = {
        "density": screen.table(),
        "models": _models_table(searcher, trials, check.trials),
        "steps": pd.DataFrame(
            [(*step[:4], " ".join(step.retained), step.stopped) for step in steps],
            columns=["scenario", "step", "best_one_added", "best_two_added", "retained", "stopped"],
        ),
        "weights": pd.DataFrame(weights, columns=["scenario", "step", "effect", "weight"]),
        "pruning": pd.DataFrame(censuses, columns=list(Census._fields)),
    }
    outcomes += [trial.outcome for trial in (*trials, *check.trials)]
    lost = lost_models(outcomes, best.aicc)
    notes = [lost] * bool(lost) + [*notes] + check.notes + _cautions(outcomes, censuses, best)
    excluded = [] if study.scenarios else screening.excluded_curves(screen, if_best=rules.memory)
    distorting = [note for note in notes if isinstance(code_of(note), Distortion)] + excluded
    details = {
        "settings": rules._asdict(),
        "scenarios": {name: scenario.density for name, scenario in scenarios.items()},
        **{
            key: {name: list(getattr(own.processes, key)) for name, own in scenarios.items()}
            for key in Processes._fields
        },
        "notes": notes + excluded,
        "distorting": distorting,
        "lost": lost,
    }
    later = partial(_screen_table, study, rules, searcher.fitter.local_device)
    return Selection(best, alternative, tables, details, None if screen.outcomes else later)


def _screen(searcher: Searcher, rules: Rules, density: Mapping[str, str] | None = None) -> Screen:
    by_years = rules.memory or not engine_of(searcher.prepared.layout).quick
    breadth = screening.BY_YEARS if by_years else screening.OF_A_CHAIN
    breadth = screening.OF_POPULATIONS if searcher.study.populations else breadth
    choices = searcher.choices(memory=rules.memory, density=density)
    return screening.screen(choices, searcher.fit_scenarios, breadth)


def _screen_table(study: Study, rules: Rules, device: Device) -> pd.DataFrame:
    resources = Resources(device.platform, threads=device.threads)
    with resources.bar(None, "Screening") as bar:
        searcher = Searcher(study, Fitter(study, resources), rules.max_steepness, bar)
        return _screen(searcher, rules).table()


def _scenarios(
    searcher: Searcher, rules: Rules, *, screened: bool, strict: bool
) -> tuple[dict[str, Scenario], Screen, list[Outcome]]:
    """With the screen and every fit made. A listed scenario gets its best error processes."""
    listed, outcomes = searcher.study.scenarios, list[Outcome]()

    def screen(density: Mapping[str, str] | None = None) -> Screen:
        found = _screen(searcher, rules, density)
        outcomes.extend(found.outcomes)
        if strict:
            _require_none_lost(outcomes)
        return found

    whole = screen() if screened or not listed else Screen()
    scenarios = {
        name: Scenario(
            density, screening.best_processes(screen(density)) if rules.memory else Processes()
        )
        for name, density in listed.items()
    }
    return scenarios or screening.best_supported(whole), whole, outcomes


_Found = tuple[list[Trial], list[Step], list[tuple[str, int, str, float]], list[Census]]


def _stepwise(searcher: Searcher, pools: dict[str, Pool], rules: Rules) -> _Found:
    most = (limits.EFFECTS_PER_MODEL - len(searcher.forced)) // 2
    steps_allowed = min(rules.max_steps or most, most)
    searches = [
        stepwise(name, pool, rules.stop_delta, steps_allowed) for name, pool in pools.items()
    ]
    paths = run_together(searches, searcher.fit_step)
    steps = [step for path in paths for step in path.steps]
    weights = [(s.scenario, s.step, name, w) for s in steps for name, w in s.weights.items()]
    return [trial for path in paths for trial in path.trials], steps, weights, []


def _retried(searcher: Searcher, trials: list[Trial]) -> list[Trial]:
    """An exhaustive search is one step, in which the sign of every coefficient counts."""
    requests = [Request(trial.scenario, trial.effects, trial.outcome) for trial in trials]
    outcomes = searcher.retried(requests, [trial.outcome for trial in trials])
    return [
        trial if new is trial.outcome else Trial.judged(request, trial.step, new, new.wrong_signs)
        for trial, request, new in zip(trials, requests, outcomes, strict=True)
    ]


def _exhaustive(searcher: Searcher, pools: dict[str, Pool], rules: Rules) -> _Found:
    reach = max(rules.within, rules.alternative_delta)
    searches = [exhaustive(name, pool, searcher.prepared.n, reach) for name, pool in pools.items()]
    results = [
        (_retried(searcher, trials), census)
        for trials, census in run_together(searches, searcher.fit_batch)
    ]
    weights = []
    for trials, census in results:
        scores = [trial.outcome.aicc for trial in trials]
        near = [not t.reason and t.outcome.aicc <= census.best_aicc + rules.within for t in trials]
        weighted = list(zip(trials, akaike_weights(scores, near).tolist(), strict=True))
        for name in pools[census.scenario].names:
            weights.append(
                (census.scenario, 1, name, sum((w for t, w in weighted if name in t.effects), 0.0))
            )
    return (
        [trial for trials, _ in results for trial in trials],
        [],
        weights,
        [c for _, c in results],
    )


class _FinalCheck:
    """Step 3: drop each effect whose interval holds zero, unless that worsens the AICc."""

    def __init__(
        self, searcher: Searcher, pools: dict[str, Pool], tried: list[Trial], rules: Rules
    ) -> None:
        self.searcher, self.pools, self.tried, self.rules = searcher, pools, tried, rules
        self.trials: list[Trial] = []
        self.notes: list[str] = []

    def finalists(self) -> tuple[Fit, Fit]:
        admissible = [trial for trial in self.tried if not trial.reason]
        if not admissible:
            first = self.tried[0]
            raise StudyError(
                f"No model is admissible. The first, in scenario {first.scenario}, was excluded "
                f"because: {first.reason}. Run 'maunderderiso fit' on the study to see why, and "
                "try simpler density scenarios, or fix a parameter or give it a prior."
            )
        lowest, simplest = finalists(admissible, self.rules.alternative_delta)
        best = self.run(lowest, "best")
        return best, best if simplest is lowest else self.run(simplest, "alternative")

    @staticmethod
    def _judged(request: Request, step: int, outcome: Outcome, before: Trial) -> Trial:
        """No coefficient is newly added, but none may turn to the wrong sign either."""
        turned = [name for name in outcome.wrong_signs if name not in before.outcome.wrong_signs]
        return Trial.judged(request, step, outcome, turned)

    def run(self, trial: Trial, title: str) -> Fit:
        searcher, parent = self.searcher, trial.outcome.detail
        device, plan = searcher.fitter.local_device, searcher.plan_to_finish(trial)
        fit = fit_spec(searcher.study, parent.spec, device, parent.theta, parent.knots, plan)
        if abs(fit.aicc - trial.outcome.aicc) > _SAME_AICC:
            self.notes.append(
                Distortion.OPTIMA(title=title, final=fit.aicc, searched=trial.outcome.aicc)
            )
        table = strongest_rows(fit, trial.effects)
        # An effect on its bound has no interval, and is the first to go.
        doubtful = table[~((table["lower"] > 0) | (table["upper"] < 0))]
        weakest_first = (
            (doubtful["estimate"] / doubtful["se"]).abs().fillna(0).sort_values(kind="stable")
        )
        for name in weakest_first.index:
            simpler = self._without(trial, name)
            if simpler and not simpler.reason and simpler.outcome.aicc <= fit.aicc:
                self.notes.append(
                    f"{name} was dropped from the {title} model: its interval holds zero, and AICc "
                    f"is {fit.aicc - simpler.outcome.aicc:.2f} lower without it."
                )
                return self.run(simpler, title)
        return fit

    def _without(self, trial: Trial, name: str) -> Trial | None:
        effects = tuple(effect for effect in trial.effects if effect != name)
        if not self.pools[trial.scenario].allows(effects):
            return None
        request = Request(trial.scenario, effects, trial.outcome, thorough=True)
        (outcome,) = self.searcher.fit_batch([request])
        step = 1 + max(t.step for t in self.tried if t.scenario == trial.scenario)
        simpler = self._judged(request, step, outcome, trial)
        listed = (t for t in (*self.tried, *self.trials) if t.scenario == trial.scenario)
        if not any(set(t.effects) == set(effects) and t.reason == simpler.reason for t in listed):
            self.trials.append(simpler)
        return simpler


@collecting_later()
def _models_table(searcher: Searcher, searched: list[Trial], checked: list[Trial]) -> pd.DataFrame:
    rows = [
        (
            t.scenario,
            t.step,
            " ".join(searcher.in_table_order(t.effects)),
            *t.outcome[:4],
            not t.reason,
            t.reason,
            phase,
        )
        for phase, trials in (("search", searched), ("check", checked))
        for t in trials
    ]
    columns = ["scenario", "step", "effects", "k", "loglik", "aicc", "converged", "admissible"]
    return pd.DataFrame(rows, columns=[*columns, "reason", "phase"])


def _cautions(outcomes: list[Outcome], censuses: list[Census], best: Fit) -> list[str]:
    notes, failed = list[str](), [outcome for outcome in outcomes if not outcome.converged]
    if len(failed) > _MANY_FAILURES * len(outcomes):
        cause = commonest_cause(failed)
        notes.append(Distortion.FAILURES(failed=len(failed), tried=len(outcomes), cause=cause))
    rivals = sum(o.hopeless and o.aicc < best.aicc for o in outcomes)
    if rivals:
        notes.append(
            f"{rivals:,} of the models that did not converge stopped at a lower AICc than the best "
            "model's, but would have been excluded anyway. The table of models gives the reasons."
        )
    if censuses:
        notes.append(
            f"Of {sum(c.models for c in censuses):,} models, "
            f"{sum(c.fitted for c in censuses):,} were "
            f"fitted and {sum(c.pruned for c in censuses):,} pruned by "
            f"{sum(c.bounds_fitted for c in censuses):,} fits of larger ones. Pruning assumes that "
            "each of those found its global optimum; one that did not converge pruned nothing."
        )
    if repaired := sum(census.bounds_repaired for census in censuses):
        notes.append(
            f"{repaired:,} bounding fits were beaten by a smaller model, and so were at a local "
            "optimum. Each was refitted to a higher one, and its branch was searched again."
        )
    if exceeded := sum(census.bounds_exceeded for census in censuses):
        notes.append(Distortion.PRUNED(exceeded=exceeded))
    return notes
