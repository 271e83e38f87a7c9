"""The meaning of the names in an expression: parameters, species, position, time and pi."""

import functools
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from ecotone.errors import InputError, Mistake, suggest
from ecotone.model.expressions.algebra import TIME, X, Y, compiled, symbols_in
from ecotone.model.expressions.functions import Spread
from ecotone.model.expressions.parsing import canonical, names_in, number, parse
from ecotone.model.expressions.tangents import compiled_with_tangents
from ecotone.model.landscapes.files import file_mistakes
from ecotone.model.records import File, Record
from ecotone.model.species.keys import ByHabitat

MAX_CHAIN = 100
MAX_INLINED = 20_000
BUILT_IN = {"x": X, "y": Y, "t": TIME, "pi": number(math.pi)}
SPACE = frozenset({"x", "y", "raster"})
DYNAMIC = frozenset({"t", "species", "kernel"})


@dataclass(frozen=True, kw_only=True)
class Raster(Record):
    """A parameter that takes its value at each place from a raster file.

    `layer` is its band, by name or by number from 1; or the variable of a NetCDF file, of which `band` is one grid.
    """

    raster: File
    layer: str | int | None = None
    band: int | None = None

    def mistakes(self) -> Iterable[Mistake]:
        return file_mistakes("raster", self.raster)


type Parameter = ByHabitat | Raster


@dataclass(frozen=True)
class Positions:
    """Places at which to evaluate: (places, dimension) coordinates, how to read a raster there, and x and y."""

    points: np.ndarray
    read_raster: Callable[[str, Raster, np.ndarray], np.ndarray]
    to_written: Callable[[np.ndarray], np.ndarray] = np.asarray

    @functools.cached_property
    def written(self) -> np.ndarray:
        return self.to_written(self.points)


class Scope:
    """Resolves and evaluates a model's expressions. Every method raises InputError, without a place.

    If a parameter has a complex step, so has every value that depends on it, and `dtype` is complex.
    """

    def __init__(
        self, parameters: Mapping[str, Parameter], species: Iterable[str], kernels: Iterable[str] = ()
    ) -> None:
        self.kernels = frozenset(map(canonical, kernels))
        self.definitions = {canonical(name): value for name, value in parameters.items()}
        self.species = {canonical(name) for name in species}
        self.dtype = complex if any(isinstance(value, complex) for value in parameters.values()) else float
        self.compiled = compiled_with_tangents if self.dtype is complex else compiled
        self._needs: dict[tuple[str, str | None], frozenset[str]] = {}
        self._numbers: dict[tuple[str, str | None], np.float64] = {}
        self._open: list[str] = []

    def expression(self, value: ByHabitat, habitat: str | None = None) -> sympy.Expr:
        """Parse a value for a habitat. What is left as symbols are species, X, Y, TIME and static parameters."""
        expression = parse(entry(value, habitat), self.kernels)
        replacements: list[tuple[sympy.Symbol, sympy.Expr]] = []
        mistakes: list[Mistake] = []
        for symbol in symbols_in(expression):
            name = symbol.name
            if name in self.species:
                continue
            if name in BUILT_IN and name not in self.definitions:
                replacements.append((symbol, BUILT_IN[name]))
            elif name.partition(".")[0] not in self.definitions:
                mistakes.append(Mistake((), self._unknown(name)))
            elif self._parameter_needs(name, habitat) & DYNAMIC:
                replacements.append((symbol, self.expression(*self._definition(name, habitat))))
        if mistakes:
            raise InputError(sorted(mistakes, key=str))
        return _replaced(expression, frozenset(replacements)) if replacements else expression

    def needs(self, value: ByHabitat | sympy.Expr, habitat: str | None = None) -> frozenset[str]:
        """Which of "x", "y", "raster", "t", "species" and "kernel" the value depends on."""
        if self._plain(value, habitat) is not None:
            return frozenset()
        expression = value if isinstance(value, sympy.Expr) else self.expression(value, habitat)
        found = {"kernel"} if self.kernels and expression.atoms(Spread) else set()
        for symbol in symbols_in(expression):
            if symbol.name.startswith("<"):
                found.add(symbol.name.strip("<>"))
            else:
                found |= {"species"} if symbol.name in self.species else self._parameter_needs(symbol.name, habitat)
        return frozenset(found)

    def rasters_in(self, value: ByHabitat, habitat: str | None) -> frozenset[str]:
        """The parameters that are rasters and that the value depends on, also through others."""
        if "raster" not in self.needs(value, habitat):
            return frozenset()
        found: set[str] = set()
        for symbol in symbols_in(self.expression(value, habitat)) - {X, Y, TIME}:
            if symbol.name not in self.species:
                definition, inner = self._definition(symbol.name, habitat)
                found |= {symbol.name} if isinstance(definition, Raster) else self.rasters_in(definition, inner)
        return frozenset(found)

    def definitions_behind(self, texts: Iterable[str]) -> frozenset[tuple[str, Any]]:
        """The parameters that these use, also through others, each with its definition."""
        found: dict[str, Any] = {}
        waiting = list(texts)
        while waiting:
            for name in names_in(waiting.pop()):
                if name in self.definitions and name not in found:
                    value = found[name] = self.definitions[name]
                    parts = value.values() if isinstance(value, Mapping) else [value]
                    waiting += [each for each in parts if isinstance(each, str)]
        return frozenset(found.items())

    def number(self, value: ByHabitat, habitat: str | None = None) -> float:
        """Evaluate a value that must be one number."""
        value = entry(value, habitat)
        if not isinstance(value, str):
            return value
        if (plain := self._plain(value, habitat)) is not None:
            return plain
        if needs := self.needs(value, habitat):
            raise InputError(f"{value!r} must be one number here, but depends on {' and '.join(sorted(needs))}.")
        result = self.evaluate(self.expression(value, habitat), habitat)
        if not isinstance(result, complex):
            return float(result)
        if np.isnan(result):
            raise InputError(f"{value!r} has a kink, a step or an infinite slope here.")
        return result  # type: ignore[return-value]

    def evaluate(self, expression: sympy.Expr, habitat: str | None, at: Positions | None = None) -> Any:
        """The value of a resolved expression without species or time: a number, or an array over the positions."""
        if expression.is_Number:
            return np.float64(expression)
        if expression.is_Symbol:
            return self.symbol_value(expression, habitat, at)
        symbols, function = self.compiled((expression,))
        with np.errstate(all="ignore"):
            return function(*(self.symbol_value(symbol, habitat, at) for symbol in symbols))[0]

    def symbol_value(self, symbol: sympy.Symbol, habitat: str | None, at: Positions | None = None) -> Any:
        key = (symbol.name, habitat)
        if key in self._numbers:
            return self._numbers[key]
        if at is not None and symbol in (X, Y):
            return at.written[:, 0 if symbol == X else 1]
        definition, inner = self._definition(symbol.name, habitat)
        if at is not None and isinstance(definition, Raster):
            return at.read_raster(symbol.name, definition, at.points)
        definition = entry(definition, inner)
        value = (
            self.evaluate(self.expression(definition, inner), inner, at) if isinstance(definition, str) else definition
        )
        if np.ndim(value) == 0:
            value = self._numbers[key] = np.float64(1) * value
        return value

    def written_out(self, expression: sympy.Expr, habitat: str | None) -> sympy.Expr:
        """A resolved expression with no parameter left in it."""
        replacements = {}
        for symbol in symbols_in(expression) - {X, Y, TIME}:
            if symbol.name not in self.species:
                definition, inner = self._definition(symbol.name, habitat)
                if isinstance(definition, Raster):
                    raise InputError(f"{symbol.name} is a raster, which cannot be written as an expression.")
                replacements[symbol] = self.written_out(self.expression(definition, inner), inner)
        return expression.xreplace(replacements)

    def is_uniform(self, symbol: sympy.Symbol) -> bool:
        """Whether a symbol is a parameter that is the same plain number everywhere."""
        return isinstance(self.definitions.get(symbol.name), float)

    def _plain(self, value: Any, habitat: str | None) -> Any:
        """The number, if the value is one or names one, which is common and needs no parsing. Otherwise None."""
        if isinstance(value, Mapping):
            value = value.get(habitat)
        if isinstance(value, str) and value not in self.species:
            value = self.definitions.get(value)
        return value if isinstance(value, int | float | complex) else None

    def _unknown(self, name: str) -> str:
        return f"{name!r} is not a known name. {suggest(name, [*self.definitions, *sorted(self.species)])}"

    def _definition(self, name: str, habitat: str | None) -> tuple[Any, str | None]:
        """A parameter's definition and the habitat to read it in; `r.good` reads `r` in `good`."""
        base, _, key = name.partition(".")
        if base not in self.definitions:
            raise InputError(self._unknown(name))
        definition = self.definitions[base]
        if isinstance(definition, Mapping):
            if key:
                key = next((written for written in definition if canonical(written) == key), key)
            elif habitat is None:
                raise InputError(
                    f"{base!r} is a table by habitat; choose an entry, as in {base}.{next(iter(definition), 'a')}."
                )
            if (key or habitat) not in definition and "default" not in definition:
                raise _InParameter.about(base, no_entry(key or habitat))
        return definition, key or habitat

    def _parameter_needs(self, name: str, habitat: str | None) -> frozenset[str]:
        key = (name, habitat)
        if key not in self._needs:
            definition, inner = self._definition(name, habitat)
            base = name.partition(".")[0]
            label = f"{base}.{inner}" if isinstance(definition, Mapping) else base
            if label in self._open:
                loop = self._open[self._open.index(label) :]
                start = loop.index(min(loop))
                chain = " -> ".join([*loop[start:], *loop[: start + 1]])
                raise _InParameter.about(min(loop), f"is defined in a circle ({chain}). Give one of them a value.")
            if len(self._open) > MAX_CHAIN:
                raise _InParameter.at(("parameters",), f"has a chain of more than {MAX_CHAIN}, each using the next.")
            self._open.append(label)
            try:
                self._needs[key] = (
                    frozenset({"raster"}) if isinstance(definition, Raster) else self.needs(definition, inner)
                )
            except _InParameter:
                raise
            except InputError as error:
                raise _InParameter.about(label, *(mistake.message for mistake in error.mistakes)) from None
            finally:
                self._open.pop()
        return self._needs[key]


class _InParameter(InputError):
    """A mistake in a parameter's own definition, found while following a use of it."""

    @classmethod
    def about(cls, label: str, *messages: str) -> InputError:
        return cls(Mistake(("parameters", *label.split(".", 1)), message) for message in messages)


def entry(value: Any, habitat: str | None) -> Any:
    """The entry of a table by habitat, or the value itself if it is no table."""
    if not isinstance(value, Mapping):
        return value
    if habitat in value:
        return value[habitat]
    if "default" not in value:
        raise InputError(no_entry(habitat))
    return value["default"]


def no_entry(habitat: str | None) -> str:
    return f"has no entry for the habitat {habitat!r}. Add one, or a `default`."


@functools.lru_cache(maxsize=4096)
def _replaced(expression: sympy.Expr, replacements: frozenset[tuple[sympy.Symbol, sympy.Expr]]) -> sympy.Expr:
    result = expression.xreplace(dict(replacements))
    for count, _ in enumerate(sympy.preorder_traversal(result)):
        if count > MAX_INLINED:
            raise InputError(f"grows past {MAX_INLINED} terms when its parameters are written out; simplify it.")
    return result
