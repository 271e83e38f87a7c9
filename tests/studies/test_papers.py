"""What the papers say their figures show, asserted on the bundled scenarios' own studies."""

import dataclasses
import functools
import json
import math
import subprocess
import sys

import numpy as np
import pytest

import ecotone
from builders import cases
from ecotone.analysis.run import run_study
from ecotone.scenario.bundled import bundled

approx = pytest.approx
TWO_PATCH, INTRAGUILD, CORRIDOR, PERIODIC = map(cases, ("two_patch", "intraguild", "corridor", "periodic"))
load = functools.cache(ecotone.load)


def run(scenario, name, at=None, **changes):
    """A study's summary. `at` sets further parameters, and replaces the sweep."""
    study = load(scenario).study(name)
    if at is not None:
        changes = {"set": {**study.set, **at}, "sweep": {}} | changes
    result = run_study(load(scenario).model, dataclasses.replace(study, **changes))
    assert result.converged, result.warnings
    return result.summary()


def along(scenario, name, key, at=None, **sweep):
    """One result at each point of another sweep."""
    points = run(scenario, name, at or {}, sweep=sweep)["sweep"]
    return [functools.reduce(lambda tree, step: tree[step], key.split("."), point) for point in points]


def rises(values):
    return bool(np.all(np.diff(values) > 0))


def falls(values):
    return rises(values[::-1])


# Maciel and Lutscher (2013)


@pytest.mark.parametrize(("edge", "name"), list(enumerate(["continuous", "discontinuous-1", "discontinuous-2"])))
def test_maciel2013_three_edge_conditions(edge, name):
    expected = PERIODIC[f"slides-{name}"]["value"]
    means = run("maciel2013", name)["mean"]["u"]
    assert [means["good"], means["poor"]] == approx(expected["steady_patch_means"], rel=1e-3)
    assert run("maciel2013", "speed-length", {"edge": edge})["speed"] == approx(expected["spreading_speed"], rel=1e-3)


@pytest.mark.parametrize(("name", "point"), [("growth", {"Eb": -1}), ("length", {"L1": 0.7}), ("diffusion", {"Db": 5})])
def test_maciel2013_persistence_boundaries_solve_the_characteristic_equations(name, point):
    p = {"L1": 0.5, "Eb": -0.5, "Db": 2} | point
    k = p["Db"] ** (np.arange(3) / 2)
    exact = 2 * np.sqrt(-p["Db"] / p["Eb"]) * np.arctanh(k * np.tan(p["L1"] / 2) / np.sqrt(-p["Eb"] * p["Db"]))
    assert along("maciel2013", f"persistence-{name}", "value", point, edge=[0, 1, 2]) == approx(exact, rel=1e-3)


def test_maciel2013_only_diffusion_sets_the_conditions_apart_in_trend():
    for edge in range(3):
        assert rises(along("maciel2013", "speed-growth", "speed", {"edge": edge}, Eb=[-0.5, 0, 0.5]))
        assert falls(along("maciel2013", "speed-length", "speed", {"edge": edge}, L2=[0.5, 1, 1.5]))
    fast = along("maciel2013", "speed-diffusion", "speed", {"Db": 30}, edge=[0, 1, 2])
    assert min(fast[1:]) > 1.5 * fast[0]


def test_maciel2013_wave_repeats_itself_from_period_to_period():
    speed = run("maciel2013", "speed-length", {"L1": 2, "L2": 2, "Db": 3})["speed"]
    probes = {"here": 49, "next": 53}
    found = run(
        "maciel2013-wave", "discontinuous-2", until=None, frames=None, times=[28, 28 + 4 / speed], probes=probes
    )
    here, further = found["probes"]["here"]["u"], found["probes"]["next"]["u"]
    assert here[1] > 1.2 * here[0]
    assert further[1] == approx(here[0], rel=0.1)  # A young pulled front is still a little slow.


# Maciel and Lutscher (2018)

INVADER, RESIDENT, BOTH, EITHER = "invader wins", "resident wins", "coexistence", "bistable"


@pytest.mark.parametrize(("panel", "stronger"), [("a", RESIDENT), ("b", INVADER)])
def test_maciel2018_figs_1_and_3_unlike_movement_gives_coexistence(panel, stronger):
    for key in ("outcome", "full.outcome"):
        expected = [stronger, BOTH, BOTH, stronger]
        assert along("maciel2018", f"fig1{panel}", key, D22=[0.2, 5], D12=[0.2, 5]) == expected
        assert along("maciel2018", f"fig3{panel}", key, alpha2=[0.15, 0.85], alpha1=[0.15, 0.85]) == expected


@pytest.mark.parametrize(
    ("figure", "sweep"), [("fig2", {"D22": [0.12, 1, 9]}), ("fig4", {"alpha2": [0.05, 0.5, 0.95]})]
)
def test_maciel2018_figs_2_and_4_spread_is_slowest_among_evenly_moving_residents(figure, sweep):
    low, middle, high = along("maciel2018", f"{figure}a", "speed", **sweep)
    assert middle == 0 < min(low, high)
    low, middle, high = along("maciel2018", f"{figure}b", "speed", **sweep)
    assert 0 < middle < min(low, high)
    assert along("maciel2018", f"{figure}b", "full.speed", **sweep) == approx([low, middle, high], rel=0.03)


def test_maciel2018_fig_2_fronts_move_at_the_homogenized_speed():
    front = run("maciel2018", "fig2b-fronts", {"D22": 7})
    assert front["measured_speed"] == approx(run("maciel2018", "fig2b", {"D22": 7})["speed"], rel=0.03)


def test_maciel2018_fig_5_poor_patches_let_the_weaker_win():
    assert along("maciel2018", "fig5a", "outcome", {"K": 0.1}, D22=[0.1]) == [INVADER]
    assert along("maciel2018", "fig5a", "outcome", {"K": 0.9}, D22=[0.1, 1, 10]) == [BOTH, RESIDENT, BOTH]
    window = along("maciel2018", "fig5b", "outcome", {"K": 0.1}, D22=[1.7, 1.9, 5.4, 5.7])
    assert [outcome == RESIDENT for outcome in window] == [False, True, True, False]


@pytest.mark.parametrize(("panel", "between"), [("a", BOTH), ("b", EITHER)])
@pytest.mark.slow
def test_maciel2018_figs_6_and_7_the_weaker_of_similar_competitors_can_win(panel, between):
    values = np.linspace(2, 4, 11).tolist()
    outcomes = along("maciel2018-similar", f"fig6{panel}", "outcome", D22=values)
    assert list(dict.fromkeys(outcomes)) == [RESIDENT, between, INVADER]
    forward, back = (along("maciel2018-similar", f"fig7{panel}{way}", "speed", D22=values) for way in ("", "-back"))
    names = {(True, True): BOTH, (True, False): INVADER, (False, True): RESIDENT, (False, False): EITHER}
    assert [names[one > 0, other > 0] for one, other in zip(forward, back, strict=True)] == outcomes


@pytest.mark.parametrize(
    ("panel", "between", "homogenized", "full"),
    [("a", BOTH, (1.111, 1.333), (1.143, 1.446)), ("b", EITHER, (1.125, 1.250), (1.161, 1.329))],
)
@pytest.mark.slow
def test_maciel2018_fig_8_borders_among_sinks(panel, between, homogenized, full):
    assert run("maciel2018-sinks", f"fig8{panel}", {"D12": 0.3, "D22": 0.3})["outcome"] == "extinction"
    for key, borders in (("outcome", homogenized), ("full.outcome", full)):
        values = [border + step for border in borders for step in (-0.002, 0.002)]
        assert along("maciel2018-sinks", f"fig8{panel}", key, D22=values) == [INVADER, between, between, RESIDENT]


def test_maciel2018_fig_9_the_invader_slows_once_the_resident_persists():
    speeds = along("maciel2018-sinks", "fig9a", "speed", D22=[0.2, 0.45, 0.8, 1.2, 1.5])
    assert speeds[:2] == approx([1, 1]) and falls(speeds[1:]) and speeds[-1] == 0
    assert run("maciel2018-sinks", "fig9a-back", {"D22": 1.2})["speed"] > 0
    assert [run("maciel2018-sinks", name, {"D22": 1.2})["speed"] for name in ("fig9b", "fig9b-back")] == [0, 0]


def test_maciel2018_fig_10_preference_wins_but_slows():
    assert along("maciel2018-sinks", "fig10a", "outcome", alpha2=[0.2, 0.55, 0.8]) == [INVADER, BOTH, RESIDENT]
    assert run("maciel2018-sinks", "fig10a", {"alpha1": 0.3, "alpha2": 0.3})["outcome"] == "extinction"
    weak, strong, extreme = along("maciel2018-sinks", "fig10b-back", "speed", alpha2=[0.55, 0.8, 0.99])
    assert 0 < max(weak, extreme) < strong


# Nguyen Ngoc et al. (2010)


def test_nguyen2010_fig_1_species_1_always_invades_below_a_star():
    a_star = TWO_PATCH["thresholds-region-1"]["value"]["a_star"]
    critical = along("nguyen2010", "fig4-edge", "value", y=[0.25, 1 - math.sqrt(0.5), 0.33])
    assert min(critical) == critical[1] == approx(a_star, rel=1e-5)
    rates = along("nguyen2010", "fig1", "growth_rate", {"x": 0.001, "y": 0.3}, a=[0.75, 0.85, 0.95])
    assert np.sign(rates).tolist() == [1, -1, -1]


@pytest.mark.parametrize("region", [2, 3, 4])
def test_nguyen2010_fig_2_an_even_species_1_keeps_species_2_out(region):
    case = TWO_PATCH[f"thresholds-region-{region}"]
    safe = case["value"]["largest_safe_share"]
    rates = along("nguyen2010", "fig2", "growth_rate", case["parameters"] | {"y": 1e-6}, x=[safe - 1e-3, safe + 1e-3])
    assert rates[0] < 0 < rates[1]


def region_found(parameters, shares):
    """From the outcomes that occur where species 1 keeps to one patch."""
    found = set(along("nguyen2010", "fig3", "outcome", parameters | {"x": 1e-6}, y=shares))
    assert {"n1 wins", "coexistence"} <= found
    return ["I", "II", "IV", "III"][("n2 wins" in found) + 2 * ("bistable" in found)]


@pytest.mark.parametrize("region", [1, 2, 3, 4])
@pytest.mark.slow
def test_nguyen2010_fig_3_outcomes_of_each_region(region):
    case = TWO_PATCH[f"thresholds-region-{region}"]
    assert region_found(case["parameters"], np.linspace(0.01, 0.99, 15).tolist()) == case["value"]["region"]


@pytest.mark.slow
def test_nguyen2010_fig_4_regions_change_at_the_thresholds():
    expected = TWO_PATCH["thresholds-region-3"]["value"]
    formulas = run("nguyen2010", "fig4", {})
    for key, regions in (("b_lower", ["II", "III"]), ("b_upper", ["III", "IV"])):
        assert formulas[key] == approx(expected[key])
        y = 1 - 1 / expected[key]
        shares = [0.01, y - 2e-4, y + 2e-4, 0.3, 0.5, 0.99]
        assert [region_found({"b": expected[key] + step}, shares) for step in (-2e-3, 2e-3)] == regions


@pytest.mark.parametrize("name", ["fig5", "fig6"])
def test_nguyen2010_figs_5_and_6_trajectories(name):
    case = TWO_PATCH[name]
    found = run("nguyen2010", name, until=None, frames=None, times=case["options"]["times"])
    full = [[found["full"]["mean"][species][patch] for patch in ("first", "second")] for species in ("n1", "n2")]
    assert np.moveaxis(full, -1, 0) == approx(np.array(case["value"]["states"]), abs=5e-3)
    totals = np.transpose([found["total"]["n1"], found["total"]["n2"]])
    assert totals == approx(np.array(case["value"]["aggregated_totals"]), abs=5e-3)


# Poloni et al. (2024)

COMMUNITY = ("prey", "predator", "resource")
INVASIONS = {
    "prey-alone": "C1_into_R",
    "predator-alone": "C2_into_R",
    "predator-invades": "C2_into_C1R",
    "prey-invades": "C1_into_C2R",
}


@pytest.mark.parametrize(
    ("name", "behind", "ahead"),
    [
        ("fig2a", "equilibrium_C1R", [0, 0, 0.87]),
        ("fig2b", "equilibrium_C2R", [0, 0, 3]),
        ("fig3a", "coexistence", "equilibrium_C1R"),
        ("fig3b", "equilibrium_C2R", "equilibrium_C1R"),
        ("fig4", "coexistence", "equilibrium_C2R"),
    ],
)
@pytest.mark.slow
def test_poloni2024_figs_2_to_4_fronts_join_two_equilibria(name, behind, ahead):
    states = INTRAGUILD[f"{name}_linear"]["value"]
    probes = {"behind": 10, "ahead": "length - 1"}
    found = run("poloni2024", name, until=120, frames=1, probes=probes)["probes"]
    for place, expected in (("behind", states[behind]), ("ahead", states[ahead] if isinstance(ahead, str) else ahead)):
        assert [found[place][species][-1] for species in COMMUNITY] == approx(expected, abs=0.01)


@pytest.mark.slow
def test_poloni2024_fig_5_an_unstable_equilibrium_forms_a_plateau():
    case = INTRAGUILD["fig5_plateau"]
    probes = {**load("poloni2024").study("fig5").probes, "a": 110, "b": 143, "c": 171}
    found = run("poloni2024", "fig5", {"length": 450}, until=200, frames=1, probes=probes)["probes"]
    for place in probes:
        assert [found[place][species][-1] for species in COMMUNITY] == approx(case["value"]["plateau"], abs=1e-3)
    hopf = run("poloni2024-speeds", "fig7-hopf", {"K": 3})["stable_until"]
    assert hopf == approx(INTRAGUILD["fig5_hopf"]["value"]["gamma"], rel=1e-3)
    assert hopf < load("poloni2024").study("fig5").set["gamma"]


@pytest.mark.parametrize("name", INVASIONS)
@pytest.mark.slow
def test_poloni2024_four_thresholds_for_both_resources(name):
    expected = [INTRAGUILD[case]["value"][INVASIONS[name]] for case in ("fig3_thresholds", "fig3_chemostat")]
    assert [point["value"] for point in run("poloni2024-thresholds", name)["sweep"]] == approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "parameter", "trend"),
    [
        ("fig6a-prey", {"K": [2, 5]}, falls),
        ("fig6a-predator", {"K": [2, 5]}, rises),
        ("fig6b-prey", {"D1": [0.2, 1]}, rises),
        ("fig6b-predator", {"D2": [0.2, 1]}, rises),
        ("fig6c-prey", {"m1": [0.5, 1]}, rises),
        ("fig6c-predator", {"m2": [0.5, 1]}, falls),
        ("fig6d-prey", {"e2": [1, 1.5]}, rises),
        ("fig6d-predator", {"e1": [0.5, 1]}, falls),
    ],
)
def test_poloni2024_fig_6_trends_of_the_speeds(name, parameter, trend):
    assert trend(along("poloni2024-speeds", name, "speed", **parameter))


@pytest.mark.slow
def test_poloni2024_figs_6_and_7_fronts_move_at_the_linear_speed():
    front = run("poloni2024-speeds", "fig6a-predator-fronts", {})
    assert front["measured_speed"] == approx(INTRAGUILD["fig6_front"]["value"]["asymptotic_speed"], rel=5e-3)
    hopf = run("poloni2024-speeds", "fig7-hopf")["stable_until"]
    assert hopf == approx(INTRAGUILD["fig7_hopf"]["value"]["gamma"], rel=1e-3)
    front = run("poloni2024-speeds", "fig7-prey-fronts", {"gamma": 1.9})
    growth = 0.6 * (1.9**2 - 1) - (1 - 1.9 / 5) / 1.2
    assert front["measured_speed"] == approx(2 * math.sqrt(0.5 * growth), rel=5e-3)


@pytest.mark.parametrize(("name", "mixed"), [("fig9", "prey"), ("fig11", "predator")])
def test_poloni2024_figs_9_and_11_reversal_lies_between_two_patch_ratios(name, mixed):
    expected = INTRAGUILD[f"{name}_reversal"]["value"]
    ratios = [expected[key] for key in ("l_minus", "l_star", "l_plus")]
    assert along("poloni2024-patchy", f"{name}-gamma", "Gamma", l=ratios) == approx([1, expected["Gamma_at_l_star"], 1])
    # The better competitor gains more from the resource, for its mortality. Rates alone are linear in K.
    ratios = [ratio * factor for ratio in ratios[::2] for factor in (0.95, 1.05)]
    poor, rich = (along("poloni2024-patchy", name, "growth_rates_alone", {"K": K}, l=ratios) for K in (0.3, 0.6))
    better = [min(a, key=lambda s, a=a, b=b: a[s] / (a[s] - b[s])) for a, b in zip(poor, rich, strict=True)]
    assert [species == mixed for species in better] == [False, True, True, False]


@pytest.mark.slow
def test_poloni2024_fig_10_the_weaker_prey_establishes_and_coexists():
    limits = INTRAGUILD["fig10_thresholds"]["value"]
    order = ["extinction", "prey wins", "prey wins", "coexistence", "coexistence", "predator wins"]
    keys = ("C1_into_R", "C2_into_C1R", "C1_into_C2R")
    for prefix, reduction in (("homogenized_", "homogenized"), ("", None)):
        sweep = {"K": [limits[prefix + key] + step for key in keys for step in (-0.005, 0.005)]}
        points = run("poloni2024-patchy", "fig10-regions", sweep=sweep, reduction=reduction)["sweep"]
        assert [point["outcome"] for point in points] == order
    means, expected = run("poloni2024-patchy", "fig10", {})["mean"], INTRAGUILD["fig10_coexistence"]["value"]
    assert [means[species]["first"] for species in COMMUNITY] == approx(expected["mean_patch1"], rel=1e-3)


def test_poloni2024_fig_12_only_the_predator_establishes():
    least = INTRAGUILD["fig12_thresholds"]["value"]["C2_into_R"]
    points = run("poloni2024-patchy", "fig12", sweep={"K": [least - 0.02, least + 0.02, 1.6]})["sweep"]
    assert [(point["prey"] > 1e-9, point["predator"] > 1e-9) for point in points] == [(0, 0), (0, 1), (0, 1)]


# Wakano et al. (2011)


@pytest.mark.parametrize(
    ("scenario", "name", "case"),
    [
        ("wakano2011", "figA1a", "figA1a_coexistence"),
        ("wakano2011", "figA1b", "figA1b_exclusion"),
        ("wakano2011", "fig5a", "fig5a"),
        ("wakano2011", "fig5b", "fig5b"),
        ("wakano2011-resource", "fig5c", "fig5c"),
    ],
)
@pytest.mark.slow
def test_wakano2011_figs_a1_and_5_compartments_end_where_the_full_model_does(scenario, name, case):
    expected = np.array(CORRIDOR[case]["value"]["means"])
    found = run(scenario, name, until=None, frames=None, times=CORRIDOR[case]["parameters"]["times"])
    reduced, full = (
        np.moveaxis([[means["left"], means["right"]] for means in model["mean"].values()], -1, 0)[
            :, : expected.shape[1]
        ]
        for model in (found, found["full"])
    )
    assert full == approx(expected, abs=1e-3)
    assert reduced[-1] == approx(full[-1], abs=0.02)


@pytest.mark.parametrize("theta", [0.5, 1, 1.5])
def test_wakano2011_the_error_vanishes_with_the_width(theta):
    wide, narrow = along("wakano2011-limits", "narrowing", "gap", {"theta": theta}, W=[0.16, 0.005])
    assert narrow**2 < wide**2 * math.sqrt(0.005 / 0.16)  # Theorem 1 bounds the squared error.


def test_wakano2011_compartments_miss_a_species_that_holds_the_corridor():
    found = run("wakano2011-limits", "slow")
    means = found["full"]["mean"]
    assert means["v"]["corridor"][-1] > 0.5 and min(means["u"][side][-1] for side in ("left", "right")) > 0.99
    assert found["total"]["v"][-1] < 1e-6


# The open questions


def test_a_wide_gap_pins_an_allee_front_that_homogenization_lets_through():
    narrow, wide = run("allee-pinning", "fronts", sweep={"gap": [0.5, 8]})["sweep"]
    assert narrow["full"]["speed"] > 0.2
    assert wide["full"]["type"] == "pinned" and wide["speed"] > 0.1


@pytest.mark.slow
def test_a_handling_time_makes_cycles_that_the_predator_still_invades():
    assert run("intraguild-holling", "cycles")["stable_until"] == approx(1 / 0.2 + 2 / (1.5 - 0.2), rel=1e-3)
    assert along("intraguild-holling", "outcomes", "outcome", K=[5.7, 5.9]) == ["coexistence", "predator wins"]
    assert run("intraguild-holling", "rich")["total"]["predator"][-1] > 0.1


@pytest.mark.slow
def test_the_predators_front_is_pushed_where_the_prey_depletes_the_resource():
    points = run("pushed-fronts", "types", {"e1": 3}, sweep={"K": [2, 3]})["sweep"]
    assert [point["type"] for point in points] == ["bistable", "pushed"]
    expected = [INTRAGUILD[f"{kind}_front"]["value"]["asymptotic_speed"] for kind in ("bistable", "pushed")]
    assert [point["speed"] for point in points] == approx(expected, rel=5e-3)
    assert run("pushed-fronts", "types", {"e1": 0.5})["type"] == "pulled"


def test_hedgerows_channel_the_spread():
    (along_hedges, shear), (_, across) = run("hedgerows", "tensor")["diffusion"]["beetle"]
    assert along_hedges > 2 * across > 0 and abs(shear) < 1e-6


def test_only_the_fat_tail_accelerates():
    totals = run("long-jumps", "spread")["total"]
    near, far = (np.diff(totals[name])[-6:] / 2 for name in ("near", "far"))
    assert near.max() < 15 * np.sqrt(2 * np.log(3)) < 1.1 * near.min()
    assert all(far[1:] > 1.1 * far[:-1])


@pytest.mark.slow
def test_a_middling_corridor_rescues_best():
    risks = [point["extinct"]["vole"][-1] for point in run("rescue", "risk")["sweep"]]
    assert min(risks) < min(risks[0], risks[-1]) - 0.08


@pytest.mark.slow
@pytest.mark.parametrize("name", bundled())
def test_every_bundled_scenario_runs_by_name(name, tmp_path):
    command = [sys.executable, "-m", "ecotone", "run", name, "--out", "out", "--json"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["title"]
    assert {file.stem.partition("+")[0] for file in tmp_path.glob("out/figures/*.png")} == set(load(name).figures)
    assert (tmp_path / "out" / "report.html").is_file()
