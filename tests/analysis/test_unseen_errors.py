"""Errors that agreeing levels do not show: unfinished solves, the path to a steady state, and pixels between nodes."""

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine
from scipy.optimize import brentq

import ecotone as e
from commands import ecotone, summary, written

SPECIES = {"diffusion": 0.3, "reaction": "u * (1.7 - 0.6 * u)", "boundary": "absorbing", "initial": 0.4}
MEADOW = e.Model(landscape=e.Plane(size=(3, 2), background="meadow"), species={"u": e.Species(**SPECIES)})


@pytest.mark.parametrize(
    "petsc",
    [{"pc_type": "gamg"}, {"pc_type": "ilu"}, {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 0.05}],
    ids=["gamg", "ilu", "loose"],
)
def test_a_user_s_solver_gives_the_same_answers(petsc):
    def answers(**options):
        numerics = e.Numerics(cell_size=0.2, **options)
        rate, rest = e.invasion(MEADOW, numerics=numerics).growth_rate, e.steady(MEADOW, numerics=numerics).total["u"]
        return rate, rest, e.simulate(MEADOW, times=[1], numerics=numerics).total["u"][0]

    found = answers(petsc=petsc)
    assert found[0] == pytest.approx(1.7 - 0.3 * np.pi**2 * (1 / 9 + 1 / 4), rel=1e-4)
    assert found == pytest.approx(answers(), rel=1e-4)


@pytest.mark.parametrize("study", [e.invasion, e.steady, e.modes])
@pytest.mark.parametrize(
    "petsc",
    [
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "richardson", "pc_type": "sor", "ksp_norm_type": "none", "ksp_max_it": 2},
    ],
)
def test_a_solver_that_does_not_solve_is_refused(study, petsc):
    with pytest.raises(e.ComputationError, match=r"residual .* numerics\.petsc"):
        study(MEADOW, numerics=e.Numerics(cell_size=0.1, petsc=petsc))


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.slow
def test_a_solve_that_fails_within_an_eigenvalue_solve_leaves_a_message_and_a_summary(tmp_path, ranks):
    data = {
        "landscape": {"kind": "plane", "size": [3, 2], "background": "meadow"},
        "species": {"u": SPECIES},
        "numerics": {"cell_size": 0.1, "solver": "iterative", "distribute": True, "petsc": {"ksp_max_it": 2}},
        "studies": {"growth": {"kind": "invasion"}},
    }
    done = ecotone("run", written(tmp_path, data), "--out", tmp_path / "out", "--no-plots", ranks=ranks)
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert "linear solve diverged" in summary(tmp_path / "out")["studies"]["growth"]["failed"]


@pytest.mark.parametrize("tolerance", [1e-3, 1e-6])
@pytest.mark.parametrize("on_line", [False, True])
def test_the_final_size_of_an_epidemic(tolerance, on_line):
    """Kermack and McKendrick (1927). A rival that lives off the survivors inherits the error of their number."""
    moves = {"diffusion": 0.7} if on_line else {}
    model = e.Model(
        landscape=e.Line(patches=[e.Patch(habitat="a", length=1)])
        if on_line
        else e.Network(patches=[e.NetworkPatch(habitat="a")]),
        species={
            "S": e.Species(reaction="-3 * S * I", initial=0.99, **moves),
            "I": e.Species(reaction="3 * S * I - I", initial=0.01, **moves),
            "z": e.Species(reaction="z * (40 * S - 1)", **moves),
        },
    )
    true, numerics = (
        brentq(lambda s: s - 0.99 * np.exp(-3 * (1 - s)), 0, 0.3, xtol=1e-15),
        e.Numerics(tolerance=tolerance),
    )
    end = e.steady(model, species=["S", "I"], numerics=numerics)
    rival = e.invasion(model, invader="z", residents=["S", "I"], numerics=numerics)
    assert end.converged and rival.converged
    assert abs(end.total["S"] - true) <= min(3 * end.error["total"]["S"], tolerance * true)
    assert abs(rival.growth_rate - (40 * true - 1)) <= 3 * rival.error["growth_rate"]


@pytest.mark.parametrize("kind", ["reaction", "diffusion"])
def test_a_road_between_the_nodes_is_counted_or_reported(tmp_path, kind):
    values = np.full((10, 200), 0.05)
    values[:, 67] = -9.97 if kind == "reaction" else 5e-5
    profile = {"height": 10, "width": 200, "count": 1, "dtype": "float64", "transform": Affine(5, 0, 0, 0, -25, 250)}
    with rasterio.open(tmp_path / "road.tif", "w", driver="GTiff", **profile) as file:
        file.write(values, 1)
    species = {"diffusion": 2e6, "reaction": "road * u"}
    if kind == "diffusion":
        species = {"diffusion": "4e7 * road", "reaction": "u", "boundary": {"left": "absorbing"}}
    model = e.Model(
        landscape=e.Plane(size=(1000, 250), background="wood"),
        parameters={"road": e.Raster(raster=tmp_path / "road.tif")},
        species={"u": e.Species(**species)},
    )
    fine = values[0].repeat(6)
    diffusion, h = 4e7 * fine if kind == "diffusion" else np.full(1200, 2e6), 5 / 6
    links = np.diag(2 / (1 / diffusion[1:] + 1 / diffusion[:-1]) / h**2, 1)
    local = (fine if kind == "reaction" else 1 - 2 * diffusion / h**2 * (np.arange(1200) == 0)) - (links + links.T).sum(
        axis=0
    )
    true = np.linalg.eigvalsh(links + links.T + np.diag(local))[-1]
    result = e.invasion(model, numerics=e.Numerics(max_unknowns=30_000))
    assert not result.converged or abs(result.growth_rate - true) <= 3 * result.error["growth_rate"]
    assert result.converged or "road" in result.warnings[-1] or "error of" in result.warnings[-1]
