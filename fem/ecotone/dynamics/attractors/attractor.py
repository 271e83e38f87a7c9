"""What some species do in the long run, as far as those who meet them need to know."""

from collections.abc import Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.system import System
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.trajectory import Trajectory
from ecotone.solvers.eigen.bloch import Wave
from ecotone.trees import Tree

if TYPE_CHECKING:
    from ecotone.dynamics.attractors.shooting import Orbit

BEHAVIOURS = ("steady", "cycle", "irregular")


class Attractor:
    """A species that has died out is exactly zero. With no species there is no system. All is collective.

    trajectory: what it goes through, if it is followed in time. orbit: the same, if that repeats.
    when_alone: a lone species as an invader of the empty landscape, if that was found on the way.
    """

    system: System | None
    stable = True
    trajectory: Trajectory | None = None
    orbit: "Orbit | None" = None
    when_alone: Invader | None = None

    @property
    def behaviour(self) -> str:
        """One of `BEHAVIOURS`."""
        raise NotImplementedError

    @cached_property
    def densities(self) -> dict[str, np.ndarray]:
        """Averaged over time."""
        raise NotImplementedError

    @property
    def at_start(self) -> dict[str, np.ndarray]:
        """The densities just before a year or a cycle begins."""
        raise NotImplementedError

    def through_time(self) -> Iterator[Densities]:
        """The densities at some times that stand for all."""
        raise NotImplementedError

    def amounts(self, view: View) -> Tree:
        """As the view's, averaged over time."""
        raise NotImplementedError

    def production(self, view: View, name: str, label: np.ndarray | None = None) -> np.ndarray:
        """At the sites, a species' mean births less deaths in unit time. `label` is as in `deaths_on_lines`."""
        found = self.gains_by_pulses(name)
        for share, discrete, densities, time in self.moments(view):
            killed = discrete.population(name).deaths_on_lines(label) * densities[name]
            found = found + share * (discrete.kinetics(((name,),), densities, time)[0] - killed)
        return np.broadcast_to(found, view.discrete.sites.weights.shape)

    def moments(self, view: View) -> Iterator[tuple[float, Discretisation, Densities, float]]:
        """A rule for averages over time: weights, each with the discrete model, the densities and the time."""
        yield 1.0, view.discrete, self.densities, 0.0

    def gains_by_pulses(self, name: str) -> np.ndarray | float:
        """In unit time."""
        return 0.0

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """By species, its largest unknown and the size of its most negative one."""
        raise NotImplementedError

    def stages(self, level: Level, view: View, name: str) -> tuple[str, ...]:
        """An absent species, then each that it both produces and is produced by, at any remove."""
        raise NotImplementedError

    def invader(self, level: Level, view: View, name: str, left: bool) -> Invader:
        """That species when it is rare here. `left` asks for the adjoint too."""
        raise NotImplementedError

    def may_form_patterns(self, discrete: Discretisation) -> bool:
        """Whether a wave that does not fit a periodic landscape might grow faster than those that do."""
        raise NotImplementedError

    def fastest_wave(self, discrete: Discretisation, near: Wave | None = None, *, rough: bool = False) -> Wave:
        """`near` is that of a like attractor, and spares the scan. A `rough` wave is the best of a scan."""
        raise NotImplementedError

    def growing_wave(self, discrete: Discretisation, near: Wave | None = None) -> Wave | None:
        """It is rough unless it is sought `near` another."""
        wave = self.fastest_wave(discrete, near, rough=near is None) if self.may_form_patterns(discrete) else None
        return wave if wave and wave.grows else None

    @cached_property
    def living(self) -> tuple[str, ...]:
        if self.system is None:
            return ()
        return tuple(name for name, peak in zip(self.system.names, self.extremes()[0], strict=True) if peak > 0)

    def negative(self, tolerance: float) -> str | None:
        """Why it is unresolved, if a density dips below zero by more than the tolerance."""
        if self.system is None:
            return None
        peaks, dips = self.extremes()
        undershoot = float((dips / peaks.clip(1e-300)).max())
        return f"a steady density dips to {-undershoot:.1e} of its peak" if undershoot > tolerance else None
