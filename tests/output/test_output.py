"""The files that a study leaves: names, tables, fields, and what happens under MPI."""

import csv
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image

import synthetic_results as synthetic
from chance import REPEATABLE
from commands import PATIENCE, environment, mpirun
from ecotone.errors import InputError, OutputError
from ecotone.meshing.georeference import Georeference
from ecotone.output.data import gathering
from ecotone.output.data.sampling import Sampler
from ecotone.output.storage.files import safe_name, write_atomically
from ecotone.output.study import write_study
from ecotone.output.text.terminal import describe
from ecotone.output.viewer import Scene, view

TESTS = Path(__file__).parents[1]


def write(folder, result, plots=False):
    write_study(folder, "study", result, title="A $title", plots=plots, comm=MPI.COMM_SELF)
    return folder / "study"


def rows(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def last_frame(path):
    import pyvista

    reader = pyvista.get_reader(path)
    reader.set_active_time_point(reader.number_time_points - 1)
    return reader.time_values, reader.read()[0]


@pytest.mark.parametrize("name", ["fig-1a", "narrow_corridor", "width-0.08"])
def test_ordinary_names_are_unchanged(name):
    assert safe_name(name) == name


@settings(REPEATABLE)
@given(st.text() | st.sampled_from(["..", "/etc", "a/b", "a\\b", "A", "figures", "summary.json", "nul", "x" * 999]))
def test_names_stay_distinct_and_inside_the_folder(text):
    name = safe_name(text)
    assert Path(name).name == name and name[0] not in ".-" and len(name) < 100 and name.isascii()
    assert name not in ("figures", "summary.json", "nul")
    for other in {text.swapcase(), text + " ", name} - {text}:
        assert safe_name(other).lower() != name.lower()


def test_a_failed_write_keeps_the_old_file(tmp_path, monkeypatch):
    def disk_is_full(descriptor):
        raise OSError(28, "No space left on device")

    write_atomically(tmp_path / "file", "α")
    monkeypatch.setattr("os.fsync", disk_is_full)
    with pytest.raises(OutputError, match="No space left"):
        write_atomically(tmp_path / "file", b"new")
    assert [path.read_text("utf-8") for path in tmp_path.iterdir()] == ["α"]


def test_a_sweep_has_a_row_for_each_point_and_no_formulas(tmp_path):
    result = synthetic.swept(synthetic.beside(synthetic.invasion), failing=[0], speed=[1, 2], b=[3, 5])
    table = rows(write(tmp_path, result) / "sweep.csv")
    assert [(row["parameters.speed"], row["b"]) for row in table][1:3] == [("1.0", "5.0"), ("2.0", "3.0")]
    assert (table[0]["converged"], table[0]["failed"], table[0]["speed"]) == ("false", "'=it diverged", "")
    assert (table[1]["growth_rate"], table[1]["error.growth_rate"]) == ("-1.5", "3e-06")
    assert float(table[1]["difference.growth_rate"]) == pytest.approx(-0.2)


def test_series_branches_and_reduced_scenarios(tmp_path):
    series = rows(write(tmp_path, synthetic.simulate()) / "series.csv")
    assert (len(series), series[0]["total.u"], series[-1]["error.total.u"]) == (21, "0.3", "0.0002")
    assert rows(write(tmp_path, synthetic.continuation()) / "branch.csv")[0]["leading_eigenvalue.re"] == "-1.25"
    folder = write(tmp_path, synthetic.reduce())
    assert (folder / "reduced.toml").read_text() == 'title = "reduced"\n'
    assert [row["x"] for row in rows(folder / "patches.csv")] == ["0.3", "1.0", "1.7"]


@pytest.mark.parametrize("fields", [synthetic.line(), synthetic.plane(), synthetic.plane(triangles=True)])
def test_pyvista_reads_the_fields_with_their_jump(tmp_path, fields):
    times, mesh = last_frame(write(tmp_path, synthetic.simulate(fields={"density": fields})) / "density.pvd")
    assert times == list(fields.frames)
    assert np.array_equal(mesh["u"], fields.values["u"][-1])
    assert np.array_equal(mesh.cell_data["habitat"], fields.habitat)
    assert list(mesh.field_data["habitat_names"]) == list(fields.habitats)
    low, high = mesh["u"][(mesh.points == [1, 0, 0]).all(axis=1)]
    assert high == pytest.approx(3 * low)
    # Some builds of ParaView refuse a file that is not well-formed XML to its end.
    assert {ElementTree.parse(path).getroot().tag for path in tmp_path.rglob("*.vtu")} == {"VTKFile"}


@pytest.mark.parametrize("triangles", [False, True])
def test_sampling_is_exact_for_linear_fields_on_distorted_cells(triangles):
    random = np.random.default_rng(1)
    fields = synthetic.plane(triangles=triangles)
    inner = ((fields.points % 1) > 0).all(axis=1, keepdims=True)
    points = fields.points + inner * random.uniform(-0.02, 0.02, fields.points.shape)
    targets = random.uniform(-0.2, 2.2, (50, 40, 2))
    sample = Sampler(replace(fields, points=points), targets)
    inside = ((targets > 0) & (targets < [2, 1])).all(axis=-1)
    assert np.array_equal(sample.habitat, np.where(inside, targets[..., 0] > 1, -1))
    found = sample(synthetic.exact(points, np.repeat([0, 1], len(points) // 2), 0))
    np.testing.assert_allclose(found, np.where(inside, synthetic.exact(targets, sample.habitat, 0), np.nan), 1e-5)


def test_a_long_line_is_thinned_and_keeps_its_jump():
    line = gathering.line(synthetic.line(150_000, times=(0.0,)))
    assert len(line.cells) < 9000
    assert sorted(line.values["u"][0][line.points[:, 0] == 1]) == [1.75, 5.25]


def test_geotiffs_have_a_band_for_each_frame(tmp_path):
    import rasterio

    where = Georeference(None, None, (0.25, 0, 0, 0, -0.25, 1.25), (5, 8))
    fields = synthetic.plane(times=(0.0, 10.0), georeference=where)
    result = synthetic.simulate(fields={"density": fields})
    result = replace(result, values={**result.values, "units": {"time": "day", "density": "mites/cm²"}})
    with rasterio.open(write(tmp_path, result) / "density-u.tif") as file:
        bands = file.read(masked=True)
        assert file.descriptions == ("u: density, time = 0 days", "u: density, time = 10 days")
        assert file.units == ("mites/cm²",) * 2
    assert bands.mask[:, 0].all() and not bands.mask[:, 1:].any()
    assert bands[1, -1, -1] == pytest.approx(synthetic.exact(np.array([1.875, 0.125]), 1, 10))


def test_the_terminal_says_when_a_reduction_misleads():
    text = describe("who", synthetic.beside(synthetic.outcome)(1.1).summary())
    assert "-0.10000 ± 1e-05" in text
    assert "predicts another outcome: v wins, where the full model gives coexistence" in text
    assert "du/dt = u (1 - u)" in describe("simple", synthetic.reduce().summary())


def test_the_terminal_gives_both_models_of_a_compared_sweep():
    points = [
        {
            "parameters": {"a": a},
            "growth_rate": a,
            "full": {"growth_rate": 1.5 * a},
            "difference": {"growth_rate": -a / 2},
        }
        for a in (1, 3)
    ]
    lines = describe("rare", {"kind": "invasion", "sweep": points}).splitlines()
    assert lines[2:] == ["  growth rate: 1 to 3", "    in the full model: 1.5 to 4.5; they differ by up to 1.5"]


def test_data_alone_do_not_load_the_plotting_libraries(tmp_path):
    script = """
import pathlib, sys, synthetic_results as s
from ecotone.output.figures import landscape
from ecotone.output.text import report
from ecotone.output import study
from ecotone.output.text import terminal
from ecotone.output import viewer
result = s.simulate(fields={"density": s.plane()})
study.write_study(pathlib.Path(sys.argv[1]), "a", result, title=None, plots=False, comm=s.MPI.COMM_SELF)
assert not {"matplotlib", "pyvista", "jinja2", "vtkmodules"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script, tmp_path], cwd=TESTS, check=True, timeout=60)


def test_the_viewer(tmp_path, monkeypatch):
    with pytest.raises(InputError, match="holds no fields"):
        view(tmp_path)
    folder = write(tmp_path, synthetic.simulate(fields={"density": synthetic.plane()}))
    with pytest.raises(InputError, match="Did you mean 'study'"):
        view(tmp_path, "studdy")
    if sys.platform == "linux":
        monkeypatch.delenv("DISPLAY", raising=False)
        monkeypatch.delenv("WAYLAND_DISPLAY", raising=False)
        with pytest.raises(InputError, match="no display"):
            view(tmp_path)
    view(tmp_path, screenshot=tmp_path / "view.png")
    assert len(Image.open(tmp_path / "view.png").getcolors(1 << 24)) > 100
    scene = Scene(folder / "density.pvd", off_screen=True)
    scene.show_name("v")
    scene.show_time(4.9)
    assert scene.mesh.points[scene.mesh["v"].argmax(), 0] == 1
    scene.plotter.close()


ON_THREE_RANKS = """
import pathlib, sys, synthetic_results as s
from dataclasses import replace
from ecotone.errors import OutputError
from ecotone.output.data import gathering
from ecotone.output.data.backdrop import Backdrop
from ecotone.output.figures.landscape import write_habitats
from ecotone.output.study import write_study

# Few samples will do, since no picture is judged here.
sampled = gathering.pixels
gathering.pixels = lambda fields, count, **keys: sampled(fields, min(count, 5000), **keys)
folder, comm, times = pathlib.Path(sys.argv[1]), s.MPI.COMM_WORLD, (0.0, 10.0)
fields = {"density": s.plane(8, times, comm), "front": s.line(8, times, comm), "whole": s.line(8, times)}
write_study(folder, "study", s.Result("formula", {}, fields=fields), title=None, plots=False, comm=comm)
write_habitats(folder, "landscape", fields["front"], Backdrop())
gathering.MAX_GATHERED_POINTS = 10
pixels = gathering.pixels(fields["density"], 2000, keep_whole=True)
if comm.rank == 0:
    assert pixels.whole is None
    s.np.testing.assert_allclose(pixels.values["u"], gathering.pixels(s.plane(8, times), 2000).values["u"], 1e-6)
    (folder / "blocked/density/0001-2.vtu").mkdir(parents=True)
one_species = replace(fields["density"], values={"u": fields["density"].values["u"]})
result = s.Result("formula", {}, fields={"density": one_species})
write_study(folder, "drawn", result, title=None, plots=True, comm=comm)
try:
    write_study(folder, "blocked", result, title=None, plots=True, comm=comm)
except OutputError as error:
    (folder / f"error-{comm.rank}").write_text(str(error))
"""


@pytest.mark.slow
def test_three_ranks_write_the_same_fields_and_fail_together(tmp_path):
    command = [mpirun(), "-n", "3", sys.executable, "-m", "mpi4py", "-c", ON_THREE_RANKS, tmp_path]
    limit = environment(MPIEXEC_TIMEOUT=2 * PATIENCE)
    subprocess.run(command, cwd=TESTS, env=limit, check=True, timeout=2 * PATIENCE + 10, stdin=subprocess.DEVNULL)
    _, mesh = last_frame(tmp_path / "study/density.pvd")
    assert mesh.n_cells == 128
    centres = mesh.point_data_to_cell_data().cell_centers()
    np.testing.assert_allclose(centres["u"], synthetic.exact(centres.points[:, :2], centres["habitat"], 10))
    assert rows(tmp_path / "study/front-profiles.csv") == rows(tmp_path / "study/whole-profiles.csv")
    assert (tmp_path / "landscape.png").exists() and (tmp_path / "drawn/density.pdf").exists()
    assert all("0001-2.vtu" in (tmp_path / f"error-{rank}").read_text() for rank in range(3))
    assert not (tmp_path / "blocked/density.pvd").exists()
