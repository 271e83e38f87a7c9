"""Singular traits and invasion fitness, against shooting and closed forms."""

import json

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import ecotone as e
from builders import by_habitat, cases
from commands import ecotone, written
from ecotone import evolution
from ecotone.model.records import plain

CASES = cases("evolution")
QUICK = ("ideal_free", "branching", "slow_diffuser")


def two_patches(p, **more):
    def table(values):
        return by_habitat("ab", [each.replace("**", "^") if isinstance(each, str) else each for each in values])

    edges = [e.Edge(between=("a", "b"), preference=p["preference"])]
    return e.Model(
        landscape=e.Periodic(patches=[e.Patch(habitat=h, length=n) for h, n in zip("ab", p["lengths"], strict=True)]),
        parameters={"z": sum(p["range"]) / 2, "r": table(p["growth"]), "c": table(p["crowding"]), **more},
        species={"u": e.Species(diffusion=table(p["diffusion"]), reaction="u * (r - c * u)", edges=edges)},
    )


def well_mixed(reaction, **others):
    species = {name: e.Species(reaction=text, initial=0.3) for name, text in {"u": reaction, **others}.items()}
    landscape = e.Network(patches=[e.NetworkPatch(habitat="a")])
    return e.Model(landscape=landscape, species=species, parameters={"z": 0.5, "other": 1})


@pytest.mark.parametrize("name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CASES])
def test_the_reference_cases(name):
    p, true = CASES[name]["parameters"], CASES[name]["results"]
    result = evolution(two_patches(p), trait="z", between=p["range"], pairs=p["pairs"])
    assert result.converged and not result.warnings
    assert (abs(np.subtract(result.fitness, true["fitness"])) <= 3 * np.array(result.error["fitness"]) + 1e-9).all()
    assert result.fitness == pytest.approx(true["fitness"], abs=1e-5)
    assert [each["type"] for each in result.singular] == [each["type"] for each in true["singular"]]
    for found, error, wanted in zip(result.singular, result.error["singular"], true["singular"], strict=True):
        for key in ("trait", "mutant_curvature", "gradient_slope"):
            assert found[key] == pytest.approx(wanted[key], rel=1e-3)
            assert abs(found[key] - wanted[key]) <= 3 * error[key] + 1e-6
        assert list(found["mean_density"].values()) == pytest.approx(wanted["mean_density"], rel=1e-4)
    between = CubicSpline(*result.selection.values())(p["residents"])
    assert between == pytest.approx(true["gradient"], rel=0.03)


def test_a_slight_cost_of_preference_is_not_taken_for_the_ideal_free_strategy():
    """To first order, the curvature is proportional to the cost."""
    p = CASES["ideal_free"]["parameters"] | {"growth": ["1 - cost * (z - 0.5)^2", 0.6]}
    result = evolution(two_patches(p, cost=0), trait="z", between=[0.5, 0.8], sweep={"cost": [1e-3, 3e-3]})
    (slight,), (tripled,) = (point["singular"] for point in result["sweep"])
    assert slight["type"] == tripled["type"] == "continuously stable"
    assert tripled["mutant_curvature"] == pytest.approx(3 * slight["mutant_curvature"], rel=0.01)


@pytest.mark.slow
def test_a_consumer_evolves_to_the_least_resource_that_it_can_live_on():
    """R* = (0.2 + z^2) / z is least at z = sqrt(0.2). The resource's reaction has the resident's trait."""
    model = well_mixed("u * (z * R - 0.2 - z^2)", R="3 - R - z * u * R")
    result = evolution(model, species="u", residents=["R"], trait="z", between=[0.02, 1.5], pairs=[[0.6, 0.3]])
    (found,) = result.singular
    assert (found["trait"], found["mutant_curvature"]) == pytest.approx((0.2**0.5, -2), rel=1e-6)
    assert result.fitness == pytest.approx([0.6 * 0.29 / 0.3 - 0.56])
    assert result.converged and "u dies out at values from 0.02 to 0.06" in result.warnings[-1]


def test_a_neutral_trait_has_no_singular_values_from_noise():
    p = CASES["slow_diffuser"]["parameters"] | {"growth": [0.7, 0.7]}
    result = evolution(two_patches(p), trait="z", between=[0.2, 3])
    assert result.singular == [] and "neutral" in result.warnings[0]


def test_one_entry_of_a_table_evolves_between_absorbing_ends():
    """s(y, z) = (z - y) pi^2 / L^2 where the resident is nearly extinct."""
    species = e.Species(diffusion="D", reaction="u * (1.001 - u)", boundary="absorbing")
    model = e.Model(
        landscape=e.Line(patches=[e.Patch(habitat="a", length=np.pi)]),
        parameters={"D": {"a": 1}},
        species={"u": species},
    )
    result = evolution(model, trait="D.a", between=[0.9, 1], pairs=[[0.7, 1]])
    assert result.fitness == pytest.approx([0.3], rel=1e-4) and result.singular == []


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (well_mixed("u * (z - u)"), {"trait": "other"}, "trait: 'other' is not used in the movement or the reaction"),
        (well_mixed("u * (z - u)"), {"trait": "zz"}, "trait: 'zz' is not a parameter"),
        (well_mixed("z * A - u", A="u - A^2"), {"residents": ["A"]}, "species: u arises from A"),
        (well_mixed("z - u"), {}, "is not zero where u is absent"),
        (two_patches(CASES["ideal_free"]["parameters"]), {"pairs": [[1.2, 0.5]]}, r"pairs\[0\]: reaches z = 1.2"),
        (two_patches(CASES["ideal_free"]["parameters"] | {"lengths": ["z", 1]}), {}, "shapes the landscape"),
    ],
)
def test_mistakes(model, keys, message):
    with pytest.raises(e.InputError, match=message):
        evolution(model, **{"trait": "z", "between": [0.2, 0.8]} | keys)


@pytest.mark.slow
def test_two_ranks_find_the_same_trait_and_optimum(tmp_path):
    p, true = CASES["branching"]["parameters"], CASES["branching"]["results"]["singular"]
    studies = {
        "traits": {"kind": "evolution", "trait": "z", "between": p["range"], "numerics": {"distribute": True}},
        "most": {"kind": "optimize", "of": {"kind": "steady"}, "maximize": "total.u", "over": {"z": p["range"]}},
    }
    file = written(tmp_path, plain(two_patches(p)) | {"studies": studies})
    runs = [ecotone("run", file, "--json", "--no-plots", "--out", tmp_path / str(n), ranks=n) for n in (1, 2)]
    one, two = (json.loads(run.stdout)["studies"] for run in runs)
    for found, wanted in zip(two["traits"]["singular"], true, strict=True):
        assert (found["type"], found["trait"]) == (wanted["type"], pytest.approx(wanted["trait"], rel=1e-3))
    assert two["most"]["best"] == pytest.approx(one["most"]["best"], rel=1e-6)


STREAMS = {
    "line": (e.Line(patches=[e.Patch(habitat="water", length=3)]), "right"),
    "river": (e.River(reaches=[{"from": "spring", "to": "sea", "length": 3, "habitat": "water", "area": 2}]), "sea"),
}


@pytest.mark.parametrize("kind", STREAMS)
@pytest.mark.slow
def test_diffusion_evolves_to_balance_a_current(kind):
    """With D = drift / 0.6, movement alone leaves the density exp(0.6 x), which matches the resource."""
    species = e.Species(diffusion="D", drift=0.9, reaction="u * (0.8 * exp(0.6 * x) - u)")
    model = e.Model(landscape=STREAMS[kind][0], species={"u": species}, parameters={"D": 1})
    (found,) = evolution(model, trait="D", between=[0.8, 2.5]).singular
    assert (found["type"], found["trait"]) == ("ideal free", pytest.approx(1.5, rel=1e-4))


@pytest.mark.slow
def test_a_mutant_climbs_the_residents_gradient_with_its_own_strength():
    def species(strength, reaction):
        taxis = [e.Taxis(toward="sin(x) - 0.4 * u", strength=strength)]
        return e.Species(diffusion="0.7 + 0.2 * u", taxis=taxis, reaction=reaction)

    line, growth = STREAMS["line"][0], "(1.3 + sin(x) - u)"
    model = e.Model(landscape=line, species={"u": species("s", f"u * {growth}")}, parameters={"s": 1})
    pair = e.Model(landscape=line, species={"u": species(0.2, f"u * {growth}"), "m": species(1.1, f"m * {growth}")})
    result = evolution(model, trait="s", between=[0.1, 0.3], pairs=[[1.1, 0.2], [0.2, 0.2]])
    true = e.invasion(pair, invader="m", residents=["u"]).growth_rate
    assert result.fitness == pytest.approx([true, 0], rel=1e-3, abs=1e-8) and abs(true) > 1e-3


def breeding(pulse="u * z * exp(-u)", summer=0.4, **sets):
    """On uniform land a year multiplies by z exp(-u - z² t), with t = 0.4 * 0.3 + 0.6 * 0.9 the sum of its dangers."""
    species = e.Species(diffusion=0.7, reaction="-danger * (z / 6)^2 * u")
    seasons = [
        e.Season(duration=summer, set={"danger": 0.3, **sets}, pulse={"u": pulse}),
        e.Season(duration=0.6, set={"danger": 0.9, **sets}),
    ]
    others = {"v": e.Species(diffusion=1.2, reaction="v * (1 - v)")}
    return e.Model(landscape=STREAMS["line"][0], species={"u": species, **others}, parameters={"z": 4}, seasons=seasons)


@pytest.mark.slow
def test_fecundity_evolves_against_survival_through_the_seasons():
    """The fitness is log(y / z) - (y² - z²) 0.66 / 36."""
    result = evolution(breeding(), species="u", trait="z", between=[4, 6.5], pairs=[[6, 4]])
    (found,), best = result.singular, (18 / 0.66) ** 0.5
    assert (found["type"], found["trait"]) == ("continuously stable", pytest.approx(best, rel=1e-3))
    assert found["mutant_curvature"] == pytest.approx(-2 / best**2, rel=1e-3)
    assert result.fitness[0] == pytest.approx(np.log(1.5) - 20 * 0.66 / 36, abs=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"summer": "z / 10"}, "shapes the year"),
        ({"z": 3}, "set anew in every season"),
        ({"pulse": "u + z * v"}, "arises from v"),
    ],
)
def test_mistakes_with_seasons(keys, message):
    with pytest.raises(e.InputError, match=message):
        evolution(breeding(**keys), species="u", trait="z", between=[4, 6.5])
