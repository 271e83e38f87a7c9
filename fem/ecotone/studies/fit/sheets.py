"""Reads a table as people save it: text with any usual separator, encoding and decimal mark, or a workbook."""

import codecs
import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path

from ecotone.errors import InputError, suggest

type Cell = str | float
type Row = tuple[int, list[Cell]]  # with its number, as an editor or a spreadsheet shows it

DATA = ("data",)
_SEPARATORS = ",;\t| "
_HEADER_WITHIN = 200  # rows
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—", ".", "?"}
_UNIT = re.compile(r"\s*[(\[].*[)\]]$")
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
_GROUPED = r"[+-]?[1-9][0-9]{{0,2}}([{}][0-9]{{3}})+"


@dataclass(frozen=True)
class Sheet:
    """A header and the rows below it. `notes` are the numbers of the rows that hold only a remark."""

    name: str
    header: list[str]
    rows: list[Row]
    notes: list[int]
    separator: str
    _read: dict[str, float] = field(default_factory=dict)  # times, places and counts repeat

    def column(self, name: str) -> int | None:
        """Whatever its case, and with or without a unit in brackets."""
        found = _matches(self.header, name)
        if len(found) > 1:
            raise InputError.at(DATA, f"{self.name} has {len(found)} columns called {name!r}. Rename all but one.")
        return found[0] if found else None

    def refusal(self, row: Row, column: int, cause: str) -> InputError:
        cell = row[1][column]
        shown = f"{cell:.12g}" if isinstance(cell, float) else repr(cell[:40])
        return InputError.at(DATA, f"{self.name}, row {row[0]}: {self.header[column]} is {shown}, {cause}")

    def number(self, row: Row, column: int) -> float:
        """NaN if the cell is empty, or says that its value is missing."""
        if isinstance(cell := row[1][column], float):
            return cell
        if cell not in self._read:
            self._read[cell] = self._from_text(row, column)
        return self._read[cell]

    def _from_text(self, row: Row, column: int) -> float:
        if (text := folded(row[1][column]).replace("−", "-")) in _MISSING:
            return math.nan
        mark = self._decimal_mark
        if mark is None and re.fullmatch(_GROUPED.format(","), text) and text.count(",") == 1:
            raise self.refusal(
                row, column, "where the comma may mark decimals or thousands. Save it without thousands separators."
            )
        value = _as_number(text, mark or ".")
        if not math.isfinite(value):
            mixed = math.isfinite(_as_number(text, "." if mark == "," else ","))
            raise self.refusal(
                row,
                column,
                f"but other numbers have {mark!r} as their decimal mark. Use one mark throughout."
                if mixed
                else "which is no number. Correct it, or write NA if it is missing.",
            )
        return value

    @cached_property
    def _decimal_mark(self) -> str | None:
        """That of most numbers which can be read in only one way. Semicolons are what goes with decimal commas."""
        texts = set(map(folded, {cell for _, cells in self.rows for cell in cells if isinstance(cell, str)}))
        readable = [{text for text in texts if math.isfinite(_as_number(text, mark))} for mark in ".,"]
        points, commas = len(readable[0] - readable[1]), len(readable[1] - readable[0])
        if points or commas:
            return "." if points >= commas else ","
        return "," if self.separator == ";" and any("," in text for text in readable[1]) else None


@lru_cache(4096)
def folded(cell: Cell) -> str:
    """What two spellings of one word have in common."""
    text = f"{cell:.15g}" if isinstance(cell, float) else cell
    return " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").casefold().split())


def is_missing(cell: Cell) -> bool:
    return folded(cell) in _MISSING


def read_sheet(file: Path, needed: Sequence[str], sheet: str | None = None) -> Sheet:
    """The table whose header has the `needed` columns. Titles above it, blank rows and comments are passed over."""
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError.at(DATA, f"{file.name} cannot be read: {error.strerror}.") from None
    return _sheet_in(file.name, content, tuple(needed), sheet)


@lru_cache(2)  # a table is read when its study is checked, and again for each fit
def _sheet_in(file: str, content: bytes, needed: tuple[str, ...], sheet: str | None) -> Sheet:
    is_workbook = content.startswith(b"PK")
    if sheet is not None and not is_workbook:
        raise InputError.at(("sheet",), f"is for workbooks, and {file} is none. Remove it.")
    readings = dict(_worksheets(file, content, sheet) if is_workbook else _separated(file, content))
    candidates = [
        (sum(bool(_matches(cells, name)) for name in needed), _words(cells), -index, key)
        for key, rows in readings.items()
        for index, (_, cells) in enumerate(rows[:_HEADER_WITHIN])
        # A title may well have the name of a column among its words.
        if key != " " or all(len(below) == len(cells) > 1 for _, below in rows[index + 1 : index + 3])
    ]
    if not candidates:
        raise InputError.at(DATA, f"{file} is empty.")
    found, _, index, key = max(candidates, key=lambda each: (each[0], each[3] != " ", *each[1:3]))
    header = [" ".join(str(cell).split()) for cell in readings[key][-index][1]]
    for name in needed:
        if not _matches(header, name):
            raise InputError.at(DATA, f"{file} has no column {name!r}. {suggest(name, filter(None, header))}")
    if is_workbook and len(sheets := dict.fromkeys(each[3] for each in candidates if each[0] == found)) > 1:
        raise InputError.at(
            ("sheet",), f"is missing, and several have these columns. Choose from: {', '.join(sheets)}."
        )
    return _body(file, header, readings[key][1 - index :], "" if is_workbook else key)


def _body(name: str, header: list[str], below: Iterable[Row], separator: str) -> Sheet:
    rows, notes, again = [], [], list(map(folded, header))
    for number, cells in below:
        filled = [cell for cell in cells if cell != ""]
        alone = len(filled) == 1 < len(header) and cells[0] != "" and not re.match(r"[-+.\d]", folded(cells[0]))
        if alone or (str(cells[0]).startswith("#") and not is_missing(cells[0])):
            notes.append(number)
        elif separator and any(cell != "" for cell in cells[len(header) :]):
            raise InputError.at(
                DATA,
                f"{name}, row {number}: there are {len(cells)} cells under a header of {len(header)}. "
                f"Put quotes round a value that has {separator!r} in it.",
            )
        elif list(map(folded, cells)) != again:
            rows.append((number, cells + [""] * (len(header) - len(cells))))
    return Sheet(name, header, rows, notes, separator)


def _matches(header: Sequence[Cell], name: str) -> list[int]:
    names = [folded(cell).lstrip("# ") for cell in header]
    for spellings, wanted in ((header, name), (names, folded(name)), ([_UNIT.sub("", n) for n in names], folded(name))):
        if found := [index for index, each in enumerate(spellings) if each == wanted]:
            return found
    return []


def _words(cells: Sequence[Cell]) -> int:
    return sum(isinstance(cell, str) and cell[:1].isalpha() and not is_missing(cell) for cell in cells)


def _as_number(text: str, mark: str) -> float:
    """With that decimal mark, and thousands perhaps set off by the other mark, a space or an apostrophe."""
    whole, point, rest = text.partition(mark)
    groups = ("," if mark == "." else ".") + " '’"
    if re.fullmatch(_GROUPED.format(groups), whole):
        whole = re.sub(f"[{groups}]", "", whole)
    elif mark == "," and "." in whole:
        return math.nan
    return float(plain) if _PLAIN.fullmatch(plain := whole + "." * bool(point) + rest) else math.nan


def _separated(name: str, content: bytes) -> Iterator[tuple[str, list[Row]]]:
    """The rows that each separator would give."""
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    try:
        text = content.decode(encoding)
    except UnicodeError:
        text = content.decode("cp1252", errors="replace")
    if "\0" in text:
        raise InputError.at(DATA, f"{name} is neither text nor an .xlsx workbook. Save it as CSV or as .xlsx.")
    for separator in _SEPARATORS:
        lines: Iterable[str] = io.StringIO(text.rstrip("\x1a"), newline="")
        reader = csv.reader(
            map(str.strip, lines) if separator == " " else lines, delimiter=separator, skipinitialspace=True
        )
        try:
            rows: list[Row] = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
        except csv.Error:
            raise InputError.at(DATA, f"{name}, row {reader.line_num}: a quote above is never closed.") from None
        yield separator, _filled(rows)


def _worksheets(name: str, content: bytes, wanted: str | None) -> list[tuple[str, list[Row]]]:
    import openpyxl

    def plain(value: object) -> Cell:
        return float(value) if isinstance(value, int | float) else "" if value is None else str(value).strip()

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not know
            book = openpyxl.load_workbook(io.BytesIO(content), data_only=True)
    except Exception:  # a damaged archive fails in many ways
        raise InputError.at(DATA, f"{name} is no .xlsx workbook, or is damaged. Save it again, or as CSV.") from None
    if wanted is not None and wanted not in book.sheetnames:
        raise InputError.at(("sheet",), f"{name} has no sheet {wanted!r}. {suggest(wanted, book.sheetnames)}")
    return [
        (sheet.title, _filled((number, list(map(plain, cells))) for number, cells in enumerate(sheet.values, 1)))
        for sheet in book.worksheets
        if wanted in (None, sheet.title)
    ]


def _filled(rows: Iterable[Row]) -> list[Row]:
    return [row for row in rows if any(cell != "" for cell in row[1])]
