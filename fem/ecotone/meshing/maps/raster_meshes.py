"""A quadrilateral for each of a raster's cells, for finite elements."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ecotone.meshing.core.cells import as_pairs
from ecotone.meshing.core.coarse_mesh import CoarseMesh
from ecotone.meshing.core.topology import curve_order
from ecotone.meshing.maps.coordinates import in_expressions
from ecotone.meshing.shapes.drawing import OUTSIDE

if TYPE_CHECKING:
    from ecotone.meshing.maps.rasters import RasterMap


class _Cells(CoarseMesh):
    def in_curve_order(self) -> CoarseMesh:
        """By x and y, so that correcting a map's lengths leaves the cells' numbers, and so checkpoints, as they are."""
        assert self.georeference is not None
        order = curve_order(in_expressions(self.points, self.georeference)[self.cells].mean(axis=1))
        return self.reordered(order)


def quadrilaterals(raster: "RasterMap") -> tuple[CoarseMesh, float]:
    """With rows and columns turned to run up and to the right; and the longest side of a cell."""
    turn = np.s_[:: raster.turn[0], :: raster.turn[1]]
    habitat = raster.all_habitats()[turn]
    grid = raster.ground.at(*np.meshgrid(raster.columns, raster.rows))[turn]
    row, column = np.nonzero(habitat != OUTSIDE)
    stride = grid.shape[1]
    corners = (row * stride + column)[:, None] + np.array([0, 1, stride, stride + 1])
    used = np.zeros(grid.size, dtype=bool)
    used[corners] = True
    cells = (np.cumsum(used) - 1)[corners]
    sides = {
        "left": cells[column == column.min()][:, [0, 2]],
        "right": cells[column == column.max()][:, [1, 3]],
        "bottom": cells[row == row.min()][:, [0, 1]],
        "top": cells[row == row.max()][:, [2, 3]],
    }
    points, habitat = as_pairs(grid.ravel()[used]), habitat[row, column].astype(np.int32)
    coarse_mesh = _Cells("quadrilateral", points, cells, habitat, raster.names, sides, georeference=raster.georeference)
    if raster.landscape.barriers:
        from ecotone.meshing.maps.barriers import between_centres

        coarse_mesh = replace(coarse_mesh, barriers=between_centres(coarse_mesh, raster.barrier_segments))
    nominal = raster.ground.nominal(*np.meshgrid(raster.columns, raster.rows))
    return coarse_mesh, max(float(abs(np.diff(nominal, axis=axis)).max()) for axis in (0, 1))
