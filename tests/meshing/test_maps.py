"""Rasters and polygons as they come, against areas known exactly."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from pyproj import Geod, Proj, Transformer
from rasterio.transform import Affine
from shapely import Polygon, box

from ecotone.errors import InputError, OutputError
from ecotone.meshing.core.cells import quadrilateral_jacobians, triangle_jacobians
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.maps import mesh_map, survey_map
from ecotone.meshing.maps.geotiff import grid_points, write_geotiff
from ecotone.meshing.maps.sampling import raster_range, sample_raster
from ecotone.model.landscapes.files import Map

ROOT = Path(__file__).parents[2]
REAL = Path(__file__).parents[3] / "shared" / "landscapes"
real = pytest.mark.skipif(not REAL.is_dir(), reason="the real maps are not distributed with Ecotone")
COVER = np.array([[1, 1, 2, 2], [1, 2, 1, 2], [0, 2, 2, 3]], dtype="uint8")
GRID = Affine(30, 0, 400_000, 0, -20, 300_060)
WOOD = {"habitats": {"wood": [1]}, "other": "open"}
TRUE_AT_ZERO = "EPSG:3395"  # World Mercator, whose origin is on the equator
PLACE = ("parameters", "r")


def raster(folder, values=COVER, transform=GRID, crs="EPSG:27700", nodata=0, name="la forêt.TIF"):
    height, width = values.shape
    profile = {"height": height, "width": width, "count": 1, "dtype": values.dtype, "nodata": nodata}
    with rasterio.open(folder / name, "w", driver="GTiff", transform=transform, crs=crs, **profile) as file:
        file.write(values, 1)
    return folder / name


def layer(folder, shapes, codes=None, name="la forêt.gpkg", crs=TRUE_AT_ZERO, **options):
    codes = np.array(codes or [1] * len(shapes))
    column = codes.astype(object) if codes.dtype.kind == "U" else codes
    kind = "Polygon" if name.endswith(".shp") else "Unknown"
    pyogrio.raw.write(folder / name, shapely.to_wkb(shapes), [column], ["code"], geometry_type=kind, crs=crs, **options)
    return folder / name


def mesh(landscape, size=1e9, **keys):
    return mesh_map(landscape, Fineness((size,) * len(landscape.habitat_names), **keys))


def areas(landscape):
    coarse_mesh = mesh(landscape)
    triangles = coarse_mesh.shape == "triangle"
    jacobians = (triangle_jacobians if triangles else quadrilateral_jacobians)(coarse_mesh.points, coarse_mesh.cells)
    assert jacobians.min() > 0
    return np.bincount(coarse_mesh.habitat, jacobians.mean(axis=1) / (1 + triangles), len(coarse_mesh.habitats))


def notes(landscape):
    return " ".join(survey_map(landscape).notes)


def boundary_length(coarse_mesh):
    """A crack would add to this."""
    topology = coarse_mesh.topology
    ends = topology.source[topology.ends(np.flatnonzero(topology.twin < 0))]
    return np.linalg.norm(np.diff(coarse_mesh.points[ends], axis=1), axis=2).sum()


@pytest.mark.parametrize(
    "transform",
    [GRID, Affine(30, 0, 4e5, 0, 20, 3e5), Affine(-30, 0, 4e5, 0, -20, 3e5), Affine(24, 12, 4e5, 18, -16, 3e5)],
)
def test_raster_cells_keep_their_places(tmp_path, transform):
    landscape = Map(file=raster(tmp_path, transform=transform), **WOOD)
    coarse_mesh = mesh(landscape)
    assert areas(landscape) == pytest.approx([4 * 600, 7 * 600])
    centres = coarse_mesh.points[coarse_mesh.cells].mean(axis=1)
    assert np.array_equal(
        sample_raster(landscape.file, centres, coarse_mesh.georeference, PLACE) != 1, coarse_mesh.habitat
    )
    x, y = (
        {side: coarse_mesh.points[facets, axis].mean() for side, facets in coarse_mesh.sides.items()} for axis in (0, 1)
    )
    assert x["left"] < x["right"]
    assert y["bottom"] < y["top"]
    assert coarse_mesh.topology.patch.max() + 1 == 3  # the wood that touches only at a corner is a patch of its own
    assert notes(landscape) == ""


def test_continuous_values_nan_and_text_grids(tmp_path):
    values = np.array([[0.1, 0.7, np.nan], [0.05, 0.69, -3.4e38]], dtype="float32")
    habitats = {"good": {"from": 0.7}, "fair": {"from": 0.1, "to": 0.7}}
    file = raster(tmp_path, values, nodata=None)
    assert areas(Map(file=file, habitats=habitats, other="poor")) == pytest.approx([600, 1200, 600])
    assert raster_range(file, PLACE) == pytest.approx((0.05, 0.7))
    text = "NCOLS 3 \nNROWS 1\nXLLCENTER 0\nYLLCENTER 0\nCELLSIZE 2\nNODATA_VALUE -9999\n0.7 -9999.000 0.1\n"
    (tmp_path / "a.asc").write_text(text)
    landscape = Map(file=tmp_path / "a.asc", habitats=habitats)
    assert areas(landscape) == pytest.approx([4, 4])
    assert "2 pieces" in notes(landscape)


def test_classes_that_are_absent_unlisted_or_shared(tmp_path):
    file = raster(tmp_path)
    told = notes(Map(file=file, habitats={"wood": ["1", 7], "farm": 2}))
    assert "'wood' lists 7" in told
    assert "No habitat lists 3, so that land (area 600)" in told
    with pytest.raises(InputError, match=r"habitats.bog: none of its classes \(8, 9\) .* has 1, 2, 3"):
        survey_map(Map(file=file, habitats={"bog": [8, 9]}))
    with pytest.raises(InputError, match="shares 2 with 'a'"):
        survey_map(Map(file=file, habitats={"a": [1, 2], "b": {"from": 2}}))


def test_raster_window(tmp_path):
    file = raster(tmp_path)
    landscape = Map(file=file, window=(400_025, 300_020, 400_900, 300_060), **WOOD)
    assert areas(landscape) == pytest.approx([1200, 2400])
    assert "[400030, 300020, 400120, 300060]" in notes(landscape)
    with pytest.raises(InputError, match=r"window: .* covers \[400000, 300000, 400120, 300060\]"):
        survey_map(Map(file=file, window=(0, 0, 5, 5), **WOOD))


def test_a_huge_raster_is_refused_from_its_header_but_a_window_of_it_is_read(tmp_path):
    profile = {"width": 200_000, "height": 200_000, "count": 1, "dtype": "uint8", "transform": GRID}
    blocks = {"tiled": True, "blockxsize": 1024, "blockysize": 1024, "sparse_ok": True}
    rasterio.open(tmp_path / "huge.tif", "w", driver="GTiff", **profile, **blocks).close()
    with pytest.raises(InputError, match=r"40,000,000,000 cells.*window"):
        survey_map(Map(file=tmp_path / "huge.tif", other="all"))
    assert areas(Map(file=tmp_path / "huge.tif", other="all", window=(4e5, 0, 400_300, 200))) == pytest.approx([6e4])


def test_raster_is_split_to_the_size_wanted(tmp_path):
    landscape = Map(file=raster(tmp_path), **WOOD)
    assert [mesh(landscape, size, split=2).split for size in (100, 16, 7)] == [2, 2, 8]
    assert [mesh(landscape, size, uniform=True).split for size in (30, 16, 7)] == [1, 2, 5]
    assert mesh(landscape, 1e-5).fine_cells <= 200_000


def test_raster_sieve_and_simplify(tmp_path):
    landscape = Map(file=raster(tmp_path), min_patch_area=1800, **WOOD)
    assert areas(landscape) == pytest.approx([1800, 4800])
    assert "wood from 2,400 to 1,800" in notes(landscape)
    values = np.random.default_rng(1).integers(1, 4, (41, 50)).astype("uint8")
    file = raster(tmp_path, values, name="noise.tif")
    coarse_mesh = mesh(Map(file=file, habitats={"a": 1, "b": 2, "c": 3}, min_patch_area=6000))
    assert len(coarse_mesh.cells) == values.size
    assert np.bincount(coarse_mesh.topology.patch).min() >= 10
    coarse = Map(file=file, simplify=60, **WOOD)
    assert len(mesh(coarse).cells) == 14 * 25
    assert areas(coarse).sum() == pytest.approx(600 * values.size)
    assert f"wood from {600 * (values == 1).sum():,}" in notes(coarse)
    with pytest.raises(InputError, match="leaves no land"):
        survey_map(Map(file=file, min_patch_area=1e9, **WOOD))


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:3857", "EPSG:2263"], ids=["degrees", "web Mercator", "feet"])
@pytest.mark.parametrize("kind", ["raster", "polygons"])
def test_other_units_become_metres(tmp_path, monkeypatch, crs, kind):
    monkeypatch.setattr("ecotone.meshing.maps.polygons.GRID_CELLS_ACROSS", 50)
    x, y = Transformer.from_crs(4326, crs, always_xy=True).transform([-73.9, -73.86], [40.7, 40.73])
    outline = box(x[0], y[0], x[1], y[1])
    if kind == "raster":
        file = raster(tmp_path, COVER + 1, Affine((x[1] - x[0]) / 4, 0, x[0], 0, (y[0] - y[1]) / 3, y[1]), crs)
    else:
        file = layer(tmp_path, [outline], crs=crs)
    landscape = Map(file=file, other="all")
    in_degrees = Transformer.from_crs(crs, 4326, always_xy=True).transform(*outline.exterior.xy)
    assert areas(landscape).sum() == pytest.approx(Geod(ellps="WGS84").polygon_area_perimeter(*in_degrees)[0], rel=1e-5)
    assert "projected to metres" in notes(landscape)
    coarse_mesh = mesh(landscape)
    assert ((coarse_mesh.topology.twin < 0) == (coarse_mesh.topology.side >= 0)).all()
    assert abs(grid_points(coarse_mesh.georeference).mean(axis=(0, 1))).max() < 20


def test_a_change_of_datum_needs_no_network():
    code = "import numpy, ecotone.meshing.georeference as c; "
    code += "print(c.reproject(numpy.array([-73.9, 40.7]), 'EPSG:4326', 'EPSG:2263')[0])"
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        offline = {"PROJ_NETWORK": "ON", "PROJ_NETWORK_ENDPOINT": f"http://127.0.0.1:{deaf.getsockname()[1]}"}
        easting = subprocess.check_output([sys.executable, "-c", code], env=os.environ | offline, timeout=60)
    assert float(easting) == pytest.approx(Transformer.from_crs(4326, 2263).transform(40.7, -73.9)[0])


def test_crs_overrides_and_is_checked(tmp_path):
    file = raster(tmp_path, crs="EPSG:4326")
    with pytest.raises(InputError, match=r"crs: .* impossible in WGS 84"):
        survey_map(Map(file=file, **WOOD))
    with pytest.raises(InputError, match="not a known"):
        survey_map(Map(file=file, crs="EPSG:1", **WOOD))
    georeference = mesh(Map(file=file, crs=27700, **WOOD)).georeference
    assert sample_raster(file, grid_points(georeference), georeference, PLACE)[0].tolist() == [1, 1, 2, 2]


def test_results_go_back_on_the_map_and_parameters_come_from_other_systems(tmp_path):
    georeference = mesh(Map(file=raster(tmp_path), **WOOD)).georeference
    points = grid_points(georeference)
    assert points[0, 0].tolist() == [400_015, 300_050]
    assert points[1:, 0].tolist() == [[400_015, 300_030], [400_015, 300_010]]
    strips = [(0, 0, points[:1, :, 0]), (0, 1, points[1:, :, 0]), (1, 0, np.full((3, 4), np.nan))]
    write_geotiff(tmp_path / "out.tif", georeference, ["x", "é"], strips, "", "")
    with rasterio.open(tmp_path / "out.tif") as file:
        assert (file.transform, file.crs.to_epsg(), file.descriptions) == (GRID, 27700, ("x", "é"))
        assert np.array_equal(file.read(1), points[..., 0])
        assert file.read(2, masked=True).mask.all()
    with pytest.raises(OutputError):
        write_geotiff(tmp_path / "absent" / "out.tif", georeference, ["x", "é"], strips, "", "")

    longitude, latitude = Transformer.from_crs(27700, 4326, always_xy=True).transform(400_060, 300_030)
    halves = Affine(0.01, 0, longitude - 0.01, 0, -0.02, latitude + 0.01)
    file = raster(tmp_path, np.array([[5.0, 7.0]]), halves, "EPSG:4326", name="rain.tif")
    assert sample_raster(file, points[1], georeference, PLACE).tolist() == [5, 5, 7, 7]
    assert np.isnan(sample_raster(file, np.array([[0.0, 0.0]]), georeference, PLACE)).all()
    assert sample_raster(file, np.empty((0, 2)), georeference, PLACE).shape == (0,)


@pytest.mark.parametrize("name", ["a b.gpkg", "é.shp", "a.geojson"])
@pytest.mark.parametrize("codes", [[1, 1, 2, 2], ["1", "01", "2", "heath"]])
def test_polygons_merge_into_habitats(tmp_path, name, codes):
    hole = box(120, 20, 140, 50)
    shapes = [box(0, 0, 60, 40), box(0, 40, 60, 100), box(60, 0, 100, 100), box(100, 0, 200, 100) - hole]
    landscape = Map(file=layer(tmp_path, shapes, codes, name), attribute="code", **WOOD)
    assert areas(landscape) == pytest.approx([6000, 13_400])
    coarse_mesh = mesh(landscape, 15, split=3)
    assert (coarse_mesh.split, coarse_mesh.topology.patch.max()) == (3, 1)
    assert boundary_length(coarse_mesh) == pytest.approx(700)
    assert coarse_mesh.points[coarse_mesh.sides["right"], 0] == pytest.approx(200)
    assert "Holes that no polygon covers (1, of area 600)" in notes(landscape)


def test_polygons_without_a_matrix(tmp_path):
    file = layer(tmp_path, [box(0, 0, 10, 10), box(10, 10, 30, 20), shapely.Point(5, 5), None])
    alone = Map(file=file, habitats={"reserve": []})
    assert areas(alone) == pytest.approx([300])
    assert "2 pieces" in notes(alone)
    assert "2 of the features are left out" in notes(alone)
    for margin, whole in ((0, 600), (5, 1200)):
        assert areas(Map(file=file, margin=margin, **WOOD)) == pytest.approx([300, whole - 300])
    assert areas(Map(file=file, margin=0, window=(5, -5, 20, 15), **WOOD)) == pytest.approx([100, 200])
    assert "'open' has no area" in notes(Map(file=file, **WOOD))


def test_overlaps_slivers_and_invalid_rings(tmp_path):
    bow_tie = Polygon([(10, 10), (30, 30), (30, 10), (10, 30)])
    sliver = Polygon([(100, 0), (100.02, 50), (100, 100), (200, 100), (200, 0)])
    hairline = box(0, 100 + 1e-6, 70, 150)
    file = layer(tmp_path, [bow_tie, box(0, 0, 100, 100), sliver, hairline], [1, 2, 2, 1])
    landscape = Map(file=file, **WOOD)
    assert areas(landscape) == pytest.approx([200 + 3500, 19_800])
    assert boundary_length(mesh(landscape)) == pytest.approx(700)
    for told in ("repaired in 1 of", "overlap in an area of 200", "Slivers between polygons (1,"):
        assert told in notes(landscape)


def test_a_crack_from_side_to_side_is_closed(tmp_path):
    landscape = Map(file=layer(tmp_path, [box(0, 0, 100, 100), box(100.03, 0, 200, 100)], [1, 2]), **WOOD)
    assert areas(landscape).sum() == pytest.approx(20_000)
    assert boundary_length(mesh(landscape)) == pytest.approx(600)
    assert "of area 3)" in notes(landscape)


@pytest.mark.parametrize("seed", range(4))
def test_a_heap_of_polygons(tmp_path, seed):
    random = np.random.default_rng(seed)
    corners = random.uniform(0, 900, (25, 1, 2)) + random.uniform(0, 300, (25, 3, 2)) + [4e5, 3e5]
    shapes = shapely.polygons(corners.round(-seed // 2))
    landscape = Map(file=layer(tmp_path, shapes, [1, 2] * 12 + [1], crs="EPSG:27700"), **WOOD)
    assert areas(landscape).sum() == pytest.approx(shapely.union_all(shapes).area, rel=1e-4)


def test_polygon_sieve_and_simplify(tmp_path):
    disc = shapely.Point(500, 500).buffer(300, quad_segs=64)
    file = layer(tmp_path, [box(0, 0, 1000, 1000), disc, box(20, 20, 40, 40), box(2000, 0, 2010, 10)], [2, 1, 1, 1])
    sieved = Map(file=file, min_patch_area=500, **WOOD)
    assert areas(sieved) == pytest.approx([disc.area, 1e6 - disc.area])
    simple = Map(file=file, min_patch_area=500, simplify=20, **WOOD)
    assert areas(simple).sum() == pytest.approx(1e6)
    assert f"to {areas(simple)[0]:,.0f}" in notes(simple)
    assert len(mesh(simple).cells) < len(mesh(sieved).cells) / 3


def test_polygon_refusals(tmp_path):
    file = layer(tmp_path, [box(0, 0, 10, 10)], layer="north")
    for keys, message in [
        ({"attribute": "CODE", **WOOD}, "Did you mean 'code'"),
        ({"habitats": {"a": [5]}}, "attribute: is missing"),
        ({"window": (20, 20, 30, 30), **WOOD}, r"covers \[0, 0, 10, 10\]"),
        ({"layer": "south", **WOOD}, "no layer 'south'"),
    ]:
        with pytest.raises(InputError, match=message):
            survey_map(Map(file=file, **keys))
    layer(tmp_path, [box(0, 0, 20, 10)], layer="south")
    with pytest.raises(InputError, match="north, south"):
        survey_map(Map(file=file, **WOOD))
    assert areas(Map(file=file, layer="south", **WOOD)) == pytest.approx([200, 0])


def test_files_that_are_no_maps(tmp_path, capfd):
    whole = raster(tmp_path, np.ones((300, 300), dtype="uint8"), name="whole.tif")
    contents = {
        "empty.tif": b"",
        "cut.tif": whole.read_bytes()[:5000],
        "cut.gpkg": layer(tmp_path, [box(0, 0, 1, 1)]).read_bytes()[:5000],
        "cut.asc": b"ncols 3\nnrows 9\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 1 1\n",
        "other.json": json.dumps({"a": 1}).encode(),
        "alone.shp": layer(tmp_path, [box(0, 0, 1, 1)], name="whole.shp").read_bytes(),
        "pointer.tif": b'<VRTDataset rasterXSize="1" rasterYSize="1"><VRTRasterBand band="1"/></VRTDataset>',
    }
    sound = {"other.json": "is JSON, but not", "alone.shp": "lacks its index", "pointer.tif": "is in no format"}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=f"landscape.file: {name} {sound.get(name, 'is damaged')}"):
            survey_map(Map(file=tmp_path / name, other="all"))
    with pytest.raises(InputError, match="not a file"):
        survey_map(Map(file=tmp_path, other="all"))
    assert capfd.readouterr() == ("", "")


def test_the_bundled_map():
    landscape = Map(file=ROOT / "meshes" / "woodland.asc", habitats={"woodland": 1, "farmland": 2, "town": 3})
    values = np.loadtxt(landscape.file, skiprows=6)
    assert areas(landscape) == pytest.approx([1e4 * (values == code).sum() for code in (1, 2, 3)])


FREDERICK = {"file": REAL / "nlcd_2016_frederick_md.tif", "habitats": {"forest": [41, 42, 43]}, "other": "open"}
FREDERICK_AREAS = [900 * 132_642, 900 * (503_150 - 132_642)]


@real
@pytest.mark.slow
def test_the_mesh_of_a_whole_real_raster():
    assert areas(Map(**FREDERICK)) == pytest.approx(FREDERICK_AREAS)


@real
def test_real_rasters():
    assert survey_map(Map(**FREDERICK)).raster.areas == pytest.approx(FREDERICK_AREAS)
    window = (1576890, 1968960, 1581390, 1973460)
    assert areas(Map(**FREDERICK, window=window)) == pytest.approx([7_914_600, 12_335_400], abs=1e-3)
    norway = Map(file=REAL / "affinities_2000.asc", habitats={"good": {"from": 0.5}}, other="poor", crs="EPSG:25833")
    assert np.bincount(mesh(norway).habitat).tolist() == [253, 1140]
    x, y = grid_points(mesh(norway).georeference).mean(axis=(0, 1))
    factors = Proj(25833).get_factors(*Proj(25833)(x, y, inverse=True))
    assert areas(norway).sum() == pytest.approx(1393 * 4e6 / factors.areal_scale, rel=1e-4)


@real
def test_real_reserves():
    landscape = Map(file=REAL / "trafford_local_nature_reserves.geojson", habitats={"reserve": []})
    assert areas(landscape) == pytest.approx([43_940 + 87_850], rel=1e-3)


@real
@pytest.mark.slow
def test_real_land_cover_polygons():
    landscape = Map(file=REAL / "CLC12_D034_RGF_clipped.gpkg", habitats={"forest": [311, 312, 313]}, other="open")
    assert areas(landscape) == pytest.approx([337_230_500, 1_395_012_300 - 337_230_500], abs=100)
    coarse_mesh = mesh(landscape)
    assert len(coarse_mesh.cells) < 400_000
    assert len(np.unique(coarse_mesh.topology.patch[coarse_mesh.habitat == 0])) == 92
