"""Tries each part of the stack in a process of its own, so that even a crash becomes a line of advice."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

_SOLVE = """
import math, ecotone as e
line = e.Line(patches=[e.Patch(habitat="a", length=2)])
model = e.Model(landscape=line, species={"u": e.Species(diffusion=0.7, reaction="3 * u", boundary="absorbing")})
miss = abs(e.invasion(model, numerics={"distribute": True}).growth_rate - (3 - 0.7 * math.pi**2 / 4))
assert miss < 1e-6, f"a growth rate is off by {miss}"
from ecotone.discretize.elements.forms import cache_folder
print(f"a growth rate matches its closed form; forms are cached in {cache_folder()}")
"""
_RANKS = """
from mpi4py import MPI
assert MPI.COMM_WORLD.size == 2, f"each process sees a size of {MPI.COMM_WORLD.size}"
if MPI.COMM_WORLD.rank == 0:
    print("2 ranks")
"""
_LIBRARIES = """
from ecotone.scenario.versions import versions
print(*(f"{name} {version}" for name, version in versions().items()), sep=", ")
"""
_MPI = """
from mpi4py import MPI
print(MPI.get_vendor()[0], "starts")
"""
_SCALARS = """
from mpi4py import MPI
import numpy
from petsc4py import PETSc
assert PETSc.ScalarType is numpy.float64, f"PETSc computes with {numpy.dtype(PETSc.ScalarType).name}"
print("real, in double precision")
"""
_MUMPS = """
from mpi4py import MPI
from petsc4py import PETSc
assert PETSc.Sys.hasExternalPackage("mumps"), "PETSc was built without it"
print("PETSc has it")
"""
_MISMATCH = "each process sees a size of"
_MOST_REASON_LINES = 12
_PICTURES = """
from ecotone.output.figures.rendering import can_render
assert can_render(), "no EGL or OSMesa"
print("pyvista draws off screen")
"""
# name, code, whether nothing runs without it, and the fix
_CHECKS = (
    ("MPI", _MPI, True, "On a login node that forbids MPI, run this in a job. See also docs/install.md."),
    ("libraries", _LIBRARIES, True, "Install DOLFINx 0.11 with petsc4py and slepc4py: see docs/install.md."),
    ("scalars", _SCALARS, True, "Load or install a DOLFINx whose PETSc has real scalars: see docs/install.md."),
    ("MUMPS", _MUMPS, True, "Direct solves need it. Load or install a PETSc with MUMPS: see docs/install.md."),
    ("solver", _SOLVE, True,
     "Forms need a C compiler and Python's headers: sudo apt-get install gcc libc6-dev python3-dev"),
    ("gmsh", "import gmsh; print(gmsh.__version__)", True,
     "sudo apt-get install libglu1-mesa libxft2 libxcursor1 libxinerama1 libxrender1"),
    ("maps", "import rasterio, pyogrio, shapely, pyproj; print('GDAL', rasterio.__gdal_version__)", False,
     "pip install rasterio pyogrio shapely pyproj"),
    ("pictures", _PICTURES, False,
     "Matplotlib draws in its place. For pyvista: sudo apt-get install libegl1 libosmesa6"),
)  # fmt: skip


def examine() -> Iterator[tuple[str, bool]]:
    """Lines to print, each with whether it is about something essential that fails."""
    for name, code, essential, fix in _CHECKS:
        yield _line(name, [sys.executable, "-c", code], essential, fix)
    own = Path(sys.executable).with_name("mpirun")
    found = shutil.which("mpirun") or (str(own) if own.exists() else None)
    if found is None:
        yield "warning  mpirun: none on the PATH, so runs use one core.", False
    else:
        fix = f"{found} does not suit Ecotone's MPI. " + (
            f"Use {own}, or put its folder first on the PATH."
            if own.exists()
            else "Load the MPI that DOLFINx was built with."
        )
        line, failed = _line(f"mpirun ({found})", [found, "-n", "2", sys.executable, "-c", _RANKS], True, "")
        if failed and _MISMATCH not in line and own.exists() == (Path(found).resolve() == own.resolve()):
            fix = "That is MPI's own reason. Runs without mpirun do not depend on this."
        yield line + fix * failed, failed


def _line(name: str, command: list[str], essential: bool, fix: str) -> tuple[str, bool]:
    # A launcher's variables would make the child try to join the parent's job.
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("PMI", "OMPI_COMM", "HYDRA_"))
    }
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=120, env=environment, stdin=subprocess.DEVNULL
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = str(error)[:200]
    else:
        if done.returncode == 0:
            return f"ok       {name}: {done.stdout.strip().splitlines()[-1] if done.stdout.strip() else 'runs'}", False
        cause = _reason(f"{done.stderr}\n{done.stdout}") or f"exit status {done.returncode}"
    return f"{'FAILED ' if essential else 'warning'}  {name}: {cause}\n         {fix}", essential


def _reason(output: str) -> str:
    """MPI gives its reason first, between rules and before a banner; Python gives its own last, after the calls."""
    calls = r"^Traceback \(most recent call last\):\n(?:[ \t].*\n)*"
    lines = re.sub(calls, "", output, flags=re.MULTILINE).splitlines()
    told = dict.fromkeys(line.strip()[:300] for line in lines if re.search(r"\w", line))
    return "\n         ".join(list(told)[:_MOST_REASON_LINES])
