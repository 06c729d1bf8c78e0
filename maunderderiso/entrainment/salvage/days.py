"""The daily records that Deriso's salvage rule is fitted to."""

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.tables import columns, series
from maunderderiso.tables.table import Table

COLUMNS = ["date", "flow", "turbidity", "salvage", "abundance"]
DIVIDED = "Salvage is divided by the column 'abundance'."
OUTSIDE = "outside the months"
_FEWEST_DAYS = 30
_DATE_FORMS = ("ISO", "%m/%d/%Y", "%d/%m/%Y", "%d.%m.%Y", "%Y/%m/%d", "%d %b %Y", "%d-%b-%Y")


def _read_as(form: str, texts: Sequence[str]) -> list[datetime.date]:
    """The dates up to the first that is not in this form."""
    dates = []
    for text in texts:
        try:
            if form == "ISO":
                dates.append(datetime.datetime.fromisoformat(text).date())
            else:
                dates.append(datetime.datetime.strptime(text, form).date())
        except ValueError:
            break
    return dates


def _dates(table: Table) -> list[datetime.date]:
    """One form must read the whole column, and no other may read it differently."""
    column = table.require("date")
    texts = table.texts(column)
    columns.refuse(table, "date", np.array(texts) == "", "the cell is empty. Fill it in.")
    readings = [_read_as(form, texts) for form in _DATE_FORMS]
    whole = [dates for dates in readings if len(dates) == len(texts)]
    if not whole:
        row = max(map(len, readings))
        message = f"'{texts[row][:40]}' cannot be read as a date. Write every one like 2009-01-31."
        raise table.error(row, column, message)
    for row, (date, *others) in enumerate(zip(*whole, strict=True)):
        if rival := next((other for other in others if other != date), None):
            message = f"'{texts[row]}' could be {date} or {rival}. Write it as one of those."
            raise table.error(row, column, message)
    return whole[0]


def read_days(source: object, notes: list[str]) -> pd.DataFrame:
    """In order of date, with salvage divided by the abundance index if there is one."""
    table = columns.open_table(source, "days", COLUMNS, notes)
    days = pd.DataFrame({"date": [date.isoformat() for date in _dates(table)]})
    columns.refuse_duplicates(table, days)
    days["flow"] = columns.numbers(table, "flow", gaps=True)
    days["turbidity"] = columns.numbers(table, "turbidity", 0, gaps=True)
    days["salvage"] = columns.numbers(table, "salvage", 0, gaps=True)
    if table.find("abundance"):
        index = columns.numbers(table, "abundance", 0, gaps=True)
        message = (
            "salvage cannot be divided by 0. Enter the smallest index that could be seen, or "
            "empty the cell to leave that day out."
        )
        columns.refuse(table, "abundance", index == 0, message)
        days["salvage"] /= index
        notes.append(DIVIDED)
    table.account(["abundance"])
    return days.sort_values("date", ignore_index=True)


def usable(days: pd.DataFrame, months: Sequence[int]) -> pd.DataFrame:
    """The days, with the mean turbidity of the three before, and the reason if one is not used."""
    wanted = list(series.months(months, "months"))
    dates = days["date"].to_numpy(str).astype("datetime64[D]")
    by_day = pd.Series(days["turbidity"].to_numpy(), dates.astype(int))
    before = np.mean([by_day.reindex(by_day.index - lag).to_numpy() for lag in (1, 2, 3)], axis=0)
    reasons = {
        OUTSIDE: ~np.isin(dates.astype("datetime64[M]").astype(int) % 12 + 1, wanted),
        "no flow or salvage": days[["flow", "salvage"]].isna().any(axis=1).to_numpy(),
        "flow not negative": (days["flow"] >= 0).to_numpy(),
        "no turbidity for the three days before": np.isnan(before),
    }
    reason = np.select(list(reasons.values()), list(reasons), "")
    days = days.assign(prior_turbidity=before, left_out=reason)
    used = days[reason == ""]
    if len(used) < _FEWEST_DAYS:
        raise StudyError(
            f"days: the rule needs {_FEWEST_DAYS} usable days, and has {len(used)}. "
            f"{census(days)} Reverse flow must be negative."
        )
    for name in ("flow", "prior_turbidity", "salvage"):
        if used[name].nunique() < 2:
            raise StudyError(f"days: {name} never varies on the usable days. Check the column.")
    return days


def census(days: pd.DataFrame) -> str:
    counts = days["left_out"][days["left_out"] != ""].value_counts()
    left = "; ".join(f"{reason}, {number:,}" for reason, number in counts.items())
    return f"Days left out: {left or 'none'}."
