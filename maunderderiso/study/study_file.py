"""Reading a study file."""

import inspect
import os
import tomllib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from maunderderiso import settings
from maunderderiso.datasets import bundled
from maunderderiso.errors import StudyError, fold, suggestion
from maunderderiso.study import files
from maunderderiso.study.study import ORIGIN, Study

FORMAT_VERSION = 1
_TABLES = ("indices", "covariates", "candidates")


def read_settings(path: Path, notes: list[str]) -> dict[str, Any]:
    """A TOML file of a format that this release reads."""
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
    return given


def arguments_for(
    function: Callable[..., Any], given: dict[str, Any], path: Path, tables: Sequence[str]
) -> dict[str, Any]:
    """A file's settings as a function's arguments, with its tables found beside the file."""
    wanted = inspect.signature(function).parameters
    arguments = settings.keyed(given, wanted, str(path))
    for key, parameter in wanted.items():
        if parameter.default is parameter.empty and key not in arguments:
            raise StudyError(f"{path}: '{key}' is missing. Add it above the first [section].")
    return {k: _beside(path, v) if k in tables else v for k, v in arguments.items()}


def example_settings(text: str, tables: Sequence[str]) -> dict[str, Any]:
    """A starter file's settings, without the names of its model and its tables."""
    return {k: v for k, v in tomllib.loads(text).items() if k not in ("model", "fit", *tables)}


def load_study(source: str | os.PathLike[str]) -> Study:
    """Read a bundled study by name, a study file, or the folder that holds a study.toml.

    Raises:
        StudyError: With the file, row and column at fault, and the remedy.
    """
    path = locate(source)
    notes: list[str] = []
    given = read_settings(path, notes)
    if isinstance(given.get("model"), str):
        raise StudyError(
            f"{path} describes a '{given['model']}' model, not a life-cycle study. "
            "'maunderderiso --help' lists the command for it."
        )
    arguments = arguments_for(Study, given, path, _TABLES)
    arguments.setdefault("name", path.resolve().parent.name)
    token = ORIGIN.set(str(path))
    try:
        study = Study(**arguments)
    finally:
        ORIGIN.reset(token)
    study._notes[:0] = notes
    return study


def locate(source: str | os.PathLike[str]) -> Path:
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
