"""A long study that is stopped keeps its finished steps, and any study stops soon after SIGTERM."""

import json
import signal
import tarfile

import pytest

import ecotone as api
import every_study
from commands import PATIENCE, ROOT, ecotone, on_a_line, started, summary, written
from ecotone.output.storage.journal import Journal
from ecotone.results.paths import leaves
from ecotone.solvers.linear.stencil import StencilSolver

slow = pytest.mark.slow


@pytest.fixture
def steps(monkeypatch):
    """The steps that were taken and not looked up. The run is told to stop once there are `steps.most`."""

    class Steps(list):
        most = None

    taken, keep = Steps(), Journal.keep

    def counted(journal, key, *rest):
        keep(journal, key, *rest)
        taken.append(key)
        if len(taken) == taken.most:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Journal, "keep", counted)
    return taken


def run(path, out, name, **options):
    return api.run(path, out, only=[name], resume=True, plots=False, **options)["studies"][name]


def stopped_halfway(path, folder, name, steps, **options):
    """Gives the result of a run that is not stopped, and its number of steps."""
    whole, count = run(path, folder / "whole", name, **options), len(steps)
    steps.unstopped = list(steps)
    steps.clear()
    steps.most = count // 2
    with pytest.raises(api.Interrupted):
        run(path, folder / "out", name, **options)
    steps.most = None
    return whole, count


def assert_same(found, wanted, tolerance):
    found, wanted = (dict(leaves(json.loads(json.dumps(each)))) for each in (found, wanted))
    assert found.keys() == wanted.keys()
    for path, value in wanted.items():
        near = [pytest.approx(v, rel=tolerance, abs=tolerance) if isinstance(v, float) else v for v in _flat(value)]
        assert _flat(found[path]) == near, path


def _flat(tree):
    items = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, list) else None
    return [tree] if items is None else [leaf for item in items for leaf in _flat(item)]


@pytest.mark.parametrize(
    ("make", "name"),
    [
        *((every_study.line, name) for name in ("continuation", "fit", "design", "optimize")),
        pytest.param(every_study.predators, "diagram", marks=slow),
    ],
)
def test_a_stopped_study_takes_no_step_twice_and_gives_the_same_result(tmp_path, capfd, steps, make, name):
    path = make(tmp_path)
    whole, count = stopped_halfway(path, tmp_path, name, steps)
    before = set(steps)
    steps.clear()
    assert_same(run(path, tmp_path / "out", name), whole, 1e-9)
    assert count > 10 and len(steps) <= count - count // 2 and not before & set(steps)
    assert f"resuming from {len(before)} finished steps" in capfd.readouterr().err
    assert not (tmp_path / "out" / "checkpoint").exists()


def test_a_stopped_risk_keeps_its_replicates(tmp_path, steps):
    study = {"kind": "risk", "times": [2], "births": {"u": "2 * u"}, "replicates": 800}
    path = written(tmp_path, on_a_line({"run": study}, reaction="(r - 1) * u", initial=1))
    whole, count = stopped_halfway(path, tmp_path, "run", steps)
    assert run(path, tmp_path / "out", "run") == whole and len(steps) == count == 8


@pytest.mark.slow
def test_the_points_of_a_sweep_do_not_take_each_others_steps(tmp_path, steps):
    study = {"kind": "continuation", "parameter": "h", "between": [0, 2], "sweep": {"r": [0.8, 1.1, 1.7]}}
    path = written(tmp_path, on_a_line({"run": study}, parameters={"h": 0}, reaction="u * (r - h - u)"))
    _, count = stopped_halfway(path, tmp_path, "run", steps)
    assert [point["stable_until"] for point in run(path, tmp_path / "out", "run")["sweep"]] == pytest.approx(
        [0.8, 1.1, 1.7], rel=1e-5
    )
    assert len(steps) == count


@pytest.mark.parametrize("damage", [lambda raw: raw[:-9], lambda raw: raw[:-900] + bytes(900)], ids=["cut", "zeroed"])
def test_a_damaged_step_is_taken_again(tmp_path, steps, damage):
    path = every_study.line(tmp_path)
    whole, count = stopped_halfway(path, tmp_path, "fit", steps)
    (file,) = (tmp_path / "out" / "checkpoint" / "fit").iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert_same(run(path, tmp_path / "out", "fit"), whole, 1e-9)
    assert count < len(steps) <= count + 3


COUNTS_STEPS = """
import atexit, os, signal
from ecotone.output.storage.journal import Journal
keep, taken = Journal.keep, []
def counted(*arguments):
    keep(*arguments)
    taken.append(1)
    if len(taken) == {most}:
        signal.raise_signal(signal.SIGTERM)
Journal.keep = counted
atexit.register(lambda: os.write(2, f"took {{len(taken)}} steps".encode()))
"""


@pytest.mark.parametrize(
    "name", ["continuation", *(pytest.param(n, marks=slow) for n in ("fit", "design", "optimize"))]
)
@pytest.mark.slow
def test_steps_that_two_ranks_took_serve_one(tmp_path, steps, name):
    path, shared = every_study.line(tmp_path), {"numerics.distribute": name == "continuation"}
    whole, count = run(path, tmp_path / "whole", name, set=shared), len(steps)
    steps.clear()
    options = ("--only", name, "--no-plots", "--set", f"numerics.distribute={str(name == 'continuation').lower()}")
    prelude = COUNTS_STEPS.format(most=count // 3)
    done = ecotone("run", path, "--out", tmp_path / "out", *options, ranks=2, prelude=prelude)
    assert done.returncode == 1 and "--resume" in done.stderr, done.stderr
    resumed = run(path, tmp_path / "out", name, set=shared)
    assert resumed["conclusion"] == whole["conclusion"] and len(steps) <= count - count // 3 + 3


@slow
def test_steps_that_one_rank_took_serve_three_that_share_the_mesh(tmp_path, steps):
    path, name = every_study.line(tmp_path), "continuation"
    whole, count = stopped_halfway(path, tmp_path, name, steps, set={"numerics.distribute": True})
    new = [key for key in steps.unstopped[count // 2 :] if key not in steps]
    options = ("--only", name, "--no-plots", "--resume", "--set", "numerics.distribute=true")
    done = ecotone("run", path, "--out", tmp_path / "out", *options, ranks=3, prelude=COUNTS_STEPS.format(most=0))
    assert done.returncode == 0 and f"took {len(new)} steps" in done.stderr, done.stderr
    assert_same(summary(tmp_path / "out")["studies"][name]["branch"], whole["branch"], 1e-7)


@pytest.mark.parametrize(("make", "name"), [(every_study.raster, "settled"), (every_study.raster, "links")])
def test_a_study_on_a_map_stops_at_its_next_solve(tmp_path, monkeypatch, make, name):
    iterate, solves = StencilSolver._iterate, []

    def signalled(*arguments):
        solves.append(iterate(*arguments))
        signal.raise_signal(signal.SIGTERM)
        return solves[-1]

    monkeypatch.setattr(StencilSolver, "_iterate", signalled)
    with pytest.raises(api.Interrupted):
        run(make(tmp_path), tmp_path / "out", name)
    assert len(solves) == 1


# A call that keeps Python's lock, as PETSc's do, or frees it, as MPI's do. Neither ever returns.
STUCK = """
import ctypes, os
from ecotone.scenario import running, supervision
supervision.SECONDS_TO_STOP = 0
def stuck(*_):
    os.write(2, b"stuck\\n")
    library, lock = ctypes.{library}(None), ctypes.create_string_buffer(64)
    library.pthread_mutex_lock(lock), library.pthread_mutex_lock(lock)
running.run_study = stuck
"""


@pytest.mark.parametrize(
    ("library", "ranks", "status"),
    [("CDLL", 1, 1), ("PyDLL", 1, -signal.SIGKILL), pytest.param("CDLL", 2, 1, marks=slow)],
)
@pytest.mark.slow
def test_sigterm_ends_a_study_that_is_stuck_in_a_library(tmp_path, library, ranks, status):
    path = written(tmp_path, on_a_line({"growth": {"kind": "invasion"}}))
    with started("run", path, "--out", tmp_path / "out", ranks=ranks, prelude=STUCK.format(library=library)) as process:
        assert any("stuck" in line for line in process.stderr)
        process.send_signal(signal.SIGTERM)
        assert process.wait(PATIENCE) == status and "--resume" in process.stderr.read()
    assert run(path, tmp_path / "out", "growth")["growth_rate"] == pytest.approx(1)


@pytest.mark.parametrize(("version", "names"), [(2, ["spread"]), (3, ["continuation", "fit", "design", "optimize"])])
def test_stored_checkpoints_resume(tmp_path, capfd, version, names):
    """Each study was stopped halfway, and `whole.json` has that release's uninterrupted numbers."""
    with tarfile.open(ROOT / "tests" / "stored" / f"format-{version}" / "stopped.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    for name in names:
        resumed = run(tmp_path / "scenario.toml", tmp_path / "stopped", name)
        assert f"{name}: resuming from" in capfd.readouterr().err
        wanted = json.loads((tmp_path / "whole.json").read_text())[name]
        assert_same({key: resumed[key] for key in wanted}, wanted, 1e-4)
