"""What happened to a population, and to its harvest rate, in words and figures."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.special import expit

from maunderderiso.errors import listing
from maunderderiso.lifecycle.analysis.answers.levers import SHARE, Lever, recorded
from maunderderiso.lifecycle.analysis.answers.sources import seen_years
from maunderderiso.lifecycle.analysis.scenarios.each_population import of_each
from maunderderiso.lifecycle.analysis.scenarios.scenario_set import catches
from maunderderiso.lifecycle.analysis.uncertainty.intervals import ABUNDANCE
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of
from maunderderiso.lifecycle.model.year import Made
from maunderderiso.lifecycle.report.calibrated import Calibrated
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREEN, GREY, NARROW, panels, short, styled
from maunderderiso.reporting.display import capital, percent, ranged

_LIMITS = ["estimate", "lower", "upper"]
# A stage that has ranged this widely is drawn on a logarithmic axis.
_WIDEST_LINEAR = 20


def _followed(fit: Fit, calibrated: Calibrated | None = None) -> pd.DataFrame:
    """By year, while there are data. It is for one population."""
    study, better = contents_of(fit.study), calibrated.of(fit, ABUNDANCE) if calibrated else None
    table = fit.abundance if better is None else better
    table = table[table["stage"] == study.followed].set_index("year")
    return table.loc[seen_years(study, study.followed), _LIMITS]


def happened(fit: Fit, calibrated: Calibrated) -> list[str]:
    if fit.study.populations or not fit.converged:
        return []
    table, study = _followed(fit, calibrated), contents_of(fit.study)
    numbers, last = table["estimate"], table.index[-1]
    peak, low = numbers.idxmax(), numbers.idxmin()

    def size(year: object) -> str:
        estimate, lower, upper = table.loc[[year]].to_numpy()[0]
        return ranged(estimate, *((np.nan, np.nan) if study.is_brood_table else (lower, upper)))

    said = f"In {last} the model puts {Words(fit.study).stage(study.followed)} at {size(last)}"
    if peak == last:
        return [f"{said}, the most in the study. They were fewest in {low}, at {size(low)}."]
    fall = percent(1 - numbers.iloc[-1] / numbers.max())
    said += f", which is {fall} below their peak of {size(peak)} in {peak}."
    return [
        f"{said} That is the lowest in the study."
        if low == last
        else f"{said} They were fewest in {low}, at {size(low)}."
    ]


def _among(ax: Axes, each: pd.DataFrame) -> None:
    """A column for each population."""
    ax.plot(each.index, each.to_numpy(), color=GREY, lw=0.5, alpha=0.45)
    ax.lines[0].set_label("A population")
    # A median of the first few or the last few would jump as populations join and leave.
    middle = each.median(axis=1).where(2 * each.count(axis=1) >= each.shape[1])
    ax.plot(middle, color=BLUE, lw=1.8, label="Their median")


@styled
def abundance(fit: Fit, calibrated: Calibrated) -> Figure:
    study = contents_of(fit.study)
    figure, (ax,) = panels(
        1,
        1,
        1.55,
        converged=fit.converged,
        across=NARROW,
        below=0.25,
        above=0.2 * bool(study.members),
        left=0.55,
    )
    name = capital(short(Words(fit.study).stage(study.followed), 24))
    if study.members:
        each = pd.DataFrame(of_each(fit, lambda own: _followed(own)["estimate"])[0])
        each = (each / each.map(np.log).mean().map(np.exp)).reindex(study.years)
        _among(ax, each)
        canvas.log_y(ax, *np.nanquantile(each, [0.002, 0.998]))
        ax.set_title(f"{name} ÷ their own mean")
    else:
        table = _followed(fit, calibrated)
        wide = table["estimate"].max() > _WIDEST_LINEAR * table["estimate"].min()
        canvas.band(ax, study.years, table.reindex(study.years), "estimate", BLUE)
        ax.plot(table["estimate"], "o", color=BLUE, ms=2)
        canvas.hold_all(ax, table["estimate"], table[_LIMITS[1:]], log=bool(wide))
        ax.set_title(name)
    canvas.year_axis(ax)
    if study.members:
        canvas.legend(figure, ax)
    return figure


def _harvest(fit: Fit, lever: Lever) -> pd.DataFrame:
    """By year, the share that is caught, with an interval from the scale of its logit."""
    solved, stages = estimates_of(fit), fit.study.stages
    unit, sources = solved.prepared.log_unit[:, None], list(map(stages.index, lever.sources))

    def logit(made: Made) -> np.ndarray:
        numbers = np.exp(made.logs + unit)
        caught = numbers[..., [stages.index(lever.name)], :]
        return np.asarray(
            np.log(caught / (numbers[..., sources, :].sum(axis=-2, keepdims=True) - caught))
        )

    values, jacobian = solved.optimum.linearisation.jacobian(
        lambda theta, random: solved.flat(logit(solved.made(theta, random)[1]))
    )
    half = Z95 * solved.standard_error(jacobian, solved.conditional_variance(logit))
    return pd.DataFrame(
        expit([values, values - half, values + half]).T, solved.contents.years, _LIMITS
    )


@styled
def harvest_rates(fit: Fit, best: float = np.nan) -> Figure:
    """For a life cycle with a catch. `best` is U_MSY, if it has one."""
    study, words, caught = contents_of(fit.study), Words(fit.study), catches(fit.study)
    figure, axes = panels(
        len(caught), 1, 1.55, converged=fit.converged, across=NARROW, below=0.25, left=0.55
    )
    for ax, (name, sources) in zip(axes, caught.items(), strict=True):
        lever = Lever(SHARE, name, tuple(sources))
        if study.members:
            _among(ax, pd.DataFrame(of_each(fit, partial(recorded, lever=lever))[0]).sort_index())
        else:
            with np.errstate(all="ignore"):  # an empty stage has no rate
                canvas.band(ax, study.years, _harvest(fit, lever), "estimate", BLUE, "Fitted")
        if not np.isnan(best):
            ax.axhline(best, color=GREEN, ls="--", lw=1, label="Rate for the largest lasting catch")
        ax.set_ylim(bottom=0)
        canvas.share_ticks(ax.yaxis)
        canvas.year_axis(ax)
        taken_from = short(listing(map(words.stage, sources)), 24)
        ax.set_title(f"{capital(short(words.stage(name), 22))}, as a share of {taken_from}")
    canvas.legend(figure, axes[0])
    return figure
