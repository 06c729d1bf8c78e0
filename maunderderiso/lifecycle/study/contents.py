"""What a Study holds, read and checked together. The rest of the package works from this."""

import copy
import hashlib
from collections.abc import Collection, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from covariates.design import Design
from maunderderiso.errors import StudyError, find_name, fold, listing, match_name, spans
from maunderderiso.lifecycle.study import candidates as candidate_table
from maunderderiso.lifecycle.study import covariate_table
from maunderderiso.lifecycle.study import indices as index_table
from maunderderiso.lifecycle.study.indices import Survey
from maunderderiso.lifecycle.study.scenarios import read_density, read_impact
from maunderderiso.tables import levels, limits, settings, yearly
from maunderderiso.tables.sources import read_table, source_options
from maunderderiso.tables.table import Table

# What errors call the settings: the study file while one is being loaded.
ORIGIN: ContextVar[str] = ContextVar("origin", default="Study")
# The density table has a column for each stage beside these.
_RESERVED = ("k", "loglik", "aicc", "delta_aicc", "weight", "converged", "admissible", "reason")
TABLES = ("indices", "covariates", "candidates")


class Contents:
    """Made from every argument of `Study`, and never changed afterwards."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.origin = ORIGIN.get()
        self.notes: list[str] = []
        # These cannot be worked out again from the tables as they are kept.
        self.table_notes: dict[str, list[str]] = {role: [] for role in TABLES}
        years = given["years"]
        years = None if years is None else list(settings.year_range(years, self.at("years")))
        # What `replace` must not take from the values that were inferred.
        self.stated: dict[str, Any] = {"years": years}
        self.stated |= {key: None for key in ("initial_sd", "candidates") if given[key] is None}
        self.name = settings.text(given["name"], self.at("name"))
        self.credit = settings.text(given["credit"], self.at("credit"))
        self.stages = _read_stages(given["stages"], self.at("stages"))
        self.logistic = self._known(given["logistic"], self.stages, "stage", "logistic")
        table, taken = self._read_indices(given["indices"], years, given["error"], given["surveys"])
        effects = given["covariates"], given["candidates"], given["components"]
        _account(table, self._read_covariates(*effects, taken))
        self.inferred_notes = self.notes
        self.notes = [n for notes in self.table_notes.values() for n in notes] + self.notes
        self.forced = self._known(given["forced"], list(self.design.effects), "effect", "forced")
        self.fixed = {
            key: settings.number(value, self.at(f"fixed.{key}"), infinite=True)
            for key, value in settings.mapping(given["fixed"], self.at("fixed")).items()
        }
        self.initial_sd = self._read_initial_sd(given["initial_sd"])
        self.priors = {
            key: settings.normal_prior(value, self.at(f"priors.{key}"))
            for key, value in settings.mapping(given["priors"], self.at("priors")).items()
        }
        self.scenarios = {
            key: read_density(value, self.stages, self.at(f"scenarios.{key}"))
            for key, value in settings.mapping(given["scenarios"], self.at("scenarios")).items()
        }
        self.impacts = {
            key: read_impact(value, self.design, self.covariates, self.at(f"impacts.{key}"))
            for key, value in settings.mapping(given["impacts"], self.at("impacts")).items()
        }

    def at(self, key: str) -> str:
        return f"{self.origin}, {key}"

    def _known(self, given: Any, known: Sequence[str], kind: str, key: str) -> tuple[str, ...]:
        place = self.at(key)
        chosen = {match_name(name, known, kind, place) for name in settings.names(given, place)}
        return tuple(name for name in known if name in chosen)

    def _read_indices(
        self, given: Any, years: Any, error: Any, surveys: Any
    ) -> tuple[Table, dict[str, np.ndarray]]:
        """Returns the columns that were read too, so that none is taken for a covariate."""
        place, notes = self.at("indices"), self.table_notes["indices"]
        options = source_options(given, (*index_table.LONG_COLUMNS, "columns"), place)
        table = read_table(options, "indices", options.get("year", "year"), notes)
        observed, taken = index_table.read_observations(table, options, self.stages, place, notes)
        form = match_name(error, index_table.ERROR_FORMS, "error form", self.at("error"))
        if years is not None:
            first, last = years
            if outside := {item.year for item in observed if not first <= item.year <= last}:
                notes.append(f"Indices of {spans(outside)} are outside 'years' and unused.")
            observed = [item for item in observed if item.year not in outside]
        self.indices = index_table.as_frame(observed, self.stages, table.place)
        if years is None:
            first, last = (int(year) for year in self.indices["year"].iloc[[0, -1]])
        remedy = f"The study runs from {first} to {last}; look for a mistyped year."
        limits.require_at_most(last - first + 1, limits.YEARS, "years", table.place, remedy)
        if first == last:
            raise StudyError(f"{table.place}: every index is from {first}. A study needs a series.")
        self.years = np.arange(first, last + 1)
        if unseen := set(self.years.tolist()) - set(self.indices["year"]):
            self.notes.append(f"No stage was surveyed in {spans(unseen)}; the model bridges it.")
        self.surveys = index_table.read_surveys(
            surveys, form, observed, table, self.at("surveys"), self.notes
        )
        stated = ((name, survey.catchability) for name, survey in self.surveys.items())
        known = {name: q for name, q in stated if not isinstance(q, str)}
        remedy = 'catchability = "estimate" under [surveys.{}]'
        self.notes += levels.unlike_levels(self.indices, known, remedy)
        self.stated |= {"error": form, "surveys": {}}
        for name, stated in settings.keyed(surveys, self.surveys, place).items():
            read = asdict(self.surveys[name])
            keys = read if isinstance(stated, Survey) else settings.keyed(stated, read, place)
            self.stated["surveys"][name] = {key: read[key] for key in keys}
        return table, {fold(name): table.numbers(name) for name in taken}

    def _read_initial_sd(self, given: Any) -> float:
        """A first state that is a parameter could match an index exactly as its τ falls to 0."""
        if given is not None:
            if (sd := settings.number(given, self.at("initial_sd"))) < 0:
                raise StudyError(f"{self.at('initial_sd')}: give a number that is not negative.")
            return sd
        table = self.indices
        first = table[(table["year"] == self.years[0]) & (table["stage"] == self.stages[0])]
        return 1.0 * any(
            self.surveys[name].extra_sd == index_table.ESTIMATE
            and not any(find_name(f"{tau}_{name}", self.fixed) for tau in ("tau", "log_tau"))
            for name in first["survey"][first["se"].isna()]
        )

    def _read_covariates(
        self, given: Any, candidates: Any, components: Any, taken: dict[str, np.ndarray]
    ) -> Table | None:
        self.covariates = pd.DataFrame(index=pd.Index(self.years, name="year"))
        self.design = Design({}, {}, {})
        self.components: dict[str, dict[str, Any]] = {}
        if given is None:
            if candidates is not None or settings.mapping(components, self.at("components")):
                raise StudyError(f"{self.origin}: effects need a table of 'covariates'. Add one.")
            return None
        place, notes = self.at("covariates"), self.table_notes["covariates"]
        options = source_options(given, ("year", "columns"), place)
        table = read_table(options, "covariates", options.get("year", "year"), notes)
        year = table.require(options.get("year", "year"))
        columns, plain = covariate_table.offered(table, year, options, taken, place)
        self.components = covariate_table.read_components(
            components, columns, plain, self.at("components")
        )
        members = {c for entry in self.components.values() for c in entry["covariates"]}
        derived = covariate_table.component_names(self.components)
        if candidates is None:
            free = [c for c in plain if c not in members] + derived
            effects = candidate_table.every_covariate_at_every_stage(free, self.stages, place)
            for name in filter(table.counts_rows, (c for c in plain if c not in members)):
                table.note(f"column '{name}' counts the rows, and is tried as a covariate.")
        else:
            options = source_options(candidates, (), self.at("candidates"))
            listed = read_table(options, "candidates", "covariate", self.table_notes["candidates"])
            effects = candidate_table.read_effects(
                listed, columns + derived, self.stages, listed.notes
            )
        needed = members | {effect.covariate for effect in effects.values()}
        columns = [c for c in columns if c in plain or c in needed]
        frame = yearly.read_values(table, year, columns, needed, self.years, notes)
        table.used = {year, *columns}
        self.design = covariate_table.build_design(
            table, frame, effects, self.components, self.years, self.notes
        )
        self.covariates = frame.sort_index()
        filled = covariate_table.filled_values(
            self.design, self.covariates, self.years, self.stages[-1], table.place
        )
        for name, gaps in filled.items():
            mean = self.design.moments[name].mean
            self.notes.append(
                f"{name} has no value in {spans(gaps)}; its mean, {mean:.4g}, is used."
            )
        if unread := covariate_table.unread_years(self.design, frame, self.years):
            self.notes.append(f"Covariates of {spans(unread)} are outside the fitted years.")
        idle = [name for name in columns if name in frame and name not in needed]
        if idle:
            self.notes.append(f"No effect uses {listing(idle, len(idle))}.")
        return table

    @property
    def span(self) -> list[int]:
        return self.years[[0, -1]].tolist()

    def with_indices(self, indices: pd.DataFrame) -> "Contents":
        """The same study with rows of `indices` redrawn or left out, and so not checked again."""
        other = copy.copy(self)
        other.indices = indices.reset_index(drop=True)
        other.stated = self.stated | {"years": self.span}
        other.surveys = {n: s for n, s in self.surveys.items() if n in set(indices["survey"])}
        return other

    def keep_notes_of(self, old: "Contents", changed: Collection[str]) -> None:
        """The tables that `replace` hands on were checked before, so `old` has their notes."""
        kept = [role for role in TABLES if role not in changed]
        stale = old.inferred_notes + [n for r in changed for n in old.table_notes.get(r, ())]
        if "covariates" in kept:
            self.notes = [n for n in self.notes if n not in self.table_notes["covariates"]]
        self.notes = list(dict.fromkeys([n for n in old.notes if n not in stale] + self.notes))
        for role in kept:
            self.table_notes[role] = old.table_notes[role] + self.table_notes[role]

    def arguments(self) -> dict[str, Any]:
        """The arguments that make this study again, with nothing left to a default."""
        has_covariates = bool(len(self.covariates.columns))
        return {
            "stages": list(self.stages),
            "indices": self.indices.copy(),
            "covariates": self.covariates.reset_index() if has_covariates else None,
            "candidates": candidate_table.as_frame(self.design.effects) if has_covariates else None,
            "name": self.name,
            "credit": self.credit,
            "years": self.span,
            "surveys": {name: asdict(survey) for name, survey in self.surveys.items()},
            "initial_sd": self.initial_sd,
            "logistic": list(self.logistic),
            "components": copy.deepcopy(self.components),
            "forced": list(self.forced),
            "fixed": dict(self.fixed),
            "priors": dict(self.priors),
            "scenarios": copy.deepcopy(self.scenarios),
            "impacts": {name: asdict(impact) for name, impact in self.impacts.items()},
        }

    def fingerprint(self) -> str:
        """Equal for two studies exactly when their likelihoods are of the same observations."""
        rows = sorted(
            f"{year} {self.stages.index(stage)} {index:.9g} {se:.6g}"
            for year, stage, _, index, se in self.indices.itertuples(index=False, name=None)
        )
        return hashlib.sha256("\n".join(rows).encode()).hexdigest()


def _account(indices: Table, covariates: Table | None) -> None:
    """Name the columns that nothing used. One sheet may serve as both tables."""
    if covariates is not None:
        if (covariates.header, covariates.rows) == (indices.header, indices.rows):
            indices.used |= covariates.used
        else:
            covariates.account()
    indices.account(index_table.LONG_COLUMNS)


def _read_stages(given: Any, place: str) -> tuple[str, ...]:
    stages = settings.names(given, place, ordered=True)
    limits.require_at_most(len(stages), limits.STAGES, "stages", place, "Merge adjacent stages.")
    if not stages or len(set(map(fold, stages))) < len(stages):
        raise StudyError(f"{place}: list one or more stages, each once, in the life cycle's order.")
    for stage in stages:
        if stage in _RESERVED:
            raise StudyError(
                f"{place}: '{stage}' is the name of a results column. Rename the stage."
            )
    return stages
