"""One self-contained HTML page. Everything that is added to it is escaped."""

import base64
import html
import io
import warnings
from importlib import resources

import matplotlib
import pandas as pd
from matplotlib.figure import Figure

from maunderderiso.reporting.canvas import STYLE
from maunderderiso.reporting.display import Part, part_html

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


class Page:
    def __init__(self, title: str) -> None:
        self.title, self._body, self._figures = title, [f"<h1>{html.escape(title)}</h1>"], 0

    def heading(self, text: str, level: int = 2) -> None:
        self._body.append(f"<h{level}>{html.escape(text)}</h{level}>")

    def add(self, *parts: Part) -> None:
        for part in parts:
            if len(part):
                is_table = isinstance(part, pd.DataFrame)
                self._body.append(
                    f'<div class="table">{part_html(part)}</div>' if is_table else part_html(part)
                )

    def alert(self, text: str) -> None:
        self._body.append(f'<div class="alert">{part_html(text)}</div>')

    def figure(self, figure: Figure, caption: str) -> None:
        image = io.BytesIO()
        with matplotlib.rc_context(STYLE), warnings.catch_warnings():
            # Text stays text in the SVG, so the reader's browser supplies any script's letters.
            warnings.filterwarnings("ignore", message="Glyph .* missing from font")
            figure.savefig(image, format="svg", metadata={"Date": None})
        self._figures += 1
        source = f"data:image/svg+xml;base64,{base64.b64encode(image.getvalue()).decode()}"
        self._body.append(
            f'<figure><img src="{source}" alt="{html.escape(caption)}"><figcaption>'
            f"<b>Figure {self._figures}.</b> {html.escape(caption)}</figcaption></figure>"
        )

    def render(self, footer: str) -> bytes:
        style = resources.files(__package__).joinpath("report.css").read_text(encoding="utf-8")
        lines = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{html.escape(self.title)}</title><style>{style}</style></head><body>",
            *self._body,
            f"<footer>{part_html(footer)}</footer></body></html>\n",
        ]
        return "\n".join(lines).encode()
