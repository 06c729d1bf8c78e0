"""The figure of an answer. It is narrow enough for a phone."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from maunderderiso.errors import require_kind
from maunderderiso.lifecycle.report.answers.answer import (
    CHANGE,
    LIMITS,
    PERCENT,
    Answer,
    Intervals,
    Response,
    chart_of,
)
from maunderderiso.lifecycle.report.effect_plots import changes_along
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import (
    BLUE,
    GREY,
    NARROW,
    ORANGE,
    NotebookFigure,
    panels,
    short,
    styled,
)

_ROW, _MARGIN, _ABOVE, _BELOW = 0.34, 0.25, 0.3, 0.3


def _ticks(ax: Axes, scale: str) -> None:
    if scale == CHANGE:
        changes_along(ax)
    elif scale == PERCENT:
        canvas.share_ticks(ax.xaxis)
    else:
        canvas.compact_ticks(ax.xaxis)


def _intervals(ax: Axes, panel: Intervals) -> None:
    table, labels = panel.table, panel.table.index.unique()
    finite = table[LIMITS].replace([-np.inf, np.inf], np.nan)
    every = np.append(
        finite.to_numpy(float), [0.0] * (panel.scale == CHANGE or panel.scale == PERCENT)
    )
    low, high = (0.0, 1.0) if np.isnan(every).all() else (np.nanmin(every), np.nanmax(every))
    pad = 0.05 * (high - low) or 0.05
    ax.set(xlim=(low - pad, high + pad), ylim=(len(labels) - 0.5, -0.6), yticks=[])
    series = table.groupby(table.get("series", np.full(len(table), "")), sort=False)
    for number, (name, rows) in enumerate(series):
        y, colour = labels.get_indexer(rows.index) + 0.1 + 0.2 * number, canvas.colour(number)
        if POPULATION in rows:
            ax.plot(
                rows["estimate"], y, "o", color=colour, alpha=0.45, label=name or "A population"
            )
            continue
        ax.hlines(y, *rows[LIMITS[1:]].clip(low - pad, high + pad).to_numpy(float).T, color=colour)
        ax.plot(rows["estimate"], y, "os"[number % 2], color=colour, ms=4, label=name)
    # Names go above their intervals, so that none needs a margin.
    clear, place = {"fc": "white", "lw": 0, "pad": 0.5}, ax.get_yaxis_transform()
    for row, label in enumerate(labels):
        ax.text(0, row - 0.15, short(str(label), 70), transform=place, size=8, bbox=clear)
    ax.spines["left"].set_visible(False)
    ax.set_title(short(panel.title, 62), weight="bold")
    ax.locator_params(axis="x", nbins=5)
    _ticks(ax, panel.scale)


def _rows(chart: list[Intervals]) -> Figure:
    heights = [
        (0.3 + panel.table.index.nunique()) * (_ROW + 0.1 * ("series" in panel.table))
        for panel in chart
    ]
    keyed = any(key in panel.table for panel in chart for key in ("series", POPULATION))
    total = 0.2 * keyed + sum(_ABOVE + height + _BELOW for height in heights)
    figure, top = NotebookFigure(figsize=(NARROW, total)), total - 0.2 * keyed
    for panel, height in zip(chart, heights, strict=True):
        top -= _ABOVE + height + _BELOW
        box = (_MARGIN / NARROW, (top + _BELOW) / total, 1 - 2 * _MARGIN / NARROW, height / total)
        _intervals(figure.add_axes(box), panel)
    if keyed:
        canvas.legend(
            figure, max(figure.axes, key=lambda ax: len(ax.get_legend_handles_labels()[0]))
        )
    return figure


def _response(chart: Response) -> Figure:
    figure, (ax,) = panels(1, 1, 2.2, across=NARROW, left=0.65, above=0.25)
    value, *limits = chart.marked
    values = chart.curve.index.to_numpy()
    wanted = np.clip(
        np.append(chart.seen, [x for x in chart.marked if np.isfinite(x)]), values[0], values[-1]
    )
    low, high = (wanted.min(), wanted.max()) if np.ptp(wanted) else (values[0], values[-1])
    # The curve runs on to the next value that was tried on each side.
    first, last = np.searchsorted(values, [low, high])
    curve: pd.DataFrame = chart.curve.iloc[max(first - 1, 0) : last + 2]
    canvas.band(ax, curve.index, curve, "estimate", BLUE, "Estimate")
    within = curve.loc[low:high].to_numpy()
    if chart.goal is None:
        canvas.percent_axis(ax.yaxis, *ax.get_ylim())
    else:
        ax.axhline(chart.goal, color=GREY, lw=0.8, ls=":", label="Goal")
        ends = np.clip(np.append(within, chart.goal), 1e-3 * chart.goal, 1e3 * chart.goal)
        canvas.log_y(ax, ends.min(), ends.max())
    pad = 0.04 * (high - low)
    ax.set_xlim(low - pad, high + pad)
    if not np.isnan(limits).any():
        ax.axvspan(*np.clip(limits, low - pad, high + pad), color=ORANGE, alpha=0.12, lw=0)
    if low <= value <= high:
        ax.axvline(value, color=ORANGE, label="Answer")
    foot = ax.get_xaxis_transform()
    ax.plot(
        chart.seen,
        0.025 + 0 * chart.seen,
        "|",
        color="black",
        ms=7,
        transform=foot,
        label="Years seen",
    )
    _ticks(ax, chart.scale)
    ax.set_title(short(chart.title, 62))
    ax.set_xlabel(short(chart.label, 64))
    canvas.legend(figure, ax)
    return figure


@styled
def answer(result: Answer) -> Figure:
    """What `contributions`, `required`, `actions`, `optimum` or `changes` found.

    Bars and bands are 95% intervals. With several populations, a dot with no bar is one of them.
    """
    chart = chart_of(require_kind(result, Answer, "plots.answer", "an answer, as md.required's"))
    return _response(chart) if isinstance(chart, Response) else _rows(chart)
