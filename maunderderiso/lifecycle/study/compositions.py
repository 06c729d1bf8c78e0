"""Tables of counts by stage, such as the ages of the fish that were sampled from a run."""

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, find_name, fold, listing, spans, suggestion
from maunderderiso.lifecycle.study.graph import Graph, reachable
from maunderderiso.tables import limits, settings
from maunderderiso.tables.sources import Checked, read_table, source_options
from maunderderiso.tables.table import Table

# Rounding leaves proportions or percentages this far from their whole.
_ROUNDING = 0.03
_TOTALS = ("total", "sum", "all")

# The column of sample sizes, one size for every year, or neither.
Size = str | float | None


def read_compositions(
    given: object, graph: Graph, years: np.ndarray, place: str, notes: list[str]
) -> tuple[tuple[pd.DataFrame, ...], list[Table]]:
    """For each table, the counts with a row for each sampled year and a column for each stage.

    Also the tables as they were read, whose other columns may serve something else.
    """
    several = isinstance(given, list | tuple) and not isinstance(given, Checked)
    sources = [] if given is None else list(given) if several else [given]  # type: ignore[call-overload]
    remedy = "Add up the samples of each year."
    limits.require_at_most(len(sources), limits.COMPOSITIONS, "tables", place, remedy)
    found, tables = list[pd.DataFrame](), []
    for source in sources:
        options = source_options(source, ("year", "n", "columns"), place)
        table = read_table(options, "compositions", options.get("year", "year"), notes)
        year = table.require(options.get("year", "year"))
        size = _size(table, options.get("n"), f"{place}, n")
        columns = _columns(table, options.get("columns"), graph, {year, size}, place)
        counts = _counts(table, columns, size, year, years)
        if not table.checked and any(counts.equals(other) for other in found):
            raise StudyError(f"{table.place}: it repeats another table of counts. List it once.")
        found.append(counts)
        tables.append(table)
    return tuple(found), tables


def _size(table: Table, given: object, place: str) -> Size:
    if given is None:
        return table.find("n")
    if isinstance(given, str) or table.find(str(given)):
        return table.require(str(given))
    if (size := settings.number(given, place)) <= 0:
        raise StudyError(f"{place}: give a sample size above zero, or the name of a column.")
    return size


def _columns(
    table: Table, given: object, graph: Graph, others: set[Size], place: str
) -> dict[str, str]:
    """The table's column for each stage that it counts."""
    stages = graph.stages
    named = settings.keyed(given, stages, f"{place}, columns", "stage")
    columns = {stage: table.require(name) for stage, name in named.items()}
    for name in () if named else (name for name in table.header if name not in others):
        if stage := find_name(name, stages):
            columns[stage] = name
        elif not (fold(name) in _TOTALS or table.is_remarks(name) or table.is_row_numbers(name)):
            raise StudyError(
                f"{table.place}: column '{name}' is not a stage. {suggestion(name, stages)} Rename "
                'or delete it, or say which columns to read, as columns = {age3 = "Age 3"}.'
            )
    if len(set(columns.values())) < max(len(columns), 2):
        raise StudyError(
            f"{table.place}: it needs a column of counts for each of two or more stages, and has "
            f"{listing(columns) or 'none'}. Head each column with its stage: {listing(stages)}."
        )
    counted = {stages.index(stage) for stage in columns}
    for total in counted:
        parts = reachable([total], [(term.total, term.part) for term in graph.terms]) & counted
        if parts := parts - {total}:
            raise StudyError(
                f"{table.place}: {stages[total]} is a sum that holds "
                f"{listing(stages[s] for s in sorted(parts))}, so those animals would be counted "
                f"twice. Delete column '{columns[stages[total]]}'."
            )
    return {stage: columns[stage] for stage in stages if stage in columns}


def _counts(
    table: Table, columns: dict[str, str], size: Size, year: str, years: np.ndarray
) -> pd.DataFrame:
    listed, names = table.years(year), list(columns.values())
    values = np.column_stack([table.numbers(name) for name in names])
    for row, column in np.argwhere(values < 0)[:1]:
        message = f"a count cannot be negative ({values[row, column]:g}). Correct it."
        raise table.error(row, names[column], message)
    sampled = np.nansum(values, axis=1) > 0
    for row, column in np.argwhere(np.isnan(values) & sampled[:, None])[:1]:
        message = "the count is empty, and others in its row are not. Enter 0 if there were none."
        raise table.error(row, names[column], message)
    for row in np.flatnonzero(pd.Index(listed).duplicated())[:1]:
        first = table.rows[int(np.argmax(listed == listed[row]))].number
        raise table.error(
            row,
            year,
            f"a duplicate of row {first}: both are {listed[row]}. Add their counts together, or "
            "put the second sample in another table.",
        )
    if not table.checked:
        values = _as_counts(table, values, sampled, size, names[0])
        sampled &= np.nansum(values, axis=1) > 0
    if not sampled.all():
        table.note(f"nothing was counted in {spans(listed[~sampled])}, which is read as a gap.")
    inside = np.isin(listed, years)
    if (sampled & ~inside).any():
        table.note(
            f"the counts of {spans(listed[sampled & ~inside])} are outside the fitted years."
        )
    if not (sampled & inside).any():
        raise StudyError(
            f"{table.place}: it has no counts in the study's years, {years[0]} to {years[-1]}. "
            "Check its years, or leave the table out."
        )
    frame = pd.DataFrame(values, pd.Index(listed, name="year"), list(columns))
    return frame[sampled & inside].sort_index()


def _as_counts(
    table: Table, values: np.ndarray, sampled: np.ndarray, size: Size, first: str
) -> np.ndarray:
    """With a sample size, each row is scaled to add up to it."""
    total = np.where(sampled, np.nansum(values, axis=1), 1.0)
    fractions = sampled & (total < 1 + _ROUNDING) & (values % 1 > 0).any(axis=1)
    if size is None:
        whole = fractions & (total > 1 - _ROUNDING)
        for row in np.flatnonzero(whole if 2 * whole.sum() < sampled.sum() else fractions)[:1]:
            raise table.error(
                row,
                first,
                "this row holds proportions, which do not say how many animals were sampled. Give "
                "counts, or add a column 'n' with each year's sample size.",
            )
        if sampled.sum() > 2 and (np.abs(total[sampled] / 100 - 1) < _ROUNDING).all():
            table.note(
                "every row adds up to about 100, and is read as a sample of that many. If these "
                "are percentages, add a column 'n' with each year's sample size."
            )
        return values
    n = table.numbers(size) if isinstance(size, str) else np.full(len(total), size)
    for row in np.flatnonzero(sampled & ~(n >= 0))[:1]:
        raise table.error(
            row, str(size), "give the number of animals that this row was measured on."
        )
    differs = sampled & (np.abs(total - n) > _ROUNDING * n)
    for row in np.flatnonzero(differs & fractions & (total < 1 - _ROUNDING))[:1]:
        message = (
            f"this row's proportions add up to {total[row]:.3g}, not 1. Add the missing stage."
        )
        raise table.error(row, first, message)
    if (differs & (np.abs(total - 1) > _ROUNDING) & (np.abs(total / 100 - 1) > _ROUNDING)).any():
        source = f"column '{size}'" if isinstance(size, str) else f"{size:g}"
        table.note(f"each row is scaled to add up to its effective sample size, {source}.")
    return values * (n / total)[:, None]


def require_some_of_each(
    compositions: tuple[pd.DataFrame, ...], graph: Graph, surveyed: set[str], place: str
) -> None:
    """The estimate of a share that was never seen is zero, which no logit reaches."""
    totals = pd.concat(compositions).sum() if compositions else pd.Series(dtype=float)
    shared = {graph.stages[link.to] for link in graph.links[graph.transitions :]}
    for stage in (s for s, total in totals.items() if not total and s in shared - surveyed):
        raise StudyError(
            f"{place}: no animal of {stage} was ever counted, so its share cannot be estimated. "
            "Leave that stage out of the study, or merge it with its neighbour."
        )
