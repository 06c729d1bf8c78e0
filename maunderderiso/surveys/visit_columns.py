"""A survey table's columns as numbers or factors, and signs that unlike visits are pooled."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, fold, listing
from maunderderiso.surveys.formulas.design import Column, Where, as_text
from maunderderiso.tables import cells, columns
from maunderderiso.tables.sources import read_table
from maunderderiso.tables.table import Table

_SUMMARIES = {"total", "totals", "subtotal", "grand_total", "sum", "mean", "average"}
# Headings, as `cells.label_key` spells them, of what should not change among repeated visits.
_SEASON = re.compile(
    r"(?!.*(day|photo|young)).*(year|season|saison|jahr|annee|cohort|session|period).*"
    r"|.*yrs?|wy|ano|ar"
)
_POPULATION = re.compile(r"region|species|spp?\.?|taxon|(life)?stage")
_VISIT = re.compile(r"(visit|replicate|rep|occasion)\.?(no\.?|num|number|id)?")
_YEAR_OF_DATE = r"^((?:19|20)\d\d)[-/.]\d\d?[-/.]\d|\w[-/. ]((?:19|20)\d\d)(?: |$)"


def factor(texts: Sequence[str], levels: Sequence[str] | None = None) -> "pd.Categorical[str]":
    levels = sorted(set(texts) - {""}) if levels is None else levels
    return pd.Categorical.from_codes(
        pd.Index(levels).get_indexer(pd.Index(texts)), pd.Index(levels)
    )


def _as_given(table: Table, name: str, frame: pd.DataFrame | None) -> pd.Series | pd.Index | None:
    """The column as the user's data frame holds it, whose type says what it is meant to be."""
    if frame is None:
        return None
    if name in list(frame.columns):
        return frame[name]
    return frame.index.get_level_values(name) if name in frame.index.names else None


def read_labels(table: Table, name: str, frame: pd.DataFrame | None) -> "pd.Categorical[str]":
    """A factor. A data frame's own order of levels is kept, since the first is the reference."""
    own = table.require(name)
    texts = table.texts(own) if table.checked else table.labels(own)
    given = _as_given(table, own, frame)
    if given is None or not isinstance(given.dtype, pd.CategoricalDtype):
        return factor(texts)
    levels = as_text(given.dtype.categories.to_series())
    if not table.checked:
        spelt = {cells.label_key(text): text for text in set(texts)}
        levels = [spelt.get(cells.label_key(level)) or level for level in levels]
    return factor(texts, list(dict.fromkeys([*levels, *filter(None, texts)])))


def read_column(table: Table, name: str, frame: pd.DataFrame | None, *, labels: bool) -> Column:
    """Numbers, or a factor. Text among numbers is a mistake, unless the column holds `labels`."""
    own = table.require(name)
    texts, given = set(table.texts(own)) - {""}, _as_given(table, own, frame)
    if given is not None and (
        isinstance(given.dtype, pd.CategoricalDtype)
        # Whole numbers that a data frame holds as text were made text on purpose.
        or (pd.api.types.infer_dtype(given) == "string" and "".join(texts).isdigit())
    ):
        return read_labels(table, name, frame)
    numeric = [cells.is_number(text) for text in texts]
    if texts and not table.checked and not (all(numeric) if labels else any(numeric)):
        words = sorted(text for text in texts if not cells.is_number(text))
        if len(words) <= sum(numeric):
            table.note(
                f"column '{own}' has {listing(map(repr, words), 4)} among numbers. Each is read "
                "as a label of its own."
            )
        return read_labels(table, name, frame)
    values = columns.numbers(table, name, gaps=True)
    if not table.checked and (merged := _merged(table.texts(own), values)):
        found = f"column '{own}' has {listing(map(repr, merged), 4)}, which are read as"
        if labels:
            table.note(f"{found} different labels.")
            return read_labels(table, name, frame)
        table.note(f"{found} one number. If they are different labels, write C({name}).")
    return values


def _merged(texts: Sequence[str], values: np.ndarray) -> list[str]:
    """Some labels, such as 1.1 and 1.10, that differ but are the same number."""
    spellings: dict[str, dict[str, str]] = {}
    for text, value in sorted(set(zip(texts, as_text(pd.Series(values)), strict=True))):
        # A number with more digits than we keep is a label only if it is whole.
        if value != "nan" and (text.isdigit() or len(text) < 15):
            digits = re.sub(r"\D", "", text)  # so 2,000 is 2000, as 7.0 is 7
            key = digits if digits == value else re.sub(r"[.,]0+$|\D", "", text)
            spellings.setdefault(value, {})[key] = text
    return min((sorted(same.values()) for same in spellings.values() if len(same) > 1), default=[])


def refuse_summaries(table: Table, sites: Sequence[str]) -> None:
    summary = np.array([fold(site).rstrip(":") in _SUMMARIES for site in sites])
    message = "this looks like a summary of other rows. Delete it, or rename the site."
    columns.refuse(table, "site", summary & (not table.checked), message)


def season_like(table: Table) -> list[str]:
    return [name for name in table.header if _SEASON.fullmatch(cells.label_key(name))]


def note_pooling(table: Table, unit: np.ndarray, keys: Sequence[str]) -> None:
    """Visits to one unit are repeats on one closed population. Say if a column denies it."""
    same, seasonal = f"the same {listing(keys)}", season_like(table)
    for position, name in enumerate(table.header):
        if name in map(table.find, [*keys, "y"]):
            continue
        texts = pd.Series([cells.as_text(row.cells[position]) for row in table.rows])
        heading, texts = cells.label_key(name), texts[texts != ""]
        if _VISIT.fullmatch(heading):
            repeats = texts.index[pd.DataFrame({0: unit[texts.index], 1: texts}).duplicated()]
            if len(repeats):
                table.note(
                    f"column '{name}' repeats a value for {same}, in {table.row_list(repeats)}. "
                    "Each row is read as another visit. Check for copied rows, or for seasons or "
                    "sites that have not been told apart."
                )
            continue
        remedy = "If it is the season, name it 'season'."
        if _POPULATION.fullmatch(heading):
            remedy = "Give each its own site names, or its own fit."
        elif name not in seasonal:
            if "season" in keys:  # a winter's dates may well be in two years
                continue
            if not (name not in table.used and texts.str.fullmatch(r"(19|20)\d\d").all()):
                if not texts[:20].str.extract(_YEAR_OF_DATE).notna().any(axis=None):
                    continue
                texts = texts.str.extract(_YEAR_OF_DATE).fillna("").sum(axis=1)
                remedy = "They are in different years: add a column 'season' if those are seasons."
        spelt = {text: cells.label_key(text) for text in set(texts)}
        if texts.map(spelt).groupby(unit[texts.index]).nunique().max() > 1:
            table.note(
                f"column '{name}' differs among visits to {same}, yet they are read as repeated "
                f"visits to one closed population. {remedy}"
            )


def read_new(new: object, fitted: pd.DataFrame) -> tuple[pd.DataFrame, Where]:
    """Rows to predict for, with the columns of `fitted`, each of the same type and spelling."""
    if not isinstance(new, pd.DataFrame) or not len(new):
        raise StudyError("predict: give the new rows as a data frame.")
    table = read_table({"file": new.assign(_row=0)}, "new", "_row", [])
    if len(table.rows) != len(new):
        raise StudyError("predict: some of the new rows are notes or headings. Delete them.")
    frame = pd.DataFrame(index=range(len(new)))
    for name, column in fitted.items():
        if pd.api.types.is_numeric_dtype(column):
            frame[name] = columns.numbers(table, str(name), gaps=True)
            continue
        levels = set(as_text(column))
        spelt = {cells.label_key(level): level for level in sorted(levels)}
        texts = table.texts(table.require(str(name)))
        frame[name] = factor(
            [text if text in levels else spelt.get(cells.label_key(text), text) for text in texts]
        )
    return frame, table.where
