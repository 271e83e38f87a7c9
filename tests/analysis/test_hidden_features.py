"""Things that all levels of refinement could overlook alike, and so agree on a wrong answer."""

import math

import numpy as np
import pytest

import ecotone as e


def line(*lengths):
    return e.Line(patches=[e.Patch(habitat=name, length=length) for name, length in zip("ab", lengths, strict=False)])


def alone(landscape, **species):
    return e.Model(landscape=landscape, species={"u": e.Species(diffusion=0.7, **species)})


def oasis(width, axis="x"):
    """A sech-squared well, whose principal eigenvalue is 0.7 * 1.5^2 - 0.5 at any width."""
    order = 1.5 * width
    return f"u * ({0.7 * order * (order + 1) / width**2} * (1 - tanh(({axis} - 37.3) / {width})^2) - 0.5 - u)"


@pytest.mark.parametrize(
    ("landscape", "reaction"),
    [(line(200), oasis(0.003)), (e.Plane(size=(3, 60), background="a"), oasis(0.002, "y"))],
    ids=["line", "plane"],
)
def test_a_narrow_oasis_is_found(landscape, reaction):
    result = e.invasion(alone(landscape, reaction=reaction))
    assert result.converged and result.growth_rate == pytest.approx(0.7 * 1.5**2 - 0.5, rel=1e-3)


def test_a_peak_between_fixed_nodes_is_no_answer():
    model, fixed = alone(line(200), reaction=oasis(0.003)), e.Numerics(cell_size=1)
    result = e.invasion(model, numerics=fixed)
    assert not result.converged and "peak at x = 37.3" in result.warnings[-1]
    elsewhere = alone(line(100, 100), reaction={"a": "-0.5 * u", "b": oasis(0.003)})
    assert e.invasion(elsewhere, numerics=fixed).converged


def test_a_smooth_slope_at_the_end_of_a_tile_is_no_peak():
    tile = e.Periodic(patches=[e.Patch(habitat="a", length=2)])
    shifted = [e.invasion(alone(tile, reaction=f"u * exp(1.2 * cos(pi * x - {phase}))")) for phase in np.arange(13) / 2]
    assert all(each.converged for each in shifted)
    assert np.ptp([each.growth_rate for each in shifted]) < 1e-4


def test_a_narrow_release_on_a_background_is_counted():
    result = e.simulate(alone(line(100), initial="1.3 + 100 * exp(-((x - 37.3) / 0.01)^2)"), times=[50])
    assert result.converged and result.total["u"][0] == pytest.approx(130 + math.sqrt(math.pi), rel=1e-5)


def test_a_brief_smooth_cull_is_not_stepped_over():
    model = alone(line(2), reaction="-u * exp(-((t - 37.3) / 0.02)^2) / 0.02", initial=1.3)
    assert e.simulate(model, times=[100]).total["u"][0] == pytest.approx(2.6 * math.exp(-math.sqrt(math.pi)), rel=1e-3)


@pytest.mark.parametrize(("start", "end"), [(0.3 - 1e-6, 0), (0.3 + 1e-6, 2.6)])
def test_a_start_beside_an_allee_threshold_keeps_its_side(start, end):
    model = alone(line(2), reaction="u * (u - 0.3) * (1.3 - u)", initial=start)
    assert e.steady(model).total["u"] == pytest.approx(end)


@pytest.mark.parametrize("permeability", [0, 1e-3])
def test_steady_warns_if_it_fills_a_patch_that_is_out_of_reach(permeability):
    fence = [e.Edge(between=("a", "b"), permeability=permeability)]
    result = e.steady(alone(line(2, 3), reaction="u * (1.3 - u)", initial={"a": 0.1, "b": 0}, edges=fence))
    assert result.total["u"] == pytest.approx(6.5)
    assert any("cannot reach" in warning for warning in result.warnings) == (permeability == 0)


def test_a_narrow_window_between_two_thresholds():
    landscape = e.Line(patches=[e.Patch(habitat="a", length=1.3)])
    species = e.Species(diffusion=0.7, reaction="u * (exp(-4 * (p - 20.7)^2) - 0.5 - u)")
    model = e.Model(landscape=landscape, species={"u": species}, parameters={"p": 1})
    half = math.sqrt(math.log(2)) / 2
    assert e.threshold(model, parameter="p", between=[0, 40])["values"] == pytest.approx([20.7 - half, 20.7 + half])


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_derivative_in_a_parameter_that_is_zero(unit):
    landscape = e.Line(patches=[e.Patch(habitat="a", length=1.3)])
    species = e.Species(diffusion=0.7, reaction=f"u * (1.9 * exp(-dose / {unit}) - u)")
    model = e.Model(landscape=landscape, species={"u": species}, parameters={"dose": 0, "idle": 0})
    assert e.sensitivity(model).derivatives == pytest.approx({"dose": -1.9 / unit, "idle": 0}, rel=1e-5, abs=1e-20)


@pytest.mark.parametrize(("effect", "slope"), [("c^3", 0), ("sqrt(c)", None), ("max(c, 0)", None)])
def test_a_derivative_at_zero_is_given_only_if_there_is_one(effect, slope):
    species = e.Species(diffusion=0.7, reaction=f"u * (1.9 + {effect} - u)")
    result = e.sensitivity(e.Model(landscape=line(1.3), species={"u": species}, parameters={"c": 0}))
    assert result.derivatives.get("c") == pytest.approx(slope, abs=1e-6) and bool(result.warnings) == (slope is None)


def test_a_window_at_the_very_start_of_the_range():
    species = e.Species(diffusion=0.7, reaction="u * (exp(-100 * (p - 0.2)^2) - 0.5 - u)")
    model, half = e.Model(landscape=line(1.3), species={"u": species}, parameters={"p": 1}), math.log(2) ** 0.5 / 10
    result = e.threshold(model, parameter="p", between=[0, 10])
    assert result["values"] == pytest.approx([0.2 - half, 0.2 + half]) and not result.warnings


def test_a_fixed_step_notices_a_reaction_that_stiffens():
    species = e.Species(diffusion=1, reaction="u * (1 + 30 * (t > 5)) * (1 - u)", initial="exp(-x^2 / 9)")
    result = e.simulate(e.Model(landscape=line(20), species={"u": species}), times=[50], numerics={"time_step": 0.02})
    assert result.total["u"] == pytest.approx([20], rel=1e-6)
