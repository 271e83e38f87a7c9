"""One species' behaviour at habitat edges, as numbers."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.scope import SPACE

_EXPONENTS = {"movement-probability": 1.0, "step-size": 0.5}


@dataclass(frozen=True)
class Crossing:
    """From habitat a to b: u_a = jump (D_b / D_a)^exponent u_b, or a barrier of that jump with finite permeability.

    The exponent is 0 unless diffusion varies along the edge; otherwise that factor is already part of the jump.
    """

    jump: float = 1.0
    permeability: float = np.inf
    exponent: float = 0.0


class EdgeRules:
    """The crossings between neighbouring habitats, and the affinities behind them.

    affinity: by habitat, 1 in the first. Density / affinity is continuous wherever that is possible.
    drift: the neighbours at which it is not, because the jumps round a loop do not multiply to 1.
    barriers: the permeability of each layer of lines that the species does not cross freely.
    """

    def __init__(
        self, model: Model, name: str, habitats: tuple[str, ...], neighbours: Iterable[tuple[int, int]]
    ) -> None:
        self.name, self.habitats = name, habitats
        self.barriers = {key: model.scope.number(value) for key, value in model.species[name].barriers.items()}
        self.crossings: dict[tuple[int, int], Crossing] = {}
        for a, b in neighbours:
            found = self.crossings[a, b] = _crossing(model, name, habitats[a], habitats[b])
            self.crossings[b, a] = Crossing(1 / found.jump, found.permeability * found.jump, found.exponent)
        self.affinity = self._affinities()
        self.drift = [
            (a, b)
            for (a, b), crossing in self.crossings.items()
            if a < b and crossing.permeability > 0 and abs(self._loop(a, b) - 1) > 1e-9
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
            result[pair] = crossing.permeability > 0
        return result

    def table(self, quantity: str) -> np.ndarray:
        """One attribute of the crossings, by the habitat on this side and that on the other."""
        result = np.full((len(self.habitats),) * 2, getattr(Crossing(), quantity))
        for pair, crossing in self.crossings.items():
            result[pair] = getattr(crossing, quantity)
        return result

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
        affinity = np.zeros(len(self.habitats))
        for start in range(len(affinity)):
            if affinity[start]:
                continue
            affinity[start], reached = 1.0, [start]
            for b in reached:
                for (a, other), crossing in self.crossings.items():
                    if other == b and not affinity[a] and crossing.permeability > 0:
                        affinity[a] = crossing.jump * affinity[b]
                        reached.append(a)
        return affinity


def _crossing(model: Model, name: str, a: str, b: str) -> Crossing:
    species, scope = model.species[name], model.scope
    jump = 1.0 if species.affinity is None else scope.number(species.affinity, a) / scope.number(species.affinity, b)
    for index, edge in enumerate(species.edges):
        if set(edge.between) != {a, b}:
            continue
        first, second = edge.between
        jump, exponent = (jump if first == a else 1 / jump), 0.0
        if edge.jump is not None:
            jump = scope.number(edge.jump)
        elif edge.preference is not None:
            preference, exponent = scope.number(edge.preference), _EXPONENTS[edge.rule]
            jump, diffusion = preference / (1 - preference), species.diffusion
            if diffusion is None or isinstance(diffusion, tuple):
                exponent = 0.0
            elif not (scope.needs(diffusion, a) | scope.needs(diffusion, b)) & SPACE:
                jump *= (scope.number(diffusion, second) / scope.number(diffusion, first)) ** exponent
                exponent = 0.0
            elif edge.permeability is not None:
                raise InputError.at(
                    ("species", name, "edges", index),
                    "has a preference and a permeability where diffusion varies in space. Give its `jump` instead.",
                )
        permeability = np.inf if edge.permeability is None else scope.number(edge.permeability)
        return (
            Crossing(jump, permeability, exponent) if first == a else Crossing(1 / jump, permeability * jump, exponent)
        )
    return Crossing(jump)
