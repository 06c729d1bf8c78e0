"""Figures with one look, made without pyplot and without changing matplotlib's settings."""

import functools
import io
import math
import warnings
from collections.abc import Callable
from typing import Any, ParamSpec

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backend_bases import RendererBase
from matplotlib.category import StrCategoryLocator
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties
from matplotlib.text import Text
from matplotlib.textpath import text_to_path
from numpy.typing import ArrayLike

from maunderderiso.errors import listing
from maunderderiso.reporting.display import change_text
from maunderderiso.tables.cells import printable

P = ParamSpec("P")

# From Okabe and Ito's palette, which survives colour blindness and a grey printer.
BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#555555"
COLOURS = (BLUE, ORANGE, GREEN, "#cc79a7", "#e69f00", "#56b4e9")
# In inches. A narrow figure can be read on a phone.
WIDTH, NARROW = 7.5, 4.8
_FLATTENED = 4
STYLE: Any = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "lines.linewidth": 1.3,
    "lines.markersize": 3.2,
    # A dollar sign in a user's name is a dollar sign.
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",
    "svg.hashsalt": "maunderderiso",
}


class NotebookFigure(Figure):
    """A figure that shows in a notebook even if pyplot was never imported."""

    def draw(self, renderer: RendererBase) -> None:
        """A control character in a user's name would make an SVG unreadable, so none is drawn."""
        for axis in (axis for axes in self.axes for axis in (axes.xaxis, axes.yaxis)):
            if isinstance(axis.get_major_locator(), ticker.FixedLocator | StrCategoryLocator):
                places = axis.get_majorticklocs()
                names = axis.get_major_formatter().format_ticks(list(places))
                if names != (plain := list(map(printable, names))):
                    axis.set_ticks(places, plain)
        for text in self.findobj(Text):
            text.set_text(printable(text.get_text()))
        super().draw(renderer)

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png", dpi=110)
        return image.getvalue()


def styled(plot: Callable[P, Figure]) -> Callable[P, Figure]:
    @functools.wraps(plot)
    def in_style(*args: P.args, **kwargs: P.kwargs) -> Figure:
        with matplotlib.rc_context(STYLE):
            return plot(*args, **kwargs)

    return in_style


def panels(
    count: int,
    columns: int,
    height: float,
    *,
    converged: bool = True,
    left: float = 0.7,
    gap: float = 0.7,
    below: float = 0.45,
    above: float = 0.3,
    across: float = WIDTH,
) -> tuple[Figure, list[Axes]]:
    """A grid of axes, with a line at the top for a legend. Sizes are in inches.

    Fixed margins take a third of the time that matplotlib's layout engines do.
    """
    columns = min(columns, count)
    row = above + height + below
    total = 0.25 + math.ceil(count / columns) * row
    width = (across - left - 0.2 - gap * (columns - 1)) / columns
    figure, axes = NotebookFigure(figsize=(across, total)), []
    for number in range(count):
        x = left + number % columns * (width + gap)
        y = total - 0.25 - (number // columns + 1) * row + below
        axes.append(figure.add_axes((x / across, y / total, width / across, height / total)))
        axes[-1].locator_params(nbins=4)
    if not converged:
        figure.text(0.01, 1 - 0.17 / total, "NOT CONVERGED", color="#b00020", weight="bold")
    return figure, axes


def described(figure: Figure) -> str:
    """What a figure draws, for a reader who cannot see it."""

    def each(part: Callable[[Axes], str]) -> str:
        return listing(
            dict.fromkeys(filter(None, (" ".join(part(a).split()) for a in figure.axes)))
        )

    count, keys = len(figure.axes), [t.get_text().strip() for k in figure.legends for t in k.texts]
    parts = {
        "Titles": each(lambda axes: axes.get_title("left")),
        "Vertical axis": each(Axes.get_ylabel),
        "Horizontal axis": each(Axes.get_xlabel),
        "Shown": listing(keys),
    }
    said = (f"{name}: {words}." for name, words in parts.items() if words)
    return " ".join([f"A chart of {count} panel{'s' * (count > 1)}.", *said])


def colour(number: int) -> str:
    return COLOURS[number % len(COLOURS)]


def legend(figure: Figure, axes: Axes) -> None:
    """In one line at the top, or in more if it is too wide. The figure then grows to hold them."""
    (handles, labels), boxes = axes.get_legend_handles_labels(), []
    labels = list(map(printable, labels))
    for columns in range(len(labels), 0, -1):
        key = figure.legend(handles, labels, loc="upper right", ncols=columns, borderaxespad=0.1)
        boxes.append(key.get_window_extent().frozen())
        if boxes[-1].x0 >= 0 or columns == 1:
            break
        key.remove()
    if len(boxes) > 1:
        grown = 1 + (boxes[-1].height - boxes[0].height) / figure.bbox.height
        figure.set_figheight(grown * figure.get_figheight())
        for panel in figure.axes:
            x, y, width, height = panel.get_position().bounds
            panel.set_position((x, y / grown, width, height / grown))


def band(
    axes: Axes, x: ArrayLike, table: pd.DataFrame, column: str, colour: str, label: str = ""
) -> None:
    """A line for a column, in the band from COLUMN_lower to COLUMN_upper."""
    prefix = "" if column == "estimate" else f"{column}_"
    axes.fill_between(
        x, table[f"{prefix}lower"], table[f"{prefix}upper"], color=colour, alpha=0.18, lw=0
    )
    axes.plot(x, table[column], color=colour, label=label)


def mark_empty(axes: Axes, years: np.ndarray, colour: str, label: str = "") -> None:
    """Zeros, as marks along the foot of a logarithmic axis."""
    if len(years):
        foot = axes.get_xaxis_transform()
        axes.plot(years, np.full(len(years), 0.03), "v", color=colour, transform=foot, label=label)


def short(name: str, width: int = 30) -> str:
    return name if len(name) <= width else f"{name[: width // 2]}…{name[-(width // 2) + 1 :]}"


def label_margin(labels: list[str], size: float = STYLE["font.size"]) -> float:
    """In inches, for the widest of these labels and its tick."""
    font = FontProperties(size=size)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing from font")
        widths = [
            text_to_path.get_text_width_height_descent(line, font, False)[0]
            for label in labels
            for line in label.splitlines()
        ]
    return 0.2 + max(widths, default=0) / 72


def _compact(value: float, _: object = None) -> str:
    for size, letter in ((1e9, "bn"), (1e6, "M"), (1e4, "k")):
        if size <= abs(value) < 1e12:
            return f"{value / (1e3 if letter == 'k' else size):g}{letter}"
    return f"{value:g}"


def compact_ticks(axis: Axis) -> None:
    axis.set_major_formatter(ticker.FuncFormatter(_compact))


def share_ticks(axis: Axis) -> None:
    axis.set_major_formatter(ticker.FuncFormatter(lambda share, _: f"{100 * share:g}%"))


def year_axis(axes: Axes, columns: int = 1) -> None:
    axes.xaxis.set_major_locator(
        ticker.MaxNLocator(8 // columns + 1, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])
    )


def log_y(axes: Axes, low: float, high: float) -> None:
    """A logarithmic axis that covers low to high, with a few round ticks."""
    low, high = max(low, 1e-100), min(max(high, low * 1.001), 1e100)
    low, high = (low, high) if low < high else (0.5, 2.0)
    pad = (high / low) ** 0.06
    axes.set_yscale("log")
    axes.set_ylim(low / pad, high * pad)
    decades = math.log10(high / low)
    subs = (1.0,) if decades > 2.4 else (1.0, 3.0) if decades > 1.6 else (1.0, 2.0, 5.0)
    axes.yaxis.set_major_locator(
        ticker.LogLocator(subs=subs, numticks=6) if decades > 0.8 else ticker.MaxNLocator(4)
    )
    axes.yaxis.set_minor_locator(ticker.NullLocator())
    compact_ticks(axes.yaxis)


def hold_all(axes: Axes, middles: ArrayLike, ends: ArrayLike, *, log: bool = False) -> None:
    """A vertical axis that cuts off no interval.

    It is logarithmic if asked, or if a long interval would otherwise flatten the estimates.
    """
    middles, every = np.ravel(middles), np.append(middles, ends).astype(float)
    every = every[np.isfinite(every)]
    low, high, positive = every.min(initial=0), every.max(initial=0), every[every > 0]
    if not len(positive) or not (log or high > _FLATTENED * np.nanmax(middles, initial=0)):
        axes.set_ylim(1.05 * low, 1.05 * high or 1.0)
        compact_ticks(axes.yaxis)
    elif len(positive) == len(every):
        log_y(axes, positive.min(), high)
    else:
        least = np.min(middles, where=middles > 0, initial=positive.max())
        axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(least)))
        axes.set_ylim(1.3 * low, 1.3 * high)
        axes.yaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
        compact_ticks(axes.yaxis)


def percent_axis(axis: Axis, low: float, high: float) -> None:
    """Ticks in percent change, for an axis of log ratios that runs from low to high."""
    reach = high - low
    if reach < 1.2:
        changes = ticker.MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(*np.expm1([low, high]))
        ratios = 1 + np.asarray(changes)
    elif reach < 2.5:
        ratios = np.array([0.02, 0.05, 0.1, 0.25, 0.5, 0.7, 1, 1.5, 2, 3, 5, 10, 20, 50])
    elif reach < 6:
        ratios = np.array([0.001, 0.01, 0.03, 0.1, 0.25, 0.5, 1, 2, 4, 10, 30, 100, 1000])
    else:
        ratios = 10.0 ** (np.arange(-20, 21) * min(math.ceil(reach / 12), 15))
    ratios = ratios[(ratios > np.exp(max(low, -700))) & (ratios < np.exp(min(high, 700)))]
    axis.set_ticks(np.log(ratios), [change_text(ratio) for ratio in ratios])
