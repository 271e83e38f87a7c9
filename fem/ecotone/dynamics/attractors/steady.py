"""The steady state of some of the species, which the studies of invasion, fronts and stability start from."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.life_cycle import LifeCycle, stages_of
from ecotone.discretize.system import System
from ecotone.discretize.transfer import transferred
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.balance import require_steady
from ecotone.dynamics.attractors.patterns import fastest_at_rest, is_monotone
from ecotone.dynamics.attractors.settling import NEUTRAL, Settled, attracts, non_negative, settle, stability
from ecotone.dynamics.calendar import require_constant_in_time
from ecotone.dynamics.invasion.growth import Invader, invader_of
from ecotone.parallel import anywhere, largest, total
from ecotone.solvers.eigen.bloch import Wave
from ecotone.solvers.nonlinear.newton import steady_state
from ecotone.solvers.settings import Settings
from ecotone.trees import Tree

SMALL = 0.01  # of a species' typical density: the release of one that has no initial density
_TRACE = 1e-8  # of that release
_CLOSE = 0.1  # of the tolerance: a last step of Newton's, where each is dear, and leaves a hundredth of itself
_SMALL_SYSTEM = 2000
_MOST_REMEMBERED = 500_000  # unknowns of elements on a rank
_SAME_STATE = 0.3  # of a species' size: a finer mesh moves a steady state by less


@dataclass(eq=False)
class SteadyState(Attractor):
    """settled: how the dynamics came to it, if they were followed."""

    system: System | None
    state: np.ndarray
    settings: Settings
    settled: Settled | None = None
    when_alone: Invader | None = None
    near_mode: np.ndarray | None = None  # the slowest disturbance of another scheme on the same sites
    behaviour = "steady"

    def __post_init__(self) -> None:
        self.stable = self.settled is None or self.settled.stable

    @property
    def cycles(self) -> bool:
        """Whether the dynamics go round it."""
        return self.settled is not None and self.settled.cycles

    @property
    def is_isolated(self) -> bool:
        """Unless it may lie on a line of steady states."""
        return self.settled is None or not self.settled.neutral

    @property
    def eigenvalue(self) -> complex:
        return self.slowest[0]

    @cached_property
    def slowest(self) -> tuple[complex, np.ndarray | None]:
        """The rightmost eigenvalue, and its eigenvector."""
        if self.settled:
            return self.settled.eigenvalue, self.settled.mode
        assert self.system is not None
        values, vectors = stability(self.system, self.state, self.settings, start=self.near_mode)
        return values[0], vectors[0]

    def mode_for(self, system: System) -> np.ndarray | None:
        """That eigenvector, if it is known and can start the same on that system."""
        is_known = self.settled is not None or "slowest" in vars(self)
        is_alike = self.system is not None and self.system.size == system.size and not system.solves_exactly
        return self.slowest[1] if is_known and is_alike else None

    @cached_property
    def densities(self) -> dict[str, np.ndarray]:
        return self.system.densities(self.state) if self.system else {}

    @property
    def at_start(self) -> dict[str, np.ndarray]:
        return self.densities

    def through_time(self) -> Iterator[Densities]:
        yield self.densities

    def amounts(self, view: View) -> Tree:
        return view.amounts({name: density.clip(0) for name, density in self.densities.items()})

    def extremes(self) -> tuple[np.ndarray, np.ndarray]:
        assert self.system is not None
        return self.system.peaks(self.state), self.system.peaks(np.minimum(self.state, 0))

    def stages(self, level: Level, view: View, name: str) -> tuple[str, ...]:
        return stages_of(view.discrete, name, self.densities)

    def invader(self, level: Level, view: View, name: str, left: bool) -> Invader:
        names = self.stages(level, view, name)
        require_constant_in_time(view.discrete, names)
        life = LifeCycle(view.discrete, names, self.densities)
        return invader_of(life, level.settings, left, level.starts.eigenvectors)

    def may_form_patterns(self, discrete: Discretisation) -> bool:
        system = self.system
        if system is None or not discrete.model.landscape.endless:
            return False
        if any(each.harms for each in system.kinetics.far(system.couplings, self.densities)):
            return True
        if len(system.names) == 1:
            return False
        slopes = zip(system.couplings, system.kinetics(system.couplings, self.densities), strict=True)
        return system.quasilinear or not is_monotone(system, slopes)

    def fastest_wave(self, discrete: Discretisation, near: Wave | None = None, *, rough: bool = False) -> Wave:
        assert self.system is not None
        return fastest_at_rest(discrete, self.system, self.state, self.settings, near, rough)


def settled_state(
    level: Level,
    discrete: Discretisation,
    names: Iterable[str],
    start: Mapping[str, np.ndarray] | None = None,
    release: Mapping[str, float] | None = None,
) -> SteadyState:
    """The steady state that the species' initial densities lead to. Collective.

    start: densities in place of initial ones. release: the same, for species that are added to the others.
    """
    names, settings = tuple(names), level.settings
    if not names:
        return SteadyState(None, np.zeros(0), settings)
    require_constant_in_time(discrete, names)
    system = discrete.system(names)
    # The dynamics choose the state once, on the coarsest level. Finer levels sharpen it, unless it has changed in kind.
    key = (discrete.stands_for, names, start is None)
    remembered: dict[object, tuple[int, SteadyState]] = level.starts.steady
    coarse = remembered[key][1] if key in remembered and remembered[key][0] < level.number else None
    found = _lone_logistic(level, discrete, system, coarse)
    if found is None:
        settled = _refined(coarse, system, settings) if coarse and coarse.settled else None
        if settled is None:
            settled = _settled(discrete, system, start or {}, release or {}, settings)
        require_steady(system, settled.state, settled.scale, discrete.scales.rate_scale)
        found = SteadyState(system, settled.state, settings, settled)
        level.log.shared_errors.append(settled.path_error)
    share = system.size / system.comm.size
    if share * discrete.cost_of_an_unknown < _MOST_REMEMBERED / (1 + len(remembered)):
        remembered[key] = (level.number, found)
    return found


def starting_densities(
    discrete: Discretisation, names: tuple[str, ...], start: Mapping[str, np.ndarray], release: Mapping[str, float]
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Those that are given, and the releases. A species with no initial density starts from a small one."""
    initial = {n: start[n] if n in start else _initial_density(discrete, n) for n in names if n not in release}
    given = {name: density for name, density in initial.items() if density is not None}
    return given, {n: release.get(n, SMALL * discrete.scales.density[n]) for n in names if n not in given}


def _settled(
    discrete: Discretisation,
    system: System,
    start: Mapping[str, np.ndarray],
    release: Mapping[str, float],
    settings: Settings,
) -> Settled:
    given, added = starting_densities(discrete, system.names, start, release)

    def after(share: float) -> Settled:
        released = {name: share * density for name, density in added.items()}
        return settle(system, system.state(given | released), discrete.scales.rate_scale, settings)

    settled = after(1)
    if not (settled.neutral and given and added):
        return settled
    # A total may be conserved, and then the release must not add to it. Only an Allee effect needs more than a trace.
    traced, new = after(_TRACE), np.isin(system.names, list(added))
    took_off = (traced.scale > 1e3 * _TRACE * settled.scale)[new].any()
    return (
        traced if took_off or (system.peaks(after(2).state - settled.state) > 1e-3 * settled.scale).any() else settled
    )


def _carried(coarse: SteadyState, system: System) -> np.ndarray | None:
    assert coarse.system is not None
    densities = transferred(coarse.densities, coarse.system.sites, system.sites)
    return None if densities is None else system.state(densities)


def _refined(coarse: SteadyState, system: System, settings: Settings) -> Settled | None:
    assert coarse.settled is not None
    if coarse.settled.neutral or (guess := _carried(coarse, system)) is None:
        return None
    peaks = system.peaks(guess)
    scale = np.where(peaks > 0, peaks, coarse.settled.scale)
    root = non_negative(system, steady_state(system, guess, scale, settings), scale)
    if root is None or (system.peaks(root - guess) > _SAME_STATE * scale).any():
        return None
    (value, *_), (mode, *_) = stability(system, root, settings, start=coarse.mode_for(system))
    return (
        replace(coarse.settled, state=root, eigenvalue=value, mode=mode) if (value.real < 0) == coarse.stable else None
    )


def _initial_density(discrete: Discretisation, name: str) -> np.ndarray | None:
    species = discrete.model.species[name]
    if (species.initial is not None or species.release) and not species.starts_steady:
        density = discrete.starting_density(name)[0]
        if largest(discrete.comm, density) > 0:
            return density
    return None


def _is_logistic(discrete: Discretisation, name: str) -> bool:
    """Whether the species' per-capita growth, alone, is linear in its density and nowhere rises with it."""
    movement = discrete.model.movement[name]
    if movement.responds(discrete.sites.habitats) or not all(map(movement.moves_in, discrete.sites.habitats)):
        return False
    if not discrete.kinetics.quadratic(name) or discrete.arises_from_nothing(name, {}):
        return False
    crowded = {name: np.full(len(discrete.sites.weights), discrete.scales.density[name])}
    return largest(discrete.comm, discrete.growth_when_rare(name, crowded) - discrete.growth_when_rare(name, {})) <= 0


def _lone_logistic(
    level: Level, discrete: Discretisation, system: System, coarse: SteadyState | None
) -> SteadyState | None:
    if len(system.names) > 1 or not _is_logistic(discrete, system.names[0]):
        return None
    settings = level.settings
    rare = invader_of(LifeCycle(discrete, system.names, {}), settings, starts=level.starts.eigenvectors)
    state = _only_stable_state(discrete, system, rare, coarse, settings)
    return (
        None
        if state is None
        else SteadyState(system, state, settings, None, rare, coarse.mode_for(system) if coarse else None)
    )


def _only_stable_state(
    discrete: Discretisation, system: System, rare: Invader, coarse: SteadyState | None, settings: Settings
) -> np.ndarray | None:
    """A lone logistic species has one stable state, so a root that fills all good habitat is that state."""
    (name,), (population,), comm = system.names, system.populations, discrete.comm
    above = discrete.scales.density[name] * largest(comm, 1 / population.factor)
    neutral = NEUTRAL * discrete.scales.rate_scale
    if rare.rate < -neutral:
        return np.zeros(len(system.mass))
    shape = above * rare.mode.right.clip(0)
    crowding = rare.rate - total(comm, shape @ system.rate(shape)) / total(comm, shape @ (system.mass * shape))
    if rare.rate < neutral:
        # At a rate of exactly zero the species dies out if crowding harms it, and otherwise keeps its numbers.
        return np.zeros(len(system.mass)) if crowding > neutral else None
    # A coarser level's state is close, and so, often, is the shape when rare at the size where crowding cancels growth.
    small = system.size < _SMALL_SYSTEM
    if small:
        close = shape * rare.rate / crowding if crowding > 0 else None
    else:
        close = _carried(coarse, system) if coarse and coarse.living else None
    newton = steady_state if system.solves_exactly else partial(steady_state, last_step=_CLOSE * settings.tolerance)
    # From above, Newton cannot miss.
    for guess, most in ((close, 6), (np.full(len(shape), above), 80)):
        floor = np.array([1e-12 * above])
        state = None if guess is None else newton(system, guess, floor, settings, most=most, stable=not small)
        if state is None or not (peak := largest(comm, state)) > max(1e-10 * above, 50 * largest(comm, -state)):
            continue
        # A root that leaves good habitat empty, as one that is cut off from the best patch, may be a saddle.
        vacant = (population.density(state) < 1e-6 * peak * population.factor) & (rare.life.growth > 0)
        if not anywhere(comm, vacant.any()) or attracts(system, state, discrete.scales.rate_scale, settings):
            return state
    return None
