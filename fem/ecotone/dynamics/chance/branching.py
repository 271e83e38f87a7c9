"""The terms of the backward equation in `lineages`: what births and pulses make of one individual's chance."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecotone.discretize.kernels.far import Far
from ecotone.discretize.system import System
from ecotone.dynamics.linearisation import Slopes
from ecotone.parallel import largest

_ROUNDING = 1e-9

type AtSites = dict[str, np.ndarray]


@dataclass(frozen=True)
class Rates:
    """J and B at one time."""

    system: System
    slopes: Slopes
    far: list[Far]
    born: Slopes
    born_far: list[Far]

    def at_sites(self, state: np.ndarray) -> AtSites:
        factors = (each.factor for each in self.system.populations)
        return {
            name: each / factor
            for (name, each), factor in zip(self.system.densities(state).items(), factors, strict=True)
        }

    def state(self, values: AtSites) -> np.ndarray:
        return self.system.state(
            {n: values[n] * p.factor for n, p in zip(self.system.names, self.system.populations, strict=True)}
        )

    def heirs(self, chances: AtSites) -> AtSites:
        """B' p: the rate at which an individual has young whose lines last."""
        found: Any = {cause: sum(self.born[name, cause] * chances[name] for name in chances) for cause in chances}
        for each in self.born_far:
            found[each.cause] = found[each.cause] + each.excess_back(chances[each.gainer])
        return found  # type: ignore[no-any-return]

    def overlap(self, state: np.ndarray) -> np.ndarray:
        """p (B' p), as a state: the lines that would be counted twice."""
        chances = self.at_sites(state)
        return self.state({name: chances[name] * rate for name, rate in self.heirs(chances).items()})

    def jacobian(self, state: np.ndarray) -> Any:
        """The transpose of the equation's."""
        chances = self.at_sites(state)
        heirs = self.heirs(chances)
        slopes = [slope - chances[b] * self.born[a, b] - (a == b) * heirs[b] for (a, b), slope in self.slopes.items()]
        less = [
            replace(f, inner=-chances[f.cause] * f.inner, lumped=-chances[f.cause] * f.lumped) for f in self.born_far
        ]
        return self.system.linearised(slopes, far=[*self.far, *less])


def after_pulse(slopes: Slopes, far: list[Far], chances: AtSites, name: str) -> np.ndarray:
    """If one individual's factors add up to 1 or less, they are its fates. Otherwise it is kept with the chance of its
    own factor, at most 1, and all the rest are Poisson young.
    """
    far = [each for each in far if each.cause == name]
    parts = []  # of a factor, and that times the chance of one such individual
    for gainer in sorted(chances, key=lambda each: each != name):
        own = [each for each in far if each.gainer == gainer]
        local = slopes.get((gainer, name), 0.0) - sum(each.lumped for each in own)
        parts.append((local, local * chances[gainer]))
        for each in own:
            factor = each.inner * largest(each.convolution.lattice.sites.comm, each.outer)
            parts.append((factor, each.excess_back(chances[gainer]) + each.lumped * chances[gainer]))
    (factor, worth), whole = parts[0], sum(worth for _, worth in parts)
    if any(each.gainer == name for each in far):  # where nobody stays, the one that is kept jumps too
        factor, worth = (np.where(abs(parts[0][0]) < _ROUNDING, *pair) for pair in zip(parts[1], parts[0], strict=True))
    kept = worth / np.maximum(factor, 1)
    return np.where(sum(factor for factor, _ in parts) <= 1 + _ROUNDING, whole, 1 - (1 - kept) * np.exp(kept - whole))
