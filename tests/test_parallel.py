"""Several ranks, sharing each mesh, get the numbers of one."""

import functools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from builders import cases
from commands import environment, mpirun

pytestmark = pytest.mark.xdist_group("parallel")


@functools.cache
def numbers(battery, ranks):
    command = [mpirun(), "-n", str(ranks), sys.executable, "-m", "mpi4py", "battery.py", battery]
    limit = environment(MPIEXEC_TIMEOUT=500)
    done = subprocess.run(command, cwd=Path(__file__).parent, env=limit, capture_output=True, text=True, timeout=520)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


@pytest.mark.parametrize(
    ("battery", "ranks"),
    [("quick", 2), pytest.param("quick", 3, marks=pytest.mark.slow), pytest.param("slow", 2, marks=pytest.mark.slow)],
)
def test_ranks_do_not_change_the_numbers(battery, ranks):
    serial, parallel = numbers(battery, 1), numbers(battery, ranks)
    assert serial.keys() == parallel.keys() and len(serial) > {"quick": 40, "slow": 25}[battery]
    for key, value in serial.items():
        if np.array(value).dtype.kind == "f":
            # Along a branch an eigenvalue passes through zero, so it is judged by its largest.
            floor = 1e-7 * np.abs(value).max() if key.endswith("branch.leading_eigenvalue") else 1e-10
            assert np.array(parallel[key]) == pytest.approx(np.array(value), rel=1e-7, abs=floor), key
        else:
            assert parallel[key] == value, key


@pytest.mark.slow
def test_the_critical_width_with_jumps_on_two_ranks():
    true = cases("corridor-jumps")["corridor_with_jumps"]["value"]["critical_width"]
    assert numbers("slow", 2)["critical.0.stable_until"] == pytest.approx(true, rel=1e-3)


@pytest.mark.slow
def test_factorisations_are_freed_on_shared_meshes():
    """MUMPS takes communicators for each, and MPI has only some two thousand."""
    script = """
import ecotone as e
line = e.Line(patches=[e.Patch(habitat="a", length=1)])
model = e.Model(landscape=line, parameters={"r": 1}, species={"u": e.Species(diffusion=1, reaction="r * u")})
sweep = {"r": e.Range(from_=1, to=2, points=400)}
assert e.invasion(model, sweep=sweep, numerics=e.Numerics(distribute=True)).converged
"""
    command = [mpirun(), "-n", "2", sys.executable, "-c", script]
    done = subprocess.run(command, env=environment(MPIEXEC_TIMEOUT=200), capture_output=True, text=True, timeout=220)
    assert done.returncode == 0, done.stderr
