"""What the environment says about the mpirun or srun that started this process."""

import os
import sys
from pathlib import Path

from ecotone.errors import InputError

_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "PMIX_SIZE", "SLURM_STEP_NUM_TASKS")
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "MV2_COMM_WORLD_RANK", "PMIX_RANK")
INDEPENDENT = "ECOTONE_INDEPENDENT"


def _first(names: tuple[str, ...], usual: int) -> int:
    if os.environ.get(INDEPENDENT):
        return usual
    return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), usual)


def launched_rank() -> int:
    """Known before MPI starts, so that only one rank speaks even about the arguments."""
    return _first((*_RANKS, "SLURM_PROCID") if "SLURM_STEP_NUM_TASKS" in os.environ else _RANKS, 0)


def require_matching_mpi() -> None:
    """Under another MPI's launcher every process believes that it is alone, and would write the same files."""
    from mpi4py import MPI

    launched = _first(_SIZES, 1)
    if launched > 1 and MPI.COMM_WORLD.size == 1:
        own = Path(sys.executable).with_name("mpirun")
        right = own if own.exists() else "the mpirun of that MPI"
        raise InputError(
            f"{launched} processes were launched, but each sees an MPI size of 1: that mpirun or srun belongs to "
            f"another MPI than Ecotone's ({MPI.get_vendor()[0]}). Use {right}, or srun with the right --mpi option. "
            f"If the processes are meant to be separate runs, set {INDEPENDENT}=1."
        )
