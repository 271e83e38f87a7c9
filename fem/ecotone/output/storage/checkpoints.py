"""Checkpoints that any number of ranks can read, whatever number wrote them.

A simulation's file holds the length of a JSON header as 8 bytes, the header, and then rows of little-endian doubles.
A row lists each cell's nodal values, by the cell's number in the whole mesh; or, if the numbers have `volumes`, the
mean in each cell of a raster's land, row by row. The header's checksum is the sum of
the doubles' bits as integers, which the ranks can add up in any order. A sweep's files hold a line of JSON for each
finished point.
"""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ecotone.discretize.sites import Sites
from ecotone.errors import InputError, OutputError
from ecotone.parallel import Comm, anywhere, hosts, on_root, together
from ecotone.trees import Tree

FORMAT = 3  # The first had no `volumes`, and the second no journal. Both are read as they are.


class Checkpoints:
    """Those of one study, in a folder of their own."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.state = folder, folder / "state.bin"
        self._points = folder / f"points-{uuid.uuid4().hex[:12]}.jsonl"

    def save(self, sites: Sites, numbers: Tree, rows: list[np.ndarray]) -> None:
        """Each rank writes its part of a new file, which then takes the old one's place. Collective on the sites."""
        comm, partial = sites.comm, self.state.with_suffix(".partial")
        order, first, length = sites.storage_order()
        checksum = _over_ranks(comm, sum(_bits(row[order].astype("<f8")) for row in rows))
        contents = {"format": FORMAT, "rows": len(rows), "length": length, "checksum": checksum, "numbers": numbers}
        header = json.dumps(contents).encode()
        header = on_root(comm, lambda: len(header).to_bytes(8, "little") + header)

        def begin() -> None:
            self.folder.mkdir(parents=True, exist_ok=True)
            partial.write_bytes(header)

        def write() -> None:
            with partial.open("r+b") as file:
                for index, row in enumerate(rows):
                    file.seek(len(header) + 8 * (index * length + first))
                    file.write(row[order].astype("<f8").tobytes())
                file.flush()
                os.fsync(file.fileno())

        try:
            on_root(comm, begin)
            # Hosts take turns, since NFS promises nothing to two that have one file open for writing.
            for host in dict.fromkeys(names := hosts(comm)):
                with together(comm):
                    if host == names[comm.rank]:
                        write()
        except OutputError as error:
            with suppress(OSError):
                partial.unlink()
            raise OutputError(f"The checkpoint in {self.folder} was not saved. {error}") from None
        on_root(comm, lambda: partial.replace(self.state))

    def saved(self) -> Tree | None:
        """The plain data of the last checkpoint, if there is one."""
        if not self.state.exists():
            return None
        with self._reading(), self.state.open("rb") as file:
            return self._header(file)[0]["numbers"]

    def load(self, sites: Sites, numbers: Tree | None) -> list[np.ndarray] | None:
        """The rows that were saved with `numbers`. Collective on the sites.

        None if a newer checkpoint has taken their place: that of a rank which has the whole problem and is ahead, or
        in a comparison that of the reduced model, which runs first.
        """
        order, first, length = sites.storage_order()
        # Through one handle, so that the header and the rows are of one checkpoint.
        with together(sites.comm), self._reading(), self.state.open("rb") as file:
            header, start = self._header(file)
            replaced = json.dumps(header["numbers"]) != json.dumps(numbers)  # as text, since NaN equals nothing
            if not replaced and header["length"] != length:
                raise InputError(f"{self.state} was saved on another mesh. Run without --resume.")
            rows = [] if replaced else [np.empty(len(sites.weights)) for _ in range(header["rows"])]
            bits = 0
            for index, row in enumerate(rows):
                file.seek(start + 8 * (index * length + first))
                row[order] = values = np.frombuffer(file.read(8 * len(order)), "<f8")
                bits += _bits(values)
        if anywhere(sites.comm, replaced):
            return None
        with self._reading():
            if _over_ranks(sites.comm, bits) != header["checksum"]:
                raise ValueError("wrong checksum")
        return rows

    def keep_point(self, index: int, summary: Tree) -> None:
        """Not collective: every writer has a file of its own."""
        self.folder.mkdir(parents=True, exist_ok=True)
        with self._points.open("a", encoding="utf-8") as file:
            file.write(json.dumps({"format": FORMAT, "index": index, "point": summary}) + "\n")

    def finished_points(self) -> dict[int, Tree]:
        """A line counts once it is whole, so a kill loses at most the point that was being written."""
        with self._reading():
            lines = (
                line for file in self.folder.glob("points-*.jsonl") for line in file.read_bytes().split(b"\n")[:-1]
            )
            return {entry["index"]: entry["point"] for entry in map(json.loads, lines)}

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
        if self.folder.parent.is_dir() and not any(self.folder.parent.iterdir()):
            self.folder.parent.rmdir()

    def _header(self, file: BinaryIO) -> tuple[Tree, int]:
        whole = os.fstat(file.fileno()).st_size
        size = min(int.from_bytes(file.read(8), "little"), whole)
        header = json.loads(file.read(size))
        if header["format"] > FORMAT:
            raise InputError(f"{self.state} was written by a newer Ecotone. Upgrade Ecotone to resume it.")
        if whole != 8 + size + 8 * header["rows"] * header["length"]:
            raise ValueError("wrong length")
        return header, 8 + size

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (ValueError, KeyError, TypeError):
            raise InputError(
                f"The checkpoint in {self.folder} is damaged. Delete that folder to start the study again."
            ) from None


def _bits(values: np.ndarray) -> int:
    return int(values.view("<u8").sum())


def _over_ranks(comm: Comm, bits: int) -> int:
    return int(comm.allreduce(bits)) % 2**64
