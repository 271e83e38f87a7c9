"""Fits on maps, whose cheaper levels must leave no trace in the answer."""

import numpy as np
import pytest
from rasterio.transform import Affine
from scipy.optimize import brentq, minimize

import ecotone as e
from commands import ecotone, summary, written
from ecotone.model.records import plain
from ecotone.studies.fit.inference import secant
from ecotone.studies.fit.levels import Stages
from fits import table
from rasters import on, ragged, saved


def test_secants_learn_a_constant_curvature_and_give_newtons_step():
    random = np.random.default_rng(0)
    jacobian, residuals = random.normal(size=(9, 2)), random.normal(size=9)
    true, learnt = np.array([[4.0, -1.5], [-1.5, 0.7]]), np.zeros((2, 2))
    for step in 0.2 * random.normal(size=(60, 2)):
        learnt = secant.updated(learnt, step, jacobian, true @ step)
    assert learnt == pytest.approx(true, abs=1e-6)
    target, matrix = secant.as_least_squares(residuals, jacobian, true, 1e-5)
    newton = np.linalg.solve(jacobian.T @ jacobian + true, residuals @ jacobian)
    assert np.linalg.solve(matrix, target) == pytest.approx(newton)


def test_a_map_of_large_cells_gives_the_exact_estimates_and_intervals(tmp_path, monkeypatch):
    """A Gaussian release that grows and spreads on uniform land, far from its rim."""
    random = np.random.default_rng(2)
    time, (x, y) = random.integers(1, 3, 150), random.uniform(11, 23, (2, 150))

    def means(logarithms):
        diffusion, q = np.exp(logarithms)
        variance = 2.25 + 2 * diffusion * time
        return q * 2.25 / variance * np.exp(0.9 * time - ((x - 17) ** 2 + (y - 17) ** 2) / 2 / variance) + 0.1

    counts = random.poisson(means(np.log([0.3, 9])))

    def misfit(logarithms):
        return np.sum(means(logarithms) - counts * np.log(means(logarithms)))

    def excess(log_diffusion):
        return minimize(lambda q: misfit([log_diffusion, *q]), peak.x[1:], tol=1e-9).fun - peak.fun - 1.9207

    peak = minimize(misfit, [-1, 2], method="Nelder-Mead", tol=1e-10)
    ends = np.exp([brentq(excess, peak.x[0], peak.x[0] + reach) for reach in (-1, 1)])

    made, coarse = [], Stages.coarse
    monkeypatch.setattr(Stages, "coarse", lambda *given: made.append(coarse(*given)) or made[0])
    land = e.Map(file=saved(tmp_path, np.ones((34, 34), int), Affine(1, 0, 0, 0, -1, 34)), habitats={"land": 1})
    species = e.Species(diffusion="D", reaction="0.9 * u", initial="exp(-((x - 17)^2 + (y - 17)^2) / 4.5)")
    model = e.Model(landscape=land, species={"u": species}, parameters={"D": 0.2, "q": 3})
    data = table(tmp_path, ["time", "x", "y", "n"], np.c_[time, x, y, counts].tolist())
    keys = {"observe": {"n": "q * u + 0.1"}, "noise": "poisson", "unknowns": {"D": [0.05, 2], "q": [1, 50]}}
    found = e.fit(model, data=data, starts=2, **keys)
    assert found.converged and made[0] is not None
    for name, true in zip("Dq", np.exp(peak.x), strict=True):
        assert abs(found.estimate[name] - true) < 3 * found.error["estimate"][name]
    assert found.interval["D"] == pytest.approx(ends, abs=0.04 * found.standard_error["D"])


def patchy(folder):
    """Two rivals on a ragged map with holes, so that joining its cells drowns some of the places."""
    cover, random = ragged((100, 110), holes=0.08, grain=5), np.random.default_rng(3)
    rival = {"v": e.Species(diffusion=3e4, reaction="v * (0.4 - v - 0.5 * u)", initial=0.2)}
    keys = {"diffusion": {"wood": "D", "open": 5e4}, "reaction": "u * (r - u - 0.6 * v)", "initial": 0.3}
    model = on(saved(folder, cover), {"r": {"wood": 0.9, "open": -0.4}, "D": 2e4}, rival, **keys)
    row, column = random.permutation(np.argwhere(cover > 0))[:120].T
    x, y = 400_000 + 30 * (column + 0.5), 300_000 - 20 * (row + 0.5)
    counts = random.poisson(np.where(cover[row, column] == 1, 5, 1.7))
    data = table(folder, ["time", "x", "y", "n"], np.c_[0 * x + 1, x, y, counts].tolist())
    keys = {"observe": {"n": "10 * u"}, "noise": "poisson", "unknowns": {"r.wood": [0.1, 3]}, "starts": 2}
    return model, {"data": data, "numerics": {"tolerance": 0.01}, **keys}


@pytest.mark.slow
def test_a_patchy_map_gives_the_same_without_its_coarse_likeness_and_on_two_ranks(tmp_path, monkeypatch):
    model, keys = patchy(tmp_path)
    found = e.fit(model, **keys)
    keys["numerics"]["distribute"] = True
    file = written(tmp_path, plain(model) | {"studies": plain({"fit": {"kind": "fit", **keys}})})
    done = ecotone("run", file, "--out", tmp_path / "two", "--no-plots", ranks=2)
    assert done.returncode == 0, done.stderr
    monkeypatch.setattr(Stages, "coarse", lambda *_: None)
    for other in (e.fit(model, **keys), summary(tmp_path / "two")["studies"]["fit"]):
        for key in ("estimate", "interval"):
            assert other[key]["r.wood"] == pytest.approx(found[key]["r.wood"], abs=found.standard_error["r.wood"] / 50)
