"""Cycles by Newton's method on the map over one period (shooting), with their Floquet multipliers.

The unknowns are the state w just before the period and, if the cycle is free, its length T. They solve
Phi(w, T) = w, with corrections at right angles to the flow. A free cycle's equation is divided by the flow's speed at w
(deflation), or the steady state within would solve it too, and would attract Newton's method near a Hopf point.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import repeat
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.discretize.conservation import block_sums, conserved
from ecotone.dynamics.attractors.mean_year import MeanYear
from ecotone.dynamics.calendar import Calendar, DiscreteSeason
from ecotone.dynamics.flow import Flow
from ecotone.dynamics.linearisation import Linearisation
from ecotone.dynamics.trajectory import Trajectory, recorded
from ecotone.errors import ComputationError
from ecotone.parallel import total
from ecotone.solvers.eigen.krylov import Eigenpairs
from ecotone.solvers.linear.subspace import Subspace
from ecotone.solvers.nonlinear import snes
from ecotone.solvers.nonlinear.snes import Verdict
from ecotone.solvers.time.floquet import Monodromy

_MOST_ITERATIONS = 16
_SHARPER = 0.1  # than a simulation's steps, since the errors of many periods add up
_FORCING = 1e-2  # of the residual: what an inexact linear solve may leave
_FURTHEST = 0.3  # of a species' size, or of the period: no correction is longer
_STALE = 0.15  # a correction that shrinks by less calls for a new monodromy
_LEFT = 1e-3  # of a density: a correction leaves at least this, or a crash would end in extinction
_SPIRAL = 0.1  # of its swing: an orbit that is further from closing only winds round a steady state
_NOISIEST = 1e-2  # a longer correction is no noise of the steps
_FADING = 0.3  # a smaller multiplier is far from any bifurcation
_IF_COSTLY = 0.1  # of the tolerance: what a cycle or its multiplier may then be off by
_GONE = 1e-6  # of its scale: a species that is never above this has died out


class Shooting:
    """States are those of `system`, at the end of the year. Collective.

    scale: by species, the size that its unknowns are measured against.
    """

    def __init__(
        self,
        level: Level,
        calendar: Calendar,
        names: tuple[str, ...],
        scale: np.ndarray,
        rate: float,
        accuracy: float | None = None,
    ) -> None:
        self.level, self.calendar, self.names, self.scale, self.rate = level, calendar, names, scale, rate
        self.free, last = not calendar.repeats, calendar.seasons[-1]
        self.system = system = last.system(names).at(0.0 if self.free else last.end)
        self.weights = system.mass / system.per_unknown(block_sums(system, system.mass) * scale**2)
        self.accuracy = max(accuracy or _SHARPER * level.step_tolerance, 1e-13)
        self.flow = Flow(
            calendar, names, level.settings, follows_crashes=True, tolerance=self.accuracy, span=1e3 / rate
        )

    @property
    def is_costly(self) -> bool:
        """Whether a `MeanYear` stands in for the monodromy, wherever that need not be exact."""
        return not (self.system.solves_exactly or self.free or self.system.quasilinear or len(self.kept))

    def sharper(self, factor: float) -> "Shooting":
        return Shooting(self.level, self.calendar, self.names, self.scale, self.rate, factor * self.accuracy)

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return total(self.system.comm, (self.weights * first) @ second)

    def norm(self, state: np.ndarray) -> float:
        return self.dot(state, state) ** 0.5

    def velocity(self, state: np.ndarray) -> np.ndarray:
        return self.system.rate(state) / self.system.mass

    def orbit(self, state: np.ndarray, period: float) -> "Orbit":
        """With seasons, the period is a whole number of years."""
        before = self.system.densities(state)
        self.flow.start(before)
        count = 1 if self.free else round(period / self.calendar.length) * len(self.calendar.seasons)
        return Orbit(
            self, state, Trajectory(list(recorded(self.level, self.flow, before, self.rate, repeat(period, count))))
        )

    @cached_property
    def kept(self) -> np.ndarray:
        """Rows whose products with a state are the totals that are conserved."""
        system = self.system

        def reacted(season: DiscreteSeason, state: np.ndarray) -> np.ndarray:
            own = season.system(self.names)
            return block_sums(own, own.rate(own.state(system.densities(state)), season.start))

        def pulsed(season: DiscreteSeason, state: np.ndarray) -> np.ndarray:
            return block_sums(system, system.mass * (system.state(season.entered(system.densities(state))) - state))

        changes = [
            partial(change, season)
            for season in self.calendar.seasons
            for change in ((reacted, pulsed) if season.pulse else (reacted,))
        ]
        rows = [
            system.per_unknown(each) * system.mass / self.weights
            for each in conserved(system, self.scale, changes, self.rate)
        ]
        return np.reshape([row / self.norm(row) for row in rows], (len(rows), len(self.weights)))

    def cycle(self, state: np.ndarray, period: float, totals_of: np.ndarray | None = None) -> "Orbit | None":
        """The cycle that Newton's method reaches, or None. It may be unstable."""
        if self.is_costly and (orbit := self._by_mean_year(state, period)):
            return orbit
        equations = _Closing(self, state if totals_of is None else totals_of)
        with suppress(ComputationError):
            if snes.solve(equations, np.append(state, period), self.level.settings, _MOST_ITERATIONS) is not None:
                orbit = self.without_the_dead(*equations.closed)
                # One that others feed is only scarce, and needs a scale of its own.
                fed = (self.system.peaks(orbit.state) == 0) & (self.system.peaks(orbit.end) > 0)
                return None if fed.any() else orbit
        return None

    def _by_mean_year(self, state: np.ndarray, period: float) -> "Orbit | None":
        """Newton's method with a `MeanYear` for the monodromy, which Anderson's acceleration makes up for."""
        root, latest = np.sqrt(self.weights), list[Any]()
        first = self.orbit(state, period)

        def corrected(weighted: np.ndarray) -> np.ndarray:
            orbit = self.orbit((weighted / root).clip(0), period) if latest else first
            change = first.mean_year.resolvent(orbit.end - orbit.state)
            latest[:] = orbit, self.norm(change)
            return root * stepped_positive(orbit.state, change)

        with suppress(ComputationError):
            settings, accuracy = self.level.settings, _IF_COSTLY * self.level.tolerance * self.norm(state)
            if (
                snes.fixed_point(self.system.comm, corrected, root * state, settings, accuracy, _MOST_ITERATIONS)
                is not None
            ):
                return self.without_the_dead(*latest)
        return None

    def nearest_return(self, state: np.ndarray, period: float) -> "Orbit":
        """The orbit from this very state, for the period near that one which brings it closest."""
        orbit = self.orbit(state, period)
        for _ in range(2 * self.free):
            velocity = self.velocity(orbit.end)
            longer = self.dot(velocity, state - orbit.end) / (self.dot(velocity, velocity) or 1.0)
            orbit = self.orbit(state, period := period + float(np.clip(longer, -0.1 * period, 0.1 * period)))
        return self.without_the_dead(orbit, 0.0)

    def deflation(self, state: np.ndarray, change: np.ndarray) -> float:
        """The factor on Newton's correction, 1 / (1 + change . grad log speed) (Farrell, Birkisson and Funke 2015)."""
        if not self.free:
            return 1.0
        # Over a part of a typical time, the mesh's fastest modes have died out of the speed.
        brief, step = 0.3 / self.rate, min(1.0, 1e-2 * self.norm(self.velocity(state)) / self.rate / self.norm(change))
        here, there = (self.norm(self.velocity(self.orbit(each, brief).end)) for each in (state, state + step * change))
        slope = 1 + (there / here - 1) / step
        return 1 / slope if abs(slope) > 1e-3 else 1e3

    def without_the_dead(self, orbit: "Orbit", error: float) -> "Orbit":
        dead = orbit.trajectory.peaks < max(_GONE, 3 * error) * self.scale
        if orbit.trajectory.peaks[dead].any():
            orbit = self.orbit(orbit.state * self.system.per_unknown(~dead), orbit.period)
        orbit.error = max(error, 3 * self.accuracy)
        return orbit


@dataclass(eq=False)
class Orbit:
    """The trajectory from a state. If it is a cycle, `error` is Newton's last correction, relative to the scales."""

    shooting: Shooting
    state: np.ndarray
    trajectory: Trajectory
    error: float = 0.0
    attraction: float = 1.0  # 1 less the multiplier, as on the level that first found it
    neutral: bool = False  # one of a family, among which the initial densities choose

    @property
    def period(self) -> float:
        return self.trajectory.duration

    @property
    def swing(self) -> float:
        """Of a free orbit: the range of its states, relative to the scales."""
        return self.shooting.norm(np.ptp(self.trajectory.segments[0].states, axis=0))

    @cached_property
    def end(self) -> np.ndarray:
        return self.shooting.system.state(self.trajectory.end)

    @property
    def gap(self) -> float:
        return self.shooting.norm(self.end - self.state)

    @cached_property
    def linearisation(self) -> Linearisation:
        return Linearisation(self.shooting.level, self.shooting.calendar, self.trajectory, self.shooting.names)

    @cached_property
    def subspace(self) -> Subspace:
        """That of the monodromy."""
        shooting = self.shooting
        monodromy = Monodromy(self.linearisation.intervals(), shooting.level.settings)
        return Subspace(monodromy, shooting.weights, shooting.system.comm)

    @cached_property
    def mean_year(self) -> MeanYear:
        return MeanYear(self.trajectory, self.shooting.system, self.shooting.level.settings)

    def correction(
        self,
        orbit: "Orbit",
        residual: np.ndarray,
        totals_of: np.ndarray | None,
        border: tuple[np.ndarray, np.ndarray, float] | None = None,
        accuracy: float = _FORCING,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Newton's, for the residual of an orbit near this one: of its state; and of a free period and any parameter.

        totals_of: a state whose conserved totals are restored, since keeping densities positive adds to them.
        border: for a parameter, the derivative of the orbit's end by it; a row on all the unknowns, whose first part is
        taken with the weights; and what that row must give.
        """
        shooting, size = self.shooting, len(self.state)
        columns = [shooting.velocity(orbit.end)] if shooting.free else []
        rows = [*shooting.kept, *(each / shooting.norm(each) for each in columns)]
        gaps = np.zeros(len(rows))
        if totals_of is not None:
            gaps[: len(shooting.kept)] = [shooting.dot(row, totals_of - orbit.state) for row in shooting.kept]
        table = np.pad(np.reshape(rows, (len(rows), size)), ((0, 0), (0, len(columns) + (border is not None))))
        if border is not None:
            columns, table, gaps = [*columns, border[0]], np.vstack([table, border[1]]), np.append(gaps, border[2])
        for vector in () if len(self.subspace.basis) else columns:
            self.subspace.add(vector)
        return self.subspace.solve(-residual, columns, table, gaps, accuracy)

    @cached_property
    def multiplier(self) -> float:
        """The largest in modulus."""
        return float(abs(self.multipliers(1)[0]).max(initial=0))

    def multipliers(self, count: int) -> Eigenpairs:
        """The largest, but for the 1 of a shift along a free cycle and of each conserved total."""
        shooting = self.shooting
        trivial = [*shooting.kept, *([shooting.velocity(self.state)] if shooting.free else [])]
        count, wanted = min(count, shooting.system.size - len(trivial)), max(shooting.level.step_tolerance, 1e-9)
        if count < 1:
            return np.zeros(0, complex), []
        subspace, random = self.subspace.without(trivial), np.random.default_rng(shooting.system.comm.rank)

        def has_settled(_value: complex, residual: float, change: float) -> bool:
            return residual < 30 * wanted and change < wanted

        def ranked(rank: int, values: np.ndarray) -> int:
            return int(np.argsort(-abs(values), kind="stable")[: rank + 1][-1])

        if shooting.is_costly and count == 1 and (pair := self._slow_multiplier()):
            return np.array([pair[0]]), [pair[1]]
        pairs: list[tuple[complex, np.ndarray]] = []
        # Of the modes that fade fast, the first tells enough.
        while len(pairs) < count and not (pairs and abs(pairs[-1][0]) < _FADING):
            subspace.add(shooting.system.per_unknown(shooting.scale) * random.random(len(self.state)))
            pairs.append(subspace.eigenpair(partial(ranked, len(pairs)), has_settled))
        return np.array([value for value, _ in pairs]), [vector for _, vector in pairs]

    def _slow_multiplier(self) -> tuple[complex, np.ndarray] | None:
        """By Davidson's method from the mean year's slowest mode. None if a pulse may flip disturbances over."""
        mean, shooting = self.mean_year, self.shooting
        if mean.flips:
            return None
        (rate, mode), wanted = mean.slowest_mode, _IF_COSTLY * shooting.level.tolerance
        if rate.imag:
            return None
        self.subspace.add(mode.real)
        slowness = max(math.expm1(rate.real * self.period), 0.0) * 2

        def has_settled(_value: complex, residual: float, change: float) -> bool:
            return residual < 3 * wanted or (residual < 30 * wanted and change < wanted)

        return self.subspace.eigenpair(
            lambda values: int(abs(values).argmax()), has_settled, lambda residual: mean.resolvent(residual, slowness)
        )


def stepped_positive(state: np.ndarray, change: np.ndarray) -> np.ndarray:
    return np.maximum(state + change, _LEFT * state.clip(0))


class _Closing:
    """The `Equations` of a cycle, for its state and then its period. closed: the accepted orbit, and its error."""

    def __init__(self, shooting: Shooting, totals_of: np.ndarray) -> None:
        self.shooting, self.totals_of, self.comm = shooting, totals_of, shooting.system.comm
        self.linear: Orbit | None = None
        self.closed: Any = None
        self.last_size = np.inf

    def residual(self, unknowns: np.ndarray) -> np.ndarray:
        self.latest = self.shooting.orbit(unknowns[:-1], float(unknowns[-1]))
        self.closed = self.closed or (self.latest, 0.0)  # the guess, if it needs no correction at all
        return np.append(self.latest.end - self.latest.state, 0.0)

    def linearise(self, unknowns: np.ndarray) -> None:
        self.orbit, self.linear = self.latest, self.linear or self.latest
        if self.shooting.free and not self.orbit.swing > self.shooting.accuracy:
            raise ComputationError("The orbit is a steady state.")

    def solve(self, residual: np.ndarray) -> np.ndarray:
        assert self.linear is not None
        change, longer = self.linear.correction(self.orbit, residual[:-1], self.totals_of)
        return np.append(change, longer if self.shooting.free else 0.0)

    def review(self, unknowns: np.ndarray, correction: np.ndarray) -> tuple[np.ndarray, Verdict]:
        shooting, state, change, last = self.shooting, unknowns[:-1], correction[:-1], self.last_size
        size = self.last_size = max(shooting.norm(change), abs(correction[-1]) / unknowns[-1])
        if self._is_closed(size, last):
            self.closed = self.orbit, size
            return 0 * correction, Verdict.CONVERGED
        if not size < 3 * last + _FURTHEST:
            return 0 * correction, Verdict.DIVERGED
        most = (min(_FURTHEST, self.orbit.swing) if shooting.free else _FURTHEST) / size
        share = float(np.clip(shooting.deflation(state, change), -most, most))
        if size > _STALE * min(last, _FURTHEST) or abs(share - 1) > _STALE:
            self.linear = None
        return np.append(stepped_positive(state, share * change) - state, share * correction[-1]), Verdict.GO_ON

    def _is_closed(self, size: float, last: float) -> bool:
        """Also once the steps' own noise keeps the corrections from shrinking."""
        noise = 10 * self.shooting.accuracy
        if self.shooting.free and size > _SPIRAL * self.orbit.swing:
            return False
        return size < noise or (0.5 * last < size < _NOISIEST and self.orbit.gap < noise)
