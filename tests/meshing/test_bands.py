"""Parameters from any band of a raster or of a NetCDF variable, and currents along other axes than the map's."""

from math import cos, pi, radians, sin

import numpy as np
import pytest
import rasterio
from pyproj import Transformer
from rasterio.transform import Affine
from scipy.io import netcdf_file

import ecotone as e
from ecotone.meshing.maps import survey_map
from ecotone.meshing.maps.sampling import raster_range, sample_raster
from ecotone.scenario.fingerprints import _content
from rasters import saved

PLACE = ("parameters", "r", "raster")
LATITUDES, LONGITUDES = np.arange(-85, 90, 10.0), np.arange(5, 360, 10.0)
MARYLAND = Affine(100, 0, 3e5, 0, -100, 4.37e6), "EPSG:32618"  # longitude -77.3, latitude 39.5


def climate(folder, names=("heat", "rain"), longitudes=LONGITUDES):
    """Each stored value is 1000 for each variable, 500 for each month, 20 for each row, and its column."""
    with netcdf_file(folder / "climate.nc", "w") as file:
        axes = {"time": ([0.0, 31], "days since 2000-01-01"), "lat": (LATITUDES, "degrees_north")}
        for axis, (values, units) in (axes | {"lon": (longitudes, "degrees_east")}).items():
            file.createDimension(axis, len(values))
            file.createVariable(axis, "d", (axis,))[:] = values
            file.variables[axis].units = units
        for number, name in enumerate(names):
            month, row, column = np.indices((2, len(LATITUDES), len(longitudes)))
            stored = 1000 * number + 500 * month + 20 * row + column
            stored[:, 0, :2] = -32767, 32767
            variable = file.createVariable(name, "h", ("time", "lat", "lon"))
            variable[:] = stored
            variable.scale_factor, variable.add_offset = np.float64(0.01), np.float64(-3)
            variable._FillValue = np.int16(-32767)
    return folder / "climate.nc"


def maryland(folder):
    return e.Map(file=saved(folder, np.ones((4, 4), int), *MARYLAND), other="land")


def read(folder, **keys):
    survey = survey_map(maryland(folder))
    return sample_raster(e.Raster(**keys), survey.bounds.mean(axis=0)[None], survey.raster.georeference, PLACE)[0]


def test_a_band_by_number_or_name(tmp_path):
    profile = {
        "height": 1,
        "width": 1,
        "count": 3,
        "dtype": "int16",
        "transform": Affine(*np.multiply(MARYLAND[0][:6], [4, 4, 1] * 2)),
    }
    with rasterio.open(file := tmp_path / "seasons.tif", "w", driver="GTiff", **profile) as raster:
        raster.write(np.array([10, 20, 30]).reshape(3, 1, 1))
        raster.descriptions, raster.scales = ("spring", "summer", "autumn"), (1, 0.25, 0.1)
    assert [read(tmp_path, raster=file, layer=layer) for layer in (None, 2, "autumn")] == [10, 5, 3]
    with pytest.raises(e.InputError, match=r"parameters\.r\.layer: .*no band 'winter'.*2 \(summer\)"):
        read(tmp_path, raster=file, layer="winter")


def test_a_netcdf_variable_is_unpacked_and_found_west_of_greenwich(tmp_path):
    file, stored = climate(tmp_path), 20 * 12 + 28
    assert read(tmp_path, raster=file, layer="heat", band=1) == pytest.approx(0.01 * stored - 3)
    assert read(tmp_path, raster=file, layer="rain", band=2) == pytest.approx(0.01 * (1500 + stored) - 3)
    # The fill value is no data, and the greatest packed value is.
    assert raster_range(e.Raster(raster=file, layer="heat", band=1), PLACE) == pytest.approx((-2.98, 324.67))
    assert read(tmp_path, raster=climate(tmp_path, ["heat"]), layer=2) == pytest.approx(0.01 * (500 + stored) - 3)


@pytest.mark.parametrize(
    ("keys", "longitudes", "words"),
    [
        ({}, LONGITUDES, r"r\.layer: must name one of the file's variables: heat, rain"),
        ({"layer": "rian"}, LONGITUDES, "Did you mean 'rain'"),
        ({"layer": "rain"}, LONGITUDES, r"r\.band: is missing, and rain has 2"),
        ({"layer": "rain", "band": 3}, LONGITUDES, r"r\.band: the raster has no band 3"),
        ({"layer": "rain", "band": 1}, LONGITUDES**2 / 360, "not on evenly spaced coordinates"),
    ],
)
def test_what_a_netcdf_file_leaves_open_is_refused(tmp_path, keys, longitudes, words):
    with pytest.raises(e.InputError, match=words):
        read(tmp_path, raster=climate(tmp_path, longitudes=longitudes), **keys)


def test_a_raster_without_the_keys_for_bands_keeps_its_fingerprint(tmp_path):
    assert list(_content(e.Raster(raster=climate(tmp_path)))[1]) == ["raster"]


@pytest.mark.parametrize(
    ("scheme", "drift", "swimming"),
    [
        ("elements", ["east", "north"], 0),
        ("volumes", ["carried + 900", "north"], 900),
        ("elements", ["east * cos(north)", "east * sin(north)"], 0),
    ],
)
def test_eastward_currents_are_turned_on_a_polar_map(tmp_path, scheme, drift, swimming):
    """At longitude -10, east is 35° from the x axis of EPSG:3413. Lengths are true at latitude 70."""
    x, y = Transformer.from_crs(4326, 3413, always_xy=True).transform(-10, 70)
    sea = saved(tmp_path, np.ones((20, 20), int), Affine(1000, 0, x - 1e4, 0, -1000, y + 1e4), "EPSG:3413")
    parameters = {
        name: e.Raster(
            raster=saved(tmp_path, np.full((2, 2), speed), Affine(2, 0, -12, 0, -2, 72), "EPSG:4326", f"{name}.tif")
        )
        for name, speed in (("east", 1000.0), ("north", 0.0))
    }
    larva = e.Species(diffusion=2e6, drift=drift, reaction="larva * (1 - larva)", boundary="absorbing")
    along, across = (4e6, 1e6) if scheme == "elements" else (2e6, 2e6)
    if scheme == "elements":
        larva = larva.changed(diffusion=((along, 0.0), (0.0, across)))
    model = e.Model(
        landscape=e.Map(file=sea, other="sea"), parameters=parameters | {"carried": "east"}, species={"larva": larva}
    )
    u, v = 1000 * cos(radians(35)) + swimming, 1000 * sin(radians(35))
    true = 1 - (along + across) * (pi / 2e4) ** 2 - u**2 / 4 / along - v**2 / 4 / across
    assert e.invasion(model, numerics={"scheme": scheme}).growth_rate == pytest.approx(true, abs=1e-3)


@pytest.mark.parametrize("scheme", ["volumes", "elements"])
def test_a_study_grows_at_the_rate_in_a_netcdf_file(tmp_path, scheme):
    parameters = {"r": {"raster": climate(tmp_path), "layer": "rain", "band": 2}}
    species = {"u": e.Species(diffusion=1e6, reaction="u * (r - u)")}
    model = e.Model(landscape=maryland(tmp_path), parameters=parameters, species=species)
    assert e.invasion(model, numerics={"scheme": scheme}).growth_rate == pytest.approx(14.68)
