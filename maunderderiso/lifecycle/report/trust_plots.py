"""Plots of how far to trust a result. `plots` offers them with the rest."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from maunderderiso.lifecycle.analysis.checks.diagnose import Diagnostics
from maunderderiso.lifecycle.analysis.checks.each_population import by_population
from maunderderiso.lifecycle.analysis.choice.average import Average, study_of
from maunderderiso.lifecycle.analysis.choice.bootstrap import Bootstrap
from maunderderiso.lifecycle.analysis.uncertainty.profile import Profile
from maunderderiso.lifecycle.fitted.fit import effect_rows
from maunderderiso.lifecycle.report.effect_plots import changes_along, with_rise
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.pooling import POPULATION
from maunderderiso.lifecycle.study.study import Study, contents_of, require_one_population
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREY, ORANGE, panels, short, styled

_MOST_ROWS, _MOST_NAMED = 30, 4


def _name_rows(ax: Axes, labels: list[str]) -> None:
    ax.set_yticks(range(len(labels)), labels, size=7.5)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)


@styled
def profile(profiles: Profile | Sequence[Profile]) -> Figure:
    """The drop in log-likelihood as a parameter moves, and its interval; one panel for each."""
    listed = [profiles] if isinstance(profiles, Profile) else list(profiles)
    figure, axes = panels(len(listed), 3, 1.2 if len(listed) > 1 else 2.2, below=0.3, gap=0.45)
    for ax, one in zip(axes, listed, strict=True):
        critical = 0.5 * NormalDist().inv_cdf(0.5 + one.level / 2) ** 2
        table, failed = one.table, one.table[~one.table["converged"]]
        ends = np.clip([one.lower, one.upper], table["value"].min(), table["value"].max())
        ax.axvspan(*ends, color=BLUE, alpha=0.12, lw=0)
        ax.axhline(critical, color=GREY, lw=0.6)
        ax.plot(table["value"], table["drop"], color=BLUE)
        ax.plot(failed["value"], failed["drop"], "x", color=ORANGE)
        ax.set_ylim(min(0, table["drop"].min()) - 0.1, 1.5 * critical)
        ax.set_title(short(one.name, 26) + (" (not converged)" if len(failed) else ""))
    for ax in axes[::3]:
        ax.set_ylabel("Drop in log-likelihood")
    return figure


@styled
def diagnostics(result: Diagnostics) -> Figure:
    """A panel for each check that was run."""
    several, seen = bool(result.fit.study.populations), len(result.residuals)
    possible = {
        _by_year: seen,
        _quantiles: seen,
        _spreads: seen and several,
        _left_out: len(result.leave_one_out),
        _rhos if several else _peels: len(result.retrospective),
        _jitter: len(result.jitter),
        _coverage: len(result.self_test),
    }
    drawers = [draw for draw, wanted in possible.items() if wanted]
    figure, axes = panels(max(len(drawers), 1), 2, 1.6)
    for ax, draw in zip(axes, drawers, strict=False):
        draw(ax, result)
    if len(result.residuals) and result.residuals["stage"].nunique() <= len(canvas.COLOURS):
        canvas.legend(figure, axes[0])
    return figure


def _by_year(ax: Axes, result: Diagnostics, *, left_out: bool = False) -> None:
    table = result.leave_one_out if left_out else result.residuals
    ax.axhspan(-1.96, 1.96, color=GREY, alpha=0.1, lw=0)
    for number, stage in enumerate(s for s in result.fit.study.stages if s in set(table["stage"])):
        rows = table[table["stage"] == stage]
        ax.plot(
            rows["year"],
            rows["residual"],
            "os^Dv"[number % 5],
            color=canvas.colour(number),
            label=f" {short(Words(result.fit.study).stage(stage), 14)}",
            **_faint(table),
        )
    if POPULATION in table:
        means = table.groupby("year")["residual"].mean()
        ax.plot(means.index, means, color="black", lw=0.9, label="Each year's mean")
    canvas.year_axis(ax, 2)
    ax.set_title("Leave-one-out residuals" if left_out else "One-step-ahead residuals")


def _faint(table: pd.DataFrame) -> dict[str, Any]:
    """For the many points of several populations."""
    return {"ms": 1.8, "mew": 0, "alpha": 0.5} if POPULATION in table else {}


def _spreads(ax: Axes, result: Diagnostics) -> None:
    """In order of size, with the most doubtful named."""
    table = by_population(result.residuals).sort_values("spread").reset_index()
    ax.bar(table.index, table["upper"] - table["lower"], 1, table["lower"], color=GREY, alpha=0.1)
    ax.axhline(1, color=GREY, lw=0.6)
    ax.scatter(table.index, table["spread"], 9, np.where(table["outside"], ORANGE, "black"))
    odd = table[table["outside"]].nsmallest(_MOST_NAMED, "p").sort_values("spread")
    for wide, side in odd.groupby(odd["spread"] > 1):
        names = "\n".join(short(name, 22) for name in side[POPULATION][::-1])
        x, y, across, up = (0.88, 1.0, "right", "top") if wide else (0.12, 0.02, "left", "bottom")
        ax.text(x, y, names, transform=ax.transAxes, ha=across, va=up, size=6.5, color=ORANGE)
    ax.set(xticks=[], xlabel="Populations, in order", ylim=(0, 1.08 * ax.get_ylim()[1]))
    ax.set_title("Root mean square of each one's residuals")


def _left_out(ax: Axes, result: Diagnostics) -> None:
    _by_year(ax, result, left_out=True)


def _quantiles(ax: Axes, result: Diagnostics) -> None:
    z = np.sort(result.residuals["residual"])
    normal = [NormalDist().inv_cdf((rank + 0.5) / len(z)) for rank in range(len(z))]
    ax.plot(normal, normal, color=GREY, lw=0.6)
    ax.plot(normal, z, "o", color="black", ms=2.5)
    ax.set_xlabel("Standard normal quantile")
    ax.set_title("The same, in order of size")


def _rhos(ax: Axes, result: Diagnostics) -> None:
    words, rho = Words(result.fit.study), result.mohns_rho.dropna()
    stages = list(rho.index.unique("stage"))
    ax.axvspan(-0.2, 0.2, color=GREY, alpha=0.1, lw=0)
    ax.plot(rho, [stages.index(stage) for _, stage in rho.index], "|", color=BLUE, ms=9)
    _name_rows(ax, [short(words.stage(stage), 9) for stage in stages])
    ax.set_title("Mohn's ρ of each population")


def _peels(ax: Axes, result: Diagnostics) -> None:
    table, stage = result.retrospective, contents_of(result.fit.study).followed
    recent = table[
        (table["stage"] == stage)
        & (table["year"] >= table["year"].max() - 2 * table["peel"].max() - 2)
    ]
    for peel, rows in recent.groupby("peel"):
        ax.plot(
            rows["year"],
            rows["estimate"],
            color=ORANGE if peel else "black",
            lw=0.9,
            marker="o",
            markevery=[len(rows) - 1],
        )
    canvas.log_y(ax, recent["estimate"].min(), recent["estimate"].max())
    canvas.year_axis(ax, 2)
    name = short(Words(result.fit.study).stage(stage), 16)
    ax.set_title(f"Peels of {name} (Mohn's ρ {result.mohns_rho.get(stage, np.nan):+.2f})")


def _jitter(ax: Axes, result: Diagnostics) -> None:
    table = result.jitter.sort_values("gain", ascending=False, ignore_index=True)
    for converged, marker, colour in ((True, "o", BLUE), (False, "x", ORANGE)):
        ax.plot(table["gain"][table["converged"] == converged].clip(-10, 10), marker, color=colour)
    ax.set_ylim(min(-1, ax.get_ylim()[0]), max(1, ax.get_ylim()[1]))
    ax.set_xlabel("Start (× did not converge)")
    ax.set_title("Log-likelihood gained from jittered starts")


def _coverage(ax: Axes, result: Diagnostics) -> None:
    table = result.self_test.assign(bias=result.self_test["bias_in_se"].clip(-3, 3))
    ax.axhline(0.95, color=GREY, lw=0.6)
    ax.axvline(0, color=GREY, lw=0.6)
    ax.plot(table["bias"], table["coverage"], "o", color=BLUE)
    worst = table.sort_values("coverage").iloc[0]
    name = short(str(worst["quantity"]), 20)
    ax.plot(worst["bias"], worst["coverage"], "s", color=ORANGE, label=name)
    ax.set_xlabel("Median bias in SEs")
    ax.legend(frameon=True)
    ax.set_title("Coverage of 95% intervals in simulations")


@styled
def average(result: Average) -> Figure:
    """Each effect's weight, and its averaged size as in `coefficients`."""
    every, words = result.coefficients, Words(study_of(result))
    effect_of = {n: e for fit in result.fits for e, own in effect_rows(fit).items() for n in own}
    table = every.nlargest(_MOST_ROWS, "weight")
    whose = pd.Series({name: name.removeprefix(effect_of[name]) for name in every.index}, dtype=str)
    changes = {
        own: words.changes(every[whose.isin([own, ""])].rename(effect_of))
        for own in set(whose[table.index])
    }
    rows = [changes[whose[name]].loc[effect_of[name]] for name in table.index]
    sizes = pd.DataFrame(rows, columns=["estimate", "lower", "upper"])
    labels = [f"{with_rise(words, effect_of[n])} {whose[n]}".strip() for n in table.index]
    margin = canvas.label_margin("\n".join(labels).splitlines())
    figure, (left, right) = panels(2, 2, 0.3 + 0.28 * len(table), left=margin, gap=0.3)
    left.barh(range(len(table)), table["weight"], color=BLUE)
    left.set_xlim(0, 1)
    left.set_title("Weight of its models")
    right.hlines(range(len(table)), sizes["lower"], sizes["upper"], color=BLUE)
    right.plot(sizes["estimate"], range(len(table)), "o", color=BLUE)
    changes_along(right)
    right.set_title("Averaged change")
    _name_rows(left, labels)
    _name_rows(right, [""] * len(labels))
    return figure


@styled
def bootstrap(result: Bootstrap) -> Figure:
    """How often each effect was chosen, when the best model is true and when nothing is."""
    table, words = result.effects.nlargest(_MOST_ROWS, "chosen"), Words(result.study)
    labels = [
        short(words.effect(name), 56) + " *" * in_best
        for name, in_best in zip(table.index, table["in_best"], strict=True)
    ]
    figure, (ax,) = panels(
        1, 1, 0.3 + 0.16 * len(table), left=canvas.label_margin(labels), above=0.05
    )
    ax.barh(
        range(len(table)), table["chosen"], color=BLUE, label="Simulated from the best model (*)"
    )
    if table["chosen_by_chance"].notna().any():
        ax.plot(
            table["chosen_by_chance"],
            range(len(table)),
            "D",
            color=ORANGE,
            mec="white",
            ms=5,
            label="Simulated with no effects",
        )
    ax.set_xlim(0, 1)
    ax.set_xlabel("Share of repeats in which the effect was chosen")
    _name_rows(ax, labels)
    canvas.legend(figure, ax)
    return figure


@styled
def simulations(real: Study, simulated: Sequence[Study]) -> Figure:
    """Each survey's real indices over those of simulated studies."""
    require_one_population(real, "plots.simulations")
    surveys = contents_of(real).indices[["stage", "survey"]].drop_duplicates().to_numpy().tolist()
    figure, axes = panels(len(surveys), 1 if len(surveys) <= 4 else 2, 1.2, below=0.3, above=0.25)
    for ax, (stage, survey) in zip(axes, surveys, strict=True):
        tables = (contents_of(study).indices for study in (*simulated, real))
        *made, seen = (
            t[(t["stage"] == stage) & (t["survey"] == survey) & (t["index"] > 0)] for t in tables
        )
        for number, table in enumerate(made):
            ax.plot(
                table["year"],
                table["index"],
                color=BLUE,
                alpha=0.25,
                lw=0.6,
                label=None if number else "Simulated",
            )
        ax.plot(seen["year"], seen["index"], "o-", color="black", lw=0.9, label="Real")
        canvas.log_y(ax, *np.quantile(np.concatenate([t["index"] for t in (*made, seen)]), [0, 1]))
        canvas.year_axis(ax, 2)
        ax.set_title(f"{short(Words(real).measured(stage, survey))} ({short(survey)})")
    canvas.legend(figure, axes[0])
    return figure
