"""Choosing among survey models: a table of fits, or a search of one model's terms."""

import itertools
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from maunderderiso.compute.resources import Resources
from maunderderiso.errors import StudyError, fold, match_name
from maunderderiso.general import solving
from maunderderiso.reporting import searches
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled, kind_of
from maunderderiso.surveys.fit import SurveyFit, estimates_of, fit_model
from maunderderiso.surveys.formulas.design import Formula, as_text
from maunderderiso.surveys.model import Model
from maunderderiso.surveys.visits import KEYS
from maunderderiso.tables import settings
from selection.criteria import akaike_weights
from selection.trials import Outcome, Pool, Request


def _require_alike(fits: Sequence[SurveyFit]) -> None:
    models = [estimates_of(fit, "compare").model for fit in fits]
    keys = [key for key in KEYS if key != "y" and all(key in m.visits.frame for m in models)]
    data = [
        sorted(zip(*(map(fold, as_text(m.visits.made_frame[k])) for k in keys), m.y, strict=True))
        for m in models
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
    kinds = [
        estimates_of(fit, "compare").model.arguments.get("mixture", kind_of(fit)) for fit in listed
    ]
    table = pd.DataFrame([fit.formulas for fit in listed])
    table.insert(0, "kind", kinds)
    table = table.join(
        pd.DataFrame([{name: getattr(fit, name) for name in scores} for fit in listed])
    )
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
        lost = estimates_of(self.best, "select").lost
        first: list[Part] = [[lost]] if lost else []
        failure = [] if self.best.converged else self.best.problems[:1]
        return [*first, *searches.summary(self.models, "terms"), failure]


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
        single = (t for t, of in formula.terms.items() if len(of) == 1 and not t.startswith("I("))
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
            needs = _needs(process.formula, term)
            requires[f"{name}: {term}"] = tuple(f"{name}: {need}" for need in needs)
            # Without an intercept, a factor is coded differently once another is dropped.
            always += [] if process.formula.intercept else [f"{name}: {term}"]
    always += [match_name(t, requires, "term", "forced") for t in settings.names(forced, "forced")]
    for term in always:  # the list grows, until it holds the needs of every need
        always.extend([need for need in requires[term] if need not in always])
    candidates = tuple(term for term in requires if term not in always)
    return Pool(candidates, tuple(dict.fromkeys(always)), {}, requires)


def season_terms(fit: SurveyFit) -> list[str]:
    """The terms that an N-mixture's indices need, as `forced` names them."""
    abundance = estimates_of(fit, "select").model.processes.get("abundance")
    terms = abundance.formula.terms if abundance else ()
    return [f"abundance: {term}" for term in terms if term.casefold() in ("c(season)", "season")]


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
    model = estimates_of(full, "select").model
    resources = Resources(device, threads=threads, progress=progress).following(full.device)
    place, pool = solving.device_for(resources.device), _pool(model, forced)

    def fit_one(request: Request) -> Outcome:
        smaller = model.rebased(set(pool.names) - set(request.effects))
        end = smaller.solve(smaller.task(), place, first=False).maximum
        return searches.scored(end.loglik, end.failure, int(smaller.free.sum()), model.n, "sites")

    models, _, top, lost = searches.search(pool, fit_one, "; ".join, stop_delta, resources)
    best = fit_model(
        type(full), model.with_terms(pool.forced + top.effects), resources.device, lost
    )
    return TermSelection(best, models.rename(columns={"effects": "terms"}))
