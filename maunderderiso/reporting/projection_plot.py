"""The plot of a projection of either life cycle."""

from typing import Protocol

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from maunderderiso.errors import StudyError
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import GREY, panels, short, styled

CAPTION = (
    "The median future under each scenario, with its 95% interval. An interval that meets the foot "
    "of the chart runs below a ten-thousandth of the threshold."
)


class _Fitted(Protocol):
    @property
    def abundance(self) -> pd.DataFrame: ...


class _Projected(Protocol):
    @property
    def fit(self) -> _Fitted: ...
    @property
    def stage(self) -> str: ...
    @property
    def threshold(self) -> float: ...
    @property
    def table(self) -> pd.DataFrame: ...


@styled
def projection(result: _Projected) -> Figure:
    """The fitted abundance, then each scenario's median and 95% interval."""
    if "population" in result.table:
        raise StudyError(
            "plots.projection draws one population. For several, plot the rows of the "
            "projection's `table`, which has a column for them."
        )
    fitted, table = (t[t["stage"] == result.stage] for t in (result.fit.abundance, result.table))
    figure, (ax,) = panels(1, 1, 2.4, below=0.3, above=0.1)
    past = fitted["estimate"].where(fitted["estimate"] > 0)
    ax.plot(fitted["year"], past, color="black", label="Fitted")
    canvas.mark_empty(ax, fitted["year"][past.isna()].to_numpy(), "black")
    for number, (name, rows) in enumerate(table.groupby("scenario", sort=False)):
        years, now = [fitted["year"].iloc[-1], *rows["year"]], fitted.iloc[-1]
        ax.fill_between(
            years,
            [now["lower"], *rows["lower"]],
            [now["upper"], *rows["upper"].where(rows["upper"] > 0)],
            color=canvas.colour(number),
            alpha=0.15,
            lw=0,
        )
        ax.plot(
            years,
            [now["estimate"], *rows["median"].where(rows["upper"] > 0)],
            color=canvas.colour(number),
            label=f" {short(str(name), 18)}",
        )
        empty = rows["year"][rows["upper"] == 0].to_numpy()
        canvas.mark_empty(ax, empty, canvas.colour(number), "None left")
    ax.axhline(result.threshold, color=GREY, lw=0.8, ls=":", label="Threshold")
    low = max(
        table["lower"][table["upper"] > 0].to_numpy().min(initial=np.inf), 1e-4 * result.threshold
    )
    canvas.log_y(
        ax,
        min(low, result.threshold, past.min()),
        max(table["upper"].max(), fitted["estimate"].max()),
    )
    canvas.year_axis(ax)
    ax.set_ylabel(f"Abundance of {short(result.stage)}")
    canvas.legend(figure, ax)
    return figure
