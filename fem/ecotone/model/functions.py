"""The functions of the expression language, for SymPy and for NumPy.

SymPy's own Piecewise, Min and Abs simplify eagerly and slowly, so the functions with kinks are declared here.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy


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


def _folded(pairwise: Any) -> Callable[..., sympy.Expr]:
    def fold(first: sympy.Expr, *others: sympy.Expr) -> sympy.Expr:
        for other in others:
            first = pairwise(first, other)
        return first

    return fold


# name: (how to build it, the fewest arguments, the most)
FUNCTIONS: dict[str, tuple[Callable[..., sympy.Expr], int, int]] = {
    **{name: (getattr(sympy, name), 1, 1) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh")},
    "abs": (absolute, 1, 1),
    "min": (_folded(minimum), 2, 20),
    "max": (_folded(maximum), 2, 20),
    "clip": (lambda value, low, high: minimum(maximum(value, low), high), 3, 3),
    "where": (where, 3, 3),
}
SPELLING = {"minimum": "min", "maximum": "max", "absolute": "abs", "Abs": "abs"}


def _as_number(compare: np.ufunc) -> Callable[[Any, Any], Any]:
    return lambda left, right: compare(left, right) * 1.0


NUMPY_FUNCTIONS: dict[str, Any] = {
    **{kind.__name__: _as_number(getattr(np, kind.__name__)) for kind in COMPARISONS.values()},
    **{name: getattr(np, name) for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "tanh", "where")},
    **{name: getattr(np, name) for name in ("minimum", "maximum", "absolute")},
}
