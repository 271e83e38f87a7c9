"""The reactions of a reduced model: weighted sums of the full model's, derived symbolically.

In compartment c, species s has the reaction  sum over parts k of  share[s][c, k] * f_s,k(ratio[.][c, k] * g),
where a part is a habitat (or a patch of a network). All numbers become parameters, so the text, and the code made
from it, stay the same along a sweep.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import sympy

from ecotone.discretize.discretisation import Discretisation
from ecotone.model.expressions.algebra import TIME, as_text, symbols_in
from ecotone.model.expressions.parsing import symbol
from ecotone.model.expressions.scope import SPACE
from ecotone.model.model import AnyLandscape, Model
from ecotone.model.records import Table
from ecotone.model.species.keys import Species
from ecotone.parallel import largest

_BINS = 12  # the midpoint rule's error falls as the square of this, but each bin adds a term to the reaction

type Integrals = Callable[[np.ndarray], np.ndarray]


class Averages:
    """Collects the reduced reactions and their parameters.

    integrals: from values at the sites to their integral over each compartment. Collective.
    parts: the part that each site belongs to, and `part_habitats` the habitat of each part.
    keep_space: leave x and y in the coefficients, where otherwise they are averaged out.
    """

    def __init__(
        self,
        model: Model,
        full: Discretisation,
        integrals: Integrals,
        parts: np.ndarray,
        part_habitats: Sequence[str],
        keep_space: bool = False,
    ) -> None:
        self.model, self.full, self.sites = model, full, full.sites
        self.integrals, self.keep_space = integrals, keep_space
        self.parts, self.part_habitats = parts, part_habitats
        self.areas = np.stack([integrals(1.0 * (parts == part)) for part in range(len(part_habitats))], axis=1)
        self.parameters: dict[str, object] = {}
        self.prefix = "c"
        while any(name.startswith(self.prefix) for name in model.species):
            self.prefix += "_"

    def reduced_model(
        self,
        landscape: AnyLandscape,
        ratio: Mapping[str, np.ndarray],
        capacity: Mapping[str, np.ndarray],
        rest: Mapping[str, Mapping[str, Any]],
    ) -> Model:
        """ratio: by species, density over reduced variable, by compartment and part.
        capacity: by species, individuals per unit of the reduced variable, by compartment.
        rest: by species, the other fields of its record.
        """
        self.compartments = landscape.habitat_names or ()
        terms: dict[str, list[str]] = {name: [] for name in self.model.species}
        for part, habitat in enumerate(self.part_habitats):
            if not self.areas[:, part].any():
                continue
            ratios = tuple(self._parameter(np.broadcast_to(ratio[name], self.areas.shape)[:, part]) for name in terms)
            for name, species in self.model.species.items():
                shape, coefficients = _separated(self.model.scope.expression(species.reaction, habitat), tuple(terms))
                for area, values in self._coefficients(shape, coefficients, part):
                    share, symbols = self._parameter(area / capacity[name]), tuple(map(self._parameter, values))
                    terms[name].append(_term(shape, share, symbols, tuple(zip(terms, ratios, strict=True))))
        reduced = {name: Species(reaction=" + ".join(terms[name]), **rest[name]) for name in terms}
        return self.model.changed(landscape=landscape, species=Table(reduced), parameters=Table(self.parameters))

    def initial(self, name: str, landscape: AnyLandscape, sizes: np.ndarray | float) -> Any:
        """A species' reduced initial value: if it is a density, the individuals in each compartment over its size."""
        species = self.model.species[name]
        if species.initial is None or species.starts_steady:
            return species.initial
        individuals = self.integrals(self.full.initial_density(name)[0])
        return _by_compartment(landscape.habitat_names or (), (individuals / sizes).clip(0))

    def _parameter(self, values: np.ndarray | str) -> str:
        name = f"{self.prefix}{len(self.parameters)}"
        self.parameters[name] = values if isinstance(values, str) else _by_compartment(self.compartments, values)
        return name

    def _coefficients(
        self, shape: sympy.Expr, coefficients: tuple[sympy.Expr, ...], part: int
    ) -> list[tuple[np.ndarray, list[Any]]]:
        """Pieces of a part, each with its area and its coefficients' values by compartment."""
        scope, habitat = self.model.scope, self.part_habitats[part]
        varying = [index for index, c in enumerate(coefficients) if scope.needs(c, habitat) & SPACE]
        values: list[Any] = [
            None if index in varying else np.full(len(self.areas), scope.evaluate(c, habitat))
            for index, c in enumerate(coefficients)
        ]
        if self.keep_space:
            for index in varying:
                values[index] = as_text(scope.written_out(coefficients[index], habitat))
        if self.keep_space or not varying:
            return [(self.areas[:, part], values)]
        inside = self.parts == part
        fields = {index: self.sites.evaluate(scope, coefficients[index], {habitat}) for index in varying}
        comm, pieces = self.sites.comm, []
        spans = {
            index: (-largest(comm, -field[inside]), largest(comm, field[inside])) for index, field in fields.items()
        }
        bins, count = np.zeros(len(inside), dtype=int), 1
        if not _linear(shape, tuple(varying)):
            # The mean of a coefficient stands for it only where the reaction is linear in it, or it varies little.
            low, high = spans[widest := max(spans, key=lambda i: np.ptp(spans[i]) / (max(map(abs, spans[i])) or 1))]
            if high > low:
                bins, count = ((fields[widest] - low) / (high - low) * _BINS).astype(int).clip(0, _BINS - 1), _BINS
        for number in range(count):
            chosen = 1.0 * (inside & (bins == number))
            area = self.integrals(chosen)
            for index, field in fields.items():
                values[index] = (self.integrals(chosen * field) / np.where(area == 0, 1, area)).clip(*spans[index])
            pieces.append((area, values.copy()))
        return pieces


def _by_compartment(names: tuple[str, ...], values: np.ndarray) -> Any:
    return float(values[0]) if np.ptp(values) == 0 else Table(zip(names, values.tolist(), strict=True))


def _slot(index: int) -> sympy.Symbol:
    return sympy.Symbol(f"<coefficient {index}>")


@functools.lru_cache(maxsize=1024)
def _separated(reaction: sympy.Expr, species: tuple[str, ...]) -> tuple[sympy.Expr, tuple[sympy.Expr, ...]]:
    """The reaction with slots for its coefficients, which are its largest pieces free of species and time."""
    dynamic = {TIME, *map(symbol, species)}
    slots: dict[sympy.Expr, sympy.Symbol] = {}

    def separate(node: sympy.Expr) -> sympy.Expr:
        if not symbols_in(node) or node in dynamic:
            return node
        if not symbols_in(node) & dynamic:
            return slots.setdefault(node, _slot(len(slots)))
        if node.is_Add or node.is_Mul:
            static = node.func(*(part for part in node.args if not symbols_in(part) & dynamic))
            return node.func(separate(static), *(separate(part) for part in node.args if symbols_in(part) & dynamic))
        return node.func(*map(separate, node.args))

    return separate(reaction), tuple(slots)


@functools.lru_cache(maxsize=1024)
def _linear(shape: sympy.Expr, varying: tuple[int, ...]) -> bool:
    slots = set(map(_slot, varying))
    in_conditions = any(symbols_in(call) & slots for call in shape.atoms(sympy.Function))
    return not in_conditions and not any(symbols_in(shape.diff(slot)) & slots for slot in slots)


@functools.lru_cache(maxsize=4096)
def _term(shape: sympy.Expr, share: str, coefficients: tuple[str, ...], ratios: tuple[tuple[str, str], ...]) -> str:
    replacements = {_slot(index): symbol(name) for index, name in enumerate(coefficients)}
    replacements |= {symbol(name): symbol(ratio) * symbol(name) for name, ratio in ratios}
    return f"{share} * ({as_text(shape.xreplace(replacements))})"
