"""What the results of the neighbouring models share: saving, and tables for a results folder."""

import os
from typing import Any, Self

import pandas as pd

from maunderderiso.reporting import archives
from maunderderiso.reporting.display import Summarised


class Tabled(Summarised):
    """A result that can go in a report, with its tables beside it."""

    _TITLE = ""

    def _tables(self) -> dict[str, pd.DataFrame]:
        raise NotImplementedError


class Result(Tabled):
    """A result that `load` can open again. `_KIND` names it in the file."""

    _KIND = _SOURCE = ""
    _software: dict[str, str] | None = None

    @property
    def software(self) -> dict[str, str]:
        """The versions that made this result."""
        return dict(self._software or archives.software())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result and its inputs as one JSON file, which `load` reads."""
        archives.write_file(path, self._archive())

    def _archive(self) -> bytes:
        return archives.archive(self._KIND, self._record(), self.software)

    def _record(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _from_record(cls, record: dict[str, Any]) -> Self:
        raise NotImplementedError


def inline(record: dict[str, Any], *names: str) -> dict[str, Any]:
    """A saved result holds its tables. One that named a file would have us read that file."""
    for name in names:
        if not isinstance(record[name], pd.DataFrame | None):
            raise ValueError(f"{name} is not a table")
    return record


def lost_models(*results: object) -> list[str]:
    """What any searches among these say of models that they lost, and that might have won."""
    said = (getattr(result, "lost", None) for result in results)
    return list(dict.fromkeys(text for text in said if isinstance(text, str) and text))
