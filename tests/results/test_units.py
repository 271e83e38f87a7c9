"""Units label numbers, and change none."""

import dataclasses

import pytest

import ecotone as e
from ecotone.results.units import individuals, unit_of
from ecotone.scenario.fingerprints import fingerprint

UNITS = {"length": "km", "time": "years", "density": "birds/km", "of": {"r": "per year", "far": "miles"}}
BIRD = e.Model(
    parameters={"L": 1.4, "D": {"wood": 0.7, "farm": 1.9}, "r": {"wood": 1.3, "farm": -0.6}, "p": 0.7},
    landscape=e.Periodic(patches=[e.Patch(habitat="wood", length="L"), e.Patch(habitat="farm", length=2.1)]),
    species={
        "bird": e.Species(
            diffusion="D", reaction="bird * (r - 0.4 * bird)", edges=[e.Edge(between=("wood", "farm"), preference="p")]
        )
    },
    units=UNITS,
)


@pytest.mark.parametrize(
    ("study", "options", "expected"),
    [
        (
            e.invasion,
            {"derived": {"far": "speed / 1.609"}, "reduction": "homogenized", "compare": True},
            {"growth_rate": "per year", "full.speed": "km/year", "decay_rate": "per km", "far": "miles", "x": "km"},
        ),
        (e.steady, {}, {"total.bird": "birds", "mean.bird.wood": "birds/km", "leading_eigenvalue.re": "per year"}),
        (e.threshold, {"parameter": "L", "between": [0.1, 2]}, {"values.0": "km", "scan.growth_rate": "per year"}),
        (
            e.sensitivity,
            {},
            {"derivatives.L": "per year per km", "derivatives.p": "", "fields.sensitivity.bird": "per km"},
        ),
        (e.modes, {"sweep": {"L": [1, 2]}}, {"parameters.D.wood": "km²/year", "parameters.r": "per year"}),
        (e.passage, {"from_": {"a": 0.3}, "to": "farm"}, {"time_to_reach.a": "years", "reach.a": ""}),
    ],
)
def test_each_result_has_its_unit_and_keeps_its_value(study, options, expected):
    labelled, bare = (study(model, **options) for model in (BIRD, dataclasses.replace(BIRD, units={})))
    assert {path: unit_of(labelled.summary(), path) for path in expected} == expected
    assert {unit_of(bare.summary(), path) for path in expected} == {""} and "units" not in bare.summary()
    assert labelled.to_xarray().equals(bare.to_xarray())


@pytest.mark.parametrize(
    ("length", "density", "dimension", "unit", "count"),
    [
        ("km", "owls per km^2", 2, "owls", 1),
        ("m", "owls/ha", 2, "owls/ha × m²", 1e-4),
        ("km", {"u": "owls/m2"}, 2, "owls/m2 × km²", 1e6),
        ("m", "owls/L", 3, "owls/L × m³", 1e3),
        ("km", "owls/km²", 1, "owls/km² × km", None),
        ("km", "cover", 2, "cover × km²", None),
        ("km", {"v": "voles/km²"}, 2, "", None),
    ],
)
def test_a_total_is_a_head_count_only_if_the_units_cancel(length, density, dimension, unit, count):
    summary = {"kind": "simulate", "units": {"length": length, "density": density, "dimension": dimension}}
    assert unit_of(summary, "total.u.last") == unit
    assert individuals(summary, "u") == (count and (pytest.approx(count), "owls"))


@pytest.mark.parametrize(
    ("units", "message"),
    [
        ({"lenght": "km"}, "length"),
        ({"time": "a\nb"}, "units.time.*one line"),
        ({"density": {"brid": "birds/km"}}, "units.density.brid.*bird"),
        ({"of": {"q": "km"}}, "units.of.q.*parameter"),
    ],
)
def test_bad_units_are_refused(units, message):
    with pytest.raises(e.InputError, match=message):
        e.Scenario(landscape=BIRD.landscape, species=BIRD.species, parameters=BIRD.parameters, units=units)


def test_a_run_may_resume_with_other_labels():
    assert fingerprint(BIRD) == fingerprint(dataclasses.replace(BIRD, units={}))
