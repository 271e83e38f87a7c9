"""The costly steps that a study has finished, so that a resumed run looks them up in place of taking them again.

Each rank appends to a file of its own, so nothing is lost to a kill, and no two hosts write one file. A record is a
line of JSON, and then that rank's part of some rows of little-endian doubles, in the order of a simulation's
checkpoint. Any number of ranks can read them. A record that is cut short or damaged does not count, and its step is
taken again.
"""

import hashlib
import json
import uuid
import zlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ecotone.accuracy.monitor import Entry
from ecotone.discretize.sites import Sites
from ecotone.errors import InputError
from ecotone.output.storage.checkpoints import FORMAT
from ecotone.parallel import Comm, anywhere, on_root, together, total
from ecotone.trees import Tree

_DIGITS = 10  # of the numbers in a key: rounding differs between hosts, and with the number of ranks
_GOLDEN = 0.6180339887498949


class _Part(NamedTuple):
    """A record's line, and where its rows begin."""

    header: Tree
    file: str
    offset: int


class Journal:
    """It gives only what earlier runs kept, so all ranks know the same steps. Construction is collective."""

    def __init__(self, comm: Comm, folder: Path) -> None:
        self.folder, self._own = folder, folder / f"journal-{uuid.uuid4().hex[:12]}.bin"
        self._run, self._earlier = on_root(comm, lambda: (uuid.uuid4().hex[:12], _whole_entries(folder)))

    def __len__(self) -> int:
        return len(self._earlier)

    def find(self, comm: Comm, key: str, sites: Sites | None) -> Entry | None:
        """Collective."""
        if not self._earlier or (parts := self._earlier.get(on_root(comm, lambda: key))) is None:
            return None
        header = parts[0].header
        order, first, length = sites.storage_order() if sites else (np.arange(header["length"]), 0, header["length"])
        with together(comm):
            values = self._read(parts, first, first + len(order)) if length == header["length"] else None
        if anywhere(comm, values is None):
            return None
        rows = np.empty((header["rows"], len(sites.weights) if sites else length))
        rows[:, order] = values
        return Entry(header["numbers"], list(rows))

    def keep(self, key: str, entry: Entry, sites: Sites | None) -> None:
        """This rank's part. Not collective."""
        length = len(entry.rows[0]) if entry.rows else 0
        order, first, length = sites.storage_order() if sites else (np.arange(length), 0, length)
        values = b"".join(row[order].astype("<f8").tobytes() for row in entry.rows)
        header = {"format": FORMAT, "key": key, "run": self._run, "numbers": entry.numbers, "rows": len(entry.rows)}
        header |= {"length": length, "first": first, "count": len(order), "checksum": zlib.crc32(values)}
        self.folder.mkdir(parents=True, exist_ok=True)
        with self._own.open("ab") as file:
            file.write(json.dumps(header).encode() + b"\n" + values)

    def _read(self, parts: list[_Part], first: int, end: int) -> np.ndarray | None:
        """These columns of the rows; None if they are damaged."""
        values = np.empty((parts[0].header["rows"], end - first))
        for header, name, offset in parts:
            start, count = header["first"], header["count"]
            low, high = max(first, start), min(end, start + count)
            if low < high:
                with (self.folder / name).open("rb") as file:
                    file.seek(offset)
                    stored = file.read(8 * len(values) * count)
                if zlib.crc32(stored) != header["checksum"]:
                    return None
                part = np.frombuffer(stored, "<f8").reshape(len(values), count)
                values[:, low - first : high - first] = part[:, low - start : high - start]
        return values


def key_of(inputs: object, sites: Sites | None, densities: Sequence[np.ndarray]) -> str:
    """A name for the step that starts from this plain data and these densities, on any ranks. Collective."""
    marks = []
    if sites and densities:
        order, first, length = sites.storage_order()
        index = first + np.arange(len(order))
        # Uneven weights tell a state from its mirror image.
        weights = index / length + index * _GOLDEN % 1
        marks = [total(sites.comm, weights @ density[order]) for density in densities]
    return hashlib.sha256(json.dumps(_rounded([inputs, marks])).encode()).hexdigest()[:32]


def _rounded(value: object) -> object:
    if isinstance(value, Mapping):
        return {key: _rounded(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_rounded(item) for item in value]
    return f"{value:.{_DIGITS}g}" if isinstance(value, float) else str(value)


def _whole_entries(folder: Path) -> dict[str, list[_Part]]:
    """By key, the parts that the ranks of one run wrote, if all are there."""
    written: dict[tuple[str, str], dict[tuple[int, int], _Part]] = defaultdict(dict)
    for file in sorted(folder.glob("journal-*.bin"), key=lambda file: file.stat().st_mtime_ns):
        for part in _parts(file):
            header = part.header
            written[header["key"], header["run"]][header["first"], header["count"]] = part
    return {key: list(parts.values()) for (key, _), parts in written.items() if _cover_a_row(parts)}


def _cover_a_row(parts: Mapping[tuple[int, int], _Part]) -> bool:
    reached = 0
    for first, count in sorted(parts):
        reached = max(reached, first + count) if first <= reached else reached
    return all(part.header["length"] == reached for part in parts.values())


def _parts(file: Path) -> Iterator[_Part]:
    """Up to the first that is not whole."""
    size = file.stat().st_size
    with file.open("rb") as stream:
        while (header := _header(stream.readline())) is not None:
            if header["format"] > FORMAT:
                raise InputError(f"{file} was written by a newer Ecotone. Upgrade Ecotone to resume it.")
            offset = stream.tell()
            if stream.seek(offset + 8 * header["rows"] * header["count"]) > size:
                return
            yield _Part(header, file.name, offset)


def _header(line: bytes) -> Tree | None:
    with suppress(ValueError):
        return json.loads(line)
    return None
