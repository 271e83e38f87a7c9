"""The command line, in processes of its own wherever the process is the point."""

import contextlib
import csv
import json
import os
import pty
import re
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jsonschema
import pytest

import ecotone as api
from commands import PATIENCE, ROOT, ecotone, environment, kill, on_a_line, started, summary, wait_for, written
from ecotone.cli import main
from ecotone.scenario.bundled import bundled
from ecotone.scenario.text import read_toml
from ecotone.threads import THREAD_VARIABLES

GROWTH = {"growth": {"kind": "invasion"}}
SIMULATE = {"run": {"kind": "simulate", "until": 1, "frames": 3}}


@pytest.fixture
def here(tmp_path, monkeypatch, capfd):
    """Runs the command in this process and in an empty folder. Returns its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "excepthook", sys.excepthook)

    def command(*args):
        monkeypatch.setattr(sys, "argv", ["ecotone", *map(str, args)])
        with pytest.raises(SystemExit) as exit:
            main()
        return exit.value.code, *capfd.readouterr()

    return command


def test_version_help_and_list(here):
    assert here("--version") == (0, f"ecotone {api.__version__}\n", "")
    status, text, _ = here("--help")
    assert status == 0 and all(f"  {name} " in text for name in ("run", "check", "list", "new", "view", "doctor"))
    listed = [line.split()[0] for line in here("list")[1].splitlines()]
    assert sorted(listed) == sorted(file.stem for file in (ROOT / "scenarios").glob("*.toml"))


def test_new_writes_a_sound_scenario_with_its_files_and_overwrites_nothing(here):
    assert here("new", "my study/woods", "--from", "woodland")[0] == 0
    status, text, _ = here("check", "my study/woods.toml")
    assert status == 0 and "map landscape" in text and Path("my study/woodland.asc").exists()
    assert here("new", "mine")[0] == here("check", "mine")[0] == 0
    Path("mine.toml").write_text("# edited")
    assert here("new", "mine")[0] == 2 and Path("mine.toml").read_text() == "# edited"
    Path("other/woodland.asc").mkdir(parents=True)
    status, _, errors = here("new", "other/woods", "--from", "woodland")
    assert status == 2 and "woodland.asc exists already" in errors


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["run", "coridor"], "'corridor'"),
        (["run", "absent.toml"], "absent.toml"),
        (["run", "corridor", "--only", "narow"], "'narrow'"),
        (["run", "corridor", "--set", "widht=1"], "'width'"),
        (["run", "corridor", "--set", "width"], "NAME=VALUE"),
        (["run", "corridor", "--jsno"], "--json"),
        (["check", "corridor", "--set", "width=9"], "wider"),
        (["new", "a", "--from", "coridor"], "'corridor'"),
        (["view", "absent"], "absent"),
    ],
)
def test_bad_arguments_exit_with_2_and_leave_nothing(here, args, words):
    status, output, errors = here(*args)
    assert (status, output, os.listdir()) == (2, "", []) and words in errors and "Traceback" not in errors


# The system may still list a thread that Python has joined, so Python's own are counted by Python.
COUNT_THREADS = """
import atexit, os, psutil, threading
of_python = {threading.get_native_id()}
threading.setprofile(lambda *_: of_python.add(threading.get_native_id()))

@atexit.register
def count():
    of_libraries = {thread.id for thread in psutil.Process().threads()} - of_python
    os.write(2, b"threads: %d" % (len(of_libraries) + threading.active_count()))
"""


def test_json_set_only_and_no_plots_on_a_second_run_that_has_no_compiler_and_one_thread(tmp_path):
    noisy = {"distribute": True, "petsc": {"ksp_view": True}}
    numbers(written(tmp_path, on_a_line(GROWTH | SIMULATE, noisy)), tmp_path / "first", only=["growth"])
    options = ("--json", "--set", "r=2.5", "--only", "growth", "--no-plots")
    env = {"CC": "false"} | dict.fromkeys(THREAD_VARIABLES)
    done = ecotone("run", "scenario.toml", *options, cwd=tmp_path, prelude=COUNT_THREADS, env=env)
    assert done.returncode == 0, done.stderr
    out = tmp_path / "results" / "scenario"
    assert done.stdout == (out / "summary.json").read_text()
    studies = json.loads(done.stdout)["studies"]
    assert list(studies) == ["growth"] and studies["growth"]["growth_rate"] == pytest.approx(2.5)
    assert (out / "report.html").exists() and not list(out.rglob("*.png"))
    bare = f"import os; os.environ['OPENBLAS_NUM_THREADS'] = '1'; from mpi4py import MPI\n{COUNT_THREADS}"
    alone = subprocess.run([sys.executable, "-c", bare], capture_output=True, text=True, env=environment(), timeout=60)
    assert done.stderr.splitlines()[-1] == alone.stderr != ""


def test_a_missed_tolerance_exits_with_3_and_keeps_the_summary(here):
    path = written(".", on_a_line(GROWTH, {"tolerance": 1e-13, "max_unknowns": 60, "degree": 1}, boundary="absorbing"))
    status, output, errors = here("run", path, "--no-plots", "--out", "out")
    assert (status, output) == (3, "") and "Not converged" in errors
    assert summary("out")["studies"]["growth"]["converged"] is False


def test_text_that_the_terminal_cannot_encode_is_no_failure(here, monkeypatch):
    path = written(".", on_a_line({"α": {"kind": "invasion"}}))
    with open("terminal", "w", encoding="ascii") as terminal, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", terminal)
        status, _, _ = here("check", path)
    assert status == 0 and "invasion" in Path("terminal").read_text()


@pytest.mark.parametrize("args", [["--help"], ["check", "corridor"]])
def test_help_and_check_do_not_import_the_solvers(args):
    done = ecotone(*args, env={"PYTHONPROFILEIMPORTTIME": 1})
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0 and "ecotone.cli.commands" in imported and not imported & {"dolfinx", "petsc4py"}


def test_the_stored_schema_is_current_and_judges_scenarios(here):
    schema = json.loads((ROOT / "docs" / "scenario.schema.json").read_text())
    assert json.loads(here("schema")[1]) == schema, "Run: ecotone schema > docs/scenario.schema.json"
    jsonschema.Draft7Validator.check_schema(schema)
    validator = jsonschema.Draft7Validator(schema)
    for file in bundled().values():
        validator.validate(read_toml(file))
    assert validator.is_valid(on_a_line(GROWTH)) and not validator.is_valid(on_a_line(GROWTH, difusion=1))


BAD = {
    "difusion": on_a_line(GROWTH, difusion=1),
    "'rr'": on_a_line(GROWTH, reaction="rr * u"),
    "diffusion: is -1": on_a_line(GROWTH, diffusion=-1),
    "absent.msh": on_a_line(GROWTH) | {"landscape": {"kind": "mesh", "file": "absent.msh"}},
    "diffusion": on_a_line(GROWTH, {"distribute": True}, diffusion="1.5 - x"),
}


@pytest.mark.parametrize("words", BAD)
def test_bad_input_exits_with_2_and_one_message(here, words):
    status, output, errors = here("run", written(".", BAD[words]))
    messages = [line for line in errors.splitlines() if line != "growth: invasion"]
    assert (status, output, len(messages)) == (2, "", 1), errors
    assert words in messages[0] and "scenario.toml" in messages[0]


@pytest.mark.parametrize("words", ["difusion", *(pytest.param(each, marks=pytest.mark.slow) for each in list(BAD)[1:])])
def test_bad_input_under_mpi_exits_with_2_and_one_message(tmp_path, words):
    done = ecotone("run", written(tmp_path, BAD[words]), ranks=2, cwd=tmp_path)
    messages = [line for line in done.stderr.splitlines() if line != "growth: invasion"]
    assert (done.returncode, done.stdout, len(messages)) == (2, "", 1), done.stderr
    assert words in messages[0] and "scenario.toml" in messages[0]


@pytest.mark.parametrize("args", [["run", "corridor"], ["doctor"]])
def test_the_launcher_of_another_mpi_is_refused(here, monkeypatch, args):
    monkeypatch.setenv("OMPI_COMM_WORLD_SIZE", "4")
    monkeypatch.setenv("OMPI_COMM_WORLD_RANK", "0")
    status, _, errors = here(*args)
    assert (status, os.listdir()) == (2, []) and "another MPI" in errors


def test_open_mpis_launcher_is_refused_before_mpich_can_crash(tmp_path):
    launcher = {"PMIX_NAMESPACE": "job@1", "PRTE_LAUNCHED": 1, "OMPI_COMM_WORLD_SIZE": 2, "OMPI_COMM_WORLD_RANK": 0}
    done = ecotone("run", "corridor", env=launcher, cwd=tmp_path)
    assert (done.returncode, os.listdir(tmp_path)) == (2, []) and "another MPI" in done.stderr, done.stderr


@pytest.mark.slow
def test_doctor_passes_here_and_names_a_missing_compiler(tmp_path):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = ecotone("doctor", env={"PATH": path})
    assert done.returncode == 0 and "2 ranks" in done.stdout and "closed form" in done.stdout, done.stdout
    done = ecotone("doctor", env={"PATH": path, "CC": "false", "ECOTONE_CACHE": tmp_path})
    assert done.returncode == 1 and "FAILED   solver" in done.stdout and "C compiler" in done.stdout


@pytest.mark.slow
def test_jobs_share_a_cache_that_a_killed_compile_has_been_in_and_then_compile_nothing(tmp_path):
    path, cache = written(tmp_path, on_a_line(GROWTH, {"cell_size": 0.5})), tmp_path / "cache"
    run, env = ("run", path, "--no-plots", "--out"), {"ECOTONE_CACHE": cache}
    with started(*run, tmp_path / "killed", env=env) as process:
        wait_for(process, lambda: list(cache.rglob("*.c")))
        kill(process)
    with contextlib.ExitStack() as stack:
        jobs = [stack.enter_context(started(*run, tmp_path / name, env=env)) for name in "ab"]
        assert [job.wait(PATIENCE) for job in jobs] == [0, 0]
    done = ecotone(*run, tmp_path / "c", "--set", "r=3", env=env | {"CC": "false"})
    assert done.returncode == 0, done.stderr
    rates = [summary(tmp_path / name)["studies"]["growth"]["growth_rate"] for name in "abc"]
    assert rates == pytest.approx([1, 1, 3])


@pytest.fixture
def eager_log(monkeypatch):
    monkeypatch.setattr("ecotone.output.text.log._BAR_EVERY", 0)
    monkeypatch.setattr("ecotone.output.text.log._LINE_EVERY", 0)


def test_without_a_terminal_progress_is_plain_lines(here, eager_log):
    status, _, errors = here("run", written(".", on_a_line(SIMULATE)), "--no-plots")
    assert status == 0 and "%\n" in errors and "\x1b" not in errors


def test_a_numpy_that_was_loaded_first_gets_one_thread_too():
    code = "import numpy, ecotone, threadpoolctl as t; print({pool['num_threads'] for pool in t.threadpool_info()})"
    unset = {name: value for name, value in environment().items() if name not in THREAD_VARIABLES}
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=unset, timeout=60)
    assert done.stdout == "{1}\n"


def test_a_long_study_says_why_it_refines(here, tmp_path, monkeypatch):
    path = written(tmp_path, on_a_line(SIMULATE))
    monkeypatch.setattr("ecotone.scenario.supervision._QUIET_SECONDS", 0)
    assert re.search(
        r"refinement 1, with about \d+ unknowns, since one level alone", here("run", path, "--no-plots")[2]
    )


def test_on_a_terminal_progress_is_a_bar(here, monkeypatch, eager_log):
    monkeypatch.setenv("TERM", "xterm")
    for name in ("TTY_COMPATIBLE", "TTY_INTERACTIVE", "FORCE_COLOR"):
        monkeypatch.delenv(name, raising=False)
    screen, terminal = pty.openpty()
    with ThreadPoolExecutor() as pool:
        reading = pool.submit(everything_on, screen)
        with open(terminal, "w", encoding="utf-8") as stream, monkeypatch.context() as patch:
            patch.setattr(sys, "stderr", stream)
            status, _, _ = here("run", written(".", on_a_line(SIMULATE)), "--no-plots")
        shown = reading.result(PATIENCE)
    assert status == 0
    assert "━" in shown and "\r\x1b[2K" in shown


def everything_on(screen):
    shown = b""
    with contextlib.suppress(OSError):  # how Linux ends a terminal's output
        while piece := os.read(screen, 65536):
            shown += piece
    os.close(screen)
    return shown.decode()


def numbers(path, out, **options):
    return api.run(path, out, plots=False, quiet=True, **options)["studies"]


def test_the_scenario_as_run_gives_the_same_numbers_from_anywhere(tmp_path):
    shutil.copy(ROOT / "meshes" / "woodland.asc", tmp_path / "a map.asc")
    studies = {"growth": {"kind": "invasion", "numerics": {"degree": 1}}, "modes": {"kind": "modes"}}
    data = on_a_line(studies, {"tolerance": 0.1}, {"α": 1}, reaction={"wood": "α * u", "default": "-u"})
    data["landscape"] = {"kind": "map", "file": "a map.asc", "habitats": {"wood": [1]}, "other": "rest"}
    first = numbers(written(tmp_path, data), tmp_path / "a", set={"α": 0.3, "numerics.cell_size": 1e6})
    again = numbers(tmp_path / "a" / "scenario-as-run.toml", tmp_path / "b")
    assert again["growth"]["growth_rate"] == pytest.approx(first["growth"]["growth_rate"], rel=1e-9)
    assert api.load(tmp_path / "b" / "scenario-as-run.toml") == api.load(tmp_path / "a" / "scenario-as-run.toml")
    assert first["growth"]["growth_rate"] < 0.3


def test_a_scenario_made_in_python_is_written_as_it_ran(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT / "meshes")
    data = on_a_line(GROWTH | {"own": {"kind": "invasion", "numerics": {"degree": 1}}}, {"tolerance": 0.1})
    data["landscape"] = {"kind": "map", "file": "woodland.asc", "other": "rest"}
    made = api.Scenario(**data)
    again = api.load(written(tmp_path, made.as_run()))
    assert again.landscape.file.samefile("woodland.asc")
    assert all(again.study(name) == made.study(name) for name in made.studies)


@pytest.mark.parametrize("reduction", ["homogenized", "compartments"])
def test_a_reduced_scenario_runs_to_the_reduced_numbers(tmp_path, reduction):
    studies = {"simple": {"kind": "reduce"}, "growth": {"kind": "invasion"}}
    data = on_a_line(
        {name: study | {"reduction": reduction} for name, study in studies.items()},
        parameters={"r": {"good": 2, "poor": -0.5}},
        edges=[{"between": ["good", "poor"], "preference": 0.7}],
    )
    first = numbers(written(tmp_path, data), tmp_path / "a")
    again = numbers(tmp_path / "a" / "simple" / "reduced.toml", tmp_path / "b")
    assert all(study["converged"] for study in again.values())
    rate = api.invasion(api.load(tmp_path / "a" / "simple" / "reduced.toml")).growth_rate
    assert rate == pytest.approx(first["growth"]["growth_rate"], rel=2e-3)


def test_titles_and_names_stay_text_and_inside_the_folder(tmp_path, here):
    markup, habitat = "<script>alert(1)</script> $\\frac{ \x1b[2J [/bold]", '=1+1,../"<b>$_$'
    names = ["../up", str(tmp_path / "absolute"), "summary.json", "", ".."]
    studies = {name: {"kind": "formula", "derived": {"twice": "2 * r"}} for name in names}
    data = on_a_line(studies | {"<i>a/b": SIMULATE["run"] | {"title": markup, "frames": 2}}) | {"title": markup}
    data["landscape"]["patches"][0]["habitat"] = habitat
    status, _, errors = here("run", written(tmp_path, data), "--out", "deep/out")
    assert status == 0 and "\x1b" not in errors, errors
    assert sorted(os.listdir()) == ["deep", "scenario.toml"] and os.listdir("deep") == ["out"]
    assert list(summary("deep/out")["studies"]) == [*names, "<i>a/b"]
    report = Path("deep/out/report.html").read_text()
    assert "&lt;script&gt;" in report and not any(tag in report for tag in ("<script>alert", "<i>a/b", "<b>$_$"))
    cells = {cell for file in Path("deep").rglob("*.csv") for row in csv.reader(file.open()) for cell in row}
    assert any(habitat in cell for cell in cells) and not any(cell.startswith("=") for cell in cells)
    data["species"] = {"../u": data["species"]["u"]}
    assert here("check", written(tmp_path, data))[0] == 2


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_outside_the_checkout_it_runs_the_corridor(tmp_path, source):
    uv = shutil.which("uv", path=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    if uv is None:
        pytest.skip("needs uv")

    def call(*command):
        env = environment(VIRTUAL_ENV=None, PYTHONPATH=None, ECOTONE_CACHE=tmp_path / "cache")
        subprocess.run(command, check=True, cwd=tmp_path, env=env, timeout=600)

    if source == "wheel":
        call(uv, "build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path, ROOT)
    package = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    call(uv, "venv", "--python", sys.executable, "env")
    call(uv, "pip", "install", "--python", "env/bin/python", "--constraint", ROOT / "constraints.txt", package)
    start = time.monotonic()
    call(tmp_path / "env" / "bin" / "ecotone", "run", "corridor")
    print(f"The first run from the {source} took {time.monotonic() - start:.0f} s.")
    out = tmp_path / "results" / "corridor"
    narrow, wide = (summary(out)["studies"][name]["mean"]["v"]["right"][-1] for name in ("narrow", "wide"))
    assert narrow > 0.9 and wide < 0.01 and list((out / "narrow").glob("*.png"))
    shutil.rmtree(tmp_path / "env")
