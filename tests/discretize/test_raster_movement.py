"""Roads, stages that stay put, and movement that responds, on a raster's own cells."""

import json
import math

from mpi4py import MPI

import numpy as np
import pytest
from rasterio.transform import Affine
from scipy.optimize import brentq

import ecotone as e
from commands import ecotone, summary, written
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.volumes.schemes import Pass
from ecotone.results.paths import entry
from ecotone.solvers.time.stepper import Stepper
from rasters import ELEMENTS, RATES, VOLUMES, holds, on, ragged, saved

slow = pytest.mark.slow
SQUARES = Affine(30, 0, 0, 0, -30, 600)
BUMP = "0.1 + 0.6 * exp(-((x - 400300)^2 + (y - 299800)^2) / 150^2)"


def line_file(folder, *points):
    line = {"type": "Feature", "properties": {}, "geometry": {"type": "LineString", "coordinates": points}}
    (file := folder / "road.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": [line]}))
    return file


def roaded(folder, cover, points, transform=None, parameters=RATES, **species):
    file = saved(folder, cover, *[transform] * bool(transform))
    landscape = e.Map(file=file, habitats={"wood": 1}, other="open", barriers={"road": line_file(folder, *points)})
    usual = {"diffusion": {"wood": 2e4, "open": 5e4}, "affinity": {"wood": 3, "open": 1}, "reaction": "u * (r - u)"}
    return e.Model(landscape=landscape, parameters=parameters, species={"u": e.Species(**usual | species)})


@pytest.mark.parametrize(
    ("numerics", "at", "mortality"),
    [*((each, 450, m) for each in (VOLUMES, ELEMENTS) for m in (0.0, 0.35, 1.0)), (VOLUMES, 459, 0.35)],
)
def test_a_road_across_a_strip_has_its_closed_form(tmp_path, numerics, at, mortality):
    """sin(k x) from the lethal left side meets cos(k (L - x)), and each side loses P u and gains (1 - m) P u'."""
    barrier, shape = {"road": {"permeability": 70, "mortality": mortality}}, (6, 40)
    model = roaded(
        tmp_path, np.ones(shape, int), [[at, 700], [at, 0]], SQUARES, barriers=barrier, boundary={"left": "absorbing"}
    )

    def determinant(k):
        left, right = (np.sin(k * at), 2e4 * k * np.cos(k * at)), np.cos(k * (1200 - at))
        outflow = 2e4 * k * np.sin(k * (1200 - at))
        return (left[1] + 70 * left[0]) * (70 * right - outflow) - (70 * (1 - mortality)) ** 2 * left[0] * right

    ks = np.linspace(1e-5, 4e-3, 400)
    first = np.flatnonzero(np.diff(np.sign(determinant(ks))))[0]
    true = 0.9 - 2e4 * brentq(determinant, *ks[first : first + 2], xtol=1e-15) ** 2
    holds(e.invasion(model, numerics=numerics), "growth_rate", true)


def test_a_slanting_road_has_its_own_length_and_a_closed_one_lets_nobody_by(tmp_path):
    points, cover = [[100, 700], [500, -100]], np.ones((20, 24), int)
    start = {"initial": "where(x + y / 2 < 400, 1, 0)", "reaction": 0}
    model = roaded(tmp_path, cover, points, SQUARES, barriers={"road": {"permeability": 1e-3, "mortality": 1}}, **start)
    for split in (1, 3):
        population = Discretiser().volumes(MPI.COMM_SELF, model, Pass(split), 0.0).population("u")
        assert population.moved(np.ones(population.size)).sum() == pytest.approx(2e-3 * math.hypot(300, 600), rel=0.02)
    shut = roaded(tmp_path, ragged(cover.shape, grain=1), points, SQUARES, barriers={"road": 0}, **start)
    found = e.simulate(shut, until=5, probes={"beyond": [600, 400]}, numerics=VOLUMES.changed(tolerance=0.05))
    assert max(found.probes["beyond"]["u"]) == 0


PLANT = {
    "plant": e.Species(diffusion=0, reaction={"wood": "0.5 * u - plant * (0.3 + plant)", "open": "-plant"}, initial=0.2)
}
FOOD = {"v": e.Species(diffusion=8e3, reaction="v * (1.1 - v - 0.6 * u)", initial=BUMP)}
MOVERS = {
    "stages": ({"reaction": "3 * plant - 2 * u"}, PLANT),
    "crowding": ({"diffusion": {"wood": "1e4 * (1 + 3 * u)", "open": "4e4 + 5e4 * u^2"}}, {}),
    "taxis": ({"taxis": [{"toward": "v", "strength": 3e4}], "reaction": "u * (r + 0.5 * v - u)"}, FOOD),
    "slope": ({"taxis": [{"toward": "sin(x / 200) + y / 500", "strength": 1.5e4}]}, {}),
    "in time": ({"diffusion": "2e4 * (1 + t)", "affinity": {"wood": "3 / (1 + t)", "open": 1}}, {}),
}


def mover(folder, kind):
    species, others = MOVERS[kind]
    return on(saved(folder, ragged((20, 20), grain=5)), others=others, initial=BUMP, **species)


def agree(found, true, *paths):
    assert found.converged and not found.warnings[len(true.warnings) :], found.warnings
    for path in paths:
        value, wanted = (entry(each.summary(), path) for each in (found, true))
        error, known_to = (entry(each.error, path) for each in (found, true))
        assert abs(value - wanted) < 3 * error + known_to < 0.03 * abs(wanted), path


ROUGH, FINE = VOLUMES.changed(tolerance=5e-3), ELEMENTS.changed(tolerance=1e-3)


@pytest.mark.parametrize("kind", [pytest.param(kind, marks=[slow] * (kind != "crowding")) for kind in MOVERS])
def test_a_simulation_agrees_with_elements(tmp_path, kind):
    model = mover(tmp_path, kind)
    found, true = (e.simulate(model, times=[1.5], numerics=each) for each in (ROUGH, FINE))
    assert not found.work["implicit"]
    agree(found, true, "total.u.0", "mean.u.open.0")


@pytest.mark.parametrize("kind", [pytest.param(k, marks=[slow] * (k != "stages")) for k in MOVERS if k != "in time"])
def test_a_steady_state_and_a_growth_rate_agree_with_elements(tmp_path, kind):
    model = mover(tmp_path, kind)
    agree(*(e.steady(model, numerics=each) for each in (ROUGH, FINE)), "total.u", "leading_eigenvalue.0")
    asked = {"invader": "u", "residents": ["v"] * (kind == "taxis")}
    agree(*(e.invasion(model, **asked, numerics=each) for each in (ROUGH, FINE)), "growth_rate")


@pytest.mark.parametrize("kind", ["stages", "crowding", "taxis"])
def test_the_jacobian_is_the_rate_s_derivative_and_has_its_transpose(tmp_path, kind):
    model = mover(tmp_path, kind)
    system = Discretiser().volumes(MPI.COMM_SELF, model, Pass(), 0.0).system(model.species)
    x, y = system.sites.points.T
    waves = [np.tile(np.sin(x / n) * np.cos(y / 110), len(model.species)) for n in (130, 90, 170)]
    state, jacobian = 0.5 + 0.3 * waves[0], system.jacobian(0.5 + 0.3 * waves[0])
    product = jacobian.dense() @ waves[1]
    difference = (system.rate(state + 1e-2 * waves[1]) - system.rate(state - 1e-2 * waves[1])) / 2e-2
    assert np.linalg.norm(product - difference) < 2e-3 * np.linalg.norm(difference)
    assert waves[1] @ jacobian.transpose.dense() @ waves[2] == pytest.approx(waves[2] @ product, rel=1e-9)


def test_the_porous_medium_spreads_as_barenblatt_s_solution(tmp_path):
    """u_t = (c u u_x)_x has the peak (1 + t / T)^(-1/3), for the half-width a and T = a² / (6 c)."""
    file = saved(tmp_path, np.ones((2, 120), int), Affine(10, 0, -600, 0, -10, 20))
    model = on(file, diffusion="4e3 * u", affinity=None, reaction=0, initial="max(0, 1 - (x / 200)^2)")
    found = e.simulate(model, times=[10], probes={"middle": [0, 10]}, numerics=ROUGH)
    assert abs(found.probes["middle"]["u"][0] - 7 ** (-1 / 3)) < 3 * found.error["probes"]["middle"]["u"][0] < 0.02
    assert found.total["u"][0] == pytest.approx(20 * 800 / 3, rel=1e-3)


def test_a_release_is_followed_only_where_it_has_come_and_loses_nothing_by_that(tmp_path, monkeypatch):
    """A far wood is seeded across a desert by a density that is next to nothing, and fills up by the end."""
    cover = np.full((12, 400), 2)
    cover[:, :20] = cover[:, 150:200] = 1
    model = on(saved(tmp_path, cover), {"r": {"wood": 1.1, "open": -1}}, initial="where(x < 400300, 0.5, 0)")
    asked = {"times": [1, 35], "numerics": VOLUMES.changed(tolerance=0.02)}
    sizes, step = [], Stepper.step
    monkeypatch.setattr(Stepper, "step", lambda self, end: sizes.append(self.system.size) or step(self, end))
    found = e.simulate(model, **asked)
    assert min(sizes) < 0.3 * cover.size and sizes[-1] > 0.5 * cover.size
    monkeypatch.setattr("ecotone.dynamics.flow.may_spread", lambda _: False)
    whole = e.simulate(model, **asked)
    assert whole.total["u"][1] > 3 * whole.total["u"][0]
    assert found.total["u"] == pytest.approx(whole.total["u"], rel=5e-4)


RIVAL = {"v": e.Species(diffusion=3e4, reaction={"wood": "v * (0.8 - v - 0.7 * u)", "open": "-0.2 * v"})}
YEAR = [
    e.Season(duration=0.4, set={"r": {"wood": 2.1, "open": -0.2}}),
    e.Season(duration=0.6, set={"r": {"wood": -0.2, "open": -0.7}}, pulse={"u": "0.9 * u"}),
]


@slow
def test_leaps_lead_to_the_steady_state_and_the_cycle_that_elements_find(tmp_path):
    file = saved(tmp_path, ragged((30, 30), grain=10))
    rivals = on(file, others=RIVAL, reaction="u * (r - u - 0.5 * v)")
    agree(*(e.steady(rivals, numerics=each) for each in (ROUGH, FINE)), "total.u", "total.v", "leading_eigenvalue.0")
    seasonal = on(file).changed(seasons=tuple(YEAR))
    agree(*(e.cycle(seasonal, numerics=each) for each in (ROUGH, FINE)), "total.u", "multiplier", "max.u.wood")


@pytest.mark.parametrize(
    ("species", "others", "between", "kind"),
    [
        ({}, {}, [0.9, 0.05], "branch"),
        pytest.param({"reaction": "u * (r + 1.2 * u - 1.3 * u^2)", "initial": 1}, {}, [0.6, -0.5], "fold", marks=slow),
        pytest.param(
            {"reaction": "v * (0.4 - r * u)", "initial": 1},
            {"v": e.Species(diffusion=3e4, reaction="v * (r * u - 0.4)", initial=0.1)},
            [2.5, 0.1],
            "branch",
            marks=slow,
        ),
    ],
    ids=["dying out", "a fold", "a conserved total"],
)
def test_a_continuation_agrees_with_elements(tmp_path, species, others, between, kind):
    rates = {"r": {"wood": 0.9, "open": 0.1 if others else -0.4}}
    model = on(saved(tmp_path, ragged((20, 20), grain=5)), rates, others, **species)
    asked = {"parameter": "r.wood", "between": between, "stop": "unstable"}
    found, true = (e.continuation(model, **asked, numerics=each) for each in (ROUGH, FINE))
    assert found.points[0]["kind"] == kind
    agree(found, true, "stable_until")


@pytest.mark.parametrize("to", [[400240, 299880, 400330, 299960], [400250, 299885, 400320, 299950]])
def test_a_walk_on_a_small_ragged_map_ends_converged_with_a_true_error(tmp_path, to):
    model = on(saved(tmp_path, ragged((9, 12), grain=1)), affinity={"wood": 12, "open": 1})
    found = e.passage(model, from_={"nest": [400050, 299950]}, to=to, death=0.4)
    assert found.converged and found.error["reach"]["nest"] < 0.05 * found.reach["nest"]


@slow
def test_three_ranks_give_one_rank_s_numbers(tmp_path):
    saved(tmp_path, ragged((30, 60), grain=5))
    line_file(tmp_path, [400100, 300100], [400900, 299700], [400700, 299300])
    moves = {
        "diffusion": "2e4 * (1 + u)",
        "affinity": {"wood": 3, "open": 1},
        "taxis": [{"toward": "v", "strength": 1e4}],
    }
    data = {
        "parameters": RATES,
        "landscape": {"kind": "map", "file": "cover.tif", "habitats": {"wood": 1}, "other": "open"}
        | {"barriers": {"road": "road.geojson"}},
        "numerics": {"scheme": "volumes", "distribute": True, "tolerance": 0.02},
        "species": {
            "u": moves | {"reaction": "u * (r - u)", "initial": BUMP}
            | {"barriers": {"road": {"permeability": 90, "mortality": 0.2}}},
            "v": {"diffusion": 0, "reaction": "0.4 * u - v", "initial": 0},
        },
        "studies": {"run": {"kind": "simulate", "times": [2]}, "rest": {"kind": "steady"}},
    }  # fmt: skip
    file, outs = written(tmp_path, data), (tmp_path / "one", tmp_path / "three")
    for ranks, out in zip((1, 3), outs, strict=True):
        done = ecotone("run", file, "--out", out, "--no-plots", ranks=ranks)
        assert done.returncode == 0, done.stderr
    one, three = (summary(out)["studies"] for out in outs)
    assert three["rest"]["total"] == pytest.approx(one["rest"]["total"], rel=1e-6)
    assert three["run"]["total"]["u"] == pytest.approx(one["run"]["total"]["u"], rel=1e-3)
