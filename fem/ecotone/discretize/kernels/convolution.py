"""The integral of k(x - y) f(y) over the landscape, by FFT. No matrix is formed."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import fft

from ecotone.discretize.kernels.lattices import Lattice
from ecotone.discretize.kernels.weights import cell_integrals, counts_for, sharpened
from ecotone.discretize.sites import Sites
from ecotone.model.expressions.tangents import by_parts
from ecotone.model.kernels import Profile
from ecotone.parallel import anywhere, largest

_NOISE = 1e-14  # of its largest result: what an FFT cannot tell from rounding
_OF_A_JUMP = 0.25  # the median's part along one way of one axis, on average, or a little less
_BAND = 1e-9  # the range of the values that are transformed together
# Dropping the tail below exp(-L) slows a pulled front as 1 / L^2, which shows on land that is long enough for it.
_MOST_BANDS, _MOST_ON_LONG_LAND = 4, 24
# An exponential tail feeds a front's edge from further away than an FFT can tell from rounding.
_SUMMED_BELOW, _LEFT_OUT_OF_SUMS = 1e-12, 1e-35  # of the largest value; and of the jumps
_MOST_SUMMED = 1e9  # points times offsets, which take about 150 MB
_BLOCK = 128  # points


@dataclass(frozen=True, eq=False)
class Convolution:
    """Values are at the sites, and may have more axes before that. Collective.

    decay: if any, a jump by z counts exp(decay . z) times, as it does for a density exp(-decay . x) p(x).
    """

    profile: Profile
    lattice: Lattice
    decay: np.ndarray | None = None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.lattice.at_sites(self._on_grid(self._sources(values)))

    def back(self, values: np.ndarray) -> np.ndarray:
        """The adjoint: the integral of k(x - y) f(x) over x."""
        grid = (self if self.decay is None else self._reversed)._on_grid(self.lattice.masses(values))
        return self.lattice.at_sites(self.lattice.with_slopes(grid, self._share_of_slopes))

    def tilted(self, decay: np.ndarray) -> Self:
        """The latest is kept, since every time of a year asks for it."""
        if not decay.any():
            return self
        if not np.array_equal(getattr(vars(self).get("_latest"), "decay", None), decay):  # type: ignore[arg-type]
            vars(self)["_latest"] = replace(self, decay=decay)
        return vars(self)["_latest"]  # type: ignore[no-any-return]

    def spread(self, values: np.ndarray) -> np.ndarray:
        """The same as calling it; but if no value is negative, far tails are accurate relative to themselves.

        Rounding noise ahead of a front would grow into a false invasion. The values may have a complex step.
        """
        if anywhere(self.lattice.sites.comm, not (values.real >= 0).all()):
            return by_parts(self, values)
        found = by_parts(self._summed if self._needs_sums(values.real) else self._in_bands, values)
        found.real = found.real.clip(0)
        return found

    def _in_bands(self, values: np.ndarray) -> np.ndarray:
        """Values of like size are transformed together, and what such a band gives is cut off where it is noise."""
        found = np.zeros(values.shape)
        for _ in range(_MOST_ON_LONG_LAND if self.lattice.is_long else _MOST_BANDS):
            if not (peak := largest(self.lattice.sites.comm, sizes := abs(values))) > 0:
                break
            peaks = peak if values.ndim == 1 else sizes.max(axis=-1, keepdims=True)
            band = np.where(sizes >= _BAND * peaks, values, 0.0)
            grid = self._on_grid(self._sources(band))
            reached = abs(grid)
            grid[reached < _NOISE * reached.max(axis=self._axes, keepdims=True)] = 0
            found, values = found + self.lattice.at_sites(grid), values - band
        return found

    def _needs_sums(self, values: np.ndarray) -> bool:
        if values.ndim > 1 or not 0 < self._offsets_to_sum * self.lattice.shape[0] <= _MOST_SUMMED:
            return False
        comm = self.lattice.sites.comm
        return anywhere(comm, ((values > 0) & (values < _SUMMED_BELOW * largest(comm, values))).any())

    def _summed(self, values: np.ndarray) -> np.ndarray:
        """Term by term, so that each result is accurate relative to itself. Blocks make it a product of matrices."""
        sources, count = self._sources(values), self._offsets_to_sum
        reached = np.pad(sources, (0, -len(sources) % _BLOCK)).reshape(-1, _BLOCK) @ self._from_a_block
        grid = np.zeros(len(reached) * _BLOCK + reached.shape[1])
        for number, row in enumerate(reached):
            grid[number * _BLOCK :][: len(row)] += row
        return self.lattice.at_sites(grid[count : count + len(sources)])

    @cached_property
    def _offsets_to_sum(self) -> int:
        """None but for an exponential tail on a line with ends."""
        lattice = self.lattice
        if lattice.wraps != (False,) or self.decay is not None or not 0 < self.profile.decay_limit < np.inf:
            return 0
        return int(min(self.profile.tilted_reach(0.0, _LEFT_OUT_OF_SUMS) / lattice.steps[0] + 2, lattice.shape[0]))

    @cached_property
    def _from_a_block(self) -> np.ndarray:
        """The weights by offset, shifted by one in each row."""
        lattice = self.lattice
        plain = cell_integrals(self.profile, (self._offsets_to_sum,), lattice.steps, lattice.from_anywhere)
        weights = self._sharp_and_tilted(plain)
        return np.array([np.pad(weights, (shift, _BLOCK - shift)) for shift in range(_BLOCK)])

    @cached_property
    def total(self) -> float:
        """The sum of the weights' magnitudes, which bounds what it multiplies anything by."""
        return float(abs(self._weights).sum())

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(-len(self.lattice.shape), 0))

    def _sources(self, values: np.ndarray) -> np.ndarray:
        return self.lattice.with_slopes(self.lattice.masses(values), self._share_of_slopes)

    @cached_property
    def _share_of_slopes(self) -> float:
        """Less than leaves a cell by any side, or a narrow kernel would gather what it should spread."""
        return min(1 / 12, _OF_A_JUMP * self.profile.length / max(self.lattice.steps))

    @cached_property
    def _reversed(self) -> "Convolution":
        assert self.decay is not None
        return replace(self, decay=-self.decay)

    @cached_property
    def _weights(self) -> np.ndarray:
        """By offset, with the negative ones at the far end of a grid so wide that nothing wraps falsely."""
        lattice, decay = self.lattice, np.zeros(len(self.lattice.shape)) if self.decay is None else self.decay
        counts = counts_for(
            self.profile, lattice.shape, lattice.steps, lattice.wraps, float(np.linalg.norm(decay.real))
        )
        plain = cell_integrals(self.profile, counts, lattice.steps, lattice.from_anywhere)
        offsets = np.ix_(*(np.arange(-count, count + 1) for count in counts))
        exponent = sum(offset * step * rate for offset, step, rate in zip(offsets, lattice.steps, decay, strict=True))
        weights = self._sharp_and_tilted(plain, exponent if decay.any() else None)
        sizes = [
            size if wraps else fft.next_fast_len(size + count, real=True)
            for size, count, wraps in zip(lattice.shape, counts, lattice.wraps, strict=True)
        ]
        folded = np.zeros(sizes, weights.dtype)
        np.add.at(folded, tuple(offset % size for offset, size in zip(offsets, sizes, strict=True)), weights)
        return folded + (1 - plain.sum()) / folded.size if all(lattice.wraps) and not decay.any() else folded

    def _sharp_and_tilted(self, plain: np.ndarray, exponent: Any = None) -> np.ndarray:
        """A cell's integral is tilted at its centre, so its own share of the blur is taken out first."""
        own = min(self.lattice.blur, 1 / 12)
        weights = sharpened(plain, own)
        if exponent is not None:
            weights = weights * np.exp(np.where(weights == 0, 0, exponent))
        return sharpened(weights, self.lattice.blur - own)

    @cached_property
    def _spectrum(self) -> np.ndarray:
        return fft.fftn(self._weights) if np.iscomplexobj(self._weights) else fft.rfftn(self._weights)

    def _on_grid(self, masses: np.ndarray) -> np.ndarray:
        sizes, own = self._weights.shape, (..., *map(slice, self.lattice.shape))
        if np.iscomplexobj(self._weights):
            return fft.ifftn(fft.fftn(masses, sizes, self._axes) * self._spectrum, sizes, self._axes)[own]
        if np.iscomplexobj(masses):
            return self._on_grid(masses.real) + 1j * self._on_grid(masses.imag)
        if len(sizes) == 1:
            return fft.irfft(fft.rfft(masses, sizes[0]) * self._spectrum, sizes[0])[own]
        # The rows that only pad need no transform.
        transformed = fft.fft(fft.rfft(masses, sizes[1]), sizes[0], -2, overwrite_x=True)
        transformed *= self._spectrum
        return fft.irfft(fft.ifft(transformed, axis=-2, overwrite_x=True)[..., own[1], :], sizes[1])[own]


@dataclass(frozen=True)
class Everywhere:
    """Stands in for a kernel that reaches all the land alike, or with `is_wide` false for one with no width."""

    sites: Sites
    is_wide: bool

    def __call__(self, values: np.ndarray) -> np.ndarray:
        sites = self.sites
        return np.full(values.shape, sites.totals(values).sum() / sites.areas.sum()) if self.is_wide else values

    back = spread = __call__
