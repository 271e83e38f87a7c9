"""Starts the `ecotone` command as a user would, on one rank or under mpirun, always with a time limit."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import tomli_w

ROOT = Path(__file__).resolve().parents[1]
PATIENCE = 120  # seconds, after which something counts as hung


def mpirun():
    own = Path(sys.executable).with_name("mpirun")
    return str(own) if own.exists() else shutil.which("mpirun")


def environment(**changes):
    """Without the variables of the MPI that this process has started, which a child would try to join."""
    kept = {key: value for key, value in os.environ.items() if not key.startswith(("PMI", "HYDRA", "OMPI_COMM"))}
    return {key: str(value) for key, value in (kept | changes).items() if value is not None}


@contextlib.contextmanager
def started(*args, ranks=1, env=None, prelude=None, **options):
    """The running command, killed with its ranks on leaving. `prelude` is Python that each rank runs first."""
    # A prelude may limit the size of files, and Python before 3.12.8 then leaves cut-off bytecode for later runs.
    entry = ["-B", "-c", f"{prelude}\nfrom ecotone.cli import main; main()"] if prelude else ["-m", "ecotone"]
    command = [*([mpirun(), "-n", str(ranks)] if ranks > 1 else []), sys.executable, *entry, *map(str, args)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=environment(**env or {}), encoding="utf-8", **streams | options) as process:
        try:
            yield process
        finally:
            kill(process)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "It did not happen in time."
        time.sleep(0.002)


def wait_for(process, condition):
    """Until the condition holds, which must be before the command ends."""
    wait_until(lambda: condition() or process.poll() is not None)
    assert process.poll() is None or condition(), process.stderr.read()


def kill(process):
    """SIGKILL to a started command and all that it started, as a scheduler would. Returns once their locks are free."""
    if process.poll() is None:
        parent = psutil.Process(process.pid)
        family = [*parent.children(recursive=True)[::-1], parent]
        for member in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()
        wait_until(lambda: all(map(_has_ended, family)))


def _has_ended(member):
    """In a container nobody may collect an orphan. Its files close with its last thread."""
    try:
        return not member.is_running() or (member.status() == psutil.STATUS_ZOMBIE and member.num_threads() <= 1)
    except psutil.NoSuchProcess:
        return True


def ecotone(*args, ranks=1, timeout=PATIENCE, **options):
    with started(*args, ranks=ranks, **options) as process:
        stdout, stderr = process.communicate(timeout=timeout)
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def written(folder, data, name="scenario.toml"):
    """A scenario file, from text or from plain data."""
    path = Path(folder) / name
    path.write_text(data if isinstance(data, str) else tomli_w.dumps(data), encoding="utf-8")
    return path


def summary(folder):
    return json.loads((Path(folder) / "summary.json").read_text(encoding="utf-8"))


def on_a_line(studies, numerics=None, parameters=None, **species):
    """The data of a small scenario: logistic growth of u on two patches, unless `species` says otherwise."""
    patches = [{"habitat": "good", "length": 1}, {"habitat": "poor", "length": 1}]
    return {
        "parameters": {"r": 1.0} | (parameters or {}),
        "landscape": {"kind": "line", "patches": patches},
        "species": {"u": {"diffusion": 1, "reaction": "u * (r - u)", "initial": "0.1 + 0.1 * x"} | species},
        "numerics": numerics or {},
        "studies": studies,
    }
