"""Reading the delta smelt inputs as their authors publish them, with Appendix B's gap filling."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, listing, match_name
from maunderderiso.individual.environment import STAGES, Environment, printed_diet, with_notes
from maunderderiso.individual.population import MONTHS
from maunderderiso.tables import columns, files
from maunderderiso.tables.table import Table

STRATA = (
    *("Yolo", "Sacramento", "South Delta", "East Delta", "Lower Sacramento", "Lower San Joaquin"),
    *("Confluence", "SE Suisun", "NE Suisun", "Suisun Marsh", "SW Suisun", "NW Suisun"),
)
# In m³, from DSM2.
_VOLUMES = [100510941, 144940444, 225381539, 65449147, 89444941, 259500691]
_VOLUMES += [163419100, 153797952, 76796487, 121672916, 107178813, 184941122]
ENTRAINMENT_MONTHS, EXPOSED = (12, 1, 2, 3, 4, 5, 6), "South Delta"
_DISTRIBUTION = "DS_distribution_JanDec_1995_2015.txt"
_SURVEYS = "secchi_temp_monthly_rebuilt.csv"

# Table B1: the water column's temperature from that of the surveys. The paper does not define its
# seasons; the authors' code takes spring as April to June, and summer as July to September.
_B1_INTERCEPT, _B1_SLOPE = 1.370, 0.891
_B1_MONTHS = dict.fromkeys((4, 5, 6), 0.529) | dict.fromkeys((7, 8, 9), 1.649)
_B1_STRATA = {"SW Suisun": -0.197, "South Delta": -0.579, "Confluence": -0.280}
# Table B2: an intercept, and coefficients of other strata's Secchi depths. As printed, NE Suisun
# predicts itself: its middle two rows belong one higher.
_B2 = {
    "Yolo": (
        -10.219,
        {
            "Sacramento": 0.219,
            "South Delta": 0.310,
            "Lower Sacramento": 0.545,
            "Lower San Joaquin": -0.183,
        },
    ),
    "East Delta": (
        -7.967,
        {"Sacramento": 0.804, "South Delta": 0.411, "SE Suisun": 0.227, "SW Suisun": 0.227},
    ),
    "NE Suisun": (
        -2.303,
        {"Sacramento": -0.041, "Confluence": 0.269, "SE Suisun": 0.309, "NW Suisun": 0.462},
    ),
}
# Each month's column of proportional entrainment, and its cohort less the calendar year.
_LOSSES = {12: ("Dec", 0), 1: ("Jan", -1), 2: ("Feb", -1), 3: ("Mar1", -1)}
_LOSSES |= {4: ("Apr", 0), 5: ("May", 0), 6: ("Jun", 0)}

Bounds = tuple[float, float]


class _Folder:
    """Monthly tables have a row for each (year, month), and a column for each stratum."""

    def __init__(self, path: Path) -> None:
        self.path, self.notes = path, list[str]()

    def open(self, name: str, key: str) -> Table:
        return columns.open_table(str(self.path / name), "inputs", [key], self.notes)

    def _plain_numbers(self, name: str, names: list[str], bounds: list[Bounds]) -> np.ndarray:
        """(column, row). There are three million cells in all, so a file is first tried as it is
        published. Only one that differs goes to the careful reader, which also names any fault.
        """
        header, _, body = files.read_bytes(self.path / name).partition(b"\n")
        heads, rows = header.decode("latin-1").split(), [row.split() for row in body.splitlines()]
        if rows and sorted(heads) == sorted(names) and b"," not in body:
            with contextlib.suppress(ValueError):
                numbers = np.array(rows, float).reshape(len(rows), len(heads))
                numbers = numbers[:, [heads.index(own) for own in names]]
                least, most = np.transpose(bounds)
                if ((least <= numbers) & (numbers <= most)).all():
                    return numbers.T
        table = self.open(name, names[0])
        found = [columns.numbers(table, n, *b) for n, b in zip(names, bounds, strict=True)]
        table.account()
        return np.array(found)

    def daily(self, name: str, year: str, day: str, prefix: str, limits: Bounds) -> pd.DataFrame:
        """Indexed by year and month, for months that lack at most two days, as in leap years.

        Yolo is these files' last column.
        """
        names = [year, day, *(f"{prefix}{n}" for n in (12, *range(1, 12)))]
        bounds = [(1000, 3000), (1, 366), *[limits] * 12]
        numbers = self._plain_numbers(name, names, bounds)
        keys = {year: numbers[0].astype(int), day: numbers[1].astype(int)}
        if repeated := int(pd.DataFrame(keys).duplicated().sum()):
            self.notes.append(f"{name} lists {repeated} days twice; both rows are in the means.")
        dates = (keys[year] - 1970).astype("datetime64[Y]").astype("datetime64[D]") + keys[day] - 1
        months = dates.astype("datetime64[M]")
        length = ((months + 1).astype("datetime64[D]") - months.astype("datetime64[D]")).astype(int)
        index = pd.MultiIndex.from_arrays(
            [months.astype(int) // 12 + 1970, months.astype(int) % 12 + 1]
        )
        frame = pd.DataFrame(numbers[2:].T, index, list(STRATA))
        return frame[frame.groupby(level=[0, 1])["Yolo"].transform("size").to_numpy() >= length - 2]

    def keyed(self, table: Table, *keys: str) -> pd.MultiIndex:
        frame = pd.DataFrame(
            {key: columns.numbers(table, key, whole=True).astype(int) for key in keys}
        )
        columns.refuse_duplicates(table, frame)
        return pd.MultiIndex.from_frame(frame)

    def flow(self) -> pd.Series:
        table = self.open("OMR_daily.txt", "Year")
        flow = pd.Series(
            table.numbers(table.require("OMR.final")), self.keyed(table, "Year", "Month", "Day")
        )
        if len(gaps := np.flatnonzero(flow.isna())):
            table.note(f"monthly means leave out the missing flow of {table.row_list(gaps)}.")
        table.account()
        return flow.groupby(level=[0, 1]).mean()

    def shares(self, *, surveyed: bool) -> pd.DataFrame:
        """In the months of entrainment, the South Delta's share is the proportion entrained,
        unless it is to be as `surveyed`.
        """
        table, losses = self.open(_DISTRIBUTION, "Year"), self.open("PEL_DSLCM.txt", "Year")
        density = np.transpose([columns.numbers(table, str(n), 0) for n in range(1, 13)])
        fish = pd.DataFrame(density * _VOLUMES, self.keyed(table, "Year", "Month"), list(STRATA))
        years, lost = self.keyed(losses, "Year").get_level_values(0), dict[tuple[int, int], float]()
        for month, (column, offset) in _LOSSES.items():
            values = columns.numbers(losses, column, 0, 1, gaps=True)
            for year, value in zip(years, values, strict=True):
                lost[year - offset, month] = value
        table.account()
        losses.account()
        south, others = pd.Series(lost, dtype=float).reindex(fish.index), fish.drop(columns=EXPOSED)
        rest = others.div(others.sum(axis=1), axis=0).mul(1 - south, axis=0)
        rest[EXPOSED] = south
        shares = fish.div(fish.sum(axis=1), axis=0)
        replaced = fish.index.get_level_values(1).isin(ENTRAINMENT_MONTHS) & (not surveyed)
        return pd.concat([shares[~replaced], rest[replaced]]).sort_index()

    def surveys(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        table = self.open(_SURVEYS, "year")
        columns.numbers(table, "stratum", 1, 12)
        index = self.keyed(table, "year", "month", "stratum")
        secchi, temperature = (
            pd.Series(columns.numbers(table, name, 0, gaps=True), index)
            .unstack()
            .reindex(columns=range(1, 13))
            .set_axis(list(STRATA), axis=1)
            for name in ("secchi_cm", "survey_temp_c")
        )
        table.account()
        return secchi, temperature

    def diet(self) -> pd.DataFrame:
        if not (self.path / "prey_V_K.csv").exists():
            self.notes.append(
                "There is no prey_V_K.csv, so the diet is Appendix A's, which is not the authors'."
            )
            return printed_diet()
        table = self.open("prey_V_K.csv", "prey")
        diet = pd.DataFrame({"prey": columns.labels(table, "prey")})
        diet["energy"] = columns.numbers(table, "energy_J_per_g", 1)
        for stage, own in zip(STAGES, ("under15mm", "15to25mm", "over25mm", "adult"), strict=True):
            eaten = columns.numbers(table, f"V_{own}", 0, 1)
            half = columns.numbers(table, f"K_{own}", 1e-9, gaps=eaten == 0)
            diet[stage] = half / np.where(eaten > 0, eaten, np.nan)
        table.account()
        return diet

    def moves(self) -> pd.DataFrame:
        path = self.path / "move.matrix.12strata_v3.txt"
        text = files.decode(files.read_bytes(path), str(path), None, self.notes)
        rows = [line.split() for line in text.splitlines() if line.strip()]
        if list(map(len, rows)) != [12] * 12 or {cell for row in rows for cell in row} - {"0", "1"}:
            raise StudyError(f"{path}: expected 12 rows of twelve 0s and 1s. Restore the file.")
        pairs = [(STRATA[a], STRATA[b]) for a, b in np.argwhere(np.array(rows) == "1")]
        return pd.DataFrame(pairs, columns=["from", "to"])

    def filled_secchi(self, secchi: pd.DataFrame) -> pd.DataFrame:
        gaps = secchi.isna().sum()
        for stratum, (intercept, slopes) in _B2.items():
            predicted = intercept + (secchi[list(slopes)] * slopes).sum(axis=1, skipna=False)
            secchi[stratum] = secchi[stratum].fillna(predicted.clip(lower=0))
        if filled := [f"{n} in {name}" for name, n in (gaps - secchi.isna().sum()).items() if n]:
            self.notes.append(f"Monthly Secchi depths predicted by Table B2: {listing(filled)}.")
        return secchi

    def temperatures(self, surveyed: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Means and standard deviations, for the months of `surveyed`."""
        daily = self.daily("temp.txt", "cyr", "jday", "Box", (-2, 40)).groupby(level=[0, 1])
        mean, sd = (monthly.reindex(surveyed.index) for monthly in (daily.mean(), daily.std()))
        month = surveyed.index.get_level_values(1)
        predicted = _B1_INTERCEPT + _B1_SLOPE * surveyed + [_B1_STRATA.get(s, 0) for s in STRATA]
        predicted = predicted.add([_B1_MONTHS.get(m, 0) for m in month], axis=0)
        if later := int(mean["Yolo"].isna().sum()):
            self.notes.append(
                f"Temperatures of {later} months are from the surveys by Table B1, with the usual "
                "day-to-day variation of that month and stratum."
            )
        usual = daily.std().groupby(level=1).mean().reindex(month).set_axis(surveyed.index)
        return mean.fillna(predicted), sd.fillna(usual)


def _months(cohorts: Sequence[int]) -> pd.MultiIndex:
    return pd.MultiIndex.from_tuples([(year + (m == 1), m) for year in cohorts for m in MONTHS])


def _published(folder: _Folder, *, surveyed: bool) -> Environment:
    shares, diet, inputs = folder.shares(surveyed=surveyed), folder.diet(), {}
    if surveyed:
        folder.notes.append("The South Delta's share is from the surveys in every month.")
    for prey in diet["prey"]:
        for kind, prefix, limits in (("density", "Zoop", (-30, 30)), ("absent", "Zoop.P0", (0, 1))):
            name = f"{prefix}.{prey.ljust(10, '_')}.txt"
            daily = folder.daily(name, "year", "julday", "X", limits)
            daily = daily.apply(np.exp) if kind == "density" else daily
            inputs[f"{kind}_{prey}"] = (name, daily.groupby(level=[0, 1]).mean())
    # The cohorts run from the first to the last that the distributions and the prey both cover.
    covered = set(shares.index).intersection(*(frame.index for _, frame in inputs.values()))
    whole = [year for year in sorted({y for y, _ in covered}) if covered >= set(_months([year]))]
    if not whole:
        raise StudyError(
            f"{folder.path}: the prey and {_DISTRIBUTION} share no February to January."
        )
    index = _months(range(whole[0], whole[-1] + 1))
    folder.notes.append(
        f"The prey and the distributions cover the cohorts {whole[0]} to {whole[-1]}. Rows for "
        "other months are not used."
    )
    secchi, measured = (frame.reindex(index) for frame in folder.surveys())
    temperature, sd = folder.temperatures(measured)
    inputs["share"] = (f"{_DISTRIBUTION} with PEL_DSLCM.txt", shares)
    inputs["flow"] = ("OMR_daily.txt", pd.DataFrame(dict.fromkeys(STRATA, folder.flow())))
    inputs["secchi"] = (_SURVEYS, folder.filled_secchi(secchi))
    inputs |= {"temperature": (_SURVEYS, temperature), "temperature_sd": ("temp.txt", sd)}

    rows = [(*key, stratum) for key in index for stratum in STRATA]
    table = pd.DataFrame(rows, columns=["year", "month", "stratum"])
    for column, (name, frame) in inputs.items():
        table[column] = frame.reindex(index)[list(STRATA)].to_numpy().ravel()
        for year, month, stratum in table[table[column].isna()].to_numpy()[:1, :3]:
            raise StudyError(
                f"{folder.path / name}: there is no {column} for {stratum} in month {month} of "
                f"{year}, and nothing to fill it from. Add the data."
            )
    exposed = table["month"].isin(ENTRAINMENT_MONTHS) & (table["stratum"] == EXPOSED)
    table["exposure"] = 1.0 * exposed
    environment = Environment(table, diet, folder.moves(), name="San Francisco Estuary")
    return with_notes(environment, [*folder.notes, *environment.notes])


def read_environment(
    folder: str | os.PathLike[str], *, south_delta: str = "entrainment"
) -> Environment:
    """Read a folder of the authors' own files, or one with the tables of an `Environment`.

    Those are conditions.csv and, optionally, diet.csv and moves.csv. The authors' files
    are listed in docs/individual-methods.md, which says where they are published.

    Args:
        folder: Where the files are.
        south_delta: For the authors' files, what sets that stratum's share from December to June:
            the estimates of "entrainment", or the "surveys", as elsewhere (Figure C1).
    """
    source = match_name(south_delta, ("entrainment", "surveys"), "source", "south_delta")
    path = Path(folder).expanduser()
    if (path / "conditions.csv").is_file():
        if source == "surveys":
            raise StudyError(
                f"south_delta: {path} has its shares in conditions.csv. Edit them there."
            )
        tables = (path / f"{name}.csv" for name in ("conditions", "diet", "moves"))
        return Environment(*(t if t.exists() else None for t in tables), name=path.resolve().name)
    if not (path / _DISTRIBUTION).is_file():
        raise StudyError(
            f"{path} holds neither conditions.csv nor {_DISTRIBUTION}. Check the folder."
        )
    return _published(_Folder(path), surveyed=source == "surveys")
