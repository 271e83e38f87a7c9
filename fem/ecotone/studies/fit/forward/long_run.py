"""The densities at which some species settle, or which they repeat each year, with their tangents."""

from collections.abc import Sequence

import numpy as np

from ecotone.accuracy.level import Level
from ecotone.accuracy.view import View
from ecotone.discretize.discretisation import Discretisation
from ecotone.dynamics.attractors.attractor import Attractor
from ecotone.dynamics.attractors.search import attractor
from ecotone.dynamics.attractors.steady import SteadyState, settled_state
from ecotone.errors import ComputationError
from ecotone.model.expressions.tangents import STEP, slope_of
from ecotone.parallel import anywhere, greatest
from ecotone.solvers.nonlinear.newton import response, steady_state
from ecotone.solvers.nonlinear.snes import fixed_point
from ecotone.studies.fit.forward.fixed_steps import FixedSteps, Paces
from ecotone.studies.fit.forward.tangents import Densities, NoTangent, parted

_NEAR = 0.3  # of a species' peak: a state that moves less from one trial to the next is taken to be as stable
_YEARLY_CHANGE, _MOST_YEARS = 1e-9, 80


class LongRun:
    """Each trial starts from the last one's state. Collective.

    movable: as for `FixedSteps`.
    """

    def __init__(self, level: Level, anchor: Discretisation, names: tuple[str, ...], *, movable: bool) -> None:
        self.level, self.anchor, self.names, self.movable = level, anchor, names, movable
        self._steady_state: SteadyState | None = None
        self._cycle: Attractor | None = None
        self._yearly: Densities | None = None
        self._paces: Paces = ()

    def __call__(self, view: View, copies: Sequence[Discretisation], start: Densities) -> list[Densities]:
        """For each copy, of which the model itself may be the only one. `start` is as in `settled_state`."""
        discrete = view.discrete
        if not discrete.stands_for.seasons:
            return self._steady(discrete, copies, start)
        if copies[0] is discrete:
            return [self._attractor(view).at_start]
        near = self._yearly if _has_sites_of(self._cycle, discrete) else None
        if not (found := near and self._repeated(discrete, copies, near)):
            orbit = (cycle := self._attractor(view)).orbit
            if orbit is None or len(orbit.shooting.kept) or orbit.period > 1.5 * discrete.stands_for.year:
                raise NoTangent
            if not (found := self._repeated(discrete, copies, cycle.at_start)):
                raise NoTangent
            if cycle.living != self.names:
                self._yearly = None
                return found
        self._yearly = {name: u.real for name, u in found[0].items()}
        return found

    def _steady(self, discrete: Discretisation, copies: Sequence[Discretisation], start: Densities) -> list[Densities]:
        """A tangent solves J dw = -d(rate), by the implicit function theorem."""
        found = self._settled(discrete, start)
        system, state = discrete.system(self.names), found.state
        if copies[0] is discrete:
            return [system.densities(state)]
        if not found.is_isolated:  # a conserved total, which J cannot tell
            raise NoTangent
        respond, systems = response(system, state, self.level.settings), [copy.system(self.names) for copy in copies]
        pushes = [slope_of(each.rate(state)) for each in systems]
        if anywhere(system.comm, not np.isfinite(pushes).all()):
            raise NoTangent
        return [each.densities(state + STEP * 1j * respond(push)) for each, push in zip(systems, pushes, strict=True)]

    def _settled(self, discrete: Discretisation, start: Densities) -> SteadyState:
        """A state near the last one, with everybody in it, needs only Newton's method."""
        last, system = self._steady_state, discrete.system(self.names)
        if last and last.living == self.names and last.is_isolated and _has_sites_of(last, discrete):
            peaks = system.peaks(last.state)
            root = steady_state(system, last.state, peaks, self.level.settings, reach=_NEAR)
            if root is not None and (system.peaks(root - last.state) < _NEAR * peaks).all():
                return SteadyState(system, root, last.settings, last.settled)
        found = settled_state(self.level.afresh(), discrete, self.names, start or None)
        if found.cycles or not found.stable:
            raise ComputationError(f"{' and '.join(self.names)} settle at no stable state.")
        self._steady_state = found
        return found

    def _attractor(self, view: View) -> Attractor:
        near = self._cycle if _has_sites_of(self._cycle, view.discrete) else None
        found = attractor(self.level.afresh(), view, self.names, near=near)
        if found.living == self.names:
            self._cycle = found
        return found

    def _repeated(
        self, discrete: Discretisation, copies: Sequence[Discretisation], near: Densities
    ) -> list[Densities] | None:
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
            self.level.settings, _YEARLY_CHANGE, _MOST_YEARS,
        )  # fmt: skip
        if found is None:
            return None
        found = found.reshape(given.shape) * scale
        return None if anywhere(comm, (abs(found[0] - given[0]) > _NEAR * peaks).any()) else densities(found)


def _has_sites_of(last: Attractor | None, discrete: Discretisation) -> bool:
    """Whether it has as many, as it need not if the mesh follows an unknown."""
    if last is None or last.system is None:
        return False
    return not anywhere(discrete.comm, len(last.system.sites.weights) != len(discrete.sites.weights))
