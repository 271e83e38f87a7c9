"""Fronts that are more than one species moving into empty land: pulses, stacks, drift and sealed parts."""

import math

import numpy as np
import pytest

import ecotone as e
from ecotone.errors import InputError
from studies.test_closed_forms import UNIFORM, alone, line


def among(landscape=UNIFORM, **species):
    return e.Model(landscape=landscape, species={name: e.Species(**each) for name, each in species.items()})


def test_an_epidemic_travels_as_a_pulse():
    model = among(
        S={"diffusion": 0.2, "reaction": "-1.3 * S * I", "initial": 1},
        I={"diffusion": 0.7, "reaction": "1.3 * S * I - 0.5 * I"},
        R={"diffusion": 0.3, "reaction": "0.5 * I"},
    )
    result = e.front(model, invader="I", residents=["S"])
    assert result.converged and result.type == "pulled" and "pulse" in result.warnings[0]
    assert [result.speed, result.measured_speed] == pytest.approx([2 * math.sqrt(0.7 * 0.8)] * 2, rel=1e-3)


def test_young_that_only_pairs_have_come_with_the_adults():
    # With j = a, both equations are u' = u (1 - u) (u - 0.2).
    model = among(
        a={"diffusion": 0.7, "reaction": "1.2 * j^2 - 0.2 * a - a^3"},
        j={"diffusion": 0.7, "reaction": "1.2 * a^2 - 0.2 * j - j^3"},
    )
    result = e.front(model, invader="a")
    assert (result.type, result.behind) == ("bistable", ["a", "j"])
    assert result.speed == pytest.approx(math.sqrt(1.4) * 0.3, rel=1e-3)


def test_the_first_of_two_stacked_fronts_is_measured():
    # Below 1 this is the cubic, and the state at 2 spreads more slowly into the state at 1.
    reaction = "(u < 1) * u * (1 - u) * (u - 0.2) + (u >= 1) * (u - 1) * (2 - u) * (u - 1.4)"
    result = e.front(alone(UNIFORM, diffusion=0.7, reaction=reaction, initial=2))
    assert result.speed == pytest.approx(math.sqrt(1.4) * 0.3, rel=1e-3)


def test_a_front_is_washed_back_by_drift():
    edges = [e.Edge(between=tuple(pair), jump=3) for pair in ("ab", "bc", "ca")]
    landscape = line(("a", 0.5), ("b", 0.3), ("c", 0.4), kind=e.Periodic)
    model = alone(landscape, diffusion=0.7, reaction="0.4 * u * (1 - u)", edges=edges)
    result = e.front(model)
    assert result.converged and result.type == "pulled" and result.speed < 0
    assert result.measured_speed == pytest.approx(e.invasion(model).speed, rel=1e-3)


@pytest.mark.parametrize("direction", [0, 180])
def test_a_profile_is_continuous_from_tile_to_tile(direction):
    model = alone(UNIFORM, diffusion=0.7, reaction="u * (1 - u) * (u - 0.2)")
    profile = e.front(model, direction=direction).fields["front"]
    order = np.argsort(profile.points[:, 0])
    density = profile.values["u"][0][order]
    assert np.ptp(density) > 0.9 and (np.diff(density) * (1 if direction else -1) > -1e-5).all()


def sealed(shape):
    landscape = e.Plane(size=(1, 1), background="a", shapes=[shape], periodic=True)
    edges = [e.Edge(between=("a", "b"), permeability=0)]
    return lambda r: alone(
        landscape, {"r": r}, diffusion={"a": 0.7, "b": 0.02}, reaction="r * u * (1 - u)", edges=edges
    )


def test_stripes_that_are_sealed_off_have_the_speed_of_the_faster():
    model = sealed(e.Shape(habitat="b", rectangle=(0, 0.2, 1, 0.6)))({"a": 0.3, "b": 1.5})
    assert e.invasion(model, envelope=1).speed == pytest.approx(2 * math.sqrt(0.21), rel=1e-3)


def test_growth_in_sealed_islands_does_not_spread():
    model = sealed(e.Shape(habitat="b", rectangle=(0.2, 0.2, 0.7, 0.6)))({"a": -0.3, "b": 1.5})
    result = e.invasion(model)
    assert (result.growth_rate, result.speed) == (pytest.approx(1.5), 0)
    with pytest.raises(InputError, match="cut some habitats off"):
        e.invasion(model, reduction="homogenized")


@pytest.mark.slow
def test_the_last_of_an_epidemic_does_not_count_as_living():
    model = among(
        S={"diffusion": 1, "reaction": "-3 * S * I", "initial": 1},
        E={"diffusion": 1, "reaction": "3 * S * I - E", "initial": 3},
        I={"diffusion": 1, "reaction": "E - I", "initial": 3},
    )
    total = e.steady(model).total
    assert total["E"] == total["I"] == 0


@pytest.mark.parametrize(("contact", "speed"), [(1.3, 2 * math.sqrt(0.7 * 0.8)), (0.4, 0)])
@pytest.mark.slow
def test_a_release_does_not_add_to_a_conserved_population(contact, speed):
    model = among(
        S={"diffusion": 0.2, "reaction": f"0.5 * I - {contact} * S * I", "initial": 1},
        I={"diffusion": 0.7, "reaction": f"{contact} * S * I - 0.5 * I"},
    )
    result = e.front(model, invader="I", residents=["S"])
    assert result.converged and result.speed == pytest.approx(speed, rel=1e-3)
    assert sum(e.steady(model).total.values()) == pytest.approx(1, rel=1e-6)


@pytest.mark.slow
def test_an_allee_effect_gets_its_large_release_beside_an_inert_resident():
    model = among(food={"diffusion": 0.2, "initial": 1}, u={"diffusion": 0.7, "reaction": "u * (food - u) * (u - 0.2)"})
    assert e.front(model, invader="u", residents=["food"]).speed == pytest.approx(math.sqrt(1.4) * 0.3, rel=1e-3)


def test_a_release_among_sealed_stripes_spreads_along_them_alone():
    model = sealed(e.Shape(habitat="b", rectangle=(0, 0.2, 1, 0.6)))({"a": 0.3, "b": 1.5})
    outline = e.invasion(model, envelope=8).envelope
    assert [max(outline["x"]), max(outline["y"])] == pytest.approx([2 * math.sqrt(0.21), 0], abs=1e-3)
