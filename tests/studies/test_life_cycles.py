"""Invaders with several stages, whose growth when rare no single species' equation gives."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import ecotone as e
from builders import amphibian

UNIFORM = e.Periodic(patches=[e.Patch(habitat="a", length=1)])


def rightmost(matrix):
    return np.linalg.eigvals(matrix).real.max()


def young_and_adults(tag="", birth="birth"):
    young, adult = f"J{tag}", f"A{tag}"
    return {
        young: e.Species(diffusion=0.7, reaction=f"{birth} * unit * {adult} - 1.2 * {young}"),
        adult: e.Species(diffusion=0.2, reaction=f"0.9 * {young} / unit - 0.5 * {adult} - crowd * {adult}"),
    }


def staged(unit=1.0):
    parameters = {"birth": 3.1, "unit": unit, "crowd": "1.4 * A"}
    return e.Model(landscape=UNIFORM, species=young_and_adults(), parameters=parameters)


def staged_rate(decay=0.0, birth=3.1):
    return rightmost([[0.7 * decay**2 - 1.2, birth], [0.9, 0.2 * decay**2 - 0.5]])


SPEED = minimize_scalar(lambda decay: staged_rate(decay) / decay, bounds=(0.1, 10), options={"xatol": 1e-9}).fun


@pytest.mark.parametrize(
    ("unit", "roles"), [(1, {"invader": "A"}), (1e8, {"invader": "J"}), (1e-8, {"invader": "A", "residents": ["J"]})]
)
def test_stages_grow_and_spread_together_in_any_units(unit, roles):
    result = e.invasion(staged(unit), **roles)
    assert result.converged and sorted(result.stages) == ["A", "J"]
    assert result.growth_rate == pytest.approx(staged_rate(), rel=1e-8)
    assert result.speed == pytest.approx(SPEED, rel=1e-5)
    shapes = result.fields["eigenfunction"].values
    assert shapes["J"] / shapes["A"] == pytest.approx(unit * 3.1 / (staged_rate() + 1.2))


def test_the_threshold_is_one_offspring_in_a_lifetime():
    result = e.threshold(staged(), invader="A", parameter="birth", between=[0.1, 2])
    assert result.value == pytest.approx(1.2 * 0.5 / 0.9, rel=1e-7)


def test_a_front_of_stages_is_pulled():
    result = e.front(staged(), invader="A", numerics=e.Numerics(tolerance=5e-3))
    assert result.type == "pulled" and sorted(result.behind) == ["A", "J"]
    assert result.measured_speed == pytest.approx(SPEED, rel=5e-3)


def test_competitors_come_with_their_stages():
    species = young_and_adults("1", "3.1") | young_and_adults("2", "2.3")
    model = e.Model(landscape=UNIFORM, species=species, parameters={"unit": 1, "crowd": "1.4 * (A1 + A2)"})
    result = e.outcome(model, competitors=["A1", "A2"])
    assert result.outcome == "A1 wins"
    assert result.growth_rates["A2"] == pytest.approx(rightmost([[-1.2, 2.3], [0.9, -0.9 * 3.1 / 1.2]]))
    with pytest.raises(e.InputError, match="stages and not competitors"):
        e.outcome(model, competitors=["A1", "J1"])


def test_a_disease_with_a_latent_stage_leaves_out_the_recovered():
    reactions = {
        "S": "0.6 * S * (1 - S / 2.5) - 1.3 * S * I",
        "E": "1.3 * S * I - 0.8 * E",
        "I": "0.7 * E - 0.9 * I",
        "R": "0.4 * I - 0.01 * R",
    }
    species = {name: e.Species(diffusion=0.3, reaction=reaction) for name, reaction in reactions.items()}
    result = e.invasion(e.Model(landscape=UNIFORM, species=species), invader="I", residents=["S"])
    assert result.stages == ["I", "E"]
    assert result.growth_rate == pytest.approx(rightmost([[-0.8, 1.3 * 2.5], [0.7, -0.9]]))


def test_stages_that_need_different_habitats_grow_as_a_simulation_does():
    fine = e.Numerics(tolerance=1e-6)
    before, after = e.simulate(amphibian(), times=[12, 13], numerics=fine).total["A"]
    assert after > before
    assert e.invasion(amphibian(), invader="A").growth_rate == pytest.approx(np.log(after / before), rel=1e-5)


def test_sensitivities_of_stages_are_finite_differences():
    derivatives = e.sensitivity(amphibian(), invader="A").derivatives
    for name, value in {"birth.pond": 6.1, "growing.wood": 1.9, "k": 2.5}.items():
        low, high = e.invasion(amphibian(), invader="A", sweep={name: [value - 1e-3, value + 1e-3]}).sweep
        assert derivatives[name] == pytest.approx((high["growth_rate"] - low["growth_rate"]) / 2e-3, rel=1e-4)


def test_a_stage_cannot_remove_one_that_is_absent():
    with pytest.raises(e.InputError, match="lets A remove J where there is none"):
        e.invasion(staged(), invader="A", set={"birth": -1})


def test_a_competitor_whose_young_need_pairs_is_established_with_them():
    landscape = e.Line(patches=[e.Patch(habitat="a", length=1.3)])
    species = {
        "a": e.Species(diffusion=0.7, reaction="1.2 * j^2 - 0.2 * a - a^3 - a * v", initial=1),
        "j": e.Species(diffusion=0.4, reaction="1.2 * a^2 - 0.2 * j - j^3", initial=1),
        "v": e.Species(diffusion=1.6, reaction="v * (0.6 - v - 0.9 * a)"),
    }
    result = e.outcome(e.Model(landscape=landscape, species=species), competitors=["a", "v"])
    assert result.outcome == "bistable" and result.growth_rates["v"] == pytest.approx(-0.3)


def test_the_derivative_in_a_fecundity_of_zero():
    landscape = e.Line(patches=[e.Patch(habitat="a", length=1.3)])
    species = {
        "adult": e.Species(diffusion=0.7, reaction="0.9 * young - 0.3 * adult"),
        "young": e.Species(diffusion=0.4, reaction="b * adult - 1.7 * young"),
    }
    result = e.sensitivity(e.Model(landscape=landscape, species=species, parameters={"b": 0}), invader="adult")
    assert result.derivatives["b"] == pytest.approx(0.9 / 1.4, rel=1e-4)
