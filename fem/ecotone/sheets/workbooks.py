"""The sheets of an xlsx workbook, as a spreadsheet shows them."""

import io
import warnings
from typing import Any, NamedTuple

from ecotone.errors import InputError, suggest
from ecotone.sheets.cells import DATA, Cell, Row

SIGNATURE = b"PK\x03\x04"


class Worksheet(NamedTuple):
    """merged: the row's number and the column of each cell that shows the value of one above it.
    hidden_rows: their numbers. visible: whether the sheet itself is.
    """

    rows: list[Row]
    merged: frozenset[tuple[int, int]] = frozenset()
    hidden_rows: frozenset[int] = frozenset()
    visible: bool = True


def read_worksheets(name: str, content: bytes, wanted: str | None) -> dict[str, Worksheet]:
    """By title. A formula gives its stored value, or else its own text."""
    book = _opened(name, content, values=False)
    if wanted is not None and wanted not in book.sheetnames:
        raise InputError.at(("sheet",), f"{name} has no sheet {wanted!r}. {suggest(wanted, book.sheetnames)}")
    found, computed = {}, None
    for sheet in book.worksheets:
        if wanted not in (None, sheet.title):
            continue
        if formulas := [cell for row in sheet.iter_rows() for cell in row if cell.data_type == "f"]:
            computed = computed or _opened(name, content, values=True)
            _put_values(formulas, computed[sheet.title])
        found[sheet.title] = _as_seen(sheet)
    return found


def _opened(name: str, content: bytes, *, values: bool) -> Any:
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and extensions that it does not know
            return openpyxl.load_workbook(io.BytesIO(content), data_only=values)
    except Exception:  # a damaged archive fails in many ways
        raise InputError.at(DATA, f"{name} is no .xlsx workbook, or is damaged. Save it again, or as CSV.") from None


def _put_values(formulas: list[Any], computed: Any) -> None:
    """A program that writes formulas without computing them stores nothing for them, or 0 for them all."""
    stored = [computed[cell.coordinate] for cell in formulas]
    all_zero = len(stored) > 1 and all(each.value == 0 for each in stored)
    for cell, result in zip(formulas, stored, strict=True):
        if all_zero or (result.value is None and result.data_type == "n"):
            cell.value = getattr(cell.value, "text", cell.value)
        else:
            cell.value = result.value


def _as_seen(sheet: Any) -> Worksheet:
    grid = [list(map(_plain, values)) for values in sheet.values]
    filled = [number for number, cells in enumerate(grid, 1) if any(cell != "" for cell in cells)]
    merged = set()
    for span in sheet.merged_cells.ranges:
        column = span.min_col - 1
        for number in range(span.min_row + 1, min(span.max_row, len(grid)) + 1):
            grid[number - 1][column] = grid[span.min_row - 1][column]
            merged.add((number, column))
    hidden = frozenset(number for number, row in sheet.row_dimensions.items() if row.hidden)
    rows = [(number, grid[number - 1]) for number in filled]
    return Worksheet(rows, frozenset(merged), hidden, sheet.sheet_state == "visible")


def _plain(value: object) -> Cell:
    """A date becomes its ISO text."""
    if isinstance(value, int | float):
        return float(value)
    return "" if value is None else str(value).strip()
