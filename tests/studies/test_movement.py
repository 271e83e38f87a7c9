"""Drift, taxis, rivers and sessile stages: against closed forms, conservation and one another, and their bad input."""

import json
from math import exp, inf, pi, sqrt

import numpy as np
import pytest

import ecotone as e
from commands import ecotone, summary, written
from honest import holds

TWO = [e.Patch(habitat="a", length=1.3), e.Patch(habitat="b", length=0.6)]
ONE = [e.Patch(habitat="a", length=1.7)]
FORK = [
    {"from": "north", "to": "fork", "length": 3, "habitat": "head", "area": 0.7},
    {"from": "south", "to": "fork", "length": 2, "habitat": "stem", "area": 1.2},
    {"from": "fork", "to": "mouth", "length": 4, "habitat": "stem", "area": 1.9},
]
MAYFLY = {"diffusion": 0.4, "drift": "flow", "reaction": "u * (r - u)", "initial": 0.2}
RATES = {"flow": 0.2, "r": {"head": 1.1, "stem": 0.1}}


def alone(landscape, parameters=None, **species):
    return e.Model(landscape=landscape, species={"u": e.Species(**species)}, parameters=parameters or {})


def forked(reaches=FORK, **species):
    reaches = [e.Reach(**{key.replace("from", "from_"): value for key, value in each.items()}) for each in reaches]
    return alone(e.River(reaches=reaches), RATES, **MAYFLY | {"boundary": {"mouth": "outflow"}} | species)


def test_rabies_spreads_among_foxes_that_keep_their_territories():
    species = {
        "S": e.Species(diffusion=0, reaction="-S * I", initial=1),
        "I": e.Species(diffusion=1, reaction="S * I - 0.5 * I"),
    }
    model = e.Model(landscape=e.Periodic(patches=[e.Patch(habitat="all", length=1)]), species=species)
    holds(e.front(model, invader="I", residents=["S"]), "speed", sqrt(2))


def test_a_pattern_longer_than_the_period_is_an_instability():
    species = {
        "u": e.Species(diffusion=1, reaction="0.1 - u + u^2 * v", initial=1),
        "v": e.Species(diffusion="d", reaction="0.9 - u^2 * v", initial=0.9),
    }
    model = e.Model(
        landscape=e.Periodic(patches=[e.Patch(habitat="all", length=1)]), species=species, parameters={"d": 12}
    )
    onset = e.continuation(model, parameter="d", between=(5, 12), stop="unstable")
    holds(onset, "stable_until", max(np.roots([0.64, -5.6, 1])))
    assert onset["points"][0]["kind"] == "pattern"
    state = e.steady(model)
    assert not state["stable"]
    assert state["leading_eigenvalue"][0] < 0 < state["pattern_rate"]


@pytest.mark.parametrize(
    "movement",
    [
        {"drift": {"a": 0.8, "b": -0.3}},
        {"taxis": [e.Taxis(toward="sin(2 * x)", strength=0.6)]},
        {"taxis": [e.Taxis(toward="u", strength=-0.4)], "drift": 0.2},
        {"diffusion": {"a": "0.3 + 0.5 * u", "b": 0.7}},
    ],
)
def test_movement_conserves_individuals_across_a_jump(movement):
    usual = {"diffusion": {"a": 0.3, "b": 0.7}, "affinity": {"a": 2.5, "b": 1}, "initial": {"a": 0.4, "b": 1.1}}
    result = e.simulate(alone(e.Line(patches=TWO), **usual | movement), times=[0.4, 3])
    assert result["total"]["u"] == pytest.approx([0.4 * 1.3 + 1.1 * 0.6] * 2, rel=1e-8)
    assert result["mean"]["u"]["a"][1] != pytest.approx(0.4, rel=0.05)


@pytest.mark.parametrize("flat", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["line", "plane"])
def test_a_strong_current_piles_individuals_against_a_wall(flat):
    """At a Péclet number of 200, u ~ exp(v x / D)."""
    landscape = e.Plane(size=(1.7, 0.3), background="a") if flat else e.Line(patches=ONE)
    model = alone(landscape, diffusion=0.0255, drift=(3, 0) if flat else 3, initial=0.6)
    window = (1.69, 0, 1.7, 0.3) if flat else (1.69, 1.7)
    result = e.simulate(model, times=[0.2, 2], probes={"wall": window})
    assert result.converged, result.warnings
    assert result["probes"]["wall"]["u"][1] == pytest.approx(0.6 * 1.7 * (1 - exp(-2 / 1.7)) / 0.01, rel=2e-3)


def test_the_sensitivity_to_drift_follows_the_closed_form():
    """Between absorbing ends the growth rate is r - v^2 / 4D - D (pi / L)^2."""
    model = alone(
        e.Line(patches=ONE), {"v": 0.9, "D": 0.2}, diffusion="D", drift="v", reaction="2.3 * u", boundary="absorbing"
    )
    result = e.sensitivity(model)
    holds(result, "derivatives.v", -0.9 / 0.4, known_to=1e-6)
    holds(result, "derivatives.D", 0.81 / 0.16 - (pi / 1.7) ** 2, known_to=1e-6)


def test_a_current_adds_to_the_speed_on_a_plane():
    landscape = e.Plane(size=(1.2, 0.8), background="a", periodic=True)
    model = alone(landscape, diffusion=0.3, drift=(0.5, -0.2), reaction="u * (0.7 - u)")
    result = e.invasion(model, direction=90, envelope=1)
    holds(result, "speed", 2 * sqrt(0.21) - 0.2)
    holds(result, "local_growth_rate", 0.7 - 0.29 / 1.2)


def test_homogenization_carries_drift():
    def difference(scale):
        patches = [e.Patch(habitat="a", length=1.3 * scale), e.Patch(habitat="b", length=0.6 * scale)]
        model = alone(
            e.Periodic(patches=patches),
            diffusion={"a": 0.3, "b": 0.7},
            drift={"a": 0.4, "b": 0.9},
            affinity={"a": 2.5, "b": 1},
            reaction={"a": "u * (1.1 - u)", "b": "-0.4 * u"},
        )
        return abs(e.invasion(model, reduction="homogenized", compare=True)["difference"]["speed"])

    assert difference(0.002) < 0.3 * difference(0.02) < 0.01


def test_a_layer_of_lines_is_the_river_that_it_draws(tmp_path):
    lines = [[(0, 3), (0, 0)], [(-1.2, -1.6), (0, 0)], [(0, 0), (2, 0), (2, 2)]]
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "LineString", "coordinates": [(5e5 + x, 4e6 + y) for x, y in line]},
            "properties": {"order": reach["habitat"], "section": reach["area"]},
        }
        for line, reach in zip(lines, FORK, strict=True)
    ]
    crs = {"type": "name", "properties": {"name": "EPSG:32618"}}
    (file := tmp_path / "river.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "crs": crs, "features": features})
    )
    river = e.River(file=file, attribute="order", habitats={"head": "head"}, other="stem", area="section")
    model = alone(river, RATES, **MAYFLY, boundary={"mouths": "outflow"})
    holds(
        e.steady(model), "total.u", e.steady(forked(), numerics=e.Numerics(tolerance=1e-6))["total"]["u"], known_to=1e-5
    )


def test_on_a_river_the_population_is_lost_where_its_growth_rate_is_zero():
    washout = e.threshold(forked(), parameter="flow", between=(0.1, 2))["value"]
    holds(e.continuation(forked(), parameter="flow", between=(0.1, 2)), "stable_until", washout, known_to=1e-5)
    slope = np.diff([e.invasion(forked(), set={"flow": flow})["growth_rate"] for flow in (0.19, 0.21)]) / 0.02
    assert e.sensitivity(forked())["derivatives"]["flow"] == pytest.approx(slope[0], rel=2e-3)


def test_a_junction_that_loses_water_gets_a_warning():
    assert not e.invasion(forked()).warnings
    assert "fork" in " ".join(e.invasion(forked([FORK[0] | {"area": 2}, *FORK[1:]])).warnings)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: alone(e.Line(patches=ONE), diffusion=1, drift=(1, 2)), "species.u.drift.*one number"),
        (lambda: alone(e.Plane(size=(1, 1), background="a"), diffusion=1, drift=2), r"species.u.drift.*\[vx, vy\]"),
        (lambda: forked([*FORK, FORK[0] | {"from": "bog", "to": "frok"}]), "reaches.*joins nothing.*'fork'"),
        (lambda: forked(boundary={"north": "outflow"}), "species.u.boundary.*north.*flows in"),
        (
            lambda: alone(e.Line(patches=ONE), diffusion="1 - u", reaction="u * (3 - u)", initial=0.2),
            "species.u.diffusion is -0.*Keep it positive",
        ),
        (lambda: alone(e.Line(patches=[*ONE, e.Patch(habitat="a", length=inf), *ONE]), diffusion=1), "first or last"),
    ],
)
def test_bad_movement_is_refused_with_its_place(build, words):
    with pytest.raises(e.EcotoneError, match=words):
        e.steady(build())


def test_compartments_refuse_drift_with_the_reason():
    with pytest.raises(e.EcotoneError, match="drift"):
        e.invasion(
            alone(e.Line(patches=TWO), diffusion=1, drift=1, reaction="u"), reduction="compartments", compartments=2
        )


@pytest.mark.slow
def test_taxis_that_collapses_is_no_number():
    """Attraction to its own kind turns diffusion backwards above u = D / strength."""
    taxis = [e.Taxis(toward="u", strength=0.5)]
    model = alone(e.Line(patches=ONE), diffusion=0.3, taxis=taxis, reaction="u", initial="0.3 + 0.1 * cos(x)")
    with pytest.raises(e.EcotoneError, match="taxis"):
        e.simulate(model, times=[3])


@pytest.mark.parametrize("landscape", ["river", pytest.param("plane", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_two_ranks_move_as_one(tmp_path, landscape):
    plane = {
        "kind": "plane",
        "size": [3, 2],
        "background": "stem",
        "shapes": [{"habitat": "head", "rectangle": [0, 0, 2, 1]}],
    }
    on_river = landscape == "river"
    data = {
        "parameters": RATES,
        "landscape": {"kind": "river", "reaches": FORK} if on_river else plane,
        "species": {
            "u": MAYFLY
            | {"drift": "flow" if on_river else ["flow", 0], "boundary": {"mouth" if on_river else "right": "outflow"}},
            "v": {"diffusion": 0.3, "taxis": [{"toward": "u", "strength": 0.4}], "reaction": "b - v", "initial": 0.1},
            "b": {"diffusion": 0, "reaction": "u - 0.7 * b", "initial": 0.3},
        },
        "numerics": {"distribute": True, "cell_size": 0.25, "degree": 2},
        "studies": {"run": {"kind": "simulate", "times": [1]}, "state": {"kind": "steady"}},
    }
    found = []
    for ranks in (1, 2):
        run = ecotone("run", written(tmp_path, data), "--out", tmp_path / str(ranks), "--no-plots", ranks=ranks)
        assert run.returncode == 0, run.stderr
        studies = summary(tmp_path / str(ranks))["studies"]
        found.append([studies["run"]["total"]["v"][0], studies["state"]["total"]["v"]])
    assert found[1] == pytest.approx(found[0], rel=1e-6)
