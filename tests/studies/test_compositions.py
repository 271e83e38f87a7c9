"""Features that meet: fits of reduced models, movement that changes with time, and branches through the seasons."""

import numpy as np
import pytest
from scipy.integrate import quad

import ecotone as e
from fits import table

ONE_PATCH = e.Network(patches=[e.NetworkPatch(habitat="a")])


def test_diffusion_and_drift_that_change_with_time_need_no_seasons():
    species = e.Species(diffusion="0.3 + 0.2 * t", drift="0.5 * sin(t)", reaction="-0.1 * u", initial="exp(-(x - 9)^2)")
    model = e.Model(landscape=e.Line(patches=[e.Patch(habitat="a", length=20)]), species={"u": species})
    found = e.simulate(model, times=[2], probes={"p": 10.2})
    spread, centre = 1 + 4 * quad(lambda t: 0.3 + 0.2 * t, 0, 2)[0], 9 + 0.5 * (1 - np.cos(2))
    exact = np.exp(-0.2 - (10.2 - centre) ** 2 / spread) / spread**0.5
    assert abs(found.probes["p"]["u"][0] - exact) < min(3 * found.error["probes"]["p"]["u"][0], 1e-3 * exact)
    with pytest.raises(e.InputError, match=r"seasons"):
        e.invasion(model)


def test_movement_that_loses_its_meaning_later_is_refused_with_the_time():
    species = e.Species(diffusion="1 - t", reaction=0, initial="1 + x")
    model = e.Model(landscape=e.Line(patches=[e.Patch(habitat="a", length=1)]), species={"u": species})
    assert e.simulate(model, until=0.99).total["u"][-1] == pytest.approx(1.5)
    with pytest.raises(e.InputError, match=r"diffusion.*At t = 1\."):
        e.simulate(model, until=1.5)


def test_a_yearly_harvest_ends_the_cycle_where_it_cancels_a_year_s_growth():
    patches = [e.Patch(habitat="good", length=1.2), e.Patch(habitat="poor", length=0.9)]
    edges = [e.Edge(between=("good", "poor"), jump=1.7)]
    species = {"u": e.Species(diffusion=0.6, edges=edges, reaction="u * (r - 0.7 * u)", initial=1)}
    parameters = {"r": {"good": 1.3, "poor": -0.2}, "h": 0.1}
    constant = e.Model(landscape=e.Line(patches=patches), species=species, parameters=parameters)
    seasons = [e.Season(duration=1.5, pulse={"u": "(1 - h) * u"})]
    model = e.Model(landscape=constant.landscape, species=species, parameters=parameters, seasons=seasons)
    found = e.continuation(model, parameter="h", between=[0.1, 0.9])
    exact = 1 - np.exp(-1.5 * e.invasion(constant, numerics=e.Numerics(tolerance=1e-7)).growth_rate)
    (point,) = found.points
    assert found.converged and point["kind"] == "branch" and found.branch["total"]["u"][-1] == 0
    assert abs(point["value"] - exact) < min(3 * found.error["points"][0]["value"], 1e-3 * exact)
    assert found.branch["mean"]["u"]["good"][0] == pytest.approx(e.cycle(model).mean["u"]["good"], rel=1e-3)


def yearly(pulse, **parameters):
    """A map from year to year, with deaths in between."""
    species = {"u": e.Species(reaction="-0.4 * u", initial=2)}
    seasons = [e.Season(duration=1.5, pulse={"u": pulse})]
    return e.Model(landscape=ONE_PATCH, species=species, parameters=parameters, seasons=seasons)


def test_ricker_s_map_doubles_its_period():
    found = e.continuation(yearly("u * exp(r - 0.7 * u)", r=1.5), parameter="r", between=[1.5, 3], stop="unstable")
    assert found.points[0]["kind"] == "flip" and found.stable_until == pytest.approx(2 + 0.4 * 1.5, rel=1e-3)
    assert "its period doubles" in found.conclusion


def test_a_yearly_allee_effect_has_a_fold():
    found = e.continuation(yearly("b * u^2 / (1.69 + u^2)", b=7), parameter="b", between=[7, 3])
    assert found.points[0]["kind"] == "fold" and found.stable_until == pytest.approx(2 * 1.3 * np.exp(0.6), rel=1e-3)
    assert found.branch["value"][-1] == 7 and not found.branch["stable"][-1]


@pytest.mark.parametrize("reduction", ["homogenized", "compartments"])
def test_a_reduced_model_s_own_densities_give_back_its_parameters(reduction, tmp_path):
    patches = [e.Patch(habitat="good", length=0.3), e.Patch(habitat="poor", length=0.2)]
    edges = [e.Edge(between=("good", "poor"), jump=1.6)]
    species = e.Species(diffusion="D", edges=edges, reaction="u * (r - u)", initial="0.5 * exp(-x^2)")
    line = e.Line(patches=patches, repeat=6)
    model = e.Model(landscape=line, species={"u": species}, parameters={"D": 0.4, "r": {"good": 1.2, "poor": -0.3}})
    places, times = {str(x): x for x in (0.1, 0.9, 1.6, 2.4)}, [0.5, 1, 2]
    made = e.simulate(model, times=times, probes=places, reduction=reduction, numerics=e.Numerics(tolerance=1e-5))
    noise = 1 + 0.002 * np.random.default_rng(1).standard_normal((4, 3))
    rows = [
        [time, x, value * factor]
        for (label, x), factors in zip(places.items(), noise, strict=True)
        for time, value, factor in zip(times, made.probes[label]["u"], factors, strict=True)
    ]
    found = e.fit(
        model.with_parameters({"D": 0.6, "r.good": 0.9}),
        data=table(tmp_path, ["time", "x", "n"], rows),
        observe={"n": "u"},
        unknowns={"D": [0.1, 2], "r.good": [0.5, 2]},
        noise="lognormal",
        starts=1,
        reduction=reduction,
    )
    assert found.converged and found.estimate == pytest.approx({"D": 0.4, "r.good": 1.2}, rel=0.01)
    for name, true in (("D", 0.4), ("r.good", 1.2)):
        assert abs(found.estimate[name] - true) < 3 * found.standard_error[name]
