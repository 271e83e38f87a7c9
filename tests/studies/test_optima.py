"""Optima of expressions over other studies' results, against shooting and closed forms."""

import math

import pytest

import ecotone as e
from builders import cases
from ecotone import optimize

CASES = cases("design")
FORMULA = {"kind": "formula"}


def harvested(p):
    """A centred reserve on a line with absorbing ends, and the keys of the study of its yield."""
    over = {key: p[key] for key in ("effort", "reserve") if isinstance(p[key], list)}
    values = {key: over[key][0] if key in over else p[key] for key in ("effort", "reserve")}
    fished = e.Patch(habitat="fished", length="(L - reserve) / 2")
    model = e.Model(
        landscape=e.Line(patches=[fished, e.Patch(habitat="reserve", length="reserve"), fished]),
        parameters={
            "L": p["length"],
            "E": {"fished": "effort", "reserve": 0},
            **values,
            "reserve": values["reserve"] or 1,
        },
        species={
            "u": e.Species(
                diffusion=dict(zip(("reserve", "fished"), p["diffusion"], strict=True)),
                edges=[e.Edge(between=("reserve", "fished"), preference=p["preference"])],
                reaction="u * (1 - u) - E * u",
                boundary="absorbing",
            )
        },
    )
    if p["reserve"] == 0:
        return model.with_parameters({"E": "effort"}), {"maximize": "effort * total.u", "over": over}
    return model, {"maximize": f"effort * (mean.u.fished - {p['cost']}) * (L - reserve)", "over": over}


def plain(**parameters):
    landscape = e.Network(patches=[e.NetworkPatch(habitat="a")])
    return e.Model(landscape=landscape, species={"u": e.Species()}, parameters=parameters)


@pytest.mark.parametrize(
    "name",
    [
        "harvest_effort",
        "harvest_reserve",
        pytest.param("harvest_both", marks=pytest.mark.slow),
        pytest.param("harvest_cost_jump", marks=pytest.mark.slow),
    ],
)
def test_the_harvest_optimum(name):
    (model, keys), true = harvested(CASES[name]["parameters"]), CASES[name]["results"]
    result = optimize(model, of={"kind": "steady"}, **keys)
    assert result.converged and not result.warnings and result.on_bound == true["on_bound"]
    assert abs(result.objective - true["objective"]) <= 3 * result.error["objective"] + 1e-9 < 1e-3 * true["objective"]
    for key, value in result.best.items():
        assert value == pytest.approx(true[key], rel=1e-3)
        assert abs(value - true[key]) <= 3 * result.error["best"][key] + 1e-6
    assert result.at_best["total"]["u"] == pytest.approx(true["total"], rel=1e-3)


def test_a_higher_narrow_peak_wins_and_the_other_is_reported():
    peaks = "exp(-((a - 1) / 0.8)^2) + 1.2 * exp(-((a - 8.1) / 0.3)^2)"
    result = optimize(plain(a=1), of=FORMULA, maximize=peaks, over={"a": [0, 10]})
    (other,) = result.other_optima
    assert (result.best["a"], result.objective) == pytest.approx((8.1, 1.2), rel=1e-4)
    assert (other["best"]["a"], other["objective"]) == pytest.approx((1, 1), rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "best", "on_bound"),
    [
        ({"minimize": "1e-9 * ((a - 0.3)^2 + 20 * (b - a^2)^2)"}, {"a": 0.3, "b": 0.09}, []),
        ({"maximize": "min(a, 1 - 2 * a) - abs(b - a)"}, {"a": 1 / 3, "b": 1 / 3}, []),
        ({"maximize": "a - (b - 0.4 * a)^2"}, {"a": 1, "b": 0.4}, ["a"]),
        ({"maximize": "a + 1e-9 * sqrt(0.77 - a) - b^2"}, {"a": 0.77, "b": 0}, []),
    ],
    ids=["valley", "kinks", "bound", "where it ends"],
)
def test_awkward_surfaces(keys, best, on_bound):
    result = optimize(plain(a=0, b=0), of=FORMULA, over={"a": [-1, 1], "b": [-1, 1]}, **keys)
    assert result.converged and result.on_bound == on_bound
    assert result.best == pytest.approx(best, abs=3e-3)


def test_many_parameters_over_wide_ranges():
    true = {"a": 0.02, "b": 3, "c": 40, "d": 0.5}
    text = " + ".join(f"log({name} / {value})^2" for name, value in true.items())
    result = optimize(plain(**true), of=FORMULA, minimize=text, over={name: [0.01, 100] for name in true})
    assert result.best == pytest.approx(true, rel=1e-3) and not result.other_optima


def test_a_parameter_without_effect_is_pointed_out():
    result = optimize(plain(a=0, b=0), of=FORMULA, maximize="1 - a^2 + 0 * b", over={"a": [-1, 2], "b": [0, 1]})
    assert result.best["a"] == pytest.approx(0, abs=1e-3) and "changes so little with b" in result.warnings[-1]


@pytest.mark.slow
def test_the_least_of_a_threshold():
    """The critical length is pi sqrt(D / r), and D / r = (1 + a^2) / a is least at a = 1."""
    species = e.Species(diffusion="1 + a^2", reaction="u * (a - u)", boundary="absorbing")
    line = e.Line(patches=[e.Patch(habitat="land", length="L")])
    model = e.Model(landscape=line, species={"u": species}, parameters={"a": 2, "L": 1})
    of = {"kind": "threshold", "parameter": "L", "between": [3, 9]}
    result = optimize(model, of=of, minimize="value", over={"a": [0.4, 3]})
    assert (result.best["a"], result.objective) == pytest.approx((1, math.pi * 2**0.5), rel=1e-3)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minimize": "total.u"}, "exactly one of maximize and minimize"),
        ({"maximize": "totl.u"}, "maximize: 'totl' is neither"),
        ({"over": {"efort": [0, 1]}}, "over.efort: 'efort' is not a parameter"),
        ({"over": {"effort": [2, 1]}}, r"over.effort: is \[2.0, 1.0\]"),
        ({"over": {"reserve": [1, 7]}}, "over.reserve: reaches 7, where landscape"),
        ({"over": {}}, "over: has 0 parameters"),
    ],
)
def test_mistakes(keys, message):
    model, usual = harvested(CASES["harvest_reserve"]["parameters"])
    with pytest.raises(e.InputError, match=message):
        optimize(model, of={"kind": "steady"}, **usual | keys)


@pytest.mark.parametrize("kind", ["line", "river"])
def test_the_diffusion_that_best_resists_a_current(kind):
    """Between absorbing ends the rate is r - v² / 4D - D π² / L², which is highest at D = v L / 2π."""
    landscape = {
        "line": e.Line(patches=[e.Patch(habitat="water", length=7)]),
        "river": e.River(reaches=[{"from": "spring", "to": "sea", "length": 7, "habitat": "water", "area": 2}]),
    }[kind]
    species = e.Species(diffusion="D", drift="v", reaction="u * (1.3 - u)", boundary="absorbing")
    model = e.Model(landscape=landscape, species={"u": species}, parameters={"D": 0.6, "v": 0.9})
    result = e.optimize(model, of={"kind": "invasion"}, maximize="growth_rate", over={"D": [0.2, 3]})
    assert result.best["D"] == pytest.approx(0.9 * 7 / (2 * math.pi), rel=1e-3)
    assert result.objective == pytest.approx(1.3 - 0.9 * math.pi / 7, rel=1e-4)
    washout = e.threshold(model, of={"kind": "invasion"}, result="growth_rate", parameter="v", between=[0, 3])
    assert washout.value == pytest.approx(2 * (0.6 * (1.3 - 0.6 * math.pi**2 / 49)) ** 0.5, rel=1e-4)


@pytest.mark.slow
def test_the_best_harvest_of_a_yearly_pulse():
    """With Beverton and Holt's map R u / (1 + u) and survival s, the catch h u peaks where 1 - h = 1 / √(R s)."""
    seasons = [
        e.Season(duration=0.3, pulse={"u": "5 * u / (1 + u)"}),
        e.Season(duration=0.9, pulse={"u": "(1 - h) * u"}),
    ]
    model = e.Model(
        landscape=e.Line(patches=[e.Patch(habitat="water", length=7)]),
        species={"u": e.Species(diffusion=0.6, reaction="-0.4 * u", initial=1)},
        parameters={"h": 0.2},
        seasons=seasons,
    )
    result = optimize(
        model, of={"kind": "cycle"}, maximize="h / (1 - h) * mean_at_start.u.water", over={"h": [0.1, 0.6]}
    )
    assert result.best["h"] == pytest.approx(1 - (5 * math.exp(-0.48)) ** -0.5, rel=2e-3)
