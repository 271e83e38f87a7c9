"""Fields as .pvd series of binary VTK files.

They are written here because VTK's own writers report a full disk only in a log, and are slow to import.
"""

from base64 import b64encode
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from xml.sax.saxutils import quoteattr

import numpy as np

from ecotone.output.storage.files import replacing, write_atomically
from ecotone.output.text.log import printable
from ecotone.parallel import together
from ecotone.results.fields import Fields

CELL_TYPES = {2: 3, 3: 5, 4: 9}  # VTK's line, triangle and quadrilateral, by their number of corners
_TYPE_NAMES = {"<f8": "Float64", "<i4": "Int32", "<i8": "Int64", "|u1": "UInt8"}

type Sections = Mapping[str, Mapping[str, np.ndarray]]


def write_series(folder: Path, stem: str, fields: Fields) -> None:
    """Write `stem`.pvd, and its frames in the folder `stem`. Collective on the fields' ranks."""
    comm = fields.comm
    captions, parts = zip(*fields.steps, strict=True) if fields.steps else ((), (fields,))
    files: list[str] = []
    for part in parts:
        writers = [rank for rank, count in enumerate(comm.allgather(len(part.cells))) if count]
        with together(comm):
            geometry = _geometry(part)
            for frame in range(len(part.frames)):
                densities = {name: np.asarray(values[frame], dtype="<f8") for name, values in part.values.items()}
                name = _write_frame(folder / stem, len(files), {"PointData": densities, **geometry}, part, writers)
                files.append(f"{stem}/{name}")
    # Only once every piece is there, so that a series that exists is whole.
    with together(comm):
        if comm.rank == 0:
            times = range(len(files)) if captions else _steps(fields.frames)
            words = [f" caption={quoteattr(printable(each))}" for each in captions] or [""] * len(files)
            sets = "".join(
                f'<DataSet timestep="{float(time)!r}" part="0" file="{name}"{caption}/>\n'
                for time, name, caption in zip(times, files, words, strict=True)
            )
            write_atomically(
                folder / f"{stem}.pvd", f"{_head('Collection')}<Collection>\n{sets}</Collection></VTKFile>"
            )


def _write_frame(folder: Path, number: int, sections: Sections, fields: Fields, writers: list[int]) -> str:
    """Returns the name of its file."""
    comm = fields.comm
    pieces = {rank: f"{number:04d}-{rank}.vtu" if comm.size > 1 else f"{number:04d}.vtu" for rank in writers}
    if comm.rank in pieces:
        _write_piece(folder / pieces[comm.rank], sections, fields.habitats)
    if comm.size > 1 and comm.rank == 0:
        with replacing(folder / f"{number:04d}.pvtu") as file:
            file.write(_index(sections, pieces.values()).encode())
    return f"{number:04d}.{'pvtu' if comm.size > 1 else 'vtu'}"


def in_space(points: np.ndarray) -> np.ndarray:
    """The points with three coordinates."""
    padded = np.zeros((len(points), 3), dtype="<f8")
    padded[:, : points.shape[1]] = points
    return padded


def _steps(frames: Sequence[float]) -> Sequence[float]:
    """Viewers merge frames of one time, as on a branch that folds back; those are numbered instead."""
    return frames if len(set(frames)) == len(frames) else range(len(frames))


def _geometry(fields: Fields) -> Sections:
    count, corners = fields.cells.shape
    whole_number = "<i4" if max(count * corners, len(fields.points)) < 2**31 else "<i8"
    return {
        "CellData": {"habitat": fields.habitat.astype("<i4")},
        "Points": {"points": in_space(fields.points)},
        "Cells": {
            "connectivity": fields.cells.astype(whole_number).ravel(),
            "offsets": np.arange(1, count + 1, dtype=whole_number) * corners,
            "types": np.full(count, CELL_TYPES[corners], dtype="u1"),
        },
    }


def _head(kind: str) -> str:
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        f'<VTKFile type="{kind}" version="1.0" byte_order="LittleEndian" header_type="UInt64">\n'
    )


def _attributes(name: str, array: np.ndarray) -> str:
    components = array.shape[1] if array.ndim > 1 else 1
    quoted = quoteattr(printable(name))
    return f'type="{_TYPE_NAMES[array.dtype.str]}" Name={quoted} NumberOfComponents="{components}"'


def _write_piece(path: Path, sections: Sections, habitats: Sequence[str]) -> None:
    letters = " ".join(map(str, "".join(f"{name}\0" for name in habitats).encode(errors="replace")))
    text = (
        f'{_head("UnstructuredGrid")}<UnstructuredGrid>\n<FieldData><Array type="String" Name="habitat_names" '
        f'NumberOfTuples="{len(habitats)}" format="ascii">{letters}</Array></FieldData>\n'
        f'<Piece NumberOfPoints="{len(sections["Points"]["points"])}" '
        f'NumberOfCells="{len(sections["Cells"]["types"])}">\n'
    )
    with replacing(path) as file:
        file.write(text.encode())
        for section, arrays in sections.items():
            file.write(f"<{section}>\n".encode())
            for name, array in arrays.items():
                # Not raw and appended, which ParaView cannot read where it is built on a recent Expat.
                file.write(f'<DataArray {_attributes(name, array)} format="binary">\n'.encode())
                file.write(b64encode(array.nbytes.to_bytes(8, "little") + array.tobytes()))
                file.write(b"\n</DataArray>\n")
            file.write(f"</{section}>\n".encode())
        file.write(b"</Piece>\n</UnstructuredGrid>\n</VTKFile>\n")


def _index(sections: Sections, pieces: Iterable[str]) -> str:
    text = f'{_head("PUnstructuredGrid")}<PUnstructuredGrid GhostLevel="0">\n'
    for section in ("PointData", "CellData", "Points"):
        arrays = "".join(f"<PDataArray {_attributes(name, array)}/>" for name, array in sections[section].items())
        text += f"<P{section}>{arrays}</P{section}>\n"
    return text + "".join(f'<Piece Source="{piece}"/>\n' for piece in pieces) + "</PUnstructuredGrid>\n</VTKFile>\n"
