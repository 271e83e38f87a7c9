"""Traces the branches of equilibria on one level, or finds those of a coarser level again."""

from dataclasses import dataclass, replace
from itertools import chain, pairwise

import numpy as np

from ecotone.dynamics.bifurcations.branch import Branch
from ecotone.solvers.eigen.bloch import Wave
from ecotone.solvers.nonlinear.arclength import Point, Step
from ecotone.solvers.nonlinear.zeros import Test
from ecotone.studies.continuation.charts import Atlas, Chart, Position
from ecotone.studies.continuation.following import Follower, Visited

_ARC_OUT = 0.02  # from a branch point to the first of a side branch
_SAME = 0.007  # the arc between two states that count as one
_MOST_SIDES = 12
_LONGEST = {"end": 0.07, "unstable": 0.3}  # steps, by whether the branch itself is wanted or only its end


@dataclass(frozen=True)
class Traced:
    """A branch, and how it ended: lost, for a reason that may be empty; or with a species that turned negative."""

    visited: list[Visited]
    lost: str | None
    negative: str | None


def branch_on(chart: Chart, **options: object) -> Branch:
    atlas, typical = chart.atlas, chart.view(chart.anchor).discrete.scales.density
    problem = chart.problem(np.maximum(atlas.start.peaks, [0.1 * typical[name] for name in atlas.names]))
    precision = max(4e-2 * atlas.level.tolerance, 1e-10)
    return Branch(problem, atlas.level.settings, _LONGEST[atlas.study.stop], precision, atlas.stretch, **options)


class Tracer(Follower[Branch]):
    def __init__(self, atlas: Atlas) -> None:
        super().__init__(atlas)
        self.stops_if_unstable = atlas.study.stop == "unstable"

    def curve_on(self, chart: Chart) -> Branch:
        return branch_on(chart, remember=chart.remember)

    def found_again(self, rough: Point) -> Point | None:
        return self.curve.refined(rough)

    def after_leap(self, before: Point, after: Point) -> Point | None:
        branch = self.curve
        if before.tangent.parameter * after.tangent.parameter <= 0 or branch.dying(after.state).any():
            return None
        after = branch.rated(after)
        return after if branch.unstable(after) == branch.unstable(before) else None

    def main(self) -> Traced:
        self.move_to(self.atlas.first_chart)
        return self._along(self.curve.first(self.atlas.first_state), [])

    def sides(self, main: Traced) -> list[Traced]:
        """The branches that leave at its branch points, and at theirs. Each begins with the point that it leaves."""
        known = [main]
        for origin in (each for traced in known for each in traced.visited[1:] if each.point.kind == "branch"):
            self.move_to(chart := self.atlas.chart(origin.anchor))
            for first in list(self.curve.ways_out(origin.point, _ARC_OUT)):
                self.move_to(chart)
                if self._lies_on(first, known, _SAME):
                    continue
                if len(known) > _MOST_SIDES:
                    self.atlas.level.warn(
                        f"Only the first {_MOST_SIDES} side branches were followed. Narrow `between`."
                    )
                    return known[1:]
                side = self._along(first, known)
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
            if is_end and self.curve.unstable(self.curve.rated(found.point)) != self.curve.unstable(each.point):
                return None  # a bifurcation has moved into the range
            visited.append(found)
        return visited

    def again(self, coarse: Visited) -> Visited | None:
        """A point of another level, on this one."""
        patterned, rough = coarse.point.kind == "pattern", self.moved_to(coarse)
        found = rough and self.curve.refined(rough, self._rate_near(coarse.wave) if patterned else None)
        return self._described(found, self._wave(found, coarse.wave) if patterned else coarse.wave) if found else None

    def here(self, visited: Visited) -> Point | None:
        """A point of this level, on the present chart, if that reaches it."""
        if visited.anchor == self.chart.anchor:
            return visited.point
        rough = self.carried(visited) if self.chart.fits(visited.position) else None
        return self.curve.refined(replace(rough, kind=None)) or rough if rough else None

    def _along(self, first: Point, known: list[Traced]) -> Traced:
        """Until the branch ends, or meets a known one."""
        visited: list[Visited] = []
        for point in chain([first], self.onward(first)):
            if visited and not point.kind and self._lies_on(point, known, _SAME / 3):
                return Traced(visited, None, None)
            here = self._described(point, self._growing_wave(point))
            visited += [*self._pattern_between(visited[-1], here), here] if visited else [here]
            is_unstable = not point.kind and (self.curve.unstable(point) or here.wave)
            if (self.stops_if_unstable and is_unstable) or (
                point.kind == "branch" and self._lies_on(point, known, _SAME)
            ):
                return Traced(visited, None, None)
        return Traced(visited, self.obstacle if self.curve.lost else None, self.curve.negative)

    def _lies_on(self, point: Point, branches: list[Traced], within: float) -> bool:
        for pair in (pair for each in branches for pair in pairwise(each.visited)):
            low, high = sorted(each.point.parameter for each in pair)
            if low - within < point.parameter < high + within:
                start, end = map(self.here, pair)
                if start and end and self.curve.distance(point, start, end) < within:
                    return True
        return False

    def _described(self, point: Point, wave: Wave | None) -> Visited:
        return replace(self.visit(point), amounts=self.chart.amounts(self.curve.problem, point), wave=wave)

    def _wave(self, point: Point, near: Wave | None = None) -> Wave:
        def search() -> Step:
            found = self.chart.attractor(self.curve.problem, point)
            wave = found.fastest_wave(self.chart.view(Position(point.parameter)).discrete, near)
            return {"rate": wave.rate, "vector": wave.vector.tolist(), "grows": bool(wave.grows)}, []

        numbers, _ = self.chart.remember(("wave", point.parameter, near and near.vector), point.state, search)
        return Wave(numbers["rate"], np.array(numbers["vector"]), numbers["grows"])

    def _rate_near(self, wave: Wave | None) -> Test:
        return lambda point: self._wave(point, wave).rate

    def _growing_wave(self, point: Point) -> Wave | None:
        """None also where the state is unstable in any case."""
        discrete = self.chart.view(Position(point.parameter)).discrete
        if not discrete.model.landscape.endless or (self.curve.unstable(point) and not point.kind):
            return None
        if not self.chart.attractor(self.curve.problem, point).may_form_patterns(discrete):
            return None
        return wave if (wave := self._wave(point)).grows else None

    def _pattern_between(self, before: Visited, after: Visited) -> list[Visited]:
        calm, wave = (before, after.wave) if after.wave else (after, before.wave)
        if wave is None or calm.wave or calm.point.kind or self.curve.unstable(calm.point):
            return []
        if (start := self.here(before)) is None:
            return []
        point = replace(self.curve.crossing(start, after.point, self._rate_near(wave)), kind="pattern")
        return [self._described(point, self._wave(point, wave))]
