"""Every full-model number of the periodic reference cases, and whether its error estimate is honest."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pytest

import ecotone as e
from builders import cases, intraguild, periodic, roles

PERIODIC, INTRAGUILD = cases("periodic"), cases("intraguild")
OUTCOMES = {"species_1_wins": "u wins", "species_2_wins": "v wins", "both_extinct": "extinction"}
FRONT_TYPES = {"fig9b-pushed-front": "pushed", "strongly-pushed-front": "pushed", "pushed_front": "pushed"} | {
    "fig9b-bistable-front": "bistable",
    "bistable_front": "bistable",
}
pytestmark = pytest.mark.xdist_group("references")


class Number(NamedTuple):
    label: str
    miss: float
    allowed: float
    estimate: float
    reference_error: float


def number(result, path, true, reference_error, scale=None, tolerance=1e-3):
    assert result.converged, result.warnings
    value, estimate = result.values, result.error
    for key in path:
        value, estimate = value[key], estimate[key]
    allowed = tolerance * (abs(true) if scale is None else scale)
    return Number(str(path), abs(value - true), allowed, estimate, reference_error or 0.0)


def means(result, names, table, error):
    for name, row in zip(names, table, strict=True):
        for habitat, true in zip("abc", row, strict=False):
            yield number(result, ("mean", name, habitat), true, error, max(row))


def front(case, result, true, error):
    assert result.type == FRONT_TYPES.get(case["id"], "pulled")
    return number(result, ["speed"], true, error, tolerance=5e-3)


def periodic_numbers(case):
    model, true, error = periodic(case["parameters"]), case["value"], case["error"]
    names, single = list(model.species), len(model.species) == 1

    def each(key):
        return zip(names, [true[key]] if single else true[key], strict=True) if key in true else ()

    for name, rate in each("principal_eigenvalue"):
        alone = e.invasion(model, invader=name)
        yield number(alone, ["growth_rate"], rate, error["principal_eigenvalue"])
    for name, row in each("steady_patch_means"):
        yield from means(e.steady(model, species=[name]), [name], [row], error["steady_patch_means"])
    if single:
        yield number(alone, ["speed"], true.get("spreading_speed", 0.0), error.get("spreading_speed"))
        if "decay_rate" in true:
            yield number(alone, ["decay_rate"], true["decay_rate"], error["decay_rate"])
        else:
            assert alone.decay_rate is None
        for patch in case.get("options", {}).get("critical_length_of_patches", ()):
            key = f"critical_length_patch_{patch}"
            yield number(
                e.threshold(model, parameter=f"L{patch}", between=[0.05, 10]), ["value"], true[key], error[key]
            )
        return
    outcome = e.outcome(model)
    assert outcome.outcome == OUTCOMES.get(true["outcome"], true["outcome"])
    for name, rate in each("invasion_exponents"):
        yield number(outcome, ["growth_rates", name], rate, error["invasion_exponents"])
    for name, speed in each("linear_invasion_speeds"):
        spread = e.invasion(model, invader=name, residents=list(set(names) - {name}))
        yield number(spread, ["speed"], speed, error["linear_invasion_speeds"])
    if "coexistence_patch_means" in true:
        yield from means(e.steady(model), names, true["coexistence_patch_means"], error["coexistence_patch_means"])
    if "front_speed" in true:
        yield front(case, e.front(model, invader="u", residents=["v"]), true["front_speed"], error["front_speed"])


def uniform_state(model, species, true, error):
    result = e.steady(model, species=species)
    for name, density in zip(("C1", "C2", "R"), true, strict=True):
        if name in species:
            yield number(result, ["mean", name, "a"], density, error)
    return result


def intraguild_numbers(case):
    model, true, error, kind = intraguild(case), case["value"], case["error"], case["kind"]
    if kind.endswith("thresholds"):
        parameter, widest = ("richness", 3) if kind == "patchy_thresholds" else ("K", 20)
        for key in (key for key in true if not key.startswith("homogenized")):
            # The range starts where the resident consumer can live: below that, the invader meets the resource alone.
            residents = roles(key)["residents"]
            start = 0.3 if len(residents) == 1 else 1.001 * true[f"{residents[0]}_into_R"]
            result = e.threshold(model, parameter=parameter, between=[start, widest], **roles(key))
            if true[key] is None:
                assert result.value is None and result.values["values"] == []
            else:
                yield number(result, ["value"], true[key], error[key])
    elif kind == "linear":
        for key in (key for key in true if key.startswith("growth_")):
            result, speed = e.invasion(model, **roles(key[7:])), f"speed_{key[7:]}"
            yield number(result, ["growth_rate"], true[key], error[key])
            yield number(result, ["speed"], true[speed] or 0.0, error[speed])
        for consumer in ("C1", "C2"):
            if state := true[key := f"equilibrium_{consumer}R"]:
                yield from uniform_state(model, [consumer, "R"], state, error[key])
        if true["coexistence"]:
            result = yield from uniform_state(model, ["C1", "C2", "R"], true["coexistence"], error["coexistence"])
            eigenvalue = true["coexistence_eigenvalue"]
            assert result.stable == (eigenvalue[0] < 0) != result.cycles
            for part in (0, 1):
                yield number(result, ["leading_eigenvalue", part], eigenvalue[part], error["coexistence_eigenvalue"])
    elif kind == "patchy_invasion":
        result = e.invasion(model, **roles(case["setup"]["invasion"]))
        yield number(result, ["growth_rate"], true["eigenvalue"], error["eigenvalue"])
        yield number(result, ["speed"], true["speed"] or 0.0, error["speed"])
        for name, means_by_habitat in result.resident_mean.items():
            expected = true["resident_mean"][list(model.species).index(name)]
            assert np.mean(list(means_by_habitat.values())) == pytest.approx(expected, rel=1e-3)
    elif kind == "patchy_coexistence":
        result = e.steady(model)
        yield from means(
            result, model.species, zip(true["mean_patch1"], true["mean_patch2"], strict=True), error["mean_patch1"]
        )
        yield number(result, ["leading_eigenvalue", 0], true["stability"], error["stability"])
    elif kind == "front":
        invader = case["setup"]["invader"]
        result = e.front(model, invader=invader, residents=["C1" if invader == "C2" else "C2", "R"])
        yield front(case, result, true["asymptotic_speed"], error["asymptotic_speed"])
        yield number(result, ["linear_speed"], true["linear_speed"] or 0.0, error["linear_speed"])
    elif kind == "hopf":
        result = e.continuation(model, parameter="gamma", between=case["setup"]["bracket"])
        assert [point["kind"] for point in result.points] == ["hopf"]
        yield number(result, ["stable_until"], true["gamma"], error["gamma"], scale=1, tolerance=1e-4)
        yield number(result, ["points", 0, "frequency"], true["frequency"], error["frequency"], scale=1, tolerance=1e-4)


CASES = [
    *PERIODIC,
    *(n for n, case in INTRAGUILD.items() if case["kind"] not in ("plateau", "reversal", "homogenized")),
]


@functools.cache
def numbers(name):
    return list(periodic_numbers(PERIODIC[name]) if name in PERIODIC else intraguild_numbers(INTRAGUILD[name]))


LONG = [name for name in CASES if name in INTRAGUILD and name.endswith(("front", "thresholds", "printed", "chemostat"))]


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in LONG)) for name in CASES])
def test_default_settings_meet_the_tolerance(name):
    assert numbers(name)
    assert [found for found in numbers(name) if not found.miss <= found.allowed] == []


@pytest.mark.parametrize(("left_out", "least"), [(LONG, 200), pytest.param((), 300, marks=pytest.mark.slow)])
def test_true_errors_are_within_three_times_the_estimates(left_out, least):
    found = [each for name in CASES if name not in left_out for each in numbers(name)]
    share = np.mean([each.miss <= 3 * each.estimate + each.reference_error for each in found])
    print(f"{share:.1%} of {len(found)} numbers")
    assert len(found) > least and share >= 0.95


@pytest.mark.parametrize("name", [name for name, case in PERIODIC.items() if len(case["parameters"]["species"]) == 1])
def test_a_tight_tolerance_gives_six_digits(name):
    true = PERIODIC[name]["value"]
    result = e.invasion(periodic(PERIODIC[name]["parameters"]), numerics={"tolerance": 1e-7})
    assert result.converged
    assert result.growth_rate == pytest.approx(true["principal_eigenvalue"], rel=1e-6)
    assert result.speed == pytest.approx(true.get("spreading_speed", 0.0), rel=1e-6)


@pytest.mark.slow
def test_a_simulated_front_arrives_on_time():
    case = INTRAGUILD["fig6_front"]
    setup, model = case["setup"], intraguild(case)
    release = f"where(x < {setup['width']}, {setup['amplitude']} * cos(pi * x / {2 * setup['width']})^2, 0)"
    initial = {"C1": "steady", "R": "steady", "C2": release}
    line = replace(
        model,
        landscape=e.Line(patches=model.landscape.patches, repeat=260),
        species={name: replace(species, initial=initial[name]) for name, species in model.species.items()},
    )
    times, stations = case["value"]["arrival_times"], dict(zip(("near", "far"), setup["stations"], strict=True))
    result = e.simulate(line, times=[times[0], setup["t_end"] + 1], probes=stations, arrival=setup["level"])
    assert result.probes["near"]["C2"][0] == pytest.approx(setup["level"], rel=5e-3)
    assert [result.arrival_times[station]["C2"] for station in stations] == pytest.approx(times, rel=1e-3)
