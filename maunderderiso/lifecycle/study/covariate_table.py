"""The table of covariates, checked against the effects that read it."""

import fnmatch
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from covariates.collinearity import Component, principal_components
from covariates.design import Design
from covariates.effects import Effect
from covariates.scaling import Moments, scale
from covariates.shapes import LOG, YEAR, Shaped
from maunderderiso.errors import StudyError, find_name, fold, listing, match_name, spans
from maunderderiso.lifecycle.study import shapes
from maunderderiso.tables import settings
from maunderderiso.tables.table import Table


def offered(
    table: Table,
    year: str,
    options: dict[str, Any],
    taken: dict[str, np.ndarray],
    counted: dict[str, np.ndarray],
    place: str,
) -> tuple[list[str], list[str]]:
    """The columns that an effect may name, and those that are covariates even if none does.

    `taken` are the columns of the indices, and `counted` those of the compositions.
    """
    counters = list(filter(table.is_row_numbers, table.header))
    others = [c for c in table.header if c != year]
    columns = [
        c for c in others if c in counters or not _repeats(table.rough(c), taken.get(fold(c)))
    ]
    # A frame's index labels its rows, unless it was made from the year and other columns.
    margins = [] if year in table.index_levels else table.index_levels
    plain = [c for c in columns if c not in margins + counters and not table.is_remarks(c)]
    plain = [c for c in plain if not _repeats(table.rough(c), counted.get(fold(c)))]
    if "columns" in options:
        columns = plain = matching(options["columns"], table.header, plain, f"{place}, columns")
    if other_year := find_name("year", columns):
        table.notes.append(f"Column '{other_year}' is left out. To use it, give it another name.")
    return [c for c in columns if c != other_year], [c for c in plain if c != other_year]


def _repeats(column: np.ndarray, namesake: np.ndarray | None) -> bool:
    """Whether a column has the values of one of the same name that holds observations."""
    if namesake is None:
        return False
    values = [np.unique(v[~np.isnan(v)]) for v in (column, namesake)]
    return bool(np.isin(values[1], values[0]).all() or np.isin(values[0], values[1]).all())


def matching(given: Any, columns: Sequence[str], plain: Sequence[str], place: str) -> list[str]:
    """The `columns` that are named, and the `plain` ones that "all" or a pattern takes in."""
    chosen = []
    for name in settings.names(given, place):
        pattern = "*" if fold(name) == "all" else fold(name).replace("[", "[[]")
        if find_name(name, columns) or not set(pattern) & set("*?"):
            chosen.append(match_name(name, columns, "covariate", place))
        elif found := [column for column in plain if fnmatch.fnmatchcase(fold(column), pattern)]:
            chosen += found
        else:
            raise StudyError(f"{place}: '{name}' matches none of {listing(plain)}. Correct it.")
    return list(dict.fromkeys(chosen))


def read_components(
    given: Any, columns: Sequence[str], plain: Sequence[str], place: str
) -> dict[str, dict[str, Any]]:
    """The sets of covariates that principal components stand in for."""
    sets = {}
    for name, entry in settings.mapping(given, place).items():
        here = f"{place}.{name}"
        entry = entry if isinstance(entry, Mapping) else {"covariates": entry}
        options = settings.keyed(entry, ("covariates", "keep"), here)
        members = matching(options.get("covariates"), columns, plain, here)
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


def build_design(
    table: Table,
    frame: pd.DataFrame,
    effects: dict[str, Effect],
    sets: dict[str, dict[str, Any]],
    years: np.ndarray,
    acting: Callable[[Effect], np.ndarray],
    notes: list[str],
) -> Design:
    """Learn each covariate's scaling over the study's years, refusing those that have none.

    One that varies only outside them is scaled over the years that its effects read.
    """
    moments: dict[str, Moments] = {}
    components: dict[str, Component] = {}
    shaped: dict[str, Shaped] = {}
    scaled_over: dict[str, np.ndarray] = {}
    design = Design(effects, moments, components, shaped)

    def learn(name: str, read_as: Sequence[str]) -> np.ndarray:
        offsets = {e.year_offset for e in effects.values() if e.source in read_as} or {0}
        for over in (years, np.unique([years + offset for offset in offsets])):
            moments[name] = Moments.of(design.raw(frame, name, over))
            if not (moments[name].constant or (name in components and moments[name].sd < 1e-7)):
                break
        else:
            state = "has no values" if np.isnan(moments[name].mean) else "is constant"
            raise StudyError(
                f"{table.place}, column '{name}': it {state} over {spans(years)}, so its "
                "effect cannot be estimated. Remove it from the table or from the candidates."
            )
        if over is not years:
            notes.append(f"{name} is scaled over {spans(over)}, the years in which it is read.")
        scaled_over[name] = over
        return over

    for name, entry in sets.items():
        members = entry["covariates"]
        over = np.unique(
            np.concatenate([learn(m, component_names({name: entry})) for m in members])
        )
        rows = [scale(design.raw(frame, m, over), "normalize", moments[m]) for m in members]
        found = principal_components(members, np.array(rows))
        components.update(zip(component_names({name: entry}), found, strict=False))
    for effect in effects.values():
        if not effect.main_effects:
            if (source := effect.source) not in moments:
                learn(source, [source])
            if effect.shape:
                read = acting(effect) + effect.year_offset
                values = (design.raw(frame, source, own) for own in (scaled_over[source], read))
                own = Shaped(effect.shape, *(v[~np.isnan(v)] for v in values))
                if not len(own.read) or not np.ptp(own.read):
                    raise _never_varies(effect, read, table.place)
                shaped[effect.name] = shapes.checked(effect, own, table.place)
                if effect.shape.form == LOG:
                    _check_positive(table, frame, effect, design)
            _check_scaling(table, frame, effect, design)
    notes += shapes.knot_notes(design.knotted)
    return design


def _check_positive(table: Table, frame: pd.DataFrame, effect: Effect, design: Design) -> None:
    if effect.source in design.components:
        raise StudyError(f"{table.place}: {effect.source} is centred on zero, so it has no log.")
    values = design.raw(frame, effect.source, frame.index.to_numpy())
    for row in np.flatnonzero(values <= 0)[:1]:
        raise table.error(
            row,
            effect.source,
            f"{effect.covariate} needs values above zero, not {values[row]:g}. Leave the cell "
            "empty if it is a gap, or use the covariate without the log.",
        )


def _never_varies(effect: Effect, read: np.ndarray, place: str) -> StudyError:
    return StudyError(
        f"{place}, column '{effect.source}': it is constant or missing over "
        f"{spans(read)}, the years that '{effect.name}' reads. Check its year_offset, or "
        "remove the candidate."
    )


def _check_scaling(table: Table, frame: pd.DataFrame, effect: Effect, design: Design) -> None:
    name, moments = effect.covariate, design.moments_of(effect.name)
    place = f"{table.place}, column '{name}'"
    if effect.scaling == "mean" and moments.mean <= 1e-9 * moments.sd:
        raise StudyError(
            f"{place}: '{effect.name}' divides by the mean, which is {moments.mean:.3g} and would "
            'reverse or erase the effect. Use scaling "normalize" or "none".'
        )
    if effect.scaling == "mortality":
        if name in design.components:
            raise StudyError(f"{place}: a principal component is not a mortality. Normalize it.")
        if name == YEAR:
            raise StudyError(f"{place}: the year is not a mortality. Normalize it.")
        values = frame[name].to_numpy()
        for row in np.flatnonzero((values >= 1) | (values < 0))[:1]:
            raise table.error(
                row,
                name,
                f"a mortality must be at least 0 and below 1, not {values[row]:g}. Give the "
                "fraction that dies: 0.25 for 25%.",
            )


def unread_years(design: Design, frame: pd.DataFrame, years: np.ndarray) -> set[int]:
    """The years with a row that are neither the study's nor reached by a year offset."""
    offsets = {0, *(effect.year_offset for effect in design.effects.values())}
    return set(frame.index).difference(*((years + offset).tolist() for offset in offsets))


def pooled_designs(
    design: Design, values: Mapping[str, tuple[Table, pd.DataFrame]], years: np.ndarray
) -> dict[str, Design]:
    """Each population's: with its own means, and the root of the mean of all their variances."""
    frames = {name: frame for name, (_, frame) in values.items()}

    def pooled(source: str, shape: Callable[[np.ndarray], np.ndarray], sd: float) -> list[Moments]:
        own = [Moments.of(shape(design.raw(frame, source, years))) for frame in frames.values()]
        for name in (name for name, found in zip(frames, own, strict=True) if np.isnan(found.mean)):
            raise StudyError(
                f"{values[name][0].place}, column '{source}': {name} has no values over "
                f"{spans(years)}. Fill them in, or remove it from the table or the candidates."
            )
        sd = float(np.sqrt(np.mean([found.sd**2 for found in own]))) or sd
        return [Moments(found.mean, sd) for found in own]

    for name in design.knotted:
        raise StudyError(
            f"The knot of {name} cannot be estimated for several populations. State it, as "
            "above(flow, 1200), and list a candidate for each value that you want to try."
        )
    plain = {n: pooled(n, np.asarray, own.sd) for n, own in design.moments.items()}
    shaped = {
        n: pooled(design.effects[n].source, own.of, own.moments.sd)
        for n, own in design.shaped.items()
    }
    designs = {
        name: replace(
            design,
            moments={n: own[at] for n, own in plain.items()},
            shaped={n: replace(design.shaped[n], scaled_by=own[at]) for n, own in shaped.items()},
        )
        for at, name in enumerate(frames)
    }
    for name, (table, frame) in values.items():
        for effect in (effect for effect in design.effects.values() if not effect.main_effects):
            if effect.shape and effect.shape.form == LOG:
                _check_positive(table, frame, effect, design)
            _check_scaling(table, frame, effect, designs[name])
    return designs


def gap_notes(
    design: Design, frame: pd.DataFrame, acting: Callable[[Effect], np.ndarray], place: str | None
) -> list[str]:
    """For each covariate, the years in which an effect reads a gap, and so the mean.

    With a `place` to name, an effect that never varies is refused.
    """
    filled: dict[tuple[str, str], set[int]] = {}
    for effect in design.effects.values():
        if effect.main_effects:
            continue
        leaving = acting(effect)
        read = leaving + effect.year_offset
        if place and Moments.of(design.column(frame, effect.name, leaving)).constant:
            raise _never_varies(effect, read, place)
        for source in design.sources(effect.name):
            gaps = read[np.isnan(design.raw(frame, source, read))]
            mean = f"its mean, {design.moments[source].mean:.4g},"
            if effect.shape and source == effect.source:
                mean = f"the mean of {effect.covariate}"
            filled.setdefault((source, mean), set()).update(gaps.tolist())
    return [
        f"{name} has no value in {spans(gaps)}; {mean} is used."
        for (name, mean), gaps in filled.items()
        if gaps
    ]
