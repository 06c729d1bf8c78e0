"""The results folder of any result but a life cycle's fit or selection."""

import importlib.util
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.reporting.display import parts_of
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

# Tables that one run may write and the next not.
_OPTIONAL_TABLES = ["models", "weights", "leave_one_out", "sensitivity", "projection", "risks"]
_OPTIONAL_TABLES += ["flow_limits", "indices", "cross_validation", "goodness_of_fit"]
_OPTIONAL_TABLES += ["predicted_zero_inflation", "scenarios", "calibration"]


def write_neighbour(result: Result, folder: Path, extras: Sequence[object]) -> None:
    saved, family = archive_of(result), family_of(result)
    items: list[Tabled] = [result]
    for extra in extras:
        if not isinstance(extra, Tabled) or isinstance(extra, Result) or family_of(extra) != family:
            raise StudyError(f"extras: {type(extra).__name__} cannot go in this model's report.")
        items.append(extra)
    drawing = f"maunderderiso.{family}.plots"
    plots = importlib.import_module(drawing) if importlib.util.find_spec(drawing) else None
    page, tables = Page(title_of(result)), dict[str, pd.DataFrame]()
    for warning in lost_models(result, *extras):
        page.alert(warning)
    if not getattr(result, "converged", True):
        page.alert(result.problems[0])  # type: ignore[attr-defined]
    for item in items:
        if item is not result:
            page.heading(title_of(item))
        page.add(*parts_of(item))
        for figure, caption in plots.for_report(item) if plots else ():
            page.figure(figure, caption)
        own = tables_of(item)
        if twice := tables.keys() & own.keys():
            raise StudyError(f"extras: two of them would write {twice.pop()}.csv. Give one.")
        tables |= own
    versions = ", ".join(f"{name} {version}" for name, version in result.software.items())
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    files["report.html"] = page.render(f"{source_of(result)} Made with {versions}.")
    replace_results(folder, kind_of(result), saved, files, _OPTIONAL_TABLES)
