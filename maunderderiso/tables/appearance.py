"""Workbook cells that do not look like the number that they store."""

import functools
import re
from typing import Self

# Quoted or escaped text, padding, colours and locales: the parts of a format that are no pattern.
_LITERAL = re.compile(r'"[^"]*"|[\\_*].|\[[^\]<>=]*\]')
STRUCK = "is struck through, but is read like any other. To leave it out, empty it."
STALE = (
    "holds formulas whose stored values may be out of date. Open the workbook, recalculate it "
    "and save it."
)


class Disguised(float):
    """A stored number. `how` follows its column's name, and says what a person sees instead."""

    how: str

    def __new__(cls, value: float, how: str = "") -> Self:
        number = super().__new__(cls, value)
        number.how = how
        return number


def shows_only_year(number_format: str) -> bool:
    return _LITERAL.sub("", number_format).lower().removesuffix(";@") == "yyyy"


@functools.lru_cache(maxsize=1024)
def disguise(number_format: str, sign: int) -> str:
    """How a format misleads about a number of this sign, or "" if it does not."""
    # A format has up to three sections for numbers: positive, negative and zero.
    sections = re.split(r';(?=(?:[^"]*"[^"]*")*[^"]*$)', number_format)
    position = {1: 0, -1: 1, 0: 2}[sign]
    own = position < len(sections) and "@" not in sections[position]
    section = sections[position if own else 0]
    pattern = _LITERAL.sub("", section)
    if not re.search("[0#@]|general" + r"|\?" * abs(sign), pattern, re.I):
        return "shows no number, but stores one, which is read. If it is a gap, empty the cell."
    if "%" in pattern and sign:
        return "is shown as percentages, and is read as the stored fractions: 20% is 0.2."
    if sign and (commas := re.search(r"[0#?](,+)(?![,0#?])", pattern)):
        return (
            f"is shown divided by {1000 ** len(commas[1]):,}, and is read as stored, undivided. "
            "Check that its errors, and any value that you state for it, are in those units."
        )
    signed = re.search(r"[-−(]|\[red", re.sub(r"_.|\[\$.*?\]", "", section), re.I)
    # A format with conditions of its own, such as [>=1000], has no section for negative numbers.
    if sign < 0 and own and not signed and not re.search(r"\[[<>=]", number_format):
        return "is shown with no minus sign, and is read as stored, which is negative."
    return ""
