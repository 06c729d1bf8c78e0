"""Reading a study file."""

import inspect
import os
import tomllib
from pathlib import Path
from typing import Any

from maunderderiso.datasets import bundled
from maunderderiso.errors import StudyError, fold, suggestion
from maunderderiso.study import files, settings
from maunderderiso.study.study import ORIGIN, Study

FORMAT_VERSION = 1
_TABLES = ("indices", "covariates", "candidates")


def load_study(source: str | os.PathLike[str]) -> Study:
    """Read a bundled study by name, a study file, or the folder that holds a study.toml.

    Raises:
        StudyError: With the file, row and column at fault, and the remedy.
    """
    path = _locate(source)
    notes: list[str] = []
    try:
        given = tomllib.loads(files.decode(files.read_bytes(path), str(path), None, notes))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise StudyError(
            f"{path} is not a valid study file: {error}. It is TOML: put names in straight quotes, "
            "and use / in paths."
        ) from error
    version = settings.whole_number(given.pop("format", 1), f"{path}, format", least=1)
    if version > FORMAT_VERSION:
        raise StudyError(
            f"{path} has format {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade maunderderiso."
        )
    arguments = settings.keyed(given, inspect.signature(Study).parameters, str(path))
    for key in ("stages", "indices"):
        if key not in arguments:
            raise StudyError(f"{path}: '{key}' is missing. Add it above the first [section].")
    for key in _TABLES:
        if key in arguments:
            arguments[key] = _beside(path, arguments[key])
    arguments.setdefault("name", path.resolve().parent.name)
    token = ORIGIN.set(str(path))
    try:
        study = Study(**arguments)
    finally:
        ORIGIN.reset(token)
    study._notes[:0] = notes
    return study


def _locate(source: str | os.PathLike[str]) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise StudyError(f"Give a study's name or path, not {type(source).__name__}.")
    path = Path(source).expanduser()
    if os.path.isfile(path / "study.toml"):
        return path / "study.toml"
    if os.path.isfile(path):
        return path
    if str(source) in bundled():
        return bundled()[str(source)]
    if os.path.isdir(path):
        raise StudyError(f"{path} holds no study.toml. 'maunderderiso init' writes a starter.")
    raise StudyError(
        f"'{source}' is not a file, a folder or a bundled study. {suggestion(source, bundled())}"
    )


def _beside(path: Path, source: Any) -> Any:
    """A table's file name is relative to the study file."""
    if isinstance(source, str):
        return str(path.parent / source)
    if isinstance(source, dict):
        return {k: _beside(path, v) if fold(k) == "file" else v for k, v in source.items()}
    return source
