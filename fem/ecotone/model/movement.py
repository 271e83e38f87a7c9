"""How one species moves: its diffusion, edges, barriers, boundary and migration, checked and as numbers."""

import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.errors import InputError, Mistake, Place
from ecotone.model.checks import Checker, evaluation_mistakes, unknown_name
from ecotone.model.records import BOUNDS, NonNegative, Positive, non_default, plain
from ecotone.model.scope import SPACE, Scope
from ecotone.model.species import ByHabitat, Leak, Species

# The power of the ratio of diffusion coefficients in the jump that a preference causes (Ovaskainen and Cornell 2003).
_EXPONENTS = {"movement-probability": 1.0, "step-size": 0.5}


@dataclass(frozen=True)
class Crossing:
    """From habitat a to b: u_a = jump (D_b / D_a)^exponent u_b, or a barrier of that jump with finite permeability.

    The exponent is 0 unless diffusion varies along the edge; otherwise that factor is already part of the jump.
    """

    jump: float = 1.0
    permeability: float = np.inf
    exponent: float = 0.0

    def reversed(self) -> "Crossing":
        permeability = np.inf if self.permeability == np.inf else self.permeability * self.jump
        return Crossing(1 / self.jump, permeability, self.exponent)


class Movement:
    """The one reader of a `Species`' keys for movement. The flux within a habitat is -coefficient * tensor grad u.

    coefficient: the diffusion as it is written, or 1 beside a tensor.
    diffuses: false on a network, where `routes` take the place of diffusion.
    """

    def __init__(self, name: str, species: Species, scope: Scope) -> None:
        self.name, self._species, self._scope = name, species, scope
        written: Any = species.diffusion
        self._rows = written if isinstance(written, tuple) else None
        self.coefficient: ByHabitat = 1.0 if written is None or isinstance(written, tuple) else written
        self.diffuses, self.isotropic = written is not None, self._rows is None

    def tensor(self, dimension: int) -> np.ndarray:
        if self._rows is None:
            return np.eye(dimension)
        return np.array([[self._scope.number(part) for part in row] for row in self._rows])

    def along(self, heading: np.ndarray) -> ByHabitat:
        """The diffusion coefficient in the direction of a unit vector."""
        return self.coefficient if self.isotropic else float(heading @ self.tensor(2) @ heading)

    def varies(self, habitats: Iterable[str]) -> bool:
        """Whether diffusion depends on position within any of the habitats."""
        return any(self._scope.needs(self.coefficient, habitat) & SPACE for habitat in habitats)

    def leaks(self, sides: Iterable[str | None]) -> np.ndarray:
        """The outward flux over the density at each side, where None is the unnamed rest of the boundary.

        It is 0 if the side reflects (Neumann), infinite if it absorbs (Dirichlet), and otherwise Robin's coefficient.
        """
        ends = {"reflecting": 0.0, "absorbing": np.inf}
        boundaries = map(self._species.boundary_on, sides)
        return np.array([self._scope.number(b.leak) if isinstance(b, Leak) else ends[b] for b in boundaries])

    @property
    def barriers(self) -> dict[str, float]:
        """The permeability of each layer of lines that the species does not cross freely."""
        return {name: self._scope.number(value) for name, value in self._species.barriers.items()}

    @property
    def routes(self) -> list[tuple[str, str, float]]:
        """On a network: the patch that is left, the patch that is reached, and the per-capita rate."""
        return [(route.from_, route.to, self._scope.number(route.rate)) for route in self._species.migration]

    @property
    def named_edges(self) -> list[tuple[str, str]]:
        return [(edge.between[0], edge.between[1]) for edge in self._species.edges]

    @property
    def written(self) -> Any:
        """The diffusion or the migration, as in a scenario file."""
        return plain(self._species.diffusion if self.diffuses else self._species.migration)

    @property
    def term(self) -> str:
        """The diffusion in an equation, if it is uniform."""
        if self.isotropic:
            return f"{self.coefficient:.6g} {self.name}_xx + " if self.diffuses else ""
        return f"div([{', '.join(f'[{a:.6g}, {b:.6g}]' for a, b in self.tensor(2))}] grad {self.name}) + "

    @property
    def key(self) -> object:
        """Equal for species that move alike within the landscape."""
        return self._species.diffusion, self._species.edges, self._species.affinity, self._species.barriers

    def edges(self, habitats: tuple[str, ...], neighbours: Iterable[tuple[int, int]]) -> "EdgeRules":
        return EdgeRules(self, habitats, neighbours)

    def crossing(self, a: str, b: str) -> Crossing:
        species, number = self._species, self._scope.number
        jump = 1.0 if species.affinity is None else number(species.affinity, a) / number(species.affinity, b)
        for index, edge in enumerate(species.edges):
            if set(edge.between) != {a, b}:
                continue
            first, second = edge.between
            jump, exponent = (jump if first == a else 1 / jump), 0.0
            if edge.jump is not None:
                jump = number(edge.jump)
            elif edge.preference is not None:
                preference, exponent = number(edge.preference), _EXPONENTS[edge.rule]
                jump = preference / (1 - preference)
                if not self.varies((a, b)):
                    jump *= (number(self.coefficient, second) / number(self.coefficient, first)) ** exponent
                    exponent = 0.0
                elif edge.permeability is not None:
                    raise InputError.at(
                        ("species", self.name, "edges", index),
                        "has a preference and a permeability where diffusion varies in space. Give its `jump` instead.",
                    )
            found = Crossing(jump, np.inf if edge.permeability is None else number(edge.permeability), exponent)
            return found if first == a else found.reversed()
        return Crossing(jump)

    def mistakes(self, checker: Checker) -> Iterator[Mistake]:
        place, species, landscape = ("species", self.name), self._species, checker.landscape
        if landscape is not None and landscape.well_mixed:
            yield from self._migration_mistakes(place, landscape.patch_names)
            return
        if species.migration:
            yield Mistake((*place, "migration"), "is for networks; on this landscape use `diffusion`.")
        yield from self._diffusion_mistakes((*place, "diffusion"), checker)
        if species.affinity is not None:
            yield from checker.by_habitat((*place, "affinity"), species.affinity, Positive, frozenset())
        for index, edge in enumerate(species.edges):
            for habitat in edge.between:
                where = (*place, "edges", index, "between")
                yield from unknown_name(where, habitat, checker.habitats, "a habitat of this landscape")
            yield from evaluation_mistakes((*place, "edges", index), edge, self._scope)
        yield from self._barrier_mistakes((*place, "barriers"), tuple(landscape.barrier_layers) if landscape else None)
        yield from self._boundary_mistakes((*place, "boundary"), checker.sides, bool(landscape and landscape.endless))

    def _diffusion_mistakes(self, place: Place, checker: Checker) -> Iterator[Mistake]:
        if not self.diffuses:
            yield Mistake(place, "is missing; give a positive number, or a table by habitat.")
        yield from checker.by_habitat(place, self.coefficient, Positive, SPACE)
        if self.isotropic:
            return
        try:
            (a, b), (c, d) = self.tensor(2).tolist()
        except InputError as error:
            yield from error.located(place)
            return
        if checker.dimension == 1:
            yield Mistake(place, "is a tensor, but the landscape is a line; give one number.")
        elif not (a > 0 and a * d > b * c and math.isclose(b, c, abs_tol=1e-9 * a)):
            yield Mistake(place, f"{[[a, b], [c, d]]} must be symmetric and positive definite.")

    def _barrier_mistakes(self, place: Place, known: tuple[str, ...] | None) -> Iterator[Mistake]:
        for name, value in self._species.barriers.items():
            where = (*place, name)
            if known == ():
                yield Mistake(
                    where,
                    "is not a barrier of this landscape. A map names its lines, as in "
                    f'barriers = {{ {name} = "lines.gpkg" }}; elsewhere, give an edge a `permeability`.',
                )
            else:
                yield from unknown_name(where, name, known, "a barrier of this landscape")
            try:
                if not 0 <= (number := self._scope.number(value)) < math.inf:
                    yield Mistake(where, f"is {value!r} = {number:g}, but must be {BOUNDS[NonNegative][1]}.")
            except InputError as error:
                yield from error.located(where)

    def _boundary_mistakes(self, place: Place, sides: tuple[str, ...] | None, endless: bool) -> Iterator[Mistake]:
        written = self._species.boundary
        for side, boundary in written.items() if isinstance(written, Mapping) else [("default", written)]:
            where = (*place, side) if isinstance(written, Mapping) else place
            if endless and boundary != "reflecting" and side == "default":
                yield Mistake(where, "does not apply: a periodic landscape has no outer boundary. Remove it.")
            elif side != "default" and sides == () and not endless:
                yield Mistake(
                    where,
                    "is not a side of this landscape, whose file names none. Name it there as a physical group, or "
                    'give one condition for the whole outline, as in boundary = "absorbing".',
                )
            elif side != "default":
                yield from unknown_name(where, side, sides, "a side of this landscape")
            if isinstance(boundary, Leak):
                yield from evaluation_mistakes(where, boundary, self._scope)

    def _migration_mistakes(self, place: Place, patches: tuple[str, ...]) -> Iterator[Mistake]:
        for key in ("diffusion", "edges", "affinity", "boundary", "barriers"):
            if key in non_default(self._species):
                yield Mistake((*place, key), "does not apply on a network; describe movement with `migration`.")
        known = dict.fromkeys(patches)
        for index, route in enumerate(self._species.migration):
            for key, name in (("from", route.from_), ("to", route.to)):
                yield from unknown_name((*place, "migration", index, key), name, known, "a patch of this network")
            if isinstance(route.rate, str):
                yield from evaluation_mistakes((*place, "migration", index), route, self._scope)


class EdgeRules:
    """The crossings between neighbouring habitats, and the affinities behind them.

    affinity: by habitat, 1 in the first. Density / affinity is continuous wherever that is possible.
    drift: the neighbours at which it is not, because the jumps round a loop do not multiply to 1.
    """

    def __init__(self, movement: Movement, habitats: tuple[str, ...], neighbours: Iterable[tuple[int, int]]) -> None:
        self.name, self.habitats, self.barriers = movement.name, habitats, movement.barriers
        self.crossings: dict[tuple[int, int], Crossing] = {}
        for a, b in neighbours:
            found = self.crossings[a, b] = movement.crossing(habitats[a], habitats[b])
            self.crossings[b, a] = found.reversed()
        stepped = any(isinstance(each.jump + each.permeability, complex) for each in self.crossings.values())
        self._dtype = complex if stepped else float
        self._steepest = max((abs(each.jump.imag / each.jump.real) for each in self.crossings.values()), default=0.0)
        self.affinity = self._affinities()
        self.drift = [
            (a, b)
            for (a, b), crossing in self.crossings.items()
            if a < b and crossing.permeability != 0 and self.differs_from_one(self._loop(a, b), 1e-9)
        ]
        self.varying = any(crossing.exponent for crossing in self.crossings.values())

    @property
    def symmetric(self) -> bool:
        return not self.drift and not self.varying

    @property
    def passable(self) -> np.ndarray:
        """By pair of habitats, whether individuals can step from the one into the other."""
        result = np.eye(len(self.habitats), dtype=bool)
        for pair, crossing in self.crossings.items():
            result[pair] = crossing.permeability != 0
        return result

    def table(self, quantity: str) -> np.ndarray:
        """One attribute of the crossings, by the habitat on this side and that on the other."""
        result = np.full(
            (len(self.habitats),) * 2, getattr(Crossing(), quantity), self._dtype if quantity != "exponent" else float
        )
        for pair, crossing in self.crossings.items():
            result[pair] = getattr(crossing, quantity)
        return result

    def differs_from_one(self, product: Any, rounding: float) -> Any:
        """Of jumps round a loop. With a complex step, also whether it is about to."""
        return (abs(product - 1) > rounding) | (abs(product.imag) > rounding * self._steepest)

    def drift_notice(self) -> str:
        a, b = self.drift[0]
        return (
            f"The jumps of {self.name} multiply to {self._loop(a, b):.4g}, not 1, round a loop of habitats through "
            f"{self.habitats[a]} and {self.habitats[b]}: that is a net drift. If you did not mean it, an edge may "
            "have been forgotten; `affinity` sets all edges consistently."
        )

    def _loop(self, a: int, b: int) -> float:
        return self.crossings[a, b].jump * self.affinity[b] / self.affinity[a]

    def _affinities(self) -> np.ndarray:
        affinity = np.zeros(len(self.habitats), self._dtype)
        for start in range(len(affinity)):
            if affinity[start]:
                continue
            affinity[start], reached = 1.0, [start]
            for b in reached:
                for (a, other), crossing in self.crossings.items():
                    if other == b and not affinity[a] and crossing.permeability.real > 0:
                        affinity[a] = crossing.jump * affinity[b]
                        reached.append(a)
        return affinity
