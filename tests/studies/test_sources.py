"""Sources and sinks, against closed forms and against solving each changed landscape."""

from dataclasses import replace

import numpy as np
import pyogrio
import pytest
import shapely
from rasterio.transform import Affine

import ecotone as e
from commands import written
from gis import ORIGIN, UTM, geojson
from honest import holds
from rasters import ELEMENTS, VOLUMES, on, ragged, saved

ON_EARTH = Affine(30, 0, ORIGIN[0], 0, -30, ORIGIN[1] + 600)


def line(habitats=("wood", "field"), lengths=(1.3, 2.1), **species):
    usual = {"diffusion": {"wood": 0.7, "field": 1.9}, "affinity": {"wood": 2.5, "field": 1}, "initial": 0.3}
    usual["reaction"] = {"wood": "u * (1.6 - 0.8 * u)", "field": "-0.4 * u"}
    patches = [e.Patch(habitat=h, length=size) for h, size in zip(habitats, lengths, strict=True)]
    absent = tuple({"wood", "field"} - set(habitats))
    return e.Model(landscape=e.Line(patches=patches), species={"u": e.Species(**usual | species)}, planned=absent)


def test_export_has_its_closed_form():
    """u = s / m + A cosh(k x) in the wood, and B cosh(q (L - x)) in the field."""
    k, q = np.sqrt(0.6 / 0.7), np.sqrt(0.4 / 1.9)
    joins = [[np.cosh(1.3 * k), -2.5 * np.cosh(2.1 * q)], [0.7 * k * np.sinh(1.3 * k), 1.9 * q * np.sinh(2.1 * q)]]
    b = np.linalg.solve(joins, [-1.1 / 0.6, 0])[1]
    model = line(reaction={"wood": "1.1 - 0.6 * u", "field": "-0.4 * u"})
    result = e.sources(model, regions={"wood": "wood", "field": "field", "far": [2.5, 3.4]})
    holds(result, "export.wood", 1.9 * q * b * np.sinh(2.1 * q))
    holds(result, "export.field", -1.9 * q * b * np.sinh(2.1 * q))
    holds(result, "export.far", -1.9 * q * b * np.sinh(0.9 * q))
    holds(result, "total.far", b * np.sinh(0.9 * q) / q)
    flow = result.fields["flow"]
    beyond = (x := flow.points[:, 0]) > 1.31
    assert flow.values["u"][0, beyond] == pytest.approx(1.9 * q * b * np.sinh(q * (3.4 - x[beyond])), abs=5e-3)
    assert "there is 1 source and 2 sinks" in result.conclusion


@pytest.mark.parametrize("numerics", [VOLUMES, ELEMENTS])
def test_road_deaths_have_their_closed_form(tmp_path, numerics):
    """A supply on both sides of a road in the middle: u = s / m - A cosh(k x), and each side loses m P u."""
    file, road = saved(tmp_path, np.ones((4, 40), int), ON_EARTH, UTM), [[600, 700], [600, 0]]
    landscape = e.Map(file=file, habitats={"wood": 1}, barriers={"road": geojson(tmp_path / "road.json", [road])})
    barriers = {"road": e.Barrier(permeability=70, mortality=0.35)}
    model = e.Model(
        landscape=landscape, species={"u": e.Species(diffusion=2e4, reaction="2 - 0.5 * u", barriers=barriers)}
    )
    conductance = 2e4 * (k := np.sqrt(0.5 / 2e4)) * np.tanh(600 * k)
    killed = 120 * 4 / (1 / conductance + 1 / (0.35 * 70))
    regions = {"all": "wood", "west": [ORIGIN[0], ORIGIN[1], ORIGIN[0] + 600, ORIGIN[1] + 600]}
    result = e.sources(model, regions=regions, numerics=numerics.changed(tolerance=1e-3))
    holds(result, "road_deaths", 2 * killed, tolerance=2e-3)
    holds(result, "export.all", 0, scale=killed)
    holds(result, "export.west", killed, tolerance=2e-3)


def test_loss_on_a_line_is_that_of_each_changed_landscape():
    lengths = (1.3, 0.9, 0.6, 1.2)
    model = line(("wood", "field", "wood", "field"), lengths)
    result, whole = e.sources(model, regions=e.Patches(patches="wood"), become="field"), e.steady(model).total["u"]
    for name, habitats in {"wood_1": "ffwf", "wood_2": "wfff"}.items():
        changed = line([{"w": "wood", "f": "field"}[each] for each in habitats], lengths)
        holds(result, f"loss.{name}", whole - e.steady(changed).total["u"], known_to=1e-4 * whole)
    half = line(("field", "wood", "field", "wood", "field"), (0.5, 0.8, 0.9, 0.6, 1.2))
    others = e.sources(model, regions={"part": [0, 0.5], "all": "wood"}, become="field")
    holds(others, "loss.part", whole - e.steady(half).total["u"], known_to=1e-4 * whole)
    holds(others, "loss.all", whole, known_to=1e-4 * whole)


def test_a_network_and_seasons():
    routes = [e.Migration(from_="a", to="b", rate=0.3), e.Migration(from_="b", to="a", rate=0.1)]
    patches = [e.NetworkPatch(habitat="good", size=2, name="a"), e.NetworkPatch(habitat="poor", size=3.5, name="b")]
    species = e.Species(reaction={"good": "u * (1.2 - u)", "poor": "-0.4 * u"}, migration=routes)
    model = e.Model(landscape=e.Network(patches=patches), species={"u": species})
    result = e.sources(model, become="poor")
    a = 1.2 - 0.3 + 0.1 * 0.3 / 0.5
    holds(result, "export.a", 0.4 * 0.3 * 2 * a / 0.5)
    assert result.loss == pytest.approx({"a": result.whole, "b": 0})
    pulsed = replace(
        line(reaction="-0.5 * u"),
        seasons=[e.Season(duration=1.5, pulse={"u": {"wood": "9 * u / (1 + u)", "field": "u"}})],
    )
    yearly = e.sources(pulsed)
    holds(yearly, "export.wood", 0.5 * yearly.total["field"])
    holds(yearly, "total.field", 2.1 * e.cycle(pulsed).mean["u"]["field"], known_to=1e-4)


RIVAL = {"v": e.Species(diffusion=6e3, reaction="v * (0.7 - v - 0.3 * u)", initial=0.1)}


@pytest.mark.parametrize(
    ("others", "reaction"),
    [({}, "u * (r - u)"), pytest.param(RIVAL, "u * (r - u - 0.4 * v)", marks=pytest.mark.slow)],
    ids=["alone", "rivals"],
)
def test_loss_from_boxes_of_cells_is_that_of_each_changed_map(tmp_path, others, reaction):
    cover = np.full((90, 110), 2)
    woods = [np.s_[10:22, 8:25], np.s_[20:50, 30:41], np.s_[60:66, 70:79], np.s_[75:90, 95:110]]
    for wood in woods:
        cover[wood] = 1
    keys = {"others": others, "reaction": reaction, "diffusion": {"wood": 3e3, "open": 7e3}, "initial": 0.2}
    model, fixed = on(saved(tmp_path, cover, ON_EARTH, UTM), **keys), VOLUMES.changed(cell_size=30, tolerance=1e-3)
    result = e.sources(model, species="u", regions=e.Patches(patches="wood"), become="open", numerics=fixed)
    for number, wood in enumerate(woods, 1):
        (felled := cover.copy())[wood] = 2
        after = e.steady(on(saved(tmp_path, felled, ON_EARTH, UTM, f"{number}.tif"), **keys), numerics=fixed)
        assert result.loss[f"wood_{number}"] == pytest.approx(result.whole - after.total["u"], rel=1.5e-3)


def test_a_polygon_and_a_disc_of_a_plane_become_a_new_habitat():
    def plane(*shapes):
        rates = {"wood": "u * (1.3 - u)", "field": "-0.3 * u", "town": "-1.5 * u"}
        discs = [e.Shape(habitat="wood", disc=[1, 1, 0.7]), *shapes]
        species = e.Species(diffusion=0.2, affinity={"wood": 2, "default": 1}, reaction=rates)
        landscape = e.Plane(size=[4, 2], background="field", shapes=discs)
        return e.Model(landscape=landscape, species={"u": species}, planned=("town",))

    numerics = e.Numerics(tolerance=5e-3)
    model, built = (plane(e.Shape(habitat=habitat, disc=[3, 1, 0.5])) for habitat in ("wood", "town"))
    result = e.sources(model, regions=e.Patches(patches="wood"), become="town", numerics=numerics)
    true = result.whole - e.steady(built).total["u"]
    holds(result, "loss.wood_2", true, tolerance=5e-3, known_to=result.error["whole"])


@pytest.mark.parametrize("scheme", ["volumes", "elements"])
def test_the_layer_has_a_row_for_each_patch_in_head_counts(tmp_path, scheme):
    cover = ragged((20, 24), seed=3, grain=4)
    saved(tmp_path, cover, ON_EARTH, UTM)
    study = {"kind": "sources", "regions": {"patches": "wood"}, "numerics": {"scheme": scheme, "tolerance": 0.03}}
    data = {
        "units": {"length": "m", "time": "year", "density": "voles/ha"},
        "landscape": {"kind": "map", "file": "cover.tif", "habitats": {"wood": 1}, "other": "open"},
        "species": {"u": {"diffusion": 4e3, "reaction": {"wood": "u * (1 - u / 8)", "open": "-0.5 * u"}}},
        "studies": {"places": study, "rest": {"kind": "steady", "numerics": study["numerics"]}},
    }
    found = e.run(written(tmp_path, data), tmp_path / "out", plots=False)["studies"]
    meta, _, shapes, columns = pyogrio.raw.read(tmp_path / "out" / "places" / "regions.gpkg")
    table, shapes = dict(zip(meta["fields"], columns, strict=True)), shapely.from_wkb(shapes)
    assert meta["crs"] == UTM and shapely.area(shapes).sum() == pytest.approx(900 * (cover == 1).sum(), rel=1e-3)
    assert shapely.contains_xy(shapes, table["x"], table["y"]).all() and (table["export"] > 0).all()
    assert table["total"].sum() == pytest.approx(found["rest"]["mean"]["u"]["wood"] * 0.09 * (cover == 1).sum(), 0.03)
    assert found["places"]["whole"] == pytest.approx(found["rest"]["total"]["u"], rel=0.03)
    assert " voles/year" in found["places"]["conclusion"]


def test_what_has_no_land_is_refused():
    with pytest.raises(e.InputError, match="the side left"):
        e.sources(line(), regions=["left"])
    with pytest.raises(e.InputError, match="'town', but then"):
        e.sources(line(), become="town")
