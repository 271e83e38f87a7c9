"""The densities at which some species settle, or which they repeat each year, with their tangents."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ecotone.accuracy.level import Level, Starts, View
from ecotone.discretize.discrete import Discrete
from ecotone.dynamics.attractors.search import Restless, attractor
from ecotone.dynamics.attractors.steady import Community, community
from ecotone.errors import ComputationError
from ecotone.model.expressions.tangents import STEP, slope_of
from ecotone.parallel import anywhere, greatest
from ecotone.solvers.linear.stencil import shifted_solver
from ecotone.solvers.nonlinear.anderson import fixed_point
from ecotone.solvers.nonlinear.newton import newton
from ecotone.studies.fit.forward.fixed_steps import FixedSteps, Paces
from ecotone.studies.fit.forward.tangents import Densities, NoTangent, parted

_NEAR = 0.3  # of a species' peak: a state that moves less from one trial to the next is taken to be as stable
_YEARLY_CHANGE, _MOST_YEARS = 1e-9, 80


class LongRun:
    """Each trial starts from the last one's state. Collective.

    movable: as for `FixedSteps`.
    """

    def __init__(self, level: Level, anchor: Discrete, names: tuple[str, ...], *, movable: bool) -> None:
        self.level, self.anchor, self.names, self.movable = level, anchor, names, movable
        self._settled: Community | None = None
        self._yearly: Densities | None = None
        self._paces: Paces = ()

    def __call__(
        self, discrete: Discrete, copies: Sequence[Discrete], start: Mapping[str, np.ndarray]
    ) -> list[Densities]:
        """For each copy, of which the model itself may be the only one. `start` is as in `community`."""
        if not discrete.stands_for.seasons:
            return self._steady(discrete, copies, start)
        if copies[0] is discrete:
            return [self._attractor(discrete).course.end]
        if not (self._yearly and self._fits(discrete) and (found := self._repeated(discrete, copies, self._yearly))):
            orbit = (settled := self._attractor(discrete)).orbit
            if orbit is None or len(orbit.shooting.kept) or orbit.period > 1.5 * discrete.stands_for.year:
                raise NoTangent
            if not (found := self._repeated(discrete, copies, settled.course.end)):
                raise NoTangent
            if settled.living != self.names:
                self._yearly = None
                return found
        self._yearly = {name: u.real for name, u in found[0].items()}
        return found

    def _steady(
        self, discrete: Discrete, copies: Sequence[Discrete], start: Mapping[str, np.ndarray]
    ) -> list[Densities]:
        """A tangent solves J dw = -d(rate), by the implicit function theorem."""
        found = self._community(discrete, start)
        system, state = discrete.system(self.names), found.state
        if copies[0] is discrete:
            return [system.densities(state)]
        if found.settled is not None and found.settled.neutral:  # a conserved total, which J cannot tell
            raise NoTangent
        solver = shifted_solver(system.jacobian(state), self.level.settings, definite=False)
        solver.prepare(0.0)
        systems = [copy.system(self.names) for copy in copies]
        pushes = [slope_of(each.rate(state)) for each in systems]
        if anywhere(system.comm, not np.isfinite(pushes).all()):
            raise NoTangent
        return [
            each.densities(state + STEP * 1j * solver.solve(push)) for each, push in zip(systems, pushes, strict=True)
        ]

    def _community(self, discrete: Discrete, start: Mapping[str, np.ndarray]) -> Community:
        """A state near the last one, with everybody in it, needs only Newton's method."""
        last, system = self._settled, discrete.system(self.names)
        if last and last.living == self.names and not (last.settled and last.settled.neutral) and self._fits(discrete):
            peaks = system.peaks(last.state)
            root = newton(system, last.state, peaks, self.level.settings, reach=_NEAR)
            if root is not None and (system.peaks(root - last.state) < _NEAR * peaks).all():
                return Community(system, root, last.settings, last.settled)
        found = community(replace(self.level, starts=Starts()), discrete, self.names, dict(start) or None)
        if found.cycles or not found.stable:
            raise ComputationError(f"{' and '.join(self.names)} settle at no stable state.")
        self._settled = found
        return found

    def _fits(self, discrete: Discrete) -> bool:
        """Whether the last state has as many sites, as it need not if the mesh follows an unknown."""
        last = self._settled.system if self._settled else None
        return last is not None and not anywhere(discrete.comm, len(last.sites.weights) != len(discrete.sites.weights))

    def _attractor(self, discrete: Discrete) -> Restless:
        near = self._settled if self._fits(discrete) else None
        found = attractor(replace(self.level, starts=Starts()), View(discrete), self.names, near=near)
        assert isinstance(found, Restless)
        if found.living == self.names:
            self._settled = found
        return found

    def _repeated(self, discrete: Discrete, copies: Sequence[Discrete], near: Densities) -> list[Densities] | None:
        """The densities and tangents that a year of fixed steps gives back, if they are near those."""
        comm, year = discrete.comm, np.array([discrete.stands_for.year])
        steps = FixedSteps(self.level, self.anchor, year, self.names, movable=self.movable)
        carry = steps.carrier(discrete, tuple(copies))

        def a_year_on(rows: np.ndarray) -> np.ndarray:
            """By species: the density, and then each tangent."""
            frames, self._paces = carry(densities(rows), self._paces)
            later = np.array([[u[name] for name in self.names] for u in parted(frames[0][1], len(copies))])
            return np.array([later[0].real, *slope_of(later)])

        def densities(rows: np.ndarray) -> list[Densities]:
            return [dict(zip(self.names, rows[0] + STEP * 1j * tangent, strict=True)) for tangent in rows[1:]]

        given = np.zeros((1 + len(copies), len(self.names), len(discrete.sites.weights)))
        given[0] = [near[name] for name in self.names]
        first = a_year_on(given)
        sizes = greatest(comm, abs(first).max(axis=2, keepdims=True, initial=0))
        # An unknown may reach a species only in later years, or never.
        shares = (sizes / (peaks := np.where(sizes[0] > 0, sizes[0], 1.0))).max(axis=1, keepdims=True)
        scale = peaks * np.where(shares > 0, shares, 1.0)
        found = fixed_point(
            comm, lambda x: (a_year_on(x.reshape(given.shape) * scale) / scale).ravel(), (first / scale).ravel(),
            _YEARLY_CHANGE, _MOST_YEARS,
        )  # fmt: skip
        if found is None:
            return None
        found = found.reshape(given.shape) * scale
        return None if anywhere(comm, (abs(found[0] - given[0]) > _NEAR * peaks).any()) else densities(found)
