"""The fastest disturbance of a periodic steady state, of any wavelength.

A disturbance is a sum of Bloch waves exp(lambda t + i q . x) p(x) with p periodic, and q in the first Brillouin zone.
The operator on p has the entries A_ij exp(i q . r_ij), where r_ij leads from the row's position to the column's.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ecotone.solvers.eigen import rightmost
from ecotone.solvers.linear import Settings
from ecotone.sparse import Operator

_DENSE_BELOW = 130  # unknowns, for which LAPACK is quicker than setting up a factorisation
_PRECISION = 1e-5  # of the wavenumber; the rate is then off by its square
_HIGHER = 1e-7  # of the local rates: a wave must beat the uniform disturbance by more than rounding
_MOST_PEAKS = 3


@dataclass(frozen=True)
class Wave:
    rate: float
    vector: np.ndarray

    @property
    def number(self) -> float:
        return float(np.linalg.norm(self.vector))


@dataclass(frozen=True, eq=False)
class Waves:
    """Collective. rates: as for `rightmost`. edge: pi over the period, by axis."""

    operator: Operator
    reach: np.ndarray
    rates: tuple[float, float]
    edge: np.ndarray
    settings: Settings

    def at(self, vector: np.ndarray) -> Wave:
        operator, size = self.operator, self.operator.size
        values = operator.values * np.exp(1j * (self.reach @ vector))
        if operator.comm.size == 1 and size < _DENSE_BELOW:
            real, imaginary = (replace(operator, values=part).dense() for part in (values.real, values.imag))
            return Wave(float(np.linalg.eigvals((real + 1j * imaginary) / operator.mass[:, None]).real.max()), vector)
        # PETSc's scalars are real, so each unknown is followed by its imaginary part.
        rows, columns = 2 * operator.rows, 2 * operator.columns
        doubled = Operator(
            operator.comm, np.repeat(operator.mass, 2),
            np.concatenate([rows, rows + 1, rows, rows + 1]),
            np.concatenate([columns, columns + 1, columns + 1, columns]),
            np.concatenate([values.real, values.real, -values.imag, values.imag]), 2 * size, operator.dimension,
            blocks=tuple(slice(2 * block.start, 2 * block.stop) for block in operator.blocks),
            delicate=operator.delicate,
        )  # fmt: skip
        return Wave(float(rightmost(doubled, self.rates, 1, self.settings)[0][0].real), vector)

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
