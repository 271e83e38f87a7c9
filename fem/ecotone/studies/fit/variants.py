"""Copies of one system, each with a complex step in another parameter, that are stepped through time together."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import sympy

from ecotone.discretize.discrete import Discrete
from ecotone.discretize.kinetics import Kinetics
from ecotone.discretize.sites import Sites
from ecotone.discretize.system import System
from ecotone.model.tangents import STEP, slope_of
from ecotone.solvers.linear import Settings
from ecotone.solvers.matrix_free import shifted_solver

_DENSE_BELOW = 260  # unknowns of a species; up to here, inverses cost less than the calls to a sparse solver


def variants(system: System, copies: Sequence[Discrete], settings: Settings) -> "Variants":
    small = max(population.size for population in system.populations) < _DENSE_BELOW
    kind = SmallVariants if small and system.comm.size == 1 and not system.matrix_free else Variants
    return kind(system, copies, settings)


class Variants:
    """A `Split` of w' = M^-1 (-K w + F), whose states have a row for each copy. Collective."""

    def __init__(self, system: System, copies: Sequence[Discrete], settings: Settings) -> None:
        self.system, self.settings, self.systems = system, settings, [copy.system(system.names) for copy in copies]
        self.mass = np.array([each.mass for each in self.systems], complex)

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


class SmallVariants(Variants):
    """The same by dense matrices, with the reactions of all the copies in one evaluation."""

    def __init__(self, system: System, copies: Sequence[Discrete], settings: Settings) -> None:
        super().__init__(system, copies, settings)
        self.kinetics, self.terms = _SideBySide(copies), tuple((name,) for name in system.names)
        self.matrices, self.spreads = [], []
        for number, (population, block) in enumerate(zip(system.populations, system.blocks, strict=True)):
            size, alike = population.size, [each.populations[number] for each in self.systems]
            matrix = np.zeros((len(copies), size, size), complex)
            for dense, each in zip(matrix, alike, strict=True):
                np.add.at(dense, (each.rows, each.columns), -each.values)
            self.matrices.append(matrix / self.mass[:, block, None])
            # Sites on an absorbing boundary have no unknown.
            live = np.flatnonzero(population.index < size)
            factor, load = (
                np.zeros((len(copies), len(population.index)), complex),
                np.zeros((len(population.index), size)),
            )
            factor[:, live] = [each.factor[live] for each in alike]
            load[live, population.index[live]] = system.sites.weights[live]
            self.spreads.append((block.start + population.index.clip(max=size - 1), factor, load.astype(complex)))
        self.per_mass = 1 / self.mass

    def moving(self, states: np.ndarray) -> np.ndarray:
        return self._times(self.matrices, states)

    def reacting(self, states: np.ndarray, time: float) -> np.ndarray:
        states = states * (states.real > 0)
        densities = {
            name: (states.take(index, 1) * factor).ravel()
            for name, (index, factor, _) in zip(self.system.names, self.spreads, strict=True)
        }
        result = np.empty_like(states)
        rates = self.kinetics(self.terms, densities, time)
        for rate, (_, factor, load), block in zip(rates, self.spreads, self.system.blocks, strict=True):
            result[:, block] = (rate.reshape(factor.shape) if np.ndim(rate) else np.full(factor.shape, rate)) @ load
        return result * self.per_mass

    def resolvent(self, step: float) -> Callable[[np.ndarray, float], np.ndarray]:
        inverses = []
        for matrix in self.matrices:
            inverse = np.linalg.inv(np.eye(matrix.shape[1]) - step * matrix[0].real)
            inverses.append(inverse + 1j * (inverse @ (step * matrix.imag) @ inverse))
        return lambda known, _time: self._times(inverses, known)

    def _times(self, matrices: list[np.ndarray], states: np.ndarray) -> np.ndarray:
        parts = [
            (each @ states[:, block, None])[..., 0] for each, block in zip(matrices, self.system.blocks, strict=True)
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)


class _SideBySide(Kinetics):
    """At the sites of one copy after another."""

    def __init__(self, copies: Sequence[Discrete]) -> None:
        self.copies, sites = copies, copies[0].sites
        habitat, weights, points = (
            np.concatenate([each] * len(copies)) for each in (sites.habitat, sites.weights, sites.points)
        )
        super().__init__(copies[0].model, Sites(sites.comm, sites.habitats, habitat, weights, points))

    def _coefficient(self, used: sympy.Symbol, habitats: list[int], members: Any) -> Any:
        only = {self.sites.habitats[index] for index in habitats}
        return np.concatenate([copy.sites.evaluate(copy.model.scope, used, only) for copy in self.copies])[members]
