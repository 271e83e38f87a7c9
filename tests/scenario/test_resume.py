"""A run that is killed at any moment goes on to the same answer, on any number of ranks."""

import json
import random
import shutil
import signal
import time

import numpy as np
import pytest

import ecotone as api
from commands import PATIENCE, ROOT, ecotone, kill, on_a_line, started, summary, wait_for, written
from ecotone.errors import Interrupted
from ecotone.results.paths import leaves
from ecotone.scenario.supervision import Supervisor

STORED = ROOT / "tests" / "stored" / "format-1"
SEASONS = {"reaction": "u * (r + sin(5 * t) - u)", "edges": [{"between": ["good", "poor"], "jump": 2}]}
RUN = {"first": {"kind": "modes", "count": 2}, "run": {"kind": "simulate", "until": 6, "frames": 7}}
WATCHED = RUN | {"run": RUN["run"] | {"probes": {"left": 0.3, "right": [1.2, 2]}, "arrival": 0.5}}
PLANE = {"kind": "plane", "size": [2, 1], "background": "good", "shapes": [{"habitat": "poor", "disc": [1, 0.5, 0.3]}]}
SWEEP = {"kind": "simulate", "until": 1, "frames": 2, "sweep": {"r": {"from": 1, "to": 2, "points": 12}}}
LONGER = [{"habitat": "good", "length": 0.6}, {"habitat": "poor", "length": 1.9}]
CASES = {
    "fixed": on_a_line(WATCHED, {"cell_size": 0.1, "time_step": 0.01, "distribute": True}, **SEASONS),
    "refined": on_a_line(RUN, **SEASONS),
    "plane": on_a_line(RUN, {"distribute": True, "tolerance": 0.01}, **SEASONS) | {"landscape": PLANE},
    "stiff": on_a_line(RUN, {"distribute": True, "cell_size": 0.2}, reaction="1e6 * u * (2 + sin(t) - u)", initial=2),
    "events": on_a_line(RUN, {"distribute": True}, release=[{"at": 0.4, "spread": 0.2, "time": 0.2}], **SEASONS)
    | {"events": [{"time": 0.1, "pulse": {"u": "u / 2"}, "set": {"r": 0.7}, "landscape": {"patches": LONGER}}]},
    "sweep": on_a_line({"run": SWEEP}, {"cell_size": 0.25, "time_step": 0.005}, **SEASONS),
}
slow = pytest.mark.slow


def run(path, out, **options):
    return api.run(path, out, plots=False, **options)


def assert_same(resumed, whole, tolerance=1e-8):
    """To far below the numerical error, so the steps after the checkpoint must be the same ones."""
    for ours, theirs in zip(resumed.get("sweep", [resumed]), whole.get("sweep", [whole]), strict=True):
        assert ours["converged"] and ours["times"] == theirs["times"]
        for (_, values), (_, expected) in zip(leaves(ours["mean"]), leaves(theirs["mean"]), strict=True):
            np.testing.assert_allclose(values, expected, rtol=tolerance)
        for probe, times in theirs.get("arrival_times", {}).items():
            assert ours["arrival_times"][probe] == pytest.approx(times, rel=tolerance)


def saved(out):
    """What the checkpoints hold now."""
    try:
        return [file.read_bytes() for file in sorted(out.glob("checkpoint/run/*")) if file.suffix != ".partial"]
    except FileNotFoundError:
        return []


# However late the kill comes, the run has not finished: each rank halts after some checkpoints or sweep points.
NEVER_FINISHES = f"""
import itertools, time
from ecotone.scenario.supervision import Supervisor
def halting(method, most):
    calls = itertools.count(1)
    def counted(*args):
        method(*args)
        if next(calls) == most:
            time.sleep({PATIENCE})
    return counted
Supervisor.save, Supervisor.keep_point = halting(Supervisor.save, 20), halting(Supervisor.keep_point, 3)
"""


@pytest.mark.parametrize(
    ("case", "killed_on", "last_on"),
    [
        ("plane", [2], 1),
        ("sweep", [1], 1),
        ("events", [2], 1),
        pytest.param("fixed", [1, 2, 3, 1], 2, marks=slow),
        pytest.param("refined", [2, 1, 2], 2, marks=slow),
        pytest.param("plane", [1, 3], 2, marks=slow),
        pytest.param("stiff", [2, 1], 1, marks=slow),
        pytest.param("sweep", [2, 1], 3, marks=slow),
    ],
)
def test_a_killed_run_resumes_to_the_same_answer(tmp_path, capfd, case, killed_on, last_on):
    path, out, moments = written(tmp_path, CASES[case]), tmp_path / "out", random.Random(case)
    args = ("run", path, "--out", out, "--no-plots", "--resume")
    for ranks in killed_on:
        before = saved(out)
        with started(*args, "--checkpoint-every", 0, ranks=ranks, prelude=NEVER_FINISHES) as process:
            wait_for(process, lambda before=before: any(now := saved(out)) and now != before)
            time.sleep(moments.uniform(0, 0.1))
            kill(process)
        assert any(saved(out))
    if last_on == 1:
        run(path, out, resume=True)
        said = capfd.readouterr().err
    else:
        said = ecotone(*args, ranks=last_on).stderr
    assert "run: resuming from" in said and not (out / "checkpoint").exists(), said
    assert case == "sweep" or "first: finished in an earlier run" in said
    whole = run(path, tmp_path / "whole")["studies"]["run"]
    assert_same(summary(out)["studies"]["run"], whole, 1e-5 if case == "stiff" else 1e-8)
    assert len(list((out / "run").rglob("*.*vtu"))) >= len(list((tmp_path / "whole" / "run").rglob("*.vtu")))


def until_it_says(process, words):
    assert any(words in line for line in process.stderr), f"It ended without saying {words!r}."


# The run waits for one signal in its third step and for another in its fourth. The alarm ends one that ignores them.
AWAITS_SIGNALS = f"""
import itertools, signal, sys, time
from ecotone.scenario import supervision
from ecotone.solvers.time.stepper import Stepper
signal.alarm({PATIENCE})
requests, steps, step = supervision.Requests(), itertools.count(1), Stepper.step
supervision.Requests = lambda: requests
def awaiting(self, horizon):
    step(self, horizon)
    if awaited := {{3: "checkpoint", 4: "stop"}}.get(next(steps)):
        print("awaiting", awaited, file=sys.stderr, flush=True)
        # In a sweep, a rank that lags may have served the checkpoint before it gets here.
        while not (getattr(requests, awaited) or requests.stop):
            time.sleep(0.01)
Stepper.step = awaiting
"""


@pytest.mark.parametrize(
    ("case", "ranks", "stop"),
    [
        ("fixed", 2, signal.SIGTERM),
        pytest.param("refined", 1, signal.SIGTERM, marks=slow),
        pytest.param("refined", 2, signal.SIGTERM, marks=slow),
        pytest.param("fixed", 1, signal.SIGINT, marks=slow),
        pytest.param("sweep", 2, signal.SIGTERM, marks=slow),
    ],
)
def test_sigusr1_saves_and_sigterm_saves_and_stops(tmp_path, case, ranks, stop):
    path, out = written(tmp_path, CASES[case]), tmp_path / "out"
    with started("run", path, "--out", out, "--no-plots", ranks=ranks, prelude=AWAITS_SIGNALS) as process:
        until_it_says(process, "awaiting checkpoint")
        process.send_signal(signal.SIGUSR1)
        if case != "sweep":
            until_it_says(process, "checkpoint at t = ")
        until_it_says(process, "awaiting stop")
        first = saved(out)
        with pytest.raises(api.InputError, match="Another run"):
            run(path, out, resume=True)
        process.send_signal(stop)
        until_it_says(process, "--resume")
        assert process.wait(PATIENCE) == 1
    # A sweep must stop within its first point.
    assert saved(out) == [] if case == "sweep" else first != saved(out) != []
    assert_same(run(path, out, resume=True)["studies"]["run"], run(path, tmp_path / "whole")["studies"]["run"])


def test_a_comparison_does_not_take_the_reduced_models_checkpoint_for_the_full_models(tmp_path, monkeypatch):
    study = {"kind": "simulate", "until": 1, "frames": 2, "reduction": "compartments", "compare": True}
    path = written(tmp_path, on_a_line({"run": study}, {"cell_size": 0.25, "time_step": 0.1}, **SEASONS))
    save = Supervisor.save

    def save_and_stop_in_the_full_model(self, sites, numbers, rows):
        save(self, sites, numbers, rows)
        self.requests.stop = numbers["key"][0] is None

    with monkeypatch.context() as patch, pytest.raises(Interrupted):
        patch.setattr(Supervisor, "save", save_and_stop_in_the_full_model)
        run(path, tmp_path / "out", checkpoint_every=0)
    resumed = run(path, tmp_path / "out", resume=True, checkpoint_every=0)["studies"]["run"]
    assert_same(resumed["full"], run(path, tmp_path / "whole")["studies"]["run"]["full"])


@pytest.fixture
def stored(tmp_path):
    """A run of format 1 that has finished `first`, and was stopped during `run` and during `swept`."""
    shutil.copytree(STORED, tmp_path, dirs_exist_ok=True)
    return tmp_path / "scenario.toml", tmp_path / "stopped"


def test_a_stored_run_of_format_1_still_resumes(stored, tmp_path, capfd):
    resumed = run(*stored, resume=True)["studies"]
    said = capfd.readouterr().err
    assert all(words in said for words in ("first: finished", "run: resuming from t = 1", "from 2 finished points"))
    assert api.load(stored[1] / "scenario-as-run.toml") == api.load(stored[0])
    whole = run(stored[0], tmp_path / "whole")["studies"]
    for name in ("run", "swept"):
        assert_same(resumed[name], whole[name], 1e-5)


@pytest.mark.parametrize(
    ("old", "new", "words"), [("r = 1.0", "r = 1.5", "the model"), ("until = 2", "until = 3", "the study 'run'")]
)
def test_a_changed_scenario_is_refused(stored, old, new, words):
    path, out = stored
    before = saved(out)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(api.InputError, match=f"{words} has changed"):
        run(path, out, resume=True)
    assert saved(out) == before


def test_a_finished_study_that_has_changed_is_not_kept_when_another_is_resumed(tmp_path):
    studies = {name: {"kind": "formula", "derived": {"s": "r"}} for name in "ab"}
    run(written(tmp_path, on_a_line(studies)), tmp_path / "out", only=["a"])
    studies["a"]["derived"]["s"] = "2 * r"
    with pytest.raises(api.InputError, match="the study 'a' has changed"):
        run(written(tmp_path, on_a_line(studies)), tmp_path / "out", only=["b"], resume=True)


def test_a_changed_map_is_refused(tmp_path):
    (raster := tmp_path / "map.asc").write_text("ncols 2\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 1\n1 2\n")
    landscape = {"kind": "map", "file": "map.asc", "habitats": {"a": [1]}, "other": "b"}
    path = written(tmp_path, on_a_line({"f": {"kind": "formula", "derived": {"s": "r"}}}) | {"landscape": landscape})
    run(path, tmp_path / "out")
    raster.write_text(raster.read_text().replace("\n1 2", "\n2 1"))
    with pytest.raises(api.InputError, match="the model has changed"):
        run(path, tmp_path / "out", resume=True)


def test_a_finished_run_resumes_without_computing_even_with_a_new_title(stored, monkeypatch):
    path, out = stored
    finished = run(path, out, resume=True)
    monkeypatch.delattr("ecotone.scenario.running.run_study")
    path.write_text('title = "New"\n' + path.read_text())
    assert run(path, out, resume=True) == json.loads(json.dumps(finished)) | {"title": "New"}
    assert not (out / "earlier").exists()


DAMAGE = {
    "empty": lambda raw: b"",
    "cut short": lambda raw: raw[:-8],
    "header": lambda raw: raw[:20] + b"\xff" * 9 + raw[29:],
    "zeroed": lambda raw: raw[:-64] + bytes(64),
}


@pytest.mark.parametrize("how", DAMAGE)
def test_a_damaged_checkpoint_is_named_and_the_advice_works(stored, how):
    file = stored[1] / "checkpoint" / "run" / "state.bin"
    file.write_bytes(DAMAGE[how](file.read_bytes()))
    with pytest.raises(api.InputError, match=r"checkpoint.run is damaged. Delete"):
        run(*stored, resume=True)
    shutil.rmtree(file.parent)
    assert run(*stored, resume=True)["run"]["complete"]


def test_a_sweep_point_that_was_half_written_is_computed_again(stored, capfd):
    (file,) = (stored[1] / "checkpoint" / "swept").iterdir()
    file.write_bytes(file.read_bytes()[:-20])
    assert len(run(*stored, resume=True)["studies"]["swept"]["sweep"]) == 3
    assert "from 1 finished points" in capfd.readouterr().err
