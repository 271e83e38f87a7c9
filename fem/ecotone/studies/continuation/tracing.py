"""Traces the branches of a family's equilibria on one level, or finds those of a coarser level again."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.transfer import transferred
from ecotone.dynamics.bifurcations.branch import Branch
from ecotone.solvers.eigen.bloch import Wave
from ecotone.solvers.nonlinear.arclength import Direction, Point, Step
from ecotone.solvers.nonlinear.zeros import Test
from ecotone.studies.continuation.family import Family
from ecotone.trees import Tree

_ARC_OUT = 0.02  # from a branch point to the first of a side branch
_SAME = 0.007  # the arc between two states that count as one
_MOST_SIDES = 12
_LONGEST = {"end": 0.07, "unstable": 0.3}  # steps, by whether the branch itself is wanted or only its end


@dataclass(frozen=True)
class Visited:
    """A point of a branch, with what the next level needs to find it again.

    slopes: the densities of its tangent. discrete: holds the sites, but no matrices.
    wave: on a periodic landscape, one that does not fit the period and grows, or is just about to.
    """

    point: Point
    value: float
    amounts: Tree
    densities: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]
    discrete: Discretisation
    wave: Wave | None = None

    @classmethod
    def at(cls, family: Family, point: Point, amounts: Tree, wave: Wave | None = None) -> "Visited":
        system, discrete = family.system(point.parameter), family.view(point.parameter).discrete
        densities = system.densities(point.state[: len(system.mass)].clip(0))
        slopes = system.densities(point.tangent.state[: len(system.mass)])
        return cls(point, family.value(point.parameter), amounts, densities, slopes, discrete.of(discrete.model), wave)

    def carried(self, family: Family, tail: int = 0) -> Point | None:
        """To the family's mesh. The last `tail` unknowns are single numbers."""
        point, system = self.point, family.system(self.point.parameter)
        vectors = []
        for densities, old in ((self.densities, point.state), (self.slopes, point.tangent.state)):
            if (moved := transferred(densities, self.discrete.sites, system.sites)) is None:
                return None
            vectors.append(np.append(system.state(moved), old[len(old) - tail :]))
        return replace(point, state=vectors[0], tangent=Direction(vectors[1], point.tangent.parameter))

    @property
    def particulars(self) -> dict[str, float]:
        point = self.point
        if point.kind == "pattern" and self.wave:
            return {"wavenumber": self.wave.number}
        return {"frequency": abs(float(point.eigenvalues[point.rank].imag))} if point.kind in ("hopf", "torus") else {}


@dataclass(frozen=True)
class Traced:
    """A branch, and how it ended: lost, or with the species whose density turned negative."""

    visited: list[Visited]
    lost: bool
    negative: str | None


class Tracer:
    """`first` are the densities at the start of the range, which tell the species' sizes. Collective."""

    def __init__(self, family: Family, first: dict[str, np.ndarray]) -> None:
        self.family, self.stops_if_unstable = family, family.study.stop == "unstable"
        level, system, typical = family.level, family.system(0.0), family.view(0.0).discrete.scales.density
        self.first = system.state(first)
        problem = family.problem(np.maximum(system.peaks(self.first), [0.1 * typical[name] for name in family.names]))
        longest, precision = _LONGEST[family.study.stop], max(1e-2 * level.tolerance, 1e-10)
        self.branch = Branch(problem, level.settings, longest, precision, family.stretch, remember=family.remember)

    def main(self) -> Traced:
        return self._along(self.branch.points(self.first), [])

    def sides(self, main: Traced) -> list[Traced]:
        """The branches that leave at its branch points, and at theirs. Each begins with the point that it leaves."""
        known = [main]
        for origin in (each for traced in known for each in traced.visited[1:] if each.point.kind == "branch"):
            for first in self.branch.ways_out(origin.point, _ARC_OUT):
                if self._lies_on(first, known, _SAME):
                    continue
                if len(known) > _MOST_SIDES:
                    self.family.level.warn(
                        f"Only the first {_MOST_SIDES} side branches were followed. Narrow `between`."
                    )
                    return known[1:]
                side = self._along(self.branch.onward(first), known)
                known.append(replace(side, visited=[origin, *side.visited]))
        return known[1:]

    def main_again(self, coarse: list[Visited]) -> list[Visited] | None:
        """With stop = "unstable" the branch is only the way to its end, so only bifurcations are found again."""
        visited, bifurcates = [], any(each.point.kind for each in coarse)
        for each in coarse:
            is_end = each is coarse[-1] and not each.point.kind
            if self.stops_if_unstable and not each.point.kind and (bifurcates or not is_end):
                visited.append(each)
                continue
            if (found := self.again(each)) is None:
                return None
            if is_end and self.branch.unstable(self.branch.rated(found.point)) != self.branch.unstable(each.point):
                return None  # a bifurcation has moved into the range
            visited.append(found)
        return visited

    def again(self, coarse: Visited) -> Visited | None:
        """A point of another mesh, on this one."""
        patterned, rough = coarse.point.kind == "pattern", coarse.carried(self.family)
        found = rough and self.branch.refined(rough, self._rate_near(coarse.wave) if patterned else None)
        return self._visit(found, self._wave(found, coarse.wave) if patterned else coarse.wave) if found else None

    def _along(self, points: Iterator[Point], known: list[Traced]) -> Traced:
        """Until the branch ends, or meets a known one."""
        visited: list[Visited] = []
        for point in points:
            if visited and not point.kind and self._lies_on(point, known, _SAME / 3):
                break
            here = self._visit(point, self._growing_wave(point))
            visited += [*self._pattern_between(visited[-1], here), here] if visited else [here]
            if self.stops_if_unstable and not point.kind and (self.branch.unstable(point) or here.wave):
                break
            if point.kind == "branch" and self._lies_on(point, known, _SAME):
                break
        return Traced(visited, self.branch.lost, self.branch.negative)

    def _lies_on(self, point: Point, branches: list[Traced], within: float) -> bool:
        chords = (pair for each in branches for pair in pairwise(each.visited))
        return any(self.branch.distance(point, start.point, end.point) < within for start, end in chords)

    def _visit(self, point: Point, wave: Wave | None) -> Visited:
        return Visited.at(self.family, point, self.family.amounts(self.branch.problem, point), wave)

    def _wave(self, point: Point, near: Wave | None = None) -> Wave:
        def search() -> Step:
            found = self.family.attractor(self.branch.problem, point)
            wave = found.fastest_wave(self.family.view(point.parameter).discrete, near)
            return {"rate": wave.rate, "vector": wave.vector.tolist(), "grows": bool(wave.grows)}, []

        numbers, _ = self.family.remember(("wave", point.parameter, near and near.vector), point.state, search)
        return Wave(numbers["rate"], np.array(numbers["vector"]), numbers["grows"])

    def _rate_near(self, wave: Wave | None) -> Test:
        return lambda point: self._wave(point, wave).rate

    def _growing_wave(self, point: Point) -> Wave | None:
        """None also where the state is unstable in any case."""
        discrete = self.family.view(point.parameter).discrete
        if not discrete.model.landscape.endless or (self.branch.unstable(point) and not point.kind):
            return None
        if not self.family.attractor(self.branch.problem, point).may_form_patterns(discrete):
            return None
        return wave if (wave := self._wave(point)).grows else None

    def _pattern_between(self, before: Visited, after: Visited) -> list[Visited]:
        calm, wave = (before, after.wave) if after.wave else (after, before.wave)
        if wave is None or calm.wave or calm.point.kind or self.branch.unstable(calm.point):
            return []
        point = replace(self.branch.crossing(before.point, after.point, self._rate_near(wave)), kind="pattern")
        return [self._visit(point, self._wave(point, wave))]
