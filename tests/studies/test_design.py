"""The best parcels for a budget, against exhaustive searches, closed forms and landscapes drawn by hand."""

import numpy as np
import pytest

import ecotone as e
from builders import by_habitat, cases

CASES = cases("design")
slow = pytest.mark.slow


def good_and_poor(p, landscape, boundary="reflecting"):
    species = e.Species(
        diffusion=by_habitat(("good", "poor"), p["diffusion"]),
        reaction="u * (r - u)",
        edges=[e.Edge(between=("good", "poor"), preference=p["preference"])],
        boundary=boundary if isinstance(boundary, str) else e.Leak(leak=boundary),
    )
    parameters = {"r": by_habitat(("good", "poor"), p["growth"])}
    return e.Model(landscape=landscape, species={"u": species}, parameters=parameters, planned=["good"])


def line(*lengths):
    return e.Line(patches=[e.Patch(habitat=("poor", "good")[i % 2], length=n) for i, n in enumerate(lengths)])


def of_kind(kind, *quick):
    names = [name for name, case in CASES.items() if case["kind"] == kind]
    return pytest.mark.parametrize("name", [n if n in quick else pytest.param(n, marks=slow) for n in names])


def agrees(result, true, key="growth_rate"):
    return result.converged and abs(result[key] - true) <= 3 * result.error[key] + 1e-6 < 3e-3 * abs(true)


@of_kind("line", "line_slow_leak_jump")
def test_the_best_cells_of_a_line(name):
    p, true = CASES[name]["parameters"], CASES[name]["results"]
    model = good_and_poor(p, line(p["length"]), p["boundary"])
    result = e.design(model, habitat="good", parcels={"cells": p["length"] / 20}, budget=p["budget"])
    cells = "".join(str(int(index in result.chosen)) for index in range(20))
    assert true["best_cells"] in (cells, cells[::-1]) and agrees(result, true["best_cells_growth"])
    assert not result.exact and result.cost == pytest.approx(p["budget"])


def listed(p):
    (existing,), key = p["existing"], "interval" if len(p["size"]) == 1 else "rectangle"
    if key == "interval":
        landscape = line(*np.diff([0, *existing, *p["size"]]))
    else:
        landscape = e.Plane(size=p["size"], background="poor", shapes=[e.Shape(habitat="good", rectangle=existing)])
    parcels = [{key: each["region"], "cost": each["cost"]} for each in p["parcels"]]
    return good_and_poor(p, landscape), {
        "habitat": "good",
        "parcels": parcels,
        "budget": p["budget"],
        "choose": p["choose"],
    }


@of_kind("parcels", "parcels_plane")
def test_every_permitted_set_is_tried(name):
    (model, keys), true = listed(CASES[name]["parameters"]), CASES[name]["results"]
    result = e.design(model, **keys)
    assert (result.chosen, result.cost) == (true["best"]["set"], true["best"]["cost"])
    assert result.exact and result.tried == true["feasible"] and not result.warnings
    assert agrees(result, true["best"]["growth_rate"]) and agrees(result, true["none"], "growth_rate_before")
    budgets, rates = result.frontier.values()
    assert (budgets[0], rates[0], rates[-1]) == (0, result.growth_rate_before, result.growth_rate)
    assert (np.diff(budgets) > 0).all() and (np.diff(rates) > 0).all()


@of_kind("parcels", "parcels_line_greedy_fails")
def test_the_search_without_proof_finds_those_sets_too(name, monkeypatch):
    monkeypatch.setattr("ecotone.studies.design.compute._ALL_TRIED", 10)
    model, keys = listed(CASES[name]["parameters"])
    result = e.design(model, **keys)
    assert result.chosen == CASES[name]["results"]["best"]["set"] and not result.exact


@of_kind("rectangle")
def test_free_designs_in_a_rectangle(name):
    p, true = CASES[name]["parameters"], CASES[name]["results"]
    model, budget = good_and_poor(p, e.Plane(size=p["size"], background="poor")), p["fraction"] * np.prod(p["size"])
    result = e.design(model, habitat="good", parcels={"cells": p["cell"]}, budget=budget)
    print(name, result.growth_rate, result.error["growth_rate"], true["rows_growth"], result.tried)
    assert result.converged and result.cost <= budget + 1e-9
    assert (
        0.995 * true["finer_estimate"]
        < result.growth_rate
        < true["finer_estimate"] + 3 * result.error["growth_rate"] + 2e-4
    )


@of_kind("disc")
def test_free_designs_in_a_disc(name):
    p, true = CASES[name]["parameters"], CASES[name]["results"]["concentric"]
    model = good_and_poor(p, e.Plane(shapes=[e.Shape(habitat="poor", disc=(0, 0, p["radius"]))]), "absorbing")
    result = e.design(model, habitat="good", parcels={"cells": 0.2}, budget=p["fraction"] * np.pi * p["radius"] ** 2)
    print(name, result.growth_rate, result.error["growth_rate"], true, result.tried)
    assert result.converged and 0.995 * true < result.growth_rate < true + 3 * result.error["growth_rate"]
