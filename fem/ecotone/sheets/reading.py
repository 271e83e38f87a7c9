"""Finds a table's header and rows in a text file or a workbook, and reads its numbers."""

import csv
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ecotone.decoding import decode
from ecotone.errors import InputError, suggest
from ecotone.sheets.cells import DATA, Cell, Row, as_number, folded, is_missing, is_number
from ecotone.sheets.separated import SEPARATORS, separated_rows
from ecotone.sheets.workbooks import SIGNATURE, Worksheet, read_worksheets

_HEADER_WITHIN = 200  # rows
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2},[0-9]{3}")
_NUMBERED = re.compile(r"# ?\d+\w*")  # as plots are
_SPREADSHEET_ERROR = re.compile(r"#(n/a|\w+(/0)?[!?])")


@dataclass(frozen=True)
class Sheet:
    """A header and the rows below it. `remarks` are the numbers of the rows that hold only one."""

    name: str
    header: list[str]
    rows: list[Row]
    remarks: list[int]
    separator: str
    merged: frozenset[tuple[int, int]]
    hidden_rows: frozenset[int]
    _read: dict[str, float] = field(default_factory=dict)  # times, places and counts repeat

    def column(self, name: str) -> int | None:
        """Whatever its case, and with or without a unit in brackets."""
        found = _matches(self.header, name)
        if len(found) > 1:
            raise InputError.at(DATA, f"{self.name} has {len(found)} columns called {name!r}. Rename all but one.")
        return found[0] if found else None

    def refusal(self, row: Row, column: int, cause: str) -> InputError:
        cell = row[1][column]
        shown = f"{cell:.12g}" if isinstance(cell, float) else repr(cell[:40]) if cell else "empty"
        return InputError.at(DATA, f"{self.name}, row {row[0]}: {self.header[column]} is {shown}, {cause}")

    def refuse_any(self, rows: Sequence[Row], wrong: ArrayLike, column: int, cause: str) -> None:
        """Raises the refusal of the first of the rows that is marked as wrong, if any is."""
        if np.any(wrong):
            raise self.refusal(rows[int(np.argmax(wrong))], column, cause)

    def numbers(self, rows: Sequence[Row], column: int) -> np.ndarray:
        """NaN where a cell is empty, or says that its value is missing. Raises InputError if one is no number."""
        found = np.array([self.number(row[1][column]) for row in rows], float)
        for index in np.flatnonzero(~np.isfinite(found)).tolist():
            if not is_missing(cell := rows[index][1][column]):
                raise self.refusal(rows[index], column, self._why_no_number(str(cell)))
        return found

    def number(self, cell: Cell) -> float:
        """NaN if it is none, or could be read in two ways."""
        if isinstance(cell, float):
            return cell
        if cell not in self._read:
            self._read[cell] = math.nan if self._is_ambiguous(cell) else as_number(cell, self._decimal_mark or ".")
        return self._read[cell]

    def _is_ambiguous(self, cell: str) -> bool:
        return self._decimal_mark is None and "," in cell and bool(_EITHER_WAY.fullmatch(cell.replace("−", "-")))

    def _why_no_number(self, cell: str) -> str:
        if self._is_ambiguous(cell):
            return "where the comma may mark decimals or thousands. Save it without thousands separators."
        if is_number(cell):
            return f"but other numbers have {self._decimal_mark!r} as their decimal mark. Use one mark throughout."
        if cell.startswith("="):
            return "a formula whose value is not stored. Open the file in a spreadsheet, and save it again."
        return "which is no number. Correct it, or write NA if it is missing."

    @cached_property
    def _decimal_mark(self) -> str | None:
        """That of most numbers which can be read in only one way. Semicolons are what goes with decimal commas."""
        texts = {cell for _, cells in self.rows for cell in cells if isinstance(cell, str)}
        with_comma = {text for text in texts if "," in text and is_number(text)}
        # Without a comma, the first number that needs a point settles it.
        if not with_comma:
            return "." if any(_needs(".", text) for text in texts if "." in text) else None
        points = sum(_needs(".", text) for text in texts if "." in text)
        points += sum(_needs(".", text) for text in with_comma if "." not in text)
        commas = sum(_needs(",", text) for text in texts if "," in text or text.count(".") > 1)
        if points or commas:
            return "." if points >= commas else ","
        return "," if self.separator == ";" else None


def read_sheet(file: Path, needed: Sequence[str], sheet: str | None = None) -> Sheet:
    """The table whose header has the `needed` columns. Titles above it, blank rows and comments are passed over."""
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError.at(DATA, f"{file.name} cannot be read: {error.strerror}.") from None
    return _sheet_in(file.name, content, tuple(needed), sheet)


@lru_cache(2)  # a table is read when its study is checked, and again for each fit
def _sheet_in(file: str, content: bytes, needed: tuple[str, ...], sheet: str | None) -> Sheet:
    if content.startswith(SIGNATURE):
        return _in_workbook(file, content, needed, sheet)
    if sheet is not None:
        raise InputError.at(("sheet",), f"is for workbooks, and {file} is none. Remove it.")
    try:
        lines = re.split(r"\r\n|\r|\n", decode(content).rstrip("\0"))
        start = [line if line.strip(SEPARATORS) else "" for line in lines[: 10 * _HEADER_WITHIN]]
        readings = {separator: list(separated_rows(start, separator)) for separator in SEPARATORS}
    except (InputError, csv.Error):
        raise InputError.at(DATA, f"{file} is neither text nor an .xlsx workbook. Save it as CSV or .xlsx.") from None
    separator, header = next(iter(_headers(file, readings, needed).items()))
    try:
        rows = list(separated_rows(lines, separator))
    except csv.Error:
        raise InputError.at(DATA, f"{file} has a cell too long for a table. Check that it is the right file.") from None
    return _below(file, header, Worksheet(rows), separator)


def _in_workbook(file: str, content: bytes, needed: tuple[str, ...], wanted: str | None) -> Sheet:
    sheets = read_worksheets(file, content, wanted)
    # A sheet's title must not pass for a separator.
    headers = _headers(file, {f"[{title}]": each.rows for title, each in sheets.items()}, needed)
    titles = [title for title in sheets if f"[{title}]" in headers]
    titles = [title for title in titles if sheets[title].visible] or titles
    if len(titles) > 1:
        cause = f"is missing, and several have these columns. Choose from: {', '.join(titles)}."
        raise InputError.at(("sheet",), cause)
    return _below(file, headers[f"[{titles[0]}]"], sheets[titles[0]], "")


def _headers(file: str, readings: Mapping[str, list[Row]], needed: Sequence[str]) -> dict[str, Row]:
    """The header of each reading that has all the needed columns, the likeliest first."""
    candidates = [
        (sum(bool(_matches(row[1], name)) for name in needed), key != " ", _words(row[1]), -index, key, row)
        for key, rows in readings.items()
        for index, row in enumerate(rows[:_HEADER_WITHIN])
        # A title may well have the name of a column among its words.
        if key != " " or all(len(below) == len(row[1]) > 1 for _, below in rows[index + 1 : index + 3])
    ]
    if not candidates:
        raise InputError.at(DATA, f"{file} is empty.")
    candidates.sort(key=lambda each: each[:4], reverse=True)
    nearest = _names(candidates[0][-1])
    for name in needed:
        if not _matches(nearest, name):
            raise InputError.at(DATA, f"{file} has no column {name!r}. {suggest(name, filter(None, nearest))}")
    headers: dict[str, Row] = {}
    for found, *_, key, row in candidates:
        if found == candidates[0][0]:
            headers.setdefault(key, row)
    return headers


def _below(name: str, header_row: Row, source: Worksheet, separator: str) -> Sheet:
    header = _names(header_row)
    again = list(map(folded, header))
    below = [row for row in source.rows if row[0] > header_row[0]]
    remarks = _remarks(below, len(header))
    rows = []
    for number, cells in below:
        if number in remarks or (folded(cells[0]) == again[0] and list(map(folded, cells)) == again):
            continue
        if separator and any(cells[len(header) :]):
            raise InputError.at(
                DATA,
                f"{name}, row {number}: there are {len(cells)} cells under a header of {len(header)}. "
                f"Put quotes round a value that has {separator!r} in it.",
            )
        rows.append((number, cells + [""] * (len(header) - len(cells))))
    return Sheet(name, header, rows, sorted(remarks), separator, source.merged, source.hidden_rows)


def _remarks(rows: Sequence[Row], width: int) -> set[int]:
    """The numbers of rows that are words alone, or that `#` comments out. A label such as `#1` makes no remark."""
    found, marked, first_cells = set(), [], set()
    for number, (first, *others) in rows:
        if width > 1 and first != "" and others.count("") == len(others) and not re.match(r"[-+.\d]", folded(first)):
            found.add(number)
        elif str(first).startswith("#") and not _SPREADSHEET_ERROR.fullmatch(folded(first)):
            marked.append((number, str(first), any(map(is_number, others))))
        else:
            first_cells.add(first)
    among_numbers = bool(marked) and any(re.match(r"\d", folded(cell)) for cell in first_cells)
    for number, first, has_numbers in marked:
        is_label = not first_cells or (_NUMBERED.fullmatch(first) and not among_numbers)
        if not (is_label and has_numbers):
            found.add(number)
    return found


def _names(row: Row) -> list[str]:
    return [" ".join(str(cell).split()) for cell in row[1]]


def _matches(header: Sequence[Cell], name: str) -> list[int]:
    names = [folded(cell).lstrip("# ") for cell in header]
    for spellings, wanted in ((header, name), (names, folded(name)), ([_UNIT.sub("", n) for n in names], folded(name))):
        if found := [index for index, each in enumerate(spellings) if each == wanted]:
            return found
    return []


def _words(cells: Sequence[Cell]) -> int:
    return sum(isinstance(cell, str) and cell[:1].isalpha() and not is_missing(cell) for cell in cells)


def _needs(mark: str, text: str) -> bool:
    """Whether the text is a number only with that decimal mark."""
    other = "," if mark == "." else "."
    return math.isfinite(as_number(text, mark)) and not math.isfinite(as_number(text, other))
