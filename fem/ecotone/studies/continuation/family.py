"""The systems along a parameter, and the branches of their steady states."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from ecotone.accuracy.level import Level, View
from ecotone.discretize.conservation import Conserving, block_sums, conserved
from ecotone.discretize.sites import Sites
from ecotone.discretize.system import System
from ecotone.discretize.transfer import transferred
from ecotone.dynamics.attractors.balance import require_steady
from ecotone.dynamics.attractors.patterns import fastest_wave, grows, may_form_patterns
from ecotone.dynamics.attractors.steady import community, starting_densities
from ecotone.search.ranges import along_range, least_scale
from ecotone.solvers.eigen.bloch import Wave
from ecotone.solvers.nonlinear.arclength import Point
from ecotone.studies.continuation import Continuation
from ecotone.studies.continuation.journalled import JournalledBranch, Step, journalled

_HOLDING = 10  # times the model's rates: how fast conserved totals are pulled back, so that this is no slow mode
_ARC_OUT, _SAME, _MOST_SIDES = 0.02, 0.007, 12  # from a branch point; between two states; and side branches


@dataclass(frozen=True)
class Visited:
    """A point of the branch, with what the next level needs to find it again.

    wave: on a periodic landscape, one that does not fit the period and grows, or is just about to.
    """

    point: Point
    value: float
    amounts: dict[str, Any]
    densities: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]
    sites: Sites
    wave: Wave | None


@dataclass(frozen=True)
class Traced:
    """A branch, and how it ended: lost, or with the species whose density turned negative."""

    visited: list[Visited]
    stalled: bool
    negative: str | None
    starts_neutral: bool = False


class Family:
    """The study's systems along its parameter, on one stretched mesh: remeshing would make the branch jitter."""

    def __init__(self, level: Level, study: Continuation) -> None:
        self.level, self.study, self.names = level, study, tuple(study.species or level.model.species)
        self.between = between = (float(study.between[0]), float(study.between[1]))
        middle = np.sign(between[0]) * np.sqrt(np.prod(between)) if np.prod(between) > 0 else np.mean(between)
        anchor = level.model.with_parameters({study.parameter: float(middle)})

        @functools.lru_cache(maxsize=4)
        def plain(place: float) -> tuple[View, System]:
            level.monitor.progress(
                f"level {level.number}, {study.parameter} = {along_range(between, place):.4g}", place
            )
            view = level.view(level.model.with_parameters({study.parameter: along_range(between, place)}), anchor)
            return view, view.discrete.system(self.names)

        self.plain = plain
        self._sizes = np.array([plain(0.5)[0].discrete.scales.density[name] for name in self.names])
        self._totals = self._conserved(0.5)
        if len(self._totals):
            # The reactions tell the species' sizes only roughly, and a wrong size can hide a loss.
            peaks = plain(0.0)[1].peaks(plain(0.0)[1].state(self._start[0]))
            self._sizes = np.where(peaks > 0, peaks, self._sizes)
            self._totals = self._conserved(0.5)
        self.at = functools.lru_cache(maxsize=4)(self._held) if len(self._totals) else plain

    @functools.cached_property
    def _start(self) -> tuple[dict[str, np.ndarray], bool]:
        """The first steady densities, and whether they may lie on a line of steady states."""
        view, system = self.plain(0.0)

        def settle() -> Step:
            found = community(self.level, view.discrete, self.names)
            return {"neutral": bool(found.settled and found.settled.neutral)}, [found.state]

        numbers, (state,) = journalled(self.level, system, "start", None, settle)
        return system.densities(state), numbers["neutral"]

    def _conserved(self, place: float) -> np.ndarray:
        system = self.plain(place)[1]
        return conserved(system, self._sizes, [lambda state: block_sums(system, system.rate(state))])

    def _held(self, place: float) -> tuple[View, System]:
        """A conserved total is that of the first state, and follows the parameter if the initial densities do."""
        (view, system), weights = self.plain(place), self._conserved(place)
        initial = starting_densities(view.discrete, self.names, {}, {})[0]
        state = system.state({name: initial.get(name, 0.0) + rest for name, rest in self._beyond_initial.items()})
        weights = weights if len(weights) == len(self._totals) else self._totals
        return view, Conserving(system, weights, state, _HOLDING * view.discrete.scales.rate_scale)

    @functools.cached_property
    def _beyond_initial(self) -> dict[str, np.ndarray]:
        initial = starting_densities(self.plain(0.0)[0].discrete, self.names, {}, {})[0]
        return {name: density - initial.get(name, 0.0) for name, density in self._start[0].items()}

    def traced(self) -> Traced:
        densities, neutral = self._start
        self._begin(densities)
        traced = self._along(self.branch.points(self.plain(0.0)[1].state(densities)), [])
        return replace(traced, starts_neutral=neutral)

    def _along(self, points: Iterator[Point], known: list[Traced]) -> Traced:
        """Until the branch ends, or meets a known one."""
        visited: list[Visited] = []
        for point in points:
            if visited and not point.kind and self._lies_on(point, known, _SAME / 3):
                break
            here = self.visit(point, self._growing_wave(point))
            visited += [*self._pattern_between(visited[-1], here), here] if visited else [here]
            if self.study.stop == "unstable" and not point.kind and (self.branch.unstable(point) or here.wave):
                break
            if point.kind == "branch" and self._lies_on(point, known, _SAME):
                break
        return Traced(visited, self.branch.stalled, self.branch.negative)

    def _lies_on(self, point: Point, branches: list[Traced], within: float) -> bool:
        chords = (pair for each in branches for pair in pairwise(each.visited))
        return any(self.branch.distance(point, start.point, end.point) < within for start, end in chords)

    def sides(self, main: Traced) -> list[Traced]:
        """The branches that leave at its branch points, and at theirs. Each begins with the point that it leaves."""
        known = [main]
        for origin in (each for traced in known for each in traced.visited[1:] if each.point.kind == "branch"):
            for first in self.branch.ways_out(origin.point, _ARC_OUT):
                if self._lies_on(first, known, _SAME):
                    continue
                if len(known) > _MOST_SIDES:
                    self.level.warn(f"Only the first {_MOST_SIDES} side branches were followed. Narrow `between`.")
                    return known[1:]
                side = self._along(self.branch.onward(first), known)
                known.append(replace(side, visited=[origin, *side.visited]))
        return known[1:]

    def sharpened(self, coarse: list[Visited]) -> list[Visited] | None:
        """With stop = "unstable" the branch is only the way to its end, so only bifurcations are found again."""
        system, visited = self.at(0.0)[1], []
        if (first := transferred(coarse[0].densities, coarse[0].sites, system.sites)) is None:
            return None
        self._begin(first)
        bifurcates = any(each.point.kind for each in coarse)
        for each in coarse:
            if self.study.stop == "unstable" and not each.point.kind and (each is not coarse[-1] or bifurcates):
                visited.append(each)
                continue
            found = self.again(each)
            # A bifurcation may have moved into the range.
            if found is None or (
                each is coarse[-1] and not each.point.kind and self.branch.changed_stability(found.point)
            ):
                return None
            visited.append(found)
        return visited

    def again(self, coarse: Visited) -> Visited | None:
        """A point of another mesh, on this one."""
        system, patterned = self.at(coarse.point.place)[1], coarse.point.kind == "pattern"
        moved = [transferred(part, coarse.sites, system.sites) for part in (coarse.densities, coarse.slopes)]
        if moved[0] is None or moved[1] is None:
            return None
        found = self.branch.sharpened(
            replace(coarse.point, state=system.state(moved[0]), slope=system.state(moved[1])),
            self._rate_near(coarse.wave) if patterned else None,
        )
        return self.visit(found, self._wave(found, coarse.wave) if patterned else coarse.wave) if found else None

    def _wave(self, point: Point, near: Wave | None = None) -> Wave:
        view, system = self.at(point.place)

        def search() -> Step:
            wave = fastest_wave(view.discrete, system, point.state, self.level.settings, near)
            return {"rate": wave.rate, "vector": wave.vector.tolist()}, []

        numbers, _ = journalled(self.level, system, ("wave", point.place, near and near.vector), point.state, search)
        return Wave(numbers["rate"], np.array(numbers["vector"]))

    def _rate_near(self, wave: Wave | None) -> Callable[[Point], float]:
        return lambda point: self._wave(point, wave).rate

    def _growing_wave(self, point: Point) -> Wave | None:
        """None also where the state is unstable in any case."""
        view, system = self.at(point.place)
        if (self.branch.unstable(point) and not point.kind) or not may_form_patterns(
            view.discrete, system, point.state
        ):
            return None
        return wave if grows(view.discrete, wave := self._wave(point)) else None

    def _pattern_between(self, before: Visited, after: Visited) -> list[Visited]:
        calm, wave = (before, after.wave) if after.wave else (after, before.wave)
        if wave is None or calm.wave or calm.point.kind or self.branch.unstable(calm.point):
            return []
        point = self.branch.crossing(before.point, after.point, self._rate_near(wave), "pattern")
        return [self.visit(point, self._wave(point, wave))]

    def _begin(self, densities: dict[str, np.ndarray]) -> None:
        view, system = self.at(0.0)
        scales = view.discrete.scales
        size = np.maximum(system.peaks(system.state(densities)), [0.1 * scales.density[name] for name in self.names])
        self.branch = JournalledBranch(
            self.level,
            self.plain(0.0)[1],
            family=lambda place: self.at(place)[1],
            scale=size,
            settings=self.level.settings,
            rate_scale=scales.rate_scale,
            longest=0.3 if self.study.stop == "unstable" else 0.07,
            precision=max(1e-2 * self.level.tolerance, 1e-10),
            stretch=self._stretch,
        )

    def _stretch(self, place: float) -> float:
        """The part of the range over which the parameter changes by its own size."""
        value, further = along_range(self.between, place), along_range(self.between, place + 1e-6)
        return min(1.0, 1e-6 * max(abs(value), 1e-3 * least_scale(self.between)) / abs(further - value))

    def visit(self, point: Point, wave: Wave | None) -> Visited:
        view, system = self.plain(point.place)
        require_steady(system, point.state, self.branch.scale, view.discrete.scales.rate_scale)
        densities = {name: density.clip(0) for name, density in system.densities(point.state).items()}
        value = along_range(self.between, point.place)
        sites = view.discrete.sites
        return Visited(point, value, view.amounts(densities), densities, system.densities(point.slope), sites, wave)


def particulars(visited: Visited) -> dict[str, float]:
    point = visited.point
    if point.kind == "pattern" and visited.wave:
        return {"wavenumber": visited.wave.number}
    return {"frequency": abs(float(point.eigenvalues[point.rank].imag))} if point.kind == "hopf" else {}
