"""The data and structure of a competing-risks life cycle."""

import math
from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from maunderderiso.compute.streams import generator
from maunderderiso.entrainment.risks import structure, tables
from maunderderiso.entrainment.risks.design import Design
from maunderderiso.entrainment.risks.prepared import Prepared
from maunderderiso.errors import StudyError, listing, spans
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Part, Summarised
from maunderderiso.reporting.result import inline
from maunderderiso.tables import limits, settings
from maunderderiso.tables.sources import verbatim

TABLES = ("indices", "entrainment", "lengths", "covariates")
_LARGEST_LOG = 700.0


class Study(Summarised):
    """A life cycle with natural and entrainment mortality. docs/entrainment.md has an example.

    Each table is a data frame or a file, and any observation may be missing. A year is a cohort.

    Args:
        stages: In order. Every stage but the last has a natural mortality M.
        indices: year, stage, index, se or cv, and optionally survey.
        entrainment: year, stage, estimate, and se or cv. The stage "SA1+SA2" is their total.
        lengths: year, stage, measured, and counted: how many were long enough to be counted.
        covariates: year, and a column for each covariate.
        entrained: The stages that have an entrainment mortality F.
        recruitment: A list of {"from": stage, "to": stage}, with "length", a covariate in mm, to
            use spawning biomass. By default, the last stage produces the first.
        effects: By name, {process: {stage: covariate}} or {"product": [effect, effect]}, with
            a "sign" and a "group" of rivals if wanted. A process is "recruitment" (by the stage
            recruited to), "natural" or "entrainment".
        weights: Each stage's mean weight in grams, for equation 5's trend in M.
        bias: By name, {"stages": [...]} whose entrainment estimates share a bias ω, with
            "by_stage" and "by_year" if it varies so. Other stages' estimates are unbiased.
        catchability: By survey, its bias ψ, or "estimate". It is otherwise 1.
        shared: For log_natural, sigma_natural and the like: "all", "each", or named groups of
            stages. By default "all", but "each" for log_entrainment.
        effective_size: The most fish that a sample of lengths is worth.
        flow: The covariates that a flow limit applies to.
        years: The first and last cohort. By default, those of the indices.
        name: For summaries and the report.
    """

    def __init__(
        self,
        stages: Sequence[str],
        indices: object,
        entrainment: object = None,
        lengths: object = None,
        covariates: object = None,
        *,
        entrained: Sequence[str] = (),
        recruitment: object = None,
        effects: Mapping[str, object] | None = None,
        weights: Mapping[str, float] | None = None,
        bias: Mapping[str, object] | None = None,
        catchability: Mapping[str, object] | None = None,
        shared: Mapping[str, object] | None = None,
        effective_size: float | None = None,
        flow: Sequence[str] = (),
        years: Sequence[int] | None = None,
        name: str = "Study",
    ) -> None:
        given = {k: v for k, v in locals().items() if k not in ("self", "__class__", *TABLES)}
        self.name, self.stages = settings.text(name, "name"), structure.read_stages(stages)
        self._table_notes: dict[str, list[str]] = {role: [] for role in TABLES}
        self.entrained = structure.some_stages(entrained, self.stages[:-1], "entrained")
        events = structure.read_recruitment(recruitment, self.stages)
        stages_of = {
            "recruitment": [event.recruits for event in events],
            "natural": list(self.stages[:-1]),
            "entrainment": list(self.entrained),
        }
        groups = structure.read_bias(bias, self.entrained)
        listed = structure.read_effects(effects, stages_of)
        biased = [stage for group in groups.values() for stage in group.stages]
        observed = self._read_observations(indices, entrainment, lengths, years, biased)

        wanted = {c: f"effects.{n}" for n, e in listed.items() for c in e.covariates.values()}
        flow = list(settings.keyed(dict.fromkeys(settings.names(flow, "flow")), wanted, "flow"))
        sizes = {event.length: "recruitment, length" for event in events if event.length}
        frame = tables.read_covariates(
            covariates, wanted | sizes, set(sizes), self._years, self._table_notes["covariates"]
        )
        design = Design(stages_of, events, listed, frame)
        surveys = sorted(set(observed["indices"]["survey"]))
        held = structure.read_catchability(catchability, surveys)
        self._inferred_notes = tables.unlike_surveys(observed["indices"], held)
        self._inferred_notes += tables.unlike_entrainment(
            observed["indices"], observed["entrainment"], held
        )
        self._notes = list(dict.fromkeys(chain(*self._table_notes.values(), self._inferred_notes)))
        sharing = structure.read_shared(shared, stages_of)
        named = design.parameters(
            sharing, structure.read_weights(weights, self.stages), groups, surveys
        )
        most = math.inf if effective_size is None else effective_size
        if (most := settings.number(most, "effective_size", infinite=True)) < 1:
            raise StudyError("effective_size: give a number of fish, 1 or more.")
        self._prepared = Prepared(self.stages, design, named, groups, held, flow, most, observed)
        given |= {"stages": self.stages, "entrained": self.entrained, "flow": flow}
        given["years"] = [self.years[0], self.years[-1]]
        self._settings: Record = {key: structure.plain(value, key) for key, value in given.items()}

    def _read_observations(
        self,
        indices: object,
        entrainment: object,
        lengths: object,
        years: object,
        biased: list[str],
    ) -> dict[str, pd.DataFrame]:
        notes = self._table_notes
        if entrainment is not None and not self.entrained:
            raise StudyError("entrained: list the stages at which fish are entrained.")
        read = {"indices": tables.read_indices(indices, self.stages, notes["indices"])}
        listed = read["indices"]["year"]
        first, last = settings.year_range(
            (listed.min(), listed.max()) if years is None else years, "years"
        )
        limits.require_at_most(last - first + 1, limits.COHORTS, "cohorts", "years", "Check them.")
        self._years = np.arange(first, last + 1)
        read["entrainment"] = tables.read_entrainment(
            entrainment, self.entrained, notes["entrainment"]
        )
        read["lengths"] = tables.read_lengths(lengths, biased, notes["lengths"])
        read = {
            role: tables.within(frame, self._years, role, notes[role])
            for role, frame in read.items()
        }
        if read["indices"]["year"].nunique() < 3:
            raise StudyError(f"years: fewer than three of {first}–{last} have indices. Widen them.")
        return read

    @property
    def years(self) -> tuple[int, ...]:
        return tuple(self._years.tolist())

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(self._prepared.design.effects)

    @property
    def indices(self) -> pd.DataFrame:
        return self._prepared.observations["indices"].copy()

    @property
    def entrainment(self) -> pd.DataFrame:
        return self._prepared.observations["entrainment"].copy()

    @property
    def lengths(self) -> pd.DataFrame:
        return self._prepared.observations["lengths"].copy()

    @property
    def covariates(self) -> pd.DataFrame:
        return self._prepared.design.covariates.reset_index()

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, filled in or left out while reading."""
        return tuple(self._notes)

    def _arguments(self) -> Record:
        frames = {name: getattr(self, name) for name in TABLES}
        return self._settings | {name: f if len(f) else None for name, f in frames.items()}

    def replace(self, **changes: object) -> "Study":
        """A new study with some arguments changed. It keeps only the covariates that were used."""
        arguments = self._arguments()
        changed = settings.keyed(changes, arguments, "Study.replace")
        study = Study(**arguments | changed)
        # A table that is kept no longer shows what was said when it was first read.
        stale = self._inferred_notes + [n for r in changed for n in self._table_notes.get(r, ())]
        kept = [note for note in self._notes if note not in stale]
        study._notes = list(dict.fromkeys([*kept, *study.notes]))
        for role, notes in study._table_notes.items():
            notes += [
                note for note in self._table_notes[role] if note in kept and note not in notes
            ]
        return study

    def simulate(self, parameters: Mapping[str, float], *, seed: int = 0) -> "Study":
        """A study with new process errors and observations, and the same design, gaps and CVs.

        `parameters` are named as in a fit. An effect that is left out is zero.
        """
        prepared = self._prepared
        values = dict.fromkeys(self.effects, 0.0) | prepared.catchability
        values |= prepared.stated(parameters, "parameters")
        if missing := [name for name in prepared.names if name not in values]:
            raise StudyError(f"simulate: give a value in 'parameters' for {listing(missing)}.")
        theta = np.array([values[name] for name in prepared.names])
        life, data, random = prepared.life, prepared.data, generator(seed, 10)
        errors = random.normal(size=(len(self._years), life.errors))
        with np.errstate(all="ignore"):  # what overflows is refused below
            cohorts = life.forward(
                data.design @ theta, data.sigma @ theta, errors, np.zeros(1), data.log_biomass
            )
            expected = life.expected(cohorts, data.log_q @ theta)
        drawn = {}
        for role, value, mean in zip(TABLES[:2], ("index", "estimate"), expected, strict=True):
            frame, cells = getattr(self, role), prepared.cells[role]
            variance = getattr(data, role).variance[cells]
            logs = random.normal(mean[cells] - 0.5 * variance, np.sqrt(variance))
            if not (np.abs(logs) < _LARGEST_LOG).all():
                raise StudyError("simulate: the population dies out or explodes past 10^±300.")
            new = {value: np.exp(logs), "se": np.exp(logs) * np.sqrt(np.expm1(variance))}
            drawn[role] = frame.assign(**new) if len(frame) else None
        measured = np.minimum(self.lengths["measured"].to_numpy(float), prepared.effective_size)
        measured = np.ceil(measured).astype(int)
        counted = random.binomial(measured, np.exp(cohorts.bias[prepared.cells["lengths"]]))
        lengths = self.lengths.assign(counted=counted, measured=measured)
        with verbatim():
            return self.replace(**drawn, lengths=lengths if len(lengths) else None)

    def _parts(self) -> list[Part]:
        return [
            f"{self.name}\nCohorts: {spans(self.years)}\nStages: {' → '.join(self.stages)}\n"
            f"Entrained: {listing(self.entrained) or 'none'}\n"
            f"Observations: {len(self.indices)} indices, {len(self.entrainment)} of "
            f"entrainment and {len(self.lengths)} of lengths\n"
            f"Effects: {' '.join(self.effects) or 'none'}",
            self._notes,
        ]


def prepared_of(study: Study) -> Prepared:
    return study._prepared  # noqa: SLF001


def study_record(study: Study) -> Record:
    arguments, by_table = study._arguments(), study._table_notes  # noqa: SLF001
    return {"study": arguments, "notes": study.notes, "table_notes": by_table}


def restored_study(record: Record) -> Study:
    study = Study(**inline(record["study"], *TABLES))
    study._notes = list(record["notes"])  # noqa: SLF001
    study._table_notes |= record.get("table_notes", {})  # noqa: SLF001
    return study
