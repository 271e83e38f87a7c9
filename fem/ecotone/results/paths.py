"""The entries of a study's summary, by their dotted paths."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ecotone.trees import Tree

type Summary = Mapping[str, Any]
type Row = dict[str, object]

MISSING: Any = object()


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def lookup(tree: Any, path: str) -> Any:
    """The entry at a path, or MISSING. A list takes 3, 0:5 or 1,4,6; or first, last, min, max, re or im."""
    if not path or tree is None:
        return tree
    if isinstance(tree, Mapping):
        if path in tree:
            return tree[path]
        # A habitat's or a parameter's name may itself hold dots.
        for cut in (index for index, letter in enumerate(path) if letter == "."):
            if path[:cut] in tree and (found := lookup(tree[path[:cut]], path[cut + 1 :])) is not MISSING:
                return found
        return MISSING
    if not is_list(tree):
        return MISSING
    step, _, rest = path.partition(".")
    step = {"first": "0", "last": "-1"}.get(step, step)
    if step.removeprefix("-").isdecimal():
        return lookup(tree[int(step)], rest) if -len(tree) <= int(step) < len(tree) else None
    if (span := re.fullmatch(r"([0-9]+):([0-9]+)", step)) and not rest:
        return tree[int(span[1]) : int(span[2])]
    if re.fullmatch(r"[0-9]+(,[0-9]+)+", step) and not rest:
        return [lookup(tree, index) for index in step.split(",")]
    if step in ("min", "max") and not rest:
        return (min if step == "min" else max)(filter(is_number, tree), default=None)
    if len(tree) == 0 or isinstance(tree[0], Mapping) or is_list(tree[0]):
        column = [lookup(item, path) for item in tree]
        return MISSING if any(item is MISSING for item in column) else column
    if step in ("re", "im") and len(tree) == 2:
        return lookup(tree[step == "im"], rest)
    return MISSING


def entry(tree: Any, path: str) -> Any:
    """The entry at a path, or None."""
    found = lookup(tree, path)
    return None if found is MISSING else found


def leaves(tree: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Each entry of nested dictionaries that is no dictionary itself, with the keys that lead to it."""
    if isinstance(tree, Mapping):
        for key, branch in tree.items():
            yield from leaves(branch, (*path, key))
    else:
        yield path, tree


def flattened(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The `leaves`, each with its dotted path."""
    for keys, value in leaves(tree, (prefix,) if prefix else ()):
        yield ".".join(map(str, keys)), value


def error_of(summary: Summary, path: str) -> Any:
    """The error estimate of a result, or None. One estimate may stand for a whole list."""
    errors = summary.get("error") or {}
    found = lookup(errors, path)
    if found is MISSING and "." in path and is_number(shared := lookup(errors, path.rpartition(".")[0])):
        return shared
    return None if found is MISSING else found


def shown(value: Any, error: Any = None) -> str:
    """A value for a reader: the digits that its error supports, then that error."""
    if value is None:
        return "none"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if is_list(value):
        return "[" + ", ".join(map(shown, value)) + "]"
    if not is_number(value):
        return str(value)
    if not (is_number(error) and math.isfinite(error) and math.isfinite(value)):
        return f"{value:.6g}"
    return f"{rounded(value, error, 8 if error else 6)} ± {rounded(error, None, 1)}"


def rounded(value: float, error: float | None, most: int) -> str:
    """To the place of its error's first digit, and to at most so many digits. Zeros that count are kept."""
    if not (value and math.isfinite(value)):
        return f"{abs(value) if value == 0 else value:g}"
    place = _place(float(f"{value:.{most}g}")) - most + 1
    limited = bool(error and math.isfinite(error) and _place(float(f"{error:.1g}")) >= place)
    place = _place(float(f"{error:.1g}")) if limited else place
    if not (value := round(float(value), -place)):
        return "0"
    if -5 < _place(value) < 6:
        text = f"{value:.{max(-place, 0)}f}"
        return text if limited or "." not in text else text.rstrip("0").rstrip(".")
    return f"{value:.{_place(value) - place}e}" if limited else f"{value:.{most}g}"


def _place(value: float) -> int:
    """The power of ten of its first digit."""
    return int(f"{value:e}".partition("e")[2])


def interval_words(ends: Sequence[float | None]) -> str:
    """With the digits that its width supports."""
    low, high = ends
    if low is None or high is None:
        one = "at least" if high is None else "at most"
        return "95%: no limits" if low is high else f"95%: {one} {high if low is None else low:.3g}"
    return "95%: " + " to ".join(rounded(end, (high - low) / 10, 6) for end in (low, high))


def series(summary: Summary, keys: Sequence[str], prefix: str = "") -> Tree:
    """Each list under the keys, and then each list's errors, by path."""
    values, errors = {}, {}
    for key in keys:
        for path, column in flattened(summary.get(key, {}), key):
            if not is_list(column):
                continue
            for name in (f"{path}.re", f"{path}.im") if path.endswith("leading_eigenvalue") else (path,):
                values[prefix + name] = column if name == path else entry(summary, name)
                if (error := error_of(summary, name)) is not None:
                    errors[f"{prefix}error.{name}"] = error if is_list(error) else [error] * len(column)
    return values | errors


def rows_of(columns: Mapping[str, Any]) -> list[Row]:
    count = max(map(len, columns.values()), default=0)
    return [{name: column[i] if i < len(column) else None for name, column in columns.items()} for i in range(count)]


def at_most(count: int, lines: list[str], file: str) -> list[str]:
    return lines if len(lines) <= count else [*lines[: count - 1], f"... and {len(lines) - count + 1} more in {file}"]


def columns(rows: list[Any]) -> Any:
    """From a list of nested dictionaries to nested dictionaries of lists."""
    return {key: columns([row[key] for row in rows]) for key in rows[0]} if isinstance(rows[0], Mapping) else rows
