"""A model over its parameters, as problems for continuation: its steady states, or its cycles through the seasons.

Remeshing at every step would make a branch jitter. So a *chart* stretches one mesh as far as that goes, and an *atlas*
makes a new chart wherever one is wanted.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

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
from ecotone.dynamics.bifurcations.cycles import SeasonalCycles, Shootings
from ecotone.dynamics.bifurcations.steady_states import SteadyStates
from ecotone.dynamics.calendar import calendar_of
from ecotone.errors import ComputationError, InputError
from ecotone.model.model import Model
from ecotone.parallel import total
from ecotone.search.ranges import along_range, fraction_of, least_scale
from ecotone.solvers.nonlinear.arclength import Point, Step
from ecotone.studies.continuation import Continuation
from ecotone.studies.continuation.journal import remembered
from ecotone.trees import Tree

_HOLDING = 10  # times the model's rates: how fast conserved totals are pulled back, so that this is no slow mode
_MOST_STRAIN = 4.0


class Position(NamedTuple):
    """Fractions of the range `between`, and of that of `along`; None for the model's own value of that."""

    first: float
    second: float | None = None


class Start(NamedTuple):
    """What the first equilibrium tells of all the others.

    peaks: by species. surplus: by species, its mean density less the initial one. years: that it takes to repeat.
    """

    peaks: np.ndarray
    surplus: dict[str, float]
    neutral: bool
    years: int


class Atlas:
    """The charts of one level. Collective."""

    def __init__(self, level: Level, study: Continuation, start: Start | None = None) -> None:
        self.level, self.study, self.names = level, study, tuple(study.species or level.model.species)
        self.between = (float(study.between[0]), float(study.between[1]))
        self.second, (low, high) = next(iter(study.along.items()), ("", (0, 1)))
        self.along = (float(low), float(high))
        self.chart = lru_cache(maxsize=3)(partial(SeasonalChart if level.model.seasons else SteadyChart, self))
        self.model = lru_cache(maxsize=16)(self._model)
        self.start = start or self._start()

    def values(self, position: Position) -> dict[str, float]:
        second = {} if position.second is None else {self.second: along_range(self.along, position.second)}
        return {self.study.parameter: along_range(self.between, position.first), **second}

    def where(self, position: Position) -> str:
        return ", ".join(f"{name} = {value:.6g}" for name, value in self.values(position).items())

    def stretch(self, fraction: float) -> float:
        """The part of the range over which the parameter changes by its own size."""
        value, further = (along_range(self.between, each) for each in (fraction, fraction + 1e-6))
        return 1e-6 * max(abs(value), 1e-3 * least_scale(self.between)) / abs(further - value)

    @cached_property
    def first_chart(self) -> "Chart":
        """That of the middle of the range, if it reaches both ends."""
        start, end = self.between
        middle = np.sign(start) * np.sqrt(start * end) if start * end > 0 else (start + end) / 2
        try:
            whole = self.chart(Position(fraction_of(self.between, float(middle))))
        except InputError:
            return self.chart(Position(0.0))
        return whole if whole.fits(Position(1.0)) and whole.fits(Position(0.0)) else self.chart(Position(0.0))

    def _model(self, position: Position) -> Model:
        return self.level.model.with_parameters(self.values(position))

    def _start(self) -> Start:
        chart, origin = self.first_chart, Position(0.0)
        facts, (self.first_state,) = chart.remember("start", None, chart.first)
        system, initial = chart.system(origin), chart.initial(origin)
        shares = system.sites.weights / system.sites.areas.sum()
        surplus = {
            name: total(system.comm, shares @ (density - initial.get(name, 0.0)))
            for name, density in system.densities(self.first_state).items()
        }
        return Start(system.peaks(self.first_state), surplus, facts["neutral"], facts.get("years", 0))


class Chart:
    """The systems on the mesh that suits its anchor. refusal: why it last did not fit, unless for strain alone."""

    def __init__(self, atlas: Atlas, anchor: Position) -> None:
        self.atlas, self.anchor, self.level, self.names = atlas, anchor, atlas.level, atlas.names
        self._anchor_model = atlas.model(anchor)
        self.refusal: InputError | None = None
        self.view, self.system = lru_cache(maxsize=3)(self._view), lru_cache(maxsize=3)(self._system)
        self.totals_at = lru_cache(maxsize=1)(self._totals_at)

    def remember(self, inputs: object, state: np.ndarray | None, work: Callable[[], Step]) -> Step:
        return remembered(self.level, self.system(self.anchor), (self.anchor, inputs), state, work)

    def is_stretched_at(self, position: Position) -> bool:
        return self.atlas.model(position).geometry != self._anchor_model.geometry

    def fits(self, position: Position) -> bool:
        try:
            if not self.is_stretched_at(position):
                return True
            view = self.view(position)
        except InputError as refusal:
            self.refusal = refusal
            return False
        return max(view.discrete.strain, view.full_strain) <= _MOST_STRAIN

    def initial(self, position: Position) -> dict[str, np.ndarray]:
        return starting_densities(self.view(position).discrete, self.names, {}, {})[0]

    def shooting(self, position: Position, scale: np.ndarray) -> Shooting:
        view = self.view(position)
        self.level.log.stepped = True
        return Shooting(self.level, calendar_of(self.level, view), self.names, scale, view.discrete.scales.rate_scale)

    def cycles_at(self, second: float | None) -> tuple[Shootings, Callable[[float], np.ndarray]]:
        """By the first parameter: how to shoot, and a state with the totals that are conserved."""
        return (
            lambda first, scale: self.shooting(Position(first, second), scale),
            lambda first: self.totals_at(Position(first, second)),
        )

    def problem(self, scale: np.ndarray) -> Any:
        """The `Equilibria` along the first parameter, at the anchor's value of the second."""
        raise NotImplementedError

    def shifted(self, problem: Any, second: float | None) -> Any:
        """The same at another value of the second."""
        raise NotImplementedError

    def first(self) -> Step:
        raise NotImplementedError

    def attractor(self, problem: Any, point: Point) -> Attractor:
        raise NotImplementedError

    def amounts(self, problem: Any, point: Point) -> Tree:
        raise NotImplementedError

    def _view(self, position: Position) -> View:
        self.level.monitor.progress(
            f"level {self.level.number}, {self.atlas.where(position)}", min(max(position.first, 0), 1)
        )
        return self.level.view(self.atlas.model(position), self._anchor_model)

    def _system(self, position: Position) -> System:
        return self.view(position).discrete.system(self.names)

    def _totals_at(self, position: Position) -> np.ndarray:
        """A conserved total is that of the first state, and follows the parameters if the initial densities do."""
        initial, surplus = self.initial(position), self.atlas.start.surplus
        return self.system(position).state({name: initial.get(name, 0.0) + surplus[name] for name in self.names})


class SteadyChart(Chart):
    def problem(self, scale: np.ndarray) -> SteadyStates:
        rate = self.view(self.anchor).discrete.scales.rate_scale
        return SteadyStates(self._family(self.anchor.second), self.anchor.first, scale, rate, self.level.settings)

    def shifted(self, problem: SteadyStates, second: float | None) -> SteadyStates:
        return problem.of(self._family(second))

    def first(self) -> Step:
        found = settled_state(self.level, self.view(Position(0.0)).discrete, self.names)
        return {"neutral": not found.is_isolated}, [found.state]

    def attractor(self, problem: SteadyStates, point: Point) -> Attractor:
        return SteadyState(self._isolated(Position(point.parameter)), point.state, self.level.settings)

    def amounts(self, problem: SteadyStates, point: Point) -> Tree:
        view = self.view(position := Position(point.parameter))
        require_steady(self.system(position), point.state, problem.scale, view.discrete.scales.rate_scale)
        return self.attractor(problem, point).amounts(view)

    def _family(self, second: float | None) -> Callable[[float], System]:
        return lambda first: self._isolated(Position(first, second))

    @cached_property
    def _isolated(self) -> Callable[[Position], System]:
        """The systems, with any conserved totals held."""
        typical, peaks = self.view(self.anchor).discrete.scales.density, self.atlas.start.peaks
        # The reactions tell the species' sizes only roughly, and a wrong size can hide a loss.
        rough = np.array([typical[name] for name in self.names])
        sizes = np.where(peaks > 0, peaks, rough)
        if not (len(self._conserved(self.anchor, rough)) and len(usual := self._conserved(self.anchor, sizes))):
            return self.system

        def held(position: Position) -> System:
            weights, rate = self._conserved(position, sizes), _HOLDING * self.view(position).discrete.scales.rate_scale
            weights = weights if len(weights) == len(usual) else usual
            return Conserving(self.system(position), weights, self.totals_at(position), rate)

        return lru_cache(maxsize=3)(held)

    def _conserved(self, position: Position, sizes: np.ndarray) -> np.ndarray:
        system = self.system(position)
        return conserved(system, sizes, [lambda state: block_sums(system, system.rate(state))])


class SeasonalChart(Chart):
    """States are those at the end of a year."""

    def problem(self, scale: np.ndarray) -> SeasonalCycles:
        shootings, totals_at = self.cycles_at(self.anchor.second)
        return SeasonalCycles(self.atlas.start.years, shootings, self.anchor.first, scale, totals_at)

    def shifted(self, problem: SeasonalCycles, second: float | None) -> SeasonalCycles:
        return problem.of(*self.cycles_at(second))

    def first(self) -> Step:
        view = self.view(origin := Position(0.0))
        found = attractor(self.level, view, self.names)
        if found.orbit is None:
            raise ComputationError(
                f"At {self.atlas.where(origin)} the densities never repeat, so there is no cycle to follow. "
                "Start `between` where they do."
            )
        years = round(found.orbit.period / view.discrete.stands_for.year)
        return {"neutral": found.orbit.neutral, "years": years}, [self.system(origin).state(found.at_start)]

    def attractor(self, problem: SeasonalCycles, point: Point) -> Attractor:
        orbit = problem.orbit(point.state, point.parameter)
        return Oscillation(orbit.trajectory, orbit)

    def amounts(self, problem: SeasonalCycles, point: Point) -> Tree:
        def averaged() -> Step:
            return {"amounts": self.attractor(problem, point).amounts(self.view(Position(point.parameter)))}, []

        return self.remember(("amounts", point.parameter), point.state, averaged)[0]["amounts"]

    def _system(self, position: Position) -> System:
        last = calendar_of(self.level, self.view(position)).seasons[-1]
        return last.system(self.names).at(last.end)
