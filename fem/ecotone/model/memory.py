"""How much memory the job may really use: the least of the machine's, its control groups' and its `ulimit`."""

import math
import os
import re
import resource
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Allowance:
    """Bytes that some ranks may have together, what sets that limit, and the bytes that each rank may add."""

    shared: int
    source: str
    each: float = math.inf

    def for_ranks(self, ranks: int) -> "Allowance":
        """With both limits in one."""
        if self.each * ranks < self.shared:
            return Allowance(int(self.each * ranks), "ulimit")
        return Allowance(self.shared, self.source)

    def __str__(self) -> str:
        return f"{gigabytes(self.shared)} (set by {self.source})"


job_allowance: Allowance | None = None  # once the ranks of a job have added up their hosts' own


def for_job() -> Allowance:
    """Not collective. Until MPI has started, as in `check`, the other hosts are judged by this one."""
    if job_allowance is not None:
        return job_allowance
    own, (ranks, here, machines) = allowance(), _launched()
    # A scheduler gives a node memory by its number of tasks.
    shared = min(own.shared * max(ranks / here, machines), psutil.virtual_memory().total * machines)
    return Allowance(int(shared), own.source, own.each).for_ranks(ranks)


def pooled(hosts: Iterable[tuple[Allowance, int]]) -> Allowance:
    """Of several hosts, each with its number of ranks."""
    shares = [own.for_ranks(ranks) for own, ranks in hosts]
    return Allowance(sum(share.shared for share in shares), max(shares, key=lambda share: share.shared).source)


def allowance() -> Allowance:
    """Of this host."""
    shared, source = min(
        (int(psutil.virtual_memory().total), "the machine"),
        (min(_group_limits(), default=2**63), "its control group, as under Slurm or Docker"),
    )
    # Libraries take far more address space than memory, so what they hold already counts against the limit.
    usage = psutil.Process().memory_info()
    taken = {resource.RLIMIT_AS: usage.vms, resource.RLIMIT_DATA: getattr(usage, "data", usage.rss)}
    left = [soft - used for kind, used in taken.items() if (soft := resource.getrlimit(kind)[0]) >= 0]
    return Allowance(shared, source, max(min(left, default=math.inf), 0))


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size < 1e10 else f"{size / 1e9:,.0f} GB"


def _group_limits() -> Iterator[int]:
    """The limits of this process's groups and all above them, in either version of Linux's control groups."""
    with suppress(OSError):
        for line in OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            root, name = (GROUPS / "memory", "memory.limit_in_bytes") if controllers else (GROUPS, "memory.max")
            group = Path(path.lstrip("/"))
            for folder in (group, *group.parents):
                with suppress(OSError, ValueError):  # no such group inside a container, or "max"
                    yield int((root / folder / name).read_text())


def _launched() -> tuple[int, int, int]:
    """The job's ranks, those on this host, and its hosts."""

    def count(*names: str) -> int:
        """Slurm lists each node's tasks, as in 1,32(x2), and its first node runs the batch script."""
        found = (re.match(r"\d+", os.environ.get(name, "")) for name in names)
        return next((int(each[0]) for each in found if each), 0)

    ranks = count("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_NTASKS") or 1
    here = count("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "SLURM_TASKS_PER_NODE") or ranks
    return ranks, here, count("SLURM_JOB_NUM_NODES") or math.ceil(ranks / here)
