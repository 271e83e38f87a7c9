"""From a map's own coordinates to metres."""

import functools
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import rasterio
from pyproj import CRS, Geod, Proj
from pyproj.crs import ProjectedCRS
from pyproj.crs.coordinate_operation import LambertAzimuthalEqualAreaConversion
from pyproj.exceptions import ProjError

from ecotone.errors import InputError
from ecotone.meshing.core.cells import bounds_of
from ecotone.meshing.georeference import LOCAL, Georeference, reproject, unbound

CRS_KEY = ("landscape", "crs")
NOWHERE = "local"  # as `crs`: the coordinates are lengths, and have no place on Earth
# Lengths enter rates and areas squared, so this is half the default tolerance. UTM's 4e-4 passes.
MOST_STRETCH = 5e-4
_PLAIN_MERCATOR_STRETCH = 0.05  # past this, a Mercator map's own coordinates are not offered as metres
_REGIONAL_METHODS = ("Albers", "Conic", "Transverse", "Oblique", "Cassini")
_REGIONAL_STRETCH = 0.03  # such projections are laid out to stretch their regions less than this
_DEGREES_ASTRAY = 5  # national grids are in common use this far outside their official areas
_SMALLEST_MAP = 5  # metres; a smaller one that could be in degrees probably is
_OPEN_SEA = 10  # degrees round longitude and latitude 0, which no landscape straddles
_ALIGNED = f"{LOCAL}, aligned with the map"
_AFFINE = {"A0": 8623, "A1": 8624, "A2": 8625, "B0": 8639, "B1": 8640, "B2": 8641}  # EPSG's codes


class Frame(NamedTuple):
    """The coordinate systems of a file and of its mesh, as WKT, and what the user should know of them."""

    file: str | None
    mesh: str | None
    notes: tuple[str, ...]
    stretch: float = 0.0  # of its lengths, if the map is too large to lie flat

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


def in_expressions(points: np.ndarray, georeference: Georeference) -> np.ndarray:
    """The x and y of points of the mesh. They are the file's own if those are metres, even if not quite true ones."""
    return georeference.to_file(points) if is_aligned(georeference.crs) else points


def writes_as_file(georeference: Georeference) -> bool:
    """Whether x and y in expressions are the file's own coordinates."""
    return georeference.crs == georeference.grid_crs or is_aligned(georeference.crs)


def is_aligned(mesh: str | None) -> bool:
    """Whether a mesh's system only corrects the lengths of a file whose coordinates pass for metres."""
    return _ALIGNED in (mesh or "")


@functools.lru_cache(maxsize=16)
def full_turn(system: str | int | None) -> float | None:
    """What 360 degrees of longitude add to x, if x is proportional to longitude."""
    if (crs := stored_system(system)) is None:
        return None
    if crs.is_geographic:
        return round(2 * np.pi / crs.axis_info[0].unit_conversion_factor, 6)
    geodetic = _geodetic(crs)
    places = np.array([[[10.3, 10], [10.4, 10]], [[10.3, 50], [10.4, 50]]])
    with np.errstate(invalid="ignore"):
        steps = np.diff(reproject(places, geodetic.to_wkt(), unbound(crs).to_wkt()), axis=1)[:, 0]
    if not (np.isfinite(steps).all() and np.allclose(steps, [steps[0, 0], 0], rtol=1e-9, atol=1e-6)):
        return None
    return float(abs(steps[0, 0]) / 0.1 * 360 / _degrees(geodetic))


def in_same_turn(points: np.ndarray, system: str | int | None, x: float, *, together: bool = False) -> np.ndarray:
    """The same places, with their longitudes within 180 degrees of x; if `together`, as for a box, their mean."""
    if (turn := full_turn(system)) is None:
        return points
    moved = np.array(points, dtype=float)
    with np.errstate(invalid="ignore"):
        moved[..., 0] -= turn * np.round(((moved[..., 0].mean() if together else moved[..., 0]) - x) / turn)
    return moved


def choose_frame(
    stored: str | None, given: str | int | None, bounds: np.ndarray, whole: np.ndarray | None = None
) -> Frame:
    """Mesh in the file's own system if that measures true metres, and else in an equal-area one centred on the map.

    whole: the bounds of the file, if `bounds` are those of a window.
    """
    if str(given).lower() == NOWHERE:
        return Frame(None, None, ())
    whole = bounds if whole is None else whole
    crs = stored_system(stored if given is None else given)
    if crs is None and given is not None:
        raise InputError.at(CRS_KEY, f'{given!r} is not a known map coordinate system. Write one such as "EPSG:27700".')
    if crs is None:
        if _may_be_degrees(whole):
            raise InputError.at(
                CRS_KEY,
                f"is missing: the file names no coordinate system, and its coordinates, {describe_box(whole)}, may be "
                f'degrees. If they are, set crs = "EPSG:4326". If they are lengths, set crs = "{NOWHERE}".',
            )
        note = "The map names no coordinate system, so lengths are in the units of its coordinates."
        return Frame(None, None, (note,))
    notes = [] if given is None or not stored else [f"The map is read as {crs.name}, in place of the system it names."]
    own = crs.to_wkt()
    longitude, latitude = _centre(crs, bounds)
    stretched = 0.0 if crs.is_geographic else stretch(own, own, bounds)
    if given is None:
        notes += _doubts(crs, whole, longitude, latitude, stretched)
    cause = _why_not_metres(crs, longitude, latitude)
    if not cause and stretched <= MOST_STRETCH:
        return Frame(own, own, tuple(notes))
    conversion = LambertAzimuthalEqualAreaConversion(round(latitude, 4), round(longitude, 4))
    local = ProjectedCRS(conversion, name=LOCAL, geodetic_crs=_ground(crs)).to_wkt()
    if cause:
        mesh = local
        notes.append(
            f"The map {cause}. It was projected to metres (Lambert equal-area). In expressions, x and y are metres "
            f"east and north of longitude {longitude:.4f}, latitude {latitude:.4f}; `window` and `probes` keep the "
            "file's own coordinates."
        )
    elif stretch(own, local, bounds) < stretched:
        mesh = _aligned(local, own, bounds.mean(axis=0))
        notes.append(
            f"The map is in {crs.name}, whose lengths there are off by up to {100 * stretched:.2g}%. It was projected "
            "to metres on the ground (Lambert equal-area). In expressions, x and y are still the file's own."
        )
    else:
        mesh = own
    if (left := stretched if mesh == own else stretch(own, mesh, bounds)) > MOST_STRETCH:
        notes.append(
            f"The map is too large to lie flat: lengths on it are off by up to {100 * left:.2g}%, which the error "
            "estimates take in. A smaller `window` lowers that."
        )
        return Frame(own, mesh, tuple(notes), left)
    return Frame(own, mesh, tuple(notes))


def stretch(own: str, mesh: str, bounds: np.ndarray) -> float:
    """The greatest relative error of a length in the mesh's system, in any direction, on a grid over the bounds.

    The scales along the axes of Tissot's indicatrix are the singular values of the Jacobian from ground to mesh.
    """
    places = np.stack(np.meshgrid(*np.linspace(bounds[0], bounds[1], 7).T), axis=-1).reshape(-1, 2)
    jacobians = _jacobians(own, mesh, places)
    scales = np.linalg.svd(jacobians[np.isfinite(jacobians).all(axis=(1, 2))], compute_uv=False)
    return float(abs(scales - 1).max(initial=0))


@functools.lru_cache(maxsize=16)
def stretch_of(georeference: Georeference) -> float:
    if georeference.grid_crs is None or georeference.crs is None:
        return 0.0
    return stretch(georeference.grid_crs, georeference.crs, grid_bounds(georeference.transform, georeference.shape))


def _jacobians(own: str, target: str, places: np.ndarray) -> np.ndarray:
    """At places in a map's own coordinates: the target's units for each metre along two directions on the ground."""
    crs = unbound(CRS(own))
    geodetic, ellipsoid = _geodetic(crs), _ground(crs).get_geod()
    assert isinstance(ellipsoid, Geod)
    step = 1e-4 if crs.is_geographic else 10.0  # about 10 m: far above rounding, and too short to bend
    triangles = places[:, None] + step * np.array([[0, 0], [1, 0], [0, 1]])
    with np.errstate(all="ignore"):
        angles = reproject(triangles, crs.to_wkt(), geodetic.to_wkt()) * _degrees(geodetic)
        azimuth, _, length = ellipsoid.inv(*angles[:, [0, 0]].reshape(-1, 2).T, *angles[:, 1:].reshape(-1, 2).T)
        east, north = (length * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])).reshape(2, -1, 2)
        inverse = np.array([[north[:, 1], -east[:, 1]], [-north[:, 0], east[:, 0]]]).transpose(2, 0, 1)
        inverse /= (east[:, 0] * north[:, 1] - east[:, 1] * north[:, 0])[:, None, None]
        mapped = reproject(triangles, own, target)
        return (mapped[:, 1:] - mapped[:, :1]).transpose(0, 2, 1) @ inverse


def _aligned(local: str, own: str, centre: np.ndarray) -> str:
    """The local system, turned and moved to agree with the map's own at its centre (the polar decomposition)."""
    to_own, to_local = (_jacobians(own, target, centre[None])[0] for target in (own, local))
    left, _, right = np.linalg.svd(to_own @ np.linalg.inv(to_local))
    turn = left @ right
    values = np.column_stack([centre - turn @ reproject(centre, own, local), turn]).ravel().tolist()
    parameters = [
        {"name": name, "value": value, "unit": "metre" if "0" in name else "unity"}
        | {"id": {"authority": "EPSG", "code": code}}
        for (name, code), value in zip(_AFFINE.items(), values, strict=True)
    ]
    method = {"name": "Affine parametric transformation", "id": {"authority": "EPSG", "code": 9624}}
    base = CRS(local).to_json_dict()
    derived = {"type": "DerivedProjectedCRS", "name": _ALIGNED, "coordinate_system": base["coordinate_system"]}
    conversion = {"name": "Alignment", "method": method, "parameters": parameters}
    return CRS.from_json_dict(derived | {"base_crs": base, "conversion": conversion}).to_wkt()


def _why_not_metres(crs: CRS, longitude: float, latitude: float) -> str | None:
    if crs.is_geographic:
        return "is in longitude and latitude"
    if abs((unit := crs.axis_info[0]).unit_conversion_factor - 1) > 1e-9:
        return f"is measured in units of {unit.unit_name}"
    if _is_mercator(crs) and (distortion := _distortion(crs, longitude, latitude)) > _PLAIN_MERCATOR_STRETCH:
        return f"is in {crs.name}, which stretches lengths there by {distortion:.0%}"
    return None


def _doubts(crs: CRS, bounds: np.ndarray, longitude: float, latitude: float, stretched: float) -> list[str]:
    """Signs that the map is not really in the system that it names. Raises InputError if they are plain."""
    plain = unbound(crs)
    area, code = plain.area_of_use, plain.to_json_dict().get("id")
    if area is None and code and (listed := stored_system(f"{code['authority']}:{code['code']}")):
        area = listed.area_of_use
    if area is not None:
        width = (area.east - area.west) % 360 or 360
        beside = abs((longitude - area.west - width / 2 + 180) % 360 - 180) - width / 2
        beyond = max(beside * np.cos(np.radians(latitude)), area.south - latitude, latitude - area.north)
        astray = beyond > _DEGREES_ASTRAY
    else:
        method = plain.coordinate_operation.method_name if plain.coordinate_operation else ""
        in_metres = plain.axis_info[0].unit_conversion_factor == 1
        astray = in_metres and stretched > _REGIONAL_STRETCH and any(word in method for word in _REGIONAL_METHODS)
    if not crs.is_geographic and _may_be_degrees(bounds) and np.ptp(bounds, axis=0).max() < _SMALLEST_MAP:
        raise InputError.at(
            CRS_KEY,
            f"is needed: in {crs.name}, which the file names, the map is under {_SMALLEST_MAP} m across. "
            f'If its coordinates are degrees, set crs = "EPSG:4326". If they are lengths, set crs = "{NOWHERE}".',
        )
    if not astray:
        return []
    doubt = (
        f"{crs.name} puts the map at longitude {longitude:.2f}, latitude {latitude:.2f}, far from where that "
        "system is meant for."
    )
    if area is not None and stretched > MOST_STRETCH:
        raise InputError.at(
            CRS_KEY,
            f"is needed: {doubt} Its lengths depend on whether that is true. Set the system that it is really in, "
            "even if that is the same.",
        )
    return [f"{doubt} If the map is not there, its system is wrong, and so are its lengths: set `crs`."]


def _may_be_degrees(bounds: np.ndarray) -> bool:
    """A made-up landscape has a corner or its centre at the origin, as only a map of the world does in degrees."""
    (west, south), (east, north) = bounds
    if west < -181 or east > 361 or south < -91 or north > 91:
        return False
    if abs(east - west - 360) < 3:
        return True
    if west <= 0 <= east and south <= 0 <= north and abs(bounds).max() <= _OPEN_SEA:
        return False
    slack = 1e-6 * np.ptp(bounds, axis=0)
    marks = np.vstack([bounds, bounds.mean(axis=0)])
    return not (abs(marks) <= slack).any(axis=0).all()


def _geodetic(crs: CRS) -> CRS:
    geodetic = unbound(crs).geodetic_crs
    assert geodetic is not None
    return geodetic


def _degrees(geodetic: CRS) -> float:
    return float(np.degrees(geodetic.axis_info[0].unit_conversion_factor))


def _ground(crs: CRS) -> CRS:
    """Maps on a sphere, such as those of MODIS, give the longitudes and latitudes of the real, flattened Earth."""
    geodetic = _geodetic(crs)
    shape = geodetic.ellipsoid
    spherical = shape and shape.semi_major_metre == shape.semi_minor_metre and 6.3e6 < shape.semi_major_metre < 6.4e6
    return CRS("EPSG:4326") if spherical else geodetic


def stored_system(text: str | int | None) -> CRS | None:
    """The system that a text names, or None if it is not one that places a map on Earth."""
    try:
        crs = CRS.from_user_input(text).to_2d()
    except ProjError:
        return None
    return crs if (crs.is_geographic or crs.is_projected) and not crs.name.startswith("Undefined") else None


def _centre(crs: CRS, bounds: np.ndarray) -> tuple[float, float]:
    """The longitude and latitude of the map's centre, in degrees."""
    geodetic = _geodetic(crs)
    degrees = _degrees(geodetic)
    plain = unbound(crs).to_wkt()
    centre = bounds.mean(axis=0) if crs.is_geographic else reproject(bounds.mean(axis=0), plain, geodetic.to_wkt())
    centre = centre * degrees
    if not np.isfinite(centre).all() or (crs.is_geographic and (abs(bounds * degrees) > [450, 90.001]).any()):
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


def mapped_box(transform: Sequence[float], box: np.ndarray) -> np.ndarray:
    """The bounds of what an affine transform makes of a box."""
    return bounds_of(apply_affine(transform, box[[0, 1, 1, 0], 0], box[[0, 0, 1, 1], 1]))


def grid_bounds(transform: tuple[float, ...], shape: tuple[int, int]) -> np.ndarray:
    return mapped_box(transform, np.array([(0, 0), shape[::-1]]))


def off_the_map(window: np.ndarray, bounds: np.ndarray) -> InputError:
    return InputError.at(
        ("landscape", "window"),
        f"{describe_box(window)} holds none of the map, which covers {describe_box(bounds)}. "
        "Write it as [xmin, ymin, xmax, ymax] in the file's own coordinates.",
    )
