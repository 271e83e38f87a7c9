"""Finite volumes on a raster's own cells: against DOLFINx's assembly, closed forms and finite elements."""

import dataclasses
import pickle

from mpi4py import MPI

import dolfinx
import numpy as np
import pytest
import rasterio
import rasterio.warp
import ufl
from pyproj import Geod
from rasterio.transform import Affine
from scipy.optimize import brentq

import ecotone as e
from commands import ecotone, started, summary, wait_for, written
from ecotone.discretize.discretiser import Discretiser
from ecotone.discretize.volumes.schemes import Pass
from ecotone.model import memory
from ecotone.solvers.linear.stencil import StencilSolver
from ecotone.solvers.settings import Settings
from rasters import ELEMENTS, GRID, RATES, VOLUMES, holds, on, ragged, saved


def test_the_stencil_is_dolfinx_s_two_point_form(tmp_path):
    cover = ragged((7, 9), holes=0.15, grain=1)
    barrier = [e.Edge(between=("wood", "open"), permeability=700)]
    sides = {"left": "absorbing", "top": e.Leak(leak=300), "default": e.Leak(leak=40)}
    model = on(
        saved(tmp_path, cover), diffusion={"wood": "2e4 + 30 * (x - 4e5)", "open": 5e4}, edges=barrier, boundary=sides
    )
    population = Discretiser().volumes(MPI.COMM_SELF, model, Pass(), 0.0).population("u")

    whole = dolfinx.mesh.create_rectangle(
        MPI.COMM_SELF, [[0, 0], [270, 140]], [9, 7], dolfinx.mesh.CellType.quadrilateral
    )

    def places(points):
        return (6 - points[:, 1] // 20).astype(int), (points[:, 0] // 30).astype(int)

    cells = np.arange(63, dtype=np.int32)
    mesh = dolfinx.mesh.create_submesh(
        whole, 2, cells[cover[places(dolfinx.mesh.compute_midpoints(whole, 2, cells))] > 0]
    )[0]
    space = dolfinx.fem.functionspace(mesh, ("DG", 0))
    centres = space.tabulate_dof_coordinates()
    wood, k, affinity = (dolfinx.fem.Function(space) for _ in range(3))
    wood.x.array[:] = is_wood = cover[places(centres)] == 1
    affinity.x.array[:] = np.where(is_wood, 3, 1)
    k.x.array[:] = np.where(is_wood, 3 * (2e4 + 30 * centres[:, 0]), 5e4)
    w, v, n, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.FacetNormal(mesh), ufl.SpatialCoordinate(mesh)
    half = (15 * abs(n[0]) + 10 * abs(n[1])) / k
    top = ufl.conditional(ufl.gt(x[1], 140 - 1e-6), 1 / 300, 1 / 40)
    outside = ufl.conditional(ufl.lt(x[0], 1e-6), 0, top / affinity)
    form = ufl.jump(w) * ufl.jump(v) / (half("+") + half("-") + abs(ufl.jump(wood)) / (700 * 3)) * ufl.dS(degree=0)
    form += w * v / (half + outside) * ufl.ds(degree=0)
    assembled = dolfinx.fem.assemble_matrix(dolfinx.fem.form(form, jit_options={"cache_dir": tmp_path})).to_dense()
    order = np.argsort(np.ravel_multi_index(places(centres), cover.shape))
    # Ecotone takes the first habitat's affinity as 1.
    assert -3 * population.operator().dense() == pytest.approx(assembled[np.ix_(order, order)], rel=1e-12)
    assert 3 * population.mass == pytest.approx(600 * affinity.x.array[order])


def test_corrected_fluxes_on_skewed_cells_are_symmetric_conservative_and_stiffer(tmp_path):
    model = on(saved(tmp_path, ragged((9, 8), holes=0.1, grain=1), Affine(30, 3, 0, 0, -20, 0)))
    plain, corrected = (
        -Discretiser().volumes(MPI.COMM_SELF, model, Pass(corrected=which), 0.0).population("u").operator().dense()
        for which in (False, True)
    )
    assert corrected == pytest.approx(corrected.T, abs=1e-9)
    assert abs(corrected.sum(axis=0)).max() < 1e-9
    assert np.linalg.eigvalsh(corrected - plain).min() > -1e-9
    assert 1.3 < corrected.trace() / plain.trace() < 3


@pytest.mark.parametrize("contrast", [1e-4, 0.3, 1e4])
@pytest.mark.parametrize("permeability", [None, 900])
def test_a_stripe_has_its_closed_form(tmp_path, contrast, permeability):
    inside, outside = (2e4, 2e4 * contrast) if contrast > 0.1 else (2e4 / contrast, 2e4)
    cover = np.tile(np.repeat([1, 2], [14, 30]), (4, 1))
    edges = [e.Edge(between=("wood", "open"), permeability=permeability)]
    model = on(saved(tmp_path, cover), diffusion={"wood": inside, "open": outside}, edges=edges)

    def mismatch(rate):
        a, b = np.sqrt((0.9 - rate) / inside), np.sqrt((rate + 0.4) / outside)
        return 1 / (inside * a * np.tan(420 * a)) - 3 / (outside * b * np.tanh(900 * b)) - 1 / (permeability or np.inf)

    holds(e.invasion(model, numerics=VOLUMES), "growth_rate", brentq(mismatch, -0.39, 0.89999))


def test_the_largest_island_decides_and_a_release_stays_on_its_own(tmp_path):
    cover = np.zeros((60, 150), int)
    cover[3:50, 2:41], cover[5:58, 42:100], cover[20:30, 101:149] = 1, 1, 2
    model = on(saved(tmp_path, cover), boundary="absorbing")
    result = e.invasion(model, numerics=VOLUMES)
    holds(result, "growth_rate", 0.9 - 2e4 * np.pi**2 * (1 / 1740**2 + 1 / 1060**2))
    assert "3 pieces" in " ".join(result.warnings)
    released = on(model.landscape.file, initial="where(x < 400600, 0.4, 0)")
    run = e.simulate(released, times=[0, 60], probes={"other": [402_000, 299_400]}, numerics=VOLUMES)
    assert run.total["u"] == pytest.approx([0.4 * 540 * 940, 0.9 * 1170 * 940], rel=1e-3)
    assert run.probes["other"]["u"] == [0, 0]
    assert "cannot reach" in " ".join(e.steady(released, numerics=VOLUMES).warnings)


@pytest.mark.parametrize("contrast", [9, 400])
def test_a_checkerboard_conducts_the_geometric_mean(tmp_path, contrast):
    """Keller's result. The slowest mode of a long strip of squares shows it, and only the corners can give it."""
    cover = 1 + ((np.indices((6, 240)) + 3 * np.arange(2)[::-1, None, None]) // 6).sum(axis=0) % 2
    model = on(
        saved(tmp_path, cover, Affine(5, 0, 0, 0, -5, 0)),
        {},
        diffusion={"wood": 7 * contrast, "open": 7},
        affinity=1,
        reaction=0,
    )
    result = e.modes(model, count=2, numerics=e.Numerics(scheme="volumes", cell_size=5))
    true = 7 * np.sqrt(contrast) * (np.pi / 1200) ** 2
    assert result.decay_rates[0] == 0
    assert abs(result.decay_rates[1] - true) < min(0.03 * true, 3 * result.error["decay_rates"][1])


@pytest.mark.parametrize(
    ("crs", "transform"),
    [("EPSG:4326", Affine(4e-4, 0, 10, 0, -2e-4, 62)), ("EPSG:3857", Affine(44, 0, 1e6, 0, -47, 8.8e6))],
    ids=["degrees", "Mercator"],
)
def test_cells_take_their_size_from_the_ground(tmp_path, crs, transform):
    model = on(saved(tmp_path, np.ones((60, 70), int), transform, crs), boundary="absorbing")
    with rasterio.open(model.landscape.file) as file:
        west, south, east, north = rasterio.warp.transform_bounds(crs, 4326, *file.bounds)
    geod, middle = Geod(ellps="WGS84"), (south + north) / 2
    width, height = geod.inv(west, middle, east, middle)[2], geod.inv(west, south, west, north)[2]
    holds(e.invasion(model, numerics=VOLUMES), "growth_rate", 0.9 - 2e4 * np.pi**2 * (width**-2 + height**-2))


def test_cells_that_vary_over_a_continent_agree_with_elements(tmp_path):
    """From the equator to 30°, the cells narrow by an eighth."""
    file = saved(tmp_path, np.ones((120, 4), int), Affine(0.5, 0, 0, 0, -0.25, 30), "+proj=longlat +R=6371000")
    model = on(file, {}, diffusion=1e12, reaction=0)
    ours, theirs = (e.modes(model, count=3, numerics=each).decay_rates for each in (VOLUMES, ELEMENTS))
    assert ours == pytest.approx(theirs, rel=1e-3)


@pytest.mark.slow
def test_skewed_cells_agree_with_elements(tmp_path):
    row, column = np.indices((40, 40))
    model = on(saved(tmp_path, abs(row - column) < 14, Affine(45, 2, 0, 0, -45, 0)), boundary="absorbing")
    square = on(
        saved(tmp_path, abs(row - column) < 14, Affine(45, 0, 0, 0, -45, 0), name="b.tif"), boundary="absorbing"
    )
    true = e.invasion(model, numerics=ELEMENTS).growth_rate
    holds(e.invasion(model, numerics=VOLUMES), "growth_rate", true)
    assert abs(e.invasion(square, numerics=VOLUMES).growth_rate - true) > 0.01


@pytest.fixture(scope="module")
def rivals(tmp_path_factory):
    file = saved(tmp_path_factory.mktemp("map"), ragged((12, 15), seed=4), Affine(40, 0, 0, 0, -40, 0))
    moves = {"diffusion": {"wood": 3e4, "open": 2e4}, "affinity": {"wood": 1, "open": 1.5}}
    other = e.Species(**moves, reaction="v * (0.5 - 0.8 * v - 0.3 * u)", initial=0.2, boundary={"top": e.Leak(leak=20)})
    start = "0.3 * exp(-((x - 200)^2 + (y + 150)^2) / 150^2)"
    return on(
        file, others={"v": other}, reaction="u * (r - u - 0.4 * v)", initial=start, diffusion={"wood": 2e4, "open": 6e4}
    )


@pytest.mark.parametrize(
    ("study", "options"),
    [
        (
            e.simulate,
            {"times": [0.5, 4], "probes": {"p": [213, -301], "w": [100, -400, 430, -90], "s": [5, -30, 50, -2]}},
        ),
        (e.steady, {}),
        (e.invasion, {"invader": "u", "residents": ["v"]}),
        (e.outcome, {}),
        (e.threshold, {"invader": "u", "parameter": "r.wood", "between": [-0.3, 0.9]}),
        (e.modes, {"species": "v"}),
        (e.sensitivity, {"invader": "u", "residents": ["v"]}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_every_study_agrees_with_elements_within_its_estimate(rivals, study, options):
    ours, theirs = (study(rivals, numerics=each, **options) for each in (VOLUMES, ELEMENTS))
    assert ours.converged, ours.warnings

    def compare(errors, found, true, others):
        if isinstance(errors, dict):
            return sum(compare(errors[key], found[key], true[key], others[key]) for key in errors)
        assert (abs(np.subtract(found, true)) <= 3 * np.array(errors) + others).all()
        return np.size(errors)

    assert compare(ours.error, ours.values, theirs.values, theirs.error) >= 2
    assert ours.fields.keys() == theirs.fields.keys()


@pytest.mark.parametrize("start", [0.001, 0.01, 0.07, 0.3, 2])
def test_time_steps_err_within_the_estimate_on_logistic_growth(tmp_path, start):
    model = on(saved(tmp_path, np.ones((12, 12), int)), {"r": 0.7}, initial=start)
    for end in (1, 2, 3, 4, 6, 8, 12):
        result = e.simulate(model, times=[end], numerics={"scheme": "volumes"})
        true = 0.7 / (1 + (0.7 / start - 1) * np.exp(-0.7 * end))
        assert abs(result.mean["u"]["wood"][0] - true) <= 3 * result.error["mean"]["u"]["wood"][0]


@pytest.mark.slow
def test_stages_and_stiff_reactions_agree_with_elements(rivals):
    young = e.Species(diffusion=9e3, reaction="2 * r2 * u - 900 * j", initial=0)
    model = on(
        rivals.landscape.file,
        {"r2": {"wood": 0.7, "open": 0.1}},
        {"j": young},
        reaction="800 * j - 0.3 * u - u^2",
        initial=0.1,
    )
    loose = dataclasses.replace(VOLUMES, tolerance=5e-3, cell_size=20)
    fine = e.Numerics(degree=2, cell_size=20)
    assert e.invasion(model, invader="u", numerics=loose).growth_rate == pytest.approx(
        e.invasion(model, invader="u", numerics=fine).growth_rate, rel=2e-3
    )
    ours, theirs = (e.simulate(model, times=[9], numerics=each) for each in (loose, fine))
    assert ours.work["implicit"]
    assert ours.total["u"] == pytest.approx(theirs.total["u"], rel=3e-3)


def test_multigrid_does_not_slow_with_size_and_turns_algebraic_among_barriers(tmp_path):
    def iterations(cover, **species):
        model, settings = on(saved(tmp_path, cover), **species), Settings()
        population = Discretiser().volumes(MPI.COMM_SELF, model, Pass(), 0.0).population("u")
        solver = StencilSolver(population.operator(), settings, 1e-8)
        solver.prepare(1e-3)
        load = population.mass * np.random.default_rng(2).random(population.size)
        assert solver.times(solver.solve(load)) == pytest.approx(load, abs=1e-3 * load.max())
        return settings.log.iterations, type(solver.cycles[0]).__name__

    assert all(iterations(ragged((size, size + 3), holes=0.05))[0] < 25 for size in (50, 400))
    count, kind = iterations(ragged((150, 150)), edges=[e.Edge(between=("wood", "open"), permeability=0.01)])
    assert (kind, count < 120) == ("_Algebraic", True)


@pytest.mark.slow
def test_every_pixel_of_a_finer_parameter_counts(tmp_path):
    """A deadly road one pixel wide, between the centres of the map's cells. Along y nothing varies."""
    rate = np.full((25, 100), 0.05)
    rate[:, 33] = -9.97
    rate = saved(tmp_path, rate, Affine(10, 0, 0, 0, -10, 250), name="rate.tif")
    file = saved(tmp_path, np.ones((1, 4), int), Affine(250, 0, 0, 0, -250, 250))
    model = on(file, {"r": e.Raster(raster=rate)}, diffusion=2e5)
    x = np.arange(2000)
    links = 2e5 / 0.25 * (np.eye(2000, k=1) + np.eye(2000, k=-1))
    true = np.linalg.eigvalsh(links + np.diag(np.where(x // 20 == 33, -9.97, 0.05) - links.sum(axis=0)))[-1]
    result = e.invasion(model)
    assert result.converged
    assert result.growth_rate == pytest.approx(true, abs=min(3 * result.error["growth_rate"] + 1e-7, 1e-4))


def test_what_it_cannot_do_goes_the_general_way_with_a_note(tmp_path):
    model = on(saved(tmp_path, np.ones((100, 101), int)), diffusion=[[2e4, 0], [0, 3e4]], boundary="absorbing")
    result = e.invasion(model, numerics=e.Numerics(tolerance=0.01))
    assert result.growth_rate == pytest.approx(0.9 - np.pi**2 * (2e4 / 3030**2 + 3e4 / 2000**2), rel=1e-5)
    assert "cannot take the diffusion tensor of u" in result.warnings[-1]
    with pytest.raises(e.InputError, match=r"numerics\.scheme: .* diffusion tensor"):
        e.invasion(model, numerics=VOLUMES)


@pytest.mark.slow
def test_a_tolerance_beyond_the_cells_is_met_by_elements_or_reported(tmp_path):
    model = on(saved(tmp_path, np.ones((100, 101), int)), boundary="absorbing")
    result = e.invasion(model, numerics=e.Numerics(tolerance=2e-8))
    assert result.growth_rate == pytest.approx(0.9 - 2e4 * np.pi**2 * (1 / 3030**2 + 1 / 2000**2), rel=2e-8)
    assert "ran on finite elements" in result.warnings[-1]
    limited = e.invasion(model, numerics=e.Numerics(tolerance=2e-8, scheme="volumes", max_unknowns=50_000))
    assert not limited.converged
    assert "max_unknowns" in limited.warnings[-1]


def test_fields_keep_their_points_cells_and_functions(rivals):
    result = e.steady(rivals, numerics=VOLUMES)
    fields = result.fields["density"]
    corners = fields.points[fields.cells]
    areas = np.ptp(corners, axis=1).prod(axis=1)
    assert areas @ fields.values["u"][0][fields.cells].mean(axis=1) == pytest.approx(result.total["u"], rel=1e-9)
    integral = dolfinx.fem.assemble_scalar(dolfinx.fem.form(fields.function("u") * ufl.dx))
    assert integral == pytest.approx(result.total["u"], rel=1e-9)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).fields["density"].values["v"], fields.values["v"])


def scenario(folder, **numerics):
    cover = ragged((131, 120), holes=0.08)
    cover[:4], cover[60:75], cover[:, -2:] = 0, 0, 0
    cover[60:75, 30:40] = 1
    file = saved(folder, cover, Affine(30, 0, 1.56e6, 0, -30, 1.98e6), "EPSG:5070")
    moves = {
        "diffusion": {"wood": 4e4, "open": 9e4},
        "affinity": {"wood": 3, "open": 1},
        "boundary": {"bottom": "absorbing"},
    }
    return {
        "parameters": RATES,
        "landscape": {"kind": "map", "file": str(file), "habitats": {"wood": 1}, "other": "open"},
        "species": {"u": moves | {"reaction": "u * (r - u)", "initial": "0.2 + 1e-4 * (x - 1.56e6)"}},
        "numerics": {"distribute": True, "tolerance": 4e-3} | numerics,
        "studies": {
            "growth": {"kind": "sensitivity"},
            "rest": {"kind": "steady"},
            "run": {"kind": "simulate", "until": 3, "frames": 3, "probes": {"p": [1.56105e6, 1.98e6 - 2010]}},
        },
    }


@pytest.mark.slow
def test_three_ranks_give_one_rank_s_numbers_and_files(tmp_path):
    file, outs = written(tmp_path, scenario(tmp_path)), (tmp_path / "one", tmp_path / "three")
    for ranks, out in zip((1, 3), outs, strict=True):
        done = ecotone("run", file, "--out", out, *["--no-plots"] * (ranks == 1), ranks=ranks)
        assert done.returncode == 0, done.stderr
    one, three = (summary(out)["studies"] for out in outs)
    assert three["run"]["work"]["most_on_a_rank"] < 0.4 * one["run"]["work"]["unknowns"]
    assert three["growth"]["derivatives"] == pytest.approx(one["growth"]["derivatives"], rel=1e-4)
    assert three["rest"]["total"] == pytest.approx(one["rest"]["total"], rel=1e-6)
    assert three["run"]["probes"]["p"]["u"] == pytest.approx(one["run"]["probes"]["p"]["u"], rel=2e-4)
    with rasterio.open(outs[0] / "run/density-u.tif") as a, rasterio.open(outs[1] / "run/density-u.tif") as b:
        with rasterio.open(tmp_path / "cover.tif") as cover:
            assert np.array_equal(np.isnan(b.read(3)), cover.read(1) == 0)
        assert b.read() == pytest.approx(a.read(), abs=1e-3, nan_ok=True)
        assert 900 * np.nansum(b.read(3), dtype=float) == pytest.approx(three["run"]["total"]["u"][-1], rel=1e-6)
    assert all((outs[1] / name).exists() for name in ("run/density.png", "run/density.pvd", "landscape.png"))


@pytest.mark.slow
def test_a_run_stopped_on_two_ranks_resumes_on_one(tmp_path):
    data = scenario(tmp_path)
    data["studies"] = {"run": data["studies"]["run"] | {"until": 12}}
    file, out = written(tmp_path, data), tmp_path / "out"

    def in_the_answer():
        try:
            return b'"volumes": [1, true' in (out / "checkpoint/run/state.bin").read_bytes()[:20_000]
        except FileNotFoundError:
            return False

    with started("run", file, "--out", out, "--no-plots", "--checkpoint-every", 0, ranks=2) as process:
        wait_for(process, in_the_answer)
    done = ecotone("run", file, "--out", out, "--no-plots", "--resume")
    assert done.returncode == 0, done.stderr
    assert "resuming from t =" in done.stderr
    whole = e.run(file, tmp_path / "whole", plots=False, quiet=True)["studies"]["run"]
    resumed = summary(out)["studies"]["run"]
    assert resumed["total"]["u"] == pytest.approx(whole["total"]["u"], rel=1e-4)
    assert resumed["work"]["solves"] < whole["work"]["solves"]


@pytest.mark.slow
def test_memory_is_that_of_the_control_group_and_of_ulimit(tmp_path, monkeypatch):
    (tmp_path / "own").write_text("4:cpu,memory:/slurm/job/step\n0::/docker\n")
    for name, limit in {"memory/slurm/job/memory.limit_in_bytes": 3_000_000, "docker/memory.max": "max"}.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"{limit}\n")
    monkeypatch.setattr(memory, "GROUPS", tmp_path)
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    assert memory.for_job().shared == 3_000_000
    (tmp_path / "memory.max").write_text("2500000")
    assert memory.pooled([(memory.allowance(), 4)] * 2).shared == 5_000_000
    model = on(saved(tmp_path, np.ones((100, 101), int)), initial=0.1)
    with pytest.raises(e.InputError, match=r"needs about .* control group.* `window`"):
        e.simulate(model, until=1)

    profile = {"width": 5000, "height": 4000, "count": 1, "dtype": "uint8", "transform": GRID, "sparse_ok": True}
    rasterio.open(tmp_path / "large.tif", "w", driver="GTiff", **profile).close()
    data = scenario(tmp_path) | {
        "landscape": {"kind": "map", "file": "large.tif", "other": "wood"},
        "parameters": {"r": 1},
    }
    data["species"]["u"] = {"diffusion": 1e4, "reaction": "u * (r - u)"}
    file = written(tmp_path, data | {"studies": {"growth": {"kind": "invasion"}}})
    assert "memory: about 4." in ecotone("check", file).stdout
    refused = ecotone("check", file, prelude="import resource; resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, -1))")
    assert refused.returncode == 2
    assert all(word in refused.stderr for word in ("20,000,000 cells", "set by ulimit", "`simplify`"))
