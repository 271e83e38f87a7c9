"""The studies against formulas, with coefficients that differ from each other and from 1."""

import math
import pickle

import numpy as np
import pytest
from scipy.optimize import brentq

import ecotone as e
import exact
from builders import cases, periodic


def line(*patches, kind=e.Line):
    return kind(patches=[e.Patch(habitat=habitat, length=length) for habitat, length in patches])


def alone(landscape, parameters=None, **species):
    return e.Model(landscape=landscape, species={"u": e.Species(**species)}, parameters=parameters or {})


UNIFORM = line(("a", 1), kind=e.Periodic)


def test_absorbing_ends():
    result = e.invasion(alone(line(("a", 2.3)), diffusion=0.7, reaction="1.9 * u * (1 - u)", boundary="absorbing"))
    assert result.growth_rate == pytest.approx(1.9 - 0.7 * math.pi**2 / 2.3**2, rel=1e-7)
    assert "speed" not in result.values


def test_a_leak_on_one_side_and_a_lethal_other():
    boundary = {"bottom": e.Leak(leak=0.45), "top": "absorbing"}
    model = alone(e.Plane(size=(1.4, 2.3), background="a"), diffusion=0.7, reaction="1.9 * u", boundary=boundary)
    q = brentq(lambda q: 0.7 * q * math.cos(2.3 * q) + 0.45 * math.sin(2.3 * q), 0.5, 1.4)
    assert e.invasion(model).growth_rate == pytest.approx(1.9 - 0.7 * q**2, rel=1e-5)


PATCH = {
    "diffusion": {"patch": 0.7, "matrix": 1.8},
    "reaction": {"patch": "1.3 * u * (1 - u)", "matrix": "-0.9 * u"},
    "edges": [e.Edge(between=("patch", "matrix"), jump=2.5)],
}


def test_critical_length():
    model = alone(line(("matrix", 20), ("patch", "L"), ("matrix", 20)), {"L": 1}, **PATCH)
    assert e.threshold(model, parameter="L", between=[0.1, 3]).value == pytest.approx(0.719479, abs=1e-6)


@pytest.mark.parametrize("landscape", [line(("a", 3)), e.Plane(size=(3, 1), background="a")], ids=["line", "plane"])
def test_a_step_inside_a_habitat(landscape):
    model = alone(landscape, {"in": "x < 1.1"}, diffusion="where(in, 0.7, 1.8)", reaction="u * where(in, 1.3, -0.9)")

    def mismatch(rate):
        a, b = math.sqrt((1.3 - rate) / 0.7), math.sqrt((rate + 0.9) / 1.8)
        return 0.7 * a * math.tan(1.1 * a) - 1.8 * b * math.tanh(1.9 * b)

    assert e.invasion(model).growth_rate == pytest.approx(brentq(mismatch, 0, 1.3), rel=1e-5)


def test_critical_radius():
    plane = e.Plane(size=(20, 20), background="matrix", shapes=[e.Shape(habitat="patch", disc=(10, 10, "R"))])
    result = e.threshold(alone(plane, {"R": 1}, **PATCH), parameter="R", between=[0.5, 2])
    assert result.converged and result.value == pytest.approx(0.963740, rel=1e-4)


def test_thresholds_that_lie_close_together_are_both_found():
    model = alone(UNIFORM, {"c": 0}, diffusion=0.7, reaction="u * (0.0004 - (c - 0.53)^2 - u)")
    result = e.threshold(model, parameter="c", between=[0, 2])
    assert result["values"] == pytest.approx([0.51, 0.55], rel=1e-5) and result.value == result["values"][0]


@pytest.mark.parametrize("landscape", [line(("a", 1.5), ("b", 1.5)), e.Plane(size=(3, 0.8), background="a", shapes=[
    e.Shape(habitat="b", polygon=[(1.5, 0), (3, 0), (3, 0.8), (1.5, 0.8)])])], ids=["line", "triangles"])  # fmt: skip
def test_barrier(landscape):
    edges = [e.Edge(between=("a", "b"), permeability=0.35)]
    model = alone(landscape, diffusion=0.7, edges=edges, initial={"a": 1, "b": 0})
    rate = 0.7 * brentq(lambda q: q * math.tan(1.5 * q) - 2 * 0.35 / 0.7, 0.01, 1.0) ** 2
    assert e.modes(model, count=2).decay_rates == pytest.approx([0, rate], rel=1e-6)
    mean = e.simulate(model, times=[5, 8], numerics={"tolerance": 1e-5}).mean["u"]
    assert math.log((mean["a"][0] - mean["b"][0]) / (mean["a"][1] - mean["b"][1])) / 3 == pytest.approx(rate, rel=1e-4)


def test_repeated_modes_of_a_square():
    rates = e.modes(alone(e.Plane(size=(2, 2), background="a"), diffusion=0.7), count=6).decay_rates
    assert rates == pytest.approx(0.7 * (math.pi / 2) ** 2 * np.array([0, 1, 1, 2, 4, 4]), rel=1e-4)


@pytest.mark.parametrize(
    ("edge", "jump"),
    [
        ({"jump": 2.7}, 2.7),
        ({"preference": 0.8}, 4 * 1.8 / 0.7),
        ({"preference": 0.8, "rule": "step-size"}, 4 * math.sqrt(1.8 / 0.7)),
        ({"preference": 0.3, "permeability": 0.6}, 3 / 7 * 1.8 / 0.7),
    ],
)
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_movement_settles_at_the_jump(edge, jump, order):
    edges = [e.Edge(between=("a", "b"), **edge)]
    model = alone(line(*zip(order, (1.2, 0.9), strict=True)), diffusion={"a": 0.7, "b": 1.8}, edges=edges, initial=0.4)
    result = e.steady(model)
    assert result.mean["u"]["a"] / result.mean["u"]["b"] == pytest.approx(jump, rel=1e-6)
    assert result.total["u"] == pytest.approx(0.4 * 2.1, rel=1e-9)


@pytest.mark.parametrize("permeability", [0.003, 0.02, 0.05, 0.11, 0.3])
def test_a_steady_state_keeps_the_numbers_that_it_began_with(permeability):
    edges = [e.Edge(between=("a", "b"), jump=1.05, permeability=permeability)]
    model = alone(line(("a", 1.2), ("b", 0.9)), diffusion={"a": 0.7, "b": 1.8}, edges=edges, initial=0.4)
    assert e.steady(model).total["u"] == pytest.approx(0.4 * 2.1, rel=1e-9)


def test_rounding_does_not_keep_a_very_slow_exchange_from_settling():
    edges = [e.Edge(between=("a", "b"), jump=1.05, permeability=1e-5)]
    model = alone(line(("a", 1.2), ("b", 0.9)), diffusion={"a": 0.7, "b": 1.8}, edges=edges, initial=0.4)
    assert e.steady(model).mean["u"]["b"] == pytest.approx(0.84 / (1.2 * 1.05 + 0.9), rel=1e-6)


def test_a_preference_reads_varying_diffusion_at_the_edge():
    edges = [e.Edge(between=("a", "b"), preference=0.8)]
    model = alone(line(("a", 1.2), ("b", 0.9)), diffusion={"a": "0.5 + x", "b": "3 - x^2 / 2"}, edges=edges, initial=1)
    mean = e.simulate(model, times=[40]).mean["u"]
    assert mean["a"][0] / mean["b"][0] == pytest.approx(4 * (3 - 0.72) / 1.7, rel=1e-6)


@pytest.mark.parametrize(
    ("reaction", "diffusion", "speed", "kind"),
    [
        ("1.3 * u * (1 - u)", 0.7, 2 * math.sqrt(0.91), "pulled"),
        ("u * (1 - u) * (1 + 1.5 * u)", 1, 2, "pulled"),
        ("u * (1 - u) * (1 + 2.6 * u)", 1, 4.6 / math.sqrt(5.2), "pushed"),
        ("u * (1 - u) * (1 + 7 * u)", 1, 9 / math.sqrt(14), "pushed"),
        ("u * (1 - u) * (u - 0.2)", 0.7, math.sqrt(1.4) * 0.3, "bistable"),
        ("u * (1 - u) * (u - 0.65)", 0.7, -math.sqrt(1.4) * 0.15, "bistable"),
        pytest.param("u * (1 - u) * (u - 0.5)", 0.7, 0, "pinned", marks=pytest.mark.slow),
    ],
)
def test_front_speeds(reaction, diffusion, speed, kind):
    result = e.front(alone(UNIFORM, diffusion=diffusion, reaction=reaction))
    assert result.converged and result.type == kind
    assert result.speed == pytest.approx(speed, rel=1e-3)
    assert result.measured_speed == pytest.approx(speed, rel=1e-3)
    assert abs(result.speed - speed) <= 3 * result.error["speed"]


@pytest.mark.slow
def test_a_predator_with_cycles_behind_its_front():
    species = {
        "prey": e.Species(diffusion=1.4, reaction="prey * (1 - prey / 6) - prey * p / (1 + prey)"),
        "p": e.Species(diffusion=0.7, reaction="prey * p / (1 + prey) - 0.5 * p"),
    }
    model = e.Model(landscape=UNIFORM, species=species)
    state = e.steady(model)
    assert state.cycles and not state.stable and state.total == pytest.approx({"prey": 1, "p": 5 / 3})
    result = e.front(model, invader="p", residents=["prey"], numerics={"tolerance": 5e-3})
    assert result.type == "pulled" and result.measured_speed == pytest.approx(
        2 * math.sqrt(0.7 * (6 / 7 - 0.5)), rel=5e-3
    )


def test_wide_gaps_pin_a_front():
    reaction = {"a": "u * (1 - u) * (u - 0.25)", "b": "-0.4 * u"}
    model = alone(line(("a", 25), ("b", "gap"), kind=e.Periodic), {"gap": 1}, diffusion=0.7, reaction=reaction)
    narrow, wide = e.front(model, sweep={"gap": [0.1, 4]}).sweep
    assert narrow["type"] == "bistable" and 0 < narrow["speed"] < math.sqrt(1.4) * 0.25
    assert wide["type"] == "pinned" and wide["speed"] == 0


def test_a_loser_retreats_at_the_winners_speed():
    case = cases("periodic")["fig2b-pulled-front"]
    result = e.front(periodic(case["parameters"]), invader="v", residents=["u"])
    assert (result.type, result.linear_speed, result.behind) == ("pulled", 0, ["v"])
    assert result.speed == pytest.approx(-case["value"]["linear_invasion_speeds"][0], rel=1e-3)


def test_drift_makes_the_two_directions_differ():
    p = cases("periodic")["three-patches-drift"]["parameters"]
    (s,) = p["species"]
    jumps = [1 / s["jump"][1], 1 / s["jump"][0], 1 / s["jump"][2]]
    mirrored = {"lengths": p["lengths"][::-1], "species": [{key: s[key][::-1] for key in s} | {"jump": jumps}]}
    result = e.invasion(periodic(p), direction=180)
    assert result.speed == pytest.approx(exact.speed(mirrored, result.growth_rate), rel=1e-6)
    assert result.speed > 1.1 * e.invasion(periodic(p)).speed
    assert "drift" in result.warnings[0]
    assert e.front(periodic(p), direction=180).measured_speed == pytest.approx(result.speed, rel=1e-3)


@pytest.mark.parametrize("jump", [0.01, 1.7, 100])
@pytest.mark.parametrize("diffusion", [(0.7, 700), (700, 0.7), pytest.param((0.7, 0.0007), marks=pytest.mark.slow)])
@pytest.mark.parametrize("lengths", [(0.6, 60), (60, 0.6), (0.03, 3), (45, 45)])
def test_extreme_contrasts(jump, diffusion, lengths):
    sink = -0.4 if diffusion[1] > 0.1 else -0.004
    species = {"diffusion": diffusion, "growth": [1.3, sink], "intraspecific": [1, 1], "interspecific": [0, 0]}
    p = {"lengths": lengths, "species": [species | {"jump": [jump, 1 / jump]}]}
    result = e.invasion(periodic(p))
    assert result.converged
    rate = exact.growth_rate(p, result.growth_rate)
    assert abs(result.growth_rate - rate) <= min(3 * result.error["growth_rate"], 1e-3 * max(abs(rate), 0.13))
    speed = exact.speed(p, rate) if rate > 0 else 0
    assert abs(result.speed - speed) <= min(3 * result.error["speed"] + 1e-11 * speed, 1e-3 * speed)
    state = e.steady(periodic(p))
    assert state.converged and state.stable and (state.total["u"] > 0) == (rate > 0)


@pytest.mark.parametrize(("length", "density", "time"), [(1e3, 1e6, 1), (1e-3, 1e-6, 365), (1e5, 1e-6, 1e-4)])
def test_other_units(length, density, time):
    units = {"length": length, "density": density, "time": time}
    case = cases("periodic")["fig2a-coexistence"]
    model, true = periodic(case["parameters"], **units), case["value"]
    assert e.outcome(model).growth_rates["u"] * time == pytest.approx(true["invasion_exponents"][0], rel=1e-6)
    speed = e.invasion(model, invader="v", residents=["u"]).speed
    assert speed * time / length == pytest.approx(true["linear_invasion_speeds"][1], rel=1e-6)
    assert e.steady(model).mean["v"]["b"] / density == pytest.approx(true["coexistence_patch_means"][1][1], rel=1e-6)
    case = cases("periodic")["strongly-pushed-front"]
    speed = e.front(periodic(case["parameters"], **units), invader="u", residents=["v"]).speed
    assert speed * time / length == pytest.approx(case["value"]["front_speed"], rel=1e-3)
    case = cases("periodic")["slides-discontinuous-2"]
    found = e.threshold(periodic(case["parameters"], **units), parameter="L1", between=[0.1 * length, length])
    assert found.value / length == pytest.approx(case["value"]["critical_length_patch_1"], rel=1e-6)


def test_the_initial_density_chooses_between_close_stable_states():
    reaction = "0.601 * u * (1 - u / 6) - u^2 / (1 + u^2)"
    low, _, high = sorted(np.roots([1 / 6, -1, 1 / 6 + 1 / 0.601, -1]).real)
    states = [
        e.steady(alone(UNIFORM, diffusion=0.7, reaction=reaction, initial=start)).total["u"] for start in (0.5, 5)
    ]
    assert states == pytest.approx([low, high], rel=1e-8)


def test_a_fold_is_found_where_only_the_start_has_an_allee_effect():
    model = alone(UNIFORM, {"b": 1}, diffusion=0.7, reaction="u * (-0.1 + b * u - u^2)", initial=1)
    result = e.continuation(model, parameter="b", between=[1, -1], stop="unstable")
    assert result.stable_until == pytest.approx(math.sqrt(0.4), rel=1e-5)


def test_thresholds_beside_the_end_of_the_range():
    model = alone(UNIFORM, {"p": 0}, diffusion=0.7, reaction="u * (1 - ((p - 0.02) / 0.01)^2 - u)")
    assert e.threshold(model, parameter="p", between=[0, 1])["values"] == pytest.approx([0.01, 0.03], rel=1e-6)


def test_a_brief_cull_is_not_stepped_over():
    model = alone(UNIFORM, diffusion=0.7, reaction="-where(abs(t - 50.3) < 0.05, 8, 0) * u", initial=1)
    assert e.simulate(model, times=[100]).total["u"] == pytest.approx([math.exp(-0.8)], rel=1e-3)


def test_a_moving_step_has_no_derivative():
    model = alone(line(("a", 3)), {"edge": 1.1, "r": 1.3}, diffusion=0.7, reaction="u * where(x < edge, r, -0.9)")
    result = e.sensitivity(model)
    assert list(result.derivatives) == ["r"] and "edge" in result.warnings[0]


@pytest.mark.parametrize("permeability", [0, 1e-12])
def test_a_patch_that_is_cut_off_from_the_best_one_is_filled_too(permeability):
    fence = e.Edge(between=("a", "b"), permeability=permeability)
    reaction = {"a": "u * (1.3 - u)", "b": "u * (0.6 - 1.5 * u)"}
    result = e.steady(alone(line(("a", 1.2), ("b", 0.9)), diffusion=0.7, reaction=reaction, edges=[fence]))
    assert result.stable and result.mean["u"] == pytest.approx({"a": 1.3, "b": 0.4}, rel=1e-6)


@pytest.mark.parametrize("growth", [0.6, 0.01], ids=["viable", "too poor"])
def test_a_distant_patch_holds_what_it_would_hold_alone(growth):
    species = {"diffusion": 0.7, "reaction": {"a": "u * (1.3 - u)", "b": f"u * ({growth} - u)", "gap": "-2 * u"}}
    both = e.steady(alone(line(("a", 4), ("gap", 30), ("b", 6)), **species))
    del species["reaction"]["a"]
    single = e.steady(alone(line(("gap", 30), ("b", 6)), **species))
    assert (single.mean["u"]["b"] > 0.4) == (growth == 0.6)
    assert both.stable and both.mean["u"]["b"] == pytest.approx(single.mean["u"]["b"], abs=1e-3)


def test_a_result_with_fields_can_be_pickled():
    result = e.steady(alone(UNIFORM, diffusion=0.7, reaction="u * (1.3 - u)"))
    assert pickle.loads(pickle.dumps(result)).fields["density"].values["u"] == pytest.approx(1.3)
