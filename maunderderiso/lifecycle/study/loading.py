"""Finding and reading a life-cycle study's file."""

import os
from pathlib import Path

from maunderderiso.errors import StudyError, suggestion
from maunderderiso.lifecycle.study.bundled import bundled
from maunderderiso.lifecycle.study.contents import ORIGIN, TABLES
from maunderderiso.lifecycle.study.study import Study, contents_of
from maunderderiso.tables.study_file import arguments_for, read_settings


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
    arguments = arguments_for(Study, given, path, (*TABLES, "broods", "populations"))
    arguments.setdefault("name", path.resolve().parent.name)
    token = ORIGIN.set(str(path))
    try:
        study = Study(**arguments)
    finally:
        ORIGIN.reset(token)
    contents_of(study).notes[:0] = notes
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
