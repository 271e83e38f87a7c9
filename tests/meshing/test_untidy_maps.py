"""Maps as they really come: in any coordinate system, across longitude 180, edited by hand, zipped."""

import shutil
import zipfile

import numpy as np
import pyogrio.raw
import pytest
import rasterio
import shapely
from pyproj import Geod, Transformer
from rasterio.transform import Affine
from shapely import MultiPolygon, box

import ecotone as e
from ecotone.meshing.build import coarse_mesh
from ecotone.meshing.core.coarse_mesh import Fineness
from ecotone.meshing.maps import survey_map
from ecotone.meshing.maps.geotiff import grid_points
from ecotone.meshing.maps.sampling import raster_range, sample_raster
from meshing.test_maps import COVER, GRID, PLACE, WOOD, areas, layer, mesh, notes, raster

EARTH = Geod(ellps="WGS84")
HEADER = "ncols 4\nnrows 3\nxllcorner 0\nyllcorner 0\ncellsize 10\nNODATA_value -9999\n"
SHIFT = "+ellps=airy +towgs84=446,-125,542,0.15,0.247,0.842,-20.5"
SYSTEMS = {
    "Web Mercator": ("EPSG:3857", 100, 17),
    "Albers": ("EPSG:5070", -77.4, 39.4),
    "cylindrical equal-area": ("EPSG:6933", 10, 52),
    "MODIS": ("+proj=sinu +R=6371007.181", 100, 45),
    "UTM outside its zone": ("EPSG:25833", 5.5, 60),
    "polar": ("EPSG:3413", 20, 80),
    "Mercator with a datum shift": (f"+proj=merc {SHIFT}", -3, 55),
    "Krovak, whose axes run south and west": ("EPSG:5513", 15, 53.5),
    "grads from Paris": ("EPSG:4807", 4, 46),
}
# The mode of a rectangle is smooth, so these cells need no refinement.
FEW_CELLS = {"cell_size": 500, "degree": 3}


def lethal(landscape, diffusion, **species):
    keys = {"diffusion": diffusion, "reaction": "u * (1 - u)", "boundary": "absorbing"} | species
    return e.Model(landscape=landscape, species={"u": e.Species(**keys)})


def on_the_ground(crs, longitude, latitude, points):
    local = f"+proj=aeqd +lon_0={longitude} +lat_0={latitude} {SHIFT if 'towgs84' in crs else '+datum=WGS84'}"
    return np.column_stack(Transformer.from_crs(local, crs, always_xy=True).transform(*np.transpose(points)))


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_reserve_is_the_same_in_every_system(tmp_path, system):
    corners = on_the_ground(*SYSTEMS[system], [(0, 0), (1500, 0), (1500, 1000), (0, 1000)])
    file = layer(tmp_path, [shapely.Polygon(corners)])
    landscape = e.Map(file=file, crs=SYSTEMS[system][0], other="all")
    result = e.invasion(lethal(landscape, 20_000), numerics=FEW_CELLS)
    assert result.growth_rate == pytest.approx(1 - 20_000 * np.pi**2 * (1500**-2 + 1000**-2), abs=2e-4)
    assert "projected to metres" in notes(landscape)


def test_a_slightly_stretched_raster_is_projected_and_keeps_its_x_and_y(tmp_path):
    x, y = Transformer.from_crs(4326, 3857, always_xy=True).transform([100, 100.009], [17, 17.0086])
    transform = Affine(np.ptp(x) / 10, 0, x[0], 0, -np.ptp(y) / 10, y[1])
    landscape = e.Map(file=raster(tmp_path, np.ones((10, 10), "uint8"), transform, "EPSG:3857"), other="all")
    width, height = EARTH.inv(100, 17.0043, 100.009, 17.0043)[2], EARTH.inv(100, 17, 100, 17.0086)[2]
    rate = e.invasion(lethal(landscape, 48_500)).growth_rate
    assert rate == pytest.approx(1 - 48_500 * np.pi**2 * (width**-2 + height**-2), abs=1e-4)
    model = lethal(landscape, 1, boundary="reflecting", initial=f"x - {x[0]} + 1")
    start = e.simulate(model, times=[0], probes={"p": [x[0] + 900, y[0] + 100]}, numerics=FEW_CELLS)
    assert start.probes["p"]["u"][0] == pytest.approx(901, abs=0.01)


def test_a_parameter_meets_a_map_with_a_datum_shift(tmp_path):
    crs = f"+proj=merc {SHIFT}"
    ((x, y),) = on_the_ground(crs, -3, 55, [(0, 0)])
    georeference = mesh(e.Map(file=raster(tmp_path, COVER, Affine(30, 0, x, 0, -20, y), crs), **WOOD)).georeference
    longitude, latitude = Transformer.from_crs(crs, 4326, always_xy=True).transform(x + 60, y - 30)
    halves = Affine(0.01, 0, longitude - 0.01, 0, -0.02, latitude + 0.01)
    file = raster(tmp_path, np.array([[5.0, 7.0]]), halves, "EPSG:4326", name="rain.tif")
    assert sample_raster(file, grid_points(georeference)[1], georeference, PLACE).tolist() == [5, 5, 7, 7]


def test_what_cannot_be_put_right_is_said(tmp_path):
    def told(transform, crs):
        return notes(e.Map(file=raster(tmp_path, COVER, transform, crs), **WOOD))

    albers = "+proj=aea +lat_1=29.5 +lat_2=45.5 +datum=NAD83"
    assert "far from where that system is meant for" in told(Affine(30, 0, 1.57e6, 0, -30, 1.97e6), albers)
    assert "far from where" in told(Affine(30, 0, 5e5, 0, -30, 5.5e6), "EPSG:27700")
    assert "far from where" not in told(Affine(30, 0, 1.57e6, 0, -30, 1.97e6), "EPSG:5070")
    assert "too large to lie flat" in told(Affine(5, 0, 10, 0, -5, 50), "EPSG:4326")
    model = lethal(e.Map(file=raster(tmp_path), other="all"), 50)
    for tolerance, warned in ((1e-3, False), (5e-4, True)):
        assert ("off by up to 0.04%" in str(e.invasion(model, numerics={"tolerance": tolerance}).warnings)) == warned


ISLANDS = {
    "cut at 180": [MultiPolygon([box(179.99, -16.8, 180, -16.78), box(-180, -16.8, -179.99, -16.78)])],
    "two features": [box(-180, -16.8, -179.99, -16.78), box(179.99, -16.8, 180, -16.78)],
    "not cut": [box(-179.99, -16.8, 179.99, -16.78)],
    "from 0": [box(179.99, -16.8, 180.01, -16.78)],
    "cut at 0": [box(359.99, -16.8, 360, -16.78), box(0, -16.8, 0.01, -16.78)],
    "far past 180": [box(299.99, -16.8, 300.01, -16.78)],
}


@pytest.mark.parametrize("island", ISLANDS)
def test_longitudes_that_differ_by_a_turn_are_one_place(tmp_path, island):
    file = layer(tmp_path, ISLANDS[island], crs="EPSG:4326")
    landscape, middle = e.Map(file=file, other="all"), {"cut at 0": 0, "far past 180": 300}.get(island, 180)
    assert e.invasion(lethal(landscape, 180_000), numerics=FEW_CELLS).growth_rate == pytest.approx(0.2465, abs=2e-4)
    assert "pieces" not in notes(landscape) and "repaired" not in notes(landscape)
    coarse_mesh = mesh(landscape)
    assert coarse_mesh.points[coarse_mesh.sides["right"], 0] == pytest.approx(1066, abs=1)
    for x in (middle, middle - 360):
        part = e.Map(file=file, other="all", window=(x - 0.005, -17, x + 0.02, -16))
        assert areas(part).sum() == pytest.approx(0.75 * areas(landscape).sum(), rel=1e-5)
        rain = raster(tmp_path, np.array([[5.0, 7.0]]), Affine(1, 0, x - 1, 0, -1, -16), "EPSG:4326", name=f"{x}.tif")
        assert sample_raster(rain, np.array([[-9.0, 0], [9, 0]]), coarse_mesh.georeference, PLACE).tolist() == [5, 7]


def test_probes_across_longitude_180(tmp_path):
    landscape = e.Map(file=layer(tmp_path, ISLANDS["cut at 180"], crs="EPSG:4326"), other="all")
    probes = {"a": [180.005, -16.79], "b": [-179.995, -16.79], "c": [180, -17, 181, -16], "d": [-180, -17, -179, -16]}
    model = lethal(landscape, 1e4, boundary="reflecting", initial="2000 + x")
    found = e.simulate(model, times=[0], probes=probes, numerics={"cell_size": 500}).probes
    assert [found[name]["u"][0] for name in probes] == pytest.approx([2533] * 4, abs=1)


def test_an_island_on_both_rims_of_a_mercator_map(tmp_path):
    to_mercator = Transformer.from_crs(4326, 3857, always_xy=True).transform
    shapes = shapely.transform(ISLANDS["two features"], to_mercator, interleaved=False)
    landscape = e.Map(file=layer(tmp_path, shapes, crs="EPSG:3857"), other="all")
    assert e.invasion(lethal(landscape, 180_000)).growth_rate == pytest.approx(0.2465, abs=2e-4)


def test_a_window_does_not_change_who_has_an_overlap(tmp_path):
    file = layer(tmp_path, [box(0, 0, 2000, 2000), box(-5000, -5000, 1000, 7000)], [1, 2])
    assert areas(e.Map(file=file, window=(200, 200, 1800, 1800), **WOOD)) == pytest.approx([1600**2, 0])
    assert areas(e.Map(file=file, window=(-100, 200, 1800, 1800), **WOOD)) == pytest.approx([1800 * 1600, 160_000])
    listed = e.Map(file=file, window=(200, 200, 1800, 1800), habitats={"wood": [1], "farm": [2]})
    assert areas(listed) == pytest.approx([1600**2, 0]) and "'farm' has no area" in notes(listed)


def grid(folder, cells, header=HEADER):
    (folder / "cover.asc").write_text(header + cells)
    return e.Map(file=folder / "cover.asc", **WOOD)


@pytest.mark.parametrize("word", ["NA", "nan", "N/A", "null", "*", "-1.#IND", "-9999", "-32768"])
def test_words_for_missing_cells(tmp_path, word):
    landscape = grid(tmp_path, f"{word} 1 2 2\n1 2\n1 2\n2 2 {word} 2")
    assert areas(landscape) == pytest.approx([300, 700])
    assert raster_range(landscape.file, PLACE) == (1, 2)


def test_a_word_as_the_declared_nodata_does_not_take_the_zeros(tmp_path):
    assert areas(grid(tmp_path, "x 1 0 0\n" * 3, HEADER.replace("-9999", "x"))) == pytest.approx([300, 600])


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("1 1 2 2\n1 1 2 2 2\n1 1 2 2\n", "13 values, where `ncols` times `nrows` is 12. Its row 2 has 5"),
        ("1 1\n2 2\n1 1\n2 2\n1\n2 2\n", "11 values.* row 3 has 3"),
        ("1 1 2 2\n" * 4, "16 values.* end in row 4"),
        ("1 1 2 2\n1 1 2 2\n1 l 2 2\n", "'l' in row 3, column 2"),
        ("1 1 2 2\n1 1 2 2.0.1\n1 1 2 2\n", "'2.0.1' in row 2, column 4"),
    ],
)
def test_a_grid_that_does_not_match_its_header(tmp_path, cells, message):
    landscape = grid(tmp_path, cells)
    with pytest.raises(e.InputError, match=f"landscape.file: cover.asc .*{message}"):
        survey_map(landscape)
    with pytest.raises(e.InputError, match=f"parameters.r: cover.asc .*{message}"):
        sample_raster(landscape.file, np.array([[5.0, 5.0]]), None, PLACE)


@pytest.mark.parametrize(
    ("mark", "kind"), [(-9999, "int16"), (-32768, "int16"), (65535, "uint16"), (255, "uint8"), (1e20, "float32")]
)
def test_undeclared_marks_of_missing_data(tmp_path, mark, kind):
    file = raster(tmp_path, np.where(COVER == 0, mark, COVER.astype(float)).astype(kind), nodata=None)
    assert areas(e.Map(file=file, **WOOD)) == pytest.approx([2400, 4200])
    assert "taken as nodata" in notes(e.Map(file=file, **WOOD))
    assert areas(e.Map(file=file, habitats={"low": {"to": 2}, "high": {"from": 2}})) == pytest.approx([2400, 4200])
    assert areas(e.Map(file=file, habitats={"sea": [mark]}, other="land")) == pytest.approx([600, 6600])
    assert raster_range(file, PLACE) == (1, 3)
    whole = e.Map(file=raster(tmp_path, COVER + 1, name="whole.tif"), other="all")
    species = {"u": e.Species(diffusion=50, reaction="r * u")}
    with pytest.raises(e.InputError, match=r"parameters.r.raster: .* has no value at"):
        e.invasion(e.Model(landscape=whole, species=species, parameters={"r": e.Raster(raster=file)}))


def test_such_numbers_among_their_like_are_data(tmp_path):
    depths = raster(tmp_path, np.array([[-999, -1020, -5]], "int16"), nodata=None)
    assert sample_raster(depths, np.array([[400_015.0, 300_050]]), None, PLACE) == [-999]
    mask = raster(tmp_path, np.array([[0, 255]], "uint8"), nodata=None, name="mask.tif")
    assert areas(e.Map(file=mask, habitats={"open": [0]}, other="wood")) == pytest.approx([600, 600])


def test_a_fourth_band_is_no_mask(tmp_path):
    profile = {"width": 4, "height": 3, "count": 4, "dtype": "uint8", "transform": GRID}
    with rasterio.open(tmp_path / "years.tif", "w", driver="GTiff", **profile) as file:
        file.write(np.array([COVER + 1] * 3 + [COVER % 2]))
    assert areas(e.Map(file=tmp_path / "years.tif", **WOOD)) == pytest.approx([600, 6600])


@pytest.mark.parametrize("scale", [0.1, float(np.float32(0.1))])
def test_scaled_values_are_as_written(tmp_path, scale):
    file = raster(tmp_path, np.array([[3, 7, 7, -32768]], "int16"), nodata=None)
    with rasterio.open(file, "r+") as opened:
        opened.scales = [scale]
    assert areas(e.Map(file=file, habitats={"a": [0.7]}, other="b")) == pytest.approx([1200, 600])
    assert areas(e.Map(file=file, habitats={"a": {"from": 0.3, "to": 0.7}}, other="b")) == pytest.approx([600, 1200])


def test_a_changed_sidecar_is_read_again(tmp_path):
    shapes = [box(0, 0, 10, 10), box(10, 0, 30, 10)]
    landscape = e.Map(file=layer(tmp_path, shapes, [1, 2], "a.shp"), **WOOD)
    assert areas(landscape) == pytest.approx([100, 200])
    shutil.copy(layer(tmp_path, shapes, [2, 1], "b.shp").with_suffix(".dbf"), tmp_path / "a.dbf")
    assert areas(landscape) == pytest.approx([200, 100])


def zipped(folder, *patterns):
    with zipfile.ZipFile(folder / "download.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for file in (file for pattern in patterns for file in folder.glob(pattern)):
            archive.write(file, f"data/{file.name}")
            archive.writestr(f"__MACOSX/data/._{file.name}", "")
    return folder / "download.zip"


def test_zipped_maps(tmp_path):
    layer(tmp_path, [box(0, 0, 10, 10), box(10, 0, 30, 10)], [1, 2], "a.shp")
    raster(tmp_path, name="b.tif")
    assert areas(e.Map(file=zipped(tmp_path, "a.*"), **WOOD)) == pytest.approx([100, 200])
    assert areas(e.Map(file=zipped(tmp_path, "b.*"), **WOOD)) == pytest.approx([2400, 4200])
    assert raster_range(tmp_path / "download.zip", PLACE) == (1, 3)
    with pytest.raises(e.InputError, match=r"several maps \(data/a.shp, data/b.tif\)"):
        survey_map(e.Map(file=zipped(tmp_path, "a.*", "b.*"), **WOOD))


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.tif"])
@pytest.mark.parametrize("odd", ["new!", "a#b?c;d", "maps.zip"])
def test_odd_folder_names(tmp_path, name, odd):
    made = tmp_path / "plain"
    made.mkdir()
    raster(made, name=name) if name == "a.tif" else layer(made, [box(0, 0, 60, 40), box(60, 0, 165, 40)], [1, 2], name)
    assert areas(e.Map(file=made.rename(tmp_path / odd) / name, **WOOD)) == pytest.approx([2400, 4200])


@pytest.mark.parametrize("table", ["GDAL", "categories", "ArcGIS"])
def test_classes_by_their_names(tmp_path, table):
    file, names = raster(tmp_path, name="a.tif"), ["", "Oak wood", "Farm", "Town"]
    if table == "ArcGIS":
        columns = [np.array([3, 1, 2]), np.array(["Town", "Oak wood", "Farm"], object)]
        pyogrio.raw.write(tmp_path / "a.tif.vat.dbf", None, columns, ["Value", "Cover"], driver="ESRI Shapefile")
    else:
        field = '<FieldDefn index="{0}"><Name>{1}</Name><Type>{2}</Type><Usage>{3}</Usage></FieldDefn>'.format
        rows = "".join(f'<Row index="{i}"><F>{3 - i}</F><F>{names[3 - i]}</F></Row>' for i in range(3))
        content = {
            "GDAL": ("GDALRasterAttributeTable", field(0, "code", 0, 5) + field(1, "Cover", 2, 2) + rows),
            "categories": ("CategoryNames", "".join(f"<Category>{name}</Category>" for name in names)),
        }[table]
        xml = '<PAMDataset><PAMRasterBand band="1"><{0}>{1}</{0}></PAMRasterBand></PAMDataset>'.format(*content)
        (tmp_path / "a.tif.aux.xml").write_text(xml)
    assert areas(e.Map(file=file, habitats={"wood": ["Oak wood"], "open": ["Farm", 3]})) == pytest.approx([2400, 4200])
    with pytest.raises(e.InputError, match="which has 'Oak wood', 'Farm', 'Town'"):
        survey_map(e.Map(file=file, habitats={"wood": ["Oak"]}))


def test_a_column_of_the_attribute_table_can_be_chosen(tmp_path):
    file = raster(tmp_path, name="a.tif")
    columns = [np.array([1, 2, 3]), np.array([20, 10, 10]), *np.array([["a", "b", "b"], ["b", "b", "a"]], object)]
    names = ["Value", "Group", "Old", "New"]
    pyogrio.raw.write(tmp_path / "a.tif.vat.dbf", None, columns, names, driver="ESRI Shapefile")
    assert areas(e.Map(file=file, attribute="Group", habitats={"x": [10]})) == pytest.approx([4200])
    assert areas(e.Map(file=file, attribute="New", habitats={"x": ["a"]})) == pytest.approx([600])
    with pytest.raises(e.InputError, match="several columns have those names: Old, New"):
        survey_map(e.Map(file=file, habitats={"x": ["a"]}))


def centres(landscape):
    coarse_mesh = mesh(landscape)
    places = coarse_mesh.georeference.to_file(coarse_mesh.points[coarse_mesh.cells].mean(axis=1))
    return dict(zip(map(tuple, places.round(3).tolist()), coarse_mesh.habitat.tolist(), strict=True))


@pytest.mark.parametrize("least", [0, 3000])
@pytest.mark.parametrize("transform", [Affine(30, 0, 4e5, 0, -20, 3e5), Affine(24, 12, 4e5 - 300, 18, -16, 3e5 - 500)])
def test_a_window_is_that_part_of_the_whole_raster(tmp_path, transform, least):
    values = np.random.default_rng(1).integers(1, 3, (50, 40)).astype("uint8")
    keys = {"file": raster(tmp_path, values, transform), "min_patch_area": least, **WOOD}
    x0, y0, x1, y1 = window = (400_300.5, 299_300.5, 400_700.5, 299_700.5)
    inside = {(x, y): habitat for (x, y), habitat in centres(e.Map(**keys)).items() if x0 < x < x1 and y0 < y < y1}
    assert len(inside) > 200 and centres(e.Map(**keys, window=window)) == inside


@pytest.mark.parametrize("west", [-180, 0])
@pytest.mark.parametrize("middle", [0, 180, -180, -60, 300])
def test_a_window_on_a_raster_of_the_world(tmp_path, west, middle):
    longitudes = (west + np.arange(360, dtype="int16")[None]) % 360
    file = raster(tmp_path, longitudes, Affine(1, 0, west, 0, -1, 1), "EPSG:4326", nodata=None)
    habitats = {"west": [(middle - 1) % 360], "east": [middle % 360, (middle + 1) % 360]}
    landscape = e.Map(file=file, habitats=habitats, other="rest", window=(middle - 1, 0, middle + 2, 1))
    assert mesh(landscape).habitat.tolist() == [0, 1, 1]
    assert areas(landscape)[:2] == pytest.approx([1.2308e10, 2.4617e10], rel=1e-3)


def test_a_mark_is_told_from_the_whole_map_and_not_from_a_strip(tmp_path, monkeypatch):
    monkeypatch.setattr("ecotone.meshing.maps.rasters.CELLS_AT_ONCE", 1)
    sea = e.Map(file=raster(tmp_path, np.array([[255, 255], [1, 2]], "uint8"), nodata=None), **WOOD)
    assert areas(sea) == pytest.approx([600, 600]) and "No habitat lists" not in notes(sea)
    bright = raster(tmp_path, np.array([[1, 255], [1, 250]], "uint8"), nodata=None, name="b.tif")
    assert areas(e.Map(file=bright, **WOOD)) == pytest.approx([1200, 1200])


@pytest.mark.parametrize("keys", [{}, {"simplify": 60}, {"min_patch_area": 2700}])
def test_correcting_lengths_keeps_a_rasters_cells_and_their_numbers(tmp_path, keys):
    values, transform = (
        np.random.default_rng(2).integers(0, 3, (33, 47), "uint8"),
        Affine(30, 0, 1.57e6, 0, -30, 1.97e6),
    )
    plain, corrected = (
        coarse_mesh(
            e.Map(file=raster(tmp_path, values, transform, crs, name=name), **WOOD | keys),
            Fineness((30, 30), uniform=True),
        )
        for name, crs in (("plain.tif", None), ("albers.tif", "EPSG:5070"))
    )
    assert abs(plain.points - corrected.points).max() > 1 and plain.split == corrected.split
    assert np.array_equal(plain.cells, corrected.cells) and np.array_equal(plain.habitat, corrected.habitat)
