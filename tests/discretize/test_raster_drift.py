"""Drift between a raster's cells: against closed forms, conservation and finite elements."""

from math import pi

from mpi4py import MPI

import numpy as np
import pytest
from rasterio.transform import Affine

import ecotone as e
from commands import ecotone, summary, written
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.volumes.schemes import Pass
from rasters import ELEMENTS, RATES, VOLUMES, holds, on, ragged, saved

CURRENT = {"wood": (110, -60), "open": (-40, 150)}


def test_the_transposed_stencil_is_the_adjoint(tmp_path):
    model = on(saved(tmp_path, ragged((12, 15), holes=0.1)), drift=CURRENT)
    stencil = Discretiser().volumes(MPI.COMM_SELF, model, Pass(), 0.0).population("u").stencil
    x, y = np.random.default_rng(2).random((2, stencil.land.owned))
    assert y @ stencil.times(x) == pytest.approx(x @ stencil.transpose.times(y), rel=1e-6)
    assert y @ stencil.times(x) != pytest.approx(x @ stencil.times(y), rel=1e-3)
    assert abs(stencil.times(x).sum()) < 1e-7 * abs(stencil.times(x)).sum()


@pytest.mark.parametrize("speed", [100, 300])
def test_the_growth_rate_in_a_current(tmp_path, speed):
    """r - |v|^2 / 4D - D pi^2 (1 / X^2 + 1 / Y^2)."""
    model = on(
        saved(tmp_path, np.ones((60, 90), int)),
        {"r": 1.3 + speed**2 / 6e4},
        diffusion=2e4,
        drift=(speed, -0.4 * speed),
        boundary="absorbing",
    )
    true = 1.3 + speed**2 / 6e4 - 1.16 * speed**2 / 8e4 - 2e4 * pi**2 * (2700.0**-2 + 1200.0**-2)
    holds(e.invasion(model, numerics=VOLUMES), "growth_rate", true)


def test_volumes_drift_as_elements_do(tmp_path):
    rows, columns = np.indices((12, 15))
    current = {"v": e.Raster(raster=saved(tmp_path, 60.0 + 40 * (rows > 5) + 30 * (columns > 8), name="v.tif"))}
    model = on(saved(tmp_path, ragged((12, 15))), RATES | current, drift=("v", 0), boundary={"right": "outflow"})
    for study, key in ((e.invasion, "growth_rate"), (e.steady, "total")):
        ours, theirs = (study(model, numerics=numerics) for numerics in (VOLUMES, ELEMENTS))
        assert ours.converged
        assert ours[key] == pytest.approx(theirs[key], rel=1.5e-3)


@pytest.mark.slow
def test_a_current_keeps_every_individual_on_any_number_of_ranks(tmp_path):
    file = saved(tmp_path, ragged((24, 30), holes=0.1))
    u = {"diffusion": 2e4, "affinity": {"wood": 3, "open": 1}, "drift": {k: list(v) for k, v in CURRENT.items()}}
    data = {
        "parameters": RATES,
        "landscape": {"kind": "map", "file": str(file), "habitats": {"wood": 1}, "other": "open"},
        "species": {"u": u | {"initial": 0.4, "reaction": "r * u"}},
        "numerics": {"scheme": "volumes", "distribute": True, "tolerance": 0.01},
        "studies": {"run": {"kind": "simulate", "times": [0, 1], "set": {"r": 0}}, "growth": {"kind": "invasion"}},
    }
    found = []
    for ranks in (1, 2):
        run = ecotone("run", written(tmp_path, data), "--out", tmp_path / str(ranks), "--no-plots", ranks=ranks)
        assert run.returncode == 0, run.stderr
        studies = summary(tmp_path / str(ranks))["studies"]
        assert studies["run"]["total"]["u"][1] == pytest.approx(studies["run"]["total"]["u"][0], rel=1e-5)
        found.append([studies["run"]["mean"]["u"]["wood"][1], studies["growth"]["growth_rate"]])
    assert found[1] == pytest.approx(found[0], rel=1e-4)


def test_the_estimate_sees_a_layer_that_a_current_piles_against_a_wall(tmp_path):
    species = {"u": e.Species(diffusion=2.7, drift=-0.6, reaction="0.03 * u * (0.9 - u)")}
    line = e.Line(patches=[e.Patch(habitat="a", length=90)])
    true = e.steady(e.Model(landscape=line, species=species), numerics=e.Numerics(tolerance=1e-7)).mean["u"]["a"]
    land = e.Map(file=saved(tmp_path, np.ones((2, 9), int), Affine(10, 0, 0, 0, -10, 0)), other="a")
    species = {"u": e.Species(diffusion=2.7, drift=[-0.6, 0], reaction="0.03 * u * (0.9 - u)")}
    found = e.steady(e.Model(landscape=land, species=species), numerics=VOLUMES)
    assert found.converged and abs(found.mean["u"]["a"] - true) < 3 * found.error["mean"]["u"]["a"]


def test_the_estimate_holds_where_the_blur_of_a_current_cancels_the_gap_between_the_schemes(tmp_path):
    """The schemes agree to 4e-5 here, and both are 7e-4 off. The true value is that of elements, to 1e-5."""
    cover = np.kron([[2, 1, 1, 1], [1, 2, 3, 2], [2, 3, 2, 2]], np.ones((3, 3), int))
    land = e.Map(file=saved(tmp_path, cover, Affine(0.4, 0, 0, 0, -0.4, 3.6)), habitats={"a": 1, "b": 2, "c": 3})
    species = e.Species(
        diffusion={"a": 0.9, "b": 0.572, "c": 0.221},
        edges=[
            {"between": pair, "preference": preference}
            for pair, preference in [(("a", "b"), 0.8018731345), (("a", "c"), 0.8727966236), (("b", "c"), 0.6289867751)]
        ],
        drift=[0.716, 0.605],
        boundary={"left": {"leak": 0.29}},
        reaction={"a": "1.23 * u", "b": "-0.522 * u", "c": "0.831 * u"},
    )
    found = e.invasion(e.Model(landscape=land, species={"u": species}), numerics=VOLUMES)
    holds(found, "growth_rate", 1.11146)
