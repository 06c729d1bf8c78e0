"""Bytes to rows of cells: encodings and delimiters."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from maunderderiso.errors import StudyError
from maunderderiso.tables import limits
from maunderderiso.tables.cells import Cell, clean

DELIMITERS = (",", ";", "\t", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Row(NamedTuple):
    """Cells, with the line or spreadsheet row that a person would find them on."""

    number: int
    cells: list[Cell]
    lines: int = 1


def read_bytes(path: Path, most: int = limits.FILE_BYTES) -> bytes:
    try:
        if not path.is_file():
            problem = "is not a file" if path.exists() else "does not exist"
            raise StudyError(f"{path} {problem}. Check its name and folder.")
        limits.require_at_most(
            path.stat().st_size, most, "bytes", str(path), "Check that it is the right file."
        )
        return path.read_bytes()
    except OSError as error:
        raise StudyError(f"{path} cannot be read: {error.strerror}.") from error


def decode(data: bytes, place: str, encoding: str | None, notes: list[str]) -> str:
    """Text by its byte-order mark, the stated encoding, UTF-8 or, with a note, Windows-1252."""
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    head = data[:200]
    if not marked and not encoding and head.count(0) > len(head) // 3:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    tried = [marked or encoding] if marked or encoding else ["utf-8", "cp1252"]
    for name in tried:
        try:
            text = data.decode(str(name))
        except UnicodeError:
            continue
        except (LookupError, ValueError):
            raise StudyError(f"{place}: unknown encoding '{name}'. Try \"cp1252\".") from None
        if "\0" in text:
            break
        if name == "cp1252" and not encoding:
            notes.append(
                f"{place} is not UTF-8 and was read as Windows-1252. If names look wrong, "
                "save it as UTF-8 or set its 'encoding'."
            )
        return text.lstrip("\ufeff").rstrip("\x1a")
    raise StudyError(
        f"{place} is not text in {' or '.join(map(str, tried))}. "
        "Save it as UTF-8 CSV or as .xlsx, or set its 'encoding'."
    )


def delimited_rows(text: str, delimiter: str, place: str) -> Iterator[Row]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]+|[ \t]+(?=\r?$)", "", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 1
    try:
        for cells in reader:
            yield Row(line, list(map(clean, cells)), reader.line_num + 1 - line)
            line = reader.line_num + 1
    except csv.Error as error:
        raise StudyError(f"{place}, row {line}: {error}. Look for an unclosed quote.") from error


def is_workbook(data: bytes, place: str) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise StudyError(f"{place} is an .xls or password-protected workbook. Save it as .xlsx.")
    return data.startswith(b"PK\x03\x04")
