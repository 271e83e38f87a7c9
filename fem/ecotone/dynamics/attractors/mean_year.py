"""What stands in for a year's monodromy P where that is costly: the mean J of the Jacobians along it.

Slow disturbances see only that mean, and P is about (1 - T M^-1 J)^-1 for the period T. So
((1 + s) - P)^-1 is about (1 + (s M - (1 + s) T J)^-1 M) / (1 + s), which takes one solve.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ecotone.discretize.system import System
from ecotone.dynamics.trajectory import Segment, Trajectory
from ecotone.parallel import anywhere, largest
from ecotone.solvers.eigen.spectrum import rightmost
from ecotone.solvers.settings import Settings

_ACCURACY = 3e-2
_ROUGHER = 3  # than the tolerance, for a mode that is only a start
_LEAST_SLOWNESS = 1e-6  # which keeps the matrix regular


class MeanYear:
    """On the states at the year's end. flips: whether a pulse turns a surplus into a lack anywhere. Collective."""

    def __init__(self, trajectory: Trajectory, system: System, settings: Settings) -> None:
        self.period, self.system, self.settings = trajectory.duration, system, settings
        self.slopes, self.flips = dict.fromkeys(system.couplings, np.zeros(1)), False
        for segment in trajectory.segments:
            self._add(segment)
        self.operator = self.system.linearised([self.slopes[pair] for pair in self.system.couplings])
        self._solver = self.operator.solver(self.settings, "correction", definite=False, accuracy=_ACCURACY)
        self._slowness = np.nan

    def _add(self, segment: Segment) -> None:
        """By Simpson's rule. A pulse counts by the logarithm of its slope."""
        own, pairs, season = segment.system, self.system.couplings, segment.season
        assert own is not None
        for index, weight in ((0, 1), (len(segment.states) // 2, 4), (-1, 1)):
            time = segment.start + segment.moments[index]
            slopes = own.kinetics(pairs, own.at(time).densities(segment.states[index], clip=True), time)
            for pair, slope in zip(pairs, slopes, strict=True):
                self.slopes[pair] = self.slopes[pair] + weight / 6 * segment.duration / self.period * np.nan_to_num(
                    slope
                )
        for name in (each for each in season.pulse if each in own.names):
            (slope,) = season.pulses(((name, name),), {n: u.clip(0) for n, u in segment.before.items()}, season.start)
            self.slopes[name, name] = self.slopes[name, name] + np.log(np.clip(slope, 1e-3, 1e3)) / self.period
            self.flips |= anywhere(own.comm, bool(np.any(slope < 0)))

    def resolvent(self, residual: np.ndarray, slowness: float = 0.0) -> np.ndarray:
        """((1 + slowness) - P)^-1 residual, roughly."""
        if slowness != self._slowness:
            self._solver.prepare(max(slowness, _LEAST_SLOWNESS) / (1 + slowness) / self.period)
            self._slowness = slowness
        slow = self._solver.solve(self.system.mass * residual) / ((1 + slowness) * self.period)
        return (residual + slow) / (1 + slowness)

    @cached_property
    def slowest_mode(self) -> tuple[complex, np.ndarray]:
        """The rate and the shape of the disturbance that fades last."""
        size, growth = self.system.rate_bounds([self.slopes[pair] for pair in self.system.couplings])
        rates = largest(self.system.comm, size), largest(self.system.comm, growth)
        rough = replace(self.settings, tolerance=_ROUGHER * self.settings.tolerance)
        values, vectors = rightmost(self.operator, rates, 1, rough)
        return values[0], vectors[0]
