"""What is done with a parsed expression: evaluate it on arrays, differentiate it, and write it back as text."""

import functools
from collections.abc import Callable
from typing import Any

import sympy
from sympy.printing.precedence import precedence
from sympy.printing.pycode import PythonCodePrinter
from sympy.printing.str import StrPrinter

from ecotone.model.functions import NUMPY_FUNCTIONS, SPELLING, Comparison

# Position and time, under names that no user's name can hide.
X, Y, TIME = (sympy.Symbol(f"<{name}>") for name in "xyt")


class _ArrayPrinter(PythonCodePrinter):
    def _print(self, expression: Any, **settings: Any) -> str:
        if isinstance(expression, sympy.Function):
            return f"{type(expression).__name__}({', '.join(map(self._print, expression.args))})"
        return super()._print(expression, **settings)


@functools.lru_cache(maxsize=4096)
def compiled(expressions: tuple[sympy.Expr, ...]) -> tuple[tuple[sympy.Symbol, ...], Callable[..., list[Any]]]:
    """Return the symbols that the expressions use, and a NumPy function of their values that gives a list.

    Symbols are renamed first, so no text of the user's reaches the generated code.
    """
    symbols = tuple(sorted(set().union(*(expression.free_symbols for expression in expressions)), key=str))
    renamed = {old: sympy.Symbol(f"a{index}") for index, old in enumerate(symbols)}
    function = sympy.lambdify(
        list(renamed.values()),
        [expression.xreplace(renamed) for expression in expressions],
        modules=[NUMPY_FUNCTIONS],
        printer=_ArrayPrinter({"fully_qualified_modules": False}),
        docstring_limit=0,
    )
    return symbols, function


@functools.lru_cache(maxsize=4096)
def derivative(expression: sympy.Expr, symbol: sympy.Symbol) -> sympy.Expr:
    return expression.diff(symbol)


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
        if isinstance(expression, sympy.Function):
            name = type(expression).__name__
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
