"""Management scenarios, and the paper's sensitivity analysis, on shared random numbers."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from maunderderiso.compute.resources import Resources
from maunderderiso.errors import StudyError, listing, require_kind
from maunderderiso.individual.environment import Environment, held
from maunderderiso.individual.simulation import (
    DIED_OUT,
    OK,
    OUTGREW,
    Simulation,
    again,
    yearly_medians,
)
from maunderderiso.reporting.display import Part
from maunderderiso.reporting.result import Tabled
from maunderderiso.tables import series, settings


def _resources_for(baseline: Simulation, where: object, place: str) -> Resources:
    """Check the baseline. Scenarios run on its device, unless `where` names another."""
    require_kind(baseline, Simulation, place, "the baseline's simulation")
    if not baseline.complete:
        raise StudyError(f"{place}: {baseline.problems[-1]}")
    known = ("progress", "device", "batch_width", "threads", "client", "checkpoint")
    resources = Resources(**settings.keyed(where, known, "arguments"))
    return replace(resources, device=resources.device or baseline.device)


def _january(simulation: Simulation) -> pd.DataFrame:
    return simulation.growth.pivot(index="run", columns="year", values="january")


def _against(baseline: Simulation, other: Simulation) -> dict[str, float]:
    """The ratio is over every year, of the pairs of runs in which both lived."""
    ours, theirs = other.runs, baseline.runs
    both = (ours["status"] == OK) & (theirs["status"] == OK) & other.complete
    logs = (_january(other)[both] / _january(baseline)[both]).map(np.log).mean(axis=1).astype(float)
    reach = stdtrit(max(len(logs) - 1, 1), 0.975) * logs.sem()
    ratio, lower, upper = np.exp(logs.mean() + np.array([0, -reach, reach]))
    found = {"growth": other.mean_growth["january"], "ratio": ratio, "lower": lower, "upper": upper}
    status = ours["status"]
    return found | {"died_out": (status == DIED_OUT).sum(), "outgrew": (status == OUTGREW).sum()}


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


def compare(baseline: Simulation, scenarios: Mapping[str, object], **where: object) -> Comparison:
    """Run each scenario on the baseline's random numbers, so that differences are sharp.

    Args:
        baseline: From `simulate`.
        scenarios: By name, changes as for `Environment.changed`, or a whole Environment.
        where: progress, device, batch_width, threads, client and checkpoint, as for `simulate`.
    """
    resources = _resources_for(baseline, where, "compare")
    own, environments = baseline.environment, {}
    for name, given in settings.mapping(scenarios, "scenarios").items():
        environments[name] = given if isinstance(given, Environment) else own.changed(given)
        if name == "baseline" or environments[name].years != own.years:
            raise StudyError(
                f"scenarios, {name}: give it a name of its own, and the baseline's years."
            )
    found = {"baseline": baseline}
    found |= {name: again(baseline, other, resources) for name, other in environments.items()}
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
    **where: object,
) -> InputSensitivity:
    """Hold prey, temperature, Secchi depth, distribution and flow in turn at two years' values.

    Args:
        baseline: From `simulate`. Each of the ten cases has as many runs.
        years: The good and the bad year. By default, the baseline's best and worst.
        pairs: Also hold each pair of inputs, which is twenty more cases.
        where: As for `compare`.
    """
    resources = _resources_for(baseline, where, "sensitivity")
    own, growth = baseline.environment, yearly_medians(baseline)["january"]
    ends = (growth.idxmax(), growth.idxmin()) if years is None else years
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
    for size in (1, 2) if pairs else (1,):
        for names, year in itertools.product(itertools.combinations(inputs, size), chosen):
            environment = held(own, [column for name in names for column in inputs[name]], year)
            found = _against(baseline, again(baseline, environment, resources))
            rows.append({"input": " and ".join(names), "year": year, **found})
    table = pd.DataFrame(rows)
    good, bad = (table[table["year"] == year].set_index("input")["growth"] for year in chosen)
    ratios = (good / bad).rename("influence")
    influence = ratios.sort_values(ascending=False, key=lambda r: r.where(r > 1, 1 / r))
    return InputSensitivity(table, influence, *chosen)
