"""The rows of a text file whose cells are set off by a separator."""

import csv
from collections.abc import Iterator, Sequence

from ecotone.sheets.cells import Row, is_number

SEPARATORS = ",;\t| "


def separated_rows(lines: Sequence[str], separator: str) -> Iterator[Row]:
    """Those that are not blank. A quoted cell may span lines, unless they are rows that a stray quote would swallow."""
    first = width = 0
    while first < len(lines):
        cells, is_open = _split(lines[first], separator)
        count = 1
        if is_open:
            cells, count = _spanning(lines, first, separator, width) or (_as_they_stand(lines[first], separator), 1)
        elif len(cells) < width == lines[first].count(separator) + 1 and _quotes_are_stray(lines[first], separator):
            cells = lines[first].split(separator)
        width = max(width, len(cells))
        if any(stripped := [cell.strip() for cell in cells]):
            yield first + 1, [*stripped]
        first += count


def _split(line: str, separator: str) -> tuple[list[str], bool]:
    """The cells of one line, and whether a quote leaves the last of them open."""
    line = line.strip() if separator == " " else line
    cells = next(csv.reader([line + "\n"], delimiter=separator, skipinitialspace=True))
    return cells, bool(cells) and cells[-1].endswith("\n")


def _as_they_stand(line: str, separator: str) -> list[str]:
    """The cells of one line, in which a quote that is never closed is only a character."""
    cells, is_open = _split(line, separator)
    if not is_open:
        return cells
    quoted, *others = cells[-1].split(separator)
    return [*cells[:-1], '"' + quoted, *others]


def _spanning(lines: Sequence[str], first: int, separator: str, width: int) -> tuple[list[str], int] | None:
    """The cells of a row that goes on over several lines, and how many those are. None if its quote is stray."""
    opening = len(_as_they_stand(lines[first], separator))
    quotes = 1
    for last in range(first + 1, len(lines)):
        below = _as_they_stand(lines[last], separator)
        is_row = len(below) >= min(opening, width) > 1 and any(map(is_number, below))
        # The line that closes a true cell holds the rest of a row which the first line left short.
        if is_row and (opening >= width or '"' not in lines[last]):
            return None
        quotes += lines[last].count('"')
        if quotes % 2 == 0:
            try:
                return _split("\n".join(lines[first : last + 1]), separator)[0], last + 1 - first
            except csv.Error:  # the quotes do not pair as those of cells do
                return None
    return None


def _quotes_are_stray(line: str, separator: str) -> bool:
    """Whether a quote closes in the middle of a cell."""
    try:
        next(csv.reader([line], delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        return True
    return False
