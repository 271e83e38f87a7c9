"""Tries each part of the stack in a process of its own, so that even a crash becomes a line of advice."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from ecotone.errors import OutputError

_SOLVE = """
import math, ecotone as e
line = e.Line(patches=[e.Patch(habitat="a", length=2)])
model = e.Model(landscape=line, species={"u": e.Species(diffusion=0.7, reaction="3 * u", boundary="absorbing")})
miss = abs(e.invasion(model, numerics={"distribute": True}).growth_rate - (3 - 0.7 * math.pi**2 / 4))
assert miss < 1e-6, f"a growth rate is off by {miss}"
from ecotone.cache import cache_folder
print(f"a growth rate matches its closed form; forms are cached in {cache_folder()}")
"""
_KERNELS = """
from ecotone.errors import OutputError
from ecotone.stencil import compiled
try:
    compiled.build()
    print("built for this processor, and for any other of its family")
except OutputError:
    compiled.library()
    print("this host cannot compile them, and takes a build from the cache")
"""
_FORMS = """
from ecotone.discretize.elements.forms import compile_usual_forms
print(f"those of {compile_usual_forms()} elements are in the cache")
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
_SECONDS_FOR_FORMS = 1800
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
     "Forms need a C compiler and Python's headers: sudo apt-get install gcc libc6-dev python3-dev. Or run "
     "`ecotone doctor --forms` on a host that has them, with the same ECOTONE_CACHE."),
    ("C kernels", _KERNELS, True,
     "Install a C compiler, or run `ecotone doctor` on a host that has one, with the same ECOTONE_CACHE."),
    ("gmsh", "import gmsh; print(gmsh.__version__)", True,
     "sudo apt-get install libglu1-mesa libxft2 libxcursor1 libxinerama1 libxrender1"),
    ("maps", "import rasterio, pyogrio, shapely, pyproj; print('GDAL', rasterio.__gdal_version__)", False,
     "pip install rasterio pyogrio shapely pyproj"),
    ("pictures", _PICTURES, False,
     "Matplotlib draws in its place. For pyvista: sudo apt-get install libegl1 libosmesa6"),
)  # fmt: skip


type Line = tuple[str, bool]  # to print, and whether it is about something essential that fails


def examine(*, forms: bool = False) -> Iterator[Line]:
    """This host, and its mpirun. With `forms`, it compiles all the usual ones."""
    yield from _installation(forms)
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


def examine_job(*, forms: bool = False) -> Iterator[Line]:
    """The hosts that a launcher has started this on. Collective; ends the job if they cannot exchange messages."""
    from mpi4py import MPI

    from ecotone.cli.exchanges import try_exchanges
    from ecotone.hosts import allowance_of, hosts_without, named
    from ecotone.parallel import hosts

    world = MPI.COMM_WORLD
    try_exchanges("FAILED   exchanges:")
    names = hosts(world)
    yield f"ok       exchanges: {world.size} ranks on {named(names)}", False
    yield f"ok       memory: {allowance_of(world)}", False
    try:
        apart = hosts_without(world, Path())
        fault = f"{named(apart)} cannot write into {Path.cwd()} of {names[0]}" if apart else None
    except OutputError as error:
        fault = str(error)
    if fault:
        yield f"warning  this folder: {fault}\n         Keep maps and results in one that all hosts share.", False
    else:
        yield "ok       this folder: all hosts share it", False
    own = list(_installation(forms)) if world.rank == names.index(names[world.rank]) else []
    by_host = {host: lines for host, lines in zip(names, world.allgather(own), strict=True) if lines}
    for answers in zip(*by_host.values(), strict=True):
        for line, failed in dict.fromkeys(answers):
            alike = [host for host, answer in zip(by_host, answers, strict=True) if answer == (line, failed)]
            yield line if len(alike) == len(by_host) else line.replace(":", f" on {named(alike)}:", 1), failed


def _installation(forms: bool) -> Iterator[Line]:
    for name, code, essential, fix in _CHECKS:
        yield _line(name, [sys.executable, "-c", code], essential, fix)
    if forms:
        yield _line("forms", [sys.executable, "-c", _FORMS], True, "They need a C compiler.", _SECONDS_FOR_FORMS)


def _line(name: str, command: list[str], essential: bool, fix: str, seconds: int = 120) -> Line:
    # A launcher's variables would make the child try to join the parent's job.
    environment = {
        key: value for key, value in os.environ.items() if not key.startswith(("PMI", "OMPI_COMM", "HYDRA_"))
    }
    try:
        done = subprocess.run(
            command, capture_output=True, text=True, timeout=seconds, env=environment, stdin=subprocess.DEVNULL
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
