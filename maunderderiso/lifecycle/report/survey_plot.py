"""One population's surveys, beside what the model expects of them."""

import pandas as pd
from matplotlib.figure import Figure

from maunderderiso.lifecycle.fitted.estimates import with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.surveys import SURVIVAL
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREY, NARROW, ORANGE, WIDTH, panels, short, styled
from maunderderiso.reporting.display import capital

_WIDEST_LINEAR = 50


@styled
def surveys(fit: Fit, calibrated: pd.DataFrame | None = None, *, narrow: bool = False) -> Figure:
    """The bands are widened as the `calibrated` intervals of abundance are."""
    words = Words(fit.study)
    shown = estimates_of(fit).with_errors(fit.study.indices)
    groups = [
        g for stage in fit.study.stages for _, g in shown[shown["stage"] == stage].groupby("survey")
    ]
    columns = 1 if narrow or len(groups) <= 4 else 2
    figure, axes = panels(
        len(groups),
        columns,
        1.3,
        converged=fit.converged,
        below=0.3,
        above=0.25,
        across=NARROW if narrow else WIDTH,
    )
    for ax, seen in zip(axes, groups, strict=True):
        stage, survey = seen[["stage", "survey"]].iloc[0]
        fitted = estimates_of(fit).seen_by(survey, stage)
        tags = fit.study.surveys[survey].measures == SURVIVAL
        if calibrated is not None and not tags:
            fitted["se"] *= calibrated["multiplier"][calibrated["stage"] == stage].to_numpy() / Z95
        if shown["survey"][shown["stage"] == stage].nunique() > 1:  # each covers only its own years
            fitted = fitted.loc[seen["year"].min() : seen["year"].max()]
        estimate, lower, upper = with_interval(*fitted.to_numpy().T)
        ax.fill_between(fitted.index, lower, upper, color=BLUE, alpha=0.2, lw=0)
        ax.plot(fitted.index, estimate, color=BLUE, label="Fitted")
        measured, below = seen[seen["limit"] == 0], seen[seen["limit"] > 0]
        ax.vlines(seen["year"], seen["lower"], seen["upper"], color=GREY, lw=0.7)
        ax.plot(
            measured["year"], measured["index"], "o", color="black", mfc="white", label="Survey"
        )
        if len(below):
            label = "Below the detection limit"
            ax.plot(
                below["year"], below["limit"], "v", color=ORANGE, ms=5, label=label, clip_on=False
            )
        marked = seen["index"] + seen["limit"]
        wide = seen["on_log_scale"].all() and marked.max() > _WIDEST_LINEAR * marked.min()
        ends = [*lower[estimate > 0], *upper[estimate > 0], *measured["lower"], *measured["upper"]]
        canvas.hold_all(ax, [*marked, *estimate], ends, log=bool(wide))
        name = capital(short(words.measured(stage, survey)))
        ax.set_title(name if survey == stage else f"{name} ({short(survey)})")
        ax.set_ylabel("Survival" if tags else "Index or count")
        ax.set_xlim(fit.study.years[0] - 1, fit.study.years[-1] + 1)
        canvas.year_axis(ax, columns)
    canvas.legend(figure, max(axes, key=lambda ax: len(ax.lines)))
    return figure
