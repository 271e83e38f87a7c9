"""gmsh's structured meshes of lines and square corridors: a transfinite curve or surface for each block.

They are built with cells of unit size, and then stretched onto graded lines. So the points of a sweep share one mesh
for as long as its blocks keep their numbers of cells, and no rounding in gmsh reaches the results.
"""

import functools
from itertools import pairwise
from typing import Any

import numpy as np

from ecotone.meshing.gmsh_session import gmsh_session
from ecotone.meshing.shapes.drawing import OUTSIDE

_KEPT_MESHES = 256  # enough for the sizes that a sweep in two lengths passes through
_KEPT_BELOW = 20_000  # cells, so that all those together stay small
_MOST_CURVES = 500  # a curve costs gmsh as much as 100 cells, so past this one curve takes several patches
_SEGMENT, _QUADRANGLE = 1, 3  # gmsh's element types

type Ends = tuple[tuple[int, ...], ...]


def transfinite_cells(ends: Ends, habitat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells and their habitats, for blocks that end at these grid lines along each axis.

    Cells, and the nodes that they list in Basix's order, are numbered along the grid with the last axis fastest.
    """
    small = np.prod([along[-1] for along in ends]) < _KEPT_BELOW
    return (_kept if small else _meshed)(ends, tuple(habitat.ravel().tolist()))


def _meshed(ends: Ends, habitats: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    dimension, shape = len(ends), [along[-1] + 1 for along in ends]
    with gmsh_session(("landscape",), "Use a larger numerics.cell_size.") as gmsh:
        gmsh.option.setNumber("Geometry.AutoCoherence", 0)
        (_draw_curves if dimension == 1 else _draw_surfaces)(gmsh.model.geo, ends, habitats)
        gmsh.model.geo.synchronize()
        gmsh.model.mesh.generate(dimension)
        tags, places, _ = gmsh.model.mesh.getNodes(returnParametricCoord=False)
        elements = gmsh.model.mesh.getElementsByType(_SEGMENT if dimension == 1 else _QUADRANGLE)[1]
    on_grid = np.zeros((int(tags.max()) + 1, dimension), dtype=np.int64)
    on_grid[tags] = np.rint(places.reshape(-1, 3)[:, :dimension])
    cells = np.sort(np.ravel_multi_index(tuple(on_grid[elements].T), shape).reshape(-1, 2**dimension))
    cells = cells[np.argsort(cells[:, 0])]
    block = (
        np.searchsorted(along, first, side="right") - 1
        for along, first in zip(ends, np.unravel_index(cells[:, 0], shape), strict=True)
    )
    habitat = np.reshape(habitats, [len(along) - 1 for along in ends])[tuple(block)]
    return cells if dimension == 1 else cells[:, [0, 2, 1, 3]], habitat


_kept = functools.lru_cache(maxsize=_KEPT_MESHES)(_meshed)


def _draw_curves(geo: Any, ends: Ends, _habitats: tuple[int, ...]) -> None:
    breaks = [*ends[0][: -1 : 1 + len(ends[0]) // _MOST_CURVES], ends[0][-1]]
    points = [geo.addPoint(x, 0, 0, tag=tag) for tag, x in enumerate(breaks, 1)]
    for (start, end), cells in zip(pairwise(points), np.diff(breaks).tolist(), strict=True):
        geo.mesh.setTransfiniteCurve(geo.addLine(start, end, start), cells + 1)


def _draw_surfaces(geo: Any, ends: Ends, habitats: tuple[int, ...]) -> None:
    @functools.cache
    def point(x: int, y: int) -> int:
        return geo.addPoint(x, y, 0)

    @functools.cache
    def curve(x0: int, y0: int, x1: int, y1: int) -> int:
        tag = geo.addLine(point(x0, y0), point(x1, y1))
        geo.mesh.setTransfiniteCurve(tag, x1 - x0 + y1 - y0 + 1)
        return tag

    blocks = ((across, up) for across in pairwise(ends[0]) for up in pairwise(ends[1]))
    for ((x0, x1), (y0, y1)), habitat in zip(blocks, habitats, strict=True):
        if habitat != OUTSIDE:
            loop = [curve(x0, y0, x1, y0), curve(x1, y0, x1, y1), -curve(x0, y1, x1, y1), -curve(x0, y0, x0, y1)]
            surface = geo.addPlaneSurface([geo.addCurveLoop(loop)])
            geo.mesh.setTransfiniteSurface(surface)
            geo.mesh.setRecombine(2, surface)
