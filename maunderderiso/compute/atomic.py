"""Writing files so that a failure loses nothing."""

import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from maunderderiso.errors import StudyError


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
