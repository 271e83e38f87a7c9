"""The steady state of some of the species, which the studies of invasion, fronts and stability start from."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.discretize.discrete import Discrete
from ecotone.discretize.life_cycle import LifeCycle, regions_of, stages_of
from ecotone.discretize.specks import Speck
from ecotone.discretize.system import System
from ecotone.discretize.transfer import transferred
from ecotone.discretize.volumes.cells import Cells
from ecotone.dynamics.attractors.balance import require_steady
from ecotone.dynamics.attractors.settling import Settled, attracts, non_negative, settle, stability
from ecotone.errors import InputError
from ecotone.parallel import anywhere, largest, total
from ecotone.solvers.eigen.spectrum import Principal, principal
from ecotone.solvers.linear.assembled import Settings
from ecotone.solvers.nonlinear.newton import newton

SMALL = 0.01
_TRACE = 1e-8
_SMALL_SYSTEM = 2000
_MOST_REMEMBERED = 500_000  # unknowns of elements on a rank; those of a raster's cells take a tenth of the memory
_MOST_EIGENVECTORS = 4  # as many as an outcome has


@dataclass(frozen=True, eq=False)
class Community:
    """Species at a steady state; one that has died out is exactly zero. With no species there is no system."""

    system: System | None
    state: np.ndarray
    settings: Settings
    settled: Settled | None = None
    when_alone: "Rare | None" = None
    behaviour = "steady"

    @cached_property
    def densities(self) -> dict[str, np.ndarray]:
        return self.system.densities(self.state) if self.system else {}

    @cached_property
    def living(self) -> tuple[str, ...]:
        peaks = self.system.peaks(self.state) if self.system else np.zeros(0)
        return tuple(name for name, peak in zip(self.densities, peaks, strict=True) if peak > 0)

    @property
    def stable(self) -> bool:
        return self.settled is None or self.settled.stable

    @property
    def cycles(self) -> bool:
        return self.settled is not None and self.settled.cycles

    @cached_property
    def eigenvalue(self) -> complex:
        assert self.system is not None
        return self.settled.eigenvalue if self.settled else stability(self.system, self.state, self.settings)[0][0]

    def undershoot(self) -> float:
        """The most negative density, relative to its species' largest."""
        if self.system is None:
            return 0.0
        return float(
            (self.system.peaks(np.minimum(self.state, 0)) / np.maximum(self.system.peaks(self.state), 1e-300)).max()
        )


@dataclass(frozen=True)
class Rare:
    """A rare species' linear equations, and their principal eigenpair. `error` is that of sampling a long run.

    within: the sites that the eigenpair is of, if they are not all. speck: the detached one where it would grow faster.
    """

    life: LifeCycle
    mode: Principal
    scale: float
    error: float = 0.0
    within: np.ndarray | None = None
    speck: Speck | None = None

    @property
    def rate(self) -> float:
        return self.mode.value

    @property
    def grows(self) -> bool:
        """A rate that is zero but for rounding is no invasion."""
        return self.rate > 1e-9 * self.scale

    @property
    def populations(self) -> Sequence[Any]:
        return self.life.populations

    def regions(self) -> list[np.ndarray]:
        return regions_of(self.populations)

    def confined(self, within: np.ndarray, settings: Settings) -> "Rare":
        """At these sites alone, which nothing leaves or enters. Collective."""
        return principal_within(self.life, within, settings, left=self.mode.left is not None)


def when_rare(
    discrete: Discrete, name: str, others: Mapping[str, np.ndarray], settings: Settings, left: bool = False
) -> Rare:
    """Collective."""
    names = stages_of(discrete, name, others)
    require_constant_in_time(discrete, names)
    return principal_mode(LifeCycle(discrete, names, others), settings, left)


def principal_within(life: LifeCycle, within: np.ndarray | None, settings: Settings, left: bool = False) -> Rare:
    """Elsewhere the species is made to die faster than it declines within. Collective."""
    if within is None:
        return principal_mode(life, settings, left)
    dying = 2 * max(life.fastest, life.discrete.scales.rate_scale)
    while (found := principal_mode(life.confined(within, dying), settings, left)).rate < -0.99 * dying:
        dying *= 8
    return replace(found, within=within)


def principal_mode(life: LifeCycle, settings: Settings, left: bool = False) -> Rare:
    """The scale is the rate's size or a tenth of the largest local rate, whichever is more."""
    scales = life.discrete.scales
    # Where gains and losses cancel everywhere, the rates that cancel set the scale.
    margin = 1e-2 * max(life.fastest, 1e-2 * scales.rate_scale)
    local = max(life.fastest, 1e-2 * float(scales.rate[life.names[0]].max()), margin)
    # Correcting a raster's fluxes adds a small loss, so the plain scheme's eigenvector is a close and safe start.
    starts, key = settings.eigenvectors, (life.discrete.model, life.names, life.among, life.is_confined)
    corrected = isinstance(sites := life.discrete.sites, Cells) and sites.corrected
    start = starts.get(key) if corrected and np.shape(starts.get(key, ()))[-1] == len(life.mass) else None
    mode = principal(life.operator(), life.highest + margin, settings, left=left, scale=0.1 * local, start=start)
    if isinstance(sites, Cells) and not corrected:
        drifts = not all(each.symmetric for each in life.populations)
        starts[key] = np.array([mode.right, mode.left]) if drifts else mode.right
        while len(starts) > _MOST_EIGENVECTORS:
            del starts[next(iter(starts))]
    return Rare(life, mode, max(abs(mode.value), 0.1 * local))


def community(
    level: Level,
    discrete: Discrete,
    names: Iterable[str],
    start: Mapping[str, np.ndarray] | None = None,
    release: Mapping[str, float] | None = None,
) -> Community:
    """The steady state that the species' initial densities lead to. Collective.

    start: densities in place of initial ones. release: the same, for species that are added to the others.
    """
    names, settings = tuple(names), level.settings
    if not names:
        return Community(None, np.zeros(0), settings)
    require_constant_in_time(discrete, names)
    system = discrete.system(names)
    # The dynamics choose the state once, on the coarsest level. Finer levels sharpen it, unless it has changed in kind.
    key = (discrete.stands_for, names, start is None)
    remembered: dict[object, tuple[int, Community]] = level.starts.communities
    coarse = remembered[key][1] if key in remembered and remembered[key][0] < level.number else None
    found = _lone_logistic(discrete, system, coarse, settings)
    if found is None:
        settled = _sharpened(coarse, system, settings) if coarse and coarse.settled else None
        if settled is None:
            settled = _settled(discrete, system, start or {}, release or {}, settings)
        require_steady(system, settled.state, settled.scale, discrete.scales.rate_scale)
        found = Community(system, settled.state, settings, settled)
        level.path_errors.append(settled.path_error)
    share = system.size / system.comm.size
    if share * (0.1 if isinstance(system.sites, Cells) else 1) < _MOST_REMEMBERED / (1 + len(remembered)):
        remembered[key] = (level.number, found)
    return found


def starting_densities(
    discrete: Discrete, names: tuple[str, ...], start: Mapping[str, np.ndarray], release: Mapping[str, float]
) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """Those that are given, and the releases. A species with no initial density starts from a small one."""
    initial = {n: start[n] if n in start else _initial_density(discrete, n) for n in names if n not in release}
    given = {name: density for name, density in initial.items() if density is not None}
    return given, {n: release.get(n, SMALL * discrete.scales.density[n]) for n in names if n not in given}


def _settled(
    discrete: Discrete,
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


def _carried(coarse: Community, system: System) -> np.ndarray | None:
    assert coarse.system is not None
    densities = transferred(coarse.densities, coarse.system.sites, system.sites)
    return None if densities is None else system.state(densities)


def _sharpened(coarse: Community, system: System, settings: Settings) -> Settled | None:
    assert coarse.settled is not None
    if coarse.settled.neutral or (guess := _carried(coarse, system)) is None:
        return None
    peaks = system.peaks(guess)
    scale = np.where(peaks > 0, peaks, coarse.settled.scale)
    root = non_negative(system, newton(system, guess, scale, settings), scale)
    if root is None or (system.peaks(root - guess) > 0.3 * scale).any():
        return None
    value = stability(system, root, settings)[0][0]
    return replace(coarse.settled, state=root, eigenvalue=value) if (value.real < 0) == coarse.stable else None


def require_constant_in_time(discrete: Discrete, names: Iterable[str]) -> None:
    for name in names:
        if discrete.kinetics.depends_on_time((name,)):
            raise InputError.at(
                ("species", name, "reaction"),
                "depends on t, so there is no steady state or fixed growth rate. "
                "If it repeats, give its period as the `duration` of one of [[seasons]]. Otherwise use `simulate`.",
            )


def _initial_density(discrete: Discrete, name: str) -> np.ndarray | None:
    species = discrete.model.species[name]
    if species.initial is not None and not species.starts_steady:
        density = discrete.initial_density(name)[0]
        if largest(discrete.comm, density) > 0:
            return density
    return None


def _is_logistic(discrete: Discrete, name: str) -> bool:
    """Whether the species' per-capita growth, alone, is linear in its density and nowhere rises with it."""
    movement = discrete.model.movement[name]
    if movement.responds(discrete.sites.habitats) or not all(map(movement.moves_in, discrete.sites.habitats)):
        return False
    if not discrete.kinetics.quadratic(name) or discrete.arises_from_nothing(name, {}):
        return False
    crowded = {name: np.full(len(discrete.sites.weights), discrete.scales.density[name])}
    return largest(discrete.comm, discrete.growth_when_rare(name, crowded) - discrete.growth_when_rare(name, {})) <= 0


def _lone_logistic(
    discrete: Discrete, system: System, coarse: Community | None, settings: Settings
) -> Community | None:
    if len(system.names) > 1 or not _is_logistic(discrete, system.names[0]):
        return None
    rare = principal_mode(LifeCycle(discrete, system.names, {}), settings)
    state = _only_stable_state(discrete, system, rare, coarse, settings)
    return None if state is None else Community(system, state, settings, when_alone=rare)


def _only_stable_state(
    discrete: Discrete, system: System, rare: Rare, coarse: Community | None, settings: Settings
) -> np.ndarray | None:
    """A lone logistic species has one stable state, so a root that fills all good habitat is that state."""
    (name,), (population,), comm = system.names, system.populations, discrete.comm
    above, neutral = (
        discrete.scales.density[name] * largest(comm, 1 / population.factor),
        1e-9 * discrete.scales.rate_scale,
    )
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


def undershoot_of(level: Level, found: Community, rare: Rare) -> str | None:
    if rare.mode.undershoot > max(10 * level.tolerance, 1e-6):
        return f"the invader's eigenfunction dips to {-rare.mode.undershoot:.1e} of its peak"
    return negative_state(level, found)


def negative_state(level: Level, found: Community) -> str | None:
    undershoot = found.undershoot()
    return f"a steady density dips to {-undershoot:.1e} of its peak" if undershoot > level.tolerance else None
