"""The data and structure of a competing-risks life cycle."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammaln

from maunderderiso.compute.streams import generator
from maunderderiso.entrainment.risks import structure, tables
from maunderderiso.entrainment.risks.design import Design, placing
from maunderderiso.entrainment.risks.equations import Data, Life, Observed
from maunderderiso.errors import StudyError, fold, listing, spans
from maunderderiso.laplace.parameters import stated_values
from maunderderiso.reporting.display import Part, Summarised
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
        indices: Any,
        entrainment: Any = None,
        lengths: Any = None,
        covariates: Any = None,
        *,
        entrained: Sequence[str] = (),
        recruitment: Any = None,
        effects: Mapping[str, Any] | None = None,
        weights: Mapping[str, float] | None = None,
        bias: Mapping[str, Any] | None = None,
        catchability: Mapping[str, Any] | None = None,
        shared: Mapping[str, Any] | None = None,
        effective_size: float | None = None,
        flow: Sequence[str] = (),
        years: Sequence[int] | None = None,
        name: str = "Study",
    ) -> None:
        given = {k: v for k, v in locals().items() if k not in ("self", "__class__", *TABLES)}
        self.name, self.stages = settings.text(name, "name"), structure.read_stages(stages)
        self._notes: list[str] = []
        self.entrained = structure.some_stages(entrained, self.stages[:-1], "entrained")
        events = structure.read_recruitment(recruitment, self.stages)
        stages_of = {
            "recruitment": [event.recruits for event in events],
            "natural": list(self.stages[:-1]),
            "entrainment": list(self.entrained),
        }
        self._bias = structure.read_bias(bias, self.entrained)
        listed = structure.read_effects(effects, stages_of)
        self._read_observations(indices, entrainment, lengths, years)

        wanted = {c: f"effects.{n}" for n, e in listed.items() for c in e.covariates.values()}
        self._flow = list(
            settings.keyed(dict.fromkeys(settings.names(flow, "flow")), wanted, "flow")
        )
        sizes = {event.length: "recruitment, length" for event in events if event.length}
        frame = tables.read_covariates(
            covariates, wanted | sizes, set(sizes), self._years, self._notes
        )
        self._design = Design(stages_of, events, listed, frame)
        surveys = sorted(set(self._indices["survey"]))
        self._catchability = _read_catchability(catchability, surveys)
        self._notes += tables.unlike_surveys(self._indices, self._catchability)
        self._parameters = self._design.parameters(
            structure.read_shared(shared, stages_of),
            _read_weights(weights, self.stages),
            self._bias,
            surveys,
        )
        most = math.inf if effective_size is None else effective_size
        self._effective_size = settings.number(most, "effective_size", infinite=True)
        if self._effective_size < 1:
            raise StudyError("effective_size: give a number of fish, 1 or more.")
        self._lay_out()
        given |= {"stages": self.stages, "entrained": self.entrained, "flow": self._flow}
        given["years"] = [self.years[0], self.years[-1]]
        self._settings = {key: structure.plain(value, key) for key, value in given.items()}

    def _read_observations(self, indices: Any, entrainment: Any, lengths: Any, years: Any) -> None:
        notes = self._notes
        if entrainment is not None and not self.entrained:
            raise StudyError("entrained: list the stages at which fish are entrained.")
        indices = tables.read_indices(indices, self.stages, notes)
        stated = (indices["year"].min(), indices["year"].max()) if years is None else years
        first, last = settings.year_range(stated, "years")
        limits.require_at_most(last - first + 1, limits.COHORTS, "cohorts", "years", "Check them.")
        self._years = np.arange(first, last + 1)
        biased = [stage for group in self._bias.values() for stage in group.stages]
        read = {
            "indices": indices,
            "entrainment": tables.read_entrainment(entrainment, self.entrained, notes),
            "lengths": tables.read_lengths(lengths, biased, notes),
        }
        self._indices, self._entrainment, self._lengths = (
            tables.within(frame, self._years, role, notes) for role, frame in read.items()
        )
        if self._indices["year"].nunique() < 3:
            raise StudyError(f"years: fewer than three of {first}–{last} have indices. Widen them.")

    def _lay_out(self) -> None:
        """The observations as arrays, with a row for each cohort and a column for each series."""
        stages, entrained, events = self.stages, self.entrained, self._design.recruitment
        surveys = list(zip(self._indices["stage"], self._indices["survey"], strict=True))
        series, totals = sorted(set(surveys)), sorted(set(self._entrainment["stage"]))
        varying = [group.stages for group in self._bias.values() if group.by_year]
        self._life = life = Life(
            len(stages),
            tuple(stages.index(event.spawners) for event in events),
            tuple(stages.index(event.recruits) for event in events),
            tuple(map(stages.index, entrained)),
            tuple(any(s in group.stages for group in self._bias.values()) for s in entrained),
            tuple(next((i for i, g in enumerate(varying) if s in g), -1) for s in entrained),
            tuple(stages.index(stage) for stage, _ in series),
            tuple(tuple(map(entrained.index, total.split("+"))) for total in totals),
        )
        self._cells = {
            role: (frame["year"].to_numpy(int) - self._years[0], np.array(list(places), int))
            for role, frame, places in (
                ("indices", self._indices, map(series.index, surveys)),
                ("entrainment", self._entrainment, map(totals.index, self._entrainment["stage"])),
                ("lengths", self._lengths, map(entrained.index, self._lengths["stage"])),
            )
        }
        names, cohorts = list(self._parameters), len(self._years)
        self._intercepts = placing(self._parameters, len(self._design.predictors), sigmas=False)
        design = np.tile(self._intercepts, (cohorts, 1, 1))
        design[0, : len(events), names.index("log_initial")] = 1
        for name, column in self._design.columns(self._design.covariates).items():
            design[..., names.index(name)] = column
        counted, measured = self._lengths[["counted", "measured"]].to_numpy(float).T
        worth = np.minimum(1, self._effective_size / measured)
        lengths = np.zeros((2, cohorts, len(entrained)))
        lengths[:, *self._cells["lengths"]] = worth * [counted, measured - counted]
        self._data = Data(
            design,
            placing(self._parameters, life.errors, sigmas=True),
            np.array(
                [[name == f"log_q_{survey}" for name in names] for _, survey in series], float
            ),
            self._design.log_biomass(self._design.covariates),
            self._observed("indices", self._indices[["index", "se"]], len(series)),
            self._observed("entrainment", self._entrainment[["estimate", "se"]], len(totals)),
            lengths[0],
            lengths[1],
            np.array(gammaln(lengths.sum(axis=0) + 1).sum() - gammaln(lengths + 1).sum()),
        )

    def _observed(self, role: str, frame: pd.DataFrame, series: int) -> Observed:
        value, se = frame.to_numpy(float).T
        arrays = np.tile(np.reshape([0.0, 1.0, 0.0], (3, 1, 1)), (1, len(self._years), series))
        arrays[:, *self._cells[role]] = np.log(value), np.log1p((se / value) ** 2), 0 * se + 1
        return Observed(*arrays)

    @property
    def years(self) -> tuple[int, ...]:
        return tuple(self._years.tolist())

    @property
    def effects(self) -> tuple[str, ...]:
        return tuple(self._design.effects)

    @property
    def indices(self) -> pd.DataFrame:
        return self._indices.copy()

    @property
    def entrainment(self) -> pd.DataFrame:
        return self._entrainment.copy()

    @property
    def lengths(self) -> pd.DataFrame:
        return self._lengths.copy()

    @property
    def covariates(self) -> pd.DataFrame:
        return self._design.covariates.reset_index()

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, filled in or left out while reading."""
        return tuple(self._notes)

    def _arguments(self) -> dict[str, Any]:
        frames = {name: getattr(self, name) for name in TABLES}
        return self._settings | {name: f if len(f) else None for name, f in frames.items()}

    def replace(self, **changes: Any) -> "Study":
        """A new study with some arguments changed. It keeps only the covariates that were used."""
        arguments = self._arguments()
        return Study(**arguments | settings.keyed(changes, arguments, "Study.replace"))

    def _stated(self, values: Mapping[str, float] | None, place: str) -> dict[str, float]:
        sigmas = [name for name, p in self._parameters.items() if p.kind == "sigma"]
        return stated_values(values, list(self._parameters), sigmas, place)

    def simulate(self, parameters: Mapping[str, float], *, seed: int = 0) -> "Study":
        """A study with new process errors and observations, and the same design, gaps and CVs.

        `parameters` are named as in a fit. An effect that is left out is zero.
        """
        values = dict.fromkeys(self.effects, 0.0) | self._catchability
        values |= self._stated(parameters, "parameters")
        if missing := [name for name in self._parameters if name not in values]:
            raise StudyError(f"simulate: give a value in 'parameters' for {listing(missing)}.")
        theta = np.array([values[name] for name in self._parameters])
        life, data, random = self._life, self._data, generator(seed, 10)
        errors = random.normal(size=(len(self._years), life.errors))
        with np.errstate(all="ignore"):  # what overflows is refused below
            cohorts = life.forward(
                data.design @ theta, data.sigma @ theta, errors, np.zeros(1), data.log_biomass
            )
            expected = life.expected(cohorts, data.log_q @ theta)
        drawn = {}
        for role, value, mean in zip(TABLES[:2], ("index", "estimate"), expected, strict=True):
            frame, cells = getattr(self, role), self._cells[role]
            variance = getattr(data, role).variance[cells]
            logs = random.normal(mean[cells] - 0.5 * variance, np.sqrt(variance))
            if not (np.abs(logs) < _LARGEST_LOG).all():
                raise StudyError("simulate: the population dies out or explodes past 10^±300.")
            new = {value: np.exp(logs), "se": np.exp(logs) * np.sqrt(np.expm1(variance))}
            drawn[role] = frame.assign(**new) if len(frame) else None
        measured = np.minimum(self._lengths["measured"].to_numpy(float), self._effective_size)
        measured = np.ceil(measured).astype(int)
        counted = random.binomial(measured, np.exp(cohorts.bias[self._cells["lengths"]]))
        lengths = self._lengths.assign(counted=counted, measured=measured)
        with verbatim():
            return self.replace(**drawn, lengths=lengths if len(lengths) else None)

    def _parts(self) -> list[Part]:
        return [
            f"{self.name}\nCohorts: {spans(self.years)}\nStages: {' → '.join(self.stages)}\n"
            f"Entrained: {listing(self.entrained) or 'none'}\n"
            f"Observations: {len(self._indices)} indices, {len(self._entrainment)} of "
            f"entrainment and {len(self._lengths)} of lengths\n"
            f"Effects: {' '.join(self.effects) or 'none'}",
            self._notes,
        ]


def _read_weights(given: Any, stages: Sequence[str]) -> dict[str, float]:
    stated = settings.keyed(given, stages, "weights", "stage")
    if stated and (missing := [stage for stage in stages[:-1] if stage not in stated]):
        raise StudyError(f"weights: give one for {listing(missing)} too.")
    return {s: settings.number(stated[s], f"weights.{s}") for s in stages[:-1] if stated}


def _read_catchability(given: Any, surveys: Sequence[str]) -> dict[str, float]:
    """The log catchabilities that are held."""
    held = {}
    stated = dict.fromkeys(surveys, 1.0) | settings.keyed(given, surveys, "catchability", "survey")
    for survey, value in stated.items():
        if fold(value) != "estimate":
            if settings.number(value, f"catchability.{survey}") <= 0:
                raise StudyError(f'catchability.{survey}: give a number above zero, or "estimate".')
            held[f"log_q_{survey}"] = math.log(value)
    if not held:
        raise StudyError("catchability: hold at least one survey's, since it sets the scale.")
    return held
