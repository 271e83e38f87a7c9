"""Steady states and eigenvalues on a raster's cells, against closed forms."""

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine
from scipy.optimize import brentq

import ecotone as e
from ecotone.dynamics.attractors import settling
from ecotone.errors import ComputationError
from ecotone.solvers.eigen import krylov
from ecotone.solvers.linear.stencil import StencilSolver

VOLUMES = e.Numerics(scheme="volumes")


def land(folder, cover):
    shape = {"height": len(cover), "width": cover.shape[1], "count": 1, "dtype": "uint8", "nodata": 0}
    with rasterio.open(folder / "map.tif", "w", driver="GTiff", transform=Affine(10, 0, 0, 0, -10, 0), **shape) as file:
        file.write(cover.astype("uint8"), 1)
    return e.Map(file=folder / "map.tif", habitats={"wood": 1})


def pair(landscape, first, second):
    u = e.Species(diffusion=9000, reaction=first[0], initial=first[1])
    v = e.Species(diffusion=3000, reaction=second[0], initial=second[1])
    return e.Model(landscape=landscape, species={"u": u, "v": v})


@pytest.mark.parametrize(("harm", "leading"), [(1.5, 0.6 - 1.5 * 0.7), (2.5, -0.7)])
def test_a_lone_winner_s_stability_needs_no_arnoldi(tmp_path, monkeypatch, harm, leading):
    monkeypatch.delattr(krylov.ShiftInvert, "arnoldi")
    rivals = ("u * (0.7 - u - 0.4 * v)", "0.1 + x / 1000"), (f"v * (0.6 - v - {harm} * u)", 0.05)
    result = e.steady(pair(land(tmp_path, np.ones((12, 15))), *rivals), numerics=VOLUMES)
    assert result.total == pytest.approx({"u": 0.7 * 120 * 150, "v": 0})
    assert result.leading_eigenvalue == pytest.approx([leading, 0], rel=1e-6)


def test_a_trace_of_the_stronger_rival_takes_over(tmp_path):
    rivals = ("u * (0.7 - u - 0.4 * v)", 1e-30), ("v * (0.6 - v - 1.5 * u)", 0.6)
    result = e.steady(pair(land(tmp_path, np.ones((12, 15))), *rivals), numerics=VOLUMES)
    assert result.stable and result.total == pytest.approx({"u": 0.7 * 120 * 150, "v": 0})


@pytest.mark.slow
def test_a_conserved_total_ends_newton_s_singular_solves_soon(tmp_path, monkeypatch):
    cycles, precondition = [], StencilSolver.precondition
    monkeypatch.setattr(StencilSolver, "precondition", lambda *given: cycles.append(precondition(*given)))
    epidemic = ("-0.9 * u * v", 1.8), ("0.9 * u * v - 0.7 * v", 0.05)
    result = e.steady(pair(land(tmp_path, np.ones((12, 15))), *epidemic), numerics=VOLUMES)
    spared = brentq(lambda s: 1.85 - s + 0.7 / 0.9 * np.log(s / 1.8), 1e-3, 0.7 / 0.9)
    assert result.mean["u"]["wood"] == pytest.approx(spared, rel=1e-3)
    assert len(cycles) < 5000


def test_each_island_has_a_mode_that_never_decays(tmp_path):
    cover = np.ones((40, 44))
    cover[:, [12, 28]] = 0
    model = e.Model(landscape=land(tmp_path, cover), species={"u": e.Species(diffusion=900, reaction=0)})
    result = e.modes(model, count=4, numerics=e.Numerics(scheme="volumes", cell_size=10))
    assert result.converged and result.decay_rates[:3] == [0, 0, 0]
    assert result.decay_rates[3] == pytest.approx(900 * (np.pi / 400) ** 2, rel=1e-3)


@pytest.mark.parametrize("onset", [2, 2.345, 3.7])
def test_a_source_that_is_switched_on_in_empty_land_starts_on_time(tmp_path, onset):
    species = e.Species(diffusion=900, reaction=f"where(t > {onset}, 0.3, 0) - 0.5 * u", initial=0)
    model = e.Model(landscape=land(tmp_path, np.ones((12, 15))), species={"u": species})
    result = e.simulate(model, times=[4], numerics=VOLUMES)
    true = 0.6 * (1 - np.exp(-0.5 * (4 - onset))) * 120 * 150
    assert abs(result.total["u"][0] - true) < min(3 * result.error["total"]["u"][0], 1e-3 * true)


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_blow_up_gives_its_message_and_nothing_else(tmp_path):
    species = e.Species(diffusion=900, reaction="u^2", initial=1)
    with pytest.raises(ComputationError, match="u blows up near t = 1"):
        e.steady(e.Model(landscape=land(tmp_path, np.ones((12, 15))), species={"u": species}), numerics=VOLUMES)


def test_dynamics_that_rest_below_zero_are_not_followed_for_ever(tmp_path, monkeypatch):
    """Corrected fluxes undershoot where the cells are three times a habitat's reach."""
    horizons, follow = [], settling._Totals.follow
    monkeypatch.setattr(settling._Totals, "follow", lambda self, end: horizons.append(end) or follow(self, end))
    species = e.Species(diffusion="where(x < 60, 2e4, 2)", reaction="u * (where(x < 60, 0.7, -0.2) - u)", initial=0.1)
    model = e.Model(landscape=land(tmp_path, np.ones((8, 15))), species={"u": species})
    assert e.steady(model, numerics=e.Numerics(scheme="volumes", cell_size=10)).total["u"] > 0.6 * 60 * 80
    assert 100 < max(horizons) < 1e5
