"""A conclusion claims only what was computed, of a state that the model really has."""

import math

from mpi4py import MPI

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import j0, j1, k0, k1

import ecotone as e
from commands import on_a_line, written
from ecotone.discretize.discretiser import Discretiser
from ecotone.dynamics.attractors.balance import require_steady
from ecotone.errors import Unresolved
from rasters import GRID, saved

LINE, RING = (kind(patches=[e.Patch(habitat="a", length=2)]) for kind in (e.Line, e.Periodic))
POND = e.Network(patches=[e.NetworkPatch(habitat="a")])


def model(landscape, parameters=None, seasons=(), **species):
    """Each species is its reaction, or its keys."""
    moves = {} if landscape is POND else {"diffusion": 0.7}
    keys = {name: {"reaction": each} if isinstance(each, str) else each for name, each in species.items()}
    made = {name: e.Species(**moves | each) for name, each in keys.items()}
    return e.Model(landscape=landscape, species=made, parameters=parameters or {}, seasons=seasons)


# States


def test_a_steep_shared_term_is_not_taken_for_a_conserved_total():
    used = {"reaction": "k * (1 - used) * exp(enzyme) - used", "initial": 0.1}
    enzyme = {"reaction": "9 * k * (1 - used) * exp(enzyme) - 2 * enzyme", "initial": 0.1}
    result = e.continuation(model(POND, {"k": 0.02}, used=used, enzyme=enzyme), parameter="k", between=[0.02, 0.3])
    folds = [z / (1 - z) * math.exp(-4.5 * z) for z in (1 / 3, 2 / 3)]
    assert [point["kind"] for point in result.points] == ["fold", "fold", "hopf"]
    assert [point["value"] for point in result.points] == pytest.approx([*folds, 0.11168], rel=1e-4)


@pytest.mark.parametrize("unit", [1e-12, pytest.param(1e-6, marks=pytest.mark.slow), 1e9])
def test_a_linear_stage_dies_out_at_the_same_loss_in_any_unit(unit):
    young = {"reaction": "2 * adult - young - loss * young", "initial": "K"}
    adult = {"reaction": "young - adult * (0.5 + adult / K) - loss * adult", "initial": "K"}
    asked = model(LINE, {"loss": 0, "K": unit}, young=young, adult=adult)
    result = e.continuation(asked, parameter="loss", between=[0, 3])
    assert result.stable_until == pytest.approx((33**0.5 - 3) / 4, rel=1e-5)


def test_a_state_that_is_not_steady_is_refused_whatever_solved_for_it():
    asked = model(LINE, u="u * (1.3 - u)")
    system = Discretiser().discrete(MPI.COMM_SELF, asked, e.Numerics(), 0, 0.0).system(["u"])
    require_steady(system, system.state({"u": 1.3}), np.ones(1), 1.3)
    with pytest.raises(Unresolved, match="total of u changes"):
        require_steady(system, system.state({"u": 1.31}), np.ones(1), 1.3)


def schnakenberg(spreading, seasonal):
    """Its uniform state forms patterns if v spreads over 8.6 times as fast as u."""
    seasons = [e.Season(duration=0.5, set={"a": a}) for a in (0.11, 0.09)] * seasonal
    u = {"diffusion": 1, "reaction": "a - u + u^2 * v", "initial": 1}
    v = {"diffusion": spreading, "reaction": "0.9 - u^2 * v", "initial": 0.9}
    return model(RING, {"a": 0.1}, seasons, u=u, v=v, w="w * (u - 1.3 - w)")


@pytest.mark.parametrize("seasonal", [False, True])
def test_there_is_no_growth_rate_among_residents_that_would_form_patterns(seasonal):
    roles = {"invader": "w", "residents": ["u", "v"], "numerics": {"cell_size": 2}}
    assert e.invasion(schnakenberg(7, seasonal), **roles).growth_rate == pytest.approx(-0.3, abs=1e-3)
    with pytest.raises(e.ComputationError, match=r"residents \(u, v\) form patterns .* no growth rate"):
        e.invasion(schnakenberg(40, seasonal), **roles)


def test_a_cycle_that_longer_waves_break_up_is_unstable():
    """Its seasons are so mild that the fastest wave is nearly that of their mean."""
    jacobian = np.array([[0.8, 1], [-1.8, -1]])
    rate = max(np.linalg.eigvals(jacobian - k**2 * np.diag([1, 40])).real.max() for k in np.linspace(0.2, 1, 400))
    result = e.cycle(schnakenberg(40, True), species=["u", "v"], numerics={"cell_size": 2})
    assert not result.stable and "is unstable: it breaks up into patterns" in result.conclusion
    assert result.multiplier == pytest.approx(math.exp(rate), rel=1e-3)


# Narrower questions


def test_a_linear_speed_is_only_a_bound_unless_the_rare_grow_best():
    pushed = e.invasion(model(RING, u={"diffusion": 1, "reaction": "u * (1 - u) * (1 + 18 * u)"}))
    assert "at a speed of at least 2." in pushed.conclusion and "`front`" in pushed.conclusion
    saturating = e.invasion(model(RING, u={"diffusion": 1, "reaction": "2 * u / (1 + u) - u"}))
    assert saturating.conclusion.endswith("It spreads at a speed of 2.")
    rivals = model(RING, u="u * (1 - u - 0.5 * v)", v="v * (1 - v - 7 * u)")
    assert "at least" in e.invasion(rivals, invader="u", residents=["v"]).conclusion
    crowding = e.invasion(model(RING, u={"diffusion": "u", "reaction": "u * (1 - u)"}))
    assert crowding.speed is None and "its speed needs `front`" in crowding.conclusion


def test_a_decline_when_rare_is_not_extinction_with_an_allee_effect():
    assert "A large population may still persist" in e.invasion(model(LINE, u="u * (1 - u) * (u - 0.2)")).conclusion
    assert "may still" not in e.invasion(model(LINE, u="u * (-0.2 - u)")).conclusion


ALLEE = "u * ((1 - u) * (u - 0.2) - {} * v)"


@pytest.mark.parametrize(
    ("u", "v", "outcome", "only_if_common"),
    [
        (ALLEE.format(0.05), "v * (1 - v - 0.3 * u)", "bistable", ["u"]),  # they coexist at 0.953 and 0.714
        (ALLEE.format(0.5), "v * (1 - v - 0.3 * u)", "v wins", []),
        (ALLEE.format(0.05), "v * (-0.1 - v - 0.3 * u)", "bistable", ["u"]),
        ("u * (u * (1 - u) - 0.3 - v)", "v * (-0.1 - v - 0.3 * u)", "extinction", []),
    ],
)
def test_one_that_fails_when_rare_is_tried_when_common(u, v, outcome, only_if_common):
    result = e.outcome(model(LINE, u=u, v=v))
    assert (result.outcome, result.only_if_common) == (outcome, only_if_common)
    assert ("depends on the start" in result.conclusion) == (outcome == "bistable")


def test_a_competitor_that_can_hold_one_patch_has_not_lost():
    """Whoever is first keeps a, and v takes b in any case."""
    apart = {"edges": [e.Edge(between=("a", "b"), permeability=0.01)]}
    u = {"reaction": {"a": "u * (1 - u - 2 * v)", "b": "u * (0.2 - u - 2 * v)"}} | apart
    v = {"reaction": {"a": "v * (1 - v - 2 * u)", "b": "v * (1 - v - 2 * u)"}} | apart
    asked = model(e.Line(patches=[e.Patch(habitat=name, length=2) for name in "ab"]), u=u, v=v)
    result = e.outcome(asked)
    assert result.growth_rates["u"] < 0 < result.growth_rates["v"] and result.outcome == "bistable"


def test_a_conclusion_names_the_species_that_it_leaves_out():
    squirrels = model(LINE, red="red * (0.6 - red - grey)", grey="grey * (0.8 - grey)", owl="-owl")
    assert e.invasion(squirrels, invader="red").conclusion.startswith("Where there is no grey, the red population pers")
    assert e.steady(squirrels, species=["red"]).conclusion.startswith("Where there is no grey, the densities settle")
    assert "Where" not in e.invasion(squirrels, invader="red", residents=["grey"]).conclusion
    assert "Where" not in e.invasion(squirrels, invader="grey").conclusion


def island(folder, side=1, seasons=(), boundary="reflecting"):
    """A mainland of poor habitat, 10 cells by 10, and a square of good habitat beside it."""
    cover = np.zeros((10, 15), int)
    cover[:, :10], cover[:side, 11 : 11 + side] = 2, 1
    landscape = e.Map(file=saved(folder, cover), habitats={"wood": 1, "farm": 2})
    u = {"diffusion": 1e4, "reaction": "u * (r - u)", "boundary": boundary}
    return model(landscape, {"r": {"wood": 0.15, "farm": -0.5}}, seasons, u=u)


@pytest.mark.parametrize("scheme", ["elements", "volumes"])
def test_a_stray_cell_does_not_speak_for_the_map(tmp_path, scheme):
    numerics = e.Numerics(scheme=scheme)
    result = e.invasion(island(tmp_path), numerics=numerics)
    assert result.growth_rate == pytest.approx(-0.5, rel=1e-4)
    stray = {"growth_rate": 0.15, "area": 600, "share": 1 / 101, "x": 400_345, "y": 299_990}
    assert result.detached == pytest.approx(stray, rel=1e-5)
    assert result.conclusion.startswith("On the main land, the u population cannot establish")
    assert "piece of 600 at x = 400345 and y = 299990" in result.conclusion and "of 0.15." in result.conclusion
    found = e.threshold(island(tmp_path), parameter="r.farm", between=[-1, 0.7], numerics=numerics)
    assert found.value == pytest.approx(0, abs=1e-4) and "detached piece" in found.conclusion
    slopes = e.sensitivity(island(tmp_path), numerics=numerics).derivatives
    assert slopes == pytest.approx({"r.wood": 0, "r.farm": 1}, abs=1e-4)
    assert e.invasion(island(tmp_path, side=3), numerics=numerics).growth_rate == pytest.approx(0.15, rel=1e-4)


def test_a_stray_cell_is_left_out_through_the_seasons_and_beside_lethal_edges(tmp_path):
    yearly = island(tmp_path, seasons=[e.Season(duration=2, pulse={"u": "1.5 * u"})])
    assert e.invasion(yearly).growth_rate == pytest.approx(math.log(1.5) / 2 - 0.5, rel=1e-3)
    lethal = island(tmp_path, boundary={"left": "absorbing", "bottom": "absorbing"}).with_parameters({"r.farm": 0.01})
    true = 0.01 - 1e4 * (math.pi / 2) ** 2 * (1 / 300**2 + 1 / 200**2)
    assert e.invasion(lethal).growth_rate == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize(("mixing", "agrees"), [(0.3, False), (300, True)])
def test_a_reduction_agrees_only_within_a_tenth(mixing, agrees):
    routes = [e.Migration(from_=a, to=b, rate=mixing) for a, b in ("ab", "ba")]
    pair = e.Network(patches=[e.NetworkPatch(habitat=name) for name in "ab"])
    species = e.Species(reaction={"a": "1.4 * u", "b": "-u"}, migration=routes)
    result = e.invasion(e.Model(landscape=pair, species={"u": species}), reduction="aggregated", compare=True)
    true = 0.2 - mixing + math.hypot(1.2, mixing)
    assert result.agrees == agrees and result.full["growth_rate"] == pytest.approx(true)
    words = (
        "agrees, and its growth rate differs by 1%"
        if agrees
        else "is 1.14, and differs from the reduced model's by 82%"
    )
    assert words in result.conclusion


# By-products


def test_a_front_needs_no_growth_rate():
    """The speed is that of iterating the yearly map with its Gaussian kernel."""
    seasons = [e.Season(duration=1, pulse={"u": "4 * u^2 / (1 + 3 * u^2)"})]
    result = e.front(model(RING, seasons=seasons, u={"diffusion": 0.5, "initial": 1}), numerics={"tolerance": 0.01})
    assert result.type == "bistable" and result.speed == pytest.approx(0.128637, rel=0.01)


def test_an_outcome_needs_no_growth_rate():
    seasons = [e.Season(duration=1, pulse={"u": "4 * u^2 / (1 + 3 * u^2)", "v": "2 * v / (1 + v + 3 * u)"})]
    result = e.outcome(model(POND, seasons=seasons, u="-0.5 * u * v", v="0 * v"))
    assert result.growth_rates["u"] is None and result.outcome == "bistable"


def test_plans_and_optima_of_growth_rates_need_no_speed(monkeypatch):
    def fails(*_):
        raise Unresolved("the mesh does not resolve the leading edge")

    monkeypatch.setattr("ecotone.studies.invasion.compute.linear_spread", fails)
    landscape = e.Periodic(patches=[e.Patch(habitat="a", length=1), e.Patch(habitat="b", length=2)])
    asked = model(landscape, {"r": {"a": 0.9, "b": -0.4}}, u="u * (r - u)")
    plan = e.design(asked, habitat="a", parcels=[{"interval": [1, 3]}], choose=1)
    assert plan.converged and plan.growth_rate == pytest.approx(0.9)
    found = e.threshold(asked, of={"kind": "invasion"}, result="growth_rate - 0.9", parameter="r.b", between=[0, 2])
    assert found.converged and found.value == pytest.approx(0.9, rel=1e-4)
    alone = e.invasion(asked, set={"r.b": 0.9}, numerics={"cell_size": 0.5})
    assert (alone.growth_rate, alone.speed, alone.converged) == (pytest.approx(0.9), None, False)


# Errors


@pytest.mark.parametrize("scheme", ["elements", "volumes"])
def test_an_early_total_has_an_error_of_its_own(tmp_path, scheme):
    landscape = e.Map(file=saved(tmp_path, np.ones((12, 12), int)), other="a")
    asked = model(landscape, u={"diffusion": 900, "reaction": "0.8 * u * (1 - u / 2)", "initial": 1e-4})
    result = e.simulate(asked, until=20, frames=3, numerics={"tolerance": 0.01, "scheme": scheme})
    true = 86_400 * 2 / (1 + (2e4 - 1) * np.exp(-0.8 * np.array([0, 10, 20])))
    errors = np.array(result.error["total"]["u"])
    assert (abs(result.total["u"] - true) <= 3 * errors).all() and errors[0] < 0.01 * true[0]
    assert "grows from 8.6" in result.conclusion


def test_every_threshold_has_the_error_of_the_first():
    seasons = [e.Season(duration=1, set={"g": "r^3"}), e.Season(duration=1, set={"g": -0.3})]
    result = e.threshold(model(POND, {"r": 1}, seasons, u="g * u"), parameter="r", between=[0.1, 2])
    assert abs(result.value - 0.3 ** (1 / 3)) <= result.error["values"][0] == result.error["value"]


SPOT = "where(hypot(x - 7013, y - 9004) < 12, {}, {})"
COUNTY = e.Plane(size=(20_000, 20_000), background="a")


def test_a_source_between_all_samples_is_found():
    result = e.steady(model(COUNTY, u={"diffusion": 4e6, "reaction": SPOT.format(100, 0) + " - 0.5 * u"}))
    assert result.converged and abs(result.total["u"] - 200 * math.pi * 144) <= 3 * result.error["total"]["u"]


def test_a_release_between_all_samples_is_counted():
    u = {"diffusion": 1e6, "reaction": "0.5 * u", "initial": "1e-6 + " + SPOT.format(1, 0)}
    result = e.simulate(model(COUNTY, u=u), times=[2])
    assert result.total["u"][0] == pytest.approx((400 + math.pi * 144) * math.e, rel=1e-3)


@pytest.mark.parametrize("round_field", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_reaction_that_steps_across_cells_has_an_honest_error(round_field):
    """A round oasis in a wide desert: q J1(q R) / J0(q R) = p K1(p R) / K0(p R)."""

    def mismatch(rate):
        q, p = math.sqrt((2.3 - rate) / 0.7), math.sqrt((rate + 4) / 0.7)
        return q * j1(1.1 * q) / j0(1.1 * q) - p * k1(1.1 * p) / k0(1.1 * p)

    disc = [e.Shape(habitat="a", disc=[4, 4, 4])]
    landscape = e.Plane(shapes=disc) if round_field else e.Plane(size=(8, 8), background="a")
    asked = model(landscape, u="where(hypot(x - 4.1, y - 3.9) < 1.1, u * (2.3 - u), -4 * u)")
    result = e.invasion(asked, numerics={"tolerance": 0.02})
    assert result.converged
    assert abs(result.growth_rate - brentq(mismatch, -1, 2.2)) <= 3 * result.error["growth_rate"]


def test_a_diffusion_that_steps_across_cells_is_not_called_converged():
    u = {"diffusion": "where(x < y, 0.1, 3)", "reaction": "u", "boundary": "absorbing"}
    result = e.invasion(model(e.Plane(size=(3, 2), background="a"), u=u), numerics={"tolerance": 0.3})
    assert not result.converged and "make the two sides habitats" in result.warnings[-1]


def test_any_of_the_eigenvalues_that_pile_up_will_do():
    count, random = 2000, np.random.default_rng(0)
    patches = [e.NetworkPatch(habitat="ab"[n % 2], name=f"p{n}") for n in range(count)]
    routes = [
        e.Migration(from_=f"p{n}", to=f"p{(n + step) % count}", rate=0.1 + 1e-5 * random.random())
        for n in range(count)
        for step in (1, -1)
    ]
    species = e.Species(reaction={"a": "u", "b": "-3 * u"}, migration=routes)
    result = e.invasion(e.Model(landscape=e.Network(patches=patches), species={"u": species}))
    assert result.converged and result.growth_rate == pytest.approx(math.hypot(2, 0.2) - 1.2, rel=1e-4)


# Names


def test_a_derived_result_never_takes_the_place_of_ours(tmp_path):
    derived = {"conclusion": "2 * growth_rate", "more": "conclusion + 1"}
    path = written(tmp_path, on_a_line({"growth": {"kind": "invasion", "derived": derived}}))
    found = e.run(path, tmp_path / "out", plots=False, quiet=True)["studies"]["growth"]
    assert "persists" in found["conclusion"] and "called derived_conclusion" in found["warnings"][0]
    assert (found["derived_conclusion"], found["more"]) == pytest.approx((2, 3))
    with pytest.raises(e.InputError, match=r"derived\.conclusion: is taken"):
        e.invasion(e.load(path).model, derived=derived)


# Places


def spreading(landscape, initial="exp(-x^2)", **keys):
    return model(landscape, u={"reaction": "1.3 * u * (1 - u)", "initial": initial, **keys})


def arrivals(result):
    return {label: each["u"] for label, each in result.arrival_times.items()}


def test_a_species_arrives_in_a_window_when_it_passes_the_gate():
    line = e.Line(patches=[e.Patch(habitat="a", length=30)])
    probes = {"gate": 10.3, "reserve": [10.3, 25], "far": [28, 30]}
    times = arrivals(e.simulate(spreading(line), until=9, arrival=0.1, probes=probes))
    assert times["reserve"] == pytest.approx(times["gate"], rel=1e-4) and times["far"] is None


@pytest.mark.parametrize("scheme", ["elements", "volumes"])
def test_arrival_on_a_map_is_at_the_first_place_on_a_window_s_rim_or_within_it(tmp_path, scheme):
    land = e.Map(file=saved(tmp_path, np.ones((20, 14), int)), other="a")
    source = np.array([GRID.c + 7 * GRID.a, GRID.f + 10 * GRID.e])
    release = f"0.05 * exp(-((x - {source[0]})^2 + (y - {source[1]})^2) / 80^2)"
    places = {"gate": [53, 0], "reserve": [53, -140, 190, 77], "source": [0, 0], "around": [-110, -95, 150, 120]}
    probes = {label: (np.resize(source, len(where)) + where).tolist() for label, where in places.items()}
    keys = {"until": 2, "frames": 2, "numerics": e.Numerics(scheme=scheme, tolerance=1e-2)}
    times = arrivals(e.simulate(spreading(land, release, diffusion=300), arrival=0.1, probes=probes, **keys))
    assert times["reserve"] == pytest.approx(times["gate"], rel=2e-3)
    assert times["around"] == pytest.approx(times["source"], rel=2e-2)


@pytest.mark.parametrize("reduction", [None, "compartments", "homogenized"])
def test_arrival_in_a_window_is_in_its_best_habitat_but_not_in_one_that_it_only_touches(reduction):
    kind = e.Line if reduction == "compartments" else e.Periodic
    tile = kind(patches=[e.Patch(habitat="a", length=1), e.Patch(habitat="b", length=2)])
    level = {"affinity": {"a": 3, "b": 1}, "initial": {"a": 0.03, "b": 0.01}, "reaction": "0.4 * u"}
    probes = {"both": [0.5, 3], "poor": [1, 3]}
    times = arrivals(e.simulate(model(tile, u=level), until=7, arrival=0.1, probes=probes, reduction=reduction))
    assert times == pytest.approx({"both": math.log(10 / 3) / 0.4, "poor": math.log(10) / 0.4}, rel=1e-3)


@pytest.mark.parametrize("order", [1, -1])
def test_a_resistance_does_not_depend_on_the_order_of_the_habitats(order):
    line = e.Line(patches=[e.Patch(habitat="field", length=2), e.Patch(habitat="wood", length=1)][::order])
    walker = {"edges": [e.Edge(between=["wood", "field"], preference=0.9)]}
    found = e.connectivity(model(line, u=walker), between=["left", "right"])
    assert found.resistance["left"]["right"] == pytest.approx((2 + 1 / 9) / 0.7)


# Estimates


def test_seasons_that_give_two_levels_the_same_steps_do_not_hide_their_error():
    line = e.Line(patches=[e.Patch(habitat="a", length=0.5), e.Patch(habitat="b", length=3.1)])
    u = {"reaction": "u * (r - 0.4 * u + 1.2 * v / (1 + 0.3 * v))", "initial": 0.9, "boundary": {"left": "absorbing"}}
    v = {"reaction": "v * (0.6 - 0.7 * v - 0.4 * u / (1 + 0.3 * v))", "initial": {"a": 0.4, "b": 0.14}}
    year = [e.Season(duration=0.75), e.Season(duration=1.75)]
    both, times = model(line, {"r": {"a": 1.2, "b": -0.6}}, year, u=u, v=v), np.linspace(0.5, 6, 45).tolist()
    found, true = (e.simulate(both, times=times, numerics=e.Numerics(tolerance=each)) for each in (1e-3, 1e-6))
    for name in "uv":
        assert (abs(np.subtract(found.total[name], true.total[name])) <= 3 * np.array(found.error["total"][name])).all()


def test_the_leading_eigenvalue_in_a_current_is_solved_as_closely_as_its_estimate_says():
    line = e.Line(patches=[e.Patch(habitat=name, length=2.5) for name in "abab"])
    moves = {"boundary": {"left": "absorbing"}, "diffusion": {"a": 0.15, "b": 0.3}}
    u = moves | {"reaction": "u * (r - u - 0.2 * v)", "drift": 0.15, "taxis": [e.Taxis(toward="v", strength=-0.004)]}
    v = moves | {"reaction": "v * (0.8 - v - 0.2 * u)", "drift": 0.75}
    both = model(line, {"r": {"a": 1.3, "b": 0.6}}, u=u, v=v)
    found, true = (e.steady(both, numerics=e.Numerics(tolerance=each)) for each in (1e-3, 1e-6))
    assert abs(found.leading_eigenvalue[0] - true.leading_eigenvalue[0]) <= 3 * found.error["leading_eigenvalue"][0]
