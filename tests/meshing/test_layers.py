"""Maps, barriers, rivers, regions and parcels take the same files, and no doubt about a file passes in silence."""

import numpy as np
import pyogrio.raw
import pytest
import shapely
from pyproj import CRS, Transformer
from rasterio.transform import Affine

import ecotone as e
from ecotone.meshing.georeference import reproject
from ecotone.meshing.maps import survey_map
from ecotone.meshing.maps.barriers import read_barriers
from ecotone.meshing.maps.regions import read_regions
from ecotone.meshing.parcels.shapes import from_layer
from ecotone.meshing.rivers.reaches import channels_of
from ecotone.model.landscapes.parcels import Parcels
from ecotone.model.landscapes.regions import Polygons
from gis import ORIGIN, UTM, geojson, placed
from rasters import saved

PLOT, PATH = shapely.box(100, 200, 400, 600), shapely.LineString([(100, 100), (400, 500)])
LOCAL = 'LOCAL_CS["Site grid",UNIT["metre",1]]'


def land(folder, cover=None, **keys):
    cover = np.ones((20, 40), int) if cover is None else cover
    file = saved(folder, cover, Affine(50, 0, ORIGIN[0], 0, -50, ORIGIN[1] + 1000), UTM)
    return e.Map(file=file, **{"other": "land"} | keys)


def written(file, shape, crs=UTM, claims=None, column="name", **options):
    columns = [np.array(["forêt"], dtype=object), np.array([3.0])]
    shapes = shapely.to_wkb([placed(shape, crs if crs in (UTM, "EPSG:4326") else UTM)])
    kind = shape.geom_type
    pyogrio.raw.write(file, shapes, columns, [column, "size"], geometry_type=kind, crs=crs, **options)
    if claims:
        file.with_suffix(".cpg").write_text(claims)
    return file


def nested(shape):
    return shapely.GeometryCollection([shapely.Point(1, 1), shapely.GeometryCollection([shape])])


SAVED = {
    "in degrees": lambda stem, shape: written(stem.with_suffix(".fgb"), shape, "EPSG:4326"),
    "no system": lambda stem, shape: written(stem.with_suffix(".gpkg"), shape, None),
    "a local system": lambda stem, shape: written(stem.with_suffix(".shp"), shape, LOCAL),
    "a wrong .cpg": lambda stem, shape: written(stem.with_suffix(".shp"), shape, encoding="cp1252", claims="UTF-8"),
    "a wrong .cpg, and an accent in a column's name": lambda stem, shape: written(
        stem.with_suffix(".shp"), shape, column="clé", encoding="cp1252", claims="UTF-8"
    ),
    "nested": lambda stem, shape: geojson(stem.with_suffix(".json"), [nested(shape)]),
}


@pytest.mark.filterwarnings("ignore:'crs' was not provided")
@pytest.mark.parametrize("how", SAVED)
def test_all_five_uses_take_the_same_untidy_files(tmp_path, how):
    plot, path = SAVED[how](tmp_path / "plot", PLOT), SAVED[how](tmp_path / "path", PATH)
    survey = survey_map(land(tmp_path))
    frame = survey.raster.georeference
    (region,) = read_regions(Polygons(file=plot), frame, ("to",)).values()
    (parcel,), _ = from_layer(Parcels(file=plot), frame)
    road = read_barriers(land(tmp_path, barriers={"road": path}), frame, survey.bounds)[0]["road"]
    assert [region.box.ravel(), parcel.bounds] == [pytest.approx(placed(PLOT).bounds, abs=0.01)] * 2
    assert abs(np.diff(road)).sum() == pytest.approx(500)
    # On the ground, lengths are 0.04% longer than in the middle of a UTM zone.
    assert channels_of(e.River(file=path, other="a")).length.tolist() == pytest.approx([500], rel=5e-4)
    assert np.ptp(survey_map(e.Map(file=plot, other="a")).bounds, axis=0) == pytest.approx([300, 400], rel=5e-4)


def test_names_are_read_in_the_encoding_that_a_file_gives(tmp_path):
    right = written(tmp_path / "right.shp", PLOT, encoding="cp1252")
    assert list(read_regions(Polygons(file=right, attribute="name"), None, ("to",))) == ["forêt"]
    wrong = written(tmp_path / "wrong.shp", PLOT, encoding="cp1252", claims="UTF-8")
    assert from_layer(Parcels(file=wrong, cost="size"), None)[1] == [3]
    with pytest.raises(e.InputError, match=r"to\.file: wrong\.shp has text that is not in the encoding.*\.cpg"):
        read_regions(Polygons(file=wrong, attribute="name"), None, ("to",))


ROAD = [(1003, -100), (1007, 1100)]


@pytest.mark.parametrize("form", ["raster", "polygons"])
@pytest.mark.parametrize(
    "roads",
    [
        [ROAD, ROAD[::-1]],
        [ROAD, [(1007.2, 1100), (1005.1, 500), (1002.9, -100)]],
        [[(1003, -100), (1005.5, 650)], [(1004.7, 350), (1007.2, 1100)]],
    ],
    ids=["both ways", "with other vertices", "overlapping in part"],
)
def test_a_road_that_is_drawn_twice_resists_once(tmp_path, form, roads):
    barriers = {"road": geojson(tmp_path / "road.geojson", roads, "EPSG:4326")}
    landscape = land(tmp_path, barriers=barriers)
    if form == "polygons":
        landscape = landscape.changed(file=geojson(tmp_path / "land.geojson", [shapely.box(0, 0, 2000, 1000)]))
    model = e.Model(landscape=landscape, species={"toad": e.Species(diffusion=1000, barriers={"road": 0.1})})
    found = e.connectivity(model, between=["left", "right"])
    assert found.resistance["left"]["right"] == pytest.approx(2000 / 1000 / 1000 + 1 / 0.1 / 1000, rel=1e-3)


@pytest.mark.parametrize("crs", [None, "EPSG:3857"])
def test_coordinates_that_may_be_degrees_need_a_system(tmp_path, crs):
    file = saved(tmp_path, np.ones((20, 20), int), Affine(0.001, 0, -77.5, 0, -0.001, 39.42), crs)
    with pytest.raises(e.InputError, match=r'landscape\.crs: .*set crs = "EPSG:4326".*set crs = "local"'):
        survey_map(e.Map(file=file, other="a"))
    widths = [np.ptp(survey_map(e.Map(file=file, other="a", crs=each)).bounds[:, 1]) for each in (4326, "local")]
    assert widths == pytest.approx([2220.5, 0.02], rel=1e-3)


def test_a_system_that_is_far_from_home_and_changes_lengths_must_be_confirmed(tmp_path):
    file = saved(tmp_path, np.ones((4, 4), int), Affine(30, 0, 2.6e6, 0, -30, 1.2e6), UTM)
    with pytest.raises(e.InputError, match=r"landscape\.crs: .*far from where"):
        survey_map(e.Map(file=file, other="a"))
    assert survey_map(e.Map(file=file, other="a", crs=2056)).raster.areas == pytest.approx([120**2])


def test_a_datum_is_shifted_or_refused_but_not_guessed():
    melbourne = np.array([145.0, -37.8])
    by_wgs84 = Transformer.from_crs(4202, 4326, always_xy=True).transform(*melbourne)
    true = Transformer.from_crs(4326, 7855, always_xy=True).transform(*by_wgs84)
    assert reproject(melbourne, "EPSG:4202", "EPSG:7855") == pytest.approx(true, abs=5)
    with pytest.raises(e.InputError, match=r"shift between the datums.*is unknown"):
        reproject(melbourne, CRS("+proj=longlat +ellps=intl").to_wkt(), "EPSG:7855")


def fields_apart(folder, gap, **keys):
    shapes = [shapely.box(0, 0, 300, 1000), shapely.box(300 + gap, 0, 2000, 1000)]
    file = geojson(folder / "land.geojson", shapes, cover=["wood", "field"])
    return e.Map(file=file, habitats={"wood": "wood", "field": "field"}, **keys)


@pytest.mark.parametrize("gap", [0.6, 4])
def test_a_thin_gap_between_polygons_is_no_wall_unless_the_user_says_so(tmp_path, gap):
    with pytest.raises(e.InputError, match=rf"gap between polygons at \(50030.*about {gap} wide.*max_gap"):
        survey_map(fields_apart(tmp_path, gap))
    assert "2 pieces" in " ".join(survey_map(fields_apart(tmp_path, gap, max_gap=0.5)).notes)
    assert "pieces" not in " ".join(survey_map(fields_apart(tmp_path, gap, max_gap=5)).notes)


def test_a_closed_gap_gives_the_growth_rate_without_it(tmp_path):
    species = {"u": e.Species(diffusion=3e5, reaction={"wood": "u * (1 - u)", "field": "-u"})}
    model = e.Model(landscape=fields_apart(tmp_path, 0.6, max_gap=1), species=species)
    assert e.invasion(model).growth_rate == pytest.approx(-0.303, abs=2e-3)


def test_a_crack_that_runs_from_a_hole_is_closed(tmp_path):
    pond = shapely.box(280, 400, 320, 600)
    shapes = [shapely.box(0, 0, 300, 1000) - pond, shapely.box(300.3, 0, 2000, 1000) - pond]
    rim = shapely.box(-50, -50, 2050, 1050) - shapely.box(0, 0, 2000, 1000)
    file = geojson(tmp_path / "land.geojson", [*shapes, rim])
    assert "Slivers between polygons (2," in " ".join(survey_map(e.Map(file=file, other="a")).notes)


def test_parcels_that_convert_nothing_are_left_out(tmp_path):
    cover = np.full((20, 40), 2)
    cover[:, :6] = 1
    species = {"u": e.Species(diffusion=2e4, reaction={"wood": "u * (1 - u)", "land": "-0.5 * u"})}
    model = e.Model(landscape=land(tmp_path, cover, habitats={"wood": 1}), species=species)
    useless = [shapely.box(702, 0, 722, 1000), shapely.box(5000, 0, 5100, 100), None, shapely.Point(9, 9)]
    useful = [shapely.box(1800, 0, 2000, 1000), shapely.box(300, 0, 500, 1000)]

    def design(shapes, prices):
        file = geojson(tmp_path / "parcels.geojson", shapes, price=prices)
        return e.design(model, habitat="wood", parcels={"file": file, "cost": "price"}, budget=1)

    tidy, found = design(useful, [1, 1]), design(useless + useful, [0, None, 1, 1, 1, 1])
    assert (list(tidy.chosen), list(found.chosen)) == ([1], [5])
    assert found.growth_rate == pytest.approx(tidy.growth_rate)
    assert "Left out parcels 0, 1, 2, 3" in " ".join(found.warnings)
    with pytest.raises(e.InputError, match="has no parcel on the land"):
        design(useless, [1] * 4)


def test_the_error_of_laying_a_wide_map_flat_is_in_the_estimate(tmp_path):
    """On a sphere, the resistance between two meridians is their angle over the span of Mercator's y."""
    file = saved(tmp_path, np.ones((8, 8), int), Affine(5, 0, 10, 0, -5, 20), "+proj=longlat +R=1e6")
    model = e.Model(landscape=e.Map(file=file, other="land"), species={"u": e.Species(diffusion=1)})
    found = e.connectivity(model, between=["left", "right"])
    true = np.radians(40) / (2 * np.arctanh(np.sin(np.radians(20))))
    assert abs(found.resistance["left"]["right"] - true) < found.error["resistance"]["left"]["right"] < 0.1
