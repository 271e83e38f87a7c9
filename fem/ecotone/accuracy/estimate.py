"""A number with its scale and its errors, and results that are nested dictionaries and lists of such numbers."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from ecotone.results.paths import is_number
from ecotone.trees import Tree

SAMPLING = "sampling"  # the source of an error that is two standard errors


@dataclass(frozen=True, slots=True)
class Estimate:
    """A computed number.

    scale: what the tolerance is relative to. It is needed for a number that can be near zero; by default, its size.
    errors: by their source. A study gives those that refinement cannot see, and refinement adds its own.
    """

    value: float
    scale: float | None = None
    errors: Mapping[str, float] = field(default_factory=dict)

    @property
    def size(self) -> float:
        return abs(self.value) if self.scale is None else float(self.scale)

    @property
    def error(self) -> float:
        return sum(self.errors.values(), 0.0)

    def plus(self, source: str, error: float | None) -> "Estimate":
        return self if error is None else Estimate(self.value, self.scale, {**self.errors, source: error})


def mapped(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """The tree, with the function of each number or `Estimate` and of the number that each other tree has there.

    That is None if it has none. A number in another tree stands for all that lies below its key.
    """
    if isinstance(tree, Mapping):
        return {key: mapped(function, item, *(_entry(each, key) for each in others)) for key, item in tree.items()}
    if isinstance(tree, list):
        lists = (each if isinstance(each, list) and len(each) == len(tree) else [each] * len(tree) for each in others)
        return [mapped(function, *items) for items in zip(tree, *lists, strict=True)]
    if isinstance(tree, Estimate) or is_number(tree):
        return function(tree, *(each if is_number(each) else None for each in others))
    return tree


def _entry(tree: Any, key: str) -> Any:
    return tree.get(key) if isinstance(tree, Mapping) else tree


def only_numbers(tree: Any) -> Any:
    """Without its words and flags, and the keys that are then empty."""
    if isinstance(tree, Mapping):
        return {key: kept for key, item in tree.items() if (kept := only_numbers(item)) is not None} or None
    if isinstance(tree, list):
        items = list(map(only_numbers, tree))
        return items if not items or any(item is not None for item in items) else None
    return tree if is_number(tree) else None


def combined(first: Any, second: Any, operation: Callable[[Any, Any], Any]) -> Tree:
    """An operation on the plain numbers that two trees share."""
    return only_numbers(mapped(lambda a, b: None if b is None else operation(a, b), first, second)) or {}


def estimated(values: Any, scales: Any = None, **errors: Any) -> Any:
    """With an `Estimate` for each plain number, from the scale and the errors at or above its key."""

    def estimate(value: Any, scale: float | None, *found: float | None) -> Estimate:
        known = {source: error for source, error in zip(errors, found, strict=True) if error is not None}
        return value if isinstance(value, Estimate) else Estimate(value, scale, known)

    return mapped(estimate, values, scales, *errors.values())


def values_of(tree: Any) -> Any:
    return mapped(lambda each: each.value if isinstance(each, Estimate) else each, tree)


def errors_of(tree: Any) -> Tree:
    """Of those numbers that have any."""
    return only_numbers(mapped(lambda each: each.error if getattr(each, "errors", None) else None, tree)) or {}


def series(tree: Any, key: str = "") -> Iterator[tuple[str, list[Estimate]]]:
    """Each list of estimates, or single one, with its dotted key."""
    if isinstance(tree, Mapping):
        for name, item in tree.items():
            yield from series(item, f"{key}.{name}" if key else name)
    elif isinstance(tree, list) and not all(isinstance(item, Estimate) for item in tree):
        for item in tree:
            yield from series(item, key)
    elif isinstance(tree, list | Estimate) and tree:
        yield key, tree if isinstance(tree, list) else [tree]


def worst(tree: Any, *, in_time: bool, source: str | None = None) -> tuple[float, str]:
    """The largest error, or part of one from a source, over its scale; and its key.

    in_time: lists are time series, whose largest scale holds at every time.
    """
    found = [(0.0, "")]
    for key, estimates in series(tree):
        sizes = [each.size for each in estimates]
        for each, size in zip(estimates, [max(sizes)] * len(sizes) if in_time else sizes, strict=True):
            # No refinement lowers the error of sampling, and none is needed below that.
            error = max(each.error - 2 * each.errors.get(SAMPLING, 0.0), 0.0)
            error = error if source is None else each.errors.get(source, 0.0)
            found.append((error / size if size else math.inf if error else 0.0, key))
    return max(found)


def unmet(tree: Any, tolerance: float, *, in_time: bool) -> str | None:
    """How the errors miss the tolerance, if they do."""
    share, key = worst(tree, in_time=in_time)
    words = f"the error of {key} is about {share:.1e} of its scale, over the tolerance of {tolerance:g}"
    return words if share > tolerance else None


def with_change(tree: Any, other: Any, source: str, share: float = 1.0, floor: float = 0.0) -> Any:
    """With one more error: that share of each number's difference from other plain values, and `floor` of its scale."""

    def changed(new: Estimate, old: float | None) -> Estimate:
        return new.plus(source, None if old is None else share * abs(new.value - old) + floor * new.size)

    return mapped(changed, tree, other)


def disagreement(first: Any, second: Any, key: str = "") -> str | None:
    """Where two trees of plain values differ in a word, in a length or in what exists."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        parts = [(item, second.get(name), f"{key}.{name}" if key else name) for name, item in first.items()]
    elif isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        parts = [(*pair, key) for pair in zip(first, second, strict=True)]
    else:
        return None if (is_number(first) and is_number(second)) or first == second else key
    return next(filter(None, (disagreement(*each) for each in parts)), None)


def scales_of_amounts(amounts: Mapping[str, Any]) -> dict[str, Any]:
    """The scale of a mean or a total is the largest that the species has in the study."""

    def peak(tree: Any) -> float:
        return max((each.size for _, found in series(estimated(tree)) for each in found), default=0.0)

    return {key: {name: peak(tree) for name, tree in by_species.items()} for key, by_species in amounts.items()}
