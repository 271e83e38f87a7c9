"""When a run cannot go on, every rank ends soon, the message gives the cause, and what was computed is kept."""

import re

import pytest

import ecotone as api
from commands import ecotone, on_a_line, summary, written
from ecotone.output.storage.folder import Folder

FIRST = {"first": {"kind": "modes", "count": 2}}
RUN = {"run": {"kind": "simulate", "until": 4, "frames": 17}}
NO_SOLVE = {"solver": "iterative", "cell_size": 0.002, "petsc": {"ksp_max_it": 1, "pc_type": "none"}}
# The scenario, the words that name the cause, and when it must fail.
FAULTS = {
    "blow-up": (on_a_line(FIRST | RUN, reaction="u^2", initial=1), "blows? up|without bound", (0.99, 1.01)),
    "nan": (on_a_line(FIRST | RUN, reaction="u * sqrt(1 - t)"), "NaN|not a number", (0.9, 1.1)),
    "nan in one part": (
        on_a_line(FIRST | RUN, reaction={"good": 0, "poor": "where(x > 1.8, sqrt(1 - t), 0)"}),
        "NaN|not a number",
        (0.9, 1.1),
    ),
    "negative": (on_a_line(FIRST | RUN, reaction=-1, initial=1), "removes individuals", (1, 1.3)),
    "diverged": (on_a_line(FIRST | {"run": RUN["run"] | {"numerics": NO_SOLVE}}), "numerics.petsc", (0, 0.25)),
}
QUICK = {("nan in one part", True), ("blow-up", False)}


def run(folder, data, **options):
    return api.run(written(folder, data), folder / "out", plots=False, quiet=True, **options)


def assert_explained_and_kept(fault, message, out):
    _, cause, (early, late) = FAULTS[fault]
    time = re.search(r"\bt = ([\d.e+-]*\d)", message)
    assert re.search(cause, message) and re.search(r"\bu\b", message) and time, message
    assert early <= float(time[1]) <= late, message
    found = summary(out)
    first, failed = found["studies"].values()
    assert first["converged"] and not failed["converged"] and not found["run"]["complete"]
    assert "total" not in failed and early - 0.25 <= failed["partial"]["times"][-1] <= late
    assert list((out / "first").glob("*.pvd")) and list((out / "run").glob("*.csv"))


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_names_the_species_the_time_and_the_cause(tmp_path, fault):
    with pytest.raises(api.ComputationError) as caught:
        run(tmp_path, FAULTS[fault][0])
    assert_explained_and_kept(fault, str(caught.value), tmp_path / "out")


@pytest.mark.parametrize(
    ("fault", "distribute"),
    [pytest.param(f, d, marks=() if (f, d) in QUICK else pytest.mark.slow) for f in FAULTS for d in (False, True)],
)
def test_a_fault_ends_every_rank_with_status_1(tmp_path, fault, distribute):
    path, shared = written(tmp_path, FAULTS[fault][0]), f"numerics.distribute={str(distribute).lower()}"
    done = ecotone("run", path, "--out", tmp_path / "out", "--no-plots", "--set", shared, ranks=2, timeout=60)
    assert (done.returncode, done.stderr.count("error: ")) == (1, 1) and "Traceback" not in done.stderr, done.stderr
    assert_explained_and_kept(fault, done.stderr.partition("error: ")[2], tmp_path / "out")


BUG_ON_RANK_1 = """
from mpi4py import MPI
from ecotone.solvers.time.stepper import Stepper
if MPI.COMM_WORLD.rank == 1:
    Stepper.step = lambda *_: {}["a bug"]
"""


@pytest.mark.parametrize("distribute", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_bug_on_one_rank_does_not_hang_the_others(tmp_path, distribute):
    path = written(tmp_path, on_a_line(FIRST | RUN, {"distribute": distribute}))
    done = ecotone("run", path, "--out", tmp_path / "out", "--no-plots", ranks=2, prelude=BUG_ON_RANK_1, timeout=60)
    assert done.returncode == 1 and "a bug" in done.stderr, done.stderr
    assert summary(tmp_path / "out")["studies"]["first"]["converged"]


@pytest.mark.slow
def test_a_bug_on_one_rank_of_a_sweep_is_shown(tmp_path):
    data = on_a_line({"run": RUN["run"] | {"sweep": {"spare": [1, 2]}}}, {"distribute": True})
    path = written(tmp_path, data | {"parameters": data.get("parameters", {}) | {"spare": 1}})
    done = ecotone("run", path, "--out", tmp_path / "out", "--no-plots", ranks=2, prelude=BUG_ON_RANK_1, timeout=60)
    assert done.returncode == 1 and "a bug" in done.stderr, done.stderr


# Set once the first study is written, since MPI and the compiler need larger files.
DISK_FILLS = """
import resource
from ecotone.scenario import running
write = running.write_study
def write_and_fill(*args, **options):
    write(*args, **options)
    resource.setrlimit(resource.RLIMIT_FSIZE, (12_000, 12_000))
running.write_study = write_and_fill
"""


@pytest.mark.parametrize(
    ("ranks", "distribute", "interval"),
    [(1, False, 300), *(pytest.param(2, d, i, marks=pytest.mark.slow) for d in (False, True) for i in (0, 300))],
)
def test_a_full_disk_ends_the_run_and_leaves_it_fit_to_resume(tmp_path, ranks, distribute, interval):
    data, out = on_a_line(FIRST | RUN, {"distribute": distribute, "cell_size": 0.002}), tmp_path / "out"
    args = ("run", written(tmp_path, data), "--out", out, "--no-plots", "--checkpoint-every", interval)
    done = ecotone(*args, ranks=ranks, prelude=DISK_FILLS, timeout=60)
    assert done.returncode == 1 and "free space" in done.stderr and "Traceback" not in done.stderr, done.stderr
    assert summary(out)["studies"]["first"]["converged"] and not list(out.rglob("*.partial"))
    assert run(tmp_path, data, resume=True)["run"]["complete"] and list((out / "run").glob("*.pvd"))


def contents(folder):
    return {file.read_bytes() for file in folder.rglob("*") if file.is_file()}


def test_earlier_results_and_other_files_survive_later_runs(tmp_path):
    out = tmp_path / "out"
    run(tmp_path, on_a_line(FIRST))
    (out / "notes.txt").write_text("my notes")
    (out / "first" / "sketch.txt").write_text("my sketch")
    for diffusion in (2, 3):
        before = contents(out)
        run(tmp_path, on_a_line(FIRST, diffusion=diffusion))
        assert before <= contents(out)
    assert (out / "notes.txt").exists() and (out / "earlier" / "1" / "first" / "sketch.txt").exists()


@pytest.mark.parametrize("name", ["summary.json", "report.html", "first", "checkpoint", "figures"])
@pytest.mark.parametrize("resume", [False, True])
def test_a_file_that_is_not_ours_is_never_overwritten(tmp_path, name, resume):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / name).write_text("mine")
    with pytest.raises(api.InputError, match=f"{name} is in the way"):
        run(tmp_path, on_a_line(FIRST), resume=resume)
    assert (tmp_path / "out" / name).read_text() == "mine"


def test_an_output_folder_that_is_a_file_is_refused(tmp_path):
    (tmp_path / "out").write_text("mine")
    with pytest.raises(api.InputError, match="output folder"):
        run(tmp_path, on_a_line(FIRST))


def test_a_second_run_cannot_enter_a_folder_in_use(tmp_path):
    first = Folder(tmp_path / "out")
    with pytest.raises(api.InputError, match="Another run"):
        run(tmp_path, on_a_line(FIRST))
    first.close()
    assert run(tmp_path, on_a_line(FIRST))["run"]["complete"]


@pytest.mark.parametrize(
    ("ranks", "distribute"),
    [(2, False), *(pytest.param(*case, marks=pytest.mark.slow) for case in [(1, False), (2, True)])],
)
def test_a_failed_sweep_point_costs_no_other(tmp_path, ranks, distribute):
    study = {"kind": "simulate", "times": [2], "sweep": {"r": [-1, 1, 0.25], "D": [1, -1]}}
    data = on_a_line({"s": study}, {"distribute": distribute}, {"D": 1}, reaction="r * u^2", initial=1, diffusion="D")
    done = ecotone("run", written(tmp_path, data), "--out", tmp_path / "out", "--no-plots", ranks=ranks, timeout=90)
    assert done.returncode == 3, done.stderr
    points = summary(tmp_path / "out")["studies"]["s"]["sweep"]
    assert ["failed" in point for point in points] == [False, True, True, True, False, True]
    assert [points[i]["mean"]["u"]["good"][0] for i in (0, 4)] == pytest.approx([1 / 3, 2], rel=1e-3)
    assert "diffusion" in points[1]["failed"]
