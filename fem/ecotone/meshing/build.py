"""Chooses how each kind of landscape is surveyed, meshed and deformed. gmsh and GIS load only when needed."""

from collections.abc import Callable
from typing import Literal

import numpy as np

from ecotone.errors import InputError
from ecotone.meshing.blueprint import Blueprint, Fineness, Survey
from ecotone.meshing.grids import deform_grid, is_grid, is_transfinite, mesh_grid
from ecotone.model.landscapes import Corridor, Landscape, Line, Map, Mesh, Network, Periodic, Plane


def survey(landscape: Landscape) -> Survey:
    if isinstance(landscape, Map):
        from ecotone.meshing.maps import survey_map

        return survey_map(landscape)
    if isinstance(landscape, Mesh):
        from ecotone.meshing.mesh_files import survey_mesh_file

        return survey_mesh_file(landscape)
    return Survey(landscape.habitat_names or (), landscape.side_names or (), _bounds(landscape), _cut_off(landscape))


def blueprint(landscape: Landscape, fineness: Fineness) -> Blueprint:
    result = _meshing_function(landscape)(landscape, fineness).in_curve_order()
    result.topology  # noqa: B018 (found once, here, where its errors are caught)
    return result


def deformed(original: Blueprint, reference: Landscape, landscape: Landscape) -> np.ndarray:
    """The points of the mesh that was made for `reference`, stretched to fit `landscape`."""
    if is_grid(landscape):
        return deform_grid(original, reference, landscape)
    if isinstance(landscape, Corridor | Plane) and isinstance(reference, Corridor | Plane):
        from ecotone.meshing.outlines import deform_outline

        return deform_outline(original, reference, landscape)
    raise InputError.at(("landscape",), "comes from a file, so its mesh cannot follow this parameter. Use a sweep.")


def mesher(landscape: Landscape) -> Literal["gmsh", "grid", "none"]:
    """What builds the landscape's cells."""
    if isinstance(landscape, Network):
        return "none"
    if isinstance(landscape, Map):
        from ecotone.meshing.maps import is_raster

        return "grid" if is_raster(landscape) else "gmsh"
    return "grid" if is_grid(landscape) and not is_transfinite(landscape) else "gmsh"


def _meshing_function(landscape: Landscape) -> Callable[..., Blueprint]:
    if is_grid(landscape):
        return mesh_grid
    if isinstance(landscape, Map):
        from ecotone.meshing.maps import mesh_map

        return mesh_map
    if isinstance(landscape, Mesh):
        from ecotone.meshing.mesh_files import read_mesh_file

        return read_mesh_file
    from ecotone.meshing.outlines import mesh_outline

    return mesh_outline


def _cut_off(landscape: Landscape) -> tuple[str, ...]:
    """On a tile that repeats, one might expect a shape that leaves by one side to come in by the other."""
    if not isinstance(landscape, Plane) or not (landscape.periodic or landscape.repeat != (1, 1)):
        return ()
    size, crossed = np.array(landscape.size, dtype=float), []
    for shape in landscape.shapes:
        low, high = np.reshape(shape.bounds, (2, 2))
        before, beyond = low < -1e-9 * size, high > (1 + 1e-9) * size
        crossed += [(shape.habitat, axis, bool(beyond[axis])) for axis in np.flatnonzero(before != beyond)]
    # A piece of the same habitat at the opposite side shows that the user has drawn both.
    lone = dict.fromkeys(habitat for habitat, axis, far in crossed if (habitat, axis, not far) not in crossed)
    return tuple(
        f"A shape of {habitat} reaches past a side of the tile and is cut off there. To let it go on in the next tile, "
        "draw it again at the opposite side."
        for habitat in lone
    )


def _bounds(landscape: Landscape) -> np.ndarray:
    if isinstance(landscape, Line | Periodic):
        repeat = int(landscape.repeat) if isinstance(landscape, Line) else 1
        return np.array([[0.0], [repeat * sum(float(patch.length) for patch in landscape.patches)]])
    if isinstance(landscape, Plane):
        return np.reshape(landscape.tile, (2, 2)) * np.array(landscape.repeat, dtype=float)
    if isinstance(landscape, Corridor):
        left, right = landscape.across
        half, height = float(landscape.length) / 2, max(left, right) / 2
        return np.array([[-half - left, -height], [half + right, height]])
    assert isinstance(landscape, Network)
    return np.zeros((2, 0))
