"""The plots, as `maunderderiso.plots`. Each returns a matplotlib Figure.

For a fit of several populations, most have a small panel for each.
"""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from maunderderiso.errors import StudyError, match_name
from maunderderiso.lifecycle.analysis.scenarios import reference_points as points
from maunderderiso.lifecycle.analysis.scenarios.impact import Impact
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.estimates import with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, estimates_of, require_fit
from maunderderiso.lifecycle.report import (
    effect_plots,
    impact_plot,
    population_plots,
    reference_plot,
    survey_plot,
)
from maunderderiso.lifecycle.report.alone import Alone
from maunderderiso.lifecycle.report.answer_plots import answer
from maunderderiso.lifecycle.report.diagram import life_cycle
from maunderderiso.lifecycle.report.effect_plots import coefficients, named_fits
from maunderderiso.lifecycle.report.fishery import fishery
from maunderderiso.lifecycle.report.hindcast_plot import hindcast
from maunderderiso.lifecycle.report.last_seen import last_seen
from maunderderiso.lifecycle.report.trust_plots import (
    average,
    bootstrap,
    diagnostics,
    profile,
    simulations,
)
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.study import contents_of, require_one_population
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREY, ORANGE, panels, short, styled
from maunderderiso.reporting.projection_plot import projection

__all__ = [
    "answer",
    "average",
    "bootstrap",
    "coefficients",
    "compositions",
    "curves",
    "diagnostics",
    "effect",
    "hindcast",
    "impact",
    "life_cycle",
    "process_errors",
    "productivity",
    "profile",
    "projection",
    "reference_points",
    "simulations",
    "surveys",
    "weights",
]

_MOST_WEIGHT_ROWS = 40


def _across(stages: Sequence[str]) -> float:
    return canvas.WIDTH if len(stages) > 1 else canvas.NARROW


@styled
def surveys(fit: Fit) -> Figure:
    """Each survey's indices and the fitted values, with 95% intervals (Figures 4 and 5).

    The axis is logarithmic if a survey's errors are and its indices span more than a factor of 50,
    and where a long interval would otherwise flatten the rest.
    """
    if fit.study.populations:
        return population_plots.surveys(fit, population_plots.series_of(fit))
    return survey_plot.surveys(fit)


@styled
def compositions(fit: Fit) -> Figure:
    """Each stage's proportion in the tables of counts, as sampled and as fitted."""
    require_one_population(fit.study, "plots.compositions")
    counted = [
        (table, stage) for table in contents_of(fit.study).compositions for stage in table.columns
    ]
    if not counted:
        raise StudyError("plots.compositions: the study has no 'compositions' to plot.")
    numbers = fit.abundance.pivot(index="year", columns="stage", values="estimate")
    figure, axes = panels(len(counted), 3, 1.2, converged=fit.converged, below=0.3, gap=0.5)
    for ax, (table, stage) in zip(axes, counted, strict=True):
        ax.plot(numbers[stage] / numbers[table.columns].sum(axis=1), color=BLUE, label="Fitted")
        ax.plot(table[stage] / table.sum(axis=1), "o", color="black", mfc="white", label="Sample")
        ax.set_ylim(bottom=0)
        ax.set_title(short(Words(fit.study).stage(stage), 26))
        canvas.year_axis(ax, 3)
    axes[0].set_ylabel("Proportion")
    canvas.legend(figure, axes[0])
    return figure


@styled
def curves(fit: Fit) -> Figure:
    """Each stage against the one before, with the curve at zero effects (Figures 2 and 3).

    The last years are left out if nothing has yet been observed of what they produced.
    """
    graph = contents_of(fit.study).graph
    if names := fit.study.populations:
        return population_plots.curves(fit, [(n, s) for s in graph.leaving for n in names])
    stages, words, estimates = graph.leaving, Words(fit.study), estimates_of(fit)
    figure, axes = panels(
        len(stages),
        2 if len(stages) == 4 else 3,
        1.8,
        converged=fit.converged,
        below=0.5,
        across=_across(stages),
    )
    for ax, stage in zip(axes, stages, strict=True):
        (_, to, lag), points = graph.transition_from(stage), estimates.outputs(stage)
        grid = np.linspace(1e-3, 1.05, 100) * points["before"].max()
        points = points[points.index <= last_seen(fit, stage)]
        ax.plot(grid, estimates.curve(stage, grid), color=BLUE, label="Curve, effects at zero")
        ax.plot(points["before"], points["after"], "o", color="black", label="Estimated")
        if fit.effects:
            label = "Without that year's effects"
            ax.plot(
                points["before"], points["without_effects"], "+", color=ORANGE, ms=5, label=label
            )
        ax.set_xlim(left=0)
        ax.set_ylim(bottom=0)
        ax.set_xlabel(short(words.stage(stage)))
        ax.set_ylabel(
            short(words.stage(graph.stages[to]), 20)
            + {0: "", 1: ", next year"}.get(lag * graph.step, ", later")
        )
        form, crowder = fit.model.density.get(stage), graph.crowder_of(stage)
        other = f", at mean {short(words.stage(crowder), 14)}" * bool(form and crowder != stage)
        ax.set_title((form or "density independent").title() + other)
        canvas.compact_ticks(ax.xaxis)
        canvas.compact_ticks(ax.yaxis)
    canvas.legend(figure, axes[0])
    return figure


@styled
def process_errors(fits: Fit | Mapping[str, Fit]) -> Figure:
    """exp(σε − σ²/2) for each transition, for one fit or several by name (Figure 6).

    For one fit of several populations, it is each one's ε and the part that they have in common.
    """
    named = named_fits(fits)
    if len(named) == 1 and named[0][1].study.populations:
        return population_plots.errors(named[0][1])
    for _, fit, _, _ in named:
        require_one_population(fit.study, "plots.process_errors of more than one fit")
    words = Words(named[0][1].study)
    stages, tables = (
        contents_of(named[0][1].study).graph.leaving,
        [fit.process_errors for _, fit, _, _ in named],
    )
    figure, axes = panels(
        len(stages), 2 if len(stages) == 4 else 3, 1.4, below=0.3, gap=0.5, across=_across(stages)
    )
    values = np.concatenate([table["multiplier"] for table in tables])
    for ax, stage in zip(axes, stages, strict=True):
        ax.axhline(1, color=GREY, lw=0.6)
        for (label, fit, colour, marker), table in zip(named, tables, strict=True):
            rows = table[(table["stage"] == stage) & (table["year"] <= last_seen(fit, stage))]
            ax.plot(
                rows["year"],
                rows["multiplier"],
                color=colour,
                marker=marker,
                ms=2.2,
                lw=0.8,
                label=label,
            )
        canvas.log_y(ax, min(0.8, values.min()), max(1.25, values.max()))
        canvas.year_axis(ax, min(len(stages), 3))
        ax.set_title(f"Leaving {short(words.stage(stage), 20)}")
    axes[0].set_ylabel("Unexplained multiplier")
    canvas.legend(figure, axes[0])
    return figure


@styled
def productivity(fit: Fit) -> Figure:
    """a·exp(drift) by year, with 95% intervals, for each stage whose productivity drifts."""
    if not fit.model.drifting:
        raise StudyError(
            "plots.productivity: nothing drifts in this model, so productivity is the same in "
            "every year. Name a stage in the model's or the study's 'drifting'."
        )
    if fit.study.populations:
        return population_plots.productivity(fit, fit.model.drifting, fit.study.populations)
    stages, table, words = fit.model.drifting, fit.productivity, Words(fit.study)
    figure, axes = panels(
        len(stages), 2, 1.6, converged=fit.converged, below=0.3, across=_across(stages)
    )
    for ax, stage in zip(axes, stages, strict=True):
        rows, axis = table[table["stage"] == stage], "Productivity, a"
        if not np.isfinite(rows["estimate"]).all():  # a is infinite, but its drift is not
            logs = estimates_of(fit).drift(stage).to_numpy().T
            ends = dict(zip(("estimate", "lower", "upper"), with_interval(*logs), strict=True))
            rows, axis = rows.assign(**ends), "Productivity ÷ the first year's"
        canvas.band(ax, rows["year"], rows, "estimate", BLUE)
        canvas.hold_all(ax, rows["estimate"], rows[["lower", "upper"]], log=True)
        ax.set_title(f"From {short(words.transition(stage), 44)}")
        ax.set_ylabel(axis)
        canvas.year_axis(ax, min(len(stages), 2))
    return figure


def effect(fit: Fit, name: str) -> Figure:
    """The data behind one effect: each year's residual against the covariate, with years marked.

    A residual is what that year's data alone say of the rate, given the other effects. Its bar is
    one standard error. A year that says almost nothing is left out.

    With several populations, it is each one's own effect beside what it gives when fitted alone,
    which takes a fit of each. A dagger marks one whose fit alone failed.

    Raises:
        StudyError: If the fit did not converge, or one population's effect is exactly zero.
    """
    effects = require_fit(fit, "plots.effect", several=True).effects
    name = match_name(name, effects, "effect", "plots.effect")
    if require_fit(fit, "plots.effect", converged=True, several=True).study.populations:
        return population_plots.effect(fit, name, Alone(fit), population_plots.in_order(fit, name))
    return effect_plots.behind(fit, name, effect_plots.years_behind(fit, name), fit.parameters)


def reference_points(fit: Fit, *, years: tuple[int, int] | None = None) -> Figure:
    """What spawners give in one generation with no fishing, with S_gen, S_MSY and S_eq marked.

    `years` are as for `reference_points`. A brood table's broods are drawn too. With several
    populations, it is their total yield and the share that is overfished, as a common rate rises.
    """
    if require_fit(fit, "plots.reference_points", converged=True, several=True).study.populations:
        table = points.reference_points(fit, years=years)
        return population_plots.trade_off(fishery(fit, table, years))
    return reference_plot.reference_points(fit, years=years)


@styled
def weights(selection: Selection) -> Figure:
    """Each candidate's summed Akaike weight by scenario and step, with those retained boxed.

    Past 40 candidates, those with the highest weights are shown.
    """
    table, steps = selection.weights, selection.steps
    top = set(
        table.groupby("effect")["weight"].max().astype(float).nlargest(_MOST_WEIGHT_ROWS).index
    )
    names = [name for name in selection.study.candidates["name"] if name in top]
    titles = map(Words(selection.study).effect, names)
    labels = [textwrap.fill(short(title, 68), 36) for title in titles]
    lines = "\n".join(labels).splitlines()
    figure, (ax,) = panels(
        1,
        1,
        0.2 + (0.24 if len(lines) > len(names) else 0.16) * len(names),
        left=max(0.5, canvas.label_margin(lines, 7)),
        above=0.45,
    )
    if not names:
        ax.set_axis_off()
        ax.set_title("There were no candidates to weigh")
        return figure
    retained = {
        (s, n): kept.split() for s, n, kept in steps[["scenario", "step", "retained"]].to_numpy()
    }
    blocks = list(table.groupby("scenario", sort=False))
    grid = np.full((len(names), sum(rows["step"].max() + 1 for _, rows in blocks) - 1), np.nan)
    left, ticks, boxes = 0, {}, []
    for scenario, rows in blocks:
        for step, name, weight in rows[["step", "effect", "weight"]].to_numpy():
            ticks[left + step - 1] = str(step) if len(steps) else "all"
            if name in top:
                grid[names.index(name), left + step - 1] = weight
                boxes += [(left + step - 1, names.index(name))] * (
                    name in retained.get((scenario, step), ())
                )
        title = "\n".join(short(word, 24) for word in str(scenario).split()[:4])
        ax.text(
            left + (rows["step"].max() - 1) / 2, -0.8, title, ha="center", va="bottom", size=7.5
        )
        left += rows["step"].max() + 1
    ax.set_facecolor("#e6e6e6")
    ax.imshow(grid, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    for y, x in np.argwhere(grid >= 0.1) if grid.shape[1] <= 32 else ():
        colour = "white" if grid[y, x] > 0.55 else "black"
        ax.text(
            x, y, f"{grid[y, x]:.2f}".lstrip("0"), ha="center", va="center", size=6, color=colour
        )
    outline = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1), (np.nan, np.nan)]) / 2
    corners = (np.reshape(boxes, (-1, 1, 2)) + outline).reshape(-1, 2)
    ax.plot(*corners.T, color=ORANGE, lw=1.1, scalex=False, scaley=False)
    ax.set_yticks(range(len(names)), labels, size=7, linespacing=1.0)
    ax.set_xticks(list(ticks), list(ticks.values()), size=7.5)
    ax.set_xlabel("Step" if len(steps) else "Models close to the scenario's best")
    return figure


@styled
def impact(result: Impact, stage: str | None = None) -> Figure:
    """A stage with and without the change, and their ratio (Figures 7 and 8).

    By default the stage is that of the impact's summary.
    """
    stages, followed = result.fit.study.stages, contents_of(result.fit.study).followed
    stage = followed if stage is None else match_name(stage, stages, "stage", "plots.impact")
    if names := result.fit.study.populations:
        return population_plots.impact(result, stage, names)
    return impact_plot.impact(result, stage)
