"""Units label numbers, and change none but totals, which count individuals."""

import dataclasses
import json

import numpy as np
import pytest

import ecotone as e
from ecotone.results.units import individuals, unit_of
from ecotone.scenario.fingerprints import fingerprint
from fits import table
from rasters import saved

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
def test_a_stored_total_that_was_not_counted_keeps_its_unit(length, density, dimension, unit, count):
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


HECTARE = e.Model(
    landscape=e.Plane(size=(400, 500), background="wood"),
    species={"bird": e.Species(diffusion=2e4, reaction="0.5 * bird * (1 - bird / K)", initial=0.3)},
    parameters={"K": 2},
    units={"length": "m", "density": "birds/ha"},
)


@pytest.mark.parametrize(("density", "birds"), [("birds/ha", 40), ("birds per 100 m²", 4000), ("birds/km2", 0.4)])
def test_a_total_is_one_head_count_everywhere(density, birds):
    model = dataclasses.replace(HECTARE, units={"length": "m", "density": density})
    result = e.steady(model, derived={"pairs": "total.bird / 2"})
    assert (result.total["bird"], result["pairs"]) == pytest.approx((birds, birds / 2))
    assert f"a total of {birds:,g} birds" in result.conclusion and unit_of(result.summary(), "total.bird") == "birds"
    branch = e.continuation(model, parameter="K", between=[2, 3])
    assert branch.branch["total"]["bird"][-1] == pytest.approx(1.5 * birds)
    swept = e.simulate(model, times=[0], sweep={"K": [1, 2]}, reduction="compartments", compare=True)["sweep"][0]
    assert [*swept["total"]["bird"], *swept["full"]["total"]["bird"]] == pytest.approx([0.15 * birds] * 2)


@pytest.mark.parametrize("from_data", [False, True])
def test_a_quadrat_s_count_is_a_head_count_too(tmp_path, from_data):
    land = e.Map(file=saved(tmp_path, np.ones((20, 14), int)), other="a")
    box = [400_010, 400_210, 299_700, 299_900]  # of 4 ha
    rows = [[0, *box, 8]] * from_data + [[1, *box, count] for count in (23, 25)]
    bird = e.Species(diffusion=2e4, reaction="r * bird", initial="data" if from_data else 2)
    model = e.Model(landscape=land, species={"bird": bird}, parameters={"r": 1}, units={"density": "birds/ha"})
    data = table(tmp_path, ["time", "x0", "x1", "y0", "y1", "n"], rows)
    keys = {"noise": "poisson", "starts": 1, "unknowns": {"r": [-9, 9]}}
    assert e.fit(model, data=data, observe={"n": "bird"}, **keys).estimate["r"] == pytest.approx(np.log(3), rel=1e-3)


def test_a_sweep_that_counted_otherwise_is_not_mixed_in(tmp_path):
    scenario = e.Scenario(**vars_of(HECTARE), studies={"s": {"kind": "steady", "sweep": {"K": [1, 2]}}})
    e.run(scenario, tmp_path, plots=False, quiet=True)
    ledger = json.loads((tmp_path / ".ecotone.json").read_text())
    (tmp_path / ".ecotone.json").write_text(json.dumps(ledger | {"finished": []}))
    point = {"parameters": {"K": 1.0}, "total": {"bird": 2e5}, "converged": True, "warnings": [], "stable": True}
    (tmp_path / "checkpoint" / "s").mkdir(parents=True)
    (tmp_path / "checkpoint/s/points-0.jsonl").write_text(json.dumps({"format": 2, "index": 0, "point": point}) + "\n")
    points = e.run(scenario, tmp_path, resume=True, plots=False, quiet=True)["studies"]["s"]["sweep"]
    assert [point["total"]["bird"] for point in points] == pytest.approx([20, 40])


def test_a_map_with_a_coordinate_system_is_in_metres(tmp_path):
    landscape = e.Map(file=saved(tmp_path, np.ones((5, 4), int), crs="EPSG:27700"), other="wood")
    model = dataclasses.replace(HECTARE, landscape=landscape, units={"density": "birds/ha"})
    assert e.steady(model).total["bird"] == pytest.approx(2.4, rel=1e-3)
    in_km = vars_of(model) | {"units": {"length": "km"}, "studies": {"s": {"kind": "steady"}}}
    with pytest.raises(e.InputError, match=r"units\.length: .* in metres"):
        e.run(e.Scenario(**in_km), tmp_path / "out", quiet=True)


def vars_of(model):
    return {key: getattr(model, key) for key in ("landscape", "species", "parameters", "units")}
