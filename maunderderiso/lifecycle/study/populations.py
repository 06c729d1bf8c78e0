"""A study of several populations: read as one, and then divided into a study for each."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
import pandas as pd

from covariates.effects import Effect
from maunderderiso.errors import StudyError, fold, listing, match_name, suggestion
from maunderderiso.lifecycle.study import broods, covariate_table
from maunderderiso.lifecycle.study import indices as index_table
from maunderderiso.lifecycle.study.compositions import read_compositions
from maunderderiso.lifecycle.study.contents import ORIGIN, TABLES, Contents
from maunderderiso.lifecycle.study.pooling import POPULATION, by_population, read_pooling
from maunderderiso.lifecycle.study.scenarios import ImpactScenario
from maunderderiso.tables import limits, settings, totals, yearly
from maunderderiso.tables.settings import Settings
from maunderderiso.tables.sources import Checked, listed_sources, parts, read_table, source_options
from maunderderiso.tables.table import Table

_FEWEST_YEARS = 3


def read_contents(given: Settings) -> Contents:
    """There are several populations when the indices name more than one."""
    origin, notes = ORIGIN.get(), {role: list[str]() for role in TABLES}
    given = broods.written_out(given, lambda key: f"{origin}, {key}", notes)
    keys = (*index_table.LONG_COLUMNS, "columns")
    options = source_options(given["indices"], keys, f"{origin}, indices")
    table = read_table(options, "indices", options.get("year", "year"), notes["indices"])
    given = given | {"indices": options | {"file": table}}
    if index_table.population_column(replace(table, notes=[], used=set()), options):
        return Populations(given, notes)
    for key in ("populations", "synchronous", "pooling"):
        if isinstance(given[key], pd.DataFrame | Checked) or given[key]:
            raise StudyError(
                f"{origin}, {key}: this is for a study of several populations. Add a column "
                f"'{POPULATION}' to the indices, or leave out {key}."
            )
    return Contents(given, notes)


def _gaps(member: Contents) -> list[str]:
    """In its covariates, up to its last data."""
    last = max(
        [member.indices["year"].max(), *(t.index[-1] for t in member.compositions if len(t))]
    )

    def acting(effect: Effect) -> np.ndarray:
        years = member.acting_years(effect)
        return years[years <= last]

    return covariate_table.gap_notes(member.design, member.covariates, acting, None)


class Populations(Contents):
    """Its tables have a population column, or that level in their index."""

    def __init__(self, given: Settings, table_notes: dict[str, list[str]]) -> None:
        # What each population has of its own among the attributes of `Contents`.
        self._own: dict[str, Settings] = {}
        self._values: dict[str, tuple[Table, pd.DataFrame]] = {}
        super().__init__(given, table_notes)
        self.pooling = read_pooling(given["pooling"], self.at("pooling"))
        self.about = self._read_about(given["populations"])
        self.members = {name: self._member(name) for name in self.names}
        spreads = [own.read_initial_sd(given["initial_sd"]) for own in self.members.values()]
        self.initial_sd = {stage: max(own[stage] for own in spreads) for stage in spreads[0]}
        for own in self.members.values():
            own.initial_sd = self.initial_sd
        if self._values:
            self._scale_covariates()
        frames = {name: own.covariates for name, own in self.members.items()}
        self.covariates = pd.concat(frames, names=[POPULATION])
        self.notes = list(dict.fromkeys(self.notes))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys(self.indices[POPULATION]))

    def _parts(self, table: Table, *, every: bool) -> dict[str, Table]:
        """By population, in the indices' spelling. A table without that column is everyone's."""
        if not (column := table.find(POPULATION)):
            return dict.fromkeys(self.names, table)
        known, found = {fold(name): name for name in self.names}, {}
        for label, (part, rows) in parts(table, column).items():
            if fold(label) not in known:
                remedy = (
                    "A count of several populations together cannot be fitted: delete its rows."
                    if totals.names_a_total(label)
                    else f"{suggestion(label, self.names)} Correct it, or add its indices."
                )
                raise table.error(rows[0], column, f"'{label}' has no indices. {remedy}")
            found[known[fold(label)]] = part
        if every and (absent := [name for name in self.names if name not in found]):
            raise StudyError(
                f"{table.place}: it has no row for {listing(absent)}. Add their rows, or take "
                "them out of the indices."
            )
        table.used.add(column)
        return found

    def _note_indices(
        self, table: Table, year: str, observed: list[index_table.Observation]
    ) -> None:
        """The checks of one series' levels and headings would mix the populations."""
        column = table.require(POPULATION)
        remedy = "Fit them in sets, such as regions."
        limits.require_at_most(
            len(self.names), limits.POPULATIONS, "populations", table.place, remedy
        )
        for label, (_, rows) in parts(table, column).items():
            seen = self.indices["year"][self.indices[POPULATION] == label].nunique()
            if totals.names_a_total(label):
                message = (
                    f"'{label}' looks like several populations together, and such a count cannot "
                    "be fitted. Delete its rows, or rename it if it is one population."
                )
                raise table.error(rows[0], column, message)
            if seen < _FEWEST_YEARS:
                others = [name for name in self.names if name != label]
                message = (
                    f"'{label}' has indices in {seen} of the study's years, and a population needs "
                    f"{_FEWEST_YEARS}. {suggestion(label, others)} Correct its name, or delete it."
                )
                raise table.error(rows[0], column, message)

    def _read_counts(self, given: object) -> tuple[list[Table], dict[str, np.ndarray]]:
        place, notes = self.at("compositions"), self.table_notes["compositions"]
        each: dict[str, list[pd.DataFrame]] = {name: [] for name in self.names}
        joined, tables, samples = [], [], dict[str, np.ndarray]()
        for source in listed_sources(given):
            options = source_options(source, ("year", "n", "columns"), place)
            table = read_table(options, "compositions", options.get("year", "year"), notes)
            if not table.find(POPULATION):
                raise StudyError(
                    f"{table.place}: no column '{POPULATION}'. A sample of several populations "
                    "together cannot be fitted, so say whose each row is."
                )
            found = {}
            for name, part in self._parts(table, every=False).items():
                own = options | {"file": part}
                (found[name],), _, read = read_compositions(
                    own, self.graph, self.years, place, notes
                )
                samples |= read
                table.used |= part.used
            joined.append(pd.concat(found, names=[POPULATION]))
            for name, counts in each.items():
                counts.append(found.get(name, next(iter(found.values()))[:0]))
            tables.append(table)
        self.compositions = tuple(joined)
        for label, rows in self.indices.groupby(POPULATION, sort=False):
            counts = each[name := str(label)]
            first = min([rows["year"].min(), *(t.index[0] for t in counts if len(t))])
            self._own[name] = {
                "indices": rows.drop(columns=POPULATION).reset_index(drop=True),
                "compositions": tuple(counts),
                "first": int(np.searchsorted(self.years, first)),
            }
        return tables, samples

    def doubted(self) -> list[str]:
        return by_population({name: self._member(name).doubted() for name in self.names})

    def _covariates_table(self, given: object) -> tuple[Table, Settings]:
        """Several tables are joined by year, and by population where they have that."""
        if len(sources := listed_sources(given)) == 1:
            return super()._covariates_table(sources[0])
        frames, notes = list[pd.DataFrame](), self.table_notes["covariates"]
        for source in sources:
            table, options = super()._covariates_table(source)
            year = table.require(options.get("year", "year"))
            others = [name for name in table.header if name not in (year, table.find(POPULATION))]
            if "columns" in options:
                others = covariate_table.matching(options["columns"], others, others, table.place)
            wanted = {name for name in others if not table.is_remarks(name)}
            read = {
                name: yearly.read_values(part, year, others, wanted, self.years[:0], notes)
                for name, part in self._parts(table, every=True).items()
            }
            for name in (n for n in others for frame in frames if n in frame):
                raise StudyError(f"{table.place}: another table also has '{name}'. Rename one.")
            frames.append(pd.concat(read, names=[POPULATION]))
        joined = reduce(lambda left, right: left.join(right, how="outer"), frames)
        return super()._covariates_table(joined.reset_index())

    def read_values(
        self, table: Table, year: str, columns: Sequence[str], needed: set[str]
    ) -> pd.DataFrame:
        """The whole's design is checked on each column where it varies most."""
        if self.components and table.find(POPULATION):
            raise StudyError(
                f"{self.at('components')}: principal components need covariates that all the "
                "populations share. Work them out beforehand, and give them as covariates."
            )
        notes = {}
        for name, part in self._parts(table, every=True).items():
            member = self._member(name)
            member.notes = notes[name] = list[str]()
            self._values[name] = part, member.read_values(part, year, columns, needed)
            self._own[name]["covariates"] = self._values[name][1].sort_index()
        self.notes += by_population(notes)
        frames = [frame for _, frame in self._values.values()]
        shared = [name for name in frames[0] if all(name in frame for frame in frames)]
        spreads = pd.DataFrame([f[shared].reindex(self.years).var() for f in frames]).fillna(-1.0)
        widest = {name: frames[int(spreads[name].argmax())][name] for name in shared}
        return pd.DataFrame(widest, reduce(pd.Index.union, (frame.index for frame in frames)))

    def _gap_notes(self, place: str) -> list[str]:
        """Each population has its own gaps, which `_scale_covariates` notes."""
        super()._gap_notes(place)
        return []

    def _scale_covariates(self) -> None:
        calendar = np.arange(self.years[0], self.years[-1] + 1)
        designs = covariate_table.pooled_designs(self.design, self._values, calendar)
        for name, own in self.members.items():
            # A bound holds for the populations' mean, and not for each of them.
            free = {n: replace(e, bounded=False) for n, e in self.design.effects.items()}
            own.design = replace(designs[name], effects=free)
        self.notes += by_population({name: _gaps(own) for name, own in self.members.items()})

    def check_observed(self, place: str) -> None:
        for name in self.names:
            self._member(name).check_observed(f"{place}, population '{name}'")

    def read_initial_sd(self, given: object) -> dict[int, float]:
        """It is settled once the members have been made."""
        return {}

    def read_impact(self, given: object, place: str) -> ImpactScenario:
        options = dict(settings.mapping(getattr(given, "__dict__", given), place))
        named = settings.names(options.pop("populations", ()), f"{place}, populations")
        named = tuple(match_name(name, self.names, "population", place) for name in named)
        read = Contents.read_impact(next(iter(self.members.values()), self), options, place)
        return replace(read, populations=named)

    def _member(self, name: str) -> Contents:
        """With all of the study that has been read so far."""
        own = object.__new__(Contents)
        vars(own).update(vars(self), whole=self, members={}, **self._own[name])
        return own

    def _read_about(self, given: object) -> pd.DataFrame:
        """Each population's group and size."""
        about = pd.DataFrame({"group": "", "size": 1.0}, pd.Index(self.names, name=POPULATION))
        if given is None:
            return about
        options = source_options(given, (), self.at("populations"))
        table = read_table(options, "populations", POPULATION, self.notes)
        group, size = table.find("group"), table.find("size")
        table.used.update(filter(None, (group, size)))
        for name, part in self._parts(table, every=True).items():
            if len(part.rows) > 1:
                raise part.duplicate(1, 0, part.header[0], f"both are {name}", "Delete one.")
            if group and not (label := part.texts(group)[0]):
                raise part.error(0, group, f"{name} has no group. Give every population one.")
            if size and not (value := part.numbers(size)[0]) > 0:
                raise part.error(0, size, f"the size of {name} must be above zero. Give it one.")
            about.loc[name] = (label if group else "", value if size else 1.0)
        table.account(("group", "size"))
        return about

    def with_members(self, members: Mapping[str, Contents]) -> "Populations":
        """The same study with each population's rows redrawn or left out."""
        other = copy.copy(self)
        other.members = {name: copy.copy(own) for name, own in members.items()}
        stacked = pd.concat({n: own.indices for n, own in members.items()}, names=[POPULATION])
        other.indices = stacked.reset_index(POPULATION).reset_index(drop=True)
        other.compositions = tuple(
            pd.concat({n: own.compositions[at] for n, own in members.items()}, names=[POPULATION])
            for at in range(len(self.compositions))
        )
        other.stated = self.stated | {"years": self.span}
        other.covariates = pd.concat(
            {n: m.covariates for n, m in members.items()}, names=[POPULATION]
        )
        new = {
            n: [x for x in own.notes if x not in self.members[n].notes]
            for n, own in members.items()
        }
        other.notes = self.notes + by_population(new)
        for own in other.members.values():
            own.whole, own.surveys = other, self.surveys
        return other

    def arguments(self) -> Settings:
        about = self.about.drop(columns=[] if self.about["group"].any() else "group")
        own = {"populations": about.reset_index(), "pooling": dict(self.pooling)}
        return super().arguments() | own

    def fingerprint(self) -> str:
        words = (name + own.fingerprint() for name, own in self.members.items())
        return hashlib.sha256(" ".join(sorted(words)).encode()).hexdigest()
