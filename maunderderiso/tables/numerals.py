"""Numbers as people write them: decimal commas, thousands separators and marks for a gap."""

import re

GAPS = frozenset({"", "na", "n/a", "#n/a", "<na>", "nan", "null", "."})
OTHER_MARK = {".": ",", ",": "."}


def _pattern(decimal: str) -> re.Pattern[str]:
    mark, group = re.escape(decimal), f"[{OTHER_MARK[decimal]} '’\u00a0\u202f\u2009]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+)"
    return re.compile(rf"[+-]?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][+-]?[0-9]+)?")


_PATTERNS = {decimal: _pattern(decimal) for decimal in OTHER_MARK}


def parse(text: str, decimal: str) -> float | None:
    """The number that `text` spells with this decimal mark, or None if it spells none."""
    text = text.replace("−", "-")
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    return float(re.sub(rf"[^0-9eE+\-{decimal}]", "", text).replace(",", "."))


def implied_decimal(text: str) -> str | None:
    """The decimal mark, if only one of the two makes `text` a number."""
    if "." not in text and "," not in text:
        return None
    possible = [decimal for decimal in OTHER_MARK if parse(text, decimal) is not None]
    return possible[0] if len(possible) == 1 else None
