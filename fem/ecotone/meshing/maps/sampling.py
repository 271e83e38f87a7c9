"""Rasters as the values of a parameter."""

import functools
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from rasterio.io import DatasetReader
from rasterio.windows import Window

from ecotone.errors import InputError, Place
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.meshing.maps.bands import Band, open_band
from ecotone.meshing.maps.coordinates import apply_affine, in_same_turn
from ecotone.meshing.maps.files import Stamp, stamp
from ecotone.meshing.maps.fills import is_fill, may_be_fill
from ecotone.model.expressions.scope import Raster

CELLS_AT_ONCE = 4_000_000

_ASIDE = [(x, y) for x in (-0.02, 0.02) for y in (-0.02, 0.02)]  # of a pixel

type Source = Raster | Path  # a file alone stands for its first band


def sample_raster(source: Source, points: np.ndarray, georeference: Georeference | None, place: Place) -> np.ndarray:
    """The value at points of shape (..., 2) in the mesh's coordinates; NaN at nodata or off the raster.

    A projected mesh's straight sides stray a little from the cells', so a point just within nodata looks beside it.
    """
    source = _as_raster(source)
    values = _sample(source, points, georeference, place, (0.0, 0.0))
    for aside in _ASIDE if georeference is not None and georeference.crs != georeference.grid_crs else ():
        if (missing := np.isnan(values)).any():
            values[missing] = _sample(source, points[missing], georeference, place, aside)
    return values


def _sample(
    source: Raster, points: np.ndarray, georeference: Georeference | None, place: Place, aside: Sequence[float]
) -> np.ndarray:
    if points.shape[-1] < 2:
        raise InputError.at(place, "is a raster, which needs a 2D landscape. Write it as an expression in x.")
    flat = np.asarray(points, dtype=float)[..., :2].reshape(-1, 2)
    values = np.full(len(flat), np.nan)
    with open_band(source, place) as band:
        raster = band.raster
        on, cells = _cells(raster, _from_mesh(band, flat, georeference, place) + np.multiply(aside, raster.res))
        rows = max(1, CELLS_AT_ONCE // (int(np.ptp(cells[:, 0])) + 1)) if len(on) else 1
        strips = cells[:, 1] // rows
        for strip in np.unique(strips):
            chosen = cells[strips == strip]
            low = chosen.min(axis=0)
            read, valid = band.read(Window(*low.tolist(), *(np.ptp(chosen, axis=0) + 1).tolist()))
            column, row = (chosen - low).T
            read, valid = read[row, column], valid[row, column]
            if may_be_fill(read[valid]).any():
                valid &= ~is_fill(read, _ranges(source, place, stamp(source.raster, place))[0])
            values[on[strips == strip]] = np.where(valid, read, np.nan)
    return values.reshape(points.shape[:-1])


def pixels_along(
    source: Source, start: np.ndarray, steps: np.ndarray, georeference: Georeference | None, place: Place
) -> np.ndarray:
    """How many of the raster's pixels each of some short steps from a point of the mesh passes."""
    points = np.vstack([start, start + steps])
    with open_band(_as_raster(source), place) as band:
        places = apply_affine(~band.raster.transform, *_from_mesh(band, points, georeference, place).T)
    return np.nan_to_num(np.linalg.norm(places[1:] - places[0], axis=1), posinf=0)


def raster_range(source: Source, place: Place) -> tuple[float, float]:
    """The least and greatest of the values, leaving out nodata."""
    source = _as_raster(source)
    least, greatest = _ranges(source, place, stamp(source.raster, place))[1]
    if least > greatest:
        raise InputError.at(place, f"{source.raster.name} holds nothing but nodata. Choose another raster.")
    return least, greatest


def system_of(source: Raster, georeference: Georeference, place: Place) -> str | None:
    """The coordinate system in which a raster is read on a map."""
    with open_band(source, place) as band:
        return _system_of(band, georeference, place)


def _as_raster(source: Source) -> Raster:
    return source if isinstance(source, Raster) else Raster(raster=source)


@functools.lru_cache(maxsize=16)
def _ranges(source: Raster, place: Place, _stamp: Stamp) -> tuple[tuple[float, float], tuple[float, float]]:
    """The range of the values that cannot be marks of missing data, and that of all which are not."""
    least, greatest, suspects = np.inf, -np.inf, []
    with open_band(source, place) as band:
        raster = band.raster
        rows = max(1, CELLS_AT_ONCE // raster.width)
        for first in range(0, raster.height, rows):
            values, valid = band.read(Window(0, first, raster.width, min(rows, raster.height - first)))
            suspect = may_be_fill(values := values[valid])
            suspects.append(np.unique(values[suspect]))
            if len(plain := values[~suspect]):
                least, greatest = min(least, float(plain.min())), max(greatest, float(plain.max()))
    marks = np.concatenate(suspects)
    data = marks[~is_fill(marks, (least, greatest))].astype(float)
    return (least, greatest), (float(data.min(initial=least)), float(data.max(initial=greatest)))


def _from_mesh(band: Band, points: np.ndarray, georeference: Georeference | None, place: Place) -> np.ndarray:
    """The mesh's points in the raster's coordinates, by way of the map's, which alone know how its datum lies."""
    if georeference is None:
        return points
    return _on_raster(band.raster, georeference.to_file(points), georeference, _system_of(band, georeference, place))


def _on_raster(raster: DatasetReader, points: np.ndarray, georeference: Georeference, system: str | None) -> np.ndarray:
    """From the map's own coordinates to the raster's."""
    middle = apply_affine(raster.transform, raster.width / 2, raster.height / 2)[0]
    return in_same_turn(reproject(points, georeference.grid_crs, system), system, middle)


def _cells(raster: DatasetReader, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which points lie on the raster, its rim included, and their columns and rows."""
    with np.errstate(invalid="ignore"):
        places = apply_affine(~raster.transform, *points.T)
    counts = np.array([raster.width, raster.height])
    on = np.flatnonzero(((places > -1e-4) & (places < counts + 1e-4)).all(axis=1))
    return on, np.floor(places[on]).astype(int).clip(0, counts - 1)


def _system_of(band: Band, georeference: Georeference, place: Place) -> str | None:
    """The raster's coordinate system; or the map's, if it has none or has one by which it misses the map.

    So a raster that shares a wrong system with its map is corrected with it. The choice rests on the whole map, and
    so is the same on every rank.
    """
    if band.system is None:
        return georeference.grid_crs
    height, width = georeference.shape
    spread = apply_affine(georeference.transform, *np.meshgrid(np.linspace(0, width, 65), np.linspace(0, height, 65)))
    for system in (band.system, georeference.grid_crs):
        try:
            places = _on_raster(band.raster, spread.reshape(-1, 2), georeference, system)
        except InputError as error:
            raise InputError(error.located(place)) from None
        if len(_cells(band.raster, places)[0]):
            return system
    return band.system
