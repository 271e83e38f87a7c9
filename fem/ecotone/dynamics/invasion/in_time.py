"""A rare species' growth rate in a world that changes: a Floquet exponent, or in the long run a Lyapunov exponent."""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.integrate import simpson

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.kernels.far import Far
from ecotone.discretize.kinetics import Densities, Kinetics
from ecotone.discretize.life_cycle import LifeCycle, in_loop, never_rare
from ecotone.discretize.scales.steps import coefficients_of
from ecotone.discretize.system import System
from ecotone.dynamics.calendar import Calendar, calendar_of, require_constant_in_time
from ecotone.dynamics.invasion.dispersion import DispersionInTime
from ecotone.dynamics.invasion.growth import Invader
from ecotone.dynamics.linearisation import Linearisation, Slopes
from ecotone.dynamics.trajectory import Trajectory
from ecotone.errors import ComputationError, InputError
from ecotone.model.expressions.scope import SPACE
from ecotone.parallel import anywhere, largest, total
from ecotone.solvers.eigen.perron import Principal
from ecotone.solvers.linear.subspace import Subspace
from ecotone.solvers.settings import Settings
from ecotone.solvers.time.floquet import Linear, Monodromy

_SHARE, _SHARE_IF_INEXACT = 1e-4, 3e-2  # of the tolerance, by which the rate may still change
_SETTLING, _BATCHES = 8, 7  # a long run's first eighth is left out, and the rest gives so many means


class NoSurvivors(ComputationError):
    """When it is rare, nobody outlives a year."""


@dataclass(frozen=True, kw_only=True)
class InvaderInTime(Invader):
    """`life` has the year's mean growth, and the movement with which it begins. `mode` has the shape just before."""

    growth: "Growth"

    is_autonomous = False

    @property
    def populations(self) -> list[Any]:
        """Of every season, since a barrier that opens in any parts nobody."""
        return [p for each in self.growth.linearisation.segments for p in each.system(0.0).populations]

    @property
    def far(self) -> list[Far]:
        return self.growth.linearisation.far

    @property
    def is_mirrored(self) -> bool:
        """Changes in time can ratchet individuals along, unless the tile is its own mirror image."""
        whole, sites = self.life.discrete.stands_for, self.life.discrete.sites
        models = [each for _, _, each in whole.snapshots]
        directed = any(each.drifts or each.taxis or each.terms for model in models for each in model.movement.values())
        values = [(model, value) for model in models for value in coefficients_of(model)]
        for season, model in zip(whole.seasons, whole.during, strict=True):
            values += [(model, pulse) for pulse in season.pulse.values()]
        varied = any(model.scope.needs(value, habitat) & SPACE for model, value in values for habitat in sites.habitats)
        tile: Any = self.life.discrete.model.landscape
        return sites.dimension == 1 and len(tile.patches) <= 2 and not (directed or varied)

    def confined(self, within: np.ndarray, settings: Settings) -> Invader:
        old = self.growth.linearisation
        growth = Growth(old.level, old.calendar, old.trajectory, old.names, repeats=self.growth.repeats, within=within)
        return replace(_rated(self.life, growth), within=within)

    def dispersion(self, settings: Settings, habitats: np.ndarray | bool = True) -> DispersionInTime:
        return DispersionInTime(self, settings, habitats)

    def leverage(self) -> Densities:
        return self.growth.leverage()


def invader_along(
    level: Level, view: View, stages: tuple[str, ...], residents: Trajectory, *, repeats: bool
) -> Invader:
    """Collective. Raises NoSurvivors."""
    require_constant_in_time(view.discrete, stages)
    level.log.stepped = True
    life = LifeCycle(view.discrete, stages, residents.mean, dict.fromkeys(stages, 1.0))
    return _rated(life, Growth(level, calendar_of(level, view), residents, stages, repeats=repeats))


def _rated(life: LifeCycle, growth: "Growth") -> InvaderInTime:
    rate, error = growth.rate()
    scale, state = max(abs(rate), 0.1 * growth.local), growth.shape
    life.slopes |= {(stage, stage): mean for stage, mean in growth.mean_growth.items()}
    shape = life.system.state(growth.linearisation.last.densities(state))
    growth.level.log.shared_errors.append(error / scale)
    mode = Principal(rate, shape, None, max(0.0, largest(life.comm, -state)))
    return InvaderInTime(life, mode, scale, error, growth=growth)


def stages_in_time(
    calendar: Calendar, name: str, others: Densities, living: Collection[str], other_years: Iterable[Calendar] = ()
) -> tuple[str, ...]:
    """As `stages_of`, by any season's reactions or pulse. Refuses stages that arise where they are absent."""
    comm = calendar.sites.comm
    names = [name, *(each for each in calendar.model.species if each != name and each not in living)]
    sources: list[tuple[Kinetics, float, tuple]] = []
    for season in (season for year in (calendar, *other_years) for season in year.seasons):
        for time in np.linspace(season.start, season.end, 7).tolist() if calendar.repeats else [0.0]:
            sources.append((season.view(time).discrete.kinetics, time, ()))
        sources += [(season.pulses, season.start, ("seasons", season.index, "pulse"))] if season.pulse else []

    def anyone(source: Kinetics, terms: tuple, time: float) -> list[bool]:
        return [anywhere(comm, bool(np.any(each != 0))) for each in source(terms, others, time)]

    feeds = np.any([anyone(source, tuple(product(names, names)), time) for source, time, _ in sources], axis=0)
    stages = in_loop(names, feeds)
    for (source, time, place), stage in product(sources, stages):
        if anyone(source, ((stage,),), time)[0]:
            raise never_rare((*place, stage) if place else ("species", stage, "reaction"), stage)
    return stages


class Growth:
    """Of rare stages along a trajectory: log(dominant multiplier) / period if that `repeats`. Collective.

    shape: the state just before the period, as of the latest rate, with a peak of 1. local: the largest local rate.
    """

    def __init__(
        self,
        level: Level,
        calendar: Calendar,
        trajectory: Trajectory,
        names: tuple[str, ...],
        *,
        repeats: bool,
        within: np.ndarray | bool = True,
    ) -> None:
        self.level, self.repeats, self.period = level, repeats, trajectory.duration
        self.linearisation = Linearisation(level, calendar, trajectory, names, within)
        self.system, segments = self.linearisation.last, self.linearisation.segments
        pulses = (
            np.max(slope, initial=1.0) for each in segments[: len(calendar.seasons)] for slope in each.pulse.values()
        )
        if not np.isfinite(boom := largest(calendar.sites.comm, max(pulses))):
            raise InputError(
                f"A pulse has an infinite slope where {names[0]} is absent, as a square root has, "
                "so there is no growth rate. Write it so that it is linear at low density."
            )
        self.local = max(
            *(each.rates[0] for each in segments[:16]),
            np.log(boom) / calendar.length,
            1e-3 / self.period,
        )
        self._key = (calendar.model, names, tuple(trajectory.end), within is True)
        known = level.starts.eigenvectors.get(self._key)
        self.shape = known if known is not None and len(known) == len(self.system.mass) else np.zeros(0)

    def rate(
        self, movement: Callable[[System], System] | None = None, decay: np.ndarray | None = None
    ) -> tuple[float, float]:
        """With its sampling error. The arguments are those of `Linearisation.intervals`."""
        intervals = self.linearisation.intervals(movement, decay)
        if not self.repeats:
            return self._lyapunov_exponent(intervals)
        rate, self.shape = self._dominant(
            Monodromy(intervals, self.level.settings, scaled=True), self.system, self.shape
        )
        if not self.system.solves_exactly:
            self.level.starts.eigenvectors[self._key] = self.shape
        return rate, 0.0

    def _dominant(self, apply: Monodromy, system: System, start: np.ndarray) -> tuple[float, np.ndarray]:
        subspace = Subspace(apply, system.mass, system.comm)
        # On the adjoint's side a season may have other unknowns.
        precondition = self._precondition if system.size == self.system.size else lambda residual: residual
        if not subspace.whole:
            is_known = anywhere(system.comm, len(start) > 0)
            subspace.add(start if is_known else precondition(precondition(np.ones(len(system.mass)))))
        share = self.level.tolerance * (_SHARE if system.solves_exactly else _SHARE_IF_INEXACT)

        def settled(value: complex, residual: float, change: float) -> bool:
            exponent = abs(np.log(abs(value) + 1e-300) + apply.offset)
            wanted = abs(value) * (share * max(exponent, 0.1 * self.local * self.period) + 1e-13)
            self.level.settings.iterated(len(subspace.basis) - 1, max(residual / wanted, 1.0))
            return residual < wanted or (residual < 30 * wanted and change < wanted)

        value, vector = subspace.eigenpair(lambda values: int(values.real.argmax()), settled, precondition)
        if not value.real > 0:
            raise NoSurvivors(
                f"When {system.names[0]} is rare, nobody outlives a year, so it has no growth rate. "
                'Check the pulses. If they need a crowd, as with an Allee effect, ask "cycle" or "front".'
            )
        vector = vector.real * np.sign(total(system.comm, system.mass @ vector.real))
        return float((np.log(value.real) + apply.offset) / self.period), vector / largest(system.comm, abs(vector))

    @cached_property
    def mean_growth(self) -> dict[str, np.ndarray]:
        """By stage, its own per-capita rate at the sites, averaged over time with the pulses."""
        return {name: self._mean_rate(name, on_the_spot=False) for name in self.system.names}

    def _mean_rate(self, name: str, *, on_the_spot: bool) -> np.ndarray:
        """on_the_spot: without what it gains through kernels."""

        def own(slopes: Slopes, far: list[Far]) -> Any:
            helped = (each.lumped.clip(0) for each in far if on_the_spot and each.gainer == each.cause == name)
            return slopes[name, name] - sum(helped)

        logarithm = np.zeros(len(self.system.sites.weights))
        for each in self.linearisation.segments:
            moments = [0.0] if each.constant else np.linspace(0, each.segment.duration, 9)[1::2].tolist()
            rate = sum(own(each.slopes(moment), each.far(moment)) for moment in moments) / len(moments)
            logarithm += rate * each.segment.duration + np.log(np.clip(own(each.pulse, each.pulse_far), 1e-3, None))
        return logarithm / self.period

    @cached_property
    def _precondition(self) -> Linear:
        """With S = shift - the year's mean operator, 1 + 1 / (period S) is close to 1 / (1 - exp(-period S))."""
        system = self.system
        # Each stage alone, so that no coupling can make the matrix singular.
        below = {
            name: self._mean_rate(name, on_the_spot=True) - largest(system.comm, row)
            for name, row in self.mean_growth.items()
        }
        operator = system.linearised([below[a] if a == b else 0.0 for a, b in system.couplings])
        solver = operator.solver(self.level.settings)
        solver.prepare(1e-2 * self.local)
        return lambda residual: residual + solver.roughly_solve(system.mass * residual) / self.period

    def _lyapunov_exponent(self, intervals: list) -> tuple[float, float]:
        """The mean slope of the total's logarithm under a smooth window; and two standard errors, by batch means."""
        system, count = self.system, len(self.linearisation.calendar.seasons)
        state, gains = np.ones(len(system.mass)), []
        for first in range(0, len(intervals), count):
            state = (apply := Monodromy(intervals[first : first + count], self.level.settings, scaled=True))(state)
            gains.append(np.log(size := total(system.comm, system.mass @ abs(state))) + apply.offset)
            state /= size
        self.shape = state / largest(system.comm, state)
        rates = np.array(gains[len(gains) // _SETTLING :]) * len(gains) / self.period

        def windowed(values: np.ndarray) -> float:
            return float(np.average(values, weights=np.sin(np.linspace(0, np.pi, len(values) + 2)[1:-1]) ** 2))

        batches = [windowed(each) for each in np.array_split(rates, _BATCHES)]
        return windowed(rates), float(2 * np.std(batches, ddof=1) / np.sqrt(_BATCHES))

    def leverage(self) -> Densities:
        """By stage, the time average of density times reproductive value: the gain in the rate from added growth."""
        linearisation, settings = self.linearisation, self.level.settings
        back, segments = Monodromy(linearisation.intervals(adjoint=True), settings, scaled=True), linearisation.segments
        first = segments[0].system(0.0)
        worth = self._dominant(back, first, np.zeros(0))[1] if self.repeats else np.ones(len(first.mass))
        shapes, worths = [self.shape], [worth]
        for intervals, found in ((linearisation.intervals(), shapes), (back.intervals, worths)):
            for interval in intervals:
                (path,) = Monodromy([interval], settings).path(found[-1][-1] if found[-1].ndim > 1 else found[-1])
                found.append(path)
        result: dict = dict.fromkeys(first.names, 0.0)
        for each, right, left in zip(segments, shapes[1:], worths[:0:-1], strict=True):
            moments = np.linspace(0, each.segment.duration, len(right))
            for weight, moment, x, y in zip(
                simpson(np.eye(len(moments)), x=moments), moments, right, left[::-1], strict=True
            ):
                system = each.system(float(moment))
                share = weight / total(system.comm, (system.mass * x) @ y)
                density, value = system.densities(np.asarray(x)), system.densities(np.asarray(y))
                for name, population in zip(system.names, system.populations, strict=True):
                    result[name] = result[name] + share * density[name] * value[name] / population.factor
        return result
