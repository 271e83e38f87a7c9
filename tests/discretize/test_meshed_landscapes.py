"""Outlines, boundaries and coefficients on meshes of triangles and from files, against closed forms."""

import json
from math import pi, sqrt

from mpi4py import MPI

import numpy as np
import pytest
import rasterio
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros

import ecotone as e
from ecotone.discretize.discretiser import Discretiser
from ecotone.errors import InputError
from ecotone.meshing.gmsh_session import gmsh_session, set_options
from ecotone.model.questions.study import Numerics

MEADOW = """
Point(1) = {0, 0, 0}; Point(2) = {3, 0, 0}; Point(3) = {3, 2, 0}; Point(4) = {0, 2, 0};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Curve Loop(1) = {1:4}; Plane Surface(1) = {1}; Physical Surface("meadow") = {1};
"""
HEDGE = 'Point(1) = {0, 0, 0}; Point(2) = {3, 0, 0}; Line(1) = {1, 2}; Physical Curve("hedge") = {1};'
IN_MEADOW = 1.3 - 0.2 * pi**2 * (1 / 3**2 + 1 / 2**2)
BESSEL_ZERO = jn_zeros(0, 1)[0]


def model(landscape, parameters=None, **species):
    species = {"diffusion": 0.2, "reaction": "u * (1.3 - u)", "boundary": "absorbing"} | species
    return e.Model(landscape=landscape, species={"u": e.Species(**species)}, parameters=parameters or {})


def assert_rate(found, true):
    assert found.converged and found.growth_rate == pytest.approx(true, rel=1e-3)
    assert abs(found.growth_rate - true) <= 3 * found.error["growth_rate"] + 1e-5 * abs(true)


def script(folder, text):
    (folder / "land.geo").write_text(text)
    return e.Mesh(file=folder / "land.geo")


def leaky_wavenumber(length):
    return brentq(lambda k: 0.2 * k * np.tan(k * length / 2) - 0.7, 1e-9, pi / length - 1e-9)


@pytest.mark.parametrize(("text", "lengths"), [(MEADOW, (3, 2)), (HEDGE, (3,))], ids=["2D", "1D"])
@pytest.mark.parametrize("boundary", ["absorbing", {"default": "absorbing"}, {"leak": 0.7}])
def test_a_mesh_that_names_no_sides_has_a_boundary(tmp_path, text, lengths, boundary):
    wavenumbers = [leaky_wavenumber(length) if "leak" in boundary else pi / length for length in lengths]
    found = e.invasion(model(script(tmp_path, text), boundary=boundary))
    assert_rate(found, 1.3 - 0.2 * sum(k**2 for k in wavenumbers))


def test_a_side_that_the_file_does_not_name_is_refused(tmp_path):
    with pytest.raises(InputError, match="whose file names none"):
        e.invasion(model(script(tmp_path, MEADOW), boundary={"road": "absorbing"}))


@pytest.mark.parametrize("binary", [0, 1])
def test_format_2_with_parametric_nodes(tmp_path, binary):
    with gmsh_session((), "") as gmsh:
        gmsh.open(str(script(tmp_path, MEADOW).file))
        gmsh.model.mesh.generate(2)
        set_options(gmsh, {"Mesh.MshFileVersion": 2.2, "Mesh.SaveParametric": 1, "Mesh.Binary": binary})
        gmsh.write(str(tmp_path / "land.msh"))
    assert b"$ParametricNodes" in (tmp_path / "land.msh").read_bytes()
    assert_rate(e.invasion(model(e.Mesh(file=tmp_path / "land.msh"))), IN_MEADOW)


@pytest.mark.parametrize("degree", [None, 2, 3])
def test_a_raster_parameter_on_polygons(tmp_path, degree):
    ring = [[5e5, 55e5], [501500, 55e5], [501500, 5501000], [5e5, 5501000], [5e5, 55e5]]
    feature = {"type": "Feature", "properties": {}, "geometry": {"type": "Polygon", "coordinates": [ring]}}
    crs = {"type": "name", "properties": {"name": "EPSG:32633"}}
    (tmp_path / "wood.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [feature], "crs": crs}))
    grid = {
        "width": 40,
        "height": 30,
        "transform": rasterio.Affine(50, 0, 499800, 0, -50, 5501200),
        "crs": "EPSG:32633",
    }
    with rasterio.open(tmp_path / "rate.tif", "w", driver="GTiff", count=1, dtype="float64", **grid) as file:
        file.write(np.full((1, 30, 40), 0.8))
    landscape = e.Map(file=tmp_path / "wood.geojson", habitats={"wood": []})
    wood = model(landscape, {"r": {"raster": tmp_path / "rate.tif"}}, diffusion=2e4, reaction="u * (r - u)")
    found = e.invasion(wood, numerics={"degree": degree} if degree else {})
    assert found.growth_rate == pytest.approx(0.8 - 2e4 * pi**2 * (1 / 1500**2 + 1 / 1000**2), rel=1e-3)


def test_a_step_on_triangles_is_the_same_as_a_habitat_edge():
    halves = [
        e.Shape(habitat="west", polygon=[[0, 0], [1.2, 0], [1.2, 2], [0.5, 2]]),
        e.Shape(habitat="east", polygon=[[1.2, 0], [3, 0], [3, 2], [1.2, 2]]),
    ]
    land = e.Plane(shapes=halves)
    by_habitat = model(land, diffusion={"west": 0.2, "east": 0.5}, reaction={"west": "3 * u", "east": "1.1 * u"})
    by_step = model(land, diffusion="where(x < 1.2, 0.2, 0.5)", reaction="where(x < 1.2, 3, 1.1) * u")
    found, true = e.invasion(by_step), e.invasion(by_habitat)
    assert found.growth_rate == pytest.approx(true.growth_rate, rel=1e-4)
    assert found.converged and not found.warnings


@pytest.mark.parametrize(
    ("keys", "eigenvalue"),
    [
        ({"shapes": [{"habitat": "isle", "disc": [-4, 0.5, 1.7]}]}, (BESSEL_ZERO / 1.7) ** 2),
        ({"shapes": [{"habitat": "isle", "disc": [0, 2, 1.7]}], "size": [4, 4]}, (jn_zeros(1, 1)[0] / 1.7) ** 2),
        ({"shapes": [{"habitat": "isle", "polygon": [[-2, 0], [2, 0], [0, 2 * sqrt(3)]]}]}, pi**2 / 3),
        ({"shapes": [{"habitat": "isle", "rectangle": [-1, -1, 2, 1]}]}, pi**2 * (1 / 9 + 1 / 4)),
        # The L-shaped membrane.
        ({"shapes": [{"habitat": "isle", "rectangle": box} for box in ([0, 0, 4, 2], [0, 0, 2, 4])]}, 9.6397238 / 4),
    ],
    ids=["disc", "half disc", "triangle", "rectangle", "L"],
)
def test_shapes_alone_with_a_lethal_rim(keys, eigenvalue):
    assert_rate(e.invasion(model(e.Plane(**keys))), 1.3 - 0.2 * eigenvalue)


def test_a_leaking_rim():
    island = model(e.Plane(shapes=[e.Shape(habitat="isle", disc=[0, 0, 1.7])]), boundary={"rim": {"leak": 0.7}})
    k = brentq(lambda k: 0.2 * k * j1(1.7 * k) - 0.7 * j0(1.7 * k), 0, BESSEL_ZERO / 1.7)
    assert_rate(e.invasion(island), 1.3 - 0.2 * k**2)


def test_the_critical_radius_of_a_disc():
    island = model(e.Plane(shapes=[e.Shape(habitat="isle", disc=[0, 0, "R"])]), {"R": 1})
    found = e.threshold(island, parameter="R", between=[0.5, 2])
    assert found.value == pytest.approx(BESSEL_ZERO * sqrt(0.2 / 1.3), rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"periodic": True, "size": [2, 2]}, "background: is missing"),
        ({"background": "sea"}, "size: is missing"),
        ({"size": [0.1, 0.1]}, "all lie outside"),
    ],
)
def test_shapes_alone_are_checked(keys, words):
    with pytest.raises(InputError, match=words):
        e.invasion(model(e.Plane(shapes=[e.Shape(habitat="isle", disc=[1, 1, 0.5])], **keys)))


def test_the_states_of_a_branch_keep_their_own_meshes():
    line = model(e.Line(patches=[e.Patch(habitat="a", length="L")]), {"L": 2}, initial=1)
    lengths, functions = (2.5, 4), []
    discretiser = Discretiser()
    for length in lengths:
        space = discretiser.discrete(MPI.COMM_SELF, line.with_parameters({"L": length}), Numerics(), 0, 0, line).sites
        functions.append(space.function(space.points[:, 0]))
    for length, function in zip(lengths, functions, strict=True):
        places = function.function_space.tabulate_dof_coordinates()[:, 0]
        assert places.max() == pytest.approx(length) and function.x.array == pytest.approx(places)
