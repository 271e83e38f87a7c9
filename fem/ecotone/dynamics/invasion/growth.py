"""A rare species' growth rate among residents at rest: the principal eigenvalue of its linear equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ecotone.accuracy.estimate import SAMPLING, Estimate
from ecotone.discretize.kernels.far import Far
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.life_cycle import LifeCycle, regions_of
from ecotone.discretize.specks import Speck
from ecotone.dynamics.invasion.dispersion import Dispersion, DispersionWithKernels
from ecotone.solvers.eigen.perron import Principal
from ecotone.solvers.settings import Settings

_MOST_EIGENVECTORS = 4  # that are kept as starts: as many as an outcome has
_ROUNDING = 1e-9  # of its scale: a smaller rate is no invasion


@dataclass(frozen=True)
class Invader:
    """A rare species' linear equations, and their principal eigenpair. All is collective.

    scale: the rate's size or a tenth of the largest local rate, whichever is more. error: that of sampling a long run.
    within: the sites that the eigenpair is of, if they are not all. speck: the detached one where it would grow faster.
    sampling: two standard errors of its rate in random years.
    """

    life: LifeCycle
    mode: Principal
    scale: float
    error: float = 0.0
    within: np.ndarray | None = None
    speck: Speck | None = None
    sampling: float = 0.0

    is_autonomous = True  # whether it meets the same world at all times

    @property
    def rate(self) -> float:
        return self.mode.value

    @property
    def estimate(self) -> Estimate:
        return Estimate(self.rate, self.scale, {SAMPLING: self.sampling} if self.sampling else {})

    @property
    def grows(self) -> bool:
        return self.rate > _ROUNDING * self.scale

    @property
    def populations(self) -> Sequence[Any]:
        return self.life.populations

    @property
    def far(self) -> list[Far]:
        """The kernels that the rare jump by."""
        return self.life.far

    @property
    def decay_limit(self) -> float:
        """The steepest leading edge that their tails allow; 0 if one is fat."""
        return min((each.convolution.profile.decay_limit for each in self.far), default=np.inf)

    @property
    def is_mirrored(self) -> bool:
        """Whether opposite fronts are equally fast, as they are without drift or stages."""
        name, *stages = self.life.names
        return not (stages or self.far) and self.life.discrete.population(name).symmetric

    def regions(self) -> list[np.ndarray]:
        return [np.ones(len(self.life.discrete.sites.habitats), bool)] if self.far else regions_of(self.populations)

    def confined(self, within: np.ndarray, settings: Settings) -> "Invader":
        """At these sites alone, which nothing leaves or enters."""
        return invader_within(self.life, within, settings, left=self.mode.left is not None)

    def dispersion(self, settings: Settings, habitats: np.ndarray | bool = True) -> Dispersion:
        return (DispersionWithKernels if self.far else Dispersion)(self, settings, habitats)

    def leverage(self) -> Densities:
        """By stage, density times reproductive value: the gain in the rate from added growth."""
        assert self.mode.left is not None
        worth, density = (self.life.system.densities(vector) for vector in (self.mode.left, self.mode.right))
        return {name: worth[name] / self.life.discrete.population(name).factor * density[name] for name in worth}


def invader_within(life: LifeCycle, within: np.ndarray | None, settings: Settings, left: bool = False) -> Invader:
    """Elsewhere the species is made to die faster than it declines within."""
    if within is None:
        return invader_of(life, settings, left)
    dying = 2 * max(life.fastest, life.discrete.scales.rate_scale)
    while (found := invader_of(life.confined(within, dying), settings, left)).rate < -0.99 * dying:
        dying *= 8
    return replace(found, within=within)


def invader_of(
    life: LifeCycle, settings: Settings, left: bool = False, starts: dict[object, np.ndarray] | None = None
) -> Invader:
    """`starts` keeps eigenvectors that another scheme on the same sites can start from."""
    discrete, scales = life.discrete, life.discrete.scales
    # Where gains and losses cancel everywhere, the rates that cancel set the scale.
    margin = 1e-2 * max(life.fastest, 1e-2 * scales.rate_scale)
    local = max(life.fastest, 1e-2 * float(scales.rate[life.names[0]].max()), margin)
    starts, key = {} if starts is None else starts, (discrete.model, life.names, life.among)
    start = starts.get(key) if discrete.takes_a_start else None
    start = start if start is not None and start.shape[-1] == len(life.mass) else None
    mode = life.operator().principal(life.ceiling + margin, settings, left=left, scale=0.1 * local, start=start)
    if discrete.gives_a_start:
        drifts = mode.left is not None and not all(each.symmetric for each in life.populations)
        starts[key] = np.array([mode.right, mode.left]) if drifts else mode.right
        while len(starts) > _MOST_EIGENVECTORS:
            del starts[next(iter(starts))]
    return Invader(life, mode, max(abs(mode.value), 0.1 * local))
