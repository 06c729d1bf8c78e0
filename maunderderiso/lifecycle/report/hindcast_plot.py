"""The figure of a hindcast."""

import numpy as np
from matplotlib.figure import Figure

from maunderderiso.lifecycle.analysis.checks.forecasts import series_of
from maunderderiso.lifecycle.analysis.checks.hindcast import METHODS, Hindcast
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREY, ORANGE, panels, short, styled
from maunderderiso.reporting.display import capital

MOST_PANELS = 12


@styled
def hindcast(result: Hindcast) -> Figure:
    """Each survey's indices, and each method's nearest forecast of them with its 95% interval.

    Of more than twelve series, those with the most forecasts are shown.
    """
    study, keys = result.fit.study, series_of(result.table)
    words, step = Words(study), contents_of(study).graph.step
    nearest = result.table.sort_values("origin").groupby(["method", "year", *keys]).tail(1)
    series = sorted(nearest.groupby(keys, sort=False), key=lambda pair: -len(pair[1]))[:MOST_PANELS]
    series.sort(key=lambda pair: study.stages.index(pair[1]["stage"].iloc[0]))
    columns = 1 if len(series) <= 3 else 2 if len(series) <= 8 else 3
    figure, axes = panels(len(series), columns, 1.3, below=0.3, gap=0.55)
    for ax, (_, rows) in zip(axes, series, strict=True):
        for at, (method, colour) in enumerate(zip(METHODS, (BLUE, ORANGE, GREY), strict=True)):
            own = rows[rows["method"] == method]
            years = own["year"] + 0.22 * step * (at - 1)
            ax.vlines(years, own["lower"], own["upper"], color=colour, lw=1.0, alpha=0.7)
            ax.plot(years, own["forecast"], "os^"[at], color=colour, ms=3, label=capital(method))
        seen = rows.drop_duplicates("year")
        ends = seen["year"] - 0.36 * step, seen["year"] + 0.36 * step
        ax.hlines(seen["observed"], *ends, color="black", lw=1.4, label="Observed")
        limits = rows[["lower", "upper"]].to_numpy()
        middles = np.append(rows["forecast"], seen["observed"])
        canvas.hold_all(
            ax, middles, limits.clip(np.nanmin(middles) / 100, np.nanmax(middles) * 100), log=True
        )
        canvas.year_axis(ax, columns)
        first = rows.iloc[0]
        named = [first.get(POPULATION, ""), words.stage(first["stage"])]
        named += [first["survey"]] * (first["survey"] != first["stage"])
        ax.set_title(short(capital(", ".join(filter(None, named))), 72 // columns))
    canvas.legend(figure, axes[0])
    return figure
