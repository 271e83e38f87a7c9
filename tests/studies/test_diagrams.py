"""Side branches, cycles from Hopf points and conserved totals, against closed forms."""

from math import pi

import numpy as np
import pytest

import ecotone as e
from honest import holds

LINE = e.Line(patches=[e.Patch(habitat="a", length=1)])
ONE = e.Network(patches=[e.NetworkPatch(habitat="a")])


def epidemic(landscape=LINE, slow=1, contact="beta", start=2):
    species = {
        "S": e.Species(diffusion=1, reaction=f"-{contact} * S * I + I", initial=start),
        "I": e.Species(diffusion=slow, reaction=f"{contact} * S * I - I", initial=0.5),
    }
    return e.Model(landscape=landscape, species=species, parameters={"beta": 2} | ({"n": 2} if start == "n" else {}))


@pytest.mark.parametrize(("slow", "numerics"), [(1, {}), (0.3, {"cell_size": 0.02})], ids=["dense", "sparse"])
def test_an_infection_is_lost_where_a_conserved_total_says(slow, numerics):
    result = e.continuation(epidemic(slow=slow), parameter="beta", between=(2, 0.1), numerics=e.Numerics(**numerics))
    assert result.converged
    assert result["stable_until"] == pytest.approx(0.4, rel=1e-5)
    assert [point["kind"] for point in result["points"]] == ["branch"]
    assert np.add(*result["branch"]["total"].values()) == pytest.approx(2.5, rel=1e-6)


@pytest.mark.slow
def test_an_uneven_infection_is_lost_where_it_cannot_invade():
    contact = "beta * (1 + 0.8 * cos(pi * x))"
    rare = e.Species(diffusion=0.3, reaction=f"(2.5 * {contact} - 1) * I")
    true = e.threshold(
        e.Model(landscape=LINE, species={"I": rare}, parameters={"beta": 1}), parameter="beta", between=(0.1, 2)
    )
    result = e.continuation(epidemic(slow=0.3, contact=contact), parameter="beta", between=(2, 0.1))
    holds(result, "stable_until", true["value"], known_to=1e-5)


def test_the_conserved_total_may_be_the_parameter():
    model = epidemic(start="n").with_parameters({"beta": 0.8})
    holds(e.continuation(model, parameter="n", between=(2, 0.1)), "stable_until", 1 / 0.8 - 0.5, known_to=1e-5)


def ring(radial, **parameters):
    """Round (2, 3), the radius obeys r' = r * radial and the angle turns at the rate 1.7."""
    parameters |= {"p": "u - 2", "q": "v - 3", "s": "p^2 + q^2", "mu": -0.3}
    species = {
        "u": e.Species(reaction=f"p * ({radial}) - 1.7 * q", initial=2.1),
        "v": e.Species(reaction=f"q * ({radial}) + 1.7 * p", initial=3),
    }
    return e.Model(landscape=ONE, species=species, parameters=parameters)


@pytest.mark.slow
def test_cycles_turn_back_from_a_subcritical_hopf_point():
    """mu + 1.2 s - s^2 = 0, with the multiplier exp(2 s (1.2 - 2 s) T)."""
    result = e.continuation(ring("mu + 1.2 * s - s^2"), parameter="mu", between=(-0.6, 0.5), follow="all")
    (branch,) = result["branches"]
    squared = (np.array(branch["max"]["u"]["a"]) - 2) ** 2
    assert result.converged
    assert branch["kind"] == "cycle"
    assert branch["value"] == pytest.approx(squared**2 - 1.2 * squared, abs=1e-3)
    assert branch["value"][-1] == 0.5
    assert branch["period"] == pytest.approx([2 * pi / 1.7] * len(squared), rel=1e-4)
    assert branch["multiplier"] == pytest.approx(
        np.exp(2 * squared * (1.2 - 2 * squared) * 2 * pi / 1.7), rel=1e-2, abs=1e-4
    )
    assert list(branch["stable"][1:]) == (squared[1:] > 0.6).tolist()


def test_cycles_between_two_hopf_points_are_followed_once():
    result = e.continuation(ring("mu * (1 - mu) - 0.8 * s"), parameter="mu", between=(-0.3, 1.4), follow="all")
    (branch,) = result["branches"]
    assert branch["value"][-1] > 0.95
    assert max(branch["max"]["u"]["a"]) == pytest.approx(2 + (0.25 / 0.8) ** 0.5, rel=5e-3)


@pytest.mark.slow
def test_the_branches_of_a_food_chain():
    """From the prey alone, the predator comes in at K = 0.8 and the two cycle from K = 2 * 0.8 + 1 / 0.5."""
    species = {
        "u": e.Species(diffusion=0.4, reaction="u * (1 - u / K) - 1.3 * u * v / (1 + 0.5 * u)", initial=1),
        "v": e.Species(diffusion=0.7, reaction="v * (0.7 * u / (1 + 0.5 * u) - 0.4)", initial=0.3),
    }
    model = e.Model(landscape=LINE, species=species, parameters={"K": 1})
    result = e.continuation(model, parameter="K", between=(0.3, 4.2), follow="all")
    side, cycles = result["branches"]
    assert (side["kind"], side["from"]) == ("steady", pytest.approx(0.8, rel=1e-4))
    assert side["mean"]["u"]["a"][:5] == pytest.approx([0.8] * 5, rel=1e-4)
    assert cycles["from"] == pytest.approx(3.6, rel=1e-4)
    assert all(cycles["stable"])
    assert cycles["period"][-1] == pytest.approx(e.cycle(model, set={"K": 4.2})["period"], rel=1e-4)


def test_both_halves_of_a_pitchfork():
    model = e.Model(
        landscape=ONE,
        species={"u": e.Species(reaction="(u - 2) * (mu - 0.7 * (u - 2)^2)", initial=2.1)},
        parameters={"mu": 0},
    )
    result = e.continuation(model, parameter="mu", between=(-0.5, 0.9), follow="all")
    ends = sorted(branch["mean"]["u"]["a"][-1] for branch in result["branches"])
    assert ends == pytest.approx([2 - (0.9 / 0.7) ** 0.5, 2 + (0.9 / 0.7) ** 0.5], rel=1e-5)
