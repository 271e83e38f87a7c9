"""Reactions and their exact derivatives, evaluated at the sites."""

from collections.abc import Callable, Iterable, Mapping
from copy import copy
from functools import reduce
from typing import Any

import numpy as np
import sympy

from ecotone.discretize.kernels.far import Far
from ecotone.discretize.scales.steps import steps_in
from ecotone.discretize.sites import Sites
from ecotone.model.expressions.algebra import TIME, as_text, at_zero, derivative, is_quadratic, symbols_in
from ecotone.model.expressions.functions import COMPARISONS, Spread, where
from ecotone.model.expressions.parsing import symbol
from ecotone.model.expressions.scope import DYNAMIC
from ecotone.model.expressions.tangents import by_parts
from ecotone.model.model import Model
from ecotone.model.species.keys import ByHabitat
from ecotone.parallel import anywhere, largest

# A species' reaction, or its derivative with respect to a second species.
type Quantity = tuple[str] | tuple[str, str]
type Densities = Mapping[str, np.ndarray]

_ZERO = np.float64(0)
_TRACES = np.array([1e-60, 1e-100])


def _limit(near: Any, nearer: Any) -> Any:
    return np.where(abs(nearer) < 1e-30, 0.0, np.where(abs(near - nearer) <= 1e-6 * abs(nearer), nearer, np.nan))


def _label(call: Spread) -> str:
    return f"{call.kernel}({as_text(call.source)})"


class Kinetics:
    """Habitats with the same expressions are evaluated in one go, with their parameters as arrays. Not collective.

    written: by name, other functions of the densities to evaluate in place of the reactions.
    average: gives the values at the sites of a part that steps in space, where the mesh does not follow the step.
    convolution: gives that of a kernel, which makes it collective. Without one, kernels have no width.
    """

    def __init__(
        self,
        model: Model,
        sites: Sites,
        written: Mapping[str, ByHabitat] | None = None,
        average: Callable[[sympy.Expr, set[str]], np.ndarray] | None = None,
        convolution: Callable[[str], Any] | None = None,
    ) -> None:
        written = written or {name: species.reaction for name, species in model.species.items()}
        self.scope, self.sites = model.scope, sites
        self.symbols = {name: symbol(name) for name in model.species}
        self.groups: dict[tuple[sympy.Expr, ...], list[int]] = {}
        self._average, self._stepped = average, dict[sympy.Symbol, sympy.Expr]()
        calls: dict[str, Spread] = {}
        for index, habitat in enumerate(sites.habitats):
            reactions = tuple(self.scope.expression(value, habitat) for value in written.values())
            reactions = tuple(self._with_means(each, habitat) for each in reactions) if average else reactions
            if convolution and (found := {call for each in reactions for call in each.atoms(Spread)}):
                calls |= {_label(call): call for call in found}
                reactions = tuple(each.xreplace({call: symbol(_label(call)) for call in found}) for each in reactions)
            self.groups.setdefault(reactions, []).append(index)
        # What each kernel gives is read as one more density.
        self.convolutions = {label: convolution(calls[label].kernel) for label in sorted(calls) if convolution}
        sources = {label: as_text(calls[label].source) for label in self.convolutions}
        self._sources = Kinetics(model, sites, sources, average) if sources else self
        self._inputs = self.symbols | {label: symbol(label) for label in sources}
        self._position = {name: index for index, name in enumerate(written)}
        self._coefficients: dict[tuple[sympy.Symbol, int], Any] = {}
        self._plans: dict[tuple[Quantity, ...], list[Any]] = {}

    def _with_means(self, part: sympy.Expr, habitat: str) -> sympy.Expr:
        """With a symbol for each largest part that depends on position alone, and steps."""
        if isinstance(part, Spread):
            return part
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
        if any(other in symbols_in(reactions[self._position[name]]) for reactions in self.groups):
            return True
        return any(self._sources.uses(label, other) for label in self._labels(name))

    def vanishes_with(self, name: str, absent: str | None = None) -> bool:
        """Whether a species' reaction is plainly zero wherever it, or another one, is absent from the landscape."""
        zeros = [label for label in self._labels(name) if self._sources.vanishes_with(label, absent or name)]
        symbols = [self._inputs[each] for each in (absent or name, *zeros)]
        return all(reduce(at_zero, symbols, reactions[self._position[name]]) == 0 for reactions in self.groups)

    def quadratic(self, name: str, *, through_kernels: bool = False) -> bool:
        """Whether a species' reaction is at most quadratic in its own density, and by default has no kernel."""
        own, labels = self.symbols[name], self._labels(name)
        sources = (each[self._sources._position[label]] for label in labels for each in self._sources.groups)
        if labels and not (through_kernels and all(is_quadratic(own * each, own) for each in sources)):
            return False
        linear = {self._inputs[label]: self._inputs[label] * own for label in labels}
        return all(is_quadratic(each[self._position[name]].xreplace(linear), own) for each in self.groups)

    def _labels(self, name: str) -> list[str]:
        """Of the kernels' integrals in its reaction."""
        used = frozenset().union(*(symbols_in(reactions[self._position[name]]) for reactions in self.groups))
        return [label for label in self.convolutions if self._inputs[label] in used]

    def read_rasters(self) -> None:
        """Now, since that can fail on one rank alone. Not collective."""
        for each in (self, self._sources):
            each._locally(tuple((name,) for name in each._position), {}, 0.0, None)

    def depends_on_time(self, names: tuple[str, ...]) -> bool:
        return any(self.uses(name, TIME) for name in names)

    def __call__(
        self, terms: tuple[Quantity, ...], densities: Densities, time: float = 0.0, part: slice | None = None
    ) -> list[Any]:
        """The terms at every site, or at the `part` of them that the densities are of.

        Each is an array or one number. Species without a density are absent. Densities may have more axes before the
        sites'. A derivative has the `lumped` part of any kernel, for which a `part` must be the whole.
        """
        if not self.convolutions:
            return self._locally(terms, densities, time, part)
        seen = self._with_integrals(densities, time)
        results = self._locally(terms, seen, time, None)
        for far in self._far([term for term in terms if len(term) == 2], seen, time):
            index = terms.index((far.gainer, far.cause))
            results[index] = results[index] + far.lumped
        return results

    def extremes(self) -> list["Kinetics"]:
        """With its kernels as narrow and as wide as can be, which costs no transforms."""
        if not self.convolutions:
            return [self]
        from ecotone.discretize.kernels.convolution import Everywhere

        found = [copy(self), copy(self)]
        for each, is_wide in zip(found, (False, True), strict=True):
            each.convolutions = dict.fromkeys(self.convolutions, Everywhere(self.sites, is_wide))
        return found

    def far(self, pairs: Iterable[tuple[str, str]], densities: Densities, time: float = 0.0) -> list[Far]:
        """The parts of these derivatives that act through kernels, and are not zero."""
        return self._far(pairs, self._with_integrals(densities, time), time) if self.convolutions else []

    def _with_integrals(self, densities: Densities, time: float) -> Densities:
        sources = self._sources(tuple((label,) for label in self.convolutions), densities, time)
        shape = np.broadcast_shapes(self.sites.weights.shape, *map(np.shape, densities.values()))
        pairs = zip(self.convolutions.items(), sources, strict=True)
        return {**densities, **{label: each.spread(np.broadcast_to(source, shape)) for (label, each), source in pairs}}

    def _far(self, pairs: Iterable[tuple[str, ...]], seen: Densities, time: float) -> list[Far]:
        found, comm, shape = [], self.sites.comm, self.sites.weights.shape
        for name, cause in dict.fromkeys(pairs):
            for label in (each for each in self._labels(name) if self._sources.uses(each, self.symbols[cause])):
                outer = self._locally(((name, label),), seen, time, None)[0]
                inner, convolution = self._sources(((label, cause),), seen, time)[0], self.convolutions[label]
                if anywhere(comm, np.any(outer)) and anywhere(comm, np.any(inner)):
                    reached = convolution.back(np.broadcast_to(outer, shape))
                    # Ringing must not give it a sign that it does not have.
                    least, most = -largest(comm, -np.append(outer, 0)), largest(comm, np.append(outer, 0))
                    lumped = inner * reached.clip(least, most)
                    found.append(Far(name, cause, outer, inner, convolution, lumped))
        return found

    def _locally(self, terms: tuple[Quantity, ...], densities: Densities, time: float, part: slice | None) -> list[Any]:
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
                    arguments[slot] = absent if name not in densities else densities[name][..., members]
            values = function(*arguments)
            if isinstance(members, slice):
                return values
            if not results:
                rows = max((each.shape[:-1] for each in densities.values()), key=len, default=())
                results = [
                    np.empty((*rows, len(self.sites.weights[part or slice(None)])), self.scope.dtype) for _ in terms
                ]
            for result, value in zip(results, values, strict=True):
                result[members if result.ndim == 1 else (..., members)] = value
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
                e if len(t) == 1 else derivative(e, self._inputs[t[-1]])
                for e, t in zip(expressions, terms, strict=True)
            )
        )
        changing: dict[sympy.Symbol, str | None] = {TIME: None} | {s: name for name, s in self._inputs.items()}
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
