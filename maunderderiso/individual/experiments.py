"""Management scenarios, and the paper's sensitivity analysis, on shared random numbers."""

import itertools
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from covariates.extrapolation import outside_data
from maunderderiso.compute.resources import Resources
from maunderderiso.errors import StudyError, listing, require_kind
from maunderderiso.individual.environment import Environment, held
from maunderderiso.individual.simulation import (
    DIED_OUT,
    OK,
    OUTGREW,
    Simulation,
    again,
    shares_past,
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


def _on_ratios(table: pd.DataFrame) -> list[str]:
    dead = "Ratios leave out the runs that died out, so they understate what killed them."
    few = (
        "Where an interval is missing, there are too few runs for one: it needs two that came "
        "through both the scenario and the baseline."
    )
    return [dead] * bool(table["died_out"].any()) + [few] * bool(table["lower"].isna().any())


def _outside(own: pd.DataFrame, other: pd.DataFrame) -> list[str]:
    """Of the conditions that are measured. One kind of prey speaks for the rest."""

    def cautions(names: Iterable[str]) -> list[str]:
        found = (outside_data(n, own[n].to_numpy(), other[n].to_numpy()) for n in names)
        return [text for text in found if text]

    prey = (name for name in own.filter(regex="^density_").columns if name in other)
    return cautions(["flow", "temperature", "secchi"]) + cautions(prey)[:1]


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
        return [heading, self.table.reset_index(), self.problems]

    @property
    def problems(self) -> list[str]:
        """What limits the ratios, and which scenarios go far outside the baseline's conditions."""
        baseline, notes = self.simulations["baseline"], []
        own = baseline.environment
        for name, simulation in self.simulations.items():
            other = simulation.environment
            # A whole Environment may differ in more than was meant, as when `moves` is left out.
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
            if not shares_past(baseline, other):
                notes.append(
                    f"'{name}' does not list the baseline's strata and prey, so it has a burn-in "
                    "of its own, and its changes can reach the years before them."
                )
            notes += [f"{name}: {note}" for note in other.notes if note not in own.notes]
            notes += [f"{name}: {text}" for text in _outside(own.conditions, other.conditions)]
        return notes + _on_ratios(self.table)


def compare(baseline: Simulation, scenarios: Mapping[str, object], **where: object) -> Comparison:
    """Run each scenario on the baseline's random numbers, so that differences are sharp.

    The burn-in has the baseline's conditions, so a scenario changes nothing before its own years.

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
    for name, other in environments.items():
        found[name] = again(baseline, other, resources, same_past=shares_past(baseline, other))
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
        return [heading, self.table, self.influence.reset_index(), _on_ratios(self.table)]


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
            found = _against(baseline, again(baseline, environment, resources, same_past=False))
            rows.append({"input": " and ".join(names), "year": year, **found})
    table = pd.DataFrame(rows)
    good, bad = (table[table["year"] == year].set_index("input")["growth"] for year in chosen)
    ratios = (good / bad).rename("influence")
    influence = ratios.sort_values(ascending=False, key=lambda r: r.where(r > 1, 1 / r))
    return InputSensitivity(table, influence, *chosen)
