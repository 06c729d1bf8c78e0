"""Many runs of the individual-based model, and their tables."""

import hashlib
import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import pandas as pd

from maunderderiso.compute.arrays import Array
from maunderderiso.compute.resources import Resources
from maunderderiso.compute.runtime import Device, run
from maunderderiso.errors import StudyError, listing, spans
from maunderderiso.individual.environment import Environment, with_notes, world_of
from maunderderiso.individual.parameters import Parameters, as_arrays
from maunderderiso.individual.population import MONTHS, Conditions, Population, Record, World
from maunderderiso.reporting import archives
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Result, inline
from maunderderiso.tables import limits, series, settings
from maunderderiso.tables.grid import grid

OK, DIED_OUT, OUTGREW = "ok", "died out", "outgrew its arrays"
JUNE, JANUARY = MONTHS.index(6), MONTHS.index(1)
_SLOTS_PER_ADULT, _CPU_RUNS_PER_CHUNK, _GPU_WIDTH = 1000, 4, 64
_TABLES = ("conditions", "diet", "moves")


class _Job(NamedTuple):
    population: Population
    arguments: tuple[dict[str, np.ndarray], World, np.ndarray, np.ndarray]
    device: str | None
    width: int | None


def _run_chunk(job: _Job, runs: range) -> list[list[float]]:
    """The device is looked for where the work is done, which may be another machine."""
    device = replace(Device.choose(job.device, 1), single_kernel=False)
    width = job.width or (1 if device.platform == "cpu" else _GPU_WIDTH)
    records = [
        run(job.population, device, *job.arguments, first + np.arange(width))
        for first in runs[::width]
    ]
    return [
        np.concatenate(arrays)[: len(runs)].astype(float).tolist()
        for arrays in zip(*records, strict=True)
    ]


def _digest(tree: object) -> str:
    return hashlib.sha256(b"".join(leaf.tobytes() for leaf in jax.tree.leaves(tree))).hexdigest()


def _saved(environment: Environment) -> archives.Record:
    return {name: getattr(environment, name) for name in (*_TABLES, "name")}


class Simulation(Result):
    """Runs of the individual-based model, from `individual.simulate`. A year is a cohort.

    Every table has each run in every year, with its `status`. A run that died out has no fish from
    then on, and one that outgrew its arrays has NaN.

    Attributes:
        device: The one that was chosen, if any. Scenarios and sensitivities run there too.
    """

    _KIND, _TITLE = "simulation", "Individual-based simulation"
    _SOURCE = (
        "The model is that of Smith (2022). It compares scenarios, and does not predict abundance."
    )

    def __init__(
        self,
        environment: Environment,
        parameters: Parameters,
        details: archives.Record,
        record: Record,
        device: str | None = None,
        before: Environment | None = None,
    ) -> None:
        """`record` is by (run, year, month), with the burn-in. That had the conditions of `before`,
        if they were not the environment's own.
        """
        self._before = before
        self.environment, self.parameters, self.device = environment, parameters, device
        self._details, self._whole, self._first = details, record, len(details["burn_in"])
        outgrown = np.logical_or.accumulate(record.full.any(axis=2), axis=1)
        extinct = record.young[..., JANUARY] == 0
        self._statuses = np.where(outgrown, OUTGREW, np.where(extinct, DIED_OUT, OK))
        self._young = np.where(outgrown[..., None], np.nan, record.young)

    def _table(self, by_month: bool, **columns: Array) -> pd.DataFrame:
        months = {"month": MONTHS} if by_month else {}
        table = grid(run=range(len(self._young)), year=self.environment.years, **months)
        status = np.repeat(self._statuses[:, self._first :], 12 if by_month else 1)
        for name, values in columns.items():
            table[name] = np.where(status == OUTGREW, np.nan, values[:, self._first :].ravel())
        return table.assign(status=status)

    def _growth(self) -> dict[str, np.ndarray]:
        """Equation 28. A January's survivors stand for the next year's super-adults."""
        june = self._young[..., JUNE]
        january = self._young[..., JANUARY] / self.parameters.super_adults
        before = np.roll(june, 1, axis=1)
        return {
            "june": np.roll(january, 1, axis=1) * june / np.where(before, before, 1),
            "january": january,
        }

    @property
    def growth(self) -> pd.DataFrame:
        """By run and year: abundance over that of the year before, in `june` and in `january`.

        The first year's predecessor is the last year of the burn-in.
        """
        return self._table(False, **self._growth())

    def _geometric_means(self, month: str) -> np.ndarray:
        rates = self._growth()[month][:, self._first + (len(self.environment.years) > 1) :]
        died = self._statuses[:, -1] == DIED_OUT
        return np.where(died, 0.0, np.exp(np.log(np.where(rates == 0, 1.0, rates)).mean(axis=1)))

    @property
    def runs(self) -> pd.DataFrame:
        """By run: its status; `ended`, the year it failed in; and its geometric mean growth in
        `june` and `january` after the first year, which is 0 if it died out.
        """
        labels = np.array(
            ["burn-in"] * self._first + [str(year) for year in self.environment.years]
        )
        failed = self._statuses != OK
        ended = np.where(failed[:, -1], labels[failed.argmax(axis=1)], "")
        columns = {"run": np.arange(len(ended)), "status": self._statuses[:, -1], "ended": ended}
        return pd.DataFrame(columns | {m: self._geometric_means(m) for m in ("june", "january")})

    @property
    def mean_growth(self) -> pd.Series:
        """The paper's summary, for `june` and `january`: the median of the runs' geometric means.

        It is NaN if any run outgrew its arrays, since to leave those out would bias it.
        """
        return self.runs[["june", "january"]].median(skipna=False)

    @property
    def abundance(self) -> pd.DataFrame:
        """By run, year and month: the cohort at the month's end, as a multiple of the adults that
        began the first year. It is an index, and predicts no real number.
        """
        adults = self.parameters.super_adults
        rates = np.roll(self._young[..., JANUARY] / adults, 1, axis=1)
        rates[:, : self._first + 1] = 1
        return self._table(
            True, abundance=self._young / adults * np.cumprod(rates, axis=1)[..., None]
        )

    @property
    def lengths(self) -> pd.DataFrame:
        """By run, year and month: the cohort's mean length in mm; NaN if it has no fish."""
        return self._table(True, length=self._whole.length)

    @property
    def entrainment(self) -> pd.DataFrame:
        """By run, year and month: the expected shares entrained of the `young` and of their
        parents, the `adults`; NaN where there are none.
        """
        return self._table(
            True, young=self._whole.young_entrained, adults=self._whole.adults_entrained
        )

    @property
    def problems(self) -> list[str]:
        """Which runs died out or outgrew their arrays."""
        remedies = {
            DIED_OUT: "Their growth counts as 0.",
            OUTGREW: f"Raise capacity above {self._details['capacity']:,} and run again.",
        }
        found = []
        for status, remedy in remedies.items():
            if len(runs := np.flatnonzero(self._statuses[:, -1] == status)):
                what = status.replace("its", "their")
                found.append(
                    f"{len(runs)} of {len(self._young)} runs {what}: {listing(runs, 6)}. {remedy}"
                )
        return found

    @property
    def complete(self) -> bool:
        """Whether no run outgrew its arrays."""
        return OUTGREW not in self._statuses[:, -1]

    def _tables(self) -> dict[str, pd.DataFrame]:
        names = ("growth", "runs", "abundance", "lengths", "entrainment")
        return {name: getattr(self, name) for name in names}

    def _record(self) -> archives.Record:
        inputs = {"environment": _saved(self.environment), "notes": self.environment.notes}
        inputs |= {"before": _saved(self._before)} if self._before else {}
        how = {"parameters": vars(self.parameters), "details": self._details}
        return {**inputs, **how, "record": self._whole._asdict()}

    @classmethod
    def _from_record(cls, record: archives.Record) -> Self:
        environment = Environment(**inline(record["environment"], *_TABLES))
        whole = Record(**{name: np.array(v, float) for name, v in record["record"].items()})
        parameters = Parameters(**record["parameters"])
        before = Environment(**inline(record["before"], *_TABLES)) if "before" in record else None
        environment = with_notes(environment, record["notes"])
        return cls(environment, parameters, record["details"], whole, before=before)

    def _parts(self) -> list[Part]:
        june, january = self.mean_growth
        return [
            f"{len(self._young):,} runs in {self.environment.name}, cohorts "
            f"{spans(self.environment.years)}\n"
            f"Mean growth: {june:.3f} in June and {january:.3f} in January. Medians by year:",
            yearly_medians(self).round(2).reset_index(),
            [*self.problems, *self.environment.notes],
        ]


def yearly_medians(simulation: Simulation) -> pd.DataFrame:
    """Of growth in `june` and in `january`, and of `january_length`."""
    medians = simulation.growth.groupby("year")[["june", "january"]].median()
    lengths = simulation.lengths.query("month == 1").groupby("year")["length"].median()
    return medians.assign(january_length=lengths)


def _burn_in(years: Sequence[int], given: object) -> list[int]:
    if given is None:
        return [years[min(position, len(years) - 1)] for position in (1, 2, 1, 2)]
    listed = [settings.whole_number(year, "burn_in") for year in series.in_order(given, "burn_in")]
    if not 0 < len(listed) <= limits.COHORTS or set(listed) - set(years):
        raise StudyError(f"burn_in: list 1 to {limits.COHORTS} of the cohorts {spans(years)}.")
    return listed


def simulate(
    environment: Environment,
    runs: int = 300,
    seed: int = 0,
    *,
    parameters: Parameters | None = None,
    burn_in: Sequence[int] | None = None,
    capacity: int | None = None,
    progress: bool | None = None,
    device: str | None = None,
    batch_width: int | None = None,
    threads: int | None = None,
    client: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
) -> Simulation:
    """Simulate Smith's (2022) individual-based model through each of the environment's cohorts.

    Args:
        environment: From `read_environment`, `Environment` or `example_environment`.
        runs: How many populations to simulate.
        seed: A run depends only on the seed and its number, however the runs are split.
        parameters: By default, the author's.
        burn_in: The cohorts to live through first. By default the second and third, twice. A
            change to those cohorts therefore reaches every year, so give scenarios to `compare`.
        capacity: The most young that a run can hold, once past their first month of feeding. By
            default, 1,000 for each super-adult. It costs memory, and hardly any time.
        progress, device, batch_width, threads, client, checkpoint: As for `fit_many`.
    """
    resources = Resources(device, batch_width, threads, client, checkpoint, progress)
    parameters = Parameters() if parameters is None else parameters
    if not isinstance(environment, Environment) or not isinstance(parameters, Parameters):
        raise StudyError("simulate: give an Environment, as read_environment does, and Parameters.")
    return _simulate(environment, None, parameters, resources, runs, seed, burn_in, capacity)


def _simulate(
    environment: Environment,
    before: Environment | None,
    parameters: Parameters,
    resources: Resources,
    runs: int,
    seed: int,
    burn_in: Sequence[int] | None,
    capacity: int | None,
) -> Simulation:
    """The burn-in has the conditions of `before`, if there is one."""
    device, batch_width, client = resources.device, resources.batch_width, resources.client
    years, runs = environment.years, settings.whole_number(runs, "runs", 1)
    burn_in, seed = _burn_in(years, burn_in), settings.whole_number(seed, "seed", 0)
    limits.require_at_most(
        runs * len(years), limits.RUN_YEARS, "runs × years", "runs", "Use fewer."
    )
    limits.require_at_most(seed, 2**52, "as a seed", "seed", "Use a smaller one.")
    slots = _SLOTS_PER_ADULT * parameters.super_adults if capacity is None else capacity
    slots = settings.whole_number(slots, "capacity", 1)
    if batch_width is not None:
        batch_width = settings.whole_number(batch_width, "batch_width", 1)
    platform = Device.choose(device, batch_width, here=client is None).platform
    batch_width = batch_width or (None if platform == "cpu" else min(runs, _GPU_WIDTH))
    width = batch_width or 1
    limits.require_at_most(
        slots * width, limits.FISH, "fish at once", "capacity", "Lower it, or batch_width."
    )

    world, cohorts = world_of(environment), np.array([years.index(y) for y in (*burn_in, *years)])
    arguments = (as_arrays(parameters), world, cohorts, np.array(seed))
    identity = f"{_digest(arguments)} {slots} {width}"
    # A run reads two copies of the cohorts: the first for its burn-in, and the second after it.
    earlier = world_of(before or environment).conditions
    identity += f" {_digest(earlier)}" if before else ""
    both = Conditions(*map(np.concatenate, zip(earlier, world.conditions, strict=True)))
    lived = cohorts + len(years) * (np.arange(len(cohorts)) >= len(burn_in))
    arguments = (arguments[0], world._replace(conditions=both), lived, arguments[3])
    job = _Job(Population(parameters.super_adults, slots), arguments, device, batch_width)
    saved = resources.saved(_digest(world))
    size = max(_CPU_RUNS_PER_CHUNK // width, 1) * width
    chunks, parts = [range(runs)[first : first + size] for first in range(0, runs, size)], []
    results = resources.map(
        partial(_run_chunk, job), chunks, saved, lambda chunk: f"{identity} {chunk}".encode()
    )
    with resources.bar(runs, "Simulating", "runs") as bar:
        for result in results:
            parts.append(np.array(result))
            bar.update(len(result[0]))
    details = {"seed": seed, "burn_in": burn_in, "capacity": slots}
    record = Record(*np.concatenate(parts, axis=1))
    return Simulation(environment, parameters, details, record, device, before)


def shares_past(baseline: Simulation, environment: Environment) -> bool:
    """Whether the baseline's conditions fit this environment's strata and prey."""
    own = baseline.environment
    return own.strata == environment.strata and own.diet["prey"].equals(environment.diet["prey"])


def again(
    baseline: Simulation, environment: Environment, resources: Resources, *, same_past: bool
) -> Simulation:
    """With the baseline's runs, seed and settings, and with `same_past` its burn-in's conditions.

    A checkpoint holds one environment's runs.
    """
    if resources.checkpoint is not None:
        own = Path(resources.checkpoint, _digest(world_of(environment))[:12])
        resources = replace(resources, checkpoint=own)
    before = (baseline._before or baseline.environment) if same_past else None  # noqa: SLF001
    how = baseline._details  # noqa: SLF001
    return _simulate(environment, before, baseline.parameters, resources, len(baseline.runs), **how)
