"""The indices of abundance, long or wide."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, find_name, fold, listing, match_name, spans, suggestion
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.tables import limits, precision, settings
from maunderderiso.tables.columns import choice
from maunderderiso.tables.sources import parts
from maunderderiso.tables.table import Table

LONG_COLUMNS = ("year", "stage", "survey", "index", "se", "cv")


class Observation(NamedTuple):
    year: int
    stage: str
    survey: str
    value: float
    se: float
    row: int
    index_column: str
    error_column: str
    cv: float
    population: str = ""


def population_column(table: Table, options: dict[str, Any]) -> str | None:
    """If it names several. The same word may head a wide table's column of counts."""
    if not (column := table.find(POPULATION)):
        return None
    entries = options.get("columns", [options])
    mapped = (
        v for e in entries if isinstance(e, Mapping) for v in e.values() if isinstance(v, str)
    )
    unread = replace(table, used=set())
    labels = {fold(text) for text in unread.texts(column) if text}
    # Each population has a few rows at least, which a column of measurements does not give.
    if find_name(column, list(mapped)) or not 1 < len(labels) <= len(table.rows) / 2:
        return None
    # Numbers that go one to a year are a measurement of that year.
    years = unread.texts(table.require(options.get("year", "year")))
    yearly = len(set(zip(years, unread.texts(column), strict=True))) == len(set(years))
    return None if yearly and not np.isnan(table.rough(column)).all() else column


def read_observations(
    table: Table, options: dict[str, Any], stages: Sequence[str], place: str, notes: list[str]
) -> tuple[list[Observation], set[str]]:
    """The observed indices, and the columns of the table that they were read from."""
    years = table.years(table.require(options.get("year", "year")))
    table.below_limit = (
        "For an index below a limit, enter 0 and set that survey's detection_limit, under "
        "[surveys.NAME]."
    )
    if "columns" in options:
        blocks = _wide_blocks(table, options["columns"], years, stages, place)
    else:
        blocks = [_long_block(table, options, stages, notes)]
    found = [item for block in blocks for item in _observations(table, years, block)]
    if column := population_column(table, options):
        whose = {row: name for name, (_, rows) in parts(table, column).items() for row in rows}
        found = [item._replace(population=whose[item.row]) for item in found]
    observed = [item for item in found if not math.isnan(item.value)]
    if len(observed) < len(found) and "columns" not in options:
        empty = [table.rows[item.row].number for item in found if math.isnan(item.value)]
        notes.append(f"Rows {spans(empty)} of the indices have no index, and count as gaps.")
    seen: dict[tuple[int, str, str, str], Observation] = {}
    for item in observed:
        first = seen.setdefault((*item[:3], item.population), item)
        if first is not item and first.row == item.row:
            raise StudyError(
                f"{place}.columns: two entries, for '{first.index_column}' and "
                f"'{item.index_column}', both give survey '{item.survey}' of {item.stage} in "
                f"{item.year}. Give each its own 'survey' or its own 'years'."
            )
        if first is not item:
            raise table.duplicate(
                item.row,
                first.row,
                item.index_column,
                f"both give survey '{item.survey}' of {item.stage} in {item.year}",
                "Delete one only if it is wrong. Give different surveys different names, and "
                "combine the parts of one index.",
            )
    return observed, {
        name for block in blocks for name in (block.index_, block.se, block.cv) if name
    }


class _Block(NamedTuple):
    """Rows that share their index and error columns."""

    rows: Sequence[int]
    stages: Sequence[str]
    surveys: Sequence[str]
    index_: str
    se: str | None
    cv: str | None


def _long_block(
    table: Table, options: dict[str, Any], stages: Sequence[str], notes: list[str]
) -> _Block:
    def column(key: str) -> str | None:
        return table.require(options[key]) if key in options else table.find(key)

    found = {key: column(key) for key in LONG_COLUMNS}
    stage, survey, index = found["stage"], found["survey"], found["index"]
    if index is None or (stage is None and len(stages) > 1):
        absent = "index" if index is None else "stage"
        raise StudyError(
            f"{table.place}: no column '{absent}'. {suggestion(absent, table.header)} A table with "
            "a column for each survey needs [[indices.columns]] in the study file."
        )
    others = [
        name
        for name in table.header
        if name not in found.values() and name != table.find(POPULATION)
    ]
    if others and not (found["se"] or found["cv"]):
        notes.append(
            f"The indices have no column 'se' or 'cv'. If {listing(others)} holds standard errors, "
            "rename it or map it in the study file."
        )
    rows = range(len(table.rows))
    row_stages = [stages[0]] * len(rows)
    if stage is not None:
        table.aliases["stage"] = stage
        texts = enumerate(table.texts(stage))
        row_stages = [choice(table, row, "stage", text, stages) for row, text in texts]
    names = row_stages
    if survey is not None:
        names = table.texts(survey) if table.checked else table.labels(survey)
        named = {stage for stage, name in zip(row_stages, names, strict=True) if name}
        indexed = ~np.isnan(table.numbers(index))
        for row in (r for r in rows if indexed[r] and not names[r] and row_stages[r] in named):
            message = f"other rows of {row_stages[row]} name their survey. Name it on every row."
            raise table.error(row, survey, message)
    surveys, spelling = [], dict[str, str]()
    for row, name in enumerate(names):
        surveys.append(spelling.setdefault(fold(name or row_stages[row]), name or row_stages[row]))
    return _Block(rows, row_stages, surveys, index, found["se"], found["cv"])


def _wide_blocks(
    table: Table, columns: Any, years: np.ndarray, stages: Sequence[str], place: str
) -> list[_Block]:
    if not isinstance(columns, list | tuple):
        raise StudyError(f"{place}: write each survey's columns under its own [[indices.columns]].")
    unread: dict[str, np.ndarray] = {}
    spelling: dict[str, str] = {}
    blocks: list[_Block] = []
    unnamed: dict[str, list[int]] = {}
    for number, entry in enumerate(columns, 1):
        here = f"{place}.columns, entry {number}"
        given = settings.keyed(entry, ("stage", "survey", "index", "se", "cv", "years"), here)
        if "stage" not in given or "index" not in given:
            raise StudyError(f"{here}: give both 'stage' and 'index', the column that holds it.")
        stage = match_name(given["stage"], stages, "stage", here)
        survey = settings.text(given.get("survey", stage), f"{here}, survey").strip()
        survey = spelling.setdefault(fold(survey), survey)
        chosen = np.ones(len(years), bool)
        if "years" in given:
            first, last = settings.year_range(given["years"], f"{here}, years")
            chosen = (years >= first) & (years <= last)
        index = table.require(given["index"])
        se, cv = (table.require(given[key]) if key in given else None for key in ("se", "cv"))
        unread[index] = unread.get(index, ~np.isnan(table.numbers(index))) & ~chosen
        if "survey" not in given:
            unnamed.setdefault(stage, []).append(len(blocks))
        rows = np.flatnonzero(chosen).tolist()
        blocks.append(_Block(rows, [stage] * len(years), [survey] * len(years), index, se, cv))
    for stage, positions in unnamed.items():
        own = {position: blocks[position] for position in positions}
        if len(names := dict.fromkeys(block.index_ for block in own.values())) < 2:
            continue
        seen = np.concatenate(
            [years[b.rows][~np.isnan(table.numbers(b.index_)[b.rows])] for b in own.values()]
        )
        if len(set(seen)) == len(seen):
            table.note(
                f"columns {listing(names)} share no year, and are read as one survey of {stage}. "
                "If their gear differs, give each its own 'survey'."
            )
            continue
        for position, block in own.items():
            survey = spelling.setdefault(fold(block.index_), block.index_)
            blocks[position] = block._replace(surveys=[survey] * len(years))
    for index, left in unread.items():
        if left.any():
            raise StudyError(
                f"{place}.columns: no entry covers column '{index}' in {spans(years[left])}. "
                "Widen an entry's years, or add an entry for those."
            )
    return blocks


def _observations(table: Table, years: np.ndarray, block: _Block) -> Iterator[Observation]:
    index = table.numbers(block.index_)
    gaps = np.full(len(index), np.nan)
    se, cv = (table.numbers(name) if name else gaps for name in (block.se, block.cv))
    if block.cv:
        precision.check_cv(table, block.cv, cv)
    series = [(block.stages[row], block.surveys[row]) for row in block.rows]
    for kind, name, errors in (("se", block.se, se), ("cv", block.cv, cv)):
        if name:
            precision.note_units(table, kind, name, errors[block.rows], index[block.rows], series)
    for row in block.rows:
        if index[row] < 0 and len(np.unique(index[index < 0])) > 2:
            message = (
                f"an index cannot be negative ({index[row]:g}). If these are logarithms or "
                "anomalies, give the abundances that they were made from."
            )
            raise table.error(row, block.index_, message)
        if index[row] < 0:
            raise table.error(
                row,
                block.index_,
                f"an index cannot be negative ({index[row]:g}). If this marks a missing survey, "
                f"leave the cell empty or set missing = [{index[row]:g}] for this table.",
            )
        from_cv = cv[row] * index[row]
        error, column = (from_cv, block.cv) if np.isnan(se[row]) else (se[row], block.se)
        # Whether a zero may have no error depends on its survey's detection limit.
        if (error < 0 or (error == 0 and index[row] > 0)) and not np.isnan(index[row]):
            raise table.error(row, str(column), no_error(error))
        if index[row] > 0 and abs(from_cv - error) > 0.05 * error + 0.005 * index[row]:
            message = f"cv × index is {from_cv:g}, but se is {error:g}. Keep one of the columns."
            raise table.error(row, str(block.cv), message)
        yield Observation(
            int(years[row]),
            block.stages[row],
            block.surveys[row],
            float(index[row]),
            float(error),
            row,
            block.index_,
            block.se or block.cv or "se",
            float(cv[row]),
        )


def no_error(se: float) -> str:
    return (
        f"the standard error is {se:g}, and must be above zero. Give the survey's standard error, "
        'or leave the cell empty and set extra_sd = "estimate".'
    )


def as_frame(
    observed: list[Observation], stages: Sequence[str], place: str, *, every_stage: bool
) -> pd.DataFrame:
    """The long table, in an order that does not depend on the file's."""
    if not (observed or every_stage):
        raise StudyError(f"{place}: it holds no index in the study's years. Check 'years'.")
    for stage in stages:
        items = [item for item in observed if item.stage == stage]
        if (items or every_stage) and not any(item.value > 0 for item in items):
            raise StudyError(
                f"{place}: stage '{stage}' is never observed{' above zero' if items else ''}, so "
                "survival into and out of it cannot be told apart. Add its indices, or leave it "
                "out of 'stages'."
            )
        limits.require_at_most(
            len({item.survey for item in items}),
            limits.SURVEYS_PER_STAGE,
            f"surveys of {stage}",
            place,
            "A survey keeps one name in every year; combine stations into one index.",
        )
    ordered = sorted(observed, key=lambda item: (item.year, stages.index(item.stage), item.survey))
    frame = pd.DataFrame([item[:5] for item in ordered], columns=list(LONG_COLUMNS[:5]))
    if any(item.population for item in ordered):
        order = {name: at for at, name in enumerate(dict.fromkeys(i.population for i in observed))}
        frame.insert(0, POPULATION, [item.population for item in ordered])
        frame = frame.sort_values(POPULATION, key=lambda c: c.map(order), kind="stable")
    return frame.reset_index(drop=True)
