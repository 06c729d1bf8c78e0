"""Writing files so that a failure, a kill or a second writer loses nothing.

New files are staged beside their places. The old ones all leave before the first new one arrives,
so a folder never shows two runs at once. While files move, a journal says how to put them back.
"""

import hashlib
import json
import os
import shutil
import threading
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from maunderderiso.compute.locks import locked
from maunderderiso.errors import StudyError

_STAGING, _JOURNAL = ".writing-" + "[0-9a-f]" * 32, "journal.json"
# Where there are no locks, only staging that is this many seconds old is known to be abandoned.
_ABANDONED = 600
_held: set[tuple[int, Path]] = set()


@contextmanager
def writing_to(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StudyError(
            f"{path} cannot be written: {error.strerror or error} ({error.filename or path}). "
            "Close it if another program has it open, or choose another place."
        ) from error


@contextmanager
def holding(folder: Path, *, tidy: bool = True) -> Iterator[None]:
    """Be the folder's only writer. With `tidy`, first undo what a killed one left half done."""
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        if (holder := (threading.get_ident(), folder.resolve())) in _held:
            yield
            return
        with locked(folder / ".writing.lock") as alone:
            for staging in list(folder.glob(_STAGING)) if tidy else ():
                ours = not staging.is_symlink() and os.access(staging, os.W_OK)
                if ours and (alone or time.time() - staging.stat().st_mtime > _ABANDONED):
                    _clear(staging)
            _held.add(holder)
            try:
                yield
            finally:
                _held.remove(holder)


def settle(folder: Path) -> None:
    """Before a folder is read: wait for a writer that is moving files, or undo a killed one's."""
    if os.access(folder, os.W_OK) and any(folder.glob(f"{_STAGING}/{_JOURNAL}")):
        with holding(folder):
            pass


def write_files(folder: Path, contents: Mapping[str, bytes], remove: Sequence[str] = ()) -> None:
    """Write all of the files, and take away those in `remove`, or else change nothing."""
    with holding(folder):
        for name in contents:
            if (folder / name).is_dir():
                raise StudyError(f"{folder / name} is a folder. Move it, or choose another place.")
        staging, names = folder / f".writing-{uuid.uuid4().hex}", [*remove, *contents]
        staging.mkdir()
        try:
            for name, content in contents.items():
                _write(staging / f"new-{name}", content)
            if len(names) > 1:
                hashes = {name: _hash(content) for name, content in contents.items()}
                _write(staging / "draft", json.dumps(hashes).encode())
                (staging / "draft").rename(staging / _JOURNAL)
                for name in reversed(names):
                    if os.path.lexists(folder / name):
                        os.replace(folder / name, staging / f"old-{name}")
            for name in contents:
                os.replace(staging / f"new-{name}", folder / name)
            (staging / _JOURNAL).unlink(missing_ok=True)
        finally:
            _clear(staging)


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _write(path: Path, content: bytes) -> None:
    with open(path, "wb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _clear(staging: Path) -> None:
    """Undo a move that was not finished. A file that the user has changed since is left alone."""
    folder, journal = staging.parent, staging / _JOURNAL
    if journal.exists():
        try:
            hashes = dict(json.loads(journal.read_bytes()))
        except (ValueError, TypeError):
            raise StudyError(
                f"{staging} was left by a run that was stopped, and is damaged. The files beside "
                "it may be incomplete. Delete it, or choose another folder."
            ) from None
        for file in [file for file in folder.iterdir() if file.name in hashes and file.is_file()]:
            staged = staging / f"new-{file.name}"
            if not staged.exists() and _hash(file.read_bytes()) == hashes[file.name]:
                os.replace(file, staged)
        for old in list(staging.glob("old-*")):
            if not os.path.lexists(place := folder / old.name.removeprefix("old-")):
                os.replace(old, place)
        journal.unlink()
    shutil.rmtree(staging, ignore_errors=True)
