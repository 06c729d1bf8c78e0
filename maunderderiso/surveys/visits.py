"""The long table of visits, and its covariates gathered by site, season or region."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, find_name, fold, listing, spans
from maunderderiso.reporting.archives import Record
from maunderderiso.surveys import visit_columns
from maunderderiso.surveys.formulas.design import Formula, Where, as_text
from maunderderiso.tables import columns, limits
from maunderderiso.tables.sources import Checked, source_options
from maunderderiso.tables.table import Table

KEYS = ["site", "y", "season", "month", "region"]


def _read_keys(table: Table, given: pd.DataFrame | None, keys: Sequence[str]) -> dict[str, Any]:
    if (
        "season" in keys
        and not table.find("season")
        and (alike := visit_columns.season_like(table))
    ):
        raise StudyError(f"{table.place}: no column 'season'. If '{alike[0]}' is it, rename it.")
    frame: dict[str, Any] = {}
    for key in dict.fromkeys(["site", *["season"] * bool(table.find("season")), *keys]):
        if key in ("site", "region"):
            frame[key] = visit_columns.read_labels(table, key, given)
        else:
            frame[key] = visit_columns.read_column(table, key, given, labels=True)
        columns.refuse(table, key, pd.isna(frame[key]), "the cell is empty. Fill it in.")
        if isinstance(frame[key], pd.Categorical):
            frame[key] = frame[key].remove_unused_categories()
    visit_columns.refuse_summaries(table, frame["site"].tolist())
    return frame


@dataclass(frozen=True)
class Visits:
    """`frame` has the keys, y and the formulas' columns, with a row for each of the table's.

    `notes` are of what may be a mistake. `remarks` account for the rest of the reading.
    """

    table: Table
    frame: pd.DataFrame
    notes: list[str]
    remarks: list[str]

    @classmethod
    def read(
        cls, source: object, formulas: Sequence[Formula], keys: Sequence[str] = ()
    ) -> "Visits":
        notes: list[str] = []
        table = columns.open_table(source, "visits", KEYS, notes)
        given = source_options(source, ("columns",), "visits")["file"]
        given = given.frame if isinstance(given, Checked) else given
        given = given if isinstance(given, pd.DataFrame) else None
        frame = _read_keys(table, given, keys)
        unit = pd.DataFrame(frame).groupby(list(frame), observed=True).ngroup().to_numpy()
        keys = list(frame)
        frame["y"] = columns.numbers(table, "y", 0, limits.COUNT, whole=True, gaps=True)
        if not np.nansum(frame["y"]):
            raise StudyError(
                f"{table.place}: column 'y' has no detections, so nothing can be fitted."
            )
        factors = [factor for formula in formulas for factor in formula.factors.values()]
        wrapped = {fold(factor.columns[0]) for factor in factors if factor.wrapper == "C"}
        groups = [formula.group for formula in formulas if formula.group]
        named = [column for formula in formulas for column in formula.columns]
        wrapped |= set(map(fold, groups)) - set(map(fold, named))
        for name in (*named, *groups):
            if table.require(name) == table.require("y"):
                raise StudyError(
                    f"{table.place}: '{name}' is the response, so no formula may use it."
                )
            if same := find_name(name, frame):
                frame[name] = frame[same]
            else:
                frame[name] = visit_columns.read_column(
                    table, name, given, labels=fold(name) in wrapped
                )
        # Regional abundance takes tows as samples of a region, and not as repeats at a site.
        if "region" not in keys and not table.checked:
            visit_columns.note_pooling(table, unit, keys)
        remarks: list[str] = []
        replace(table, notes=remarks).account(["season"])
        if len(missed := np.flatnonzero(np.isnan(frame["y"]))):
            remarks.append(f"Read as missed visits, since y is empty: {table.row_list(missed)}.")
        return cls(table, pd.DataFrame(frame), notes, remarks)

    def as_table(self) -> pd.DataFrame:
        """The frame as it can be read again: a column that was spelt in two ways is there once."""
        return self.frame.loc[:, ~self.frame.columns.map(fold).duplicated()].copy()

    @property
    def made(self) -> np.ndarray:
        """The rows of the visits that were not missed."""
        return np.flatnonzero(self.frame["y"].notna())

    @property
    def made_frame(self) -> pd.DataFrame:
        return self.frame.iloc[self.made]

    def codes(self, key: str) -> np.ndarray:
        """Each made visit's position among the sites, or the regions."""
        return self.frame[key].cat.codes.to_numpy()[self.made]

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
        over_new_year = max(1, listed[0] + 12 - listed[-1])
        if key == "month" and listed[-1] <= 12 and np.diff(listed).max() > over_new_year:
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
        """Each made visit's season or month."""
        return pd.to_numeric(self.frame[key].astype(object)).to_numpy(int)[self.made]

    def gather(
        self, formula: Formula, units: pd.DataFrame, *, average: bool = False, offsets: bool = True
    ) -> tuple[pd.DataFrame, Where]:
        """A formula's columns for each row of `units`, whose columns are keys.

        A covariate must be the same in all a unit's visits, unless it is to be averaged. A unit
        with no value takes it from one of its keys, if the covariate never varies within that key.
        That is noted, for the columns of offsets too unless `offsets` is false.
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
            noted = fold(name) not in keys and (offsets or name in formula.covariates)
            if noted:
                self._note_gaps(name, own, average=average)
            all_but_one = ([key for key in keys if key != out] for out in keys)
            for by in [keys, *all_but_one, *([key] for key in keys)]:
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
                    if noted and filled is not None:
                        self._note_copied(name, wanted[filled.isna() & more.notna()], own, by)
                    filled = more if filled is None else filled.fillna(more)
                if filled is not None and filled.notna().all():
                    break
            found[name] = filled

        def where(row: int, column: str) -> str:
            unit = ", ".join(f"{key} {wanted[key][row]}" for key in keys)
            return f"{self.table.place}, {unit}, column '{column}'"

        return found, where

    def _note_gaps(self, name: str, own: pd.DataFrame, *, average: bool) -> None:
        """Of visits that lack a covariate which others to their unit have."""
        given = self.frame[name].notna()
        others = given.groupby([own[key] for key in own]).transform("any")
        if len(rows := np.flatnonzero(~given & others & self.frame["y"].notna())):
            source = "the mean of the other tows in" if average else "that of the other visits to"
            replace(self.table, notes=self.remarks).note(
                f"column '{name}' is empty in {self.table.row_list(rows)}. Its value is taken as "
                f"{source} the same {listing(own)}."
            )

    def _note_copied(
        self, name: str, units: pd.DataFrame, own: pd.DataFrame, by: list[str]
    ) -> None:
        """Copying is routine only for units with no visit, of a covariate seen to be constant."""
        if units.empty:
            return
        visited = len(units.merge(own.iloc[self.made].drop_duplicates()))
        constant = own[self.frame[name].notna()].drop_duplicates().duplicated(by).any()
        first = ", ".join(f"{key} {value}" for key, value in units.iloc[0].items())
        more = f" and {len(units) - 1:,} more" if len(units) > 1 else ""
        replace(self.table, notes=self.notes if visited or not constant else self.remarks).note(
            f"column '{name}' has no value for {first}{more}, so it is copied from other rows of "
            f"the same {listing(by)}. If it differs among them, enter it."
        )

    def units(self, keys: list[str]) -> tuple[pd.DataFrame, np.ndarray]:
        """The units that were visited, in order, and each made visit's position among them."""
        made = self.made_frame
        position = made.groupby(keys, observed=True).ngroup().to_numpy()
        units = made[keys].iloc[np.unique(position, return_index=True)[1]].reset_index(drop=True)
        if unvisited := len(self.frame[keys].drop_duplicates()) - len(units):
            kind = "sites" if keys == ["site"] else f"pairs of {listing(keys)}"
            self.notes.append(
                f"Left out, since every visit was missed: {unvisited:,} of the {kind}."
            )
        return units, position

    def take_notes(self, notes: Sequence[str], remarks: Sequence[str]) -> None:
        """Keep what was said when the table was first read, since `frame` no longer shows it."""
        self.notes[:], self.remarks[:] = notes, remarks

    def record(self) -> Record:
        table = self.as_table()
        factors = table.select_dtypes("category")
        levels = {name: column.cat.categories.tolist() for name, column in factors.items()}
        table = table.astype(dict.fromkeys(levels, object))
        return {"visits": table, "levels": levels, "notes": self.notes, "remarks": self.remarks}


def from_record(record: Record) -> Checked:
    kinds = {name: pd.CategoricalDtype(levels) for name, levels in record["levels"].items()}
    return Checked(record["visits"].astype(kinds))
