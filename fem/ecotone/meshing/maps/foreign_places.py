"""Places that may be written in another coordinate system than their map's."""

import numpy as np

from ecotone.errors import InputError
from ecotone.meshing.georeference import Georeference, reproject
from ecotone.meshing.maps.coordinates import in_same_turn, stored_system

CRS = ("crs",)
DEGREES = "EPSG:4326"


def system_named(name: str | int) -> str:
    """As WKT. Raises InputError."""
    if (system := stored_system(name)) is None:
        raise InputError.at(CRS, f'{name!r} is not a known coordinate system. Write one such as "{DEGREES}".')
    return system.to_wkt()


def in_map_system(points: np.ndarray, system: str | int, georeference: Georeference) -> np.ndarray:
    """Points of shape (..., 2), in the map file's own coordinates."""
    return reproject(points, system_named(system), georeference.grid_crs)


def share_on_map(points: np.ndarray, georeference: Georeference, bounds: np.ndarray) -> float:
    """Of points in the map file's coordinates, within the bounds of its mesh."""
    middle = georeference.to_file(bounds.mean(axis=0))[0]
    meshed = georeference.from_file(in_same_turn(points, georeference.grid_crs, middle))
    return float(((bounds[0] <= meshed) & (meshed <= bounds[1])).all(axis=-1).mean())
