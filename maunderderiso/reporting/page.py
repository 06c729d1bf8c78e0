"""One self-contained HTML page. Everything that is added to it is escaped."""

import base64
import contextlib
import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from importlib import resources

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from maunderderiso.reporting import canvas, citations
from maunderderiso.reporting.display import Part, part_html
from maunderderiso.reporting.headers import in_words

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_CONTENTS = "<nav>"
# In inches. A wider figure scrolls sideways on a phone, where its words would be too small.
_FITS_A_PHONE = 6.0

# Paper does not scroll, so wider tables are printed in pieces, and longer words may be broken.
_MOST_COLUMNS, _LONG_WORD = 8, re.compile(r"(?:&[#\w]+;|[^\s<>&]){20}(?=[^<>]*<)")


def _in_pieces(table: pd.DataFrame) -> list[pd.DataFrame]:
    """A wide table as narrower ones, each of which repeats the first column."""
    count = math.ceil((table.shape[1] - 1) / (_MOST_COLUMNS - 1)) or 1
    return [table.iloc[:, [0, *own]] for own in np.array_split(range(1, table.shape[1]), count)]


def _table_html(table: pd.DataFrame) -> str:
    breakable = _LONG_WORD.sub(r"\g<0><wbr>", part_html(table))
    return f'<div class="table" tabindex="0">{breakable}</div>'


class Page:
    def __init__(self, title: str) -> None:
        self.title, self._body, self._figures = title, [f"<h1>{escape(title)}</h1>"], 0
        self._sections: list[str] = []

    def heading(self, text: str, level: int = 2) -> None:
        """One of level 2 starts a section, which the contents list."""
        if level == 2:
            self._body += ["</section>"] * bool(self._sections)
            self._sections.append(text)
            self._body.append(f'<section id="section-{len(self._sections)}">')
        self._body.append(f"<h{level}>{escape(text)}</h{level}>")

    def contents(self) -> None:
        self._body.append(_CONTENTS)

    @contextlib.contextmanager
    def group(self, style: str) -> Iterator[None]:
        """What is added within it is laid out by this class of the style sheet."""
        self._body.append(f'<div class="{style}">')
        yield
        self._body.append("</div>")

    def add(self, *parts: Part) -> None:
        for part in filter(len, parts):
            if isinstance(part, pd.DataFrame):
                self._body += map(_table_html, _in_pieces(in_words(part)))
            else:
                self._body.append(part_html(part))

    def alert(self, text: str) -> None:
        self._body.append(f'<div class="alert">{part_html(text)}</div>')

    def cautions(self, title: str, cautions: Sequence[str]) -> None:
        if cautions:
            with self.group("cautions"):
                self.heading(title, 3)
                self.add(list(dict.fromkeys(cautions)))

    def methods(self, sentences: Sequence[str], software: Mapping[str, str]) -> None:
        paragraph = " ".join([*filter(None, sentences), citations.versions(software)])
        self.heading("Methods")
        self.add(paragraph)
        with self.group("references"):
            self.add(citations.cited_in(paragraph))

    def figure(self, figure: Figure, caption: str, alt: str = "") -> None:
        """`alt` says what is drawn. By default it is read off the figure's titles and legend."""
        image = io.BytesIO()
        with matplotlib.rc_context(canvas.STYLE), warnings.catch_warnings():
            # Text stays text in the SVG, so the reader's browser supplies any script's letters.
            warnings.filterwarnings("ignore", message="Glyph .* missing from font")
            figure.savefig(image, format="svg", metadata={"Date": None})
        self._figures += 1
        source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
        drawn = f'<img src="{source}" alt="{escape(alt or canvas.described(figure))}">'
        if figure.get_figwidth() > _FITS_A_PHONE:
            drawn = f'<div class="wide" tabindex="0">{drawn}</div>'
        self._body.append(
            f"<figure>{drawn}<figcaption><b>Figure {self._figures}.</b> {escape(caption)}"
            "</figcaption></figure>"
        )

    def render(self, footer: str) -> bytes:
        style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
        links = "".join(
            f'<li><a href="#section-{number}">{escape(text)}</a></li>'
            for number, text in enumerate(self._sections, 1)
        )
        contents = f'<nav aria-label="Contents"><h3>Contents</h3><ol>{links}</ol></nav>'
        lines = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(self.title)}</title><style>{style}</style></head><body><main>",
            *(contents if item == _CONTENTS else item for item in self._body),
            *["</section>"] * bool(self._sections),
            f"</main><footer>{part_html(footer)}</footer></body></html>\n",
        ]
        return "\n".join(lines).encode()
