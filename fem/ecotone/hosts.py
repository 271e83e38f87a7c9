"""What the hosts of a job have between them: their memory, the model's files, and the output folder."""

import functools
import time
import uuid
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

from ecotone.errors import InputError
from ecotone.model import memory
from ecotone.model.landscapes.sidecars import digest, files_of, sidecars
from ecotone.model.records import Record
from ecotone.parallel import Comm, hosts, on_root, together

_SECONDS_TO_APPEAR = 5.0  # for a new file, on a network's file system
_MOST_NAMED = 4


def join(comm: Comm, *records: Record) -> None:
    """Begin a job: pool its memory, and refuse it unless all hosts have the records' files. Collective."""
    memory.job_allowance = allowance_of(comm) if comm.size > 1 else None
    if len(set(names := hosts(comm))) > 1:
        _require_same_files(comm, names, [file for record in records for file in files_of(record)])


def allowance_of(comm: Comm) -> memory.Allowance:
    """What each host allows its ranks, added up. Collective."""
    names, own = hosts(comm), comm.allgather(memory.allowance())
    return memory.pooled([(own[names.index(host)], ranks) for host, ranks in Counter(names).items()])


def require_shared_folder(comm: Comm, folder: Path) -> None:
    """Every rank writes its own part of the fields and checkpoints there. Collective."""
    if comm.size > 1 and (apart := hosts_without(comm, folder)):
        raise InputError(
            f"The output folder {folder.absolute()} on the host {MPI.Get_processor_name()} is not shared with "
            f"{named(apart)}, or cannot be written from there. Every rank writes its part of the results, so choose "
            "a folder on a file system that all hosts share, with --out."
        )


def hosts_without(comm: Comm, folder: Path) -> list[str]:
    """Those from which some rank cannot write into the folder that rank 0 has by this name. Collective."""
    token = folder / on_root(comm, lambda: f".ecotone.{uuid.uuid4().hex}")
    on_root(comm, token.touch)
    try:
        reached = comm.allgather(_can_write(token))
    finally:
        if comm.rank == 0:
            token.unlink()
    return [host for host, sees in zip(hosts(comm), reached, strict=True) if not sees]


def named(names: Iterable[str]) -> str:
    distinct = list(dict.fromkeys(names))
    more = f" and {len(distinct) - _MOST_NAMED} more" if len(distinct) > _MOST_NAMED else ""
    return f"the host{'s' if len(distinct) > 1 else ''} {', '.join(distinct[:_MOST_NAMED])}{more}"


def _can_write(file: Path) -> bool:
    deadline = time.monotonic() + _SECONDS_TO_APPEAR
    while time.monotonic() < deadline:
        with suppress(OSError), file.open("r+b"):
            return True
        time.sleep(_SECONDS_TO_APPEAR / 50)
    return False


def _require_same_files(comm: Comm, names: list[str], files: list[Path]) -> None:
    """A file that rank 0 lacks is left for its reader to explain."""
    with together(comm):
        own = list(map(_content, files)) if comm.rank == names.index(names[comm.rank]) else None
    by_host = {host: found for host, found in zip(names, comm.allgather(own), strict=True) if found is not None}
    for index, file in enumerate(on_root(comm, lambda: files)):
        first = by_host[names[0]][index]
        missing = [host for host, found in by_host.items() if found[index] is None]
        different = [host for host, found in by_host.items() if found[index] != first]
        if first is not None and different:
            cause = f"cannot be read on {named(missing)}" if missing else f"is another file on {named(different)}"
            raise InputError(
                f"{file.name} is in {file.absolute().parent} on the host {names[0]}, but {cause}. Any rank may read "
                "it, so move it to a folder that all hosts share, or copy it there on each, with the files beside it."
            )


def _content(file: Path) -> list[str] | None:
    """Digests of the file and those that belong to it, or of the files in a folder. None if it cannot be read."""
    try:
        parts = [*filter(Path.is_file, file.iterdir())] if file.is_dir() else [file, *sidecars(file)]
        return sorted(_digest(part, part.stat().st_mtime_ns) for part in parts)
    except OSError:
        return None


@functools.lru_cache
def _digest(file: Path, _modified: int) -> str:
    return digest(file)
