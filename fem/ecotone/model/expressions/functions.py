"""The functions of the expression language, for SymPy and for NumPy.

SymPy's own Piecewise, Min and Abs simplify eagerly and slowly, so the functions with kinks are declared here.
"""

import importlib
import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
import sympy

from ecotone.model.expressions import noise as random_fields


class Comparison(sympy.Function):
    """1 where it holds, and 0 elsewhere."""

    sign = ""

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.S.Zero


COMPARISONS = {
    sign: type(name, (Comparison,), {"sign": sign})
    for sign, name in {
        "<": "less", "<=": "less_equal", ">": "greater", ">=": "greater_equal", "==": "equal", "!=": "not_equal",
    }.items()
}  # fmt: skip


class where(sympy.Function):
    @classmethod
    def eval(cls, condition: sympy.Expr, chosen: sympy.Expr, otherwise: sympy.Expr) -> sympy.Expr | None:
        if condition.is_Number:
            return otherwise if condition.is_zero else chosen
        return chosen if chosen == otherwise else None

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        condition, chosen, otherwise = self.args
        return where(condition, chosen.diff(symbol), otherwise.diff(symbol))


class minimum(sympy.Function):
    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return where(COMPARISONS["<"](*self.args), *(argument.diff(symbol) for argument in self.args))


class maximum(sympy.Function):
    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return where(COMPARISONS[">"](*self.args), *(argument.diff(symbol) for argument in self.args))


class absolute(sympy.Function):
    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        slope = self.args[0].diff(symbol)
        return where(COMPARISONS["<"](self.args[0], 0), -slope, slope)


class floor(sympy.Function):
    """Its second argument is a comparison that changes at every step, by which meshes and time steps find them."""

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return sympy.S.Zero


def _floor(value: sympy.Expr) -> sympy.Expr:
    return floor(value, COMPARISONS["<"](sympy.sin(math.pi * value), 0))


class atan2(sympy.Function):
    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        y, x = self.args
        return (x * y.diff(symbol) - y * x.diff(symbol)) / (x**2 + y**2)


class noise(sympy.Function):
    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        """By central differences in the coordinates; the seed is only a label."""
        step, slope = 1e-5, sympy.S.Zero  # where rounding and curvature cost alike
        for index, place in enumerate(self.args[1:], 1):
            ahead, behind = (noise(*self.args[:index], place + h, *self.args[index + 1 :]) for h in (step, -step))
            slope += (ahead - behind) / (2 * step) * place.diff(symbol)
        return slope


class Spread(sympy.Function):
    """A kernel's integral of its argument. On its own it evaluates as if the kernel had no width.

    source: the argument as it was parsed, since it is read in the habitat that a jump starts from.
    """

    kernel: str
    source: sympy.Expr

    def _eval_derivative(self, symbol: sympy.Symbol) -> sympy.Expr:
        return self.args[0].diff(symbol)


@cache
def spread(kernel: str, source: sympy.Expr) -> sympy.Expr:
    # SymPy tells classes apart by their names.
    return type(f"{kernel}[{sympy.srepr(source)}]", (Spread,), {"kernel": kernel, "source": source})(source)


_INVERSES = ("asin", "acos", "atan", "asinh", "acosh", "atanh")
_SMOOTH = ("exp", "log", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc", *_INVERSES)
_RECIPROCALS = {"sec": "cos", "csc": "sin", "cot": "tan", "sech": "cosh", "csch": "sinh", "coth": "tanh"}


def _reciprocal(name: str) -> Callable[..., sympy.Expr]:
    return lambda value: 1 / getattr(sympy, name)(value)


# name: (how to build it, the fewest arguments, the most)
FUNCTIONS: dict[str, tuple[Callable[..., sympy.Expr], int, int]] = {
    **{name: (getattr(sympy, name), 1, 1) for name in _SMOOTH},
    **{f"arc{name[1:]}": (getattr(sympy, name), 1, 1) for name in _INVERSES},
    **{name: (_reciprocal(of), 1, 1) for name, of in _RECIPROCALS.items()},
    "log10": (lambda value: sympy.log(value) / math.log(10), 1, 1),
    "log2": (lambda value: sympy.log(value) / math.log(2), 1, 1),
    "atan2": (atan2, 2, 2),
    "hypot": (lambda first, second: sympy.sqrt(first**2 + second**2), 2, 2),
    "sign": (lambda value: COMPARISONS[">"](value, 0) - COMPARISONS["<"](value, 0), 1, 1),
    "floor": (_floor, 1, 1),
    "ceil": (lambda value: -_floor(-value), 1, 1),
    "mod": (lambda value, period: sympy.nan if period == 0 else value - period * _floor(value / period), 2, 2),
    "noise": (noise, 2, 3),
    "abs": (absolute, 1, 1),
    "min": (lambda *values: reduce(minimum, values), 2, 20),
    "max": (lambda *values: reduce(maximum, values), 2, 20),
    "clip": (lambda value, low, high: minimum(maximum(value, low), high), 3, 3),
    "where": (where, 3, 3),
}
SPELLING = {"minimum": "min", "maximum": "max", "absolute": "abs", "Abs": "abs"}


def _as_number(compare: np.ufunc) -> Callable[[Any, Any], Any]:
    return lambda left, right: compare(left, right) * 1.0


def _special(name: str) -> Callable[[Any], Any]:
    """SciPy loads only if it is needed, since checking a scenario should be quick."""
    return lambda value: getattr(importlib.import_module("scipy.special"), name)(value)


NUMPY_FUNCTIONS: dict[str, Any] = {
    **{kind.__name__: _as_number(getattr(np, kind.__name__)) for kind in COMPARISONS.values()},
    **{name: getattr(np, name) for name in (*_SMOOTH, "atan2") if "erf" not in name},
    **{name: getattr(np, name) for name in ("where", "minimum", "maximum", "absolute")},
    **{name: _special(name) for name in ("erf", "erfc")},
    "floor": lambda value, _steps: np.floor(value),
    "noise": random_fields.noise,
}
