"""The one search for what some species do in the long run.

Without seasons it first lets them settle. If they will not, or with seasons, it seeks a cycle; and failing that, it
samples their long run. A finer level starts from what the coarser one found.
"""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.oscillation import Oscillation
from ecotone.dynamics.attractors.settling import Unsettled
from ecotone.dynamics.attractors.shooting import Orbit
from ecotone.dynamics.attractors.steady import SteadyState, settled_state, starting_densities
from ecotone.dynamics.attractors.transient import NEUTRAL_MULTIPLIER, Transient
from ecotone.dynamics.calendar import calendar_of, require_constant_in_time
from ecotone.dynamics.chance.random_years import RandomYears
from ecotone.dynamics.trajectory import empty_trajectory
from ecotone.errors import ComputationError, Unresolved
from ecotone.model.seasons import dynamics_of

_REMEMBERED_VALUES = 20_000_000
_MOST_GAP = 0.02  # of the species' sizes, between a cycle's start and where the model takes that in a period


def attractor(
    level: Level,
    view: View,
    names: Iterable[str],
    start: Mapping[str, np.ndarray] | None = None,
    release: Mapping[str, float] | None = None,
    *,
    expect_cycle: bool = False,
    near: Attractor | None = None,
) -> Attractor:
    """Where the initial densities lead; `start` and `release` are as in `settled_state`. Collective.

    near: the same species in a model that differs little, whose cycle is a start for this one's.
    """
    discrete, names, known = view.discrete, tuple(names), level.starts.oscillating
    if discrete.stands_for.random:
        require_constant_in_time(discrete, names)
        return RandomYears(level, view, names, start or {}, release or {})
    if not names and discrete.stands_for.seasons:
        return Oscillation(empty_trajectory(calendar_of(level, view)))
    if not names:
        return settled_state(level, discrete, names)
    require_constant_in_time(discrete, names)
    search = _Search(level, view, names, start, release)
    number, coarser = known.get(search.key, (None, None))
    if coarser and number == level.number and coarser.system.sites is discrete.sites:
        return coarser
    if start is None and not release and view.reduced is None and (same := _unaffected(level, discrete, names)):
        return same
    found = search.result(near if near and near.trajectory else coarser, expect_cycle)
    if found.trajectory and found.system and near is None:
        values = sum(len(each.states) for each in found.trajectory.segments) * found.system.size
        if values < _REMEMBERED_VALUES / (1 + len(known)):
            known[search.key] = (level.number, found)
    return found


def residents(level: Level, view: View, names: Iterable[str]) -> Attractor:
    """As `attractor`, but refused if they would leave that state, so that no invader meets it."""
    found = attractor(level, view, names)
    if why := _why_left(level, view, found):
        raise ComputationError(
            f"The residents ({', '.join(found.densities)}) {why}, so there is no growth rate among them here. "
            "On a `line` with `repeat`, or a bounded plane, start them unevenly with `noise` to find it."
        )
    return found


def resting_densities(level: Level, view: View, names: Iterable[str]) -> dict[str, np.ndarray]:
    """The steady state; with seasons, the densities with which a year begins."""
    if view.discrete.stands_for.seasons:
        return attractor(level, view, names).at_start
    found = settled_state(level, view.discrete, names)
    if why := "cycle round their steady state" if found.cycles else _why_left(level, view, found):
        level.warn(f"The run starts from the steady state of {', '.join(found.densities)}, but they {why}.")
    return found.densities


class _Search:
    def __init__(
        self,
        level: Level,
        view: View,
        names: tuple[str, ...],
        start: Mapping[str, np.ndarray] | None,
        release: Mapping[str, float] | None,
    ) -> None:
        self.level, self.view, self.names, self.start, self.release = level, view, names, start, release
        self.key = view.discrete.stands_for, names, start is None
        self.is_free = not view.discrete.stands_for.seasons

    def result(self, coarser: Attractor | None, expect_cycle: bool) -> Attractor:
        """`coarser` is an oscillation of the same species on another level, or in a like model."""
        if coarser and not coarser.orbit:
            return self._sampled()
        if coarser and coarser.orbit and (orbit := self.transient.like(coarser.orbit)):
            return self._periodic(orbit)
        is_new = self.key not in self.level.starts.steady
        if self.is_free and expect_cycle and is_new and (orbit := self.transient.cycle(gives_up_early=True)):
            return self._periodic(orbit)
        steady = self._steady() if self.is_free else None
        if steady and not steady.cycles:
            return steady
        # Swings round a stable state may be a cycle, or may only ring down slowly.
        may_rest = bool(steady and steady.stable)
        if orbit := self.transient.cycle(may_rest=may_rest):
            if not orbit.neutral and orbit.trajectory.peaks.any():
                orbit.attraction = max(1 - orbit.multiplier, NEUTRAL_MULTIPLIER)
            return self._periodic(orbit)
        if steady and steady.settled and may_rest and self.transient.rings_down:
            steady.settled = replace(steady.settled, cycles=False)
            return steady
        return self._sampled()

    @cached_property
    def transient(self) -> Transient:
        discrete, calendar = self.view.discrete, calendar_of(self.level, self.view)
        given, added = starting_densities(discrete, self.names, self.start or {}, self.release or {})
        transient = Transient(self.level, calendar, self.names, given | added, discrete.scales.rate_scale)
        if given and added and not self.release:
            transient.make_room(np.isin(self.names, list(added)))
        return transient

    def _steady(self) -> SteadyState | None:
        with suppress(Unsettled):
            return settled_state(self.level, self.view.discrete, self.names, self.start, self.release)
        return None

    def _periodic(self, orbit: Orbit) -> Oscillation:
        if orbit.gap > _MOST_GAP:
            raise Unresolved(f"the cycle that was found for {', '.join(self.names)} does not close")
        if orbit.neutral and self.is_free:
            self.level.warn("The cycle is neutrally stable, so its size and period depend on the initial densities.")
        self.level.log.stepped = True
        # Where a cycle attracts weakly, the steps' errors add up over many periods, and two levels may not show that.
        added_up = 3 * orbit.shooting.accuracy / orbit.attraction if self.level.unseen_steps else 0.0
        self.level.log.shared_errors.append(max(orbit.error, added_up))
        return Oscillation(orbit.trajectory, orbit)

    def _sampled(self) -> Oscillation:
        self.level.log.stepped = self.level.log.sampled = True
        return Oscillation(self.transient.sample())


def _why_left(level: Level, view: View, found: Attractor) -> str | None:
    if not found.stable:
        return "come to rest only at a state that is unstable"
    known, key = level.starts.patterned, (view.discrete.stands_for, tuple(found.densities))
    if key not in known:
        known[key] = found.growing_wave(view.discrete)
    if (wave := known[key]) is None:
        return None
    return f"form patterns about {2 * np.pi / wave.number:.2g} long, which do not fit the landscape's period"


def _unaffected(level: Level, discrete: Discretisation, names: tuple[str, ...]) -> Attractor | None:
    """The residents as found on this mesh, in a model that differs only for the invader, as along a scan."""
    model = discrete.stands_for
    if not model.landscape.habitat_names:
        return None  # a file names them, and a parameter may differ in any
    for (other, among, from_initial), (number, found) in level.starts.oscillating.items():
        same_mesh = found.system.sites is discrete.sites or discrete.sites.dimension == 0
        here = same_mesh and (among, from_initial, number) == (names, True, level.number)
        if here and dynamics_of(other, names) == dynamics_of(model, names):
            return found
    return None
