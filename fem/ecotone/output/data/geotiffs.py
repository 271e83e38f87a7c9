"""A map's fields as GeoTIFF on its own grid, with a file for each name and a band for each frame."""

from collections import deque
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ecotone.errors import OutputError
from ecotone.output.data.sampling import Sampler
from ecotone.output.storage.files import safe_name
from ecotone.parallel import together
from ecotone.results.fields import Fields, FieldUnits

if TYPE_CHECKING:
    from ecotone.results.cell_fields import CellFields

_PIXELS_AT_ONCE = 4_000_000

type Rows = Iterator[tuple[int, np.ndarray]]


def write_geotiffs(folder: Path, stem: str, fields: Fields, units: FieldUnits) -> None:
    """Collective on the fields' ranks, of which the first writes."""
    from ecotone.meshing.maps.geotiff import grid_points, write_geotiff
    from ecotone.results.cell_fields import CellFields

    comm, frame = fields.comm, fields.georeference
    assert frame is not None
    if isinstance(fields, CellFields):
        values, rows_of = fields.means, partial(_from_cells, fields)
    elif values := fields.values:
        with together(comm):
            targets = grid_points(frame)
        rows_of = partial(_from_mesh, Sampler(fields, targets))
    for name, frames in values.items():
        quantity = f"{name}: {fields.quantity}"
        labels = [f"{fields.frame_name} = {value:.12g} {units.frame}".rstrip() for value in fields.frames]
        labels = [f"{quantity}, {label}" for label in labels] if fields.frame_name else [quantity]
        if len(set(labels)) < len(labels):
            labels = [f"{index}: {label}" for index, label in enumerate(labels)]
        strips = ((band, first, rows) for band, each in enumerate(frames) for first, rows in rows_of(each))
        path = folder / f"{stem}-{safe_name(name)}.tif"
        failure = None
        try:
            if comm.rank == 0:
                write_geotiff(path, frame, labels, strips, quantity, units.values[name])
        except OutputError as error:
            failure = error
        # Every rank takes part in gathering every strip, even if the file has failed.
        deque(strips, maxlen=0)
        with together(comm):
            if failure:
                raise failure


def _from_mesh(sample: Sampler, values: np.ndarray) -> Rows:
    yield 0, sample(values)


def _from_cells(fields: "CellFields", means: np.ndarray) -> Rows:
    """Each rank in turn sends a few of its rows, so that the first never holds more than those."""
    sheet, comm = fields.sheet, fields.comm
    cells, split = sheet.laid_out(means.astype(np.float32)), sheet.split
    if split > 1:
        cells = _joined(cells, split)
    down, along = (
        lines[part.start // split : part.stop // split + 1]
        for lines, part in zip(sheet.ground.lines, (sheet.rows, sheet.columns), strict=True)
    )
    width = sheet.ground.shape[1]
    step = max(1, _PIXELS_AT_ONCE // (width * sheet.ground.block[0]))
    for sender, count in enumerate(comm.allgather(len(cells))):
        for start in range(0, count, step):
            message = (0, cells[:0])
            if comm.rank == sender:
                heights = np.diff(down[start : start + step + 1])
                message = int(down[start]), np.full((heights.sum(), width), np.nan, np.float32)
                pixels = cells[start : start + step].repeat(heights, 0).repeat(np.diff(along), 1)
                message[1][:, along[0] : along[-1]] = pixels
            parts = comm.gather(message) if comm.size > 1 else [message]
            yield parts[sender] if parts else message


def _joined(cells: np.ndarray, split: int) -> np.ndarray:
    """The mean of each block. NaN is for no land, or for "never", and a block has it if most of its cells do."""
    blocks = cells.reshape(len(cells) // split, split, -1, split)
    known = (~np.isnan(blocks)).sum(axis=(1, 3))
    return np.where(2 * known >= split**2, np.nansum(blocks, axis=(1, 3)) / known.clip(1), np.nan)
