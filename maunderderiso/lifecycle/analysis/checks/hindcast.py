"""How well the analysis would have forecast the years that it had not yet seen."""

import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from covariates.shapes import knot_name
from maunderderiso.compute.resources import Cluster, Resources
from maunderderiso.errors import StudyError, spans
from maunderderiso.lifecycle.analysis.checks.forecasts import by_last_value, by_model, series_of
from maunderderiso.lifecycle.analysis.search.select import Rules, search
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.estimates import with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, require_fit, without_effects
from maunderderiso.lifecycle.fitted.fit import fit as fit_model
from maunderderiso.lifecycle.model.models import Model
from maunderderiso.lifecycle.model.prepared import prepare
from maunderderiso.lifecycle.study.past import known_by
from maunderderiso.lifecycle.study.study import Study, at_knots, contents_of
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part, Summarised, counted, percent, rounded
from maunderderiso.tables import settings

MODEL, NO_EFFECTS, LAST_VALUE = METHODS = ("model", "no effects", "last value")
_RIVALS = {NO_EFFECTS: "the model with no effects", LAST_VALUE: "repeating the last value"}
_FEWEST_YEARS = 5


@dataclass(frozen=True, repr=False, eq=False)
class Hindcast(Summarised):
    """What `hindcast` found.

    Attributes:
        fit: The model, or the search's best, on all the data.
        table: A row for each index that was forecast and each `method`: "model", "no effects" or
            "last value". `origin` is the last year that was seen. `forecast` is the median, with
            95% `lower` and `upper`, and `log_score` is the log density of the log of `observed`.
        scores: By method, over the indices that every method forecast: `rmse`, `bias` and the
            `worst` error, on the log scale; the intervals' `coverage`; and the mean `log_score`,
            for which higher is better.
        models: By origin, the model's density forms and effects, and whether it converged.
        searched: Whether the search was repeated, or one model refitted.
        notes: What was given, and what was left out.
    """

    fit: Fit
    table: pd.DataFrame
    scores: pd.DataFrame
    models: pd.DataFrame
    searched: bool
    notes: list[str]

    def _parts(self) -> list[Part]:
        heading = f"Hindcast for {self.fit.study.name}"
        return ["\n".join([heading, *findings(self)]), self.scores.reset_index(), self.notes]


def _errors(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that can be scored for every method, with each one's log `error`."""
    cases = ["origin", "year", *series_of(table)]
    whole = table["log_score"].notna().groupby([table[name] for name in cases]).transform("all")
    scored = table[whole.astype(bool)]
    return scored.assign(error=np.log(scored["forecast"].clip(1e-300, 1e300) / scored["observed"]))


def _scores(table: pd.DataFrame) -> pd.DataFrame:
    scored = _errors(table)
    inside = (scored["lower"] <= scored["observed"]) & (scored["observed"] <= scored["upper"])
    error, method = scored["error"], scored["method"]
    columns = {
        "forecasts": error.groupby(method).size(),
        "rmse": (error**2).groupby(method).mean() ** 0.5,
        "bias": error.groupby(method).mean(),
        "worst": error.abs().groupby(method).max(),
        "coverage": inside.groupby(method).mean(),
        "log_score": scored["log_score"].groupby(method).mean(),
    }
    return pd.DataFrame(columns).reindex(pd.Index(METHODS, name="method"))


def _rivals(result: Hindcast) -> list[str]:
    """A model that never had an effect is the model with none."""
    return [LAST_VALUE] if not result.models["effects"].any() else [NO_EFFECTS, LAST_VALUE]


def without_skill(result: Hindcast) -> list[str]:
    """A caution, unless the model beat each rival in both its error and its log score."""
    own, scores = result.scores.loc[MODEL], result.scores
    unbeaten = [
        _RIVALS[name]
        for name in _rivals(result)
        if not (own["rmse"] < scores["rmse"][name] and own["log_score"] > scores["log_score"][name])
    ]
    return [
        f"In a hindcast, the model showed no skill beyond {' or beyond '.join(unbeaten)}. "
        "Treat a projection from it as what its assumptions imply, and not as a forecast."
    ] * bool(unbeaten)


def findings(result: Hindcast) -> list[str]:
    scores, scored = result.scores, _errors(result.table)
    yearly = (scored["error"] ** 2).groupby([scored["method"], scored["origin"]]).mean()
    factor, (own, origins) = np.exp(scores["rmse"]), (yearly[MODEL], yearly[MODEL].index)
    said = [
        f"From each of {counted(len(origins), 'past year')} ({spans(origins)}), "
        f"{'the search was repeated on' if result.searched else 'the model was refitted to'} the "
        "data up to then, and the indices that followed were forecast.",
        f"The model was typically out by a factor of {rounded(factor[MODEL])}, and at worst by "
        f"{rounded(float(np.exp(scores['worst'][MODEL])))}. Its 95% intervals held "
        f"{percent(scores['coverage'][MODEL])} of the indices.",
    ]
    said += [
        f"It was closer than {_RIVALS[name]} in {int((own < yearly[name] - 1e-6).sum())} of "
        f"{counted(len(origins), 'year')}. That was typically out by {rounded(factor[name])}."
        for name in _rivals(result)
    ]
    return said + (
        without_skill(result) or ["Its forecasts were better in error and in log score."]
    )


class _Origin(NamedTuple):
    """`method` is the settings of a search, or a model."""

    study: Study
    method: Mapping[str, Any] | Model
    year: int
    until: int
    device: str | None


def _refitted(past: Study, origin: _Origin) -> Fit:
    if not isinstance(model := origin.method, Model):
        resources = Resources(origin.device, threads=1, progress=False)
        return search(past, Rules(**model), resources, screened=False).best
    gone = {*contents_of(origin.study).design.effects} - {*contents_of(past).design.effects}
    gone |= set(map(knot_name, gone))
    fixed = {name: value for name, value in model.fixed.items() if name not in gone}
    priors = {name: prior for name, prior in model.priors.items() if name not in gone}
    effects = [name for name in model.effects if name not in gone]
    model = replace(model, effects=effects, fixed=fixed, priors=priors)
    return fit_model(past, model, device=origin.device)


def _wanted(origin: _Origin) -> pd.DataFrame:
    """The indices that follow it, of the series that had begun."""
    table = origin.study.indices
    seen = (table["year"] <= origin.year) & (table["index"] > 0)
    begun = seen.groupby([table[name] for name in series_of(table)]).transform("any")
    return table[begun & table["year"].between(origin.year + 1, origin.until)]


def _forecast(origin: _Origin) -> Record:
    rows = _wanted(origin)
    try:
        fit = _refitted(past := known_by(origin.study, origin.year, origin.until), origin)
        made = [by_model(own, rows) for own in (fit, without_effects(fit))]
    except StudyError as error:
        return {"refused": str(error)}
    density = " ".join(f"{stage}={form}" for stage, form in fit.model.density.items())
    return {
        "forecasts": np.vstack([*made, by_last_value(past.indices, rows)]).tolist(),
        "model": [origin.year, density, " ".join(fit.effects), fit.converged],
    }


def _identity(origin: _Origin) -> bytes:
    method = vars(origin.method) if isinstance(origin.method, Model) else origin.method
    own = contents_of(origin.study).arguments()
    stated = [own[key] for key in ("scenarios", "forced", "fixed", "priors", "pooling")]
    key = json.dumps(["hindcast", method, stated, origin.year, origin.until])
    return prepare(origin.study).digest + key.encode()


def _rows(origin: _Origin, forecasts: list[list[float]]) -> pd.DataFrame:
    wanted, (mean, sd) = _wanted(origin), np.array(forecasts, float).T
    rows = pd.concat(dict.fromkeys(METHODS, wanted), names=["method"]).reset_index("method")
    table = rows[["method", "year", *series_of(rows)]].assign(observed=rows["index"].to_numpy())
    table.insert(1, "origin", origin.year)
    logs, spread = np.log(table["observed"].where(table["observed"] > 0)), np.maximum(sd, 1e-6)
    forecast, lower, upper = with_interval(mean, sd)
    score = -0.5 * ((logs - mean) / spread) ** 2 - np.log(spread * np.sqrt(2 * np.pi))
    return table.assign(forecast=forecast, lower=lower, upper=upper, log_score=score)


def _notes(study: Study, table: pd.DataFrame, refused: Mapping[int, str]) -> list[str]:
    own = contents_of(study)
    given = ["covariates"] * bool(own.design.effects) + ["inputs"] * bool(own.inputs)
    notes = [
        f"The {' and '.join(given)} of the forecast years were given, as they turned out. A real "
        "forecast would not know them, and would do worse."
    ] * bool(given)
    notes += [f"There is no forecast from {year}. {why}" for year, why in refused.items()]
    for method, rows in table[table["forecast"].isna()].groupby("method"):
        why = "too few indices came before" if method == LAST_VALUE else "the fit did NOT CONVERGE"
        notes.append(
            f"'{method}' lacks forecasts from {spans(rows['origin'])}, as {why}. No method is "
            "scored on those indices."
        )
    if zeros := int(((table["observed"] == 0) & (table["method"] == MODEL)).sum()):
        notes.append(f"The scores are on the log scale, and leave out {counted(zeros, 'zero')}.")
    return notes


def hindcast(
    result: Selection | Fit,
    years: int = 10,
    *,
    horizon: int = 1,
    progress: bool | None = None,
    device: str | None = None,
    threads: int | None = None,
    client: Cluster | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Hindcast:
    """From each of some past years, repeat the analysis on the data up to then, and forecast.

    Nothing from later years is used, except the covariates and inputs of the years that are
    forecast. The forecasts are scored against the same model with no effects, and the last value.

    Args:
        result: What `select` returned, whose search is repeated; or a fit, whose model is refitted.
            A fit's model was chosen with all the data in view, which flatters it.
        years: How many past years to forecast from, counting back from the last but one.
        horizon: How many years to forecast from each. Both count the study's steps, if those are
            longer than a year.
        progress, device, threads, client, checkpoint: As for `fit_many`.

    Raises:
        StudyError: If the study is too short, or no forecast could be scored.
    """
    searched = isinstance(result, Selection)
    best = require_fit(
        result.best if isinstance(result, Selection) else result, "hindcast", several=True
    )
    study, step = at_knots(best.study, {}), contents_of(best.study).graph.step
    years, horizon = (
        settings.whole_number(years, "years", 1),
        settings.whole_number(horizon, "horizon", 1),
    )
    calendar = [year for year in study.years if year <= study.indices["year"].max()]
    if years > (most := len(calendar) - _FEWEST_YEARS):
        raise StudyError(
            f"hindcast: a fit needs at least {_FEWEST_YEARS} years, so this study has "
            f"{counted(max(most, 0), 'year')} to forecast from, and not {years}. Ask for fewer."
        )
    resources = Resources(device, None, threads, client, checkpoint, progress).following(
        best.device
    )
    method = result.settings if isinstance(result, Selection) else best.model
    origins = [
        _Origin(study, method, y, y + horizon * step, resources.device)
        for y in calendar[-years - 1 : -1]
    ]
    origins, made = [origin for origin in origins if len(_wanted(origin))], []
    with resources.bar(len(origins), "Hindcasting", "years") as bar:
        saved = resources.saved(contents_of(study).subject())
        for record in resources.map(_forecast, origins, saved, _identity):
            made.append(record)
            bar.update()
    refused = {o.year: r["refused"] for o, r in zip(origins, made, strict=True) if "refused" in r}
    tables = [_rows(o, r["forecasts"]) for o, r in zip(origins, made, strict=True) if "model" in r]
    if not tables or _errors(table := pd.concat(tables, ignore_index=True)).empty:
        why = next(iter(refused.values()), "No fit converged, or every later index is zero.")
        raise StudyError(f"hindcast: no forecast could be scored. {why}")
    columns = ["origin", "density", "effects", "converged"]
    models = pd.DataFrame([r["model"] for r in made if "model" in r], columns=columns)
    return Hindcast(best, table, _scores(table), models, searched, _notes(study, table, refused))
