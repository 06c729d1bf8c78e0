"""The survey models' plots, as `surveys.plots`. Each returns a matplotlib Figure."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from maunderderiso.errors import StudyError, require_kind
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREY, ORANGE, panels, short, styled
from maunderderiso.surveys.checks import GoodnessOfFit
from maunderderiso.surveys.fit import SurveyFit, estimates_of
from maunderderiso.surveys.formulas.design import as_text
from maunderderiso.surveys.mixture_fit import NMixture
from maunderderiso.surveys.occupancy_fit import MultistateOccupancy, Occupancy
from maunderderiso.surveys.regional_fit import RegionalAbundance

__all__ = ["effects", "goodness_of_fit", "regions", "seasons"]

_MOST_PANELS, _MOST_LABELS = 18, 8


def _dots(ax: Axes, x: pd.Series, table: pd.DataFrame, column: str, label: str = "") -> np.ndarray:
    """Estimates with intervals, against numbers or labels. Returns where they were put."""
    prefix, numeric = "" if column == "estimate" else f"{column}_", pd.api.types.is_numeric_dtype(x)
    at = x.to_numpy() if numeric else np.arange(len(x))
    ax.vlines(at, table[f"{prefix}lower"], table[f"{prefix}upper"], color=BLUE)
    ax.plot(at, table[column], "o", color=BLUE, label=label)
    if numeric and len(x) > _MOST_LABELS:
        canvas.year_axis(ax, 2)
    else:
        step = -(-len(x) // _MOST_LABELS)
        names = [short(f"{v:g}" if numeric else str(v), 10) for v in x][::step]
        ax.set_xticks(at[::step], names, rotation=30 * (sum(map(len, names)) > 24), size=7.5)
        ax.margins(x=0.1)
    return at


def _varied(fit: SurveyFit) -> list[tuple[str, str]]:
    processes = estimates_of(fit, "effects").model.processes
    return [(name, c) for name, p in processes.items() for c in p.formula.covariates]


@styled
def effects(fit: SurveyFit) -> Figure:
    """Each process against each of its covariates, with the others at their middle values."""
    pairs = _varied(fit)[:_MOST_PANELS]
    if not pairs:
        raise StudyError("effects: this fit has no covariates.")
    figure, axes = panels(len(pairs), 3, 1.3, converged=fit.converged, gap=0.55, below=0.55)
    for ax, (name, column) in zip(axes, pairs, strict=True):
        rows, levels = estimates_of(fit, "effects").model.processes[name].along(column)
        table, values = fit.predict(name, rows), rows[column]
        if levels:
            _dots(ax, values, table, "estimate")
        else:
            canvas.band(ax, values, table, "estimate", BLUE)
        ax.set(xlabel=short(column), title=name.replace("_", " ").capitalize())
        canvas.hold_all(ax, table["estimate"], table[["lower", "upper"]])
    return figure


@styled
def seasons(fit: Occupancy | NMixture | RegionalAbundance) -> Figure:
    """By season: the share of sites occupied or in each state, the abundance, or survival."""
    require_kind(fit, SurveyFit, "seasons", "a fitted survey model")
    figure, (ax,) = panels(1, 1, 2.0, converged=fit.converged, below=0.35, above=0.1)
    if isinstance(fit, MultistateOccupancy):
        states = fit.states
        for state, rows in states.groupby("state"):
            at, colour = (
                np.arange(len(rows)) + 0.12 * rows["state"],
                canvas.colour(rows["state"].iloc[0]),
            )
            ax.vlines(at, rows["projected_lower"], rows["projected_upper"], color=colour)
            ax.plot(at, rows["projected"], "o", color=colour, label=f"State {state}")
        names = as_text(fit.seasons["season"])
        step = -(-len(names) // _MOST_LABELS)
        ax.set_xticks(np.arange(len(names))[::step] + 0.06 * states["state"].max(), names[::step])
        ax.set(ylabel="Chance that a site is in it", ylim=(0, 1.02), xlim=(-0.4, len(names)))
    elif isinstance(fit, Occupancy):
        table = fit.seasons
        at = _dots(ax, table["season"], table, "smoothed", "Smoothed, with 95% interval")
        ax.plot(at, table["naive"], "x", color=ORANGE, label="With a detection")
        ax.set(ylabel="Share of sites occupied", ylim=(0, 1.02))
    else:
        table = fit.seasons if isinstance(fit, NMixture) else fit.cohort_survival()
        _dots(ax, table["season"], table, "estimate", "Estimate, with 95% interval")
        ax.set_ylabel("Abundance" if isinstance(fit, NMixture) else "Survival, first month to last")
        canvas.hold_all(ax, table["estimate"], table[["lower", "upper"]])
    canvas.legend(figure, ax)
    return figure


@styled
def regions(fit: RegionalAbundance) -> Figure:
    """Each region's abundance in the first and the last month, by cohort."""
    require_kind(fit, RegionalAbundance, "regions", "a fit from regional_abundance")
    table = fit.abundance
    groups, months = list(table.groupby("region", sort=False)), table["month"].agg(["min", "max"])
    figure, axes = panels(len(groups), 2, 1.3, converged=fit.converged, below=0.3)
    for ax, (region, rows) in zip(axes, groups, strict=True):
        for month, colour in zip(months, (BLUE, ORANGE), strict=True):
            own = rows[rows["month"] == month]
            numeric = pd.api.types.is_numeric_dtype(own["season"])
            x = own["season"] if numeric else np.arange(len(own))
            canvas.band(ax, x, own, "estimate", colour, f"Month {month}")
        canvas.hold_all(ax, table["estimate"], table[["lower", "upper"]], log=True)
        canvas.year_axis(ax, 2)
        ax.set_title(short(str(region)))
    canvas.legend(figure, axes[0])
    return figure


@styled
def goodness_of_fit(result: GoodnessOfFit) -> Figure:
    """Each statistic's simulated values, with the observed one."""
    require_kind(result, GoodnessOfFit, "goodness_of_fit", "the result of surveys.goodness_of_fit")
    figure, axes = panels(len(result.table), 3, 1.3, below=0.3, gap=0.45)
    for ax, (name, row) in zip(axes, result.table.iterrows(), strict=True):
        ax.hist(result.simulated[name].dropna(), 20, color=GREY, alpha=0.5, label="Simulated")
        ax.axvline(row["observed"], color=ORANGE, label="Observed")
        ax.set_title(f"{name}: p = {row['p_value']:.2f}", size=8)
    canvas.legend(figure, axes[0])
    return figure


def for_report(result: object) -> Iterator[tuple[Figure, str]]:
    if isinstance(result, Occupancy | NMixture | RegionalAbundance):
        caption = "The estimate for each season, with its 95% interval."
        if isinstance(result, Occupancy) and not isinstance(result, MultistateOccupancy):
            caption += (
                " That is for the expected share of these sites, and the real one varies more."
            )
        yield seasons(result), caption
        if isinstance(result, RegionalAbundance):
            yield regions(result), "Abundance by region, with 95% intervals."
        if _varied(result):
            caption = "Each covariate's effect, with the others at their middle values."
            yield effects(result), caption
    elif isinstance(result, GoodnessOfFit):
        yield goodness_of_fit(result), "The data's misfit, among that of simulations from the fit."
