"""Reactions and their exact derivatives, evaluated at the sites."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import sympy

from ecotone.discretize.scales.steps import steps_in
from ecotone.discretize.sites import Sites
from ecotone.model.expressions.algebra import TIME, at_zero, derivative, is_quadratic, symbols_in
from ecotone.model.expressions.functions import COMPARISONS, where
from ecotone.model.expressions.parsing import symbol
from ecotone.model.expressions.scope import DYNAMIC
from ecotone.model.expressions.tangents import by_parts
from ecotone.model.model import Model
from ecotone.model.species.keys import ByHabitat

# A species' reaction, or its derivative with respect to a second species.
type Quantity = tuple[str] | tuple[str, str]
type Densities = Mapping[str, np.ndarray]

_ZERO = np.float64(0)
_TRACES = np.array([1e-60, 1e-100])


def _limit(near: Any, nearer: Any) -> Any:
    return np.where(abs(nearer) < 1e-30, 0.0, np.where(abs(near - nearer) <= 1e-6 * abs(nearer), nearer, np.nan))


class Kinetics:
    """Habitats with the same expressions are evaluated in one go, with their parameters as arrays. Not collective.

    written: by name, other functions of the densities to evaluate in place of the reactions.
    average: gives the values at the sites of a part that steps in space, where the mesh does not follow the step.
    """

    def __init__(
        self,
        model: Model,
        sites: Sites,
        written: Mapping[str, ByHabitat] | None = None,
        average: Callable[[sympy.Expr, set[str]], np.ndarray] | None = None,
    ) -> None:
        written = written or {name: species.reaction for name, species in model.species.items()}
        self.scope, self.sites = model.scope, sites
        self.symbols = {name: symbol(name) for name in model.species}
        self.groups: dict[tuple[sympy.Expr, ...], list[int]] = {}
        self._average, self._stepped = average, dict[sympy.Symbol, sympy.Expr]()
        for index, habitat in enumerate(sites.habitats):
            reactions = tuple(self.scope.expression(value, habitat) for value in written.values())
            reactions = tuple(self._with_means(each, habitat) for each in reactions) if average else reactions
            self.groups.setdefault(reactions, []).append(index)
        self._position = {name: index for index, name in enumerate(written)}
        self._coefficients: dict[tuple[sympy.Symbol, int], Any] = {}
        self._plans: dict[tuple[Quantity, ...], list[Any]] = {}

    def _with_means(self, part: sympy.Expr, habitat: str) -> sympy.Expr:
        """With a symbol for each largest part that depends on position alone, and steps."""
        if not self.scope.needs(part, habitat) & DYNAMIC:
            if not steps_in(self.scope, part, habitat):
                return part
            self._stepped[mean := sympy.Symbol(f"<mean of {part}>")] = part
            return mean
        if isinstance(part, where) and not self.scope.needs(part.args[0], habitat) & DYNAMIC:
            holds = COMPARISONS["!="](part.args[0], 0)
            if (share := self._with_means(holds, habitat)) != holds:
                chosen, otherwise = (self._with_means(each, habitat) for each in part.args[1:])
                return where(share, share * chosen, 0) + where(1 - share, (1 - share) * otherwise, 0)
        return part.func(*(self._with_means(each, habitat) for each in part.args)) if part.args else part

    def uses(self, name: str, other: sympy.Symbol) -> bool:
        return any(other in symbols_in(reactions[self._position[name]]) for reactions in self.groups)

    def vanishes_with(self, name: str) -> bool:
        """Whether a species' reaction is plainly zero wherever the species is absent."""
        return all(at_zero(reactions[self._position[name]], self.symbols[name]) == 0 for reactions in self.groups)

    def quadratic(self, name: str) -> bool:
        """Whether a species' reaction is at most quadratic in its own density."""
        return all(is_quadratic(reactions[self._position[name]], self.symbols[name]) for reactions in self.groups)

    def depends_on_time(self, names: tuple[str, ...]) -> bool:
        return any(self.uses(name, TIME) for name in names)

    def __call__(
        self, terms: tuple[Quantity, ...], densities: Densities, time: float = 0.0, part: slice | None = None
    ) -> list[Any]:
        """The terms at every site, or at the `part` of them that the densities are of.

        Each is an array or one number. Species without a density are absent.
        """
        with np.errstate(all="ignore"):
            results = self._evaluate(terms, densities, time, _ZERO, part)
            if np.isfinite(sum(np.add.reduce(result, axis=None) for result in results)):
                return results
            # At zero density, u log(u) and u v / (u + v) have limits that arithmetic alone does not find.
            near, nearer = (
                self._evaluate(terms, {n: np.where(d == 0, trace, d) for n, d in densities.items()}, time, trace, part)
                for trace in _TRACES
            )
            limits = [by_parts(_limit, *pair) for pair in zip(near, nearer, strict=True)]
        return [np.where(np.isfinite(result), result, limit) for result, limit in zip(results, limits, strict=True)]

    def _evaluate(
        self, terms: tuple[Quantity, ...], densities: Densities, time: float, absent: np.float64, part: slice | None
    ) -> list[Any]:
        if terms not in self._plans:
            self._plans[terms] = [self._plan(terms, *group) for group in enumerate(self.groups.items())]
        results: list[Any] = []
        for members, function, arguments, slots in self._plans[terms]:
            if part is None:
                arguments = arguments.copy()
            else:
                within = (
                    part if isinstance(members, slice) else slice(*np.searchsorted(members, [part.start, part.stop]))
                )
                arguments = [each[within] if isinstance(each, np.ndarray) and each.ndim else each for each in arguments]
                members = members if isinstance(members, slice) else members[within] - part.start
            for slot, name in slots:
                if name is None:
                    arguments[slot] = np.float64(time)
                else:
                    arguments[slot] = absent if name not in densities else densities[name][members]
            values = function(*arguments)
            if isinstance(members, slice):
                return values
            results = results or [
                np.empty(len(self.sites.weights[part or slice(None)]), self.scope.dtype) for _ in terms
            ]
            for result, value in zip(results, values, strict=True):
                result[members] = value
        return results

    def _plan(
        self, terms: tuple[Quantity, ...], number: int, group: tuple[tuple[sympy.Expr, ...], list[int]]
    ) -> tuple[Any, Callable[..., list[Any]], list[Any], list[tuple[int, str | None]]]:
        reactions, habitats = group
        chosen = np.bincount(habitats, minlength=len(self.sites.habitats)) > 0
        members = slice(None) if len(self.groups) == 1 else np.flatnonzero(chosen[self.sites.habitat])
        expressions = [reactions[self._position[term[0]]] for term in terms]
        symbols, function = self.scope.compiled(
            tuple(
                e if len(t) == 1 else derivative(e, self.symbols[t[-1]])
                for e, t in zip(expressions, terms, strict=True)
            )
        )
        changing: dict[sympy.Symbol, str | None] = {TIME: None} | {s: name for name, s in self.symbols.items()}
        for used in symbols:
            if used not in changing and (used, number) not in self._coefficients:
                self._coefficients[used, number] = self._coefficient(used, habitats, members)
        arguments = [self._coefficients.get((used, number)) for used in symbols]
        return members, function, arguments, [(slot, changing[s]) for slot, s in enumerate(symbols) if s in changing]

    def _coefficient(self, used: sympy.Symbol, habitats: list[int], members: Any) -> Any:
        if self.scope.is_uniform(used):
            return self.scope.symbol_value(used, None)
        names = {self.sites.habitats[index] for index in habitats}
        if self._average and used in self._stepped:
            return self._average(self._stepped[used], names)[members]
        return self.sites.evaluate(self.scope, used, names)[members]
