"""One population with and without a scenario's change."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from maunderderiso.lifecycle.analysis.scenarios.impact import Impact
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import GREY, NARROW, ORANGE, WIDTH, panels, short, styled


@styled
def impact(
    result: Impact, stage: str, calibrated: pd.DataFrame | None = None, *, narrow: bool = False
) -> Figure:
    """If it is `narrow`, one panel is above the other."""
    table = result.table if calibrated is None else calibrated
    table, columns = table[table["stage"] == stage], 1 if narrow else 2
    figure, (left, right) = panels(
        2,
        columns,
        1.1 if narrow else 1.5,
        across=NARROW if narrow else WIDTH,
        converged=result.fit.converged,
        below=0.3,
        above=0.25,
    )
    # A logarithmic axis has no place for the years in which the stage is empty.
    emptied = table["year"][np.isneginf(table["log_scenario"])]
    table = table.replace([-np.inf, np.inf], np.nan)
    logs = table[["log_abundance", "log_scenario"]].clip(-200, 200)
    left.plot(table["year"], np.exp(logs["log_abundance"]), color="black", label="As fitted")
    left.plot(table["year"], np.exp(logs["log_scenario"]), "--", color=ORANGE, label="Scenario")
    canvas.log_y(left, np.exp(logs.min().min()), np.exp(logs.max().max()))
    left.set_title(f"Abundance of {short(Words(result.fit.study).stage(stage))}")
    ratio, half = (
        table["log_ratio"].clip(-200, 200),
        (table.get("multiplier", Z95) * table["log_ratio_se"]).fillna(0).clip(0, 400),
    )
    right.axhline(1, color=GREY, lw=0.6)
    right.fill_between(
        table["year"], np.exp(ratio - half), np.exp(ratio + half), color=ORANGE, alpha=0.2, lw=0
    )
    right.plot(table["year"], np.exp(ratio), color=ORANGE)
    canvas.log_y(
        right, np.exp(min(-0.05, (ratio - half).min())), np.exp(max(0.05, (ratio + half).max()))
    )
    right.set_title("Scenario ÷ fitted, with 95% interval")
    for ax in (left, right):
        canvas.mark_empty(ax, emptied.to_numpy(), ORANGE, "None left")
        canvas.year_axis(ax, columns)
    canvas.legend(figure, left)
    return figure
