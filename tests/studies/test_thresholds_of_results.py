"""Thresholds of any study's results, against closed forms."""

import math
from dataclasses import replace

import pytest

import ecotone as e


def uniform(kind=e.Periodic, reaction="u * (r - u)", **species):
    return e.Model(
        landscape=kind(patches=[e.Patch(habitat="a", length="L")]),
        species={"u": e.Species(diffusion="D", reaction=reaction, initial=0.1, **species)},
        parameters={"L": 2.3, "D": 0.7, "r": 1.3},
    )


def holds(result, true):
    assert result.converged, result.warnings
    assert abs(result.value - true) <= 3 * result.error["value"] <= 3e-3 * abs(true)


def test_the_diffusion_for_a_given_speed():
    result = e.threshold(uniform(), of={"kind": "invasion"}, result="speed - 3", parameter="D", between=[0.1, 5])
    holds(result, 9 / 4 / 1.3)
    assert not result.warnings


def test_a_result_that_is_zero_over_a_stretch_has_its_threshold_where_that_ends():
    model = uniform(e.Line, boundary="absorbing")
    result = e.threshold(model, of={"kind": "steady"}, result="total.u", parameter="L", between=[1, 4])
    holds(result, math.pi * math.sqrt(0.7 / 1.3))


def test_the_inner_studys_own_keys_follow_the_parameter():
    model = replace(uniform(), parameters={**uniform().parameters, "T": 1.0, "goal": 1.1})
    of = {"kind": "simulate", "until": "T", "frames": 2, "derived": {"end": "mean.u.a.last"}}
    result = e.threshold(model, of=of, result="end - goal", parameter="T", between=[0.5, 6])
    holds(result, math.log(1.1 / 0.2 * 1.2 / 0.1) / 1.3)
    assert not result.warnings


def test_every_root_is_found_and_undefined_stretches_are_reported():
    asked = "sqrt(r - 1) * (r - 1.01) * (r - 2) * (r - 2.05)"
    result = e.threshold(uniform(), of={"kind": "formula"}, result=asked, parameter="r", between=[0.2, 3])
    assert result.all_values == pytest.approx([1.01, 2, 2.05], rel=1e-4)
    assert "has no value at" in result.warnings[0]


def test_no_root_and_a_jump_are_said():
    ask = {"of": {"kind": "formula"}, "parameter": "r", "between": [1, 3]}
    none, jump = (e.threshold(uniform(), result=text, **ask) for text in ("r", "(r > 1.7) - 0.5"))
    assert none.value is None and "does not change sign" in none.warnings[0]
    assert jump.value == pytest.approx(1.7, rel=1e-4) and "jumps" in jump.warnings[0]


def test_sweeps_and_reductions_reach_the_inner_study():
    ask = {"of": {"kind": "invasion"}, "result": "speed - 3", "parameter": "D", "between": [0.1, 5]}
    points = e.threshold(uniform(), sweep={"r": [1, 2]}, reduction="homogenized", **ask)["sweep"]
    assert [point["value"] for point in points] == pytest.approx([9 / 4, 9 / 8], rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"of": None}, "of: is missing"),
        ({"result": None}, "result: is missing"),
        ({"result": "sped"}, "result: 'sped' is neither.*'speed'"),
        ({"invader": "u"}, "invader: has no meaning beside"),
        ({"of": {"kind": "invasion", "invader": "v"}}, "of.invader"),
        ({"of": {"kind": "invasion", "sweep": {"r": [1]}}}, "of.sweep"),
        ({"of": {"kind": "invasion", "set": {"D": 1}}}, "chooses D itself"),
        ({"of": {"kind": "simulate", "until": 1}, "result": "total.u"}, "result: is a list"),
    ],
)
def test_mistakes(keys, message):
    ask = {"of": {"kind": "invasion"}, "result": "speed - 3", "parameter": "D", "between": [0.1, 5]}
    with pytest.raises(e.InputError, match=message):
        e.threshold(uniform(), **ask | keys)
