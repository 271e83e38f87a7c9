"""Cycles by Newton's method on the map over one period (shooting), with their Floquet multipliers.

The unknowns are the state w just before the period and, if the cycle is free, its length T. They solve
Phi(w, T) = w, with corrections at right angles to the flow. A free cycle's equation is divided by the flow's speed at w
(deflation), or the steady state within would solve it too, and would attract Newton's method near a Hopf point.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import repeat

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.discretize.conservation import block_sums, conserved
from ecotone.dynamics.calendar import SeasonalStepper, Year
from ecotone.dynamics.trajectory import Course, Disturbance, recorded
from ecotone.errors import ComputationError
from ecotone.parallel import total
from ecotone.solvers.linear.subspace import Subspace
from ecotone.solvers.time.floquet import Linear, Monodromy

_MOST_ITERATIONS = 16
_SHARPER = 0.1  # than a simulation's steps, since the errors of many periods add up
_FORCING = 1e-2  # of the residual: what an inexact linear solve may leave
_FURTHEST = 0.3  # of a species' size, or of the period: no correction is longer
_STALE = 0.15  # a correction that shrinks by less calls for a new monodromy
_LEFT = 1e-3  # of a density: a correction leaves at least this, or a crash would end in extinction
_SPIRAL = 0.1  # of its swing: an orbit that is further from closing only winds round a steady state
_GONE = 1e-6  # of its scale: a species that is never above this has died out


class Shooting:
    """States are those of `system`, at the end of the year. Collective.

    scale: by species, the size that its unknowns are measured against.
    """

    def __init__(
        self,
        level: Level,
        year: Year,
        names: tuple[str, ...],
        scale: np.ndarray,
        rate: float,
        accuracy: float | None = None,
    ) -> None:
        self.level, self.year, self.names, self.scale, self.rate = level, year, names, scale, rate
        self.free, last = not year.model.seasons, year.seasons[-1]
        self.system = system = last.system(names).at(0.0 if self.free else last.end)
        self.weights = system.mass / system.per_unknown(block_sums(system, system.mass) * scale**2)
        self.accuracy = max(accuracy or _SHARPER * level.step_tolerance, 1e-13)
        self.stepper = SeasonalStepper(year, names, level.settings, deep=True, tolerance=self.accuracy, span=1e3 / rate)

    def sharper(self, factor: float) -> "Shooting":
        return Shooting(self.level, self.year, self.names, self.scale, self.rate, factor * self.accuracy)

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self.system.comm, (self.weights * first) @ second)

    def norm(self, state: np.ndarray) -> float:
        return self.dot(state, state) ** 0.5

    def flow(self, state: np.ndarray) -> np.ndarray:
        return self.system.rate(state) / self.system.mass

    def orbit(self, state: np.ndarray, period: float) -> "Orbit":
        """With seasons, the period is a whole number of years."""
        before = self.system.densities(state)
        self.stepper.start(before)
        count = 1 if self.free else round(period / self.year.length) * len(self.year.seasons)
        return Orbit(
            self, state, Course(list(recorded(self.level, self.stepper, before, self.rate, repeat(period, count))))
        )

    @cached_property
    def kept(self) -> np.ndarray:
        """Rows whose products with a state are the totals that are conserved."""
        system = self.system
        changes: list[Linear] = []
        for season in self.year.seasons:
            own = season.system(self.names)

            def reacted(state: np.ndarray, own=own, time: float = season.start) -> np.ndarray:  # type: ignore[no-untyped-def]
                return block_sums(own, own.rate(own.state(system.densities(state)), time))

            def pulsed(state: np.ndarray, season=season) -> np.ndarray:  # type: ignore[no-untyped-def]
                return block_sums(system, system.mass * (system.state(season.entered(system.densities(state))) - state))

            changes += [reacted, pulsed] if season.pulse else [reacted]
        rows = [
            system.per_unknown(each) * system.mass / self.weights
            for each in conserved(system, self.scale, changes, self.rate)
        ]
        return np.reshape([row / self.norm(row) for row in rows], (len(rows), len(self.weights)))

    def cycle(self, state: np.ndarray, period: float, totals_of: np.ndarray | None = None) -> "Orbit | None":
        """The cycle that Newton's method reaches, or None. It may be unstable."""
        last, linear, start = np.inf, None, state if totals_of is None else totals_of
        try:
            for _ in range(_MOST_ITERATIONS):
                orbit = self.orbit(state, period)
                if self.free and not (swing := orbit.swing) > self.accuracy:
                    return None
                linear = linear or orbit
                change, (longer, *_) = linear.correction(orbit, totals_of=start)
                size = max(self.norm(change), abs(longer) / period)
                if orbit.is_closed(size, last):
                    orbit = self._without_the_dead(orbit, size)
                    # One that others feed is only scarce, and needs a scale of its own.
                    fed = (self.system.peaks(orbit.state) == 0) & (self.system.peaks(orbit.end) > 0)
                    return None if fed.any() else orbit
                if not size < 3 * last + _FURTHEST:
                    return None
                most = (min(_FURTHEST, swing) if self.free else _FURTHEST) / size
                share = float(np.clip(self._deflated(state, change), -most, most))
                linear = None if size > _STALE * min(last, 0.3) or abs(share - 1) > _STALE else linear
                state, period, last = np.maximum(state + share * change, _LEFT * state), period + share * longer, size
        except ComputationError:
            pass
        return None

    def nearest_return(self, state: np.ndarray, period: float) -> "Orbit":
        """The orbit from this very state, for the period near that one which brings it closest."""
        orbit = self.orbit(state, period)
        for _ in range(2 * self.free):
            flow = self.flow(orbit.end)
            longer = self.dot(flow, state - orbit.end) / (self.dot(flow, flow) or 1.0)
            orbit = self.orbit(state, period := period + float(np.clip(longer, -0.1 * period, 0.1 * period)))
        return self._without_the_dead(orbit, 0.0)

    def _deflated(self, state: np.ndarray, change: np.ndarray) -> float:
        """The factor on Newton's correction, 1 / (1 + change . grad log speed) (Farrell, Birkisson and Funke 2015)."""
        if not self.free:
            return 1.0
        # Over a part of a typical time, the mesh's fastest modes have died out of the speed.
        brief, nudge = 0.3 / self.rate, min(1.0, 1e-2 * self.norm(self.flow(state)) / self.rate / self.norm(change))
        here, there = (self.norm(self.flow(self.orbit(each, brief).end)) for each in (state, state + nudge * change))
        slope = 1 + (there / here - 1) / nudge
        return 1 / slope if abs(slope) > 1e-3 else 1e3

    def _without_the_dead(self, orbit: "Orbit", error: float) -> "Orbit":
        dead = orbit.course.peaks < max(_GONE, 3 * error) * self.scale
        if orbit.course.peaks[dead].any():
            orbit = self.orbit(orbit.state * self.system.per_unknown(~dead), orbit.period)
        orbit.error = max(error, 3 * self.accuracy)
        return orbit


@dataclass(eq=False)
class Orbit:
    """The course from a state. If it is a cycle, `error` is Newton's last correction, relative to the scales."""

    shooting: Shooting
    state: np.ndarray
    course: Course
    error: float = 0.0
    attraction: float = 1.0  # 1 less the multiplier, as on the level that first found it
    neutral: bool = False  # one of a family, among which the initial densities choose

    @property
    def period(self) -> float:
        return self.course.duration

    @property
    def swing(self) -> float:
        """Of a free orbit: the range of its states, relative to the scales."""
        return self.shooting.norm(np.ptp(self.course.pieces[0].states, axis=0))

    @cached_property
    def end(self) -> np.ndarray:
        return self.shooting.system.state(self.course.end)

    @property
    def gap(self) -> float:
        return self.shooting.norm(self.end - self.state)

    @cached_property
    def subspace(self) -> Subspace:
        shooting = self.shooting
        legs = Disturbance(shooting.level, shooting.year, self.course, shooting.names).legs()
        return Subspace(Monodromy(legs, shooting.level.settings), shooting.weights, shooting.system.comm)

    def is_closed(self, correction: float, last: float) -> bool:
        """Also once the steps' own noise keeps the corrections from shrinking."""
        accuracy = self.shooting.accuracy
        noisy = correction > 0.5 * last and self.gap < 10 * accuracy
        if self.shooting.free and correction > _SPIRAL * self.swing:
            return False
        return correction < 10 * accuracy or (noisy and correction < 1e-2)

    def correction(
        self,
        orbit: "Orbit",
        pull: np.ndarray | None = None,
        heading: np.ndarray | None = None,
        totals_of: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's, for the state and the period of an orbit near this one.

        With `pull`, the derivative of its end by a parameter, also for that: at right angles to a heading, whose
        last two entries are along the period and the parameter.
        totals_of: a state whose conserved totals are restored, since keeping densities positive adds to them.
        """
        shooting, subspace = self.shooting, self.subspace
        columns = [shooting.flow(orbit.end)] * shooting.free + ([] if pull is None else [pull])
        rows = [*shooting.kept, *(each / shooting.norm(each) for each in columns[: shooting.free])]
        table = np.zeros((len(rows), len(self.state) + len(columns)))
        table[:, : len(self.state)] = np.reshape(rows, (len(rows), len(self.state)))
        table = table if heading is None else np.vstack([table, heading])
        for vector in columns if not len(subspace.basis) else ():
            subspace.add(vector)
        gaps = np.zeros(len(table))
        if totals_of is not None:
            gaps[: len(shooting.kept)] = [shooting.dot(row, totals_of - orbit.state) for row in shooting.kept]
        change, more = subspace.solve(orbit.state - orbit.end, columns, table, gaps, _FORCING)
        return change, more if shooting.free else np.append(0.0, more)

    @cached_property
    def multiplier(self) -> float:
        """The largest in modulus, but for the 1 of a shift along a free cycle and of each conserved total."""
        shooting = self.shooting
        trivial = [*shooting.kept, *([shooting.flow(self.state)] if shooting.free else [])]
        if len(trivial) >= shooting.system.size:
            return 0.0
        subspace = self.subspace.without(trivial)
        noise = np.random.default_rng(shooting.system.comm.rank).random(len(self.state))
        subspace.add(shooting.system.per_unknown(shooting.scale) * noise)
        wanted = max(shooting.level.step_tolerance, 1e-9)

        def settled(_value: complex, residual: float, change: float) -> bool:
            return residual < 30 * wanted and change < wanted

        return abs(subspace.eigenpair(lambda values: int(abs(values).argmax()), settled)[0])
