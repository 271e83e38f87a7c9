"""What rank 0 needs of some fields to draw them: the fields if they are small, and samples if they are not."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ecotone.output.data.sampling import Sampler, bounds
from ecotone.parallel import greatest, total
from ecotone.results.fields import Fields, FieldUnits

MAX_GATHERED_POINTS = 200_000
_SEGMENTS = 8000  # of a line that is too long to gather


@dataclass(frozen=True, eq=False)
class Pixels:
    """Some frames of two-dimensional fields on a grid whose first row is the lowest, in a map's own coordinates.

    habitat: (rows, columns), -1 outside the landscape.
    values: by name, (frames, rows, columns).
    ranges: by name, the lowest and highest value in each frame, of the fields and not only of their samples.
    whole: the same frames of the fields themselves, if they are small.
    axis_names: each one's words and unit; None for a schematic, which has `landmarks` instead.
    on_map: whether it is from a GIS file.
    stretch: the length of a unit of each coordinate, at the centre.
    """

    quantity: str
    bounds: np.ndarray
    habitat: np.ndarray
    habitats: tuple[str, ...]
    values: Mapping[str, np.ndarray]
    ranges: Mapping[str, np.ndarray]
    frame_name: str | None
    frames: tuple[float, ...]
    whole: Fields | None
    units: FieldUnits
    axis_names: Sequence[tuple[str, str]] | None
    landmarks: Mapping[str, np.ndarray]
    on_map: bool
    stretch: np.ndarray

    @property
    def size(self) -> np.ndarray:
        """Its width and height, as lengths."""
        return (self.bounds[1] - self.bounds[0]) * self.stretch

    @property
    def centres(self) -> list[np.ndarray]:
        """The coordinates of the columns and of the rows."""
        return _centres(self.bounds, self.habitat.shape[::-1])

    @property
    def extent(self) -> tuple[float, float, float, float]:
        (left, bottom), (right, top) = self.bounds
        return left, right, bottom, top


def spread(count: int, most: int) -> list[int]:
    """At most `most` indices below `count`, evenly spaced, with the first and the last."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def some_frames(fields: Fields, most: int) -> Fields:
    if len(fields.frames) <= most:
        return fields
    chosen = spread(len(fields.frames), most)
    values = {name: array[chosen] for name, array in fields.values.items()}
    return replace(fields, values=values, frames=tuple(fields.frames[index] for index in chosen))


def is_small(fields: Fields) -> bool:
    """Collective."""
    return total(fields.comm, len(fields.points)) <= MAX_GATHERED_POINTS


def gathered(fields: Fields) -> Fields:
    """The fields whole on rank 0; other ranks keep their share. Collective."""
    if fields.comm.size == 1:
        return fields
    parts = fields.comm.gather((fields.points, fields.cells, fields.habitat, dict(fields.values)))
    if parts is None:
        return fields
    points, cells, habitat, values = zip(*parts, strict=True)
    firsts = np.cumsum([0, *map(len, points)])
    return replace(
        fields,
        comm=MPI.COMM_SELF,
        points=np.concatenate(points),
        cells=np.concatenate([part + first for part, first in zip(cells, firsts, strict=False)]),
        habitat=np.concatenate(habitat),
        values={name: np.concatenate([part[name] for part in values], axis=1) for name in fields.values},
    )


def line(fields: Fields) -> Fields:
    """One-dimensional fields on rank 0, with the cells in order from the left. Collective."""
    whole = gathered(fields if is_small(fields) else _thinned(fields))
    x = whole.points[:, 0]
    cells = np.take_along_axis(whole.cells, np.argsort(x[whole.cells], axis=1), axis=1)
    order = np.argsort(x[cells[:, 0]])
    return replace(whole, cells=cells[order], habitat=whole.habitat[order])


def trace(line: Fields) -> tuple[np.ndarray, np.ndarray]:
    """The points of a `line` from left to right, and their habitats. An edge comes twice, once for each side."""
    points, habitat = line.cells.ravel(), np.repeat(line.habitat, 2)
    new = np.concatenate([[True], (np.diff(points) != 0) | (np.diff(habitat) != 0)])
    return points[new], habitat[new]


def _thinned(fields: Fields) -> Fields:
    """Only the cells that hold one of some evenly spaced marks, or end a habitat."""
    (low,), (high,) = bounds(fields)
    marks = np.floor((fields.points[fields.cells, 0] - low) / (high - low) * _SEGMENTS)
    keep = marks[:, 0] != marks[:, 1]
    ends = (np.bincount(fields.cells.ravel(), minlength=len(fields.points)) == 1)[fields.cells].any(axis=1)
    if total(fields.comm, ends) <= _SEGMENTS:
        keep |= ends
    used = fields.cells[keep].ravel()
    values = {name: array[:, used] for name, array in fields.values.items()}
    cells = np.arange(len(used)).reshape(-1, 2)
    return replace(fields, points=fields.points[used], cells=cells, habitat=fields.habitat[keep], values=values)


def pixels(fields: Fields, count: int, *, keep_whole: bool = False) -> Pixels:
    """Sample every frame on about `count` square pixels. Collective; the arrays are empty except on rank 0."""
    frame, units, stretch = fields.georeference, fields.units, np.ones(2)
    names = [("x", units.length), ("y", units.length)]
    if frame is not None:
        fields = replace(fields, points=frame.to_file(fields.points))
    box = bounds(fields)
    if frame is not None and frame.grid_crs is not None:
        names, units, steps = frame.axis_names(), replace(units, length="m"), 1e-3 * (box[1] - box[0])
        centre, *beside = frame.from_file(box.mean(axis=0) + np.vstack([(0, 0), np.diag(steps)]))
        stretch = np.hypot(*(beside - centre).T) / steps
    size = (box[1] - box[0]) * stretch
    counts = np.clip(np.sqrt(count / size.prod()) * size, 16, 2400).astype(int).tolist()
    sample = Sampler(fields, np.stack(np.meshgrid(*_centres(box, counts)), axis=-1))
    return Pixels(
        quantity=fields.quantity,
        bounds=box,
        habitat=sample.habitat,
        habitats=fields.habitats,
        values={name: np.array([sample(frame) for frame in array]) for name, array in fields.values.items()},
        ranges={name: ranges(fields, array) for name, array in fields.values.items()},
        frame_name=fields.frame_name,
        frames=fields.frames,
        whole=gathered(fields) if keep_whole and is_small(fields) else None,
        units=units,
        axis_names=None if fields.landmarks else names,
        landmarks=fields.landmarks or {},
        on_map=frame is not None,
        stretch=stretch,
    )


def _centres(box: np.ndarray, counts: Sequence[int]) -> list[np.ndarray]:
    return [low + (np.arange(n) + 0.5) * (high - low) / n for (low, high), n in zip(box.T, counts, strict=True)]


def ranges(fields: Fields, frames: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
    """The lowest and highest value in each frame. Collective."""
    local = np.array([finite_range(frame) for frame in frames]) * [-1, 1]
    return greatest(fields.comm, local) * [-1, 1]


def finite_range(values: np.ndarray) -> tuple[float, float]:
    """The lowest and the highest finite value; inf and -inf if there is none."""
    finite = values[np.isfinite(values)]
    return float(finite.min(initial=np.inf)), float(finite.max(initial=-np.inf))
