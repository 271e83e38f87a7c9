"""A model along a parameter, as a problem for continuation: its steady states, or its cycles through the seasons."""

from functools import cached_property, lru_cache, partial

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.conservation import Conserving, block_sums, conserved
from ecotone.discretize.system import System
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.balance import require_steady
from ecotone.dynamics.attractors.oscillation import Oscillation
from ecotone.dynamics.attractors.search import attractor
from ecotone.dynamics.attractors.shooting import Shooting
from ecotone.dynamics.attractors.steady import SteadyState, settled_state, starting_densities
from ecotone.dynamics.bifurcations.branch import Equilibria
from ecotone.dynamics.bifurcations.cycles import SeasonalCycles
from ecotone.dynamics.bifurcations.steady_states import SteadyStates
from ecotone.dynamics.calendar import calendar_of
from ecotone.errors import ComputationError
from ecotone.search.ranges import along_range, least_scale
from ecotone.solvers.nonlinear.arclength import Point, Step
from ecotone.studies.continuation import Continuation
from ecotone.studies.continuation.journal import remembered
from ecotone.trees import Tree

_HOLDING = 10  # times the model's rates: how fast conserved totals are pulled back, so that this is no slow mode


class Family:
    """By the fraction of the range. All share one stretched mesh: remeshing would make a branch jitter. Collective."""

    def __init__(self, level: Level, study: Continuation) -> None:
        self.level, self.study, self.names = level, study, tuple(study.species or level.model.species)
        self.between = between = (float(study.between[0]), float(study.between[1]))
        middle = np.sign(between[0]) * np.sqrt(np.prod(between)) if np.prod(between) > 0 else np.mean(between)
        self._anchor = level.model.with_parameters({study.parameter: float(middle)})
        self.view, self.system = lru_cache(maxsize=4)(self._view), lru_cache(maxsize=4)(self._system)
        self.totals_at = lru_cache(maxsize=1)(self._totals_at)
        self.remember = partial(remembered, level, self.system(0.0))

    def value(self, fraction: float) -> float:
        return along_range(self.between, fraction)

    def stretch(self, fraction: float) -> float:
        """The part of the range over which the parameter changes by its own size."""
        value, further = self.value(fraction), self.value(fraction + 1e-6)
        return min(1.0, 1e-6 * max(abs(value), 1e-3 * least_scale(self.between)) / abs(further - value))

    @cached_property
    def start(self) -> tuple[Tree, dict[str, np.ndarray]]:
        """What is known of the first equilibrium, and its densities."""
        numbers, (state,) = self.remember("start", None, self._first)
        return numbers, self.system(0.0).densities(state)

    def shooting(self, fraction: float, scale: np.ndarray) -> Shooting:
        view = self.view(fraction)
        self.level.log.stepped = True
        return Shooting(self.level, calendar_of(self.level, view), self.names, scale, view.discrete.scales.rate_scale)

    def problem(self, scale: np.ndarray) -> Equilibria:
        raise NotImplementedError

    def attractor(self, problem: Equilibria, point: Point) -> Attractor:
        raise NotImplementedError

    def amounts(self, problem: Equilibria, point: Point) -> Tree:
        raise NotImplementedError

    def _first(self) -> Step:
        raise NotImplementedError

    def _view(self, fraction: float) -> View:
        level, name, value = self.level, self.study.parameter, self.value(fraction)
        level.monitor.progress(f"level {level.number}, {name} = {value:.4g}", fraction)
        return level.view(level.model.with_parameters({name: value}), self._anchor)

    def _system(self, fraction: float) -> System:
        return self.view(fraction).discrete.system(self.names)

    def _totals_at(self, fraction: float) -> np.ndarray:
        """A conserved total is that of the first state, and follows the parameter if the initial densities do."""
        initial = self._initial(fraction)
        return self.system(fraction).state({n: initial.get(n, 0.0) + rest for n, rest in self._beyond_initial.items()})

    @cached_property
    def _beyond_initial(self) -> dict[str, np.ndarray]:
        initial = self._initial(0.0)
        return {name: density - initial.get(name, 0.0) for name, density in self.start[1].items()}

    def _initial(self, fraction: float) -> dict[str, np.ndarray]:
        return starting_densities(self.view(fraction).discrete, self.names, {}, {})[0]


class SteadyFamily(Family):
    def __init__(self, level: Level, study: Continuation) -> None:
        super().__init__(level, study)
        self._sizes = np.array([self.view(0.5).discrete.scales.density[name] for name in self.names])
        self._totals = self._conserved(0.5)
        if len(self._totals):
            # The reactions tell the species' sizes only roughly, and a wrong size can hide a loss.
            peaks = self.system(0.0).peaks(self.system(0.0).state(self.start[1]))
            self._sizes = np.where(peaks > 0, peaks, self._sizes)
            self._totals = self._conserved(0.5)
        self._isolated = lru_cache(maxsize=4)(self._held) if len(self._totals) else self.system

    def problem(self, scale: np.ndarray) -> Equilibria:
        return SteadyStates(self._isolated, scale, self.view(0.0).discrete.scales.rate_scale, self.level.settings)

    def attractor(self, problem: Equilibria, point: Point) -> Attractor:
        return SteadyState(self._isolated(point.parameter), point.state, self.level.settings)

    def amounts(self, problem: Equilibria, point: Point) -> Tree:
        view = self.view(point.parameter)
        require_steady(self.system(point.parameter), point.state, problem.scale, view.discrete.scales.rate_scale)
        return self.attractor(problem, point).amounts(view)

    def _first(self) -> Step:
        found = settled_state(self.level, self.view(0.0).discrete, self.names)
        return {"neutral": not found.is_isolated}, [found.state]

    def _conserved(self, fraction: float) -> np.ndarray:
        system = self.system(fraction)
        return conserved(system, self._sizes, [lambda state: block_sums(system, system.rate(state))])

    def _held(self, fraction: float) -> System:
        weights, rate = self._conserved(fraction), _HOLDING * self.view(fraction).discrete.scales.rate_scale
        weights = weights if len(weights) == len(self._totals) else self._totals
        return Conserving(self.system(fraction), weights, self.totals_at(fraction), rate)


class SeasonalFamily(Family):
    """States are those at the end of a year."""

    def problem(self, scale: np.ndarray) -> Equilibria:
        return SeasonalCycles(self.shooting, scale, self.totals_at, self.start[0]["years"])

    def attractor(self, problem: Equilibria, point: Point) -> Attractor:
        assert isinstance(problem, SeasonalCycles)
        orbit = problem.orbit(point.state, point.parameter)
        return Oscillation(orbit.trajectory, orbit)

    def amounts(self, problem: Equilibria, point: Point) -> Tree:
        def averaged() -> Step:
            return {"amounts": self.attractor(problem, point).amounts(self.view(point.parameter))}, []

        return self.remember(("amounts", point.parameter), point.state, averaged)[0]["amounts"]

    def _first(self) -> Step:
        view = self.view(0.0)
        found = attractor(self.level, view, self.names)
        if found.orbit is None:
            raise ComputationError(
                f"At {self.study.parameter} = {self.between[0]:g} the densities never repeat, so there is no cycle to "
                "follow. Start `between` where they do."
            )
        years = round(found.orbit.period / view.discrete.stands_for.year)
        return {"neutral": found.orbit.neutral, "years": years}, [self.system(0.0).state(found.at_start)]

    def _system(self, fraction: float) -> System:
        last = calendar_of(self.level, self.view(fraction)).seasons[-1]
        return last.system(self.names).at(last.end)
