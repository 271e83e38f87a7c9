"""Interval arithmetic: bounds on an expression over whole boxes, which no set of samples can give."""

from collections.abc import Mapping
from functools import reduce
from itertools import product
from typing import Any

import numpy as np
import sympy

from ecotone.model.expressions.functions import NUMPY_FUNCTIONS, Comparison

type Interval = tuple[Any, Any]  # the lower and the upper bounds, each a number or an array

_TROUGH_AT_ZERO = ("absolute", "cosh")
_CREST = {"cos": 0.0, "sin": np.pi / 2}


def enclosure(expression: sympy.Expr, boxes: Mapping[sympy.Symbol, Interval]) -> Interval:
    """Bounds that close in on the expression's range as the boxes shrink. NaN where it may be undefined."""
    with np.errstate(all="ignore"):
        return _enclosure(expression, boxes)


def _enclosure(node: sympy.Expr, boxes: Mapping[sympy.Symbol, Interval]) -> Interval:
    if node.is_Symbol:
        return boxes[node]
    if node.is_Atom:
        value = np.float64(node if node.is_Number or node.is_NumberSymbol else np.nan)
        return value, value
    parts, name = [_enclosure(argument, boxes) for argument in node.args], type(node).__name__
    if node.is_Add:
        return sum(low for low, _ in parts), sum(high for _, high in parts)
    if node.is_Mul:
        return reduce(lambda first, second: _at_corners(np.multiply, first, second), parts)
    if node.is_Pow:
        return _power(*parts)
    if isinstance(node, Comparison) and node.sign in ("==", "!="):
        # Two quantities that vary are equal on no area.
        return _at_corners(NUMPY_FUNCTIONS[name], *((low, low) for low, _ in parts))
    if name == "where":
        return _chosen(*parts)
    if name in _CREST:
        return _wave(name, *parts[0])
    low, high = _at_corners(NUMPY_FUNCTIONS[name], *parts)
    if name in _TROUGH_AT_ZERO:
        low = np.where(_holds_zero(parts[0]), NUMPY_FUNCTIONS[name](0.0), low)
    return low, high


def _at_corners(function: Any, *arguments: Interval) -> Interval:
    """Exact for a function that is monotonic in each argument, and near enough for a smooth one."""
    values = [function(*corner) for corner in product(*arguments)]
    return reduce(np.minimum, values), reduce(np.maximum, values)


def _holds_zero(interval: Interval) -> Any:
    return (interval[0] <= 0) & (interval[1] >= 0)


def _power(base: Interval, exponent: Interval) -> Interval:
    whole = np.ndim(exponent[0]) == 0 and exponent[0] == np.round(exponent[0])
    base = base if whole else (np.maximum(base[0], 0), base[1])
    low, high = _at_corners(np.power, base, exponent)
    at_zero = np.where(_holds_zero(base), np.power(0.0, exponent[0]), low)
    return np.minimum(low, at_zero), np.maximum(high, at_zero)


def _chosen(condition: Interval, chosen: Interval, otherwise: Interval) -> Interval:
    always, never = ~_holds_zero(condition), (condition[0] == 0) & (condition[1] == 0)
    either = np.fmin(chosen[0], otherwise[0]), np.fmax(chosen[1], otherwise[1])
    low, high = (np.where(always, chosen[end], np.where(never, otherwise[end], either[end])) for end in (0, 1))
    return low, high


def _wave(name: str, start: Any, end: Any) -> Interval:
    def passes(phase: float) -> Any:
        return np.floor((end - phase) / (2 * np.pi)) > np.floor((start - phase) / (2 * np.pi))

    low, high = _at_corners(NUMPY_FUNCTIONS[name], (start, end))
    return np.where(passes(_CREST[name] + np.pi), -1.0, low), np.where(passes(_CREST[name]), 1.0, high)
