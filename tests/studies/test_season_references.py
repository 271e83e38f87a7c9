"""Seasons and cycling residents, against values from two independent methods."""

import pytest

import ecotone as e
from builders import cases
from honest import holds
from years import cycling, seasonal

SEASONS, CYCLES = cases("seasons"), cases("cycles")


@pytest.mark.parametrize("case", SEASONS.values(), ids=SEASONS)
def test_growth_and_spread_through_the_seasons(case):
    model, true = seasonal(case["parameters"]), case["results"]
    result = e.invasion(model)
    for key in true.keys() & {"growth_rate", "speed", "decay_rate"}:
        holds(result, key, true[key])
    for key in ("speed", "decay_rate") if "upstream_speed" in true else ():
        holds(e.invasion(model, direction=180), key, true[f"upstream_{key}"])
    if "critical_length" in true:
        found = e.threshold(model, parameter="L", between=case["parameters"]["length_between"])
        holds(found, "value", true["critical_length"])


@pytest.mark.parametrize(
    "name", [n for n, case in SEASONS.items() if case["results"].keys() & {"mean", "mean_before_pulse"}]
)
def test_the_forced_cycle(name):
    p, true = SEASONS[name]["parameters"], SEASONS[name]["results"]
    result = e.cycle(seasonal(p))
    assert result["period"] == pytest.approx(p["period"])
    for key, ours in {"mean": "mean", "mean_at_start": "mean_at_start", "mean_before_pulse": "mean_at_start"}.items():
        for habitat, value in zip("ab", true.get(key, ()), strict=False):
            holds(result, f"{ours}.u.{habitat}", value, scale=max(true[key]))


@pytest.mark.parametrize(
    "case", [pytest.param(case, id=n, marks=[pytest.mark.slow] * ("sink" in n)) for n, case in CYCLES.items()]
)
def test_the_free_cycle(case):
    result, true = e.cycle(cycling(case["parameters"]), species=["u", "v"]), case["results"]
    holds(result, "period", true["period"], known_to=1e-6)
    holds(result, "multiplier", true["multiplier"], scale=0.1)
    for key in ("mean", "min", "max"):
        for species, values in zip("uv", true[key], strict=True):
            for habitat, value in zip("ab", values, strict=True):
                holds(result, f"{key}.{species}.{habitat}", value, scale=max(values))


@pytest.mark.parametrize(
    ("name", "invader"), [(n, z) for n, case in CYCLES.items() for z in case["parameters"]["invaders"]]
)
def test_invading_a_cycle(name, invader):
    result = e.invasion(cycling(CYCLES[name]["parameters"]), invader=invader, residents=["u", "v"])
    assert result["resident_state"] == "cycle"
    for key in ("growth_rate", "speed", "decay_rate"):
        if (true := CYCLES[name]["results"].get(f"{invader}_{key}")) is not None:
            holds(result, key, true)
