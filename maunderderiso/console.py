"""Printing to a stream that cannot hold every character, such as a log file on Windows."""

import codecs
import io
import sys
import unicodedata

_HANDLER = "maunderderiso"
_SIGNS = {
    **dict.fromkeys("−–—", "-"),
    **dict.fromkeys("“”", '"'),
    **{"’": "'", "×": "x", "·": "*", "±": "+/-", "→": "->", "…": "...", "∞": "infinity"},
    **{"≤": "<=", "≥": ">=", "²": "^2", "³": "^3", "½": "1/2", "√": "sqrt", "°": "deg"},
    **{"λ": "lambda", "ĉ": "c-hat", "\u0302": "-hat", "\u0304": "-bar"},
}


def _spelt(error: UnicodeError) -> tuple[str | bytes, int]:
    """A sign or a Greek letter by its name, and anything else by its code, so nothing is lost."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    sign, after = error.object[error.start], error.start + 1
    if "\udc80" <= sign <= "\udcff":  # a byte of a file's name that Python could not decode
        return sign.encode("ascii", "surrogateescape"), after
    words = unicodedata.name(sign, "").split()
    if sign not in _SIGNS and len(words) == 4 and words[0] == "GREEK" and words[2] == "LETTER":
        return words[3].lower() if sign.islower() else words[3].title(), after
    return _SIGNS.get(sign) or sign.encode("ascii", "backslashreplace").decode(), after


codecs.register_error(_HANDLER, _spelt)


def _narrow_encoding() -> str | None:
    encoding = getattr(sys.stdout, "encoding", None)
    return encoding if isinstance(encoding, str) and "utf" not in encoding.lower() else None


def printable(text: str) -> str:
    """The text as the standard output can show it."""
    encoding = _narrow_encoding()
    return text.encode(encoding, _HANDLER).decode(encoding, "replace") if encoding else text


def spell_what_cannot_be_printed(*, always: bool = False) -> None:
    """Tables, notes and errors hold σ too. This changes only what would have raised an error.

    A Unicode stream is left alone unless `always`, as it fails only on an undecoded file name.
    """
    stream = sys.stdout
    if not isinstance(stream, io.TextIOWrapper) or stream.closed:
        return
    if (always or _narrow_encoding()) and stream.errors in ("strict", "surrogateescape"):
        stream.reconfigure(errors=_HANDLER)
