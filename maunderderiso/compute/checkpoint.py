"""Keeping finished work in a folder, so that a long job can resume."""

import hashlib
import json
import os
import re
from pathlib import Path
from typing import Any

from maunderderiso import running
from maunderderiso.compute import atomic
from maunderderiso.errors import StudyError

_MANIFEST = "checkpoint.json"
_WHOLE_MANIFEST = re.compile(rb'\{"maunderderiso_checkpoint": ([123]), "study": "\w+"\}')


class Checkpoint:
    """A folder of finished chunks, each in a file named by a hash of all that went into it.

    A chunk that is absent, damaged or from other code is simply computed again.
    """

    def __init__(self, folder: str | os.PathLike[str], subject: str) -> None:
        self.folder = Path(folder)
        manifest = json.dumps({"maunderderiso_checkpoint": 3, "study": subject}).encode()
        self._libraries = running.library_versions("jax", "jaxlib", "numpy", "scipy")
        with atomic.holding(self.folder):
            path = self.folder / _MANIFEST
            found = path.read_bytes() if os.path.lexists(path) else b""
            whole = _WHOLE_MANIFEST.fullmatch(found)
            # Formats 1 and 2 hashed internal arrays, so their study cannot be compared with this.
            if found == manifest or (whole and whole[1] != b"3"):
                return
            if whole:
                raise StudyError(
                    f"{self.folder} is the checkpoint of a different study. Choose another "
                    "folder, or delete this one to start again."
                )
            # A manifest that was cut short is renewed. That is safe, as a chunk's name is a hash
            # of its data, so another study cannot use it.
            if path.is_symlink() or not manifest.startswith(found.rstrip(b"\0")):
                raise StudyError(
                    f"{path} is damaged, or was not written by maunderderiso. Move it, or choose "
                    "another folder. Finished work in this one will still be used."
                )
            atomic.write_files(self.folder, {_MANIFEST: manifest})

    def path(self, identity: bytes) -> Path:
        code = f"{running.fingerprint()} {self._libraries}"
        name = hashlib.sha256(code.encode() + identity).hexdigest()[:32]
        return self.folder / f"{name}.chunk"

    @staticmethod
    def read(path: Path) -> Any:
        """The saved result, or None."""
        if not path.is_file():
            return None
        digest, _, body = path.read_bytes().partition(b"\n")
        return json.loads(body) if hashlib.sha256(body).hexdigest().encode() == digest else None

    @staticmethod
    def write(path: Path, result: object) -> None:
        body = json.dumps(
            result, separators=(",", ":"), default=lambda array: array.tolist()
        ).encode()
        digest = hashlib.sha256(body).hexdigest().encode()
        # The folder was tidied when it was opened, and may now be too large to list each time.
        with atomic.holding(path.parent, tidy=False):
            atomic.write_files(path.parent, {path.name: digest + b"\n" + body})
