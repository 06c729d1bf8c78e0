"""Summaries that read the same as text and as HTML. Whatever users named stays text."""

import html
import math
import textwrap
from collections.abc import Callable, Sequence

import pandas as pd

from maunderderiso.console import printable


def number(value: object) -> str:
    """Four significant digits, or two decimals if that is more. A missing value is a dash."""
    if not isinstance(value, float):
        return str(value)
    if math.isnan(value):
        return "–"
    return f"{value:.2f}" if 100 <= abs(value) < 1e5 else f"{value + 0.0:.4g}"


def rounded(value: float) -> str:
    """Three significant digits, for a sentence."""
    if math.isinf(value := float(f"{value:.3g}")):
        return "infinity" if value > 0 else "−infinity"
    return (f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value + 0.0:g}").replace("-", "−")


def ranged(
    estimate: float, lower: float, upper: float, form: Callable[[float], str] = rounded
) -> str:
    """As "5 (3 to 8)", or as the estimate alone if it has no interval."""
    if math.isnan(estimate):
        return "–"
    return form(estimate) + (
        "" if math.isnan(lower + upper) else f" ({form(lower)} to {form(upper)})"
    )


def percent(share: float) -> str:
    """Whole percent, unless that would say none or all."""
    if 0 < share < 0.0095:
        return f"{100 * share:.1g}%" if share >= 1e-5 else "under 0.001%"
    if 0.995 <= share < 1:
        return f"{share:.1%}" if share < 0.9995 else "over 99.9%"
    return f"{share:,.0%}"


def change_text(ratio: float) -> str:
    """A ratio as a signed percentage, or as a factor if it is far from 1."""
    if math.isnan(ratio):
        return "–"
    if not 0.02 < ratio < 11:
        return f"× {rounded(ratio)}"
    change = round(ratio - 1, 9)
    # Unlike a fall, a rise of nearly 100% is nowhere near all that there is.
    size = f"{change:,.0%}" if change > 0.5 else percent(abs(change))
    return f"{'+' if change > 0 else '−' if change else ''}{size}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def capital(text: str) -> str:
    """A word such as pH keeps its own case."""
    return text[:1].upper() + text[1:] if text.partition(" ")[0].islower() else text


def _is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def table_text(table: pd.DataFrame) -> str:
    columns = []
    for name, column in table.items():
        cells = [printable(cell) for cell in (str(name), *map(number, column.tolist()))]
        justify = str.rjust if _is_numeric(column) else str.ljust
        columns.append([justify(cell, max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def table_html(table: pd.DataFrame) -> str:
    sides = ["right" if _is_numeric(column) else "left" for _, column in table.items()]

    def row(tag: str, cells: Sequence[object]) -> str:
        aligned = zip(sides, cells, strict=True)
        inner = (
            f'<{tag} style="text-align:{s}">{html.escape(number(c))}</{tag}>' for s, c in aligned
        )
        return f"<tr>{''.join(inner)}</tr>"

    body = "\n".join(row("td", cells) for cells in table.to_numpy(dtype=object).tolist())
    return f"<table><thead>{row('th', list(table.columns))}</thead>\n<tbody>{body}</tbody></table>"


Part = str | list[str] | pd.DataFrame


def part_text(part: Part) -> str:
    if isinstance(part, pd.DataFrame):
        return table_text(part)
    lines, first, rest = (part.split("\n"), "", "") if isinstance(part, str) else (part, "- ", "  ")
    wrapper = textwrap.TextWrapper(100, first, rest, break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(printable(line)) for line in lines)


def part_html(part: Part) -> str:
    if isinstance(part, pd.DataFrame):
        return table_html(part)
    if isinstance(part, str):
        return f"<p>{'<br>'.join(map(html.escape, part.splitlines()))}</p>"
    return f"<ul>{''.join(f'<li>{html.escape(item)}</li>' for item in part)}</ul>"


class Summarised:
    """A result that prints as paragraphs, lists and tables, and shows as HTML in a notebook."""

    def _parts(self) -> list[Part]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n\n".join(part_text(part) for part in self._parts() if len(part))

    def _repr_html_(self) -> str:
        return f"<div>{''.join(part_html(part) for part in self._parts() if len(part))}</div>"


def parts_of(result: Summarised) -> list[Part]:
    return result._parts()
