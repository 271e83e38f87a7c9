"""Orders of convergence, conservation, and the stepping's safeguards."""

import math

import numpy as np
import pytest
import sympy
from scipy.integrate import solve_ivp

import ecotone as e

X, Y, T = sympy.symbols("x y t")
DIFFUSION, AFFINITY, LENGTH = {"a": 0.7, "b": 1.8}, {"a": 2.5, "b": 1.0}, {"a": 1.0, "b": 1.5}
LINE = e.Line(patches=[e.Patch(habitat=habitat, length=length) for habitat, length in LENGTH.items()])
LANDSCAPES = {
    "line": LINE,
    "quadrilaterals": e.Plane(size=(2.5, 1), background="a", shapes=[e.Shape(habitat="b", rectangle=(1, 0, 2.5, 1))]),
    "triangles": e.Plane(
        size=(2.5, 1), background="a", shapes=[e.Shape(habitat="b", polygon=[(1, 0), (2.5, 0), (2.5, 1), (1, 1)])]
    ),
}


def manufactured(shape):
    """A density that jumps by 2.5 at x = 1 and carries a flux across, and the model that it solves."""
    across = 1 if shape == "line" else sympy.cos(sympy.pi * Y)
    solution, reaction = {}, {}
    for h in "ab":
        wave = LENGTH[h] / (DIFFUSION[h] * AFFINITY[h]) * sympy.sin(sympy.pi * (X - 1) / (2 * LENGTH[h]))
        u = solution[h] = AFFINITY[h] * (3 + (0.6 + wave) * across * sympy.exp(-T))
        reaction[h] = f"u * (1 - u) + {u.diff(T) - DIFFUSION[h] * (u.diff(X, 2) + u.diff(Y, 2)) - u * (1 - u)}"
    initial = {h: str(u.subs(T, 0)) for h, u in solution.items()}
    edges = [e.Edge(between=("a", "b"), jump=2.5)]
    species = e.Species(diffusion=DIFFUSION, reaction=reaction, initial=initial, edges=edges)
    return e.Model(landscape=LANDSCAPES[shape], species={"u": species}), solution


def error_between_nodes(result, solution, time):
    function = result.fields["density"].function("u")
    geometry = function.function_space.mesh.geometry
    corners = geometry.x[geometry.dofmaps[0]]
    cells = np.repeat(np.arange(len(corners), dtype=np.int32), 12)
    weights = np.tile(np.random.default_rng(1).dirichlet(np.ones(corners.shape[1]), 12), (len(corners), 1))
    points = np.einsum("pc,pcd->pd", weights, corners[cells])
    left, right = (sympy.lambdify((X, Y), solution[h].subs(T, time))(*points.T[:2]) for h in "ab")
    return np.sqrt(np.mean((function.eval(points, cells).ravel() - np.where(points[:, 0] < 1, left, right)) ** 2))


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("shape", LANDSCAPES)
def test_optimal_order_in_space(shape, degree):
    (model, solution), sizes = manufactured(shape), [0.25, 0.125, 0.0625]
    runs = [
        e.simulate(model, times=[0.1], numerics={"degree": degree, "cell_size": h, "time_step": 0.002}) for h in sizes
    ]
    assert all(run.error == {} for run in runs)
    slope = np.polyfit(np.log(sizes), np.log([error_between_nodes(run, solution, 0.1) for run in runs]), 1)[0]
    assert degree + 0.8 < slope < degree + 1.4


def test_fixed_steps_are_of_at_least_fourth_order():
    (model, solution), steps = manufactured("line"), [0.04, 0.02, 0.01]
    runs = [e.simulate(model, times=[1], numerics={"degree": 8, "cell_size": 0.25, "time_step": dt}) for dt in steps]
    assert np.polyfit(np.log(steps), np.log([error_between_nodes(run, solution, 1) for run in runs]), 1)[0] > 3.7


def test_estimates_bound_the_error_of_a_simulation():
    model, solution = manufactured("quadrilaterals")
    result = e.simulate(
        model, times=[0.7], probes={"point": [0.4, 0.2], "edge": [1, 0.3], "window": [1.2, 0.1, 1.9, 0.45]}
    )
    at_end = {h: u.subs(T, 0.7) for h, u in solution.items()}
    true = {
        "point": at_end["a"].subs({X: 0.4, Y: 0.2}),
        "edge": at_end["b"].subs({X: 1, Y: 0.3}),
        "window": sympy.integrate(at_end["b"], (X, 1.2, 1.9), (Y, 0.1, 0.45)) / (0.7 * 0.35),
    }
    for label, value in true.items():
        assert abs(result.probes[label]["u"][0] - float(value)) <= 3 * result.error["probes"][label]["u"][0] < 3e-2


THREE = [e.Patch(habitat=habitat, length=length) for habitat, length in zip("abc", (1, 0.6, 1.7), strict=True)]
JUNCTION = [e.Shape(habitat="b", rectangle=(0, 0, 1, 1)), e.Shape(habitat="c", polygon=[(1, 0), (2, 0), (1, 1)])]
BANDS = [e.Shape(habitat="b", rectangle=(0.5, 0, 1, 1.5)), e.Shape(habitat="c", rectangle=(1, 0, 1.4, 1.5))]
CHECKED = {
    "line": e.Line(patches=THREE, repeat=2),
    "ring": e.Periodic(patches=THREE),
    "junction": e.Plane(size=(2, 1.5), background="a", shapes=JUNCTION),
    "torus": e.Plane(size=(2, 1.5), background="a", shapes=BANDS, periodic=True),
}
FORMS = {
    "jump": {"edges": [{"between": ["a", "b"], "jump": 3.1}, {"between": ["c", "b"], "jump": 3.1}]},
    "affinity": {"affinity": {"a": 3, "b": 0.2, "c": 1.4}},
    "preference": {"edges": [{"between": ["a", "b"], "preference": 0.8}]},
    "step-size": {"edges": [{"between": ["a", "b"], "preference": 0.3, "rule": "step-size"}]},
    "barrier": {"edges": [{"between": ["b", "a"], "jump": 0.4, "permeability": 0.3}]},
    "drift": {"edges": [{"between": ["a", "b"], "jump": 2.0}, {"between": ["b", "c"], "jump": 1.7}]},
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("where", CHECKED)
def test_mass_is_conserved(where, form):
    species = e.Species(diffusion={"a": 0.7, "b": 1.8, "c": 0.3}, initial="1 + sin(3 * x)^2", **FORMS[form])
    model = e.Model(landscape=CHECKED[where], species={"u": species})
    if where == "junction" and form in ("preference", "step-size", "drift"):
        with pytest.raises(e.InputError, match=r"meet at x = 1, y = 1.*infinite energy.*affinity"):
            e.simulate(model, times=[1])
        return
    result = e.simulate(model, times=[0, 0.3, 30], numerics={"cell_size": 0.2})
    assert result.total["u"] == pytest.approx([result.total["u"][0]] * 3, rel=1e-10)
    assert result.mean["u"]["b"][2] != pytest.approx(result.mean["u"]["b"][0], rel=1e-2)


def test_iterative_solves_conserve_mass_and_agree_with_direct_ones():
    species = e.Species(diffusion={"a": 0.7, "b": 1.8, "c": 0.3}, initial="1 + sin(3 * x)^2", **FORMS["drift"])
    model = e.Model(landscape=CHECKED["torus"], species={"u": species})
    direct, iterative = (
        e.simulate(model, times=[0, 1], numerics={"cell_size": 0.05, "time_step": 0.05, "solver": solver})
        for solver in ("direct", "iterative")
    )
    assert iterative.work["iterations"] > 0 == direct.work["iterations"]
    assert iterative.total["u"][1] == pytest.approx(iterative.total["u"][0], rel=1e-10)
    assert iterative.mean["u"]["b"] == pytest.approx(direct.mean["u"]["b"], rel=1e-5)


def test_drift_in_two_dimensions_is_that_of_the_line():
    species = e.Species(
        diffusion={"a": 0.7, "b": 1.8, "c": 0.3}, reaction={"b": "u", "default": "-0.1 * u"}, **FORMS["drift"]
    )
    patches = [e.Patch(habitat=h, length=length) for h, length in zip("abca", (0.5, 0.5, 0.4, 0.6), strict=True)]
    plane, line = (
        e.invasion(e.Model(landscape=place, species={"u": species}))
        for place in (CHECKED["torus"], e.Periodic(patches=patches))
    )
    assert (plane.growth_rate, plane.speed) == pytest.approx((line.growth_rate, line.speed), rel=1e-5)


def test_stiff_reactions_turn_implicit_by_themselves():
    reactions = {"u": "1e6 * (v - 3 * u) + u * (1 - u)", "v": "1e6 * (3 * u - v) - 0.1 * v * (1 + sin(t))"}
    species = {name: e.Species(diffusion=0.7, reaction=reactions[name], initial=0.1) for name in reactions}
    result = e.simulate(e.Model(landscape=e.Periodic(patches=THREE[:1]), species=species), times=[1, 20])

    def rates(t, y):
        exchange = 1e6 * (y[1] - 3 * y[0])
        return [exchange + y[0] * (1 - y[0]), -exchange - 0.1 * y[1] * (1 + math.sin(t))]

    true = solve_ivp(rates, (0, 20), [0.1, 0.1], "Radau", t_eval=[1, 20], rtol=1e-9, atol=1e-12).y
    assert result.converged and result.work["implicit"] and result.work["steps"] < 5000
    assert np.array([result.mean[name]["a"] for name in "uv"]) == pytest.approx(true, rel=1e-3)


def test_a_sharp_release_keeps_its_individuals():
    species = e.Species(diffusion=0.7, reaction="0.3 * u", initial="where(abs(x - 37.13) < 0.21, 2, 0)")
    result = e.simulate(
        e.Model(landscape=e.Line(patches=[e.Patch(habitat="a", length=100)]), species={"u": species}), times=[0, 5]
    )
    assert result.converged and result.total["u"] == pytest.approx([0.84, 0.84 * math.exp(1.5)], rel=1e-3)


def test_round_off_fakes_no_invasion():
    species = {
        "u": e.Species(diffusion=0.7, reaction="1.3 * u * (1 - u - v)", initial="where(x < 2, 1, 0)"),
        "v": e.Species(diffusion=0.7, reaction="5 * v * (1 - v)", initial=0),
    }
    model = e.Model(landscape=e.Line(patches=[e.Patch(habitat="a", length=400)]), species=species)
    result = e.simulate(model, times=[120], probes={"ahead": [300, 400], "behind": 200})
    assert result.total["v"] == [0] and result.probes["ahead"]["u"][0] < 1e-30
    assert result.probes["behind"]["u"][0] == pytest.approx(1, abs=1e-3)


def test_a_rare_species_recovers_from_almost_nothing():
    species = e.Species(diffusion=0.7, reaction="u * (t - 8)", initial=1)
    result = e.simulate(e.Model(landscape=e.Periodic(patches=THREE[:1]), species={"u": species}), times=[8, 16])
    assert result.mean["u"]["a"] == pytest.approx([math.exp(-32), 1], rel=3e-3)


def test_reactions_with_a_limit_at_zero():
    species = e.Species(diffusion=0.7, reaction="0.6 * u * log(2 / u)", initial="where(x < 1, 1, 0)")
    assert e.simulate(e.Model(landscape=LINE, species={"u": species}), times=[40]).mean["u"]["b"] == pytest.approx(
        [2], rel=1e-4
    )


def test_an_unreachable_tolerance_is_reported():
    model = e.Model(landscape=LANDSCAPES["triangles"], species={"u": e.Species(diffusion=0.7, boundary="absorbing")})
    result = e.invasion(model, numerics={"tolerance": 1e-9, "max_unknowns": 2000})
    assert not result.converged and "max_unknowns" in result.warnings[0]
    true = -0.7 * math.pi**2 * (1 + 1 / 2.5**2)
    assert abs(result.growth_rate - true) < result.error["growth_rate"]
