"""Error estimates from the results of successive levels, for nested dictionaries and lists of numbers."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

# Linear algebra in double precision cannot be trusted further than this part of a number's scale.
ROUNDING = 1e-10


class Disagreement(Exception):
    """Two results differ in a word, in a length or in what exists. The argument is where."""


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def combined(first: Any, second: Any, operation: Callable[[Any, Any], Any], strict: bool, path: str = "") -> Any:
    """Apply an operation to the numbers that two results share. If strict, everything else must be equal."""
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        entries = {
            key: combined(value, second.get(key), operation, strict, f"{path}.{key}" if path else key)
            for key, value in first.items()
        }
        return {key: value for key, value in entries.items() if value is not None} or None
    if isinstance(first, list) and isinstance(second, list) and len(first) == len(second):
        items = [combined(a, b, operation, strict, path) for a, b in zip(first, second, strict=True)]
        return items if not items or any(item is not None for item in items) else None
    if is_number(first) and is_number(second):
        return operation(first, second)
    if strict and first != second:
        raise Disagreement(path)
    return None


def added(errors: Any, more: Any) -> Any:
    """The errors, plus any others under the same keys."""
    if isinstance(errors, Mapping) and isinstance(more, Mapping):
        return {key: added(value, more.get(key)) for key, value in errors.items()}
    if isinstance(errors, list) and isinstance(more, list):
        return [added(*pair) for pair in zip(errors, more, strict=True)]
    return errors + more if is_number(errors) and is_number(more) else errors


def scale_tree(values: Any, scales: Any) -> Any:
    """The scale of every number: the one given at or above its key, or else its own size."""
    if isinstance(values, Mapping):
        return {
            key: scale_tree(value, scales.get(key) if isinstance(scales, Mapping) else scales)
            for key, value in values.items()
        }
    if isinstance(values, list):
        each = scales if isinstance(scales, list) else [scales] * len(values)
        return [scale_tree(value, scale) for value, scale in zip(values, each, strict=True)]
    return (abs(values) if scales is None else float(scales)) if is_number(values) else values


def over_the_run(scales: Any) -> Any:
    """Those of a time series, with its largest at every time. The tolerance is relative to these."""
    if isinstance(scales, Mapping):
        return {key: over_the_run(each) for key, each in scales.items()}
    return [max(scales)] * len(scales) if isinstance(scales, list) and scales else scales


def worst(ratios: Any, path: str = "") -> tuple[float, str]:
    """The largest number in a tree, and its key."""
    if isinstance(ratios, Mapping):
        return max(
            (worst(value, f"{path}.{key}" if path else key) for key, value in ratios.items()), default=(0.0, path)
        )
    if isinstance(ratios, list):
        return max((worst(value, path) for value in ratios), default=(0.0, path))
    return (ratios if is_number(ratios) else 0.0), path


def relative(errors: Any, scales: Any) -> tuple[float, str]:
    return worst(
        combined(
            errors, scales, lambda error, scale: error / scale if scale else np.inf * error if error else 0.0, False
        )
    )


def unmet(errors: Any, scales: Any, tolerance: float) -> str | None:
    """How the errors miss the tolerance, if they do."""
    excess, key = relative(errors, scales)
    words = f"the error of {key} is about {excess:.1e} of its scale, over the tolerance of {tolerance:g}"
    return words if excess > tolerance else None


def estimate(levels: list[Any], scales: Any, sizes: Any, usual_gain: float = 2.0) -> Any:
    """The error of the last level, from its change since the one before. Raises Disagreement.

    Errors are taken to fall by `usual_gain` from level to level, until three levels show how fast they do fall:
    slower convergence widens the estimate, and much faster convergence narrows it, with a margin.
    sizes: what each number's rounding is relative to.
    """
    change = combined(levels[-1], levels[-2], lambda new, old: abs(new - old), True) if len(levels) > 1 else None
    factor = 1 / (usual_gain - 1)
    if len(levels) > 2 and levels[-3] is not None:
        before = relative(combined(levels[-2], levels[-3], lambda new, old: abs(new - old), False), scales)[0]
        now = relative(change, scales)[0]
        if now > 100 * ROUNDING and 0 < before < np.inf:
            gain = before / now
            factor = 1 / (max(gain, 1.3) - 1) if gain < 2 else min(1.0, max(3 / (gain - 1), 0.4))
    if change is None:
        change = combined(levels[-1], levels[-1], lambda _new, _same: 0.0, False)
    return combined(change, sizes, lambda step, size: factor * step + ROUNDING * size, False) or {}
