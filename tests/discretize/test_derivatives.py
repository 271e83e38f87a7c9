"""Tangents by parameters: against closed forms, and against differences of the real assembly."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from rasterio.transform import Affine

import ecotone as e
from ecotone.discretize import derivatives
from ecotone.discretize.derivatives import stepped
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.volumes.schemes import Pass
from ecotone.model.expressions.tangents import STEP, slope_of
from meshing.test_barriers import land
from rasters import ragged, saved

PARAMETERS = {
    "r": {"a": 0.9, "default": "-0.4 * s"}, "s": 1.3, "D": {"a": 0.7, "default": "s^2"}, "k": 2.5, "alpha": 0.7,
    "P": 1.6, "q": 0.3, "L": 1.2, "crowding": "s * u^1.5",
}  # fmt: skip
NAMES = ["r.a", "r.b", "r", "s", "D.a", "k", "alpha", "P", "q", "L"]
REACTION = "u * (r - crowding)"
PATCHES = [e.Patch(habitat=name, length=length) for name, length in zip("abc", ("L", 0.8, "sqrt(L)"), strict=True)]
DISC = e.Plane(size=(4, "3 * L"), background="b", shapes=[e.Shape(habitat="a", disc=(2, 1.5, "0.7 * L"))])
BOX = e.Plane(size=(4, 3), background="b", shapes=[e.Shape(habitat="a", rectangle=(1, 0.5, "2 * L", 2))])
LEAKY = {"left": "absorbing", "default": e.Leak(leak="q")}
FENCE = e.Edge(between=("b", "a"), jump="k", permeability="P")
PREFERENCE = e.Edge(between=("a", "b"), preference="alpha", rule="step-size")
CASES = {
    "line": (e.Line(patches=PATCHES), {"diffusion": "D", "affinity": {"a": "k", "default": 1}, "boundary": LEAKY}),
    "drift": (
        e.Periodic(patches=PATCHES),
        {"diffusion": "D * (2 + sin(k * x))", "edges": [PREFERENCE, e.Edge(between=("b", "c"), permeability="P")]},
    ),
    "disc": (DISC, {"diffusion": "D * exp(q * y)", "edges": [FENCE], "boundary": LEAKY}),
    "tensor": (BOX, {"diffusion": (("k", "q"), ("q", "s")), "edges": [PREFERENCE], "boundary": LEAKY}),
    "corridor": (
        e.Corridor(width="q", length="L", areas=("k", 2), shape="disc"),
        {"diffusion": "s", "boundary": e.Leak(leak="P")},
    ),
    "network": (
        e.Network(patches=[e.NetworkPatch(habitat="a", size="L"), e.NetworkPatch(habitat="b", size=3)]),
        {"migration": [e.Migration(from_="a", to="b", rate="k * q"), e.Migration(from_="b", to="a", rate="P")]},
    ),
}


def alone(landscape, parameters=PARAMETERS, **species):
    return e.Model(
        landscape=landscape, parameters=parameters, species={"u": e.Species(**{"reaction": REACTION} | species)}
    )


def assert_tangents(model, discretise, names, step, tolerance):
    discrete = discretise(model)
    state = np.random.default_rng(1).uniform(0.5, 1.5, len(discrete.system("u").mass))

    def parts(each):
        system = each.system("u")
        return np.array([system.mass, system.reaction(state), each.population("u").moved(state)])

    values = parts(discrete)
    sizes = abs(values).max(axis=1, keepdims=True)
    for name in names:
        found = parts(stepped(discrete, name))
        ahead, behind = (parts(discretise(model.shifted(name, change))) for change in (step, -step))
        assert abs((found.real - values) / sizes).max() < tolerance / 10, name
        assert abs((slope_of(found) - (ahead - behind) / (2 * step)) / sizes).max() < tolerance, name


@pytest.mark.parametrize("case", CASES)
def test_tangents_of_mass_reaction_and_movement(case):
    landscape, species = CASES[case]
    parameters = PARAMETERS | ({"r": 0.9, "D": 1} if case == "corridor" else {})
    model, discretiser = alone(landscape, parameters, **species), Discretiser()
    names = [name for name in NAMES if case != "corridor" or "." not in name]

    def discretise(varied):
        return discretiser.discrete(MPI.COMM_SELF, varied, e.Numerics(), 0, 0.0, model)

    assert_tangents(model, discretise, names, 1e-5, 1e-7)


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize("shear", [0, 0.03])
def test_tangents_on_a_raster_s_cells(tmp_path, corrected, shear):
    file = saved(tmp_path, ragged((61, 1300), holes=0.1), Affine(0.3, shear, 400, 0, -0.2, 300))
    species = {"diffusion": "D * (2 + sin(k * x))", "edges": [FENCE], "boundary": LEAKY}
    discretiser, landscape = Discretiser(), e.Map(file=file, habitats={"a": 1}, other="b")
    for changes in ({"diffusion": "D * (2 + alpha * sin(x))"}, {"diffusion": "D", "edges": [PREFERENCE]}):
        model = alone(landscape, **species | changes)

        def discretise(varied, model=model):
            return discretiser.volumes(MPI.COMM_SELF, varied, Pass(corrected=corrected), 0.0, model)

        # The kernels keep the corrections in single precision.
        assert_tangents(model, discretise, ["s", "D.a", "k", "alpha", "P", "q"], 1e-3, 1e-4 if corrected else 2e-5)


def test_tangents_at_a_road_along_a_fenced_edge(tmp_path):
    landscape = land(tmp_path, "polygons", [[[900, -100], [900, 300], [400, 700]]])
    model = alone(landscape, diffusion="20 * D", edges=[FENCE], barriers={"road": "q * k"})
    discretiser = Discretiser()

    def discretise(varied):
        return discretiser.discrete(MPI.COMM_SELF, varied, e.Numerics(cell_size=200), 0, 0.0, model)

    assert_tangents(model, discretise, ["k", "P", "q"], 1e-5, 1e-7)


@pytest.fixture
def exact_only(monkeypatch):
    monkeypatch.delattr(derivatives, "smooth_slope")


def test_a_patch_with_lethal_ends(exact_only):
    parameters = {"r": "b - 0.2", "b": 1.9, "D": 0.7, "L": 2.3}
    model = alone(e.Line(patches=PATCHES[:1]), parameters, diffusion="D", reaction="r * u", boundary="absorbing")
    true = {"r": 1, "b": 1, "D": -((math.pi / 2.3) ** 2), "L": 2 * 0.7 * math.pi**2 / 2.3**3}
    assert e.sensitivity(model, numerics={"tolerance": 1e-8}).derivatives == pytest.approx(true, rel=1e-9)


def test_the_residents_respond(exact_only):
    """The resident settles at (r / a)^(1 / n), and the invader grows at g - c times that."""
    species = {
        "v": e.Species(diffusion="D", reaction="v * (r - a * v^n)"),
        "u": e.Species(diffusion=0.4, reaction="u * (g - c * v)"),
    }
    parameters = {"r": 1.7, "a": 0.6, "n": 1.5, "g": 2.9, "c": 0.8, "D": 0.7, "L": 1.2}
    model, loss = (
        e.Model(landscape=e.Line(patches=PATCHES), species=species, parameters=parameters),
        0.8 * (1.7 / 0.6) ** (1 / 1.5),
    )
    true = {"r": -loss / 1.5 / 1.7, "a": loss / 1.5 / 0.6, "n": loss * math.log(1.7 / 0.6) / 1.5**2, "g": 1}
    found = e.sensitivity(model, invader="u", residents=["v"]).derivatives
    assert found == pytest.approx(true | {"c": -loss / 0.8, "D": 0, "L": 0}, rel=1e-10, abs=1e-10)


def test_opening_a_closed_fence_and_a_closed_end(exact_only):
    """The better patch is level, so it loses P / L through the fence and q / L through its end."""
    keys = {"diffusion": 0.7, "edges": [e.Edge(between=("a", "b"), jump=2.5, permeability="P")]}
    parameters = {"P": 0, "q": 0, "L": 1.2, "r": {"a": 0.9, "b": -0.4}}
    model = alone(e.Line(patches=PATCHES[:2]), parameters, reaction="r * u", boundary=e.Leak(leak="q"), **keys)
    true = {"P": -1 / 1.2, "q": -1 / 1.2, "L": 0, "r.a": 1, "r.b": 0}
    assert e.sensitivity(model).derivatives == pytest.approx(true, abs=1e-7)


@pytest.mark.parametrize(
    ("text", "slope"),
    [("max(c, 1)^2", 3), ("min(c, 1)", 0), ("abs(1 - c)", 1), ("atan2(c, 2)", 0.32), ("where(2 > 1, 3 * c, 0)", 3)]
    + [(text, None) for text in ("max(c, 1.5)", "abs(c - 1.5)", "sqrt(c - 1.5)", "floor(2 * c)", "c >= 1.5")],
)
def test_an_expression_s_tangent_or_its_lack(text, slope):
    scope = alone(e.Line(patches=PATCHES[1:2]), {"c": 1.5}, diffusion=1, reaction=0).shifted("c", STEP * 1j).scope
    if slope is None:
        with pytest.raises(e.InputError, match="kink"):
            scope.number(text)
    else:
        assert slope_of(scope.number(text)) == pytest.approx(slope, rel=1e-14)


def test_a_reduction_falls_back_on_differences():
    """The homogenized rate is the mean of r, weighted by length times affinity."""
    parameters = {"r": {"a": 0.9, "b": -0.4}, "L": 1.2}
    model = alone(
        e.Periodic(patches=PATCHES[:2]), parameters, diffusion=0.7, reaction="r * u", affinity={"a": 2, "b": 1}
    )
    true = {"r.a": 2.4 / 3.2, "r.b": 0.8 / 3.2, "L": 2 * 0.8 * 1.3 / 3.2**2}
    assert e.sensitivity(model, reduction="homogenized").derivatives == pytest.approx(true, rel=1e-6)


def test_one_jump_of_a_loop_has_no_derivative_on_a_raster_s_cells(tmp_path):
    cover = np.ones((12, 12))
    cover[6:, :6], cover[6:, 6:] = 2, 3
    landscape = e.Map(file=saved(tmp_path, cover), habitats={"a": 1, "b": 2}, other="c")
    edges = [e.Edge(between=("a", "b"), jump="k"), e.Edge(between=("a", "c"), jump="j")]
    parameters = {"k": "j", "j": 2, "r": {"a": 0.9, "default": -0.4}}
    model = alone(landscape, parameters, diffusion=2e4, reaction="r * u", edges=edges)
    result = e.sensitivity(model, numerics={"scheme": "volumes"})
    assert list(result.derivatives) == ["j", "r.a", "r.default"] and "no derivative in k" in result.warnings[-1]
