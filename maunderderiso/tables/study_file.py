"""Reading a study file."""

import inspect
import tomllib
from collections.abc import Callable, Sequence
from importlib import resources
from pathlib import Path

from maunderderiso.errors import StudyError, fold
from maunderderiso.tables import files, settings
from maunderderiso.tables.settings import Settings

FORMAT_VERSION = 1


def read_settings(path: Path, notes: list[str]) -> Settings:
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
    function: Callable[..., object], given: Settings, path: Path, tables: Sequence[str]
) -> Settings:
    """A file's settings as a function's arguments, with its tables found beside the file."""
    wanted = inspect.signature(function).parameters
    arguments = settings.keyed(given, wanted, str(path))
    for key, parameter in wanted.items():
        if parameter.default is parameter.empty and key not in arguments:
            raise StudyError(f"{path}: '{key}' is missing. Add it above the first [section].")
    return {k: _beside(path, v) if k in tables else v for k, v in arguments.items()}


def starter_text(family: str, model: str) -> str:
    """The commented study file that `init` writes for one of a family's models."""
    package = resources.files(f"maunderderiso.{family}")
    return package.joinpath(f"starters/{model}.toml").read_text("utf-8")


def example_settings(text: str, tables: Sequence[str]) -> Settings:
    """A starter file's settings, without the names of its model and its tables."""
    return {k: v for k, v in tomllib.loads(text).items() if k not in ("model", "fit", *tables)}


def _beside(path: Path, source: object) -> object:
    """A table's file name is relative to the study file."""
    if isinstance(source, str):
        return str(path.parent / source)
    if isinstance(source, list):
        return [_beside(path, one) for one in source]
    if isinstance(source, dict):
        return {k: _beside(path, v) if fold(k) == "file" else v for k, v in source.items()}
    return source
