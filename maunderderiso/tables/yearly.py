"""A table of covariates by year, and a scenario's changes to it."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd

from covariates.design import Design
from covariates.shapes import LOG
from maunderderiso.errors import StudyError, fold, spans
from maunderderiso.tables import settings
from maunderderiso.tables.table import GapCodeError, Table

# For each covariate: one number, numbers by year, or adjustments to the recorded values.
Replacements: TypeAlias = dict[str, float | dict[str, float]]
_ADJUSTMENTS = ("multiply", "add", "min", "max")


def read_values(
    table: Table,
    year_column: str,
    columns: Sequence[str],
    needed: set[str],
    years: np.ndarray,
    notes: list[str],
) -> pd.DataFrame:
    """The numeric columns, indexed by year in the table's own row order, and then absent years."""
    listed = table.years(year_column)
    first_rows: dict[int, int] = {}
    for row, year in enumerate(listed):
        first = first_rows.setdefault(year, row)
        if first != row:
            remedy = "Combine them into one row, such as their mean, or give each its own column."
            raise table.duplicate(row, first, year_column, f"both are {year}", remedy)
    absent = sorted(set(years.tolist()) - set(first_rows)) if needed else []
    if absent:
        table.note(f"there is no row for {spans(absent)}, which is read as a gap.")
    values = {}
    for name in columns:
        try:
            values[name] = table.numbers(name)
        except StudyError as error:
            if name in needed:
                raise
            fault = (
                "holds a code for a gap" if isinstance(error, GapCodeError) else "is not numeric"
            )
            notes.append(f"Column '{name}' {fault} and no effect uses it; it is left out.")
    frame = pd.DataFrame(values, index=pd.Index(listed, name="year"))
    return frame.reindex(pd.Index([*listed, *absent], name="year")) if absent else frame


def read_replacements(given: object, covariates: Iterable[str], place: str) -> Replacements:
    if isinstance(given, pd.DataFrame):
        year = next((name for name in given.columns if fold(name) == "year"), None)
        given = dict((given if year is None else given.set_index(year)).items())
    result: Replacements = {}
    for name, value in settings.keyed(given, covariates, place, "covariate").items():
        here = f"{place}.{name}"
        if isinstance(value, pd.Series):
            if value.index.has_duplicates:
                raise StudyError(f"{here}: a year is listed twice. Keep one value for each.")
            value = value.dropna().to_dict()
        if isinstance(value, list | tuple | np.ndarray):
            raise StudyError(f"{here}: give values by year, as a dict or a Series indexed by year.")
        if not isinstance(value, Mapping):
            result[name] = settings.number(value, here)
        elif all(str(key).lstrip("-").isdecimal() for key in value):
            result[name] = {str(key): settings.number(item, here) for key, item in value.items()}
        else:
            adjustments = settings.keyed(value, _ADJUSTMENTS, here).items()
            result[name] = {key: settings.number(item, here) for key, item in adjustments}
    return result


def years_named(replacement: float | dict[str, float]) -> list[int]:
    """Empty unless it gives values by year."""
    by_year = isinstance(replacement, dict) and not set(replacement) <= set(_ADJUSTMENTS)
    return list(map(int, replacement)) if by_year else []  # type: ignore[arg-type]


def require_logs(table: pd.DataFrame, design: Design, effects: Iterable[str], place: str) -> None:
    """Refuse a scenario's values if one of these effects would take the log of zero or less."""
    for effect in map(design.effects.__getitem__, effects):
        logged = effect.shape and effect.shape.form == LOG and effect.source in table
        if logged and (least := table[effect.source].min()) <= 0:
            raise StudyError(
                f"{place}.{effect.source}: {effect.name} takes its log, so it must stay above "
                f'zero, and here it reaches {least:g}. Give a positive value, or a "min".'
            )


def unadjusted(replacements: Replacements) -> Replacements:
    """Changes that only fill the gaps which these would fill, to measure an adjustment from.

    A gap in a shape is the shape's mean, which is not the shape of the mean.
    """
    return {n: {} for n, v in replacements.items() if isinstance(v, dict) and not years_named(v)}


def replaced(
    frame: pd.DataFrame, replacements: Replacements, design: Design, place: str
) -> pd.DataFrame:
    """A covariates table with the replacements made. An adjustment treats a gap as the mean."""
    result = frame.copy()
    for name, value in replacements.items():
        if not isinstance(value, dict):
            result[name] = value
        elif not (years := years_named(value)):
            scaled = name in design.moments
            recorded = frame[name].fillna(design.moments[name].mean) if scaled else frame[name]
            adjusted = recorded * value.get("multiply", 1.0) + value.get("add", 0.0)
            result[name] = adjusted.clip(value.get("min"), value.get("max"))
        else:
            if unknown := set(years) - set(frame.index):
                raise StudyError(
                    f"{place}.{name}: there is no year {spans(unknown)} to replace. "
                    "Index values by year."
                )
            given = result.index.map(dict(zip(years, value.values(), strict=True))).to_numpy(float)
            result[name] = np.where(np.isnan(given), result[name], given)
        effects = design.effects.values()
        mortality = any(e.covariate == name and e.scaling == "mortality" for e in effects)
        if mortality and ((result[name] >= 1) | (result[name] < 0)).any():
            raise StudyError(f"{place}.{name}: a mortality must stay at least 0 and below 1.")
    return result
