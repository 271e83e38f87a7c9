"""Landscapes from gmsh files: a .msh keeps its cells, and a .geo is meshed as finely as wanted."""

import functools
from dataclasses import replace
from math import ceil
from pathlib import Path

import numpy as np

from ecotone.errors import InputError
from ecotone.meshing.core.cells import as_complex, bounds_of
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.files.geo_scripts import SizeAt, checked_script, mesh_script
from ecotone.meshing.files.msh_cells import coarse_mesh_of
from ecotone.meshing.files.msh_format import FILE, parse_msh
from ecotone.meshing.gmsh_session import remeshed_split
from ecotone.meshing.shapes.drawing import MOST_GRADED_CORNERS, OUTSIDE, sharp_corners
from ecotone.meshing.shapes.triangles import GROWTH, SMALLEST_CELL
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.files import Mesh
from ecotone.model.limits import require_room_for_cells

_CELLS_PER_LAYER = 100  # about, round one graded corner


def survey_mesh_file(landscape: Mesh) -> Survey:
    """The habitats and sides, in the order of their physical numbers."""
    coarse_mesh, notes, _ = _load(*_stamp(landscape.file))
    return Survey(coarse_mesh.habitats, tuple(coarse_mesh.sides), bounds_of(coarse_mesh.points), notes)


def sides_of_mesh_file(landscape: Mesh) -> dict[str, np.ndarray]:
    """By name, the corners of each of its facets, of shape (facets, corners, dimension)."""
    coarse_mesh, _, _ = _load(*_stamp(landscape.file))
    return {name: coarse_mesh.points[facets] for name, facets in coarse_mesh.sides.items()}


def read_mesh_file(landscape: Mesh, fineness: Fineness) -> CoarseMesh:
    return _read(*_stamp(landscape.file), fineness)


def _stamp(file: Path) -> tuple[Path, tuple[int, int]]:
    try:
        status = file.stat()
    except OSError as error:
        raise InputError.at(FILE, f"{file} cannot be read: {error.strerror}. Check the path.") from None
    return file.resolve(), (status.st_mtime_ns, status.st_size)


@functools.lru_cache(maxsize=2)
def _load(file: Path, stamp: tuple[int, int]) -> tuple[CoarseMesh, tuple[str, ...], str | None]:
    """The mesh as the file itself has it, with notes, and the script if it is one."""
    if not file.is_file():
        raise InputError.at(FILE, f"{file} is not a file. Name a gmsh .msh or .geo file.")
    try:
        content = file.read_bytes()
    except OSError as error:
        raise InputError.at(FILE, f"{file} cannot be read: {error.strerror}. Check its permissions.") from None
    if file.suffix.lower() not in (".geo", ".geo_unrolled"):
        return *coarse_mesh_of(parse_msh(content)), None
    script = checked_script(content)
    coarse_mesh, notes = coarse_mesh_of(mesh_script(script, file.name))
    if (options := file.with_name(file.name + ".opt")).exists():
        notes += (f"{options.name} is ignored, since gmsh would run it. Put any sizes it sets in {file.name}.",)
    return coarse_mesh, notes, script


@functools.lru_cache(maxsize=2)
def _read(file: Path, stamp: tuple[int, int], fineness: Fineness) -> CoarseMesh:
    coarse_mesh, _, script = _load(file, stamp)
    if script is None:
        further = max(ceil(coarse_mesh.oversize(fineness.sizes).max() - 1e-9), 1) if fineness.uniform else 1
        return replace(coarse_mesh, split=fineness.split * further)
    corners = _corners(coarse_mesh) if coarse_mesh.dimension == 2 and not fineness.uniform and fineness.layers else {}
    with np.errstate(over="ignore"):
        cells = (coarse_mesh.oversize(fineness.sizes).clip(1) ** coarse_mesh.dimension).sum()
    cells += _CELLS_PER_LAYER * fineness.layers * len(corners)
    require_room_for_cells(cells, "Raise numerics.cell_size.")
    split = remeshed_split(cells, fineness.split, coarse_mesh.dimension)
    meshed, _ = coarse_mesh_of(mesh_script(script, file.name, _sizes(coarse_mesh, fineness, corners), split))
    # A transfinite mesh heeds no sizes.
    further = max(ceil(np.median(meshed.oversize(fineness.sizes)) * split / 1.5), 1) if fineness.uniform else 1
    return replace(meshed, split=fineness.split // split * further)


def _corners(coarse_mesh: CoarseMesh) -> dict[complex, np.ndarray]:
    """The singular corners, if they are few, with the habitats that meet at each."""
    topology, points = coarse_mesh.topology, as_complex(coarse_mesh.points)
    faces = np.flatnonzero((topology.twin < 0) | (topology.cut & (topology.twin > np.arange(len(topology.twin)))))
    ends = coarse_mesh.face_ends[faces]
    twin = topology.twin[faces]
    beside = np.column_stack([topology.face_habitat[faces], np.where(twin < 0, OUTSIDE, topology.face_habitat[twin])])
    inside = points[coarse_mesh.cells[faces // topology.per_cell]].mean(axis=1)
    on_right = ((inside - points[ends[:, 0]]) / (points[ends[:, 1]] - points[ends[:, 0]])).imag < 0
    corners = np.flatnonzero(sharp_corners(points, np.where(on_right[:, None], ends[:, ::-1], ends), beside))
    if len(corners) > MOST_GRADED_CORNERS:
        return {}
    return {points[corner]: np.setdiff1d(beside[(ends == corner).any(axis=1)], OUTSIDE) for corner in corners}


def _sizes(coarse_mesh: CoarseMesh, fineness: Fineness, corners: dict[complex, np.ndarray]) -> SizeAt:
    extent = float(np.ptp(coarse_mesh.points, axis=0).max())
    sizes = np.minimum(fineness.sizes, extent)
    by_name = dict(zip(coarse_mesh.habitats, sizes.tolist(), strict=True))
    places = np.array(list(corners))
    finest = np.array([sizes[habitats].min() * 0.25**fineness.layers for habitats in corners.values()])
    finest = finest.clip(10 * SMALLEST_CELL * extent)

    def size_at(habitats: frozenset[str], x: float, y: float) -> float:
        size = min((by_name.get(name, extent) for name in habitats), default=extent)
        return min(size, float((finest + GROWTH * abs(places - complex(x, y))).min())) if corners else size

    return size_at
