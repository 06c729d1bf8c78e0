"""The tables of a competing-risks study."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, listing, match_name, spans
from maunderderiso.tables import columns, precision
from maunderderiso.tables.levels import unlike_levels
from maunderderiso.tables.table import Table
from maunderderiso.tables.yearly import read_values

INDEX_COLUMNS = ["year", "stage", "survey", "index", "se"]
ENTRAINMENT_COLUMNS = ["year", "stage", "estimate", "se"]
LENGTH_COLUMNS = ["year", "stage", "counted", "measured"]


def _with_errors(table: Table, keys: dict[str, list[str]], value: str) -> pd.DataFrame:
    """A row with an empty estimate is a gap."""
    estimate = columns.numbers(table, value, 0, gaps=True)
    gap = np.isnan(estimate)
    columns.refuse(
        table,
        value,
        estimate == 0,
        "lognormal error cannot take a zero. Give an estimate that allows for fish that were "
        "missed, as facility_counts does. Leave the cell empty only if nothing was sampled.",
    )
    if table.find("se") and table.find("cv"):
        raise StudyError(f"{table.place} has both 'se' and 'cv'. Keep one.")
    kind = "cv" if table.find("cv") else "se"
    error = columns.numbers(table, kind, 0, gaps=gap)
    columns.refuse(table, kind, ~gap & (error == 0), "it is zero. Give the estimate's error.")
    series = list(zip(*keys.values(), strict=True))
    precision.note_units(table, kind, table.require(kind), error, estimate, series)
    se = error * estimate if kind == "cv" else error
    frame = pd.DataFrame({"year": table.years(table.require("year"))} | keys)
    named = [name for name in frame if table.find(str(name))]
    columns.refuse_duplicates(table, frame[named])
    if gap.any():
        table.note(f"there is no {value} in {table.row_list(np.flatnonzero(gap))}, read as a gap.")
    table.account(["survey"] if "survey" in keys else [])
    return frame.assign(**{value: estimate, "se": se})[~gap].reset_index(drop=True)


def read_indices(source: object, stages: Sequence[str], notes: list[str]) -> pd.DataFrame:
    table = columns.open_table(source, "indices", [*INDEX_COLUMNS, "cv"], notes)
    stage = columns.choices(table, "stage", stages)
    survey = columns.labels(table, "survey") if table.find("survey") else stage
    frame = _with_errors(table, {"stage": stage, "survey": survey}, "index")
    if frame["year"].nunique() < 3:
        raise StudyError(f"{table.place}: give indices for at least three years.")
    return frame


def unlike_surveys(indices: pd.DataFrame, log_q: Mapping[str, float]) -> list[str]:
    known = {name.removeprefix("log_q_"): np.exp(value) for name, value in log_q.items()}
    return list(unlike_levels(indices, known, 'catchability = {{ {} = "estimate" }}'))


def unlike_entrainment(
    indices: pd.DataFrame, entrainment: pd.DataFrame, log_q: Mapping[str, float]
) -> list[str]:
    """Notes on entrainment that cannot be a number of the fish that the indices count."""
    q = np.exp(("log_q_" + indices["survey"]).map(log_q).astype(float))
    there = (indices["index"] / q).groupby([indices["year"], indices["stage"]]).max()
    notes = []
    for stages, rows in entrainment.groupby("stage", sort=False):
        first = str(stages).split("+")[0]
        fish = np.array([there.get((year, first), np.nan) for year in rows["year"]])
        if (over := rows["estimate"] - 2 * rows["se"] > fish).any():
            notes.append(
                f"More {stages} were entrained than its index says there were, in "
                f"{spans(rows['year'][over])}. Check that both tables count fish, in one unit."
            )
        if rows["estimate"].max() <= 1 and (fish > 1000).any():
            notes.append(
                f"The entrainment of {stages} is never over 1, and is read as a number of fish. "
                "If it is a rate or a proportion, multiply it by the abundance."
            )
    return notes


def read_entrainment(source: object, entrained: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """A total over several stages names them all, as SA1+SA2."""
    if source is None:
        return pd.DataFrame(columns=ENTRAINMENT_COLUMNS)
    table = columns.open_table(source, "entrainment", [*ENTRAINMENT_COLUMNS, "cv"], notes)
    totals = []
    for row, text in enumerate(columns.labels(table, "stage")):
        named = {columns.choice(table, row, "stage", s.strip(), entrained) for s in text.split("+")}
        totals.append("+".join(stage for stage in entrained if stage in named))
    frame = _with_errors(table, {"stage": totals}, "estimate")
    parts = frame.assign(stage=frame["stage"].str.split("+")).explode("stage")
    if len(twice := parts["year"][parts.duplicated(["year", "stage"])]):
        table.note(
            f"a stage is in more than one row for {spans(twice)}. They are read as independent "
            "estimates, so delete any total that is only the sum of other rows."
        )
    return frame


def read_lengths(source: object, biased: Sequence[str], notes: list[str]) -> pd.DataFrame:
    if source is None:
        return pd.DataFrame(columns=LENGTH_COLUMNS)
    table = columns.open_table(source, "lengths", LENGTH_COLUMNS, notes)
    if not biased:
        raise StudyError(f"{table.place}: lengths inform the bias, but 'bias' lists no stages.")
    keys = {"year": table.years(table.require("year"))}
    frame = pd.DataFrame(keys | {"stage": columns.choices(table, "stage", biased)})
    columns.refuse_duplicates(table, frame)
    counted = columns.numbers(table, "counted", 0, gaps=True)
    measured = columns.numbers(table, "measured", 0, gaps=np.isnan(counted))
    columns.refuse(table, "counted", counted > measured, "it is more than 'measured'. Correct it.")
    frame = frame.assign(counted=counted, measured=measured)
    if len(empty := np.flatnonzero(~(sampled := (counted >= 0) & (measured > 0)))):
        table.note(f"there is no sample in {table.row_list(empty)}, read as a gap.")
    if len(parts := np.flatnonzero((counted > 0) & (counted < 1))):
        table.note(
            f"'counted' is under 1 in {table.row_list(parts)}. It is read as a number of fish, "
            "not as a share of those measured."
        )
    table.account()
    return frame[sampled].reset_index(drop=True)


def _note_outside(listed: Iterable[int], years: np.ndarray, role: str, notes: list[str]) -> None:
    if outside := spans(set(listed) - set(years)):
        notes.append(f"Rows of {role} for {outside} are outside the study's years, and left out.")


def within(frame: pd.DataFrame, years: np.ndarray, role: str, notes: list[str]) -> pd.DataFrame:
    _note_outside(frame["year"], years, role, notes)
    return frame[frame["year"].isin(years)].sort_values(list(frame.columns[:-2]), ignore_index=True)


def read_covariates(
    source: object,
    wanted: Mapping[str, str],
    positive: set[str],
    years: np.ndarray,
    notes: list[str],
) -> pd.DataFrame:
    """The `wanted` columns by year. It maps each to the setting that names it."""
    if not wanted:
        if source is not None:
            notes.append("No effect or recruitment names a covariate, so that table is not read.")
        return pd.DataFrame(index=pd.Index(years, name="year"))
    if source is None:
        raise StudyError(f"covariates: give the table that holds {listing(wanted)}.")
    table = columns.open_table(source, "covariates", ["year"], notes)
    own = {n: match_name(n, table.header, "covariate", place) for n, place in wanted.items()}
    for name in positive:
        values = columns.numbers(table, own[name], gaps=True)
        columns.refuse(table, own[name], values <= 0, "a length must be above zero. Correct it.")
    needed = set(own.values())
    frame = read_values(table, table.require("year"), sorted(needed), needed, years, notes)
    table.account()
    listed = set(table.years(table.require("year")).tolist())
    _note_outside(listed, years, "covariates", notes)
    frame = pd.DataFrame({name: frame[theirs] for name, theirs in own.items()})
    frame = frame.reindex(years)
    for name in wanted:
        gaps = frame.index[frame[name].isna()]
        if len(gaps) == len(years):
            raise StudyError(
                f"{table.place}, column '{name}' is empty for {spans(years)}. Fill it."
            )
        if empty := set(gaps) & listed:
            notes.append(f"'{name}' is missing for {spans(empty)}, where its mean is used.")
    return frame
