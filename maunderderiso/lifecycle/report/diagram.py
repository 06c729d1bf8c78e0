"""The drawing of a life cycle: a row for each stage, so that any number of them can be read."""

import textwrap
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.choice.evidence import ESTABLISHED
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.lifecycle.report.mean_effects import by_group
from maunderderiso.lifecycle.report.words import Words
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.description import years_words
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.reporting.canvas import BLUE, GREEN, GREY, ORANGE, panels, short, styled

# In inches.
_BOX, _SEEN, _LETTER, _NARROWEST = 1.1, 1.5, 0.062, 4.0
_LINE, _GAP, _LABEL_ROOM, _LANE, _LANES_ROOM = 0.15, 0.22, 0.58, 0.14, 0.45
_LOOKS = {"Transition": (BLUE, "-"), "Split": (ORANGE, "-"), "Sum": (GREEN, "--")}
_SURVEYED, _COUNTED, _KNOWN = "#cfe5f3", "#ececec", "#fbeec1"
_WEIGHTS = {1.0: "", -1.0: "removed"}


class _End(NamedTuple):
    stage: int
    arrives: bool
    label: str = ""


class _Route(NamedTuple):
    """A transition, a split or a sum: one upright line, with a branch to each of its stages."""

    kind: str
    ends: tuple[_End, ...]

    @property
    def rows(self) -> set[int]:
        stages = [end.stage for end in self.ends]
        return set(range(min(stages), max(stages) + 1))

    @property
    def is_to_next_row(self) -> bool:
        return len(self.ends) == 2 and self.ends[1].stage == self.ends[0].stage + 1


@styled
def life_cycle(source: Study | Fit) -> Figure:
    """The stages and the lags between them, with what observes each and what acts on it.

    A study shows how many effects are candidates. A fit shows what its model holds.
    """
    if not isinstance(source, Study | Fit):
        raise StudyError(
            "plots.life_cycle: give a study, or a fit such as result.best, not "
            f"{type(source).__name__}."
        )
    return _drawn(source, None)


@styled
def with_verdicts(fit: Fit, verdicts: Mapping[str, str]) -> Figure:
    """The same without the surveys, so that it fits a phone. Established effects are in bold."""
    return _drawn(fit, verdicts)


def _side_room(routes: list[_Route]) -> float:
    lanes = _lanes(routes).values()
    return _LABEL_ROOM + min(_LANE * max(lanes), _LANES_ROOM) + 0.12 if lanes else 0.12


def _drawn(source: Study | Fit, verdicts: Mapping[str, str] | None) -> Figure:
    fit = source if isinstance(source, Fit) else None
    public = source.study if isinstance(source, Fit) else source
    study, words = contents_of(public), Words(public)
    routes = _routes(study.graph)
    direct = [route for route in routes if route.is_to_next_row and route.kind != "Sum"]
    left = [route for route in routes if route not in direct and route.kind != "Sum"]
    right = [route for route in routes if route.kind == "Sum"]
    box = _side_room(left)
    seen_at = box + _BOX + _side_room(right)
    effects_at = seen_at + _SEEN * (verdicts is None)
    names = [textwrap.wrap(short(words.stage(stage), 44), 16) for stage in study.stages]
    seen = [textwrap.wrap(_seen_by(study, stage), 22) for stage in study.stages]
    acting = [_acting_on(study, fit, words, stage, verdicts or {}) for stage in study.stages]
    longest = max(
        (len(text) * (1 + 0.15 * bold) for own in acting for text, bold in own), default=0
    )
    width = max(effects_at + max(_LETTER * longest, 1.3), _NARROWEST)
    lines = [
        max(
            *(len(names[s]), len(seen[s]) * (verdicts is None), len(acting[s])),
            *(len(_ports(left, s)), len(_ports(right, s))),
        )
        for s in range(study.graph.size)
    ]
    heights = _LINE * np.array(lines) + 0.08
    bottoms = np.cumsum(heights + _GAP)
    tops, height = bottoms - heights, bottoms[-1] + 0.05
    converged = fit is None or fit.converged
    figure, (ax,) = panels(
        1, 1, height, converged=converged, left=0, below=0, above=0, across=width + 0.2
    )
    ax.set(xlim=(0, width), ylim=(height, 0))
    ax.set_axis_off()
    ax.text(effects_at, 0.1, "In the model" if fit else "Candidate effects", weight="bold")
    if verdicts is None:
        ax.text(seen_at, 0.1, "Observed by", weight="bold")
    surveyed = set(study.abundances["stage"])
    for s, stage in enumerate(study.stages):
        fill = _SURVEYED if stage in surveyed else _COUNTED if seen[s] else "white"
        fill, middle = _KNOWN if stage in study.inputs else fill, tops[s] + heights[s] / 2
        ax.add_patch(Rectangle((box, tops[s]), _BOX, heights[s], fc=fill, ec=GREY, lw=0.7))
        ax.text(box + _BOX / 2, middle, "\n".join(names[s]), ha="center", va="center")
        ax.hlines(tops[s] - _GAP / 3, seen_at, width, color="#dddddd", lw=0.5)
        if verdicts is None:
            ax.text(seen_at, middle, "\n".join(seen[s]), va="center", size=8)
        for row, (text, bold) in enumerate(acting[s]):
            y, weight = middle + _LINE * (row - (len(acting[s]) - 1) / 2), ("normal", "bold")[bold]
            ax.text(effects_at, y, text, va="center", size=8, weight=weight)
    for kind, (start, end) in direct:
        x, colour = box + _BOX / 2, _LOOKS[kind][0]
        ax.plot([x, x], [bottoms[start.stage], tops[end.stage] - 0.04], color=colour)
        ax.plot(x, tops[end.stage] - 0.04, "v", color=colour, ms=5)
        ax.text(x + 0.08, tops[end.stage] - _GAP / 2, end.label, va="center", size=7)
    _draw_side(ax, left, tops, heights, box, -1)
    _draw_side(ax, right, tops, heights, box + _BOX, 1)
    used = {kind: look for kind, look in _LOOKS.items() if any(r.kind == kind for r in routes)}
    if len(used) > 1:
        handles = [Line2D([], [], color=colour, ls=dashes) for colour, dashes in used.values()]
        figure.legend(handles, list(used), loc="upper right", ncols=3, borderaxespad=0.1)
    return figure


def _routes(graph: Graph) -> list[_Route]:
    routes = []
    for stage, name in enumerate(graph.stages):
        arrivals = [
            _End(to, True, years_words(lag * graph.step) if lag else "")
            for source, to, lag in graph.links
            if source == stage
        ]
        if arrivals:
            kind = "Transition" if name in graph.leaving else "Split"
            routes.append(_Route(kind, (_End(stage, False), *arrivals)))
        parts = [
            _End(part, False, _WEIGHTS.get(weight, f"× {weight:.3g}") if weight else "× weight")
            for part, total, weight in graph.terms
            if total == stage
        ]
        if parts:
            routes.append(_Route("Sum", (*parts, _End(stage, True))))
    return sorted(routes, key=lambda route: len(route.rows))


def _ports(routes: Sequence[_Route], stage: int) -> list[tuple[_Route, _End]]:
    """The branches at one side of a stage from the top down, in an order that avoids crossings."""

    def order(port: tuple[_Route, _End]) -> tuple[int, bool]:
        rows = port[0].rows
        upward, downward = min(rows) < stage, max(rows) > stage
        return (downward - upward) * (1000 - len(rows)), not port[1].arrives

    return sorted(((r, end) for r in routes for end in r.ends if end.stage == stage), key=order)


def _lanes(routes: list[_Route]) -> dict[_Route, int]:
    """Each route takes the nearest lane that is free along all of its rows."""
    lanes: dict[_Route, int] = {}
    for route in routes:
        taken = {lane for other, lane in lanes.items() if other.rows & route.rows}
        lanes[route] = min(set(range(len(taken) + 1)) - taken)
    return lanes


def _draw_side(
    ax: Axes, routes: list[_Route], tops: np.ndarray, heights: np.ndarray, edge: float, side: int
) -> None:
    lanes = _lanes(routes)
    spacing = min(_LANE, _LANES_ROOM / max([1, *lanes.values()]))
    for route, lane in lanes.items():
        (colour, dashes), levels = _LOOKS[route.kind], []
        x = edge + side * (_LABEL_ROOM + lane * spacing)
        for end in route.ends:
            ports = _ports(routes, end.stage)
            y = tops[end.stage] + heights[end.stage] * (ports.index((route, end)) + 0.5) / len(
                ports
            )
            levels.append(y)
            ax.plot([x, edge + side * 0.04 * end.arrives], [y, y], color=colour, ls=dashes)
            if end.arrives:
                ax.plot(edge + side * 0.04, y, "<" if side > 0 else ">", color=colour, ms=5)
            ax.text(edge + side * 0.32, y - 0.03, end.label, ha="center", size=7)
        ax.plot([x, x], [min(levels), max(levels)], color=colour, ls=dashes)


def _seen_by(study: Contents, stage: str) -> str:
    surveys, tags = (
        [short(name, 22) for name in table["survey"][table["stage"] == stage].unique()]
        for table in (study.abundances, study.survivals)
    )
    counted = any(stage in table for table in study.compositions)
    found = ["known"] * (stage in study.inputs) + surveys + [f"{n} (survival)" for n in tags]
    return ", ".join(found + ["counts by stage"] * counted)


def _acting_on(
    study: Contents, fit: Fit | None, words: Words, stage: str, verdicts: Mapping[str, str]
) -> list[tuple[str, bool]]:
    """Lines of text, each with whether it is in bold."""
    every = study.design.effects
    own = [
        every[name] for name in (fit.effects if fit else every) if every[name].from_stage == stage
    ]
    form = fit.model.density.get(stage, "").title() if fit else ""
    processes, crowder = fit.model if fit else study.processes, study.graph.crowder_of(stage)
    found = [
        (form and f"{form} curve", 0),
        (f"Crowded by {words.stage(crowder)}" * (crowder != stage and bool(form or not fit)), 0),
        ("Errors with memory" * (stage in processes.autocorrelated), 0),
        ("Drifting productivity" * (stage in processes.drifting), 0),
        ("Errors partly shared" * (stage in processes.synchronous), 0),
    ]
    if fit is None:
        for survey, count in sorted(Counter(effect.survey for effect in own).items()):
            where = f"the catchability of {short(survey, 18)}" if survey else "its transition"
            found.append((f"{count} on {where}", 0))
    else:
        for effect in own:
            each = by_group(fit, effect.name).values()
            sizes = [words.changes(table)["estimate"][effect.name] for table, _ in each]
            mark = "▲" * int(max(sizes) > 0) + "▼" * int(min(sizes) < 0) or "•"
            on = {"capacity": " (on crowding)", "catchability": " (on catchability)"}
            text = f"{mark} {short(words.label(effect.name), 76)}{on.get(effect.timing, '')}"
            found.append((text, verdicts.get(effect.name) == ESTABLISHED))
    return [
        (line, bool(bold))
        for text, bold in found
        for line in textwrap.wrap(text, 30 if bold else 34, subsequent_indent="\xa0" * 3)
    ]
