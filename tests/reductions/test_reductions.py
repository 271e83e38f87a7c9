"""Networks, and their aggregated limit; periodic landscapes, and their homogenized limit."""

import math
from dataclasses import replace

import numpy as np
import pytest
import sympy

import ecotone as e
from builders import cases, intraguild, periodic, roles, two_patches

PERIODIC, INTRAGUILD = cases("periodic"), cases("intraguild")
NETWORKS = {name: case for name, case in cases("two_patch").items() if "epsilon" in case["parameters"]}
OUTCOMES = {"species_1_wins": "u wins", "species_2_wins": "v wins", "both_extinct": "extinction"}
HOMOGENIZED, AGGREGATED = {"reduction": "homogenized"}, {"reduction": "aggregated"}


def close(value):
    return pytest.approx(np.array(value, dtype=float), rel=1e-8, abs=1e-11)


def table(by_species):
    return np.array([list(row.values()) if isinstance(row, dict) else row for row in by_species.values()])


def coefficients(result, name):
    """Of a species' reduced per-capita rate: the constant, then the factor of each species."""
    symbols = sympy.symbols(list(result.reaction))
    rate = sympy.Poly(sympy.cancel(sympy.sympify(result.reaction[name]) / sympy.Symbol(name)), *symbols)
    return [float(rate.coeff_monomial(monomial)) for monomial in (1, *symbols)]


def competition(result):
    (r1, b1, c1), (r2, c2, b2) = coefficients(result, "u"), coefficients(result, "v")
    return [c1 * r2 / (b2 * r1), c2 * r1 / (b1 * r2)]


@pytest.mark.parametrize("name", NETWORKS)
def test_two_patches(name):
    case = NETWORKS[name]
    model, true, times = two_patches(case["parameters"]), case["value"], case["options"]["times"]
    for species, densities in zip("uv", true["steady_alone"], strict=True):
        assert table(e.steady(model, species=[species]).patches)[0] == close(densities)
    for prefix, options in (("", {}), ("aggregated_", AGGREGATED)):
        outcome = e.outcome(model, **options)
        assert table(outcome.growth_rates) == close(true[f"{prefix}invasion_exponents"])
        assert outcome.outcome == OUTCOMES.get(true[f"{prefix}outcome"], true[f"{prefix}outcome"])
    assert table(e.steady(model).mean) == close(true["end_state"])
    assert table(e.steady(model, **AGGREGATED).total) == close(true["aggregated_end_totals"])
    assert competition(e.reduce(model, **AGGREGATED)) == close(true["aggregated_competition"])
    assert table(e.simulate(model, times=times).mean).transpose(2, 0, 1) == pytest.approx(
        np.array(true["states"]), abs=1e-3
    )
    totals = table(e.simulate(model, times=times, **AGGREGATED).total).T
    assert totals == pytest.approx(np.array(true["aggregated_totals"]), abs=1e-3)
    if critical := case["options"].get("critical_epsilon"):
        options = {"invader": "u", "residents": ["v"], "parameter": "epsilon", "between": critical["bracket"]}
        assert e.threshold(model, **options).value == close(true["critical_epsilon"])


def three_patches():
    patches = [
        e.NetworkPatch(habitat=h, size=size, name=name)
        for name, h, size in (("p", "a", 2), ("q", "b", 0.5), ("s", "a", 3))
    ]
    routes = [
        e.Migration(from_=a, to=b, rate=f"{rate} / epsilon")
        for a, b, rate in (("p", "q", 1.3), ("q", "s", 0.4), ("s", "p", 2.1))
    ]
    species = e.Species(
        reaction={"a": "u * (1 - u) / (1 + u^2)", "b": "-0.1 * u"}, initial={"a": 0.2, "b": 0}, migration=routes
    )
    return e.Model(landscape=e.Network(patches=patches), species={"u": species}, parameters={"epsilon": 1})


def test_migration_keeps_individuals_between_patches_of_different_sizes():
    model = three_patches()
    result = e.simulate(replace(model, species={"u": replace(model.species["u"], reaction=0)}), times=[1, 50])
    shares = np.array([1 / 1.3, 1 / 0.4, 1 / 2.1]) / (1 / 1.3 + 1 / 0.4 + 1 / 2.1)
    assert result.total["u"] == pytest.approx([1, 1], rel=1e-10)
    assert [series[1] for series in result.patches["u"].values()] == pytest.approx(shares / [2, 0.5, 3], rel=1e-6)


def test_the_full_model_tends_to_the_aggregated_one_like_epsilon():
    epsilons = [1e-2, 1e-3, 1e-4]
    points = e.steady(three_patches(), compare=True, sweep={"epsilon": epsilons}, **AGGREGATED).sweep
    gaps = [abs(point["difference"]["patches"]["u"]["q"]) for point in points]
    assert np.polyfit(np.log(epsilons), np.log(gaps), 1)[0] == pytest.approx(1, abs=0.02)


def test_migration_a_million_times_faster_than_growth():
    case = NETWORKS["fig5"]
    model, true = two_patches(case["parameters"] | {"epsilon": 1e-7}), case["value"]
    result = e.simulate(model, times=case["options"]["times"])
    assert result.converged and pytest.approx(np.array(true["aggregated_totals"]), abs=1e-3) == table(result.total).T
    assert table(e.outcome(model).growth_rates) == pytest.approx(true["aggregated_invasion_exponents"], abs=1e-7)
    assert table(e.steady(model).total) == pytest.approx(true["aggregated_end_totals"], rel=1e-6)


@pytest.mark.parametrize("name", [name for name, case in PERIODIC.items() if "homogenized_diffusion" in case["value"]])
def test_homogenized_competitors(name):
    model, true = periodic(PERIODIC[name]["parameters"]), PERIODIC[name]["value"]
    reduced, names = e.reduce(model, **HOMOGENIZED), list(model.species)
    assert table(reduced.diffusion) == close(np.ravel(true["homogenized_diffusion"]))
    assert [coefficients(reduced, species)[0] for species in names] == close(np.ravel(true["homogenized_growth"]))
    speeds = [e.invasion(model, invader=s, residents=list(set(names) - {s}), **HOMOGENIZED).speed for s in names]
    assert speeds == close(np.ravel(true["homogenized_speed"]))
    if "homogenized_competition" in true:
        assert competition(reduced) == close(true["homogenized_competition"])
    if outcome := true.get("homogenized_outcome"):
        assert e.outcome(model, **HOMOGENIZED).outcome == OUTCOMES.get(outcome, outcome)


def test_homogenized_intraguild_coefficients():
    case = INTRAGUILD["fig9_homogenized"]
    reduced, t = e.reduce(intraguild(case), **HOMOGENIZED), case["value"]
    assert table(reduced.diffusion) == close([t["D1"], t["D2"], t["DR"]])
    assert coefficients(reduced, "C1") == close([-t["delta1"], 0, -t["alpha"], t["b1"]])
    assert coefficients(reduced, "C2") == close([-t["delta2"], t["beta"], 0, t["b2"]])
    assert coefficients(reduced, "R") == close([t["r"], -t["a1"], -t["a2"], -t["r"] / t["K"]])


@pytest.mark.parametrize("name", ["fig10_prey_printed", "fig10_prey", "fig10_predator"])
def test_homogenized_intraguild_invasions(name):
    case = INTRAGUILD[name]
    result = e.invasion(intraguild(case), **roles(case["setup"]["invasion"]), **HOMOGENIZED)
    assert [result.growth_rate, result.speed] == close(
        [case["value"]["homogenized_eigenvalue"], case["value"]["homogenized_speed"] or 0]
    )


@pytest.mark.parametrize("name", ["fig10_thresholds", "fig12_thresholds"])
@pytest.mark.slow
def test_homogenized_intraguild_thresholds(name):
    for key, true in INTRAGUILD[name]["value"].items():
        if key.startswith("homogenized_"):
            options = {"parameter": "richness", "between": [0.97 * true, 1.2 * true], **roles(key[12:])}
            assert e.threshold(intraguild(INTRAGUILD[name]), **options, **HOMOGENIZED).value == close(true)


def test_the_full_model_tends_to_the_homogenized_one_like_the_square_of_the_patch_size():
    patches = [e.Patch(habitat=h, length=f"{length} * size") for h, length in zip("abc", (1, 0.5, 2), strict=True)]
    species = e.Species(
        diffusion={"a": 0.7, "b": 3, "c": "0.4 + 0.1 * x / size"},
        reaction={"a": "1.3 * u * (1 - u) / (1 + u)", "b": "-0.6 * u", "c": "u * (0.3 - u / (1 + x / size))"},
        affinity={"a": 2, "b": 0.5, "c": 1.2},
        edges=[e.Edge(between=("b", "a"), permeability="1.5 / size")],
    )
    model, sizes = (
        e.Model(landscape=e.Periodic(patches=patches), species={"u": species}, parameters={"size": 1}),
        [0.2, 0.1, 0.05],
    )
    options = {"compare": True, "sweep": {"size": sizes}, "numerics": {"tolerance": 1e-7}, **HOMOGENIZED}
    spreads, states = e.invasion(model, **options).sweep, e.steady(model, **options).sweep
    for gaps in (
        [point["difference"]["growth_rate"] for point in spreads],
        [point["difference"]["speed"] for point in spreads],
        [point["difference"]["mean"]["u"]["c"] for point in states],
    ):
        assert np.polyfit(np.log(sizes), np.log(np.abs(gaps)), 1)[0] == pytest.approx(2, abs=0.1)


def test_a_homogenized_line_reports_the_full_models_densities():
    patches = [
        e.Patch(habitat=habitat, length=length) for habitat, length in zip("aba", (0.03, 0.04, 0.03), strict=True)
    ]
    species = e.Species(
        diffusion={"a": 0.7, "b": 1.8}, affinity={"a": 1, "b": 3}, initial="exp(-x)", boundary={"right": {"leak": 0.4}},
        reaction={"a": "u * (1.3 - 0.1 * x - u)", "b": "-0.1 * u"},
    )  # fmt: skip
    model = e.Model(landscape=e.Line(patches=patches, repeat=60), species={"u": species})
    result = e.simulate(model, times=[2, 12], probes={"in b": 3.05}, compare=True, **HOMOGENIZED)
    assert table(result.mean) == pytest.approx(table(result.full["mean"]), rel=0.02)
    assert result.probes["in b"]["u"] == pytest.approx(result.full["probes"]["in b"]["u"], rel=0.02)


def test_the_comparison_flags_a_wrong_outcome():
    result = e.outcome(periodic(PERIODIC["fig9b-pushed-front"]["parameters"]), compare=True, **HOMOGENIZED)
    assert (result.outcome, result.full["outcome"], result.agrees) == ("bistable", "u wins", False)
    assert "predicts another outcome" in result.warnings[0]
    assert result.difference["growth_rates"]["u"] == result.growth_rates["u"] - result.full["growth_rates"]["u"]


def test_drift_cannot_be_homogenized():
    with pytest.raises(e.InputError, match="drift"):
        e.reduce(periodic(PERIODIC["three-patches-drift"]["parameters"]), **HOMOGENIZED)


def test_the_reduced_scenario_runs(tmp_path):
    model = periodic(PERIODIC["fig2a-coexistence"]["parameters"])
    (tmp_path / "reduced.toml").write_text(e.reduce(model, **HOMOGENIZED).scenario)
    assert e.steady(e.load(tmp_path / "reduced.toml")).mean["v"]["a"] == close(
        e.steady(model, **HOMOGENIZED).mean["v"]["a"]
    )


def square(x, y):
    return e.Shape(habitat="in", rectangle=(x, y, x + 1, y + 1))


S_IN, S_OUT = 0.7 * 5, 0.6
OBNOSOV, KELLER = S_OUT * math.sqrt((S_OUT + 3 * S_IN) / (3 * S_OUT + S_IN)), math.sqrt(S_IN * S_OUT)


@pytest.mark.parametrize(
    ("shapes", "along", "across"),
    [
        ([square(0, 0), square(1, 0)], (S_IN + S_OUT) / 2, 2 / (1 / S_IN + 1 / S_OUT)),
        ([square(0, 0), square(1, 1)], KELLER, KELLER),
        ([square(0.5, 0.5)], OBNOSOV, OBNOSOV),
    ],
    ids=["stripes", "checkerboard", "squares"],
)
def test_homogenized_tensors(shapes, along, across):
    species = e.Species(diffusion={"in": 0.7, "out": 0.6}, affinity={"in": 5, "out": 1}, reaction="0.3 * u * (1 - u)")
    model = e.Model(
        landscape=e.Plane(size=(2, 2), background="out", shapes=shapes, periodic=True), species={"u": species}
    )
    result, true = e.reduce(model, **HOMOGENIZED), np.diag([along, across]) / (1 + len(shapes))
    miss = abs(np.array(result.diffusion["u"]) - true)
    assert (
        result.converged
        and miss.max() < 1e-3 * true.max()
        and (miss <= 3 * np.array(result.error["diffusion"]["u"])).all()
    )
    speed = e.invasion(model, direction=30, envelope=1, **HOMOGENIZED).speed
    assert speed == pytest.approx(2 * math.sqrt(0.3 * (0.75 * true[0, 0] + 0.25 * true[1, 1])), rel=2e-3)


def test_continuation_turns_at_folds_and_passes_on_at_extinction():
    one = e.Network(patches=[e.NetworkPatch(habitat="a")])
    model = e.Model(
        landscape=one,
        species={"u": e.Species(reaction="c - (u - 3)^3 + p * (u - 3)", initial=1)},
        parameters={"p": 3, "c": 0},
    )
    result = e.continuation(model, parameter="c", between=[-4, 4])
    assert [(point["kind"], point["value"]) for point in result.points] == [
        ("fold", pytest.approx(2)),
        ("fold", pytest.approx(-2)),
    ]
    assert result.stable_until == pytest.approx(2) and result.branch["stable"][-1] and not all(result.branch["stable"])

    logistic = replace(model, species={"u": e.Species(reaction="u * (1.3 - c - u)")})
    result = e.continuation(logistic, parameter="c", between=[0, 2])
    assert [(point["kind"], point["value"]) for point in result.points] == [("branch", pytest.approx(1.3))]
    assert result.branch["total"]["u"] == pytest.approx(np.maximum(1.3 - np.array(result.branch["value"]), 0), abs=1e-6)
    assert result.stable_until == pytest.approx(1.3)
