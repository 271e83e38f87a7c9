"""Every reference case with drift, rivers, moving habitat, taxis and patterns, at the default tolerance."""

import numpy as np
import pytest

import currents
import ecotone as e
from builders import cases
from honest import holds

DRIFT, RIVERS, MOVING, TAXIS = map(cases, ("drift", "rivers", "moving", "taxis"))


def of_kind(kind):
    return pytest.mark.parametrize("case", [c for c in TAXIS.values() if c["kind"] == kind], ids=lambda c: c["id"])


def thresholds_hold(model, p, true, searches):
    for key, (parameter, between) in searches.items():
        if key in true:
            holds(e.threshold(model, invader="u", parameter=parameter, between=p[between]), "value", true[key])


@pytest.mark.parametrize("case", [*DRIFT.values(), *RIVERS.values()], ids=[*DRIFT, *RIVERS])
def test_streams_and_rivers(case):
    p, true = case["parameters"], case["results"]
    model = currents.river(p) if case["kind"] == "river" else currents.stream(p)
    holds(downstream := e.invasion(model, invader="u"), "growth_rate", true["growth_rate"])
    flow = ("flow", "factor_between")
    searches = {
        "critical_length": ("L1", "length_between"),
        "critical_drift_factor": flow,
        "critical_flow_factor": flow,
    }
    thresholds_hold(model, p, true, searches)
    if "total" in true:
        holds(state := e.steady(model), "total.u", true["total"])
        for habitat, mean in zip(currents.NAMES, true["mean"], strict=False):
            holds(state, f"mean.u.{habitat}", mean)
    if case["kind"] == "periodic":
        holds(downstream, "local_growth_rate", true["local_growth_rate"])
        for way, result in (("downstream", downstream), ("upstream", e.invasion(model, invader="u", direction=180))):
            holds(result, "speed", true[f"{way}_speed"])
            holds(result, "decay_rate", true[f"{way}_decay_rate"])


@pytest.mark.parametrize("case", MOVING.values(), ids=MOVING)
@pytest.mark.slow
def test_a_moving_patch(case):
    p, true = case["parameters"], case["results"]
    model = currents.moving_patch(p)
    holds(e.invasion(model), "growth_rate", true["growth_rate"])
    thresholds_hold(
        model, p, true, {"critical_speed": ("c", "speed_between"), "critical_length": ("L", "length_between")}
    )
    if "total" in true:
        holds(pulse := e.steady(model), "total.u", true["total"])
        holds(pulse, "mean.u.patch", true["parts"][1] / p["length"])
        assert pulse.mean["u"]["behind"] == pulse.mean["u"]["ahead"] == 0 and not pulse.warnings
        field = pulse.fields["density"]
        inside = np.unique(field.cells[field.habitat == 1])
        ends = inside[np.argsort(field.points[inside, 0])[[0, -1]]]
        assert field.values["u"][0][ends] == pytest.approx(true["edge_density"], rel=1e-3)


@of_kind("keller_segel")
def test_chemotaxis_forms_patterns(case):
    p, true = case["parameters"], case["results"]
    onset = {"parameter": "chi", "between": (1, 3), "stop": "unstable"}
    holds(e.continuation(currents.crowded(p, "keller_segel"), **onset), "stable_until", true["interval_critical_chi"])
    endless = e.continuation(currents.crowded(p | {"length": 1.1}, "keller_segel", periodic=True), **onset)
    holds(endless, "stable_until", true["critical_chi"])
    assert endless.points[0]["kind"] == "pattern"
    holds(endless, "points.0.wavenumber", true["critical_wavenumber"], known_to=1e-4)


@of_kind("fixed_gradient")
def test_climbing_a_resource_gradient(case):
    model, true = currents.crowded(case["parameters"], "fixed_gradient"), case["results"]
    holds(e.invasion(model), "growth_rate", true["growth_rate"])
    holds(state := e.steady(model), "total.u", true["total"])
    field = state.fields["density"]
    assert field.values["u"][0][np.argsort(field.points[:, 0])[[0, -1]]] == pytest.approx(true["end_density"], rel=1e-3)


@of_kind("porous_front")
@pytest.mark.slow
def test_crowding_pushes_a_front(case):
    front = e.front(currents.crowded(case["parameters"], "porous_front", periodic=True))
    holds(front, "speed", case["results"]["speed"])
    assert front.type == "pushed"


@of_kind("prey_taxis")
@pytest.mark.parametrize(("factor", "key"), [(1, "mean"), (0, "mean_without_taxis")])
def test_predators_seek_prey(case, factor, key):
    p = case["parameters"]
    run = e.simulate(currents.prey_and_predator(p), times=p["times"], set={"factor": factor})
    for name, by_habitat in zip("uv", np.transpose(case["results"][key], (1, 2, 0)), strict=True):
        for habitat, series in zip("abc", by_habitat, strict=True):
            holds(run, f"mean.{name}.{habitat}", series)


@of_kind("bloch")
def test_stability_covers_every_wavelength(case):
    p, true = case["parameters"], case["results"]
    state = e.steady(model := currents.prey_and_predator(p))
    for name, means in zip("uv", true["mean"], strict=True):
        for habitat, mean in zip("ab", means, strict=True):
            holds(state, f"mean.{name}.{habitat}", mean)
    holds(state, "leading_eigenvalue.0", true["same_period_rate"])
    holds(state, "pattern_rate", true["largest_rate"])
    holds(state, "pattern_wavenumber", true["wavenumber"], known_to=1e-5)
    assert state.stable == (true["largest_rate"] < 0) == (not state.warnings)
    branch = e.continuation(model, parameter="factor", between=p["factor_between"])
    holds(branch, "stable_until", true["critical_factor"])
    holds(branch, "points.0.wavenumber", true["critical_wavenumber"], known_to=1e-4)
