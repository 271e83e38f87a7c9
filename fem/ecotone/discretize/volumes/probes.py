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
from ecotone.discretize.volumes.cells import SIDES, Cells
from ecotone.discretize.volumes.movement import Volumes
from ecotone.model.expressions.tangents import by_parts
from ecotone.parallel import total

_SMALL_WINDOW = 4  # cells across, below which the slopes within its cells matter
_GAUSS = 0.5 + np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 12**0.5  # exact for a cell's parabolas
_CORNERS = 0.5 + 0.4999 * np.sign(_GAUSS - 0.5)
_SAMPLES_PER_CELL, _SAMPLES = 4, (8, 1024)  # along each side of a window that lies askew to the cells


@dataclass(frozen=True)
class Reconstruction:
    """The density at points in this rank's cells. places: their fractional rows and columns.

    slope_weights: on the slope towards each side; all zero for a cell's mean.
    """

    sites: np.ndarray
    places: np.ndarray
    slope_weights: np.ndarray

    def density(self, population: Volumes, density: np.ndarray) -> np.ndarray:
        """Collective."""
        here, shares = self.towards(population)
        grid = by_parts(population.sites.land.spread, density / population.factor)
        rises = grid[*np.moveaxis(here[:, None] + SIDES, 2, 0)] - grid[*here.T][:, None]
        return density[self.sites] + (shares * rises).sum(axis=1)

    def towards(self, population: Volumes) -> tuple[np.ndarray, np.ndarray]:
        """Each one's row and column in a framed array, and the weights on the rise in w to its four neighbours."""
        cells, stencil, (half_x, half_y) = population.sites, population.stencil, population.halves
        row, column = (here := np.transpose(cells.places(self.sites)) - cells.frame_start).T
        down = half_y[row, column] * [stencil.south[row, column], stencil.south[row - 1, column]]
        along = half_x[row, column] * [stencil.east[row, column], stencil.east[row, column - 1]]
        return here, self.slope_weights * (np.vstack([down, along]) * population.factor[self.sites]).T


def mean_weights(population: Volumes, box: np.ndarray) -> np.ndarray:
    """On the sites, those that give the density at a point or its mean over a window. Collective."""
    cells, factor = population.sites, population.factor
    points, row = reconstruction_for(cells, box[None])
    shares = row.toarray()[0] / total(cells.comm, row.data)
    weights = np.bincount(points.sites, shares, len(factor)).astype(float)
    sloped = points.slope_weights.any(axis=1)
    here, rises = Reconstruction(
        sites := points.sites[sloped], points.places[sloped], points.slope_weights[sloped]
    ).towards(population)
    np.add.at(weights, sites, -(rises := rises * shares[sloped, None]).sum(axis=1) / factor[sites])
    for others, parts in cells.comm.allgather((here[:, None] + SIDES + cells.frame_start, rises)):
        beside = cells.sites_at(others.reshape(-1, 2))
        np.add.at(weights, beside[beside >= 0], parts.ravel()[beside >= 0] / factor[beside[beside >= 0]])
    return weights


def all_through(population: Volumes, window: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Gives the density in this rank's cells within a box, and at points close together round it. Collective."""
    from ecotone.meshing.maps.coordinates import in_same_turn

    cells = population.sites
    met = np.unique(reconstruction_for(cells, window[None])[0].sites)
    inner, rim = inner_rim(window, RIM_POINTS + 4 * int(total(cells.comm, len(met)) ** 0.5))
    centres = cells.ground.in_file(*(np.array(cells.places(met)) + 0.5) / cells.split)
    inside = met[within(in_same_turn(centres, cells.raster.georeference.grid_crs, window[:, 0].mean()), inner)]
    on_rim = reconstruction_for(cells, np.stack([rim, rim], axis=1))[0]
    return lambda density: np.concatenate([density[inside], on_rim.density(population, density)])


def edge_corners(cells: Cells, habitat: int) -> np.ndarray:
    """In the file's coordinates, points just inside the corners of a habitat's cells along its edges. Collective."""
    beside = np.any([np.roll(cells.cover != habitat, step, (0, 1)) for step in SIDES], axis=0)
    sites = np.flatnonzero((cells.habitat == habitat) & cells.land.of(beside[cells.strip.own]))
    places = (np.transpose(cells.places(sites))[:, None] + _CORNERS).reshape(-1, 2) / cells.split
    return np.vstack(cells.comm.allgather(cells.ground.in_file(*places.T)))


def reconstruction_for(cells: Cells, boxes: np.ndarray) -> tuple[Reconstruction, csr_array]:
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
        columns.append(before + part.point)
        weights.append(part.weight)
        before += len(part.points.sites)
    points = Reconstruction(
        *(np.concatenate([vars(part.points)[name] for _, part in kinds]) for name in vars(kinds[0][1].points))
    )
    entries = np.concatenate(weights), (np.concatenate(rows), np.concatenate(columns))
    return points, csr_array(entries, shape=(len(boxes), before))


class _Rule(NamedTuple):
    """Some points, and for each pair of a box and a point its weight."""

    points: Reconstruction
    box: np.ndarray
    point: np.ndarray
    weight: np.ndarray


def _at_points(cells: Cells, places: np.ndarray) -> _Rule:
    points, kept = _at(cells, places)
    return _Rule(points, kept, np.arange(len(kept)), np.ones(len(kept)))


def _in_parts_of_cells(cells: Cells, spans: np.ndarray) -> _Rule:
    box, sites, low, high = _covered(cells, spans)
    points, kept = _at(cells, (low[:, None] + _GAUSS * (high - low)[:, None]).reshape(-1, 2))
    part, areas = kept // len(_GAUSS), cells.weights[sites] * (high - low).prod(axis=1)
    return _Rule(points, box[part], np.arange(len(kept)), areas[part] / len(_GAUSS))


def _in_whole_cells(cells: Cells, spans: np.ndarray) -> _Rule:
    box, sites, low, high = _covered(cells, spans)
    used, point = np.unique(sites, return_inverse=True)
    points = Reconstruction(used, np.transpose(cells.places(used)) + 0.5, np.zeros((len(used), len(SIDES))))
    return _Rule(points, box, point, cells.weights[sites] * (high - low).prod(axis=1))


def _sampled(cells: Cells, boxes: np.ndarray, spans: np.ndarray) -> _Rule:
    """By the midpoint rule. A window without an area gets its mean."""
    counts = np.ceil(_SAMPLES_PER_CELL * (spans[:, 1] - spans[:, 0]).max(axis=1)).clip(*_SAMPLES).astype(int)
    steps, box = whole_points(np.zeros((len(boxes), 2), int), np.c_[counts, counts])
    sides = (boxes[:, 1] - boxes[:, 0]) / counts[:, None]
    points, kept = _at(cells, cells.split * cells.ground.place_of(boxes[box, 0] + (steps + 0.5) * sides[box]))
    box, cell = box[kept], np.transpose(cells.places(points.sites))
    origin, down, along = (cells.ground.in_file(*((cell + step) / cells.split).T) for step in ((0, 0), (1, 0), (0, 1)))
    cell_in_file = abs(np.linalg.det(np.stack([down - origin, along - origin], axis=1)))
    areas = abs(sides.prod(axis=1))[box] * cells.weights[points.sites] / cell_in_file
    return _Rule(points, box, np.arange(len(kept)), np.where(areas > 0, areas, 1 / counts[box] ** 2))


def _covered(cells: Cells, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """For each cell of this rank's land that a span meets: the span, the site, and the corners of what they share."""
    own = np.array([[cells.rows.start, cells.columns.start], [cells.rows.stop, cells.columns.stop]])
    spans = spans.clip(*own)
    cell, box = whole_points(np.floor(spans[:, 0]).astype(int), np.ceil(spans[:, 1]).astype(int))
    sites = cells.sites_at(cell)
    box, cell = box[sites >= 0], cell[sites >= 0]
    return box, sites[sites >= 0], np.maximum(cell, spans[box, 0]), np.minimum(cell + 1, spans[box, 1])


def _at(cells: Cells, places: np.ndarray) -> tuple[Reconstruction, np.ndarray]:
    """Of the fractional rows and columns that lie on this rank's land, and which those are.

    In smooth parts two-point fluxes overstate the curvature threefold. The check keeps that, so that it shows.
    """
    first, last = np.transpose([[part.start, part.stop] for part in cells.raster.land]) * cells.split
    kept = np.flatnonzero(((first - 1e-6 <= places) & (places <= last + 1e-6)).all(axis=1))
    within = np.floor(places[kept]).clip(first, last - 1).astype(int)
    sites = cells.sites_at(within)
    kept, within, sites = kept[sites >= 0], within[sites >= 0], sites[sites >= 0]
    offsets = (places[kept] - within - 0.5) @ SIDES.T
    inner = within + (places[kept] - within).clip(1e-6, 1 - 1e-6)  # so that a raster is read in the same cell
    return Reconstruction(sites, inner, offsets + (offsets**2 - 1 / 12) * (3 if cells.checking else 1)), kept
