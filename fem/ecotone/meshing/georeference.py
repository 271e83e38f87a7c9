"""Where a mesh lies on Earth. PROJ loads only when a point has to move."""

import functools
from contextlib import suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ecotone.errors import InputError

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

LOCAL = "Local equal-area"  # the name of a projection that is laid out for one map
_STEP = 1.0  # metres: far above rounding, and too short to bend
_WGS84 = "EPSG:4326"
_EARTH_CENTRED = (6378137.0, 6356752.3)  # the axes of GRS80 and WGS84, whose datums lie within 2 m of each other


@dataclass(frozen=True)
class Georeference:
    """Where a mesh lies on Earth, and the grid on which results go back to a GIS.

    crs: WKT of the mesh's coordinates, or None if unknown.
    grid_crs, transform, shape: the grid in the map's own coordinates, with its affine coefficients a to f.
        A river has no grid.
    """

    crs: str | None
    grid_crs: str | None
    transform: tuple[float, ...] = ()
    shape: tuple[int, int] = (0, 0)

    def from_file(self, points: np.ndarray) -> np.ndarray:
        """Points in the map's own coordinates, in the mesh's."""
        return reproject(points, self.grid_crs, self.crs)

    def to_file(self, points: np.ndarray) -> np.ndarray:
        return reproject(points, self.crs, self.grid_crs)

    def axes_of(self, system: str | None, points: np.ndarray) -> np.ndarray:
        """At points of the mesh, the directions of another system's x and y, as the columns of (points, 2, 2)."""
        around = self.to_file(points[:, None] + _STEP * np.array([[0, 0], [1, 0], [0, 1], [-1, 0], [0, -1]]))
        moved = reproject(around, self.grid_crs, system)
        # Of the steps ahead and behind, one may jump across longitude 180.
        ahead, behind = moved[:, 1:3] - moved[:, :1], moved[:, :1] - moved[:, 3:]
        slopes = np.where(abs(ahead) > 2 * abs(behind), behind, ahead)
        (dx_x, dy_x), (dx_y, dy_y) = slopes.transpose(1, 2, 0)
        inverse = np.array([[dy_y, -dx_y], [-dy_x, dx_x]]) * np.sign(dx_x * dy_y - dx_y * dy_x)
        return (inverse / np.linalg.norm(inverse, axis=0).clip(1e-300)).transpose(2, 0, 1)

    def axis_names(self) -> list[tuple[str, str]]:
        """The words and the unit of the map's own coordinates, which must be known."""
        from pyproj import CRS

        crs = unbound(CRS(self.grid_crs))
        unit = crs.axis_info[0].unit_name
        unit = {"metre": "m", "degree": "°"}.get(unit.lower(), unit)
        across, up = ("longitude", "latitude") if crs.is_geographic else ("easting", "northing")
        return [(across, unit), (up, unit)]


def reproject(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Points of shape (..., 2) in another system. They stay as they are if either system is unknown.

    Raises InputError, without a place, if the shift between their datums is unknown.
    """
    if source is None or target is None or source == target:
        return points
    x, y = points.reshape(-1, 2).T
    for transformer in _route(source, target):
        x, y = transformer.transform(x, y)
    return np.stack([x, y], axis=-1).reshape(points.shape)


@functools.lru_cache(maxsize=16)
def _route(source: str, target: str) -> tuple["Transformer", ...]:
    """Left to itself, PROJ takes two datums for one when it lacks a grid, which moves points by hundreds of metres."""
    from pyproj import CRS, Transformer, network

    # Conda lets PROJ download datum grids. Without a network, as on a compute node, it then gives infinities.
    network.set_network_enabled(False)
    first, last = CRS(source), CRS(target)
    if LOCAL in source + target:
        # A map and its mesh share their datum, and its longitudes run on past 180 as the map's do.
        return (Transformer.from_crs(unbound(first), unbound(last), always_xy=True, force_over=True),)
    if direct := _known_shift(first, last):
        return (direct,)
    hub = CRS(_WGS84)
    there, back = _known_shift(first, hub), _known_shift(hub, last)
    if there and back:
        return there, back
    unknown = unbound(last if there else first)
    raise InputError(
        f"the shift between the datums of {unbound(first).name} and {unbound(last).name} is unknown, and may be "
        f"hundreds of metres, since that of {unknown.name} is not tied to WGS 84. Give that file a system with an "
        "EPSG code, or export both in one system."
    )


def _known_shift(source: "CRS", target: "CRS") -> "Transformer | None":
    from pyproj import Transformer
    from pyproj.exceptions import ProjError

    with suppress(ProjError):
        return Transformer.from_crs(source, target, always_xy=True, allow_ballpark=False)
    return Transformer.from_crs(source, target, always_xy=True) if _need_no_shift(source, target) else None


def _need_no_shift(*systems: "CRS") -> bool:
    """Whether a datum that has no name of its own, as in a PROJ string, can stand for the other."""
    shapes = [unbound(system).ellipsoid for system in systems]
    axes = np.array([(shape.semi_major_metre, shape.semi_minor_metre) for shape in shapes if shape])
    # Maps on a sphere give the longitudes and latitudes of WGS 84.
    axes[axes[:, 0] == axes[:, 1]] = _EARTH_CENTRED
    if abs(axes - _EARTH_CENTRED).max() < 0.1:
        return True
    datums = [unbound(system).datum for system in systems]
    unnamed = any(datum is None or "unknown" in datum.name.lower() for datum in datums)
    return unnamed and bool(abs(axes - axes[0]).max() < 0.1)


def unbound(crs: "CRS") -> "CRS":
    """Without the shift to another datum that `+towgs84` adds."""
    return crs.source_crs if crs.is_bound and crs.source_crs else crs
