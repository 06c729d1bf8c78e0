"""Tables of counts by stage, such as the ages of the fish that were sampled from a run."""

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, find_name, fold, listing, spans, suggestion
from maunderderiso.lifecycle.study import headings
from maunderderiso.lifecycle.study.graph import Graph, reachable
from maunderderiso.tables import limits, settings, totals
from maunderderiso.tables.headers import names_a_brood
from maunderderiso.tables.sources import listed_sources, read_table, source_options
from maunderderiso.tables.table import Table

# Rounding leaves proportions or percentages this far from their whole.
_ROUNDING = 0.03
_TOTALS = ("total", "sum", "all")

# The column of sample sizes, one size for every year, or neither.
Size = str | float | None


def read_compositions(
    given: object, graph: Graph, years: np.ndarray, place: str, notes: list[str]
) -> tuple[tuple[pd.DataFrame, ...], list[Table], dict[str, np.ndarray]]:
    """For each table, the counts with a row for each sampled year and a column for each stage.

    Also the tables as they were read, whose other columns may serve something else, and the
    columns that describe the samples, so that none is taken for a covariate.
    """
    sources = listed_sources(given)
    remedy = "Add up the samples of each year."
    limits.require_at_most(len(sources), limits.COMPOSITIONS, "tables", place, remedy)
    found, tables, samples = list[pd.DataFrame](), [], dict[str, np.ndarray]()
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
        unread = headings.note_compositions(table, year, columns, graph)
        samples |= {fold(name): table.rough(name) for name in (table.used - {year}).union(unread)}
    return tuple(found), tables, samples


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
) -> dict[str, list[str]]:
    """The table's columns for each stage that it counts. Those of one stage are added together."""
    stages, columns = graph.stages, dict[str, list[str]]()
    named = settings.keyed(given, stages, f"{place}, columns", "stage")
    for stage, entry in named.items():
        several = np.ndim(np.array(entry, object)) == 1 or isinstance(entry, set | frozenset)
        columns[stage] = sorted(table.require(str(n)) for n in (entry if several else [entry]))
        if not columns[stage]:
            raise StudyError(f"{place}, columns: the list for {stage} is empty. Name its columns.")
    listed = [name for names in columns.values() for name in names]
    for name in (name for name in listed if listed.count(name) > 1):
        raise StudyError(
            f"{place}, columns: '{name}' is listed twice, so its animals would be counted twice. "
            "List it once, under its own stage."
        )
    for name in () if named else (name for name in table.header if name not in others):
        if own := find_name(name, stages):
            columns[own] = [name]
        elif not (fold(name) in _TOTALS or table.is_remarks(name) or table.is_row_numbers(name)):
            free = [stage for stage in stages if not table.find(stage)]
            raise StudyError(
                f"{table.place}: column '{name}' is not a stage. "
                f"{suggestion(name, free) + ' ' if free else ''}Say which columns hold each stage, "
                'as columns = {age4 = "1.2", age5 = ["1.3", "2.2"]}; those in a list are added '
                "together. Add an age that the life cycle lacks to it, or list it with the nearest."
            )
    if len(columns) < 2:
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
                f"twice. Leave {stages[total]} out of this table, or list the others under "
                "'columns'."
            )
    return {stage: columns[stage] for stage in stages if stage in columns}


def _counts(
    table: Table, columns: dict[str, list[str]], size: Size, year: str, years: np.ndarray
) -> pd.DataFrame:
    listed, names = table.years(year), [name for own in columns.values() for name in own]
    values = np.column_stack([table.numbers(name) for name in names])
    for row, column in np.argwhere(values < 0)[:1]:
        message = f"a count cannot be negative ({values[row, column]:g}). Correct it."
        raise table.error(row, names[column], message)
    sampled = np.nansum(values, axis=1) > 0
    starts = np.cumsum([0, *map(len, columns.values())])[:-1]
    by_brood = _ends_as_broods(np.add.reduceat(np.nan_to_num(values), starts, 1), listed)
    for row, column in np.argwhere(np.isnan(values) & sampled[:, None])[:1]:
        remedy = "Enter 0 if there were none, and otherwise the count."
        if by_brood or names_a_brood(year):
            remedy = f"If the rows are broods, do not enter 0. {headings.BY_RETURN}"
        message = f"the count is empty, and others in its row are not. {remedy}"
        raise table.error(row, names[column], message)
    for row in np.flatnonzero(pd.Index(listed).duplicated())[:1]:
        first = int(np.argmax(listed == listed[row]))
        remedy = "Add the counts of two samples together, or put the second in another table."
        raise table.duplicate(row, first, year, f"both are {listed[row]}", remedy)
    if by_brood and not names_a_brood(year):
        table.note(
            "the last years lack their oldest ages, as broods that have not all returned would. "
            f"{headings.BY_RETURN}"
        )
    values = np.add.reduceat(values, starts, axis=1)
    if not table.checked:
        _note_sums(table, values[sampled].sum(axis=1), listed[sampled], sampled, size, names)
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


def _ends_as_broods(values: np.ndarray, years: np.ndarray) -> bool:
    """Whether the table ends in a staircase of absent ages, which are seldom absent before."""
    seen = values[np.argsort(years)] > 0
    seen = seen[seen.any(axis=1)]
    stages = seen.shape[1]
    if stages < 3 or len(seen) < stages + 5:
        return False
    steps = np.tri(stages, dtype=bool)[::-1][1:]
    usual = seen[: 1 - stages].mean(axis=0) > 0.9
    return bool(not (seen[1 - stages :] & ~steps).any() and (~steps & usual).sum() >= 3)


def _note_sums(
    table: Table,
    sums: np.ndarray,
    years: np.ndarray,
    sampled: np.ndarray,
    size: Size,
    names: list[str],
) -> None:
    """Of rows that do not add up as the others do, and of percentages that are read as counts."""
    whole, off = totals.off_their_whole(sums, _ROUNDING)
    stated = [name for name in table.header if name == size or fold(name) in _TOTALS]
    agree = {n: np.abs(table.rough(n)[sampled] - sums) <= _ROUNDING * sums for n in stated}
    advice = "Look for a slip, or for an age that is left out."
    for name, same in agree.items():
        off &= ~same
        differs = ~same & (table.rough(name)[sampled] > 0)
        if not whole and differs.any() and (name != size or same.mean() > 0.75):
            table.note(f"the counts of {spans(years[differs])} do not add up to '{name}'. {advice}")
    if off.any():
        found = listing((f"{y} ({s:.3g})" for y, s in zip(years[off], sums[off], strict=True)), 6)
        table.note(f"most rows add up to {whole:g}, but not {found}. {advice}")
    if not len(sums) or (any(same.mean() > 0.75 for same in agree.values()) and whole != 100):
        return
    headed = all(map(headings.names_a_share, names))
    parts = any((table.rough(name) % 1 > 0).any() for name in names)
    short = np.median(sums) > 60 and sums.max() < 100 * (1 + _ROUNDING) and len(sums) > 7
    if not whole and (headed or (parts and short)):
        table.note(
            f"the rows look like percentages, but add up to between {sums.min():.3g} and "
            f"{sums.max():.3g}. {advice}"
        )
    if size is None and ((whole == 100 and len(sums) > 2) or headed):
        table.note(
            f"{'every' if whole and not off.any() else 'a typical'} row adds up to about "
            f"{whole or np.median(sums):.3g}, and is read as a sample of that many. If these "
            "are percentages, add a column 'n' with each year's sample size."
        )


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
        return values
    n = table.numbers(size) if isinstance(size, str) else np.full(len(total), size)
    for row in np.flatnonzero(sampled & ~(n >= 0))[:1]:
        raise table.error(
            row, str(size), "give the number of animals that this row was measured on."
        )
    differs = sampled & (np.abs(total - n) > _ROUNDING * n)
    for row in np.flatnonzero(differs & fractions & (total < 1 - _ROUNDING))[:1]:
        message = (
            f"this row's proportions add up to {total[row]:.3g}, not 1. Correct a slip in it, or "
            "add the stage that is left out."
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
