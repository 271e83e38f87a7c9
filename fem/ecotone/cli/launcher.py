"""What the environment says about the mpirun or srun that started this process."""

import os
import sys
import time
import warnings
from pathlib import Path

from ecotone.errors import InputError

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "PMIX_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK")
_SECONDS_FOR_THE_FIRST = 3
INDEPENDENT = "ECOTONE_INDEPENDENT"


def _first(names: tuple[str, ...], usual: int) -> int:
    if os.environ.get(INDEPENDENT):
        return usual
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), usual)


def is_launched() -> bool:
    """Whether any launcher started this process, if only as the one rank of its job."""
    return any(name in _SIZES or name in _RANKS or name.startswith("PMI") for name in os.environ)


def launched_rank() -> int:
    """Known before MPI starts, so that only one rank speaks even about the arguments."""
    return _first((*_RANKS, "SLURM_PROCID") if "SLURM_STEP_NUM_TASKS" in os.environ else _RANKS, 0)


def _start_alone_if_pmix_is_foreign() -> None:
    """An MPICH built without PMIx would crash on starting under Open MPI's mpirun, before we could say why."""
    if "PMIX_NAMESPACE" not in os.environ or "mpi4py.MPI" in sys.modules:
        return
    import mpi4py

    mpi4py.rc(initialize=False, finalize=True)
    from mpi4py import MPI

    build = MPI.Get_library_version().lower()
    if "mpich configure" in build and "pmix" not in build:
        for name in [name for name in os.environ if name.startswith(("PMIX_", "PRTE_", "OMPI_"))]:
            del os.environ[name]
    MPI.Init_thread()


def require_matching_mpi() -> None:
    """Under another MPI's launcher every process believes that it is alone, and would write the same files."""
    launched, rank = _first(_SIZES, 1), launched_rank()
    warnings.filterwarnings("ignore", "suspicious MPI execution environment")  # mpi4py's guess at the same
    _start_alone_if_pmix_is_foreign()
    from mpi4py import MPI

    if launched > 1 and MPI.COMM_WORLD.size == 1:
        # The launcher ends all as soon as one fails, and only the first speaks.
        time.sleep(_SECONDS_FOR_THE_FIRST if rank else 0)
        own = Path(sys.executable).with_name("mpirun")
        right = own if own.exists() else "the mpirun of that MPI"
        raise InputError(
            f"{launched} processes were launched, but each sees an MPI size of 1: that mpirun or srun belongs to "
            f"another MPI than Ecotone's ({MPI.get_vendor()[0]}). Use {right}, or srun with the right --mpi option. "
            f"If the processes are meant to be separate runs, set {INDEPENDENT}=1."
        )
