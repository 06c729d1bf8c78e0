"""A stepwise search of one entrainment or survey model, as a table and a summary."""

from collections.abc import Callable
from typing import NamedTuple

import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.errors import StudyError
from maunderderiso.reporting.display import Part
from maunderderiso.tables import settings
from selection.criteria import aicc, akaike_weights
from selection.losses import lost_models
from selection.stepwise import Step, stepwise
from selection.trials import Outcome, Pool, Request, Trial, run_together


class Searched(NamedTuple):
    """`lost` is a warning, if models that did not converge might have won."""

    models: pd.DataFrame
    steps: list[Step]
    best: Trial
    lost: str


def scored(loglik: float, failure: str, k: int, n: int, units: str) -> Outcome:
    """The outcome of one fit, whose sample is `n` of these `units`."""
    objection = f"not converged: {failure}" if failure else ""
    objection = objection if n > k + 1 else f"too few {units} for AICc"
    return Outcome(k, loglik, aicc(loglik, k, n), not failure, objection, ())


def search(
    pool: Pool,
    fit: Callable[[Request], Outcome],
    label: Callable[[tuple[str, ...]], str],
    stop_delta: float,
    resources: Resources,
) -> Searched:
    """`label` names a model in the table's column "effects", given all of its effects."""
    steps = stepwise("", pool, settings.number(stop_delta, "stop_delta"), None)
    (path,) = run_together([steps], lambda batch: resources.each(fit, batch, "Searching"))
    rows = [(t.step, label(pool.forced + t.effects), *t.outcome[:4], t.reason) for t in path.trials]
    columns = ["step", "effects", "k", "loglik", "aicc", "converged", "reason"]
    models, admissible = pd.DataFrame(rows, columns=columns), [not t.reason for t in path.trials]
    if not any(admissible):
        raise StudyError(f"select: no model is admissible. The first: {path.trials[0].reason}.")
    models["weight"] = akaike_weights(models["aicc"].tolist(), admissible)
    best = path.trials[int(models["weight"].argmax())]
    lost = lost_models((trial.outcome for trial in path.trials), best.outcome.aicc)
    return Searched(models, path.steps, best, lost)


def summary(models: pd.DataFrame, column: str) -> list[Part]:
    """The best five, each named by its `column`."""
    return [
        f"Stepwise selection: {len(models)} models, of which "
        f"{(~models['converged']).sum()} did not converge. The best:",
        models[models["reason"] == ""].nsmallest(5, "aicc")[["k", "aicc", "weight", column]],
    ]


def methods(result: object) -> list[str]:
    """A sentence for a report, if this is the result of a search."""
    if not isinstance(models := getattr(result, "models", None), pd.DataFrame):
        return []
    return [
        f"The model was chosen from {len(models):,} by AICc (Burnham and Anderson 2002), adding "
        "terms two at a time. Its intervals do not allow for that choice."
    ]
