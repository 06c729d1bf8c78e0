"""The checked JSON that results are saved in."""

import hashlib
import json
import math
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from maunderderiso.compute.atomic import write_files, writing_to
from maunderderiso.errors import StudyError
from maunderderiso.running import library_versions
from maunderderiso.version import __version__

# What a result saves, by name: numbers, text, arrays, tables, and lists and records of them.
Record: TypeAlias = dict[str, Any]

RESULT_FORMAT = 2
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


def is_saved_result(path: Path) -> bool:
    if path.is_symlink() or not path.is_file():
        return False
    with open(path, "rb") as file:
        return bool(re.match(rb'\s*\{\s*"maunderderiso_format"\s*:', file.read(200)))


def write_file(path: str | os.PathLike[str], content: bytes) -> None:
    """Save a result. It may replace only another saved result, or an empty file."""
    file = Path(path)
    with writing_to(file):
        if file.is_symlink():
            raise StudyError(f"{file} is a link, which saving would replace. Choose another name.")
        empty = file.is_file() and not file.stat().st_size
        if file.is_dir():
            raise StudyError(f"{file} is a folder. Give a file's name, as {file / 'result.json'}.")
        if file.exists() and not empty and not is_saved_result(file):
            raise StudyError(
                f"{file} is not a saved result, so it will not be replaced. Choose another name."
            )
    write_files(file.parent, {file.name: content})


def plain(value: Any) -> object:
    """Tables, arrays and non-finite numbers as what strict JSON can hold."""
    if isinstance(value, float):
        return value if math.isfinite(value) else {"$float": str(float(value))}
    if isinstance(value, str | int | None):
        return value
    if isinstance(value, pd.DataFrame):
        return {"$table": [[str(name), plain(column.tolist())] for name, column in value.items()]}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, Mapping):
        return {f"${key}" if key.startswith("$") else key: plain(v) for key, v in value.items()}
    return [plain(item) for item in value]


def restored(value: Any) -> Any:
    """The inverse of `plain`, with lists for arrays."""
    if isinstance(value, list):
        return [restored(item) if isinstance(item, list | dict) else item for item in value]
    if not isinstance(value, dict):
        return value
    if "$float" in value:
        return _NOT_FINITE[value["$float"]]
    if "$table" in value:
        return pd.DataFrame({name: restored(column) for name, column in value["$table"]})
    return {key.removeprefix("$"): restored(item) for key, item in value.items()}


def checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, separators=(",", ":")).encode()).hexdigest()


def software() -> dict[str, str]:
    return {"maunderderiso": __version__} | library_versions("jax", "jaxlib", "numpy", "pandas")


def archive(kind: str, record: Record, versions: Mapping[str, str]) -> bytes:
    """A saved result, as docs/saved-results.md describes it."""
    content = plain({"kind": kind, "software": versions, **record})
    document = {
        "maunderderiso_format": RESULT_FORMAT,
        "sha256": checksum(content),
        "content": content,
    }
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode()
