"""Movement between a raster's cells that responds to densities: crowded diffusion, and taxis.

Each coefficient is evaluated at a cell's centre and just inside its four sides. The cell's diffusion is a mean of
these. Its half towards a side has the Péclet number strength (toward at the side - toward at the centre) / diffusion.
So at any densities the movement is an ordinary stencil K, and the rate is -K(densities) w.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import exprel

from ecotone.discretize.kinetics import Densities
from ecotone.discretize.responses import DIFFUSION, Responses
from ecotone.discretize.volumes.cells import SIDES, Cells
from ecotone.discretize.volumes.movement import Volumes, moving_between_cells
from ecotone.model.expressions.tangents import by_parts
from ecotone.stencil.strips import Land

if TYPE_CHECKING:
    from ecotone.discretize.on_cells import OnCells

# Of each side in a cell's diffusion: Simpson's rule; and in a check the sides alone, so that the gap shows the error.
_SIDE_WEIGHT, _SIDE_WEIGHT_IN_A_CHECK = 1 / 6, 1 / 4
_LEAST_DIFFUSION = 1e-9  # of the typical one, so that Péclet numbers stay finite where nobody is
_STEEPEST = 50  # Péclet number, past which nobody moves against the pull

type Values = dict[str, Any]


class CellResponse:
    """Collective. causes: the species that the movement depends on."""

    def __init__(self, discrete: "OnCells", name: str) -> None:
        self.discrete, self.name, self.cells = discrete, name, discrete.sites
        self.centres = Responses(discrete.model, name, self.cells.centred())
        self.sides = [Responses(discrete.model, name, self.cells.towards(side)) for side in SIDES]
        self.causes = self.centres.causes
        self.side_weight = _SIDE_WEIGHT_IN_A_CHECK if self.cells.checking else _SIDE_WEIGHT
        self._shares: dict[str, list[np.ndarray]] = {}

    def typical(self) -> Volumes:
        """With no taxis, at even densities of the usual size."""
        even = {name: np.full(len(self.cells.weights), 0.7 * u) for name, u in self.discrete.scales.density.items()}
        centre = self.centres.values(even, 0.0, clip=True)
        return self._moving(self._diffusion(centre, [centre] * len(SIDES)), None)

    def frozen(self, densities: Densities, time: float, clip: bool) -> Volumes:
        centre, sides = self._values(self._at_sides(densities), densities, time, clip)
        diffusion = self._diffusion(centre, sides)
        return self._moving(diffusion, self._pulls(centre, sides, diffusion))

    def derivatives(
        self, frozen: Volumes, densities: Densities, time: float, clip: bool
    ) -> Iterator[tuple[str, "Reaction"]]:
        """By cause, what its density does to -K w by way of K.

        The flux out through a side is F = (exp(p) w - exp(p') w') / (r E(p) + barrier + r' E(p')), as in drift.py.
        """
        at_sides = self._at_sides(densities)
        centre, sides = self._values(at_sides, densities, time, clip)
        diffusion = self._diffusion(centre, sides)
        pulls = self._pulls(centre, sides, diffusion) or [np.zeros(1)] * len(SIDES)
        own_factor = self._side_densities(self.name).factor
        by_pull, by_diffusion = _flux_slopes(frozen, densities[self.name] / own_factor, pulls)
        for cause in (each for each in self.causes if each in densities):
            slope, side_slopes = self._values(at_sides, densities, time, clip, cause)
            own, beside = (np.zeros((len(SIDES), len(diffusion))) for _ in range(2))
            for strength, toward in self.centres.pulls:
                for n, (side, side_slope) in enumerate(zip(sides, side_slopes, strict=True)):
                    own[n] += slope[strength] * (side[toward] - centre[toward]) - centre[strength] * slope[toward]
                    beside[n] += centre[strength] * side_slope[toward]
            weights = [1 - len(SIDES) * self.side_weight, *[self.side_weight] * len(SIDES)]
            crowding = [each.get(DIFFUSION, 0.0) * n for each, n in zip((slope, *side_slopes), weights, strict=True)]
            parts = (each / diffusion for each in (by_diffusion, by_pull * own, by_pull * beside))
            yield cause, Reaction(self.cells.land, self._side_densities(cause), crowding, *parts)

    def require_sound(self, densities: Densities, time: float) -> None:
        self.centres.require_finite(densities, time)

    def _moving(self, diffusion: np.ndarray, pulls: list[np.ndarray] | None) -> Volumes:
        on = self.discrete
        return moving_between_cells(on.model, self.name, self.cells, on.scales, on.rate_scale, diffusion, pulls)

    def _values(
        self, at_sides: list[Densities], densities: Densities, time: float, clip: bool, by: str | None = None
    ) -> tuple[Values, list[Values]]:
        """At the centres, and by side; or their derivatives `by` a density."""
        sides = [each.values(there, time, clip, by) for each, there in zip(self.sides, at_sides, strict=True)]
        return self.centres.values(densities, time, clip, by), sides

    def _diffusion(self, centre: Values, sides: list[Values]) -> np.ndarray:
        if not self.centres.crowded:
            return self.cells.diffusion(self.discrete.model, self.name)
        mean = centre[DIFFUSION] + self.side_weight * sum(side[DIFFUSION] - centre[DIFFUSION] for side in sides)
        least = _LEAST_DIFFUSION * (self.discrete.scales.fastest_diffusion[self.name].max() or 1.0)
        return np.where(mean.real > least, mean, least)

    def _pulls(self, centre: Values, sides: list[Values], diffusion: np.ndarray) -> list[np.ndarray] | None:
        """By side, the Péclet number of the half cell towards it."""
        pairs = self.centres.pulls
        return (
            [sum(centre[s] * (side[t] - centre[t]) for s, t in pairs) / diffusion for side in sides] if pairs else None
        )

    def _at_sides(self, densities: Densities) -> list[Densities]:
        found = {name: self._side_densities(name).of(densities[name]) for name in self.causes if name in densities}
        return [{name: each[n] for name, each in found.items()} for n in range(len(SIDES))]

    def _side_densities(self, name: str) -> "SideDensities":
        population = self.discrete.population(name, responding=False)
        if name not in self._shares:
            self._shares[name] = _shares(self.cells, population)
        return SideDensities(self.cells.land, population.factor, self._shares[name])


@dataclass(frozen=True)
class SideDensities:
    """Just inside a side, w has gone the half cell's `share` of the way to the neighbour's."""

    land: Land
    factor: np.ndarray
    shares: list[np.ndarray]

    def of(self, density: np.ndarray) -> list[np.ndarray]:
        state = density / self.factor
        beside = (_beside(self.land, state, side) for side in SIDES)
        return [density + self.factor * share * (w - state) for share, w in zip(self.shares, beside, strict=True)]

    def transposed(self, by_side: list[np.ndarray]) -> np.ndarray:
        parts = zip(SIDES, self.shares, by_side, strict=True)
        onward = (_beside(self.land, self.factor * share * each, -side) for side, share, each in parts)
        return sum(onward) / self.factor + ((1 - np.array(self.shares)) * by_side).sum(axis=0)


@dataclass(frozen=True)
class Reaction:
    """The linear map from a change in a density to that in the rate of a species whose movement responds to it.

    crowding: the slopes of a cell's diffusion by the density at its centre, and at each side.
    by_diffusion, by_centre, by_side: by side, those of the flux out through it.
    """

    land: Land
    at_sides: SideDensities
    crowding: list[Any]
    by_diffusion: np.ndarray
    by_centre: np.ndarray
    by_side: np.ndarray

    def __call__(self, change: np.ndarray) -> np.ndarray:
        sides = self.at_sides.of(change)
        diffusion = sum(slope * each for slope, each in zip(self.crowding, (change, *sides), strict=True))
        fluxes = self.by_diffusion * diffusion + self.by_centre * change + self.by_side * sides
        arriving = (_beside(self.land, flux, -side) for side, flux in zip(SIDES, fluxes, strict=True))
        return sum(arriving) - fluxes.sum(axis=0)

    def transposed(self, worth: np.ndarray) -> np.ndarray:
        gains = np.array([_beside(self.land, worth, side) - worth for side in SIDES])
        diffusion = (self.by_diffusion * gains).sum(axis=0)
        sides = [each + slope * diffusion for each, slope in zip(self.by_side * gains, self.crowding[1:], strict=True)]
        return self.crowding[0] * diffusion + (self.by_centre * gains).sum(axis=0) + self.at_sides.transposed(sides)


def _beside(land: Land, values: np.ndarray, side: np.ndarray) -> np.ndarray:
    """At each site, the value of its neighbour on that side, which is zero off the land."""
    return _shifted(land, by_parts(land.spread, values), side)


def _shifted(land: Land, framed: np.ndarray, step: np.ndarray) -> np.ndarray:
    (down, along), (row, column) = land.strip.own, step
    return land.of(framed[down.start + row : down.stop + row, along.start + column : along.stop + column])


def _on_sides(land: Land, south: np.ndarray, east: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """By side, what framed arrays hold for it at each site."""
    return lambda side: _shifted(land, south if side[0] else east, np.minimum(side, 0))


def _shares(cells: Cells, population: Volumes) -> list[np.ndarray]:
    """Of the resistance between two centres. What stays put varies linearly within a habitat."""
    land, stencil, found = cells.land, population.stencil, []
    conductance = _on_sides(land, stencil.south, stencil.east)
    for side in SIDES:
        half = land.of(population.halves[abs(side[0])][land.strip.own])
        alike = _shifted(land, cells.cover, side) == cells.habitat
        found.append(np.where(half == 0, 0.5 * alike, np.minimum((half * conductance(side)).real, 1.0)))
    return found


def _flux_slopes(frozen: Volumes, state: np.ndarray, pulls: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """By side, those of the flux out through it: by the half cell's Péclet number, and by its diffusion's logarithm."""
    land, stencil, by_pull, by_diffusion = frozen.sites.land, frozen.stencil, [], []
    conductance = _on_sides(land, stencil.south, stencil.east)
    tilt = (lambda _: 0.0) if stencil.tilt is None else _on_sides(land, *stencil.tilt[::-1])
    for side, pull in zip(SIDES, pulls, strict=True):
        outward, half = side.sum() * tilt(side), land.of(frozen.halves[abs(side[0])][land.strip.own])
        leaving = conductance(side) * (1 + outward)
        flux = leaving * state - conductance(side) * (1 - outward) * _beside(land, state, side)
        pull = np.maximum(pull, -_STEEPEST)
        mean = exprel(-pull)
        bend = np.divide(1 - mean, pull, out=np.full(len(pull), 0.5), where=abs(pull) > 1e-6)
        by_pull.append(leaving * (state - flux * half * bend))
        by_diffusion.append(leaving * flux * half * mean - pull * by_pull[-1])
    return np.array(by_pull), np.array(by_diffusion)
