"""Landscapes whose edges all run along the axes, meshed as graded grids of intervals or rectangles.

Long thin cells suit a narrow corridor, and stretching the grid lines deforms the mesh exactly. gmsh builds the
cells of lines and corridors; those of a plane are every cell of its grid.
"""

import math
from dataclasses import dataclass
from functools import singledispatch

import numpy as np

from ecotone.errors import InputError
from ecotone.meshing.core.coarse_mesh import CoarseMesh, Fineness
from ecotone.meshing.gmsh_session import gmsh_is_free
from ecotone.meshing.shapes.drawing import OUTSIDE
from ecotone.meshing.shapes.transfinite import transfinite_cells
from ecotone.model.landscapes.landscape import SIDES, Landscape
from ecotone.model.landscapes.lines import Line, Periodic
from ecotone.model.landscapes.planes import Corridor, Plane
from ecotone.model.limits import require_room_for_cells

_ADVICE = "Use a larger numerics.cell_size or a smaller `repeat`."


@dataclass(frozen=True)
class Blocks:
    """A landscape as blocks of one habitat each, between `breaks` along each axis."""

    breaks: tuple[np.ndarray, ...]
    habitat: np.ndarray


def is_transfinite(landscape: Landscape) -> bool:
    """Whether gmsh builds this grid. Where it cannot be used, the same cells are listed without it."""
    return landscape.outline != "box" and gmsh_is_free()


def mesh_grid(landscape: Landscape, fineness: Fineness) -> CoarseMesh:
    whole = _with_tails(landscape, fineness.tails)
    blocks = _cut(whole, fineness.steps)
    dimension = len(blocks.breaks)
    wanted = np.append(fineness.sizes, np.inf)[blocks.habitat]
    sizes = [np.moveaxis(wanted, axis, 0).reshape(wanted.shape[axis], -1).min(axis=1) for axis in range(dimension)]
    counts = [np.ceil(np.diff(ends) / size - 1e-9).clip(1) for ends, size in zip(blocks.breaks, sizes, strict=True)]
    split, corner = fineness.split, None
    if fineness.uniform and max(count.max() for count in counts) < 2**62:
        # What the counts have in common is left for the ranks to cut.
        common = int(np.gcd.reduce(np.concatenate(counts).astype(np.int64)))
        split, counts = split * common, [count / common for count in counts]
    elif fineness.layers:
        corner = min(*map(np.min, sizes), *(np.diff(ends).min() for ends in blocks.breaks)) / 4**fineness.layers
    require_room_for_cells(math.prod(count.sum() for count in counts), _ADVICE)
    lines = [
        grid_lines(ends, count.astype(int), corner, _has_corner(blocks, axis, landscape.endless))
        for axis, (ends, count) in enumerate(zip(blocks.breaks, counts, strict=True))
    ]
    require_room_for_cells(math.prod(map(len, lines)), _ADVICE)
    points = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, dimension)
    index = np.arange(len(points)).reshape([len(line) for line in lines])
    ends = tuple(tuple(np.searchsorted(*axis).tolist()) for axis in zip(lines, whole.breaks, strict=True))
    cells, habitat = (transfinite_cells if is_transfinite(landscape) else grid_cells)(ends, whole.habitat)
    return CoarseMesh(
        shape="interval" if dimension == 1 else "quadrilateral",
        points=points,
        cells=cells,
        habitat=habitat,
        habitats=landscape.habitat_names or (),
        sides={} if landscape.endless else _sides(landscape, index, lines),
        period=landscape.period,
        split=split,
    )


def grid_cells(ends: tuple[tuple[int, ...], ...], habitat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The cells and their habitats, for blocks that end at these grid lines along each axis."""
    shape = [along[-1] + 1 for along in ends]
    index = np.arange(math.prod(shape)).reshape(shape)
    if len(ends) == 1:
        cells = np.c_[index[:-1], index[1:]]
    else:
        cells = np.stack([index[:-1, :-1], index[1:, :-1], index[:-1, 1:], index[1:, 1:]], axis=-1).reshape(-1, 4)
    habitat = habitat[np.ix_(*(np.repeat(np.arange(len(along) - 1), np.diff(along)) for along in ends))].ravel()
    return cells[habitat != OUTSIDE], habitat[habitat != OUTSIDE]


def deform_grid(coarse_mesh: CoarseMesh, reference: Landscape, landscape: Landscape) -> np.ndarray:
    """The coarse mesh's points, with each block stretched to its size in the other landscape."""
    tails = (-coarse_mesh.points.min(), coarse_mesh.points.max() - getattr(reference, "finite_length", 0.0))
    old, new = _with_tails(reference, tails), _with_tails(landscape, tails)
    if old.habitat.shape != new.habitat.shape or (old.habitat != new.habitat).any():
        raise InputError.at(
            ("landscape",), "changes its layout as the parameter changes, so one mesh cannot follow it. Use a sweep."
        )
    return np.stack(
        [np.interp(*axis) for axis in zip(coarse_mesh.points.T, old.breaks, new.breaks, strict=True)], axis=1
    )


def _with_tails(landscape: Landscape, tails: tuple[float, ...]) -> Blocks:
    blocks = _blocks(landscape)
    for end, side, outward, tail in zip((0, -1), SIDES, (-1, 1), tails, strict=False):
        if side in landscape.open_ends:
            blocks.breaks[0][end] += outward * tail
    return blocks


@singledispatch
def _blocks(landscape: Landscape) -> Blocks:
    raise NotImplementedError


@_blocks.register
def _line_blocks(landscape: Line | Periodic) -> Blocks:
    names, (repeat,) = landscape.habitat_names, landscape.copies
    require_room_for_cells(repeat * len(landscape.patches), _ADVICE)
    lengths = np.tile([float(patch.length) for patch in landscape.patches], repeat)
    lengths[np.isinf(lengths)] = 0.0  # until it gets its tail
    habitat = np.tile([names.index(patch.habitat) for patch in landscape.patches], repeat)
    return Blocks((np.append(0.0, np.cumsum(lengths)),), habitat)


def _cut(blocks: Blocks, steps: tuple[tuple[float, ...], ...]) -> Blocks:
    """With more breaks, except where they would leave slivers."""
    breaks, habitat = list(blocks.breaks), blocks.habitat
    for axis, places in enumerate(steps):
        old = breaks[axis]
        for place in places:
            if old[0] < place < old[-1] and abs(breaks[axis] - place).min() > 1e-7 * (old[-1] - old[0]):
                breaks[axis] = np.sort(np.append(breaks[axis], place))
        habitat = habitat.take(np.searchsorted(old, breaks[axis][:-1], side="right") - 1, axis=axis)
    return Blocks(tuple(breaks), habitat)


@_blocks.register
def _corridor_blocks(corridor: Corridor) -> Blocks:
    left, right = corridor.across
    half, heights = float(corridor.length) / 2, np.array([left, float(corridor.width), right]) / 2
    ys = _distinct(np.append(-heights, heights))
    inside = abs(ys[1:] + ys[:-1]) / 2 < heights[:, None]
    return Blocks((np.array([-half - left, -half, half, half + right]), ys), np.where(inside, [[0], [1], [2]], OUTSIDE))


@_blocks.register
def _plane_blocks(plane: Plane) -> Blocks:
    size, repeat = np.array(plane.size, dtype=float), plane.copies
    outlines = [shape.corners for shape in plane.shapes]
    corners = np.concatenate([[0, complex(*size)], *outlines])
    xs, ys = _distinct(corners.real.clip(0, size[0])), _distinct(corners.imag.clip(0, size[1]))
    require_room_for_cells((len(xs) - 1) * (len(ys) - 1) * math.prod(repeat), _ADVICE)
    middle_x, middle_y = (xs[1:] + xs[:-1]) / 2, (ys[1:] + ys[:-1]) / 2
    habitat = np.zeros((len(middle_x), len(middle_y)), dtype=int)
    for shape, outline in zip(plane.shapes, outlines, strict=True):
        habitat[_enclosed(outline, middle_x, middle_y)] = plane.habitat_names.index(shape.habitat)
    breaks = tuple(
        np.append(np.add.outer(length * np.arange(count), ends[:-1]), length * count)
        for ends, length, count in zip((xs, ys), size, repeat, strict=True)
    )
    return Blocks(breaks, np.tile(habitat, repeat))


def _enclosed(outline: np.ndarray, xs: np.ndarray, ys: np.ndarray) -> np.ndarray:
    """The points of a grid that have an odd number of an upright outline's corners to their lower left."""
    return (outline.real < xs[:, None]).astype(int) @ (outline.imag[:, None] < ys) % 2 == 1


def _distinct(values: np.ndarray) -> np.ndarray:
    """Sorted, without values that differ from the next only by rounding."""
    values = np.sort(values)
    return values[np.append(np.diff(values) > 1e-10 * np.ptp(values), True)]


def _has_corner(blocks: Blocks, axis: int, endless: bool) -> np.ndarray:
    """For each break along the axis, whether the solution may be singular (in 1D, have a layer) somewhere on it."""
    if blocks.habitat.ndim == 1:
        return np.ones(len(blocks.breaks[0]), dtype=bool)
    around = np.pad(np.moveaxis(blocks.habitat, axis, 0), 1, mode="wrap" if endless else "edge")
    a, b, c, d = around[:-1, :-1], around[1:, :-1], around[:-1, 1:], around[1:, 1:]
    straight = ((a == b) & (c == d)) | ((a == c) & (b == d))
    convex = sum(part == OUTSIDE for part in (a, b, c, d)) == 3
    return (~straight & ~convex).any(axis=1)


def grid_lines(breaks: np.ndarray, counts: np.ndarray, corner: float | None, graded: np.ndarray) -> np.ndarray:
    """So many equal cells between the breaks, and ever smaller ones, down to `corner`, towards the `graded` breaks."""
    if corner is not None:
        counts = np.maximum(counts, graded[:-1].astype(int) + graded[1:])
    steps = np.diff(breaks) / counts
    within = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    lines = [np.repeat(breaks[:-1], counts) + within * np.repeat(steps, counts), breaks[-1:]]
    while corner is not None and (long := steps > 1.9 * corner).any():
        steps = steps / 4
        lines += [(breaks[:-1] + steps)[long & graded[:-1]], (breaks[1:] - steps)[long & graded[1:]]]
    return np.sort(np.concatenate(lines))


def _sides(landscape: Landscape, index: np.ndarray, lines: list[np.ndarray]) -> dict[str, np.ndarray]:
    if index.ndim == 1:
        return {"left": index[:1, None], "right": index[-1:, None]}
    along_x, along_y = np.stack([index[:-1], index[1:]], axis=-1), np.stack([index[:, :-1], index[:, 1:]], axis=-1)
    # Only outer facets count, so a corridor's bottom and top are all of its walls that face that way.
    low, high = (lines[1] < 0, lines[1] > 0) if landscape.outline == "necked" else ([0], [-1])
    return dict(zip(SIDES, (along_y[0], along_y[-1], along_x[:, low], along_x[:, high]), strict=True))
