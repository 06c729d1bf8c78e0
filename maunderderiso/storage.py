"""Writing files so that a failure loses nothing, and the checked JSON that results are kept in."""

import hashlib
import json
import math
import os
import re
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from maunderderiso.errors import StudyError
from maunderderiso.version import __version__

RESULT_FORMAT = 1
_NOT_FINITE = {"nan": math.nan, "inf": math.inf, "-inf": -math.inf}


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StudyError(
            f"{path} cannot be written: {error.strerror or error} ({error.filename or path}). "
            "Close it if another program has it open, or choose another place."
        ) from error


def write_files(folder: Path, contents: Mapping[str, bytes]) -> None:
    """Write all of the files or none of them."""
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        for name in contents:
            if (folder / name).is_dir():
                raise StudyError(f"{folder / name} is a folder. Move it, or choose another place.")
        staging = folder / f".writing-{uuid.uuid4().hex}"
        staging.mkdir()
        try:
            for name, content in contents.items():
                with open(staging / f"new-{name}", "wb") as file:
                    file.write(content)
                    file.flush()
                    os.fsync(file.fileno())
                if len(contents) > 1 and (folder / name).exists():
                    shutil.copy2(folder / name, staging / f"old-{name}")
            _swap_in(folder, staging, contents)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _swap_in(folder: Path, staging: Path, contents: Mapping[str, bytes]) -> None:
    swapped = []
    try:
        for name in contents:
            os.replace(staging / f"new-{name}", folder / name)
            swapped.append(name)
    except BaseException:
        for name in swapped:
            if (staging / f"old-{name}").exists():
                os.replace(staging / f"old-{name}", folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        raise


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


def plain(value: Any) -> Any:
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


def checksum(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, separators=(",", ":")).encode()).hexdigest()


def software() -> dict[str, str]:
    libraries = ("jax", "jaxlib", "numpy", "pandas")
    return {"maunderderiso": __version__} | {name: metadata.version(name) for name in libraries}


def archive(kind: str, record: Mapping[str, Any], versions: Mapping[str, str]) -> bytes:
    """A saved result, as docs/saved-results.md describes it."""
    content = plain({"kind": kind, "software": versions, **record})
    document = {
        "maunderderiso_format": RESULT_FORMAT,
        "sha256": checksum(content),
        "content": content,
    }
    return json.dumps(document, separators=(",", ":"), allow_nan=False).encode()
