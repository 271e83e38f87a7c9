"""The dispersion relation of a front's leading edge: its growth rate lambda(s) at the decay rate s."""

from dataclasses import replace
from functools import partial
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
        self.diffusion += _of_jumps(rare)
        self.drift = max(float((scales.speed[each] * stretch).max()) for each in life.names)
        # For each entry of K, how far its column lies from its row.
        self.stretch, self.reach = stretch, [each.reach * stretch[each.lies_in, None] for each in life.populations]
        self.longest = max(largest(life.comm, abs(each)) for each in self.reach)
        self.diffuses = bool(rare.far) or any(largest(life.comm, each.diffusion) > 0 for each in life.populations)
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


class _ByDifferences(Dispersion):
    """With slopes by central differences."""

    def __init__(self, rare: "Invader", settings: Settings, habitats: np.ndarray | bool = True) -> None:
        super().__init__(rare, settings, habitats)
        self.diffuses, self.precision = self.diffusion > 0, 1e-2 * settings.tolerance
        self.step = 0.1 * settings.tolerance**0.5  # of a decay rate
        settings.log.loosest = max(settings.log.loosest, self.step**2)

    def _value(self, decay: np.ndarray) -> float:
        raise NotImplementedError

    def _bent(self, system: System, decay: np.ndarray) -> System:
        factors = (np.exp(-(each.reach * self.stretch[each.lies_in, None]) @ decay) for each in system.populations)
        pairs = zip(system.populations, factors, strict=True)
        return system.with_populations(replace(p, values=p.values * factor, symmetric=False) for p, factor in pairs)

    def __call__(self, decay: np.ndarray) -> tuple[float, np.ndarray]:
        step = self.step * np.sqrt(self.rare.scale / self.diffusion)

        def slope(axis: np.ndarray) -> float:
            return difference(lambda change: self._value(decay + change * axis), step).slope

        return self._value(decay), np.array(list(map(slope, np.eye(len(decay)))))

    def tangency(self, decay: np.ndarray) -> tuple[float, float]:
        """Lambda is taken from the parabola in s that it nearly is, which spares a third evaluation."""
        step = min(self.step, (self.rare.decay_limit / np.linalg.norm(decay) - 1) / 4)
        low, high = (self._value(decay * (1 + side * step)) for side in (-1, 1))
        rise = (high - low) / (2 * step)
        if self.rare.far:  # it then has a pole, or rises too fast
            return rise - (value := self._value(decay)), value
        value = (low + high) / 2 - self.step**2 * (rise - (low + high) / 2 + self.rare.rate)
        return rise - value, value


class DispersionWithKernels(_ByDifferences):
    def _value(self, decay: np.ndarray) -> float:
        life, scale, size = self.rare.life, self.rare.scale, float(np.linalg.norm(decay))
        operator = life.operator([each.values for each in self._bent(life.system, decay).populations]).tilted(decay)
        jumps = sum(each.map.far.size for each in operator.remote)
        shift = life.ceiling + jumps + (1.5 * self.diffusion * size + self.drift) * size + 0.1 * scale
        mode = operator.principal(shift, self.settings, scale=scale, start=self.shape)
        self.shape = mode.right
        return float(mode.value)


class DispersionInTime(_ByDifferences):
    """With p periodic in time too."""

    rare: "InvaderInTime"

    def _value(self, decay: np.ndarray) -> float:
        return self.rare.growth.rate(partial(self._bent, decay=decay), decay)[0]


def _of_jumps(rare: "Invader") -> float:
    """About the diffusion that would spread the rare as fast as their kernels do."""
    model = rare.life.discrete.stands_for
    rate = 1 / model.year if model.seasons else max((each.size for each in rare.far), default=0.0)
    return max((rate * float(each.convolution.profile.reach(0.2)) ** 2 / 2 for each in rare.far), default=0.0)


def _stretch(rare: "Invader", diffusion: np.ndarray) -> np.ndarray:
    """By habitat, a weight on distance in the exponent, with mean 1.

    On a line any weights give the same eigenvalue. These follow the true local decay, which keeps p(x) near 1 even
    where long patches would make it overflow.
    """
    sites = rare.life.discrete.sites
    if sites.dimension > 1 or rare.far or not (rare.grows and diffusion.all()):
        return np.ones(len(sites.habitats))
    excess = 2 * rare.rate - sites.totals(rare.life.growth) / sites.areas
    decay = np.sqrt(np.maximum(excess, 0.1 * rare.rate) / diffusion)
    return decay * sites.areas.sum() / (decay @ sites.areas)
