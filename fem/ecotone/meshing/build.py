"""How each kind of landscape is surveyed, meshed and deformed. gmsh and GIS load only when needed."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple, NoReturn

import numpy as np

from ecotone.errors import InputError
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.shapes.grids import deform_grid, is_transfinite, mesh_grid
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.landscape import Landscape
from ecotone.model.landscapes.rivers import River

type Tool = Literal["gmsh", "grid", "none"]


def _as_described(landscape: Landscape) -> Survey:
    return Survey(landscape.habitat_names or (), landscape.side_names or (), landscape.bounds, landscape.notes)


def _no_mesh(*_: object) -> NoReturn:
    raise InputError.at(("landscape",), "is a network, which has no mesh.")


def _rigid(*_: object) -> NoReturn:
    raise InputError.at(("landscape",), "comes from a file, so its mesh cannot follow this parameter. Use a sweep.")


class Mesher(NamedTuple):
    """For the landscapes of one `meshed_as`, the work behind `coarse_mesh`, `deformed`, `survey` and `mesher`."""

    mesh: Callable[[Any, Fineness], CoarseMesh]
    deform: Callable[[CoarseMesh, Any, Any], np.ndarray] = _rigid
    survey: Callable[[Any], Survey] = _as_described
    tool: Callable[[Any], Tool] = lambda _: "gmsh"


def _mesher_of(landscape: Landscape) -> Mesher:
    if own := getattr(landscape, "own_mesher", None):  # as one with converted parcels has
        return own
    match landscape.meshed_as:
        case "grid":
            return Mesher(mesh_grid, deform_grid, tool=lambda grid: "gmsh" if is_transfinite(grid) else "grid")
        case "outline":
            from ecotone.meshing.shapes.outlines import deform_outline, mesh_outline

            return Mesher(mesh_outline, deform_outline)
        case "map":
            from ecotone.meshing.maps import deform_map, is_raster, mesh_map, survey_map

            if getattr(landscape, "shapes", None):
                return Mesher(mesh_map, deform_map, survey_map)
            return Mesher(mesh_map, survey=survey_map, tool=lambda cover: "grid" if is_raster(cover) else "gmsh")
        case "file":
            from ecotone.meshing.files.mesh_files import read_mesh_file, survey_mesh_file

            return Mesher(read_mesh_file, survey=survey_mesh_file)
        case "river":
            from ecotone.meshing.rivers.reaches import deform_river, mesh_river, survey_river

            return Mesher(mesh_river, deform_river, survey_river)
        case "none":
            return Mesher(_no_mesh, tool=lambda _: "none")


def survey(landscape: Landscape) -> Survey:
    """Every rank surveys a landscape that is no file, and so loads no mesher for it."""
    return _mesher_of(landscape).survey(landscape) if landscape.from_file else _as_described(landscape)


def coarse_mesh(landscape: Landscape, fineness: Fineness) -> CoarseMesh:
    result = _mesher_of(landscape).mesh(landscape, fineness).in_curve_order()
    result.topology  # noqa: B018 (found once, here, where its errors are caught)
    return result


def deformed(original: CoarseMesh, reference: Landscape, landscape: Landscape) -> np.ndarray:
    """The points of the mesh that was made for `reference`, stretched to fit `landscape`."""
    if landscape.meshed_as != reference.meshed_as:
        raise InputError.at(("landscape",), "has edges that turn off the axes, so one mesh cannot follow it.")
    return _mesher_of(landscape).deform(original, reference, landscape)


def with_sections(moved: CoarseMesh, landscape: Landscape) -> CoarseMesh:
    """A deformed mesh of a river, with the landscape's own lengths and cross-sections."""
    if not isinstance(landscape, River):
        return moved
    from ecotone.meshing.rivers.reaches import channels_of

    return replace(moved, channels=channels_of(landscape))


def mesher(landscape: Landscape) -> Tool:
    """What builds the landscape's cells."""
    return _mesher_of(landscape).tool(landscape)
