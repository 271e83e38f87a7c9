"""A species' movement between a raster's cells, by finite volumes with two-point fluxes.

The unknown is w = density / affinity. With the conductivity k = diffusion * affinity, half a cell resists a flux by
1 / (2 k aspect), and the flux through a side is the fall in w over the sum of the two halves and any barrier between.

Two-point fluxes carry too little: the energy w.Kw is below the true one. The defect adds what a continuous
reconstruction of the cells' means would have besides. The gap between the two schemes gives the error estimate.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ecotone.discretize.currents import turning_notice
from ecotone.discretize.kinetics import Densities
from ecotone.discretize.scales.typical import Scales
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.drift import blur_again, fit_exponentials, open_outflows, peclet_numbers
from ecotone.discretize.volumes.lines import Killing, bar
from ecotone.discretize.volumes.shortcuts import Shortcuts
from ecotone.discretize.volumes.stepped_stencil import SteppedStencil
from ecotone.errors import InputError
from ecotone.model.expressions.tangents import by_parts, reciprocal
from ecotone.model.model import Model
from ecotone.model.species.movement import EdgeRules
from ecotone.parallel import anywhere
from ecotone.solvers.operators.stencil import StencilOperator
from ecotone.stencil.operator import Links, Stencil, defect_form

if TYPE_CHECKING:
    from ecotone.discretize.volumes.responses import CellResponse
    from ecotone.meshing.maps.ground import Measure

# With s the root of the contrast, a link of poor (s - 1)² / (s + this) gives a checkerboard its true conductance to 2%.
_KELLER_OFFSET = 1.2
_PLAIN_LINKS = 0.9  # the plain scheme's links are weaker, so that the gap shows how much they matter
_LEAST_CONTRAST = 1.3  # below it a link is under 1% of a side
_CELLS_AT_ONCE = 60_000  # whose temporary arrays stay in the cache


@dataclass(frozen=True, eq=False)
class Volumes:
    """As `Population`, with one unknown for each site. All is collective.

    halves: framed arrays of the resistance of half a cell, along a row and along a column.
    response: the part of its movement that depends on densities. The stencil is then only a typical one; see `among`.
    scale: if the unknowns are not w itself, w over them.
    """

    sites: Cells
    factor: np.ndarray
    stencil: Stencil
    halves: tuple[np.ndarray, np.ndarray]
    closed: bool
    passable: np.ndarray
    notice: str = ""
    killing: Killing | None = None
    response: "CellResponse | None" = None
    scale: np.ndarray | None = None
    gain = 0.0

    @property
    def terms(self) -> tuple["CellResponse", ...]:
        return (self.response,) if self.response else ()

    def among(self, densities: Densities, time: float = 0.0, clip: bool = True) -> "Volumes":
        """With all its movement in K, as that is at these densities."""
        if self.response is None:
            return self
        return replace(self.response.frozen(densities, time, clip), factor=self.factor, scale=self.scale)

    def deaths_on_lines(self, label: np.ndarray | None = None) -> np.ndarray:
        return self.killing.at_sites(self.sites.land, label) / self.mass if self.killing else np.zeros(len(self.mass))

    def fluxes(self, state: np.ndarray) -> np.ndarray:
        """Along the rows and down the columns, the mean of those through a cell's opposite sides, for a unit width."""
        cells, stencil, found = self.sites, self.stencil, []
        grid, area, aspect = cells.land.spread(state), cells.measure("area"), cells.measure("aspect")
        sides = zip((1, grid.shape[1]), (stencil.east, stencil.south), (aspect, 1 / aspect), strict=True)
        for axis, (step, conductance, shape) in enumerate(sides):
            flux, here, there = np.zeros(grid.size), grid.ravel()[:-step], grid.ravel()[step:]
            carried = 0.0 if stencil.tilt is None else stencil.tilt[axis].ravel()[:-step] * (here + there)
            through = conductance.ravel()[:-step] * (here - there + carried)
            flux[step:-step] = through[step:] + through[:-step]
            found.append(cells.land.of(flux.reshape(grid.shape)[cells.strip.own] / (2 * np.sqrt(area * shape))))
        return np.array(found)

    def with_mass(self, mass: np.ndarray) -> "Volumes":
        """The same population, in unknowns that are scaled to have this mass."""
        if not anywhere(self.sites.comm, not np.array_equal(mass, self.mass)):
            return self
        return replace(self, factor=mass / self.sites.weights, scale=mass / self.mass)

    @property
    def symmetric(self) -> bool:
        return self.stencil.tilt is None and self.response is None and self.scale is None

    @property
    def moves_everywhere(self) -> bool:
        return not anywhere(self.sites.comm, not self.sites.land.of(self.halves[0][self.sites.strip.own]).all())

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
        return by_parts(self.stencil.times, state if self.scale is None else self.scale * state)

    def operator(self, growth: np.ndarray | None = None) -> StencilOperator:
        local = {} if growth is None else {(0, 0): self.mass * growth}
        return StencilOperator(self.mass, (self.stencil,), local, self.scale)


def moving_between_cells(
    model: Model,
    name: str,
    cells: Cells,
    scales: Scales,
    rate_scale: float,
    diffusion: np.ndarray | None = None,
    pulls: Sequence[np.ndarray] | None = None,
    shortcuts: Sequence[Shortcuts] = (),
) -> Volumes:
    """Collective.

    rate_scale: the least rate that the cells should resolve. diffusion: at the sites, in place of the model's.
    pulls: by side, the Péclet numbers of a taxis towards it. shortcuts: by axis.
    """
    movement, strip = model.movement[name], cells.strip
    rules = movement.edges(cells.habitats, cells.raster.neighbours)
    if rules.loops:
        raise InputError(
            f'The jumps of {name} cease to follow from affinities, which needs numerics.scheme = "elements".'
        )
    factor, diffusion = rules.affinity[cells.habitat], cells.diffusion(model, name) if diffusion is None else diffusion
    mobile = np.array([movement.moves_in(habitat) for habitat in cells.habitats])
    barriers = _barriers(rules, movement.leaks((None, *cells.raster.sides)), mobile)
    peclet, outward = _peclet_numbers(model, name, cells, diffusion, pulls)
    given = diffusion, factor, barriers, peclet, *rules.barriers.values(), *rules.deaths_at_barriers.values()
    stepped = any(np.iscomplexobj(each) for each in given if each is not None)
    east, south, halves, skew = _conductances(cells, by_parts(cells.land.spread, diffusion * factor), barriers, stepped)
    killing = bar(cells, rules, (east, south), halves) if rules.barriers else None
    loss = killing.at_sites(cells.land) if killing else None
    links = _corner_links(cells, east, south, *halves, peclet)
    tilt, steps = None, (1, strip.stride)
    shorter = [each.conductances((east, south)[axis], halves[axis], steps[axis]) for axis, each in enumerate(shortcuts)]
    if peclet is not None:
        tilt = np.array([*map(fit_exponentials, (east, south), halves, peclet, steps, outward)])
        if cells.checking:
            blur_again(east, tilt[0])
            blur_again(south, tilt[1])
        if movement.drifts:
            open_outflows(model, name, cells, (east, south), halves, peclet, tilt)
    for axis, (each, conductances) in enumerate(zip(shortcuts, shorter, strict=True)):
        if tilt is not None and peclet is not None:
            conductances, tilts = each.with_drift(conductances, halves[axis], peclet[axis], steps[axis])
            tilt[axis].flat[each.faces] = tilts
        (east, south)[axis].flat[each.faces] = conductances
    if tilt is not None or shortcuts:
        for array in (east, south, *(() if tilt is None else tilt)):
            strip.exchange(array)
    bend = _bend(cells, scales.reach(name, rate_scale)) if cells.corrected and mobile.any() else None
    if stepped:
        stencil: Stencil = SteppedStencil(
            cells.land, east, south, links, skew, tilt=tilt, loss=loss, halves=halves, bend=bend
        )
    else:
        defect = None if bend is None else defect_form(strip, _along_sides(cells, east, south, shortcuts), halves, bend)
        stencil = Stencil(cells.land, east, south, links, skew if mobile.any() else None, defect, tilt, loss)
    closed = bool((rules.table("permeability") == 0).any()) or 0 in rules.barriers.values() or not mobile.all()
    notice = turning_notice(model, name, cells.habitats, cells.georeference)
    return Volumes(cells, factor, stencil, halves, closed, rules.passable, notice, killing)


def _peclet_numbers(
    model: Model, name: str, cells: Cells, diffusion: np.ndarray, pulls: Sequence[np.ndarray] | None
) -> tuple[np.ndarray | None, Sequence[np.ndarray | None]]:
    """Framed arrays by axis: of the pull along it, and of that towards both its sides."""
    peclet = peclet_numbers(model, name, cells, diffusion) if model.movement[name].drifts else None
    if pulls is None:
        return peclet, (None, None)
    below, above, right, left = (by_parts(cells.land.spread, each) for each in pulls)
    along = np.array([right - left, below - above]) / 2
    return along if peclet is None else peclet + along, ((right + left) / 2, (below + above) / 2)


def _conductances(
    cells: Cells, conductivity: np.ndarray, barriers: np.ndarray, stepped: bool
) -> tuple[np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray], np.ndarray | None]:
    """Framed arrays: towards the next column and the next row, the half cells' resistances, and any skew."""
    strip, (double, single) = cells.strip, (complex, complex) if stepped else (float, np.float32)
    east, south, barriers = strip.zeros(double), strip.zeros(double), barriers.astype(double)
    half_x, half_y = strip.zeros(single), strip.zeros(single)
    skew = strip.zeros(single) if cells.skewed else None
    down = strip.own[0]
    step = max(8, _CELLS_AT_ONCE // strip.stride)
    # From the frame's row above the strip, whose sides towards the first row are the boundary's.
    for top in range(down.start - 1, down.stop, step):
        rows = np.s_[top : min(top + step, down.stop) + 1]
        k, cover = conductivity[rows], cells.cover[rows]
        area, aspect, slant = _geometry(cells, rows)
        inverse = np.divide(0.5, k, out=np.zeros_like(k), where=k > 0)
        across = (1 + slant**2) / aspect
        for axis, conductance, half, ratio in ((1, east, half_x, aspect), (0, south, half_y, across)):
            half[rows] = resistance = inverse / ratio
            here, there = (np.s_[:-1, :-1], np.s_[:-1, 1:]) if axis else (np.s_[:-1], np.s_[1:])
            series = barriers.take(cover[here] * np.intp(len(barriers)) + cover[there])
            if barriers[np.isfinite(barriers)].any():
                length = np.sqrt(np.broadcast_to(area * ratio, k.shape))
                np.multiply(series, 2 / (length[here] + length[there]), out=series, where=np.isfinite(series))
            series += resistance[here]
            series += resistance[there]
            conductance[rows][here] = reciprocal(series)
        if skew is not None:
            skew[rows] = inverse * slant / (2 * (1 + slant**2))
    for array in (east, south, half_x, half_y, *([] if skew is None else [skew])):
        strip.exchange(array)
    return east, south, (half_x, half_y), skew


def _along_sides(cells: Cells, east: np.ndarray, south: np.ndarray, shortcuts: Sequence[Shortcuts]) -> list[np.ndarray]:
    """The conductances by which the defect ties neighbours' drops. Along a slanting outline, those rightly differ."""
    if not shortcuts:
        return [east, south]
    result = [east.copy(), south.copy()]
    for conductance, each in zip(result, shortcuts, strict=True):
        conductance.flat[each.faces] = 0
        cells.strip.exchange(conductance)
    return result


def _barriers(rules: EdgeRules, leaks: np.ndarray, mobile: np.ndarray) -> np.ndarray:
    """What a unit length of side adds to the resistance, by the two codes of `Cells.cover` that it parts."""
    count = len(rules.habitats)
    permeability = np.zeros((count + 5,) * 2, np.result_type(leaks, rules.affinity))
    with np.errstate(invalid="ignore"):  # infinity has no tangent
        permeability[:count] = np.c_[rules.table("permeability"), np.tile(leaks, (count, 1))] * rules.affinity[:, None]
    permeability[np.flatnonzero(~mobile)] = 0
    permeability[count:, :count] = permeability[:count, count:].T
    return reciprocal(permeability)


def _geometry(cells: Cells, rows: slice) -> list[np.ndarray]:
    """The area, aspect and skew in some rows of a framed array."""
    down, along = cells.strip.own
    in_raster = range(cells.rows.start + rows.start - down.start, cells.rows.start + rows.stop - down.start)
    columns = range(cells.columns.start - along.start, cells.columns.start - along.start + cells.strip.stride)
    wanted: tuple[Measure, ...] = ("area", "aspect", "skew")
    return [cells.ground.measure(what, in_raster, columns, cells.split) for what in wanted]


def _bend(cells: Cells, reach: np.ndarray) -> np.ndarray:
    """A framed array of the defect's weight within each cell, given each habitat's reach.

    A flux that varies linearly has less energy than two constant halves, by half (p - p')² / 3. Where the reach is
    shorter than a cell, the flux through an edge is too small by their ratio, so the weight grows with it.
    """
    by_habitat = np.maximum(1 / 3, cells.side / (2 * reach) - 1 / 6)
    return np.append(by_habitat, np.zeros(5)).astype(np.float32)[cells.cover]


def _corner_links(
    cells: Cells, east: np.ndarray, south: np.ndarray, half_x: np.ndarray, half_y: np.ndarray, peclet: np.ndarray | None
) -> Links:
    """Two good cells that meet at a corner between two poor ones conduct sqrt(good * poor) through it (Keller 1987).

    Their sides give only about 2 poor, however fine the cells, so a link between the two makes up the rest.
    """
    stride, flat, found = cells.strip.stride, half_x.ravel(), []
    east, south, half_y = east.ravel(), south.ravel(), half_y.ravel()
    steps = np.array([0, stride + 1, 1, stride])
    first, last = (cells.strip.own[0].start - 1) * stride, cells.strip.own[0].stop * stride
    for order in (steps, steps[::-1]):
        one, other, beside, opposite = (flat[first + step : last + step] for step in order)
        at = first + np.flatnonzero(np.minimum(beside, opposite) > _LEAST_CONTRAST * np.maximum(one, other))
        # A barrier on the way round the corner, or a cell off the land, ends the singularity.
        sides = (east, flat, 0, 1), (east, flat, stride, 1), (south, half_y, 0, stride), (south, half_y, 1, stride)
        shares = [side[at + start] * (half[at + start] + half[at + start + step]) for side, half, start, step in sides]
        at = at[(np.min(shares, axis=0) > 0.9) & (flat[at + order[0]] > 0) & (flat[at + order[1]] > 0)]
        conductivity = 0.5 / np.sqrt(flat[at + order[:, None]].astype(east.dtype) * half_y[at + order[:, None]])
        poor = conductivity[2:].max(axis=0)
        root = np.sqrt(conductivity[:2].min(axis=0) / poor)
        conductance = poor * (root - 1) ** 2 / (root + _KELLER_OFFSET) * (1.0 if cells.corrected else _PLAIN_LINKS)
        one, other, tilt = at + order[0], at + order[1], np.zeros(len(at))
        if peclet is not None:
            along, down = peclet.reshape(2, -1)[:, (one, other)].sum(axis=1)
            tilt = np.tanh((along + down if order is steps else along - down) / 2)
        found += [(one, other, conductance, tilt), (other, one, conductance, -tilt)]
    return Links.among(cells.land, *map(np.concatenate, zip(*found, strict=True)))
