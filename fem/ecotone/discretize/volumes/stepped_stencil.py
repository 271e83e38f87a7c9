"""The finite volumes' stencil with a complex step in its coefficients, which the compiled kernels cannot take."""

from dataclasses import dataclass

import numpy as np

from ecotone.stencil.operator import Stencil

_HALO = 3  # rows that a cell's corrected fluxes reach, and one to spare
_CELLS_AT_ONCE = 30_000  # whose temporary arrays stay in the cache


@dataclass(frozen=True, eq=False, kw_only=True)
class SteppedStencil(Stencil):
    """Only for products. They are those of `corrected` in kernels.c, with the defect's form found on the way.

    halves, bend: as for `defect_form`; with no `bend` there is no defect.
    """

    halves: tuple[np.ndarray, np.ndarray]
    bend: np.ndarray | None

    def times(self, vector: np.ndarray, *_: object, **__: object) -> np.ndarray:
        land, (down, along) = self.land, self.land.strip.own
        grid, result = land.spread(vector), land.strip.zeros(complex)
        band = max(8 * _HALO, _CELLS_AT_ONCE // land.strip.stride)
        for top in range(down.start, down.stop, band):
            bottom = min(top + band, down.stop)
            result[top:bottom] = self._outflow(grid, np.s_[top - _HALO : bottom + _HALO])[_HALO:-_HALO]
        out = land.of(result[down, along])
        self.links.add(vector, grid, out)
        return out if self.loss is None else out + self.loss * vector

    def _outflow(self, grid: np.ndarray, rows: slice) -> np.ndarray:
        roll, conductances = np.roll, (self.south[rows], self.east[rows])
        plain = [conductances[axis] * (grid[rows] - roll(grid[rows], -1, axis)) for axis in (0, 1)]
        if self.tilt is not None:
            for axis, tilt in enumerate(self.tilt[::-1, rows]):
                plain[axis] += conductances[axis] * tilt * (grid[rows] + roll(grid[rows], -1, axis))
        outflow = np.zeros_like(plain[0])
        for along, across in ((0, 1), (1, 0)):
            p, q, extra = plain[along], plain[across], np.zeros_like(outflow)
            if self.skew is not None:
                slanted = self.skew[rows] * (q + roll(q, 1, across))
                extra += slanted + roll(slanted, -1, along)
            if self.bend is not None:
                half, between = self.halves[across][rows], conductances[across]
                bent = half * self.bend[rows] * (p - roll(p, 1, along))
                extra += bent - roll(bent, -1, along)
                if self.tilt is not None:
                    extra += self.tilt[1 - along, rows] * (bent + roll(bent, -1, along))
                for side in (0, -1):
                    resistance, weight = roll(half, side, along), roll(between, side, along) / 6
                    shear = weight * (resistance * p - roll(resistance * p, -1, across))
                    extra += resistance * (shear - roll(shear, 1, across))
            flux = p + conductances[along] * extra
            outflow += flux - roll(flux, 1, along)
        return outflow
