"""The curve from spawners to spawners, with the reference points marked."""

import numpy as np
from matplotlib.figure import Figure

from maunderderiso.lifecycle.analysis.scenarios.reference_points import benchmarks, reference_table
from maunderderiso.lifecycle.fitted.benchmarks import NAMES
from maunderderiso.lifecycle.fitted.estimates import with_interval
from maunderderiso.lifecycle.fitted.fit import Fit, require_fit
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.spawning import brood_stages
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREEN, GREY, ORANGE, panels, short, styled
from maunderderiso.reporting.display import capital

_MARKS = {"S_gen": (ORANGE, ":"), "S_MSY": (GREEN, "-"), "S_eq": ("black", "-.")}


@styled
def reference_points(fit: Fit, *, years: tuple[int, int] | None = None) -> Figure:
    """For one population."""
    found = benchmarks(require_fit(fit, "plots.reference_points", converged=True), years)
    points = reference_table(found, np.full(len(NAMES), Z95))["estimate"]
    stages, words, graph = fit.study.stages, Words(fit.study), found.best.solved.layout.graph
    numbers = fit.abundance.pivot(index="year", columns="stage", values="estimate")
    spawners = numbers[stages[found.spawners]]
    broods = brood_stages(graph)
    widest = max(points[list(_MARKS)].max(), spawners.max() if broods else 0.0)
    grid = np.linspace(1e-4, 1.1, 120) * widest
    logs, jacobian = found.line.jacobian(
        lambda theta, _: found.unfished.offspring(theta, np.log(grid))
    )
    curve, lower, upper = with_interval(logs, np.sqrt(found.line.variance(jacobian)))
    figure, (ax,) = panels(1, 1, 2.5, left=0.75, below=0.5, above=0.15, across=canvas.NARROW)
    ax.fill_between(grid, lower, upper, color=BLUE, alpha=0.15, lw=0)
    ax.plot(grid, curve, color=BLUE, label="Curve")
    ax.plot(grid, grid, color=GREY, lw=0.8, ls="--", label="Replacement")
    name = short(words.stage(stages[found.spawners]))
    top = 1.05 * min(upper.max(), 3 * curve.max())
    ax.set_ylabel(f"{capital(name)} that they give, unfished")
    if broods:
        seen = fit.study.indices.query("stage == @stages[@broods[1]]")["year"].unique()
        recruits = numbers[stages[broods[1]]][seen]
        ax.plot(spawners[seen], recruits, "o", color="black", mfc="white", label="Broods")
        ax.set_ylabel(capital(short(words.stage(stages[broods[1]]))))
        top = max(top, 1.05 * recruits.max())
    for point, (colour, style) in _MARKS.items():
        height = np.exp(found.unfished.offspring(found.line.theta, np.log([points[point]])))[0]
        x = [points[point]] * 2
        ax.plot(x, [0, height], style, color=colour, marker="D", markevery=[1], label=point)
    ax.set(xlim=(0, grid[-1]), ylim=(0, top), xlabel=capital(name))
    canvas.compact_ticks(ax.xaxis)
    canvas.compact_ticks(ax.yaxis)
    canvas.legend(figure, ax)
    return figure
