"""Corridors of any shape, lengths that outgrow one mesh, and bifurcations in two parameters."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import shapely
from rasterio.transform import Affine

import ecotone as e
from commands import environment, mpirun
from corridors import CHECKS, rivals, rooms
from ecotone.output.figures.rendering import can_render
from ecotone.output.viewer import Scene
from gis import ORIGIN, UTM, geojson
from rasters import saved

slow = pytest.mark.slow
ROOMS = rooms([1, 1, 3, 3], [5, 1, 7, 3])
ROUGH = e.Numerics(tolerance=0.02)


@pytest.mark.parametrize("name", [pytest.param(name, marks=[slow] * (name != "budworm")) for name in CHECKS])
def test_the_reference_cases(name):
    CHECKS[name](name)


@slow
@pytest.mark.parametrize("name", CHECKS)
def test_the_reference_cases_on_two_ranks(name):
    command = [mpirun(), "-n", "2", sys.executable, "-m", "mpi4py", "corridors.py", name]
    limit = environment(MPIEXEC_TIMEOUT=400)
    done = subprocess.run(
        command, cwd=Path(__file__).parents[1], env=limit, capture_output=True, text=True, timeout=420
    )
    assert done.returncode == 0, done.stderr


def area(**strip):
    landscape = e.Plane(size=[9, 9], background="matrix", shapes=[e.Shape(habitat="strip", **strip)])
    table = landscape.to_dataframe()
    return table.set_index("habitat")["area"]["strip"]


@pytest.mark.parametrize(
    ("path", "width", "true"),
    [
        ([[1, 1], [4, 1], [4, 5], [2, 5]], 0.3, 0.3 * 9),
        ([[1, 1], [4, 5], [8, 2]], 0.7, 0.7 * 10),
        ([[1, 1], [4, 5], [5.5, 7]], [0.2, 0.9, 0.3], 5 * 0.55 + 2.5 * 0.6),
    ],
    ids=["upright", "bent", "tapering"],
)
def test_a_strip_s_area_is_its_length_times_its_mean_width(path, width, true):
    assert area(path=path, width=width) == pytest.approx(true, rel=1e-7)


@pytest.mark.parametrize(
    ("strip", "words"),
    [
        (
            {"path": [[1, 1], [5, 1], [5, 3], [3, 3], [3, 0.2]], "width": 0.3},
            r"path: makes a strip that crosses itself at \(",
        ),
        ({"path": [[1, 1], [5, 1], [5, 1.2], [1, 1.2]], "width": 0.3}, "width: is too large for the bend"),
        ({"path": [[1, 1], [5, 1], [2, 1]], "width": 0.3}, "turns straight back"),
        ({"path": [[1, 1], [1, 1], [2, 1]], "width": 0.3}, "repeats the point"),
        ({"path": [[1, 1], [5, 1]], "width": [0.3, 0.2, 0.1]}, "3 numbers for 2 points"),
        ({"path": [[1, 1], [5, 1]], "width": 0}, "width"),
        ({"path": [[1, 1], [5, 1]]}, "width: is missing"),
    ],
)
def test_a_faulty_strip_is_refused(strip, words):
    with pytest.raises(e.InputError, match=words):
        area(**strip)


def between_rooms(*shapes, **parameters):
    landscape = e.Plane(size=[8, 4], background="matrix", shapes=[*shapes, *ROOMS])
    return rivals(landscape, parameters, affinity={"matrix": 0.05})


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"between": [0.5, 0]}, r"between: reaches w = 0, where landscape.shapes\[0\].width"),
        ({"along": {"idle": [0, 2]}}, "along.idle: changes nothing"),
        ({"along": {"w": [0.1, 2]}}, "varied by this study already"),
        ({"along": {"y": [2.5, 2.8]}}, "holds the model's y = 2"),
    ],
)
def test_a_faulty_range_is_refused(keys, words):
    model = between_rooms(e.Shape(habitat="corridor", path=[[3, "y"], [5, 2]], width="w"), w=0.1, y=2, idle=1)
    with pytest.raises(e.InputError, match=words):
        e.continuation(model, **{"parameter": "w", "between": [0.1, 0.5]} | keys)


def test_a_fold_at_a_junction_is_solved_for_on_every_level():
    """The first integrals on the two sides of the junction give the area at which a front is blocked."""
    reaches = [
        e.Reach(from_="a", to="b", length=30, habitat="narrow", area=1),
        e.Reach(from_="b", to="c", length=30, habitat="wide", area="A"),
    ]
    species = e.Species(diffusion=1, reaction="p * (1 - p) * (p - 0.3)", initial={"narrow": 1, "wide": 0})
    model = e.Model(landscape=e.River(reaches=reaches), species={"p": species}, parameters={"A": 1.5})
    found = e.continuation(model, parameter="A", between=[5, 1], stop="unstable")
    assert found.converged and abs(found.stable_until - 3.1168248186) < 3 * found.error["stable_until"] < 1e-2


def reserve(*shapes, **parameters):
    """One logistic species, whose persistence `threshold` finds without any continuation."""
    species = e.Species(diffusion=0.2, reaction={"matrix": "-1.5 * u", "default": "u * (1.1 - u)"}, initial=1)
    landscape = e.Plane(size=[5, 3], background="matrix", shapes=shapes)
    return e.Model(landscape=landscape, species={"u": species}, parameters=parameters)


@pytest.mark.parametrize(
    "shapes",
    [
        [
            e.Shape(habitat="good", rectangle=[0.5, 1, 1.5, 2]),
            e.Shape(habitat="good", path=[[1.5, 1.5], [4, 1.5]], width="s"),
        ],
        pytest.param([e.Shape(habitat="good", disc=[x, 1.5, "s"]) for x in (2, 2.9)], marks=slow),
    ],
    ids=["a strip outgrows its patch", "discs come to touch"],
)
def test_a_branch_goes_on_where_the_layout_changes(shapes):
    model, asked = (
        reserve(*shapes, s=1),
        {"parameter": "s", "between": [1.4, 0.1], "numerics": e.Numerics(tolerance=0.01)},
    )
    branch, critical = e.continuation(model, **asked), e.threshold(model, **asked)
    assert branch.converged and branch.branch["value"][-1] == pytest.approx(0.1)
    errors = branch.error["stable_until"] + critical.error["value"]
    assert abs(branch.stable_until - critical.value) < min(3 * errors, 0.01 * critical.value)
    step = len(branch.branch["value"]) // 4
    alone = e.steady(model, set={"s": branch.branch["value"][step]})
    assert branch.branch["total"]["u"][step] == pytest.approx(alone.total["u"], rel=0.01)


@slow
def test_stepping_stones_and_a_bent_corridor_are_followed_on_new_meshes():
    stones = between_rooms(*(e.Shape(habitat="stone", disc=[x, 2, "R"]) for x in (3.5, 4.5)), R=0.1)
    bent = between_rooms(
        e.Shape(habitat="corridor", path=[[2.5, 2], [3.3, 2], [4, 2.8], [4.7, 2], [5.5, 2]], width="R"), R=0.1
    )
    for model, wide in ((stones, [0.1, 0.48]), (bent, [0.02, 0.9])):
        whole = e.continuation(model, parameter="R", between=wide, stop="unstable", numerics=ROUGH)
        narrow = [0.95 * whole.stable_until, 1.05 * whole.stable_until]
        near = e.continuation(model, parameter="R", between=narrow, stop="unstable", numerics=ROUGH)
        assert whole.converged and whole.points[0]["kind"] == "fold"
        assert abs(whole.stable_until - near.stable_until) < 3 * (
            whole.error["stable_until"] + near.error["stable_until"]
        )


def test_a_lost_branch_keeps_what_was_found_and_says_why():
    """The strip would cross itself for a height between 1.3 and 1.7, though not at either end of the range."""
    hook = e.Shape(habitat="good", path=[[0.5, 1.5], [3, 1.5], [3, "h"], [1, "h"]], width=0.2)
    model = reserve(e.Shape(habitat="good", rectangle=[3.4, 0, 5, 3]), hook, h=2.5)
    found = e.continuation(model, parameter="h", between=[2.5, 0.5], numerics=e.Numerics(tolerance=0.05))
    assert not found.converged and len(found.branch["value"]) > 2 and 1.69 < found.branch["value"][-1] < 1.72
    assert any("lost at h = 1.7" in each and "crosses itself" in each for each in found.warnings)


@pytest.mark.parametrize("kind", ["raster", pytest.param("polygons", marks=slow)])
def test_a_corridor_over_a_map_is_that_of_the_same_plane(kind, tmp_path):
    x, y = ORIGIN
    if kind == "raster":
        cover = np.ones((6, 10), int)
        cover[2:4, 1:3] = 2
        keys = {"file": saved(tmp_path, cover, Affine(50, 0, x, 0, -50, y + 300), UTM), "habitats": {"good": [2]}}
    else:
        file = geojson(tmp_path / "patch.geojson", [shapely.box(50, 100, 150, 200)])
        keys = {"file": file, "habitats": {"good": []}, "margin": 0, "window": [x, y, x + 500, y + 300]}
    path = np.array([[100, 150], [300, 150], [400, 220]])
    species = {"u": e.Species(diffusion=5000, reaction={"matrix": "-1.5 * u", "default": "u * (1.1 - u)"}, initial=1)}
    on_map = e.Map(**keys, other="matrix", shapes=[e.Shape(habitat="hedge", path=(path + ORIGIN).tolist(), width="w")])
    shapes = [
        e.Shape(habitat="good", rectangle=[50, 100, 150, 200]),
        e.Shape(habitat="hedge", path=path.tolist(), width="w"),
    ]
    plane = e.Plane(size=[500, 300], background="matrix", shapes=shapes)
    asked = {"parameter": "w", "between": [140, 20], "numerics": e.Numerics(tolerance=0.01)}
    found = e.continuation(e.Model(landscape=on_map, species=species, parameters={"w": 50}), stop="unstable", **asked)
    true = e.threshold(e.Model(landscape=plane, species=species, parameters={"w": 50}), **asked)
    assert found.converged and found.stable_until == pytest.approx(true.value, rel=0.01)


def well_mixed(parameters, initial=0.5, **reactions):
    species = {name: e.Species(reaction=reaction, initial=initial) for name, reaction in reactions.items()}
    return e.Model(landscape=e.Network(patches=[e.NetworkPatch(habitat="a")]), species=species, parameters=parameters)


def test_curves_of_branch_points_and_hopf_points():
    """Rosenzweig and MacArthur's predator enters at K = m / (c - m), and cycles begin at 1 + 2 m / (c - m)."""
    model = well_mixed({"K": 4, "m": 0.6}, u="u * (1 - u / K) - u * v / (1 + u)", v="v * (1.5 * u / (1 + u) - m)")
    found = e.continuation(model, parameter="K", between=[1.2, 3.5], along={"m": [0.3, 0.9]})
    entry = e.continuation(model, parameter="K", between=[1.2, 0.3], along={"m": [0.3, 0.9]})
    assert found.regimes[-1]["name"] == "u and v coexist, in cycles" and entry.regimes[0]["name"] == "u alone"
    for result, kind, exact in (
        (found, "hopf", lambda m: 1 + 2 * m / (1.5 - m)),
        (entry, "branch", lambda m: m / (1.5 - m)),
    ):
        (curve,), between = result.curves, np.linspace(0.3, 0.9, 200)
        assert curve["kind"] == kind and (curve["along"][0], curve["along"][-1]) == (0.3, 0.9)
        assert curve["value"] == pytest.approx(exact(np.array(curve["along"])), rel=1e-4)
        assert np.interp(between, curve["along"], curve["value"]) == pytest.approx(exact(between), rel=5e-3)


@slow
def test_a_closed_curve_is_followed_once_round():
    model = well_mixed({"a": 2, "b": 3}, 3, u="1 - (a - 2)^2 - (b - 3)^2 / 4 - (u - 2)^2")
    (curve,) = e.continuation(model, parameter="a", between=[2, 3.5], along={"b": [0.5, 5.5]}).curves
    a, b = np.array(curve["value"]) - 2, (np.array(curve["along"]) - 3) / 2
    assert a**2 + b**2 == pytest.approx(1, abs=1e-3)
    assert abs(np.diff(np.unwrap(np.arctan2(b, a))).sum()) == pytest.approx(2 * math.pi)


def test_a_flip_is_followed_through_the_seasons():
    species, seasons = (
        {"u": e.Species(reaction="-m * u", initial=2)},
        [e.Season(duration=1.5, pulse={"u": "u * exp(r - u)"})],
    )
    patch = e.Network(patches=[e.NetworkPatch(habitat="a")])
    model = e.Model(landscape=patch, species=species, parameters={"r": 2, "m": 0.4}, seasons=seasons)
    (curve,) = e.continuation(model, parameter="r", between=[2, 3], stop="unstable", along={"m": [0.2, 0.6]}).curves
    assert curve["value"] == pytest.approx(2 + 1.5 * np.array(curve["along"]), rel=1e-3)


def test_the_critical_mode_and_the_branch_in_the_viewer(tmp_path):
    species = e.Species(diffusion=0.3, reaction={"a": "u * (u - 0.3) * (2 - u) - h * u", "b": "-0.2 * u"}, initial=2)
    line = e.Line(patches=[e.Patch(habitat="a", length="3 - h"), e.Patch(habitat="b", length=1)])
    study = {"kind": "continuation", "parameter": "h", "between": [0.2, 1]}
    scenario = e.Scenario(landscape=line, species={"u": species}, parameters={"h": 0.2}, studies={"it": study})
    found = e.continuation(scenario, parameter="h", between=[0.2, 1])
    mode = found.fields["critical-mode-1"]
    assert mode.frames == (found.stable_until,) and mode.values["u"].min() == -1 and mode.values["u"].max() < 0

    e.run(scenario, tmp_path, plots=False, quiet=True)
    if not can_render():
        pytest.skip("VTK cannot draw here.")
    scene = Scene(tmp_path / "it" / "branch.pvd", off_screen=True)
    assert len(scene.times) == len(found.branch["value"]) and scene.is_unstable
    fold = found.points[0]["index"]
    assert scene.captions[fold] == f"h = {found.stable_until:.4g}, fold"
    scene.show_time(fold - 1)
    assert not scene.is_unstable and scene.mesh.bounds[1] == pytest.approx(
        4 - found.branch["value"][fold - 1], rel=1e-3
    )
    scene.plotter.close()
