"""Opening saved fits and selections."""

import json
import os
from pathlib import Path
from typing import Any

import pandas as pd

from maunderderiso import storage
from maunderderiso.analysis.result import Selection
from maunderderiso.errors import StudyError
from maunderderiso.lifecycle.fit import Fit
from maunderderiso.study.files import read_bytes
from maunderderiso.study.study import Study

_LARGEST_FILE = 500 * 2**20


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved Fit or Selection, or the one in a results folder. Nothing is refitted.

    Raises:
        StudyError: If the file is damaged, or was written in a newer format.
    """
    file = Path(path)
    if file.is_dir():
        file = next((f for f in (file / "selection.json", file / "fit.json") if f.exists()), file)
    data = read_bytes(file, _LARGEST_FILE)
    damaged = (
        f"{file} is damaged, or is not a saved result: {{}}. Restore a "
        "copy, or run the analysis again."
    )
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        raise StudyError(damaged.replace("{}", "it is not complete JSON")) from error
    version = document.get("maunderderiso_format") if isinstance(document, dict) else None
    if not isinstance(version, int) or version < 1:
        raise StudyError(damaged.replace("{}", "it states no format version"))
    if version > storage.RESULT_FORMAT:
        raise StudyError(
            f"{file} has format {version}, which is newer than the "
            f"{storage.RESULT_FORMAT} that this "
            "release reads. Upgrade maunderderiso."
        )
    if storage.checksum(document.get("content")) != document.get("sha256"):
        raise StudyError(damaged.replace("{}", "its checksum does not match"))
    try:
        return _build(storage.restored(document["content"]))
    except (KeyError, TypeError, ValueError, AttributeError, IndexError, RecursionError) as error:
        raise StudyError(
            damaged.replace("{}", f"its contents do not fit together ({error})")
        ) from error


def save(result: Fit | Selection, path: str | os.PathLike[str]) -> None:
    """Write a fit or a selection as one JSON file: the same as `result.save(path)`."""
    if not isinstance(result, Fit | Selection):
        raise StudyError(f"Give a fit or a selection to save, not {type(result).__name__}.")
    result.save(path)


def _build(record: dict[str, Any]) -> Fit | Selection:
    arguments = record["study"]["arguments"]
    for name in ("indices", "covariates", "candidates"):
        # A saved study holds its tables. One that named a file would have us read that file.
        if not isinstance(arguments[name], pd.DataFrame | None):
            raise ValueError(f"{name} is not a table")
    study = Study._from_record(record["study"])
    if record["kind"] == "selection":
        return Selection._from_record(study, record)
    return Fit._from_record(study, record["fit"], record["software"])
