"""The drawing of a life cycle: a row for each stage, so that any number of them can be read."""

import textwrap
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fitting.fit import Fit
from maunderderiso.lifecycle.study.contents import Contents
from maunderderiso.lifecycle.study.description import years_words
from maunderderiso.lifecycle.study.graph import Graph
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.reporting.canvas import BLUE, GREEN, GREY, ORANGE, WIDTH, panels, short, styled

# In inches, from the top left.
_BOX_LEFT, _BOX_RIGHT, _SEEN_AT, _EFFECTS_AT = 1.3, 2.7, 3.8, 5.4
_LINE, _GAP, _LABEL_ROOM, _LANE, _LANES_ROOM = 0.135, 0.24, 0.58, 0.14, 0.45
_LOOKS = {"Transition": (BLUE, "-"), "Split": (ORANGE, "-"), "Sum": (GREEN, "--")}
_SURVEYED, _COUNTED = "#cfe5f3", "#ececec"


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

    A study shows how many effects are candidates. A fit shows its effects, curves and memory.
    """
    if not isinstance(source, Study | Fit):
        raise StudyError(
            "plots.life_cycle: give a study, or a fit such as result.best, not "
            f"{type(source).__name__}."
        )
    fit = source if isinstance(source, Fit) else None
    study = contents_of(source.study if isinstance(source, Fit) else source)
    routes = _routes(study.graph)
    direct = [route for route in routes if route.is_to_next_row and route.kind != "Sum"]
    left = [route for route in routes if route not in direct and route.kind != "Sum"]
    right = [route for route in routes if route.kind == "Sum"]
    seen = [_wrapped(_seen_by(study, stage), 26) for stage in study.stages]
    acting = [_wrapped(_acting_on(study, fit, stage), 35) for stage in study.stages]
    lines = [
        max(1, len(seen[s]), len(acting[s]), len(_ports(left, s)), len(_ports(right, s)))
        for s in range(study.graph.size)
    ]
    heights = _LINE * np.array(lines) + 0.1
    bottoms = 0.1 + np.cumsum(heights + _GAP)
    tops, height = bottoms - heights, bottoms[-1] + 0.1
    converged = fit is None or fit.converged
    figure, (ax,) = panels(1, 1, height, converged=converged, left=0, below=0, above=0)
    ax.set(xlim=(0, WIDTH - 0.2), ylim=(height, 0))
    ax.set_axis_off()
    ax.text(_SEEN_AT, 0.2, "Observed by", weight="bold")
    ax.text(_EFFECTS_AT, 0.2, "In the model" if fit else "Candidate effects", weight="bold")
    surveyed = set(study.indices["stage"])
    for s, stage in enumerate(study.stages):
        fill = _SURVEYED if stage in surveyed else _COUNTED if seen[s] else "white"
        size, middle = (_BOX_RIGHT - _BOX_LEFT, heights[s]), tops[s] + heights[s] / 2
        ax.add_patch(Rectangle((_BOX_LEFT, tops[s]), *size, fc=fill, ec=GREY, lw=0.7))
        ax.text((_BOX_LEFT + _BOX_RIGHT) / 2, middle, short(stage, 19), ha="center", va="center")
        ax.hlines(tops[s] - _GAP / 2, _SEEN_AT, WIDTH, color="#dddddd", lw=0.5)
        for x, words in ((_SEEN_AT, seen[s]), (_EFFECTS_AT, acting[s])):
            ax.text(x, middle, "\n".join(words), va="center", size=7.5)
    for kind, (start, end) in direct:
        x, colour = (_BOX_LEFT + _BOX_RIGHT) / 2, _LOOKS[kind][0]
        ax.plot([x, x], [bottoms[start.stage], tops[end.stage] - 0.04], color=colour)
        ax.plot(x, tops[end.stage] - 0.04, "v", color=colour, ms=5)
        ax.text(x + 0.08, tops[end.stage] - _GAP / 2, end.label, va="center", size=7)
    _draw_side(ax, left, tops, heights, _BOX_LEFT, -1)
    _draw_side(ax, right, tops, heights, _BOX_RIGHT, 1)
    used = {kind: look for kind, look in _LOOKS.items() if any(r.kind == kind for r in routes)}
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
            _End(part, False, "× weight" if weight is None else f"× {weight:.3g}" * (weight != 1))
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


def _draw_side(
    ax: Axes, routes: list[_Route], tops: np.ndarray, heights: np.ndarray, edge: float, side: int
) -> None:
    """Each route takes the nearest lane that is free along all of its rows."""
    lanes: dict[_Route, int] = {}
    for route in routes:
        taken = {lane for other, lane in lanes.items() if other.rows & route.rows}
        lanes[route] = min(set(range(len(taken) + 1)) - taken)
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


def _seen_by(study: Contents, stage: str) -> list[str]:
    surveys = study.indices["survey"][study.indices["stage"] == stage].unique()
    counted = any(stage in table for table in study.compositions)
    return [", ".join([*(short(name, 24) for name in surveys), *["counts by stage"] * counted])]


def _acting_on(study: Contents, fit: Fit | None, stage: str) -> list[str]:
    by_survey: dict[str, list[str]] = {}
    for name in fit.effects if fit else study.design.effects:
        if (effect := study.design.effects[name]).from_stage == stage:
            by_survey.setdefault(effect.survey, []).append(short(name, 33))
    form = fit.model.density.get(stage, "").title() if fit else ""
    memory = stage in (fit.model.autocorrelated if fit else study.autocorrelated)
    found = [", ".join(filter(None, [form and f"{form} curve", "errors with memory" * memory]))]
    for survey, names in sorted(by_survey.items()):
        where = f"the catchability of {short(survey, 18)}" if survey else "its transition"
        named = f"On {where}: " * bool(survey) + ", ".join(names)
        found.append(named if fit else f"{len(names)} on {where}")
    return found


def _wrapped(paragraphs: list[str], width: int) -> list[str]:
    return [line for text in paragraphs for line in textwrap.wrap(text, width)]
