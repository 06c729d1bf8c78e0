"""Which files in a results folder are as an earlier run left them, and so may be replaced."""

import hashlib
import json
import os
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path

from maunderderiso.errors import StudyError, listing
from maunderderiso.reporting import archives

LEDGER = ".maunderderiso-files.json"
_KEY = "maunderderiso_files"
# Seconds within which the files of one run are written, or copied.
_TOGETHER = 5.0


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _study_inputs(folder: Path) -> set[str]:
    """The files that are named by a study file in this folder."""
    found = set()
    for path in filter(Path.is_file, folder.glob("*.toml")):
        try:
            given = tomllib.loads(path.read_text("utf-8-sig", "replace"))
        except (OSError, ValueError, RecursionError):
            continue  # no study can be read from it
        found |= {os.path.abspath(folder / text).casefold() for text in _texts(given)}
    return found


def _read_ledger(path: Path) -> dict[str, str] | None:
    if not os.path.lexists(path):
        return None
    try:
        return dict(json.loads(path.read_bytes())[_KEY])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise StudyError(
            f"{path}, the list of files written here, is damaged. Delete it, or choose another "
            "folder."
        ) from None


class Ownership:
    """A ledger in the folder holds the hash of each file as it was written."""

    def __init__(self, folder: Path, kind: str) -> None:
        self._folder, self._saved = folder, folder / f"{kind}.json"
        self._ledger, self._inputs = _read_ledger(folder / LEDGER), _study_inputs(folder)

    def _is_input(self, name: str) -> bool:
        return os.path.abspath(self._folder / name).casefold() in self._inputs

    def owns(self, name: str, *, always: bool = False) -> bool:
        """`always` says that every run of this kind writes a file of that name."""
        path = self._folder / name
        if path.is_symlink() or not path.is_file() or self._is_input(name):
            return False
        if path == self._saved:
            return archives.is_saved_result(path)
        if self._ledger is not None:
            return self._ledger.get(name) == _digest(path.read_bytes())
        return self._written_with_report(path, always)

    def _written_with_report(self, path: Path, always: bool) -> bool:
        """Early releases kept no ledger. They wrote the tables, the report and then the result."""
        report = self._folder / "report.html"
        if not (archives.is_saved_result(self._saved) and report.is_file()):
            return False
        if b'http-equiv="Content-Security-Policy"' not in report.read_bytes()[:400]:
            return False
        written, last = report.stat(), self._saved.stat().st_mtime
        # A copied folder's dates come in any order. An original's report was moved into place
        # after it was written, and there a lone table that is newer at all has been edited.
        newer = [f for f in self._folder.glob("*.csv") if f.lstat().st_mtime > last]
        if newer == [path] and written.st_mtime <= last < written.st_ctime:
            return False
        later = path.stat().st_mtime - (last if path == report else written.st_mtime)
        return later < _TOGETHER and (always or later > -_TOGETHER)

    def require(self, names: Mapping[str, bool]) -> None:
        """Refuse unless each file is absent or ours. The values are `always`, as for `owns`."""
        present = [name for name in names if os.path.lexists(self._folder / name)]
        if inputs := [name for name in names if self._is_input(name) and name in present]:
            raise StudyError(
                f"{self._folder} holds a study, and these results would replace its "
                f"{listing(inputs)}. Choose another folder, such as {self._folder / 'results'}."
            )
        if foreign := [name for name in present if not self.owns(name, always=names[name])]:
            raise StudyError(
                f"{self._folder}: these results would replace {listing(foreign)}, which "
                "maunderderiso did not write, or which changed since. Choose another folder, or "
                "move what you want to keep."
            )

    def spare_name(self, name: str) -> str:
        """Where a table that is out of date can go."""
        stem, number = name.removesuffix(".csv"), 1
        spare = f"{stem}.earlier.csv"
        while os.path.lexists(self._folder / spare) and not (self._ledger and self.owns(spare)):
            number += 1
            spare = f"{stem}.earlier-{number}.csv"
        return spare

    def ledger_with(self, files: Mapping[str, bytes]) -> bytes:
        hashes = (self._ledger or {}) | {name: _digest(data) for name, data in files.items()}
        return json.dumps({_KEY: hashes}, indent=1, sort_keys=True).encode()
