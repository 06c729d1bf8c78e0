"""The entrainment models' plots, as `entrainment.plots`. Each returns a matplotlib Figure."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from maunderderiso.entrainment.facilities.check import PredictiveCheck
from maunderderiso.entrainment.facilities.fit import FacilityCounts, louver_efficiency
from maunderderiso.entrainment.risks.fit import CompetingRisks
from maunderderiso.entrainment.risks.mortalities import REFERENCE
from maunderderiso.entrainment.risks.project import RiskProjection
from maunderderiso.entrainment.risks.refits import LeaveOneOut
from maunderderiso.entrainment.risks.response import FlowResponse
from maunderderiso.entrainment.salvage.fit import SalvageRule, trigger
from maunderderiso.errors import StudyError
from maunderderiso.general.fitted import maximum_of
from maunderderiso.optimize.uncertainty import Z95
from maunderderiso.reporting import canvas
from maunderderiso.reporting.canvas import BLUE, GREY, ORANGE, panels, short, styled
from maunderderiso.reporting.projection_plot import CAPTION, projection

__all__ = [
    "efficiency",
    "evidence",
    "fitted",
    "flow_response",
    "numbers",
    "predictive_check",
    "projection",
    "residuals",
    "rule",
    "shares",
]

_MOST_DOTS = 1000


@styled
def fitted(fit: CompetingRisks) -> Figure:
    """Each series of indices or entrainment estimates, with what the model expects of it."""
    series = fit.fitted.groupby(["kind", "stage"], sort=False)
    order = [*fit.study.stages, *sorted(set(fit.study.entrainment["stage"]))]
    keys = sorted(series.groups, key=lambda key: (key[0] != "index", order.index(key[1])))  # type: ignore[index]
    figure, axes = panels(len(keys), 3, 1.1, converged=fit.converged, below=0.3, gap=0.55)
    for ax, key in zip(axes, keys, strict=True):
        rows = series.get_group(key)
        for number, (_, one) in enumerate(rows.groupby("survey")):
            label = "" if number else "Expected"
            canvas.band(ax, one["year"], one, "expected", BLUE, label)
        ax.plot(rows["year"], rows["observed"], "o", color="black", mfc="white", label="Observed")
        ends = rows[["expected_lower", "expected_upper"]]
        canvas.hold_all(ax, rows[["observed", "expected"]], ends, log=True)
        canvas.year_axis(ax, 3)
        ax.set_title(f"{short(rows['stage'].iloc[0], 18)}: {rows['kind'].iloc[0]}")
    canvas.legend(figure, axes[0])
    return figure


@styled
def shares(fit: CompetingRisks) -> Figure:
    """Entrainment's share of each stage's deaths, F/(F + M), against the reference point."""
    if not fit.study.entrained:
        raise StudyError("shares: this study has no entrained stage.")
    table, stages = fit.entrainment, fit.study.entrained
    figure, axes = panels(len(stages), 3, 1.2, converged=fit.converged, below=0.3, gap=0.45)
    for ax, stage in zip(axes, stages, strict=True):
        rows = table[table["stage"] == stage]
        canvas.band(ax, rows["year"], rows, "share", BLUE, "Estimate, with 95% interval")
        ax.axhline(REFERENCE / (1 + REFERENCE), color=ORANGE, ls="--", lw=1, label="F = 0.41 M")
        ax.set(ylim=(0, 1), title=short(stage))
        canvas.year_axis(ax, 3)
    for ax in axes[::3]:
        ax.set_ylabel("Share of deaths")
    canvas.legend(figure, axes[0])
    return figure


@styled
def evidence(fit: CompetingRisks) -> Figure:
    """Each effect's coefficient and 95% interval, with the evidence for its sign."""
    table = fit.evidence
    labels = [
        f"{short(str(name))} ({sign}: {chance:.2f})"
        for name, sign, chance in zip(table.index, table["sign"], table["evidence"], strict=True)
    ]
    height, left = 0.3 + 0.2 * len(labels), canvas.label_margin(labels)
    figure, (ax,) = panels(1, 1, height, converged=fit.converged, left=left, above=0.05)
    ax.axvline(0, color=GREY, lw=0.6)
    ax.errorbar(table["estimate"], range(len(labels)), xerr=Z95 * table["se"], fmt="o", color=BLUE)
    ax.set_yticks(range(len(labels)), labels)
    ax.set_ylim(max(len(labels), 1) - 0.5, -0.5)
    ax.set_xlabel("Change in the log rate for one standard deviation")
    return figure


@styled
def flow_response(result: FlowResponse) -> Figure:
    """Each stage's entrainment mortality against flow, at two levels of clarity (Figure 3)."""
    stages = list(result.table.groupby("stage", sort=False))
    figure, axes = panels(len(stages), 3, 1.4, gap=0.55)
    for ax, (stage, own) in zip(axes, stages, strict=True):
        for (level, rows), colour in zip(
            own.groupby("level", sort=False), (ORANGE, BLUE), strict=False
        ):
            label = {"low": "Lower quartile", "high": "Upper quartile"}.get(str(level), "")
            canvas.band(ax, rows["flow"], rows, "estimate", colour, label)
            quartiles = rows["lower_quartile"], rows["upper_quartile"]
            ax.fill_between(rows["flow"], *quartiles, color=colour, alpha=0.25, lw=0)
        ax.axhline(own["reference"].iloc[0], color=GREY, ls=":", label="F = 0.41 M")
        canvas.hold_all(ax, own["estimate"], own[["lower", "upper", "reference"]], log=True)
        canvas.compact_ticks(ax.xaxis)
        by = f", by {short(own['covariate'].iloc[0], 20)}" * bool(own["covariate"].iloc[0])
        ax.set(title=short(str(stage), 12) + by, xlabel="Flow")
    for ax in axes[::3]:
        ax.set_ylabel("Entrainment mortality, F")
    canvas.legend(figure, max(axes, key=lambda ax: len(ax.lines)))
    return figure


@styled
def predictive_check(result: PredictiveCheck) -> Figure:
    """For each facility and draw, the misfit of new counts against that of the real ones."""
    figure, axes = panels(len(result.table), 2, 2.2)
    for ax, (name, p) in zip(axes, result.table["p_value"].items(), strict=True):
        own = result.draws[result.draws["facility"] == name][:_MOST_DOTS]
        ax.plot(own["observed"], own["replicated"], ".", color=BLUE, alpha=0.3, mew=0, ms=4)
        ax.axline((own["replicated"].mean(),) * 2, slope=1, color=GREY, lw=0.8)
        ax.set(xlabel="Misfit of the real counts", ylabel="Misfit of new counts")
        ax.set_title(f"{short(str(name))}: p = {p:.2f}")
    return figure


@styled
def residuals(result: LeaveOneOut) -> Figure:
    """Leave-one-out residuals by year. A cross on the axis is a refit that did not converge."""
    kinds = list(result.table.groupby("kind", sort=False))
    figure, axes = panels(len(kinds), 2, 1.7, below=0.3)
    for ax, (kind, rows) in zip(axes, kinds, strict=True):
        ax.axhspan(-Z95, Z95, color=GREY, alpha=0.1, lw=0)
        ax.plot(rows["year"], rows["residual"], "o", color=BLUE)
        failed = rows["year"][~rows["converged"]]
        ax.plot(failed, 0 * failed, "x", color=ORANGE)
        ax.set_title(f"Leave-one-out residuals: {kind}")
        canvas.year_axis(ax, 2)
    return figure


@styled
def numbers(fit: FacilityCounts) -> Figure:
    """Each year's number entrained with its 95% interval, beside Kimmerer's expansion."""
    table = fit.years
    figure, (ax,) = panels(1, 1, 2.3, converged=fit.converged, below=0.3, above=0.1)
    ax.vlines(table["year"], table["lower"], table["upper"], color=BLUE)
    ax.plot(table["year"], table["median"], "o", color=BLUE, label="Median, with 95% interval")
    expanded = table["kimmerer"].where(table["kimmerer"] > 0)
    ax.plot(table["year"] + 0.2, expanded, "D", color=ORANGE, label="Kimmerer's expansion")
    shown = np.array([table["lower"], table["upper"], expanded, 0 * table["year"] + 100])
    canvas.log_y(ax, np.nanmin(shown), np.nanmax(shown))
    canvas.year_axis(ax)
    ax.set_ylabel("Fish entrained")
    canvas.legend(figure, ax)
    return figure


@styled
def efficiency(fit: FacilityCounts) -> Figure:
    """The louvers' efficiency against velocity, with each trial's recaptures over its survival."""
    curve, trials = louver_efficiency(fit)
    figure, (ax,) = panels(1, 1, 2.1, converged=fit.converged, above=0.1)
    lower, upper = curve["lower"], curve["upper"]
    ax.fill_between(curve.index, lower, upper, color=BLUE, alpha=0.15, lw=0, label="95% of months")
    ax.plot(curve.index, curve["estimate"], color=BLUE, label="Median")
    ax.plot(trials.index, trials["rate"], "o", color="black", mfc="white", label="Trials")
    ax.set(xlabel="Channel velocity, in standard deviations", ylabel="Efficiency")
    canvas.legend(figure, ax)
    return figure


@styled
def rule(fit: SalvageRule) -> Figure:
    """Each day's salvage by turbidity and flow, with the trigger; and against flow beyond it."""
    days, theta = fit.days.query("left_out == ''"), maximum_of(fit).theta
    figure, (left, right) = panels(2, 2, 2.4, converged=fit.converged, left=0.8, above=0.1)
    turbidity, area = days["prior_turbidity"], 1 + 90 * days["salvage"] / days["salvage"].max()
    left.scatter(turbidity, days["flow"], area, BLUE, alpha=0.3, lw=0, label="Day, by salvage")
    along = np.linspace(turbidity.min(), turbidity.max(), 200)
    left.plot(along, trigger(theta, along), color=ORANGE, label="Fitted rule")
    left.set(xlabel="Turbidity over the three days before", ylabel="Flow")
    left.set_ylim(1.05 * days["flow"].min(), 0)
    excess = (days["flow"] - trigger(theta, turbidity.to_numpy())).sort_values()
    right.scatter(excess, days["salvage"][excess.index], 4, BLUE, alpha=0.3, lw=0)
    right.plot(excess, days["predicted"][excess.index], color=ORANGE)
    right.set(xlabel="Flow less the trigger", ylabel="Salvage")
    canvas.legend(figure, left)
    return figure


def for_report(result: object) -> Iterator[tuple[Figure, str]]:
    if isinstance(result, CompetingRisks):
        if result.study.entrained:
            yield (
                shares(result),
                (
                    "Entrainment's share of each stage's deaths. The dashed line is the reference "
                    "point, at which it is 41% of natural mortality."
                ),
            )
        if result.effects:
            yield evidence(result), "The effects, with the probability that each has its sign."
        yield fitted(result), "The observations, and what the model expects, with 95% intervals."
    elif isinstance(result, FacilityCounts):
        yield (
            numbers(result),
            "Fish entrained in each year, beside the older estimate from a fixed factor.",
        )
        yield (
            efficiency(result),
            "The share of arriving fish that the louvers catch, by water velocity.",
        )
    elif isinstance(result, SalvageRule):
        yield rule(result), "Salvage rises where flow is more negative than the trigger."
    elif isinstance(result, FlowResponse):
        caption = (
            "Entrainment against flow, with 50% and 95% intervals, at the two quartiles of the "
            "covariate that the panel names."
        )
        yield flow_response(result), caption
    elif isinstance(result, PredictiveCheck):
        yield predictive_check(result), "If the model fits, about half the dots are above the line."
    elif isinstance(result, LeaveOneOut):
        yield residuals(result), "Each observation against its prediction from the others."
    elif isinstance(result, RiskProjection):
        yield projection(result), CAPTION
