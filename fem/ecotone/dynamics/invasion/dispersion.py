"""The dispersion relation of a front's leading edge: its growth rate lambda(s) at the decay rate s."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ecotone.discretize.system import System
from ecotone.errors import Unresolved
from ecotone.parallel import largest, summed, total
from ecotone.solvers.differences import difference
from ecotone.solvers.eigen.perron import noda
from ecotone.solvers.settings import Settings

if TYPE_CHECKING:
    from ecotone.dynamics.invasion.growth import Invader
    from ecotone.dynamics.invasion.in_time import InvaderInTime


class Dispersion:
    """lambda(s) and its gradient, for densities exp(lambda t - s . x) p(x) with p periodic. Collective.

    diffusion: a bound on the curvature of lambda, over 2.
    """

    def __init__(self, rare: "Invader", settings: Settings, habitats: np.ndarray | bool = True) -> None:
        life, scales = rare.life, rare.life.discrete.scales
        self.rare, self.settings, self.shape = rare, settings, np.ones(len(life.mass))
        fastest = np.max([scales.fastest_diffusion[each] for each in life.names], axis=0)
        stretch = _stretch(rare, fastest) * habitats
        self.diffusion = float((fastest * stretch**2).max())
        self.drift = max(float((scales.speed[each] * stretch).max()) for each in life.names)
        # For each entry of K, how far its column lies from its row.
        self.stretch, self.reach = stretch, [each.reach * stretch[each.lies_in, None] for each in life.populations]
        self.longest = max(largest(life.comm, abs(each)) for each in self.reach)
        self.diffuses = any(largest(life.comm, each.diffusion) > 0 for each in life.populations)
        self.precision = 1e-10

    def __call__(self, decay: np.ndarray) -> tuple[float, np.ndarray]:
        life, scale, size = self.rare.life, self.rare.scale, float(np.linalg.norm(decay))
        values = [each.values * np.exp(-far @ decay) for each, far in zip(life.populations, self.reach, strict=True)]
        operator, margin = life.operator(values), (1.5 * self.diffusion * size + self.drift) * size + 0.1 * scale
        # Jumps and taxis can lift the eigenvalue over the bound that holds without them.
        shifts = (life.ceiling + margin * 4**tries for tries in range(4))
        mode = next(filter(None, (noda(operator, s, scale, self.shape, self.settings) for s in shifts)), None)
        if mode is None or mode.left is None:
            raise self.unresolved()
        self.shape = mode.right
        slopes = [
            mode.left
            @ life.moved(self.shape, [each * far[:, axis] for each, far in zip(values, self.reach, strict=True)])
            for axis in range(len(decay))
        ]
        return mode.value, summed(life.comm, np.array(slopes)) / total(life.comm, mode.left @ (life.mass * self.shape))

    def tangency(self, decay: np.ndarray) -> tuple[float, float]:
        """s . grad lambda - lambda, and lambda."""
        value, slope = self(decay)
        return decay @ slope - value, value

    def unresolved(self) -> Unresolved:
        return Unresolved(f"the mesh does not resolve the leading edge of {self.rare.life.names[0]}'s front")


class DispersionInTime(Dispersion):
    """With p periodic in time too, and slopes by central differences."""

    def __init__(self, rare: "InvaderInTime", settings: Settings, habitats: np.ndarray | bool = True) -> None:
        super().__init__(rare, settings, habitats)
        self.growth, self.diffuses, self.precision = rare.growth, self.diffusion > 0, 1e-2 * settings.tolerance
        self.step = 0.1 * settings.tolerance**0.5  # of a decay rate
        rare.growth.level.log.shared_errors.append(self.step**2)

    def _value(self, decay: np.ndarray) -> float:
        def bend(system: System) -> System:
            factors = (np.exp(-(each.reach * self.stretch[each.lies_in, None]) @ decay) for each in system.populations)
            bent = (
                replace(p, values=p.values * f, symmetric=False)
                for p, f in zip(system.populations, factors, strict=True)
            )
            return system.with_populations(bent)

        return self.growth.rate(bend)[0]

    def __call__(self, decay: np.ndarray) -> tuple[float, np.ndarray]:
        step = self.step * np.sqrt(self.rare.scale / self.diffusion)

        def slope(axis: np.ndarray) -> float:
            return difference(lambda change: self._value(decay + change * axis), step).slope

        return self._value(decay), np.array(list(map(slope, np.eye(len(decay)))))

    def tangency(self, decay: np.ndarray) -> tuple[float, float]:
        """Lambda is taken from the parabola in s that it nearly is, which spares a third evaluation."""
        low, high = (self._value(decay * (1 + side * self.step)) for side in (-1, 1))
        rise = (high - low) / (2 * self.step)
        value = (low + high) / 2 - self.step**2 * (rise - (low + high) / 2 + self.rare.rate)
        return rise - value, value


def _stretch(rare: "Invader", diffusion: np.ndarray) -> np.ndarray:
    """By habitat, a weight on distance in the exponent, with mean 1.

    On a line any weights give the same eigenvalue. These follow the true local decay, which keeps p(x) near 1 even
    where long patches would make it overflow.
    """
    sites = rare.life.discrete.sites
    if sites.dimension > 1 or not (rare.grows and diffusion.all()):
        return np.ones(len(sites.habitats))
    excess = 2 * rare.rate - sites.totals(rare.life.growth) / sites.areas
    decay = np.sqrt(np.maximum(excess, 0.1 * rare.rate) / diffusion)
    return decay * sites.areas.sum() / (decay @ sites.areas)
