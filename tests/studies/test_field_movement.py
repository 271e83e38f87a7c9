"""Fits, passages, resistances and reproduction numbers with drift, taxis and crowding, on rivers and with seasons."""

import math

import numpy as np
import pytest
from rasterio.transform import Affine

import ecotone as e
from fits import table
from passages import raster
from rasters import ragged, saved

D, V, L = 0.7, 0.9, 3.0
LINE = {"kind": "line", "patches": [{"habitat": "a", "length": L}]}
# Two branches join at a fork. Each reach conducts area * D / length.
REACHES = [("east", "fork", 2, 0.5), ("west", "fork", 3, 1.5), ("fork", "sea", 4, 2.0)]
RIVER = {
    "kind": "river",
    "reaches": [{"from": a, "to": b, "length": size, "area": area, "habitat": "a"} for a, b, size, area in REACHES],
}
ONWARD = {"drift": {"drift": V}, "taxis": {"taxis": [{"toward": "2 * x", "strength": V / 2}]}}


def model(landscape=LINE, parameters=None, **species):
    return e.Model(landscape=landscape, species={"u": {"diffusion": D} | species}, parameters=parameters or {})


@pytest.mark.parametrize("how", ["drift", "taxis", "shift", "raster"])
def test_the_gamblers_ruin_in_a_current(how, tmp_path):
    landscape, start, moving = LINE | {"shift": -V} if how == "shift" else LINE, 0.8, ONWARD.get(how, {})
    if how == "raster":
        landscape, start, moving = raster(tmp_path, np.ones((2, 6)), ["a"], (0.5, 0.5)), [0.8, 0.4], {"drift": [V, 0]}
    found = e.passage(model(landscape, boundary={"left": "absorbing"}, **moving), from_={"s": start}, to="right")
    chance = math.expm1(-V * 0.8 / D) / math.expm1(-V * L / D)
    time = (L / math.tanh(V * L / D / 2) - 0.8 / math.tanh(V * 0.8 / D / 2)) / V
    assert (found.reach["s"], found.leave["s"], found.time_to_reach["s"]) == pytest.approx(
        (chance, 1 - chance, time), rel=1e-3
    )


def test_a_passage_through_land_without_end():
    land = {"kind": "line", "patches": [{"habitat": "home", "length": 1}, {"habitat": "a", "length": math.inf}]}
    found = e.passage(model(land), from_={"s": 2.5}, to="home", death=0.3)
    assert found.reach["s"] == pytest.approx(math.exp(-1.5 * math.sqrt(0.3 / D)), rel=1e-3)
    assert found.time_to_reach["s"] == pytest.approx(1.5 / 2 / math.sqrt(0.3 * D), rel=1e-3)
    with pytest.raises(e.InputError, match="death: must be one positive number in a"):
        e.passage(model(land), from_={"s": 2.5}, to="home")


def test_a_river_is_a_circuit():
    east, west, sea = (size / area / D for _, _, size, area in REACHES)
    found = e.connectivity(model(RIVER), between=["east", "west", "sea"]).resistance
    assert (found["east"]["west"], found["west"]["sea"]) == pytest.approx((east + west, west + sea), rel=1e-3)
    trip = e.passage(model(RIVER, boundary={"sea": "absorbing"}), from_={"s": [1, 1.2]}, to="east")
    assert trip.reach["s"] == pytest.approx(sea / (east + sea), rel=1e-3)


@pytest.mark.parametrize("how", ONWARD)
def test_the_reproduction_number_in_a_current(how):
    found = e.invasion(
        model(reaction="2.3 * u - 0.4 * u", boundary="absorbing", **ONWARD[how]), births={"u": "2.3 * u"}
    )
    assert found.reproduction_number == pytest.approx(2.3 / (0.4 + D * (math.pi / L) ** 2 + V**2 / 4 / D), rel=1e-3)


@pytest.mark.parametrize(
    ("asked", "keys", "message"),
    [
        (model(**ONWARD["drift"]), {"between": ["left", "right"]}, "no meaning with drift"),
        (model(**ONWARD["taxis"]), {"between": ["left", "right"]}, "no meaning with taxis"),
        (model(LINE | {"shift": V}), {"between": ["left", "right"]}, "no meaning with the habitats' shift"),
        (model(diffusion="1 + u"), {"between": ["left", "right"]}, "depends on densities"),
        (model(taxis=[{"toward": "u", "strength": 1}]), {"from": {"s": 1}, "to": "left"}, "depends on densities"),
        (model(RIVER), {"from": {"s": [0, 1]}, "to": [0, 1]}, "a habitat or an end of the river"),
    ],
)
def test_check_refuses_what_has_no_meaning(asked, keys, message):
    study = {"kind": "passage" if "to" in keys else "connectivity", **keys}
    with pytest.raises(e.InputError, match=message):
        e.Scenario(landscape=asked.landscape, species=asked.species, studies={"s": study})


def recovered(folder, asked, header, rows, exact, true, observe="u", **keys):
    """The data are a closed form's values, give or take 0.1% in turn."""
    seen = exact * (1 + 1e-3 * (-1) ** np.arange(len(exact)))
    data = table(folder, [*header, "n"], np.c_[rows, seen].tolist())
    bounds = {name: [value / 3, value * 3] for name, value in true.items()}
    found = e.fit(asked, data=data, observe={"n": observe}, noise="lognormal", unknowns=bounds, starts=1, **keys)
    assert found.converged and found.estimate == pytest.approx(true, rel=2e-3)
    return found


@pytest.mark.parametrize("moving", [{"drift": "v"}, {"taxis": [{"toward": "x", "strength": "v"}]}])
def test_a_fit_finds_a_current(moving, tmp_path):
    """u = exp(v x / 2 D - rate t) sin(k x) between lethal ends."""
    time, x = (each.ravel() for each in np.meshgrid([0.5, 1, 2], np.linspace(0.3, 2.7, 7)))
    exact = np.exp(V * x / 2 / D - (D * (np.pi / L) ** 2 + V**2 / 4 / D) * time) * np.sin(np.pi * x / L)
    initial = f"exp({V / 2 / D} * x) * sin(pi * x / {L})"
    asked = model(parameters={"D": 1, "v": 0.5}, diffusion="D", boundary="absorbing", initial=initial, **moving)
    recovered(tmp_path, asked, ["time", "x"], np.c_[time, x], exact, {"D": D, "v": V})


@pytest.mark.slow
def test_a_fit_finds_a_diffusion_that_rises_with_density(tmp_path, monkeypatch):
    """Barenblatt's solution of u_t = (c u u_x)_x is (1 - x² / 9 s²) / s, where s³ = 1 + 2 c t / 3."""
    time, x = (each.ravel() for each in np.meshgrid([0.3, 0.6, 1], np.linspace(0.4, 1.2, 5)))
    exact = (1 + 2 * 0.2 * time) ** (-1 / 3) * (9 - x**2 / (1 + 2 * 0.2 * time) ** (2 / 3)) / 9
    wide = {"kind": "line", "patches": [{"habitat": "a", "length": 4}]}
    asked = model(wide, {"c": 0.9}, diffusion="c * u", initial="max(0, 1 - x^2 / 9)")
    monkeypatch.setattr("ecotone.studies.fit.forward.predictions.Predictor._plain", None)  # so no central differences
    found = recovered(tmp_path, asked, ["time", "x"], np.c_[time, x], exact, {"c": 0.6})
    cube, inner = 1 + 0.4 * time, x**2 / (1 + 0.4 * time) ** (2 / 3)
    slopes = 2 * time / 3 / cube * (2 * inner / 3 / (9 - inner) - 1 / 3)  # of log u by c
    assert found.standard_error["c"] == pytest.approx(found.sigma / np.linalg.norm(slopes), rel=0.01)


def test_a_fit_counts_the_fish_in_stretches_of_a_river(tmp_path):
    """A uniform density decays at its rate, and a stretch holds density times area times length."""
    rows = np.array([[time, reach, 0.3, 0.4 + time] for time in (0.5, 1, 1.5) for reach in range(3)])
    exact = 40 * np.exp(-0.6 * rows[:, 0]) * (rows[:, 3] - 0.3) * np.array([0.5, 1.5, 2])[rows[:, 1].astype(int)]
    asked = model(RIVER, {"m": 1, "start": 30}, reaction="-m * u", initial="start")
    fitted = recovered(tmp_path, asked, ["time", "reach", "x0", "x1"], rows, exact, {"m": 0.6, "start": 40}).fitted
    assert fitted["reach"][:3] == [0, 1, 2] and fitted["x"][0] == pytest.approx(0.6)
    recovered(
        tmp_path, asked, ["time", "reach", "x"], rows[:, :3], 40 * np.exp(-0.6 * rows[:, 0]), {"m": 0.6, "start": 40}
    )
    with pytest.raises(e.InputError, match=r"row 3: .* is not on the river"):
        recovered(tmp_path, asked, ["time", "reach", "x"], [[1, 0, 1], [1, 0, 2.5]], np.ones(2), {"m": 0.6})


@pytest.mark.parametrize("dense_below", [260, 0])
def test_a_fit_finds_a_birth_pulse_and_a_winters_movement(tmp_path, monkeypatch, dense_below):
    """A cosine on a uniform density. Both are multiplied each spring, and only the cosine fades, in winter."""
    monkeypatch.setattr("ecotone.studies.fit.forward.predictions.Predictor._plain", None)  # so no central differences
    monkeypatch.setattr("ecotone.studies.fit.forward.tangents._DENSE_BELOW", dense_below)
    seasons = [
        e.Season(duration=0.4, pulse={"u": "R * u"}, set={"D": 0.1, "q": 0.9}),
        e.Season(duration=0.6, set={"D": "winter", "q": 0.5}),
    ]
    species = {"u": {"diffusion": "D", "reaction": "-0.3 * u", "initial": f"2 + cos(pi * x / {L})"}}
    asked = e.Model(landscape=LINE, species=species, seasons=seasons, parameters={"R": 2.5, "winter": 0.4})
    time, x = (each.ravel() for each in np.meshgrid([0.3, 0.7, 1, 1.2, 1.9], [0.2, 1.1, 2.6]))
    years = np.ceil(time) - 1
    summers = 0.4 * years + np.minimum(time - years, 0.4)
    wave = np.exp(-(0.1 * summers + D * (time - summers)) * (np.pi / L) ** 2) * np.cos(np.pi * x / L)
    exact = np.where(time - years < 0.4, 0.9, 0.5) * 1.7 ** (years + 1) * np.exp(-0.3 * time) * (2 + wave)
    recovered(tmp_path, asked, ["time", "x"], np.c_[time, x], exact, {"R": 1.7, "winter": D}, "q * u")
    with pytest.raises(e.InputError, match="row 2: with seasons there is no steady state"):
        recovered(tmp_path, asked, ["x"], x, exact, {"R": 1.7})


def test_points_beside_an_edge_of_a_raster_follow_the_affinity_of_the_trial_and_the_season(tmp_path):
    """Mixing is fast, so densities are in the ratio of the affinities. Detection differs between the habitats too."""
    seasons = [e.Season(duration=0.5, set={"now": "liking"}), e.Season(duration=0.5, set={"now": 0.6})]
    species = {"u": e.Species(diffusion=90, affinity={"a": "now", "b": 1}, reaction=0, initial=5)}
    landscape, parameters = raster(tmp_path, [[1, 1, 2, 2]] * 2, ["a", "b"], (1, 1)), {"q": {"a": 0.9, "b": 0.4}}
    asked = e.Model(landscape=landscape, species=species, seasons=seasons, parameters=parameters | {"liking": 1.5})
    time, x = (each.ravel() for each in np.meshgrid([0.5, 1], [1.9, 2.2]))
    ratio, numerics = np.where(time < 1, 3, 0.6), {"scheme": "volumes", "time_step": 0.1}
    exact = 10 * np.where(x < 2, ratio, 1) / (1 + ratio)
    probes = {"a": (1.9, 0.7), "b": (2.2, 0.7)}
    run = e.simulate(asked, set={"liking": 3}, times=[0.5, 1], probes=probes, numerics={"scheme": "volumes"})
    assert [*run.probes["a"]["u"], *run.probes["b"]["u"]] == pytest.approx(exact, rel=1e-3)
    rows, seen = np.c_[time, x, 0.7 + 0 * x], exact * np.where(x < 2, 0.9, 0.4)
    recovered(tmp_path, asked, ["time", "x", "y"], rows, seen, {"liking": 3}, "q * u", numerics=numerics)


@pytest.mark.parametrize("scheme", ["elements", "volumes"])
def test_a_fate_that_rounding_would_decide_is_no_answer(scheme, tmp_path):
    """Against the current it takes e^50 times as long as with it, but nothing else can happen."""
    landscape, keys = raster(tmp_path, np.ones((1, 30)), ["a"], (0.1, 0.1)), {"numerics": {"scheme": scheme}}
    with pytest.raises(e.ComputationError, match="rounding decides"):
        e.passage(model(landscape, drift=[-50 * D / 3, 0]), from_={"s": [1.5, 0.05]}, to="right", **keys)


@pytest.mark.parametrize("scheme", ["elements", "volumes"])
def test_a_passage_with_the_current_to_a_window(scheme, tmp_path):
    """Far from the ends, a distance d is crossed alive with the chance exp(d (v - q) / 2 D), in the time d / q."""
    landscape, q = raster(tmp_path, np.ones((1, 120)), ["a"], (0.1, 0.1)), math.sqrt(V**2 + 4 * D * 0.3)
    asked = model(landscape, drift=[V, 0], boundary={"right": "outflow"})
    keys = {"to": [10, 0, 10.5, 0.1], "death": 0.3, "numerics": {"scheme": scheme}}
    found = e.passage(asked, from_={"s": [8.53, 0.05], "on": [10, 0.05]}, **keys)
    assert found.converged and found.reach["s"] == pytest.approx(math.exp(1.47 * (V - q) / 2 / D), rel=1e-3)
    assert found.time_to_reach == pytest.approx({"s": 1.47 / q, "on": 0}, rel=1e-3, abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "exact"),
    [({"rectangle": [0, 0, 2, 4]}, 1e-9), pytest.param({"disc": [3, 2, 1]}, 5e-3, marks=pytest.mark.slow)],
)
def test_windows_keep_their_areas_and_triangles_follow_them(shape, exact):
    """Between two bands the resistance is their distance over the width and the conductivity."""
    bands = {"a": [0.3, -1, 1.1, 5], "b": [5.15, -1, 5.4, 5]}
    plane = {"kind": "plane", "size": [8, 4], "background": "a", "shapes": [{"habitat": "b", **shape}]}
    found = e.connectivity(model(plane), between=bands)
    assert found.converged and found.resistance["a"]["b"] == pytest.approx(4.05 / 4 / D, rel=1e-3)
    assert found.regions["area"] == pytest.approx([3.2, 1], rel=exact)
    assert found.regions["x"] == pytest.approx([0.7, 5.275], rel=exact)


def test_a_map_with_gaps_is_its_own_parameter_when_projected(tmp_path):
    grid = Affine(900, 0, 200_000, 0, -900, 6_920_000)
    file = saved(tmp_path, ragged((12, 12), holes=0.3, grain=2).clip(max=1) * 3, grid, "EPSG:25833")
    asked = model(e.Map(file=file, other="land"), {"q": {"raster": file}}, reaction="u * (q - 0.3)", diffusion=1e6)
    assert e.invasion(asked, numerics={"scheme": "elements"}).growth_rate == pytest.approx(2.7)


@pytest.mark.parametrize("scheme", ["elements", "volumes"])
@pytest.mark.parametrize("speed", [2.4, 5])
@pytest.mark.slow
def test_a_trap_behind_the_target_does_no_harm(scheme, speed, tmp_path):
    landscape = raster(tmp_path, [[1] * 3 + [2] + [1] * 10], ["a", "pool"])
    asked = model(landscape, diffusion=1, drift=[speed, 0])
    found = e.passage(asked, from_={"s": [1, 0.5]}, to="pool", numerics={"scheme": scheme})
    time = 2 / speed - (math.exp(-speed) - math.exp(-3 * speed)) / speed**2
    assert found.converged and found.time_to_reach["s"] == pytest.approx(time, rel=1e-3)


def test_detection_that_varies_within_a_cell_is_taken_at_the_point(tmp_path):
    asked = model(raster(tmp_path, np.ones((1, 3)), ["a"]), {"k": 0.5}, reaction="4 - u")
    x, numerics = np.array([0.1, 0.7, 1.2, 2.9]), {"scheme": "volumes", "max_unknowns": 12}
    rows, seen = np.c_[x, 0.4 + 0 * x], 4 * np.exp(-0.8 * x)
    recovered(tmp_path, asked, ["x", "y"], rows, seen, {"k": 0.8}, "u * exp(-k * x)", numerics=numerics)


def test_a_fit_passes_over_a_habitat_that_covers_nothing(tmp_path):
    plane = {
        "kind": "plane",
        "size": [1, 1],
        "background": "b",
        "shapes": [{"habitat": "a", "rectangle": [0, 0, 1, 1]}],
    }
    asked = model(plane, {"m": 1}, reaction={"a": "-m * u", "b": "2 * u * (1 - u)"}, initial=3)
    time = np.array([0.5, 1, 1.5, 2])
    recovered(tmp_path, asked, ["time", "x", "y"], np.c_[time, time / 3, time / 4], 3 * np.exp(-0.6 * time), {"m": 0.6})
