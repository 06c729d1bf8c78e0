"""Writing a starter study."""

import os
from importlib import resources
from pathlib import Path

from maunderderiso import storage
from maunderderiso.errors import StudyError, listing


def write_starter(folder: Path) -> list[str]:
    """Returns the names of the files written. Nothing is ever overwritten."""
    source = resources.files(__package__).joinpath("starter_files")
    files = {
        file.name: file.read_bytes() for file in sorted(source.iterdir(), key=lambda f: f.name)
    }
    return write_new(folder, files)


def write_new(folder: Path, files: dict[str, bytes]) -> list[str]:
    with storage.writing_to(folder):
        present = [name for name in files if os.path.lexists(folder / name)]
    if present:
        raise StudyError(f"{folder} already holds {listing(present)}. Choose a new folder.")
    storage.write_files(folder, files)
    return list(files)
