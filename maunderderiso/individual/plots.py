"""The individual-based model's plots, as `individual.plots`. Each returns a matplotlib Figure."""

import calendar
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from maunderderiso.individual.experiments import Comparison, InputSensitivity
from maunderderiso.individual.population import MONTHS
from maunderderiso.individual.simulation import Simulation
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREY, ORANGE, panels, short, styled

__all__ = ["growth", "lengths", "scenarios", "sensitivity"]


def _over_runs(ax: Axes, table: pd.DataFrame, column: str, colour: str, label: str) -> np.ndarray:
    """By year, the median of the runs and the range of 95% of them. Returns what is positive."""
    grouped = table.groupby("year")[column]
    levels = {"estimate": 0.5, "lower": 0.025, "upper": 0.975}
    spread = pd.DataFrame({name: grouped.quantile(level) for name, level in levels.items()})
    canvas.band(ax, spread.index, spread, "estimate", colour, label)
    canvas.year_axis(ax, 2)
    return np.append(spread.to_numpy()[spread.to_numpy() > 0], 1.0)


def _panels(simulation: Simulation) -> tuple[Figure, list[Axes]]:
    figure, axes = panels(2, 2, 2.0, below=0.3)
    if failed := int((simulation.runs["status"] != "ok").sum()):
        figure.text(0.01, 0.94, f"{failed} runs died out or outgrew their arrays", color="#b00020")
    return figure, axes


@styled
def growth(simulation: Simulation) -> Figure:
    """Yearly growth, and the January abundance that follows: medians, and 95% of the runs."""
    figure, (left, right) = _panels(simulation)
    rates = [
        _over_runs(left, simulation.growth, month, colour, month.capitalize())
        for month, colour in (("june", ORANGE), ("january", BLUE))
    ]
    index = _over_runs(right, simulation.abundance.query("month == 1"), "abundance", BLUE, "")
    for ax, shown in ((left, np.hstack(rates)), (right, index)):
        ax.axhline(1, color=GREY, lw=0.6)
        canvas.log_y(ax, shown.min(), shown.max())
    left.set_title("Growth")
    right.set_title("Relative abundance")
    canvas.legend(figure, left)
    return figure


@styled
def lengths(simulation: Simulation) -> Figure:
    """Each cohort's median length through its year, and the shares entrained."""
    figure, (left, right) = _panels(simulation)
    medians = simulation.lengths.groupby(["month", "year"])["length"].median().unstack()
    left.plot(range(12), medians.loc[list(MONTHS)], color=BLUE, lw=0.7, alpha=0.5)
    left.set_xticks(range(12), [calendar.month_abbr[month][0] for month in MONTHS])
    left.set_title("Mean length of each cohort, mm")
    for column, colour in (("young", BLUE), ("adults", ORANGE)):
        kept = simulation.entrainment.assign(kept=1 - simulation.entrainment[column])
        lost = 1 - kept.groupby(["run", "year"])[["kept"]].prod(min_count=1)
        _over_runs(right, lost.reset_index(), "kept", colour, column.capitalize())
    right.set_title("Chance of entrainment, apart from other deaths")
    canvas.legend(figure, right)
    return figure


def _rows(labels: list[str]) -> tuple[Figure, Axes]:
    height, left = 0.3 + 0.24 * len(labels), canvas.label_margin(labels)
    figure, (ax,) = panels(1, 1, height, left=left, above=0.05)
    ax.axvline(1, color=GREY, lw=0.6)
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    ax.set_xlabel("Yearly growth over the baseline's, with 95% interval")
    return figure, ax


def _ratios(ax: Axes, table: pd.DataFrame, colour: str, label: str = "") -> None:
    ax.hlines(range(len(table)), table["lower"], table["upper"], color=colour)
    ax.plot(table["ratio"], range(len(table)), "o", color=colour, label=label)
    failed = np.flatnonzero(table["died_out"] + table["outgrew"])
    ax.plot(table["ratio"].fillna(1).iloc[failed], failed, "x", color="#b00020", ms=9)


@styled
def scenarios(result: Comparison) -> Figure:
    """Each scenario's growth over the baseline's. A cross marks one in which some runs failed."""
    figure, ax = _rows([short(str(name)) for name in result.table.index])
    _ratios(ax, result.table, BLUE)
    return figure


@styled
def sensitivity(result: InputSensitivity) -> Figure:
    """Growth with each input held at the best and the worst year. A cross marks failed runs."""
    figure, ax = _rows(result.influence.index.tolist())
    for year, colour in ((result.best, BLUE), (result.worst, ORANGE)):
        table = result.table[result.table["year"] == year].set_index("input")
        _ratios(ax, table.loc[result.influence.index], colour, f"Held at {year}")
    canvas.legend(figure, ax)
    return figure


def for_report(result: object) -> Iterator[tuple[Figure, str]]:
    if isinstance(result, Simulation):
        yield growth(result), "Growth and abundance: the median, and 95% of the runs."
        yield (
            lengths(result),
            "Each cohort's length through its year, and the chance of being entrained.",
        )
    elif isinstance(result, Comparison):
        yield scenarios(result), "The scenarios, on shared random numbers."
    elif isinstance(result, InputSensitivity):
        yield sensitivity(result), "Each input held at a good and at a bad year."
