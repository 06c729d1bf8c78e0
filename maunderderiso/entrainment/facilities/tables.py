"""The facility counts and the mark-recapture trials."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from covariates.scaling import Moments
from maunderderiso.entrainment.facilities.equations import UNSAMPLED, Data, Months, Trials
from maunderderiso.errors import StudyError, listing, match_name
from maunderderiso.tables import columns, limits

COUNT_COLUMNS = ["facility", "year", "month", "count", "subsampling", "velocity", "exports"]
TRIAL_COLUMNS = ["facility", "release", "released", "recaptured", "velocity"]
RELEASES = ("forebay", "intake", "predator-free")


class Records(NamedTuple):
    """`counts` has two rows for each month, the first for the facility with the forebay."""

    counts: pd.DataFrame
    trials: pd.DataFrame
    forebay: str
    notes: list[str]

    def velocities(self, table: pd.DataFrame) -> np.ndarray:
        """Standardised by each facility's own mean and sd over the months."""
        standard = np.zeros(len(table))
        for facility, velocity in self.counts.groupby("facility")["velocity"]:
            moments, own = Moments.of(velocity.to_numpy()), table["facility"] == facility
            if moments.constant:
                raise StudyError(f"counts: the velocity at {facility} never varies. Check it.")
            filled = table["velocity"][own].fillna(moments.mean)
            standard[own] = (filled - moments.mean) / moments.sd
        return standard

    def data(self) -> Data:
        count, rate, exports = (
            self.counts[name].fillna(0).to_numpy(float).reshape(-1, 2)
            for name in ("count", "subsampling", "exports")
        )
        ratio = exports[:, 0] / exports.sum(axis=1)
        if Moments.of(ratio).constant:
            raise StudyError("counts: the ratio of the two exports never varies. Check it.")
        months = Months(
            count,
            np.where(rate > 0, np.log(np.where(rate > 0, rate, 1.0)), UNSAMPLED),
            self.velocities(self.counts).reshape(-1, 2),
            (ratio - 0.5) / ratio.std(ddof=1),
        )
        release = self.trials["release"].to_numpy()
        released, recaptured = self.trials[["released", "recaptured"]].to_numpy(float).T
        survives = (1.0 * (release == RELEASES[0]), 1.0 * (release != RELEASES[2]))
        return Data.of(
            months, Trials(released, recaptured, self.velocities(self.trials), *survives)
        )


def _read_counts(source: object, forebay: str, notes: list[str]) -> pd.DataFrame:
    table = columns.open_table(source, "counts", COUNT_COLUMNS, notes)
    limits.require_at_most(len(table.rows), 2 * limits.MONTHS, "rows", table.place, "Split it.")
    facility = columns.labels(table, "facility")
    if len(names := sorted(set(facility))) != 2:
        raise StudyError(
            f"{table.place}: the model has two facilities, and column 'facility' names "
            f"{listing(names)}. Correct it."
        )
    forebay = match_name(forebay, names, "facility", "forebay")
    frame = pd.DataFrame({"year": table.years(table.require("year"))})
    frame["month"] = columns.numbers(table, "month", 1, 12, whole=True).astype(int)
    frame["facility"] = facility
    columns.refuse_duplicates(table, frame)
    count = columns.numbers(table, "count", 0, gaps=True)
    expanded = "give the whole fish that were counted, not expanded salvage."
    columns.refuse(table, "count", count % 1 > 0, expanded)
    rate = columns.numbers(table, "subsampling", 0, 1, gaps=np.isnan(count))
    columns.refuse(
        table, "subsampling", (rate == 0) & (count > 0), "it is 0, yet fish were counted."
    )
    sampled = (rate > 0) & (count >= 0)
    if len(idle := np.flatnonzero((rate == 0) & (count == 0))):
        table.note(f"a subsampling of 0 in {table.row_list(idle)} means no samples, not no fish.")
    frame = frame.assign(
        count=np.where(sampled, count, np.nan),
        subsampling=np.where(sampled, rate, 0.0),
        velocity=columns.numbers(table, "velocity", 0, gaps=~sampled),
        exports=columns.numbers(table, "exports", 0),
    )
    months = frame.groupby(["year", "month"])
    alone = (
        "the other facility has no row for this month. Add one, with its exports; an empty count "
        "means no samples."
    )
    columns.refuse(table, "month", months.transform("size").to_numpy() < 2, alone)
    for name, lack in (("exports", "exported"), ("subsampling", "took samples")):
        none = months[name].transform("sum").to_numpy() == 0
        columns.refuse(table, name, none, f"neither facility {lack} this month. Delete its rows.")
    if len(frame) < 6:
        raise StudyError(f"{table.place}: give at least three months.")
    # A season may run over the new year, so it starts after the longest gap in its months.
    listed = np.unique(frame["month"])
    start = listed[np.argmax((listed - np.roll(listed, 1)) % 12)]
    # With calendar years, the first holds only the start of a season, and the last only the end.
    years, early = frame["year"], frame["month"] >= start
    first, last = early[years == years.min()], early[years == years.max()]
    if not early.all() and (first.all() or not last.any()):
        table.note(
            f"month {start} is read as the start of the season that its 'year' labels. If these "
            "are calendar years, add 1 to the year of the months before January."
        )
    table.account()
    order = np.lexsort((frame["facility"] != forebay, (frame["month"] - start) % 12, frame["year"]))
    return frame.iloc[order].reset_index(drop=True)


def read_records(counts: object, trials: object, forebay: str) -> Records:
    notes: list[str] = []
    months = _read_counts(counts, forebay, notes)
    facilities = months["facility"][:2].tolist()
    table = columns.open_table(trials, "trials", TRIAL_COLUMNS, notes)
    limits.require_at_most(len(table.rows), limits.MONTHS, "trials", table.place, "Pool some.")
    frame = pd.DataFrame(
        {
            "facility": columns.choices(table, "facility", facilities),
            "release": columns.choices(table, "release", RELEASES),
            "released": columns.numbers(table, "released", 1, whole=True),
            "recaptured": columns.numbers(table, "recaptured", 0, whole=True),
            "velocity": columns.numbers(table, "velocity", 0),
        }
    )
    too_many = (frame["recaptured"] > frame["released"]).to_numpy()
    columns.refuse(table, "recaptured", too_many, "it is more than were released. Correct it.")
    misplaced = (frame["release"] == RELEASES[0]) & (frame["facility"] != facilities[0])
    message = f"only {facilities[0]} has a forebay. Correct the row, or the setting 'forebay'."
    columns.refuse(table, "release", misplaced.to_numpy(), message)
    table.account()
    return Records(months, frame, facilities[0], notes)
