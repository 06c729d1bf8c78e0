"""Saving and opening the results of any model, and writing their folders."""

import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from maunderderiso.compute import atomic
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.analysis.search.selection_result import Selection
from maunderderiso.lifecycle.fitted.fit import Fit
from maunderderiso.reporting import archives
from maunderderiso.reporting.folder import KINDS, class_named
from maunderderiso.reporting.result import Result, restore
from maunderderiso.tables.files import read_bytes
from maunderderiso.tables.sources import verbatim

_LARGEST_FILE = 500 * 2**20
_MISFITS = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved result, or the one in a results folder. Nothing is refitted.

    Raises:
        StudyError: If the file is damaged, or was written in a newer format.
    """
    file = Path(path)
    atomic.settle(file if file.is_dir() else file.parent)
    if file.is_dir():
        file = next((f for f in (file / f"{kind}.json" for kind in KINDS) if f.exists()), file)
    data = read_bytes(file, _LARGEST_FILE)

    def damaged(why: str) -> StudyError:
        return StudyError(
            f"{file} is damaged, or is not a saved result: {why}. Restore a copy, or run the "
            "analysis again."
        )

    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise damaged("it is not complete JSON") from error
    version = document.get("maunderderiso_format") if isinstance(document, dict) else None
    if not isinstance(version, int) or version < 1:
        raise damaged("it states no format version")
    if version > archives.RESULT_FORMAT:
        raise StudyError(
            f"{file} has format {version}, which is newer than the {archives.RESULT_FORMAT} that "
            "this release reads. Upgrade maunderderiso."
        )
    if archives.checksum(document.get("content")) != document.get("sha256"):
        raise damaged("its checksum does not match")
    kind = document["content"].get("kind") if isinstance(document.get("content"), dict) else None
    if isinstance(kind, str) and kind not in KINDS:
        raise StudyError(f"{file} holds a kind of result that is newer than this release. Upgrade.")
    try:
        with verbatim():
            record = archives.restored(document["content"])
            return restore(class_named(record["kind"]), record)
    except _MISFITS as error:
        raise damaged(f"its contents do not fit together ({error})") from error


def save(result: Fit | Selection | Result, path: str | os.PathLike[str]) -> None:
    """Write a fit or a selection as one JSON file: the same as `result.save(path)`."""
    if not isinstance(result, Fit | Selection | Result):
        raise StudyError(f"Give a fit or a selection to save, not {type(result).__name__}.")
    result.save(path)


def write_results(
    result: Selection | Fit | Result, folder: str | os.PathLike[str], extras: Sequence[object] = ()
) -> None:
    """Write what `maunderderiso run` does: report.html, the tables, and the saved result.

    The study's impact scenarios are run first. Either every file is replaced or none is.

    Args:
        result: A selection or a fit, or a result of one of the neighbouring models.
        folder: Where to write. It is made if need be.
        extras: Results of `evidence`, `hindcast`, `intervals`, `profile`, `diagnose`, `average`,
            `bootstrap` and `project` to include, and answers such as that of `required`; or results
            of a neighbouring model's own analyses.
    """
    # matplotlib is slow to import
    from maunderderiso.lifecycle.report.result_files import write_life_cycle
    from maunderderiso.reporting.neighbour_report import write_neighbour

    if isinstance(result, Selection | Fit):
        write_life_cycle(result, Path(folder), extras)
    elif isinstance(result, Result):
        write_neighbour(result, Path(folder), extras)
    else:
        raise StudyError(f"Give a selection or a fit to write, not {type(result).__name__}.")
