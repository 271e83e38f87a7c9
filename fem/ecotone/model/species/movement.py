"""How one species moves: its diffusion, drift, taxis, edges, barriers, boundary and migration, as numbers."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ecotone.errors import InputError
from ecotone.model.expressions.algebra import symbols_in
from ecotone.model.expressions.scope import SPACE, Scope
from ecotone.model.records import Number, Table, expressions_in, plain
from ecotone.model.species.keys import Barrier, ByHabitat, Leak, Species, WeakTerm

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
    shift: the velocity of the habitats, against which everyone drifts. lines: the landscape's barriers.
    """

    def __init__(
        self, name: str, species: Species, scope: Scope, shift: tuple[Number, ...] = (), lines: tuple[str, ...] = ()
    ) -> None:
        self._lines = {line: each for line, each in species.barriers.items() if line in lines}
        self.name, self._species, self._scope, self.shift = name, species, scope, shift
        self.taxis, self.terms = species.taxis, [each for each in species.terms if isinstance(each, WeakTerm)]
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

    def moves_in(self, habitat: str) -> bool:
        """False where its diffusion is plainly 0. It then meets no edge or boundary there."""
        return bool(self._scope.needs(self.coefficient, habitat)) or self._scope.number(self.coefficient, habitat) != 0

    def crowds(self, habitats: Iterable[str]) -> bool:
        """Whether diffusion depends on densities in any of the habitats."""
        return any("species" in self._scope.needs(self.coefficient, habitat) for habitat in habitats)

    def responds(self, habitats: Iterable[str]) -> bool:
        """Whether diffusion, taxis or a term depends on densities in any of the habitats."""
        return any("species" in self._scope.needs(value, habitat) for habitat in habitats for value in self.values)

    def goals(self, habitats: Iterable[str]) -> set[str]:
        """The species whose densities its taxis leads towards, or away from."""
        scope = self._scope
        expressions = (scope.expression(each.toward, habitat) for each in self.taxis for habitat in habitats)
        return {symbol.name for each in expressions for symbol in symbols_in(each)} & scope.species

    @property
    def drifts(self) -> bool:
        return self._species.drift not in (None, 0.0, (0.0, 0.0)) or bool(self.shift)

    def drift(self, dimension: int) -> list[ByHabitat]:
        """By axis, its own velocity, without the habitats' shift."""

        def part(velocity: Any, axis: int) -> Any:
            if isinstance(velocity, Mapping):
                return Table({habitat: part(each, axis) for habitat, each in velocity.items()})
            return velocity[axis] if isinstance(velocity, tuple) else velocity or 0.0

        return [part(self._species.drift, axis) for axis in range(dimension)]

    @property
    def values(self) -> list[ByHabitat]:
        """All that may vary within a habitat."""
        pulls = (value for taxis in self.taxis for value in (taxis.toward, taxis.strength))
        inputs = (value for term in self.terms for value in term.inputs.values())
        crowded = (self.name for term in self.terms if not term.is_linear)
        return [self.coefficient, *(self.drift(2) if self._species.drift else ()), *pulls, *inputs, *crowded]

    def outflows(self, sides: Iterable[str | None]) -> np.ndarray:
        """For each side, whether the flux through it is that of the drift alone."""
        return np.array([self._species.boundary_on(side) == "outflow" for side in sides])

    def leaks(self, sides: Iterable[str | None]) -> np.ndarray:
        """The outward flux over the density at each side, where None is the unnamed rest of the boundary.

        It is 0 if the side reflects (Neumann), infinite if it absorbs (Dirichlet), and otherwise Robin's coefficient.
        """
        ends = {"reflecting": 0.0, "outflow": 0.0, "absorbing": np.inf}
        boundaries = map(self._species.boundary_on, sides)
        return np.array([self._scope.number(b.leak) if isinstance(b, Leak) else ends[b] for b in boundaries])

    @property
    def barriers(self) -> dict[str, float]:
        """For each layer of lines that the species does not cross freely, the flux that gets over by the density."""
        return {name: setting_out * (1 - dying) for name, setting_out, dying in self._barriers()}

    @property
    def deaths_at_barriers(self) -> dict[str, float]:
        """The same, for the flux that dies on the way."""
        return {name: setting_out * dying for name, setting_out, dying in self._barriers()}

    def _barriers(self) -> Iterator[tuple[str, float, float]]:
        for name, value in self._lines.items():
            parts = (value.permeability, value.mortality) if isinstance(value, Barrier) else (value, 0.0)
            yield name, self._scope.number(parts[0]), self._scope.number(parts[1])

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
        """The movement in an equation, if it is uniform."""
        velocity = zip("xy", self.drift(1 if self.isotropic else 2), strict=False)
        carried = "".join(f"{-float(speed):.6g} {self.name}_{axis} + " for axis, speed in velocity if speed)  # type: ignore[arg-type]
        if self.isotropic:
            return f"{self.coefficient:.6g} {self.name}_xx + {carried}" if self.diffuses else ""
        return f"div([{', '.join(f'[{a:.6g}, {b:.6g}]' for a, b in self.tensor(2))}] grad {self.name}) + {carried}"

    @property
    def key(self) -> object:
        """Equal for species that move alike within the landscape."""
        return self._species.diffusion, self._species.edges, self._species.affinity, self._species.barriers

    def traits(self) -> object:
        """Equal for any two species, of any two models, whose fluxes are the same."""
        moving = self._species.changed(reaction=0.0, initial=None, release=())
        texts = expressions_in(Species, moving) + [each for each in self.shift if isinstance(each, str)]
        return moving, self.shift, self._scope.definitions_behind(texts), self._scope.dtype

    def edges(self, habitats: tuple[str, ...], neighbours: Iterable[tuple[int, int]]) -> "EdgeRules":
        return EdgeRules(self, habitats, neighbours)

    def crossing(self, a: str, b: str) -> Crossing:
        species, number = self._species, self._scope.number
        if not (self.moves_in(a) and self.moves_in(b)):
            # Only the habitats' shift then carries anyone across, and changes no density.
            return Crossing(permeability=np.inf if self.shift else 0.0)
        jump = 1.0 if species.affinity is None else number(species.affinity, a) / number(species.affinity, b)
        for index, edge in enumerate(species.edges):
            if set(edge.between) != {a, b}:
                continue
            first, second = edge.between
            jump, exponent = (jump if first == a else 1 / jump), 0.0
            if edge.jump is not None:
                jump = number(edge.jump)
            elif edge.preference is not None:
                if self.crowds((a, b)):
                    raise InputError.at(
                        ("species", self.name, "edges", index),
                        "has a preference, whose jump would change with a diffusion that depends on density. "
                        "Give its `jump` instead.",
                    )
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


class EdgeRules:
    """The crossings between neighbouring habitats, and the affinities behind them.

    affinity: by habitat, 1 in the first. Density / affinity is continuous wherever that is possible.
    loops: the neighbours at which it is not, because the jumps round a loop do not multiply to 1.
    """

    def __init__(self, movement: Movement, habitats: tuple[str, ...], neighbours: Iterable[tuple[int, int]]) -> None:
        self.name, self.habitats, self.barriers = movement.name, habitats, movement.barriers
        self.deaths_at_barriers = movement.deaths_at_barriers
        self.crossings: dict[tuple[int, int], Crossing] = {}
        for a, b in neighbours:
            found = self.crossings[a, b] = movement.crossing(habitats[a], habitats[b])
            self.crossings[b, a] = found.reversed()
        stepped = any(isinstance(each.jump + each.permeability, complex) for each in self.crossings.values())
        self._dtype = complex if stepped else float
        self._steepest = max((abs(each.jump.imag / each.jump.real) for each in self.crossings.values()), default=0.0)
        self.affinity = self._affinities()
        self.loops = [
            (a, b)
            for (a, b), crossing in self.crossings.items()
            if a < b and crossing.permeability != 0 and self.differs_from_one(self._loop(a, b), 1e-9)
        ]
        self.varying = any(crossing.exponent for crossing in self.crossings.values())

    @property
    def symmetric(self) -> bool:
        return not self.loops and not self.varying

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

    def loop_notice(self) -> str:
        a, b = self.loops[0]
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
