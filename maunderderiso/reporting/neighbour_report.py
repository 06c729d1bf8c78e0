"""The results folder of any result but a life cycle's fit or selection."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.reporting.display import Part, parts_of
from maunderderiso.reporting.folder import csv_bytes, replace_results
from maunderderiso.reporting.page import Page
from maunderderiso.reporting.result import (
    Result,
    Tabled,
    archive_of,
    family_of,
    kind_of,
    lost_models,
    source_of,
    tables_of,
    title_of,
)
from maunderderiso.tables import limits

# Tables that one run may write and the next not.
_OPTIONAL_TABLES = ["models", "weights", "leave_one_out", "sensitivity", "projection", "risks"]
_OPTIONAL_TABLES += ["flow_limits", "indices", "cross_validation", "goodness_of_fit"]
_OPTIONAL_TABLES += ["predicted_zero_inflation", "scenarios", "calibration"]
_OPTIONAL_TABLES += ["predicted_aggregation", "predictive_check", "flow_response", "salvage_rates"]
_OPTIONAL_TABLES += ["take_limit"]
_OPTIONAL_TABLES += [
    f"predicted_{name}"
    for true in range(1, limits.STATES + 1)
    for name in (f"state_{true}", *(f"detection_{seen + 1}_in_{true}" for seen in range(true)))
]


def write_neighbour(result: Result, folder: Path, extras: Sequence[object]) -> None:
    saved, family = archive_of(result), family_of(result)
    items: list[Tabled] = [result]
    for extra in extras:
        if not isinstance(extra, Tabled) or isinstance(extra, Result) or family_of(extra) != family:
            raise StudyError(f"extras: {type(extra).__name__} cannot go in this model's report.")
        items.append(extra)
    page, tables = Page(title_of(result)), dict[str, pd.DataFrame]()
    for item in items:
        own = tables_of(item)
        if twice := tables.keys() & own.keys():
            raise StudyError(f"extras: two of them would write {twice.pop()}.csv. Give one.")
        tables |= own
    _fill(page, result, items)
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    files["report.html"] = page.render(
        f"{source_of(result)} The CSV files beside this report hold its numbers in full."
    )
    replace_results(folder, kind_of(result), saved, files, _OPTIONAL_TABLES)


def _module(item: Tabled, name: str) -> Any:
    """A family's `findings` puts its results in words, and its `plots` draws them."""
    path = f"maunderderiso.{family_of(item)}.{name}"
    return importlib.import_module(path) if importlib.util.find_spec(path) else None


def _unsaid(part: Part, said: Sequence[str]) -> Part:
    """A part of a printed summary, without what the page has already said."""
    return [text for text in part if text not in said] if isinstance(part, list) else part


def _fill(page: Page, result: Result, items: Sequence[Tabled]) -> None:
    plots, words = _module(result, "plots"), _module(result, "findings")
    figures = {id(item): list(plots.for_report(item)) if plots else [] for item in items}
    problems = [problem for item in items for problem in getattr(item, "problems", [])]
    converged, alerts = getattr(result, "converged", True), lost_models(*items)
    alerts += [] if converged else problems[:1]
    for alert in alerts:
        page.alert(alert)
    page.heading("Findings")
    if converged:
        page.add([text for item in items for text in words.findings(item)])
    else:
        page.add("There are none, because the result did NOT CONVERGE.")
    cautions = [text for text in problems if text not in alerts]
    page.cautions("Cautions and notes", [*words.limits(result), *cautions])
    for figure in figures[id(result)][:1]:
        page.figure(*figure)
    page.contents()
    for item in items:
        page.heading("Estimates" if item is result else title_of(item))
        page.add(*(_unsaid(part, problems) for part in parts_of(item)))
        for figure in figures[id(item)][item is result :]:
            page.figure(*figure)
    page.methods([text for item in items for text in words.methods(item)], result.software)
