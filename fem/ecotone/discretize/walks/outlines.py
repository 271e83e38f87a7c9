"""Puts a region's rim where its outline is, and not at the nearest sides of a raster's cells.

Between a cell's centre and a region, only the way up to the outline resists (Shortley and Weller 1938, in the symmetric
form of Gibou and others 2002). The error is then of second order in the cells' size, where steps leave one of first.
"""

import numpy as np

from ecotone.discretize.volumes.cells import Cells
from ecotone.discretize.volumes.shortcuts import Shortcuts
from ecotone.discretize.walks.regions import Area, Located

_BISECTIONS = 24
_NEAREST = 1e-4  # of a cell: an outline through its very centre would give an infinite conductance


def shortcuts_to(regions: Located, cells: Cells, perfect: float) -> list[Shortcuts]:
    """Along rows and along columns. A region's cells conduct `perfect` times better than their habitat. Collective."""
    label = (cells.land.spread(regions.label + 1.0) - 1).astype(np.int16).ravel()
    free = (label < 0) & (cells.cover.ravel() < len(cells.habitats))
    outlined = np.isin(label, list(regions.outlines))
    found = []
    for step in (1, cells.strip.stride):
        entering, leaving = free[:-step] & outlined[step:], outlined[:-step] & free[step:]
        faces = np.flatnonzero(entering | leaving)
        outside = np.where(entering[faces], faces, faces + step)
        inside = 2 * faces + step - outside
        share = np.empty(len(faces))
        for number, area in regions.outlines.items():
            own = label[inside] == number
            share[own] = _crossing(area, cells, outside[own], inside[own])
        near, far = np.minimum(2 * share, 1), np.maximum(2 * share - 1, 0) * perfect
        halves = np.where(entering[faces], [near, far], [far, near]).T
        found.append(Shortcuts(faces, halves, share > 0.5 - _NEAREST))
    return found


def _crossing(area: Area, cells: Cells, outside: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """What share of the way between the centres of cells of a framed array lies before the outline."""
    corner = cells.frame_start
    start, end = (np.array(np.divmod(each, cells.strip.stride)) + corner[:, None] + 0.5 for each in (outside, inside))
    share = np.full(len(outside), 0.5)
    for halving in range(2, 2 + _BISECTIONS):
        within = area.holds(cells.ground.in_file(*(start + share * (end - start)) / cells.split))
        share += np.where(within, -1, 1) * 0.5**halving
    return share.clip(_NEAREST)
