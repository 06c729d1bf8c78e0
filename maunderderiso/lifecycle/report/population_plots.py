"""Plots of several populations: a small panel or a row for each. `plots` offers them."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from maunderderiso.lifecycle.analysis.scenarios.impact import Impact
from maunderderiso.lifecycle.fitted.estimates import with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, fits_of
from maunderderiso.lifecycle.model.kinds import SYNCHRONY
from maunderderiso.lifecycle.report.alone import Alone
from maunderderiso.lifecycle.report.effect_plots import changes_along
from maunderderiso.lifecycle.report.fishery import Fishery
from maunderderiso.lifecycle.report.last_seen import last_seen, while_observed
from maunderderiso.lifecycle.report.mean_effects import by_group, entries_of, mean_effects
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREEN, GREY, ORANGE, panels, short, styled
from maunderderiso.reporting.display import capital

_FEW = 12


def _multiples(fit: Fit, names: Sequence[str], title: str) -> tuple[Figure, list[Axes]]:
    columns, height = (4, 0.85) if len(names) <= _FEW else (5, 0.58)
    above = 0.32 if "\n" in names[0] else 0.2
    figure, axes = panels(len(names), columns, height, left=0.5, gap=0.42, below=0.2, above=above)
    mark = "NOT CONVERGED. " * (not fit.converged)
    colour = "black" if fit.converged else "#b00020"
    figure.text(0.01, 1 - 0.17 / figure.get_figheight(), mark + short(title, 56), color=colour)
    for ax, name in zip(axes, names, strict=True):
        ax.set_title("\n".join(short(line, 20) for line in name.split("\n")), size=7.5, pad=3)
        ax.tick_params(labelsize=6.5, length=2, pad=1.5)
    return figure, axes


def _by_year(ax: Axes, fit: Fit) -> None:
    ax.set_xlim(fit.study.years[0] - 1, fit.study.years[-1] + 1)
    canvas.year_axis(ax, 4)


def _log_axis(ax: Axes, values: np.ndarray) -> None:
    drawn = values[np.isfinite(values) & (values > 0)]
    canvas.log_y(ax, *((drawn.min(), drawn.max()) if len(drawn) else (0.5, 2.0)))
    ticks = [tick for tick in ax.get_yticks() if ax.get_ylim()[0] <= tick <= ax.get_ylim()[1]]
    ax.set_yticks(ticks[:: 1 + len(ticks) // 5])


@styled
def surveys(fit: Fit, series: Sequence[tuple[str, str, str]]) -> Figure:
    """A panel for each population, stage and survey in `series`."""
    words, each = Words(fit.study), fits_of(fit)
    kinds = {own[1:]: f"{capital(words.measured(*own[1:]))} ({own[2]})" for own in series}
    names = [name + f"\n{stage} ({survey})" * (len(kinds) > 1) for name, stage, survey in series]
    figure, axes = _multiples(fit, names, "" if len(kinds) > 1 else kinds[series[0][1:]])
    for ax, (name, stage, survey) in zip(axes, series, strict=True):
        estimates, table = estimates_of(each[name]), each[name].study.indices
        seen = estimates.with_errors(table[(table["stage"] == stage) & (table["survey"] == survey)])
        fitted = estimates.seen_by(survey, stage).loc[seen["year"].min() : seen["year"].max()]
        estimate, lower, upper = with_interval(*fitted.to_numpy().T)
        ax.fill_between(fitted.index, lower, upper, color=BLUE, alpha=0.2, lw=0)
        ax.plot(fitted.index, estimate, color=BLUE, lw=0.9, label="Fitted")
        above = seen[seen["index"] > 0]
        ax.plot(above["year"], above["index"], "o", color="black", ms=1.5, label="Survey")
        canvas.mark_empty(ax, seen["year"][seen["index"] <= 0].to_numpy(), ORANGE, "Zero")
        _log_axis(ax, np.concatenate([above["index"], estimate, lower, upper]))
        _by_year(ax, fit)
    canvas.legend(figure, max(axes, key=lambda ax: len(ax.lines)))
    return figure


@styled
def residuals(fit: Fit, table: pd.DataFrame, names: Sequence[str]) -> Figure:
    """A panel for each of these populations' one-step-ahead residuals."""
    figure, axes = _multiples(fit, names, "One-step-ahead residuals")
    reach = max(3.0, 1.1 * table["residual"].abs().max())
    for ax, name in zip(axes, names, strict=True):
        ax.axhspan(-1.96, 1.96, color=GREY, alpha=0.1, lw=0)
        for number, stage in enumerate(s for s in fit.study.stages if s in set(table["stage"])):
            rows = table[(table[POPULATION] == name) & (table["stage"] == stage)]
            label = f" {short(Words(fit.study).stage(stage), 14)}"
            ax.plot(
                rows["year"],
                rows["residual"],
                "os^Dv"[number % 5],
                color=canvas.colour(number),
                ms=1.5,
                label=label,
            )
        ax.set(ylim=(-reach, reach), yticks=[-2, 2])
        _by_year(ax, fit)
    canvas.legend(figure, axes[0])
    return figure


def series_of(fit: Fit) -> list[tuple[str, str, str]]:
    rows = fit.study.indices[[POPULATION, "stage", "survey"]].drop_duplicates()
    return [(name, stage, survey) for name, stage, survey in rows.to_numpy()]


@styled
def curves(fit: Fit, wanted: Sequence[tuple[str, str]]) -> Figure:
    """A panel for each population and stage that is `wanted`."""
    words, each, graph = Words(fit.study), fits_of(fit), contents_of(fit.study).graph
    first, *others = dict.fromkeys(stage for _, stage in wanted)
    to = words.stage(graph.stages[graph.transition_from(first).to])
    title = "Each stage's output" if others else f"{capital(to)} against {words.stage(first)}"
    figure, axes = _multiples(fit, [n + f"\n{s}" * bool(others) for n, s in wanted], title)
    for ax, (name, stage) in zip(axes, wanted, strict=True):
        estimates = estimates_of(each[name])
        points = estimates.outputs(stage)
        seen = points[points.index <= last_seen(each[name], stage)]
        grid = np.linspace(1e-3, 1.05, 40) * (seen if len(seen) else points)["before"].max()
        ax.plot(seen["before"], seen["after"], "o", color="black", ms=1.5, label="Estimated")
        ax.plot(grid, estimates.curve(stage, grid), color=BLUE, label="Curve, effects at zero")
        ax.set(xlim=(0, None), ylim=(0, None))
        for axis in (ax.xaxis, ax.yaxis):
            axis.set_major_locator(MaxNLocator(2, steps=[1, 2, 5, 10], min_n_ticks=2))
            canvas.compact_ticks(axis)
    canvas.legend(figure, axes[0])
    return figure


@styled
def _bands(fit: Fit, table: pd.DataFrame, title: str) -> Figure:
    """Each population's estimate by year with its interval, on one logarithmic scale."""
    each = table.groupby(POPULATION, sort=False)
    figure, axes = _multiples(fit, [str(name) for name, _ in each], title)
    values = table[["estimate", "lower", "upper"]].to_numpy().ravel()
    for ax, (_, rows) in zip(axes, each, strict=True):
        emptied, rows = rows["year"][rows["estimate"] == 0], rows.replace([0, np.inf], np.nan)
        ax.axhline(1, color=GREY, lw=0.5)
        canvas.band(ax, rows["year"], rows, "estimate", ORANGE)
        canvas.mark_empty(ax, emptied.to_numpy(), ORANGE)
        _log_axis(ax, np.append(values, [0.95, 1.05]))
        _by_year(ax, fit)
    return figure


def impact(result: Impact, stage: str, names: Sequence[str]) -> Figure:
    table = while_observed(result.fit, result.table).rename(columns={"ratio": "estimate"})
    table = table[(table["stage"] == stage) & table[POPULATION].isin(names)]
    title = f"{capital(Words(result.fit.study).stage(stage))}: scenario ÷ fitted"
    return _bands(result.fit, table, title)


def productivity(fit: Fit, stages: Sequence[str], names: Sequence[str]) -> Figure:
    table = fit.productivity
    table = table[table["stage"].isin(stages) & table[POPULATION].isin(names)]
    titles = table[POPULATION] + ("\n" + table["stage"] if len(stages) > 1 else "")
    return _bands(fit, table.assign(**{POPULATION: titles}), "Productivity, a")


@styled
def errors(fit: Fit) -> Figure:
    """Each population's standardised errors, and the part that they have in common."""
    stages, words = contents_of(fit.study).graph.leaving, Words(fit.study)
    figure, axes = panels(len(stages), 1, 1.7, converged=fit.converged, below=0.3)
    table, each = fit.process_errors, fits_of(fit)
    for ax, stage in zip(axes, stages, strict=True):
        ends = {name: last_seen(own, stage) for name, own in each.items()}
        own = table[(table["stage"] == stage) & (table["year"] <= table[POPULATION].map(ends))]
        wide = own.pivot(index="year", columns=POPULATION, values="epsilon")
        lines = ax.plot(wide.index, wide.to_numpy(), color="#b5b5b5", lw=0.5, zorder=0)
        for line in lines[:1]:
            line.set_label("Each population")
        ax.axhline(0, color=GREY, lw=0.6)
        if stage in shared_years(fit):
            rows = fit.common_errors.rename(columns={"epsilon": "estimate"})
            rows = rows[(rows["stage"] == stage) & (rows["year"] <= max(ends.values()))]
            canvas.band(ax, rows["year"], rows, "estimate", BLUE, "Common to all")
        ax.set_title(f"From {short(words.transition(stage), 60)}")
        ax.set_ylabel("Standard deviations")
        canvas.year_axis(ax)
    canvas.legend(figure, max(axes, key=lambda ax: len(ax.collections)))
    return figure


def shared_years(fit: Fit) -> list[str]:
    """The stages whose synchrony is estimated above zero."""
    natural = fit.parameters["natural"]
    return [stage for stage in fit.model.synchronous if natural[SYNCHRONY.name(stage)] > 0]


def in_order(fit: Fit, effect: str) -> list[str]:
    """The populations that an effect acts on, with each group's together."""
    about = contents_of(fit.study).about
    members = sorted(at for entry in entries_of(fit, effect) for at in entry.members)
    rank = pd.Series(pd.factorize(about["group"])[0], about.index)
    return list(rank.iloc[members].sort_values(kind="stable").index)


@styled
def effect(fit: Fit, name: str, alone: Alone, names: Sequence[str]) -> Figure:
    """A row for each of `names`. The scale follows the estimates, so a vague one is cut off."""
    words, about, each = Words(fit.study), contents_of(fit.study).about, fits_of(fit)
    pooled, apart = (
        pd.DataFrame(
            {n: words.changes(*mean_effects(fits[n])).loc[name] for n in names if n in fits},
            ["estimate", "lower", "upper"],
        ).T.reindex(list(names))
        for fits in (each, alone.fits)
    )
    means = {g: words.changes(*own).loc[name] for g, own in by_group(fit, name).items()}
    groups = about["group"][list(names)]
    labels = [
        short(str(n), 22) + f" ({short(g, 8)})" * bool(g) + " †" * (n not in alone.fits)
        for n, g in groups.items()
    ]
    row = 0.2 if len(names) <= _FEW else 0.14
    left = 0.85 * canvas.label_margin(labels)
    figure, (ax,) = panels(1, 1, 0.2 + row * len(names), across=4.2, left=left, above=0.25)
    y = np.arange(len(names))
    for number, (group, mean) in enumerate(means.items()):
        if len(rows := y[groups == group] if group else y):
            ends = (rows.min() - 0.5, rows.max() + 0.5)
            ax.fill_betweenx(ends, mean["lower"], mean["upper"], color=BLUE, alpha=0.13, lw=0)
            ax.plot([mean["estimate"]] * 2, ends, color=BLUE, lw=0.6, label="_" * number + "Mean")
    for table, shift, colour, marker, label in (
        (pooled, -0.17, BLUE, "o", "Pooled"),
        (apart, 0.17, ORANGE, "s", "Alone"),
    ):
        ax.hlines(y + shift, table["lower"], table["upper"], color=colour, lw=0.7)
        ax.plot(table["estimate"], y + shift, marker, color=colour, ms=2.6, label=label)
    core = np.concatenate([[0.0], pooled.to_numpy().ravel(), apart["estimate"]])
    every = np.append(core, apart.to_numpy())
    low, high = np.nanmin(core), np.nanmax(core)
    room = 0.4 * (high - low) or 0.1
    low, high = max(low - room, np.nanmin(every)), min(high + room, np.nanmax(every))
    ax.set_xlim(low - 0.05 * room, high + 0.05 * room)
    ax.set_yticks(y, labels, size=7)
    ax.set_ylim(len(names) - 0.5, -0.5)
    changes_along(ax)
    ax.set_title(short(words.effect(name), 38))
    ax.set_xlabel(f"Change in {short(words.acts_on(name, fit.model.density)[0], 32)}")
    canvas.legend(figure, ax)
    return figure


@styled
def trade_off(found: Fishery) -> Figure:
    """Total yield, and the shares that are overfished and lost, as a common harvest rate rises."""
    table = found.table
    figure, (by_rate, shares, against) = panels(3, 3, 1.9, left=0.6, gap=0.65)
    by_rate.plot(table["harvest_rate"], table["total_yield"], color=BLUE, label="Total yield")
    shares.plot(table["harvest_rate"], table["overfished"], color=ORANGE, label="Overfished")
    shares.plot(table["harvest_rate"], table["lost"], "--", color="black", label="Dying out")
    against.plot(table["overfished"], table["total_yield"], color=BLUE)
    marked = table[table["harvest_rate"].isin([0.2, 0.4, 0.6, 0.8]) & (table["total_yield"] > 0)]
    against.plot(marked["overfished"], marked["total_yield"], "o", color=BLUE)
    for rate, total, share in marked[["harvest_rate", "total_yield", "overfished"]].to_numpy():
        against.annotate(f"{rate:.0%}", (share, total), (3, -9), textcoords="offset points", size=7)
    for ax in (by_rate, shares):
        ax.axvline(found.best["harvest_rate"], color=GREEN, lw=0.8, ls=":", label="Largest yield")
        ax.set(xlim=(0, 1), xlabel="Harvest rate")
    for ax in (by_rate, against):
        ax.set(ylim=(0, 1.08 * found.best["total_yield"]), ylabel="Total yield each year")
        canvas.compact_ticks(ax.yaxis)
    shares.set(ylim=(-0.02, 1.02), ylabel="Share of the populations")
    against.set(xlim=(-0.04, 1.04), xlabel="Share that is overfished")
    for axis in (by_rate.xaxis, shares.xaxis, shares.yaxis, against.xaxis):
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    canvas.legend(figure, shares)
    return figure
