"""Where a mesh lies on Earth. PROJ loads only when a point has to move."""

import functools
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from pyproj import CRS, Transformer

LOCAL = "Local equal-area"  # the name of a projection that is laid out for one map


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

    def axis_names(self) -> tuple[str, str]:
        """Of the map's own coordinates, which must be known."""
        from pyproj import CRS

        crs = unbound(CRS(self.grid_crs))
        unit = crs.axis_info[0].unit_name
        unit = {"metre": "m", "degree": "°"}.get(unit.lower(), unit)
        across, up = ("longitude", "latitude") if crs.is_geographic else ("easting", "northing")
        return f"{across} ({unit})", f"{up} ({unit})"


def reproject(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Points of shape (..., 2) in another system. They stay as they are if either system is unknown."""
    if source is None or target is None or source == target:
        return points
    x, y = _transformer(source, target).transform(*points.reshape(-1, 2).T)
    return np.stack([x, y], axis=-1).reshape(points.shape)


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> "Transformer":
    from pyproj import CRS, Transformer, network

    # Conda lets PROJ download datum grids. Without a network, as on a compute node, it then gives infinities.
    network.set_network_enabled(False)
    if LOCAL not in source + target:
        return Transformer.from_crs(source, target, always_xy=True)
    # A map and its mesh share their datum, and its longitudes run on past 180 as the map's do.
    return Transformer.from_crs(unbound(CRS(source)), unbound(CRS(target)), always_xy=True, force_over=True)


def unbound(crs: "CRS") -> "CRS":
    """Without the shift to another datum that `+towgs84` adds."""
    return crs.source_crs if crs.is_bound and crs.source_crs else crs
