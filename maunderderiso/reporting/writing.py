"""The results folder of an entrainment, survey or individual-based model."""

import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from maunderderiso.errors import StudyError
from maunderderiso.reporting.folder import csv_bytes, replace_results
from maunderderiso.reporting.page import Page
from maunderderiso.reporting.result import Result, Tabled, lost_models

# Tables that one run may write and the next not.
_OPTIONAL_TABLES = ["models", "weights", "leave_one_out", "sensitivity", "projection", "risks"]
_OPTIONAL_TABLES += ["flow_limits", "indices", "cross_validation", "goodness_of_fit"]
_OPTIONAL_TABLES += ["predicted_zero_inflation", "scenarios", "calibration"]


def _family(result: Any) -> str:
    return type(result).__module__.split(".")[1]


def write_neighbour(result: Result, folder: Path, extras: Sequence[Any]) -> None:
    saved, family = result._archive(), _family(result)
    for extra in extras:
        if not isinstance(extra, Tabled) or isinstance(extra, Result) or _family(extra) != family:
            raise StudyError(f"extras: {type(extra).__name__} cannot go in this model's report.")
    plots = importlib.import_module(f"maunderderiso.{family}.plots")
    page, tables = Page(result._TITLE), dict[str, Any]()
    for warning in lost_models(result, *extras):
        page.alert(warning)
    if not getattr(result, "converged", True):
        page.alert(result.problems[0])  # type: ignore[attr-defined]
    for item in (result, *extras):
        if item is not result:
            page.heading(item._TITLE)
        page.add(*item._parts())
        for figure, caption in plots._for_report(item):
            page.figure(figure, caption)
        if twice := tables.keys() & item._tables().keys():
            raise StudyError(f"extras: two of them would write {twice.pop()}.csv. Give one.")
        tables |= item._tables()
    versions = ", ".join(f"{name} {version}" for name, version in result.software.items())
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    files["report.html"] = page.render(f"{result._SOURCE} Made with {versions}.")
    replace_results(folder, result._KIND, saved, files, _OPTIONAL_TABLES)
