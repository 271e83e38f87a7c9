"""A fit's predictions and their derivatives against closed forms, where the model switches, changes or repeats."""

import numpy as np
import pytest

import ecotone as e
from ecotone.studies.fit.forward.predictions import Predictor
from fits import table

TIME, X = (each.ravel() for each in np.meshgrid([0.5, 1, 1.3, 2.6], [0.2, 1.1, 2.6]))
K = np.pi / 3
WAVE = "40 * (1 + 0.8 * cos(pi * x / 3))"


def model(diffusion, reaction, parameters, initial=WAVE, seasons=(), landscape=None, **kernels):
    landscape = landscape or e.Line(patches=[e.Patch(habitat="a", length=3)])
    species = {"u": {"diffusion": diffusion, "reaction": reaction, "initial": initial}}
    return e.Model(landscape=landscape, species=species, seasons=seasons, parameters=parameters, kernels=kernels)


def wave(growth, spread):
    """After these integrals over time of the growth rate and of the diffusion."""
    return 40 * np.exp(growth) * (1 + 0.8 * np.exp(-spread * K**2) * np.cos(K * X))


def agrees(asked, exact, folder, monkeypatch, **numerics):
    """The first finer level at the model's own values, which no adaptive run may serve."""
    values = np.array(list(asked.parameters.values()))

    class Checked(Exception):
        pass

    def check(fitting):
        found = fitting.stages.at(1, values).predictor(values)
        slopes = [(exact(*(values + step)) - exact(*(values - step))) / 2e-6 for step in 1e-6 * np.eye(len(values))]
        assert found.values == pytest.approx(exact(*values), rel=3e-4)
        assert (abs(found.slopes.T - slopes).max(axis=1) < 1e-3 * np.abs(slopes).max(axis=1)).all()
        raise Checked

    monkeypatch.setattr(Predictor, "_plain", None)
    monkeypatch.setattr("ecotone.studies.fit.compute._Fitting.result", check)
    data = table(folder, ["time", "x", "n"], np.c_[TIME, X, exact(*values)].tolist())
    bounds = {name: [value / 1.5, value * 1.5] for name, value in asked.parameters.items()}
    with pytest.raises(Checked):
        e.fit(asked, data=data, observe={"n": "u"}, unknowns=bounds, numerics=numerics)


@pytest.mark.parametrize("dense_below", [260, 0])
def test_a_cull_of_unknown_start_that_ends_on_the_day_of_a_count(dense_below, tmp_path, monkeypatch):
    def exact(diffusion, m, start):
        return wave(0.3 * TIME - m * (TIME.clip(start, 1.3) - start), diffusion * TIME)

    monkeypatch.setattr("ecotone.studies.fit.forward.tangents._DENSE_BELOW", dense_below)
    asked = model("D", "(0.3 - m * (t > start) * (t <= 1.3)) * u", {"D": 0.4, "m": 1.7, "start": 0.72})
    agrees(asked, exact, tmp_path, monkeypatch)


@pytest.mark.slow
def test_movement_that_swings_and_then_drops_within_a_year(tmp_path, monkeypatch):
    def exact(diffusion, a):
        def spread(t):
            return t + a * (1 - np.cos(np.pi * t)) / np.pi - 0.5 * (t - 1.1).clip(0)

        years, within = np.divmod(TIME, 2)
        return wave(-0.3 * TIME, diffusion * (years * spread(np.array(2.0)) + spread(within)))

    swinging = "D * (1 + a * sin(pi * t) - where(mod(t, 2) > 1.1, 0.5, 0))"
    agrees(model(swinging, "-0.3 * u", {"D": 0.4, "a": 0.3}, seasons=[{"duration": 2}]), exact, tmp_path, monkeypatch)


@pytest.mark.parametrize(
    "kernel", [{"shape": "laplace", "scale": "reach"}, {"density": "exp(-distance / reach)"}], ids=["shape", "density"]
)
def test_jumps_of_unknown_rate_and_reach_beside_diffusion(kernel, tmp_path, monkeypatch):
    def exact(diffusion, j, reach):
        return wave(-0.3 * TIME, (diffusion + j * reach**2 / (1 + (reach * K) ** 2)) * TIME)

    tile = e.Periodic(patches=[e.Patch(habitat="a", length=6)])
    asked = model("D", "j * (k(u) - u) - 0.3 * u", {"D": 0.2, "j": 0.7, "reach": 0.8}, landscape=tile, k=kernel)
    agrees(asked, exact, tmp_path, monkeypatch)


def test_a_season_of_unknown_length(tmp_path, monkeypatch):
    def exact(summer, r):
        years, within = np.divmod(TIME, 1.2)
        summers = years * summer + within.clip(max=summer)
        return wave(r * summers - 0.4 * (TIME - summers), 0.6 * TIME)

    seasons = [{"duration": "summer"}, {"duration": "1.2 - summer", "set": {"r": -0.4}}]
    agrees(model(0.6, "r * u", {"summer": 0.7, "r": 0.9}, seasons=seasons), exact, tmp_path, monkeypatch)


def test_a_start_from_the_densities_that_each_year_repeats(tmp_path, monkeypatch):
    """Immigrants arrive in a cosine each spring, and both it and its mean fade at their own rates."""

    def exact(diffusion, m, kept):
        rates = np.array([[m], [m + diffusion * K**2]])
        modes = np.exp(-rates * (TIME % 0.9)) / (1 - kept * np.exp(-0.9 * rates))
        return 40 * (modes[0] + 0.8 * modes[1] * np.cos(K * X))

    seasons = [{"duration": 0.9, "pulse": {"u": f"kept * u + {WAVE}"}}]
    asked = model("D", "-m * u", {"D": 0.4, "m": 0.15, "kept": 0.95}, "steady", seasons)
    agrees(asked, exact, tmp_path, monkeypatch)


def test_a_step_at_an_unknown_place_is_fitted_as_an_edge_is(tmp_path):
    halves = e.Line(patches=[e.Patch(habitat="a", length="c"), e.Patch(habitat="b", length="3 - c")])
    counts = np.random.default_rng(1).poisson(wave((0.3 - 0.5 / (1 + np.exp(4 - 3 * X))) * TIME, 0.4 * TIME))
    keys = {"observe": {"n": "u"}, "noise": "poisson", "unknowns": {"c": [0.3, 2.7]}, "starts": 1}
    data = table(tmp_path, ["time", "x", "n"], np.c_[TIME, X, counts].tolist())
    step, edge = (
        e.fit(model(0.4, reaction, {"c": 1.9}, landscape=landscape), data=data, **keys)
        for reaction, landscape in (("where(x < c, 0.3, -0.2) * u", None), ({"a": "0.3 * u", "b": "-0.2 * u"}, halves))
    )
    assert step.converged and step.interval["c"] == pytest.approx(edge.interval["c"], abs=edge.standard_error["c"] / 20)
    assert step.standard_error == pytest.approx(edge.standard_error, rel=0.01)


def test_a_curved_step_at_an_unknown_place_is_refused_but_a_kink_is_not(tmp_path, monkeypatch):
    square = e.Plane(shapes=[e.Shape(habitat="a", rectangle=[0, 0, 3, 3])])
    data = table(tmp_path, ["time", "x", "y", "n"], np.c_[TIME, X, X[::-1], wave(0, TIME)].tolist())
    monkeypatch.setattr("ecotone.studies.fit.search.Multistart", lambda *_: 1 / 0)
    for inside, error, message in (
        ("0.4", e.InputError, "unknowns.c: moves a step"),
        ("c - x - y", ZeroDivisionError, ""),
    ):
        asked = model(0.4, f"where(x + y < c, {inside}, 0) * u", {"c": 1.9}, landscape=square)
        with pytest.raises(error, match=message or None):
            e.fit(asked, data=data, observe={"n": "u"}, unknowns={"c": [0.3, 2.7]})
