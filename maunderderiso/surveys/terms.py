"""Choosing among survey models: a table of fits, or a search of one model's terms."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.errors import StudyError, fold, match_name
from maunderderiso.laplace import general
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled
from maunderderiso.surveys.fit import SurveyFit
from maunderderiso.surveys.formula import Formula, as_text
from maunderderiso.surveys.model import Model
from maunderderiso.surveys.visits import KEYS
from maunderderiso.tables import settings
from maunderderiso.tables.sources import Checked
from selection.criteria import aicc, akaike_weights
from selection.losses import lost_models
from selection.stepwise import stepwise
from selection.trials import Outcome, Pool, Request, run_together


def _require_alike(fits: Sequence[SurveyFit]) -> None:
    visits = [fit._model.visits.frame.iloc[fit._model.visits.made] for fit in fits]
    keys = [key for key in KEYS if key != "y" and all(key in frame for frame in visits)]
    data = [
        sorted(zip(*(map(fold, as_text(frame[key])) for key in keys), fit._model.y, strict=True))
        for fit, frame in zip(fits, visits, strict=True)
    ]
    for number, fit in enumerate(fits[1:], 1):
        if data[number] != data[0]:
            raise StudyError(
                f"compare: fits 1 and {number + 1} are of different data, so their AICs do not "
                "compare. Give both the same visits, and both counts or both detections."
            )
        if fit.n != fits[0].n:
            raise StudyError(
                f"compare: fits 1 and {number + 1} group the visits into {fits[0].n:,} and "
                f"{fit.n:,} units, so their AICcs do not compare. Compare models of one kind."
            )


def compare(fits: Iterable[SurveyFit]) -> pd.DataFrame:
    """A row for each fit of the same data: its formulas, k, loglik, aic, aicc, delta_aicc, weight.

    A fit that did not converge has no weight.
    """
    listed = list(fits) if isinstance(fits, Iterable) else [fits]
    if not listed or not all(isinstance(fit, SurveyFit) for fit in listed):
        raise StudyError("compare: give a list of fitted survey models.")

    _require_alike(listed)
    scores = ("k", "loglik", "aic", "aicc", "converged")
    table = pd.DataFrame(
        [{"kind": fit._model.arguments.get("mixture", fit._KIND)} | fit.formulas for fit in listed]
    ).join(pd.DataFrame([{name: getattr(fit, name) for name in scores} for fit in listed]))
    usable = table["converged"] & table["aicc"].notna()
    weights = akaike_weights(table["aicc"].tolist(), usable.tolist())
    return table.assign(delta_aicc=table["aicc"] - table["aicc"][usable].min(), weight=weights)


@dataclass(frozen=True, repr=False, eq=False)
class TermSelection(Tabled):
    """What `surveys.select` found.

    Attributes:
        best: The converged model of lowest AICc.
        models: Every model fitted: step, terms, k, loglik, aicc, converged, reason, weight.
    """

    _TITLE = "The choice of terms"
    best: SurveyFit
    models: pd.DataFrame

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"models": self.models}

    def _parts(self) -> list[Part]:
        top = self.models[self.models["reason"] == ""].nsmallest(5, "aicc")
        first: list[Part] = [[self.best._lost]] if self.best._lost else []
        return [
            *first,
            f"Stepwise selection: {len(self.models)} models, of which "
            f"{(~self.models['converged']).sum()} did not converge. The best:",
            top[["k", "aicc", "weight", "terms"]],
            [] if self.best.converged else self.best.problems[:1],
        ]


def _needs(formula: Formula, term: str) -> list[str]:
    """An interaction or a power needs its lower terms, where the formula has them.

    Otherwise the choice would depend on where a covariate's zero is.
    """
    own = formula.terms[term]
    degrees = {
        other: sum((formula.factors[name].degrees for name in factors), Counter[str]())
        for other, factors in formula.terms.items()
    }
    lower = [other for other in formula.terms if degrees[other] < degrees[term]]
    if len(own) == 1 and term.startswith("I("):
        columns = formula.factors[term].columns
        single = (
            t
            for t, factors in formula.terms.items()
            if len(factors) == 1 and not t.startswith("I(")
        )
        lower += [other for other in single if set(formula.factors[other].columns) <= set(columns)]
    return list(dict.fromkeys(lower))


def _require_margins(formula: Formula) -> None:
    """A term is dropped by holding its columns at zero, so no other's coding may depend on it."""
    terms = {frozenset(factors): term for term, factors in formula.terms.items()}
    for first, second in itertools.combinations(terms, 2):
        if first & second and first & second not in terms:
            raise StudyError(
                f"select: {terms[first]} and {terms[second]} share {':'.join(first & second)}, "
                f"which is not in the {formula.place} formula. Add it."
            )


def _pool(model: Model, forced: Sequence[str]) -> Pool:
    requires, always = {}, []
    for name, process in model.processes.items():
        _require_margins(process.formula)
        for term in process.formula.terms:
            requires[f"{name}: {term}"] = tuple(
                f"{name}: {t}" for t in _needs(process.formula, term)
            )
            # Without an intercept, a factor is coded differently once another is dropped.
            always += [] if process.formula.intercept else [f"{name}: {term}"]
    always += [
        match_name(term, requires, "term", "forced") for term in settings.names(forced, "forced")
    ]
    for term in always:  # the list grows, until it holds the needs of every need
        always.extend([need for need in requires[term] if need not in always])
    return Pool(
        tuple(t for t in requires if t not in always), tuple(dict.fromkeys(always)), {}, requires
    )


def select(
    full: SurveyFit,
    *,
    forced: Sequence[str] = (),
    stop_delta: float = 4.0,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
) -> TermSelection:
    """Search a model's terms two at a time by AICc, as the life-cycle model's `select` does.

    Args:
        full: A fit whose formulas hold every candidate term. It need not have converged.
        forced: Terms to keep in every model, as "abundance: C(season)".
        stop_delta: Stop when a step's best model is this far above the lowest AICc.
        progress, device, threads: As for `fit_many`.
    """
    if not isinstance(full, SurveyFit):
        raise StudyError(f"select: give a fitted survey model, not {type(full).__name__}.")
    device = full._device_name(device)
    model, place, pool = full._model, general.device_for(device), _pool(full._model, forced)

    def fit_one(request: Request) -> Outcome:
        smaller = model.rebased(set(pool.names) - set(request.effects))
        maximum = smaller.solve(smaller.task(), place, first=False).maximum
        k = int(smaller.free.sum())
        objection = f"not converged: {maximum.failure}" if maximum.failure else ""
        objection = objection if model.n > k + 1 else "too few sites for AICc"
        return Outcome(
            k, maximum.loglik, aicc(maximum.loglik, k, model.n), not maximum.failure, objection, ()
        )

    search = stepwise("", pool, settings.number(stop_delta, "stop_delta"), None)
    (path,) = run_together(
        [search],
        lambda batch: Resources(threads=threads, progress=progress).each(
            fit_one, batch, "Searching"
        ),
    )
    rows = [
        (t.step, "; ".join(pool.forced + t.effects), *t.outcome[:4], t.reason) for t in path.trials
    ]
    models = pd.DataFrame(
        rows, columns=["step", "terms", "k", "loglik", "aicc", "converged", "reason"]
    )
    if (models["reason"] != "").all():
        raise StudyError(f"select: no model is admissible. The first: {path.trials[0].reason}.")
    models["weight"] = akaike_weights(models["aicc"].tolist(), (models["reason"] == "").tolist())
    chosen = pool.forced + path.trials[int(models["weight"].argmax())].effects
    arguments = dict(model.arguments)
    for name in model.processes.keys() & arguments.keys():
        formula = Formula(arguments[name], name)
        arguments[name] = formula.with_only([t for t in formula.terms if f"{name}: {t}" in chosen])
    smaller = type(full)._MODEL(Checked(model.visits.as_table()), **arguments)
    smaller.visits.take_notes(model.visits.notes, model.visits.remarks)
    best = type(full)._fit(smaller, device)
    lowest = float(models["aicc"][models["reason"] == ""].min())
    best._lost = lost_models((trial.outcome for trial in path.trials), lowest)
    return TermSelection(best, models)
