"""The table of covariates, checked against the effects that read it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from covariates.collinearity import Component, principal_components
from covariates.design import Design
from covariates.effects import Effect
from covariates.scaling import Moments, scale
from maunderderiso import settings
from maunderderiso.errors import StudyError, find_name, match_name, spans
from maunderderiso.study.tables import Table


def read_components(given: Any, columns: Sequence[str], place: str) -> dict[str, dict[str, Any]]:
    """The sets of covariates that principal components stand in for."""
    sets = {}
    for name, entry in settings.mapping(given, place).items():
        here = f"{place}.{name}"
        entry = {"covariates": entry} if isinstance(entry, list | tuple) else entry
        options = settings.keyed(entry, ("covariates", "keep"), here)
        listed = settings.names(options.get("covariates"), f"{here}, covariates")
        members = list(dict.fromkeys(match_name(c, columns, "covariate", here) for c in listed))
        keep = settings.whole_number(options.get("keep", 1), f"{here}, keep", least=1)
        if len(members) < max(2, keep):
            raise StudyError(f"{here}: list two or more covariates, and keep no more than that.")
        sets[name] = {"covariates": members, "keep": keep}
    for name in component_names(sets):
        if find_name(name, columns):
            raise StudyError(f"{place}: '{name}' is already a covariate. Rename the set.")
    return sets


def component_names(sets: dict[str, dict[str, Any]]) -> list[str]:
    return [f"{name}_PC{i + 1}" for name, entry in sets.items() for i in range(entry["keep"])]


def read_values(
    table: Table,
    year_column: str,
    columns: Sequence[str],
    needed: set[str],
    years: np.ndarray,
    notes: list[str],
) -> pd.DataFrame:
    """The numeric columns, indexed by year in the table's own row order."""
    listed = table.years(year_column)
    first_rows: dict[int, int] = {}
    for row, year in enumerate(listed):
        first = first_rows.setdefault(year, row)
        if first != row:
            message = f"a duplicate of row {table.rows[first].number}: both are {year}. Keep one."
            raise table.error(row, year_column, message)
    absent = set(years.tolist()) - set(first_rows)
    if absent and needed:
        raise StudyError(
            f"{table.place}: no row for {spans(absent)}, though the study runs from {years[0]} to "
            f"{years[-1]}. Add the rows; a cell left empty gets its covariate's mean."
        )
    values = {}
    for name in columns:
        try:
            values[name] = table.numbers(name)
        except StudyError as error:
            if name in needed:
                raise
            fault = "holds a code for a gap" if "a code for" in str(error) else "is not numeric"
            notes.append(f"Column '{name}' {fault} and no effect uses it; it is left out.")
    return pd.DataFrame(values, index=pd.Index(listed, name="year"))


def build_design(
    table: Table,
    frame: pd.DataFrame,
    effects: dict[str, Effect],
    sets: dict[str, dict[str, Any]],
    years: np.ndarray,
) -> Design:
    """Learn each covariate's scaling over the study's years, refusing those that have none."""
    in_study = frame.reindex(years)
    moments: dict[str, Moments] = {}
    components: dict[str, Component] = {}
    design = Design(effects, moments, components)

    def learn(name: str) -> None:
        moments[name] = Moments.of(design.raw(in_study, name, years))
        if moments[name].constant or (name in components and moments[name].sd < 1e-7):
            state = "has no values" if np.isnan(moments[name].mean) else "is constant"
            raise StudyError(
                f"{table.place}, column '{name}': it {state} over {years[0]}–{years[-1]}, so its "
                "effect cannot be estimated. Remove it from the table or from the candidates."
            )

    for name, entry in sets.items():
        for member in entry["covariates"]:
            learn(member)
        rows = [scale(in_study[m].to_numpy(), "normalize", moments[m]) for m in entry["covariates"]]
        found = principal_components(entry["covariates"], np.array(rows))
        components.update(zip(component_names({name: entry}), found, strict=False))
    for effect in effects.values():
        if not effect.main_effects:
            learn(effect.covariate)
            _check_scaling(table, frame, effect, design)
    return design


def _check_scaling(table: Table, frame: pd.DataFrame, effect: Effect, design: Design) -> None:
    name, moments = effect.covariate, design.moments[effect.covariate]
    place = f"{table.place}, column '{name}'"
    if effect.scaling == "mean" and moments.mean <= 1e-9 * moments.sd:
        raise StudyError(
            f"{place}: '{effect.name}' divides by the mean, which is {moments.mean:.3g} and would "
            'reverse or erase the effect. Use scaling "normalize" or "none".'
        )
    if effect.scaling == "mortality":
        if name in design.components:
            raise StudyError(f"{place}: a principal component is not a mortality. Normalize it.")
        values = frame[name].to_numpy()
        for row in np.flatnonzero((values >= 1) | (values < 0))[:1]:
            raise table.error(
                row,
                name,
                f"a mortality must be at least 0 and below 1, not {values[row]:g}. Give the "
                "fraction that dies: 0.25 for 25%.",
            )


def filled_values(
    design: Design, frame: pd.DataFrame, years: np.ndarray, last_stage: str, place: str
) -> dict[str, list[int]]:
    """The years in which an effect reads a gap, and so the mean, for each covariate."""
    filled: dict[str, set[int]] = {}
    for effect in design.effects.values():
        if effect.main_effects:
            continue
        # Nothing leaves the last stage of the last year.
        leaving = years[:-1] if effect.from_stage == last_stage else years
        read = leaving + effect.year_offset
        if Moments.of(design.column(frame, effect.name, leaving)).constant:
            raise StudyError(
                f"{place}, column '{effect.covariate}': it is constant or missing over "
                f"{spans(read)}, the years that '{effect.name}' reads. Check its year_offset, or "
                "remove the candidate."
            )
        for source in design.sources(effect.name):
            gaps = read[np.isnan(design.raw(frame, source, read))]
            filled.setdefault(source, set()).update(gaps.tolist())
    return {name: sorted(gaps) for name, gaps in filled.items() if gaps}
