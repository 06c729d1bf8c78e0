"""Choosing among a competing-risks study's effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from covariates.effects import SIGNS
from maunderderiso.compute.resources import Resources
from maunderderiso.entrainment.risks.fit import (
    CompetingRisks,
    Estimates,
    choose,
    estimates_of,
    task_for,
)
from maunderderiso.entrainment.risks.study import Study, prepared_of
from maunderderiso.general import solving
from maunderderiso.reporting import searches
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import settings
from selection.trials import Outcome, Pool, Request


@dataclass(frozen=True, repr=False, eq=False)
class EffectSelection(Tabled):
    """What `entrainment.select` found.

    Attributes:
        best: The admissible model of lowest AICc.
        models: Every model that was fitted: step, effects, k, loglik, aicc, converged, admissible,
            reason and weight.
        weights: Each effect's summed Akaike weight at each step.
    """

    _TITLE = "The choice of effects"
    best: CompetingRisks
    models: pd.DataFrame
    weights: pd.DataFrame

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"models": self.models, "weights": self.weights}

    def _parts(self) -> list[Part]:
        failure = [] if self.best.converged else self.best.problems[:1]
        return [estimates_of(self.best).lost, *searches.summary(self.models, "effects"), failure]


def select(
    study: Study,
    *,
    forced: Sequence[str] = (),
    priors: bool | Mapping[str, Sequence[float]] = True,
    fixed: Mapping[str, float] | None = None,
    stop_delta: float = 4.0,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> EffectSelection:
    """Search the study's effects two at a time by AICc, as the main model's `select` does.

    A model is admissible if it converged and the effects just added have their stated signs.

    Args:
        study: An `entrainment.Study`.
        forced: Effects to put in every model.
        priors, fixed, device: As for `competing_risks`. AICc leaves the priors out.
        stop_delta: Stop when a step's best model is this far above the lowest AICc.
        progress, threads: As for `fit_many`.
    """
    resources = Resources(device, threads=threads, progress=progress)
    forced = settings.names(forced, "forced")
    base, place = choose(study, forced, priors, fixed), solving.device_for(device)
    prepared = prepared_of(study)
    effects = prepared.design.effects
    pool = Pool(
        tuple(name for name in effects if name not in base.effects),
        tuple(base.effects),
        {name: effect.group for name, effect in effects.items() if effect.group},
        {name: effect.product for name, effect in effects.items() if effect.product},
    )

    def fit_one(request: Request) -> Outcome:
        choice = choose(study, [*base.effects, *request.effects], priors, fixed)
        task = task_for(prepared, choice, request.parent.detail if request.parent else None)
        end, k = solving.maximum(prepared.integral, task, place, whole=False), int(task.free.sum())
        values = dict(zip(task.names, end.theta, strict=True))
        wrong = tuple(e for e in request.effects if SIGNS[effects[e].sign] * values[e] < 0)
        outcome = searches.scored(end.loglik, end.failure, k, prepared.n, "observations")
        return outcome._replace(wrong_signs=wrong, detail=end, hopeless=prepared.n <= k + 1)

    def label(chosen: tuple[str, ...]) -> str:
        return " ".join(name for name in effects if name in chosen)

    models, steps, top, lost = searches.search(pool, fit_one, label, stop_delta, resources)
    models.insert(6, "admissible", models["reason"] == "")
    choice = choose(study, pool.forced + top.effects, priors, fixed)
    estimates = Estimates.fitted(prepared, choice, place, top.outcome.detail)._replace(lost=lost)
    rows = [(step.step, *pair) for step in steps for pair in step.weights.items()]
    weights = pd.DataFrame(rows, columns=["step", "effect", "weight"])
    return EffectSelection(CompetingRisks(study, estimates, device), models, weights)
