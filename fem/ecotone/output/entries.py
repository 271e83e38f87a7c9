"""The entries of a study's summary, by their dotted paths."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ecotone.studies.results import built_in

type Summary = Mapping[str, Any]

MISSING: Any = object()
NOTES = ("kind", "converged", "error", "warnings", "reduction", "parameters", "failed")
# Entries that are series or long text, and go to files of their own.
BULKY = ("times", "scan", "track", "branch", "envelope", "network", "migration", "reaction", "equations", "scenario")
_BUILT_IN_NUMBERS = {
    "invasion": ("growth_rate", "speed", "decay_rate"),
    "threshold": ("value",),
    "front": ("speed", "linear_speed", "measured_speed"),
    "continuation": ("stable_until",),
    "sensitivity": ("growth_rate",),
}


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)


def lookup(tree: Any, path: str) -> Any:
    """Return the entry at a path, or MISSING. A list takes an index, first, last, min, max, re or im."""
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


def flattened(tree: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Each entry that is no table itself, with its path."""
    if isinstance(tree, Mapping):
        for key, branch in tree.items():
            yield from flattened(branch, f"{prefix}.{key}" if prefix else str(key))
    else:
        yield prefix, tree


def single_values(summary: Summary) -> Iterator[tuple[str, Any, Any]]:
    """The path, value and error of each single result. A time series is represented by its last value."""
    over_time = summary.get("kind") == "simulate"
    for key, tree in summary.items():
        bulky = key in BULKY and (tree is None or built_in(summary, key) is not None)
        if not bulky and key not in (*NOTES, "full", "difference", "sweep"):
            for path, value in flattened(tree, key):
                for name, item in _items(path, value, over_time):
                    yield name, item, error_of(summary, name)


def _items(path: str, value: Any, over_time: bool) -> Iterator[tuple[str, Any]]:
    if isinstance(value, Mapping):
        for name, item in flattened(value, path):
            yield from _items(name, item, False)
    elif not is_list(value):
        yield path, value
    elif over_time:
        yield f"{path}.last", lookup(value, "last")
    elif path == "leading_eigenvalue":
        yield from zip((f"{path}.re", f"{path}.im"), value, strict=False)
    else:
        for index, item in enumerate(value):
            yield from _items(f"{path}.{index}", item, False)


def error_of(summary: Summary, path: str) -> Any:
    """The error estimate of a result, or None. One estimate may stand for a whole list."""
    errors = summary.get("error") or {}
    found = lookup(errors, path)
    if found is MISSING and "." in path and is_number(shared := lookup(errors, path.rpartition(".")[0])):
        return shared
    return None if found is MISSING else found


def derived_names(summary: Summary) -> list[str]:
    """The numbers that the scenario's `derived` table added."""
    usual = _BUILT_IN_NUMBERS.get(summary.get("kind", ""), ())
    return [key for key, value in summary.items() if is_number(value) and key not in usual]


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
    if not (value and error > 0):
        return f"{value:.6g} ± {error:.1g}"
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    return f"{value:.{min(max(digits, 3), 8)}g} ± {error:.1g}"
