"""The versions of the libraries that the numbers depend on."""

import platform

from mpi4py import MPI

import dolfinx
import numpy
from petsc4py import PETSc
from slepc4py import SLEPc

import ecotone


def versions() -> dict[str, str]:
    return {
        "ecotone": ecotone.__version__,
        "python": platform.python_version(),
        "dolfinx": dolfinx.__version__,
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        "slepc": ".".join(map(str, SLEPc.Sys.getVersion())),
        "mpi": " ".join(MPI.Get_library_version().strip("\0").splitlines()[0].split()),
        "numpy": numpy.__version__,
    }
