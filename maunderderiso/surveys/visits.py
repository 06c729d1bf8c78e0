"""The long table of visits, and its covariates gathered by site, season or region."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, find_name, fold, listing, spans
from maunderderiso.study import columns, limits, numerals
from maunderderiso.study.tables import Table
from maunderderiso.surveys.formula import Formula, Where, as_text

KEYS = ["site", "y", "season", "month", "region"]
_SUMMARIES = {"total", "totals", "subtotal", "grand_total", "sum", "mean", "average"}


def _factor(texts: Sequence[str], levels: Sequence[str] | None = None) -> Any:
    levels = sorted(set(texts) - {""}) if levels is None else levels
    return pd.Categorical.from_codes(
        pd.Index(levels).get_indexer(pd.Index(texts)), pd.Index(levels)
    )


def _refuse_summaries(table: Table, sites: Sequence[str]) -> None:
    summary = np.array([fold(site).rstrip(":") in _SUMMARIES for site in sites])
    message = "this looks like a summary of other rows. Delete it, or rename the site."
    columns.refuse(table, "site", summary, message)


def read_column(table: Table, name: str, source: Any, *, labels: bool) -> Any:
    """Numbers, or a factor. Text among numbers is a mistake, unless the column holds `labels`."""
    own = table.require(name)
    texts = table.texts(own)
    if isinstance(source, pd.DataFrame) and own in source:
        if isinstance(source[own].dtype, pd.CategoricalDtype):
            levels = as_text(source[own].cat.categories.to_series())
            return _factor(texts, list(dict.fromkeys([*levels, *filter(None, texts)])))
        # Whole numbers that a data frame holds as text were made text on purpose.
        if pd.api.types.infer_dtype(source[own]) == "string" and "".join(texts).isdigit():
            return _factor(texts)
    filled = {text for text in texts if text.casefold() not in numerals.GAPS}
    numeric = [any(numerals.parse(text, mark) is not None for mark in ".,") for text in filled]
    if filled and not (all(numeric) if labels else any(numeric)):
        return _factor(texts)
    return columns.numbers(table, name, gaps=True)


@dataclass(frozen=True)
class Visits:
    """`frame` has the keys, y and the formulas' columns, with a row for each of the table's."""

    table: Table
    frame: pd.DataFrame
    notes: list[str]

    @classmethod
    def read(
        cls,
        source: Any,
        formulas: Sequence[Formula],
        keys: Sequence[str] = (),
    ) -> "Visits":
        notes: list[str] = []
        table = columns.open_table(source, "visits", KEYS, notes)
        frame: dict[str, Any] = {}
        for key in dict.fromkeys(["site", *["season"] * bool(table.find("season")), *keys]):
            texts = columns.labels(table, key)
            if key == "site":
                _refuse_summaries(table, texts)
            found = read_column(table, key, source, labels=True)
            if isinstance(found, pd.Categorical):
                frame[key] = found.remove_unused_categories()
            else:
                frame[key] = _factor(texts) if key in ("site", "region") else found
            columns.refuse(table, key, pd.isna(frame[key]), "the cell is empty. Fill it in.")
        frame["y"] = columns.numbers(table, "y", 0, limits.COUNT, whole=True, gaps=True)
        if not np.nansum(frame["y"]):
            raise StudyError(
                f"{table.place}: column 'y' has no detections, so nothing can be fitted."
            )
        factors = [factor for formula in formulas for factor in formula.factors.values()]
        wrapped = {factor.columns[0] for factor in factors if factor.wrapper == "C"}
        for name in (c for formula in formulas for c in formula.columns):
            if table.require(name) == table.require("y"):
                raise StudyError(
                    f"{table.place}: '{name}' is the response, so no formula may use it."
                )
            same = find_name(name, frame)
            frame[name] = (
                frame[same] if same else read_column(table, name, source, labels=name in wrapped)
            )
        return cls(table, pd.DataFrame(frame), notes)

    def as_table(self) -> pd.DataFrame:
        """The frame as it can be read again: a column that was spelt in two ways is there once."""
        return self.frame.loc[:, ~self.frame.columns.map(fold).duplicated()].copy()

    @property
    def made(self) -> np.ndarray:
        """The rows of the visits that were not missed."""
        return np.flatnonzero(self.frame["y"].notna())

    def where(self, rows: np.ndarray) -> Where:
        return lambda row, column: self.table.where(rows[row], self.table.require(column))

    def steps(self, key: str) -> np.ndarray:
        """The evenly spaced values that a key runs through, those with no visit included."""
        values = pd.to_numeric(self.frame[key].astype(object), errors="coerce").to_numpy(float)
        message = f"number each {key} in order, with whole numbers such as 2004."
        columns.refuse(self.table, key, ~(values % 1 == 0), message)
        listed = np.unique(values).astype(int)
        if len(listed) < 2:
            raise StudyError(
                f"{self.table.place}: this model needs at least two values of '{key}'."
            )
        if (
            key == "month"
            and listed[-1] <= 12
            and np.diff(listed).max() > max(1, listed[0] + 12 - listed[-1])
        ):
            raise StudyError(
                f"{self.table.place}: the months {spans(listed)} seem to cross the new year. "
                "Number them in order, with January as 13."
            )
        step = int(np.gcd.reduce(np.diff(listed)))
        count = int(listed[-1] - listed[0]) // step + 1
        limits.require_at_most(
            count, limits.YEARS, f"steps of {key}", self.table.place, "Check them."
        )
        every = listed[0] + step * np.arange(count)
        if absent := set(every.tolist()) - set(values[self.made].tolist()):
            self.notes.append(
                f"There are no visits for {key} {spans(absent)}; the model runs through."
            )
        if step > 1:
            self.notes.append(f"One step of the model is {step} units of {key}.")
        return every

    def numbered(self, key: str) -> np.ndarray:
        return pd.to_numeric(self.frame[key].astype(object)).to_numpy(int)

    def gather(
        self, formula: Formula, units: pd.DataFrame, *, average: bool = False
    ) -> tuple[pd.DataFrame, Where]:
        """A formula's columns for each row of `units`, whose columns are keys.

        A covariate must be the same in all a unit's visits, unless it is to be averaged. A unit
        with no value takes it from one of its keys, if the covariate never varies within that key.
        """
        keys = [str(key) for key in units]
        own = pd.DataFrame({key: as_text(self.frame[key]) for key in keys})
        wanted = pd.DataFrame({key: as_text(units[key]) for key in keys})
        found = units.reset_index(drop=True).copy()
        for name in (name for name in formula.columns if name not in keys):
            values = self.frame[name]
            if average and pd.api.types.is_numeric_dtype(values):
                # Adding to the least keeps a value that all tows share exact.
                cells = [own[key] for key in keys]
                least = values.groupby(cells).transform("min")
                values = least + (values - least).groupby(cells).transform("mean")
            known, filled = own.assign(_value=values).dropna(), None
            for by in [
                keys,
                *([k for k in keys if k != out] for out in keys),
                *([k] for k in keys),
            ]:
                distinct = known.drop_duplicates([*by, "_value"])
                clash = distinct.index[distinct.duplicated(by)] if by else [0]
                if len(clash) and by is keys:
                    raise StudyError(
                        f"{self.table.where(clash[0], self.table.require(name))}: it differs from "
                        f"an earlier visit to the same {listing(keys)}, but the {formula.place} "
                        "formula needs one value for each. Correct it, or use it for detection."
                    )
                if not len(clash):
                    more = wanted[by].merge(distinct[[*by, "_value"]], "left", by)["_value"]
                    filled = more if filled is None else filled.fillna(more)
                if filled is not None and filled.notna().all():
                    break
            found[name] = filled

        def where(row: int, column: str) -> str:
            unit = ", ".join(f"{key} {wanted[key][row]}" for key in keys)
            return f"{self.table.place}, {unit}, column '{column}'"

        return found, where

    def units(self, keys: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        """The units that were visited, in order, and each made visit's position among them."""
        made = self.frame.iloc[self.made]
        position = made.groupby(keys, observed=True).ngroup().to_numpy()
        units = made[keys].iloc[np.unique(position, return_index=True)[1]].reset_index(drop=True)
        if unvisited := len(self.frame[keys].drop_duplicates()) - len(units):
            kind = "sites" if keys == ["site"] else f"pairs of {listing(keys)}"
            self.notes.append(
                f"Left out, since every visit was missed: {unvisited:,} of the {kind}."
            )
        return units, position

    def record(self) -> dict[str, Any]:
        table = self.as_table()
        factors = table.select_dtypes("category")
        levels = {name: column.cat.categories.tolist() for name, column in factors.items()}
        return {"visits": table.astype(dict.fromkeys(levels, object)), "levels": levels}


def from_record(record: dict[str, Any]) -> pd.DataFrame:
    kinds = {name: pd.CategoricalDtype(levels) for name, levels in record["levels"].items()}
    visits: pd.DataFrame = record["visits"].astype(kinds)
    return visits
