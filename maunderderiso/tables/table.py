"""One table, whose every cell knows where it came from.

Every reader takes its columns through `Table`, so that each guard holds in every column.
"""

import difflib
import math
import re
from collections import Counter
from collections.abc import Container, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from maunderderiso.errors import StudyError, find_name, listing, suggestion
from maunderderiso.tables import cells, gap_codes, headers, numerals, totals
from maunderderiso.tables.appearance import Disguised
from maunderderiso.tables.cells import Cell
from maunderderiso.tables.files import Row

# What R, pandas, databases and people call a column that numbers the rows.
_COUNTER = re.compile(
    r"x(\.?1)?|v1|\.*\d|unnamed:\d+(\.\d)?|column1|level\d|index|#|n[or]\.?|obs|(object|f)?id"
    r"|(row|record)\.?(id|names?|no|num|number)?"
)
_SPREADSHEET_ERROR = re.compile(r"#(REF!|VALUE!|DIV/0!|NAME\?|NUM!|NULL!|SPILL!|##+)")
# The variance of larger numbers would overflow.
_LARGEST = 1e100
_PLACE = re.compile("pop|stock|river|stream|basin|site|station|region|area|species", re.I)
_DITTOS = ('"', "''", "〃", "”", "“", "ditto")
_LIKE_A_GAP = re.compile(r"[-–—?*]+|n\.?d\.?|n\.a\.?|missing|unknown|-99+(\.9+)?", re.I)


class GapCodeError(StudyError):
    """A column holds a number that can only stand for a gap."""


@dataclass
class Table:
    place: str
    header: list[str]
    rows: list[Row]
    delimiter: str = ""
    decimal: str | None = None
    missing: tuple[Cell, ...] = ()
    # The table's own names for the columns that we ask for.
    aliases: dict[str, str] = field(default_factory=dict)
    # What notes call the table. They are saved with results, so this holds no folder.
    title: str = "the table"
    notes: list[str] = field(default_factory=list)
    checked: bool = False
    index_levels: list[str] = field(default_factory=list)
    used: set[str] = field(default_factory=set)
    # The remedy for a cell such as "<10", which a reader with detection limits replaces.
    below_limit: str = "Enter your best value for it, such as half of that limit."

    def find(self, name: str) -> str | None:
        return self.aliases.get(name) or find_name(name, self.header)

    def require(self, name: str) -> str:
        found = self.find(name)
        if found is None:
            advice = suggestion(name, self.header) + headers.brood_caution(name, self.header)
            raise headers.NoHeaderError(f"{self.place}: no column '{name}'. {advice}")
        return found

    def where(self, row: int, column: str) -> str:
        return f"{self.place}, row {self.rows[row].number}, column '{column}'"

    def error(self, row: int, column: str, message: str) -> StudyError:
        return StudyError(f"{self.where(row, column)}: {message}")

    def duplicate(self, row: int, first: int, column: str, same: str, remedy: str) -> StudyError:
        """Two rows with one key. `remedy` is for two measurements of the same thing."""
        pairs = zip(self.header, self.rows[first].cells, self.rows[row].cells, strict=True)
        differing = [pair for pair in pairs if pair[1] != pair[2]]
        if not differing:
            remedy = f"If one is a copy, delete it. Otherwise: {remedy}"
        for name, one, other in differing:
            words = all(cell != "" and not cells.is_number(cell) for cell in (one, other))
            if name not in self.used and (words or _PLACE.search(name)):
                remedy = (
                    f"They differ in column '{name}' ('{cells.as_text(one)[:40]}' and "
                    f"'{cells.as_text(other)[:40]}'), which is not read. If those are different "
                    f"populations, give each a study of its own. Otherwise: {remedy}"
                )
                break
        message = f"a duplicate of row {self.rows[first].number}: {same}. {remedy}"
        return self.error(row, column, message)

    def note(self, remark: str) -> None:
        """Record, once, something about this table that its reader's result should print."""
        note = f"In {self.title}, {remark}"
        if not self.checked and note not in self.notes:
            self.notes.append(note)

    def row_list(self, rows: Iterable[int]) -> str:
        return headers.row_list(self.rows[row].number for row in rows)

    def account(self, optional: Iterable[str] = ()) -> None:
        """Name the columns that nothing read, and near misses of an absent `optional` one."""
        unused = [name for name in self.header if name not in self.used]
        if not unused:
            return
        absent = {_letters(name): name for name in optional if not self.find(name)}
        quoted = listing((f"'{name}'" for name in unused), len(unused))
        remark = f"column {quoted} is" if len(unused) == 1 else f"columns {quoted} are"
        remark += " not used."
        for name in unused:
            for near in difflib.get_close_matches(_letters(name), absent, 1, 0.75):
                remark += f" If '{name}' is meant as '{absent[near]}', rename it."
        self.note(remark)

    def _cells(self, column: str) -> list[Cell]:
        position = self.header.index(column)
        return [row.cells[position] for row in self.rows]

    def rough(self, column: str) -> np.ndarray:
        """A column's numbers, unchecked and with NaN for all else. It is not marked as used."""
        values = np.array([cells.as_number(cell) for cell in self._cells(column)], float)
        return np.where(np.isin(values, self._gap_codes), np.nan, values)

    def counts_rows(self, column: str) -> bool:
        """Whether a column is 1, 2, 3 and so on, from 0 or 1, in any order."""
        values = np.sort(self.rough(column))
        return len(values) > 3 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))

    def is_row_numbers(self, column: str) -> bool:
        """Whether both its name and its values say that a column only numbers the rows."""
        if self.checked or not _COUNTER.fullmatch(cells.label_key(column)):
            return False
        values = self.rough(column)
        # Rows that were picked from a longer table keep their numbers.
        rising = np.all(values % 1 == 0) and np.all(np.diff(values) > 0) and len(values) > 7
        return self.counts_rows(column) or bool(rising and np.median(np.diff(values)) <= 3)

    def is_remarks(self, column: str) -> bool:
        """Whether a column holds only words, or is an empty one that pandas had to name."""
        filled = [c for c in self._cells(column) if str(c).casefold() not in numerals.GAPS]
        if not filled:
            return not self.checked and column.startswith("Unnamed: ")
        return all(type(cell) is str and cell[0].isalpha() for cell in filled)

    def texts(self, column: str) -> list[str]:
        """A column of names, with "" for a gap."""
        self.used.add(column)
        found = self._cells(column)
        words = list(map(cells.as_text, found))
        if self.checked:
            return ["" if word == "NA" else word for word in words]
        for row, cell in enumerate(found):
            if isinstance(cell, str) and cell:
                self._refuse_stand_in(cell, row, column)
        # A station may be numbered 99 in a table whose counts use 99 for a gap.
        declared = {cells.as_text(c) for c in self.missing if not cells.as_number(c) >= 0}
        gaps = {
            word
            for word in set(words)
            if word in declared or (word.casefold() in numerals.GAPS and word not in ("Na", "Nan"))
        }
        return ["" if word in gaps else word for word in words]

    def labels(self, column: str, gaps: Container[str] = ()) -> list[str]:
        """As `texts`, with one spelling, the commonest, for each label. `gaps` adds marks."""
        texts = self.texts(column)
        if self.checked:
            return list(map(cells.without_point, texts))
        counts = Counter(text for text in texts if text and text.casefold() not in gaps)
        spellings: dict[str, list[str]] = {}
        for text in sorted(counts, key=lambda text: (-counts[text], text)):
            spellings.setdefault(cells.label_key(text), []).append(text)
        chosen = {t: cells.without_point(same[0]) for same in spellings.values() for t in same}
        if merged := [" = ".join(map(repr, s)) for s in spellings.values() if len(s) > 1]:
            self.note(f"column '{column}' has spellings read as one label: {listing(merged, 6)}.")
        labels = set(chosen.values())
        padded = [t for t in labels if re.fullmatch(r"0+[1-9]\d*", t) and t.lstrip("0") in labels]
        if padded:
            self.note(
                f"column '{column}' has both '{min(padded)}' and '{min(padded).lstrip('0')}', "
                "which are read as different labels."
            )
        for label in sorted(filter(_LIKE_A_GAP.fullmatch, labels)):
            self.note(f"'{label}' in column '{column}' is read as a label, and not as a gap.")
        return [chosen.get(text, "") for text in texts]

    def numbers(self, column: str) -> np.ndarray:
        """A column of numbers, with NaN for a gap."""
        self.used.add(column)
        found = self._cells(column)
        pointed = any(isinstance(cell, str) and "." in cell for cell in found)
        comma_locale = pointed and self._comma_locale(found)
        values = np.array(
            [self._number(cell, row, column, comma_locale) for row, cell in enumerate(found)], float
        )
        values[np.isin(values, self._gap_codes)] = np.nan
        if self.checked:
            return values
        sure, doubtful = gap_codes.far_off(values)
        for row in np.flatnonzero(np.isin(values, sure))[:1]:
            raise GapCodeError(
                f"{self.where(row, column)}: {values[row]:.10g} looks like a code for a missing "
                f"value. Leave the cell empty, or set missing = [{values[row]:.10g}] for this "
                f"table. If it is real, write it as {values[row] * (1 + 1e-6):.7g}."
            )
        for code in doubtful:
            self.note(
                f"column '{column}' has {code:.10g} in "
                f"{self.row_list(np.flatnonzero(values == code))}, which may be a code or a slip "
                f"but is read as a number. If it marks a gap, set missing = [{code:.10g}]."
            )
        disguises: dict[str, list[int]] = {}
        for row, cell in enumerate(found):
            if isinstance(cell, Disguised) and not np.isnan(values[row]):
                disguises.setdefault(cell.how, []).append(row)
        for how, rows in disguises.items():
            self.note(f"column '{column}' ({self.row_list(rows)}) {how}")
        if self.is_row_numbers(column):
            self.note(f"column '{column}' is read as data, but it seems only to number the rows.")
        return values

    def years(self, column: str) -> np.ndarray:
        for row, cell in enumerate(self._cells(column)):
            if isinstance(cell, str) and re.fullmatch(r"\d{4} ?[-–/_] ?(\d{1,2}|\d{4})", cell):
                raise self.error(
                    row,
                    column,
                    f"'{cell}' is not a number. Write a season as one of its years, such as "
                    f"{cell[:4]}, and choose it the same way in every table.",
                )
        years = self.numbers(column)
        for row in np.flatnonzero(~(years == np.round(years)) | (np.abs(years) > 1e6))[:1]:
            found = "is empty" if np.isnan(years[row]) else f"{years[row]:g} is not a whole year"
            remedy = "Enter it. Delete the row only if it holds no data, as a row of units does."
            raise self.error(row, column, f"the year {found}. {remedy}")
        return years.astype(int)

    @cached_property
    def _gap_codes(self) -> np.ndarray:
        """The declared codes, also as a 32-bit column would hold them."""
        declared = np.array([cells.as_number(code) for code in self.missing], float)
        with np.errstate(over="ignore"):
            return np.concatenate([declared, declared.astype(np.float32)])

    def _refuse_stand_in(self, text: str, row: int, column: str) -> None:
        """Refuse a cell that only points to its value."""
        if isinstance(text, cells.UnsavedFormula):
            remedy = (
                "Open the workbook, recalculate it (Ctrl+Shift+F9 in LibreOffice) and save it, so "
                "that the formula's value is stored."
            )
            raise self.error(row, column, f"'{text[:60]}' has no value. {remedy}")
        if text in self.missing:
            return
        if text[0] == "#" and _SPREADSHEET_ERROR.fullmatch(text):
            remedy = "Enter the value, or empty the cell if nothing was measured."
            raise self.error(row, column, f"'{text}' is a spreadsheet's error. {remedy}")
        if text.casefold() in _DITTOS:
            raise self.error(row, column, f"{text} is a ditto mark. Write out what it stands for.")

    def _number(self, cell: Cell, row: int, column: str, comma_locale: bool) -> float:
        value: float | None
        if not isinstance(cell, str):
            value = float(cell) if abs(cell) < 1e308 else None
        elif cell.casefold() in numerals.GAPS or cell in self.missing:
            return math.nan
        else:
            value = self._parse(cell, row, column, comma_locale)
        if value is not None and (abs(value) < _LARGEST or (self.checked and math.isfinite(value))):
            return value
        if cell in self.missing or value in self.missing:
            return math.nan
        if value is not None and math.isfinite(value):
            message = f"{value:g} is too large to be real. If it marks a gap, empty the cell."
            raise self.error(row, column, message)
        text = str(cell)[:60]
        self._refuse_stand_in(cell if isinstance(cell, str) else text, row, column)
        raise self.error(row, column, f"'{text}' is not a number. {self._remedy(text)}")

    def _remedy(self, text: str) -> str:
        """Advice for a cell that is no number. Emptying one that says something would lose data."""
        if text.startswith(("<", "≤")):
            return self.below_limit
        if text.endswith("%"):
            return "Write every percentage in this column as a fraction: 0.2 for 20%."
        if re.match(r"\d{4}-\d\d(-\d\d|$)|\d\d:\d\d:", text):
            return (
                "Enter a number, such as the year alone, in place of the date. If a spreadsheet "
                "made a date of a number, format the cell as a number and type it again."
            )
        if totals.is_summary(text):
            return "If this row is a summary of others, delete it."
        if _LIKE_A_GAP.fullmatch(text):
            return (
                f'If it marks a gap, empty the cell or set missing = ["{text}"] for this table. '
                "If it means that none were found, enter 0."
            )
        if re.search(r"\d", text):
            return "Enter one number alone, and put any unit or remark in a column of its own."
        return "Enter a number, with 0 for none. Leave the cell empty only if nothing was measured."

    def _parse(self, text: str, row: int, column: str, comma_locale: bool) -> float | None:
        decimal = self.decimal or self._implied_decimal
        value = numerals.parse(text, decimal or ".")
        other = numerals.parse(text, numerals.OTHER_MARK[decimal or "."])
        if value is None and other is not None:
            raise self.error(
                row,
                column,
                f"'{text}' does not use this table's decimal mark, '{decimal or '.'}'. "
                "Write every number the same way.",
            )
        # A lone point is a decimal point, except where something hints at a comma locale.
        doubtful = not self.decimal and (
            (decimal is None and ("," in text or comma_locale)) or len(self._marks) > 1
        )
        if doubtful and None not in (value, other) and value != other:
            raise self.error(
                row,
                column,
                f"'{text}' could be {value:g} or {other:g}. Remove thousands separators, or set "
                'decimal = "." or decimal = "," for this table in the study file.',
            )
        if value != other and other is not None and not self.decimal and self._stray(text, column):
            self.note(
                f"'{text}' in column '{column}' is read as {value:g}, among whole numbers. If it "
                f"is {other:g}, remove its separator."
            )
        return value

    def _stray(self, text: str, column: str) -> bool:
        """Whether `text` is the first of a column's 1.234s, where all else is like 987."""
        if column not in self._strays:
            texts = [cells.as_text(cell) for cell in self._cells(column) if cells.is_number(cell)]
            mark = re.escape(self._implied_decimal or ".")
            marked = [t for t in texts if re.fullmatch(rf"[1-9]\d{{0,2}}{mark}\d{{3}}", t)]
            whole = [t for t in texts if t.isdecimal()]
            alone = len(marked) + len(whole) == len(texts) and any(len(t) > 2 for t in whole)
            self._strays[column] = marked[0] if marked and alone else ""
        return text == self._strays[column]

    @cached_property
    def _strays(self) -> dict[str, str]:
        return {}

    def _comma_locale(self, found: Sequence[Cell]) -> bool:
        """Semicolons between cells, or whole numbers such as 987 beside others such as 1.234."""
        if self.delimiter in (",", ";"):
            return self.delimiter == ";"
        return any(re.fullmatch("0*[1-9][0-9]+", cells.as_text(cell)) for cell in found)

    @cached_property
    def _marks(self) -> Counter[str | None]:
        texts = (cell for row in self.rows for cell in row.cells if isinstance(cell, str))
        return Counter(filter(None, map(numerals.implied_decimal, texts)))

    @property
    def _implied_decimal(self) -> str | None:
        return max(self._marks, key=self._marks.__getitem__, default=None)


def _letters(name: str) -> str:
    return re.sub(r"\W", "", cells.label_key(name))
