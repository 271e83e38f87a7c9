"""Where the borders between outcomes run, between the points of a sweep of two parameters."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import Akima1DInterpolator, make_interp_spline

from ecotone.output.charts.canvas import numbers
from ecotone.results.sweeps import Sweep


@dataclass(frozen=True)
class FineGrid:
    """Over two swept parameters, each of which is spaced evenly, or evenly in its logarithm.

    count: of its lines along each.
    """

    sweep: Sweep
    names: Sequence[str]
    logarithmic: Sequence[bool]
    count: int = 360

    @property
    def lines(self) -> list[np.ndarray]:
        return [np.exp(self._spaced(n)[1]) if self._is_log(n) else self._spaced(n)[1] for n in (0, 1)]

    @property
    def sides(self) -> list[np.ndarray]:
        return [np.concatenate([line[:1], (line[1:] + line[:-1]) / 2, line[-1:]]) for line in self.lines]

    def coarse(self, path: str) -> np.ndarray:
        return self.sweep.grid(self.sweep.column(path, "value"), self.names)

    def interpolated(self, paths: Sequence[str]) -> np.ndarray | None:
        """None if a point is missing, or there are too few. Akima's cubics do not ring at a kink."""
        values = np.array([numbers(grid.ravel(), "value").reshape(grid.shape) for grid in map(self.coarse, paths)])
        if not (paths and min(values.shape[-2:]) > 2 and np.isfinite(values).all()):
            return None
        for axis in (0, 1):
            coarse, fine = self._spaced(axis)
            values = Akima1DInterpolator(coarse, values, axis=axis + 1)(fine)
        return values

    def by_majority(self, known: np.ndarray) -> np.ndarray:
        """From a word at each point, the one that weighs most among the four points round each fine cell."""
        words, index = np.unique(known, return_inverse=True)
        shares = (index.reshape(known.shape) == np.arange(len(words))[:, None, None]).astype(float)
        for axis in (0, 1):
            coarse, fine = self._spaced(axis)
            shares = make_interp_spline(coarse, shares, k=1, axis=axis + 1)(fine)
        return words[shares.argmax(axis=0)]

    def _is_log(self, axis: int) -> bool:
        return self.logarithmic[axis] and self.sweep.parameters[self.names[axis]][0] > 0

    def _spaced(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The points and the fine lines, where the latter are even."""
        values = np.array(self.sweep.parameters[self.names[axis]], dtype=float)
        coarse = np.log(values) if self._is_log(axis) else values
        return coarse, np.linspace(coarse[0], coarse[-1], self.count)


def outcomes_between(grid: FineGrid, path: str, known: np.ndarray) -> np.ndarray:
    """Where the growth rates change sign, if they decide the outcome. Otherwise halfway between the points."""
    model = path.removesuffix("outcome")
    decided = model != path and grid.sweep.has(f"{model}growth_rates")
    competitors = list(next(filter(None, grid.sweep.column(f"{model}growth_rates", "value")))) if decided else []
    rates = grid.interpolated(
        [f"{model}{key}.{name}" for key in ("growth_rates", "growth_rates_alone") for name in competitors]
    )
    if rates is None:
        return grid.by_majority(known)
    persists = rates[2:] > 0
    # A competitor that cannot live alone is not there to be invaded.
    invades = np.where(persists[::-1], rates[:2] > 0, persists)
    wins = [f"{name} wins" for name in competitors]
    regions = np.select(
        [invades.all(0), *invades, persists.all(0), *persists], ["coexistence", *wins, "bistable", *wins], "extinction"
    )
    if not np.isin(known, regions).all():  # as where a loser holds on if it is there first
        return grid.by_majority(known)
    # Where borders meet, interpolation leaves slivers of outcomes that no point has.
    is_sliver = ~np.isin(regions, known)
    return np.where(is_sliver, grid.by_majority(known), regions) if is_sliver.any() else regions
