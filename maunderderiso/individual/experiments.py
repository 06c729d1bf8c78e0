"""Management scenarios, and the paper's sensitivity analysis, on shared random numbers."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from maunderderiso.errors import StudyError, listing
from maunderderiso.individual.environment import Environment
from maunderderiso.individual.simulation import DIED_OUT, OK, OUTGREW, Simulation, _digest, simulate
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import series, settings


def again(baseline: Simulation, environment: Environment, where: dict[str, Any]) -> Simulation:
    """With the baseline's runs, seed and settings. A checkpoint holds one environment's runs."""
    known = ("progress", "device", "batch_width", "threads", "client", "checkpoint")
    where = settings.keyed(where, known, "arguments")
    where["device"] = where.get("device") or baseline.device
    if where.get("checkpoint") is not None:
        where = where | {
            "checkpoint": Path(where["checkpoint"], _digest(environment._world())[:12])
        }
    runs = len(baseline._young)
    return simulate(environment, runs, parameters=baseline.parameters, **baseline._details, **where)


def _require_baseline(given: Any, place: str) -> Simulation:
    if not isinstance(given, Simulation):
        raise StudyError(f"{place}: give the baseline's simulation, not {type(given).__name__}.")
    if not given.complete:
        raise StudyError(f"{place}: {given.problems[-1]}")
    return given


def _against(baseline: Simulation, other: Simulation) -> dict[str, Any]:
    """The ratio is over every year, of the pairs of runs in which both lived."""
    ours, theirs = other.runs, baseline.runs
    rates = [
        s.growth.pivot(index="run", columns="year", values="january") for s in (other, baseline)
    ]
    both = (ours["status"] == OK) & (theirs["status"] == OK) & other.complete
    logs = (rates[0][both] / rates[1][both]).map(np.log).mean(axis=1).astype(float)
    reach = stdtrit(max(len(logs) - 1, 1), 0.975) * logs.sem()
    ratios = np.exp(logs.mean() + np.array([0, -reach, reach]))
    columns = dict(zip(("ratio", "lower", "upper"), ratios, strict=True))
    counts = {
        "died_out": (ours["status"] == DIED_OUT).sum(),
        "outgrew": (ours["status"] == OUTGREW).sum(),
    }
    return {"growth": other.mean_growth["january"]} | columns | counts


def _rows(table: pd.DataFrame) -> set[tuple[object, ...]]:
    return set(table.fillna(0).itertuples(index=False, name=None))


def _without_the_dead(table: pd.DataFrame) -> list[str]:
    note = "Ratios leave out the runs that died out, so they understate what killed them."
    return [note] if table["died_out"].any() else []


@dataclass(frozen=True, repr=False, eq=False)
class Comparison(Tabled):
    """Scenarios beside the baseline.

    Attributes:
        table: By scenario: mean January growth; its ratio to the baseline's, run by run, with a 95%
            interval for the chance of the runs alone; and how many runs died_out or outgrew.
        simulations: By scenario.
    """

    _TITLE = "Scenarios"
    table: pd.DataFrame
    simulations: dict[str, Simulation]

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"scenarios": self.table.reset_index()}

    def _parts(self) -> list[Part]:
        heading = "Mean yearly growth, and its ratio to the baseline's"
        return [heading, self.table.reset_index(), self._notes()]

    def _notes(self) -> list[str]:
        """A whole Environment may differ in more than was meant, as when `moves` is left out."""
        own, notes = self.simulations["baseline"].environment, []
        for name, simulation in self.simulations.items():
            other = simulation.environment
            same = {
                "strata": set(other.strata) == set(own.strata),
                "diet": _rows(other.diet) == _rows(own.diet),
                "moves": _rows(other.moves) == _rows(own.moves),
            }
            if differ := [part for part in same if not same[part]]:
                notes.append(
                    f"'{name}' also differs from the baseline in its {listing(differ)}, which "
                    "its ratio includes."
                )
            notes += [f"{name}: {note}" for note in other.notes if note not in own.notes]
        return notes + _without_the_dead(self.table)


def compare(baseline: Simulation, scenarios: Mapping[str, Any], **where: Any) -> Comparison:
    """Run each scenario on the baseline's random numbers, so that differences are sharp.

    Args:
        baseline: From `simulate`.
        scenarios: By name, changes as for `Environment.changed`, or a whole Environment.
        where: progress, device, batch_width, threads, client and checkpoint, as for `simulate`.
    """
    own, environments = _require_baseline(baseline, "compare").environment, {}
    for name, given in settings.mapping(scenarios, "scenarios").items():
        environments[name] = given if isinstance(given, Environment) else own.changed(given)
        if name == "baseline" or environments[name].years != own.years:
            raise StudyError(
                f"scenarios, {name}: give it a name of its own, and the baseline's years."
            )
    found = {"baseline": baseline} | {n: again(baseline, e, where) for n, e in environments.items()}
    rows = [_against(baseline, other) for other in found.values()]
    return Comparison(pd.DataFrame(rows, pd.Index(list(found), name="scenario")), found)


@dataclass(frozen=True, repr=False, eq=False)
class InputSensitivity(Tabled):
    """The paper's Figure 13.

    Attributes:
        table: For each input held at the best or the worst year, the columns of a `Comparison`.
        influence: By input, growth at the best year over that at the worst; largest effect first.
        best, worst: The years of highest and lowest median January growth, unless they were given.
    """

    _TITLE = "Sensitivity to the inputs"
    table: pd.DataFrame
    influence: pd.Series
    best: int
    worst: int

    def _tables(self) -> dict[str, pd.DataFrame]:
        return {"sensitivity": self.table}

    def _parts(self) -> list[Part]:
        heading = (
            f"Mean yearly growth with inputs held at {self.best}, the best year, or at {self.worst}"
        )
        return [heading, self.table, self.influence.reset_index(), _without_the_dead(self.table)]


def sensitivity(
    baseline: Simulation,
    *,
    years: tuple[int, int] | None = None,
    pairs: bool = False,
    **where: Any,
) -> InputSensitivity:
    """Hold prey, temperature, Secchi depth, distribution and flow in turn at two years' values.

    Args:
        baseline: From `simulate`. Each of the ten cases has as many runs.
        years: The good and the bad year. By default, the baseline's best and worst.
        pairs: Also hold each pair of inputs, which is twenty more cases.
        where: As for `compare`.
    """
    own, growth = (
        _require_baseline(baseline, "sensitivity").environment,
        baseline._yearly()["january"],
    )
    ends: Any = (growth.idxmax(), growth.idxmin()) if years is None else years
    chosen = [settings.whole_number(year, "years") for year in series.in_order(ends, "years")]
    pairs = settings.flag(pairs, "pairs")
    if len(chosen) != 2 or set(chosen) - set(own.years) or chosen[0] == chosen[1]:
        raise StudyError("years: give two of the environment's cohorts, the good one first.")
    inputs = {
        "prey": own.conditions.filter(regex="^(density|absent)_").columns.tolist(),
        "temperature": ["temperature", "temperature_sd"],
        "secchi": ["secchi"],
        "distribution": ["share"],
        "flow": ["flow"],
    }
    rows = []
    for names in [
        *itertools.combinations(inputs, 1),
        *itertools.combinations(inputs if pairs else (), 2),
    ]:
        for year in chosen:
            held = own._held([column for name in names for column in inputs[name]], year)
            rows.append(
                {"input": " and ".join(names), "year": year}
                | _against(baseline, again(baseline, held, where))
            )
    table = pd.DataFrame(rows)
    good, bad = (table[table["year"] == year].set_index("input")["growth"] for year in chosen)
    influence = (
        (good / bad)
        .rename("influence")
        .sort_values(ascending=False, key=lambda r: r.where(r > 1, 1 / r))
    )
    return InputSensitivity(table, influence, *chosen)
