"""What one cell of a table says."""

import math
import re
import unicodedata
from functools import lru_cache

type Cell = str | float
type Row = tuple[int, list[Cell]]  # with its number, as an editor or a spreadsheet shows it

DATA = ("data",)
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "-", "–", "—", ".", "?"}
_PLAIN = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[+-]?[0-9]+)?")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}([, '’][0-9]{3})+"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '’][0-9]{3})+"),
}


@lru_cache(4096)
def folded(cell: Cell) -> str:
    """What two spellings of one word have in common."""
    text = f"{cell:.15g}" if isinstance(cell, float) else cell
    return " ".join(unicodedata.normalize("NFKC", text).replace("\ufeff", "").casefold().split())


def is_missing(cell: Cell) -> bool:
    return folded(cell) in _MISSING


def is_number(cell: Cell) -> bool:
    """With either decimal mark."""
    return any(math.isfinite(as_number(cell, mark)) for mark in ".,")


def as_number(cell: Cell, mark: str) -> float:
    """With that decimal mark, and thousands perhaps set off by the other mark, a space or an apostrophe; or NaN."""
    if isinstance(cell, float):
        return cell
    if _PLAIN.fullmatch(cell) and (mark == "." or "." not in cell):
        return float(cell)
    whole, point, rest = folded(cell).replace("−", "-").partition(mark)
    if _GROUPED[mark].fullmatch(whole):
        whole = re.sub(r"[,. '’]", "", whole)
    elif "." in whole:
        return math.nan
    plain = whole + "." * bool(point) + rest
    return float(plain) if _PLAIN.fullmatch(plain) else math.nan
