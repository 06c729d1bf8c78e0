"""What an earlier fit forecasts for the indices that have been made since."""

import numpy as np
import pandas as pd

from maunderderiso.compute.streams import generator
from maunderderiso.lifecycle.analysis.scenarios.project import Future, drawn_parameters
from maunderderiso.lifecycle.fitted.estimates import Estimates, exponential
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of
from maunderderiso.lifecycle.fitted.futures import Futures
from maunderderiso.lifecycle.fitting.surface import units
from maunderderiso.lifecycle.model import kinds, parameters
from maunderderiso.lifecycle.study.actions import Action
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.error_forms import ERROR_FORMS
from maunderderiso.tables.yearly import Replacements

COLUMNS = ["year", "stage", "survey", "observed", "forecast", "lower", "upper", "as_forecast"]
_STREAM, _DRAWS = 12, 4000


def _as_it_was(future: Future, new: Contents) -> Action:
    """The covariates and inputs that the earlier study lacked, and that are now known."""
    drawn, replace = future.conditions.drawn, Replacements()
    for name in drawn.columns.intersection(new.covariates.columns):
        known = new.covariates[name].reindex(drawn.index[drawn[name]]).dropna()
        replace |= {name: {str(year): x for year, x in known.items()}} if len(known) else {}
    return Action(replace, {}, {}, {})


def _expected(
    solved: Estimates, theta: np.ndarray, logs: np.ndarray, name: str, year: int, new: Contents
) -> np.ndarray:
    """The log index that a survey expects of these log abundances, under each draw."""
    offset, scale = units(solved.prepared, solved.batch.models.effects[0])
    values = offset + scale * parameters.reported(
        solved.layout, solved.problem, solved.rates(theta)
    )
    by_name = dict(zip(solved.names, values.T, strict=True))
    survey, design = solved.contents.surveys[name], solved.contents.design
    logs = logs * by_name.get(kinds.POWER.name(name), 1.0)
    q = survey.catchability
    logs = logs + (by_name[kinds.Q.name(name)] if isinstance(q, str) else np.log(q))
    covariates = new.covariates.reindex(columns=solved.contents.covariates.columns)
    for effect in (e for e in solved.effects if design.effects[e].survey == name):
        logs = logs + by_name[effect] * design.column(covariates, effect, np.array([year]))
    return logs


def forecast(old: Fit, new: Contents, seed: int) -> pd.DataFrame:
    """Of each index of abundance that is later than the old study, and from one of its surveys."""
    solved, rows = estimates_of(old), new.abundances
    study, random = solved.contents, generator(seed, _STREAM)
    last, step = study.years[-1], study.graph.step
    rows = rows[(rows["year"] > last) & ((rows["year"] - last) % step == 0)]
    rows, found = rows[rows["survey"].isin(list(study.surveys))], []
    if rows.empty:
        return pd.DataFrame(columns=COLUMNS)
    future = Future(old, (rows["year"].max() - last) // step, (study.years[0], last))
    theta = drawn_parameters(solved, random, _DRAWS)
    shared = Futures(future.recent, len(future.ahead), random, theta)
    drawn = future.conditions.draw(random, _DRAWS)
    paths = future.run(shared, drawn, _as_it_was(future, new), "changes")
    for row in solved.with_errors(rows).to_dict("records"):
        year, stage, survey, spread = (row[key] for key in ("year", "stage", "survey", "spread"))
        logs = paths[:, (year - last) // step, study.stages.index(stage)]
        logs, form = _expected(solved, theta, logs, survey, year, new), ERROR_FORMS[row["form"]]
        errors = spread * form.distribution.draw(random, _DRAWS)
        if form.on_log_scale:
            indices = exponential(logs + errors - form.shift * spread**2)
        else:
            indices = np.maximum(exponential(logs) + errors, 0.0)
        middle, lower, upper = np.quantile(indices, [0.5, 0.025, 0.975])
        inside = lower <= max(row["index"], row["limit"]) and row["index"] <= upper
        found.append((year, stage, survey, row["index"], middle, lower, upper, inside))
    return pd.DataFrame(found, columns=COLUMNS)
