"""A species' movement between a raster's cells, by finite volumes with two-point fluxes.

The unknown is w = density / affinity. With the conductivity k = diffusion * affinity, half a cell resists a flux by
1 / (2 k aspect), and the flux through a side is the fall in w over the sum of the two halves and any barrier between.

Two-point fluxes carry too little: the energy w.Kw is below the true one. The defect adds what a continuous
reconstruction of the cells' means would have besides. The gap between the two schemes gives the error estimate.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ecotone.discretize.cells import Cells
from ecotone.discretize.scales import Scales
from ecotone.model.edges import EdgeRules
from ecotone.model.model import Model
from ecotone.model.scope import SPACE
from ecotone.model.species import Leak
from ecotone.parallel import together
from ecotone.stencil.operator import Stencil, StencilOperator, defect_form

if TYPE_CHECKING:
    from ecotone.meshing.maps.ground import Measure

# The weight of a corner's mismatches: what a bilinear hat function on its four quarter-cells adds for w = x y.
_CORNER = 1 / 6
# Two good cells that meet at a corner between poor ones conduct sqrt(good * poor) (Keller 1987), and two-point fluxes
# only 2 poor. With s the root of the contrast, a weight 3 (s - 1)² / (s + 0.6) times larger gives a checkerboard its
# true conductance to about 1%.
_KELLER, _KELLER_OFFSET = 3.0, 0.6
_CELLS_AT_ONCE = 60_000  # whose temporary arrays stay in the cache


@dataclass(frozen=True, eq=False)
class Volumes:
    """As `Population`, with one unknown for each site. All is collective.

    halves: framed arrays of the resistance of half a cell, along a row and along a column.
    """

    sites: Cells
    factor: np.ndarray
    stencil: Stencil
    halves: tuple[np.ndarray, np.ndarray]
    closed: bool
    passable: np.ndarray
    symmetric = True
    notice = ""

    @property
    def size(self) -> int:
        return self.sites.land.size

    @cached_property
    def mass(self) -> np.ndarray:
        return self.load(self.factor)

    def density(self, state: np.ndarray) -> np.ndarray:
        return state * self.factor

    def load(self, source: np.ndarray | float) -> np.ndarray:
        return self.sites.weights * source

    def state(self, density: np.ndarray | float) -> np.ndarray:
        return density / self.factor

    def moved(self, state: np.ndarray) -> np.ndarray:
        return self.stencil.times(state)

    def operator(self, growth: np.ndarray | None = None) -> StencilOperator:
        return StencilOperator(self.mass, (self.stencil,), {} if growth is None else {(0, 0): self.mass * growth})


def moving_between_cells(model: Model, name: str, cells: Cells, scales: Scales, pace: float) -> Volumes:
    """`pace` is the least rate that the cells should resolve. Collective."""
    rules = EdgeRules(model, name, cells.habitats, cells.raster.neighbours)
    strip, factor = cells.strip, rules.affinity.take(cells.habitat)
    conductivity = cells.land.spread(_diffusion(model, name, cells) * factor)
    barriers = _barriers(model, name, rules, cells.raster.sides)
    east, south = strip.zeros(), strip.zeros()
    half_x, half_y = strip.zeros(np.float32), strip.zeros(np.float32)
    skew = strip.zeros(np.float32) if cells.skewed else None
    down = strip.own[0]
    step = max(8, _CELLS_AT_ONCE // strip.stride)
    # From the frame's row above the strip, whose sides towards the first row are the boundary's.
    for top in range(down.start - 1, down.stop, step):
        rows = np.s_[top : min(top + step, down.stop) + 1]
        k, cover = conductivity[rows], cells.cover[rows]
        area, aspect, slant = _geometry(cells, rows)
        inverse = np.divide(0.5, k, out=np.zeros(k.shape), where=k > 0)
        across = (1 + slant**2) / aspect
        for axis, conductance, half, ratio in ((1, east, half_x, aspect), (0, south, half_y, across)):
            half[rows] = resistance = inverse / ratio
            here, there = (np.s_[:-1, :-1], np.s_[:-1, 1:]) if axis else (np.s_[:-1], np.s_[1:])
            series = barriers.take(cover[here] * np.intp(len(barriers)) + cover[there])
            if (barriers[np.isfinite(barriers)] > 0).any():
                length = np.sqrt(np.broadcast_to(area * ratio, k.shape))
                series *= 2 / (length[here] + length[there])
            series += resistance[here]
            series += resistance[there]
            np.reciprocal(series, out=conductance[rows][here])
        if skew is not None:
            skew[rows] = inverse * slant / (2 * (1 + slant**2))
    for array in (east, south, half_x, half_y, *([] if skew is None else [skew])):
        strip.exchange(array)
    defect = _defect(cells, east, south, half_x, half_y, scales.reach(name, pace)) if cells.corrected else None
    closed = bool((rules.table("permeability") == 0).any())
    stencil = Stencil(cells.land, east, south, skew, defect)
    return Volumes(cells, factor, stencil, (half_x, half_y), closed, rules.passable)


def _diffusion(model: Model, name: str, cells: Cells) -> np.ndarray:
    written, scope = model.species[name].diffusion, model.scope
    assert written is not None and not isinstance(written, tuple)
    with together(cells.comm):
        diffusion = cells.evaluate(scope, written)
        if any(scope.needs(written, habitat) & SPACE for habitat in cells.habitats):
            cells.require_positive(diffusion, ("species", name, "diffusion"))
    return diffusion


def _barriers(model: Model, name: str, rules: EdgeRules, sides: tuple[str, ...]) -> np.ndarray:
    """What a unit length of side adds to the resistance, by the two codes of `Cells.cover` that it parts."""
    count = len(rules.habitats)
    permeability = np.zeros((count + 5,) * 2)
    permeability[:count, :count] = rules.table("permeability") * rules.affinity[:, None]
    for code, side in enumerate((None, *sides), count):
        boundary = model.species[name].boundary_on(side)
        leak = (
            model.scope.number(boundary.leak)
            if isinstance(boundary, Leak)
            else np.inf
            if boundary == "absorbing"
            else 0
        )
        permeability[:count, code] = permeability[code, :count] = leak * rules.affinity
    with np.errstate(divide="ignore"):
        return 1 / permeability


def _geometry(cells: Cells, rows: slice) -> list[np.ndarray]:
    """The area, aspect and skew in some rows of a framed array."""
    down, along = cells.strip.own
    in_raster = range(cells.rows.start + rows.start - down.start, cells.rows.start + rows.stop - down.start)
    columns = range(cells.columns.start - along.start, cells.columns.start - along.start + cells.strip.stride)
    wanted: tuple[Measure, ...] = ("area", "aspect", "skew")
    return [cells.ground.measure(what, in_raster, columns, cells.split) for what in wanted]


def _defect(
    cells: Cells, east: np.ndarray, south: np.ndarray, half_x: np.ndarray, half_y: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """`reach` is, by habitat, the distance sqrt(D / rate) over which densities change.

    Within a cell, a flux that varies linearly has less energy than two constant halves, by half (p - p')² / 3. Where
    the reach is shorter than a cell, the flux through an edge is too small by their ratio, so the weight grows with it.
    """
    steep = (
        np.append(np.maximum(1 / 3, cells.side / (2 * reach) - 1 / 6), np.zeros(5)).astype(np.float32).take(cells.cover)
    )
    a, b, c, d = half_x[:-1, :-1], half_x[:-1, 1:], half_x[1:, :-1], half_x[1:, 1:]
    corner = np.full(half_x.shape, _CORNER, np.float32)
    for (good, better), (poor, poorer) in (((a, d), (b, c)), ((b, c), (a, d))):
        row, column = np.nonzero(np.minimum(poor, poorer) > 1.1 * np.maximum(good, better))
        at = (row, column)
        real = np.minimum(good[at], better[at]) > 0
        root = np.sqrt(np.minimum(poor[at], poorer[at]) / np.where(real, np.maximum(good[at], better[at]), 1))
        # A barrier on the way round the corner, or a cell off the land, ends the singularity.
        openness = np.minimum(east[at] * (a[at] + b[at]), south[at] * (half_y[at] + half_y[row + 1, column]))
        corner[at] *= 1 + real * _KELLER * (root - 1) ** 2 / (root + _KELLER_OFFSET) * openness**4
    return defect_form(cells.strip, (east, south), (half_x, half_y), steep, corner)
