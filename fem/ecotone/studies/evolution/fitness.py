"""The invasion fitness s(y, z) of a rare mutant y among residents z, and its derivatives along the trait's range."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.search import residents
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.invasion.invaders import rare_among, undershoot_of
from ecotone.errors import InputError
from ecotone.model.model import Model
from ecotone.model.species.mutants import mutation
from ecotone.search.ranges import along_range, is_wide
from ecotone.studies.evolution import Evolution

_STEP = 4e-3  # of the range, on the first level
_MOST_HALVINGS = 3  # after which rounding would show in the curvature
_ROUNDING = 1e-11  # of a growth rate's scale


@dataclass(frozen=True)
class Derivatives:
    """By the trait, each with the error of its difference formula."""

    first: float
    first_error: float
    second: float
    second_error: float


class Fitness:
    """Collective."""

    def __init__(self, level: Level, study: Evolution) -> None:
        low, high = sorted(map(float, study.between))
        self.level, self.between, self.name = level, (low, high), study.species_in(level.model)
        self.names, self.mutation = (self.name, *study.residents), mutation(level.model, self.name, study.trait)
        # A network has only one level, and no error of a mesh to magnify.
        self.step = _STEP / 2 ** (2 if level.model.landscape.well_mixed else min(level.number, _MOST_HALVINGS))
        self.unresolved: str | None = None
        self.model = lru_cache(maxsize=64)(self.mutation.between)
        self.residents = lru_cache(maxsize=1)(self._residents)

    def trait(self, fraction: float) -> float:
        return along_range(self.between, fraction)

    def anchor(self, fraction: float) -> Model:
        """The model whose mesh serves the traits near a fraction, so that differences between them are smooth."""
        return self.model(self.trait(fraction), self.trait(fraction))

    def of(self, mutant: float, resident: float, anchor: Model) -> Invader:
        level, found = self.level, self.residents(resident, anchor)[1]
        rare = rare_among(level, level.view(self.model(mutant, resident), anchor), self.mutation.mutant, found)
        self.unresolved = self.unresolved or undershoot_of(level, found, rare)
        return rare

    def persists(self, resident: float, anchor: Model) -> bool:
        return self.name in self.residents(resident, anchor)[1].living

    def by_mutant(self, fraction: float, anchor: Model) -> Derivatives:
        """Of s(y, z) by y, at y = z. They are NaN where the resident dies out."""
        resident = self.trait(fraction)
        if not self.persists(resident, anchor):
            return Derivatives(*[math.nan] * 4)
        rates = [self.of(self.trait(near), resident, anchor) for near in self.stencil(fraction)]
        return self.differences(fraction, [rare.rate for rare in rates], _ROUNDING * rates[0].scale + rates[0].error)

    def stencil(self, fraction: float) -> list[float]:
        """Five fractions round one, moved if need be to stay within the range, outside which the model may fail."""
        centre = min(max(fraction, 2 * self.step), 1 - 2 * self.step)
        return [min(max(centre + self.step * count, 0.0), 1.0) for count in range(-2, 3)]

    def differences(self, fraction: float, values: list[float], noise: float) -> Derivatives:
        """From the quartic through values on the stencil. Its gap to the nearest parabola is the error."""
        unit = self.step * self.stretch(fraction)
        offsets = (np.array(list(map(self.trait, self.stencil(fraction)))) - self.trait(fraction)) / unit
        nearest = np.argsort(abs(offsets))[:3]
        quartic = np.linalg.solve(np.vander(offsets, increasing=True), values)
        parabola = np.linalg.solve(np.vander(offsets[nearest], increasing=True), np.take(values, nearest))
        # The highest coefficient is mostly the values' own noise.
        gap = abs(quartic[:3] - parabola) + noise + abs(quartic[4])
        return Derivatives(
            *map(float, (quartic[1] / unit, gap[1] / unit, 2 * quartic[2] / unit**2, 2 * gap[2] / unit**2))
        )

    def stretch(self, fraction: float) -> float:
        """The derivative of the trait by the fraction."""
        low, high = self.between
        return self.trait(fraction) * math.log(high / low) if is_wide(low, high) else high - low

    def _residents(self, trait: float, anchor: Model) -> tuple[View, Attractor]:
        view = self.level.view(self.model(trait, trait), anchor)
        found = residents(self.level, view, self.names)
        if view.discrete.arises_from_nothing(self.name, {n: d for n, d in found.densities.items() if n != self.name}):
            raise InputError.at(
                ("species", self.name, "reaction"),
                f"is not zero where {self.name} is absent, so it has no per-capita rate for a mutant to have.",
            )
        return view, found
