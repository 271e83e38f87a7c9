"""Tries the kinds of message that the solvers send between ranks, under a time limit, so that a hang becomes advice."""

import os
from collections.abc import Iterator
from contextlib import closing, contextmanager

from ecotone.cli.launcher import launched_rank, require_matching_mpi
from ecotone.watchdog import Watchdog
from ecotone_mpi import TRANSPORT

SECONDS_TO_START, SECONDS_TO_EXCHANGE = 60, 15
_ROUNDS = 5  # since a fault that is a race lets some through
_LONG = 200_000  # doubles, which MPI sends by another protocol than a few
_NETWORK = (
    "Check that no firewall stands between the hosts, and name the network that joins them, as with "
    "FI_TCP_IFACE=eth0 or UCX_NET_DEVICES=eth0."
)


def start_mpi(verdict: str) -> None:
    """`verdict` begins the message if time runs out, as it does below."""
    with _within(SECONDS_TO_START, f"{verdict} MPI did not start on every rank", _NETWORK):
        require_matching_mpi()


def try_exchanges(verdict: str) -> None:
    """Returns if they all arrive, and otherwise ends the job. Collective."""
    from mpi4py import MPI

    import numpy as np

    world = MPI.COMM_WORLD
    after, before = (world.rank + 1) % world.size, (world.rank - 1) % world.size
    with _within(SECONDS_TO_EXCHANGE, f"{verdict} messages between the hosts did not arrive", _NETWORK):
        world.Sendrecv(np.ones(_LONG), after, recvbuf=np.empty(_LONG), source=before)
        world.Barrier()
    vendor, version = MPI.get_vendor()
    over_ucx = (vendor, version[0]) == ("MPICH", 5) and os.environ.get(TRANSPORT) != "ofi"
    fix = f"MPICH 5.0 has this fault over UCX. Set {TRANSPORT}=ofi for the job, or load another MPI." * over_ucx
    with _within(SECONDS_TO_EXCHANGE, f"{verdict} a receive from any source did not end", fix or _NETWORK):
        for _ in range(_ROUNDS):
            sent = world.Isend(note := np.ones(1), after)
            world.Probe(before)  # It hangs only on a message that has come before its receive is posted.
            MPI.Request.Waitall([world.Irecv(np.empty_like(note), MPI.ANY_SOURCE), sent], [MPI.Status(), MPI.Status()])
        world.Barrier()


@contextmanager
def _within(seconds: int, failure: str, fix: str) -> Iterator[None]:
    """The launcher ends all ranks once one is gone, so the others give the first time to say why."""
    first = launched_rank() == 0
    words = f"{failure} within {seconds} seconds. {fix}\n"
    with closing(Watchdog(seconds if first else 2 * seconds, words if first else "")) as watchdog:
        watchdog.start()
        yield
