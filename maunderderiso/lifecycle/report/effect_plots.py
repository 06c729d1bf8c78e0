"""Plots of the effects' sizes, and of the data behind each. `plots` offers them with the rest."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from covariates.shapes import YEAR, knot_name
from maunderderiso.compute.runtime import Device
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, require_fit
from maunderderiso.lifecycle.fitted.partial_residuals import partial_residuals
from maunderderiso.lifecycle.report.mean_effects import by_group
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREEN, GREY, ORANGE, panels, short, styled
from maunderderiso.reporting.display import capital

_MOST_YEARS_NAMED = 60
_LABEL_GAP = 5  # pixels


def named_fits(fits: Fit | Mapping[str, Fit]) -> list[tuple[str, Fit, str, str]]:
    """Label, fit, colour and marker for each of one or several fits."""
    named = {"Estimate": fits} if isinstance(fits, Fit) else fits
    looks = [(BLUE, "o"), (ORANGE, "s"), (GREEN, "^"), (GREY, "D")]
    return [
        (name if fit.converged else f"{name} (not converged)", fit, *looks[number % len(looks)])
        for number, (name, fit) in enumerate(named.items())
    ]


def with_rise(words: Words, name: str) -> str:
    amount = short(words.rise(name).amount)
    return f"{short(words.effect(name), 60)}\n{'+' * amount[0].isdigit()}{amount}"


def changes_along(ax: Axes) -> None:
    """Ticks in percent. Outwards from no change, each is kept if its label has room."""
    ax.axvline(0, color=GREY, lw=0.6)
    canvas.percent_axis(ax.xaxis, *ax.get_xlim())
    kept: list[Text] = []
    for label in sorted(ax.get_xticklabels(), key=lambda label: abs(label.get_position()[0])):
        box = label.get_window_extent().padded(_LABEL_GAP)
        inside = box.x0 >= 0 and box.x1 <= ax.figure.bbox.x1
        if inside and not any(box.overlaps(other.get_window_extent()) for other in kept):
            kept.append(label)
    ticks = sorted((label.get_position()[0], label.get_text()) for label in kept)
    ax.set_xticks([at for at, _ in ticks], [text for _, text in ticks])


def coefficients(fits: Fit | Mapping[str, Fit]) -> Figure:
    """The effects with 95% intervals, for one fit or several by name.

    Each is the change for a round rise in its covariate of about one standard deviation, so that
    sizes compare. A mortality that harms is a fall, though its coefficient is positive. With
    several populations it is their mean, or each group's.
    """
    return sizes(fits, {})


@styled
def sizes(fits: Fit | Mapping[str, Fit], limits: Mapping[Fit, pd.DataFrame]) -> Figure:
    """A fit's `limits` take the place of its table of parameters."""
    named = named_fits(fits)
    rows, tables = dict[tuple[str, str], str](), []
    for _, fit, _, _ in named:
        words, changes = Words(fit.study), {}
        for name in fit.effects:
            for group, own in by_group(fit, name, limits.get(fit)).items():
                text = with_rise(words, name).replace("\n", ": ")
                rows[name, group] = text + f", in {group}" * bool(group)
                changes[name, group] = words.changes(*own).loc[name]
        tables.append(changes)
    names = list(rows)
    figure, (ax,) = panels(
        1, 1, 0.2 + 0.42 * len(names), across=canvas.NARROW, left=0.2, above=0.05
    )
    for number, (label, _, colour, marker) in enumerate(named):
        table = pd.DataFrame(list(tables[number].values()), columns=["estimate", "lower", "upper"])
        rank = [names.index(n) + 0.45 * (number + 0.5) / len(named) for n in tables[number]]
        ax.hlines(rank, table["lower"], table["upper"], color=colour)
        ax.plot(table["estimate"], rank, marker, color=colour, ms=4, label=label)
    if not names:
        ax.set_title("The model has no effects")
    # Names go above their intervals, so that the figure is narrow enough for a phone.
    clear = {"fc": "white", "lw": 0, "pad": 0.5}
    for y, text in enumerate(rows.values()):
        ax.text(
            0, y - 0.12, short(text, 76), transform=ax.get_yaxis_transform(), size=8, bbox=clear
        )
    ax.set(yticks=[], ylim=(max(len(names), 1) - 0.4, -0.5))
    ax.spines["left"].set_visible(False)
    changes_along(ax)
    ax.set_xlabel("Change for that rise in the covariate")
    canvas.legend(figure, ax)
    return figure


def _line(fit: Fit, words: Words, name: str, away: np.ndarray) -> np.ndarray:
    estimates = fit.parameters["estimate"]
    return np.sum([estimates[n] * by for n, by in words.moved(name, fit.effects, away).items()], 0)


def years_behind(fit: Fit, name: str) -> pd.DataFrame:
    """By year: the covariate; the fitted `line` and the data's own log `change`, from the rate at
    the mean covariate; its `se`; and its `pull` on the slope. The last three are NaN for a year
    that says almost nothing, as is the covariate where a shape has a gap.
    """
    slope = require_fit(fit, "plots.effect", converged=True).parameters["estimate"][name]
    if not abs(slope * estimates_of(fit).effect_spreads[fit.effects.index(name)]) > 1e-9:
        raise StudyError(
            f"plots.effect: {name} has no effect in this fit, so there is none to draw."
        )
    table = partial_residuals(estimates_of(fit), name, Device.choose(fit.device, 1))
    words = Words(fit.study)
    away = words.from_mean(name, years := table.index.to_numpy())
    line = _line(fit, words, name, away)
    values = words.covariate(name, years)[0]
    table.loc[np.isnan(values)] = np.nan
    return table.assign(
        covariate=values,
        line=line,
        change=line + table["residual"],
        pull=np.abs((away - away.mean()) * table["residual"]) / table["se"] ** 2,
    )


@styled
def behind(fit: Fit, name: str, years: pd.DataFrame, limits: pd.DataFrame) -> Figure:
    """`limits` are the fit's parameters, with the intervals to show."""
    words, shown = Words(fit.study), years.dropna()
    figure, (ax,) = panels(1, 1, 2.2, across=3.9, left=0.75, above=0.15)
    line, x, y = years.sort_values("covariate"), shown["covariate"], shown["change"]
    ax.axhline(0, color=GREY, lw=0.5)
    ax.vlines(x, y - shown["se"], y + shown["se"], color="#cccccc", lw=0.7)
    along, height = line["covariate"].to_numpy(), line["line"].to_numpy()
    if name in words.shapes:
        along, away = words.outline(name)
        height = _line(fit, words, name, away)
    ax.plot(along, height, color=BLUE, label="Fitted effect")
    if (knot := knot_name(name)) in fit.parameters.index and knot not in fit.model.fixed:
        ends = limits["lower"][knot], limits["upper"][knot]
        label = capital(f"{words.shapes[name].knot_word} (95%)")
        ax.axvspan(*ends, color=BLUE, alpha=0.12, lw=0.5, label=label)
    ax.plot(x, y, "o", color="black", ms=2.5, label="Year")
    ranked = shown.nlargest(_MOST_YEARS_NAMED, "pull")
    ax.plot(x[ranked.index[:1]], y[ranked.index[:1]], "o", color=ORANGE, ms=5, label="Pulls most")
    (left, right), (low, high), taken = ax.get_xlim(), ax.get_ylim(), np.empty((0, 2))
    ax.set_xlim(left, right := right + 0.08 * (right - left))
    by_year = contents_of(fit.study).design.effects[name].source == YEAR
    for year, own, change in ranked[["covariate", "change"]][: 1 if by_year else None].itertuples():
        # In units of a label's size. One that would cover a weightier year's is left off.
        place = [11 * (own - left) / (right - left), 24 * (change - low) / (high - low)]
        if (np.abs(taken - place).max(axis=1) > 1).all():
            ax.text(own + 0.015 * (right - left), change, str(year), size=6.5, va="center")
            taken = np.vstack([taken, place])
    canvas.percent_axis(ax.yaxis, low, high)
    if by_year:
        ax.xaxis.set_major_locator(MaxNLocator(6, integer=True, steps=[1, 2, 5, 10]))
    else:
        canvas.compact_ticks(ax.xaxis)
    ax.set_xlabel(short(words.covariate(name, years.index.to_numpy())[1], 50))
    ax.set_title(f"Change in {short(words.acts_on(name, fit.model.density)[0], 36)}")
    canvas.legend(figure, ax)
    return figure
