"""A rare species' growth rate among whatever the residents do: an eigenvalue, a Floquet exponent or a long-run mean."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy.integrate import simpson

from ecotone.accuracy.level import Level, View
from ecotone.discretize.kinetics import Densities, Kinetics
from ecotone.discretize.life_cycle import LifeCycle, in_loop, never_rare, stages_of
from ecotone.discretize.specks import specks_of
from ecotone.discretize.system import System
from ecotone.dynamics.attractors.search import Restless, residents
from ecotone.dynamics.attractors.steady import Community, Rare, require_constant_in_time, when_rare
from ecotone.dynamics.calendar import Year, year_of
from ecotone.dynamics.trajectory import Course, Disturbance
from ecotone.errors import ComputationError, InputError
from ecotone.parallel import anywhere, largest, total
from ecotone.solvers.eigen.spectrum import Principal
from ecotone.solvers.linear.assembled import Settings
from ecotone.solvers.linear.stencil import StencilSolver, shifted_solver
from ecotone.solvers.linear.subspace import Subspace
from ecotone.solvers.time.floquet import Linear, Monodromy
from ecotone.trees import Tree

_SHARE, _SHARE_ON_CELLS = 1e-4, 3e-2  # of the tolerance, by which the rate may still change
_SETTLING, _BATCHES = 8, 7  # a long run's first eighth is left out, and the rest gives so many means


@dataclass(frozen=True)
class RareInTime(Rare):
    """`life` has the year's mean growth, and the movement with which it begins. `mode` has the shape just before."""

    growth: "_Growth" = None  # type: ignore[assignment]

    @property
    def populations(self) -> list[Any]:
        """Of every season, since a barrier that opens in any parts nobody."""
        return [p for each in self.growth.disturbance.stretches for p in each.system(0.0).populations]

    def confined(self, within: np.ndarray, settings: Settings) -> "RareInTime":
        whole = self.growth.disturbance
        growth = _Growth(whole.level, whole.year, whole.course, whole.names, closed=self.growth.closed, within=within)
        return replace(_rated(self.life, growth), within=within)


class NoSurvivors(ComputationError):
    """When it is rare, nobody outlives a year."""


def rare_among_residents(
    level: Level, view: View, invader: str, names: Iterable[str], left: bool = False
) -> tuple[Community, Rare]:
    require_constant_in_time(view.discrete, [invader])
    found = residents(level, view, names)
    return found, rare_among(level, view, invader, found, left)


def rare_among(level: Level, view: View, name: str, found: Community, left: bool = False) -> Rare:
    """Collective. Raises NoSurvivors."""
    return on_main_land(level, _rare_anywhere(level, view, name, found, left))


def rare_or_doomed(level: Level, view: View, name: str, found: Community) -> Rare | None:
    """For a study that can do without a growth rate: None if nobody outlives a year."""
    with suppress(NoSurvivors):
        return rare_among(level, view, name, found)
    return None


def conditions_of(*rare: Rare, with_rate: bool = True) -> Tree:
    """What results say of whom and of where their growth rates are: the keys `stages` and `detached`."""
    stages = [name for each in rare if len(each.life.names) > 1 for name in each.life.names]
    found: Tree = {"stages": list(dict.fromkeys(stages))} if stages else {}
    if speck := next((each.speck for each in rare if each.speck), None):
        found["detached"] = speck.place | ({"growth_rate": speck.rate} if with_rate else {})
    return found


def on_main_land(level: Level, rare: Rare) -> Rare:
    """A detached speck of land does not speak for the whole, however well the species does there. Collective."""
    specks = specks_of(rare.populations)
    if specks is None or (speck := specks.holding(rare.life.densities(rare.mode.right), rare.rate)) is None:
        return rare
    main = rare.confined(~specks.sites, level.settings)
    # Where all is alike, a speck may lead by rounding alone.
    return replace(main, life=rare.life, speck=speck if rare.rate - main.rate > level.tolerance * main.scale else None)


def _rare_anywhere(level: Level, view: View, name: str, found: Community, left: bool) -> Rare:
    if not isinstance(found, Restless):
        return when_rare(view.discrete, name, found.densities, level.settings, left)
    year = year_of(level, view)
    names = stages_in_time(year, name, found)
    require_constant_in_time(view.discrete, names)
    level.starts.timed.add("steps")
    life = LifeCycle(view.discrete, names, found.densities, dict.fromkeys(names, 1.0))
    return _rated(life, _Growth(level, year, found.course, names, closed=found.behaviour != "irregular"))


def _rated(life: LifeCycle, growth: "_Growth") -> RareInTime:
    rate, error = growth.rate()
    scale, state = max(abs(rate), 0.1 * growth.local), growth.shape
    life.slopes |= {(stage, stage): mean for stage, mean in growth.mean_growth.items()}
    shape = life.system.state(growth.disturbance.last.densities(state))
    growth.level.path_errors.append(error / scale)
    return RareInTime(
        life, Principal(rate, shape, None, max(0.0, largest(life.comm, -state))), scale, error, growth=growth
    )


def stages_among(level: Level, view: View, name: str, found: Community) -> tuple[str, ...]:
    if isinstance(found, Restless):
        return stages_in_time(year_of(level, view), name, found)
    return stages_of(view.discrete, name, found.densities)


def stages_in_time(year: Year, name: str, found: Restless) -> tuple[str, ...]:
    """As `stages_of`, by any season's reactions or pulse. Refuses stages that arise where they are absent."""
    comm, others = year.sites.comm, found.densities
    names = [name, *(each for each in year.model.species if each != name and each not in found.living)]
    sources: list[tuple[Kinetics, float, tuple]] = []
    for season in year.seasons:
        for time in np.linspace(season.start, season.end, 7).tolist() if year.model.seasons else [0.0]:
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


class _Growth:
    """Of rare stages along a course: log(dominant multiplier) / period if that is `closed`. Collective.

    shape: the state just before the period, as of the latest rate, with a peak of 1. local: the largest local rate.
    """

    def __init__(
        self,
        level: Level,
        year: Year,
        course: Course,
        names: tuple[str, ...],
        *,
        closed: bool,
        within: np.ndarray | bool = True,
    ) -> None:
        self.level, self.closed, self.period = level, closed, course.duration
        self.disturbance = Disturbance(level, year, course, names, within)
        self.system, stretches = self.disturbance.last, self.disturbance.stretches
        pulses = (
            np.max(slope, initial=1.0) for each in stretches[: len(year.seasons)] for slope in each.pulse.values()
        )
        if not np.isfinite(boom := largest(year.sites.comm, max(pulses))):
            raise InputError(
                f"A pulse has an infinite slope where {names[0]} is absent, as a square root has, "
                "so there is no growth rate. Write it so that it is linear at low density."
            )
        self.local = max(
            *(each.rates[0] for each in stretches[:16]),
            np.log(boom) / year.length,
            1e-3 / self.period,
        )
        self._key = (year.model, names, tuple(course.end), within is True)
        known = level.settings.eigenvectors.get(self._key) if self.system.matrix_free else None
        self.shape = known if known is not None and len(known) == len(self.system.mass) else np.zeros(0)

    def rate(self, bend: Callable[[System], System] | None = None) -> tuple[float, float]:
        """With its sampling error. `bend` changes the movement."""
        legs = self.disturbance.legs(bend)
        if not self.closed:
            return self._long_run(legs)
        rate, self.shape = self._dominant(Monodromy(legs, self.level.settings, scaled=True), self.system, self.shape)
        if self.system.matrix_free:
            self.level.settings.eigenvectors[self._key] = self.shape
        return rate, 0.0

    def _dominant(self, apply: Monodromy, system: System, start: np.ndarray) -> tuple[float, np.ndarray]:
        subspace = Subspace(apply, system.mass, system.comm)
        # On the adjoint's side a season may have other unknowns.
        precondition = self._precondition if system.size == self.system.size else lambda residual: residual
        if not subspace.whole:
            subspace.add(
                start
                if anywhere(system.comm, len(start) > 0)
                else precondition(precondition(np.ones(len(system.mass))))
            )
        share = self.level.tolerance * (_SHARE_ON_CELLS if system.matrix_free else _SHARE)

        def settled(value: complex, residual: float, change: float) -> bool:
            wanted = share * abs(value) * max(
                abs(np.log(abs(value) + 1e-300) + apply.offset), 0.1 * self.local * self.period
            ) + 1e-13 * abs(value)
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
        mean = {name: np.zeros(len(self.system.sites.weights)) for name in self.system.names}
        for each, (name, row) in product(self.disturbance.stretches, mean.items()):
            moments = [0.0] if each.constant else np.linspace(0, each.piece.duration, 9)[1::2].tolist()
            rate = sum(each.slopes(moment)[name, name] for moment in moments) / len(moments)
            row += (rate * each.piece.duration + np.log(np.clip(each.pulse[name, name], 1e-3, None))) / self.period
        return mean

    @cached_property
    def _precondition(self) -> Linear:
        """With S = shift - the year's mean operator, 1 + 1 / (period S) is close to 1 / (1 - exp(-period S))."""
        system = self.system
        # Each stage alone, so that no coupling can make the matrix singular.
        below = {name: row - largest(system.comm, row) for name, row in self.mean_growth.items()}
        solver = shifted_solver(
            system.linearised([below[a] if a == b else 0.0 for a, b in system.couplings]), self.level.settings
        )
        solver.prepare(1e-2 * self.local)

        def precondition(residual: np.ndarray) -> np.ndarray:
            if not isinstance(solver, StencilSolver):
                return residual + solver.solve(system.mass * residual) / self.period
            solver.precondition(system.mass * residual, smoothed := np.empty(len(residual)))
            return residual + smoothed / self.period

        return precondition

    def _long_run(self, legs: list) -> tuple[float, float]:
        """The mean slope of the total's logarithm under a smooth window; and two standard errors, by batch means."""
        system, count = self.system, len(self.disturbance.year.seasons)
        state, gains = np.ones(len(system.mass)), []
        for first in range(0, len(legs), count):
            state = (apply := Monodromy(legs[first : first + count], self.level.settings, scaled=True))(state)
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
        disturbance, settings = self.disturbance, self.level.settings
        back, stretches = Monodromy(disturbance.legs(adjoint=True), settings, scaled=True), disturbance.stretches
        first = stretches[0].system(0.0)
        worth = self._dominant(back, first, np.zeros(0))[1] if self.closed else np.ones(len(first.mass))
        shapes, worths = [self.shape], [worth]
        for legs, found in ((disturbance.legs(), shapes), (back.legs, worths)):
            for leg in legs:
                (path,) = Monodromy([leg], settings).path(found[-1][-1] if found[-1].ndim > 1 else found[-1])
                found.append(path)
        result: dict = dict.fromkeys(first.names, 0.0)
        for each, right, left in zip(stretches, shapes[1:], worths[:0:-1], strict=True):
            moments = np.linspace(0, each.piece.duration, len(right))
            for weight, moment, x, y in zip(
                simpson(np.eye(len(moments)), x=moments), moments, right, left[::-1], strict=True
            ):
                system = each.system(float(moment))
                share = weight / total(system.comm, (system.mass * x) @ y)
                density, value = system.densities(np.asarray(x)), system.densities(np.asarray(y))
                for name, population in zip(system.names, system.populations, strict=True):
                    result[name] = result[name] + share * density[name] * value[name] / population.factor
        return result
