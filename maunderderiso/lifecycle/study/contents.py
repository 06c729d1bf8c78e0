"""What a Study holds, read and checked together. The rest of the package works from this."""

import copy
import hashlib
import itertools
import json
import math
from collections.abc import Collection, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import asdict

import numpy as np
import pandas as pd

from covariates.design import Design
from covariates.effects import Effect
from covariates.shapes import YEAR
from maunderderiso.errors import StudyError, find_name, fold, listing, match_name, spans
from maunderderiso.lifecycle.study import candidates as candidate_table
from maunderderiso.lifecycle.study import covariate_table, cross_checks, headings
from maunderderiso.lifecycle.study import indices as index_table
from maunderderiso.lifecycle.study import inputs as known
from maunderderiso.lifecycle.study.actions import Plan, read_plan
from maunderderiso.lifecycle.study.compositions import read_compositions, require_some_of_each
from maunderderiso.lifecycle.study.error_forms import ERROR_FORMS
from maunderderiso.lifecycle.study.graph_keys import GRAPH_KEYS, graph_keys, read_graph
from maunderderiso.lifecycle.study.indices import Observation
from maunderderiso.lifecycle.study.labels import read_labels
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.processes import Processes
from maunderderiso.lifecycle.study.scenarios import (
    ImpactScenario,
    read_density,
    read_impact,
    read_leaving,
    read_processes,
)
from maunderderiso.lifecycle.study.spawning import brood_stages, spawning
from maunderderiso.lifecycle.study.surveys import ESTIMATE, SURVIVAL, Survey, read_surveys
from maunderderiso.tables import levels, limits, settings, yearly
from maunderderiso.tables.settings import Settings
from maunderderiso.tables.sources import read_table, source_options
from maunderderiso.tables.table import Table

# What errors call the settings: the study file while one is being loaded.
ORIGIN: ContextVar[str] = ContextVar("origin", default="Study")
# The density table has a column for each stage beside these.
_RESERVED = (
    "k",
    "loglik",
    "aicc",
    "delta_aicc",
    "weight",
    "converged",
    "admissible",
    "reason",
    *Processes._fields,
)
AUTO, LAPLACE, GAUSS_NEWTON = APPROXIMATIONS = ("auto", "laplace", "gauss-newton")
TABLES = ("indices", "covariates", "candidates", "compositions")


class Contents:
    """Made from every argument of `Study`, and never changed afterwards."""

    # A study of several populations has their `members`. Each of those has the `whole`, and the
    # number of its own `first` year among the study's.
    members: Mapping[str, "Contents"] = {}
    whole: "Contents | None" = None
    first = 0
    pooling: Mapping[str, str] = {}
    # By population, its group and size.
    about: pd.DataFrame
    # For a study that is derived from a user's: the effects that its models have room for, if not
    # all; and the last year that it knows of, if its later ones are only to be forecast.
    effect_slots = 0
    last_seen = math.inf
    # Whether a fit or a search, and not the user, chose the approximation.
    fell_back = False

    def __init__(self, given: Settings, table_notes: dict[str, list[str]]) -> None:
        self.origin = ORIGIN.get()
        self.notes: list[str] = []
        # These cannot be worked out again from the tables as they are kept.
        self.table_notes = table_notes
        years = given["years"]
        years = None if years is None else list(settings.year_range(years, self.at("years")))
        # What `replace` must not take from the values that were inferred.
        self.stated: Settings = {"years": years}
        self.stated |= {key: None for key in ("initial_sd", "candidates") if given[key] is None}
        self.name = settings.text(given["name"], self.at("name"))
        self.credit = settings.text(given["credit"], self.at("credit"))
        self.stages = _read_stages(given["stages"], self.at("stages"))
        self.inputs = known.read_inputs(given["inputs"], self.stages, self.at("inputs"))
        self.graph = read_graph(given, self.stages, self.at, self.inputs)
        spelt, place = fold(given["approximation"]).replace("_", "-"), self.at("approximation")
        self.approximation = match_name(spelt, APPROXIMATIONS, "approximation", place)
        self.has_graph_keys = any(settings.mapping(given[key], key) for key in GRAPH_KEYS)
        self.logistic = read_leaving(given["logistic"], self.graph, self.at("logistic"))
        self.processes = read_processes(given, self.graph, self.origin)
        table, taken = self._read_indices(given)
        counted, samples = self._read_counts(given["compositions"])
        surveyed = set(self.abundances["stage"])
        require_some_of_each(self.compositions, self.graph, surveyed, self.at("compositions"))
        self.doubts = self.doubted()
        self.notes += self.doubts
        effects = given["covariates"], given["candidates"], given["components"]
        covariates = self._read_covariates(*effects, taken, samples)
        self.check_observed(table.place)
        read = [(table, index_table.LONG_COLUMNS), *((own, ("n",)) for own in counted)]
        _account(read + ([(covariates, ())] if covariates else []))
        named = [*self.stages, *self.covariates.columns, *self.design.components]
        self.labels = read_labels(
            given["labels"], named, list(given), self.at("labels"), self.notes
        )
        self.inferred_notes = self.notes
        on_tables = (note for notes in self.table_notes.values() for note in notes)
        self.notes = [*dict.fromkeys(on_tables), *self.notes]
        self.forced = self._read_forced(given["forced"])
        self.fixed = {
            key: settings.number(value, self.at(f"fixed.{key}"), infinite=True)
            for key, value in settings.mapping(given["fixed"], self.at("fixed")).items()
        }
        self.initial_sd = self.read_initial_sd(given["initial_sd"])
        self.priors = {
            key: settings.normal_prior(value, self.at(f"priors.{key}"))
            for key, value in settings.mapping(given["priors"], self.at("priors")).items()
        }
        self.scenarios = {
            key: read_density(value, self.graph, self.at(f"scenarios.{key}"))
            for key, value in settings.mapping(given["scenarios"], self.at("scenarios")).items()
        }
        self.impacts = {
            key: self.read_impact(value, self.at(f"impacts.{key}"))
            for key, value in settings.mapping(given["impacts"], self.at("impacts")).items()
        }
        self.plan = self.read_plan(given["actions"], self.at("actions"))

    def at(self, key: str) -> str:
        return f"{self.origin}, {key}"

    def _read_forced(self, given: object) -> tuple[str, ...]:
        place, known = self.at("forced"), self.design.effects
        chosen = {match_name(name, known, "effect", place) for name in settings.names(given, place)}
        return tuple(name for name in known if name in chosen)

    def _read_indices(self, given: Settings) -> tuple[Table, dict[str, np.ndarray]]:
        """Returns the columns that were read too, so that none is taken for a covariate."""
        place, notes = self.at("indices"), self.table_notes["indices"]
        options = source_options(given["indices"], (*index_table.LONG_COLUMNS, "columns"), place)
        table = read_table(options, "indices", options.get("year", "year"), notes)
        observed, taken = index_table.read_observations(table, options, self.stages, place, notes)
        form = match_name(given["error"], ERROR_FORMS, "error form", self.at("error"))
        observed = self._in_years(observed, table.place)
        # The indices that came with no standard error, which may now be given their survey's CV.
        self.blanks = [[*item[:3], item.population] for item in observed if math.isnan(item.se)]
        self.surveys, observed = read_surveys(
            given["surveys"], form, observed, table, self.at("surveys"), self.notes
        )
        self.indices = index_table.as_frame(
            observed, self.stages, table.place, every_stage=not self.has_graph_keys
        )
        self._note_indices(table, table.require(options.get("year", "year")), observed)
        self.stated |= {"error": form, "surveys": {}}
        for name, stated in settings.keyed(given["surveys"], self.surveys, place).items():
            read = asdict(self.surveys[name])
            keys = read if isinstance(stated, Survey) else settings.keyed(stated, read, place)
            self.stated["surveys"][name] = {key: read[key] for key in keys}
        return table, {fold(name): table.rough(name) for name in taken}

    def _note_indices(self, table: Table, year: str, observed: list[Observation]) -> None:
        stated = ((name, survey.catchability) for name, survey in self.surveys.items())
        fixed_q = {name: q for name, q in stated if not isinstance(q, str)}
        remedy = 'catchability = "estimate" under [surveys.{}]'
        self.notes += levels.unlike_levels(self.abundances, fixed_q, remedy)
        numbers = [item for item in observed if self.surveys[item.survey].measures != SURVIVAL]
        headings.note_indices(table, year, numbers, self.graph, fixed_q)

    def _read_counts(self, given: object) -> tuple[list[Table], dict[str, np.ndarray]]:
        """Returns the tables as they were read, and the columns that describe the samples."""
        place, notes = self.at("compositions"), self.table_notes["compositions"]
        found = read_compositions(given, self.graph, self.years, place, notes)
        self.compositions = found[0]
        return found[1:]

    def doubted(self) -> list[str]:
        return cross_checks.doubts(self.graph, self.abundances, self.surveys, self.compositions)

    def check_observed(self, place: str) -> None:
        for stage, name in self.survivals[["stage", "survey"]].drop_duplicates().to_numpy():
            if stage not in self.graph.leaving:
                raise StudyError(
                    f"{place}: survey '{name}' measures survival, but no transition leaves "
                    f"{stage}. Give it the stage that is left: {listing(self.graph.leaving)}."
                )
        for stage in sorted(self.inputs.keys() & set(self.abundances["stage"])):
            raise StudyError(
                f"{place}: {stage} is an input, which is known without error, so it can have no "
                "index. Leave out the index, or have the input leave by a transition to a stage "
                "that the index counts."
            )
        # An index of zero agrees with an empty stage, but nothing has a survival there.
        found = self.indices[(self.indices["index"] > 0) | self._of_survival]
        seen = {str(stage): np.array(own) for stage, own in found.groupby("stage")["year"]}
        for table in self.compositions:
            for stage in map(str, table.columns):
                seen[stage] = np.append(seen.get(stage, []), table.index[table[stage] > 0])
        seen = {stage: years.astype(int) for stage, years in seen.items()}
        if self.inputs:
            known.require_something(self.graph, self.empty(), self.years, seen, place)

    @property
    def _of_survival(self) -> pd.Series:
        tags = [name for name, survey in self.surveys.items() if survey.measures == SURVIVAL]
        return self.indices["survey"].isin(tags)

    @property
    def abundances(self) -> pd.DataFrame:
        """The indices that are of abundance."""
        return self.indices[~self._of_survival]

    @property
    def survivals(self) -> pd.DataFrame:
        return self.indices[self._of_survival]

    def amounts(self) -> np.ndarray:
        """Of each input, by year."""
        given = known.amounts(self.inputs, self.covariates, self.years)
        # Before a population's first year, any value serves that leaves no stage empty.
        given[:, : self.first] = np.where(given.any(axis=1), given.max(axis=1), 1.0)[:, None]
        return given

    def empty(self) -> np.ndarray:
        """By stage and year, where the inputs leave nothing."""
        return known.empty_stages(self.graph, self.amounts())

    def _in_years(self, observed: list[Observation], place: str) -> list[Observation]:
        """Settle the study's years, and keep the indices that are in them."""
        notes, step, seen = self.table_notes["indices"], self.graph.step, {i.year for i in observed}
        first, last = self.stated["years"] or (min(seen, default=0), max(seen, default=0))
        remedy = f"The study runs from {first} to {last}; look for a mistyped year."
        limits.require_at_most(last - first + 1, limits.YEARS, "years", place, remedy)
        self.years = np.arange(first, last + 1, step)
        if outside := {year for year in seen if not first <= year <= last}:
            notes.append(f"Indices of {spans(outside)} are outside 'years' and unused.")
        kept = seen & set(self.years.tolist())
        if between := seen - outside - kept:
            notes.append(
                f"Indices of {spans(between)} are unused, as year_step = {step} counts from "
                f"{first}."
            )
        if kept and len(self.years) == 1:
            raise StudyError(f"{place}: every index is from {first}. A study needs a series.")
        for stage, lag in self.graph.reach.items():
            if kept and lag >= len(self.years):
                raise StudyError(
                    f"{place}: the study runs from {first} to {last}, which is too short for the "
                    f"lag of {lag * step} years from {self.stages[stage]}. Add years."
                )
        if (unseen := set(self.years.tolist()) - kept) and not brood_stages(self.graph):
            self.notes.append(f"No stage was surveyed in {spans(unseen)}; the model bridges it.")
        if len(kept) > 3 and (apart := math.gcd(*(year - min(kept) for year in kept))) > step:
            self.notes.append(
                f"The indices are all a multiple of {apart} years apart. If a generation takes "
                f"that long, as for pink salmon, set year_step = {apart}."
            )
        return [item for item in observed if item.year in kept]

    def read_initial_sd(self, given: object) -> dict[int, float]:
        """An output that is a parameter could match a first index exactly as its τ falls to 0."""
        graph, place, table = self.graph, self.at("initial_sd"), self.abundances
        bare = table[(table["year"] == self.years[self.first]) & table["se"].isna()]
        exact = graph.feeding(
            self.stages.index(stage)
            for stage, name in bare[["stage", "survey"]].to_numpy()
            if self.surveys[name].extra_sd == ESTIMATE
            and not any(find_name(f"{tau}_{name}", self.fixed) for tau in ("tau", "log_tau"))
        )
        exposed = {link.source for link in graph.links if link.lag and link.to in exact}
        found = {s: float(lag > 1 or s in exposed) for s, lag in graph.reach.items()}
        lagged = [self.stages[s] for s in found]
        if given is not None and not isinstance(given, Mapping):
            given = dict.fromkeys(lagged, given)
        for stage, value in settings.keyed(given, lagged, place, "stage with a lag").items():
            if (sd := settings.number(value, place)) < 0:
                raise StudyError(f"{place}: give a number that is not negative.")
            found[self.stages.index(stage)] = sd
        return found

    def acting_years(self, effect: Effect) -> np.ndarray:
        """Those of an effect's survey, or those whose transition arrives within the study."""
        if effect.survey:
            return np.unique(self.indices["year"][self.indices["survey"] == effect.survey])
        return self.informed_years(effect.from_stage)

    def informed_years(self, stage: str) -> np.ndarray:
        """Those in which what leaves a stage arrives within the study, or has its survival seen."""
        arriving = self.years[self.first : len(self.years) - self.graph.transition_from(stage).lag]
        if not any(survey.measures == SURVIVAL for survey in self.surveys.values()):
            return arriving
        tagged = self.survivals
        return np.union1d(arriving, tagged["year"][tagged["stage"] == stage]).astype(int)

    def read_impact(self, given: object, place: str) -> ImpactScenario:
        return read_impact(
            given, self.design, self.covariates, self.graph, self.years, place, self.inputs
        )

    def read_plan(self, given: object, place: str) -> Plan:
        return read_plan(given, self.covariates.columns, self.graph, self.years, place)

    def _read_covariates(
        self,
        given: object,
        candidates: object,
        components: object,
        taken: dict[str, np.ndarray],
        samples: dict[str, np.ndarray],
    ) -> Table | None:
        self.covariates = pd.DataFrame(index=pd.Index(self.years, name="year"))
        self.design = Design({}, {}, {})
        self.components: dict[str, Settings] = {}
        if given is None:
            for name in known.columns_of(self.inputs):
                raise StudyError(
                    f"{self.at('inputs')}: '{name}' must be a column of the table of 'covariates'. "
                    "Add that table, or give the input as a number."
                )
            if settings.mapping(components, self.at("components")):
                raise StudyError(f"{self.origin}: {candidate_table.NO_COVARIATES}")
            if candidates is None:
                return None
            given = pd.DataFrame({"year": self.years})  # for effects of the year alone
        place = self.at("covariates")
        table, options = self._covariates_table(given)
        year = table.require(options.get("year", "year"))
        columns, plain = covariate_table.offered(table, year, options, taken, samples, place)
        whose = table.find(POPULATION) if POPULATION in self.indices else None
        columns, plain = ([name for name in own if name != whose] for own in (columns, plain))
        others = [column for column in table.header if column != year]
        for stage, value in self.inputs.items():
            if isinstance(value, str):
                self.inputs[stage] = match_name(value, others, "column", self.at(f"inputs.{stage}"))
        supplied = known.columns_of(self.inputs)
        columns += [name for name in supplied if name not in columns]
        plain = [name for name in plain if name not in supplied]
        self.components = covariate_table.read_components(
            components, columns, plain, self.at("components")
        )
        members = {c for entry in self.components.values() for c in entry["covariates"]}
        derived = covariate_table.component_names(self.components)
        if candidates is None:
            free = [c for c in plain if c not in members] + derived
            effects = candidate_table.every_covariate_at_every_stage(
                free, self.graph.leaving, place
            )
            if "columns" not in options:
                headings.note_covariates(table, plain, taken)
            for name in filter(table.counts_rows, (c for c in plain if c not in members)):
                table.note(f"column '{name}' counts the rows, and is tried as a covariate.")
        else:
            options = source_options(candidates, (), self.at("candidates"))
            listed = read_table(options, "candidates", "covariate", self.table_notes["candidates"])
            surveyed = dict(self.indices[["survey", "stage"]].to_numpy()[::-1].tolist())
            effects = candidate_table.read_effects(listed, columns + derived, self.graph, surveyed)
        needed = {*members, *supplied, *(effect.source for effect in effects.values())} - {YEAR}
        columns = [c for c in columns if c in plain or c in needed]
        frame = self.read_values(table, year, columns, needed)
        table.used = {year, whose or year, *columns}
        calendar = np.arange(self.years[0], self.years[-1] + 1)
        self.design = covariate_table.build_design(
            table, frame, effects, self.components, calendar, self.acting_years, self.notes
        )
        self.covariates = frame.sort_index()
        self.notes += self._gap_notes(table.place)
        if effects and (unread := covariate_table.unread_years(self.design, frame, calendar)):
            self.notes.append(f"Covariates of {spans(unread)} are outside the fitted years.")
        idle = [name for name in columns if name in frame and name not in needed]
        if idle:
            self.notes.append(f"No effect uses {listing(idle, len(idle))}.")
        return table

    def _covariates_table(self, given: object) -> tuple[Table, Settings]:
        options = source_options(given, ("year", "columns"), self.at("covariates"))
        year, notes = options.get("year", "year"), self.table_notes["covariates"]
        return read_table(options, "covariates", year, notes), options

    def read_values(
        self, table: Table, year: str, columns: Sequence[str], needed: set[str]
    ) -> pd.DataFrame:
        years, notes = self.years[self.first :], self.table_notes["covariates"]
        # A population's rows may well end early. The gaps that matter are noted with its scaling.
        expected = years[:0] if self.whole else years
        frame = yearly.read_values(table, year, columns, needed, expected, notes)
        gaps_noted = known.check_values(self.inputs, self.graph, table, frame, years)
        self.notes += [] if brood_stages(self.graph) else gaps_noted
        return frame

    def _gap_notes(self, place: str) -> list[str]:
        return covariate_table.gap_notes(self.design, self.covariates, self.acting_years, place)

    @property
    def span(self) -> list[int]:
        return self.years[[0, -1]].tolist()

    def estimating(self, setting: str) -> list[str]:
        """The surveys whose catchability, extra_sd or power is estimated."""
        return [name for name, own in self.surveys.items() if getattr(own, setting) == ESTIMATE]

    @property
    def is_brood_table(self) -> bool:
        """Known spawners and their exact recruits, and nothing else."""
        exact = all(ERROR_FORMS[survey.error].exact for survey in self.surveys.values())
        return exact and self.graph.size == 2 and bool(brood_stages(self.graph))

    @property
    def followed(self) -> str:
        """The stage that summaries and risks are for, unless another is named."""
        stage = spawning(self.graph)[-1]
        return self.stages[self.graph.transition_from(stage).to] if stage in self.inputs else stage

    def with_data(self, indices: pd.DataFrame, compositions: Sequence[pd.DataFrame]) -> "Contents":
        """The same study with rows redrawn or left out, and so not checked again."""
        other = copy.copy(self)
        other.compositions = tuple(compositions)
        other.indices = indices.reset_index(drop=True)
        other.stated = self.stated | {"years": self.span}
        other.surveys = {n: s for n, s in self.surveys.items() if n in set(indices["survey"])}
        return other

    def at_knots(self, knots: Mapping[str, float]) -> "Contents":
        other = copy.copy(self)
        other.design = self.design.at_knots(knots)
        return other

    def keep_notes_of(self, old: "Contents", changed: Collection[str]) -> None:
        """The tables that `replace` hands on were checked before, so `old` has their notes."""
        kept = [role for role in TABLES if role not in changed]
        stale = old.inferred_notes + [n for r in changed for n in old.table_notes.get(r, ())]
        if "covariates" in kept:
            self.notes = [n for n in self.notes if n not in self.table_notes["covariates"]]
        self.notes = list(dict.fromkeys([n for n in old.notes if n not in stale] + self.notes))
        self.blanks = old.blanks if "indices" in kept else self.blanks
        for role in kept:
            self.table_notes[role] = old.table_notes[role] + self.table_notes[role]

    def arguments(self) -> Settings:
        """The arguments that make this study again, with nothing left to a default."""
        has_covariates = bool(len(self.covariates.columns) or self.design.effects)
        initial_sd = {self.stages[stage]: sd for stage, sd in self.initial_sd.items()}
        effects = self.design.effects.values()
        return {
            "stages": list(self.stages),
            "indices": self.indices.copy(),
            "covariates": self.covariates.reset_index() if has_covariates else None,
            "candidates": candidate_table.as_frame(effects) if effects else None,
            "name": self.name,
            "credit": self.credit,
            "years": self.span,
            "surveys": {name: asdict(survey) for name, survey in self.surveys.items()},
            "initial_sd": initial_sd if self.has_graph_keys else initial_sd[self.stages[-1]],
            **(graph_keys(self.graph) if self.has_graph_keys else dict.fromkeys(GRAPH_KEYS)),
            "inputs": dict(self.inputs),
            "populations": None,
            "pooling": None,
            "approximation": self.approximation,
            "year_step": self.graph.step,
            "compositions": [table.reset_index() for table in self.compositions] or None,
            **{key: list(stages) for key, stages in self.processes.named()},
            "logistic": list(self.logistic),
            "components": copy.deepcopy(self.components),
            "forced": list(self.forced),
            "fixed": dict(self.fixed),
            "priors": dict(self.priors),
            "scenarios": copy.deepcopy(self.scenarios),
            "impacts": {name: asdict(impact) for name, impact in self.impacts.items()},
            "actions": self.plan.as_given(),
            "labels": {name: label._asdict() for name, label in self.labels.items()},
        }

    def subject(self) -> str:
        """What a checkpoint folder knows its study by, without the bits that processors vary in."""
        covariates = self.covariates.to_csv(float_format="%.9g")
        words = json.dumps([self.fingerprint(), self.stages, covariates, [*self.design.effects]])
        return hashlib.sha256(words.encode()).hexdigest()

    def fingerprint(self) -> str:
        """Equal for two studies exactly when their likelihoods are of the same observations."""
        rows = sorted(
            f"{year} {self.stages.index(stage)} {index:.9g} {se:.6g}"
            for year, stage, _, index, se in self.indices.itertuples(index=False, name=None)
        )
        rows += sorted(t.to_csv(header=False, float_format="%.9g") for t in self.compositions)
        censored = set(self.indices["survey"][self.indices["index"] == 0])
        rows += sorted(f"{self.surveys[name].detection_limit}" for name in censored)
        return hashlib.sha256("\n".join(rows).encode()).hexdigest()


def _account(tables: Sequence[tuple[Table, Sequence[str]]]) -> None:
    """Name the columns that nothing used, given each table's optional ones.

    One sheet may serve as several tables, and is then accounted for once.
    """
    for at, (table, optional) in enumerate(tables):
        same = [(other.header, other.rows) == (table.header, table.rows) for other, _ in tables]
        if same.index(True) == at:
            table.used.update(*(other.used for other, _ in itertools.compress(tables, same)))
            table.account(optional)


def _read_stages(given: object, place: str) -> tuple[str, ...]:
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
