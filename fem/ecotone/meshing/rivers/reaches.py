"""Meshes of rivers. Every reach is a line of its own from x = 0, and the topology joins their ends."""

import functools

import numpy as np

from ecotone.meshing.core.channels import Channels
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.gmsh_session import gmsh_is_free
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.meshing.shapes.grids import grid_cells, grid_lines
from ecotone.meshing.shapes.transfinite import transfinite_cells
from ecotone.meshing.survey import Survey
from ecotone.model.landscapes.rivers import River
from ecotone.model.limits import require_room_for_cells


def channels_of(river: River) -> Channels:
    if river.file is not None:
        from ecotone.meshing.maps.files import FILE, stamp

        return _read(river, stamp(river.file, FILE))
    names = tuple(dict.fromkeys(node for reach in river.reaches for node in (reach.from_, reach.to)))
    number = {name: index for index, name in enumerate(names)}
    habitats = {name: index for index, name in enumerate(river.habitat_names)}
    return Channels(
        np.array([[number[reach.from_], number[reach.to]] for reach in river.reaches]),
        np.array([reach.length for reach in river.reaches], dtype=float),
        np.array([reach.area for reach in river.reaches], dtype=float),
        np.array([habitats[reach.habitat] for reach in river.reaches]),
        names,
        {side: np.array([number[side]]) for side in river.side_names},
    )


@functools.lru_cache(maxsize=2)
def _read(river: River, _stamp: object) -> Channels:
    from ecotone.meshing.maps.streams import read_streams

    return read_streams(river)


def survey_river(river: River) -> Survey:
    channels = channels_of(river)
    bounds = np.array([[0], [channels.length.max()]])
    return Survey(river.habitat_names, tuple(channels.sides), bounds, channels.notes, stretch=channels.stretch)


def mesh_river(river: River, fineness: Fineness) -> CoarseMesh:
    channels = channels_of(river)
    sizes = np.array(fineness.sizes)[channels.habitat]
    require_room_for_cells((channels.length / sizes).sum(), "Use a larger numerics.cell_size.")
    lines = []
    for length, size in zip(channels.length, sizes, strict=True):
        steps = (x for along in fineness.steps for x in along if 1e-7 < x / length < 1 - 1e-7)
        breaks = np.unique([0, *steps, length])
        corner = min(size, length) / 4**fineness.layers if fineness.layers else None
        counts = np.ceil(np.diff(breaks) / size - 1e-9).clip(1).astype(int)
        lines.append(grid_lines(breaks, counts, corner, np.ones(len(breaks), dtype=bool)))
    counts = np.array([len(line) for line in lines])
    ends = np.c_[counts.cumsum() - counts, counts.cumsum() - 1]
    # One line of cells runs through them all, with a gap after each reach.
    blocks = np.c_[channels.habitat, np.full(len(lines), OUTSIDE)].ravel()[:-1]
    cells, habitat = (transfinite_cells if gmsh_is_free() else grid_cells)((tuple(ends.ravel().tolist()),), blocks)
    return CoarseMesh(
        shape="interval",
        points=np.concatenate(lines)[:, None],
        cells=cells[habitat != OUTSIDE],
        habitat=habitat[habitat != OUTSIDE],
        habitats=river.habitat_names,
        sides=_points_of_sides(channels, ends),
        split=fineness.split,
        channels=channels,
    )


def _points_of_sides(channels: Channels, ends: np.ndarray) -> dict[str, np.ndarray]:
    """`ends` are the first and last point of each reach."""
    side = np.full(len(channels.names), len(channels.sides))
    for index, nodes in enumerate(channels.sides.values()):
        side[nodes] = index
    at_ends = side[channels.ends.ravel()]
    order = np.argsort(at_ends, kind="stable")
    groups = np.split(ends.reshape(-1, 1)[order], np.searchsorted(at_ends[order], 1 + np.arange(len(channels.sides))))
    return dict(zip(channels.sides, groups, strict=False))


def deform_river(coarse_mesh: CoarseMesh, reference: River, river: River) -> np.ndarray:
    stretch = channels_of(river).length / channels_of(reference).length
    return coarse_mesh.points * stretch[coarse_mesh.reach, None]
