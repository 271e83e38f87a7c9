"""Copies of one system, each with a complex step in another parameter, that are stepped through time together."""

import cmath
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import sympy
from scipy.linalg.blas import dgemm
from scipy.linalg.lapack import dgesv

from ecotone.discretize.discrete import Discrete
from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.population import Population
from ecotone.discretize.sites import Sites
from ecotone.discretize.system import System
from ecotone.model.tangents import STEP, slope_of
from ecotone.solvers.additive import march
from ecotone.solvers.linear import Settings
from ecotone.solvers.matrix_free import shifted_solver

type Densities = dict[str, np.ndarray]

_DENSE_BELOW = 260  # unknowns of a species; up to here, inverses cost less than the calls to a sparse solver


def variants(
    like: System, discrete: Discrete, copies: Sequence[Discrete], settings: Settings
) -> "Variants | SmallVariants":
    """like: a system of the same size. discrete: the model without a complex step."""
    small = max(population.size for population in like.populations) < _DENSE_BELOW
    if small and like.comm.size == 1 and not like.matrix_free:
        return SmallVariants(like.names, copies)
    return Variants(discrete.system(like.names), copies, settings)


def joined(densities: Sequence[Densities]) -> Densities:
    """At the sites of one copy after another."""
    return {name: np.concatenate([each[name] for each in densities]) for name in densities[0]}


class Variants:
    """A `Split` of w' = M^-1 (-K w + F), whose states have a row for each copy. Collective."""

    def __init__(self, system: System, copies: Sequence[Discrete], settings: Settings) -> None:
        self.system, self.settings, self.systems = system, settings, [copy.system(system.names) for copy in copies]
        self.mass = np.array([each.mass for each in self.systems], complex)

    def course(self, initial: Sequence[Densities], times: list[float], counts: list[int]) -> Iterator[Densities]:
        """The `joined` densities at each time."""
        states = np.array([each.state(start) for each, start in zip(self.systems, initial, strict=True)], complex)
        for later in march(self, states, times, counts):
            yield joined([each.densities(state) for each, state in zip(self.systems, later, strict=True)])

    def moving(self, states: np.ndarray) -> np.ndarray:
        moved = [
            np.concatenate([p.moved(state[block]) for p, block in zip(each.populations, each.blocks, strict=True)])
            for each, state in zip(self.systems, states, strict=True)
        ]
        return -np.array(moved) / self.mass

    def reacting(self, states: np.ndarray, time: float) -> np.ndarray:
        clipped = states * (states.real > 0)
        return np.array([each.reaction(w, time) for each, w in zip(self.systems, clipped, strict=True)]) / self.mass

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        """The copies share their real part, so one real matrix serves for the values and for all the tangents."""
        system = self.system
        solvers = [shifted_solver(system.movement(block), self.settings) for block in range(len(system.blocks))]
        for solver in solvers:
            solver.prepare(1 / step)

        def real(known: np.ndarray) -> np.ndarray:
            load = system.mass * known / step
            return np.concatenate([each.solve(load[block]) for each, block in zip(solvers, system.blocks, strict=True)])

        def solve(known: np.ndarray, _time: float) -> np.ndarray:
            values = np.tile(real(known[0].real) + 0j, (len(known), 1))
            return values + STEP * 1j * np.array([real(row) for row in slope_of(known + step * self.moving(values))])

        return solve


class SmallVariants:
    """The same by dense matrices, in as few calls as can be, since at this size a call costs more than its work.

    States are the densities themselves, as columns by species and copy, so reactions need no mapping to and from the
    unknowns: that is part of each matrix.
    """

    def __init__(self, names: tuple[str, ...], copies: Sequence[Discrete]) -> None:
        self.names, self._reactions = names, SideBySide(copies).by_rows(names)
        self.species = [_Dense([copy.population(name) for copy in copies]) for name in names]
        self.movement = np.array([each.at_sites(each.movement) for each in self.species])
        self.projection = np.array([each.at_sites(np.eye(each.size)) for each in self.species], complex)

    def course(self, initial: Sequence[Densities], times: list[float], counts: list[int]) -> Iterator[Densities]:
        given = np.array([[each[name] for each in initial] for name in self.names], complex)
        states = self.projection @ given[..., None]
        for later in march(self, states, times, counts, self.projection.__matmul__):
            yield {name: each.ravel() for name, each in zip(self.names, later, strict=True)}

    def moving(self, states: np.ndarray) -> np.ndarray:
        return self.movement @ states

    def reacting(self, states: np.ndarray, time: float) -> np.ndarray:
        # Complex numbers are ordered by their real parts first.
        return self._reactions(np.maximum(states, 0j).reshape(len(states), -1), time).reshape(states.shape)

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        inverses = np.array([each.at_sites(each.resolvent(step)) for each in self.species])
        return lambda known, _time: inverses @ known


class _Dense:
    """One species in all the copies, with `movement` as -M^-1 K for each."""

    def __init__(self, alike: Sequence[Population]) -> None:
        first, mass = alike[0], np.array([each.mass for each in alike])
        self.size, self.movement = first.size, np.zeros((len(alike), first.size, first.size), complex)
        for dense, each in zip(self.movement, alike, strict=True):
            np.add.at(dense.ravel(), each.rows * self.size + each.columns, each.values)
        self.movement *= -1 / mass[..., None]
        # Sites on an absorbing boundary have no unknown.
        live, index = first.index < self.size, first.index.clip(max=self.size - 1)
        factor, share = live * np.array([each.factor for each in alike]), live * first.sites.weights / mass[:, index]
        self._entries, self._scale = index[:, None] * self.size + index, factor[:, :, None] * share[:, None, :]

    def at_sites(self, matrices: np.ndarray) -> np.ndarray:
        """From matrices that act on the unknowns, those that act on the densities."""
        return self._scale * matrices.reshape(-1, self.size**2).take(self._entries, 1)

    def resolvent(self, step: float) -> np.ndarray:
        """The copies share their real part, so one real inverse serves for all.

        SciPy brings a tuned BLAS, where NumPy's may be a generic one that takes eight times as long.
        """
        unit, result = np.eye(self.size), np.empty_like(self.movement)
        result.real = inverse = dgesv(unit - step * self.movement[0].real, unit)[2]
        result.imag = [dgemm(step, inverse, dgemm(1.0, each, inverse)) for each in self.movement.imag]
        return result


class SideBySide(Kinetics):
    """At the sites of one copy after another."""

    def __init__(self, copies: Sequence[Discrete], written: Mapping[str, str] | None = None) -> None:
        self.copies, sites = copies, copies[0].sites
        habitat = np.concatenate([sites.habitat] * len(copies))
        # Only the copies' own sites are asked for their weights and places.
        blank = Sites(sites.comm, sites.habitats, habitat, np.empty(len(habitat)), np.empty((len(habitat), 0)))
        super().__init__(copies[0].model, blank, written)

    def by_rows(self, names: tuple[str, ...]) -> Callable[[np.ndarray, float], np.ndarray]:
        """The reactions as a function of a row of densities for each species, where NumPy's warnings are off."""
        terms, number = tuple((name,) for name in names), {name: row for row, name in enumerate(names)}
        plans = [self._plan(terms, *group) for group in enumerate(self.groups.items())]

        def reactions(densities: np.ndarray, time: float) -> np.ndarray:
            result = np.empty_like(densities)
            for members, function, arguments, slots in plans:
                for slot, name in slots:
                    arguments[slot] = np.float64(time) if name is None else densities[number[name]][members]
                for row, rate in enumerate(function(*arguments)):
                    result[row][members] = rate
            if not cmath.isfinite(np.vdot(result, result)):  # the full call finds limits, as of u log(u) at zero
                for row, rate in enumerate(self(terms, dict(zip(names, densities, strict=True)), time)):
                    result[row] = rate
            return result

        return reactions

    def _coefficient(self, used: sympy.Symbol, habitats: list[int], members: Any) -> Any:
        if all(copy.model.scope.is_uniform(used) for copy in self.copies):
            return self.scope.symbol_value(used, None)
        only = {self.sites.habitats[index] for index in habitats}
        return np.concatenate([copy.sites.evaluate(copy.model.scope, used, only) for copy in self.copies])[members]
