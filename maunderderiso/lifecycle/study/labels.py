"""The words that a report uses for stages and covariates. They change no number and no name."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from maunderderiso.errors import Code, StudyError, find_name, suggestion
from maunderderiso.tables import cells, limits, settings


class Remark(Code):
    UNUSED = "No use is made of the label of '{key}', which is no stage or covariate. {nearest}"


class Label(NamedTuple):
    """`rise` follows an amount of a covariate, as "warmer in July" does "1 °C"."""

    label: str = ""
    unit: str = ""
    rise: str = ""


def one_line(text: str, place: str, notes: list[str]) -> str:
    plain = " ".join(cells.printable(text).split())
    if len(plain) <= limits.LABEL:
        return plain
    notes.append(f"{place}: the label is cut to {limits.LABEL} characters. Write a shorter one.")
    return f"{plain[: limits.LABEL - 1]}…"


def read_labels(
    given: object, names: Sequence[str], keys: Iterable[str], place: str, notes: list[str]
) -> dict[str, Label]:
    """A label outlives a column that is taken out of the study, so an unknown name is a note.

    One of the study's own `keys` is refused, as it was written below the section by mistake.
    """
    found = {}
    for key, entry in settings.mapping(given, place).items():
        here = f"{place}.{key}"
        if find_name(key, keys) and not find_name(key, names):
            raise StudyError(
                f"{here}: this setting is among the labels. Move it above all sections."
            )
        parts = entry if isinstance(entry, Mapping) else {"label": entry}
        words = {
            part: one_line(settings.text(text, here), here, notes)
            for part, text in settings.keyed(parts, Label._fields, here).items()
        }
        if name := find_name(key, dict.fromkeys(names)):
            found[name] = Label(**words)
        else:
            notes.append(Remark.UNUSED(key=key, nearest=suggestion(key, names)))
    return found
