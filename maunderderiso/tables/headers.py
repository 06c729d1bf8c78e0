"""Finding a table's header and rows in a text file, a workbook or a data frame."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import pandas as pd

from maunderderiso.errors import (
    StudyError,
    find_name,
    fold,
    listing,
    nearest,
    spans,
    suggestion,
)
from maunderderiso.tables import files, limits
from maunderderiso.tables.cells import Cell, as_text, clean, is_number
from maunderderiso.tables.files import Row
from maunderderiso.tables.workbook import Sheet, Workbook

_HEADER_SEARCH_ROWS = 100


class NoHeaderError(StudyError):
    """A table has no column of the name that was asked for."""


@dataclass
class Grid:
    """Cells under their names. `remarks` say what was left out or filled in."""

    place: str
    header: list[str]
    rows: list[Row]
    remarks: list[str]
    delimiter: str = ""
    index_levels: list[str] = field(default_factory=list)


def row_list(numbers: Iterable[int]) -> str:
    distinct = set(numbers)
    return f"row{'s' * (len(distinct) > 1)} {spans(distinct)}"


def from_frame(frame: pd.DataFrame, place: str, *, checked: bool, named_rows: bool) -> Grid:
    _check_size(len(frame), frame.shape[1], place)
    names = [_column_name(name) for name in frame.columns]
    columns = [frame.iloc[:, position].tolist() for position in range(len(names))]
    levels, remarks = [], []
    for position, level in enumerate(frame.index.names):
        values, name = frame.index.get_level_values(position), _column_name(level)
        same = find_name(name, names)
        if name and same is None:
            levels.append(name)
            names.append(name)
            columns.append(values.tolist())
        elif name and same:
            if list(map(clean, values.tolist())) != list(map(clean, columns[names.index(same)])):
                remarks.append(f"its index and a column are both '{name}'; the column is read.")
        elif frame.index.nlevels > 1 or (not pd.api.types.is_integer_dtype(values) and len(values)):
            remarks.append("an index with no name is not read. To use it, name it.")
    rows = [Row(n, list(map(clean, row))) for n, row in enumerate(zip(*columns, strict=True), 1)]
    comments = [] if checked else [row for row in rows if _is_comment(row.cells)]
    # A frame has no comments of its own, so '# 4' among other names is a name.
    firsts = [row.cells[0] for row in rows if not _is_comment(row.cells) and row.cells[0] != ""]
    if comments and named_rows and not (firsts and all(map(is_number, firsts))):
        if named := [row.number for row in comments if len(_filled(row.cells)) > 1]:
            remarks.append(f"what starts with '#', in {row_list(named)}, is read as data.")
        comments = [row for row in comments if len(_filled(row.cells)) == 1]
    if swallowing := [row.number for row in rows if _holds_rows(row.cells, ",", len(names))]:
        remarks.append(
            f"a cell of {row_list(swallowing)} seems to hold other rows. Look for a stray quote "
            "in the file that the frame was read from."
        )
    grid = _assemble(place, names, rows, remarks, {row.number for row in comments})
    grid.index_levels = levels
    return grid


def _column_name(name: object) -> str:
    parts = name if isinstance(name, tuple) else (name,)
    return " ".join(filter(None, (as_text(clean(part)) for part in parts)))


def _filled(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if cell != ""]


def _is_comment(cells: Sequence[Cell]) -> bool:
    return bool(cells) and isinstance(cells[0], str) and cells[0][:2] in ("#", "# ", "##")


def _comments(rows: Sequence[Row], width: int) -> set[int]:
    """Rows that start with '# ', unless all do: then the first column holds names like '# 4'."""
    marked = [row for row in rows if _is_comment(row.cells)]
    if not any(_filled(row.cells) and not _is_comment(row.cells) for row in rows):
        marked = [row for row in marked if len(row.cells) < width or len(_filled(row.cells)) < 2]
    return {row.number for row in marked}


def _header_position(rows: Iterable[Row], key: str, *, commented: bool = False) -> int | None:
    """The first row with the key, unless that is a title and a fuller row of names follows."""
    best, best_score = None, (0, 0)
    for position, row in enumerate(itertools.islice(rows, _HEADER_SEARCH_ROWS)):
        words = [
            fold(cell) for cell in _filled(_uncommented(row.cells) if commented else row.cells)
        ]
        if len(words) < 2 or fold(key) not in words or (words[0][:1] == "#" and not commented):
            continue
        score = (len(words), sum(word[:1].isalpha() for word in words))
        if best is None or (score > best_score and not any(map(is_number, words))):
            best, best_score = position, score
    return best


def _uncommented(cells: Sequence[Cell]) -> list[Cell]:
    """Without the mark that NumPy puts before a header, as in '# year,index'."""
    return [re.sub(r"^#\s*(?=\w)", "", as_text(cell)) for cell in cells[:1]] + list(cells[1:])


def names_a_brood(name: str) -> bool:
    return bool(re.search(r"brood(?!_?stock)|cohort|year.?class|^(by|byr|b\.y\.?)$", fold(name)))


def brood_caution(key: str, names: Iterable[str]) -> str:
    """A warning for a column of brood years, which a user might otherwise just rename 'year'."""
    if key != "year" or not any(map(names_a_brood, names)):
        return ""
    return (
        " But if the fish return at several ages, first move their ages, catches and runs from "
        "the brood year to the calendar year in which they came back."
    )


def _no_header(place: str, key: str, rows: Iterable[Row], more: str = "") -> StudyError:
    def names(row: Row) -> list[str]:
        return [as_text(cell)[:40] for cell in _filled(row.cells) if not is_number(cell)]

    listed = list(rows)
    if not any(_filled(row.cells) for row in listed):
        return NoHeaderError(
            f"{place} is empty. It needs a header row with a column '{key}'.{more}"
        )
    fullest = max(listed, key=lambda row: len(names(row)))
    return NoHeaderError(
        f"{place}: found no header row with a column '{key}' and at least one other. "
        f"{suggestion(key, names(fullest))} Rename the column, or map it in the "
        f"study file.{brood_caution(key, names(fullest))}{more}"
    )


def _above(rows: Sequence[Row]) -> list[str]:
    titles = [r.number for r in rows if _filled(r.cells) and str(r.cells[0])[:4] != "sep="]
    return [f"what is above the header, in {row_list(titles)}, is not read."] if titles else []


def from_text(text: str, place: str, key: str, *, ragged: bool) -> Grid:
    _check_size(max(text.count("\n"), text.count("\r")), 0, place)
    for commented, delimiter in itertools.product((False, True), files.DELIMITERS):
        found = files.delimited_rows(text, delimiter, place)
        position = _header_position(found, key, commented=commented)
        if position is None:
            continue
        every = list(files.delimited_rows(text, delimiter, place))
        header, *rows = every[position:]
        names = _uncommented(header.cells) if commented else header.cells
        names = names[1:] if delimiter == " " and names[0] == "#" else names
        remarks = _above(every[:position]) + _quotes(every[position:], delimiter, place)
        names = [""] * _has_row_names(names, rows, text) + names
        grid = _assemble(place, names, rows, remarks, _comments(rows, len(names)), ragged=ragged)
        grid.delimiter = delimiter
        return grid
    heads = (itertools.islice(files.delimited_rows(text, d, place), 20) for d in ",;\t")
    raise _no_header(place, key, itertools.chain(*heads))


def _holds_rows(cells: Sequence[Cell], delimiter: str, width: int) -> bool:
    """Whether a cell that spans lines has the parts of a row, and holds a number or ends as one."""
    for cell in cells:
        if isinstance(cell, str) and ("\n" in cell or "\r" in cell):
            parts = re.split(f"[\r\n{re.escape(delimiter)}]", cell)
            opens_a_cell = cell.rstrip("\r\n").endswith(delimiter)
            if len(parts) >= width and (opens_a_cell or any(is_number(p.strip()) for p in parts)):
                return True
    return False


def _quotes(rows: Sequence[Row], delimiter: str, place: str) -> list[str]:
    """A quote that opens a cell takes in every line up to the next quote."""
    remarks, width = [], len(_filled(rows[0].cells))
    for row in (row for row in rows if row.lines > 1):
        lines = f"lines {row.number}–{row.number + row.lines - 1}"
        # Trimming took the line break from a cell that began with it.
        spanning = [cell for cell in map(str, row.cells) if "\n" in cell or "\r" in cell]
        if _holds_rows(spanning or [f"{cell}\n" for cell in row.cells], delimiter, width):
            raise StudyError(
                f'{place}, row {row.number}: a quote (") joins {lines} into one row. Close or '
                "delete the quote, and write out what a ditto mark stands for."
            )
        remarks.append(lines)
    joined = f"quotes join {listing(remarks)} into one row each. If a quote is stray, delete it."
    return [joined] if remarks else []


def _has_row_names(header: Sequence[Cell], rows: list[Row], text: str) -> bool:
    """R's write.table starts each row with a name, for which the header has no cell."""
    rows = [row for row in rows if any(row.cells)]
    if not rows or any(len(row.cells) != len(header) + 1 for row in rows):
        return False
    numbered = all(row.cells[0] == str(n) for n, row in enumerate(rows, 1))
    quoted = f'\n"{rows[0].cells[0]}"' in text and any(row.cells[-1] for row in rows)
    return numbered or quoted


def from_workbook(data: bytes, place: str, sheet: object, role: str, key: str) -> Grid:
    book = Workbook(data, place)
    titles = book.titles
    title = find_name(role, titles) if sheet is None else find_name(str(sheet), titles)
    others = f" The workbook's sheets are {listing(titles, 40)}; the option 'sheet' chooses one."
    if title is None and sheet is not None:
        near = nearest(sheet, titles)
        guess = f" Did you mean '{near}'?" if near else ""
        raise StudyError(f"{place}: unknown sheet '{sheet}'.{guess}{others}")
    if title is None:
        heads = {name: book.head(name, _HEADER_SEARCH_ROWS) for name in titles}
        holding = [name for name in titles if _header_position(heads[name], key) is not None]
        if len(holding) > 1:
            raise StudyError(
                f"{place}: the sheets {', '.join(holding)} could each be the {role} table. "
                f'Name one in the study file: {role} = {{ file = ..., sheet = "{holding[0]}" }}.'
            )
        title = (holding or titles)[0]
    place, found = f"{place}, sheet '{title}'", book.sheet(title)
    rows, merges = found.rows, found.merges
    position = _header_position(rows, key)
    if position is None:
        position = _header_position(rows, key, commented=True)
    if position is None:
        raise _no_header(place, key, rows[:20], others * (len(titles) > 1))
    header, *body = rows[position:]
    remarks = _above(rows[:position]) + _out_of_sight(found, header, body)
    if merged := [merge.name for merge in merges if merge.last_row > header.number]:
        remarks.append(
            f"the cells {listing(merged, 6)} are merged. Each value is read in every row that it "
            "spans, and in its first column only."
        )
    names = header.cells if find_name(key, map(str, header.cells)) else _uncommented(header.cells)
    return _assemble(place, names, body, remarks, _comments(body, 0))


def _out_of_sight(sheet: Sheet, header: Row, body: Sequence[Row]) -> list[str]:
    remarks = ["the sheet is hidden. Check that it is the one that you mean."] * sheet.hidden
    rows = [row.number for row in body if row.number in sheet.hidden_rows and _filled(row.cells)]
    names = _filled([name for at, name in enumerate(header.cells) if at in sheet.hidden_columns])
    hidden = [row_list(rows)] * bool(rows) + [f"column '{as_text(name)}'" for name in names]
    if hidden:
        remarks.append(
            f"what is hidden or filtered out, in {listing(hidden)}, is treated like the rest. To "
            "leave it out, copy the visible cells to a new sheet."
        )
    return remarks


def _check_size(rows: int, columns: int, place: str) -> None:
    limits.require_at_most(rows, limits.ROWS, "rows", place, "Summarise or split the data.")
    limits.require_at_most(columns, limits.COLUMNS, "columns", place, "Delete the unused ones.")


def _assemble(
    place: str,
    header: Sequence[Cell],
    rows: Iterable[Row],
    remarks: list[str],
    comments: set[int],
    *,
    ragged: bool = True,
) -> Grid:
    """Drop empty rows, comments and unnamed margins, and refuse whatever else does not line up."""
    _check_size(0, len(header), place)
    names = [as_text(name) for name in header]
    # pandas calls R's column of row names "Unnamed: 0".
    named = [position for position, name in enumerate(names) if name not in ("", "Unnamed: 0")]
    for name, count in Counter(fold(names[position]) for position in named).items():
        if count > 1:
            raise StudyError(f"{place}: {count} columns are called '{name}'. Rename all but one.")
    width = max((position + 1 for position, name in enumerate(names) if name), default=0)
    unnamed = sorted(set(range(width)) - set(named))
    kept, repeats, margin, titles = [], [], False, [names[position] for position in named]
    for number, cells, _ in rows:
        filled = [position for position, cell in enumerate(cells) if cell != ""]
        if not filled or number in comments:
            continue
        if (len(cells) < width and not ragged) or (filled[-1] >= width and not ragged):
            raise StudyError(
                f"{place}, row {number}: {max(filled[-1] + 1, min(len(cells), width))} cells under "
                f"{width} column names. Give every row one cell for each name, put quotes round "
                "numbers that hold commas, and start a row of notes with '# '."
            )
        for position in filled:
            if position >= width or (position and not names[position]):
                raise StudyError(
                    f"{place}, row {number}: column {position + 1} holds "
                    f"'{str(cells[position])[:60]}' but has no name. Name the column in the one "
                    "header row, or delete it. If a cell holds a comma, put quotes round the cell."
                )
        cells = cells + [""] * (width - len(cells))
        margin = margin or any(cells[position] != "" for position in unnamed)
        chosen = [cells[position] for position in named]
        if chosen == titles and len(chosen) > 1:
            repeats.append(number)
        else:
            kept.append(Row(number, chosen))
    if comments:
        remarks.append(f"what starts with '#', in {row_list(comments)}, is a comment and not read.")
    if repeats:
        remarks.append(f"the header is repeated in {row_list(repeats)}, and not read as data.")
    if margin:
        remarks.append("a column with no name is taken for row names, and not read.")
    return Grid(place, titles, kept, remarks)
