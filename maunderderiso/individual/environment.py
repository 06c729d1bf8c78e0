"""The conditions that the fish live through, from tidy tables."""

import calendar
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, listing, match_name, spans
from maunderderiso.individual.population import MONTHS, Conditions, World
from maunderderiso.reporting.display import Part, Summarised
from maunderderiso.tables import columns, limits, settings, totals
from maunderderiso.tables.sources import verbatim

STAGES = ["larva", "postlarva", "juvenile", "adult"]
# Each column's limits, and its default if it may be left out.
_COLUMNS: dict[str, tuple[float, float, float | None]] = {
    "flow": (-np.inf, np.inf, None),
    "temperature": (-2, 40, None),
    "temperature_sd": (0, 10, 0.0),
    "secchi": (0, np.inf, None),
    "share": (0, np.inf, None),
    "exposure": (0, 1, None),
    "mortality": (0, 100, 1.0),
}
_CHANGES = ("set", "multiply", "add", "min", "max")
# The half-saturation constants of Smith's (2022) Appendix A, Table 4.
_PRINTED_DIET = {
    "acartela": (None, 75, 2, 0.15),
    "eurytem": (None, 13, 1, 0.15),
    "pdiapfor": (None, 5.2, 0.9, 1.5),
    "othcalad": (None, 13, 2, 0.45),
    "pdiapjuv": (0.3, 0.5, 3, 1.5),
    "othcaljuv": (0.3, 0.5, 5, 1.5),
    "limno": (1.8, 4.5, 10, 13.5),
    "othcyc": (1.2, 2.2, 3, 1.5),
    "allcopnaup": (5.4, 50, None, None),
    "daphnia": (None, 75, 3, 0.15),
    "othclad": (None, 50, 10, 0.7),
    "other": (None, 24, 15, 1.5),
}


def printed_diet() -> pd.DataFrame:
    rows = [(name, 1813 if name == "limno" else 2590, *k) for name, k in _PRINTED_DIET.items()]
    return pd.DataFrame(rows, columns=["prey", "energy", *STAGES])


def _read_diet(source: object, notes: list[str]) -> pd.DataFrame:
    table = columns.open_table(source, "diet", ["prey", "energy", *STAGES], notes)
    limits.require_at_most(len(table.rows), limits.PREY, "kinds of prey", table.place, "Pool some.")
    diet = pd.DataFrame({"prey": columns.labels(table, "prey")})
    columns.refuse_duplicates(table, diet)
    for name in ("energy", *STAGES):
        diet[name] = columns.numbers(table, name, 0, gaps=name != "energy")
        remedy = "Enter the prey's energy." if name == "energy" else "Leave it empty if uneaten."
        columns.refuse(table, name, diet[name].to_numpy() == 0, f"it is 0. {remedy}")
    table.account()
    return diet


def _read_moves(source: object, strata: Sequence[str], notes: list[str]) -> pd.DataFrame:
    if source is None:
        return pd.DataFrame({"from": strata}).merge(pd.DataFrame({"to": strata}), "cross")
    table = columns.open_table(source, "moves", ["from", "to"], notes)
    moves = pd.DataFrame({name: columns.choices(table, name, strata) for name in ("from", "to")})
    if stuck := [stratum for stratum in strata if stratum not in set(moves["from"])]:
        raise StudyError(
            f"{table.place}: no move leaves {listing(stuck)}. List staying put as a move."
        )
    table.account()
    return moves


def _read_conditions(source: object, prey: Sequence[str], notes: list[str]) -> pd.DataFrame:
    """In order of cohort, month and stratum, for the cohorts that run from February to January."""
    wanted = dict(_COLUMNS) | {f"density_{name}": (0, np.inf, None) for name in prey}
    wanted |= {f"absent_{name}": (0, 1, 0.0) for name in prey}
    table = columns.open_table(source, "conditions", ["stratum", "year", "month", *wanted], notes)
    for name in table.header:
        of_prey = name.casefold().startswith(("density_", "absent_"))
        if of_prey and name not in table.aliases.values():
            match_name(name, wanted, "column, of a prey that is not in the diet,", table.place)
    keys = {"year": table.years(table.require("year"))}
    keys["month"] = columns.numbers(table, "month", 1, 12, whole=True).astype(int)
    frame = pd.DataFrame(keys | {"stratum": columns.labels(table, "stratum")})
    columns.refuse_duplicates(table, frame)
    for name, (least, most, default) in wanted.items():
        left_out = default is not None and not table.find(name)
        frame[name] = default if left_out else columns.numbers(table, name, least, most)
    table.account(wanted)

    strata = sorted(
        set(frame["stratum"]), key=lambda name: (not name.isdigit(), name.zfill(9 * name.isdigit()))
    )
    limits.require_at_most(len(strata), limits.STRATA, "strata", table.place, "Merge some.")
    elapsed = 12 * frame["year"] + frame["month"] - 2
    cohorts = range(-(-elapsed.min() // 12), (elapsed.max() + 1) // 12)
    limits.require_at_most(len(cohorts), limits.COHORTS, "cohorts", table.place, "Check the years.")
    if not cohorts:
        raise StudyError(f"{table.place}: give at least one whole year from February to January.")
    grid = [(year + (month == 1), month, s) for year in cohorts for month in MONTHS for s in strata]
    whole = frame.set_index(["year", "month", "stratum"]).reindex(pd.MultiIndex.from_tuples(grid))
    for year, month, stratum in whole.index[whole["flow"].isna()][:1]:
        raise StudyError(
            f"{table.place}: no row for year {year}, month {month}, {stratum}. Add it."
        )
    if len(whole) < len(frame):
        notes.append(
            f"{len(frame) - len(whole)} rows are outside the cohorts {spans(cohorts)}, and unused."
        )
    whole = whole.rename_axis(["year", "month", "stratum"]).reset_index()
    total = whole.groupby(["year", "month"])["share"].transform("sum")
    for year, month in whole[total == 0][["year", "month"]].to_numpy()[:1]:
        raise StudyError(
            f"{table.place}: every share is 0 in year {year}, month {month}. Place the fish."
        )
    usual, off = totals.off_their_whole(total.to_numpy(), 0.05)
    if off.any():
        odd = whole[off][["year", "month"]].drop_duplicates().to_numpy()
        table.note(
            f"most months' shares add up to {usual:g}, but not those of "
            f"{listing((f'{year}-{month:02}' for year, month in odd), 6)}, which are rescaled. "
            "Look for a slip."
        )
    # Shares that already sum to 1 are left to the last digit, so that a copy gives the same runs.
    return whole.assign(share=whole["share"] / total.mask((total - 1).abs() < 1e-9, 1.0))


def _labels(given: object, place: str) -> list[str]:
    """Months, years or strata, by number or by name, as they are written in the table."""
    flat = isinstance(given, Iterable) and getattr(given, "ndim", 1) == 1
    items = list(given) if flat and not isinstance(given, str | Mapping) else [given]  # type: ignore[call-overload]
    found = [item for item in items if isinstance(item, str)]
    for item in items:
        if not isinstance(item, str):
            found += [f"{n:.15g}" for n in settings.numbers(item, place)]
    if not found:
        raise StudyError(f"{place}: the list is empty, so nothing would change. Leave it out.")
    return found


class Environment(Summarised):
    """What the fish live through. A cohort runs from February to the next January.

    Each table is a data frame or a file. docs/individual.md describes the columns.

    Args:
        conditions: A row for each calendar year, month and stratum: flow, temperature, secchi,
            share, exposure, and density_PREY for each prey; and optionally temperature_sd,
            mortality and absent_PREY.
        diet: prey, energy, and a half-saturation constant for larva, postlarva, juvenile and adult;
            empty if uneaten. By default, the twelve prey of the paper's Appendix A.
        moves: from and to, for each allowed move, staying put included. By default, all.
        name: For summaries and the report.
    """

    def __init__(
        self,
        conditions: object,
        diet: object = None,
        moves: object = None,
        *,
        name: str = "Environment",
    ) -> None:
        self.name, self._notes = settings.text(name, "name"), list[str]()
        self._diet = _read_diet(printed_diet() if diet is None else diet, self._notes)
        self._conditions = _read_conditions(conditions, self._diet["prey"].tolist(), self._notes)
        self.strata = tuple(self._conditions["stratum"].unique())
        self.years = tuple(self._conditions["year"].unique()[:-1].tolist())
        self._moves = _read_moves(moves, self.strata, self._notes)

    @property
    def conditions(self) -> pd.DataFrame:
        return self._conditions.copy()

    @property
    def diet(self) -> pd.DataFrame:
        return self._diet.copy()

    @property
    def moves(self) -> pd.DataFrame:
        return self._moves.copy()

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, filled in or left out while reading."""
        return tuple(self._notes)

    def changed(self, changes: Mapping[str, object]) -> "Environment":
        """A copy in which each column, or "prey" for every density, is changed.

        A change has any of set, multiply, add, min and max, applied in that order, and may be
        limited to some months, calendar years or strata:
        {"flow": {"min": -2500, "months": [3, 4]}}. A list makes several changes to one column.
        """
        table, known = self.conditions, [*self._conditions.columns[3:], "prey"]
        densities = [f"density_{prey}" for prey in self._diet["prey"]]
        for name, listed in settings.keyed(changes, known, "changes", "column").items():
            for change in listed if isinstance(listed, list | tuple) else [listed]:
                place, rows = f"changes, {name}", pd.Series(True, table.index)
                options = settings.keyed(change, (*_CHANGES, "months", "years", "strata"), place)
                for key, column in (("months", "month"), ("years", "year"), ("strata", "stratum")):
                    if key in options:
                        own = table[column].astype(str)
                        chosen = _labels(options.pop(key), f"{place}, {key}")
                        chosen = [match_name(v, own.unique(), column, place) for v in chosen]
                        rows &= own.isin(chosen)
                by = {key: settings.number(value, place) for key, value in options.items()}
                if by.get("min", -np.inf) > by.get("max", np.inf):
                    raise StudyError(f"{place}: min is above max. Swap them.")
                if not by:
                    raise StudyError(
                        f"{place}: nothing changes. Give one of {', '.join(_CHANGES)}."
                    )
                for column in densities if name == "prey" else [name]:
                    values = 0 * table[column] + by["set"] if "set" in by else table[column]
                    values = values * by.get("multiply", 1) + by.get("add", 0)
                    values = values.clip(by.get("min"), by.get("max"))
                    table[column] = table[column].mask(rows, values)
        return _with_conditions(self, table)

    def _parts(self) -> list[Part]:
        size = f"{len(self.strata)} strata and {len(self._diet)} kinds of prey"
        return [f"{self.name}: cohorts {spans(self.years)}, {size}", self._notes]


def with_notes(environment: Environment, notes: Iterable[str]) -> Environment:
    """Give a new environment the notes of the tables that it was made from, in place of its own."""
    environment._notes = list(notes)  # noqa: SLF001
    return environment


def _with_conditions(old: Environment, conditions: pd.DataFrame) -> Environment:
    with verbatim():
        return with_notes(Environment(conditions, old.diet, old.moves, name=old.name), old.notes)


def held(environment: Environment, names: Sequence[str], year: int) -> Environment:
    """With these columns as they were in one cohort's year, every year."""
    table, years = environment.conditions, environment.years
    for name in names:
        by_cohort = table[name].to_numpy().reshape(len(years), -1)
        table[name] = np.tile(by_cohort[years.index(year)], len(years))
    return _with_conditions(environment, table)


def world_of(environment: Environment) -> World:
    """The arrays that a run reads."""
    table, diet, strata = environment.conditions, environment.diet, environment.strata
    shape = (len(environment.years), 12, len(strata))
    like = [2000 if calendar.isleap(year) else 2001 for year in environment.years]
    days = [[calendar.monthrange(year, month)[1] for month in MONTHS] for year in like]
    arrays: dict[str, np.ndarray] = {
        name: table[name].to_numpy(float).reshape(shape) for name in _COLUMNS
    }
    for kind in ("density", "absent"):
        own = [f"{kind}_{prey}" for prey in diet["prey"]]
        arrays[kind] = table[own].to_numpy(float).reshape(*shape, -1)
    allowed = np.zeros((len(strata), len(strata)))
    for origin, destination in environment.moves[["from", "to"]].to_numpy():
        allowed[strata.index(origin), strata.index(destination)] = 1
    affinity = np.nan_to_num(1 / diet[STAGES].to_numpy(float).T)
    conditions = Conditions(np.array(days, float), **arrays)
    return World(conditions, affinity, diet["energy"].to_numpy(float), allowed)
