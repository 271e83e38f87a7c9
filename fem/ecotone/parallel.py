"""Collective operations that keep the ranks in step, in failure as in success."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from ecotone.errors import EcotoneError, OutputError

type Comm = MPI.Intracomm

# mpirun drops what it has not yet read from a rank when that rank aborts.
_SECONDS_FOR_LAST_WORDS = 1.0


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Run a block that makes no collective call. If it fails on one rank, all raise that error."""
    failure: Exception | None = None
    try:
        yield
    except EcotoneError as error:
        failure = error
    except OSError as error:
        failure = OutputError(
            f"Could not use {error.filename or 'a file'}: {error.strerror or error}. "
            "Check the free space and the permissions there."
        )
    except Exception as error:
        if comm.size == 1:
            raise
        failure = RuntimeError(f"rank {comm.rank} failed: {error!r}")
        failure.__cause__ = error
    failures = comm.allgather(failure) if comm.size > 1 else [failure]
    for rank, found in enumerate(failures):
        if found is not None:
            raise failure if rank == comm.rank and failure is not None else found


def on_root[T](comm: Comm, work: Callable[[], T]) -> T:
    """Do the work on rank 0 alone, and give every rank its result or its error."""
    with together(comm):
        result = work() if comm.rank == 0 else None
    # Arrays then travel beside the pickle, uncopied, and may exceed MPI's 2 GiB in a message.
    return pkl5.Intracomm(comm).bcast(result) if comm.size > 1 else result  # type: ignore[return-value]


def shared_out[T, R](comm: Comm, items: Sequence[T], work: Callable[[T], R]) -> list[R]:
    """Each rank works alone on some of the items, and all get every result, in order."""
    with together(comm):
        mine = [work(item) for item in items[comm.rank :: comm.size]]
    shares = comm.allgather(mine)
    return [shares[index % comm.size][index // comm.size] for index in range(len(items))]


def abort(message: str) -> None:
    """End every rank with status 1: the others may be waiting for this one, and would wait for ever."""
    print(message, file=sys.__stderr__, flush=True)
    time.sleep(_SECONDS_FOR_LAST_WORDS)
    MPI.COMM_WORLD.Abort(1)


def summed(comm: Comm, local: np.ndarray) -> np.ndarray:
    """Return the sum over the ranks, entry by entry."""
    return _reduced(comm, local, MPI.SUM)


def greatest(comm: Comm, local: np.ndarray) -> np.ndarray:
    """Return the maximum over the ranks, entry by entry."""
    return _reduced(comm, local, MPI.MAX)


def total(comm: Comm, local: np.ndarray | float) -> float:
    """Return the sum of all entries on all ranks."""
    return float(summed(comm, np.asarray(local).sum()))


def largest(comm: Comm, local: np.ndarray | float) -> float:
    """Return the largest entry on any rank; -inf if there is none, and inf if any is NaN."""
    value = float(np.asarray(local, dtype=float).max(initial=-np.inf))
    return float(greatest(comm, np.asarray(value if value == value else np.inf)))


def anywhere(comm: Comm, local: bool | np.bool_) -> bool:
    return bool(local) if comm.size == 1 else comm.allreduce(bool(local), op=MPI.LOR)


def _reduced(comm: Comm, local: np.ndarray, operation: MPI.Op) -> np.ndarray:
    if comm.size == 1:
        return local
    result = np.array(local, dtype=float, order="C")
    comm.Allreduce(MPI.IN_PLACE, result, op=operation)
    return result


def hosts(comm: Comm) -> list[str]:
    """The name of each rank's host."""
    return comm.allgather(MPI.Get_processor_name())
