"""The error that bad input raises, and help with wording it."""

import difflib
import re
import unicodedata
from collections.abc import Iterable
from enum import Enum
from typing import TypeVar

T = TypeVar("T")


class StudyError(ValueError):
    """A study, model or saved result cannot be used. The message says where, and what to do."""


class Note(str):
    """A sentence that keeps the code which made it, so that nothing need read its words."""

    code: "Code"


class Code(Enum):
    """What a note is about. Each member's value is its sentence, with {names} to fill in."""

    def __call__(self, **words: object) -> Note:
        note = Note(self.value.format(**words))
        note.code = self
        return note


def code_of(text: str) -> Code | None:
    return text.code if isinstance(text, Note) else None


def fold(name: object) -> str:
    """A name with letter case and spacing taken out of the comparison."""
    return "_".join(unicodedata.normalize("NFC", str(name)).split()).casefold()


def words_of(name: str) -> str:
    """A heading in lower case, with spaces between its words: 'HarvestRate' is 'harvest rate'."""
    return fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", name)).replace("_", " ")


def listing(names: Iterable[object], most: int = 12) -> str:
    """Names joined for a sentence, cut short past `most`."""
    words = [str(name) for name in names]
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most} more"
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def spans(years: Iterable[int]) -> str:
    """Years with their runs contracted: '1972–1974 and 1976'."""
    runs: list[list[int]] = []
    for year in sorted(set(years)):
        if runs and year == runs[-1][1] + 1:
            runs[-1][1] = year
        else:
            runs.append([year, year])
    return listing(str(first) if first == last else f"{first}–{last}" for first, last in runs)


def nearest(name: object, known: Iterable[str]) -> str | None:
    by_fold = {fold(option): option for option in known}
    return next(map(by_fold.get, difflib.get_close_matches(fold(name), by_fold, n=1)), None)


def suggestion(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else the choices."""
    options = list({fold(option): option for option in known}.values())
    if near := nearest(name, options):
        return f"Did you mean '{near}'?"
    return f"The choices are {listing(options)}." if options else "There are none."


def find_name(name: object, known: Iterable[str]) -> str | None:
    """The one known name that `name` spells, apart from letter case and spacing."""
    options = list(known)
    if isinstance(name, str) and name in options:
        return str(name)
    matches = [option for option in options if fold(option) == fold(name)]
    return matches[0] if len(matches) == 1 else None


def match_name(name: object, known: Iterable[str], kind: str, place: str) -> str:
    """As `find_name`, but an unknown name is an error that suggests the near one."""
    options = list(known)
    found = find_name(name, options)
    if found is None:
        raise StudyError(f"{place}: unknown {kind} '{name}'. {suggestion(name, options)}")
    return found


def require_kind(given: object, kind: type[T], place: str, wanted: str) -> T:
    if not isinstance(given, kind):
        raise StudyError(f"{place}: give {wanted}, not {type(given).__name__}.")
    return given
