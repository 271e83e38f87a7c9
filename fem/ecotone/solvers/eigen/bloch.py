"""The fastest disturbance of a periodic steady state, of any wavelength.

A disturbance is a sum of Bloch waves exp(lambda t + i q . x) p(x) with p periodic, and q in the first Brillouin zone.
The operator on p has the entries A_ij exp(i q . r_ij), where r_ij leads from the row's position to the column's.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ecotone.solvers.eigen.spectrum import rightmost
from ecotone.solvers.linear.subspace import Subspace
from ecotone.solvers.operators.assembled import AssembledOperator
from ecotone.solvers.operators.remote import Remote
from ecotone.solvers.settings import Settings
from ecotone.solvers.time.floquet import WHOLE_UP_TO, LinearInterval, Monodromy

_PRECISION = 1e-5  # of the wavenumber; the rate is then off by its square
_HIGHER = 1e-7  # of the local rates: a wave must beat the uniform disturbance by more than rounding
_MOST_PEAKS = 3


@dataclass(frozen=True)
class Wave:
    """grows: whether it does not fit the period, and has been judged to grow by more than its error."""

    rate: float
    vector: np.ndarray
    grows: bool = False

    @property
    def number(self) -> float:
        return float(np.linalg.norm(self.vector))


@dataclass(frozen=True, eq=False)
class Waves:
    """Collective. rates: as for `rightmost`. edge: pi over the period, by axis."""

    rates: tuple[float, float]
    edge: np.ndarray

    def at(self, vector: np.ndarray) -> Wave:
        raise NotImplementedError

    def scanned(self, band: tuple[float, float], ratio: float) -> list[Wave]:
        """The peaks along some rays, highest first. Wavenumbers rise by the `ratio` through the `band`, and evenly."""
        angles = np.radians([0] if len(self.edge) == 1 else [0, 45, 90, 135])
        peaks, uniform = [], self.at(0 * self.edge)
        for heading in np.c_[np.cos(angles), np.sin(angles)][:, : len(self.edge)]:
            end = 1 / (abs(heading) / self.edge).max()
            low, high = min(band[0], end / 4), min(band[1], end)
            numbers = np.geomspace(low, high, 2 + int(np.log(high / low) / np.log(ratio)))
            numbers = np.union1d(numbers, np.arange(high, low, -high * (ratio - 1) / 4))
            ray = [uniform, *(self.at(number * heading) for number in numbers)]
            rates = np.array([*(wave.rate for wave in ray), -np.inf])
            rising = np.diff(rates) > _HIGHER * self.rates[0]
            peaks += [ray[index + 1] for index in np.flatnonzero(rising[:-1] & ~rising[1:])]
        return sorted([uniform, *peaks], key=lambda wave: -wave.rate)[:_MOST_PEAKS]

    def fastest(self, starts: list[Wave], ratio: float) -> Wave:
        """The highest peak within the `ratio` of these waves, by Brent's method or Nelder and Mead's."""
        best = self.at(0 * self.edge)
        for start in (start for start in starts if start.number):
            unit = start.number
            if len(self.edge) == 1:
                bounds = 1 / ratio, min(ratio, self.edge[0] / unit)
                found = minimize_scalar(
                    lambda q, unit=unit: -self.at(np.array([q * unit])).rate,
                    bounds=bounds,
                    options={"xatol": _PRECISION},
                )
            else:
                simplex = start.vector / unit * [[1], [1 / np.sqrt(ratio)], [1 / np.sqrt(ratio)]]
                simplex[1:] += 0.2 * np.outer([1, -1], [-start.vector[1], start.vector[0]]) / unit
                found = minimize(
                    lambda q, unit=unit: -self.at(q * unit).rate, simplex[0], method="Nelder-Mead",
                    options={"initial_simplex": simplex, "xatol": np.inf, "fatol": _PRECISION**2 * self.rates[0]},
                )  # fmt: skip
            if -found.fun > best.rate + _HIGHER * self.rates[0]:
                best = Wave(
                    float(-found.fun), (np.atleast_1d(found.x) * unit + self.edge) % (2 * self.edge) - self.edge
                )
        return best


@dataclass(frozen=True, eq=False)
class SteadyWaves(Waves):
    """On a steady state, whose Jacobian's entries `reach` so far."""

    operator: AssembledOperator
    reach: np.ndarray
    settings: Settings

    def at(self, vector: np.ndarray) -> Wave:
        operator, phases = self.operator.tilted(-1j * vector), np.exp(1j * (self.reach @ vector))
        if operator.comm.size == 1 and operator.size <= WHOLE_UP_TO:
            matrix = replace(operator, values=operator.values * phases).dense()
            return Wave(float(np.linalg.eigvals(matrix / operator.mass[:, None]).real.max()), vector)
        return Wave(float(rightmost(_doubled(operator, phases), self.rates, 1, self.settings)[0][0].real), vector)


@dataclass(frozen=True, eq=False)
class CycleWaves(Waves):
    """On a cycle, where a wave's rate is its Floquet exponent.

    intervals: gives them with their kernels tilted by a decay rate. Each has its reach. weights: measure w.
    """

    intervals: Callable[[np.ndarray], Sequence[LinearInterval]]
    reaches: Sequence[np.ndarray]
    weights: np.ndarray
    settings: Settings

    def at(self, vector: np.ndarray) -> Wave:
        intervals = [
            _doubled_interval(interval, reach @ vector)
            for interval, reach in zip(self.intervals(-1j * vector), self.reaches, strict=True)
        ]
        apply, comm = Monodromy(intervals, self.settings, scaled=True), intervals[0].operator(0.0).comm
        subspace = Subspace(apply, np.repeat(self.weights, 2), comm)
        subspace.add(np.random.default_rng(comm.rank).random(len(subspace.weights)) / np.sqrt(subspace.weights))

        def settled(value: complex, residual: float, _change: float) -> bool:
            return residual < 0.1 * min(self.settings.tolerance, 1e-2) * abs(value)

        multiplier = abs(subspace.eigenpair(lambda values: int(abs(values).argmax()), settled)[0])
        return Wave(float((np.log(multiplier + 1e-300) + apply.offset) / apply.period), vector)


def _doubled(operator: Any, phases: np.ndarray) -> AssembledOperator:
    """With phases on its entries. PETSc's scalars are real, so each unknown is followed by its imaginary part."""
    rows, columns, values = 2 * operator.rows, 2 * operator.columns, operator.values * phases
    return AssembledOperator(
        operator.comm, np.repeat(operator.mass, 2),
        np.concatenate([rows, rows + 1, rows, rows + 1]),
        np.concatenate([columns, columns + 1, columns + 1, columns]),
        np.concatenate([values.real, values.real, -values.imag, values.imag]), 2 * operator.size, operator.dimension,
        blocks=tuple(slice(2 * block.start, 2 * block.stop) for block in operator.blocks),
        nonnormal=operator.nonnormal,
        remote=tuple(Remote(slice(None), slice(None), _DoubledMap(each)) for each in operator.remote),
    )  # fmt: skip


@dataclass(frozen=True)
class _DoubledMap:
    part: Remote

    def __call__(self, vector: np.ndarray, transposed: bool = False) -> np.ndarray:
        given = np.ascontiguousarray(vector).view(complex)
        found = np.zeros_like(given)
        (self.part.transpose if transposed else self.part).subtract_from(found, -given.conj() if transposed else -given)
        return (found.conj() if transposed else found).view(float)

    def transposed(self, vector: np.ndarray) -> np.ndarray:
        return self(vector, True)


def _doubled_interval(interval: LinearInterval, angles: np.ndarray) -> LinearInterval:
    def on_both_parts(local: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        def apply(states: np.ndarray, *time: float) -> np.ndarray:
            return np.ascontiguousarray(local(np.ascontiguousarray(states).view(complex), *time), complex).view(float)

        return apply

    def operator(time: float) -> AssembledOperator:
        plain: Any = interval.operator(time)
        return _doubled(plain, np.exp(1j * angles[: len(plain.values)]))

    return replace(
        interval,
        enter=on_both_parts(interval.enter),
        operator=operator,
        gain=interval.gain and on_both_parts(interval.gain),
    )
