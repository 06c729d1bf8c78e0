"""Choosing among a competing-risks study's effects."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.entrainment.risks.fit import CompetingRisks, choose, integral_for, task_for
from maunderderiso.entrainment.risks.structure import SIGNS
from maunderderiso.entrainment.risks.study import Study
from maunderderiso.errors import StudyError
from maunderderiso.laplace import general
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import settings
from selection.criteria import aicc, akaike_weights
from selection.losses import lost_models
from selection.stepwise import stepwise
from selection.trials import Outcome, Pool, Request, run_together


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
        top = self.models[self.models["admissible"]].nsmallest(5, "aicc")
        return [
            self.best._lost,
            f"Stepwise selection: {len(self.models)} models, of which "
            f"{(~self.models['converged']).sum()} did not converge. The best:",
            top[["k", "aicc", "weight", "effects"]],
            [] if self.best.converged else self.best.problems[:1],
        ]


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
    forced = settings.names(forced, "forced")
    base, place = choose(study, forced, priors, fixed), general.device_for(device)
    effects, integral = study._design.effects, integral_for(study)
    n = len(study.indices) + len(study.entrainment) + len(study.lengths)
    pool = Pool(
        tuple(name for name in effects if name not in base.effects),
        tuple(base.effects),
        {name: effect.group for name, effect in effects.items() if effect.group},
        {name: effect.product for name, effect in effects.items() if effect.product},
    )

    def fit_one(request: Request) -> Outcome:
        choice = choose(study, [*base.effects, *request.effects], priors, fixed)
        task = task_for(study, choice, request.parent.detail if request.parent else None)
        maximum, k = general.maximum(integral, task, place, whole=False), int(task.free.sum())
        values = dict(zip(task.names, maximum.theta, strict=True))
        wrong = tuple(e for e in request.effects if SIGNS[effects[e].sign] * values[e] < 0)
        objection = f"not converged: {maximum.failure}" if maximum.failure else ""
        objection = objection if n > k + 1 else "too few observations for AICc"
        score = aicc(maximum.loglik, k, n)
        return Outcome(
            k,
            maximum.loglik,
            score,
            not maximum.failure,
            objection,
            wrong,
            maximum,
            hopeless=n <= k + 1,
        )

    search = stepwise("", pool, settings.number(stop_delta, "stop_delta"), None)
    (path,) = run_together(
        [search],
        lambda batch: Resources(threads=threads, progress=progress).each(
            fit_one, batch, "Searching"
        ),
    )
    rows = [
        (t.step, " ".join(e for e in effects if e in (*base.effects, *t.effects)), *t.outcome[:4])
        for t in path.trials
    ]
    models = pd.DataFrame(rows, columns=["step", "effects", "k", "loglik", "aicc", "converged"])
    admissible = [not trial.reason for trial in path.trials]
    if not any(admissible):
        raise StudyError(f"select: no model is admissible. The first: {path.trials[0].reason}.")
    models = models.assign(
        admissible=admissible,
        reason=[trial.reason for trial in path.trials],
        weight=akaike_weights(models["aicc"].tolist(), admissible),
    )
    top = int(models["weight"].argmax())
    choice = choose(study, models["effects"][top].split(), priors, fixed)
    task = task_for(study, choice, path.trials[top].outcome.detail)
    lost = lost_models((t.outcome for t in path.trials), path.trials[top].outcome.aicc)
    best = CompetingRisks(study, choice, general.maximum(integral, task, place), device, lost)
    weights = [(step.step, *pair) for step in path.steps for pair in step.weights.items()]
    return EffectSelection(
        best, models, pd.DataFrame(weights, columns=["step", "effect", "weight"])
    )
