"""Branches of steady states whose bifurcations are known exactly."""

import math

import pytest

import ecotone as e

POND = e.Network(patches=[e.NetworkPatch(habitat="a")])


def on_a_line(length, parameters, **species):
    landscape = e.Line(patches=[e.Patch(habitat="a", length=length)])
    return e.Model(landscape=landscape, species={n: e.Species(**s) for n, s in species.items()}, parameters=parameters)


def found(result):
    assert result.converged
    return [point["kind"] for point in result.points], [point["value"] for point in result.points]


@pytest.mark.parametrize("between", [[2, 0.5], [5, 0.2], [2.5, 1]])
def test_a_predator_dies_out_as_the_capacity_falls(between):
    species = {
        "n": e.Species(reaction="n * (1 - n / K) - n * p / (1 + n)", initial=1),
        "p": e.Species(reaction="n * p / (1 + n) - 0.5 * p", initial=0.5),
    }
    result = e.continuation(
        e.Model(landscape=POND, species=species, parameters={"K": 2}), parameter="K", between=between
    )
    expected = [3.0] * (between[0] > 3) + [1.0] * (between[1] < 1)
    assert found(result)[1] == pytest.approx(expected, rel=1e-5)
    assert result.branch["value"][-1] == pytest.approx(between[1], rel=1e-5)
    assert result.stable_until == (pytest.approx(1, rel=1e-5) if between[1] < 1 else None)


def test_both_folds_of_the_budworm():
    reaction = "r * u * (1 - u / 10) - u^2 / (1 + u^2)"
    model = on_a_line(0.5, {"r": 0.1}, u={"diffusion": 0.7, "reaction": reaction, "initial": 0.1})
    kinds, values = found(e.continuation(model, parameter="r", between=[0.1, 1]))
    assert kinds == ["fold", "fold"] and values == pytest.approx([0.559525, 0.383971], rel=1e-5)


def test_the_leak_that_a_population_cannot_bear():
    species = {"diffusion": 1, "reaction": "u * (1 - u)", "boundary": e.Leak(leak="q"), "initial": 1}
    result = e.continuation(on_a_line(1, {"q": 0}, u=species), parameter="q", between=[0, 100])
    assert found(result) == (["branch"], pytest.approx([math.tan(0.5)], rel=1e-4))


def test_a_harvest_ends_in_a_fold_and_then_in_negative_densities():
    model = on_a_line(0.5, {"h": 0}, u={"diffusion": 0.7, "reaction": "u * (1 - u) - h", "initial": 1})
    result = e.continuation(model, parameter="h", between=[-1, 1])
    assert found(result) == (["fold"], pytest.approx([0.25], rel=1e-5))
    assert "turns negative" in result.warnings[0] and min(result.branch["total"]["u"]) >= 0


def test_every_turing_mode_is_found():
    model = on_a_line(
        5,
        {"d": 1},
        u={"diffusion": 0.03, "reaction": "0.1 - u + u^2 * v", "initial": 1},
        v={"diffusion": "d", "reaction": "0.9 - u^2 * v", "initial": 0.9},
    )
    # The Jacobian at (1, 0.9) is [[0.8, 1], [-1.8, -1]].
    waves = [(n * math.pi / 5) ** 2 for n in range(1, 9)]
    exact = sorted(d for k in waves if 0.1 < (d := (1.8 / (0.8 - 0.03 * k) - 1) / k) < 1)
    kinds, values = found(e.continuation(model, parameter="d", between=[0.1, 1]))
    assert len(exact) > 4 and set(kinds) == {"branch"} and values == pytest.approx(exact, rel=1e-3)


def test_a_population_dies_out_in_one_sealed_patch_after_the_other():
    landscape = e.Line(patches=[e.Patch(habitat="a", length=0.6), e.Patch(habitat="b", length=0.4)])
    reaction = {"a": "u * (1.1 - h - u)", "b": "u * (2.3 - h - u)"}
    species = e.Species(diffusion=0.7, reaction=reaction, edges=[e.Edge(between=("a", "b"), permeability=0)])
    model = e.Model(landscape=landscape, species={"u": species}, parameters={"h": 0})
    result = e.continuation(model, parameter="h", between=[0, 3])
    assert found(result)[1] == pytest.approx([1.1, 2.3], rel=1e-5) and all(result.branch["stable"])
