"""Global numbers for unknowns that several ranks may share, and the exchange of their values."""

from functools import cached_property

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ecotone.model.expressions.tangents import by_parts
from ecotone.parallel import Comm


class Numbering:
    """A rank's unknowns: those that it owns, then ghosts of other ranks', then one slot that is always zero."""

    def __init__(self, comm: Comm, owned: int, ghosts: np.ndarray | None = None) -> None:
        self.comm, self.owned = comm, owned
        self.ghosts = np.zeros(0, dtype=np.int64) if ghosts is None else ghosts
        counts = comm.allgather(owned) if comm.size > 1 else [owned]
        self.first, self.size = sum(counts[: comm.rank]), sum(counts)
        self.zero_slot = owned + len(self.ghosts)

    @classmethod
    def of_keys(cls, comm: Comm, keys: np.ndarray) -> tuple["Numbering", np.ndarray]:
        """Give equal keys one unknown, and negative keys the zero slot. Returns each key's local index too."""
        distinct, index = np.unique(keys, return_inverse=True)
        absent = int(np.searchsorted(distinct, 0))
        distinct, index = distinct[absent:], np.where(keys < 0, len(distinct) - absent, index - absent)
        if comm.size == 1:
            return cls(comm, len(distinct)), index.astype(np.int32)
        exchange = _KeyExchange(comm, distinct)
        mine = exchange.smallest(np.full(len(distinct), comm.rank)) == comm.rank
        first = comm.exscan(int(mine.sum())) or 0
        numbers = exchange.smallest(np.where(mine, first + np.cumsum(mine) - 1, np.iinfo(np.int64).max))
        local = np.where(mine, np.cumsum(mine) - 1, mine.sum() + np.cumsum(~mine) - 1)
        return cls(comm, int(mine.sum()), numbers[~mine]), np.append(local, len(distinct))[index].astype(np.int32)

    @cached_property
    def global_index(self) -> np.ndarray:
        """By local index."""
        return np.append(np.arange(self.first, self.first + self.owned), self.ghosts).astype(PETSc.IntType)

    def spread(self, owned: np.ndarray) -> np.ndarray:
        """From owned values to all local ones. Collective, and valid until the next call."""
        if owned.dtype.kind == "c":
            return by_parts(self.spread, owned) if self.comm.size > 1 else np.append(owned, 0)
        self._buffer[: self.owned] = owned
        if self.comm.size > 1:
            self._ghosted.ghostUpdate(PETSc.InsertMode.INSERT, PETSc.ScatterMode.FORWARD)
        return self._buffer

    def collect(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Add up contributions to local unknowns, from all ranks, at their owners. Collective."""
        if values.dtype.kind == "c":
            result = self.collect(index, values.real).astype(complex)
            result.imag = self.collect(index, values.imag)
            return result
        local = np.bincount(index, values, self.zero_slot + 1)
        if self.comm.size == 1:
            return local[: self.owned]
        self._buffer[:-1] = local[:-1]
        self._ghosted.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        return self._buffer[: self.owned].copy()

    @cached_property
    def _buffer(self) -> np.ndarray:
        return np.zeros(self.zero_slot + 1)

    @cached_property
    def _ghosted(self) -> PETSc.Vec:
        ghosts = self.ghosts.astype(PETSc.IntType)
        return PETSc.Vec().createGhostWithArray(ghosts, self._buffer[:-1], size=(self.owned, self.size), comm=self.comm)


class _KeyExchange:
    """Brings the ranks that hold a key together at one rank, which is chosen by the key."""

    def __init__(self, comm: Comm, keys: np.ndarray) -> None:
        self.comm = comm
        hosts = keys // 1024 % comm.size
        self.order = np.argsort(hosts, kind="stable")
        self.sent = np.cumsum(np.bincount(hosts, minlength=comm.size))[:-1]
        received = comm.alltoall(np.split(keys[self.order], self.sent))
        self.received = np.cumsum([len(part) for part in received])[:-1]
        self.distinct, self.which = np.unique(np.concatenate(received), return_inverse=True)

    def smallest(self, values: np.ndarray) -> np.ndarray:
        """For each key, the least of the values that any rank gives it."""
        least = np.full(len(self.distinct), np.iinfo(np.int64).max)
        np.minimum.at(least, self.which, np.concatenate(self.comm.alltoall(np.split(values[self.order], self.sent))))
        result = np.empty(len(values), dtype=np.int64)
        result[self.order] = np.concatenate(self.comm.alltoall(np.split(least[self.which], self.received)))
        return result
