"""What the results of every model share: saving, and tables for a results folder.

A result fills in the underscored hooks, which keeps them out of the user's sight. Other modules
reach them through the functions here, and through `display.parts_of`.
"""

import os
from typing import Self, TypeVar

import pandas as pd

from maunderderiso.reporting import archives
from maunderderiso.reporting.archives import Record
from maunderderiso.reporting.display import Summarised


class Tabled(Summarised):
    """A result that can go in a report, with its tables beside it."""

    # `_PLOTS` is the package that draws it, if that is not its own.
    _TITLE = _PLOTS = ""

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
        archives.write_file(path, archive_of(self))

    def _record(self) -> Record:
        raise NotImplementedError

    @classmethod
    def _from_record(cls, record: Record) -> Self:
        raise NotImplementedError


R = TypeVar("R", bound=Result)


def title_of(result: Tabled) -> str:
    return result._TITLE


def family_of(result: Tabled) -> str:
    """The package whose `plots` module draws it."""
    return result._PLOTS or type(result).__module__.split(".")[1]


def tables_of(result: Tabled) -> dict[str, pd.DataFrame]:
    """By the name of each one's CSV file."""
    return result._tables()


def kind_of(result: Result) -> str:
    return result._KIND


def source_of(result: Result) -> str:
    """A sentence that credits the model's authors."""
    return result._SOURCE


def record_of(result: Result) -> Record:
    return result._record()


def archive_of(result: Result) -> bytes:
    """The contents of the saved file."""
    return archives.archive(result._KIND, result._record(), result.software)


def restore(kind: type[R], record: Record) -> R:
    """The result that a saved record holds, with the versions that made it."""
    result = kind._from_record(record)
    result._software = record["software"]
    return result


def inline(record: Record, *names: str) -> Record:
    """A saved result holds its tables. One that named a file would have us read that file."""
    for name in names:
        if not isinstance(record[name], pd.DataFrame | None):
            raise ValueError(f"{name} is not a table")
    return record


def lost_models(*results: object) -> list[str]:
    """What any searches among these say of models that they lost, and that might have won."""
    said = (getattr(result, "lost", None) for result in results)
    return list(dict.fromkeys(text for text in said if isinstance(text, str) and text))
