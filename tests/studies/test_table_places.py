"""A table's places on a landscape: in other coordinate systems, and many at once."""

import numpy as np
import pytest
from pyproj import Transformer
from rasterio import Affine

import ecotone as e
from fits import cosine, table
from rasters import saved

UTM = "EPSG:32633"
CORNER = np.array([519_000, 5_001_000])
POINTS = CORNER + np.array([[150, -130], [420, -310], [690, -550], [910, -220]])


def meadow(folder, transform=Affine(100, 0, CORNER[0], 0, -100, CORNER[1]), crs=UTM):  # noqa: B008
    """Nothing moves to speak of, so the steady density is a (1 + x / 1000 + y / 2000) from the corner."""
    landscape = e.Map(file=saved(folder, np.ones((7, 10), int), transform, crs), other="land")
    reaction = f"a * (1 + (x - {CORNER[0]}) / 1000 + (y - {CORNER[1]}) / 2000) - u"
    species = {"u": e.Species(diffusion=1e-3, reaction=reaction)}
    return e.Model(landscape=landscape, species=species, parameters={"a": 5})


def slope(points):
    return 1 + (points - CORNER) @ [1 / 1000, 1 / 2000]


def fitted(folder, model, header, rows, scheme="volumes", **keys):
    keys |= {"observe": {"n": "u"}, "unknowns": {"a": [1, 100]}, "starts": 1}
    numerics = {"scheme": scheme, "tolerance": 0.01} | ({"cell_size": 200} if scheme == "elements" else {})
    return e.fit(model, data=table(folder, [*header, "n"], rows.tolist()), numerics=numerics, **keys)


def in_system(crs, points):
    return np.transpose(Transformer.from_crs(UTM, crs, always_xy=True).transform(*points.T))


@pytest.mark.parametrize(("system", "crs"), [(4326, None), (3035, "EPSG:3035")])
def test_places_in_another_system(tmp_path, system, crs):
    rows = np.c_[in_system(system, POINTS), 20 * slope(POINTS) + [0.1, -0.1, 0.1, -0.1]]
    found = fitted(tmp_path, meadow(tmp_path), ["x", "y"], rows, crs=crs)
    places = np.c_[found.fitted["x"], found.fitted["y"]][np.argsort(found.fitted["row"])]
    assert places == pytest.approx(POINTS, abs=0.01)
    assert found.estimate["a"] == pytest.approx(20, abs=0.03)
    assert any("longitude and latitude" in each for each in found.warnings) == (crs is None)


@pytest.mark.parametrize(
    ("places", "crs", "message"),
    [
        (in_system(4326, POINTS)[:, ::-1], None, "row 2: .* with x and y exchanged"),
        (in_system(3035, POINTS), None, "row 2: .* give its `crs`"),
        (POINTS, 3035, "row 2: .* Check `crs`"),
        (POINTS, "UTM", "crs: 'UTM' is not a known coordinate system"),
    ],
)
def test_places_that_miss_the_map_are_refused_with_the_cause(tmp_path, places, crs, message):
    with pytest.raises(e.InputError, match=message):
        fitted(tmp_path, meadow(tmp_path), ["x", "y"], np.c_[places, slope(POINTS)], crs=crs)


@pytest.mark.parametrize("scheme", ["elements", "volumes"])
@pytest.mark.parametrize("turn", [0, pytest.param(30, marks=pytest.mark.slow)])
def test_quadrats_of_any_size_hold_their_integrals(tmp_path, scheme, turn):
    """From a thousandth of a cell across to several cells."""
    transform = Affine.translation(*CORNER) @ Affine.rotation(turn) @ Affine.scale(100, -100)
    random, middle = np.random.default_rng(0), np.array(transform @ (5, 3.5))
    centres, halves = middle + random.uniform(-80, 80, (60, 2)), np.geomspace([0.05, 0.07], [130, 100], 60)
    true = 20 * slope(centres) * 4 * halves.prod(axis=1)
    rows = np.c_[centres - halves, centres + halves, true * random.lognormal(0, 0.1, 60)]
    found = fitted(
        tmp_path, meadow(tmp_path, transform, None), ["x0", "y0", "x1", "y1"], rows, scheme, noise="lognormal"
    )
    predicted = np.array(found.fitted["predicted"])[np.argsort(found.fitted["row"])]
    assert predicted * 20 / found.estimate["a"] == pytest.approx(true, rel=1e-4)


def test_many_places_are_located_together(tmp_path, monkeypatch):
    from ecotone.discretize.elements.space import Space

    scans, cell_geometry = [], Space.cell_geometry
    monkeypatch.setattr(Space, "cell_geometry", lambda *given: scans.append(1) or cell_geometry(*given))
    random, decay = np.random.default_rng(0), np.exp(-0.7 * (np.pi / 3) ** 2)
    x = random.uniform(0, 2.9, 2000)
    at_points = 40 * np.exp(0.1) * (1 + 0.8 * decay * np.cos(np.pi * x / 3))
    rise = np.sin(np.pi * (x + 0.1) / 3) - np.sin(np.pi * x / 3)
    in_windows = 40 * np.exp(0.1) * (0.1 + 0.8 * decay * 3 / np.pi * rise)
    rows = [[1, at, "", "", n] for at, n in zip(x, at_points + random.normal(0, 0.1, 2000), strict=True)]
    rows += [[1, "", at, at + 0.1, n] for at, n in zip(x, in_windows + random.normal(0, 0.1, 2000), strict=True)]
    data = table(tmp_path, ["time", "x", "x0", "x1", "n"], rows)
    found = e.fit(cosine(), data=data, observe={"n": "u"}, unknowns={"D": [0.1, 9]}, starts=1)
    assert found.estimate["D"] == pytest.approx(0.7, abs=1e-3) and found.sigma == pytest.approx(0.1, rel=0.05)
    assert len(scans) < 500
