"""Forward differentiation by a complex step (Squire and Trapp 1998): f(p + i h) = f(p) + i h f'(p).

With h = STEP, terms in h² are far below rounding, so the imaginary part is the exact tangent, and nothing cancels.
NumPy's arithmetic carries it unaided. Here is what else is needed: expressions, linear maps that take only real
arrays, and infinite permeabilities.
"""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from ecotone.model.expressions.algebra import compiled, derivative, symbols_in
from ecotone.model.expressions.functions import Comparison, absolute, maximum, minimum

STEP = 1e-100  # small beside a parameter in any unit, and its square does not underflow
_TIED = 1e-8  # two sides of a kink that are this close were meant to be equal


def slope_of(value: Any) -> Any:
    return np.imag(value) / STEP


def by_parts(linear: Callable[..., Any], *arrays: Any) -> Any:
    """Apply a linear map of real arrays to the values, and to the tangents if there are any."""
    if not any(map(np.iscomplexobj, arrays)):
        return linear(*arrays)
    return 1j * STEP * linear(*map(slope_of, arrays)) + linear(*map(np.real, arrays))


def reciprocal(values: np.ndarray) -> np.ndarray:
    """1 / values, which exchanges 0 and infinity. Complex division would make NaN of both."""
    with np.errstate(divide="ignore", invalid="ignore"):
        result = 1 / values
    return np.select([np.isinf(values), values == 0], [0, np.inf], result) if np.iscomplexobj(values) else result


@functools.lru_cache(maxsize=4096)
def compiled_with_tangents(
    expressions: tuple[sympy.Expr, ...],
) -> tuple[tuple[sympy.Symbol, ...], Callable[..., list[Any]]]:
    """As `compiled`, for values with tangents, by the chain rule and each expression's own derivatives.

    A result is NaN where it may have no tangent: on a kink, at an infinite slope, or if a comparison's sides move.
    """
    if are_rational(expressions):
        return compiled(expressions)
    symbols = compiled(expressions)[0]
    return symbols, lambda *values: [_with_tangent(e, dict(zip(symbols, values, strict=True))) for e in expressions]


@functools.lru_cache(maxsize=4096)
def are_rational(expressions: tuple[sympy.Expr, ...]) -> bool:
    """Complex arithmetic is then the chain rule already. High powers go by logarithms, which lose the tangent."""
    return all(
        node.is_Atom or node.is_Add or node.is_Mul or (node.is_Pow and node.exp.is_Integer and abs(node.exp) < 100)
        for each in expressions
        for node in sympy.preorder_traversal(each)
    )


def _with_tangent(expression: sympy.Expr, values: dict[sympy.Symbol, Any]) -> Any:
    moving = {symbol: np.imag(values[symbol]) for symbol in symbols_in(expression) if np.iscomplexobj(values[symbol])}

    def value(part: sympy.Expr) -> Any:
        symbols, function = compiled((part,))
        return function(*(np.real(values[symbol]) for symbol in symbols))[0]

    def tangent(part: sympy.Expr) -> Any:
        used = sorted(symbols_in(part) & moving.keys(), key=lambda symbol: symbol.name)
        return sum(np.where(moving[s] == 0, 0.0, value(derivative(part, s)) * moving[s]) for s in used)

    if not moving:
        return value(expression)
    change = tangent(expression)
    for corner in expression.atoms(Comparison, minimum, maximum, absolute):
        one, other = (*corner.args, sympy.S.Zero)[:2]
        reached = isinstance(corner, Comparison) or np.isclose(value(one), value(other), _TIED, 0)
        change = np.where(reached & (tangent(one) != tangent(other)), np.nan, change)
    return value(expression) + 1j * np.where(np.isfinite(change), change, np.nan)
