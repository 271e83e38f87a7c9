"""How much memory the job may really use: the least of the machine's, its control groups' and its `ulimit`."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

GROUPS, OWN_GROUPS = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


@dataclass(frozen=True)
class Allowance:
    """Bytes that a machine's ranks may have together, what sets that limit, and the bytes that each rank may add."""

    shared: int
    source: str
    each: float = math.inf

    def for_ranks(self, ranks: int, machines: int = 1) -> int:
        return int(min(self.shared * machines, self.each * ranks))

    def for_job(self) -> int:
        """For all the ranks that the launcher has started, which is known without starting MPI."""
        return self.for_ranks(*_launched())

    def describe(self, ranks: int = 1, machines: int = 1) -> str:
        source = "ulimit" if self.each * ranks < self.shared * machines else self.source
        return f"{gigabytes(self.for_ranks(ranks, machines))} (set by {source})"

    def describe_for_job(self) -> str:
        return self.describe(*_launched())


def allowance() -> Allowance:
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


def _launched() -> tuple[int, int]:
    """The job's ranks and machines."""

    def count(*names: str) -> int:
        return next((int(os.environ[name]) for name in names if os.environ.get(name, "").isdigit()), 0)

    ranks = count("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_NTASKS") or 1
    here = count("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE") or ranks
    return ranks, count("SLURM_JOB_NUM_NODES") or math.ceil(ranks / here)
