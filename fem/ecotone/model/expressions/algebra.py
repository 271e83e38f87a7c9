"""What is done with a parsed expression: evaluate it on arrays, differentiate it, and write it back as text."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import sympy
from sympy.printing.precedence import precedence
from sympy.printing.str import StrPrinter

from ecotone.model.expressions.functions import NUMPY_FUNCTIONS, SPELLING, Comparison, Spread, floor

# Position and time, under names that no user's name can hide.
X, Y, TIME = (sympy.Symbol(f"<{name}>") for name in "xyt")


type Evaluator = Callable[[tuple[Any, ...]], Any]


@functools.lru_cache(maxsize=4096)
def compiled(expressions: tuple[sympy.Expr, ...]) -> tuple[tuple[sympy.Symbol, ...], Callable[..., list[Any]]]:
    """Return the symbols that the expressions use, and a NumPy function of their values that gives a list.

    The function is composed of closures, so no code is ever generated from a user's text.
    """
    symbols = tuple(sorted(frozenset().union(*map(symbols_in, expressions)), key=lambda symbol: symbol.name))
    slots = {symbol: index for index, symbol in enumerate(symbols)}
    parts = [_evaluator(expression, slots) for expression in expressions]
    return symbols, lambda *values: [part(values) for part in parts]


def _evaluator(node: sympy.Expr, slots: dict[sympy.Symbol, int]) -> Evaluator:
    if node.is_Symbol:
        return operator.itemgetter(slots[node])
    if isinstance(node, Spread):
        return _evaluator(node.args[0], slots)
    if node.is_Atom:
        constant = np.float64(node if node.is_Number or node.is_NumberSymbol else np.nan)
        return lambda _values: constant
    if found := _exponential_less_one(node):
        sign, exponent = found[0], _evaluator(found[1], slots)
        return lambda values: sign * np.expm1(exponent(values))
    if node.is_Add or node.is_Mul:
        # Subtracting and dividing save a pass over the array each.
        forward, backward = (operator.add, operator.sub) if node.is_Add else (operator.mul, operator.truediv)
        steps = [
            (forward, part) if (inverse := _inverse(part, node.is_Add)) is None else (backward, inverse)
            for part in node.args
        ]
        steps.sort(key=lambda step: step[0] is backward)
        if steps[0][0] is backward:
            steps.insert(0, (forward, node.identity))
        (_, first), *rest = [(apply, _evaluator(part, slots)) for apply, part in steps]

        def fold(values: tuple[Any, ...]) -> Any:
            result = first(values)
            for apply, part in rest:
                result = apply(result, part(values))
            return result

        return fold
    function = operator.pow if node.is_Pow else NUMPY_FUNCTIONS[type(node).__name__]
    arguments = [_evaluator(argument, slots) for argument in node.args]
    return lambda values: function(*[argument(values) for argument in arguments])


def _exponential_less_one(node: sympy.Expr) -> tuple[float, sympy.Expr] | None:
    """s and z, if it is s (exp(z) - 1). As written, a parasitoid's 1 - exp(-a p) is all rounding where p is rare."""
    for constant, other in (node.args, node.args[::-1]) if node.is_Add and len(node.args) == 2 else ():
        factor, rest = other.as_coeff_Mul()
        if isinstance(rest, sympy.exp) and constant.is_Number and float(constant) == -float(factor):
            return float(factor), rest.args[0]
    return None


def _inverse(part: sympy.Expr, in_sum: bool) -> sympy.Expr | None:
    """x, if the part is -x in a sum or 1 / x in a product."""
    if in_sum:
        return (
            sympy.Mul(*part.args[1:], evaluate=False) if part.is_Mul and part.args[0] is sympy.S.NegativeOne else None
        )
    return part.base if part.is_Pow and part.exp is sympy.S.NegativeOne else None


@functools.lru_cache(maxsize=4096)
def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    """Sums and products are taken apart here, since SymPy's general route costs as much as a small simulation."""
    if symbol not in symbols_in(expression) or expression == symbol:
        return sympy.Integer(int(expression == symbol))
    parts = expression.args
    if expression.is_Add:
        return sympy.Add(*(derivative(part, symbol) for part in parts))
    if expression.is_Mul:
        varying = [index for index, part in enumerate(parts) if symbol in symbols_in(part)]
        return sympy.Add(*(sympy.Mul(*parts[:i], derivative(parts[i], symbol), *parts[i + 1 :]) for i in varying))
    return expression.diff(symbol)


@functools.lru_cache(maxsize=4096)
def is_quadratic(expression: sympy.Expr, symbol: sympy.Symbol) -> bool:
    """Whether it is plainly a polynomial of degree 2 or less in the symbol."""
    smooth = not any(symbol in symbols_in(call) for call in expression.atoms(sympy.Function))
    return smooth and symbol not in symbols_in(derivative(derivative(expression, symbol), symbol))


@functools.lru_cache(maxsize=4096)
def at_zero(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    return expression.xreplace({symbol: sympy.S.Zero})


@functools.lru_cache(maxsize=4096)
def symbols_in(expression: sympy.Expr) -> frozenset[sympy.Symbol]:
    return frozenset(expression.free_symbols)


class _TextPrinter(StrPrinter):
    def __init__(self, digits: int) -> None:
        super().__init__()
        self.digits = digits

    def _print(self, expression: Any, **settings: Any) -> str:
        if isinstance(expression, Comparison):
            return "(" + f" {expression.sign} ".join(map(self._print, expression.args)) + ")"
        if isinstance(expression, floor):
            return f"floor({self._print(expression.args[0])})"
        if isinstance(expression, sympy.Function):
            name = expression.kernel if isinstance(expression, Spread) else type(expression).__name__
            return f"{SPELLING.get(name, name)}({', '.join(map(self._print, expression.args))})"
        if isinstance(expression, sympy.Float):
            return repr(float(f"{float(expression):.{self.digits}g}"))
        if expression is sympy.E:
            return "exp(1)"
        if expression in (X, Y, TIME):
            return expression.name.strip("<>")
        return super()._print(expression, **settings)

    def _print_Pow(self, power: sympy.Pow, rational: bool = False) -> str:
        base, exponent = (self.parenthesize(part, precedence(power), strict=False) for part in power.args)
        return f"{base}^{exponent}"


def as_text(expression: sympy.Expr, digits: int = 17) -> str:
    """Write an expression so that `parse` reads it back."""
    return _TextPrinter(digits).doprint(expression)
