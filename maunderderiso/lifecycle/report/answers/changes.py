"""What did this year's data change?"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, listing, spans
from maunderderiso.lifecycle.analysis.answers.forecast import COLUMNS, forecast
from maunderderiso.lifecycle.analysis.answers.revisions import data_changes
from maunderderiso.lifecycle.analysis.choice.evidence import UNSUPPORTED, Evidence
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.fit import Fit, fits_of, require_fit, tables_of
from maunderderiso.lifecycle.fitted.pooled_estimates import stacked
from maunderderiso.lifecycle.model.kinds import EFFECT, INITIAL
from maunderderiso.lifecycle.report.answers.answer import (
    LIMITS,
    Answer,
    Intervals,
    resting_on,
    tabled,
)
from maunderderiso.lifecycle.report.findings import differences, verdicts
from maunderderiso.lifecycle.report.mean_effects import mean_effects
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.processes import PROCESS_WORDS
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting.display import capital, change_text, counted, ranged, rounded

_PLACE, _MOST_FORECASTS_NAMED = "changes", 4


@dataclass(frozen=True, repr=False, eq=False)
class Changes(Answer):
    """What `changes` found.

    Attributes:
        data: Each number that was added, revised or removed: table, year, name, old, new, change.
        forecast: Each new index as observed, beside the old model's median forecast of it with
            the 95% lower and upper. as_forecast is whether it lies within them.
    """

    data: pd.DataFrame
    forecast: pd.DataFrame


class _Side(NamedTuple):
    fit: Fit
    verdicts: dict[str, str]
    tested: bool

    @classmethod
    def of(cls, given: object, place: str) -> "_Side":
        evidence = given if isinstance(given, Evidence) else None
        selection = given if isinstance(given, Selection) else None
        fit = evidence.fit if evidence else selection.best if selection else given
        fit = require_fit(fit, f"{_PLACE}, {place}", converged=True, several=True)
        return cls(fit, verdicts(fit, selection, evidence), bool(evidence))


def _data(table: pd.DataFrame, old: Fit, new: Fit) -> list[str]:
    said = []
    for (title, change), rows in table.groupby(["table", "change"], sort=False):
        said.append(
            f"{counted(len(rows), 'value')} of the {title} {change} ({spans(rows['year'])})"
        )
    tried = [set(fit.study.candidates["name"]) for fit in (old, new)]
    for words, names in (("added", tried[1] - tried[0]), ("removed", tried[0] - tried[1])):
        said += [f"the candidates {listing(sorted(names))} {words}"] * bool(names)
    return [f"In the data: {'; '.join(said)}." if said else "The data are the same."]


def _model(old: Fit, new: Fit, words: Words) -> list[str]:
    found = differences(words, old.effects, new.effects)
    if new.model.density != old.model.density:
        now, before = (words.density(fit.model.density) for fit in (new, old))
        found.append(f"has other curves ({now}, where it had {before})")
    found += [
        f"differs in {own.tag}"
        for key, own in PROCESS_WORDS.items()
        if getattr(new.model, key) != getattr(old.model, key)
    ]
    found += ["pools the populations otherwise"] * (new.model.pooling != old.model.pooling)
    return [f"The model now {' and '.join(found)}." if found else "The model has the same form."]


def _verdicts(old: _Side, new: _Side, words: Words) -> list[str]:
    if not (old.tested and new.tested):
        return ["Verdicts are not compared, as that needs the test of evidence for both."]
    said = [
        f"{words.effects([name])} was {before}, and is now {now}."
        for name in old.verdicts | new.verdicts
        if (before := old.verdicts.get(name, UNSUPPORTED))
        != (now := new.verdicts.get(name, UNSUPPORTED))
    ]
    return said or ["No verdict has changed."]


def _estimates(fit: Fit, scaled_as: Fit) -> pd.DataFrame:
    """A scaling moves with the data, so each coefficient is put in that of `scaled_as`."""
    own, other = (
        next(iter(s.members.values()), s).design
        for s in map(contents_of, (fit.study, scaled_as.study))
    )
    effects, known = (
        mean_effects(fit).table[[*LIMITS, "se"]].astype(float),
        tables_of(fit).described,
    )
    alike = [name for name in fit.effects if own.effects[name] == other.effects.get(name)]
    effects.loc[alike] = effects.loc[alike].mul(own.rescaling(alike, other), axis=0)
    rest = [
        name
        for name in fit.parameters.index.difference(list(fit.effects), sort=False)
        if name not in known or known[name].kind not in (EFFECT, INITIAL)
    ]
    return pd.concat([effects, fit.parameters.loc[rest, [*LIMITS, "se"]]])


def _compared(old: _Side, new: _Side) -> pd.DataFrame:
    sides = {"old": _estimates(old.fit, new.fit), "new": _estimates(new.fit, new.fit)}
    columns = {
        side + f"_{name}" * (name != "estimate"): table[name]
        for side, table in sides.items()
        for name in LIMITS
    }
    names = [
        *new.fit.effects,
        *old.fit.effects,
        *new.verdicts,
        *old.verdicts,
        *sides["new"].index,
        *sides["old"].index,
    ]
    table = pd.DataFrame(columns).reindex(pd.Index(list(dict.fromkeys(names)), name="parameter"))
    se = sides["old"]["se"].reindex(table.index)
    table["shift"] = (table["new"] - table["old"]) / se.where(se > 0)
    for side, own in (("old", old), ("new", new)):
        table[f"{side}_verdict"] = [tabled(own.verdicts, name) for name in table.index]
    return table


def _sizes(table: pd.DataFrame, old: Fit, new: Fit) -> pd.DataFrame:
    """Each effect in each model that holds it, as the log change for a round rise."""
    rows, known = [], set(new.study.candidates["name"])
    for side, fit in (("old", old), ("new", new)):
        for name in fit.effects:
            words = Words((new if name in known else old).study)
            own = table.loc[[name], [side, f"{side}_lower", f"{side}_upper"]].set_axis(
                LIMITS, axis=1
            )
            label = f"{words.effect(name)}, for {words.rise(name).amount}"
            rows.append(
                {"effect": label, "series": capital(side), **words.sizes(own).iloc[0].to_dict()}
            )
    return pd.DataFrame(rows, columns=["effect", "series", *LIMITS]).set_index("effect")


def _moves(table: pd.DataFrame, old: Fit, new: Fit, words: Words) -> list[str]:
    shifts = table["shift"].abs().replace(np.inf, np.nan).dropna()
    # The meaning of the other parameters changes with the effects that a model holds.
    shifts = shifts if old.effects == new.effects else shifts[shifts.index.isin(new.effects)]
    said = [
        f"The estimate that moved most is “{words.parameter(str(name), new)}”, by {shift:.2f} of "
        "its earlier standard error."
        if shift >= 0.005
        else "No estimate has moved."
        for name, shift in shifts.nlargest(1).items()
    ]
    stage, year = contents_of(new.study).followed, old.study.years[-1]
    tables = (fit.abundance for fit in (old, new))
    before, now = (own[(own["stage"] == stage) & (own["year"] == year)] for own in tables)
    if len(before) == len(now) == 1:
        then, since = (ranged(*own[LIMITS].iloc[0]) for own in (before, now))
        said.append(f"The {words.stage(stage)} of {year} were put at {then}, and now at {since}.")
    return said


def _forecasts(old: Fit, new: Fit, seed: int) -> pd.DataFrame:
    later = contents_of(new.study)
    if not old.study.populations:
        return forecast(old, later, seed)
    each = {
        n: forecast(own, later.members[n], seed)
        for n, own in fits_of(old).items()
        if n in later.members
    }
    each = {name: table for name, table in each.items() if len(table)}
    return stacked(each, old.study) if each else pd.DataFrame(columns=[POPULATION, *COLUMNS])


def _titles(table: pd.DataFrame, words: Words) -> list[str]:
    shared = table.duplicated(
        [key for key in (POPULATION, "year", "stage") if key in table], keep=False
    )
    return [
        f"{words.stage(row['stage'])} in {row['year']}"
        + f" ({row['survey']})" * twice
        + f", {row.get(POPULATION)}" * (POPULATION in row)
        for row, twice in zip(table.to_dict("records"), shared, strict=True)
    ]


def _surprises(table: pd.DataFrame, words: Words) -> list[str]:
    if table.empty:
        return ["No survey of abundance has a later year, so there is no forecast to check."]
    inside = table["as_forecast"].to_numpy(bool)
    said = [
        f"Of {len(table)} new {'index' if len(table) == 1 else 'indices'}, {inside.sum()} "
        f"{'is' if inside.sum() == 1 else 'are'} within the 95% interval of the earlier forecast."
    ]
    rows = zip(_titles(table, words), table.to_dict("records"), strict=True)
    each = [
        f"{capital(title)}: {rounded(row['observed'])}, against a forecast of "
        f"{ranged(row['forecast'], row['lower'], row['upper'])}."
        for title, row in rows
        if len(table) <= _MOST_FORECASTS_NAMED or not row["as_forecast"]
    ]
    return said + each[:_MOST_FORECASTS_NAMED]


def _forecast_panel(table: pd.DataFrame, words: Words) -> Intervals:
    """Both are shown against the median forecast, so that all the surveys share one axis."""
    rows = table[["observed", "forecast", "lower", "upper"]].astype(float)
    logs = (
        rows.div(rows["forecast"].where(rows["forecast"] > 0), axis=0).clip(0.025, 40).map(np.log)
    )
    logs = logs.set_axis(list(map(capital, _titles(table, words))))
    both = [
        logs.assign(estimate=logs["forecast"], series="Old"),
        logs.assign(estimate=logs["observed"], lower=np.nan, upper=np.nan, series="New"),
    ]
    return Intervals("Each new index, against the old model's forecast", pd.concat(both))


def changes(
    old: Fit | Selection | Evidence, new: Fit | Selection | Evidence, *, seed: int = 0
) -> Changes:
    """What did this year's data change? Compare two results for one life cycle.

    The forecast is the old model's, with the covariates and inputs that have since become known.

    Args:
        old: Last year's fit or selection, as `load` gives it; or its `evidence`, so that verdicts
            can be compared.
        new: The same for this year.
        seed: The same seed gives the same forecast.

    Returns:
        Its `table` is by parameter: old and new, with columns such as old_lower and old_upper for
        their 95% intervals; `shift`, the difference in the old standard errors; and old_verdict and
        new_verdict. A model that lacks a parameter has NaN. Coefficients are all in the new
        study's scaling.
    """
    before, now = _Side.of(old, "old"), _Side.of(new, "new")
    old, new, words = before.fit, now.fit, Words(now.fit.study)
    earlier, later = contents_of(old.study), contents_of(new.study)
    if (earlier.graph, earlier.stages, bool(earlier.members)) != (
        later.graph,
        later.stages,
        bool(later.members),
    ):
        raise StudyError(
            f"{_PLACE}: the two studies differ in their life cycle, or in having several "
            "populations. Give two results of one study, from before and after its new data."
        )
    if later.years[-1] < earlier.years[-1]:
        raise StudyError(
            f"{_PLACE}: the old study runs to {earlier.years[-1]}, and the new one only to "
            f"{later.years[-1]}. Give the earlier result first."
        )
    data, table, ahead = (
        data_changes(earlier, later),
        _compared(before, now),
        _forecasts(old, new, seed),
    )
    said = _data(data, old, new) + _model(old, new, words) + _verdicts(before, now, words)
    said += _moves(table, old, new, words) + _surprises(ahead, words)
    said += resting_on((n for n in new.effects if n not in old.effects), now.verdicts, words)
    sizes = _sizes(table, old, new)
    cells = [
        ranged(a, b, c, change_text)
        for a, b, c in np.exp(sizes[LIMITS].to_numpy(float).clip(-50, 50))
    ]
    shown = (
        sizes.assign(cell=cells)
        .pivot(columns="series", values="cell")
        .reindex(index=sizes.index.unique(), columns=["Old", "New"])
    )
    chart = [Intervals("Each effect's change", sizes)] * bool(len(sizes) or ahead.empty)
    chart += [_forecast_panel(ahead, words)] if len(ahead) else []
    notes = ["The forecast uses the covariates and inputs that have since become known."] * bool(
        len(ahead)
    )
    return Changes(
        new,
        said,
        table,
        notes,
        _PLACE,
        shown.fillna("not in the model").reset_index(),
        chart,
        data,
        ahead,
    )
