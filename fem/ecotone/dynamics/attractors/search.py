"""What some species do in the long run: rest, cycle, or never repeat."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ecotone.accuracy.level import Level, View
from ecotone.discretize.discrete import Discrete
from ecotone.dynamics.attractors.patterns import fastest_wave, grows, may_form_patterns, wave_on_cycle
from ecotone.dynamics.attractors.settling import Unsettled
from ecotone.dynamics.attractors.shooting import Orbit
from ecotone.dynamics.attractors.steady import (
    Community,
    community,
    require_constant_in_time,
    starting_densities,
)
from ecotone.dynamics.attractors.transient import NEUTRAL_MULTIPLIER, STILL, Approach
from ecotone.dynamics.calendar import year_of
from ecotone.dynamics.trajectory import Course, empty_course
from ecotone.errors import ComputationError, Unresolved
from ecotone.model.seasons import dynamics_of
from ecotone.solvers.eigen.bloch import Wave

STATES = ("steady", "cycle", "irregular")

_REMEMBERED_VALUES = 20_000_000
_MOST_GAP = 0.02  # of the species' sizes, between a cycle's start and where the model takes that in a period


@dataclass(frozen=True, eq=False)
class Restless(Community):
    """Species that follow a `course`, whose `densities` are their means over it. Without an orbit it never repeats."""

    course: Course = None  # type: ignore[assignment]
    orbit: Orbit | None = None

    @cached_property
    def densities(self) -> dict[str, np.ndarray]:
        return self.course.mean

    @cached_property
    def living(self) -> tuple[str, ...]:
        return (
            tuple(name for name, peak in zip(self.densities, self.course.peaks, strict=True) if peak > 0)
            if self.system
            else ()
        )

    @cached_property
    def behaviour(self) -> str:  # type: ignore[override]
        if self.system is None or self.orbit is None:
            return "irregular" if self.system else "steady"
        states = [self.system.state(each.densities(t)) for each in self.course.pieces for t in each.moments[::2]]
        least = max(STILL, 3 * self.orbit.error) * self.course.peaks
        return "cycle" if (self.system.peaks(np.ptp(states, axis=0)) > least).any() else "steady"

    def undershoot(self) -> float:
        if self.system is None:
            return 0.0
        dips = [each.system.peaks(each.states[-1].clip(max=0)) for each in self.course.pieces if each.system]
        return float((np.max(dips, axis=0) / self.course.peaks.clip(1e-300)).max())


def residents(level: Level, view: View, names: Iterable[str]) -> Community:
    """As `attractor`, but refused if they would leave that state, so that no invader meets it."""
    found = attractor(level, view, names)
    if why := _why_left(level, view, found):
        raise ComputationError(
            f"The residents ({', '.join(found.densities)}) {why}, so there is no growth rate among them here. "
            "On a `line` with `repeat`, or a bounded plane, start them unevenly with `noise` to find it."
        )
    return found


def growing_wave(level: Level, view: View, found: Community, near: Wave | None = None) -> Wave | None:
    """On a periodic landscape, one that does not fit its period and grows on this state or cycle. Collective.

    near: that of a like state, round which the fastest is sought. Otherwise it is the best of a scan.
    """
    if found.system is None or not view.discrete.model.landscape.endless:
        return None
    if isinstance(found, Restless):
        return wave_on_cycle(view.discrete, found.orbit, near) if found.orbit else None
    if not may_form_patterns(view.discrete, found.system, found.state):
        return None
    wave = fastest_wave(view.discrete, found.system, found.state, level.settings, near, rough=True)
    return wave if grows(view.discrete, wave) else None


def _why_left(level: Level, view: View, found: Community) -> str | None:
    if not found.stable:
        return "come to rest only at a state that is unstable"
    known, key = level.starts.patterned, (view.discrete.stands_for, tuple(found.densities))
    if key not in known:
        known[key] = growing_wave(level, view, found)
    if (wave := known[key]) is None:
        return None
    return f"form patterns about {2 * np.pi / wave.number:.2g} long, which do not fit the landscape's period"


def resting_densities(level: Level, view: View, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The steady state; with seasons, the densities with which a year begins."""
    if not view.discrete.stands_for.seasons:
        found = community(level, view.discrete, names)
        if why := "cycle round their steady state" if found.cycles else _why_left(level, view, found):
            level.warn(f"The run starts from the steady state of {', '.join(found.densities)}, but they {why}.")
        return found.densities
    found = attractor(level, view, names)
    assert isinstance(found, Restless)
    return found.course.end


def attractor(
    level: Level,
    view: View,
    names: Iterable[str],
    start: Mapping[str, np.ndarray] | None = None,
    release: Mapping[str, float] | None = None,
    *,
    expect_cycle: bool = False,
    near: Community | None = None,
) -> Community:
    """Where the initial densities lead; `start` and `release` are as in `community`. Collective.

    near: the same species in a model that differs little, whose cycle is a start for this one's.
    """
    discrete, names, settings = view.discrete, tuple(names), level.settings
    seasonal, known = bool(discrete.stands_for.seasons), level.starts.courses
    key = (discrete.stands_for, names, start is None)
    coarse: Restless | None = known[key][1] if key in known else None
    if coarse and known[key][0] == level.number and coarse.system and coarse.system.sites is discrete.sites:
        return coarse
    coarse = near if isinstance(near, Restless) else coarse
    if not names:
        if not seasonal:
            return community(level, discrete, names)
        return Restless(None, np.zeros(0), settings, course=empty_course(year_of(level, view)))
    require_constant_in_time(discrete, names)
    if start is None and not release and view.reduced is None and (same := _unaffected(level, discrete, names)):
        return same

    def search() -> Approach:
        given, added = starting_densities(discrete, names, start or {}, release or {})
        made = Approach(level, year_of(level, view), names, given | added, discrete.scales.rate_scale)
        if given and added and not release:
            made.make_room(np.isin(names, list(added)))
        return made

    orbit = search().sharpened(coarse.orbit) if coarse and coarse.orbit else None
    marching = steady = None
    if orbit is None and not seasonal and (coarse is None or coarse.orbit):
        if expect_cycle and key not in level.starts.communities:
            orbit = (marching := search()).cycle(hasty=True)
        try:
            if orbit is None and not (steady := community(level, discrete, names, start, release)).cycles:
                return steady
        except Unsettled:
            pass
    course = None
    if orbit is None:
        # Swings round a stable state may be a cycle, or may only ring down slowly.
        marching, may_rest = marching or search(), bool(steady and steady.stable)
        orbit = None if coarse and not coarse.orbit else marching.cycle(may_rest=may_rest)
        if orbit is None and may_rest and marching.rings_down:
            assert steady is not None and steady.settled is not None
            steady = replace(steady, settled=replace(steady.settled, cycles=False))
            if key in level.starts.communities:
                level.starts.communities[key] = (level.number, steady)
            return steady
        course = None if orbit else marching.sample()
        if orbit and not orbit.neutral and orbit.course.peaks.any():
            orbit.attraction = max(1 - orbit.multiplier, NEUTRAL_MULTIPLIER)
    if orbit and orbit.gap > _MOST_GAP:
        raise Unresolved(f"the cycle that was found for {', '.join(names)} does not close")
    if orbit and orbit.neutral and not seasonal:
        level.warn("The cycle is neutrally stable, so its size and period depend on the initial densities.")
    level.starts.timed.update(["steps"] if orbit else ["steps", "sampled"])
    course = orbit.course if orbit else course
    assert course is not None
    # Where a cycle attracts weakly, the steps' errors add up over many periods.
    level.path_errors.append(max(orbit.error, 3 * orbit.shooting.accuracy / orbit.attraction) if orbit else 0.0)
    system = course.pieces[-1].system
    found = Restless(system, course.pieces[-1].states[-1], settings, course=course, orbit=orbit)
    assert system is not None
    values = sum(len(each.states) for each in course.pieces) * system.size
    if near is None and values < _REMEMBERED_VALUES / (1 + len(known)):
        known[key] = (level.number, found)
    return found


def _unaffected(level: Level, discrete: Discrete, names: tuple[str, ...]) -> Restless | None:
    """The residents as found on this mesh, in a model that differs only for the invader, as along a scan."""
    model = discrete.stands_for
    if not model.landscape.habitat_names:
        return None  # a file names them, and a parameter may differ in any
    for (other, among, from_initial), (number, found) in level.starts.courses.items():
        same_mesh = found.system.sites is discrete.sites or discrete.sites.dimension == 0
        here = same_mesh and (among, from_initial, number) == (names, True, level.number)
        if here and dynamics_of(other, names) == dynamics_of(model, names):
            return found
    return None
