"""A brood table, written out as the keys of a study: known spawners and their exact recruits."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError, find_name, fold, listing, spans, words_of
from maunderderiso.lifecycle.study import headings
from maunderderiso.lifecycle.study.graph_keys import GRAPH_KEYS
from maunderderiso.lifecycle.study.pooling import POPULATION, by_population
from maunderderiso.tables import settings
from maunderderiso.tables.files import Row
from maunderderiso.tables.headers import NoHeaderError
from maunderderiso.tables.settings import Settings
from maunderderiso.tables.sources import Checked, listed_sources, parts, read_table, source_options
from maunderderiso.tables.table import Table

SPAWNERS, RECRUITS = STAGES = ("spawners", "recruits")
# What a brood table stands in place of.
IMPLIED = ("stages", "indices", "inputs", "compositions", *GRAPH_KEYS)
_YEARS = (
    *("brood year", "broodyear", "brood.year", "brood-year", "brood yr", "broodyr", "by", "b.y."),
    *("byr", "year", "yr", "brood"),
)
# Within a role, the surer heading comes first. A unit may follow in brackets.
_HEADINGS = {
    SPAWNERS: ("spawners?|spawning (stock|escapement|abundance)", "escapements?|esc|parents", "s"),
    RECRUITS: ("recruits?|recruitment|rec", "(brood )?returns?", "r"),
}
_POPULATION = re.compile(r"(population|stock|river|stream|system|cu)( (name|id))?")
# An age that usually holds this share of a brood would be missed.
_COMMON_AGE = 0.05


def brood_keys() -> Settings:
    return {
        "stages": list(STAGES),
        "inputs": {SPAWNERS: SPAWNERS},
        "transitions": {SPAWNERS: {"to": RECRUITS, "lag": 0}},
    }


def written_out(given: Settings, at: Callable[[str], str], notes: dict[str, list[str]]) -> Settings:
    """The arguments of a study with `broods` replaced by what it means. `notes` go by table."""
    if given["broods"] is None:
        for key in (key for key in IMPLIED[:2] if given[key] is None):
            raise StudyError(
                f"{at(key)}: '{key}' is missing. Give it, in a file above the first [section], or "
                "give 'broods' for a table of spawners and their recruits."
            )
        return given
    for key in (key for key in IMPLIED if given[key] is not None):
        raise StudyError(
            f"{at(key)}: 'broods' sets the life cycle and its data, so '{key}' cannot be given "
            "too. Leave out one of them."
        )
    options = source_options(given["broods"], ("year", *STAGES), at("broods"))
    table, year = _read(options, "broods", notes["indices"])
    columns = {role: _column(table, role, options) for role in STAGES}
    if columns[SPAWNERS] == columns[RECRUITS]:
        raise StudyError(f"{at('broods')}: spawners and recruits need a column each.")
    step = settings.whole_number(given["year_step"], at("year_step"), least=1)
    table = _with_population(table)
    several = POPULATION in table.used and POPULATION not in columns.values()
    broods = (_of_each if several else _broods)(table, year, columns, step)
    source = given["covariates"]
    if source is None and (given["candidates"] is not None or given["components"]):
        source = {"file": table, "year": year}
    elif source is None:
        _note_unused(table)
    indices = broods.dropna().query("spawners > 0")[RECRUITS].rename("index").reset_index()
    surveys = settings.keyed(given["surveys"], [RECRUITS], at("surveys"), "survey")
    survey = surveys.get(RECRUITS, {})
    survey = settings.mapping(getattr(survey, "__dict__", survey), at("surveys"))
    if fold(given["error"]) not in ("normal", "exact") and "error" not in survey:
        table.note("the recruits are taken as exact, so the key 'error' has no effect.")
    return (
        given
        | brood_keys()
        | {
            "indices": Checked(indices.assign(stage=RECRUITS)),
            "covariates": with_spawners(
                source, broods, at("covariates"), notes["covariates"], table
            ),
            "surveys": {RECRUITS: {"error": "exact"} | survey},
        }
    )


def _read(options: Settings, role: str, notes: list[str]) -> tuple[Table, str]:
    """The table and its column of years, under the first heading for those that it has."""
    for key in () if "year" in options else _YEARS:
        try:
            table = read_table(options, role, key, own := list[str]())
        except NoHeaderError:
            continue
        notes += own
        return replace(table, notes=notes), table.require(key)
    table = read_table(options, role, key := options.get("year", "year"), notes)
    return table, table.require(key)


def _plain(name: str) -> str:
    return re.sub(r"^(total|adult) | ?\(.*\)$| total$", "", words_of(name).replace(".", " "))


def _column(table: Table, role: str, options: Settings) -> str:
    if role in options:
        return table.require(options[role])
    if exact := table.find(role):
        return exact
    example = f'broods = {{ file = ..., {role} = "HEADING" }}'
    for pattern in _HEADINGS[role]:
        found = [name for name in table.header if re.fullmatch(pattern, _plain(name))]
        if len(found) > 1:
            raise StudyError(
                f"{table.place}: {listing(map(repr, found))} could each be the {role}. Name one, "
                f"as {example}."
            )
        if found:
            table.note(f"column '{found[0]}' is read as the {role}.")
            return found[0]
    raise StudyError(
        f"{table.place}: no column '{role}' among {listing(map(repr, table.header))}. Rename the "
        f"column, or name it as {example}."
    )


def _with_population(table: Table) -> Table:
    """With a column that names several populations under its usual heading, and marked as used."""
    for name in (name for name in table.header if _POPULATION.fullmatch(words_of(name))):
        found = set(replace(table, used=set(), notes=[]).labels(name))
        # "Stock" is also a word for the number of spawners.
        if 1 < len(found) <= len(table.rows) / 2:
            table.used.add(POPULATION)
            return replace(table, header=[POPULATION if n == name else n for n in table.header])
    return table


def _of_each(table: Table, year: str, columns: dict[str, str], step: int) -> pd.DataFrame:
    own = {name: replace(part, notes=[]) for name, (part, _) in parts(table, POPULATION).items()}
    found = {name: _broods(part, year, columns, step) for name, part in own.items()}
    table.notes.extend(by_population({name: part.notes for name, part in own.items()}))
    table.used.update({year, *columns.values()})
    return pd.concat(found, names=[POPULATION])


def _beside_spawners(
    source: object, broods: pd.DataFrame, place: str, notes: list[str], *, keep: bool
) -> list[object]:
    """As `with_spawners`, for several populations: their tables of covariates are joined later."""
    found: list[object] = [Checked(broods[SPAWNERS].reset_index())]
    for one in listed_sources(source):
        options = source_options(one, ("year", "columns"), place)
        table, year = _read(options, "covariates", notes)
        table = _with_population(table)
        own = [year, POPULATION]
        if (spawners := table.find(SPAWNERS)) and not keep:
            own.append(spawners)
        elif spawners:
            del found[0]
        if POPULATION in table.used and "columns" not in options:
            rows = zip(table.labels(POPULATION), table.years(year).tolist(), strict=True)
            own += _made_of_recruits(table, broods.reindex(list(rows)), [*own, spawners or year])
        columns = options.get("columns", [name for name in table.header if name not in own])
        columns = [*settings.names(columns, place), *[spawners] * bool(spawners and keep)]
        found.append({"file": table, "year": year, "columns": columns})
    return found


def _broods(table: Table, year: str, columns: dict[str, str], step: int) -> pd.DataFrame:
    years, first = table.years(year), dict[int, int]()
    for row, own in enumerate(years.tolist()):
        if first.setdefault(own, row) != row:
            raise table.duplicate(row, first[own], year, f"both are {own}", "Add them together.")
    spawners, recruits = (table.numbers(columns[role]) for role in STAGES)
    faults = (
        (SPAWNERS, spawners < 0, "spawners cannot be negative. Empty the cell if it marks a gap."),
        (RECRUITS, recruits < 0, "recruits cannot be negative. Empty the cell if it marks a gap."),
        (
            SPAWNERS,
            (spawners == 0) & (recruits > 0),
            "no spawners cannot have had recruits. Empty the cell if they were not counted.",
        ),
        (
            RECRUITS,
            (recruits == 0) & (spawners > 0),
            "a brood with no recruits has no log(R/S). Empty the cell if it has not returned yet. "
            "If it truly failed, leaving it out would overstate productivity: enter the fewest "
            "that could have been seen, and try other values to see how much that matters.",
        ),
    )
    for role, wrong, message in faults:
        for row in np.flatnonzero(wrong)[:1].tolist():
            raise table.error(row, columns[role], message)
    whole = (spawners > 0) & (recruits > 0)
    if whole.sum() < 2:
        raise StudyError(
            f"{table.place}: {whole.sum()} of its rows have both spawners and recruits. A row is "
            "a brood: its year, its spawners, and all that came back from them in later years."
        )
    inside = set(range(years[whole].min(), years[whole].max(), step))
    late = ~whole & (spawners > 0) & (years > years[whole].max())
    for left_out, why in (
        (years[late], "have no recruits yet"),
        (years[~whole & ~late & (spawners > 0)], "have no count of recruits"),
        (years[np.isnan(spawners)], "have no count of spawners (tables show 0)"),
        (years[spawners == 0], "had no spawners"),
        (inside - set(first), "have no row (tables show 0)"),
    ):
        if len(left_out):
            table.note(f"the broods of {spans(left_out)} {why}, and are not fitted.")
    _note_unfinished(table, years, whole)
    _note_same_year(table, spawners[whole], recruits[whole], columns[RECRUITS])
    values = {SPAWNERS: spawners, RECRUITS: recruits}
    return pd.DataFrame(values, pd.Index(years, name="year")).sort_index()


def _note_unfinished(table: Table, years: np.ndarray, whole: np.ndarray) -> None:
    """A total that a spreadsheet sums over ages has a value before the older ages are in."""
    ages = [table.rough(name) for name in table.header if headings.age(name)]
    if len(ages) < 2:
        return
    by_year = np.nan_to_num(ages)[:, whole][:, np.argsort(years[whole])]
    common = by_year[by_year.sum(axis=1) > _COMMON_AGE * by_year.sum()]
    if last := int(np.cumprod((common == 0).any(axis=0)[::-1]).sum()):
        table.note(
            f"the broods of {spans(np.sort(years[whole])[-last:])} lack an age that is usually "
            "common, but are fitted as complete. If more are to return, empty their recruits."
        )


def _note_same_year(table: Table, spawners: np.ndarray, recruits: np.ndarray, name: str) -> None:
    """A year's run is its spawners and its catch, so it is never the fewer and follows them."""
    if len(spawners) < 10 or (recruits < spawners).any() or not np.ptp(spawners) * np.ptp(recruits):
        return
    if np.corrcoef(np.log(spawners), np.log(recruits))[0, 1] > 0.9:
        table.note(
            f"'{name}' follows the spawners closely and is never below them. It is read as their "
            "offspring. If it is the run of the same year, move each age to its brood year."
        )


def _note_unused(table: Table) -> None:
    if unused := [name for name in table.header if name not in table.used]:
        table.note(
            f"no use is made of {listing(map(repr, unused), len(unused))}. Spawners and recruits "
            "are taken as exact. To try a column as a covariate, give the table as 'covariates' "
            "too, and list it under 'columns'."
        )


def with_spawners(
    source: object, broods: pd.DataFrame, place: str, notes: list[str], sheet: Table | None = None
) -> object:
    """The source of the covariates, with the spawners as a column, since an input is one.

    `sheet` is the brood table as it was read. Without it, a column of spawners is kept.
    """
    if POPULATION in broods.index.names:
        return _beside_spawners(source, broods, place, notes, keep=sheet is None)
    spawners = broods[SPAWNERS].dropna()
    if source is None:
        return Checked(spawners.reset_index())
    options = source_options(source, ("year", "columns"), place)
    table, year = _read(options, "covariates", notes)
    if sheet is None and table.find(SPAWNERS):
        return options | {"year": year}
    years = table.years(year).tolist()
    own: Collection[str] = ()
    if sheet is not None and (sheet.header, sheet.rows) == (table.header, table.rows):
        own = sheet.used - {year}
    elif name := table.find(SPAWNERS):
        own, other = [name], spawners.reindex(years).to_numpy()
        for row in np.flatnonzero(np.abs(table.rough(name) - other) > 1e-6 * other)[:1].tolist():
            message = f"the brood table has {other[row]:g}. Rename this column, or delete it."
            raise table.error(row, name, message)
    if "columns" not in options:
        own = [*own, *_made_of_recruits(table, broods.reindex(years), [year, *own])]
    kept = [at for at, name in enumerate(table.header) if name not in own]
    rows = [
        Row(row.number, [*(row.cells[at] for at in kept), float(spawners.get(y, np.nan))])
        for row, y in zip(table.rows, years, strict=True)
    ]
    header = [table.header[at] for at in kept]
    rows += [
        Row(0, [*(float(y) if name == year else "" for name in header), float(spawners[y])])
        for y in sorted(set(spawners.index) - set(years))
    ]
    rows = [row._replace(cells=[c if c == c else "" for c in row.cells]) for row in rows]
    table = replace(table, header=[*header, SPAWNERS], rows=rows, used=set())
    return options | {"file": table, "year": year}


def _made_of_recruits(table: Table, broods: pd.DataFrame, others: Collection[str]) -> list[str]:
    """Columns that would explain the recruits by themselves, if they were tried as covariates."""
    spawners, recruits = broods[list(STAGES)].to_numpy().T
    with np.errstate(all="ignore"):
        made = [spawners, recruits, recruits / spawners, recruits - spawners]
        made += [np.log(values) for values in made[:3]]
    found = []
    for name in (name for name in table.header if name not in others):
        alike = pd.DataFrame(made).T.corrwith(pd.Series(table.rough(name))).abs()
        aged = headings.age(name) and re.match(r"(total_?)?age|\d", fold(name))
        if aged or alike.max() > 0.999 or find_name(name, STAGES):
            found.append(name)
    if found:
        table.note(
            f"no effect is tried for {listing(map(repr, found))}, as they seem to be made from the "
            "spawners or recruits. To try one, list the covariates under 'columns'."
        )
    return found
