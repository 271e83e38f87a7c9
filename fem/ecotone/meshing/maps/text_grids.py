"""Check an ESRI or GRASS text grid. GDAL reads any word as zero, and does not count the values."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from ecotone.decoding import decode, encoding_of
from ecotone.errors import InputError

_KEYS = r"ncols|nrows|[xy]llc\w+|cellsize|d[xy]|nodata_value|(?:north|south|east|west|rows|cols|null|type|multiplier):"
_HEADER = re.compile(rf"\s*({_KEYS})\s*(\S*)", re.IGNORECASE)
_NUMBER = r"[+-]?(?:[0-9]++[.,]?[0-9]*+|[.,][0-9]++)(?:[eE][+-]?[0-9]++)?"
_NUMBERS = re.compile(rf"(?:\s*+{_NUMBER}(?!\S))*+\s*+")
# As R, Python, C, GRASS, SAS and spreadsheets write it.
_MISSING = re.compile(
    r"#?n/?a|<na>|[+-]?(?:nanq?(?:\(\w*\))?|inf(?:inity)?|1\.#\w+)|null|none|nd|no_?data|missing|[*.?]|--?",
    re.IGNORECASE,
)
_START = 1024  # bytes that tell the encoding, since a grid may be too large to hold as text
_NODATA = "-3.4e38"  # which `read_band` takes as missing, whatever the header says


def is_text_grid(start: bytes) -> bool:
    return encoding_of(start) is not None and _HEADER.match(decode(start)) is not None


def needs_rewriting(file: Path) -> bool:
    """Whether GDAL would misread a grid that is sound. Raises InputError, without a place, if it is not sound."""
    header: dict[str, str] = {}
    counts: list[int] = []
    with file.open("rb") as stream:
        rewrite = not stream.read(2).isalpha()  # a byte-order mark, or UTF-16
    for line, entry in _lines(file):
        if entry:
            header[entry[1].lower()] = entry[2]
            rewrite |= entry[1].lower() in ("nodata_value", "null:") and not _NUMBERS.fullmatch(entry[2])
            continue
        words = line.split()
        if not _NUMBERS.fullmatch(line):
            rewrite, declared = True, header.get("nodata_value", header.get("null:"))
            for index, word in enumerate(words):
                if not (_NUMBERS.fullmatch(word) or _MISSING.fullmatch(word) or word == declared):
                    row, column = divmod(sum(counts) + index, _shape(file, header)[1])
                    raise InputError(
                        f"{file.name} has {word[:30]!r} in row {row + 1}, column {column + 1}, which is not a number. "
                        "Correct it, or write NA for a missing value."
                    )
        counts.append(len(words))
    rows, columns = _shape(file, header)
    if sum(counts) != rows * columns:
        raise InputError(
            f"{file.name} is damaged: it has {sum(counts):,} values, where `ncols` times `nrows` is "
            f"{rows * columns:,}. {_first_odd_row(counts, rows, columns)} Correct the values or the header."
        )
    return rewrite


def rewritten(file: Path) -> Iterator[str]:
    """The lines of a sound grid, with a number in place of each word for a missing value."""
    for line, entry in _lines(file):
        words = [entry[2]] if entry else line.split()
        if not entry or entry[1].lower() in ("nodata_value", "null:"):
            words = [word if _NUMBERS.fullmatch(word) else _NODATA for word in words]
        yield " ".join([entry[1], *words] if entry else words) + "\n"


def _lines(file: Path) -> Iterator[tuple[str, re.Match[str] | None]]:
    """Each line that is not blank, with its key and value if it is part of the header."""
    in_header = True
    with file.open("rb") as start:
        encoding = encoding_of(start.read(_START))
    with file.open(encoding=encoding, errors="replace") as stream:
        for line in stream:
            if line := line.strip("\x1a\0 \t\n"):  # Old programs end a file with Ctrl-Z.
                entry = _HEADER.match(line) if in_header else None
                in_header = entry is not None
                yield line, entry


def _shape(file: Path, header: dict[str, str]) -> tuple[int, int]:
    counts = [header.get(f"n{key}", header.get(f"{key}:", "")) for key in ("rows", "cols")]
    if not all(re.fullmatch(r"0*[1-9][0-9]*(\.0*)?", count) for count in counts):
        raise InputError(f"{file.name} is damaged: its header needs whole numbers for `ncols` and `nrows`. Add them.")
    return int(float(counts[0])), int(float(counts[1]))


def _first_odd_row(counts: list[int], rows: int, columns: int) -> str:
    """A row may wrap over several lines, but the next one usually starts on a new line."""
    lines_each = max(1, round(len(counts) / rows))
    sums = [sum(counts[first : first + lines_each]) for first in range(0, len(counts), lines_each)]
    if len(sums) == rows or Counter(sums).most_common(1)[:1] == [(columns, len(sums) - 1)]:
        row = next(row for row, count in enumerate(sums) if count != columns)
        return f"Its row {row + 1} has {sums[row]:,} values, not {columns:,}."
    return f"They end in row {-(-sum(counts) // columns):,}, and the header gives {rows:,} rows."
