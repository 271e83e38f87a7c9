"""Follows any curve from chart to chart, and finds its points again on a finer level."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from ecotone.discretize.discretisation import Discretisation
from ecotone.discretize.transfer import transferred
from ecotone.errors import InputError
from ecotone.solvers.eigen.bloch import Wave
from ecotone.solvers.nonlinear.arclength import Curve, Direction, Point
from ecotone.studies.continuation.charts import Atlas, Chart, Position
from ecotone.trees import Tree

_MOST_CHARTS = 300
_SHORTEST_LEAP = 1e-4
_STEEP = 0.2  # the p' above which the parameter is held on another mesh, so that levels compare like with like


@dataclass(frozen=True)
class Visited:
    """A point of a curve, with what another mesh needs to find it again.

    anchor: that of its chart. slopes: the densities of its tangent. discrete: holds the sites, but no matrices.
    wave: on a periodic landscape, one that does not fit the period and grows, or is just about to.
    """

    point: Point
    position: Position
    anchor: Position
    value: float
    densities: dict[str, np.ndarray]
    slopes: dict[str, np.ndarray]
    discrete: Discretisation
    amounts: Tree = field(default_factory=dict)
    wave: Wave | None = None

    @property
    def particulars(self) -> dict[str, float]:
        point = self.point
        if point.kind == "pattern" and self.wave:
            return {"wavenumber": self.wave.number}
        return {"frequency": abs(float(point.eigenvalues[point.rank].imag))} if point.kind in ("hopf", "torus") else {}


class Follower[C: Curve]:
    """It holds the curve on one chart at a time. Collective.

    tail: how many of the unknowns, at their end, are single numbers. obstacle: why the curve was lost, if known.
    """

    tail = 0
    curve: C

    def __init__(self, atlas: Atlas) -> None:
        self.atlas, self.obstacle = atlas, ""
        self.chart: Chart = None  # type: ignore[assignment]

    def curve_on(self, chart: Chart) -> C:
        raise NotImplementedError

    def position(self, state: np.ndarray, parameter: float) -> Position:
        return Position(parameter)

    def found_again(self, rough: Point) -> Point | None:
        """A point that has been carried here from another mesh, with the tangent that it had there."""
        rough = self.curve.rescaled(rough)
        held = rough.parameter in (0, 1) or abs(rough.tangent.parameter) > _STEEP
        return self.curve.corrected(rough, rough.state, rough.parameter, held=held, keep_tangent=True)

    def after_leap(self, before: Point, after: Point) -> Point | None:
        """The point beyond a change of the layout, if nothing seems to have been leapt over."""
        return after if self.curve.dot(before.tangent, after.tangent) > 0 else None

    def move_to(self, chart: Chart) -> None:
        if chart is not self.chart:
            self.chart, self.curve = chart, self.curve_on(chart)
            self.curve.fits = lambda state, parameter: chart.fits(self.position(state, parameter))

    def visit(self, point: Point) -> Visited:
        position, size = self.position(point.state, point.parameter), len(point.state) - self.tail
        system, discrete = self.chart.system(position), self.chart.view(position).discrete
        densities, slopes = system.densities(point.state[:size].clip(0)), system.densities(point.tangent.state[:size])
        value = self.atlas.values(position)[self.atlas.study.parameter]
        return Visited(point, position, self.chart.anchor, value, densities, slopes, discrete.of(discrete.model))

    def carried(self, visited: Visited, position: Position | None = None) -> Point | None:
        """To the present chart, as it is at that position; by default, at the point's own."""
        point, system = visited.point, self.chart.system(position or visited.position)
        vectors = []
        for densities, old in ((visited.densities, point.state), (visited.slopes, point.tangent.state)):
            if (moved := transferred(densities, visited.discrete.sites, system.sites)) is None:
                return None
            vectors.append(np.append(system.state(moved), old[len(old) - self.tail :]))
        return replace(point, state=vectors[0], tangent=Direction(vectors[1], point.tangent.parameter))

    def moved_to(self, coarse: Visited) -> Point | None:
        """Go to a chart for a point of a coarser level, and carry it there. A bifurcation gets a mesh of its own."""
        chart = self.atlas.chart(coarse.anchor)
        if (coarse.point.kind and chart.is_stretched_at(coarse.position)) or not chart.fits(coarse.position):
            chart = self.atlas.chart(coarse.position)
        self.move_to(chart)
        return self.carried(coarse)

    def onward(self, point: Point) -> Iterator[Point]:
        """Every point after this one. Each lies on the chart that is the present one when it is given."""
        step, self.obstacle = None, ""
        for _ in range(_MOST_CHARTS):
            for point in self.curve.follow(point, step):  # noqa: B020
                yield point
            if not (step := self.curve.blocked):
                return
            point = self.curve.rescaled(point)
            if (moved := self._on_next_chart(point, step)) is not None:
                point, is_new = moved
                yield from [point] * is_new
            elif (step := step / 2) < _SHORTEST_LEAP:
                break
        self.curve.lost = True

    def _on_next_chart(self, point: Point, arc: float) -> tuple[Point, bool] | None:
        """The same point on a mesh that is made an arc further on; if that cannot reach back, a new point there."""
        here, (old_chart, old_curve) = self.visit(point), (self.chart, self.curve)
        state, parameter = point.ahead(arc)
        parameter = float(np.clip(round(parameter, 12), 0, 1))
        position = self.position(state, parameter)
        try:
            chart = self.atlas.chart(position)
            chart.view(position)
        except InputError as refusal:
            self.obstacle = str(refusal.mistakes[0]).rstrip(".")
            return None
        self.obstacle = "the landscape changes its layout there, and no like state was found beyond that"
        self.move_to(chart)
        with suppress(InputError):
            if chart.fits(here.position):
                if (rough := self.carried(here)) and (found := self.found_again(rough)):
                    return found, False
            elif rough := self.carried(here, position):
                rough = self.curve.rescaled(rough)
                held = parameter in (0, 1) or abs(rough.tangent.parameter) > _STEEP
                guess = np.append(rough.state[: len(rough.state) - self.tail], state[len(state) - self.tail :])
                after = self.curve.corrected(rough, guess, parameter, held=held)
                if after and (found := self.after_leap(rough, after)):
                    return found, True
        self.chart, self.curve = old_chart, old_curve
        return None
