"""The corridor of Wakano et al. (2011), in full and in compartments."""

from dataclasses import replace

import numpy as np
import pytest

import ecotone as e
from builders import cases, corridor

CASES = cases("corridor") | cases("corridor-jumps")


def having(key):
    return pytest.mark.parametrize(
        "case", [c for c in CASES.values() if key in c["value"]], ids=lambda case: case["id"]
    )


def critical_width(case, **options):
    widest = 1.3 * case["value"]["critical_width"]
    return e.continuation(
        corridor(case["parameters"]), parameter="width", between=[0.1, widest], stop="unstable", **options
    )


@having("means")
def test_simulated_means(case):
    result, true = (
        e.simulate(corridor(case["parameters"]), times=case["parameters"]["times"]),
        np.array(case["value"]["means"]),
    )
    habitats = ("left", "corridor", "right") if true.shape[2] == 3 else ("left", "right")
    found = np.array([[means[habitat] for habitat in habitats] for means in result.mean.values()]).transpose(2, 0, 1)
    assert result.converged and found == pytest.approx(true, abs=1e-3) and found.min() >= 0


@having("exchange_eigenvalue")
def test_exchange_eigenvalue(case):
    model, true = corridor(case["parameters"]), case["value"]["exchange_eigenvalue"]
    assert e.modes(model, species="u", count=2).decay_rates == pytest.approx([0, true], rel=1e-3)
    # Computed rates are made to carry this mode; the paper's give W (1/S1 + 1/S2) / L.
    assert e.modes(model, species="u", count=2, reduction="compartments").decay_rates[1] == pytest.approx(
        true, rel=1e-3
    )
    papers = e.modes(model, species="u", count=2, reduction="compartments", rates="wakano")
    assert papers.decay_rates[1] == pytest.approx(case["parameters"]["width"] / 4, rel=1e-9)


@having("critical_width")
def test_critical_width(case):
    result = critical_width(case)
    assert result.converged and result.stable_until == pytest.approx(case["value"]["critical_width"], rel=1e-3)
    assert result.points[0]["kind"] == ("branch" if case["id"].startswith("symmetric") else "fold")


@having("compartment_critical_width")
def test_critical_width_with_the_papers_rates(case):
    result = critical_width(case, reduction="compartments", rates="wakano")
    assert result.stable_until == pytest.approx(case["value"]["compartment_critical_width"], abs=2e-6)
    assert "corridor" not in result.branch["mean"]["u"]


@pytest.mark.parametrize(
    ("name", "count", "within"),
    [
        (name, *option)
        for name in ("figA1_critical_width", "symmetric_critical_width")
        for option in ((2, 0.1), (12, 0.02))
    ]
    + [("corridor_with_jumps", 12, 0.05)],
)
@pytest.mark.slow
def test_critical_width_with_computed_rates(name, count, within):
    result = critical_width(CASES[name], reduction="compartments", compartments=count)
    print(result.stable_until / CASES[name]["value"]["critical_width"] - 1)
    assert result.converged and result.stable_until == pytest.approx(CASES[name]["value"]["critical_width"], rel=within)


def test_the_papers_rates_refuse_jumps():
    with pytest.raises(e.InputError, match="knows no jumps"):
        critical_width(CASES["corridor_with_jumps"], reduction="compartments", rates="wakano")


def test_many_compartments_follow_the_full_model_with_jumps():
    model = corridor(CASES["corridor_with_jumps"]["parameters"])
    options = {
        "reduction": "compartments",
        "compartments": 24,
        "compare": True,
        "probes": {"middle": [-0.3, -1, 0.3, 1]},
    }
    result = e.simulate(model, times=[0, 10], **options)
    assert result.agrees and result.total["v"][0] == pytest.approx(result.full["total"]["v"][0], rel=1e-6)
    assert max(abs(series[1]) for means in result.difference["mean"].values() for series in means.values()) < 0.01
    assert abs(result.difference["probes"]["middle"]["u"][1]) < 0.01


@pytest.mark.slow
def test_a_shorter_corridor_between_discs_loses_coexistence():
    model = corridor(CASES["figA1_critical_width"]["parameters"])
    model = replace(model, landscape=replace(model.landscape, shape="disc", areas=(4, 5)))
    result = e.continuation(model, parameter="length", between=[1.5, 0.3], stop="unstable", set={"width": 0.16})
    assert result.converged and result.points[0]["kind"] == "fold"
    # Fresh meshes on either side of the fold agree with the stretched one.
    longer, shorter = (e.steady(model, set={"width": 0.16, "length": result.stable_until * f}) for f in (1.03, 0.97))
    assert min(longer.total.values()) > 1 and min(shorter.total.values()) == 0


def test_an_excluded_species_needs_no_refinement():
    result = e.simulate(
        corridor(CASES["figA1b_exclusion"]["parameters"]), times=[400], numerics={"max_unknowns": 15_000}
    )
    assert result.converged and result.total["v"][0] < 1e-12


def test_a_corridor_has_no_speed():
    with pytest.raises(e.InputError, match="no speed"):
        e.front(corridor(CASES["fig5a"]["parameters"]))
