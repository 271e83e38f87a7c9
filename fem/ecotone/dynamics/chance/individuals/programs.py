"""Turns expressions into the programs for a stack that individuals.c runs. No code is compiled from them."""

from collections.abc import Sequence

import numpy as np
import sympy

from ecotone.discretize.sites import Sites
from ecotone.errors import InputError
from ecotone.model.expressions.algebra import TIME, derivative, symbols_in
from ecotone.model.expressions.scope import SPACE, Scope

STEP = np.dtype([("code", "i4"), ("index", "i4"), ("number", "f8")])
# Both in the order that individuals.c has them.
_CODES = [
    "end", "number", "field", "sense", "drawn", "time", "Add", "Mul", "divide", "Pow", "minimum", "maximum", "atan2",
    "where", "less", "less_equal", "greater", "greater_equal", "equal", "not_equal", "add_scaled_sense", "function",
]  # fmt: skip
_FUNCTIONS = [
    "exp", "log", "sin", "cos", "tan", "sinh", "cosh", "tanh", "erf", "erfc", "asin", "acos", "atan", "asinh", "acosh",
    "atanh", "absolute", "floor",
]  # fmt: skip
_DEEPEST = 60


class Programs:
    """senses, drawn: the symbols that change, besides time. fields: the parts that differ from cell to cell."""

    def __init__(self, scope: Scope, sites: Sites, senses: list[sympy.Symbol], drawn: list[sympy.Symbol]) -> None:
        self.scope, self.sites, self.senses, self.drawn = scope, sites, senses, drawn
        self.steps: list[tuple[int, int, float]] = []
        self.starts: list[int] = []
        self.fields: list[np.ndarray] = []

    def add(self, by_habitat: Sequence[sympy.Expr]) -> int:
        """Returns where the habitats' programs begin among the `starts`."""
        for expression, habitat in zip(by_habitat, self.sites.habitats, strict=False):
            self.starts.append(len(self.steps))
            self._push(expression, habitat, 0)
            self._step("end")
        return len(self.starts) - len(by_habitat)

    def _step(self, code: str, index: int = 0, number: float = 0.0) -> None:
        self.steps.append((_CODES.index(code), index, number))

    def _push(self, node: sympy.Expr, habitat: str, depth: int) -> None:
        name, changing = type(node).__name__, symbols_in(node) & {*self.senses, *self.drawn, TIME}
        if depth > _DEEPEST or (changing and name == "noise"):
            raise InputError("A rate is nested too deeply for individuals, or has `noise` of time or of a density.")
        if not changing and self.scope.needs(node, habitat) & SPACE:
            self._step("field", len(self.fields))
            self.fields.append(self.sites.evaluate(self.scope, node, {habitat}))
        elif not changing:
            self._step("number", number=float(self.scope.evaluate(node, habitat)))
        elif node.is_Symbol:
            kind, among = ("sense", self.senses) if node in self.senses else ("drawn", self.drawn)
            self._step(*(("time", 0) if node == TIME else (kind, among.index(node))))
        elif (slopes := self._slopes(node, habitat)) is not None:
            self._push(node.xreplace(dict.fromkeys(slopes, sympy.S.Zero)), habitat, depth)
            for sense, slope in slopes.items():
                self._step("add_scaled_sense", self.senses.index(sense), slope)
        elif name in _FUNCTIONS or name == "Abs":
            self._push(node.args[0], habitat, depth + 1)
            self._step("function", _FUNCTIONS.index("absolute" if name == "Abs" else name))
        else:
            self._fold(node, name, habitat, depth)

    def _fold(self, node: sympy.Expr, name: str, habitat: str, depth: int) -> None:
        first, *others = (sympy.S.One, node) if _is_reciprocal(node) else node.args
        self._push(first, habitat, depth)
        for count, other in enumerate(others, 1):
            divides = _is_reciprocal(other) and (node.is_Mul or other is node)
            self._push(other.base if divides else other, habitat, depth + 2)
            if name != "where" or count == 2:
                self._step("divide" if divides else name)

    def _slopes(self, node: sympy.Expr, habitat: str) -> dict[sympy.Symbol, float] | None:
        """Most rates are linear in the densities, with constant slopes, and each of those takes one step."""
        slopes = {sense: derivative(node, sense) for sense in self.senses if sense in symbols_in(node)}
        steps = any(symbols_in(call) & slopes.keys() for call in node.atoms(sympy.Function))
        changing = {*self.senses, *self.drawn, TIME}
        if (
            steps
            or not slopes
            or any(symbols_in(s) & changing or self.scope.needs(s, habitat) for s in slopes.values())
        ):
            return None
        return {sense: float(self.scope.evaluate(slope, habitat)) for sense, slope in slopes.items()}


def _is_reciprocal(node: sympy.Expr) -> bool:
    return bool(node.is_Pow and node.exp == -1)
