"""The Study: stages, indices, covariates and candidate effects, validated together."""

import copy
import hashlib
from collections.abc import Mapping, Sequence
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
from maunderderiso.lifecycle.study.scenarios import ImpactScenario, read_density, read_impact
from maunderderiso.tables import levels, limits, settings, yearly
from maunderderiso.tables.sources import Checked, read_table, source_options, verbatim
from maunderderiso.tables.table import Table

# What errors call the settings: the study file while one is being loaded.
ORIGIN: ContextVar[str] = ContextVar("origin", default="Study")
# The density table has a column for each stage beside these.
_RESERVED = ("k", "loglik", "aicc", "delta_aicc", "weight", "converged", "admissible", "reason")
_TABLES = ("indices", "covariates", "candidates")


class Study:
    """One population's data and the questions to ask of it. A study never changes.

    The arguments are the keys of a study file, which docs/study-file.md describes. A table is a
    data frame, a path, or a dict of `file` and reading options.

    Args:
        stages: The life stages in order. The last of one year feeds the first of the next.
        indices: Columns year, stage, index, and optionally survey and se or cv; or a wide table.
        covariates: A year column, and a column for each covariate.
        candidates: The effects to try. By default, every covariate at every stage.
        name: A title for reports.
        credit: Who made the data.
        years: The first and last year. By default, those of the indices.
        error: "normal" or "lognormal", for surveys that do not state their own.
        surveys: `error`, `catchability` and `extra_sd` by survey name.
        initial_sd: The standard deviation of the first log abundance about `log_initial`. By
            default 0, or 1 if the first index has no standard error and its error is estimated.
        logistic: Stages whose survival is logistic, and so stays below 1.
        components: Sets of covariates to replace by their principal components.
        forced: Effects that are in every model.
        fixed: Parameter values held in every model that has the parameter.
        priors: Normal priors, as (mean, sd), in every model that has the parameter.
        scenarios: Density forms by stage, for each named scenario that `select` searches.
        impacts: Named impact scenarios, each with `remove`, `replace` or `fixed`.

    Raises:
        StudyError: With the table, row and column at fault, and the remedy.
    """

    def __init__(
        self,
        stages: Sequence[str],
        indices: Any,
        covariates: Any = None,
        candidates: Any = None,
        *,
        name: str = "Study",
        credit: str = "",
        years: Sequence[int] | None = None,
        error: str = "normal",
        surveys: Mapping[str, Any] | None = None,
        initial_sd: float | None = None,
        logistic: Sequence[str] = (),
        components: Mapping[str, Any] | None = None,
        forced: Sequence[str] = (),
        fixed: Mapping[str, float] | None = None,
        priors: Mapping[str, Any] | None = None,
        scenarios: Mapping[str, Mapping[str, str]] | None = None,
        impacts: Mapping[str, Any] | None = None,
    ) -> None:
        self._origin = ORIGIN.get()
        self._notes: list[str] = []
        # These cannot be worked out again from the tables as they are kept.
        self._table_notes: dict[str, list[str]] = {role: [] for role in _TABLES}
        years = None if years is None else list(settings.year_range(years, self._at("years")))
        # What `replace` must not take from the values that were inferred.
        self._stated: dict[str, Any] = {"years": years}
        self._stated |= {"initial_sd": None} if initial_sd is None else {}
        self._stated |= {"candidates": None} if candidates is None else {}
        self._name = settings.text(name, self._at("name"))
        self._credit = settings.text(credit, self._at("credit"))
        self._stages = _read_stages(stages, self._at("stages"))
        self._logistic = self._known(logistic, self._stages, "stage", "logistic")
        table, taken = self._read_indices(indices, years, error, surveys)
        _account(table, self._read_covariates(covariates, candidates, components, taken))
        self._inferred_notes = self._notes
        self._notes = [n for notes in self._table_notes.values() for n in notes] + self._notes
        self._forced = self._known(forced, list(self._design.effects), "effect", "forced")
        self._fixed = {
            key: settings.number(value, self._at(f"fixed.{key}"), infinite=True)
            for key, value in settings.mapping(fixed, self._at("fixed")).items()
        }
        self._initial_sd = self._read_initial_sd(initial_sd)
        self._priors = {
            key: settings.normal_prior(value, self._at(f"priors.{key}"))
            for key, value in settings.mapping(priors, self._at("priors")).items()
        }
        self._scenarios = {
            key: read_density(value, self._stages, self._at(f"scenarios.{key}"))
            for key, value in settings.mapping(scenarios, self._at("scenarios")).items()
        }
        self._impacts = {
            key: read_impact(value, self._design, self._covariates, self._at(f"impacts.{key}"))
            for key, value in settings.mapping(impacts, self._at("impacts")).items()
        }

    def _at(self, key: str) -> str:
        return f"{self._origin}, {key}"

    def _known(self, given: Any, known: Sequence[str], kind: str, key: str) -> tuple[str, ...]:
        place = self._at(key)
        chosen = {match_name(name, known, kind, place) for name in settings.names(given, place)}
        return tuple(name for name in known if name in chosen)

    def _read_indices(
        self, given: Any, years: Any, error: Any, surveys: Any
    ) -> tuple[Table, dict[str, np.ndarray]]:
        """Returns the columns that were read too, so that none is taken for a covariate."""
        place, notes = self._at("indices"), self._table_notes["indices"]
        options = source_options(given, (*index_table.LONG_COLUMNS, "columns"), place)
        table = read_table(options, "indices", options.get("year", "year"), notes)
        observed, taken = index_table.read_observations(table, options, self._stages, place, notes)
        form = match_name(error, index_table.ERROR_FORMS, "error form", self._at("error"))
        if years is not None:
            first, last = years
            if outside := {item.year for item in observed if not first <= item.year <= last}:
                notes.append(f"Indices of {spans(outside)} are outside 'years' and unused.")
            observed = [item for item in observed if item.year not in outside]
        self._indices = index_table.as_frame(observed, self._stages, table.place)
        if years is None:
            first, last = (int(year) for year in self._indices["year"].iloc[[0, -1]])
        remedy = f"The study runs from {first} to {last}; look for a mistyped year."
        limits.require_at_most(last - first + 1, limits.YEARS, "years", table.place, remedy)
        if first == last:
            raise StudyError(f"{table.place}: every index is from {first}. A study needs a series.")
        self._years = np.arange(first, last + 1)
        if unseen := set(self.years) - set(self._indices["year"]):
            self._notes.append(f"No stage was surveyed in {spans(unseen)}; the model bridges it.")
        self._surveys = index_table.read_surveys(
            surveys, form, observed, table, self._at("surveys"), self._notes
        )
        stated = ((name, survey.catchability) for name, survey in self._surveys.items())
        known = {name: q for name, q in stated if not isinstance(q, str)}
        remedy = 'catchability = "estimate" under [surveys.{}]'
        self._notes += levels.unlike_levels(self._indices, known, remedy)
        self._stated |= {"error": form, "surveys": {}}
        for name, stated in settings.keyed(surveys, self._surveys, place).items():
            read = asdict(self._surveys[name])
            keys = read if isinstance(stated, Survey) else settings.keyed(stated, read, place)
            self._stated["surveys"][name] = {key: read[key] for key in keys}
        return table, {fold(name): table.numbers(name) for name in taken}

    def _read_initial_sd(self, given: Any) -> float:
        """A first state that is a parameter could match an index exactly as its τ falls to 0."""
        if given is not None:
            if (sd := settings.number(given, self._at("initial_sd"))) < 0:
                raise StudyError(f"{self._at('initial_sd')}: give a number that is not negative.")
            return sd
        table = self._indices
        first = table[(table["year"] == self.years[0]) & (table["stage"] == self._stages[0])]
        return 1.0 * any(
            self._surveys[name].extra_sd == index_table.ESTIMATE
            and not any(find_name(f"{tau}_{name}", self._fixed) for tau in ("tau", "log_tau"))
            for name in first["survey"][first["se"].isna()]
        )

    def _read_covariates(
        self, given: Any, candidates: Any, components: Any, taken: dict[str, np.ndarray]
    ) -> Table | None:
        self._covariates = pd.DataFrame(index=pd.Index(self._years, name="year"))
        self._design = Design({}, {}, {})
        self._components: dict[str, dict[str, Any]] = {}
        if given is None:
            if candidates is not None or settings.mapping(components, self._at("components")):
                raise StudyError(f"{self._origin}: effects need a table of 'covariates'. Add one.")
            return None
        place, notes = self._at("covariates"), self._table_notes["covariates"]
        options = source_options(given, ("year", "columns"), place)
        table = read_table(options, "covariates", options.get("year", "year"), notes)
        year = table.require(options.get("year", "year"))
        columns, plain = covariate_table.offered(table, year, options, taken, place)
        self._components = covariate_table.read_components(
            components, columns, plain, self._at("components")
        )
        members = {c for entry in self._components.values() for c in entry["covariates"]}
        derived = covariate_table.component_names(self._components)
        if candidates is None:
            free = [c for c in plain if c not in members] + derived
            effects = candidate_table.every_covariate_at_every_stage(free, self._stages, place)
            for name in filter(table.counts_rows, (c for c in plain if c not in members)):
                table.note(f"column '{name}' counts the rows, and is tried as a covariate.")
        else:
            options = source_options(candidates, (), self._at("candidates"))
            listed = read_table(options, "candidates", "covariate", self._table_notes["candidates"])
            effects = candidate_table.read_effects(
                listed, columns + derived, self._stages, listed.notes
            )
        needed = members | {effect.covariate for effect in effects.values()}
        columns = [c for c in columns if c in plain or c in needed]
        frame = yearly.read_values(table, year, columns, needed, self._years, notes)
        table.used = {year, *columns}
        self._design = covariate_table.build_design(
            table, frame, effects, self._components, self._years, self._notes
        )
        self._covariates = frame.sort_index()
        filled = covariate_table.filled_values(
            self._design, self._covariates, self._years, self._stages[-1], table.place
        )
        for name, gaps in filled.items():
            mean = self._design.moments[name].mean
            self._notes.append(
                f"{name} has no value in {spans(gaps)}; its mean, {mean:.4g}, is used."
            )
        if unread := covariate_table.unread_years(self._design, frame, self._years):
            self._notes.append(f"Covariates of {spans(unread)} are outside the fitted years.")
        idle = [name for name in columns if name in frame and name not in needed]
        if idle:
            self._notes.append(f"No effect uses {listing(idle, len(idle))}.")
        return table

    @property
    def name(self) -> str:
        return self._name

    @property
    def credit(self) -> str:
        return self._credit

    @property
    def stages(self) -> tuple[str, ...]:
        return self._stages

    @property
    def years(self) -> tuple[int, ...]:
        """Every year from the first to the last, surveyed or not."""
        return tuple(self._years.tolist())

    @property
    def indices(self) -> pd.DataFrame:
        """A copy of the observed indices: year, stage, survey, index, se."""
        return self._indices.copy()

    @property
    def covariates(self) -> pd.DataFrame:
        """A copy of the covariates as read, with a year column and with gaps unfilled."""
        return self._covariates.reset_index()

    @property
    def candidates(self) -> pd.DataFrame:
        """A copy of the candidate effects, with defaults filled in."""
        return candidate_table.as_frame(dict(self._design.effects))

    @property
    def surveys(self) -> dict[str, Survey]:
        return dict(self._surveys)

    @property
    def scenarios(self) -> dict[str, dict[str, str]]:
        return copy.deepcopy(self._scenarios)

    @property
    def impacts(self) -> dict[str, ImpactScenario]:
        return copy.deepcopy(self._impacts)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, filled in or left out while reading."""
        return tuple(self._notes)

    def replace(self, **changes: Any) -> "Study":
        """A new study with some arguments changed, as in `study.replace(forced=["flow"])`."""
        arguments: dict[str, Any] = self._arguments() | self._stated
        changed = settings.keyed(changes, arguments, "Study.replace")
        kept = [role for role in _TABLES if role not in changed]
        for role in kept:
            # Other effects may read a covariate that none did when it was checked.
            newly_read = role == "covariates" and changed.keys() & {"candidates", "components"}
            if arguments[role] is not None and not newly_read:
                arguments[role] = Checked(arguments[role])
        study = Study(**arguments | changed)
        stale = self._inferred_notes + [n for r in changed for n in self._table_notes.get(r, ())]
        if "covariates" in kept:
            study._notes = [n for n in study._notes if n not in study._table_notes["covariates"]]
        study._notes = list(
            dict.fromkeys([n for n in self._notes if n not in stale] + study._notes)
        )
        for role in kept:
            study._table_notes[role] = self._table_notes[role] + study._table_notes[role]
        return study

    def _with_indices(self, indices: pd.DataFrame) -> "Study":
        """The same study with rows of `indices` redrawn or left out, and so not checked again."""
        study = copy.copy(self)
        study._indices = indices.reset_index(drop=True)
        study._stated = self._stated | {"years": [self.years[0], self.years[-1]]}
        study._surveys = {n: s for n, s in self._surveys.items() if n in set(indices["survey"])}
        return study

    def _arguments(self) -> dict[str, Any]:
        """The arguments that make this study again, with nothing left to a default."""
        has_covariates = bool(len(self._covariates.columns))
        return {
            "stages": list(self._stages),
            "indices": self.indices,
            "covariates": self.covariates if has_covariates else None,
            "candidates": self.candidates if has_covariates else None,
            "name": self._name,
            "credit": self._credit,
            "years": [self.years[0], self.years[-1]],
            "surveys": {name: asdict(survey) for name, survey in self._surveys.items()},
            "initial_sd": self._initial_sd,
            "logistic": list(self._logistic),
            "components": copy.deepcopy(self._components),
            "forced": list(self._forced),
            "fixed": dict(self._fixed),
            "priors": dict(self._priors),
            "scenarios": self.scenarios,
            "impacts": {name: asdict(impact) for name, impact in self._impacts.items()},
        }

    def _record(self) -> dict[str, Any]:
        return {"arguments": self._arguments(), "stated": self._stated, "notes": self._notes}

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> "Study":
        # In format 1 the first state was always a parameter.
        with verbatim():
            study = cls(**{"initial_sd": 0.0} | record["arguments"])
        on_tables = [note for note in record["notes"] if note not in study._inferred_notes]
        study._table_notes = dict.fromkeys(_TABLES, on_tables)
        study._notes, study._stated = list(record["notes"]), record["stated"]
        return study

    def _data_fingerprint(self) -> str:
        """Equal for two studies exactly when their likelihoods are of the same observations."""
        rows = sorted(
            f"{year} {self._stages.index(stage)} {index:.9g} {se:.6g}"
            for year, stage, _, index, se in self._indices.itertuples(index=False, name=None)
        )
        return hashlib.sha256("\n".join(rows).encode()).hexdigest()

    def __repr__(self) -> str:
        return (
            f"<Study '{self._name}': {self.years[0]}–{self.years[-1]}, stages "
            f"{', '.join(self._stages)}; {len(self._indices)} indices, "
            f"{len(self._design.effects)} candidate effects>"
        )


def _account(indices: Table, covariates: Table | None) -> None:
    """Name the columns that nothing used. One sheet may serve as both tables."""
    if covariates is not None:
        if (covariates.header, covariates.rows) == (indices.header, indices.rows):
            indices.used |= covariates.used
        else:
            covariates.account()
    indices.account(index_table.LONG_COLUMNS)


def require_study(study: object) -> Study:
    if not isinstance(study, Study):
        raise StudyError(
            f"Give a Study, not {type(study).__name__}. load_study reads one from its name or path."
        )
    return study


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
