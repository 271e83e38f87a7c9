"""Densities through random years, for many replicates at once, in the fixed steps of `additive.march`."""

from collections.abc import Callable, Iterable
from functools import cached_property, lru_cache, partial
from math import ceil
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from ecotone.accuracy.level import Level
from ecotone.dynamics.calendar import after_pulse
from ecotone.dynamics.chance.timeline import Draws, Group, Stretch, World, Worlds
from ecotone.errors import ComputationError, Place
from ecotone.parallel import anywhere, largest
from ecotone.solvers.settings import Settings
from ecotone.solvers.time.additive import march

DENSE_UP_TO = 700  # unknowns of a species, whose replicates then take each step in one product of matrices
_LEAST_DENSITY, _MOST_DOUBLINGS = 0.7, 6  # of the steps: for stability, and where that was still not enough
_E_FOLDINGS_IF_FORCED = 8  # that a stretch counts as, if its reactions use t
_LOSS_IN_A_FOLDING, _MOST_PACE = 2, 1000  # the second is of the usual rates
_DIP = 0.2  # of a peak: a deeper one shows that the steps are too long

type Rows = dict[str, np.ndarray]  # by species, a row of densities for each replicate


class Ensemble:
    """One block of replicates. Those whose years have been the same so far are followed as one. Collective."""

    def __init__(self, worlds: Worlds, draws: Draws, densities: Rows, *, alike: bool = False) -> None:
        self.worlds, self.draws, self.densities = worlds, draws, densities
        self.sites = worlds.first[0].sites
        self._kin = np.zeros(draws.count) if alike else np.arange(draws.count)

    def through(self, stretch: Stretch) -> None:
        worlds = self.worlds
        worlds.level.monitor.stop_if_asked(worlds.level.comm)
        for number in stretch.eras:
            era, before, after = worlds.eras.eras[number], worlds.first[number - 1], worlds.first[number]
            if era.pulse:
                pulse = partial(_pulsed, era.start, ("events", era.number or 0, "pulse"))
                self._change(worlds.groups_at_event(number, stretch, self.draws), pulse)
            self.densities = dict(worlds.eras.taken_over(number, self.densities, before, after))
            self.sites = after.sites
        self._change(worlds.groups(stretch, self.draws), partial(_through, worlds.level, stretch))

    def _change(self, groups: Iterable[Group], change: Callable[[World, Rows, Rows], Rows]) -> None:
        for world, rows, values in groups:
            histories = np.transpose([self._kin[rows], *values.values()])
            _, some, which = np.unique(histories, axis=0, return_index=True, return_inverse=True)
            given = {name: each[rows[some]] for name, each in self.densities.items()}
            shape = len(some), len(self.sites.weights)
            drawn = {name: np.broadcast_to(each[some, None], shape) for name, each in values.items()}
            for name, found in change(world, given, drawn).items():
                self.densities[name][rows] = found[which]
            self._kin[rows] = rows[some][which]


def _pulsed(time: float, place: Place, world: World, densities: Rows, drawn: Rows) -> Rows:
    return dict(after_pulse(world.pulses, world.pulse, densities, time, place, drawn))


def _through(level: Level, stretch: Stretch, world: World, densities: Rows, drawn: Rows) -> Rows:
    names, comm, start = tuple(densities), world.sites.comm, stretch.start - stretch.lag
    if stretch.begins_season and world.pulse:
        densities = _pulsed(start, ("seasons", stretch.season, "pulse"), world, densities, drawn)
    split = _Replicates(world, names, drawn, level.settings)
    if split.is_idle:
        return densities
    states, ends = split.states(densities), [start + stretch.duration]
    usual = world.discrete.scales.rate_scale
    pace = float(np.clip(split.fastest_loss(states, start) / _LOSS_IN_A_FOLDING, usual, _MOST_PACE * usual))
    if world.reactions.depends_on_time(names):
        switches, breadth = world.switches(start, ends[0])
        ends, pace = [*switches, *ends], max(pace, _E_FOLDINGS_IF_FORCED / stretch.duration, 1 / breadth)
    steps = [ceil(max(level.step_density, _LEAST_DENSITY) * pace * length) for length in np.diff([start, *ends])]
    for doubling in range(_MOST_DOUBLINGS):
        with np.errstate(all="ignore"):
            *_, found = march(split, states, ends, [each * 2**doubling for each in steps], start=start, inset=1e-9)
        after = split.densities(found)
        if not anywhere(comm, not np.isfinite(found).all()) and all(
            largest(comm, -each) <= _DIP * largest(comm, abs(each)) for each in after.values()
        ):
            return after
    raise ComputationError(
        f"The densities blow up or turn negative near t = {stretch.start:.4g} in some years. "
        "Check the reactions at the extremes of the random parameters."
    )


class _Replicates:
    """A `Split` whose states are rows."""

    def __init__(self, world: World, names: tuple[str, ...], drawn: Rows, settings: Settings) -> None:
        for name in (name for name in names if ("mover", name) not in world.kept):
            world.kept["mover", name] = _Mover(world.discrete.population(name), settings)
        self.movers: dict[str, Any] = {name: world.kept["mover", name] for name in names}
        ends = np.cumsum([0, *(len(each.population.mass) for each in self.movers.values())])
        self.blocks = dict(zip(names, map(slice, ends, ends[1:]), strict=True))
        self.kinetics, self.drawn = world.reactions, drawn
        movement, habitats = world.discrete.model.movement, world.sites.habitats
        moves = any(movement[n].routes or movement[n].drifts or any(map(movement[n].moves_in, habitats)) for n in names)
        self.is_idle = not moves and all(world.model.species[name].reaction == 0 for name in names)

    def states(self, densities: Any) -> np.ndarray:
        return np.hstack([mover.states(densities[name]) for name, mover in self.movers.items()])

    def densities(self, states: np.ndarray) -> Rows:
        return {name: mover.densities(states[:, self.blocks[name]]) for name, mover in self.movers.items()}

    def reacting(self, states: np.ndarray, time: float) -> np.ndarray:
        densities = self.densities(np.maximum(states, 0))
        rates = self.kinetics(tuple((name,) for name in densities), densities | self.drawn, time)
        return self.states(
            {n: np.broadcast_to(rate, densities[n].shape) for n, rate in zip(densities, rates, strict=True)}
        )

    def fastest_loss(self, states: np.ndarray, time: float) -> float:
        """For each head. Far above the usual densities, as after a large brood, it exceeds the usual rates."""
        comm = self.kinetics.sites.comm
        with np.errstate(all="ignore"):
            losses = np.nan_to_num(-self.reacting(states, time), posinf=0)
        peaks = [(largest(comm, losses[:, each]), largest(comm, states[:, each])) for each in self.blocks.values()]
        return max((loss / size for loss, size in peaks if size > 0), default=0.0)

    def moving(self, states: np.ndarray, _time: float) -> np.ndarray:
        return np.hstack([mover.moving(states[:, self.blocks[name]]) for name, mover in self.movers.items()])

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        solves = {name: mover.resolvent(float(f"{step:.10g}")) for name, mover in self.movers.items()}
        return lambda states, _: np.hstack([solve(states[:, self.blocks[name]]) for name, solve in solves.items()])


class _Mover:
    """One species' movement, for rows of states: by dense matrices if it is small, and else row by row."""

    def __init__(self, population: Any, settings: Settings) -> None:
        self.population, self.settings, self.operator = population, settings, population.operator()
        self.is_dense = population.sites.comm.size == 1 and population.size <= DENSE_UP_TO
        self.resolvent = lru_cache(maxsize=4)(self._resolvent)
        self.densities = self._for_rows(population.density, len(population.mass))
        self.states = self._for_rows(population.state, len(population.sites.weights))

    def moving(self, states: np.ndarray) -> np.ndarray:
        if self.is_dense:
            return states @ self._dense
        return np.array([-self.population.moved(row) for row in states]) / self.population.mass

    def _for_rows(self, linear: Callable[[np.ndarray], np.ndarray], size: int) -> Callable[[np.ndarray], np.ndarray]:
        if not self.is_dense:
            return lambda rows: np.array([linear(row) for row in rows])
        matrix = csr_array(np.array([linear(unit) for unit in np.eye(size)]).T)
        return lambda rows: (matrix @ rows.T).T

    @cached_property
    def _dense(self) -> np.ndarray:
        return self.operator.dense().T / self.population.mass

    def _resolvent(self, step: float) -> Callable[[np.ndarray], np.ndarray]:
        if self.is_dense:
            return np.linalg.inv(np.eye(len(self._dense)) - step * self._dense).__rmatmul__
        solver, mass = self.operator.solver(self.settings, accuracy=0.3 * self.settings.tolerance), self.population.mass
        solver.prepare(1 / step)
        # An iteration need find only the change, and roughly.
        return lambda rows: rows + np.array([solver.solve(mass * row / step - solver.times(row)) for row in rows])
