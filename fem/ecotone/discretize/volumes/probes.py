"""The density at points within a raster's cells, and over windows.

Within a cell, w is the parabola along each axis that has its mean and its slopes towards the two sides. Those slopes
follow from the fluxes, so beside an edge they depend on how the species moves.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ecotone.discretize.boxes import RIM_POINTS, as_boxes, inner_rim, whole_points, within
from ecotone.discretize.sites import off_the_landscape
from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.movement import Volumes
from ecotone.errors import InputError, Place
from ecotone.model.expressions.tangents import by_parts
from ecotone.model.questions.checks import probe_mistakes
from ecotone.parallel import total

_SMALL_WINDOW = 4  # cells across, below which the slopes within its cells matter
_GAUSS = 0.5 + np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 12**0.5  # exact for a cell's parabolas
_SAMPLES_PER_CELL, _SAMPLES = 4, (8, 1024)  # along each side of a window that lies askew to the cells
_SIDES = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])  # the steps in row and column to a cell's neighbours


@dataclass(frozen=True)
class Spots:
    """Points in this rank's cells. places: their fractional rows and columns.

    leaning: on the slope towards each side; all zero for a cell's mean.
    """

    sites: np.ndarray
    places: np.ndarray
    leaning: np.ndarray

    def density(self, population: Volumes, density: np.ndarray) -> np.ndarray:
        """Collective."""
        here, shares = self.towards(population)
        grid = by_parts(population.sites.land.spread, density / population.factor)
        rises = grid[*np.moveaxis(here[:, None] + _SIDES, 2, 0)] - grid[*here.T][:, None]
        return density[self.sites] + (shares * rises).sum(axis=1)

    def towards(self, population: Volumes) -> tuple[np.ndarray, np.ndarray]:
        """Each one's row and column in a framed array, and the weights on the rise in w to its four neighbours."""
        cells, stencil, (half_x, half_y) = population.sites, population.stencil, population.halves
        row, column = (here := np.transpose(cells.places(self.sites)) - cells.frame_start).T
        down = half_y[row, column] * [stencil.south[row, column], stencil.south[row - 1, column]]
        along = half_x[row, column] * [stencil.east[row, column], stencil.east[row, column - 1]]
        return here, self.leaning * (np.vstack([down, along]) * population.factor[self.sites]).T


def cell_probe(population: Volumes, where: float | tuple[float, ...], place: Place) -> np.ndarray:
    """As `probe_weights`. Collective."""
    cells, factor = population.sites, population.factor
    spots, shares = spots_in(cells, where, place)
    weights = np.bincount(spots.sites, shares, len(factor)).astype(float)
    leans = spots.leaning.any(axis=1)
    here, rises = Spots(sites := spots.sites[leans], spots.places[leans], spots.leaning[leans]).towards(population)
    np.add.at(weights, sites, -(rises := rises * shares[leans, None]).sum(axis=1) / factor[sites])
    for others, parts in cells.comm.allgather((here[:, None] + _SIDES + cells.frame_start, rises)):
        beside = cells.sites_at(others.reshape(-1, 2))
        np.add.at(weights, beside[beside >= 0], parts.ravel()[beside >= 0] / factor[beside[beside >= 0]])
    return weights


def all_through(population: Volumes, window: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Gives the density in this rank's cells within a box, and at points close together round it. Collective."""
    from ecotone.meshing.maps.coordinates import in_same_turn

    cells = population.sites
    met = np.unique(spots_for(cells, window[None])[0].sites)
    inner, rim = inner_rim(window, RIM_POINTS + 4 * int(total(cells.comm, len(met)) ** 0.5))
    centres = cells.ground.in_file(*(np.array(cells.places(met)) + 0.5) / cells.split)
    inside = met[within(in_same_turn(centres, cells.raster.georeference.grid_crs, window[:, 0].mean()), inner)]
    on_rim = spots_for(cells, np.stack([rim, rim], axis=1))[0]
    return lambda density: np.concatenate([density[inside], on_rim.density(population, density)])


def spots_in(cells: Cells, where: float | tuple[float, ...], place: Place) -> tuple[Spots, np.ndarray]:
    """Those that stand for a point or a window, and their shares in its mean. Collective."""
    numbers = np.atleast_1d(np.array(where, dtype=float))
    if mistakes := list(probe_mistakes(place, len(numbers), 2)):
        raise InputError(mistakes)
    spots, weights = spots_for(cells, np.resize(numbers, (1, 2, 2)))
    shares = weights.toarray()[0]
    if not (found := total(cells.comm, shares)) > 0:
        raise off_the_cells(cells, numbers, place)
    return spots, shares / found


def off_the_cells(cells: Cells, numbers: np.ndarray, place: Place) -> InputError:
    corners = np.meshgrid(*([part.start, part.stop] for part in cells.raster.land))
    return off_the_landscape(place, numbers, cells.ground.in_file(*corners).reshape(-1, 2), on_map=True)


def spots_for(cells: Cells, boxes: np.ndarray) -> tuple[Spots, csr_array]:
    """Those on this rank's land that stand for boxes in the file's coordinates, and a row of weights for each box.

    A row gives the integral over a window, or the density at a point, whose two corners are the same.
    """
    centres = boxes.mean(axis=1)
    boxes = boxes + (cells.in_same_turn(centres) - centres)[:, None]
    corners = boxes[:, [[0, 0], [0, 1], [1, 0], [1, 1]], [0, 1]]
    spans = as_boxes(cells.split * cells.ground.place_of(corners))
    _, skew, _, other_skew, *_ = cells.ground.transform
    is_point = (boxes[:, 0] == boxes[:, 1]).all(axis=1)
    is_upright = (boxes[:, 0] != boxes[:, 1]).all(axis=1) & (skew == other_skew == 0)
    is_small = (spans[:, 1] - spans[:, 0]).max(axis=1) < _SMALL_WINDOW
    kinds = (
        (is_point, _at_points(cells, spans[is_point, 0])),
        (small := is_upright & is_small, _in_parts_of_cells(cells, spans[small])),
        (large := is_upright & ~is_small, _in_whole_cells(cells, spans[large])),
        (askew := ~is_point & ~is_upright, _sampled(cells, boxes[askew], spans[askew])),
    )
    rows, columns, weights, before = [], [], [], 0
    for chosen, part in kinds:
        rows.append(np.flatnonzero(chosen)[part.box])
        columns.append(before + part.spot)
        weights.append(part.weight)
        before += len(part.spots.sites)
    spots = Spots(*(np.concatenate([vars(part.spots)[name] for _, part in kinds]) for name in vars(kinds[0][1].spots)))
    entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
    return spots, csr_array(entries, shape=(len(boxes), before))


class _Rule(NamedTuple):
    """Some spots, and for each pair of a box and a spot its weight."""

    spots: Spots
    box: np.ndarray
    spot: np.ndarray
    weight: np.ndarray


def _at_points(cells: Cells, places: np.ndarray) -> _Rule:
    spots, kept = _at(cells, places)
    return _Rule(spots, kept, np.arange(len(kept)), np.ones(len(kept)))


def _in_parts_of_cells(cells: Cells, spans: np.ndarray) -> _Rule:
    box, sites, low, high = _covered(cells, spans)
    spots, kept = _at(cells, (low[:, None] + _GAUSS * (high - low)[:, None]).reshape(-1, 2))
    part, areas = kept // len(_GAUSS), cells.weights[sites] * (high - low).prod(axis=1)
    return _Rule(spots, box[part], np.arange(len(kept)), areas[part] / len(_GAUSS))


def _in_whole_cells(cells: Cells, spans: np.ndarray) -> _Rule:
    box, sites, low, high = _covered(cells, spans)
    used, spot = np.unique(sites, return_inverse=True)
    spots = Spots(used, np.transpose(cells.places(used)) + 0.5, np.zeros((len(used), len(_SIDES))))
    return _Rule(spots, box, spot, cells.weights[sites] * (high - low).prod(axis=1))


def _sampled(cells: Cells, boxes: np.ndarray, spans: np.ndarray) -> _Rule:
    """By the midpoint rule. A window without an area gets its mean."""
    counts = np.ceil(_SAMPLES_PER_CELL * (spans[:, 1] - spans[:, 0]).max(axis=1)).clip(*_SAMPLES).astype(int)
    steps, box = whole_points(np.zeros((len(boxes), 2), int), np.c_[counts, counts])
    sides = (boxes[:, 1] - boxes[:, 0]) / counts[:, None]
    spots, kept = _at(cells, cells.split * cells.ground.place_of(boxes[box, 0] + (steps + 0.5) * sides[box]))
    box, cell = box[kept], np.transpose(cells.places(spots.sites))
    origin, down, along = (cells.ground.in_file(*((cell + step) / cells.split).T) for step in ((0, 0), (1, 0), (0, 1)))
    cell_in_file = abs(np.linalg.det(np.stack([down - origin, along - origin], axis=1)))
    areas = abs(sides.prod(axis=1))[box] * cells.weights[spots.sites] / cell_in_file
    return _Rule(spots, box, np.arange(len(kept)), np.where(areas > 0, areas, 1 / counts[box] ** 2))


def _covered(cells: Cells, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each cell of this rank's land that a span meets: the span, the site, and the corners of what they share."""
    own = np.array([[cells.rows.start, cells.columns.start], [cells.rows.stop, cells.columns.stop]])
    spans = spans.clip(*own)
    cell, box = whole_points(np.floor(spans[:, 0]).astype(int), np.ceil(spans[:, 1]).astype(int))
    sites = cells.sites_at(cell)
    box, cell = box[sites >= 0], cell[sites >= 0]
    return box, sites[sites >= 0], np.maximum(cell, spans[box, 0]), np.minimum(cell + 1, spans[box, 1])


def _at(cells: Cells, places: np.ndarray) -> tuple[Spots, np.ndarray]:
    """Of the fractional rows and columns that lie on this rank's land, and which those are.

    In smooth parts two-point fluxes overstate the curvature threefold. The check keeps that, so that it shows.
    """
    first, last = np.transpose([[part.start, part.stop] for part in cells.raster.land]) * cells.split
    kept = np.flatnonzero(((first - 1e-6 <= places) & (places <= last + 1e-6)).all(axis=1))
    within = np.floor(places[kept]).clip(first, last - 1).astype(int)
    sites = cells.sites_at(within)
    kept, within, sites = kept[sites >= 0], within[sites >= 0], sites[sites >= 0]
    offsets = (places[kept] - within - 0.5) @ _SIDES.T
    inner = within + (places[kept] - within).clip(1e-6, 1 - 1e-6)  # so that a raster is read in the same cell
    return Spots(sites, inner, offsets + (offsets**2 - 1 / 12) * (3 if cells.checking else 1)), kept
