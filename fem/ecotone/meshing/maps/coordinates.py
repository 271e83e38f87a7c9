"""From a map's own coordinates to metres."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import rasterio
from pyproj import CRS, Proj, Transformer, network
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertAzimuthalEqualAreaConversion
from pyproj.exceptions import ProjError

from ecotone.errors import InputError

CRS_KEY = ("landscape", "crs")
MOST_DISTORTION = 0.05


class Frame(NamedTuple):
    """The coordinate systems of a file and of its mesh, as WKT, and what the user should know of them."""

    file: str | None
    mesh: str | None
    notes: tuple[str, ...]

    def to_mesh(self, points: np.ndarray) -> np.ndarray:
        projected = reproject(points, self.file, self.mesh)
        if not np.isfinite(projected).all():
            raise InputError.at(
                CRS_KEY, "part of the map cannot be projected to metres. Check `crs`, or set a `window`."
            )
        return projected


@contextmanager
def quiet_gdal(**options: str) -> Iterator[None]:
    """Keep GDAL's remarks off the terminal."""
    with warnings.catch_warnings(), rasterio.Env(**options):
        warnings.simplefilter("ignore")
        yield


def apply_affine(transform: Sequence[float], column: np.ndarray, row: np.ndarray) -> np.ndarray:
    a, b, c, d, e, f = transform[:6]
    return np.stack([a * column + b * row + c, d * column + e * row + f], axis=-1)


def reproject(points: np.ndarray, source: str | None, target: str | None) -> np.ndarray:
    """Points of shape (..., 2) in another system. They stay as they are if either system is unknown."""
    if source is None or target is None or source == target:
        return points
    x, y = _transformer(source, target).transform(*points.reshape(-1, 2).T)
    return np.stack([x, y], axis=-1).reshape(points.shape)


@functools.lru_cache(maxsize=16)
def _transformer(source: str, target: str) -> Transformer:
    # Conda lets PROJ download datum grids. Without a network, as on a compute node, it then gives infinities.
    network.set_network_enabled(False)
    return Transformer.from_crs(source, target, always_xy=True)


def choose_frame(stored: str | None, given: str | int | None, bounds: np.ndarray) -> Frame:
    """Mesh in the file's own system if that measures true metres, and else in an equal-area one centred on the map."""
    crs = stored_system(stored if given is None else given)
    if crs is None and given is not None:
        raise InputError.at(CRS_KEY, f'{given!r} is not a known map coordinate system. Write one such as "EPSG:27700".')
    if crs is None:
        note = "The map names no coordinate system, so lengths are in the units of its coordinates."
        if (abs(bounds) <= [360, 90]).all():
            note += ' If those are degrees, set crs = "EPSG:4326".'
        return Frame(None, None, (note,))
    notes = [] if given is None or not stored else [f"The map is read as {crs.name}, in place of the system it names."]
    own = crs.to_wkt()
    longitude, latitude = _centre(crs, bounds)
    unit = crs.axis_info[0]
    if crs.is_geographic:
        cause = "is in longitude and latitude"
    elif abs(unit.unit_conversion_factor - 1) > 1e-9:
        cause = f"is measured in units of {unit.unit_name}"
    elif (distortion := _distortion(crs, longitude, latitude)) > MOST_DISTORTION and _is_mercator(crs):
        cause = f"is in {crs.name}, which stretches lengths there by {distortion:.0%}"
    else:
        if distortion > MOST_DISTORTION:
            notes.append(
                f"{crs.name} distorts lengths by {distortion:.0%} at the map's centre (longitude {longitude:.2f}, "
                f"latitude {latitude:.2f}). Its coordinates are used as they are; if the system is wrong, set `crs`."
            )
        return Frame(own, own, tuple(notes))
    conversion = LambertAzimuthalEqualAreaConversion(round(latitude, 4), round(longitude, 4))
    local = ProjectedCRS(conversion, name="Local equal-area", geodetic_crs=crs.geodetic_crs)
    notes.append(
        f"The map {cause}. It was projected to metres (Lambert equal-area). In expressions, x and y are metres east "
        f"and north of longitude {longitude:.4f}, latitude {latitude:.4f}; `window` and `probes` keep the file's own "
        "coordinates."
    )
    return Frame(own, local.to_wkt(), tuple(notes))


def stored_system(text: str | int | None) -> CRS | None:
    """The system that a text names, or None if it is not one that places a map on Earth."""
    try:
        crs = CRS.from_user_input(text).to_2d()
    except ProjError:
        return None
    return crs if (crs.is_geographic or crs.is_projected) and not crs.name.startswith("Undefined") else None


def _centre(crs: CRS, bounds: np.ndarray) -> tuple[float, float]:
    """The longitude and latitude of the map's centre, in degrees."""
    geodetic = crs.geodetic_crs
    assert geodetic is not None
    degrees = np.degrees(geodetic.axis_info[0].unit_conversion_factor)
    centre = reproject(bounds.mean(axis=0), crs.to_wkt(), geodetic.to_wkt()) * degrees
    if not np.isfinite(centre).all() or (crs.is_geographic and (abs(bounds * degrees) > [360.001, 90.001]).any()):
        raise InputError.at(
            CRS_KEY,
            f"the map's coordinates, {describe_box(bounds)}, are impossible in {crs.name}. "
            'Set the system that they are really in, as in crs = "EPSG:27700".',
        )
    return float(centre[0]), float(centre[1])


def _distortion(crs: CRS, longitude: float, latitude: float) -> float:
    try:
        with quiet_gdal():
            factors = Proj(crs).get_factors(longitude, latitude)
    except ProjError:
        return 0.0
    distortion = max(abs(factors.tissot_semimajor - 1), abs(factors.tissot_semiminor - 1))
    return float(distortion) if np.isfinite(distortion) else 0.0


def _is_mercator(crs: CRS) -> bool:
    method = crs.coordinate_operation.method_name if crs.coordinate_operation else ""
    return "Mercator" in method and not any(word in method for word in ("Transverse", "Oblique"))


def describe_box(bounds: np.ndarray) -> str:
    """Bounds as they would be written for `window`."""
    return "[" + ", ".join(f"{value:.10g}" for value in np.ravel(bounds)) + "]"


def box_corners(bounds: np.ndarray) -> np.ndarray:
    return bounds[[[0, 0], [1, 0], [1, 1], [0, 1]], [0, 1]]


def off_the_map(window: np.ndarray, bounds: np.ndarray) -> InputError:
    return InputError.at(
        ("landscape", "window"),
        f"{describe_box(window)} holds none of the map, which covers {describe_box(bounds)}. "
        "Write it as [xmin, ymin, xmax, ymax] in the file's own coordinates.",
    )
